"""Functions of z, where every log spot on every date is a rising straight line in z.

A level is the worst or the best weighted spot on one date. It rises with z too, so it is below a threshold
just where z is below some point, which differs from path to path. Whatever a script makes of such
comparisons, by sums and products, is then a sum of terms

    coefficient x 1[z is below each of some points] x (one level, or else 1)

This is the algebra of those sums. It knows the points only by number, and so serves all paths at once.

The sums round otherwise than the script does: a choice of 0.1 in place of 1 is held as 1 + (0.1 - 1). That is
harmless in a payment or a threshold. But it could turn a comparison of two amounts, so those must be exact.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from quietpath.graph.nodes import MEANINGS, Op

WORST, BEST = -1, 1

_MOST_WORK = 300_000  # terms that are written: a few tenths of a second
_MOST_BOUNDS = 3  # in the operands of a function that is not linear, since it is worked out for each outcome
_MOST_TERMS_SEARCHED = 8  # for a pair that can be merged. A flag has far fewer
_LARGEST = 1e90  # a larger coefficient may be an overflow, which the script's own checks must report
_CANCELLED = 1e-14  # of the numbers added; a smaller sum is only their rounding
_ABSORBED = 1e-9  # a coefficient that is added to one so much larger keeps too few of its digits
_CONTINUOUS = Op.MIN, Op.MAX, Op.ABS


class NoSuchFormError(Exception):
    """The script is not such a sum, or the sum would be too long."""


class Level(NamedTuple):
    date: int
    side: int  # WORST or BEST
    weights: tuple[tuple[int, float], ...]  # each asset that it takes in, and its weight


Bound = int  # a set of points, with a bit for each. It stands for the least of them
NO_BOUND = 0


class Crossing(NamedTuple):
    """The point at which a level passes a threshold."""

    level: Level
    threshold: float


class Larger(NamedTuple):
    """The point that is the larger of two bounds."""

    first: Bound
    second: Bound


Term = tuple[Bound, Level | None]
Function = dict[Term, float]  # the coefficient of each term. None is zero, and none is ever changed in place

_ONE: Term = NO_BOUND, None


def constant(value: float) -> Function:
    if not abs(value) < _LARGEST:
        raise NoSuchFormError
    return {_ONE: float(value)} if value else {}


def is_constant(function: Function) -> bool:
    return function.keys() <= {_ONE}


def _sum(x: float, y: float) -> float:
    """Return the sum of two coefficients."""
    smaller, larger = sorted((abs(x), abs(y)))
    if 0 < smaller < _ABSORBED * larger or not larger < _LARGEST:
        raise NoSuchFormError
    return x + y if abs(x + y) > _CANCELLED * larger else 0.0


class Axis:
    """The points on the axis of z, and the arithmetic of the functions that step at them."""

    def __init__(self) -> None:
        self.points: dict[Crossing | Larger, Bound] = {}
        self._work = 0

    def _bit(self, point: Crossing | Larger) -> Bound:
        return self.points.setdefault(point, 1 << len(self.points))

    def _collected(self, terms: Sequence[tuple[Term, float]], start: Function | None = None) -> Function:
        total = dict(start or {})
        self._work += len(terms) + 1
        for term, coefficient in terms:
            total[term] = _sum(total.get(term, 0.0), coefficient)
            if not total[term]:
                del total[term]
        if self._work > _MOST_WORK:
            raise NoSuchFormError
        return total

    def plus(self, a: Function, b: Function) -> Function:
        return self._collected(list(b.items()), a)

    def minus(self, a: Function, b: Function) -> Function:
        return self._collected([(term, -coefficient) for term, coefficient in b.items()], a)

    def times(self, a: Function, b: Function) -> Function:
        terms: list[tuple[Term, float]] = []
        for ((bound, level), x), ((other_bound, other_level), y) in itertools.product(a.items(), b.items()):
            if (level and other_level) or len(terms) > _MOST_WORK:
                raise NoSuchFormError
            terms.append(((bound | other_bound, level or other_level), x * y))
        return self._merged(self._collected(terms))

    def where(self, truth: Function, yes: Function, no: Function) -> Function:
        return self._merged(self.plus(no, self.times(truth, self.minus(yes, no))))

    def _merged(self, function: Function) -> Function:
        """Write 1[z < p] + 1[z < q] - 1[z < p and z < q] as one term, or a flag would double on each date."""
        pairs = itertools.combinations(function.items() if len(function) <= _MOST_TERMS_SEARCHED else (), 2)
        for ((p, level), x), ((q, other_level), y) in pairs:
            if x == y and level == other_level and function.get((p | q, level)) == -x:
                shared = p & q
                either = shared | self._bit(Larger(p ^ shared, q ^ shared))
                change = [((p, level), -x), ((q, level), -x), ((p | q, level), x), ((either, level), x)]
                return self._merged(self._collected(change, function))
        return function

    def given_below(self, bound: Bound, function: Function) -> Function:
        """Return the function as it is wherever z is below the bound."""
        return self._collected([((own & ~bound, level), x) for (own, level), x in function.items()])

    def apply(self, op: Op, *operands: Function, are_exact: bool) -> Function:
        """Return any operation of a script's but a choice or a check.

        The operands `are_exact` if on every stretch of z they have the very bits that the script's do.
        """
        if all(map(is_constant, operands)) and (are_exact or op in _CONTINUOUS):
            with np.errstate(all="ignore"):
                return constant(MEANINGS[op](*(function.get(_ONE, 0.0) for function in operands)))
        match op:
            case Op.ADD:
                return self.plus(*operands)
            case Op.SUBTRACT:
                return self.minus(*operands)
            case Op.MULTIPLY:
                return self.times(*operands)
            case Op.DIVIDE if operands[1].keys() == {_ONE}:
                return self.times(operands[0], constant(1 / operands[1][_ONE]))
        bounds = {bound for function in operands for bound, _ in function} - {NO_BOUND}
        if not bounds:
            return self._on_one_stretch(op, *operands)
        if len(bounds) > _MOST_BOUNDS:
            raise NoSuchFormError

        # Work it out on each side of one bound. Above it, z is above any bound with more points too.
        bound = min(bounds)
        below = (self.given_below(bound, function) for function in operands)
        above = ({term: x for term, x in each.items() if term[0] & bound != bound} for each in operands)
        yes, no = (self.apply(op, *side, are_exact=are_exact) for side in (below, above))
        return self.where({(bound, None): 1.0}, yes, no)

    def _on_one_stretch(self, op: Op, *operands: Function) -> Function:
        """Return an operation on functions that have no step, of which just one must have a level."""
        match op, operands:
            case (Op.LESS | Op.LESS_OR_EQUAL, (a, b)):
                return self._is_negative(self.minus(a, b))
            case Op.MIN, (a, b):
                return self.where(self._is_negative(self.minus(a, b)), a, b)
            case Op.MAX, (a, b):
                return self.where(self._is_negative(self.minus(a, b)), b, a)
            case Op.ABS, (a,):
                return self.where(self._is_negative(a), self.minus({}, a), a)
        raise NoSuchFormError

    def _is_negative(self, line: Function) -> Function:
        """Return the truth of  slope x level + intercept < 0."""
        slopes = [(level, slope) for (_, level), slope in line.items() if level]
        if len(slopes) != 1:
            raise NoSuchFormError
        [(level, slope)] = slopes
        threshold = -line.get(_ONE, 0.0) / slope
        if not 0 < threshold < math.inf:
            return constant((slope < 0) == (threshold <= 0))
        is_below: Function = {(self._bit(Crossing(level, threshold)), None): 1.0}
        return is_below if slope > 0 else self.minus(constant(1.0), is_below)
