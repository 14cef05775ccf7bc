"""Evaluating a graph with NumPy, for planning, which compiles nothing."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from quietpath.graph.nodes import MEANINGS, Node, Op, needed_for, operands_of


def evaluate(root: Node, leaf: Callable[[Node], Any]) -> Any:
    """Return the root's value, with no checks. `leaf` gives the time, a date, a spot or a variable."""
    return evaluate_all([root], leaf)[0]


def evaluate_all(roots: list[Node], leaf: Callable[[Node], Any]) -> list[Any]:
    values: dict[Node, Any] = {}
    with np.errstate(all="ignore"):
        for node in needed_for(roots, with_checks=False):
            if node.operands:
                values[node] = 1.0 * MEANINGS[node.op](*(values.get(each) for each in node.operands))
            else:
                values[node] = node.detail if node.op is Op.CONSTANT else leaf(node)
    return [values[root] for root in roots]


def evaluate_where_known(roots: list[Node], known: Mapping[Node, Any]) -> list[Any]:
    """Return the roots' values, from those of some nodes. NaN stands for a value that is not known."""
    values: dict[Node, Any] = {}
    with np.errstate(all="ignore"):
        for node in needed_for(roots, with_checks=False):
            value = node.detail if node.op is Op.CONSTANT else np.nan
            if node.operands:
                value = 1.0 * MEANINGS[node.op](*(values.get(each) for each in node.operands))
                # Of the two arms of a branch, only the one that is taken has to be known.
                for needed in node.operands[:1] if node.op is Op.SELECT else operands_of(node):
                    value = np.where(np.isnan(values[needed]), np.nan, value)
            values[node] = np.where(np.isnan(value), known.get(node, np.nan), value)
    return [values[root] for root in roots]
