"""The coordinates in which a table describes one step's randomness: b and u of profiles.py, and a level.

Under a diffusion, b is the spot's own Brownian increment, and the level is that of any variance at the start.

Under jumps, b is the step's whole move, standardised given its number of jumps N. It is a standard normal
whatever N is, and each N has a level of the table to itself. With m_N the mean value after a step with N
jumps, level N's profile is raised by m_N - E[m_N]. That hedges the number of jumps, and has mean zero too.
"""

from abc import ABC, abstractmethod

import numpy as np

from quietpath.models.conditionally_gaussian import GaussianPaths
from quietpath.models.diffusion import DiffusionPaths
from quietpath.models.merton import MertonModel
from quietpath.models.model import Model
from quietpath.numerics.arrays import Cube, Matrix
from quietpath.planning.barrier_tables import TableShape
from quietpath.problem import Problem
from quietpath.value.tables.profiles import Quadrature


class Coordinates(ABC):
    rule: Quadrature

    @abstractmethod
    def draws(self, step: int) -> Matrix:
        """Return the model's draws at each point of the quadrature, [row, point]."""

    @abstractmethod
    def summary(self, step: int, values: Cube) -> tuple[Matrix, Cube]:
        """Return the mean and the profiles of the values [level of variance, node, point] after the step."""

    @abstractmethod
    def of(self, paths: DiffusionPaths, variance_levels: Matrix) -> tuple[Matrix, Matrix, Matrix]:
        """Return the level, b and u of each step, each [step, path]."""

    def serve(self, model: Model) -> bool:
        """Return whether the profiles have a mean of zero under another model with as many steps."""
        return True


class OfADiffusion(Coordinates):
    def __init__(self, problem: Problem, shape: TableShape) -> None:
        """Among a step's draws, the spot's own is first and the variance's is last."""
        rows, has_variance = problem.layout.size, bool(problem.layout.factors)
        self.rule = Quadrature(shape.knots, has_variance)
        self.axes = axes = np.zeros((2, rows))  # b and u, in terms of a step's draws
        axes[0] = problem.diffusion.brownian_increments(np.eye(rows)[None])[0, 0]
        if has_variance:
            axes[1, 0], axes[1, -1] = -axes[0, -1], axes[0, 0]

    def draws(self, step: int) -> Matrix:
        return self.axes.T @ self.rule.points

    def summary(self, step: int, values: Cube) -> tuple[Matrix, Cube]:
        return values @ self.rule.probabilities, self.rule.profiles(values)

    def of(self, paths: DiffusionPaths, variance_levels: Matrix) -> tuple[Matrix, Matrix, Matrix]:
        b, u = (axis @ paths.draws for axis in self.axes)
        return variance_levels, b, u


class OfJumps(Coordinates):
    """The top level serves any larger number of jumps too."""

    def __init__(self, problem: Problem, model: MertonModel, shape: TableShape) -> None:
        self.model, self.rows, self.levels = model, problem.layout.size, shape.levels
        self.rule = Quadrature(shape.knots, has_variance=False)
        self.probabilities = model.count_probabilities(self.levels - 1)  # [step, level]

    def draws(self, step: int) -> Matrix:
        b = self.rule.points[0]
        counts = np.repeat(np.arange(self.levels), b.size)
        return self.model.draws_giving(step, counts, np.tile(b, self.levels), self.rows)

    def summary(self, step: int, values: Cube) -> tuple[Matrix, Cube]:
        by_count = values[0].reshape(values.shape[1], self.levels, -1).swapaxes(0, 1)
        given_count, profiles = by_count @ self.rule.probabilities, self.rule.profiles(by_count)
        mean = self.probabilities[step] @ given_count
        profiles += (given_count - mean)[:, :, None]
        return mean[None], profiles

    def of(self, paths: DiffusionPaths, variance_levels: Matrix) -> tuple[Matrix, Matrix, Matrix]:
        assert isinstance(paths, GaussianPaths)
        counts, b = paths.model.counts_and_moves(paths)
        return counts, b, np.zeros(b.shape)

    def serve(self, model: Model) -> bool:
        assert isinstance(model, MertonModel)
        return np.array_equal(model.count_probabilities(self.levels - 1), self.probabilities)


def coordinates_of(problem: Problem, shape: TableShape) -> Coordinates:
    model = problem.model
    return OfJumps(problem, model, shape) if isinstance(model, MertonModel) else OfADiffusion(problem, shape)
