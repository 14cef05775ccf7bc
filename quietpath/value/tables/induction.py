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
from quietpath.numerics.arrays import IndexMatrix, Indices, Matrix, Vector
from quietpath.numerics.tables import read_cubic
from quietpath.problem import Problem
from quietpath.value.tables.coordinates import coordinates_of
from quietpath.value.tables.grid import Grid
from quietpath.value.tables.profiles import add_profiles


class Table(ABC):
    """Its arrays are [step, level, node], at a step's start. A subclass supplies the contract's events.

    A contract that remembers one of several `states` has each one's levels after the last one's.
    """

    def __init__(self, problem: Problem, grid: Grid, checkpoint: Checkpoint, states: int = 1) -> None:
        self.grid, self.steps, shape = grid, problem.steps, grid.shape
        self.coordinates = coordinates_of(problem, shape)
        self.values = np.zeros((problem.steps, states * grid.levels.size, shape.nodes))
        self.profiles = np.zeros(
            (problem.steps, states * shape.levels, shape.nodes, self.coordinates.rule.probabilities.size),
            np.float32,
        )

        on_the_grid, points = grid.states_at(grid.log_spots), self.coordinates.draws(0).shape[1]
        starts = np.repeat(on_the_grid, points, axis=1)
        for step in reversed(range(problem.steps)):
            checkpoint()
            draws = np.tile(self.coordinates.draws(step), on_the_grid.shape[1])
            paths = problem.diffusion.simulate(draws[None], step, starts)
            [ends] = paths.states(slice(-1, None))
            later = self.after_events(paths, ends, self.held(step + 1, ends))
            by_point = (paths.discount * later).reshape(-1, shape.nodes, points)
            values, profiles = self.coordinates.summary(step, by_point)
            self.values[step, : len(values)], self.profiles[step, : len(profiles)] = values, profiles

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
        return self.read(node, state, 1)[0]

    def read(self, node: int, state: Matrix, count: int) -> Matrix:
        """Return the tabulated C at a node, in the first `count` of the contract's states: [state, point]."""
        [up], [across] = self.grid.places(state[None])
        by_state, values = (
            self.values[node].reshape(-1, self.grid.levels.size, self.grid.shape.nodes),
            np.empty((count, up.size)),
        )
        for table, out in zip(by_state, values, strict=False):
            read_cubic(table, up, across, out)
        return values

    def increments_by_period(
        self, paths: DiffusionPaths, units: Matrix, periods: Indices, states: IndexMatrix | None = None
    ) -> Matrix:
        """Return the martingale's increments, [period, path], discounted to the paths' start.

        The holding is of so many `units` in each step, and `periods` says which period each step is in.
        `states` has the contract's state in each step, if it has several.
        """
        sums = np.zeros((periods[-1] + 1, paths.count))
        up, across = self.grid.places(paths.states(slice(-1)))
        up, b, u = self.coordinates.of(paths, up)
        if states is not None:
            levels = self.grid.shape.levels
            up = np.clip(up, 0, levels - 1) + levels * states.astype(float)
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

    def martingale(self, paths: DiffusionPaths, units: Matrix, states: IndexMatrix | None = None) -> Vector:
        """Return each path's martingale for so many `units` of the contract in each step."""
        [total] = self.increments_by_period(paths, units, np.zeros(len(units), np.int64), states)
        return total
