"""The basis for a scripted contract, which is built around its level: the worst, the best or the mean spot.

Let x be the log of the level, and y each other variable of the state: how far the assets are apart, the
model's factor, and the script's own variables. All are standardised on pilot paths, and T are Chebyshev
polynomials.

    features      T(x);  for each y:  T(y), T_1(y) T(x) and T_1(y) T_1(y');  the same of what stopping gains
    loadings      hat functions of x;  for the first few y:  T_1(y) T_0..2(x)

The martingale is a sum of loadings times the claims of twin_claims.py, so its mean is zero whatever the fit.
"""

import copy
from typing import Any, Self

import numpy as np

from quietpath.api.script.programs import ALIVE_ROW, GAIN_ROW
from quietpath.exercise.bases.basis import HedgingBasis, chebyshev, combined, products
from quietpath.exercise.bases.twin_claims import FEW_ASSETS, TwinClaims
from quietpath.exercise.scripted_stopping import ScriptedStopping
from quietpath.exercise.stopping_problem import Trajectory
from quietpath.numerics.arrays import Indices, Matrix, Vector
from quietpath.numerics.functions import TINY
from quietpath.numerics.philox import Stream

_PILOT_PATHS = 1024
_WIDTH = 2.5  # deviations, over which the polynomials do most of their bending
_LEAST_SCATTER = 0.15  # of the terminal deviation, for the early dates on which the spots have hardly moved
_ROUNDING = 1e-10  # relative
_LEVEL_DEGREES, _DEGREES, _CROSS_DEGREES = 10, 4, 4
_HATS = np.linspace(-2, 2, 7) / _WIDTH
_MOST_VARIABLES, _MOST_LOADED = 10, 4  # of the y; beyond them, the regression would outgrow its paths
_MOST_THRESHOLDS = 3
_COLUMN_NANOSECONDS = 2.0  # counted


class LevelBasis(HedgingBasis):
    bermudan: ScriptedStopping

    def __init__(self, bermudan: ScriptedStopping) -> None:
        super().__init__(bermudan)
        problem, contract = bermudan.problem, bermudan.product.contract
        self.side, self.log_weights = contract.level.side, np.log(contract.level.weights)[:, None]
        self.thresholds = min(bermudan.product.thresholds.outputs.max() // 2, _MOST_THRESHOLDS)

        paths = np.arange(min(_PILOT_PATHS, problem.block_paths))
        pilot = bermudan.simulate(problem.draws(Stream.PILOT, paths, seed=0))
        variables = np.array(
            [self._variables(*each) for each in zip(pilot.states, pilot.payoffs, strict=True)]
        )
        counts = pilot.states[:, bermudan.model_rows + ALIVE_ROW, None] + 1e-9
        shares = counts / counts.sum(axis=2, keepdims=True)
        variables = np.clip(variables, -1e100, 1e100)
        self.centres = np.sum(shares * variables, axis=2, keepdims=True)
        scatter = np.sqrt(np.sum(shares * (variables - self.centres) ** 2, axis=2, keepdims=True))
        scatter[:, 0] = np.maximum(scatter[:, 0], _LEAST_SCATTER * bermudan.model.terminal_deviation.mean())
        scatter = np.maximum(scatter, _LEAST_SCATTER * scatter.max(axis=0))
        varies = scatter > _ROUNDING * np.abs(self.centres).max(axis=0)
        self.widths = np.where(varies, _WIDTH * scatter, np.inf)  # a constant stays one when a Greek bumps it

        assert pilot.income is not None
        if pilot.income.min(initial=0) >= 0:
            self.floor = TINY  # holding on seems to cost nothing, so never stop for nothing
        self.columns = len(self.hedges(pilot, 0)[1])
        self.cost = _COLUMN_NANOSECONDS * self.columns

    @property
    def shape(self) -> dict[str, Any]:
        return {"basis": "levels", "columns": self.columns, "periods": int(self.bermudan.last)}

    def on(self, bermudan: ScriptedStopping) -> Self:
        bumped = copy.copy(self)
        bumped.bermudan = bermudan
        return bumped

    def _variables(self, state: Matrix, payoff: Vector) -> Matrix:
        """x, then the y, and last what stopping gains."""
        assets, rows = self.bermudan.model.assets, self.bermudan.model_rows
        logs = state[:assets] + self.log_weights
        level = self.side * np.max(self.side * logs, axis=0) if self.side else logs.mean(axis=0)
        others = [np.abs(logs - level).mean(axis=0)] if assets > 1 else []
        others += [state[assets:rows].mean(axis=0)] if rows > assets else []
        others += list(state[rows + GAIN_ROW + 1 :][:_MOST_VARIABLES])
        others += list(logs - level) if 1 < assets <= FEW_ASSETS else []
        return np.array([level, *others[:_MOST_VARIABLES], np.where(payoff > -np.inf, payoff, 0.0)])

    def _standardised(self, date: int, state: Matrix, payoff: Vector) -> Matrix:
        standardised = np.clip(
            (self._variables(state, payoff) - self.centres[date]) / self.widths[date], -1e100, 1e100
        )
        return standardised * (
            np.abs(standardised) > _ROUNDING
        )  # or a regression would scale up its rounding

    def features(self, date: int, state: Matrix) -> Matrix:
        bermudan, payoff = self.bermudan, self.bermudan.payoff(date, state)
        has_rights, alive = bermudan.problem.case.early, state[bermudan.model_rows + ALIVE_ROW]
        x, *others = self._standardised(date, state, payoff)[: None if has_rights else -1]
        rows, firsts = [chebyshev(x, _LEVEL_DEGREES)], list[Vector]()
        for y in others:
            of_y = chebyshev(y, _DEGREES)[1:]
            rows += [
                of_y,
                of_y[0] * rows[0][1:_CROSS_DEGREES],
                *(of_y[:1] * each for each in firsts[:_MOST_LOADED]),
            ]
            firsts.append(of_y[0])
        # As in Longstaff and Schwartz, the paths on which stopping gains something get a fit of their own.
        kinds = np.array([alive * (payoff > 0), alive * (payoff <= 0)]) if has_rights else alive[None]
        return products(kinds, np.concatenate(rows))

    def hedges(self, trajectory: Trajectory, period: int) -> tuple[Matrix, Matrix]:
        """Each claim has its own loadings, so they are multiplied out here. What is left is being alive."""
        alive = trajectory.states[period, self.bermudan.model_rows + ALIVE_ROW]
        groups = self._groups(trajectory, period, np.arange(alive.size))
        return alive[None], np.concatenate([products(claims, loadings) for claims, loadings in groups])

    def hedged(self, coefficients: Matrix, trajectory: Trajectory, period: int) -> Vector:
        """The same sum, on the paths that are alive and without multiplying anything out."""
        alive = trajectory.states[period, self.bermudan.model_rows + ALIVE_ROW]
        total, lanes, used = np.zeros(alive.size), np.flatnonzero(alive), 0
        for claims, loadings in self._groups(trajectory, period, lanes) if lanes.size else ():
            own = coefficients[used : used + len(claims) * len(loadings)]
            total[lanes] += combined(own.reshape(len(claims), -1).T, claims, loadings)
            used += own.size
        return total

    def _groups(self, trajectory: Trajectory, period: int, lanes: Indices) -> list[tuple[Matrix, Matrix]]:
        """Of claims and their loadings, on some of the paths."""
        date, state = trajectory.first + period, trajectory.states[period].take(lanes, axis=1)
        x, *others = self._standardised(date, state, trajectory.payoffs[period, lanes])[:-1]
        hats = np.maximum(
            1 - np.abs(np.clip(x, _HATS[0], _HATS[-1]) - _HATS[:, None]) / (_HATS[1] - _HATS[0]), 0
        )
        of_level = chebyshev(x, 3)
        few = np.array([of_level[0], *(chebyshev(y, 2)[1] for y in others[:_MOST_LOADED])])
        many = np.concatenate([hats, products(few[1:], of_level)])
        claims = TwinClaims(self.bermudan, trajectory, period, lanes, state)
        groups = [
            (claims.of_the_level(), many),
            (claims.of_higher_order(), hats),
            (claims.of_each_asset(), of_level),
            (claims.at_thresholds(self.thresholds), few),
        ]
        return [group for group in groups if len(group[0])]
