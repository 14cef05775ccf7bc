"""What a reverse sweep passes back: from a product to its paths, and from those to the model's terms.

The adjoint of a quantity is the derivative of the path's discounted value in it. A payoff is worked out again
on taped paths, which seeds the adjoints of whatever it read from them. The model then takes its steps
backwards, and each step adds to the adjoints of the state before it and of the step's own terms (Giles and
Glasserman 2006).
"""

import copy
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from quietpath.compiler.taped import pull_back
from quietpath.models.paths import Paths
from quietpath.models.step import Rewrite
from quietpath.models.taped_paths import TapedPaths
from quietpath.numerics.arrays import Array, Cube, Matrix, broadcast, later_sums
from quietpath.numerics.groups import GROUPS, group_sums
from quietpath.pauses import pause_point

TermArrays = dict[str, Array]  # all that a simulation reads of its market, by name


def prefixed(prefix: str, terms: TermArrays) -> TermArrays:
    return {f"{prefix} {name}": term for name, term in terms.items()}


class Gradient:
    """The adjoints of some terms, summed over each group of paths: [its term's shape, group]."""

    def __init__(self, terms: TermArrays, checks_call_spreads: bool = False) -> None:
        """With `checks_call_spreads`, this is the gradient of a bound on the bias that call-spread smoothing
        of a product's discontinuities leaves."""
        self.terms, self.checks_call_spreads, self.prefix = terms, checks_call_spreads, ""
        self.sums: TermArrays = {}
        self.log_deltas: list[Matrix] = []  # of each sweep that reached today, [asset, path]

    def __getitem__(self, name: str) -> Array:
        if (key := self.prefix + name) not in self.sums:
            self.sums[key] = np.zeros((*self.terms[key].shape, GROUPS))
        return self.sums[key]

    def of_tables(self, name: str) -> Array:
        """Return the sums for some tables, as a sweep adds to them: [table, group, node, column].

        They are large, and so are singles. Their rounding shows in the scatter, like any noise.
        """
        if (key := self.prefix + name) not in self.sums:
            tables, *shape = self.terms[key].shape
            self.sums[key] = np.moveaxis(np.zeros((tables, GROUPS, *shape), np.float32), 1, -1)
        return np.moveaxis(self.sums[key], -1, 1)

    def finish(self) -> None:
        """Lay every sum out with its groups last, once the last sweep has added to it."""
        for key in self.sums:
            pause_point()
            self.sums[key] = np.ascontiguousarray(self.sums[key])

    def __contains__(self, name: str) -> bool:
        return self.prefix + name in self.terms

    def add(self, name: str, adjoints: Array, at: slice | int | Array = slice(None)) -> None:
        """Add the `adjoints` of every path to the named term's sums by group."""
        self[name][at] += group_sums(adjoints)

    def sweep(self, adjoint: "Adjoint") -> None:
        """Take the seeds on some paths from today back through the model's steps."""
        today = adjoint.model.pull_back(adjoint, self)
        self.add("today", today)
        self.log_deltas.append(today[: adjoint.model.assets])

    def under(self, prefix: str) -> "Gradient":
        """Return a view of the adjoints of the terms that were `prefixed` with `prefix`."""
        part = copy.copy(self)
        part.prefix = f"{self.prefix}{prefix} "
        return part


class Rewritten(NamedTuple):
    """A rewrite of the model's step, with its own arguments, the seeds on its results, and its adjoints."""

    rewrite: Rewrite | None = None
    arguments: dict[str, Any] = {}
    seeds: dict[str, Any] = {}
    sums: dict[str, Any] = {}


class Adjoint:
    """The seeds on one block of paths. Nodes and steps are counted from its first, and an array that nothing
    seeds is never made. A sweep uses its seeds up."""

    def __init__(self, paths: Paths, gradient: Gradient) -> None:
        self.paths, self.model, self.gradient = paths, paths.model, gradient
        self.steps = len(paths.draws)
        self.payments: list[tuple[Array, Matrix]] = []  # nodes, and what is discounted from each
        # Arrays a and b, [any, asset, path], where a is the adjoint of the correlated normals b.
        self.correlated: list[tuple[Cube, Cube]] = []
        self.branches: list[Adjoint] = []
        self.rewritten = Rewritten()

    @cached_property
    def taped(self) -> Any:
        """Return the taped paths, on which to compute whatever is then given to `seed`."""
        return TapedPaths(self.paths)

    def seed(self, values: Array, weights: Array) -> None:
        """Seed the paths with the derivatives of weights x some `values` that were made of them, taped."""
        pull_back(values, weights, self)

    def has(self, name: str) -> bool:
        return name in vars(self)

    def _zeros(self, rows: int) -> Cube:
        return np.zeros((rows, self.model.assets, self.paths.count))

    @cached_property
    def log_spot(self) -> Cube:
        """Return the seeds on the log spots, [node, asset, path]."""
        return self._zeros(self.steps + 1)

    @cached_property
    def start(self) -> Matrix:
        """Return the seeds on the log spots at the first node, for a closed form that reads no others."""
        return self._zeros(1)[0]

    @cached_property
    def factors(self) -> Cube:
        return np.zeros((self.steps + 1, self.model.factors_today.size, self.paths.count))

    @cached_property
    def mean(self) -> Cube:
        """Return the seeds on each step's mean given the factors, [step, asset, path]."""
        return self._zeros(self.steps)

    @cached_property
    def deviation(self) -> Cube:
        return self._zeros(self.steps)

    @cached_property
    def path_variance(self) -> Cube:
        """Return the seeds on the paths' `variances`."""
        return self._zeros(self.steps)

    @cached_property
    def bridge_variance(self) -> Cube:
        """Return the seeds on the variance of the first spot's bridges."""
        return self._zeros(self.steps)

    @cached_property
    def skew(self) -> Matrix:
        """Return the seeds on the skew of the first spot's bridges, [step, path]."""
        return np.zeros((self.steps, self.paths.count))

    @cached_property
    def jump(self) -> Matrix:
        """Return the seeds on the total of each step's jumps, [step, path]."""
        return np.zeros((self.steps, self.paths.count))

    @cached_property
    def log_ratio(self) -> Matrix:
        """Return the seeds on each step's log likelihood ratio, beyond those from the discounting."""
        return np.zeros((self.steps, self.paths.count))

    def pay(self, nodes: int | Array, values: Array) -> None:
        """Record that these discounted amounts, [node, path] or [path], fall due at the nodes."""
        nodes = np.atleast_1d(nodes)
        self.payments.append((nodes, broadcast(values, nodes.size, self.paths.count)))

    def interest(self, by_group: bool = False) -> Matrix:
        """Return the adjoint of each step's interest, [step, path or group].

        A step's interest discounts all that is paid after it.
        """
        paid = np.zeros((self.steps + 1, GROUPS if by_group else self.paths.count))
        for nodes, values in self.payments:
            for node, row in zip(nodes, group_sums(values) if by_group else values, strict=True):
                paid[node] -= row
        return later_sums(paid)[1:-1]

    def branch(self) -> "Adjoint":
        """Add and return an adjoint for a part of the value that rewrites the step.

        Such a part needs a sweep of its own.
        """
        self.branches.append(Adjoint(self.paths, self.gradient))
        return self.branches[-1]

    def sweep(self) -> None:
        """Sweep these seeds and those of each branch into the gradient. The paths must start today."""
        for each in (self, *self.branches):
            if each.payments or each.has("log_spot"):
                self.gradient.sweep(each)
