"""A script's expansion (expansion.py), laid out as the arrays that a kernel reads.

Each bound that it needs gets a row, which will hold the probability that z is below it. The first row is for
no bound at all. Then come the runs, each of which is the largest or the least of some lines' crossings:

    crossing = the z at which one asset's log spot, on one date, reaches a target

Every later row is a join, which is the larger or the lesser of two earlier rows.
"""

import functools
import math
from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from quietpath.api.script.programs import Logic
from quietpath.api.script.whole_path.expansion import Expansion, expand
from quietpath.api.script.whole_path.step_functions import NO_BOUND, Bound, Crossing, Level, NoSuchFormError

LARGER, LESSER = 1, -1

_MOST_JOINS = 17_000  # enough for 128 coupons with memory, whose joins grow as their square
_MOST_RECIPES = 60_000  # before runs take in what they can: those joins, and two for each date at the limit
_MOST_LEVEL_SHAPES = 64  # each takes calls of its own
_MOST_PAIRS = 40_000  # of assets, over all the terms with a level: enough for a note on a hundred assets


class Lines(NamedTuple):
    """Those of all the runs, in order."""

    dates: np.ndarray
    assets: np.ndarray
    targets: np.ndarray  # log spots
    directions: np.ndarray  # LARGER or LESSER
    ends: np.ndarray  # [run], the number of lines up to its last


class Joins(NamedTuple):
    firsts: np.ndarray  # rows
    seconds: np.ndarray
    directions: np.ndarray


class Terms(NamedTuple):
    """Each is added to one output: a payment, or after those, being alive after a date that may stop."""

    outputs: np.ndarray
    rows: np.ndarray
    coefficients: np.ndarray


class LevelTerms(NamedTuple):
    """Terms that are each times the same level, on a date of their own."""

    terms: Terms
    dates: np.ndarray
    side: int
    assets: np.ndarray
    log_weights: np.ndarray


@dataclass(frozen=True, eq=False)
class Layout:
    crossings: list[Crossing]  # all that decide what it pays
    lines: Lines
    joins: Joins
    steps: Terms  # those with no level
    levels: list[LevelTerms]
    payments: int
    outputs: int

    @property
    def pairs(self) -> int:
        """Return the number of times that two assets are compared, to find which of them is a level."""
        return sum(each.dates.size * each.assets.size * (each.assets.size - 1) for each in self.levels)

    @property
    def rows(self) -> int:
        return 1 + self.lines.ends.size + self.joins.firsts.size

    def log_distances(self, log_spots: np.ndarray) -> np.ndarray:
        """Return how far all the log spots must rise together, from these, to reach each row's bound."""
        lines, starts = self.lines, np.append(0, self.lines.ends)[:-1]
        signed = lines.directions * (lines.targets - log_spots[lines.assets])
        distances = [math.inf, *(lines.directions[starts] * np.maximum.reduceat(signed, starts)).tolist()]
        for first, second, direction in zip(*(each.tolist() for each in self.joins), strict=True):
            distances.append((max if direction == LARGER else min)(distances[first], distances[second]))
        return np.array(distances)


@functools.lru_cache(4)  # a request is planned several times
def layout_of(logic: Logic, program_of: tuple[int, ...], clock: tuple[float, ...]) -> Layout | None:
    """Return the layout of a script's whole-path closed form, or None if it has no such form."""
    try:
        layout = _laid_out(expand(logic, list(program_of), list(clock)))
    except NoSuchFormError:
        return None
    return layout if layout.pairs <= _MOST_PAIRS else None


class _Run(NamedTuple):
    lines: list[tuple[int, int, float]]  # a date, an asset and a target
    direction: int

    def may_go(self, direction: int) -> bool:
        return direction == self.direction or len(self.lines) == 1


class _Join(NamedTuple):
    first: Bound
    second: Bound
    direction: int


def _laid_out(expansion: Expansion) -> Layout:
    outputs = expansion.payments + expansion.alive
    points = list(expansion.axis.points)
    simplest = _simplest(points, [bound for function in outputs for bound, _ in function])
    wanted = [bound for bound in dict.fromkeys(simplest.values()) if bound != NO_BOUND]
    recipes = _recipes(points, wanted)
    runs, joins = _with_longer_runs(recipes, set(wanted))
    if len(joins) > _MOST_JOINS:
        raise NoSuchFormError
    row_of = {bound: row for row, bound in enumerate([NO_BOUND, *runs, *joins])}

    by_shape: dict[Level | None, list[tuple[int, int, float, int]]] = defaultdict(list)
    for output, function in enumerate(outputs):
        for (bound, level), coefficient in function.items():
            shape, date = (level._replace(date=0), level.date) if level else (None, 0)
            by_shape[shape].append((output, row_of[simplest[bound]], coefficient, date))
    if len(by_shape) > _MOST_LEVEL_SHAPES:
        raise NoSuchFormError

    ends = np.cumsum([len(run.lines) for run in runs.values()], dtype=int)
    lines = [(*line, run.direction) for run in runs.values() for line in run.lines]
    joined = [(row_of[first], row_of[second], direction) for first, second, direction in joins.values()]
    return Layout(
        crossings=[
            each for place, each in enumerate(points) if isinstance(each, Crossing) and 1 << place in recipes
        ],
        lines=Lines._make([*_columns(lines, int, int, float, float), ends]),
        joins=Joins(*_columns(joined, int, int, float)),
        steps=Terms(*_columns(by_shape[None], int, int, float)),
        levels=[_level_terms(level, terms) for level, terms in by_shape.items() if level],
        payments=len(expansion.payments),
        outputs=len(outputs),
    )


def _columns(rows: list, *types: type) -> list[np.ndarray]:
    return [np.array([row[place] for row in rows], kind) for place, kind in enumerate(types)]


def _level_terms(level: Level, terms: list[tuple[int, int, float, int]]) -> LevelTerms:
    outputs, rows, coefficients, dates = _columns(terms, int, int, float, int)
    assets, weights = _columns(list(level.weights), int, float)
    return LevelTerms(Terms(outputs, rows, coefficients), dates, level.side, assets, np.log(weights))


def _simplest(points: list, bounds: list[Bound]) -> dict[Bound, Bound]:
    """Return each bound with only the lowest of any level's crossings, since that is always the least."""
    of_level: dict[object, list[tuple[float, Bound]]] = defaultdict(list)
    for place, point in enumerate(points):
        level, threshold = point if isinstance(point, Crossing) else (point, 0.0)
        of_level[level].append((threshold, 1 << place))
    lowest_first = {bit: [bit for _, bit in sorted(each)] for each in of_level.values() for _, bit in each}

    found = {NO_BOUND: NO_BOUND}
    for bound in bounds:
        taken_off = []
        while bound not in found:
            of_latest = [bit for bit in lowest_first[1 << bound.bit_length() - 1] if bit & bound]
            taken_off.append((bound, of_latest[0]))
            bound ^= sum(of_latest)
        for longer, lowest in reversed(taken_off):
            found[longer], bound = found[bound] | lowest, longer
    return {bound: found[bound] for bound in bounds}


def _recipes(points: list, wanted: list[Bound]) -> dict[Bound, _Run | _Join]:
    """Return how to make each wanted bound and all that it needs, each after its parts."""
    recipes: dict[Bound, _Run | _Join] = {}
    waiting = wanted[::-1]
    while waiting:
        recipe = _recipe(points, waiting[-1])
        missing = [part for part in recipe[:2] if part not in recipes] if isinstance(recipe, _Join) else []
        waiting += missing
        if not missing:
            recipes.setdefault(waiting.pop(), recipe)
        if len(recipes) > _MOST_RECIPES:
            raise NoSuchFormError
    return recipes


def _recipe(points: list, bound: Bound) -> _Run | _Join:
    """Take the latest point off a bound. What is left is usually one that an earlier date has needed."""
    place = bound.bit_length() - 1
    if bound != 1 << place:
        return _Join(bound ^ 1 << place, 1 << place, LESSER)
    if not isinstance(point := points[place], Crossing):
        return _Join(point.first, point.second, LARGER)
    # The worst spot is below a threshold until the last of them has crossed it, and the best until the first.
    date, side, weights = point.level
    lines = [(date, asset, math.log(point.threshold) - math.log(weight)) for asset, weight in weights]
    return _Run(lines, -side)


def _with_longer_runs(
    recipes: dict[Bound, _Run | _Join], wanted: set[Bound]
) -> tuple[dict[Bound, _Run], dict[Bound, _Join]]:
    """Join two runs into one wherever nothing else needs them, since each run costs a probability."""
    uses = Counter(part for recipe in recipes.values() if isinstance(recipe, _Join) for part in recipe[:2])
    uses.update(wanted)
    runs: dict[Bound, _Run] = {}
    joins: dict[Bound, _Join] = {}
    for bound, recipe in recipes.items():
        if isinstance(recipe, _Run):
            runs[bound] = recipe
        elif all(
            part in runs and uses[part] == 1 and runs[part].may_go(recipe.direction) for part in recipe[:2]
        ):
            runs[bound] = _Run(runs.pop(recipe.first).lines + runs.pop(recipe.second).lines, recipe.direction)
        else:
            joins[bound] = recipe
    return runs, joins
