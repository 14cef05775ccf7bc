"""The mean over z of each term of a script's expansion (api/script/whole_path/).

With N the normal distribution, x a log spot as it was drawn, z0 the z that was drawn, and a x's slope in z,

    a crossing           z0 + (target - x) / a
    E[1[z < bound]]      N(bound)
    E[level 1[z < bound]]    the sum over the assets of  exp(c + a^2 / 2) (N(high - a) - N(low - a))

where the asset is the level from z = low to z = high, as far as that is below the bound, and is exp(c + a z)
there. N rises, so bounds are joined after it has been taken. Every array may be taped.
"""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from quietpath.api.script.whole_path.layout import Joins, Layout, LevelTerms
from quietpath.compiler.recurrence import Picked, Recurrence, Results
from quietpath.compiler.taped import Formula, Sweep, Taped, linear, scan, value_of
from quietpath.graph.values import Value, clip, exp, maximum, normal_cdf, normal_quantile, where
from quietpath.numerics.arrays import Array, Cube, Indices, Matrix, Vector, power_of_two_below
from quietpath.numerics.functions import NORMAL_REACH

_PARALLEL = 1e-100  # the difference of slope that is given to two equal ones, so that their lines cross
_JOINED_NUMBERS = 1 << 21  # at once, which bounds their memory


@dataclass(frozen=True)
class Spots:
    """A block's log spots, as straight lines in z."""

    log_spot: Cube  # [node, asset, path], as drawn
    slopes: Cube  # [node, asset, 1]
    per_slopes: Cube  # their reciprocals, so that no path divides
    drawn: Vector  # z0
    nodes: Indices  # of the script's dates

    def picked(self, dates: Array, assets: Array, *names: str) -> dict[str, Picked]:
        """Return the `log_spot`, the `slope` or the `per_slope` of each of these assets, on its date."""
        pages = (self.nodes[dates] * self.slopes.shape[1] + assets).ravel()
        arrays = {"log_spot": self.log_spot, "slope": self.slopes, "per_slope": self.per_slopes}
        return {name: Picked(arrays[name].reshape(-1, arrays[name].shape[2]), pages) for name in names}


@Recurrence
def _along_run(
    distance: Value, log_spot: Value, per_slope: Value, target: Value, direction: Value, begins: Value
) -> Results:
    """Take one line into its run's distance from z0, which is kept times the run's direction."""
    own = (target - log_spot) * (direction * per_slope)
    return {"distance": where(begins, own, maximum(distance, own))}


@Formula
def _probability_below(distance: Value, direction: Value, drawn: Value) -> Value:
    return normal_cdf(drawn + direction * distance)


@Recurrence
def _join(first: Value, second: Value, direction: Value, **_: Value) -> Results:
    return {"joined": direction * maximum(direction * first, direction * second)}


@Recurrence
def _narrow_stretch(
    low: Value,
    high: Value,
    begins: Value,
    log_spot: Value,
    other_log_spot: Value,
    log_weight_gap: Value,
    steeper: Value,
    side: Value,
    drawn: Value,
) -> Results:
    """Keep to the side of two lines' crossing on which the first is the level. It is `steeper` by so much."""
    low, high = where(begins, -NORMAL_REACH, low), where(begins, NORMAL_REACH, high)
    crossing = clip(drawn + (other_log_spot + log_weight_gap - log_spot) * (1 / steeper), low, high)
    leads_above = side * steeper > 0
    return {"low": where(leads_above, crossing, low), "high": where(leads_above, high, crossing)}


@Formula
def _part_of_level(
    log_spot: Value,
    slope: Value,
    log_weight: Value,
    drawn: Value,
    probability: Value,
    low: Value,
    high: Value,
) -> Value:
    """Return one asset's part of E[level 1[z < bound]], where N(bound) is `probability`.

    The level is continuous where its assets change places, so a derivative may hold `low` and `high` fixed.
    """
    bound = where(probability < 1, normal_quantile(probability), NORMAL_REACH)
    growth = exp(log_spot + log_weight + slope * (slope / 2 - drawn))
    return growth * (normal_cdf(clip(bound, low, high) - slope) - normal_cdf(low - slope))


class Integrals:
    def __init__(self, layout: Layout) -> None:
        self.layout, lines = layout, layout.lines
        begins = np.isin(np.arange(lines.dates.size), [0, *lines.ends])
        terms = {"target": lines.targets, "direction": lines.directions, "begins": 1.0 * begins}
        self.lines = {name: column[:, None] for name, column in terms.items()}

        # From the rows to the outputs, and then to the bound of each term that has a level.
        steps, level_rows = layout.steps, [each.terms.rows for each in layout.levels]
        self.firsts = layout.outputs + np.cumsum([0, *map(len, level_rows)])
        outputs = np.append(steps.outputs, np.arange(layout.outputs, self.firsts[-1]))
        rows = np.concatenate([steps.rows, *level_rows])
        coefficients = np.append(steps.coefficients, np.ones(self.firsts[-1] - layout.outputs))
        self.of_rows = sparse.csr_array((coefficients, (outputs, rows)), (self.firsts[-1], layout.rows))
        self.levels = [_LevelMeans(each, layout.payments) for each in layout.levels]

    def __call__(self, spots: Spots) -> tuple[Matrix, Matrix]:
        """Return the mean of each payment, and the survival probability after each date that may stop."""
        layout, lines = self.layout, self.layout.lines
        distances = scan(
            _along_run,
            {"distance": 0.0},
            **spots.picked(lines.dates, lines.assets, "log_spot", "per_slope"),
            **self.lines,
        )
        direction = self.lines["direction"][lines.ends - 1]
        probabilities = _probability_below(
            distance=Picked(distances[:, 0], lines.ends), direction=direction, drawn=spots.drawn
        )

        found = _of_joined(self.of_rows, layout.joins, probabilities)
        payments = found[: layout.payments]
        for means, first, end in zip(self.levels, self.firsts, self.firsts[1:], strict=False):
            payments = payments + means(spots, found[first:end])
        return payments, value_of(found)[layout.payments : layout.outputs]


def _of_joined(matrix: sparse.csr_array, joins: Joins, probabilities: Any) -> Any:
    """Return the matrix times all the rows, given those of the runs.

    Where the joins are thousands, they are made for a few paths at a time, and made again going back.
    """
    (runs, paths), given = probabilities.shape, value_of(probabilities)
    size = power_of_two_below(_JOINED_NUMBERS / matrix.shape[1])
    firsts = range(0, paths, size)
    own_rows, direction = np.arange(runs, matrix.shape[1]), joins.directions[:, None]  # the first is a run's

    def operands(rows: Matrix) -> dict[str, Picked]:
        return {"first": Picked(rows, joins.firsts), "second": Picked(rows, joins.seconds)}

    @functools.lru_cache(1)
    def all_rows(first: int) -> Matrix:
        rows = np.empty((matrix.shape[1], min(size, paths - first)))
        rows[0], rows[1 : 1 + runs] = 1.0, given[:, first : first + size]
        if direction.size:
            _join(joined=Picked(rows, own_rows), **operands(rows), direction=direction)
        return rows

    def hand_on(bar: Matrix, sweep: Sweep) -> None:
        found = []
        for first in firsts:
            sums = matrix.T @ bar[:, first : first + size]
            if direction.size:
                seeds = {"joined": Picked(sums, own_rows[1:])}
                _join.pull_back(seeds, operands(sums), **operands(all_rows(first)), direction=direction)
            found.append(sums[1 : 1 + runs] if size >= paths else sums[1 : 1 + runs].copy())
        sweep.add(probabilities, _side_by_side(found), is_spare=True)

    value = _side_by_side([matrix @ all_rows(first) for first in firsts])
    return Taped(value, [probabilities], hand_on) if isinstance(probabilities, Taped) else value


def _side_by_side(parts: list[Matrix]) -> Matrix:
    return parts[0] if len(parts) == 1 else np.hstack(parts)


class _LevelMeans:
    """The terms that are times one level."""

    def __init__(self, terms: LevelTerms, payments: int) -> None:
        self.side, count, assets = terms.side, terms.dates.size, terms.assets.size
        # Each asset's part of each term has a row.
        self.term = np.repeat(np.arange(count), assets)
        self.dates, self.assets = terms.dates[self.term], np.tile(terms.assets, count)
        self.log_weights = np.tile(terms.log_weights, count)[:, None]
        outputs, _, coefficients = (column[self.term] for column in terms.terms)
        places = outputs, np.arange(self.term.size)
        self.to_payments = sparse.csr_array((coefficients, places), (payments, self.term.size))

        # Each part is paired with every other of its term.
        own, other = np.nonzero(~np.eye(assets, dtype=bool))
        self.own, self.other = ((assets * np.arange(count)[:, None] + each).ravel() for each in (own, other))

    def __call__(self, spots: Spots, probabilities: Matrix) -> Matrix:
        """Return what the terms add to each payment, given P(z < bound) for each term."""
        parts = _part_of_level(
            **spots.picked(self.dates, self.assets, "log_spot", "slope"),
            **self._stretches(spots),
            log_weight=self.log_weights,
            drawn=spots.drawn,
            probability=Picked(probabilities, self.term),
        )
        return linear(self.to_payments.dot, self.to_payments.T.dot, parts)

    def _stretches(self, spots: Spots) -> dict[str, Matrix | float]:
        """Return from where to where in z each part's asset is the level."""
        if not self.own.size:
            return {"low": -NORMAL_REACH, "high": NORMAL_REACH}
        own, other = (
            spots.picked(self.dates[each], self.assets[each], "log_spot", "slope")
            for each in (self.own, self.other)
        )
        slopes = value_of(own["slope"].array)
        steeper = slopes[own["slope"].pages] - slopes[other["slope"].pages]
        steeper += (steeper == 0) * _PARALLEL * np.sign(self.own - self.other)[:, None]
        low, high = np.zeros((2, self.term.size, spots.drawn.size))
        pages = np.append(0, self.own)
        _narrow_stretch(
            low=Picked(low, pages),
            high=Picked(high, pages),
            begins=1.0 * (np.diff(self.own, prepend=-1) > 0)[:, None],
            log_spot=value_of(own["log_spot"]),
            other_log_spot=value_of(other["log_spot"]),
            log_weight_gap=self.log_weights[self.other] - self.log_weights[self.own],
            steeper=steeper,
            side=self.side,
            drawn=spots.drawn[None],
        )
        return {"low": low, "high": high}
