"""What a batch of paths leaves of an estimate: a few numbers that add up across batches and groups.

Within a batch, positions share paths. So a total's error comes from the scatter of the 32 cells' own totals,

    variance = var over the cells c of (the sum of q_i x cell c's estimate of position i) / 32

which allows for hedges. Batches are independent, and so their variances simply add.

A check on a bias is totalled in the same way, with its sign. One that is only a bound, such as a policy's
loss, never cancels: it is kept by how far it may put the truth `above` or `below`.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from quietpath.estimators.bias import Source
from quietpath.numerics.arrays import Indices, Matrix, Vector
from quietpath.numerics.estimates import Measurement, degrees_of_freedom_of_cells
from quietpath.numerics.groups import GROUPS
from quietpath.pauses import pause_point

_POWERS = np.array([[1], [2], [4]])  # of a weight, on a value, its variance and Satterthwaite's term
VALUE, ABOVE, BELOW = "value", "above", "below"
BOUND = " bound"  # after a source's name: a size that its bias may have on either side


@dataclass(frozen=True)
class Outputs:
    """One position's estimate, or a check on it, on one batch's paths."""

    values: Vector
    scatter: Matrix  # [output, cell], each cell's estimate less the mean
    unseen: Vector  # the variance that the cells do not show

    @classmethod
    def of(cls, measured: Sequence[Measurement], sampled: Sequence[Measurement] | None = None) -> Self:
        """Return the outputs of some measurements.

        The cells are those of `sampled`, from before any floor was put under the standard errors.
        """
        errors, scatter = np.array([each.error for each in measured]), np.zeros((len(measured), GROUPS))
        for row, each, error in zip(scatter, sampled or measured, errors, strict=True):
            if each.cells is not None and each.error > 0:
                row[:] = (each.cells - each.cells.mean()) * min(error / each.error, 1.0)
        unseen = np.maximum(errors**2 - _variances(scatter), 0.0)
        return cls(np.array([each.value for each in measured]), scatter, unseen)

    def times(self, factor: float) -> Self:
        return type(self)(factor * self.values, factor * self.scatter, factor**2 * self.unseen)

    def plus(self, other: Self) -> Self:
        return type(self)(
            self.values + other.values, self.scatter + other.scatter, self.unseen + other.unseen
        )

    def placed(self, outputs: Indices, count: int) -> Self:
        """Return these outputs at the given indices among `count`, of which the others are exactly zero."""
        whole = type(self)(np.zeros(count), np.zeros((count, GROUPS)), np.zeros(count))
        whole.values[outputs], whole.scatter[outputs], whole.unseen[outputs] = vars(self).values()
        return whole


def _variances(scatter: Matrix) -> Vector:
    return np.sum(scatter**2, axis=1) / (GROUPS * (GROUPS - 1))


Seen = dict[str, Outputs]  # under VALUE, and under each source of bias


class Reading(dict[str, Matrix]):
    """[value, variance and variance^2 / degrees of freedom; output].

    Each is under VALUE, a source, or a source and a side.
    """

    @classmethod
    def exact(cls, values: Vector) -> Self:
        """Return a reading of values that have no error."""
        rows = np.zeros((len(_POWERS), values.size))
        rows[0] = values
        return cls({VALUE: rows})

    @classmethod
    def of(cls, held: Iterable[tuple[float, Seen]]) -> Self:
        """Return the reading of a sum of positions, each times its quantity."""
        sums: Seen = {}
        for quantity, seen in held:
            for part, outputs in seen.items():
                for key, term in _terms(part, outputs, quantity).items():
                    sums[key] = sums[key].plus(term) if key in sums else term
        reading = cls()
        for key, outputs in sums.items():
            sampled = _variances(outputs.scatter)
            satterthwaite = sampled**2 / degrees_of_freedom_of_cells(GROUPS)
            reading[key] = np.array([outputs.values, sampled + outputs.unseen, satterthwaite])
        return reading

    def add(self, other: "Reading", weight: float = 1.0) -> None:
        """Add `weight` times another reading, which must be independent of this one."""
        for key, rows in other.items():
            self[key] = self.get(key, 0.0) + weight**_POWERS * rows

    def times(self, weight: float) -> "Reading":
        return Reading({key: weight**_POWERS * rows for key, rows in self.items()})

    def placed(self, outputs: Indices, count: int) -> "Reading":
        pause_point()
        whole = Reading({key: np.zeros((len(_POWERS), count)) for key in self})
        for key, rows in self.items():
            whole[key][:, outputs] = rows
        return whole

    def bounds(self) -> dict[Source, Vector]:
        """Return the gross size of each bias that was measured without noise, which is kept on both sides."""
        sources = [each for each in Source if each is not Source.POLICY and f"{each} {ABOVE}" in self]
        return {source: self[f"{source} {ABOVE}"][0] for source in sources}

    def to_json(self) -> dict[str, Any]:
        pause_point()
        return {key: rows.tolist() for key, rows in self.items()}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        pause_point()
        return cls({key: np.array(rows) for key, rows in stored.items()})


def _terms(part: str, outputs: Outputs, quantity: float) -> Seen:
    """Return what a quantity of one position's estimate or bias check adds to a reading, by key.

    A check with no noise is a grid's or a formula's own error, whose sign may be an accident. So its size
    counts on both sides.
    """
    if part == Source.POLICY:
        return {f"{part} {ABOVE if quantity > 0 else BELOW}": outputs.times(abs(quantity))}
    if part == VALUE or outputs.scatter.any():
        return {part: outputs.times(quantity)}
    size = replace(outputs, values=np.abs(outputs.values)).times(abs(quantity))
    return {f"{part.removesuffix(BOUND)} {side}": size for side in (ABOVE, BELOW)}
