"""A product is a state machine: as paths pass its events it updates a state, and emits signed cash flows."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from quietpath.models.adjoint import Adjoint, TermArrays
from quietpath.models.model import Model
from quietpath.models.paths import Paths
from quietpath.numerics.arrays import Indices, Matrix, Vector, broadcast

LEAST_DISTANCE = 1e-5  # a narrower bump would be lost in rounding
_TRIAL_MOVE, _TRIALS = 0.25, 16  # of a log spot; it is halved each time, and ends below LEAST_DISTANCE
_STRAIGHT = 0.25  # a jump bends a change by all of its size, and a smooth function by about half of the move
_ROUNDING = 1e-12  # relative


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
        """Return the sum of the flows on each path, broadcasting an amount given once for all paths."""
        return broadcast(self.values.sum(axis=0), self.state.shape[1])


@dataclass(frozen=True)
class Ledger:
    """Each array is [time of payment, path]."""

    values: Matrix  # discounted to today
    stops: Matrix  # the probability, given the path, that the contract is stopped then


@dataclass(frozen=True)
class Stopping:
    """Where a policy exercises some paths. An end beyond the last node lets the right lapse."""

    ends: Indices  # the node of each path
    # The same for the numbered paths, had the product's state at each node with a right been another.
    ends_given: Callable[[Indices, Mapping[int, Matrix]], Indices]


class Product(ABC):
    """Only `flows` is needed. The rest are hints that make error bars and Greeks sharper."""

    bridge_draws = 0  # that it needs a step, for what happens between nodes
    controls: Mapping[str, Any] = {}  # claims with closed forms that move with it, by the control's name
    orientation = 1  # -1 if its flows are the opposite of the holder's
    cost = 0.0  # counted nanoseconds a path, where they are not negligible
    numbers_held = 0  # by a path, likewise
    is_flat_where_it_pays_nothing = False  # whether its adjoint is zero on such paths

    @property
    def nodes_read(self) -> Indices | None:
        """Return the nodes whose log spots `payoff` reads.

        Return None unless it reads only those and the discounting.
        """
        return None

    @property
    def ledger_times(self) -> Vector:
        """Return the times of the `ledger`, or an empty array unless the product pays at several."""
        return np.zeros(0)

    def ledger(self, paths: Paths, ends: Indices | None = None) -> Ledger:
        """Return the ledger of paths from today, on which any right is exercised at the nodes `ends`."""
        raise NotImplementedError

    @property
    def initial_state(self) -> Vector:
        """Return the state before today's events, which holds a running trade's past."""
        return np.zeros(0)

    @abstractmethod
    def flows(self, paths: Paths, nodes: range, state: Matrix) -> Flows:
        """Run the events at `nodes`, from the `state` before them, which must not be changed in place.

        `nodes` ends where the paths do. It begins after their first node, or else with today.
        """

    def payoff(self, paths: Paths) -> Vector:
        """Return all that the product pays on paths from today to maturity, discounted to today."""
        return self.flows(paths, paths.nodes, self.initial_states(paths.count)).total

    def has_adjoint(self, model: Model) -> bool:
        """Return whether a product with the trait ADJOINT does have an adjoint under this model."""
        return True

    def numbers_in_adjoint(self, model: Model) -> int:
        """Return how many numbers a path holds during an adjoint sweep, where they are not negligible."""
        return self.numbers_held

    def has_call_spreads(self, model: Model, integrates: bool = False) -> bool:
        """Return whether the adjoint uses call-spread smoothing on a discontinuity, and so has a bias."""
        return False

    def terms(self, model: Model) -> TermArrays:
        """Return the terms that the product reads from the market itself, and not from the paths."""
        return {}

    def pull_back(self, weights: Vector, adjoint: Adjoint) -> None:
        """Seed the adjoints of the paths, from today, with the derivatives of weights x `payoff`.

        They are derived automatically if `payoff` takes taped paths (compiler/taped.py). A discontinuous
        payoff does not.
        """
        adjoint.seed(self.payoff(adjoint.taped), weights)

    def initial_states(self, count: int) -> Matrix:
        return np.repeat(self.initial_state[:, None], count, axis=1)

    def usual_payoff(self, model: Model) -> float:
        """Return the usual size of a nonzero payoff, for the error bar of a run that saw almost none."""
        return float(np.exp(model.log_spot).mean() * min(model.terminal_deviation.mean(), 1.0))

    def missed_payoff(self, model: Model) -> float | None:
        """Return a generous size for a payoff too rare to be sampled, or None if nothing says how large."""
        return None

    def least_size(self, model: Model) -> float:
        """Return the scale beside which a price must be tiny for no more of its digits to matter."""
        return float(np.exp(model.log_spot).mean())

    def cancelling(self, model: Model) -> float:
        """Return roughly E|Y| - |E[Y]| for the payoff Y: how much gains and losses offset each other."""
        return 0.0

    def settled(self, model: Model) -> bool:
        """Return whether nothing random is left in what the product pays."""
        return False

    @property
    def at_any_spot(self) -> "Product":
        """Return the contract in a form that holds however far today's spots move, as in a scenario."""
        return self

    def distances_to_kinks(self, model: Model) -> Matrix:
        """Return how far each log spot can rise and fall today before the value jumps or bends: [asset,
        side].

        Only today's events can make it do so. The distances are found by trial: over a move that passes no
        such point, what those events pay and remember changes nearly linearly.
        """
        moves = _TRIAL_MOVE * 0.5 ** np.arange(_TRIALS)
        here, distances = self._after_today(model, model.today(1)), np.empty((model.assets, 2))
        for asset, (place, side) in itertools.product(range(model.assets), enumerate((1, -1))):
            start = model.today(_TRIALS)
            start[asset] += side * moves
            changes = self._after_today(model, start) - here
            whole, half = changes[:, :-1], changes[:, 1:]
            bends = np.abs(whole - 2 * half) > _STRAIGHT * np.abs(whole) + _ROUNDING * np.abs(here)
            distances[asset, place] = moves[1:][bends.any(axis=0)].min(initial=np.inf)
        return distances

    def _after_today(self, model: Model, start: Matrix) -> Matrix:
        count = start.shape[1]
        paths = model.simulate(np.zeros((0, model.layout.size + self.bridge_draws, count)), 0, start)
        flows = self.flows(paths, range(1), self.initial_states(count))
        return np.vstack([flows.total, flows.state])

    def horizon(self, maturity: int) -> int:
        """Return the last node at which the product observes the spots."""
        return maturity

    def net_risk(self, model: Model, asset: int) -> float:
        """Return the underlying's standard deviation over one asset's part: below 1 where assets cancel."""
        return 1.0


class Exercisable(Product):
    """The holder may end it on an exercise date, after that date's events. Maturity is always such a date,
    and under European exercise the only one. Unexercised, it lapses."""

    def payoff(self, paths: Paths) -> Vector:
        """Return the discounted payoff under European exercise."""
        flows = self.flows(paths, paths.nodes, self.initial_states(paths.count))
        at_maturity = self.exercise_value(paths.nodes[-1], paths.log_spot[-1], flows.state)
        return flows.total + paths.discount * np.maximum(at_maturity, 0.0)

    def pull_back_stopped(self, stopping: Stopping, weights: Vector, adjoint: Adjoint) -> None:
        """Pull back, if each path is exercised where `stopping` says, whatever the market does."""
        raise NotImplementedError

    @abstractmethod
    def exercise_value(self, node: int, log_spot: Matrix, state: Matrix) -> Vector:
        """Return what exercise at `node` pays, given the log spots [asset, path] and the product's state."""
