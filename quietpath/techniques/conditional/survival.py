"""One-step survival: draw each step given that it stays inside, and carry that chance as a weight.

    knock-out = E[the product of the steps' chances x the payoff]        Glasserman and Staum (2001)

No indicator is left, so the estimate is smooth and its Greeks are stable. A knock-in is the European
option less the knock-out. The controls are on the ordinary paths of the same draws.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from quietpath.models.base import RUINED, Paths
from quietpath.numerics.arrays import Cube, Matrix, Vector, spread
from quietpath.numerics.black import LEAST_DEVIATION, black
from quietpath.numerics.functions import TINY, exp, log, norm_cdf, norm_ppf
from quietpath.numerics.jit import kernel
from quietpath.problem import Problem
from quietpath.products.barrier import Knock, first_hits
from quietpath.products.bridge import keep_uncrossed
from quietpath.techniques.control_variates import Controlled
from quietpath.techniques.pricers import Sample


@kernel
def _stay_inside(
    log_spot: Vector,
    mean: Matrix,
    deviation: Matrix,
    dividend: Vector,
    barriers: Vector,
    side: float,
    shocks: Matrix,
    chances: Matrix,
) -> None:
    """Replaces `shocks` by ones that survive. A step that is not watched has an infinite barrier."""
    for step in range(len(shocks)):
        drift, width, shock, chance, level = (
            mean[step],
            deviation[step],
            shocks[step],
            chances[step],
            barriers[step],
        )
        for p in range(shock.size if dividend[step] > 0.0 else 0):
            log_spot[p] = log(max(exp(log_spot[p]) - dividend[step], RUINED))
        if abs(level) < np.inf:
            for p in range(shock.size):
                chance[p] = norm_cdf(side * (level - log_spot[p] - drift[p]) / max(width[p], LEAST_DEVIATION))
            for p in range(shock.size):
                shock[p] = min(max(chance[p] * norm_cdf(side * shock[p]), TINY), 1 - 1e-16)
            for p in range(shock.size):
                shock[p] = side * norm_ppf(shock[p])
        for p in range(shock.size):
            log_spot[p] += drift[p] + width[p] * shock[p]


class Survival(Controlled):
    differentiable = False

    def __init__(self, problem: Problem, names: Sequence[str]) -> None:
        super().__init__(problem, names)
        assert isinstance(self.product, Knock)
        self.knock, self.cost = self.product, self.cost + 28 / self.model.step_cost
        self.smooth = bool(self.model.variance[self.knock.watched].all())  # a dividend's drop is no draw
        self.barriers = np.where(self.knock.watched, self.knock.log_barrier, np.inf)

    def sample(self, draws: Cube) -> Sample:
        knock, model, ordinary = self.knock, self.model, self.model.simulate(draws)
        shocks, law = ordinary.shocks[:, 0].copy(), ordinary.law
        chances, (mean, deviation) = (
            np.ones(shocks.shape),
            (spread(x[:, 0], *shocks.shape) for x in (law.mean, law.deviation)),
        )
        _stay_inside(
            ordinary.start[0].copy(),
            mean,
            deviation,
            model.dividend[:, 0].copy(),
            self.barriers,
            knock.side,
            shocks,
            chances,
        )
        inside = replace(ordinary, shocks=shocks[:, None], memo={})
        if knock.bridged:
            keep_uncrossed(inside, knock.log_barrier, knock.side, chances)
        hits, alive = first_hits(chances)

        value = (
            alive * knock.unconditional(inside)
            if knock.bridged
            else (alive + hits[-1]) * self._last_step(inside)
        )
        if knock.knocks_in:
            european = (
                knock.unconditional(ordinary)
                if model.pays_cash
                else knock.relatives["european"].expected(model, law)
            )
            value = european - value + alive * knock.rebate * inside.discount
        elif knock.rebate and knock.bridged:  # the time of a hit needs paths that do end beyond the barrier
            value += knock.rebate_at_hit(ordinary, first_hits(knock.survival(ordinary))[0])
        elif knock.rebate:
            value += knock.rebate_at_hit(inside, hits)
        return Sample(np.array([value, *self.control_rows(ordinary)]))

    def _last_step(self, paths: Paths) -> Vector:
        """The payoff where it is inside the barrier, given all steps but the last."""
        knock, deviation = self.knock, paths.law.deviation[-1, 0]
        forward = np.exp(paths.log_spot[-1, 0] + deviation * (deviation / 2 - paths.shocks[-1, 0]))
        strike, sign = knock.strike.on(paths)[0], knock.sign

        def paid_beyond(level: float) -> Vector:
            chance = black(forward, level, deviation, sign, digital=True)
            return paths.discount * (
                black(forward, level, deviation, sign) + sign * (level - strike) * chance
            )

        if not knock.watched[-1]:
            return paid_beyond(strike)
        beyond_both = paid_beyond(sign * max(sign * strike, sign * np.exp(knock.log_barrier)))
        return paid_beyond(strike) - beyond_both if knock.side == sign else beyond_both
