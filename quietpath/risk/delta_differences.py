"""Gammas and cross gammas with early exercise, as differences of swept deltas.

    V_ij = (D_j(S_i + e_i) - D_j(S_i - e_i)) / (2 e_i),        averaged with V_ji

D is a path's delta in every spot, from one reverse sweep (frozen_exercise.py), under the dates on which the
policy stops in that bumped market. So d assets take 2 d sweeps, where differences of prices take about 5 d^2
runs.
"""

import numpy as np

from quietpath.exercise.strategy import Strategy
from quietpath.models.adjoint import Gradient
from quietpath.numerics.arrays import Cube, Matrix
from quietpath.numerics.groups import GROUPS
from quietpath.problem import Problem
from quietpath.risk.finite_differences import Differences, pairs_of
from quietpath.risk.frozen_exercise import FrozenExercise
from quietpath.techniques.pricer import ESTIMATE, MARTINGALE, Pricer


class _Deltas:
    def __init__(self, strategy: Strategy) -> None:
        self.held, problem = FrozenExercise(strategy), strategy.bermudan.problem
        self.parts = [ESTIMATE, MARTINGALE] if strategy.martingale else [ESTIMATE]
        self.terms, self.spots = Pricer(problem).terms(), np.exp(problem.model.log_spot)

    def __call__(self, draws: Cube) -> Cube:
        """Return the deltas, [asset, row, path]: of the hedged reward, and then of any martingale."""
        count = draws.shape[2]
        whole_groups = np.pad(draws, ((0, 0), (0, 0), (0, -count % GROUPS)))
        sample, weights = self.held.sample(whole_groups, 0), np.ones(whole_groups.shape[2])
        assert sample.pull_back
        deltas = np.zeros((self.spots.size, len(self.parts), weights.size))
        for row, part in enumerate(self.parts):
            gradient = Gradient(self.terms)
            sample.pull_back({part: weights}, gradient)
            deltas[:, row] = sum(gradient.log_deltas) / self.spots[:, None]
        deltas[:, 0] -= deltas[:, 1:].sum(axis=1)
        return deltas[:, :, :count]


class DeltaDifferences:
    def __init__(self, strategy: Strategy, size: float, doubled: bool) -> None:
        def deltas_in(market: Problem) -> _Deltas:
            return _Deltas(strategy.on(market))

        self.differences = Differences(strategy.bermudan.problem, "gamma", size, deltas_in, doubled)

    def rows(self, draws: Cube) -> dict[str, Cube]:
        def deltas(side: _Deltas, _: int) -> Matrix:
            return side(draws)

        matrix = self.differences.first(deltas)  # [bumped spot, delta's spot, row, path]
        assets, (first, second) = np.arange(len(matrix)), np.transpose(pairs_of(len(matrix)))
        cross_gammas = (matrix[first, second] + matrix[second, first]) / 2
        return {"gamma": matrix[assets, assets], "cross_gamma": cross_gammas}
