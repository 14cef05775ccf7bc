"""Least squares from cross-products, unharmed by constant, collinear or badly scaled columns."""

import numpy as np
from scipy import linalg

from quietpath.numerics.arrays import Array, Matrix, Vector

_CUTOFF = 1e-10  # of the largest eigenvalue; a direction with less is taken for collinear, and left out


def _unit_scale(gram: Array) -> Array:
    norms = np.sqrt(np.maximum(np.diagonal(gram, axis1=-2, axis2=-1), 0.0))
    return np.divide(1.0, norms, out=np.zeros_like(norms), where=norms > 1e-150)


def solve_normal_equations(gram: Array, target: Array) -> Array:
    """Return the coefficients that solve the normal equations. Any leading axes are separate regressions."""
    scale = _unit_scale(gram)
    values, vectors = np.linalg.eigh(gram * scale[..., None] * scale[..., None, :])
    is_kept = values > _CUTOFF * np.maximum(values[..., -1:], 1)
    inverse = np.divide(1.0, values, out=np.zeros_like(values), where=is_kept)
    along = np.einsum("...i,...ik->...k", target * scale, vectors) * inverse
    return scale * np.einsum("...ik,...k->...i", vectors, along)


def solve_with_ridge(gram: Matrix, target: Vector, ridge: float) -> Vector:
    """Solve the normal equations by Cholesky, with a `ridge` added to the scaled diagonal.

    This is for many columns, where it is ten times faster than `solve_normal_equations`.
    """
    scale = _unit_scale(gram)
    scaled = gram * scale * scale[:, None] + ridge * np.eye(scale.size)
    return scale * linalg.cho_solve(linalg.cho_factor(scaled, check_finite=False), target * scale)


def least_squares(features: Matrix, target: Vector, careful: bool = False) -> Vector:
    """Regress `target` on [feature, path]. `careful` is for features too alike for normal equations."""
    if not careful:
        return solve_normal_equations(features @ features.T, features @ target)
    norms = np.linalg.norm(features, axis=1) + 1e-150
    return linalg.lstsq((features / norms[:, None]).T, target, cond=1e-11, check_finite=False)[0] / norms
