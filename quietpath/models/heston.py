"""Heston's model:

    dS / S = (r - q) dt + sqrt(v) dB,    dv = kappa (theta - v) dt + xi sqrt(v) dW,    dB dW = rho dt

Over a step of length h, the variance goes from v to v' by Andersen's (2008) QE scheme (square_root.py),
which also gives its integral I = middle + ends (v + v') and its innovation D = v' - E[v' | v].
Integrating the equation for v shows that the integral of sqrt(v) dW is (1 + kappa ends) D / xi. So

    log S' = log S + (r - q) h  +  u D - log E[exp(u D) | v]  -  (1 - e) I / 2 + sqrt((1 - e) I) Z

    e = rho^2 min(2 ends / h, 1)                  the share of I that the variance's move explains
    u = rho (1 + kappa ends) / xi - e ends / 2    the second term is the part of -e I / 2 that moves with D

Z is independent of the variance. The log-expectation is Andersen's martingale correction: each of the two
random groups has an exponential of mean 1, so forwards are exact on any grid. As kappa h tends to 0, ends
tends to h / 2 and e to rho^2, which is his scheme. On longer steps the end points reveal less of W, and
the rest joins Z, which keeps the total variance right however fast the mean reversion.
"""

import math

import numpy as np

from quietpath.api.models.heston import Heston
from quietpath.models.conditionally_gaussian import Law
from quietpath.models.model import Shift
from quietpath.models.paths import DrawLayout
from quietpath.models.square_root import SquareRootModel, SquareRootProcess
from quietpath.numerics.arrays import Cube, Matrix, Vector
from quietpath.numerics.jit import kernel
from quietpath.planning.case import Case
from quietpath.planning.implementations import implements
from quietpath.planning.timeline import Timeline

_LEAST_XI = 1e-9  # a variance that cannot move says nothing of the spot


@kernel
def _spot_law(
    carry: Vector,
    u: Vector,
    e: Vector,
    middle: Vector,
    ends: Vector,
    variance: Matrix,
    innovation: Matrix,
    mean: Matrix,
    integral: Matrix,
    deviation: Matrix,
) -> None:
    """`mean` comes in as the martingale correction, so that no further array is needed."""
    for step in range(len(mean)):
        growth, loading, unexplained = carry[step], u[step], 1 - e[step]
        constant, end_weight = middle[step], ends[step]
        before, after, move = variance[step], variance[step + 1], innovation[step]
        total, drift, width = integral[step], mean[step], deviation[step]
        for p in range(drift.size):
            correction = drift[p]
            total[p] = constant + end_weight * (before[p] + after[p])
            drift[p] = growth + loading * move[p] - correction - 0.5 * unexplained * total[p]
            width[p] = math.sqrt(unexplained * total[p])


@implements(Heston)
class HestonModel(SquareRootModel):
    layout = DrawLayout(spots=1, factors=("variance",))
    step_cost = 22.0

    def __init__(self, case: Case, timeline: Timeline, scale: float, shift: Shift) -> None:
        super().__init__(case, timeline, scale, shift)
        spec: Heston = self.spec
        v0 = (spec.v0**0.5 + shift.volatility) ** 2
        self.factors_today = np.array([v0])
        self.process = process = SquareRootProcess(v0, spec.kappa, spec.theta, spec.xi, self.lengths)
        self.variance = process.integral(process.expected[:, None])

        rho, xi = (spec.rho, spec.xi) if spec.xi > _LEAST_XI else (0.0, _LEAST_XI)
        self.spot_loading = np.array([(1 - rho**2) ** 0.5, rho])
        self.e = rho**2 * np.minimum(2 * process.ends / np.maximum(self.lengths, 1e-300), 1.0)
        self.u = rho * (1 + process.speed * process.ends) / xi - self.e * process.ends / 2
        # v moves by rho xi for each unit of log S, and a path to a barrier is on average half way there.
        self.skew = rho * xi * self.lengths / 2

    def law(self, draws: Cube, steps: slice, factors: Matrix) -> Law:
        process, row = self.process, self.layout.row("variance")
        variance, innovation, mean = process.simulate(draws, row, steps, factors[0], self.u)
        integral, deviation = np.empty((2, *mean.shape))
        terms = (each[steps] for each in (self.carry.ravel(), self.u, self.e, process.middle, process.ends))
        carry, u, e, middle, ends = terms
        _spot_law(carry, u, e, middle, ends, variance, innovation, mean, integral, deviation)
        return Law(
            mean=mean[:, None],
            deviation=deviation[:, None],
            interest=self.interest[steps, None],
            factors=variance[:, None],
            innovation=innovation,
            bridge_variance=integral,
            skew=self.skew[steps],
        )

    def extra_variance(self, node: int, state: Matrix) -> Vector:
        return (state[-1] - self.process.expected[node]) * self.process.memory(node)
