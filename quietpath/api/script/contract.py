"""A scripted contract on its dates: which program runs when, when it pays, and what it may promise."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from quietpath.api.dates import SAME_TIME, snapped
from quietpath.api.errors import InvalidRequestError
from quietpath.api.limits import LIMITS
from quietpath.api.script.knock_terms import KnockTerms
from quietpath.api.script.programs import Logic, Program, Variables, translate
from quietpath.api.script.statements import Payment
from quietpath.api.script.syntax import Code, Place
from quietpath.api.script.transitions import Transitions, transitions_of
from quietpath.api.script.triggers import extreme_in
from quietpath.api.script.whole_path.layout import Layout, layout_of
from quietpath.api.traits import ProductTrait
from quietpath.graph.evaluation import evaluate
from quietpath.graph.nodes import Node, Op

UNTOUCHED = "untouched"
_LINES_SEARCHED = 12  # for a level
ReadDate = Callable[[str, Place], float]


@dataclass(frozen=True)
class Event:
    times: Sequence[float] | np.ndarray  # any that have passed are skipped
    text: str
    field: str = "product"


@dataclass(frozen=True)
class Level:
    """The best (`side` +1), the worst (-1) or the sum (0) of the weighted spots."""

    side: int
    weights: np.ndarray


@dataclass(frozen=True)
class Watch:
    """Barriers that are watched continuously. They drive the variable `untouched`, which is the probability,
    given the path's nodes so far, that the level has stayed between them."""

    level: Level
    lower: float | None
    upper: float | None
    start: float
    end: float
    paid_at_hit: float = 0.0


@dataclass(frozen=True, eq=False)
class Contract:
    logic: Logic
    times: np.ndarray  # [date], from today on
    program_of: np.ndarray  # [date]
    payment_dates: np.ndarray  # [payment], the date on which it is fixed; in order
    payment_times: np.ndarray  # [payment], when it is made
    spot: np.ndarray
    watch: Watch | None
    warnings: list[str]
    size: float = 0.0  # of a payment, where the product knows it
    knock: KnockTerms | None = None

    def program(self, date: int) -> Program:
        return self.logic.programs[self.program_of[date]]

    def dates_where(self, holds: Callable[[Program], object]) -> np.ndarray:
        return np.flatnonzero(np.array([bool(holds(each)) for each in self.logic.programs])[self.program_of])

    @cached_property
    def clock(self) -> np.ndarray:
        """Return `t` on each date, snapped to any number in the code that is the same but for rounding."""
        nodes = (node for program in self.logic.programs for node in program.nodes)
        written = [
            node.detail
            for node in nodes
            if node.op is Op.CONSTANT and 0 < node.detail <= LIMITS.maturity_years
        ]
        return snapped(self.times, np.unique([0.0, *written]))

    @cached_property
    def operations(self) -> int:
        """Return the number of operations that the script runs on one path."""
        return int(np.array([len(each.nodes) for each in self.logic.programs])[self.program_of].sum())

    @property
    def numbers_held(self) -> int:
        """Return how many numbers one path holds when it is simulated from end to end."""
        return len(self.logic.state) + self.payment_dates.size

    @cached_property
    def reads_spots(self) -> np.ndarray:
        """Return the indices of the dates on which the script reads the spots."""
        return self.dates_where(lambda program: any(node.op is Op.SPOT for node in program.nodes))

    @property
    def needs_steps(self) -> bool:
        """Return whether it needs time steps: a continuous barrier on several assets has no exact bridge."""
        return self.watch is not None and self.spot.size > 1

    @cached_property
    def traits(self) -> frozenset[ProductTrait]:
        programs, traits = self.logic.programs, {ProductTrait.SCRIPTED, ProductTrait.ADJOINT}
        if not any(program.jumps for program in programs):
            traits.add(ProductTrait.LIPSCHITZ)
        if self.watch:
            traits.add(ProductTrait.BRIDGED)
        thresholds = [program.thresholds for program in programs]
        decide_all = all(each.decide_stopping for each in thresholds) and not (self.watch or self.logic.side)
        if decide_all and any(each.lines for each in thresholds):
            traits.add(ProductTrait.THRESHOLDS)
        return frozenset(traits)

    @cached_property
    def whole_path(self) -> Layout | None:
        """Return what it pays as a function of one normal draw that lifts its whole path.

        Return None if that function has no closed form.
        """
        if self.watch or self.logic.side or not self.reads_spots.size or np.isnan(self.payment_times).any():
            return None
        return layout_of(self.logic, tuple(self.program_of.tolist()), tuple(self.clock.tolist()))

    @cached_property
    def transitions(self) -> Transitions | None:
        """Return a script on one spot as a finite state machine, or None if it has too many states."""
        dates = tuple(self.program_of.tolist()), tuple(self.clock.tolist())
        return transitions_of(self.logic, *dates, self.spot.item())

    @cached_property
    def level(self) -> Level:
        """Return the level that its thresholds are mostly written on, as far as can be seen.

        It only guides a regression.
        """
        if self.watch:
            return self.watch.level

        def today(node: Node) -> float:
            return self.spot[node.detail] if node.op is Op.SPOT else self.logic.state.get(node.detail, 0.0)

        programs = [self.logic.programs[each] for each in np.argsort(-np.bincount(self.program_of))]
        for line in [line for program in programs for line in program.thresholds.lines][:_LINES_SEARCHED]:
            if found := extreme_in(line, self.spot.size):
                side, terms = found
                weights = np.array([evaluate(term, today) for term in terms]) / self.spot
                return Level(side, weights if np.all((weights > 0) & (weights < np.inf)) else 1 / self.spot)
        return Level(0, 1 / (self.spot.size * self.spot))


def build_contract(
    events: Sequence[Event],
    variables: Mapping[str, float | Sequence[float] | np.ndarray],
    spot: np.ndarray,
    watch: Watch | None = None,
    warnings: Sequence[str] = (),
    read_date: ReadDate | None = None,
) -> Contract:
    if watch:  # so that the time grid has its edges
        events = [*events, Event([watch.start, watch.end], "")]
    times, events_of = dates_of(events)
    sets = dict.fromkeys(events_of)
    logic = translate(
        tuple(Code(event.field, event.text) for event in events),
        tuple(sets),
        as_variables(variables),
        spot.size,
        (UNTOUCHED,) if watch else (),
    )
    numbers = {each: number for number, each in enumerate(sets)}
    program_of = np.array([numbers[each] for each in events_of])

    dates, due = [np.zeros(0, int)], [np.zeros(0)]
    for number, program in enumerate(logic.programs):
        own = np.flatnonzero(program_of == number)
        dates += [own] * len(program.payments)
        due += [due_times(payment, times[own], read_date) for payment in program.payments]
    order = np.argsort(np.concatenate(dates), kind="stable")
    payments = np.concatenate(dates)[order], np.concatenate(due)[order]
    contract = Contract(logic, times, program_of, *payments, spot, watch, list(warnings))
    _check_size(contract)
    return contract


def payment_event(amount: float, time: float) -> Event:
    """Return today's event for a payment that has been fixed already, and is made at `time`."""
    return Event([0.0], f"pay({float(amount)!r}, at={float(time)!r})")


def as_variables(given: Mapping[str, float | Sequence[float] | np.ndarray]) -> Variables:
    return tuple((name, tuple(np.atleast_1d(value).tolist())) for name, value in given.items())


def dates_of(events: Sequence[Event], past: bool = False) -> tuple[np.ndarray, list[tuple[int, ...]]]:
    """Return the times from today on, or the `past` ones, and the events of each in the order written."""
    times = np.concatenate([event.times for event in events])
    owners = np.repeat(np.arange(len(events)), [len(event.times) for event in events])
    order = np.argsort(times, kind="stable")
    order = order[(times[order] < 0) == past]
    times, owners = times[order], owners[order]
    firsts = np.flatnonzero(np.diff(times, prepend=-np.inf) > SAME_TIME)
    return times[firsts], [tuple(sorted(each.tolist())) for each in np.split(owners, firsts[1:])]


def due_times(payment: Payment, times: np.ndarray, read_date: ReadDate | None) -> np.ndarray:
    """Return when a payment is made, for each of the `times` at which it is fixed.

    In a branch, an invalid time may belong to a date that never takes that branch. It is left as NaN, and
    fails the job only if something is paid then.
    """

    def leaf(node: Node) -> np.ndarray | float:
        return read_date(node.detail, payment.place) if node.op is Op.DATE and read_date else times

    due = np.broadcast_to(evaluate(payment.time, leaf), times.shape) if payment.time else times
    is_good = (due >= times - SAME_TIME) & (due <= LIMITS.maturity_years)
    if not (is_good.all() if payment.is_sure else is_good.any()):
        raise bad_payment_time(payment, times[~is_good][0])
    return np.where(is_good, np.maximum(due, times), np.nan)


def bad_payment_time(payment: Payment, time: float) -> InvalidRequestError:
    rule = f"from its event, at {time:.6g}, to {LIMITS.maturity_years} years from today"
    return payment.place.fault(f"the time of a payment must lie {rule}")


def _check_size(contract: Contract) -> None:
    sizes = {
        "dates": (contract.times.size, LIMITS.time_steps),
        "numbers of state": (len(contract.logic.state), LIMITS.script_state),
        "payments": (contract.payment_dates.size, LIMITS.script_payments),
        "operations on each path": (contract.operations, LIMITS.script_path_operations),
    }
    for what, (size, most) in sizes.items():
        if size > most:
            raise InvalidRequestError.at("product", f"has {size} {what}; the limit is {most}")
