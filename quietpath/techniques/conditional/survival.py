"""One-step survival: draw each step given that it stays inside, and carry that chance as a weight.

    knock-out = E[the product of the steps' chances x the payoff]        Glasserman and Staum (2001)

No indicator is left, so the estimate is smooth and its Greeks are stable. A knock-in is the European
option less the knock-out. The controls are on the ordinary paths of the same draws.
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from quietpath.models.adjoint import Adjoint
from quietpath.models.conditionally_gaussian import GaussianPaths
from quietpath.models.diffusion import DiffusionPaths
from quietpath.models.local_volatility import LocalPaths
from quietpath.numerics.arrays import Cube, Matrix, Vector, broadcast
from quietpath.numerics.black import LEAST_DEVIATION, black
from quietpath.numerics.functions import (
    BELOW_ONE,
    ROOT_TWO_PI,
    SPOT_FLOOR,
    TINY,
    exp,
    log,
    norm_cdf,
    norm_ppf,
)
from quietpath.numerics.jit import kernel, scalar
from quietpath.problem import Problem
from quietpath.products.barrier import BarrierOption
from quietpath.products.brownian_bridge import keep_uncrossed
from quietpath.products.hits import first_hits
from quietpath.techniques.conditional.last_step import given_last_step
from quietpath.techniques.control_variates import Controlled
from quietpath.techniques.pricer import Sample

_STEP_NANOSECONDS = 28  # counted: two normal probabilities and a quantile


@scalar
def _cut_off(chance: Vector, side: float, shock: Vector) -> None:
    """Moves each shock to the same quantile of the normal that is cut off at the barrier."""
    for p in range(shock.size):
        shock[p] = min(max(chance[p] * norm_cdf(side * shock[p]), TINY), BELOW_ONE)
    for p in range(shock.size):
        shock[p] = side * norm_ppf(shock[p])


@kernel
def _cut_off_a_parabola(
    room: Vector, s: Vector, c: Vector, side: float, shock: Vector, chance: Vector
) -> None:
    """The step meets the barrier where s z + c (z^2 - 1) = room. The other root is past five deviations."""
    for p in range(shock.size):
        rest = room[p] + c[p]
        root = math.sqrt(max(s[p] * s[p] + 4.0 * c[p] * rest, 0.0))
        chance[p] = norm_cdf(side * 2.0 * rest / max(s[p] + root, LEAST_DEVIATION))
    _cut_off(chance, side, shock)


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
        drift, width, barrier = mean[step], deviation[step], barriers[step]
        shock, chance = shocks[step], chances[step]
        if dividend[step] > 0.0:
            for p in range(shock.size):
                log_spot[p] = log(max(exp(log_spot[p]) - dividend[step], SPOT_FLOOR))
        if abs(barrier) < np.inf:
            for p in range(shock.size):
                room = side * (barrier - log_spot[p] - drift[p])
                chance[p] = norm_cdf(room / max(width[p], LEAST_DEVIATION))
            _cut_off(chance, side, shock)
        for p in range(shock.size):
            log_spot[p] += drift[p] + width[p] * shock[p]


@kernel
def _stay_inside_back(
    log_spot: Matrix,
    mean: Matrix,
    deviation: Matrix,
    barriers: Vector,
    side: float,
    drawn: Matrix,
    shocks: Matrix,
    later: Vector,
    seeds: Matrix,
    deviation_bar: Matrix,
) -> None:
    """A step meets the barrier at e deviations. Its chance N(side e) moves with e, and so does its shock z,
    as dz / de = N(side drawn) n(e) / n(z). `later` is the adjoint of the last log spot. The `seeds` come in
    on the chances, and go out as those that e puts on each step's start, and equally on its mean."""
    for step in range(len(shocks) - 1, -1, -1):
        x, drift, width, barrier = log_spot[step], mean[step], deviation[step], barriers[step]
        free, z, seed, width_bar = drawn[step], shocks[step], seeds[step], deviation_bar[step]
        if abs(barrier) == np.inf:
            seed[:] = 0.0
            continue
        for p in range(later.size):
            per_width = 1.0 / max(width[p], LEAST_DEVIATION)
            e = (barrier - x[p] - drift[p]) * per_width
            pull = norm_cdf(side * free[p]) * exp(0.5 * (z[p] * z[p] - e * e))
            seed[p] = -later[p] * pull - seed[p] * side * exp(-0.5 * e * e) * per_width / ROOT_TWO_PI
            width_bar[p] = seed[p] * e
            later[p] += seed[p]


class Survival(Controlled):
    differentiable = False

    def __init__(self, problem: Problem, names: Sequence[str]) -> None:
        super().__init__(problem, names)
        assert isinstance(problem.product, BarrierOption)
        self.option = option = problem.product
        self.cost += _STEP_NANOSECONDS / self.model.step_cost
        self.smooth = bool(self.model.variance[option.watched].all())  # a dividend's drop is no draw
        self.kinked = option.bridged  # since the bridge needs the last step to be drawn
        self.sweeps = (
            problem.case.conditionally_gaussian
            and self.smooth
            and not (option.bridged or problem.case.pays_cash)
        )
        self.barriers = np.where(option.watched, option.log_barrier, np.inf)

    def sample(self, draws: Cube) -> Sample:
        option, ordinary = self.option, self.model.simulate(draws)
        inside, chances = self._survivors(ordinary)
        if option.bridged:
            keep_uncrossed(inside, option.log_barrier, option.side, chances)
        hits, alive = first_hits(chances)
        if option.bridged:
            knock_out = alive * option.unconditional(inside)
        else:
            knock_out = (alive + hits[-1]) * self._last_step(inside)

        if option.knocks_in:
            value = self._european(ordinary) - knock_out + alive * option.rebate * inside.discount
        elif not option.rebate:
            value = knock_out
        elif option.bridged:  # the time of a hit needs paths that do end beyond the barrier
            ordinary_hits, _ = first_hits(option.survival(ordinary))
            value = knock_out + option.rebates(ordinary, ordinary_hits).sum(axis=0)
        else:
            value = knock_out + option.rebates(inside, hits).sum(axis=0)
        return Sample(
            np.array([value, *self.control_rows(ordinary)]), pull_back=partial(self.pull_back, ordinary)
        )

    def pull_back_estimate(self, weights: Vector, adjoint: Adjoint) -> None:
        """Its last step is drawn, like the others."""
        option, ordinary = self.option, adjoint.paths
        assert isinstance(ordinary, GaussianPaths)
        if option.knocks_in:
            option.controls["european"].pull_back_expected(weights, ordinary.law, adjoint)
        inside, chances = self._survivors(ordinary)
        own, law = Adjoint(inside, adjoint.gradient), ordinary.law
        seeds = option.pull_back_knock_out(chances, weights, own)
        mean, deviation = (broadcast(each[:, 0], *seeds.shape) for each in (law.mean, law.deviation))
        drawn, shocks = (np.ascontiguousarray(each.shocks[:, 0]) for each in (ordinary, inside))
        steps, later = (inside.log_spot[:, 0], mean, deviation, self.barriers), own.log_spot[-1, 0].copy()
        _stay_inside_back(*steps, option.side, drawn, shocks, later, seeds, own.deviation[:, 0])
        own.log_spot[:-1, 0] += seeds
        own.mean[:, 0] += seeds
        own.sweep()

    def _survivors(self, paths: DiffusionPaths) -> tuple[DiffusionPaths, Matrix]:
        """The paths of the same draws that stay inside on every date, and each step's chance of that."""
        shocks = paths.shocks[:, 0].copy()
        chances = np.ones(shocks.shape)
        if isinstance(paths, LocalPaths):
            return self._local_survivors(paths, shocks, chances), chances
        assert isinstance(paths, GaussianPaths)
        mean = broadcast(paths.law.mean[:, 0], *shocks.shape)
        deviation = broadcast(paths.law.deviation[:, 0], *shocks.shape)
        log_spot, dividend = paths.start[0].copy(), paths.dividend[:, 0].copy()
        _stay_inside(log_spot, mean, deviation, dividend, self.barriers, self.option.side, shocks, chances)
        return paths.with_shocks(shocks[:, None]), chances

    def _local_survivors(self, paths: LocalPaths, shocks: Matrix, chances: Matrix) -> LocalPaths:
        """Each step's law depends on where the last one ended, so they are taken one at a time."""
        model, steps, log_spot = paths.model, paths.model.spots[0].steps, paths.log_spot.copy()
        for step, barrier in enumerate(self.barriers):
            own, start = slice(step, step + 1), model.after_dividend(log_spot[step], step)
            if barrier < np.inf:
                s, c = steps.coefficients(own, start)
                room = barrier - start - steps.mean(own, s, c)
                _cut_off_a_parabola(room[0], s[0], c[0], self.option.side, shocks[step], chances[step])
            steps.walk(shocks[own, None], 0, own, log_spot[step : step + 2])
        return LocalPaths(0, paths.draws, log_spot, model, shocks[:, None])

    def _european(self, paths: DiffusionPaths) -> Vector:
        european = self.option.controls["european"]
        if isinstance(paths, GaussianPaths) and not self.model.pays_cash:
            return european.expected(self.model, paths.law)
        if self.option.bridged:
            return european.payoff(paths)
        return given_last_step(european, paths, self.model)

    def _last_step(self, paths: DiffusionPaths) -> Vector:
        """The payoff where it is inside the barrier, given all steps but the last."""
        option, deviation = self.option, paths.deviation(len(paths.shocks) - 1)
        forward = np.exp(paths.log_spot[-1, 0] + deviation * (deviation / 2 - paths.shocks[-1, 0]))
        strike, sign = option.strike.known, option.sign

        def paid_beyond(price: float) -> Vector:
            """The payoff, where the spot ends further into the money than `price`."""
            chance = black(forward, price, deviation, sign, digital=True)
            return paths.discount * (
                black(forward, price, deviation, sign) + sign * (price - strike) * chance
            )

        if not option.watched[-1]:
            return paid_beyond(strike)
        beyond_both = paid_beyond(sign * max(sign * strike, sign * option.barrier))
        return paid_beyond(strike) - beyond_both if option.side == sign else beyond_both
