"""The estimator for products without early exercise: a sampler's draws through a technique's pricer."""

from typing import Any

import numpy as np

from quietpath.estimators.estimator import LEAST_PATHS_FOR_GREEKS, Estimator
from quietpath.numerics.moments import Tally
from quietpath.numerics.philox import Stream
from quietpath.planning.choice import Choice
from quietpath.problem import Problem
from quietpath.sensitivities.european import EuropeanGreeks
from quietpath.techniques.pricer import Build, Pricer
from quietpath.techniques.samplers import SAMPLERS

_PLAIN_PATHS, _MOST_PLAIN_PATHS = 2048, 1 << 17  # they serve only a diagnostic, so they must cost little


class EuropeanEstimator(Estimator):
    sensitivities: EuropeanGreeks | None

    def __init__(
        self, problem: Problem, choice: Choice, build: Build, conditional: Build | None = None
    ) -> None:
        self.pricer = pricer = build(problem)
        rotation = pricer.rotation if choice.sampler == "sobol" else None
        super().__init__(
            problem, choice.reported, SAMPLERS[choice.sampler](problem, pricer.draw_rows, rotation)
        )
        self.closed_form, self.choice = pricer.closed_form, choice
        self.path_cost += problem.path_cost * (pricer.cost - 1)
        self.sensitivities = (
            EuropeanGreeks(pricer, build, conditional, choice.greeks) if choice.greeks else None
        )
        if self.sensitivities:
            self.path_cost *= 1 + self.sensitivities.cost
            self.least_paths, self.block_paths = LEAST_PATHS_FOR_GREEKS, self.affordable_block()
        if self.closed_form:
            self.least_paths = 1
        # A conditional pricer never sees a payoff, so some plain paths are run for `variance_reduction`.
        self.plain_paths = (
            0 if self.closed_form else min(problem.request.paths or _PLAIN_PATHS, _MOST_PLAIN_PATHS)
        )

    def simulate(self, tally: Tally, start: int, count: int) -> None:
        draws = self.sampler.draws(start, count)
        sample = self.pricer.sample(draws)
        self.sampler.record(tally, "price", sample.rows)
        for name, rows in self.sensitivities.rows(draws, sample).items() if self.sensitivities else ():
            self.sampler.record(tally, name, rows)
        tally.add("paid", sample.rows[0] != 0)
        if sample.weighted is not None:
            tally.add("weighted", sample.weighted)
        if sample.square is not None:
            tally.add("square", sample.square)
        elif start < self.plain_paths:
            draws = self.problem.draws(Stream.PILOT, np.arange(start, min(start + count, self.plain_paths)))
            tally.add("plain", Pricer(self.problem).sample(draws).rows)

    def plain_variance(self, tally: Tally) -> float:
        return tally["plain"].variance() if "plain" in tally else super().plain_variance(tally)

    def warnings(self, tally: Tally) -> list[str]:
        return [*self.choice.warnings, *super().warnings(tally)]

    def diagnostics(self, tally: Tally) -> dict[str, Any]:
        beta = self.measure(tally, "price").beta
        return {"beta": beta.tolist()} if beta.size else {}
