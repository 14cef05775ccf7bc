"""Tracing a step function once, into the writes that take a step forwards or its adjoint backwards.

A step function takes symbolic values by name, and returns some by name. A name that is both is a state:

    x[n + 1], y[n] = f(x[n], u[n])

Going back, the step is worked out again from x[n], so the states are all that a sweep must keep:

    x_bar[n], u_bar[n] = (x_bar[n + 1], y_bar[n]) f'(x[n], u[n])
"""

import functools
import inspect
from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any, NamedTuple

from quietpath.graph.algebra import Algebra
from quietpath.graph.nodes import Node, Op, needed_for
from quietpath.graph.reverse import adjoints
from quietpath.graph.values import Operand, Table, Value, node_of

StepFunction = Callable[..., Mapping[str, Operand]]


class Leaf(NamedTuple):
    """What a step reads."""

    role: str  # such as an argument, or the seed on a result
    name: str
    field: str = ""  # of a record


ARGUMENT, SEED, CARRIED = "argument", "seed", "carried"  # the last is the adjoint of a state after the step


class Shape(NamedTuple):
    """How an argument appears to a step function: as one value, as a record of them, or as a table."""

    fields: tuple[str, ...] = ()
    table: tuple[int, ...] = ()  # its nodes and its columns


class Trace:
    def __init__(self, function: StepFunction, shapes: Mapping[str, Shape]) -> None:
        """A parameter not in `shapes` takes its default; if it has none, no wanted result may need it."""
        self.graph = Algebra()
        parameters = inspect.signature(function).parameters.values()
        required = [p.name for p in parameters if p.default is p.empty and p.kind is not p.VAR_KEYWORD]
        shapes = dict.fromkeys(required, Shape()) | dict(shapes)
        results = function(**{name: self._argument(name, shape) for name, shape in shapes.items()})
        self.results = {name: node_of(self.graph, value) for name, value in results.items()}

    def read(self, role: str, name: str, field: str = "") -> Node:
        return self.graph.node(Op.GIVEN, detail=Leaf(role, name, field))

    def _argument(self, name: str, shape: Shape) -> Any:
        if shape.table:
            return Table(self.graph, Leaf(ARGUMENT, name), *shape.table)
        if shape.fields:
            values = {field: Value(self.graph, self.read(ARGUMENT, name, field)) for field in shape.fields}
            return SimpleNamespace(**values)
        return Value(self.graph, self.read(ARGUMENT, name))

    def backwards(
        self, seeded: tuple[str, ...], wanted: tuple[str, ...], states: list[str]
    ) -> dict[Node, Node]:
        """Return the adjoints of the `wanted` arguments' leaves and entries, given seeds on some results.

        The adjoint of a wanted state is carried from step to step, and gains any seed on its value before.
        """
        carried = [name for name in wanted if name in states]
        seeds = [(self.results[name], self.read(CARRIED, name)) for name in carried]
        seeds += [(self.results[name], self.read(SEED, name)) for name in seeded if name not in states]
        seeds += [
            (self.read(ARGUMENT, name), self.read(SEED, name) if name in seeded else self.graph.zero)
            for name in carried
        ]

        def is_input(node: Node) -> bool:
            return node.op in (Op.GIVEN, Op.ENTRY) and leaf_of(node).name in wanted

        return adjoints(self.graph, seeds, is_input)


@functools.cache
def reads_states_going_back(function: StepFunction) -> bool:
    """Return whether a step's adjoint needs its states, which that of a running sum does not."""
    trace, names = Trace(function, {}), tuple(inspect.signature(function).parameters)
    states = [name for name in names if name in trace.results]
    read = needed_for(trace.backwards((), names, states).values())
    return any(trace.read(ARGUMENT, name) in read for name in states)


def leaf_of(node: Node) -> Leaf:
    """Return what a traced leaf reads, or the table of an entry."""
    return node.detail[0] if node.op is Op.ENTRY else node.detail
