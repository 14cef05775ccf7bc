"""Policies decide when to exercise; martingales hedge the result."""

from abc import ABC, abstractmethod
from typing import Protocol

import numpy as np

from quietpath.exercise.bermudan import Bermudan, Trajectory
from quietpath.numerics.arrays import Array, Indices, Matrix, Vector


class Policy(ABC):
    """Exercises when the payoff reaches its estimate of the continuation value."""

    cost: float  # counted nanoseconds for one such estimate

    def __init__(self, bermudan: Bermudan) -> None:
        self.bermudan = bermudan  # as the policy believes it to be

    @abstractmethod
    def continuation_value(self, date: int, state: Matrix) -> Vector: ...

    def holding_value(self, date: int, state: Matrix) -> Vector:
        """The continuation value of any state, where `continuation_value` is only good in the money."""
        return self.continuation_value(date, state)

    def exercises(self, date: int, state: Matrix, payoff: Vector) -> tuple[Array, int]:
        """Which paths stop, and how many continuation values that took."""
        if date == self.bermudan.last:
            return np.ones(payoff.size, bool), 0
        stops = self.bermudan.worth_exercising(date, state, payoff)
        asked = np.flatnonzero(stops)
        if asked.size:
            stops[asked] = payoff[asked] >= self.continuation_value(date, state.take(asked, axis=1))
        return stops, asked.size

    def stopping_dates(self, trajectory: Trajectory) -> Indices:
        """The first date after today at which each path stops."""
        stopping = np.full(trajectory.payoffs.shape[1], self.bermudan.last)
        alive = np.ones(stopping.size, bool)
        for date in range(1, self.bermudan.last):
            paths = np.flatnonzero(alive & (trajectory.payoffs[date] > 0))
            state = trajectory.states[date].take(paths, axis=1)
            stopped = paths[self.exercises(date, state, trajectory.payoffs[date, paths])[0]]
            stopping[stopped], alive[stopped] = date, False
        return stopping


class Martingale(Protocol):
    cost: float  # counted nanoseconds for one increment

    def increments(self, trajectory: Trajectory) -> Matrix:
        """[period, path], in the money of each period's start; of mean zero given that start."""

    def on(self, bermudan: Bermudan) -> "Martingale":
        """The same fit, with its conditional expectations taken under another model."""


def accumulate(martingale: Martingale, trajectory: Trajectory) -> Matrix:
    """The martingale at each date, discounted to the first."""
    total = np.zeros(trajectory.payoffs.shape)
    np.cumsum(martingale.increments(trajectory) * trajectory.to_start[:-1], axis=0, out=total[1:])
    return total


def at_dates(values: Matrix, dates: Indices) -> Vector:
    """Each path's own entry of [date, path]."""
    return values[dates, np.arange(dates.size)]
