"""Every first-order sensitivity from one reverse sweep (Giles and Glasserman 2006; Savine 2018).

    the sensitivity in an input = the sum over the terms of  the term's adjoint x its slope in that input

What is swept is the technique's own estimate, less beta x its controls. Their derivatives have mean zero too,
whatever beta is, so it is fitted once, on other paths. The adjoints are summed over groups of paths, and each
slice takes those sums to the market (jacobian.py). The scatter of the groups gives each output its error.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from quietpath.api.traits import ModelTrait, ProductTrait
from quietpath.models.adjoint import Gradient, Terms
from quietpath.numerics.arrays import Cube, Matrix, Vector
from quietpath.numerics.estimates import FOLDS
from quietpath.numerics.groups import GROUPS, group_sums
from quietpath.numerics.moments import Moments, Tally
from quietpath.numerics.philox import Stream
from quietpath.numerics.regression import solve_normal_equations
from quietpath.problem import Problem
from quietpath.sensitivities.finite_differences import has_steady_vega
from quietpath.sensitivities.jacobian import Jacobian
from quietpath.techniques.pricer import ESTIMATE, Sample
from quietpath.techniques.samplers import Block

SWEPT = "swept"  # among a block's rows, it stands for all of a sweep's outputs

_PILOT_PATHS = 1024
_MOST_TABLES = 2400  # of a surface, one a step and asset. Their adjoints take 130 KB each
_MOST_CONTROLS = 3  # of the price's own. Each that does not help adds a twentieth to the variance
_MOST_ERRORS = 7
_LEAST_FOR_CONTROLS = 8 * GROUPS  # paths in a slice


def can_be_swept(problem: Problem) -> bool:
    case = problem.case
    if problem.deterministic or not case.has(ModelTrait.ADJOINT, ProductTrait.ADJOINT):
        return False
    if case.local and problem.steps * case.assets > _MOST_TABLES:
        return False
    has_derivatives = case.has_invertible_correlation and problem.diffusion.can_be_swept
    return has_derivatives and has_steady_vega(problem) and problem.product.can_be_swept(problem.model)


class Sweep:
    def __init__(
        self,
        jacobian: Jacobian,
        terms: Terms,
        sample: Callable[[Cube, int], Sample],
        controls: dict[str, int],
        draw_rows: int,
    ) -> None:
        """`sample` takes draws, and the number of their first path. `controls` gives the row of each that it
        can sweep."""
        self.jacobian, self.problem, self.terms = jacobian, jacobian.problem, terms
        self.sample, self.controls, self.draw_rows = sample, controls, draw_rows
        self.has_exact_controls = self.problem.case.early or not self.problem.case.local

    @cached_property
    def beta(self) -> dict[str, float]:
        if not self.controls:
            return {}
        draws = self.problem.draws(Stream.PILOT, np.arange(min(_PILOT_PATHS, self.problem.block_paths)))
        rows = self.sample(self._own_rows(draws), 0).rows[[0, *self.controls.values()]]
        products = np.cov(rows) + np.outer(*2 * [rows.mean(axis=1) * (np.arange(len(rows)) > 0)])
        beta = solve_normal_equations(products[1:, 1:], products[1:, 0])
        return {name: each for name, each in zip(self.controls, beta.tolist(), strict=True) if each}

    def _own_rows(self, draws: Cube) -> Cube:
        return np.ascontiguousarray(draws[:, -self.draw_rows :])

    def rows(self, draws: Cube, sample: Sample | None = None, ramp_width: float = 1.0) -> "Swept":
        """`sample` is that of these draws, if it has been made already."""
        return Swept((_Term(1.0, self, ramp_width, self._own_rows(draws), sample),))

    def truncation(self, draws: Cube, rows: dict[str, Any]) -> dict[str, Any]:
        """What ramps of twice the width change, which bounds a bias of first order or higher."""
        return {SWEPT: self.rows(draws, ramp_width=2.0) - rows[SWEPT]}


@dataclass(frozen=True)
class _Term:
    coefficient: float
    sweep: Sweep
    ramp_width: float
    draws: Cube
    sample: Sample | None


@dataclass(frozen=True)
class Swept:
    """A block's rows for some sweeps, not yet made. They can be combined and cut as an array of rows can."""

    terms: tuple[_Term, ...]

    def __rmul__(self, factor: float) -> "Swept":
        return Swept(tuple(replace(each, coefficient=factor * each.coefficient) for each in self.terms))

    def __sub__(self, other: "Swept") -> "Swept":
        return Swept(self.terms + (-1.0 * other).terms)

    def __getitem__(self, paths: Any) -> "Swept":
        return Swept(tuple(replace(each, draws=each.draws[paths].copy(), sample=None) for each in self.terms))

    def record(self, tally: Tally, name: str, block: Block) -> None:
        pending = tally.unfinished = tally.unfinished or _Pending()
        assert isinstance(pending, _Pending)
        pending.estimates[name] = [(term.coefficient, pending.add(term, block)) for term in self.terms]


class _Sums:
    """What one sweep has summed in a slice, by group."""

    def __init__(self, sweep: Sweep, ramp_width: float) -> None:
        self.sweep, self.gradient = sweep, Gradient(sweep.terms, ramp_width)
        self.counts, self.controls = np.zeros(GROUPS), np.zeros((2 + _MOST_CONTROLS, GROUPS))
        self.scatter = Tally()  # of the paths' deltas, which shows how few of them carry the variance
        self.last_start: int | None = None

    def add(self, term: _Term, block: Block) -> None:
        sweep, draws, sample, order = (
            self.sweep,
            term.draws,
            term.sample,
            block.sampler.in_groups(block.count),
        )
        counts = 1.0 * (order >= 0)
        weights = counts if block.weights is None else counts * block.weights[order]
        if order.size > block.count:
            draws, sample = draws.take(order, axis=2), None
        sample = sample or sweep.sample(draws, block.start)
        assert sample.pull_back
        seeds = {ESTIMATE: weights} | {name: -beta * weights for name, beta in sweep.beta.items()}
        sample.pull_back(seeds, self.gradient)

        self.counts += group_sums(counts)
        rows = [self._surprise(draws), *sample.rows[1:][: _MOST_CONTROLS * sweep.has_exact_controls]]
        self.controls[: 1 + len(rows)] += group_sums(
            np.array([weights - counts, *(weights * row for row in rows)])
        )
        deltas = np.sum(self.gradient.log_deltas, axis=0)[:, order >= 0]
        self.gradient.log_deltas.clear()
        self.scatter.add(SWEPT, (deltas - deltas.mean(axis=1, keepdims=True))[:, None] ** 2)
        self.last_start = block.start

    def _surprise(self, draws: Cube) -> Vector | float:
        """The number of jumps less its mean, which is most of the noise in their likelihood ratio."""
        if not self.sweep.problem.case.has(ModelTrait.JUMPS):
            return 0.0
        model = self.sweep.problem.gaussian_model
        return model.factor_controls(model.simulate(draws).law)[0]

    @cached_property
    def totals(self) -> dict[str, Matrix]:
        return self.sweep.jacobian(self.gradient)

    @cached_property
    def to_means(self) -> Matrix:
        """[group, group]: from totals to means, less a regression on the controls. Each fold of the groups
        takes its coefficients from the others, so no bias comes in."""
        per_path = 1 / np.maximum(self.counts, 1)
        controls, operator = self.controls * per_path, np.eye(GROUPS)
        for fold in range(FOLDS if controls.any() and self.counts.sum() >= _LEAST_FOR_CONTROLS else 0):
            own = np.arange(GROUPS) % FOLDS == fold
            mean, scatter = controls[:, ~own].mean(axis=1), controls[:, ~own].std(axis=1)
            # A control whose mean is plainly not zero varies only on paths that were not drawn.
            varies = np.abs(mean) * np.sqrt(np.sum(~own)) < _MOST_ERRORS * scatter
            others = (controls[:, ~own] - mean[:, None]) * varies[:, None]
            operator[np.ix_(~own, own)] = (
                -solve_normal_equations(others @ others.T, others.T) @ controls[:, own]
            )
        return per_path[:, None] * operator


class _Pending:
    def __init__(self) -> None:
        self.sums: dict[tuple[Sweep, float, bool], _Sums] = {}
        self.estimates: dict[str, list[tuple[float, _Sums]]] = {}  # each is a combination of sums

    def add(self, term: _Term, block: Block) -> _Sums:
        """A block is swept once, however many estimates and checks it goes into."""
        key = term.sweep, term.ramp_width, block.is_part
        if key not in self.sums:
            self.sums[key] = _Sums(term.sweep, term.ramp_width)
        if self.sums[key].last_start != block.start:
            self.sums[key].add(term, block)
        return self.sums[key]

    def finish(self, tally: Tally) -> None:
        found = Tally()
        for estimate, terms in self.estimates.items():
            first = terms[0][1]
            for name in first.totals:
                means = sum(factor * sums.totals[name] @ sums.to_means for factor, sums in terms)
                found[estimate.replace(SWEPT, name)] = Moments.of_means(first.counts, np.transpose(means))
                if estimate == SWEPT:
                    found[f"{name} seen"] = _share_that_moved(first, name)
            if estimate == SWEPT:
                found[f"{SWEPT} scatter"] = first.scatter[SWEPT]
        tally.merge(found)


def _share_that_moved(sums: _Sums, name: str) -> Moments:
    """If n paths fall at random into the groups, a share exp(-n / GROUPS) of those stay empty."""
    paths, filled = sums.counts.sum(keepdims=True), np.count_nonzero(sums.totals[name], axis=1)
    moved = -GROUPS * np.log1p(-filled / (GROUPS + 0.5))
    for output in np.flatnonzero(filled == 0):
        moved[output] = paths[0] * sums.sweep.jacobian.moves_nothing(name, output)
    return Moments.of_means(paths, moved[None] / paths)
