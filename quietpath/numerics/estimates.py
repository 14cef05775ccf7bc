"""From moments to a value and its standard error.

With controls C of mean zero the estimate is mean(Y) - beta mean(C), for the beta of a regression of
Y on C (Lee 2023, control variates). Its error includes that of beta.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import special

from quietpath.numerics.arrays import Vector
from quietpath.numerics.moments import Moments
from quietpath.numerics.regression import solve_normal_equations
from quietpath.spec.results import Estimate

_PATHS_PER_CONTROL = 10  # with fewer, a fitted beta is mostly noise and the controls are left out
_ROUNDING = 1e-14


@dataclass(frozen=True)
class Measurement:
    value: float
    error: float
    freedom: float = np.inf  # degrees of freedom of the error
    beta: Vector = field(default_factory=lambda: np.zeros(0))

    def reported(self, unit: float) -> Estimate:
        value, error = self.value * unit, self.error * abs(unit)
        if error == 0:
            value = float(f"{value:.13g}")  # an exact value, less the rounding of scaling and logs
        half_width = float(special.stdtrit(min(max(self.freedom, 1), 1e9), 0.975)) * error
        return Estimate(value=value, std_error=error, interval=[value - half_width, value + half_width])


def independent_sum(terms: list[Measurement]) -> Measurement:
    """Errors add in squares; the degrees of freedom are Satterthwaite's."""
    variances = np.array([term.error**2 for term in terms])
    total = variances.sum()
    shares = variances / total if total > 0 else np.ones_like(variances)
    inverse_freedom = sum(share**2 / max(term.freedom, 1) for share, term in zip(shares, terms, strict=True))
    return Measurement(sum(term.value for term in terms), total**0.5, 1 / max(inverse_freedom, 1e-12))


def measure(moments: Moments, output: int = 0) -> Measurement:
    """The controlled mean. Several cells are independent scrambles, and their scatter is the error."""
    whole = moments.pooled()
    count, mean, comoment = whole.count[0], whole.mean[0, output], whole.comoment[0, output]
    beta, fitted, leverage = np.zeros(mean.size - 1), 0, 0.0
    if beta.size and count >= _PATHS_PER_CONTROL * (beta.size + 1):
        varies = np.diag(comoment)[1:] > count * (1e-7 * mean[1:]) ** 2 + count * _ROUNDING**2 * mean[0] ** 2
        gram = comoment[1:, 1:] * varies * varies[:, None]
        beta, fitted = solve_normal_equations(gram, comoment[1:, 0])
        leverage = mean[1:] @ solve_normal_equations(gram, mean[1:])[0]

    filled = moments.count > 0
    if filled.sum() > 1:
        scrambles = moments.mean[filled, output] @ np.append(1.0, -beta)
        error = scrambles.std(ddof=1) / np.sqrt(scrambles.size)
        return Measurement(float(scrambles.mean()), float(error), scrambles.size - 1, beta)
    freedom = max(count - 1 - fitted, 1)
    residual = max(comoment[0, 0] - beta @ comoment[1:, 0], 0.0) / freedom
    error = np.sqrt(residual * (1 / count + leverage))
    return Measurement(float(mean[0] - beta @ mean[1:]), float(error), freedom, beta)
