"""The estimator for products without early exercise: a sampler's draws through a technique's pricer."""

from collections.abc import Callable
from typing import Any

from quietpath.numerics.moments import Tally
from quietpath.problem import Problem
from quietpath.techniques.base import Estimator
from quietpath.techniques.pricers import Pricer
from quietpath.techniques.sampling import Pseudo


class European(Estimator):
    def __init__(
        self, problem: Problem, technique: dict[str, Any], sampler: Pseudo, build: Callable[[Problem], Pricer]
    ) -> None:
        super().__init__(problem, technique, sampler)
        self.pricer = build(problem)
        self.closed_form = self.pricer.closed_form
        self.path_cost *= self.pricer.cost

    def simulate(self, tally: Tally, start: int, count: int) -> None:
        sample = self.pricer.sample(self.sampler.draws(start, count))
        self.sampler.record(tally, "price", sample.rows)
        tally.add("paid", sample.rows[0] != 0)
        if sample.square is not None:
            tally.add("square", sample.square)

    def diagnostics(self, tally: Tally) -> dict[str, Any]:
        beta = self.measure(tally, "price").beta
        return {"beta": beta.tolist()} if beta.size else {}
