"""Reverse mode, from graph to graph.

Each operation hands its adjoint to its operands by the chain rule, as further nodes of the same graph. So
whatever runs a graph also runs its adjoint, and these rules are all the calculus that there is.

A comparison has no derivative. Whoever differentiates a value that jumps must first rewrite the jump away.
A slope that is infinite, such as a square root's at zero, counts as zero.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator

from quietpath.graph.algebra import Algebra
from quietpath.graph.nodes import COMPARISONS, Node, Op, needed_for, seldom_needed

_FLAT = (*COMPARISONS, Op.FLOOR, Op.HELD, Op.SELDOM)

Share = tuple[Node, Op, Node]  # an operand, whether its adjoint gains or loses, and how much


def adjoints(
    graph: Algebra, seeds: list[tuple[Node, Node]], is_input: Callable[[Node], bool]
) -> dict[Node, Node]:
    """Return the adjoints of the inputs that some nodes depend on, given those nodes' adjoints as `seeds`."""
    roots = [node for node, _ in seeds]
    nodes = needed_for(roots)
    varying, needed_if = _varying(nodes, is_input), seldom_needed(nodes, roots)

    found: dict[Node, Node] = {}
    for node, seed in seeds:
        found[node] = graph.plus(found.get(node, graph.zero), seed)
    # What comes out of a seldom branch is summed apart, so that it too can mostly be skipped.
    seldom_found: dict[Node, dict[Node, Node]] = defaultdict(dict)

    for node in reversed(nodes):
        for truth, sums in seldom_found.items():
            if node in sums:
                found[node] = graph.plus(
                    found.get(node, graph.zero), graph.of(Op.SELECT, truth, sums[node], 0)
                )
        if node not in varying or node not in found or is_input(node):
            continue
        for operand, op, share in _shares(graph, node, found[node]):
            leaves_a_branch = node in needed_if and operand not in needed_if
            sums = seldom_found[needed_if[node]] if leaves_a_branch else found
            sums[operand] = graph.of(op, sums.get(operand, graph.zero), share)
    return {node: found[node] for node in nodes if is_input(node) and node in found}


def _varying(nodes: list[Node], is_input: Callable[[Node], bool]) -> set[Node]:
    """Return the nodes that have a derivative in some input."""
    varying = set[Node]()
    for node in nodes:
        operands = node.operands[1:] if node.op is Op.SELECT else node.operands
        if is_input(node) or (node.op not in _FLAT and varying.intersection(operands)):
            varying.add(node)
    return varying


def _shares(graph: Algebra, node: Node, bar: Node) -> Iterator[Share]:
    """Yield each operand's share of the adjoint `bar`. A share that nothing needs is never run."""
    match node.op, node.operands:
        case (Op.ADD | Op.SUBTRACT, (a, b)):
            yield a, Op.ADD, bar
            yield b, node.op, bar
        case Op.MULTIPLY, (a, b):
            yield a, Op.ADD, graph.times(bar, b)
            yield b, Op.ADD, graph.times(bar, a)
        case Op.DIVIDE, (a, b):
            share = graph.over(bar, b)
            yield a, Op.ADD, share
            yield b, Op.SUBTRACT, graph.finite(graph.times(share, node))
        case Op.POWER, (a, b):
            lower = graph.of(Op.POWER, a, graph.minus(b, 1))
            yield a, Op.ADD, graph.finite(graph.times(bar, graph.times(b, lower)))
            yield b, Op.ADD, graph.finite(graph.times(bar, graph.times(node, graph.of(Op.LOG, a))))
        case (Op.MIN | Op.MAX, (a, b)):
            yield from _to_either(graph, graph.of(Op.EQUAL, node, a), a, b, bar)
        case Op.SELECT, (condition, yes, no):
            yield from _to_either(graph, condition, yes, no, bar)
        case Op.CHECK, (a, _):
            yield a, Op.ADD, graph.of(Op.SELECT, graph.of(Op.EQUAL, node, a), bar, 0)
        case _, (a,):
            yield a, Op.ADD, _times_slope(graph, node, a, bar)


def _to_either(graph: Algebra, condition: Node, yes: Node, no: Node, bar: Node) -> Iterator[Share]:
    yield yes, Op.ADD, graph.of(Op.SELECT, condition, bar, 0)
    yield no, Op.ADD, graph.of(Op.SELECT, condition, 0, bar)


def _times_slope(graph: Algebra, node: Node, a: Node, bar: Node) -> Node:
    """Return bar x the slope of a function of the one operand `a`."""
    match node.op:
        case Op.ABS:
            return graph.of(Op.SELECT, graph.of(Op.LESS, a, 0), graph.minus(0, bar), bar)
        case Op.EXP:
            return graph.finite(graph.times(bar, node))
        case Op.LOG:
            return graph.over(bar, a)
        case Op.SQRT:
            return graph.over(graph.times(bar, 0.5), node)
        case Op.NORMAL:
            return graph.times(bar, _density(graph, a))
        case Op.QUANTILE:
            return graph.over(bar, _density(graph, node))
    raise NotImplementedError(node.op)


def _density(graph: Algebra, z: Node) -> Node:
    """Return the standard normal density at `z`.

    Its exponential is written as in numerics/functions.py, so that the distribution function shares it.
    """
    exponent = graph.times(graph.times(z, -0.5), z)
    return graph.times(graph.of(Op.EXP, exponent), 1 / math.sqrt(2 * math.pi))
