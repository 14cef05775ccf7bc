"""Shift the normal draws by m and weigh each path by L = exp(-m . z + m . m / 2); or by a mixture of shifts.

none        L Y                           D2 of Vazquez-Abad and Dufresne (1998), eq. 8
unweighted  L Y - beta (C - E[C])         D3, eq. 9: the control is on the unshifted path
weighted    L Y - beta (L C - E[C])       D4, eq. 10
"""

from dataclasses import dataclass

import numpy as np

from quietpath.models.tangents import Tangents
from quietpath.numerics.arrays import Cube, Hypercube, Vector
from quietpath.problem import Problem
from quietpath.techniques.control_variates import Controlled
from quietpath.techniques.pricers import Pricer, Sample


@dataclass(frozen=True)
class Mixture:
    shifts: Cube  # [mode, step, factor]
    chances: Vector

    def scaled(self, size: float) -> "Mixture":
        return Mixture(size * self.shifts, self.chances)

    def apply(self, draws: Cube) -> tuple[Cube, Vector]:
        """The shifted draws and the log of their likelihood ratio."""
        flat = self.shifts.reshape(len(self.shifts), -1)
        if len(flat) == 1:
            shifted = draws + self.shifts[0, :, :, None]
        else:
            # A normal's far decimals are uniform, and as good as independent of its size.
            mode = np.searchsorted(np.cumsum(self.chances)[:-1], draws[0, 0] * 4096 % 1)
            shifted = draws + flat.T.take(mode, axis=1).reshape(draws.shape)
        exponents = flat @ shifted.reshape(flat.shape[1], -1) - np.sum(flat**2, axis=1, keepdims=True) / 2
        if len(flat) == 1:
            return shifted, -exponents[0]
        largest = exponents.max(axis=0)
        return shifted, -largest - np.log(self.chances @ np.exp(exponents - largest))


def constant_drift(problem: Problem, drift: float) -> Mixture:
    """The shift that makes every asset grow at `drift` a year."""
    model = problem.model
    wanted = drift * model.lengths[:, None] - model.carry
    shocks = np.divide(wanted, np.sqrt(model.variance), out=np.zeros_like(wanted), where=model.variance > 0)
    return Mixture((shocks @ np.linalg.pinv(loadings(problem)).T)[None], np.ones(1))


def loadings(problem: Problem) -> np.ndarray:
    """Each asset's standard shock in terms of a step's draws, [asset, factor]."""
    return problem.model.spot_draws(np.eye(problem.factors)[None], correlated=True)[0]


def average_drift(problem: Problem, mixture: Mixture) -> float:
    """The constant drift u that would move the assets as far, on average, by maturity."""
    model = problem.model
    shocks = np.tensordot(mixture.chances, mixture.shifts, 1) @ loadings(problem).T
    return float(
        np.mean(np.sum(model.carry + np.sqrt(model.variance) * shocks, axis=0)) / model.lengths.sum()
    )


class Shifted(Pricer):
    def __init__(self, problem: Problem, mixture: Mixture, control: str) -> None:
        super().__init__(problem)
        self.mixture, self.control = mixture, control
        self.cost = 1.4 + {"none": 0, "weighted": 0.2, "unweighted": 1}[control] + len(mixture.shifts) / 30
        names = (
            []
            if control == "none"
            else ["geometric" if "geometric" in self.product.relatives else "european"]
        )
        self.inner = Controlled(problem, names)
        self.controls, self.has_one_density = self.inner.controls, control != "unweighted"

    def sample(self, draws: Cube) -> Sample:
        shifted, log_ratio = self.mixture.apply(draws)
        ratio, tilted = np.exp(log_ratio), self.inner.sample(shifted)
        rows = ratio * tilted.rows
        original = self.inner.sample(draws) if self.control == "unweighted" else None
        for control in self.controls.values():
            if original:
                rows[1] = original.rows[1]
            elif control.known_mean is not None:  # L (C - E[C]) would carry the ratio's own noise
                rows[1] += (ratio - 1) * control.known_mean

        def derivatives(tangents: Tangents) -> Hypercube:
            assert tilted.derivatives
            weighted = ratio * tilted.derivatives(tangents)
            if original and original.derivatives:
                weighted[:, :, 1] = original.derivatives(tangents)[:, :, 1]
            return weighted

        return Sample(rows, rows[0] * tilted.rows[0], rows[0], derivatives, tilted.paths)
