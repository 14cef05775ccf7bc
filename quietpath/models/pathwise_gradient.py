"""A reverse sweep that keeps each path's own derivatives, along a few directions in which the market moves.

The model's step is given its terms as  terms + amount x their slopes along each direction,  with every amount
zero. The adjoint of an amount is then the derivative along its direction, and is summed over the steps alone.
"""

import functools
from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any, NamedTuple, cast

import numpy as np

from quietpath.compiler.recurrence import Recurrence, Results, StepTerms
from quietpath.models.adjoint import Adjoint, Gradient
from quietpath.models.diffusion import DiffusionPaths
from quietpath.models.step import Terms
from quietpath.numerics.arrays import Array, Cube, Vector

_NO_AMOUNT = np.zeros((1, 1, 1))


@functools.cache
def _along(steps: Recurrence, directions: tuple[str, ...]) -> Recurrence:
    def moved_step(terms: Terms, **others: Any) -> Results:
        moved = dict(vars(terms))
        for direction in directions:
            amount, slopes = others.pop(direction), vars(others.pop(f"{direction} slopes"))
            moved = {name: term + amount * slopes[name] for name, term in moved.items()}
        return steps.step(terms=SimpleNamespace(**moved), **others)

    return Recurrence(moved_step)


class Derivatives(NamedTuple):
    """Each array is [asset, row, path], in which only that asset moves. The discounting is held still."""

    in_log_spot: Cube
    along: dict[str, Cube]


class _PathwiseGradient(Gradient):
    """It serves a model with no factors and no tables."""

    def __init__(self, slopes: Mapping[str, StepTerms], sums: dict[str, Array]) -> None:
        super().__init__({})
        self.slopes, self.by_path = slopes, sums
        moves_deviations = any(each.term("deviation").any() for each in slopes.values())
        self.wanted = {"log_spot", "deviation"} if moves_deviations else {"log_spot"}

    def add(self, name: str, adjoints: Array, at: object = None) -> None:
        """Ignore these adjoints, since only the steps' terms move."""

    def sweep(self, adjoint: Adjoint) -> None:
        model, paths = adjoint.model, cast(DiffusionPaths, adjoint.paths)
        arguments = model.step_arguments(paths.step_draws, paths.steps, None) | {"log_spot": paths.log_spot}
        for direction, slopes in self.slopes.items():
            arguments |= {direction: _NO_AMOUNT, f"{direction} slopes": slopes}
        seeds = {name: getattr(adjoint, name) for name in ("log_spot", "deviation") if adjoint.has(name)}
        today = np.zeros((1, *paths.start.shape))
        _along(model.recurrence, tuple(self.slopes)).pull_back(
            seeds, self.by_path | {"log_spot": today}, **arguments
        )
        self.by_path["log_spot"] += today


def derivatives_of_rows(
    pull_back: Callable[[Mapping[str, Vector], Gradient], None],
    rows: list[str],
    slopes: Mapping[str, StepTerms],
    shape: tuple[int, int],
) -> Derivatives:
    """Sweep each of a sample's named rows by itself. The `shape` is its numbers of assets and of paths."""
    (assets, paths), names = shape, ["log_spot", *slopes]
    found = {name: np.zeros((assets, len(rows), paths)) for name in names}
    for place, row in enumerate(rows):
        sums = {name: each[None, :, place] for name, each in found.items()}
        pull_back({row: np.ones(paths)}, _PathwiseGradient(slopes, sums))
    return Derivatives(found.pop("log_spot"), found)
