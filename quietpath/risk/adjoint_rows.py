"""How a sweep's outputs are accumulated. They are too many to be made for each path, or even for each block.

So a block only adds to its sweep's adjoints, by group. At the end of a slice those are taken to the market
once, and each estimate and each check on its bias is a combination of the results.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from quietpath.api.requests import VEGA_BUCKETS
from quietpath.models.adjoint import Gradient
from quietpath.numerics.arrays import Array, Cube, Indices, Matrix, Vector
from quietpath.numerics.estimates import FOLDS, MOST_ERRORS
from quietpath.numerics.functions import TINY
from quietpath.numerics.groups import GROUPS, group_sums
from quietpath.numerics.moments import Accumulator, Moments
from quietpath.numerics.regression import solve_normal_equations
from quietpath.risk.adjoint import Sweep
from quietpath.risk.route import Route, Rows
from quietpath.techniques.pricer import ESTIMATE, MARTINGALE, Pricer, Sample
from quietpath.techniques.samplers import Block

ADJOINT_ROWS = "adjoint"  # among a block's rows, it stands for all of a sweep's outputs

_MOST_CONTROLS = 3  # of the price's own. Each that does not help adds a twentieth to the variance
_LEAST_FOR_CONTROLS = 8 * GROUPS  # paths in a slice
_MOST_BETA = 1.5  # on a martingale, whose coefficient would be 1 if it were perfect
_FEW_PAY = 0.6  # if no more of a block's paths do, it is quicker to walk those again and sweep them alone


@dataclass(frozen=True)
class Term:
    coefficient: float
    sweep: Sweep
    draws: Cube
    sample: Sample | None
    checks_call_spreads: bool = False


@dataclass(frozen=True)
class AdjointRows:
    """A block's rows for some sweeps, not yet made. They can be combined and cut as an array of rows can."""

    terms: tuple[Term, ...]

    @classmethod
    def of(cls, sweep: Sweep, draws: Cube, sample: Sample | None) -> "AdjointRows":
        """Return the rows of one sweep on `draws`. `sample` is that of these draws, if it is already made."""
        return cls((Term(1.0, sweep, sweep.pricer.own_rows(draws), sample),))

    def __rmul__(self, factor: float) -> "AdjointRows":
        return AdjointRows(tuple(replace(each, coefficient=factor * each.coefficient) for each in self.terms))

    def __sub__(self, other: "AdjointRows") -> "AdjointRows":
        return AdjointRows(self.terms + (-1.0 * other).terms)

    def __getitem__(self, paths: Any) -> "AdjointRows":
        return AdjointRows(tuple(replace(each, draws=each.draws[paths], sample=None) for each in self.terms))

    def checking_call_spreads(self) -> "AdjointRows":
        """Return rows that bound the bias of call-spread smoothing, by what wider spreads change."""
        return AdjointRows(tuple(replace(each, checks_call_spreads=True) for each in self.terms))

    def record(self, accumulator: Accumulator, name: str, block: Block) -> None:
        pending = accumulator.unfinished = accumulator.unfinished or _Pending()
        assert isinstance(pending, _Pending)
        pending.estimates[name] = [(term.coefficient, pending.add(term, block)) for term in self.terms]


class SweptGreeks(Route):
    method = "adjoint"

    def __init__(self, sweep: Sweep, price: Pricer) -> None:
        pricer = sweep.pricer
        self.sweep, self.names, self.is_of_the_price = sweep, list(sweep.jacobian.outputs), pricer is price
        self.cost = (pricer.sweep_cost + (not self.is_of_the_price)) * pricer.cost / price.cost
        self.is_rough, self.knows_of_all_paths = not pricer.has_continuous_payoff, pricer.smooth

    def rows(self, draws: Cube, start: int, price: Sample) -> Rows:
        return {ADJOINT_ROWS: AdjointRows.of(self.sweep, draws, price if self.is_of_the_price else None)}

    def gains(self, name: str) -> Vector:
        return self.sweep.jacobian.gains(name)


class _Sums:
    """What one sweep has summed in a slice, by group."""

    def __init__(self, sweep: Sweep, checks_call_spreads: bool) -> None:
        self.sweep, self.gradient = sweep, Gradient(sweep.terms, checks_call_spreads)
        self.beta = {} if checks_call_spreads else sweep.beta
        self.martingale = Gradient(sweep.terms) if sweep.has_martingale and not checks_call_spreads else None
        self.counts, self.controls = np.zeros(GROUPS), np.zeros((2 + _MOST_CONTROLS, GROUPS))
        self.scatter = Accumulator()  # of the paths' deltas, which shows how few of them carry the variance
        self.last_start: int | None = None

    def add(self, term: Term, block: Block) -> None:
        sweep = self.sweep
        draws = term.draws
        sample = term.sample
        order = block.sampler.in_groups(block.count)
        counts = 1.0 * (order >= 0)
        weights: Array = counts if block.weights is None else counts * block.weights[order]
        if order.size > block.count:
            draws, sample = draws.take(order, axis=2), None
        sample = sample or sweep.pricer.sample_from(np.ascontiguousarray(draws), block.start)
        self.counts += group_sums(counts)
        rows = [sweep.problem.model.score_control(draws), *sample.rows[sweep.exact_rows[:_MOST_CONTROLS]]]
        self.controls[: 1 + len(rows)] += group_sums(
            np.array([weights - counts, *(weights * row for row in rows)])
        )

        deltas = self._pull_back(sample, draws, weights, block.start)
        self.scatter.add(ADJOINT_ROWS, (counts * (deltas - deltas.mean(axis=1, keepdims=True)))[:, None] ** 2)
        self.last_start = block.start

    def _pull_back(self, sample: Sample, draws: Cube, weights: Vector, start: int) -> Matrix:
        """Sweep the sample into the gradients, and return each path's delta in each log spot."""
        sweep, taken = self.sweep, np.arange(weights.size)
        may_leave_out = sweep.problem.product.is_flat_where_it_pays_nothing and not self.beta
        if may_leave_out and (paying := _in_their_groups(sample.rows[0] != 0)).size <= _FEW_PAY * taken.size:
            taken, sample = paying, sweep.pricer.sample_from(draws.take(paying, axis=2), start)
        assert sample.pull_back
        seeds: dict[str, Any] = {name: -beta * weights[taken] for name, beta in self.beta.items()}
        seeds[ESTIMATE] = weights[taken]
        sample.pull_back(seeds, self.gradient)
        if self.martingale:
            sample.pull_back({MARTINGALE: weights}, self.martingale)
            self.martingale.log_deltas.clear()

        deltas = np.zeros((sweep.problem.model.assets, weights.size))
        deltas[:, taken] = sum(self.gradient.log_deltas)
        self.gradient.log_deltas.clear()
        return deltas

    @cached_property
    def totals(self) -> dict[str, Matrix]:
        return self.sweep.jacobian(self.gradient)

    @cached_property
    def means(self) -> dict[str, Matrix]:
        """Return each group's mean of the outputs, less the controls, by name: [output, group]."""
        found = {name: totals @ self._to_means for name, totals in self.totals.items()}
        if not self.martingale or self.counts.sum() < _LEAST_FOR_CONTROLS:
            return found
        slopes = self.sweep.jacobian(self.martingale)
        for name, means in found.items():
            # An asset's buckets take the coefficient of their sum, so that they still add up to its vega.
            sharing = self.sweep.problem.tents.size if name == VEGA_BUCKETS else 1
            found[name] = _less_own_control(means, slopes[name] @ self._to_means, sharing)
        return found

    @cached_property
    def _to_means(self) -> Matrix:
        """Return the matrix [group, group] that takes totals to means, less a regression on the controls.

        Each fold of the groups takes its coefficients from the others, so no bias comes in.
        """
        per_path = 1 / np.maximum(self.counts, 1)
        controls, operator = self.controls * per_path, np.eye(GROUPS)
        for fold in range(FOLDS if controls.any() and self.counts.sum() >= _LEAST_FOR_CONTROLS else 0):
            own = np.arange(GROUPS) % FOLDS == fold
            mean, scatter = controls[:, ~own].mean(axis=1), controls[:, ~own].std(axis=1)
            # A control whose mean is plainly not zero varies only on paths that were not drawn.
            varies = np.abs(mean) * np.sqrt(np.sum(~own)) < MOST_ERRORS * scatter
            others = (controls[:, ~own] - mean[:, None]) * varies[:, None]
            operator[np.ix_(~own, own)] = (
                -solve_normal_equations(others @ others.T, others.T) @ controls[:, own]
            )
        return per_path[:, None] * operator


def _less_own_control(means: Matrix, controls: Matrix, sharing: int) -> Matrix:
    """Return each output's `means` less a multiple of its own control.

    Each run of `sharing` outputs has one coefficient, which each fold of the groups takes from the others.
    """
    found = means.copy()
    sums, sums_of_controls = (each.reshape(-1, sharing, GROUPS).sum(axis=1) for each in (means, controls))
    for fold in range(FOLDS):
        own = np.arange(GROUPS) % FOLDS == fold
        y, x = sums[:, ~own], sums_of_controls[:, ~own]
        beta = np.sum((y - y.mean(axis=1, keepdims=True)) * x, axis=1) / (np.sum(x * x, axis=1) + TINY)
        found[:, own] -= np.clip(beta, 0.0, _MOST_BETA).repeat(sharing)[:, None] * controls[:, own]
    return found


def _in_their_groups(wanted: Array) -> Indices:
    """Return the wanted paths, each still in its own group, and as few others as fill the groups equally."""
    by_group = wanted.reshape(-1, GROUPS)
    rounds = np.argsort(~by_group, axis=0, kind="stable")[: max(by_group.sum(axis=0).max(), 1)]
    return (rounds * GROUPS + np.arange(GROUPS)).ravel()


class _Pending:
    def __init__(self) -> None:
        self.sums: dict[tuple[Sweep, bool, bool], _Sums] = {}
        self.estimates: dict[str, list[tuple[float, _Sums]]] = {}  # each is a combination of sums

    def add(self, term: Term, block: Block) -> _Sums:
        """Add the block to its sweep's sums, and return them.

        A block is swept once, however many estimates and checks it goes into.
        """
        key = term.sweep, term.checks_call_spreads, block.is_part
        if key not in self.sums:
            self.sums[key] = _Sums(term.sweep, term.checks_call_spreads)
        if self.sums[key].last_start != block.start:
            self.sums[key].add(term, block)
        return self.sums[key]

    def finish(self, accumulator: Accumulator) -> None:
        found = Accumulator()
        for estimate, terms in self.estimates.items():
            first = terms[0][1]
            for name in first.totals:
                means = sum(factor * sums.means[name] for factor, sums in terms)
                key = estimate.replace(ADJOINT_ROWS, name)
                found[key] = Moments.of_means(first.counts, np.transpose(means))
                if estimate == ADJOINT_ROWS:
                    found[f"{name} seen"] = _share_that_moved(first, name)
            if estimate == ADJOINT_ROWS:
                found[f"{ADJOINT_ROWS} scatter"] = first.scatter[ADJOINT_ROWS]
        accumulator.merge(found)


def _share_that_moved(sums: _Sums, name: str) -> Moments:
    """Return the share of the paths that moved each output, estimated from the groups with nonzero totals.

    If n paths fall at random into the groups, a share exp(-n / GROUPS) of those stay empty.
    """
    paths, filled = sums.counts.sum(keepdims=True), np.count_nonzero(sums.totals[name], axis=1)
    moved = -GROUPS * np.log1p(-filled / (GROUPS + 0.5))
    moved[sums.sweep.jacobian.moves_nothing(name)] = paths
    return Moments.of_means(paths, moved[None] / paths)
