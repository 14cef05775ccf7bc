"""The payments that a script's past events have fixed, and that are yet to be made.

Past spots are not known. An amount is known if it follows from constants, from the event's time, and from
variables that no later event has changed, since `variables` has those as of today.
"""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from quietpath.api.dates import SAME_TIME
from quietpath.api.errors import InvalidRequestError
from quietpath.api.script.contract import Event, ReadDate, as_variables, dates_of, due_times, payment_event
from quietpath.api.script.programs import ALIVE, statements_of
from quietpath.api.script.statements import MOST_PAYMENT_TIMES, Statements
from quietpath.api.script.syntax import Code
from quietpath.graph.evaluation import evaluate_where_known
from quietpath.graph.nodes import Node, Op, needed_for

_DEFERS = re.compile(r"\bat\s*=")  # as in pay(x, at=time)
_UNKNOWN = (
    "a past event has fixed this payment and it is yet to be made, but its amount depends on a past spot or "
    "on a variable that is not known as it was then. Give the amount a name, and its value in variables; "
    "or leave out that time, and pay the amount from an event at time 0"
)

GivenVariables = Mapping[str, float | Sequence[float]]


def receivables(
    events: Sequence[Event], variables: GivenVariables, assets: int, read_date: ReadDate
) -> list[Event]:
    """Return events for today that make those payments, and end a contract that is known to have stopped."""
    if not any(np.min(event.times) < 0 and _DEFERS.search(event.text) for event in events):
        return []
    times, events_of = dates_of(events, past=True)
    numbers = {each: number for number, each in enumerate(dict.fromkeys(events_of))}
    codes = tuple(Code(event.field, event.text) for event in events)
    ends = statements_of(codes, tuple(numbers), as_variables(variables), assets)
    end_of = np.array([numbers[each] for each in events_of])
    times_of = [times[end_of == number] for number in range(len(ends))]
    last_assigned = dict.fromkeys(variables, -np.inf)
    for end, own_times in zip(ends, times_of, strict=True):
        last_assigned |= {
            name: max(last_assigned[name], own_times[-1]) for name in end.assigned & {*variables}
        }

    owed: dict[float, float] = defaultdict(float)
    has_stopped = False
    for end, own_times in zip(ends, times_of, strict=True):
        known = _known([end.alive], end, own_times, variables, last_assigned)
        [alive] = evaluate_where_known([end.alive], known)
        has_stopped |= bool(np.any(alive == 0))
        for payment in (each for each in end.payments.values() if each.time):
            due = due_times(payment, own_times, read_date)
            if not (is_open := due >= -SAME_TIME).any():
                continue
            roots = [payment.amount]
            known = _known(roots, end, own_times[is_open], variables, last_assigned)
            amounts, due = np.broadcast_arrays(*evaluate_where_known(roots, known), due[is_open])
            if not np.isfinite(amounts).all():
                raise payment.place.fault(_UNKNOWN)
            for time, amount in zip(np.maximum(due, 0.0).tolist(), amounts.tolist(), strict=True):
                owed[time] += amount
    if len(owed) > MOST_PAYMENT_TIMES:
        message = f"have fixed payments for {len(owed)} times to come; the limit is {MOST_PAYMENT_TIMES}"
        raise InvalidRequestError.at("product.events", message)
    payments = [payment_event(amount, time) for time, amount in sorted(owed.items())]
    return [*payments, Event([0.0], "stop()")] if payments and has_stopped else payments


def _known(
    roots: list[Node],
    end: Statements,
    times: np.ndarray,
    variables: GivenVariables,
    last_assigned: Mapping[str, float],
) -> dict[Node, Any]:
    """Return the nodes whose values are known at some of these past `times`, with NaN at the others."""
    known: dict[Node, Any] = {}
    for name, today in variables.items():
        nodes = end.expressions.values[name]
        is_unchanged = times >= last_assigned[name]
        for node, value in zip(nodes, np.resize(today, len(nodes)), strict=True):
            known[node] = np.where(is_unchanged, value, known.get(node, np.nan))
    for node in needed_for(roots, with_checks=False):
        if node.op is Op.TIME:
            known[node] = times
        elif node.op is Op.VARIABLE and node.detail == ALIVE:
            known[node] = 1.0  # it is being priced, so it had not stopped before
    return known
