"""The last stage of a reverse sweep: from the adjoints of a simulation's terms to those of its market.

The terms are a few arrays that the market alone decides, such as each step's mean and deviation. Their slopes
in an input are central differences, with no paths in them, and are taken once. A surface has too many quotes
for that, so its tables have an adjoint of their own. A bucket of its vega is then, in each group of paths,
the sum of the quotes' adjoints under that bucket's tent.
"""

import itertools
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from quietpath.api.models.quantities import Role
from quietpath.api.requests import VEGA_BUCKETS
from quietpath.models.adjoint import Gradient, TermArrays
from quietpath.numerics.arrays import Indices, Matrix, Vector
from quietpath.numerics.groups import GROUPS
from quietpath.pauses import pause_point
from quietpath.planning.resource_limits import KEPT_SLOPES
from quietpath.problem import Problem
from quietpath.risk.finite_differences import Bump, bump, outputs

Slopes = dict[str, tuple[Indices | slice, Vector]]  # by term: the entries that move, and how fast

_SIZE = 1e-4  # a central difference is then good to eight digits, and rounding leaves as many
_DENSE = 0.25  # if this share of a term's entries move, all of them are kept


class Jacobian:
    def __init__(
        self, problem: Problem, names: Sequence[str], terms: Callable[[Problem], TermArrays]
    ) -> None:
        self.problem, self.terms_under = problem, terms
        self.outputs = {name: outputs(problem, name) for name in names}
        self._differenced = {name: list(each) for name, each in self.outputs.items()}
        if "sensitivities" in names:
            inputs = enumerate(problem.inputs)
            self._differenced["sensitivities"] = [i for i, each in inputs if each.role is not Role.QUOTE]
        self._buckets_are_of_quotes = VEGA_BUCKETS in names and problem.case.has_surfaces
        if self._buckets_are_of_quotes:
            self._differenced[VEGA_BUCKETS] = []
        self._kept: dict[tuple[str, int], Slopes] = {}
        self._free_numbers = KEPT_SLOPES
        self._bumps: dict[tuple[str, int], Bump] = {}

    def __call__(self, gradient: Gradient) -> dict[str, Matrix]:
        """Return the derivatives in the market that `gradient` implies, by name: [output, group]."""
        found = {name: np.zeros((len(each), GROUPS)) for name, each in self.outputs.items()}
        gradient.finish()
        sums = {term: each.reshape(-1, GROUPS) for term, each in gradient.sums.items()}
        for name, rows in found.items():
            for output in self._differenced[name]:
                pause_point()
                for term, (entries, slopes) in self.slopes(name, output).items():
                    if term in sums:
                        rows[output] += slopes.astype(sums[term].dtype, copy=False) @ sums[term][entries]
        if "sensitivities" in found or self._buckets_are_of_quotes:
            self._add_quotes(gradient, found)
        return found

    def _add_quotes(self, gradient: Gradient, found: dict[str, Matrix]) -> None:
        """Fill in the outputs that come from the adjoints of the surfaces' quotes."""
        model = self.problem.diffusion
        for asset, quotes in self._quotes.items():
            by_quote = model.pull_back_quotes(asset, gradient)
            if "sensitivities" in found:
                found["sensitivities"][quotes] = by_quote[: len(quotes)]
            if VEGA_BUCKETS in found:
                by_asset = found[VEGA_BUCKETS].reshape(model.assets, -1, GROUPS)
                by_asset[asset] = model.tents_at_quotes(asset) @ by_quote

    def gains(self, name: str) -> Vector:
        """Return by how much each output multiplies the rounding of the terms."""
        gains = np.zeros(len(self.outputs[name]))
        gains[self._differenced[name]] = [
            2 / self._bump(name, each).width for each in self._differenced[name]
        ]
        return gains

    def _bump(self, name: str, output: int) -> Bump:
        if (name, output) not in self._bumps:
            self._bumps[name, output] = bump(self.problem, name, output, _SIZE)
        return self._bumps[name, output]

    def moves_nothing(self, name: str) -> list[int]:
        """Return the outputs whose bump moves no term, such as a curve's pillar far beyond the maturity."""
        if name == VEGA_BUCKETS:
            return np.flatnonzero(~self.problem.felt_buckets).tolist()
        return [output for output in self._differenced[name] if not self.slopes(name, output)]

    @cached_property
    def _quotes(self) -> dict[int, list[int]]:
        """Return, by asset, the outputs that are quotes of its volatility surface."""
        inputs = self.problem.inputs
        quotes = (output for output, each in enumerate(inputs) if each.role is Role.QUOTE)
        return {asset: list(own) for asset, own in itertools.groupby(quotes, lambda i: inputs[i].quote[0])}

    def slopes(self, name: str, output: int) -> Slopes:
        if (name, output) in self._kept:
            return self._kept[name, output]
        moved, found = self._bump(name, output), Slopes()
        up, down = (self.terms_under(self.problem.shifted(shift)) for shift in (moved.up, moved.down))
        for term in (term for term in up if up[term] is not down[term]):
            slopes = (up[term] - down[term]).ravel() / moved.width
            if (moving := np.flatnonzero(slopes)).size:
                entries = slice(None) if moving.size > _DENSE * slopes.size else moving
                found[term] = entries, slopes[entries]
        if (size := sum(slopes.size for _, slopes in found.values())) <= self._free_numbers:
            self._kept[name, output], self._free_numbers = found, self._free_numbers - size
        return found
