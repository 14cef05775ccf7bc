"""What the engine asks of a technique."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import hypot
from typing import Any

import numpy as np

from quietpath.api.requests import MANY_OUTPUTS, PositionRequest
from quietpath.estimators.bias import Check, MeasuredCheck, Source
from quietpath.estimators.cash_flows import Split, split_price
from quietpath.estimators.error_floor import ENOUGH_PATHS, ENOUGH_UNEQUAL_PATHS, EffectiveSample, ErrorFloor
from quietpath.estimators.terms import Outputs, Term
from quietpath.numerics.arrays import Array, Cube, Vector, power_of_two_below
from quietpath.numerics.estimates import (
    Measurement,
    Measurements,
    effective_paths,
    measure,
    measure_all,
    residuals,
)
from quietpath.numerics.moments import Accumulator, Moments
from quietpath.problem import Problem
from quietpath.risk.adjoint_rows import ADJOINT_ROWS
from quietpath.risk.greeks import Greeks
from quietpath.risk.route import Rows
from quietpath.techniques.samplers import Block, Pseudo

FEWEST_SPLINE_PATHS = 512  # payoffs that a spline has hedged are close to normal
# The tolerance, which is on the price, may need very few paths. A Greek with none of its own gets as many as
# it takes for enough of them to share its variance, between these two counts.
FEWEST_PATHS_FOR_GREEKS, MOST_PATHS_FOR_GREEKS, _SHARING_PATHS = 4096, 16_384, 200
_PRICE_ROUNDING = 1e-12  # relative, of a closed form
_GREEK_ROUNDING = 1e-7  # relative, of a derivative of the model's arrays
_LAST_DIGITS = 1e-15  # of the terms that make up a price, which are up to _CANCELLATION times as large
_CANCELLATION = 1e4
_NO_SCATTER = 1e-13  # the share of the variance that rounding alone leaves to perfect controls
_NO_GREEK_SCATTER = 1e-6  # of a Greek. Where paths end differently, its error is near a thousandth
_BLOCK_NANOSECONDS, _RECORDING_NANOSECONDS = 1e8, 60  # counted: the most for a block; and a path's moments
_LEAST_BLOCK = 64  # a pair of paths for each Sobol scramble

# What a trade's reply needs beside its price and its Greeks.
DUAL, BERMUDAN, CASH_FLOWS, STOPS = "dual", "bermudan", "cash flows", "stop probabilities"


@dataclass(frozen=True)
class UpperBound:
    measurement: Measurement
    method: str
    contract: str


class Estimator(ABC):
    """A trained, immutable recipe: any block of paths always gives the same moments.

    It accumulates at least `price`; `paid`, which is 1 where a path paid; and `square`, whose mean is that of
    the plain payoff squared. Beside an estimate it accumulates a check for each source of its bias.
    """

    pilot_run_paths = 4096  # before an error bar or a check is trusted
    least_paths = 1  # before a run may stop, if that is more
    training_cost = 0.0  # counted nanoseconds, where they are not negligible
    unchecked: frozenset[Source] = frozenset()  # the sources of bias that the present slice does not check
    least_slice_paths = 0  # where the end of a slice is dear
    fewest_to_trust_greeks = 1024  # a difference's variance lies in the few paths that pass a corner
    most_paths_for_greeks = MOST_PATHS_FOR_GREEKS  # that have no tolerance
    is_nearly_exact = False  # whether only the error of a fitted value function is left
    closed_form = False  # whether the technique leaves nothing to chance on this problem
    has_irreducible_error = False  # whether more paths would leave a part of its errors as it is
    refinable: frozenset[Source] = frozenset()  # the biases that a finer resolution would reduce

    greeks: Greeks | None = None

    def __init__(self, problem: Problem, technique: dict[str, Any], sampler: Pseudo) -> None:
        self.problem, self.technique, self.sampler = problem, technique, sampler
        self.block_paths = problem.block_paths
        self.checks: list[Check] = []
        self.floor = ErrorFloor(problem)
        # A portfolio's reply has no cash flows, bounds or diagnostics of each position.
        self.is_in_portfolio = isinstance(problem.request, PositionRequest)
        self.path_cost = _RECORDING_NANOSECONDS + problem.path_cost + sampler.cost * sampler.dimensions
        if problem.request.greek_tolerances and not problem.deterministic:
            self.refinable |= {Source.BUMP}
        if problem.has_step_bias and not problem.request.steps_per_year:
            self.refinable |= {Source.STEPS}

    @abstractmethod
    def simulate(self, accumulator: Accumulator, start: int, count: int) -> None:
        """Add paths start to start + count, at most one block, to the accumulator."""

    def record(self, accumulator: Accumulator, block: Block, rows: Rows) -> None:
        """Accumulate the price and the Greeks, and on how many paths each Greek was not zero."""
        for name, each in rows.items():
            block.record(accumulator, name, each)
            if name not in ("price", ADJOINT_ROWS):
                accumulator.add(f"{name} seen", self.moved(name, each)[:, None])
                if block.start < MOST_PATHS_FOR_GREEKS:
                    accumulator.add(f"{name} scatter", block.weighted(residuals(each))[:, None] ** 2)

    def record_checks(self, accumulator: Accumulator, block: Block, rows: Rows) -> None:
        for check in self.checks:
            if check.source not in self.unchecked:
                check.record(accumulator, block, rows)

    def moved(self, name: str, rows: Cube) -> Array:
        """Return where a Greek's rows are not zero, [output, path]."""
        return rows[:, 0] != 0

    def affordable_block(self) -> int:
        """Return the number of paths in a block, given the cost of a path.

        Blocks of costly paths shrink, so that cancellation and max_seconds are still noticed soon.
        """
        affordable = max(power_of_two_below(_BLOCK_NANOSECONDS / self.path_cost), _LEAST_BLOCK)
        return min(self.block_paths, affordable)

    def is_exact(self, accumulator: Accumulator) -> bool:
        return self.problem.deterministic or self.closed_form

    def upper_bound(self, accumulator: Accumulator) -> UpperBound | None:
        return None

    def bermudan_price(self, accumulator: Accumulator) -> Measurement | None:
        """Return an American's price on its finest dates, before any extrapolation, or else None."""
        return None

    def may_be_an_anchor(self, accumulator: Accumulator) -> bool:
        """Return whether its estimates would move smoothly with the market, as a repricing needs."""
        return True

    def measure(self, accumulator: Accumulator, name: str, output: int = 0) -> Measurement:
        return measure(accumulator[name], output)

    def measure_all(self, accumulator: Accumulator, name: str) -> Measurements:
        return measure_all(accumulator[name])

    def paying_paths(self, accumulator: Accumulator) -> float:
        return round(accumulator["paid"].average() * accumulator["paid"].count.sum())

    def effective_sample(self, accumulator: Accumulator) -> EffectiveSample:
        return accumulator.once(EffectiveSample, lambda: self._effective_sample(accumulator))

    def _effective_sample(self, accumulator: Accumulator) -> EffectiveSample:
        """Return the paths that the price's error rests on: those that pay, or that no control explains."""
        paying = size = self.paying_paths(accumulator)
        if (unexplained := accumulator.get("unexplained")) is not None:
            size = min(size, effective_paths(unexplained) * ENOUGH_PATHS / ENOUGH_UNEQUAL_PATHS)
        is_degenerate = paying == 0 and self.floor.missed_payoff is None
        return EffectiveSample(accumulator["paid"].count.sum(), paying, size, is_degenerate)

    def sampled_price(self, accumulator: Accumulator) -> Measurement:
        """Return the price and its standard error, before any bias."""
        return accumulator.once("price", lambda: self._sampled_price(accumulator))

    def _sampled_price(self, accumulator: Accumulator) -> Measurement:
        price = self.measure(accumulator, "price")
        if self.problem.deterministic:
            return replace(price, error=0.0)
        if self.closed_form:
            return replace(price, error=_PRICE_ROUNDING * abs(price.value))
        sample = self.effective_sample(accumulator)
        has_no_scatter = price.error**2 * sample.paths <= _NO_SCATTER * accumulator["price"].variance()
        unseen_probability = self.sampler.unseen_probability(sample.paths) if has_no_scatter else 0.0
        price = self.floor.under_the_price(price, sample, unseen_probability)
        return replace(price, error=hypot(price.error, _PRICE_ROUNDING * price.value))

    def _paths_that_moved(self, accumulator: Accumulator, name: str) -> Vector:
        """Return the number of paths on which each output of a Greek was not zero.

        It is infinite where the technique does not count them.
        """
        if (moments := accumulator.get(f"{name} seen")) is None:
            return np.full(accumulator[name].outputs, np.inf)
        return np.round(moments.mean[0, :, 0] * moments.count[0])

    def effective_sizes(self, accumulator: Accumulator, name: str, found: Measurements) -> Vector:
        """Return the effective sample size of each output of a Greek, where the price's own is not small.

        It is 0 for one with no variance, as when all paths pay or are exercised alike, though others may not.
        """
        assert self.greeks
        is_alike_on_all = found.errors < _NO_GREEK_SCATTER * np.abs(found.values)
        return np.where(
            is_alike_on_all & (not self.greeks.by_name[name].knows_of_all_paths),
            0.0,
            self._paths_that_moved(accumulator, name),
        )

    def sampled_greek(self, accumulator: Accumulator, name: str) -> Measurements:
        """Return a Greek's outputs and their standard errors, before any bias."""
        assert self.greeks
        found, price = self.measure_all(accumulator, name), abs(self.measure(accumulator, "price").value)
        errors = found.errors
        if not self.is_exact(accumulator):
            sample = self.effective_sample(accumulator)
            sizes = (
                np.zeros(len(found)) if sample.is_small else self.effective_sizes(accumulator, name, found)
            )
            errors = self.floor.under_a_greek(
                name, found, sizes, self.hidden_by_controls(name, price), sample.paths
            )
        rounding = _LAST_DIGITS * (price + min(_CANCELLATION * price, 1.0)) * self.greeks.gains(name)
        errors = np.hypot(errors, np.hypot(_GREEK_ROUNDING * found.values, rounding))
        errors = self.floor.under_the_buckets(name, errors) if name in MANY_OUTPUTS else errors
        return replace(found, errors=errors, cells=[None] * len(found))

    def hidden_by_controls(self, name: str, price: float) -> float:
        """Return the payoff of a path on which a Greek's controls fail, though they held on those drawn."""
        return 0.0

    def measured_checks(
        self, accumulator: Accumulator, name: str, estimates: Sequence[Measurement]
    ) -> list[MeasuredCheck]:
        """Return what the checks have found in each output of an estimate."""
        found = []
        for source in (each for each in Source if each.of(name) in accumulator):
            moments = accumulator[source.of(name)]
            outputs: Sequence[Measurement]
            if name == "sensitivities":  # which may be thousands
                outputs = measure_all(moments)
            else:
                outputs = [self.measure_check(moments, source, name, *each) for each in enumerate(estimates)]
            found.append(MeasuredCheck(source, outputs, is_a_loss=source is Source.POLICY))
        return found

    def measure_check(
        self, moments: Moments, source: Source, name: str, output: int, estimate: Measurement
    ) -> Measurement:
        return measure(moments, output)

    def methods(self, accumulator: Accumulator) -> dict[str, str]:
        """Return the method of each Greek, by name."""
        return self.greeks.methods if self.greeks else {}

    def terms(
        self, accumulator: Accumulator, paths: int, is_shared: bool = False, is_quoted: bool = False
    ) -> dict[str, Term]:
        """Return every estimate with its checks, by name.

        Those that are still to be summed keep their cells: all on shared paths, and sensitivities to quotes.
        """
        price, found = self.sampled_price(accumulator), {}
        for name in ("price", *self.methods(accumulator)):
            measured = [price] if name == "price" else self.sampled_greek(accumulator, name)
            with_cells = is_shared or (is_quoted and name == "sensitivities")
            outputs = Outputs.of(measured, self.measure_all(accumulator, name) if with_cells else None)
            found[name] = Term.of(outputs, self.measured_checks(accumulator, name, measured), paths)
            if self.has_irreducible_error:
                errors = [self.irreducible_error(accumulator, name, each) for each in range(len(measured))]
                found[name] = found[name].with_irreducible(np.array(errors))
        if self.is_in_portfolio:
            return found
        return found | {
            name: Term.of(each, (), paths) for name, each in self._details(accumulator, price).items()
        }

    def _details(self, accumulator: Accumulator, price: Measurement) -> dict[str, Outputs]:
        """Return the further estimates of a trade's reply, by name."""
        found = {}
        if bound := self.upper_bound(accumulator):
            found[DUAL] = Outputs.of([bound.measurement])
        if on_dates := self.bermudan_price(accumulator):
            found[BERMUDAN] = Outputs.of([on_dates])
        if split := self.cash_flows(accumulator, price):
            found[CASH_FLOWS] = replace(Outputs.exact(split.values), errors=split.errors)
            found[STOPS] = Outputs.exact(split.stop_probabilities)
        return found

    def paths_for_error_bars(self, accumulator: Accumulator) -> float:
        """Return the paths that make every error bar trustworthy, whatever the tolerance, up to a cap."""
        needed = 0.0
        for moments in (each for name, each in accumulator.items() if name.endswith(" scatter")):
            scatters = (output for output in range(moments.outputs) if moments.average(output))
            sharing = min((effective_paths(moments, output) for output in scatters), default=np.inf)
            needed = max(needed, moments.count.sum() * _SHARING_PATHS / max(sharing, 1.0))
        return min(needed, self.most_paths_for_greeks)

    def cash_flows(self, accumulator: Accumulator, price: Measurement) -> Split | None:
        return split_price(accumulator, price.value, price.error)

    def most_growth(self, accumulator: Accumulator) -> float:
        """Return the largest factor by which the number of paths may grow in one round.

        A nearly exact estimate needs only enough of them to pay, and the error that it is given until then
        falls far quicker than one over their root.
        """
        if not self.is_nearly_exact:
            return np.inf
        sample = self.effective_sample(accumulator)
        return sample.growth_to_be_enough if sample.is_small and not sample.is_degenerate else np.inf

    def irreducible_error(self, accumulator: Accumulator, name: str = "price", output: int = 0) -> float:
        """Return the part of an estimate's error that more paths would not reduce."""
        return 0.0

    def plain_variance(self, accumulator: Accumulator) -> float:
        return accumulator["square"].average() - self.sampled_price(accumulator).value ** 2

    def diagnostics(self, accumulator: Accumulator) -> dict[str, Any]:
        return {}

    def warnings(self, accumulator: Accumulator) -> list[str]:
        return []

    def error_bar_warnings(self, accumulator: Accumulator) -> list[str]:
        sample, names = self.effective_sample(accumulator), self.methods(accumulator)
        is_trusted = sample.paths >= self.fewest_to_trust_greeks
        sizes = {
            name: self._paths_that_moved(accumulator, name) if is_trusted else np.zeros(1) for name in names
        }
        return self.floor.warnings(sample, self.technique["type"], sizes)
