"""The coordinates in which a table describes one step's randomness: b and u of profiles.py, and a level.

Under a diffusion, b is the spot's own Brownian increment, and the level is that of any variance at the start.

Under jumps, b is the step's whole move, standardised given its number of jumps N. It is a standard normal
whatever N is, and each N has a level of the table to itself. With m_N the mean value after a step with N
jumps, level N's profile is raised by m_N - E[m_N]. That hedges the number of jumps, and has mean zero too.
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy import special

from quietpath.api.traits import ModelTrait
from quietpath.models.diffusion import DiffusionPaths
from quietpath.models.jumps import JumpModel
from quietpath.models.model import Model
from quietpath.numerics.arrays import Array, Cube, Matrix
from quietpath.numerics.functions import TINY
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

    def __init__(self, problem: Problem, shape: TableShape) -> None:
        self.model, self.layout, self.levels = _with_jumps(problem.model), problem.layout, shape.levels
        self.rule = Quadrature(shape.knots, has_variance=False)
        self.probabilities = self._count_probabilities(self.model)

    def _count_probabilities(self, model: JumpModel) -> Matrix:
        """Return the probability of each number of jumps, [step, level]."""
        return -np.diff(special.pdtrc(np.arange(self.levels - 1), model.drawn), prepend=1.0, append=0.0)

    def draws(self, step: int) -> Matrix:
        """Return the likeliest draws that give the step each number of jumps with each standardised move."""
        points = self.rule.points[0]
        counts, b = np.repeat(np.arange(self.levels), points.size), np.tile(points, self.levels)
        on_diffusion, on_size = _loadings(self.model, step, counts)
        beyond = special.pdtrc(np.arange(self.levels), self.model.drawn[step])
        mid_tails = (beyond + np.append(1.0, beyond[:-1])) / 2  # the middle of each count's cell
        draws = np.zeros((self.layout.size, b.size))
        draws[0] = on_diffusion * b
        draws[self.layout.row("size")] = on_size * b
        draws[self.layout.row("count")] = -special.ndtri(np.maximum(mid_tails, TINY))[counts]
        return draws

    def summary(self, step: int, values: Cube) -> tuple[Matrix, Cube]:
        by_count = values[0].reshape(values.shape[1], self.levels, -1).swapaxes(0, 1)
        given_count, profiles = by_count @ self.rule.probabilities, self.rule.profiles(by_count)
        mean = self.probabilities[step] @ given_count
        profiles += (given_count - mean)[:, :, None]
        return mean[None], profiles

    def of(self, paths: DiffusionPaths, variance_levels: Matrix) -> tuple[Matrix, Matrix, Matrix]:
        counts = paths.step_draws["count"][:, 0]
        on_diffusion, on_size = _loadings(_with_jumps(paths.model), paths.steps, counts)
        b = on_diffusion * paths.draws[:, 0] + on_size * paths.draws[:, self.layout.row("size")]
        return counts, b, np.zeros(b.shape)

    def serve(self, model: Model) -> bool:
        return np.array_equal(self._count_probabilities(_with_jumps(model)), self.probabilities)


def _with_jumps(model: Model) -> JumpModel:
    assert isinstance(model, JumpModel)
    return model


def _loadings(model: JumpModel, steps: slice | int, counts: Array) -> tuple[Array, Array]:
    """Return the standardised move's loadings on the diffusion's draw and on that of the jumps' size.

    They ignore any bump. The size's bits time the jumps, which would otherwise all change with it.
    """
    [volatility] = model.case.base.market.volatilities
    diffusion = np.maximum(np.diff(volatility.integral(model.timeline.times, power=2)), 0.0)[steps, None]
    of_jumps = model.jump_variance * counts
    jumps_share = of_jumps / (of_jumps + diffusion + TINY)
    return np.sqrt(1 - jumps_share), np.sqrt(jumps_share)


def coordinates_of(problem: Problem, shape: TableShape) -> Coordinates:
    return OfJumps(problem, shape) if problem.case.has(ModelTrait.JUMPS) else OfADiffusion(problem, shape)
