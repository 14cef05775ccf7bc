"""Least squares from cross-products, unharmed by constant, collinear or badly scaled columns."""

import numpy as np
from scipy import linalg

from quietpath.numerics.arrays import Matrix, Vector


def solve_normal_equations(gram: Matrix, target: Vector, cutoff: float = 1e-11) -> tuple[Vector, int]:
    """The coefficients, and how many independent columns they use."""
    norms = np.sqrt(np.diag(gram))
    scale = np.divide(1.0, norms, out=np.zeros_like(norms), where=norms > 1e-150)
    values, vectors = np.linalg.eigh(gram * scale * scale[:, None])
    kept = values > cutoff * max(values[-1], 1.0)
    basis = vectors[:, kept]
    return scale * (basis @ ((target * scale) @ basis / values[kept])), int(kept.sum())


def solve_with_ridge(gram: Matrix, target: Vector, ridge: float) -> Vector:
    """For many columns, where Cholesky on a slightly heavier diagonal is ten times faster."""
    norms = np.sqrt(np.diag(gram))
    scale = np.divide(1.0, norms, out=np.zeros_like(norms), where=norms > 1e-150)
    scaled = gram * scale * scale[:, None] + ridge * np.eye(scale.size)
    return scale * linalg.cho_solve(linalg.cho_factor(scaled, check_finite=False), target * scale)


def least_squares(features: Matrix, target: Vector, careful: bool = False) -> Vector:
    """Regress `target` on [feature, path]. `careful` is for features too alike for normal equations."""
    if not careful:
        return solve_normal_equations(features @ features.T, features @ target, cutoff=1e-10)[0]
    norms = np.linalg.norm(features, axis=1) + 1e-150
    return linalg.lstsq((features / norms[:, None]).T, target, cond=1e-11, check_finite=False)[0] / norms
