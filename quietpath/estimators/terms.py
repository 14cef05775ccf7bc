"""A term of a sum: an estimate with the checks on its bias, in a form that can be scaled and added.

Positions that share their paths, and slices of one Sobol sequence, are not independent. But their paths fall
into 32 independent cells, so the error of any sum of them is the scatter of the cells' own sums:

    variance = var over the cells c of (the sum of w_i x cell c's estimate of i) / 32

A check on a bias is summed in the same way, with its sign. One that is only a bound, such as a policy's
loss, never cancels: it is kept by how far it may put the truth above or below.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from quietpath.estimators.bias import SURELY, MeasuredCheck, Source
from quietpath.numerics.arrays import Indices, StoredArray, Vector
from quietpath.numerics.estimates import Measurement, Measurements, degrees_of_freedom_of_cells
from quietpath.numerics.functions import TINY
from quietpath.numerics.groups import GROUPS

# The parts of a term. A check with a sign is kept under its source, and a bound under its source and a side.
VALUE, ABOVE, BELOW = "value", "above", "below"
IRREDUCIBLE = "irreducible"  # has the part of the value's error that more paths would not reduce
_NO_NOISE = 1e-10  # of a check's value. Rounding leaves less, and sampling far more


@dataclass(frozen=True)
class Outputs:
    """The outputs of one estimate or check. Each field is by output."""

    values: StoredArray
    errors: StoredArray  # the standard errors, or with a `scatter` only the part that it does not show
    degrees_of_freedom: StoredArray
    scatter: StoredArray | None = None  # [output, cell]: each cell's estimate less the mean
    paths: int = 0

    @classmethod
    def of(cls, measured: Sequence[Measurement], sampled: Sequence[Measurement] | None = None) -> Self:
        """Return the outputs of some measurements, with the cells of any that are given as `sampled`.

        Those are the same estimates, from before any floor was put under their standard errors.
        """
        found = Measurements.of(measured)
        if sampled is None:
            return cls(found.values, found.errors, found.degrees_of_freedom)
        sampled, scatter = Measurements.of(sampled), np.zeros((len(found), GROUPS))
        for output, cells in enumerate(sampled.cells):
            scatter[output] = 0.0 if cells is None else cells
        scatter -= scatter.mean(axis=1, keepdims=True)
        scatter *= (np.minimum(found.errors, sampled.errors) / np.maximum(sampled.errors, TINY))[:, None]
        unshown = np.sqrt(np.maximum(found.errors**2 - _errors_of(scatter) ** 2, 0.0))
        return cls(found.values, unshown, np.full(len(found), np.inf), scatter)

    @classmethod
    def exact(cls, values: Vector) -> Self:
        return cls(values, np.zeros(values.size), np.full(values.size, np.inf))

    @classmethod
    def sum(cls, addends: Sequence[Self]) -> Self:
        """Return the sum. Cells add up, and other errors add in squares with Satterthwaite's formula."""
        if len(addends) == 1:
            return addends[0]
        variances = np.square([each.errors for each in addends])
        variance = variances.sum(axis=0)
        shares = variances / np.maximum(variance, TINY)
        inverse_degrees = np.sum(shares**2 / [each.degrees_of_freedom for each in addends], axis=0)
        scatters = [each.scatter for each in addends if each.scatter is not None]
        return cls(
            values=np.sum([each.values for each in addends], axis=0),
            errors=np.sqrt(variance),
            degrees_of_freedom=1 / np.maximum(inverse_degrees, TINY),
            scatter=np.sum(scatters, axis=0) if scatters else None,
            paths=max(each.paths for each in addends),
        )

    @classmethod
    def joined(cls, runs: Sequence[Self]) -> Self:
        """Return the outputs of all the `runs`, one after another."""
        scatters = [
            np.zeros((each.values.size, GROUPS)) if each.scatter is None else each.scatter for each in runs
        ]
        return cls(
            values=np.concatenate([each.values for each in runs]),
            errors=np.concatenate([each.errors for each in runs]),
            degrees_of_freedom=np.concatenate([each.degrees_of_freedom for each in runs]),
            scatter=np.concatenate(scatters) if any(each.scatter is not None for each in runs) else None,
            paths=max(each.paths for each in runs),
        )

    def times(self, factor: float) -> Self:
        values = factor * self.values + 0.0  # which turns -0.0 into 0.0
        scatter = None if self.scatter is None else factor * self.scatter
        return type(self)(values, abs(factor) * self.errors, self.degrees_of_freedom, scatter, self.paths)

    def combined(self, weights: sparse.sparray) -> Self:
        """Return weighted sums of the outputs, one for each row of the weights.

        Errors that the cells do not show have unknown correlations, and add up as if those were the worst.
        """
        scatter = None if self.scatter is None else weights @ self.scatter
        degrees_of_freedom = np.full(weights.shape[0], self.degrees_of_freedom.min())
        errors = abs(weights) @ self.errors
        return type(self)(weights @ self.values + 0.0, errors, degrees_of_freedom, scatter, self.paths)

    def averaged_with(self, other: Self) -> Self:
        """Return the estimate from the paths of both. Each is weighted by its number of paths."""
        paths = self.paths + other.paths
        return replace(self.sum([each.times(each.paths / paths) for each in (self, other)]), paths=paths)

    def pooled(self) -> Self:
        """Return the outputs with their whole standard errors, for a sum with others that are independent."""
        if self.scatter is None:
            return self
        degrees_of_freedom = np.full(self.values.size, degrees_of_freedom_of_cells(GROUPS))
        shown = type(self)(np.zeros(self.values.size), _errors_of(self.scatter), degrees_of_freedom)
        return self.sum([replace(self, scatter=None), shown])

    def picked(self, outputs: Indices | slice) -> Self:
        fields = (self.values, self.errors, self.degrees_of_freedom)
        values, errors, degrees_of_freedom = (each[outputs] for each in fields)
        scatter = None if self.scatter is None else self.scatter[outputs]
        return type(self)(values, errors, degrees_of_freedom, scatter, self.paths)

    def placed(self, places: Indices, count: int) -> Self:
        """Return these outputs at the given places among `count`, of which the others are exactly zero."""
        sources = np.full(count, self.values.size)
        sources[places] = np.arange(self.values.size)
        return self.joined([self, self.exact(np.zeros(1))]).picked(sources)

    @property
    def has_noise(self) -> bool:
        return bool(np.any(self.pooled().errors > _NO_NOISE * np.abs(self.values)))


def _errors_of(scatter: StoredArray) -> Vector:
    return np.sqrt(np.sum(scatter**2, axis=1) / (GROUPS * (GROUPS - 1)))


@dataclass(frozen=True)
class Term:
    parts: dict[str, Outputs]

    @classmethod
    def of(cls, value: Outputs, checks: Iterable[MeasuredCheck] = (), paths: int = 0) -> Self:
        """Return the term of an estimate on so many paths. Its checks keep their cells if it has any.

        A check with no noise is a grid's or a formula's own error, whose sign may be an accident. So its size
        counts on both sides.
        """
        addends = [{VALUE: value}]
        for source, measured, is_a_loss in checks:
            check = Outputs.of(measured, None if value.scatter is None else measured)
            if is_a_loss:
                addends.append({f"{source} {ABOVE}": check})
            elif check.has_noise:
                addends.append({source: check})
            else:
                addends.append(_either_way(source, Outputs.exact(np.abs(check.values))))
        return cls.sum([cls(each) for each in addends])._each(lambda part: replace(part, paths=paths))

    @classmethod
    def sum(cls, terms: Sequence[Self]) -> Self:
        """Return the sum of terms that were estimated on the same paths."""
        if len(terms) == 1:
            return terms[0]
        return cls(
            {
                key: Outputs.sum([each.parts[key] for each in terms if key in each.parts])
                for key in _keys(terms)
            }
        )

    @classmethod
    def joined(cls, terms: Sequence[Self]) -> Self:
        """Return one term that has the outputs of all the `terms`, one after another."""
        if len(terms) == 1:
            return terms[0]
        nothing = [Outputs.exact(np.zeros(each.value.values.size)) for each in terms]
        pairs = list(zip(terms, nothing, strict=True))
        return cls(
            {
                key: Outputs.joined([each.parts.get(key, zeros) for each, zeros in pairs])
                for key in _keys(terms)
            }
        )

    @property
    def value(self) -> Outputs:
        return self.parts[VALUE]

    def with_irreducible(self, errors: Vector) -> Self:
        """Return the term, noting that more paths would not reduce this much of its standard errors."""
        return type(self)(self.parts | {IRREDUCIBLE: replace(self.value, values=0 * errors, errors=errors)})

    def beyond_its_noise(self) -> Self:
        """Return the pooled term, with each signed check counted only as far as it is surely not zero."""
        addends = [{key: part for key, part in self.parts.items() if key not in list(Source)}]
        for source in (each for each in Source if each in self.parts):
            check = self.parts[source]
            size = np.sqrt(np.maximum(check.values**2 - (SURELY * check.errors) ** 2, 0.0))
            addends.append(_either_way(source, replace(check, values=size)))
        return self.sum([type(self)(each) for each in addends])

    def times(self, factor: float) -> Self:
        """Return a multiple of the term. A negative one turns a bound above into a bound below."""
        if factor == 1:
            return self
        parts = {}
        for key, outputs in self.parts.items():
            source, _, side = key.partition(" ")
            if side and factor < 0:
                key = f"{source} {BELOW if side == ABOVE else ABOVE}"
            parts[key] = outputs.times(abs(factor) if side else factor)
        return type(self)(parts)

    def combined(self, weights: sparse.sparray) -> Self:
        """Return weighted sums of the outputs. A negative weight turns a bound above into a bound below."""
        rises, falls = (abs(weights) + weights) / 2, (abs(weights) - weights) / 2
        addends = []
        for key, outputs in self.parts.items():
            source, _, side = key.partition(" ")
            addends.append({key: outputs.combined(rises if side else weights)})
            if side:
                addends.append({f"{source} {BELOW if side == ABOVE else ABOVE}": outputs.combined(falls)})
        return self.sum([type(self)(each) for each in addends])

    def averaged_with(self, other: Self) -> Self:
        """Return the estimate from the paths of both. A check that only one of them made stays as it is."""
        shared = self.parts.keys() & other.parts.keys()
        averages = {key: self.parts[key].averaged_with(other.parts[key]) for key in shared}
        return type(self)(self.parts | other.parts | averages)

    def pooled(self) -> Self:
        return self._each(Outputs.pooled)

    def picked(self, outputs: Indices | slice) -> Self:
        return self._each(lambda part: part.picked(outputs))

    def placed(self, places: Indices, count: int) -> Self:
        return self._each(lambda part: part.placed(places, count))

    def _each(self, change: Callable[[Outputs], Outputs]) -> Self:
        return type(self)({key: change(part) for key, part in self.parts.items()})


def sides_of(source: Source) -> tuple[str, str]:
    """Return the keys of the parts that bound how far a source may put the truth below, and above."""
    return f"{source} {BELOW}", f"{source} {ABOVE}"


def _either_way(source: Source, size: Outputs) -> dict[str, Outputs]:
    return dict.fromkeys(sides_of(source), size)


def _keys(terms: Sequence[Term]) -> list[str]:
    return list(dict.fromkeys(key for each in terms for key in each.parts))
