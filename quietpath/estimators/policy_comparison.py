"""What it costs to exercise by one policy and not another: Dickmann and Schweizer (2014), section 4.1."""

from dataclasses import replace
from typing import Any

from quietpath.api.requests import CompareRequest
from quietpath.artifacts.session import Artifacts
from quietpath.estimators.error_floor import EffectiveSample, with_one_more_path
from quietpath.estimators.estimator import Estimator
from quietpath.exercise.bermudan_option import stopping_problem
from quietpath.exercise.nested.policy_difference import PolicyDifference
from quietpath.exercise.training import Trainer
from quietpath.numerics.estimates import Measurement, measure
from quietpath.numerics.moments import Accumulator
from quietpath.problem import Problem
from quietpath.techniques.samplers import Pseudo


class Comparison(Estimator):
    def __init__(self, problem: Problem, request: CompareRequest, artifacts: Artifacts) -> None:
        trainer = Trainer(stopping_problem(problem), artifacts)
        first, second = (trainer.policy(spec, field) for field, spec in request.named_policies.items())
        self.identical = request.policies[0] == request.policies[1]
        self.difference = PolicyDifference(
            trainer.bermudan, (first, second), request.replications, artifacts.checkpoint
        )
        super().__init__(
            problem, {"type": "nested_cmc", "replications": self.difference.replications}, Pseudo(problem)
        )
        self.path_cost = self.difference.pilot.cost(self.difference.replications) + 1
        self.block_paths = self.affordable_block()

    def simulate(self, accumulator: Accumulator, start: int, count: int) -> None:
        self.difference.simulate(accumulator, start, start + count)

    def is_exact(self, accumulator: Accumulator) -> bool:
        return self.identical or self.problem.deterministic

    def _effective_sample(self, accumulator: Accumulator) -> EffectiveSample:
        """Return the effective sample, whose paths are those on which the policies disagree."""
        disagreements = self.difference.disagreements(accumulator)
        return EffectiveSample(accumulator[self.difference.name].count[0], disagreements, disagreements)

    def _sampled_price(self, accumulator: Accumulator) -> Measurement:
        difference, sample = measure(accumulator[self.difference.name]), self.effective_sample(accumulator)
        if self.is_exact(accumulator) or not sample.is_small:
            return difference
        return replace(
            difference, error=with_one_more_path(difference.error, self.floor.usual_payoff, sample.paths)
        )

    def plain_variance(self, accumulator: Accumulator) -> float:
        found = self.difference.diagnostics(accumulator)
        return (found["v1"] + found["v2"]) / self.problem.scale**2

    def diagnostics(self, accumulator: Accumulator) -> dict[str, Any]:
        return self.difference.diagnostics(accumulator)

    def error_bar_warnings(self, accumulator: Accumulator) -> list[str]:
        sample = self.effective_sample(accumulator)
        warning = f"The policies disagreed on only {sample.size} paths, so the error bar is rough."
        return [warning] if sample.is_small else []

    def warnings(self, accumulator: Accumulator) -> list[str]:
        """Return warnings that name the time steps and exercise dates on which the policies are compared.

        A policy is a rule for given dates and steps, so no finer run could measure what these change.
        """
        found = []
        if self.problem.has_step_bias:
            found.append(f"The policies are compared on a grid of {self.problem.steps} time steps.")
        if self.problem.case.style == "american":
            dates = self.difference.bermudan.allowed.sum()
            found.append(
                f"The policies are compared on {dates} exercise dates, which stand in for American exercise."
            )
        return found
