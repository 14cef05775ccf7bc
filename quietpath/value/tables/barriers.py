"""A contract's barriers on the time grid, and what each step does about them.

They guide only the martingale, so they need not be exact: two bridges' probabilities are taken as
independent.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from quietpath.api.script.knock_terms import AtExpiry, KnockTerms
from quietpath.models.diffusion import DiffusionPaths
from quietpath.numerics import normal
from quietpath.numerics.arrays import Array, Indices, Matrix
from quietpath.numerics.black import LEAST_DEVIATION
from quietpath.problem import Problem
from quietpath.products.barrier import BarrierOption
from quietpath.products.brownian_bridge import uncrossed
from quietpath.products.hits import short_of_barrier


class Line(NamedTuple):
    log_level: Any  # a number, or one for each step and path
    side: float  # +1 if it is above

    def martingale_increments(self, paths: DiffusionPaths, steps: Indices) -> Matrix:
        """Return the indicator that each step ended inside, less its probability: [step, path], of mean zero.

        Given its start and any variance's draw, a step ends at base + s z + c z^2. That meets the barrier
        where z is a root e, so the increment is 1{side z < side e} - N(side e).
        """
        s, c = (each[steps] for each in paths.parabolas)
        z = paths.shocks[steps, 0]
        base = paths.log_spot[steps + 1, 0] - z * (s + c * z)
        distance = self.log_level - base
        root = np.sqrt(np.maximum(s * s + 4 * c * distance, 0.0))
        edge = self.side * 2 * distance / np.maximum(s + root, LEAST_DEVIATION)
        return (self.side * z < edge) - normal.cdf(edge)


@dataclass(frozen=True)
class Barriers:
    terms: KnockTerms  # in units of the problem's scale
    dated: Array  # whether each step is watched at its end alone
    bridged: Array  # whether it is watched throughout

    @classmethod
    def of(cls, problem: Problem) -> Self:
        if isinstance(option := problem.product, BarrierOption):
            never = np.zeros(problem.steps, bool)
            watched = (never, ~never) if option.bridged else (option.watched, never)
            return cls(_terms_of(option), *watched)

        script, ends = problem.scripted, np.arange(1, problem.steps + 1)
        terms, watcher = script.contract.knock, script.watcher
        assert terms
        if watcher:  # a path that is beyond a barrier as the window opens has hit it
            return cls(terms, ends == watcher.opens, (watcher.opens < ends) & (ends <= watcher.closes))
        nearest = np.abs(script.contract.times - terms.times[:, None]).argmin(axis=1)
        return cls(terms, np.isin(ends, script.nodes[nearest]), np.zeros(problem.steps, bool))

    @property
    def lines(self) -> list[Line]:
        return [Line(math.log(level), side) for level, side in self.terms.barriers]

    def survival(self, paths: DiffusionPaths) -> Matrix:
        """Return the probability of no hit in each step, given the path's nodes."""
        dated, bridged = self.dated[paths.steps], self.bridged[paths.steps]
        probabilities = np.ones((dated.size, paths.count))
        if bridged.any():
            for line in self.lines:
                probabilities *= uncrossed(paths, *line)
            probabilities[~bridged] = 1.0
        if dated.any():
            for line in self.lines:
                probabilities *= short_of_barrier(paths.log_spot, dated, *line)
        return probabilities


def _terms_of(option: BarrierOption) -> KnockTerms:
    lower, upper = (None, option.barrier) if option.side > 0 else (option.barrier, None)
    vanilla = AtExpiry(sign=option.sign, strike=option.strike.known)
    dates = option.times[option.watched & (not option.bridged)]
    at_expiry = bool(option.watched[-1])
    if option.knocks_in:
        return KnockTerms(lower, upper, AtExpiry(cash=option.rebate), vanilla, 0.0, dates, at_expiry)
    return KnockTerms(lower, upper, vanilla, None, option.rebate, dates, at_expiry)
