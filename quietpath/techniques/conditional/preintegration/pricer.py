"""A script under Black-Scholes, integrated over one normal z that lifts its whole path.

Let b be the assets' correlated shocks, C their correlation, and g a unit vector over the steps. Let l be a
positive loading for each asset, scaled so that l' C^-1 l = 1. Then

    z = the sum over the steps of  g w . b,        w = C^-1 l

is a standard normal, whose covariances with a step's shocks are l g. Given all that is independent of z, each
log spot is therefore a straight line in it, with the slope l x the sum so far of g x deviation. Every trigger
on every date becomes a point on the one axis (api/script/whole_path/), and the value between those points has
a closed form (integrals.py). This is preintegration (Griewank, Kuo, Leovey and Sloan 2018).

What is left has no jump, not even in what the script remembers. So Sobol points do well on it, and its
derivatives need no smoothing and have no bias. But z has only a small share of the noise up to a very early
date, so a trigger there would stay almost as sharp as a jump. planning/preintegration.py rules that out.
"""

import functools
from functools import cached_property
from typing import Any

import numpy as np

from quietpath.compiler.taped import Taped, value_of
from quietpath.models.adjoint import Adjoint, Gradient, TermArrays
from quietpath.models.diffusion import LEAST_VARIANCE
from quietpath.models.taped_paths import TapedPaths
from quietpath.numerics.arrays import Cube, Matrix, Vector, earlier_sums
from quietpath.planning.capabilities import CONDITIONINGS
from quietpath.planning.preintegration import standardised_moneyness, usual_period
from quietpath.problem import Problem
from quietpath.techniques.conditional.preintegration.integrals import Integrals, Spots
from quietpath.techniques.conditional.script_survival import LEAST_TAIL_SCALE, ScriptSurvival, tail_scale_for
from quietpath.techniques.pricer import ESTIMATE, MOST_ROTATED, Pricer, Sample, Seeds

# Counted nanoseconds on a path: for each line, each run, each join or pair, and each asset's part of a level.
_LINE_COST, _RUN_COST, _JOIN_COST, _PART_COST = 0.7, 4.0, 0.6, 15.0

_integrals_of = functools.lru_cache(4)(Integrals)  # which all the bumps of a Greek share


def preintegrated(problem: Problem) -> Pricer:
    """Return the preintegrated pricer, or the next best if a scenario passes a date or nears a trigger."""
    contract, case = problem.scripted.contract, problem.case
    first_variances = problem.model.variance[: problem.scripted.nodes[contract.reads_spots[0]]].sum(axis=0)
    if case.base.can_be_preintegrated and first_variances.min() > LEAST_VARIANCE:
        return Preintegrated(problem)
    return ScriptSurvival(problem) if CONDITIONINGS["survival"](case) else Pricer(problem)


class Preintegrated(Pricer):
    smooth = kinked = True  # which asset decides a trigger is still sampled
    has_own_adjoint = has_active_subspace = True
    is_taped = False

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.product, self.model, base = problem.scripted, problem.gaussian_model, problem.case.base
        layout = self.product.contract.whole_path
        assert layout
        self.integrals = _integrals_of(layout)

        self.loadings = _loadings(base.usual_volatilities, self.model.inverse_correlation)  # l
        self.direction = self._direction()  # g
        deviations = self.model.average_law().deviation
        self.reach = earlier_sums(self.direction[:, None, None] * deviations)  # the slopes over l

        spots, volatility = base.market.spot, base.usual_volatilities.max()
        self.tail_scale = tail_scale_for(standardised_moneyness(self.product.contract, spots, volatility))
        self.errs_in_tails = self.tail_scale > LEAST_TAIL_SCALE

        parts = sum(each.dates.size * each.assets.size for each in layout.levels)
        work = _LINE_COST * layout.lines.dates.size + _RUN_COST * layout.lines.ends.size
        work += _JOIN_COST * (layout.joins.firsts.size + layout.pairs) + _PART_COST * parts
        self.cost = 1 + work / problem.path_cost

    def _direction(self) -> Vector:
        """Return g, the unit vector over the steps along which z moves the path.

        Its density in time is 1 / (t + half a usual period), so the n-th period has the weight 1 / n. The
        early periods then move enough to smooth their own triggers, and every later date feels them too. An
        even density would suit the price as well, but leaves half as much error again in the deltas.
        """
        times = self.problem.timeline.times  # which no Greek's shift changes
        middles = (times[1:] + times[:-1]) / 2
        direction = np.sqrt(np.diff(times)) / (middles + usual_period(self.product.contract) / 2)
        return direction / np.linalg.norm(direction)

    @cached_property
    def on_draws(self) -> Vector:
        """Return z as a unit vector in all of a path's draws."""
        return np.outer(
            self.direction, self.model.inverse_correlation @ self.loadings @ self.model.root
        ).ravel()

    @cached_property
    def rotation(self) -> Matrix | None:  # type: ignore[override]
        """Return the principal components of the Brownian motions given z, or None for no rotation.

        If every trigger is remote, all the error lies in the tails of what z leaves. The sampler scales the
        variance of its leading coordinates, so those are made these components.
        """
        if not self.errs_in_tails or self.on_draws.size > MOST_ROTATED:
            return None
        motions = np.kron(np.tri(self.problem.steps) * np.sqrt(self.model.lengths), self.model.root)
        left = motions - np.outer(motions @ self.on_draws, self.on_draws)
        _, components = np.linalg.eigh(left.T @ left)
        return np.ascontiguousarray(components[:, ::-1], float)

    @cached_property
    def discounts(self) -> Matrix:
        """Return what one unit of each payment is worth today, [payment, 1]."""
        product = self.product
        any_path = self.model.simulate(np.zeros((self.problem.steps, self.draw_rows, 1)))
        units = np.ones((product.contract.payment_dates.size, 1))
        return product.schedule.discounted(units, any_path, range(product.nodes.size))

    def terms(self) -> TermArrays:
        """Return the terms that the adjoint sweep differentiates, with the log spots' slopes in z.

        A sweep holds z fixed. A change dC moves the shocks b by dC C^-1 b / 2 (models/diffusion.py), and so
        moves their covariances l with z by dC w / 2.
        """
        base = self.problem.case.base
        inverse = np.linalg.inv(base.market.correlation)
        loadings = _loadings(base.usual_volatilities, inverse)
        moved = loadings + (self.model.correlation - base.market.correlation) @ inverse @ loadings / 2
        return super().terms() | {name: term[:, :, 0] for name, term in self._slopes(moved).items()}

    def _slopes(self, loadings: Vector) -> dict[str, Cube]:
        """Return the log spots' slopes in z, and their reciprocals.

        The reciprocal of a zero slope is set to 0, since no trigger falls on a node that z does not move.
        """
        slopes = loadings[:, None] * self.reach
        return {
            "slopes": slopes,
            "per_slopes": np.divide(1, slopes, out=np.zeros_like(slopes), where=slopes > 0),
        }

    def expect_derivatives(self) -> None:
        self.is_taped = True

    def sample(self, draws: Cube) -> Sample:
        paths = self.model.simulate(draws)
        log_spot, slopes = paths.log_spot, self._slopes(self.loadings)
        if self.is_taped:
            log_spot = TapedPaths(paths).log_spot
            slopes = {name: _summed_by_group(name, term) for name, term in slopes.items()}
        drawn = self.on_draws @ draws.reshape(self.on_draws.size, -1)
        amounts, alive = self.integrals(Spots(log_spot, **slopes, drawn=drawn, nodes=self.product.nodes))
        payments = self.discounts * value_of(amounts)

        def pull_back(seeds: Seeds, gradient: Gradient) -> None:
            assert self.is_taped
            adjoint = Adjoint(paths, gradient)
            self.product.schedule.pull_back(seeds[ESTIMATE] * payments, adjoint)
            adjoint.seed(amounts, self.discounts * seeds[ESTIMATE])
            adjoint.sweep()

        ledger = self.product.weighted_ledger(payments, alive)
        return Sample(payments.sum(axis=0)[None], ledger=ledger, pull_back=pull_back)


def _loadings(volatilities: Vector, inverse_correlation: Matrix) -> Vector:
    """Return the loadings l, in proportion to volatility^(-1/2) and scaled so that l' C^-1 l = 1.

    Equal loadings would smooth a calm asset's triggers least, and equal slopes would leave a volatile asset
    most of its noise. Half way between them, the Greeks' largest error was least.
    """
    loadings = volatilities**-0.5
    return loadings / np.sqrt(loadings @ inverse_correlation @ loadings)


def _summed_by_group(term: str, value: Cube) -> Any:
    """Return a leaf that is one of the pricer's own terms. Only formulas may read it."""
    return Taped(value, sums=lambda sweep: sweep.context.gradient[term])
