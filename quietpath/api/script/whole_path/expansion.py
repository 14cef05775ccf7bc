"""Running a script's graph on step functions of z (step_functions.py), from its first date to its last."""

import functools
import operator
from typing import NamedTuple

from quietpath.api.script.programs import ALIVE, GAIN, Logic, Program
from quietpath.api.script.whole_path.step_functions import (
    BEST,
    WORST,
    Axis,
    Function,
    Level,
    NoSuchFormError,
    constant,
    is_constant,
)
from quietpath.graph.nodes import COMPARISONS, Node, Op, needed_for, operands_of
from quietpath.pauses import pause_point

_UNDATED = -1
_LEAST_WEIGHT = 1e-40  # a level is positive, and far from overflowing
_LARGEST_WHOLE = 1e7  # sums and products of smaller whole numbers are exact
# What a note remembers gains about two terms a date. A corridor's sum doubles instead, and beyond six dates
# it would cost more than one-step survival does.
_SPARE_TERMS, _TERMS_A_DATE = 64, 8
_KEEP_WHOLE = Op.ADD, Op.SUBTRACT, Op.MULTIPLY, Op.MIN, Op.MAX, Op.ABS


class _Amount(NamedTuple):
    """The value of one of a script's nodes."""

    function: Function
    is_exact: bool  # whether it has the script's own bits, on every stretch of z

    @property
    def is_whole(self) -> bool:
        """Return whether it is an exact flag or count, so that any arithmetic on it is exact too."""
        terms = self.function.items()
        return self.is_exact and all(
            not level and x % 1 == 0 and abs(x) < _LARGEST_WHOLE for (_, level), x in terms
        )


class Expansion(NamedTuple):
    axis: Axis
    payments: list[Function]  # in the contract's order, and zero once it has stopped
    alive: list[Function]  # after each date on which it may stop


def expand(logic: Logic, program_of: list[int], clock: list[float]) -> Expansion:
    """Raise NoSuchFormError unless all that the script pays is a step function, or one times a level."""
    axis, dates = Axis(), _dates_of(logic)
    state = {entry: _Amount(constant(value), True) for entry, value in logic.state.items() if entry != GAIN}
    expansion, alive = Expansion(axis, [], []), state[ALIVE].function
    for date, (number, time) in enumerate(zip(program_of, clock, strict=True)):
        pause_point()
        program, values = logic.programs[number], dates[number].run(axis, state, date, time)
        expansion.payments.extend(
            axis.times(alive, values[each.amount].function) for each in program.payments
        )
        remembered = {entry: values[node] for entry, node in program.updates.items() if entry != ALIVE}
        if program.may_stop:
            alive = axis.times(alive, values[program.updates[ALIVE]].function)
            expansion.alive.append(alive)
            # What it remembers matters only while it is alive.
            passed = functools.reduce(operator.and_, (bound for bound, _ in alive), -1)
            for entry, (function, is_exact) in remembered.items():
                remembered[entry] = _Amount(axis.given_below(passed, function), is_exact)
        if any(len({level for _, level in each.function} - {None}) > 1 for each in remembered.values()):
            raise NoSuchFormError  # such as a sum of fixings, which grows with every date
        if (
            max(map(len, [alive, *(each.function for each in remembered.values())]))
            > _SPARE_TERMS + _TERMS_A_DATE * date
        ):
            raise NoSuchFormError
        state |= remembered
    return expansion


def _dates_of(logic: Logic) -> list["_Date"]:
    """Find the flags, which are the variables that only ever hold 0 or 1, by striking out all others."""
    flags = {entry for entry, value in logic.state.items() if value in (0, 1)}
    while True:
        dates = [_Date(program, flags) for program in logic.programs]
        others = {
            entry
            for program, date in zip(logic.programs, dates, strict=True)
            for entry, node in program.updates.items()
            if entry in flags and entry != ALIVE and node not in date.truths
        }
        if not others:
            return dates
        flags = flags - others


class _Date:
    """One program, which is run as if the contract were alive before it."""

    def __init__(self, program: Program, flags: set) -> None:
        nodes = needed_for(program.results, with_checks=False)
        self.levels: dict[Node, Level] = {}
        self.truths: set[Node] = set()
        for node in nodes:
            if level := _level_of(node, self.levels):
                self.levels[node] = level
            if self._is_a_truth(node, flags):
                self.truths.add(node)

        needed = set(program.results)
        for node in reversed(nodes):
            if node in needed and node not in self.levels:
                needed.update(operands_of(node))
        self.nodes = [node for node in nodes if node in needed]

    def _is_a_truth(self, node: Node, flags: set) -> bool:
        if node.op is Op.VARIABLE:
            return node.detail in flags
        if node.op is Op.SELECT:
            return self.truths.issuperset(node.operands[1:])
        return node.op in COMPARISONS or node.equals(0) or node.equals(1)

    def run(self, axis: Axis, state: dict, date: int, time: float) -> dict[Node, _Amount]:
        values: dict[Node, _Amount] = {}
        for node in self.nodes:
            if level := self.levels.get(node):
                if time == 0:  # today's spots do not move with z
                    raise NoSuchFormError
                values[node] = _Amount({(0, level._replace(date=date)): 1.0}, False)
            elif node.op is Op.VARIABLE:
                values[node] = state[node.detail]
            elif node.op in (Op.CONSTANT, Op.TIME):
                values[node] = _Amount(constant(time if node.op is Op.TIME else node.detail), True)
            elif node.op is Op.CHECK:  # every coefficient is finite
                values[node] = values[node.operands[0]]
            elif node.op is Op.SELECT:
                values[node] = self._choice(axis, node, *(values[each] for each in node.operands))
            else:
                values[node] = self._operation(axis, node, [values[each] for each in operands_of(node)])
        return values

    def _choice(self, axis: Axis, node: Node, condition: _Amount, yes: _Amount, no: _Amount) -> _Amount:
        truth = condition.function
        if node.operands[0] not in self.truths:
            truth, yes, no = axis.apply(Op.EQUAL, truth, {}, are_exact=condition.is_exact), no, yes
        if is_constant(truth):
            return yes if truth else no
        return _Amount(axis.where(truth, yes.function, no.function), yes.is_whole and no.is_whole)

    def _operation(self, axis: Axis, node: Node, operands: list[_Amount]) -> _Amount:
        functions, are_exact = [each.function for each in operands], all(each.is_exact for each in operands)
        if node.op is Op.EQUAL and node.operands[0] in self.truths and node.operands[1].equals(0):
            return _Amount(axis.minus(constant(1.0), functions[0]), True)
        found = axis.apply(node.op, *functions, are_exact=are_exact)
        if node in self.truths or (are_exact and all(map(is_constant, functions))):
            return _Amount(found, True)
        return _Amount(found, node.op in _KEEP_WHOLE and all(each.is_whole for each in operands))


def _level_of(node: Node, levels: dict[Node, Level]) -> Level | None:
    """Return the level that a node is, given those that its operands are."""
    match node.op, [levels.get(each, each) for each in operands_of(node)]:
        case Op.SPOT, _:
            return Level(_UNDATED, WORST, ((node.detail, 1.0),))
        case Op.CHECK, [Level() as level]:
            return level
        case Op.MULTIPLY, [Level() as level, Node() as factor] | [Node() as factor, Level() as level]:
            return _scaled(level, factor.detail) if factor.op is Op.CONSTANT else None
        case Op.DIVIDE, [Level() as level, Node() as divisor] if divisor.op is Op.CONSTANT and divisor.detail:
            return _scaled(level, 1 / divisor.detail)
        case Op.MIN | Op.MAX, [Level() as first, Level() as second]:
            side, weights = WORST if node.op is Op.MIN else BEST, dict(first.weights + second.weights)
            are_alike = all(level.side == side or len(level.weights) == 1 for level in (first, second))
            if are_alike and len(weights) == len(first.weights) + len(second.weights):
                return Level(_UNDATED, side, tuple(sorted(weights.items())))
    return None


def _scaled(level: Level, factor: float) -> Level | None:
    weights = tuple((asset, factor * weight) for asset, weight in level.weights)
    is_usual = all(_LEAST_WEIGHT < weight < 1 / _LEAST_WEIGHT for _, weight in weights)
    return level._replace(weights=weights) if is_usual else None
