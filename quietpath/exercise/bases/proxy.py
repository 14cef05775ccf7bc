"""The basis for a call or put on a diffusion whose next date has no known law: its Black-Scholes proxy's.

From each state, the proxy takes one period on the same Brownian motions. That step is exactly lognormal, so
the proxy's own increments have mean zero whatever the model does. Let r_i be spot i's deviation over the
period against the proxy's, and D_i the underlying's slope in its log. A rainbow has three sets of D, which
lean less and less on its leader. For each set, r is the mean of the r_i, weighted by |D|.

    features      the proxy's, F; and for each set, r times the first dozen of F, and r^2 times two
    increments    the proxy's, times the first r; and for each set, the sum of D_i (G_i - (1 - e) r g_i),
                  and the sum of |D_i| r_i N_i if each asset has a factor with a noise N_i of its own
    loadings      the proxy's

G is a spot's growth over its forward, less 1, and g is the proxy's. So those sums bring what the proxy misses
of the first-order moves, which is most of the variance. Where the model is its own proxy, r - 1 and G - r g
are only rounding, which a regression would scale up and fit. So r stands for r - 1, and e is small but not 0.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np

from quietpath.api.traits import ProductTrait
from quietpath.exercise.bases.basis import HedgingBasis, products
from quietpath.exercise.bermudan_option import BermudanOption
from quietpath.exercise.stopping_problem import Trajectory
from quietpath.models.black_scholes import BlackScholesModel
from quietpath.numerics.arrays import Cube, Matrix

_SCALED_FEATURES = 12
_SOFTNESS = np.array([0.35, 0.1, 1.2])  # of the deviation that is left: how far behind an asset still counts
_MOST_RATIO = 4.0  # of the r_i, which multiply features and would otherwise have no bound
_BALLAST = 1e-3  # e
_COST_PER_ASSET = 60.0  # counted nanoseconds


def _proxy(bermudan: BermudanOption) -> BermudanOption:
    return bermudan.on(replace(bermudan.problem, model=BlackScholesModel.like(bermudan.model)))


class ProxyBasis(HedgingBasis):
    bermudan: BermudanOption

    def __init__(self, bermudan: BermudanOption, basis_for: Callable[[BermudanOption], HedgingBasis]) -> None:
        super().__init__(bermudan)
        self.proxy = _proxy(bermudan)
        self.basis = basis_for(self.proxy)
        self.cost = self.basis.cost + _COST_PER_ASSET * bermudan.model.assets
        self.remaining = np.sqrt(np.cumsum(bermudan.variance.mean(axis=1)[::-1])[::-1])

    @property
    def shape(self) -> dict[str, Any]:
        return self.basis.shape

    def on(self, bermudan: BermudanOption) -> Self:
        return type(self)(bermudan, self.basis.on)

    def _slopes(self, date: int, log_spots: Matrix) -> Cube:
        """Return D, the underlying's slopes in the log spots, [set, asset, path]."""
        bermudan, weights = self.bermudan, self.bermudan.weights[:, None]
        if bermudan.geometric:
            return (weights * bermudan.underlying(log_spots))[None]
        holdings = weights * np.exp(log_spots)
        if not bermudan.rainbow:
            return holdings[None]
        scores = (1 if bermudan.has(ProductTrait.ON_MAXIMUM) else -1) * (log_spots + np.log(weights))
        leads = np.exp(
            (scores - scores.max(axis=0)) / (_SOFTNESS[:, None, None] * self.remaining[date] + 1e-6)
        )
        return holdings * leads / leads.sum(axis=1, keepdims=True)

    def _ratios(self, date: int, state: Matrix, slopes: Cube) -> tuple[Matrix, Matrix]:
        """Return the ratios r_i of standard deviations, and their weighted mean r for each set."""
        bermudan, sizes = self.bermudan, np.abs(slopes) + 1e-300
        own = bermudan.model.variance_given(bermudan.steps(date), state)
        ratios = np.minimum(np.sqrt((own + 1e-30) / (bermudan.variance[date, :, None] + 1e-30)), _MOST_RATIO)
        return ratios, np.sum(sizes * ratios, axis=1) / sizes.sum(axis=1)

    def features(self, date: int, state: Matrix) -> Matrix:
        log_spots = state[: self.bermudan.model.assets]
        features = self.basis.features(date, log_spots)
        _, means = self._ratios(date, state, self._slopes(date, log_spots))
        scaled = products(means, features[:_SCALED_FEATURES]), products(means**2, features[:2])
        return np.concatenate([features, *scaled])

    def hedges(self, trajectory: Trajectory, period: int) -> tuple[Matrix, Matrix]:
        bermudan, model, date = self.bermudan, self.bermudan.model, trajectory.first + period
        state, log_spots = trajectory.states[period], trajectory.states[period, : model.assets]
        steps = slice(*(bermudan.nodes[date : date + 2] - bermudan.nodes[trajectory.first]))
        proxy_step = self.proxy.simulate(model.proxy_draws(trajectory.draws[steps]), date, log_spots)
        loadings, proxy_increments = self.basis.hedges(proxy_step, 0)

        assert trajectory.paths
        own_growth = np.expm1(model.martingale_growth(trajectory.paths, steps))
        own_growth *= model.likelihood_ratio(trajectory.paths, steps)
        forwards = bermudan.forwards(date, state)
        proxy_growth, slopes = np.expm1(proxy_step.states[1] - forwards), self._slopes(date, forwards)
        ratios, means = self._ratios(date, state, slopes)
        missed = np.sum(slopes * (own_growth - (1 - _BALLAST) * means[0] * proxy_growth), axis=1)
        increments = [means[0] * proxy_increments, missed]
        if model.factors:
            draws = trajectory.draws[steps, -len(model.layout.factors) :][:, : model.assets]
            root_lengths = np.sqrt(model.lengths[bermudan.steps(date)])
            noise = np.tensordot(root_lengths, draws, 1)
            increments.append(np.sum(np.abs(slopes) * ratios * noise, axis=1))
        return loadings, np.concatenate(increments)
