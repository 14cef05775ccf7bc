"""A script's events as programs: one for each set of events that share a date, all on one state."""

import ast
import functools
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from quietpath.api.errors import InvalidRequestError
from quietpath.api.limits import LIMITS
from quietpath.api.script.expressions import Either, Expressions, Value, is_one_an_asset
from quietpath.api.script.statements import HOLDER, NAMES_PER_OPERATION, NO_RIGHT, Payment, Statements
from quietpath.api.script.syntax import Code, parse
from quietpath.api.script.triggers import Thresholds, find_thresholds
from quietpath.graph.nodes import (
    COMPARISONS,
    Graph,
    Node,
    Op,
    TooMuchWorkError,
    is_never_negative,
    needed_for,
)

Variables = tuple[tuple[str, tuple[float, ...]], ...]
Entry = tuple[str, int]  # of the state: a variable's name, and which of its numbers

# No variable can have these names. They are the state's first two rows.
ALIVE, GAIN = ("<alive>", 0), ("<gain>", 0)
ALIVE_ROW, GAIN_ROW = 0, 1


@dataclass(frozen=True, eq=False)
class Program:
    payments: list[Payment]
    updates: dict[Entry, Node]  # the entries of the state that it changes
    checks: list[Node]
    thresholds: Thresholds

    @property
    def results(self) -> list[Node]:
        return [*(payment.amount for payment in self.payments), *self.updates.values()]

    @functools.cached_property
    def nodes(self) -> list[Node]:
        return needed_for([*self.results, *self.checks])

    @functools.cached_property
    def stoppers(self) -> frozenset[Node]:
        """Return the comparisons that decide whether the contract stops."""
        deciding = needed_for([self.updates[ALIVE]] if self.may_stop else [], with_checks=False)
        return frozenset(node for node in deciding if node.op in COMPARISONS)

    @property
    def may_stop(self) -> bool:
        return ALIVE in self.updates

    @property
    def has_right(self) -> bool:
        return GAIN in self.updates

    @property
    def jumps(self) -> bool:
        return _any_jumps(self.nodes)

    @property
    def jumps_between_thresholds(self) -> bool:
        """Return whether integrating over its thresholds leaves a discontinuity, such as one in its state."""
        remembered = needed_for(
            [node for entry, node in self.updates.items() if entry != ALIVE], with_checks=False
        )
        return _any_jumps(remembered) or (self.jumps and not self.thresholds.pays_straight)


def _any_jumps(nodes: list[Node]) -> bool:
    return any(node.is_random and node.op in (*COMPARISONS, Op.FLOOR) for node in nodes)


@dataclass(frozen=True, eq=False)
class Logic:
    programs: list[Program]
    state: dict[Entry, float]  # all that one date hands on to the next, as it is today
    side: int  # that may stop; 0 if neither
    names: frozenset[str]  # that the code mentions

    @functools.cached_property
    def waiting_is_free(self) -> bool:
        """Return whether the side that may stop is sure to pay nothing by continuing."""
        amounts = {payment.amount for program in self.programs for payment in program.payments}
        return all(self.side == HOLDER and is_never_negative(amount) for amount in amounts)


@functools.lru_cache(4)  # a request is planned several times, and a book often repeats one script
def translate(
    codes: tuple[Code, ...],
    dates: tuple[tuple[int, ...], ...],
    variables: Variables,
    assets: int,
    driven: tuple[str, ...] = (),
) -> Logic:
    """Return a script's logic: a program for each set of events, and the state that they hand on.

    `dates` has each set of events once, in the order in which they first come. The `driven` variables are
    changed from outside, between dates.
    """
    translator = _Translator(codes, dates, variables, assets, driven)
    with _within_the_work_limit():
        ends = translator.all_dates()
        state = translator.state(ends, driven)
        programs = [translator.program(end, state) for end in ends]
    return Logic(programs, state, ends[-1].side, translator.names)


@functools.lru_cache(4)
def statements_of(
    codes: tuple[Code, ...], dates: tuple[tuple[int, ...], ...], variables: Variables, assets: int
) -> list[Statements]:
    """Return what each set of events in `dates` pays, and the values in which it leaves the variables."""
    with _within_the_work_limit():
        return _Translator(codes, dates, variables, assets, ()).all_dates()


@contextmanager
def _within_the_work_limit() -> Iterator[None]:
    try:
        yield
    except TooMuchWorkError:
        message = f"needs more than {LIMITS.script_operations} operations to write out, asset by asset"
        raise InvalidRequestError.at("product", message) from None


class _Translator:
    def __init__(
        self,
        codes: tuple[Code, ...],
        dates: tuple[tuple[int, ...], ...],
        variables: Variables,
        assets: int,
        driven: tuple[str, ...],
    ) -> None:
        bodies = [parse(code) for code in codes]
        mentions = [
            [node for part in body for node in ast.walk(part) if type(node) is ast.Name] for body in bodies
        ]
        that_run = [node for event in sorted(set().union(*dates)) for node in mentions[event]]
        changing = dict.fromkeys([*driven, *(node.id for node in that_run if type(node.ctx) is ast.Store)])
        if len(changing) > LIMITS.script_variables:
            message = f"assign {len(changing)} variables; the limit is {LIMITS.script_variables}"
            raise InvalidRequestError.at("product.events", message)
        self.graph, self.given, self.assets = Graph(LIMITS.script_operations), dict(variables), assets
        self.bodies = dict(zip(codes, bodies, strict=True))
        self.dates = [[codes[event] for event in date] for date in dates]
        self.names = frozenset(node.id for each in mentions for node in each)
        self.widths = {name: len(self.given.get(name, (0.0,))) for name in changing}
        self.sometimes_numbers = {name for name in changing if len(self.given.get(name, ())) == 1}

    def all_dates(self) -> list[Statements]:
        """Return the translated statements of each set of events.

        A variable that any date leaves with one number per asset has that many on all dates.
        """
        while True:
            values = {name: tuple(map(self.graph.constant, numbers)) for name, numbers in self.given.items()}
            values |= {name: self._before(name) for name in self.widths}
            known, side, ends = set(self.given), 0, []
            for codes in self.dates:
                ends.append(end := self._date(codes, dict(values), set(known), side))
                known, side = known | end.expressions.known, end.side
            widths = {
                name: max(width, *(len(end.expressions.values[name]) for end in ends))
                for name, width in self.widths.items()
            }
            if widths != self.widths:
                self.widths = widths
                continue
            assigned = ((name, end.expressions.values[name]) for end in ends for name in end.assigned)
            numbers = {name for name, value in assigned if widths[name] > 1 and not is_one_an_asset(value)}
            if numbers <= self.sometimes_numbers:
                return ends
            self.sometimes_numbers |= numbers

    def _before(self, name: str) -> Value:
        value = tuple(self.graph.node(Op.VARIABLE, detail=(name, each)) for each in range(self.widths[name]))
        return Either(value) if name in self.sometimes_numbers and len(value) > 1 else value

    def _date(self, codes: list[Code], values: dict[str, Value], known: set[str], side: int) -> Statements:
        self.graph.spend(1 + len(values) // NAMES_PER_OPERATION)
        expressions = Expressions(self.graph, self.assets, values, known)
        statements = Statements(expressions, self.graph.node(Op.VARIABLE, detail=ALIVE), side)
        for code in codes:
            expressions.code = code
            statements.run(self.bodies[code], self.graph.one)
        return statements

    def _updates(self, end: Statements) -> dict[Entry, Node]:
        updates = {ALIVE: end.alive} | ({GAIN: end.gain} if end.gain else {})
        for name in sorted(end.assigned):
            value = end.expressions.values[name]
            updates |= {(name, each): value[each % len(value)] for each in range(self.widths[name])}
        return {entry: node for entry, node in updates.items() if node.detail != entry}

    def state(self, ends: list[Statements], driven: tuple[str, ...]) -> dict[Entry, float]:
        """Return the entries of the state, with their values today.

        A variable is in the state only if some date uses the value that an earlier one left.
        """
        updates = [self._updates(end) for end in ends]
        roots = [each.amount for end in ends for each in end.payments.values()]
        roots += [check for end in ends for check in end.expressions.checks]
        entries: set[Entry] = set()
        fresh = {ALIVE, GAIN, *((name, 0) for name in driven)}
        while fresh:
            entries |= fresh
            roots += [each[entry] for each in updates for entry in each.keys() & fresh]
            nodes, roots = needed_for(roots), []
            self.graph.spend(len(nodes) // NAMES_PER_OPERATION + len(updates))
            fresh = {node.detail for node in nodes if node.op is Op.VARIABLE} - entries

        state = {ALIVE: 1.0, GAIN: NO_RIGHT}
        for name, width in self.widths.items():
            numbers = self.given.get(name, (0.0,))
            state |= {(name, i): numbers[i % len(numbers)] for i in range(width) if (name, i) in entries}
        return state

    def program(self, end: Statements, state: dict[Entry, float]) -> Program:
        payments = [each for each in end.payments.values() if not each.amount.equals(0)]
        updates = {entry: node for entry, node in self._updates(end).items() if entry in state}
        thresholds = find_thresholds(
            self.graph, [each.amount for each in payments], list(updates.values()), end.alive
        )
        checks = [node for node in end.expressions.checks if node.op is Op.CHECK]
        return Program(payments, updates, checks, thresholds)
