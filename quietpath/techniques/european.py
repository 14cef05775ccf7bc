"""The estimator for products without early exercise: a sampler's draws through a technique's pricer."""

from collections.abc import Callable
from typing import Any

import numpy as np

from quietpath.numerics.moments import Tally
from quietpath.numerics.philox import Stream
from quietpath.problem import Problem
from quietpath.spec.choosing import Choice
from quietpath.techniques.base import Estimator
from quietpath.techniques.pricers import Pricer
from quietpath.techniques.sampling import SAMPLERS

Build = Callable[[Problem], Pricer]


class European(Estimator):
    def __init__(self, problem: Problem, choice: Choice, build: Build) -> None:
        self.pricer = pricer = build(problem)
        rotation = pricer.rotation if choice.sampler == "sobol" else None
        super().__init__(
            problem, choice.reported, SAMPLERS[choice.sampler](problem, pricer.factors, rotation)
        )
        self.closed_form = pricer.closed_form
        self.path_cost += problem.path_cost * (pricer.cost - 1)
        # A conditional pricer never sees a payoff, so some plain paths are run for `variance_reduction`.
        self.plain_paths = 0 if self.closed_form else min(problem.request.paths or 2048, 1 << 17)

    def simulate(self, tally: Tally, start: int, count: int) -> None:
        sample = self.pricer.sample(self.sampler.draws(start, count))
        self.sampler.record(tally, "price", sample.rows)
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

    def diagnostics(self, tally: Tally) -> dict[str, Any]:
        beta = self.measure(tally, "price").beta
        return {"beta": beta.tolist()} if beta.size else {}
