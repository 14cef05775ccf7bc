"""Shift the normal draws by m and weigh each path by L = exp(-m . z + m . m / 2); or by a mixture of shifts.

    none        L Y                           D2 of Vazquez-Abad and Dufresne (1998), eq. 8
    unweighted  L Y - beta (C - E[C])         D3, eq. 9: the control is on the unshifted path
    weighted    L Y - beta (L C - E[C])       D4, eq. 10

Here z is the shifted draw. For a mixture whose modes m have the probabilities p,
1 / L is the sum of p exp(m . z - m . m / 2).
"""

from dataclasses import dataclass

import numpy as np

from quietpath.models.adjoint import Gradient, TermArrays
from quietpath.numerics.arrays import Cube, Matrix, Vector
from quietpath.problem import Problem
from quietpath.techniques.control_variates import Controlled
from quietpath.techniques.pricer import ESTIMATE, Pricer, Sample, Seeds

_FAR_DECIMALS = 4096  # beyond these, a normal's digits are uniform and as good as independent of its size
# Counted costs, relative to a plain path.
_SHIFT_COST = 1.4
_CONTROL_COST = {"none": 0, "weighted": 0.2, "unweighted": 1}
_MODES_PER_PATH = 30  # of a mixture, that cost as much as one


@dataclass(frozen=True)
class Mixture:
    shifts: Cube  # [mode, step, row]
    probabilities: Vector

    def scaled(self, size: float) -> "Mixture":
        return Mixture(size * self.shifts, self.probabilities)

    def apply(self, draws: Cube) -> tuple[Cube, Vector]:
        """Return the shifted draws and the log of their likelihood ratio."""
        m = self.shifts.reshape(len(self.shifts), -1)
        if len(m) == 1:
            shifted = draws + self.shifts[0, :, :, None]
        else:
            uniform = draws[0, 0] * _FAR_DECIMALS % 1
            mode = np.searchsorted(np.cumsum(self.probabilities)[:-1], uniform)
            shifted = draws + m.T.take(mode, axis=1).reshape(draws.shape)
        return shifted, self.log_ratio(shifted)

    def log_ratio(self, shifted: Cube) -> Vector:
        m = self.shifts.reshape(len(self.shifts), -1)
        exponents = m @ shifted.reshape(m.shape[1], -1) - np.sum(m**2, axis=1, keepdims=True) / 2
        if len(m) == 1:
            return -exponents[0]
        largest = exponents.max(axis=0)
        return -largest - np.log(self.probabilities @ np.exp(exponents - largest))


def constant_drift(problem: Problem, drift: float) -> Mixture:
    """Return the shift that makes every asset grow at `drift` a year."""
    model = problem.model
    wanted = drift * model.lengths[:, None] - model.carry
    shocks = np.divide(wanted, np.sqrt(model.variance), out=np.zeros_like(wanted), where=model.variance > 0)
    return Mixture((shocks @ np.linalg.pinv(loadings(problem)).T)[None], np.ones(1))


def loadings(problem: Problem) -> Matrix:
    """Return each asset's standard shock in terms of a step's draws, [asset, row]."""
    one_step = np.eye(problem.layout.size)[None]
    return problem.diffusion.brownian_increments(one_step)[0]


def average_drift(problem: Problem, mixture: Mixture) -> float:
    """Return the constant drift u that moves the assets as far as the mixture, on average, by maturity."""
    model = problem.model
    shocks = np.tensordot(mixture.probabilities, mixture.shifts, 1) @ loadings(problem).T
    growth = np.sum(model.carry + np.sqrt(model.variance) * shocks, axis=0)
    return float(np.mean(growth) / model.lengths.sum())


class Shifted(Pricer):
    """Another pricer, on shifted draws."""

    cost = _SHIFT_COST
    reaches_far = True

    def __init__(self, mixture: Mixture, inner: Pricer) -> None:
        super().__init__(inner.problem)
        self.mixture, self.inner = mixture, inner
        self.controls, self.adjoint_controls, self.names = inner.controls, inner.adjoint_controls, inner.names
        self.smooth, self.kinked = inner.smooth, inner.kinked
        self.sweeps, self.integrates = inner.sweeps, inner.integrates

    def terms(self) -> TermArrays:
        return self.inner.terms()

    def as_sampled(self, draws: Cube) -> tuple[Cube, Vector]:
        shifted, log_ratio = self.mixture.apply(draws)
        return shifted, np.exp(log_ratio)


class DriftChange(Shifted):
    def __init__(
        self, problem: Problem, mixture: Mixture, control: str, inner: type[Controlled] = Controlled
    ) -> None:
        closest = "geometric" if "geometric" in problem.product.controls else "european"
        closest = closest if problem.case.conditionally_gaussian else "black_scholes"
        super().__init__(mixture, inner(problem, [] if control == "none" else [closest]))
        self.control, self.has_one_density = control, control != "unweighted"
        self.cost += _CONTROL_COST[control] + len(mixture.shifts) / _MODES_PER_PATH

    def sample(self, draws: Cube) -> Sample:
        shifted_draws, ratio = self.as_sampled(draws)
        shifted = self.inner.sample(shifted_draws)
        rows = ratio * shifted.rows
        original = self.inner.sample(draws) if self.control == "unweighted" else None
        for control in self.controls.values():
            if original:
                rows[1] = original.rows[1]
            elif control.known_mean is not None:  # L (C - E[C]) would carry the ratio's own noise
                rows[1] += (ratio - 1) * control.known_mean

        def pull_back(seeds: Seeds, gradient: Gradient) -> None:
            assert shifted.pull_back
            if original and original.pull_back:
                if ESTIMATE in seeds:
                    shifted.pull_back({ESTIMATE: ratio * seeds[ESTIMATE]}, gradient)
                original.pull_back({name: each for name, each in seeds.items() if name != ESTIMATE}, gradient)
                return
            shifted.pull_back({name: ratio * each for name, each in seeds.items()}, gradient)
            for name in (name for name in seeds if f"mean of {name}" in gradient):
                gradient.add(f"mean of {name}", ((ratio - 1) * seeds[name])[None])

        square = rows[0] * shifted.rows[0]
        return Sample(rows, square, rows[0], pull_back=pull_back)
