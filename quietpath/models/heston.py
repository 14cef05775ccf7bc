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
from dataclasses import replace
from functools import cached_property

import numpy as np

from quietpath.api.models.heston import Heston, Parameters
from quietpath.api.traits import ModelTrait
from quietpath.models.adjoint import Adjoint, Gradient, Terms, prefixed
from quietpath.models.conditionally_gaussian import GaussianPaths
from quietpath.models.diffusion import LEAST_VARIANCE, Diffusion, DiffusionPaths
from quietpath.models.law import Law
from quietpath.models.model import Model, Shift
from quietpath.models.paths import DrawLayout
from quietpath.models.square_root import SquareRootModel, SquareRootProcess
from quietpath.numerics.arrays import Cube, Matrix, Vector
from quietpath.numerics.groups import add_by_group
from quietpath.numerics.jit import kernel
from quietpath.planning.case import Case
from quietpath.planning.implementations import implements
from quietpath.planning.timeline import Timeline

_LEAST_XI = 1e-9  # a variance that cannot move says nothing of the spot
_MOST_SWEPT_RHO = 0.995  # nearer to 1, the derivative of sqrt(1 - rho^2) is mostly noise
_STEP_NANOSECONDS, _MIXING_NANOSECONDS = 22.0, 8.0  # counted, for each asset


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


@kernel
def _spot_law_back(
    e: Vector,
    integral: Matrix,
    deviation: Matrix,
    mean_bar: Matrix,
    deviation_bar: Matrix,
    integral_bar: Matrix,
    carry_sums: Matrix,
    e_sums: Matrix,
) -> None:
    e_bar = np.empty(integral.shape[1])
    for step in range(len(integral)):
        total = integral[step]
        width = deviation[step]
        total_bar = integral_bar[step]
        unexplained = 1 - e[step]
        drift_bar, width_bar = mean_bar[step], deviation_bar[step]
        for p in range(total.size):
            # The adjoint of (1 - e) I.
            variance_bar = 0.5 * ((width_bar[p] / width[p] if width[p] > 0.0 else 0.0) - drift_bar[p])
            total_bar[p] += unexplained * variance_bar
            e_bar[p] = -total[p] * variance_bar
        add_by_group(drift_bar, carry_sums[step])
        add_by_group(e_bar, e_sums[step])


class _Asset:
    def __init__(self, given: Parameters, volatility_shift: float, lengths: Vector) -> None:
        self.v0 = (given.v0**0.5 + volatility_shift) ** 2
        self.process = process = SquareRootProcess(self.v0, given.kappa, given.theta, given.xi, lengths)
        self.variance = process.integral(process.expected[:, None])  # expected, [step, 1]

        self.rho, xi = (given.rho, given.xi) if given.xi > _LEAST_XI else (0.0, _LEAST_XI)
        self.e = self.rho**2 * np.minimum(2 * process.ends / np.maximum(lengths, 1e-300), 1.0)
        self.u = self.rho * (1 + process.speed * process.ends) / xi - self.e * process.ends / 2
        # v moves by rho xi for each unit of log S, and a path to a barrier is on average half way there.
        self.skew = self.rho * xi * lengths / 2

    def law(self, draws: Cube, row: int, steps: slice, start: Vector, carry: Vector, interest: Vector) -> Law:
        """`row` of the draws is W."""
        process = self.process
        variance, innovation, mean = process.simulate(draws, row, steps, start, self.u)
        integral, deviation = np.empty((2, *mean.shape))
        carry, u, e, middle, ends = (
            each[steps] for each in (carry, self.u, self.e, process.middle, process.ends)
        )
        _spot_law(carry, u, e, middle, ends, variance, innovation, mean, integral, deviation)
        return Law(
            mean=mean[:, None],
            deviation=deviation[:, None],
            interest=interest[steps, None],
            factors=variance[:, None],
            innovation=innovation,
            bridge_variance=integral[:, None],
            skew=self.skew[steps],
        )

    @property
    def can_be_swept(self) -> bool:
        return self.process.can_be_swept and abs(self.rho) < _MOST_SWEPT_RHO

    @cached_property
    def _variance_terms(self) -> Matrix:
        return self.process.terms(self.u)

    def terms(self, carry: Vector) -> Terms:
        return {"variance": self._variance_terms, "carry": carry, "e": self.e, "skew": self.skew}

    def law_back(
        self, draws: Cube, row: int, asset: int, bars: tuple[Cube, Cube], adjoint: Adjoint, gradient: Gradient
    ) -> tuple[Vector, Matrix]:
        """From the adjoints of all the means and deviations, to those of its first variance and of W."""
        paths = adjoint.paths
        assert isinstance(paths, GaussianPaths) and paths.factors is not None
        given = paths.variances, paths.law.deviation, *bars, adjoint.variance
        integral, deviation, mean_bar, deviation_bar, integral_bar = (
            np.ascontiguousarray(each[:, asset]) for each in given
        )
        steps, sums = paths.steps, (gradient["carry"][paths.steps], gradient["e"][paths.steps])
        _spot_law_back(self.e[steps], integral, deviation, mean_bar, deviation_bar, integral_bar, *sums)
        if adjoint.has("skew"):
            gradient.add("skew", adjoint.skew, steps)
        variance, seeds = paths.factors[:, asset], (mean_bar, integral_bar, adjoint.factors[:, asset])
        return self.process.simulate_back(
            draws,
            row,
            steps,
            self._variance_terms,
            variance,
            seeds,
            gradient["variance"],
            paths.model.assets > 1,
        )

    def variance_over(self, length: float, start: Vector) -> Vector:
        """The expected integral of v."""
        memory = -math.expm1(-self.process.speed * length) / self.process.speed
        return self.process.mean * max(length - memory, 0.0) + start * memory


def _assets(model: Model) -> list[_Asset]:
    shifts = model.shift.volatility * model.moved
    return [
        _Asset(given, shift, model.lengths)
        for given, shift in zip(model.spec.parameters, shifts, strict=True)
    ]


class HestonModel(SquareRootModel):
    schema = Heston
    layout = DrawLayout(spots=1, factors=("variance",))
    step_cost = _STEP_NANOSECONDS

    def __init__(self, case: Case, timeline: Timeline, scale: float, shift: Shift) -> None:
        super().__init__(case, timeline, scale, shift)
        [self.asset] = [asset] = _assets(self)
        self.process, self.variance, self.factors_today = asset.process, asset.variance, np.array([asset.v0])
        self.spot_loading = np.array([(1 - asset.rho**2) ** 0.5, asset.rho])

    def law(self, draws: Cube, steps: slice, factors: Matrix) -> Law:
        row = self.layout.row("variance")
        return self.asset.law(draws, row, steps, factors[0], self.carry.ravel(), self.interest)

    @property
    def can_be_swept(self) -> bool:
        return self.asset.can_be_swept

    def terms(self) -> Terms:
        return super().terms() | self.asset.terms(self.carry[:, 0])

    def law_back(
        self, paths: GaussianPaths, mean: Cube, deviation: Cube, adjoint: Adjoint, gradient: Gradient
    ) -> Matrix:
        row = self.layout.row("variance")
        first, _ = self.asset.law_back(paths.draws, row, 0, (mean, deviation), adjoint, gradient)
        return first[None]

    def extra_variance(self, node: int, state: Matrix) -> Vector:
        return (state[-1] - self.process.expected[node]) * self.process.memory(node)

    def variance_given(self, steps: slice, state: Matrix) -> Matrix:
        return self.asset.variance_over(self.lengths[steps].sum(), state[1])[None]


class SeveralHestons(Diffusion):
    """The spots' motions B are correlated, and each variance has independent noise N. For each asset,

        W = rho B + sqrt(1 - rho^2) N,        Z = sqrt(1 - rho^2) B - rho N

    are independent normals, with which it takes the very step of one asset alone. One asset's Z is not
    independent of another's W, though. Given all the W, the Z are normal with

        the mean A W,    A = cov(Z, W) cov(W, W)^-1        the covariance cov(Z, Z) - A cov(W, Z)
    """

    schema = Heston

    def __init__(self, case: Case, timeline: Timeline, scale: float, shift: Shift) -> None:
        super().__init__(case, timeline, scale, shift)
        self.each = _assets(self)
        self.layout = DrawLayout(self.assets, tuple(f"variance {asset}" for asset in range(self.assets)))
        self.step_cost = self.assets * (_STEP_NANOSECONDS + _MIXING_NANOSECONDS + self.assets / 12)
        self.factors_today = np.array([asset.v0 for asset in self.each])
        self.variance = np.hstack([asset.variance for asset in self.each])
        self.rho = np.array([[asset.rho] for asset in self.each])
        self.rest = np.sqrt(1 - self.rho**2)
        self.factor_control_count = 2 * self.assets

    def has(self, trait: ModelTrait) -> bool:
        return trait in self.spec.held_traits

    def _motions(self, draws: Cube) -> tuple[Cube, Cube, Cube]:
        """B, W and Z."""
        b, n = self.brownian_increments(draws), draws[:, -self.assets :]
        return b, self.rho * b + self.rest * n, self.rest * b - self.rho * n

    def walk(self, draws: Cube, steps: slice, start: Matrix) -> GaussianPaths:
        _, w, z = self._motions(draws)
        laws = [
            asset.law(w, row, steps, start[self.assets + row], self.carry[:, row].copy(), self.interest)
            for row, asset in enumerate(self.each)
        ]
        mean, deviation, factors, integrals = (
            np.concatenate([getattr(law, name) for law in laws], axis=1)
            for name in ("mean", "deviation", "factors", "bridge_variance")
        )
        law = Law(mean, deviation, self.interest[steps, None], factors, bridge_variance=integrals)
        return GaussianPaths(steps.start, draws, start[: self.assets], law, self.dividend[steps], z)

    @cached_property
    def _z_given_w(self) -> tuple[Matrix, Vector, Matrix]:
        """A, and the deviations and the correlation that are left."""
        in_b, in_n = self.correlation, np.eye(self.assets)
        w_with_w = self.rho * in_b * self.rho.T + in_n * self.rest**2
        z_with_w = self.rest * in_b * self.rho.T - in_n * self.rho * self.rest
        z_with_z = self.rest * in_b * self.rest.T + in_n * self.rho**2
        loadings = z_with_w @ np.linalg.pinv(w_with_w, hermitian=True)
        left = z_with_z - loadings @ z_with_w.T
        deviations = np.sqrt(np.maximum(np.diag(left), LEAST_VARIANCE))
        return loadings, deviations, left / np.outer(deviations, deviations)

    def law_given_factors(self, paths: DiffusionPaths) -> Law:
        assert isinstance(paths, GaussianPaths)
        if Law not in paths.memo:
            loadings, deviations, correlation = self._z_given_w
            on_draws = np.hstack([loadings * self.rho.T @ self.root, loadings * self.rest.T])
            mean_shocks = on_draws @ paths.draws[:, self.layout.model_rows]
            law = paths.law
            mean, deviation = law.mean + law.deviation * mean_shocks, law.deviation * deviations[:, None]
            paths.memo[Law] = replace(law, mean=mean, deviation=deviation, correlation=correlation)
        return paths.memo[Law]

    def factor_controls(self, law: Law) -> Matrix:
        """Each variance's last value and its time integral, less their exact means."""
        assert law.factors is not None and law.bridge_variance is not None
        last = law.factors[-1] - [[asset.process.expected[-1]] for asset in self.each]
        return np.vstack([last, law.bridge_variance.sum(axis=0) - self.variance.sum(axis=0)[:, None]])

    @property
    def can_be_swept(self) -> bool:
        return all(asset.can_be_swept for asset in self.each)

    def terms(self) -> Terms:
        terms = super().terms() | {"rho": self.rho[:, 0]}
        for row, asset in enumerate(self.each):
            terms |= prefixed(str(row), asset.terms(self.carry[:, row]))
        return terms

    def walk_back(self, adjoint: Adjoint, gradient: Gradient) -> Matrix:
        paths = adjoint.paths
        assert isinstance(paths, GaussianPaths)
        bars, (b, w, z) = paths.walk_back(adjoint), self._motions(paths.draws)
        found = [
            asset.law_back(w, row, row, bars, adjoint, gradient.under(str(row)))
            for row, asset in enumerate(self.each)
        ]
        w_bar = np.stack([draws_bar for _, draws_bar in found], axis=1)
        z_bar = adjoint.log_spot[1:] * paths.law.deviation
        gradient.add("rho", np.sum(w_bar * z - z_bar * w, axis=0) / self.rest)
        adjoint.correlated.append((self.rho * w_bar + self.rest * z_bar, b))
        return np.array([first for first, _ in found])

    def variance_given(self, steps: slice, state: Matrix) -> Matrix:
        pairs = zip(self.each, state[self.assets :], strict=True)
        return np.array([asset.variance_over(self.lengths[steps].sum(), start) for asset, start in pairs])


@implements(Heston)
def heston(case: Case, timeline: Timeline, scale: float, shift: Shift) -> Model:
    return (HestonModel if case.assets == 1 else SeveralHestons)(case, timeline, scale, shift)
