"""Policies decide when to exercise."""

from abc import ABC, abstractmethod

import numpy as np

from quietpath.exercise.stopping_problem import StoppingProblem, Trajectory
from quietpath.numerics.arrays import Array, Indices, Matrix, Vector


class Policy(ABC):
    """Exercises when the payoff reaches its estimate of the continuation value."""

    cost: float  # counted nanoseconds for one such estimate

    def __init__(self, bermudan: StoppingProblem) -> None:
        self.bermudan = bermudan  # as the policy believes it to be

    @property
    def training_cost(self) -> float:
        """Return the cost of training in counted nanoseconds, where an anchor would save it."""
        return 0.0

    def rival(self) -> "Policy | None":
        """Return a second policy that shows what this one's errors of fit do to a Greek, if it has any."""
        return None

    @abstractmethod
    def continuation_value(self, date: int, state: Matrix) -> Vector: ...

    def holding_value(self, date: int, state: Matrix) -> Vector:
        """Return the continuation value of any state; `continuation_value` may hold only in the money."""
        return self.continuation_value(date, state)

    def exercises(self, date: int, state: Matrix, payoff: Vector) -> tuple[Array, int]:
        """Return which paths stop, and how many continuation values were computed to decide that."""
        if date == self.bermudan.last:
            return np.ones(payoff.size, bool), 0
        state = state[: self.bermudan.state_rows]  # it may believe in a model with fewer factors
        stops = self.bermudan.worth_exercising(date, state, payoff)
        asked = np.flatnonzero(stops)
        if asked.size:
            stops[asked] = payoff[asked] >= self.continuation_value(date, state.take(asked, axis=1))
        return stops, asked.size

    def stopping_dates(self, trajectory: Trajectory) -> Indices:
        """Return the first date after today at which each path stops."""
        stopping = np.full(trajectory.payoffs.shape[1], self.bermudan.last)
        alive = np.ones(stopping.size, bool)
        for date in range(1, self.bermudan.last):
            paths = np.flatnonzero(alive & self.bermudan.may_stop(trajectory.payoffs[date]))
            state = trajectory.states[date].take(paths, axis=1)
            stops, _ = self.exercises(date, state, trajectory.payoffs[date, paths])
            stopping[paths[stops]] = date
            alive[paths[stops]] = False
        return stopping


def at_dates(values: Matrix, dates: Indices) -> Vector:
    """Return each path's entry of `values` [date, path] at its own date."""
    return values[dates, np.arange(dates.size)]
