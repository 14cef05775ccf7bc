"""From moments to a value and its standard error.

With controls C of mean zero the estimate is mean(Y) - beta mean(C), for the beta of a regression of
Y on C (Lee 2023, control variates). Each quarter of the paths uses the beta of the other three, which
removes the bias of a fitted beta and shows its noise in the error bar.

What suits single paths need not suit what Sobol points leave of their mean, so beta is also fitted across the
scrambles' means. Those are few, and that fit counts only as far as it beats the paths' own beta by more than
chance would (James and Stein 1961). For p controls, and a residual variance s^2 of those means,

    beta = beta_paths + max(1 - p s^2 / the fall in their sum of squares, 0) (beta_means - beta_paths)
"""

import functools
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np
from scipy import special

from quietpath.api.results import Estimate
from quietpath.numerics.arrays import Array, Cube, Matrix, Vector
from quietpath.numerics.functions import TINY
from quietpath.numerics.groups import GROUPS
from quietpath.numerics.moments import Accumulator, Moments
from quietpath.numerics.regression import solve_normal_equations
from quietpath.pauses import pause_point

FOLDS = 4
_PATHS_PER_CONTROL = 10  # with fewer, a fitted beta is mostly noise and the controls are left out
_ROUNDING = 1e-7  # of the estimate's root mean square; a control that scatters less is only rounding
_MOST_TOGETHER = 256  # regressions, which bounds their memory and the time between pause points
MOST_ERRORS = 7  # a control whose mean is more standard errors than this from zero is left out
# Controls take out the smooth part of a scramble's mean, and leave heavy tails. On random Heston baskets the
# standard error of 32 such means scatters by 19% from seed to seed, which is what this excess kurtosis gives.
_CELL_KURTOSIS = 2.4


def degrees_of_freedom_of_cells(count: int) -> float:
    """Return Satterthwaite's degrees of freedom for the variance of so many cells' means."""
    return (count - 1) / (1 + _CELL_KURTOSIS / 2)


@dataclass(frozen=True)
class Measurement:
    value: float
    error: float
    degrees_of_freedom: float = np.inf  # of the error
    beta: Vector = field(default_factory=lambda: np.zeros(0))
    below: float = 0.0  # how far bias may put the truth below the value's expectation
    above: float = 0.0
    cells: Vector | None = None  # the independent estimates that it is the mean of, if it is one

    @classmethod
    def of_cells(cls, cells: Vector, beta: Vector | None = None) -> "Measurement":
        error = float(cells.std(ddof=1) / cells.size**0.5)
        beta = np.zeros(0) if beta is None else beta
        return cls(float(cells.mean()), error, degrees_of_freedom_of_cells(cells.size), beta, cells=cells)

    @property
    def bias(self) -> float:
        return max(self.below, self.above)

    def reported(self, unit: float) -> Estimate:
        [fields] = Measurements.of([self]).reported(unit)
        return Estimate(**fields)


@dataclass(frozen=True)
class Measurements(Sequence[Measurement]):
    """The outputs of one estimate. They may be thousands, so each field of a `Measurement` is an array."""

    values: Vector
    errors: Vector
    degrees_of_freedom: Vector
    below: Vector
    above: Vector
    betas: Sequence[Vector]
    cells: Sequence[Vector | None]

    @classmethod
    def of(cls, outputs: Sequence[Measurement]) -> "Measurements":
        if isinstance(outputs, Measurements):
            return outputs
        numbers = [
            (each.value, each.error, each.degrees_of_freedom, each.below, each.above) for each in outputs
        ]
        values, errors, degrees_of_freedom, below, above = np.reshape(numbers, (-1, 5)).T
        betas, cells = [each.beta for each in outputs], [each.cells for each in outputs]
        return cls(values, errors, degrees_of_freedom, below, above, betas, cells)

    def __len__(self) -> int:
        return self.values.size

    def __getitem__(self, output: Any) -> Any:
        numbers = self.values, self.errors, self.degrees_of_freedom, self.below, self.above
        value, error, degrees_of_freedom, below, above = (each.item(output) for each in numbers)
        return Measurement(
            value, error, degrees_of_freedom, self.betas[output], below, above, self.cells[output]
        )

    def reported(self, unit: float) -> list[dict[str, Any]]:
        """Return the fields of each output's `Estimate`."""
        found = []
        columns = (
            unit * self.values,
            unit * self.errors,
            self.degrees_of_freedom,
            unit * self.below,
            unit * self.above,
        )
        for value, error, degrees_of_freedom, below, above in zip(
            *(each.tolist() for each in columns), strict=True
        ):
            if error == 0:
                value = float(f"{value:.13g}")  # an exact value, less the rounding of scaling and logs
            half_width = _errors_in_half_width(degrees_of_freedom) * error
            interval = [value - half_width - below, value + half_width + above]
            found.append(
                {"value": value, "std_error": error, "bias": max(below, above), "interval": interval}
            )
        return found


@functools.lru_cache(16)
def _errors_in_half_width(degrees_of_freedom: float) -> float:
    return float(special.stdtrit(min(max(degrees_of_freedom, 1), 1e9), 0.975))


def independent_sum(terms: list[Measurement]) -> Measurement:
    """Return the sum of independent measurements.

    Standard errors add in squares; the degrees of freedom are Satterthwaite's.
    """
    variances = np.array([term.error**2 for term in terms])
    total = variances.sum()
    shares = variances / total if total > 0 else np.ones_like(variances)
    inverse_degrees = sum(
        share**2 / max(term.degrees_of_freedom, 1) for share, term in zip(shares, terms, strict=True)
    )
    return Measurement(sum(term.value for term in terms), total**0.5, 1 / max(inverse_degrees, 1e-12))


def effective_paths(moments: Moments, output: int = 0) -> float:
    """Return Kish's effective sample size: how many equal contributions would scatter as these do."""
    mean = moments.average(output)
    square = moments.variance(output) + mean**2
    return float(moments.count.sum() * mean**2 / square) if square > 0 else 0.0


def residuals(rows: Cube) -> Matrix:
    """Return each output's centred residuals on the controls, fitted on these same paths: [output, path]."""
    centred = rows - rows.mean(axis=2, keepdims=True)
    if rows.shape[1] == 1:
        return centred[:, 0]
    products = centred @ centred.transpose(0, 2, 1)
    beta = solve_normal_equations(products[:, 1:, 1:], products[:, 1:, 0])
    return centred[:, 0] - (beta[:, None] @ centred[:, 1:])[:, 0]


def record_independent(accumulator: Accumulator, name: str, rows: Array) -> None:
    """Accumulate independent paths: in folds, if there are controls."""
    has_controls = rows.ndim > 1 and rows.shape[-2] > 1
    accumulator.add(name, rows, np.arange(FOLDS + 1) * rows.shape[-1] // FOLDS if has_controls else None)


def measure(moments: Moments, output: int = 0, beta: Vector | None = None) -> Measurement:
    """Return the mean after control variates, with `beta` fitted unless it is given.

    The moments have one cell, FOLDS cells, or one for each scramble.
    """
    if beta is not None:
        return _measure(moments, output, beta)
    if output not in moments.measured:
        moments.measured[output] = _measure(moments, output, None)
    return moments.measured[output]


def _measure(moments: Moments, output: int, beta: Vector | None) -> Measurement:
    pause_point()
    count, mean, comoment = moments.count, moments.mean[:, output], moments.comoment[:, output]
    paths, weights = count.sum(), np.zeros(mean.shape)
    weights[:, 0] = 1
    if beta is not None:
        weights[:, 1:] = -beta
    elif mean.shape[1] > 1 and paths >= _PATHS_PER_CONTROL * mean.shape[1]:
        weights[:, 1:] = -np.tile(_cross_fitted(count, mean, comoment), (count.size // FOLDS, 1))
    values, beta = np.sum(weights * mean, axis=1), 0.0 - weights[:, 1:].mean(axis=0)

    if count.size > FOLDS:
        return Measurement.of_cells(values[count > 0], beta)
    value = values[0] + count @ (values - values[0]) / paths
    squares = np.einsum("ci,cij,cj->", weights, comoment, weights) + count @ (values - value) ** 2
    degrees_of_freedom = max(paths - 1, 1)
    return Measurement(
        float(value), float(max(squares, 0.0) / degrees_of_freedom / paths) ** 0.5, degrees_of_freedom, beta
    )


def measure_all(moments: Moments) -> Measurements:
    """Measure every output; and all at once where there are no controls to fit."""
    if moments.count.size <= FOLDS or moments.mean.shape[2] > 1:
        return Measurements.of([measure(moments, output) for output in range(moments.outputs)])
    cells, outputs = moments.mean[moments.count > 0, :, 0], moments.outputs
    errors = cells.std(axis=0, ddof=1) / len(cells) ** 0.5
    degrees_of_freedom = np.full(outputs, degrees_of_freedom_of_cells(len(cells)))
    no_bias, no_betas = np.zeros(outputs), [np.zeros(0)] * outputs
    return Measurements(
        cells.mean(axis=0), errors, degrees_of_freedom, no_bias, no_bias, no_betas, cast(Any, cells.T)
    )


def measure_together(accumulated: Iterable[Moments]) -> None:
    """Measure at once all the outputs that have controls and fill the same cells.

    `measure` then finds them done. It saves only the Python of each regression, which is most of its time.
    """
    alike = defaultdict[tuple[int, bytes], list[tuple[Moments, int]]](list)
    for moments in accumulated:
        rows, count = moments.mean.shape[2], moments.count
        has_a_regression = rows > 1 and count.size == GROUPS and count.sum() >= _PATHS_PER_CONTROL * rows
        if has_a_regression and not moments.measured and count.all():
            alike[rows, count.tobytes()] += [(moments, output) for output in range(moments.outputs)]
    for outputs in alike.values():
        for first in range(0, len(outputs), _MOST_TOGETHER):
            _measure_together(outputs[first : first + _MOST_TOGETHER])


def _measure_together(outputs: list[tuple[Moments, int]]) -> None:
    pause_point()
    count, mean = outputs[0][0].count, np.array([moments.mean[:, output] for moments, output in outputs])
    beta = _cross_fitted(count, mean, np.array([moments.comoment[:, output] for moments, output in outputs]))
    cells = mean[..., 0] - np.sum(np.tile(beta, (count.size // FOLDS, 1)) * mean[..., 1:], axis=2)
    values, errors = cells.mean(axis=1), cells.std(axis=1, ddof=1) / count.size**0.5
    measured = zip(outputs, values.tolist(), errors.tolist(), beta.mean(axis=1), cells, strict=True)
    degrees_of_freedom = degrees_of_freedom_of_cells(count.size)
    for (moments, output), value, error, coefficients, estimates in measured:
        moments.measured[output] = Measurement(
            value, error, degrees_of_freedom, coefficients, cells=estimates
        )


def _cross_fitted(count: Vector, mean: Array, comoment: Array) -> Array:
    """Return each fold's beta, fitted on the cells of all the other folds. Cell c is in fold c % FOLDS.

    Any axes before the cells' are separate regressions.
    """
    others = 1.0 * (np.arange(count.size) % FOLDS != np.arange(FOLDS)[:, None])
    weights, paths = others * count, (others @ count)[:, None]
    centre = weights @ mean / paths
    shift = mean[..., None, :, :] - centre[..., None, :]  # [fold, cell, row]
    between = (weights[:, :, None] * shift).swapaxes(-1, -2) @ shift
    sums = between + np.einsum("fc,...cij->...fij", others, comoment)
    # A control is left out if it is mere rounding, or if its mean is plainly not zero on these paths:
    # then it is constant, or its variation lies in outcomes that were not sampled.
    variance = np.diagonal(sums, axis1=-2, axis2=-1) / paths
    rounding = _ROUNDING**2 * (variance + centre**2)[..., :1]
    varies = variance[..., 1:] > np.maximum(paths * (centre[..., 1:] / MOST_ERRORS) ** 2, rounding)

    def regression(sums: Array) -> Array:
        gram = sums[..., 1:, 1:] * varies[..., None] * varies[..., None, :]
        return solve_normal_equations(gram, sums[..., 1:, 0])

    if count.size <= FOLDS:
        return regression(sums)
    of_paths, of_means = betas = regression(np.array([sums, between]))
    loadings = np.concatenate([np.ones_like(betas[..., :1]), -betas], axis=-1)
    left_by_paths, left_by_means = np.einsum("...i,...ij,...j->...", loadings, between, loadings)
    controls = varies.sum(axis=-1)
    residual_degrees_of_freedom = np.maximum(others @ (count > 0) - 1 - controls, 1)
    fall_by_chance = controls * np.maximum(left_by_means, 0.0) / residual_degrees_of_freedom
    fall = left_by_paths - left_by_means
    trust = np.maximum(fall - fall_by_chance, 0.0) / np.maximum(fall, TINY)
    return of_paths + trust[..., None] * (of_means - of_paths)
