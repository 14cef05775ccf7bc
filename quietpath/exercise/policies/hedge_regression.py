"""The regression that fits one date's martingale increment:

    target = the sum of a(i, l) x increment i x loading l  +  the sum of b(f) x feature f  +  noise

It has hundreds of columns, and their cross-products are most of a policy's training.
"""

from collections.abc import Callable

import numpy as np

from quietpath.numerics.arrays import Array, Matrix, Vector
from quietpath.numerics.regression import solve_with_ridge

Hedges = tuple[Matrix, Matrix]  # of one chunk of paths: its loadings, and its increments

PATHS_PER_COEFFICIENT = 8
_COMMON = 0.05  # a share of the paths that is enough, however few they are
_RIDGE = 0.1  # times (coefficients / paths)^2, which matters only where paths are few
# Single precision takes half of the time. Its rounding moves the eigenvalues of so many columns of unit
# length by about a millionth, which a ridge of this size hides. Any coefficients make a martingale.
_MANY_COLUMNS, _RIDGE_FOR_SINGLE_PRECISION = 128, 2e-5


def fit_hedge(
    features: list[Matrix],
    hedges: list[Hedges],
    targets: list[Vector],
    least_ridge: float,
    checkpoint: Callable[[], None],
) -> tuple[Matrix, Vector]:
    """Return the regression's coefficients: a, [increment, loading], and b, [feature]."""
    loadings, increments = hedges[0]
    shape, size = (len(increments), len(loadings)), len(increments) * len(loadings)
    columns = size + len(features[0]) + 1  # the last is the target
    ridge = _RIDGE * (columns / sum(target.size for target in targets)) ** 2 + least_ridge
    used = np.append(np.repeat(_seen_both_ways(hedges), shape[1]), np.ones(columns - size))

    def solved(precision: type, ridge: float) -> tuple[Matrix, Vector]:
        gram = np.zeros((columns, columns))
        for own, each, target in zip(features, hedges, targets, strict=True):
            checkpoint()
            gram += _cross_products(each, np.vstack([own, target]), precision)
        gram *= np.outer(used, used)
        coefficients = solve_with_ridge(gram[:-1, :-1], gram[:-1, -1], ridge)
        return coefficients[:size].reshape(shape), coefficients[size:]

    if columns >= _MANY_COLUMNS:
        try:
            return solved(np.float32, max(ridge, _RIDGE_FOR_SINGLE_PRECISION))
        except np.linalg.LinAlgError:  # the rounding was more than that
            pass
    return solved(np.float64, ridge)


def _cross_products(hedges: Hedges, others: Matrix, precision: type) -> Matrix:
    """Return the Gram matrix of the rows: every increment x loading, and then the `others`."""
    (loadings, loading_sizes), (increments, increment_sizes), (others, other_sizes) = (
        _scaled(rows, precision) for rows in (*hedges, others)
    )
    sizes = np.append(np.outer(increment_sizes, loading_sizes), other_sizes)
    design: Array = np.empty((sizes.size, others.shape[1]), precision)
    of_hedges = design[: -len(others)].reshape(len(increments), len(loadings), -1)
    np.multiply(increments[:, None], loadings, out=of_hedges)
    design[-len(others) :] = others
    return design @ design.T * np.outer(sizes, sizes)


def _scaled(rows: Matrix, precision: type) -> tuple[Array, Vector]:
    """Return each row divided by its norm, so that single precision can hold it; and those norms."""
    lengths = np.sqrt(np.einsum("rp,rp->r", rows, rows))
    scales = np.divide(1.0, lengths, out=np.zeros_like(lengths), where=lengths > 0)  # a square may underflow
    scaled: Array = np.empty(rows.shape, precision)
    np.multiply(rows, scales[:, None], out=scaled, casting="same_kind")
    return scaled, lengths


def _seen_both_ways(hedges: list[Hedges]) -> Array:
    """Return which increments both rose and fell on enough paths.

    An option that never paid leaves only its price, which is a smooth function of the state. The regression
    would take that for one more feature, and give the martingale a drift that no usual sample offsets.
    """
    rises = sum(np.count_nonzero(increments > 0, axis=1) for _, increments in hedges)
    falls = sum(np.count_nonzero(increments < 0, axis=1) for _, increments in hedges)
    loadings, _ = hedges[0]
    paths = sum(increments.shape[1] for _, increments in hedges)
    return np.minimum(rises, falls) >= min(PATHS_PER_COEFFICIENT * len(loadings), _COMMON * paths)
