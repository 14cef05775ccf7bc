"""A contract's value on a grid of states, by backward induction over the model's own step.

From each state the model takes one step at each point of a quadrature. With V(n + 1) what the contract's
events make of the value after that step,

    C(n, x, v) = E[discounted V(n + 1, x', v')]

A table keeps C, and a profile of how V(n + 1) varies with the step's draws (profiles.py). The profiles are a
martingale's increments, which have mean zero however rough the table is. No path is used to train it.
"""

from abc import ABC, abstractmethod

import numpy as np

from quietpath.artifacts.pieces import Checkpoint
from quietpath.models.diffusion import DiffusionPaths
from quietpath.numerics.arrays import Indices, Matrix, Vector
from quietpath.numerics.tables import read_cubic
from quietpath.problem import Problem
from quietpath.value.tables.coordinates import coordinates_of
from quietpath.value.tables.grid import Grid
from quietpath.value.tables.profiles import add_profiles


class Table(ABC):
    """Its arrays are [step, level, node], at a step's start. A subclass supplies the contract's events."""

    def __init__(self, problem: Problem, grid: Grid, checkpoint: Checkpoint) -> None:
        self.grid, self.steps, shape = grid, problem.steps, grid.shape
        self.coordinates = coordinates_of(problem, shape)
        self.values = np.empty((problem.steps, grid.levels.size, shape.nodes))
        self.profiles = np.empty(
            (problem.steps, shape.levels, shape.nodes, self.coordinates.rule.probabilities.size), np.float32
        )

        states = grid.states_at(grid.log_spots)
        starts = np.repeat(states, self.coordinates.draws(0).shape[1], axis=1)
        for step in reversed(range(problem.steps)):
            checkpoint()
            draws = np.tile(self.coordinates.draws(step), states.shape[1])
            paths = problem.diffusion.simulate(draws[None], step, starts)
            [ends] = paths.states(slice(-1, None))
            later = self.after_events(paths, ends, self.held(step + 1, ends))
            by_point = (paths.discount * later).reshape(grid.levels.size, shape.nodes, -1)
            self.values[step], self.profiles[step] = self.coordinates.summary(step, by_point)

    @abstractmethod
    def at_expiry(self, state: Matrix) -> Vector:
        """Return what the contract pays at expiry, if no event has ended it."""

    def after_events(self, paths: DiffusionPaths, ends: Matrix, held: Vector) -> Vector:
        """Return V at the `ends` of one step's paths, given the value of a contract that is `held` on."""
        return held

    def held(self, node: int, state: Matrix) -> Vector:
        """Return C, the value of holding the contract on from a node."""
        if node == self.steps:
            return self.at_expiry(state)
        [up], [across] = self.grid.places(state[None])
        value = np.empty(across.size)
        read_cubic(self.values[node], up, across, value)
        return value

    def increments_by_period(self, paths: DiffusionPaths, units: Matrix, periods: Indices) -> Matrix:
        """Return the martingale's increments, [period, path], discounted to the paths' start.

        The holding is of so many `units` in each step, and `periods` says which period each step is in.
        """
        sums = np.zeros((periods[-1] + 1, paths.count))
        up, across = self.grid.places(paths.states(slice(-1)))
        up, b, u = self.coordinates.of(paths, up)
        reach, discounted = self.coordinates.rule.reach, units * paths.discounts[:-1]
        add_profiles(
            self.profiles[paths.steps],
            reach,
            self.grid.shape.knots,
            up,
            across,
            b,
            u,
            discounted,
            periods,
            sums,
        )
        return sums

    def martingale(self, paths: DiffusionPaths, units: Matrix) -> Vector:
        """Return each path's martingale for so many `units` of the contract in each step."""
        [total] = self.increments_by_period(paths, units, np.zeros(len(units), np.int64))
        return total
