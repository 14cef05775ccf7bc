"""A block of paths whose arrays are taped (compiler/taped.py), so that whatever reads them has an adjoint.

Each array is a leaf, whose seeds go to the `Adjoint` of the sweep that reaches it.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from quietpath.compiler.taped import Sweep, Taped, value_of
from quietpath.models.law import Bridges, Law
from quietpath.models.model import Model
from quietpath.numerics.arrays import Array, Cube, Indices, Matrix, Vector


def _seeded_as(name: str, value: Array) -> Any:
    """Return a leaf whose seeds are the adjoint's array of this name."""
    return Taped(value, sums=lambda sweep: getattr(sweep.context, name))


def _term(name: str, value: Array) -> Any:
    """Return a leaf that is one of the model's terms."""
    return Taped(value, hand_on=lambda bar, sweep: sweep.context.gradient.add(name, bar))


def _discounts_from(nodes: Indices | int, discounts: Array) -> Any:
    return Taped(discounts, hand_on=lambda bar, sweep: sweep.context.pay(nodes, bar * discounts))


def _interest_of_steps(interest: Matrix) -> Any:
    def hand_on(bar: Matrix, sweep: Sweep) -> None:
        """Pass on the adjoint of each step's interest, as a receipt at its start and a payment at its end.

        A discount carries any likelihood ratio too, which this interest does not.
        """
        starts = np.arange(len(bar))
        sweep.context.pay(starts, bar)
        sweep.context.pay(starts + 1, -bar)
        sweep.context.log_ratio += bar

    return Taped(interest, hand_on=hand_on)


@dataclass(frozen=True)
class _TapedLaw(Law):
    @property
    def discount(self) -> Vector:
        return _discounts_from(len(self.mean), super().discount)

    def start(self, model: Model) -> Matrix:
        return _seeded_as("start", super().start(model))


class TapedPaths:
    """It stands in for the `DiffusionPaths` from today that it is made of. Their draws are held still."""

    def __init__(self, paths: Any) -> None:
        self.untaped, self.model, self.draws = paths, paths.model, paths.draws
        self.first, self.steps, self.nodes, self.count = paths.first, paths.steps, paths.nodes, paths.count
        self.memo = paths.memo.setdefault(TapedPaths, {})

    @cached_property
    def log_spot(self) -> Cube:
        return _seeded_as("log_spot", self.untaped.log_spot)

    @cached_property
    def discount(self) -> Vector:
        return _discounts_from(len(self.draws), self.untaped.discount)

    @cached_property
    def discounts(self) -> Matrix:
        return _discounts_from(np.array(self.nodes), self.untaped.discounts)

    @cached_property
    def variances(self) -> Cube:
        return _seeded_as("path_variance", self.untaped.variances)

    @cached_property
    def law(self) -> Law:
        law = self.untaped.law
        return _TapedLaw(_seeded_as("mean", law.mean), _seeded_as("deviation", law.deviation), law.interest)

    @cached_property
    def bridges(self) -> Bridges:
        law = getattr(self.untaped, "law", None)
        has_jumps = law is not None and law.cut_at_jumps
        given = self.untaped.whole_bridges if has_jumps else self.untaped.bridges
        whole = Bridges(
            starts=self.log_spot[:-1, 0],
            ends=self.log_spot[1:, 0],
            variance=_seeded_as("bridge_variance", given.variance[:, None])[:, 0],
            skew=_seeded_as("skew", given.skew),
            interest=_interest_of_steps(given.interest),
            draws=given.draws,
        )
        if law is None or not has_jumps:
            return whole
        jump, deviation = (
            _seeded_as("jump", law.jump),
            _term("jump deviation", np.array([[law.jump_deviation]])),
        )
        return law.cut_at_jumps(replace(whole, ends=whole.ends - jump), jump, deviation)

    @cached_property
    def shocks(self) -> Cube:
        return self.as_correlated(self.untaped.shocks[:, : self.model.assets])

    def as_correlated(self, normals: Cube) -> Any:
        """Return [any, asset, path], as it moves with the correlation if it is linear in the shocks."""
        if not self.model.moves_correlation:
            return normals
        return Taped(normals, hand_on=lambda bar, sweep: sweep.context.correlated.append((bar, normals)))

    def _moves_of(self, normals: Cube) -> Any:
        """Return zeros, whose derivative is the dC C^-1 b / 2 by which correlated normals b move."""
        return self.as_correlated(normals) - normals

    def correlated(self, rows: Cube) -> Any:
        """Return C p, which moves by dC p."""
        product = self.model.correlation @ rows
        return product + 2 * self._moves_of(value_of(product)) if self.model.moves_correlation else product

    def solved(self, rows: Cube) -> Any:
        """Return C^-1 p, which moves by -C^-1 dC C^-1 p."""
        moved = rows - 2 * self._moves_of(value_of(rows)) if self.model.moves_correlation else rows
        return self.model.inverse_correlation @ moved
