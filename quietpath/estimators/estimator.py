"""What the engine asks of a technique."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from math import hypot
from typing import Any, Protocol

from quietpath.numerics.arrays import power_of_two_below
from quietpath.numerics.estimates import Measurement, measure
from quietpath.numerics.moments import Tally
from quietpath.problem import Problem
from quietpath.techniques.samplers import Pseudo

FEW_PAYING_PATHS = 30
LEAST_PATHS_FOR_GREEKS = 16_384  # since the tolerance, which is on the price, may need very few
_ROUNDING = 1e-9  # what a difference of doubles cannot resolve
_BLOCK_NANOSECONDS = 1e8  # counted
_LEAST_BLOCK = 64  # a pair of paths for each Sobol scramble
_WILD_DEVIATION = 2.5  # of a log spot; beyond it, the mean lies on paths rarer than one in a hundred


@dataclass(frozen=True)
class UpperBound:
    measurement: Measurement
    method: str
    contract: str


class Sensitivities(Protocol):
    methods: dict[str, str]
    biases: dict[str, float]  # relative, where a Greek is a finite difference


class Estimator(ABC):
    """A trained, immutable recipe: any block of paths always gives the same moments.

    It tallies at least `price`; `paid`, which is 1 where a path paid; and `square`, whose mean is
    that of the plain payoff squared.
    """

    least_paths = 4096  # before an error bar is trusted to stop a run
    closed_form = False  # whether the technique leaves nothing to chance on this problem

    sensitivities: Sensitivities | None = None

    def __init__(self, problem: Problem, technique: dict[str, Any], sampler: Pseudo) -> None:
        self.problem, self.technique, self.sampler = problem, technique, sampler
        self.block_paths = problem.block_paths
        self.path_cost = problem.path_cost + sampler.cost * sampler.dimensions

    @abstractmethod
    def simulate(self, tally: Tally, start: int, count: int) -> None:
        """Add paths start to start + count, at most one block, to the tally."""

    def affordable_block(self) -> int:
        """Blocks of costly paths shrink, so that cancellation and max_seconds are still noticed soon."""
        return min(
            self.block_paths, max(power_of_two_below(_BLOCK_NANOSECONDS / self.path_cost), _LEAST_BLOCK)
        )

    def is_exact(self, tally: Tally) -> bool:
        return self.problem.deterministic or self.closed_form

    def upper_bound(self, tally: Tally) -> UpperBound | None:
        return None

    def measure(self, tally: Tally, name: str, output: int = 0) -> Measurement:
        return measure(tally[name], output)

    def degenerate(self, tally: Tally) -> bool:
        """Whether so few paths carry the price that its error bar cannot be trusted."""
        return self.paying_paths(tally) == 0

    def paying_paths(self, tally: Tally) -> float:
        return round(tally["paid"].average() * tally["paid"].count.sum())

    def price(self, tally: Tally) -> Measurement:
        """The price, with an error that allows for outcomes too rare to have been seen."""
        price = self.measure(tally, "price")
        if self.problem.deterministic:
            return replace(price, error=0.0)
        usual = self.problem.product.usual_payoff(self.problem.model)
        if self.closed_form:
            return replace(price, error=1e-12 * abs(price.value))
        paths = tally["paid"].count.sum()
        no_scatter = price.error**2 * paths <= 1e-13 * tally["price"].variance()
        if self.paying_paths(tally) < FEW_PAYING_PATHS or self.degenerate(tally) or no_scatter:
            return replace(price, error=hypot(price.error, usual / paths))
        return price

    def greeks(self, tally: Tally) -> dict[str, tuple[list[Measurement], str]]:
        """Each Greek's measurements, one an output, and its method."""
        if self.sensitivities is None:
            return {}
        found = {}
        for name, method in self.sensitivities.methods.items():
            bias = self.sensitivities.biases[name]
            measured = [self.measure(tally, name, output) for output in range(tally[name].mean.shape[1])]
            found[name] = (
                [replace(m, error=hypot(m.error, bias * m.value, _ROUNDING)) for m in measured],
                method,
            )
        return found

    def error_floor(self, tally: Tally) -> float:
        """The part of the price's error that more paths would not reduce."""
        return 0.0

    def plain_variance(self, tally: Tally) -> float:
        return tally["square"].average() - self.price(tally).value ** 2

    def diagnostics(self, tally: Tally) -> dict[str, Any]:
        return {}

    def warnings(self, tally: Tally) -> list[str]:
        if self.problem.exact_steps or self.problem.deterministic:
            return []
        return [
            f"The error bar leaves out the bias of {self.problem.steps} time steps. "
            "It falls as steps_per_year rises."
        ]

    def error_bar_warnings(self, tally: Tally) -> list[str]:
        """Warnings about the error bar itself."""
        paying, paths, found = self.paying_paths(tally), int(tally["paid"].count.sum()), []
        if paying == 0:
            found.append(
                f"No path of {paths} paid, so the error is only a guess at what was missed. "
                "Try the technique `is`, or more paths."
            )
        elif paying < FEW_PAYING_PATHS:
            found.append(f"Only {paying:.0f} of {paths} paths paid, so the error bar is rough.")
        if (deviation := self.problem.model.terminal_deviation.max()) > _WILD_DEVIATION:
            found.append(
                f"The log spot's deviation by maturity is {deviation:.3g}. Much of the value may lie on "
                "paths too rare to be sampled, and the error bar may be too small."
            )
        return found
