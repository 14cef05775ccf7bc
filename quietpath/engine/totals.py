"""A job's estimates: the sums of its independent legs, with the biases that their checks show."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from quietpath.api.requests import VEGA_BUCKETS, CompareRequest, PricingInstructions
from quietpath.engine.greek_tolerances import GREEKS, default_tolerances
from quietpath.engine.legs.findings import Findings
from quietpath.engine.legs.scenarios import CHANGES
from quietpath.engine.plan import LegSpec
from quietpath.estimators.bias import HARMLESS_NOISE, SURELY, Source, at_least_the_blind_spot, bias_size
from quietpath.estimators.terms import IRREDUCIBLE, Outputs, Term, sides_of
from quietpath.numerics.arrays import Vector
from quietpath.numerics.estimates import Measurements
from quietpath.numerics.functions import TINY
from quietpath.pauses import pause_point
from quietpath.planning.discretisation import (
    DEFAULT_RELATIVE_TOLERANCE,
    DIFFERENCE_TOLERANCE,
    LEAST_TOLERANCE,
)
from quietpath.planning.portfolio import Portfolio
from quietpath.planning.positions import Positions
from quietpath.risk.finite_differences import PER_ASSET, pairs_of


class Bias(NamedTuple):
    """How far one source of bias may put the truth below and above each output, and its checks' noise."""

    below: Vector
    above: Vector
    noise: Vector

    @property
    def size(self) -> Vector:
        return np.maximum(self.below, self.above)


@dataclass(frozen=True)
class Total:
    estimates: Measurements  # with their biases
    irreducible: Vector  # the part of each standard error that more paths would not reduce
    biases: dict[Source, Bias]

    @classmethod
    def of(cls, terms: Sequence[Term], jumps: Any = False) -> "Total":
        """Return the sum of independent terms. `jumps` is as in `bias_size`."""
        pause_point()
        value = Outputs.sum([each.value for each in terms])
        count, nothing = value.values.size, np.zeros(value.values.size)
        sources = {key.partition(" ")[0] for each in terms for key in each.parts}
        biases = {source: _bias(source, terms, value.errors, jumps) for source in Source if source in sources}
        below = sum((each.below for each in biases.values()), nothing)
        above = sum((each.above for each in biases.values()), nothing)
        estimates = Measurements(
            value.values,
            value.errors,
            value.degrees_of_freedom,
            below,
            above,
            [np.zeros(0)] * count,
            [None] * count,
        )
        lasting = _parts(IRREDUCIBLE, terms)
        return cls(estimates, Outputs.sum(lasting).errors if lasting else nothing, biases)

    def with_hidden_bias(self, tolerance: float) -> "Total":
        """Return the total with a further bias: what its check on steps is too noisy to rule out.

        A good martingale leaves an error far below that noise, so the check may show only a part of a bias
        that is many errors. A run stops once the check shows no bias over the tolerance, so it goes no
        further here.
        """
        if not (steps := self.biases.get(Source.STEPS)):
            return self
        found = self.estimates
        excess = SURELY * (steps.noise - HARMLESS_NOISE * found.errors)
        hidden = np.maximum(np.minimum(excess, tolerance - np.maximum(found.below, found.above)), 0.0)
        estimates = replace(found, below=found.below + hidden, above=found.above + hidden)
        steps = Bias(steps.below + hidden, steps.above + hidden, steps.noise)
        return Total(estimates, self.irreducible, self.biases | {Source.STEPS: steps})


def _parts(key: str, terms: Sequence[Term]) -> list[Outputs]:
    return [each.parts[key] for each in terms if key in each.parts]


def _bias(source: Source, terms: Sequence[Term], errors: Vector, jumps: Any) -> Bias:
    """Return one source's bias in a sum of independent terms, whose standard errors are given.

    A bias that a term surely has counts by its size, since bounds on different grids need not cancel. The
    other terms' checks are mostly noise, and are added up and measured as one.
    """
    signed, below, above = (_parts(key, terms) for key in (source, *sides_of(source)))
    either_way = np.zeros(errors.size)
    if signed:
        checks = np.array([each.values for each in signed])
        noises = np.array([each.errors for each in signed])
        is_sure = np.abs(checks) > SURELY * noises
        sure = bias_size(source, checks, noises, errors, jumps) * is_sure
        rest, rest_noise = np.sum(checks * ~is_sure, axis=0), np.linalg.norm(noises * ~is_sure, axis=0)
        either_way = sure.sum(axis=0) + bias_size(source, rest, rest_noise, errors, jumps)

    def on_a_side(bounds: list[Outputs]) -> Vector:
        return sum((at_least_the_blind_spot(each.values, each.errors, errors) for each in bounds), either_way)

    noise = np.maximum(*(np.sqrt(sum(each.errors**2 for each in signed + side)) for side in (below, above)))
    return Bias(on_a_side(below), on_a_side(above), noise)


def terms_of(findings: Findings, name: str, of_each: bool = False) -> list[Term]:
    """Return a leg's independent terms of an estimate: its own, after those of any anchor.

    A small move changes a bias little, so the checks on such a change have only to catch one that does more.
    """
    own = (findings.each if of_each else findings.total).get(name)
    if not findings.anchor:
        return [own] if own else []
    stored = terms_of(findings.anchor.findings, name, of_each)
    return [
        *(term.with_irreducible(term.value.errors) for term in stored),
        *([own.beyond_its_noise()] if own else []),
    ]


def jumps_in(findings: Findings, name: str) -> list[bool]:
    """Return for each position whether the estimate is an adjoint derivative of a payoff that jumps."""
    return [name in each.jumping for each in findings.techniques]


class Totals:
    def __init__(self, positions: Positions, legs: Sequence[tuple[LegSpec, Findings]]) -> None:
        self.positions, self.request = positions, positions.request
        self.specs, self.findings = [spec for spec, _ in legs], [findings for _, findings in legs]
        self.values = [(spec, findings) for spec, findings in legs if not spec.scenarios]
        self._by_leg: dict[str, dict[int, list[Term]]] = {}
        self._totals: dict[str, Total] = {}

    def by_leg(self, name: str) -> dict[int, list[Term]]:
        """Return the terms of each leg that has any of an estimate, with the outputs of the whole job."""
        if name not in self._by_leg:
            self._by_leg[name] = {
                leg: [self._placed(term, name, spec) for term in terms]
                for leg, (spec, findings) in enumerate(zip(self.specs, self.findings, strict=True))
                if (terms := terms_of(findings, name))
            }
        return self._by_leg[name]

    def of(self, name: str) -> Total:
        if name not in self._totals:
            terms = [term for each in self.by_leg(name).values() for term in each]
            jumps = any(any(jumps_in(each, name)) for each in self.findings)
            nothing = Term.of(Outputs.exact(np.zeros(self._outputs(name, ())[1]))) if not terms else None
            self._totals[name] = Total.of([nothing] if nothing else terms, jumps)
        return self._totals[name]

    @cached_property
    def price(self) -> Total:
        """Return the price as a reply gives it."""
        return self.of("price").with_hidden_bias(self.tolerance)

    def _placed(self, term: Term, name: str, spec: LegSpec) -> Term:
        if not isinstance(self.positions, Portfolio) or name == "price":
            return term
        own = spec.scenarios or self.positions.holdings[spec.holdings[0]].assets
        places, count = self._outputs(name, own)
        return term if places == list(range(count)) else term.placed(np.array(places, int), count)

    def _outputs(self, name: str, own: tuple[int, ...]) -> tuple[list[int], int]:
        """Return the places of a leg's outputs among the portfolio's, and how many that has.

        `own` has the leg's assets, or for the changes its scenarios.
        """
        portfolio, assets = self.positions, self.positions.model.assets
        assert isinstance(portfolio, Portfolio)
        if name == CHANGES:
            return list(own), len(portfolio.request.scenarios)
        if name == "cross_gamma":
            pairs = [sorted((own[i], own[j])) for i, j in pairs_of(len(own))]
            return [pairs_of(assets).index((i, j)) for i, j in pairs], len(pairs_of(assets))
        if name == "sensitivities":
            count = len(portfolio.sensitivity_names)
            is_placed = portfolio.has_quoted_sensitivities  # by its leg, which still had its cells
            return list(range(count)) if is_placed else portfolio.input_places(own), count
        if name == VEGA_BUCKETS and (nodes := portfolio.request.vega_buckets):
            places = np.arange(assets * nodes.size).reshape(assets, -1)
            return places[list(own)].ravel().tolist(), places.size
        return (list(own), assets) if name in PER_ASSET else ([0], 1)

    @property
    def paths(self) -> int:
        """Return the most paths on which any position has been valued."""
        return max(findings.paths for _, findings in self.values)

    @cached_property
    def tolerance(self) -> float:
        """Return what the price's standard error and its bias must each meet.

        Longs and shorts may cancel, as a contract's own payments may. So the default is a share of their
        gross value.
        """
        request = self.request
        if request.tolerance or request.relative_tolerance:
            price = abs(self.of("price").estimates.values.item())
            relative = request.relative_tolerance * price if request.relative_tolerance else math.inf
            return min(request.tolerance or math.inf, relative)
        compares, gross, least = isinstance(request, CompareRequest), 0.0, 0.0
        for spec, findings in self.values:
            prices = sum(term.value.values for term in terms_of(findings, "price", of_each=True))
            for holding, price, market in zip(
                spec.holdings, np.abs(prices).tolist(), findings.markets, strict=True
            ):
                size = abs(self.positions.holdings[holding].quantity)
                gross += size * (price + (0.0 if compares else market.cancelling))
                least += size * market.least_size
        return max(
            (DIFFERENCE_TOLERANCE if compares else DEFAULT_RELATIVE_TOLERANCE) * gross,
            LEAST_TOLERANCE * least,
        )

    @cached_property
    def default_greek_tolerances(self) -> dict[str, float]:
        """Return, by name, the tolerances of the Greeks that were given none. They bound no bias."""
        request = self.request
        if request.paths or not isinstance(request, PricingInstructions):
            return {}
        names = [each for each in request.risks if each in GREEKS and each not in request.risk_tolerances]
        return {name: self._default_tolerance(name) for name in names}

    def _default_tolerance(self, name: str) -> float:
        """Return the bound on a Greek's largest error that is met just when each entry meets its own."""
        entries = ("gamma", name) if name == "cross_gamma" else (name,)  # whose diagonal is gamma
        largest = max(np.abs(self.of(each).estimates.values).max() for each in entries)
        spots, errors = np.array(self.positions.model.spot, float, ndmin=1), self.of(name).estimates.errors
        of_each = default_tolerances(name, largest, spots, self.tolerance)
        worst = np.max(errors / np.maximum(of_each, TINY))
        return float(errors.max() / worst if worst else np.max(of_each))

    @cached_property
    def tolerances(self) -> dict[str, float]:
        """Return the tolerances by name: of the price, of any Greeks, and of any changes."""
        of_greeks = self.request.risk_tolerances if isinstance(self.request, PricingInstructions) else {}
        of_greeks = self.default_greek_tolerances | of_greeks
        has_changes = any(spec.scenarios for spec in self.specs)
        return {"price": self.tolerance} | of_greeks | ({CHANGES: self.tolerance} if has_changes else {})
