"""One-step survival: draw each step given that it stays inside, and carry that probability as a weight.

    knock-out = E[the product of the steps' probabilities x the payoff]        Glasserman and Staum (2001)

No indicator is left, so the estimate is smooth and its Greeks are stable. A knock-in is the European
option less the knock-out. The controls are on the ordinary paths of the same draws.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from quietpath.compiler.recurrence import Argument, Results
from quietpath.compiler.taped import leaf
from quietpath.graph.values import Value, normal_cdf, normal_quantile, seldom, where
from quietpath.models.adjoint import Adjoint
from quietpath.models.conditionally_gaussian import GaussianPaths
from quietpath.models.diffusion import DiffusionPaths
from quietpath.models.step import DRAW, Step
from quietpath.numerics.arrays import Cube, Matrix, Vector
from quietpath.numerics.black import black
from quietpath.problem import Problem
from quietpath.products.barrier import BarrierOption
from quietpath.products.brownian_bridge import uncrossed
from quietpath.products.hits import first_hits
from quietpath.techniques.conditional.last_step import given_last_step
from quietpath.techniques.control_variates import Controlled
from quietpath.techniques.pricer import Sample

_STEP_NANOSECONDS = 28  # counted: two normal probabilities and a quantile


def _stay_inside(
    step: Step, start: Value, z: Value, barrier: Value, side: Value, watched: Value
) -> tuple[Value, Results]:
    """Move a watched step's shock to the same quantile of the normal that is cut off at the barrier."""
    probability = normal_cdf(side * step.shock_that_moves(barrier - start))
    surviving = side * normal_quantile(probability * normal_cdf(side * z))
    watched = seldom(watched)
    return where(watched, surviving, z), {"probability": where(watched, probability, 1.0)}


class Survival(Controlled):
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
        self.barrier: dict[str, Argument] = {
            "barrier": option.log_barrier,
            "side": option.side,
            "watched": 1.0 * option.watched[:, None],
        }

    def sample(self, draws: Cube) -> Sample:
        option, ordinary = self.option, self.model.simulate(draws)
        inside, probabilities = self._survivors(ordinary)
        if option.bridged:
            probabilities *= uncrossed(inside, option.log_barrier, option.side)
        hits, alive = first_hits(probabilities)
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
        rows, pull_back = np.array([value, *self.control_rows(ordinary)]), partial(self.pull_back, ordinary)
        return Sample(rows, unexplained=self.unexplained(value, ordinary), pull_back=pull_back)

    def pull_back_estimate(self, weights: Vector, adjoint: Adjoint) -> None:
        """Add the adjoints of the survival estimate, with these path `weights`, to `adjoint`.

        Here the last step is drawn like the others, and not integrated.
        """
        option, ordinary = self.option, adjoint.paths
        assert isinstance(ordinary, GaussianPaths)
        if option.knocks_in:
            adjoint.seed(option.controls["european"].expected(self.model, adjoint.taped.law), weights)
        inside, probabilities = self._survivors(ordinary)
        own, start = Adjoint(inside, adjoint.gradient), np.zeros((1, 1, ordinary.count))
        seeds = {"probability": np.zeros(probabilities.shape), "log_spot": own.log_spot}
        own.seed(option.by_survival(own.taped, leaf(probabilities, seeds["probability"])), weights)
        sums = {"log_spot": start, "mean" + DRAW: adjoint.mean, "deviation" + DRAW: adjoint.deviation}
        walk, arguments = ordinary.steps_again(_stay_inside)
        walk.pull_back(seeds, sums, log_spot=inside.log_spot, **arguments, **self.barrier)
        adjoint.start += start[0]
        adjoint.payments += own.payments

    def _survivors(self, paths: DiffusionPaths) -> tuple[DiffusionPaths, Matrix]:
        """Return the paths of the same draws that stay inside on every date, and each step's probability."""
        log_spot = np.empty((len(paths.draws) + 1, 1, paths.count))
        log_spot[0] = self.model.log_spot
        walk, arguments = paths.steps_again(_stay_inside)
        shocks, probabilities = walk("shock", "probability", log_spot=log_spot, **arguments, **self.barrier)
        return paths.with_shocks(shocks, log_spot), probabilities[:, 0]

    def _european(self, paths: DiffusionPaths) -> Vector:
        european = self.option.controls["european"]
        if isinstance(paths, GaussianPaths) and not self.model.pays_cash:
            return european.expected(self.model, paths.law)
        if self.option.bridged:
            return european.payoff(paths)
        return given_last_step(european, paths, self.model)

    def _last_step(self, paths: DiffusionPaths) -> Vector:
        """Return the mean discounted payoff inside the barrier, given all steps but the last."""
        option, deviation = self.option, paths.deviation(len(paths.shocks) - 1)
        forward = np.exp(paths.log_spot[-1, 0] + deviation * (deviation / 2 - paths.shocks[-1, 0]))
        strike, sign = option.strike.known, option.sign

        def paid_beyond(price: float) -> Vector:
            """Return the mean of discounted payoff x 1{the spot ends further in the money than `price`}."""
            probability = black(forward, price, deviation, sign, digital=True)
            return paths.discount * (
                black(forward, price, deviation, sign) + sign * (price - strike) * probability
            )

        if not option.watched[-1]:
            return paid_beyond(strike)
        beyond_both = paid_beyond(sign * max(sign * strike, sign * option.barrier))
        return paid_beyond(strike) - beyond_both if option.side == sign else beyond_both
