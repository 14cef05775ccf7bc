"""Heston's model, by Andersen's (2008) QE scheme with his martingale correction."""

import math

import numpy as np

from quietpath.models.base import Law, Model, Shift
from quietpath.models.square_root import SquareRoot
from quietpath.numerics.arrays import Cube, Matrix, Vector
from quietpath.numerics.jit import kernel
from quietpath.spec.market import Market
from quietpath.spec.models import Heston as HestonSpec
from quietpath.spec.timeline import Timeline


@kernel
def _spot_law(
    terms: Matrix, level: Matrix, surprise: Matrix, mean: Matrix, integrated: Matrix, deviation: Matrix
) -> None:
    """`mean` comes in as the martingale correction."""
    for step in range(len(mean)):
        carry, tilt, independent = terms[step, 0], terms[step, 1], terms[step, 2]
        middle, ends, before, after = terms[step, 3], terms[step, 4], level[step], level[step + 1]
        move, variance, drift, width = surprise[step], integrated[step], mean[step], deviation[step]
        for p in range(drift.size):
            variance[p] = middle + ends * (before[p] + after[p])
            drift[p] = carry + tilt * move[p] - drift[p] - 0.5 * independent * variance[p]
            width[p] = math.sqrt(independent * variance[p])


class Heston(Model):
    factors = 2
    step_cost = 22.0
    exact_steps = False
    rough_in = ("vega", "theta")

    def __init__(self, market: Market, timeline: Timeline, scale: float, shift: Shift) -> None:
        super().__init__(market, timeline, scale, shift)
        spec = market.spec
        assert isinstance(spec, HestonSpec)
        self.factor_today = (spec.v0**0.5 + shift.volatility) ** 2
        self.process = process = SquareRoot(self.factor_today, spec.kappa, spec.theta, spec.xi, self.lengths)
        self.usual_factor = float(process.expected.mean())
        self.variance = process.integral(process.expected[:, None])

        rho = spec.rho if spec.xi > 1e-9 else 0.0  # a variance that cannot move says nothing of the spot
        self.spot_loading = np.array([(1 - rho**2) ** 0.5, rho])
        # The variance's end points reveal all but a sliver of its Brownian motion; the sliver joins the
        # spot's own noise, which keeps the total variance right however fast the mean reversion.
        explained = rho**2 * np.minimum(2 * process.ends / np.maximum(self.lengths, 1e-300), 1.0)
        self.tilt = (
            rho * (1 + process.speed * process.ends) / max(spec.xi, 1e-9) - explained * process.ends / 2
        )
        self.terms = np.stack(
            [self.carry[:, 0], self.tilt, 1 - explained, process.middle, process.ends], axis=1
        )

    def law(self, draws: Cube, steps: slice, factor: Vector | None) -> Law:
        assert factor is not None
        variance, surprise, mean = self.process.simulate(draws, steps, factor, self.tilt)
        integrated, deviation = np.empty((2, *mean.shape))
        _spot_law(self.terms[steps], variance, surprise, mean, integrated, deviation)
        return Law(
            mean[:, None], deviation[:, None], self.interest[steps, None], variance, surprise, integrated
        )

    def factor_controls(self, law: Law) -> Matrix:
        assert law.surprise is not None
        return self.process.controls(law.surprise)

    def factor_moments(self, steps: slice, factor: Vector) -> tuple[Vector, Vector]:
        return self.process.after(steps, factor)

    def extra_variance(self, first_step: int, factor: Vector) -> Vector:
        return (factor - self.process.expected[first_step]) * self.process.memory(first_step)
