"""The basis for any model and product: polynomials in the state, hedged with the draws themselves.

Let g be the exercise value and x_i each variable of the state, all standardised on pilot paths, and T_k the
Chebyshev polynomials of basis.py.

    features      T_0..T_5(g),  and for each x_i:  T_1..T_5(x_i),  T_1(x_i) T_1(g),  T_1(x_i) T_2(g)
    increments    W for each row of the draws, summed over the period; W^2 - E[W^2] for the first four
    loadings      T_0..T_4(the mean log spot)  x  (1, [it pays], T_1 of the product's first four variables)

Every feature comes twice: for states where exercise pays something, and for the rest. With more than four
variables, T_1..T_5(x_i) is cut to T_1..T_2(x_i). The draws are independent of the past, so the increments
have mean zero under any model.
"""

import copy
from typing import Any, Self

import numpy as np

from quietpath.exercise.bases.basis import HedgingBasis, chebyshev, products
from quietpath.exercise.stopping_problem import StoppingProblem, Trajectory
from quietpath.numerics.arrays import Matrix, Vector
from quietpath.numerics.functions import TINY
from quietpath.numerics.philox import Stream

_PILOT_PATHS = 1024
_WIDTH = 2.5  # deviations, over which the polynomials do most of their bending
_DEGREES, _DEGREES_AMONG_MANY, _LOADING_DEGREES = 6, 3, 5
_ROUNDING = 1e-12  # relative
_FEW = 4  # of a kind of variable; beyond them, the regression's size would outgrow its paths
_COST_PER_VARIABLE = 100.0  # counted nanoseconds


class GeneralBasis(HedgingBasis):
    def __init__(self, bermudan: StoppingProblem) -> None:
        super().__init__(bermudan)
        problem = bermudan.problem
        paths = np.arange(min(_PILOT_PATHS, problem.block_paths))
        pilot = bermudan.simulate(problem.draws(Stream.PILOT, paths, seed=0))
        variables = np.concatenate([pilot.payoffs[:, None], pilot.states], axis=1)
        self.centres = variables.mean(axis=2, keepdims=True)
        # A variable's widest scatter serves on every date, since early on some have none.
        scatter = variables.std(axis=2).max(axis=0)[:, None]
        varies = scatter > _ROUNDING * np.abs(self.centres).max(axis=0)
        self.widths = np.where(varies, _WIDTH * scatter, np.inf)  # a constant stays one when a Greek bumps it
        self.degrees = _DEGREES if bermudan.state_rows <= _FEW else _DEGREES_AMONG_MANY
        self.cost = _COST_PER_VARIABLE * (1 + bermudan.state_rows)
        if pilot.income is None or pilot.income.min(initial=0) >= 0:
            self.floor = TINY  # holding on seems to cost nothing, so never exercise for nothing

    @property
    def shape(self) -> dict[str, Any]:
        return {"basis": "general"}

    def on(self, bermudan: StoppingProblem) -> Self:
        bumped = copy.copy(self)
        bumped.bermudan = bermudan
        return bumped

    def _standardised(self, date: int, state: Matrix, payoff: Vector) -> Matrix:
        return (np.vstack([payoff, state]) - self.centres[date]) / self.widths

    def features(self, date: int, state: Matrix) -> Matrix:
        payoff = self.bermudan.payoff(date, state)
        g, *variables = self._standardised(date, state, payoff)
        of_payoff = chebyshev(g, _DEGREES)
        rows = [of_payoff]
        for x in variables:
            of_variable = chebyshev(x, self.degrees)[1:]
            rows += [of_variable, of_variable[0] * of_payoff[1:3]]
        return products(np.array([payoff > 0, payoff <= 0]), np.concatenate(rows))

    def hedges(self, trajectory: Trajectory, period: int) -> tuple[Matrix, Matrix]:
        bermudan, date, payoff = self.bermudan, trajectory.first + period, trajectory.payoffs[period]
        state = self._standardised(date, trajectory.states[period], payoff)[1:]
        of_spots = chebyshev(state[: bermudan.model.assets].mean(axis=0), _LOADING_DEGREES)
        of_product = [chebyshev(x, 2)[1] for x in state[bermudan.model_rows :][:_FEW]]
        loadings = products(np.array([of_spots[0], payoff > 0, *of_product]), of_spots)

        lengths = bermudan.model.lengths[bermudan.steps(date)]
        start = bermudan.nodes[date] - bermudan.nodes[trajectory.first]
        motion = np.tensordot(np.sqrt(lengths), trajectory.draws[start : start + lengths.size], 1)
        return loadings, np.concatenate([motion, motion[:_FEW] ** 2 - lengths.sum()])
