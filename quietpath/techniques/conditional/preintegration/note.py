"""A worst-of or best-of note under Black-Scholes, integrated over one normal z that lifts its whole path.

Let b be the assets' correlated shocks, C their correlation, and g a unit vector over the steps. Let l be a
positive loading for each asset, scaled so that l' C^-1 l = 1. Then

    z = the sum over the steps of  g w . b,        w = C^-1 l

is a standard normal, whose covariances with a step's shocks are l g. Given all that is independent of z, each
log spot is therefore a straight line in it, with the slope l x the sum so far of g x deviation. Every
trigger on every date becomes a point on the one axis (edges.py), and the note's value between those points
has a closed form (legs.py). This is preintegration (Griewank, Kuo, Leovey and Sloan 2018).

What is left has no jump, not even in the coupons that the note remembers. So Sobol points do well on it, and
its derivatives need no smoothing and have no bias. But z has only a small share of the noise up to a very
early date, so a trigger there would stay almost as sharp as a jump. `Case.can_be_preintegrated` rules it out.
"""

from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np

from quietpath.models.adjoint import Adjoint, Gradient, TermArrays
from quietpath.models.conditionally_gaussian import GaussianPaths
from quietpath.models.diffusion import LEAST_VARIANCE
from quietpath.numerics.arrays import Cube, Matrix, Vector, earlier_sums
from quietpath.numerics.groups import GROUPS
from quietpath.numerics.normal import cdf, density
from quietpath.problem import Problem
from quietpath.products.script.adjoint.swept_script import pull_back_payments
from quietpath.techniques.conditional.preintegration.edges import Edges, Lines, LineSeeds
from quietpath.techniques.conditional.preintegration.legs import Coupons, Loss, RunningLeast
from quietpath.techniques.conditional.script_survival import LEAST_WIDENING, ScriptSurvival, widening_for
from quietpath.techniques.pricer import ESTIMATE, MOST_ROTATED, Pricer, Sample, Seeds

# Counted nanoseconds on a path: for each observation, and with memory for each pair of them.
_OBSERVATION_COST, _PAIR_COST = 15.0, 0.4


def preintegrated(problem: Problem) -> Pricer:
    """A scenario may pass a date, take away a volatility or bring a trigger near. Survival then serves."""
    first_variances = problem.model.variance[: problem.scripted.nodes[0]].sum(axis=0)
    suits = problem.case.home.can_be_preintegrated and first_variances.min() > LEAST_VARIANCE
    return Preintegrated(problem) if suits else ScriptSurvival(problem)


class Preintegrated(Pricer):
    differentiable = False
    smooth = kinked = True  # which asset decides a trigger is still sampled
    has_own_adjoint = has_active_subspace = True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.product, self.model = problem.scripted, problem.gaussian_model
        assert self.product.contract.note
        self.note = note = self.product.contract.note
        self.observed = self.product.nodes[note.observations]

        # Equal loadings would smooth a calm asset's triggers least, and equal slopes would leave a volatile
        # asset most of its noise. Half way between them, the Greeks' largest error was least.
        home = problem.case.home
        loadings = home.usual_volatilities**-0.5
        self.loadings = loadings / np.sqrt(loadings @ self.model.inverse_correlation @ loadings)  # l
        self.weights = self.model.inverse_correlation @ self.loadings  # w
        self.direction = self._direction()  # g
        deviations = self.model.average_law().deviation[:, :, 0]
        self.reach = earlier_sums(self.direction[:, None] * deviations)  # [node, asset]: the slopes over l

        remoteness = note.remoteness(home.market.spot, home.usual_volatilities.max())
        self.widening = widening_for(remoteness)
        self.errs_in_tails = self.widening > LEAST_WIDENING

        pairs = note.has_memory * self.observed.size**2 / 2
        self.cost = 1 + (_OBSERVATION_COST * self.observed.size + _PAIR_COST * pairs) / problem.path_cost

    def _direction(self) -> Vector:
        """Its density in time is 1 / (t + half a usual period), so the n-th period has the weight 1 / n.

        The early periods then move enough to smooth their own triggers, and every later date feels them too.
        An even density would suit the price as well, but leaves half as much error again in the deltas.
        """
        times = self.problem.timeline.times  # which no Greek's shift changes
        middles = (times[1:] + times[:-1]) / 2
        direction = np.sqrt(np.diff(times)) / (middles + self.note.usual_period / 2)
        return direction / np.linalg.norm(direction)

    @cached_property
    def on_draws(self) -> Vector:
        """z, as a unit vector in all of a path's draws."""
        return np.outer(self.direction, self.weights @ self.model.root).ravel()

    @cached_property
    def rotation(self) -> Matrix | None:  # type: ignore[override]
        """If every trigger is remote, all the error lies in the tails of what z leaves. The sampler widens
        its leading coordinates, so those are made the principal components of that."""
        if not self.errs_in_tails or self.on_draws.size > MOST_ROTATED:
            return None
        motions = np.kron(np.tri(self.problem.steps) * np.sqrt(self.model.lengths), self.model.root)
        left = motions - np.outer(motions @ self.on_draws, self.on_draws)
        _, components = np.linalg.eigh(left.T @ left)
        return np.ascontiguousarray(components[:, ::-1], float)

    @cached_property
    def discounts(self) -> Matrix:
        """[payment, 1]: what the notional is worth today, if it is paid then."""
        product = self.product
        any_path = self.model.simulate(np.zeros((self.problem.steps, self.draw_rows, 1)))
        notionals = np.full((product.contract.payment_dates.size, 1), self.note.notional)
        return product.discounted(notionals, any_path, range(product.nodes.size))

    def terms(self) -> TermArrays:
        return super().terms() | {"reach": self.reach}

    def sample(self, draws: Cube) -> Sample:
        paths = self.model.simulate(draws)
        drawn = self.on_draws @ draws.reshape(self.on_draws.size, -1)
        slopes = self.loadings * self.reach
        legs = _Legs(self, Lines(self.note.side, np.log(self.note.weights), paths.log_spot, slopes, drawn))

        payments = legs.amounts()
        payments *= self.discounts
        dates = np.arange(self.product.nodes.size)
        alive_after = legs.alive[np.searchsorted(self.note.observations, dates, side="right")]
        ledger = self.product.weighted_ledger(payments, alive_after)
        pull_back = partial(self._pull_back, paths, legs, payments)
        return Sample(payments.sum(axis=0)[None], ledger=ledger, pull_back=pull_back)

    def _pull_back(
        self, paths: GaussianPaths, legs: "_Legs", payments: Matrix, seeds: Seeds, gradient: Gradient
    ) -> None:
        """z is held still. A change dC moves the shocks b by dC C^-1 b / 2 (models/diffusion.py), and so
        moves their covariances l with z by dC w / 2."""
        adjoint, weights = Adjoint(paths, gradient), seeds[ESTIMATE]
        pull_back_payments(self.product, weights * payments, adjoint)
        lines_bar = LineSeeds(adjoint.log_spot, np.zeros((*self.reach.shape, GROUPS)))
        legs.pull_back(self.discounts * weights, lines_bar)
        gradient["reach"][:] += self.loadings[:, None] * lines_bar.slopes
        if "correlation" in gradient:
            loadings_bar = np.einsum("na,nag->ag", self.reach, lines_bar.slopes)
            gradient["correlation"][:] += loadings_bar[:, None] * self.weights[:, None] / 2
        adjoint.sweep()


class _Legs:
    """What a block of paths is expected to pay, for a notional of 1."""

    def __init__(self, pricer: Preintegrated, lines: Lines) -> None:
        self.note = note = pricer.note
        nodes, observed = pricer.product.nodes, pricer.observed
        self.payment_dates = pricer.product.contract.payment_dates

        self.calls = Edges(lines, observed, note.call_levels)
        self.uncalled = RunningLeast(self.calls.z)
        self.alive = np.ones((observed.size + 1, lines.drawn.size))  # today, and after each observation
        self.alive[1:] = cdf(self.uncalled.least)

        self.barriers = Edges(lines, observed, note.coupon_barrier)
        earned = np.full(observed.size, note.coupon)
        earned[:1] += note.owed
        self.coupons = Coupons(self.alive[:-1], self.barriers.z, earned, note.has_memory)

        self.watches = Edges(lines, nodes[note.watched], note.protection)
        self.par = Edges(lines, nodes[-1:], 1.0)
        self.tops = np.array([self.par.z[0], self.uncalled.least[-1], self.watches.z.max(axis=0)])
        self.loss = Loss(lines, nodes[-1], self.tops.min(axis=0))

    def amounts(self) -> Matrix:
        """[payment, path]. An observation with no coupon and no call has no payment."""
        amounts = np.empty((self.payment_dates.size, self.alive.shape[1]))
        amounts[-1] = 0.0
        for k, row in self._paying_observations():
            amounts[row] = self.alive[k] - self.alive[k + 1] + self.coupons.paid[k]
        amounts[-1] += self.alive[-1] - self.loss.value
        return amounts

    def _paying_observations(self) -> Iterator[tuple[int, int]]:
        """Each one's number, and that of its payment."""
        rows = {date: row for row, date in enumerate(self.payment_dates.tolist())}
        return ((k, rows[date]) for k, date in enumerate(self.note.observations.tolist()) if date in rows)

    def pull_back(self, amounts_bar: Matrix, seeds: LineSeeds) -> None:
        observed_bar = np.zeros_like(self.coupons.paid)
        for k, row in self._paying_observations():
            observed_bar[k] = amounts_bar[row]
        alive_bar = np.zeros_like(self.alive)
        alive_bar[:-1] = observed_bar
        alive_bar[1:] -= observed_bar
        alive_bar[-1] += amounts_bar[-1]
        self.barriers.pull_back(self.coupons.pull_back(observed_bar, alive_bar[:-1]), seeds)

        top_bar = self.loss.pull_back(-amounts_bar[-1], seeds)
        par_bar, uncalled_bar, watch_bar = _to_the_first(self.tops == self.tops.min(axis=0), top_bar)
        self.par.pull_back(par_bar[None], seeds)
        self.watches.pull_back(_to_the_first(self.watches.z == self.tops[2], watch_bar), seeds)
        least_bar = alive_bar[1:] * density(self.uncalled.least)
        least_bar[-1] += uncalled_bar
        self.calls.pull_back(self.uncalled.pull_back(least_bar), seeds)


def _to_the_first(is_chosen: Matrix, bar: Vector) -> Matrix:
    """Each path's adjoint goes to the first of its rows that is chosen, since two may tie."""
    shares, left = np.empty(is_chosen.shape), bar.copy()
    for share, chosen in zip(shares, is_chosen, strict=True):
        np.multiply(left, chosen, out=share)
        left -= share
    return shares
