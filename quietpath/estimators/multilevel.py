"""A costly policy's price, as a cheap policy's price plus the differences up a ladder of policies.

    quasi_control   a regression policy, made slightly late; then the mesh     section 4.2
    multilevel      the smallest mesh; then each larger one                    section 4.3, eq. 5

Each term gets paths in proportion to sqrt(variance / cost): Dickmann and Schweizer (2014), eq. 4. Beyond the
paper, the cheap term and the inner paths all use the martingale control variate.

A scripted contract has no mesh, since its state has no density. Its ladder is of regressions on more and more
paths, and the default policy is at the top.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from quietpath.api.requests import PriceRequest
from quietpath.api.techniques import ExercisePolicy, NestedConditional
from quietpath.estimators.bias import MeasuredCheck, Source
from quietpath.estimators.early_exercise import EarlyExercise
from quietpath.exercise.nested.inner_simulation import InnerSimulation
from quietpath.exercise.nested.policy_difference import PolicyDifference
from quietpath.exercise.policies.policy import Policy
from quietpath.exercise.strategy import Strategy
from quietpath.exercise.training import Trainer
from quietpath.numerics.arrays import Matrix, Vector
from quietpath.numerics.estimates import Measurement, independent_sum, measure
from quietpath.numerics.moments import Accumulator
from quietpath.numerics.philox import Stream
from quietpath.planning.choice import Choice

_MOST_RATIO = 8  # of a difference's paths to the cheap term's
_LEAST_DISAGREEMENTS = 64  # that each difference should see, for its error bar
_MOST_HEAD_START = 4096  # paths that a difference is given at once, so as to see that many
_PILOT_PATHS = 512  # for the cheap term's variance
_TRAINING_DIVISORS, _LEAST_TRAINING_PATHS = (16, 4), 1024
_DELAY = 0.1  # of a period's variance: enough to outweigh the mesh's noise, at no cost to speak of


class DelayedPolicy(Policy):
    """Waits a little longer. Where it disagrees with the mesh, it is then mostly the one that goes on."""

    def __init__(self, policy: Policy) -> None:
        super().__init__(policy.bermudan)
        self.policy, self.cost = policy, policy.cost
        self.margins = _DELAY * policy.bermudan.by_period(policy.bermudan.model.variance).mean(axis=1)

    def continuation_value(self, date: int, state: Matrix) -> Vector:
        return self.policy.continuation_value(date, state) + self.margins[date]


def _meshes(trainer: Trainer, choice: Choice, best: list[Strategy]) -> list[Policy]:
    ladder: list[Policy] = [trainer.mesh(int(size)) for size in np.atleast_1d(choice.reported["mesh_paths"])]
    if len(best) > 1:  # an American is extrapolated on the bottom rung, which must be a good one
        return [best[0].policy, *ladder]
    if choice.reported["scheme"] == "quasi_control":
        return [DelayedPolicy(best[0].policy), *ladder]
    return ladder


def _regressions(trainer: Trainer, choice: Choice) -> list[Policy]:
    def cheaper(divisor: int) -> ExercisePolicy:
        paths = max(trainer.bermudan.training_paths // divisor, _LEAST_TRAINING_PATHS)
        return ExercisePolicy(type="longstaff_schwartz", training_paths=paths)

    divisors = _TRAINING_DIVISORS if choice.reported["scheme"] == "multilevel" else _TRAINING_DIVISORS[:1]
    return [*(trainer.policy(choice.policy or cheaper(each)) for each in divisors), trainer.value_function]


class Multilevel(EarlyExercise):
    def __init__(self, choice: Choice, trainers: list[Trainer]) -> None:
        trainer, options = trainers[0], choice.reported
        best = []
        for each in trainers:
            policy = each.policy(choice.policy)
            best.append(Strategy(each.bermudan, policy, each.martingale("auto", policy, choice.policy)))
        bermudan, martingale = trainer.bermudan, best[0].martingale
        ladder = (
            _regressions(trainer, choice)
            if bermudan.problem.case.contract
            else _meshes(trainer, choice, best)
        )
        cheap = Strategy(bermudan, ladder[0], martingale)
        inner = InnerSimulation(bermudan, ladder[0], martingale) if choice.upper_bound == "nested" else None
        request = bermudan.problem.request
        assert isinstance(request, PriceRequest) and isinstance(request.technique, NestedConditional)
        names_a_policy = choice.policy or request.technique.mesh_paths
        self.default = None if names_a_policy else trainer.default_strategy
        super().__init__(choice, [cheap, *best[1:]], inner, self.default, for_greeks=best)
        if bermudan.problem.case.contract:  # whose top rung is the default policy itself
            self.default = None
        else:
            self.refinable -= {Source.POLICY}  # it is the mesh that loses

        checkpoint, problem = trainer.artifacts.checkpoint, bermudan.problem
        self.differences = [
            PolicyDifference(
                bermudan, (costly, cheaper), options["replications"], checkpoint, martingale, level
            )
            for level, (cheaper, costly) in enumerate(pairwise(ladder), 1)
        ]
        pilot_draws = problem.draws(Stream.PILOT, np.arange(min(_PILOT_PATHS, problem.block_paths)))
        variance = cheap.play(pilot_draws, 0).estimate.var()
        self.ratios, self.head_starts = [], []
        for term in self.differences:
            worth = term.pilot.variance(term.replications) / term.pilot.cost(term.replications)
            self.ratios.append(min(math.sqrt(worth * cheap.cost / (variance + 1e-30)), _MOST_RATIO))
            self.head_starts.append(
                int(min(_LEAST_DISAGREEMENTS / (term.pilot.disagreement + 1e-9), _MOST_HEAD_START))
            )
            self.path_cost += self.ratios[-1] * term.pilot.cost(term.replications)
        self.block_paths = self.affordable_block()

    def simulate(self, accumulator: Accumulator, start: int, count: int) -> None:
        super().simulate(accumulator, start, count)
        if self.default:
            draws = self.problem.draws(Stream.PRICING, np.arange(start, start + count))
            accumulator.add(
                "default",
                self.default.play(draws, start).estimate - self.strategy.play(draws, start).estimate,
            )
        for term, ratio, head_start in zip(self.differences, self.ratios, self.head_starts, strict=True):
            first, last = (
                max(int(ratio * paths), head_start) if paths else 0 for paths in (start, start + count)
            )
            term.simulate(accumulator, first, last)

    def correction(self, accumulator: Accumulator) -> Measurement:
        return independent_sum([measure(accumulator[term.name]) for term in self.differences])

    def measured_checks(
        self, accumulator: Accumulator, name: str, estimates: Sequence[Measurement]
    ) -> list[MeasuredCheck]:
        """Return the measured checks, with the policy's loss restated for the mesh.

        The mesh loses what the default policy loses, plus the amount by which it trails that policy.
        """
        found = super().measured_checks(accumulator, name, estimates)
        return [
            self._of_the_mesh(accumulator, each) if self.default and each.is_a_loss else each
            for each in found
        ]

    def _of_the_mesh(self, accumulator: Accumulator, check: MeasuredCheck) -> MeasuredCheck:
        [loss], correction = check.outputs, self.correction(accumulator)
        trailing = [measure(accumulator["default"]), replace(correction, value=-correction.value)]
        return check._replace(
            outputs=[independent_sum([replace(loss, value=max(loss.value, 0.0)), *trailing])]
        )

    def plain_variance(self, accumulator: Accumulator) -> float:
        """Return the plain variance, scaled so that `variance_reduction` is at equal paths.

        The paths of every term are counted.
        """
        cheap = accumulator["paid"].count[0]
        others = sum(accumulator[term.name].count[0] for term in self.differences)
        return super().plain_variance(accumulator) * cheap / (cheap + others)

    def diagnostics(self, accumulator: Accumulator) -> dict[str, Any]:
        scale = self.problem.scale * self.problem.product.orientation
        levels = [
            {
                "difference": accumulator[term.name].average() * scale,
                "paths": int(accumulator[term.name].count[0]),
                **term.diagnostics(accumulator),
            }
            for term in self.differences
        ]
        top = self.differences[-1].diagnostics(accumulator)
        return (
            super().diagnostics(accumulator)
            | top
            | {"cheap_price": self.held(accumulator).value * scale, "levels": levels}
        )

    def warnings(self, accumulator: Accumulator) -> list[str]:
        found, correction = super().warnings(accumulator), self.correction(accumulator)
        if self.problem.case.contract:  # which has no mesh
            return found
        tolerance = self.problem.tolerance(self.sampled_price(accumulator).value)
        if -correction.value > 3 * correction.error + tolerance:
            found.append(
                f"The mesh's policy is worth {-correction.value * self.problem.scale:.2g} less than the "
                "cheap one, so this price is low by at least that. Use a larger mesh, or the technique cv."
            )
        return found
