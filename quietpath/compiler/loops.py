"""From a step function and the forms of its arrays to the calls of one step, forwards or backwards."""

import functools
from collections.abc import Hashable

from quietpath.compiler.listing import Access, Row, Write, assemble
from quietpath.compiler.parts import around_seldom_branches
from quietpath.compiler.schedule import Calls, Place
from quietpath.graph.nodes import Node, Op
from quietpath.graph.tracing import ARGUMENT, CARRIED, SEED, Leaf, Shape, StepFunction, Trace, leaf_of

RESULT, ADJOINT = "result", "adjoint"
NUMBER = -1  # the clock of an argument that is a single number. The last array of a run holds all of those

# All about an array that the code for it depends on: its role, its name, whether it has a number for each
# path, the clock that turns its pages, and its shape.
Form = tuple[str, str, bool, int, Shape]


def _trace(step: StepFunction, forms: tuple[Form, ...]) -> Trace:
    return Trace(step, {name: shape for role, name, _, _, shape in forms if role == ARGUMENT})


@functools.lru_cache(1024)
def results_of(step: StepFunction, forms: tuple[Form, ...]) -> tuple[str, ...]:
    return tuple(_trace(step, forms).results)


@functools.lru_cache(1024)
def loop_for(
    step: StepFunction, forms: tuple[Form, ...], assets: int, advances: bool, is_backwards: bool
) -> tuple[Calls, bool]:
    """Return one step's calls, which are the same routines for each asset; and whether they sum by group."""
    loop = _Loop(step, forms, assets)
    writes = loop.adjoint_writes() if is_backwards else loop.result_writes(advances)
    parts = (
        [part.fused() for part in around_seldom_branches(assemble(writes, loop.meaning))] if writes else []
    )
    calls = Calls()
    for asset in range(assets):
        calls.extend(parts, functools.partial(loop.locate, asset))
    return calls, any(write.row.access in (Access.ADD_BY_GROUP, Access.ADD_TO_TABLE) for write in writes)


class _Loop:
    def __init__(self, step: StepFunction, forms: tuple[Form, ...], assets: int) -> None:
        self.step, self.assets, self.trace = step, assets, _trace(step, forms)
        self.is_by_path: dict[tuple[str, str], bool] = {}
        self.shapes: dict[tuple[str, str], Shape] = {}
        self.places: dict[tuple[str, str], Place] = {}
        arrays = numbers = 0
        for role, name, is_by_path, clock, shape in forms:
            self.is_by_path[role, name], self.shapes[role, name] = is_by_path, shape
            self.places[role, name] = Place(-1, numbers) if clock == NUMBER else Place(arrays, 0, clock)
            numbers += clock == NUMBER
            arrays += assets if shape.table else clock != NUMBER
        self.states = [name for name in self._named(ARGUMENT) if name in self.trace.results]

    def _named(self, wanted_role: str) -> tuple[str, ...]:
        return tuple(name for role, name in self.places if role == wanted_role)

    def _key(self, leaf: Leaf) -> tuple[str, str]:
        """Return the role and the name of a leaf's array. A state's result goes to its argument."""
        is_next_state = leaf.role == RESULT and leaf.name in self.states
        role = ARGUMENT if is_next_state else ADJOINT if leaf.role == CARRIED else leaf.role
        if (role, leaf.name) not in self.places:
            raise TypeError(f"{self.step.__name__} needs the {role} {leaf.name}.")
        return role, leaf.name

    def meaning(self, node: Node) -> Row | None:
        if node.op is Op.CONSTANT:
            return None
        leaf = leaf_of(node)
        if table := self.shapes[self._key(leaf)].table:
            return Row(leaf, Access.READ_TABLE, table)
        return Row(leaf, Access.READ if self.is_by_path[self._key(leaf)] else Access.READ_SHARED)

    def locate(self, asset: int, leaf: Hashable) -> Place:
        assert isinstance(leaf, Leaf)
        place, shape = self.places[self._key(leaf)], self.shapes[self._key(leaf)]
        if place.array < 0:  # a single number
            return place
        if shape.table:
            return place._replace(array=place.array + asset)
        first_row = shape.fields.index(leaf.field) * self.assets if shape.fields else 0
        return place._replace(row=first_row + asset, later=leaf.role == RESULT and leaf.name in self.states)

    def result_writes(self, advances: bool) -> list[Write]:
        names = [*self._named(RESULT), *(self.states if advances else ())]
        return [Write(Row(Leaf(RESULT, name), Access.STORE), self.trace.results[name]) for name in names]

    def adjoint_writes(self) -> list[Write]:
        writes = []
        for node, adjoint in self.trace.backwards(
            self._named(SEED), self._named(ADJOINT), self.states
        ).items():
            leaf = leaf_of(node)
            key, name = (ADJOINT, leaf.name), leaf._replace(role=ADJOINT)
            if leaf.name in self.states:
                writes.append(Write(Row(name, Access.STORE), adjoint))
            elif table := self.shapes[key].table:
                writes.append(Write(Row(name, Access.ADD_TO_TABLE, table), adjoint, node))
            elif not adjoint.equals(0):
                writes.append(
                    Write(Row(name, Access.ADD if self.is_by_path[key] else Access.ADD_BY_GROUP), adjoint)
                )
        return writes
