"""The checks that models of several assets share."""

from typing import Any

import numpy as np

from quietpath.api.fields import Fault
from quietpath.api.models.base import ModelSpec

# What rounding to ten or so decimals may do to a valid correlation matrix.
_ENTRY_ROUNDING = 1e-9
_EIGENVALUE_ROUNDING = 1e-8


def matrix_of(correlation: float | list[list[float]] | None, assets: int) -> np.ndarray:
    if isinstance(correlation, list):
        return np.array(correlation)
    return np.where(np.eye(assets, dtype=bool), 1.0, correlation or 0.0)


def check_each_asset(model: ModelSpec, correlation: Any, *names: str) -> None:
    """Check the correlation, and that each named field that is a list has an entry for each asset."""
    lists = {name: getattr(model, name) for name in (*names, "dividend_yield", "correlation")}
    if isinstance(correlation, list):
        lists |= {f"correlation.{i}": row for i, row in enumerate(correlation)}
    lists |= {f"quanto.{name}": value for name, value in model.quanto_terms or ()}
    model.check_lengths(lists)
    if correlation is not None:
        _check_correlation(model, correlation)


def _check_correlation(model: ModelSpec, correlation: Any) -> None:
    if not isinstance(model.spot, list):
        raise Fault("correlation", "needs several assets; make spot a list, or leave this out")
    matrix = matrix_of(correlation, model.assets)
    asymmetry = np.abs(matrix - matrix.T).max()
    off_one = np.abs(np.diag(matrix) - 1).max()
    if max(asymmetry, off_one) > _ENTRY_ROUNDING:
        raise Fault("correlation", "must be symmetric, with ones on the diagonal")
    smallest = np.linalg.eigvalsh(matrix)[0]
    if smallest < -_EIGENVALUE_ROUNDING:
        advice = (
            "shrink it towards the identity"
            if isinstance(correlation, list)
            else f"for {model.assets} assets it must be at least {-1 / (model.assets - 1):.6g}"
        )
        raise Fault("correlation", f"is not positive semi-definite (eigenvalue {smallest:.3g}); {advice}")
