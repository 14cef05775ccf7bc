"""One period's claims of mean zero, with which a scripted contract is hedged.

They are written on a Black-Scholes proxy, which takes that period from the path's own state on the same
Brownian motions. So their means are exact under any model. Let m_i be the proxy's move of log spot i, less
its mean, and w_i that asset's share in the contract's level. The level's move is then about

    M = the sum of w_i m_i = sigma z + R

where z is the common direction (models/common_direction.py) and R is the rest. The claims are:

    of the level         the sum of w_i G_i, where G is a spot's growth over its forward, less 1;
                         M^2; and the sum of w_i m_i^2 less M^2, which is how far the assets spread
    of higher order      Hermite's third polynomial of M; and the model's own factor
    at each threshold    a digital and a put (threshold_claims.py)

Each is taken less its mean.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from quietpath.api.traits import ModelTrait
from quietpath.exercise.bases.threshold_claims import (
    BALLAST,
    LEAST_DEVIATION,
    claims_at_a_threshold,
    claims_given_the_factor,
)
from quietpath.exercise.scripted_stopping import ScriptedStopping
from quietpath.exercise.stopping_problem import Trajectory
from quietpath.models.common_direction import NO_DEVIATION, CommonMove, common_move
from quietpath.models.conditionally_gaussian import GaussianPaths
from quietpath.numerics.arrays import Cube, Indices, Matrix, Vector, broadcast
from quietpath.numerics.functions import TINY

FEW_ASSETS = 5  # up to so many get a claim each
_SOFTNESS = np.array([0.4, 1.2])  # of a period's deviation: how far behind the level an asset still counts
_NEVER = 100.0  # in logs: the distance to a threshold that the spots cannot reach


@dataclass(frozen=True)
class _GivenFactor:
    """The model's own period."""

    centre: Matrix  # the log spot's mean at its end
    move: CommonMove
    excess_jumps: Vector  # their number, less its mean
    ratio: Vector | float  # the likelihood ratio, where the factor was drawn under another law

    @classmethod
    def of(cls, paths: GaussianPaths, steps: slice, lanes: Indices, start: Matrix) -> Self:
        def total(by_step: Matrix | None) -> Vector:
            return broadcast(0.0 if by_step is None else by_step.sum(axis=0), paths.count)[lanes]

        law = paths.law
        centre = start + total(law.mean[steps, 0])
        sigma = np.sqrt(total(law.deviation[steps, 0] ** 2))
        z = (paths.log_spot[steps.stop, 0, lanes] - centre[0]) / np.maximum(sigma, LEAST_DEVIATION)
        move = CommonMove(sigma * (sigma > LEAST_DEVIATION), np.clip(z, -_NEVER, _NEVER))
        excess_jumps, log_ratio = (
            each if each is None else each[steps] for each in (law.excess_jumps, law.log_ratio)
        )
        return cls(centre, move, total(excess_jumps), np.exp(total(log_ratio)))


class ProxyClaims:
    """On some `lanes` of a trajectory, whose `state` is given. Arrays are [asset, lane] or [claim, lane]."""

    def __init__(
        self, bermudan: ScriptedStopping, trajectory: Trajectory, period: int, lanes: Indices, state: Matrix
    ) -> None:
        self.bermudan, self.model, self.state = bermudan, bermudan.model, state
        model, self.steps = self.model, bermudan.steps(trajectory.first + period)
        own = slice(*(np.array([self.steps.start, self.steps.stop]) - bermudan.nodes[trajectory.first]))
        weights = np.sqrt(model.variance[self.steps].mean(axis=1)) + 1e-100
        period_draws = np.tensordot(weights / np.linalg.norm(weights), trajectory.draws[own], 1)
        self.draws = period_draws.take(lanes, axis=1)
        [self.shocks] = model.brownian_increments(self.draws[None])

        variances = model.variance_given(self.steps, state[: bermudan.model_rows])
        start = model.after_dividend(state[: model.assets], self.steps.start)
        self.centre = start + model.carry[self.steps].sum(axis=0)[:, None] - variances / 2
        self.deviations = np.sqrt(variances)
        self.moves = self.deviations * self.shocks
        self.law = None
        if model.case.has_factor:
            assert isinstance(trajectory.paths, GaussianPaths)
            self.law = _GivenFactor.of(trajectory.paths, own, lanes, start)
        self.growth = self._growth(trajectory, own, lanes)
        self.shares, self.offset = self._shares()
        risks = self.shares[0] * self.deviations
        self.move = np.sum(risks * self.shocks, axis=0)
        self.variance = np.maximum(np.sum(risks * (model.correlation @ risks), axis=0), 0.0)
        self.standard_move = self.move / np.sqrt(self.variance + TINY)

    def _growth(self, trajectory: Trajectory, steps: slice, lanes: Indices) -> Matrix:
        """Return G, each spot's growth over its forward, less 1.

        It is the model's own wherever that has a known mean, and otherwise the Black-Scholes proxy's.
        """
        model = self.model
        if model.lognormal or not model.has(ModelTrait.DETERMINISTIC_RATES):
            return np.expm1(self.moves - self.deviations**2 / 2)
        assert trajectory.paths
        growth = np.expm1(model.martingale_growth(trajectory.paths, steps).take(lanes, axis=1))
        return growth * (self.deviations > 0) * (self.law.ratio if self.law else 1.0)

    def _shares(self) -> tuple[Cube, Vector | float]:
        """Return the shares w for each softness, and the level's offset.

        The offset is how far the level should end from where the assets' centres put it, since any of them
        may take the lead.
        """
        level = self.bermudan.product.contract.level
        logs = self.centre + np.log(level.weights)[:, None]
        if not level.side or len(logs) == 1:
            holdings = np.exp(logs - logs.max(axis=0))
            return (holdings / holdings.sum(axis=0))[None], 0.0
        widths = _SOFTNESS[:, None, None] * self.deviations.mean(axis=0) + 1e-9
        leads = np.exp((level.side * logs - np.max(level.side * logs, axis=0)) / widths)
        totals = leads.sum(axis=1, keepdims=True)
        return leads / totals, level.side * widths[0, 0] * np.log(totals[0, 0])

    def of_the_level(self) -> Matrix:
        square = self.move**2 - self.variance
        claims = [np.sum(self.shares * self.growth, axis=1), square]
        if self.model.assets > 1:
            own_squares = np.sum(self.shares[0] * (self.moves**2 - self.deviations**2), axis=0)
            claims.append(own_squares - (1 - BALLAST) * square)
        return np.vstack(claims)

    def of_higher_order(self) -> Matrix:
        factors = self.draws[len(self.draws) - len(self.model.layout.factors) :]
        if self.law and self.model.has(ModelTrait.JUMPS):
            factors = np.vstack([factors[: len(self.model.factors)], self.law.excess_jumps])
        elif len(factors) == self.model.assets:
            factors = np.sum(self.shares[0] * self.deviations * factors, axis=0, keepdims=True)
        return np.vstack([self.standard_move * (self.standard_move**2 - 3), factors])

    def of_each_asset(self) -> Matrix:
        if self.model.assets > FEW_ASSETS:
            return self.growth.mean(axis=0, keepdims=True)
        return self.growth if self.model.assets > 1 else self.growth[:0]

    def at_thresholds(self, count: int) -> Matrix:
        """Return the claims at the first `count` thresholds of the event that ends the period."""
        model, lanes = self.model, self.move.size
        claims = np.zeros((count, 4 if model.assets > 1 or self.law else 2, lanes))
        if not (
            events := self.bermudan.product.schedule.dates_at(range(self.steps.stop, self.steps.stop + 1))
        ):
            return claims.reshape(-1, lanes)
        common = CommonMove(np.zeros(lanes), np.zeros(lanes))
        if model.case.has_invertible_correlation:
            sigma, z = common_move(self.deviations, self.shocks, model.inverse_correlation.dot)
            common = CommonMove(broadcast(sigma * (self.deviations.min(axis=0) > NO_DEVIATION), lanes), z)

        at_centre = given_rest = self._distances(events[0], self.centre)[:count]
        if model.assets > 1:
            given_rest = self._distances(events[0], self.centre + self.moves - common.sigma * common.z)[
                :count
            ]
        used = claims[: len(at_centre)]
        if used.size:
            names = "digital", "put", "digital_on_rest", "put_on_rest"
            found = claims_at_a_threshold(
                *(names if model.assets > 1 else names[:2]),
                gap=at_centre - self.offset,
                distance=given_rest,
                sigma=common.sigma[None],
                z=common.z[None],
                move=self.move[None],
                variance=self.variance[None],
            )
            used[:, : len(found)] = np.stack(found, axis=1)
        if used.size and self.law:
            distance, (sigma, z) = self._distances(events[0], self.law.centre)[:count], self.law.move
            found = claims_given_the_factor("digital", "put", distance=distance, sigma=sigma[None], z=z[None])
            used[:, 2:] = np.stack(found, axis=1)
        triggers = self.bermudan.product.contract.program(events[0]).thresholds.triggers
        claims[triggers:, ::2] = 0  # at a kink a digital would explain little, and make the Greeks jump
        return claims.reshape(-1, lanes)

    def _distances(self, event: int, log_spot: Matrix) -> Matrix:
        """Return how far all the log spots must move to reach each threshold; very far if they cannot."""
        variables = self.state[self.bermudan.model_rows :]
        lines = self.bermudan.product.thresholds.run_date(event, log_spot, variables)
        with np.errstate(all="ignore"):
            distances = np.log(-lines[1::2] / lines[::2])
        return np.where(np.abs(distances) < _NEVER, distances, -_NEVER)
