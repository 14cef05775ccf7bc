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
from types import SimpleNamespace

import numpy as np

from quietpath.api.models.heston import Heston, Parameters
from quietpath.api.traits import ModelTrait
from quietpath.graph.values import sqrt
from quietpath.models.conditionally_gaussian import GaussianPaths, walk_factors
from quietpath.models.diffusion import LEAST_VARIANCE, Diffusion, DiffusionPaths
from quietpath.models.law import Law
from quietpath.models.model import Model, Shift
from quietpath.models.paths import DrawLayout
from quietpath.models.square_root import SquareRootModel, SquareRootProcess, qe_step
from quietpath.models.step import Draws, State, Step, Terms
from quietpath.numerics.arrays import Array, Cube, Matrix, Vector
from quietpath.planning.case import Case
from quietpath.planning.implementations import implements
from quietpath.planning.timeline import Timeline

_LEAST_XI = 1e-9  # a variance that cannot move says nothing of the spot
_MOST_ADJOINT_RHO = 0.995  # nearer to 1, the derivative of sqrt(1 - rho^2) is mostly noise
_STEP_NANOSECONDS, _MIXING_NANOSECONDS = 22.0, 8.0  # counted, for each asset


def heston_step(state: State, draws: Draws, terms: Terms) -> Step:
    """Return one asset's step, in which `draws.variance` is W and `draws.spot` is Z."""
    variance = qe_step(state.variance, draws.variance, terms, terms.u)
    unexplained = (1 - terms.e) * variance.integral
    return Step(
        mean=terms.carry + terms.u * variance.innovation - variance.log_mgf - unexplained / 2,
        deviation=sqrt(unexplained),
        factors={"variance": variance.after},
        variance=variance.integral,
        skew=terms.skew,
        further={"innovation": variance.innovation},
    )


class _Asset:
    def __init__(self, given: Parameters, volatility_shift: float, lengths: Vector) -> None:
        self.v0 = (given.v0**0.5 + volatility_shift) ** 2
        self.process = process = SquareRootProcess(self.v0, given.kappa, given.theta, given.xi, lengths)
        self.variance = process.expected_integral()[:, None]  # expected, [step, 1]

        self.rho, xi = (given.rho, given.xi) if given.xi > _LEAST_XI else (0.0, _LEAST_XI)
        self.e = self.rho**2 * np.minimum(2 * process.ends / np.maximum(lengths, 1e-300), 1.0)
        self.u = self.rho * (1 + process.speed * process.ends) / xi - self.e * process.ends / 2
        # v moves by rho xi for each unit of log S, and a path to a barrier is on average half way there.
        self.skew = self.rho * xi * lengths / 2

    def step_terms(self) -> dict[str, Vector]:
        return self.process.step_terms() | {"u": self.u, "e": self.e, "skew": self.skew}

    @property
    def has_adjoint(self) -> bool:
        return self.process.has_adjoint and abs(self.rho) < _MOST_ADJOINT_RHO

    def variance_over(self, length: float, start: Vector) -> Vector:
        """Return the expected integral of v over a time `length`, from v = `start`."""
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
    factors = ("variance",)
    step = staticmethod(heston_step)
    step_cost = _STEP_NANOSECONDS

    def __init__(self, case: Case, timeline: Timeline, scale: float, shift: Shift) -> None:
        super().__init__(case, timeline, scale, shift)
        [self.asset] = [asset] = _assets(self)
        self.process, self.variance, self.factors_today = asset.process, asset.variance, np.array([asset.v0])

    def step_terms(self) -> dict[str, Array | float]:
        return {**super().step_terms(), **self.asset.step_terms(), "carry": self.carry}

    @property
    def law_results(self) -> tuple[str, ...]:
        return *super().law_results, "path_variance"

    @cached_property
    def spot_loading(self) -> Vector:
        loading = np.zeros(self.layout.size)
        loading[[0, self.layout.row("variance")]] = (1 - self.asset.rho**2) ** 0.5, self.asset.rho
        return loading

    @property
    def has_adjoint(self) -> bool:
        return self.asset.has_adjoint

    def extra_variance(self, node: int, state: Matrix) -> Vector:
        return (state[-1] - self.process.expected[node]) * self.process.memory(node)

    def volatility_range(self) -> tuple[float, float]:
        return self.process.root_range()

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
    factors = ("variance",)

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

    @staticmethod
    def step(state: State, draws: Draws, terms: Terms) -> Step:
        b, n = draws.spot, draws.variance
        w = terms.rho * b + terms.rest * n
        z = terms.rest * b - terms.rho * n
        return replace(heston_step(state, SimpleNamespace(variance=w), terms), shock=z)

    def step_terms(self) -> dict[str, Array | float]:
        each = [asset.step_terms() for asset in self.each]
        by_name = {name: np.column_stack([terms[name] for terms in each]) for name in each[0]}
        return {
            **super().step_terms(),
            **by_name,
            "carry": self.carry,
            "rho": self.rho.T,
            "rest": self.rest.T,
        }

    def step_draws(self, draws: Cube, steps: slice) -> dict[str, Cube]:
        return {"spot": self.brownian_increments(draws), "variance": draws[:, -self.assets :]}

    def walk(self, draws: Cube, steps: slice, start: Matrix) -> GaussianPaths:
        step_draws, results = self.step_draws(draws, steps), ("mean", "deviation", "path_variance", "shock")
        law = walk_factors(self, results, step_draws, steps, start[self.assets :])
        return GaussianPaths(self, steps.start, draws, step_draws, start[: self.assets], law)

    @cached_property
    def _z_given_w(self) -> tuple[Matrix, Vector, Matrix]:
        """Return A, and the standard deviations and the correlation of the Z given all the W."""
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
        """Return each variance's last value and its time integral, less their exact means."""
        assert law.factors is not None and law.path_variance is not None
        last = law.factors[-1] - [[asset.process.expected[-1]] for asset in self.each]
        return np.vstack([last, law.path_variance.sum(axis=0) - self.variance.sum(axis=0)[:, None]])

    @property
    def has_adjoint(self) -> bool:
        return all(asset.has_adjoint for asset in self.each)

    def variance_given(self, steps: slice, state: Matrix) -> Matrix:
        pairs = zip(self.each, state[self.assets :], strict=True)
        return np.array([asset.variance_over(self.lengths[steps].sum(), start) for asset, start in pairs])


@implements(Heston)
def heston(case: Case, timeline: Timeline, scale: float, shift: Shift) -> Model:
    return (HestonModel if case.assets == 1 else SeveralHestons)(case, timeline, scale, shift)
