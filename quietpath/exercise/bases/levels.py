"""The basis for a scripted contract, which is built around its level: the worst, the best or the mean spot.

Let x be the log of the level, and y each other variable of the state: how far the assets are apart, the root
of the model's factor, and the script's own variables. For a script that has some, let u be the mix of x and
the y that best predicts what is still to be paid; an Asian's is its expected average. All are found and
standardised on pilot paths, and T are Chebyshev polynomials.

    features      T(x), T(u);  for each y, and for what stopping gains:  T(y), T_1..2(y) T(x), T_1(y) T_1(y')
    loadings      hat functions of x and of u;  for the first few y:  T_1(y) T_0..2(x)

The martingale is a sum of loadings times the claims of proxy_claims.py, so its mean is zero whatever the fit.
"""

import copy
import math
from typing import Any, Self

import numpy as np

from quietpath.api.script.programs import ALIVE_ROW, GAIN_ROW
from quietpath.exercise.bases.basis import HedgingBasis, chebyshev, combined, products
from quietpath.exercise.bases.proxy_claims import FEW_ASSETS, ProxyClaims
from quietpath.exercise.scripted_stopping import ScriptedStopping
from quietpath.exercise.stopping_problem import Trajectory
from quietpath.numerics.arrays import Indices, Matrix, Vector
from quietpath.numerics.functions import TINY
from quietpath.numerics.jit import kernel, scalar
from quietpath.numerics.philox import Stream
from quietpath.numerics.regression import least_squares

_PILOT_PATHS = 1024
_WIDTH = 2.5  # deviations, over which the polynomials do most of their bending
_LEAST_SCATTER = 0.15  # of the terminal deviation, for the early dates on which the spots have hardly moved
_ROUNDING = 1e-10  # relative
_LARGEST = 1e100  # whose square is finite
_LEVEL_DEGREES, _DEGREES, _CROSS_DEGREES = 10, 4, 6
_HATS = np.linspace(-2, 2, 7) / _WIDTH
_MOST_VARIABLES, _MOST_LOADED = 10, 4  # of the y; beyond them, the regression would outgrow its paths
_MOST_THRESHOLDS = 3
_COLUMN_NANOSECONDS = 2.0  # counted


class LevelBasis(HedgingBasis):
    bermudan: ScriptedStopping
    # Two claims may differ only on paths too rare to have been seen. Without this, that difference would get
    # a huge coefficient, and the martingale rare outliers that no error bar shows.
    least_ridge = 1e-4

    def __init__(self, bermudan: ScriptedStopping) -> None:
        super().__init__(bermudan)
        problem, contract = bermudan.problem, bermudan.product.contract
        self.side, self.log_weights = contract.level.side, np.log(contract.level.weights)[:, None]
        self.thresholds = min(bermudan.product.thresholds.outputs.max() // 2, _MOST_THRESHOLDS)

        paths = np.arange(min(_PILOT_PATHS, problem.block_paths))
        start = bermudan.today(paths.size)  # spread as the training paths are
        start[: bermudan.model.assets] += np.outer(bermudan.towards_the_money, paths / paths.size)
        pilot = bermudan.simulate(problem.draws(Stream.PILOT, paths, seed=0), 0, start)
        variables = np.array(
            [self._variables(*each) for each in zip(pilot.states, pilot.payoffs, strict=True)]
        )
        counts = pilot.states[:, bermudan.model_rows + ALIVE_ROW, None] + 1e-9
        shares = counts / counts.sum(axis=2, keepdims=True)
        variables = np.clip(variables, -_LARGEST, _LARGEST)
        self.centres = np.sum(shares * variables, axis=2, keepdims=True)
        scatter = np.sqrt(np.sum(shares * (variables - self.centres) ** 2, axis=2, keepdims=True))
        scatter[:, 0] = np.maximum(scatter[:, 0], _LEAST_SCATTER * bermudan.model.terminal_deviation.mean())
        scatter = np.maximum(scatter, _LEAST_SCATTER * scatter.max(axis=0))
        varies = scatter > _ROUNDING * np.abs(self.centres).max(axis=0)
        self.widths = np.where(varies, _WIDTH * scatter, np.inf)  # a constant stays one when a Greek bumps it

        assert pilot.income is not None
        self.mixes = self._mixes(pilot) if len(contract.logic.state) > GAIN_ROW + 1 else None
        if pilot.income.min(initial=0) >= 0:
            self.floor = TINY  # holding on seems to cost nothing, so never stop for nothing
        # As in Longstaff and Schwartz, the paths on which stopping gains something get a fit of their own.
        gains = pilot.payoffs[:-1][bermudan.allowed[:-1]] > 0
        # An issuer's call is always a loss at the time, so there one fit serves.
        self.splits_by_gain = problem.case.early and bool(gains.any() or contract.logic.waiting_is_free)
        self.columns = len(self.hedges(pilot, 0)[1])
        self.cost = _COLUMN_NANOSECONDS * self.columns

    @property
    def shape(self) -> dict[str, Any]:
        shape = {"basis": "levels", "columns": self.columns, "periods": int(self.bermudan.last)}
        return shape | ({"kinds": 1} if self.bermudan.problem.case.early and not self.splits_by_gain else {})

    def on(self, bermudan: ScriptedStopping) -> Self:
        bumped = copy.copy(self)
        bumped.bermudan = bermudan
        return bumped

    def _variables(self, state: Matrix, payoff: Vector) -> Matrix:
        """Return the rows x, then the y, and last the gain from stopping."""
        assets, rows = self.bermudan.model.assets, self.bermudan.model_rows
        logs = state[:assets] + self.log_weights
        level = self.side * np.max(self.side * logs, axis=0) if self.side else logs.mean(axis=0)
        others = [np.abs(logs - level).mean(axis=0)] if assets > 1 else []
        others += [np.sqrt(np.abs(state[assets:rows].mean(axis=0)))] if rows > assets else []
        others += list(state[rows + GAIN_ROW + 1 :][:_MOST_VARIABLES])
        others += list(logs - level) if 1 < assets <= FEW_ASSETS else []
        return np.array([level, *others[:_MOST_VARIABLES], np.where(payoff > -np.inf, payoff, 0.0)])

    def _standardised(self, date: int, state: Matrix, payoff: Vector) -> Matrix:
        standardised = (self._variables(state, payoff) - self.centres[date]) / self.widths[date]
        is_rounding = np.abs(standardised) < _ROUNDING  # which a regression would scale up and fit
        return np.where(is_rounding, 0.0, np.clip(standardised, -_LARGEST, _LARGEST))

    def _mixes(self, pilot: Trajectory) -> Matrix:
        """Return u's weights, [date, variable]. Any right is taken to be used at its last chance."""
        assert pilot.income is not None
        to_come, mixes = pilot.payoffs[-1], []
        for date in reversed(pilot.periods):
            to_come = pilot.held(date, to_come)
            alive = pilot.states[date, self.bermudan.model_rows + ALIVE_ROW]
            variables = alive * self._standardised(date, pilot.states[date], pilot.payoffs[date])[:-1]
            mix = least_squares(np.vstack([variables, alive]), to_come)[:-1]
            scatter = np.sqrt(np.sum((mix @ variables) ** 2) / max(alive.sum(), 1))
            mixes.append(mix / (_WIDTH * scatter) if scatter else mix)
        return np.array(mixes[::-1])

    def _axes(self, date: int, state: Matrix, payoff: Vector) -> tuple[list[Vector], Matrix]:
        """Return x and any u; and then the y, followed by the gain from stopping."""
        variables = self._standardised(date, state, payoff)
        index = [] if self.mixes is None else [self.mixes[date] @ variables[:-1]]
        return [variables[0], *index], variables[1:]

    def _kinds_and_rows(self, date: int, state: Matrix) -> tuple[Matrix, Matrix]:
        """Return indicators of the kinds of path, and rows. The features are each kind times each row."""
        bermudan, payoff = self.bermudan, self.bermudan.payoff(date, state)
        has_rights, alive = bermudan.problem.case.early, state[bermudan.model_rows + ALIVE_ROW]
        axes, others = self._axes(date, state, payoff)
        of_axes = [chebyshev(each, _LEVEL_DEGREES) for each in axes]
        of_others = _rows_of_others(of_axes[0], others if has_rights else others[:-1])
        kinds = (
            np.array([alive * (payoff > 0), alive * (payoff <= 0)]) if self.splits_by_gain else alive[None]
        )
        return kinds, np.concatenate([*of_axes, of_others])

    def live_paths(self, state: Matrix) -> Indices:
        """Return the paths on which the contract has not stopped; or if there are none, any one."""
        live = np.flatnonzero(state[self.bermudan.model_rows + ALIVE_ROW])
        return live if live.size else np.zeros(1, int)

    def features(self, date: int, state: Matrix) -> Matrix:
        return products(*self._kinds_and_rows(date, state))

    def fitted(self, coefficients: Vector, date: int, state: Matrix) -> Vector:
        """Return coefficients @ features, without multiplying the features out."""
        kinds, rows = self._kinds_and_rows(date, state)
        return combined(coefficients.reshape(len(kinds), -1).T, kinds, rows)

    def hedges(self, trajectory: Trajectory, period: int) -> tuple[Matrix, Matrix]:
        """Return the indicator of being alive as the one loading, and claims x loadings as the increments.

        Each claim has its own loadings, so they are multiplied out here.
        """
        lanes = self.live_paths(trajectory.states[period])
        alive = trajectory.states[period, self.bermudan.model_rows + ALIVE_ROW, lanes]
        groups = self._groups(trajectory, period, lanes)
        return alive[None], np.concatenate([products(claims, loadings) for claims, loadings in groups])

    def hedged(self, coefficients: Matrix, trajectory: Trajectory, period: int) -> Vector:
        """Return the martingale's increment, computed on the live paths without multiplying anything out."""
        alive = trajectory.states[period, self.bermudan.model_rows + ALIVE_ROW]
        total, lanes, used = np.zeros(alive.size), np.flatnonzero(alive), 0
        for claims, loadings in self._groups(trajectory, period, lanes) if lanes.size else ():
            own = coefficients[used : used + len(claims) * len(loadings)]
            total[lanes] += combined(own.reshape(len(claims), -1).T, claims, loadings)
            used += own.size
        return total

    def _groups(self, trajectory: Trajectory, period: int, lanes: Indices) -> list[tuple[Matrix, Matrix]]:
        """Return the groups of claims, each with its loadings, on the paths in `lanes`."""
        date, state = trajectory.first + period, trajectory.states[period].take(lanes, axis=1)
        axes, others = self._axes(date, state, trajectory.payoffs[period, lanes])
        hats, of_level = np.concatenate([_hats(each) for each in axes]), chebyshev(axes[0], 3)
        few = np.array([of_level[0], *(chebyshev(y, 2)[1] for y in others[:-1][:_MOST_LOADED])])
        many = np.concatenate([hats, products(few[1:], of_level)])
        claims = ProxyClaims(self.bermudan, trajectory, period, lanes, state)
        groups = [
            (claims.of_the_level(), many),
            (claims.of_higher_order(), hats),
            (claims.of_each_asset(), of_level),
            (claims.at_thresholds(self.thresholds), few),
        ]
        return [group for group in groups if len(group[0])]


@kernel
def _fill_rows_of_others(of_level: Matrix, others: Matrix, rows: Matrix) -> None:
    firsts, row = np.empty(len(others), np.int64), 0  # the row of each T_1(y)
    for other in range(len(others)):
        firsts[other] = row
        y, linear, square, cube = others[other], rows[row], rows[row + 1], rows[row + 2]
        for p in range(y.size):
            t = y[p] / math.sqrt(1 + y[p] * y[p])
            linear[p], square[p], cube[p] = t, 2 * t * t - 1, t * (4 * t * t - 3)
        row += _DEGREES - 1
        row = _multiply(linear, of_level[1:_CROSS_DEGREES], rows, row)
        row = _multiply(square, of_level[1:_DEGREES], rows, row)
        for first in firsts[: min(other, _MOST_LOADED)]:
            row = _multiply(linear, rows[first : first + 1], rows, row)


@scalar
def _multiply(factor: Vector, others: Matrix, rows: Matrix, row: int) -> int:
    """Write `factor` times each of `others` into `rows` from `row` on, and return the next free row."""
    for other in range(len(others)):
        each, out = others[other], rows[row + other]
        for p in range(factor.size):
            out[p] = factor[p] * each[p]
    return row + len(others)


def _rows_of_others(of_level: Matrix, others: Matrix) -> Matrix:
    """Return the features of the variables y.

    For each y in turn they are T_1..3(y), T_1(y) T_1..5(x), T_2(y) T_1..3(x), and T_1(y) T_1 of earlier y.
    """
    own = 2 * (_DEGREES - 1) + _CROSS_DEGREES - 1
    rows = np.empty((sum(own + min(other, _MOST_LOADED) for other in range(len(others))), others.shape[1]))
    _fill_rows_of_others(of_level, np.ascontiguousarray(others), rows)
    return rows


def _hats(x: Vector) -> Matrix:
    """Return the hat functions of x, which are linear between the knots and flat beyond them."""
    distances = np.abs(np.clip(x, _HATS[0], _HATS[-1]) - _HATS[:, None])
    return np.maximum(1 - distances / (_HATS[1] - _HATS[0]), 0.0)
