"""A product is a state machine: as paths pass its events it updates a state, and emits signed cash flows."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from quietpath.models.model import Model
from quietpath.models.paths import Paths
from quietpath.numerics.arrays import Indices, Matrix, Vector


@dataclass(frozen=True)
class Flows:
    nodes: Indices  # where each falls due
    values: Matrix  # [flow, path], to the holder, discounted to the paths' first node
    state: Matrix  # [variable, path], after the last event

    @classmethod
    def none(cls, state: Matrix) -> Self:
        return cls(np.zeros(0, int), np.zeros((0, state.shape[1])), state)

    @classmethod
    def one(cls, node: int, value: Vector, state: Matrix) -> Self:
        return cls(np.array([node]), value[None], state)

    @property
    def total(self) -> Vector:
        return self.values.sum(axis=0)


class Product(ABC):
    """Only `flows` is needed. The rest are hints that make error bars and Greeks sharper."""

    bridge_draws = 0  # that it needs a step, for what happens between nodes
    controls: Mapping[str, Any] = {}  # claims with closed forms that move with it, by the control's name

    @property
    def initial_state(self) -> Vector:
        """Before today's events. A running trade's past ends here."""
        return np.zeros(0)

    @abstractmethod
    def flows(self, paths: Paths, nodes: range, state: Matrix) -> Flows:
        """Run the events at `nodes`, from the `state` before them, which must not be changed in place.

        `nodes` ends where the paths do. It begins after their first node, or else with today.
        """

    def payoff(self, paths: Paths) -> Vector:
        """All that it pays on paths from today to maturity, discounted to today."""
        return self.flows(paths, paths.nodes, self.initial_states(paths.count)).total

    def initial_states(self, count: int) -> Matrix:
        return np.repeat(self.initial_state[:, None], count, axis=1)

    def usual_payoff(self, model: Model) -> float:
        """The size of a payoff, should one happen: for the error bar of a run that saw almost none."""
        return float(np.exp(model.log_spot).mean() * min(model.terminal_deviation.mean(), 1.0))

    def settled(self, model: Model) -> bool:
        """Whether nothing random is left in what it pays."""
        return False

    def room(self, model: Model) -> float:
        """How far the log spot can move today without passing a corner of the value."""
        return np.inf

    def horizon(self, maturity: int) -> int:
        """The last node at which it looks at the spots."""
        return maturity

    def net_risk(self, model: Model, asset: int) -> float:
        """The deviation of what it is written on, over one asset's part: below 1 where assets cancel."""
        return 1.0


class Exercisable(Product):
    """The holder may end it on an exercise date, after that date's events. Unexercised, it lapses."""

    @abstractmethod
    def exercise_value(self, node: int, log_spot: Matrix, state: Matrix) -> Vector:
        """What the holder then receives, given the log spots [asset, path] and the product's state."""
