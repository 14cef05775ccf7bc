"""The whole portfolio's estimates, from those of its groups, and the tolerances that they must meet."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from quietpath.api.models.inputs import market_inputs
from quietpath.api.models.reshaping import path_among_all
from quietpath.engine.portfolio.batches import BOUND_SHARES, CHANGES, PRICES, TOTAL, kinds_of
from quietpath.engine.portfolio.readings import ABOVE, BELOW, VALUE, Reading
from quietpath.engine.portfolio.run import PortfolioRun
from quietpath.engine.targets import squarable
from quietpath.estimators.bias import HARMLESS_NOISE, Bias, Source
from quietpath.numerics.estimates import Measurement
from quietpath.pauses import pause_point
from quietpath.planning.discretisation import DEFAULT_RELATIVE_TOLERANCE, LEAST_TOLERANCE
from quietpath.planning.portfolio import Portfolio
from quietpath.risk.finite_differences import PER_ASSET, pairs_of

_SURELY = 2  # standard errors of a check


@dataclass(frozen=True)
class Total:
    estimate: Measurement  # with its biases
    biases: dict[Source, Bias]


def totals(readings: Sequence[Reading], jumps: bool = False) -> list[Total]:
    """Return the total of independent groups, for each output. `jumps` is as in `Bias.measured`.

    A bias that a group surely has counts by its size, since bounds on different grids need not cancel. The
    other groups' checks are mostly noise, and are added up and measured as one.
    """
    pause_point()
    value, variance, satterthwaite = np.sum([each[VALUE] for each in readings], axis=0)
    errors, degrees_of_freedom = np.sqrt(variance), variance**2 / np.maximum(satterthwaite, 1e-300)
    estimates = [
        Measurement(mean, error, degrees_of_freedom or np.inf)
        for mean, error, degrees_of_freedom in zip(
            value.tolist(), errors.tolist(), degrees_of_freedom.tolist(), strict=True
        )
    ]
    by_source = {
        source: _biases(source, readings, estimates, jumps)
        for source in Source
        if any(key.startswith(source) for each in readings for key in each)
    }
    found = []
    for output, estimate in enumerate(estimates):
        own = {source: biases[output] for source, biases in by_source.items()}
        below, above = (sum(each[side] for each in own.values()) for side in (1, 2))
        biases = {source: Bias(max(low, high), noise) for source, (noise, low, high) in own.items()}
        found.append(Total(replace(estimate, below=below, above=above), biases))
    return found


def _biases(
    source: Source, readings: Sequence[Reading], estimates: list[Measurement], jumps: bool
) -> list[tuple[float, float, float]]:
    """Return for each output the checks' standard error, and how far below and above the truth may be."""
    nothing = np.zeros_like(readings[0][VALUE])
    checks, variances, _ = np.stack([each.get(source, nothing) for each in readings], axis=1)
    is_sure = checks**2 > _SURELY**2 * variances
    harmless = np.minimum(variances, (HARMLESS_NOISE * np.array([each.error for each in estimates])) ** 2)
    sure = np.sqrt(np.where(is_sure, checks**2 - harmless, 0.0)).sum(axis=0)
    rest, rest_noise = np.sum(checks * ~is_sure, axis=0), np.sqrt(np.sum(variances * ~is_sure, axis=0))
    doubtful = [
        Bias.measured(source, Measurement(check, noise), estimate, jumps).size
        for check, noise, estimate in zip(rest.tolist(), rest_noise.tolist(), estimates, strict=True)
    ]
    below, above = (
        sure + doubtful + sum(np.maximum(each.get(f"{source} {side}", nothing)[0], 0.0) for each in readings)
        for side in (BELOW, ABOVE)
    )
    return list(zip(np.sqrt(variances.sum(axis=0)).tolist(), below.tolist(), above.tolist(), strict=True))


class Totals:
    """Of a run in which every group has findings."""

    def __init__(self, portfolio: Portfolio, run: PortfolioRun) -> None:
        self.portfolio, self.run, self.request = portfolio, run, portfolio.request
        self._totals: dict[str, list[Total]] = {}

    @cached_property
    def notes(self) -> dict[int, dict[str, Any]]:
        """Return every group's notes for the reply, by holding number."""
        return {int(number): each for found in self.run.found(PRICES) for number, each in found.notes.items()}

    def by_group(self, name: str) -> list[Reading]:
        """Return each group's part of the price, a Greek or the CHANGES, with the whole model's outputs."""
        if name == CHANGES:
            return self._changes()
        readings = []
        for [first, *_], found in zip(self.run.plan.groups, self.run.found(PRICES), strict=True):
            outputs, count = self._outputs(name, self.portfolio.holdings[first].assets)
            own = found.readings.get(f"{TOTAL} {name}") or Reading.exact(np.zeros(0))
            readings.append(own.placed(np.array(outputs, int), count))
        return readings

    def _outputs(self, name: str, assets: tuple[int, ...]) -> tuple[list[int], int]:
        """Return the indices of a group's outputs among the whole model's, and how many the model has."""
        model = self.request.model
        if name == "cross_gamma":
            pairs = pairs_of(model.assets)
            own = [(assets[i], assets[j]) for i, j in pairs_of(len(assets))]
            return [pairs.index((min(pair), max(pair))) for pair in own], len(pairs)
        if name == "sensitivities":
            inputs = market_inputs(self.portfolio.model(assets))
            return [self._inputs[path_among_all(each.path, assets)] for each in inputs], len(self._inputs)
        return (list(assets), model.assets) if name in PER_ASSET else ([0], 1)

    @cached_property
    def _inputs(self) -> dict[tuple, int]:
        return {each.path: place for place, each in enumerate(market_inputs(self.request.model))}

    def _changes(self) -> list[Reading]:
        """Return each group's changes in value under the scenarios.

        Beside its own checks, a change takes a share of each bias of today's price that is measured without
        noise.
        """
        readings = []
        for group, prices in enumerate(self.run.found(PRICES)):
            pause_point()
            changes, shares = Reading(), Reading()
            for kind in kinds_of(self.request)[1:]:
                if found := self.run.findings[kind][group]:
                    changes.add(found.readings[f"{TOTAL} {CHANGES}"])
                    shares.add(found.readings[f"{TOTAL} {BOUND_SHARES}"])
            for source, [bound] in prices.readings[f"{TOTAL} price"].bounds().items():
                carried = bound * shares[VALUE]
                changes.add(Reading({f"{source} {side}": carried for side in (ABOVE, BELOW)}))
            readings.append(changes)
        return readings

    def sweeps_a_jump(self, name: str, holdings: list[int]) -> bool:
        return any(
            self.notes[each]["jumps"] and self.notes[each]["methods"].get(name) == "adjoint"
            for each in holdings
        )

    def of(self, name: str) -> list[Total]:
        if name not in self._totals:
            self._totals[name] = totals(self.by_group(name), self.sweeps_a_jump(name, list(self.notes)))
        return self._totals[name]

    @cached_property
    def tolerance(self) -> float:
        """Return the tolerance of the total price.

        Longs and shorts may cancel, so the default is a share of their gross value.
        """
        absolute, relative = self.request.tolerance, self.request.relative_tolerance
        gross = least = 0.0
        for members, found in zip(self.run.plan.groups, self.run.found(PRICES), strict=True):
            for number in members:
                size, notes = abs(self.portfolio.holdings[number].quantity), self.notes[number]
                gross += size * (
                    abs(float(found.readings[f"{number} price"][VALUE][0, 0])) + notes["cancelling"]
                )
                least += size * notes["least_size"] * LEAST_TOLERANCE
        if absolute or relative:
            of_the_total = relative * abs(self.of("price")[0].estimate.value) if relative else math.inf
            return squarable(min(absolute or math.inf, of_the_total))
        return max(DEFAULT_RELATIVE_TOLERANCE * gross, least)

    @property
    def tolerances(self) -> dict[str, float]:
        """Return the tolerances of the price and of each Greek that has one, by name."""
        of_greeks = {name: squarable(each) for name, each in self.request.risk_tolerances.items()}
        return {"price": self.tolerance} | of_greeks
