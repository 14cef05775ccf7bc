"""The bodies of POST /price, /greeks and /compare."""

import math
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from quietpath.api.dates import Calendar
from quietpath.api.fields import (
    AnySpelling,
    Date,
    DateOrTimestamp,
    Fault,
    Flag,
    LeftOutIfNone,
    Number,
    Shapes,
    Spec,
    Time,
    Whole,
    entries,
    require_increasing,
)
from quietpath.api.limits import LIMITS
from quietpath.api.models import AnyModel
from quietpath.api.models.base import ModelSpec
from quietpath.api.products import AnyProduct
from quietpath.api.techniques import Auto, ExercisePolicy, Policy, Replications, Technique
from quietpath.market.exchanges import AMBIGUOUS_CODES, exchange_codes

GreekName = Literal["delta", "gamma", "vega", "rho", "theta", "cross_gamma"]
DEFAULT_GREEKS = "delta", "gamma", "vega", "rho", "theta"
Sampler = Literal["pseudo", "antithetic", "sobol"]
VEGA_BUCKETS = "vega_buckets"
MANY_OUTPUTS = frozenset({"sensitivities", VEGA_BUCKETS})  # the risks that are swept wherever they can be
_MOST_MONEYNESS = 20  # a larger node is a strike, or was typed in percent


def _known_exchange(written: str) -> str:
    code = written.upper()
    if code in AMBIGUOUS_CODES:
        raise ValueError(f"{code} is the name of several exchanges; write {AMBIGUOUS_CODES[code]}")
    if code not in exchange_codes():
        known = ", ".join(exchange_codes())
        raise ValueError(f"{written!a} is not a known exchange; give a list of holidays, or one of: {known}")
    return code


ExchangeCode = Annotated[str, Field(strict=True, max_length=40), AfterValidator(_known_exchange)]
Holidays = Annotated[list[Date], entries(0, LIMITS.dates)]


_Tolerance = Annotated[Annotated[Number, Field(gt=0)] | None, LeftOutIfNone]
_LeftOutIfStrike = Field(exclude_if=lambda value: value == "strike")  # so that cache keys stay as they were


class GreekTolerance(Spec):
    """Each bounds a Greek's standard error and its bias, in the Greek's own unit and for every asset."""

    delta: _Tolerance = None
    """Per unit of spot."""
    gamma: _Tolerance = None
    """Per unit of spot, squared."""
    vega: _Tolerance = None
    """Per 1.00 of volatility."""
    rho: _Tolerance = None
    """Per 1.00 of rate."""
    theta: _Tolerance = None
    """Per year."""
    cross_gamma: _Tolerance = None
    """Per unit of each of two spots."""


class VegaBuckets(Spec):
    """The nodes of bucketed vega. A bucket is a tent around its node, and is flat beyond the outer ones."""

    times: Annotated[list[Time], entries(1, LIMITS.bucket_nodes)]
    """Years from today, dates, timestamps or tenors; increasing."""
    moneyness: Annotated[list[Annotated[Number, Field(gt=0)]], entries(1, LIMITS.bucket_nodes)] = [1.0]
    """Strikes over today's spot; increasing. The default is one bucket for all strikes."""

    @property
    def size(self) -> int:
        """Return how many buckets each asset has."""
        return len(self.times) * len(self.moneyness)

    @model_validator(mode="after")
    def _check(self) -> Self:
        require_increasing("times", self.times)
        require_increasing("moneyness", self.moneyness, "nodes")
        if (last := self.moneyness[-1]) > _MOST_MONEYNESS:
            message = f"is {last:g} times the spot, and the limit is {_MOST_MONEYNESS}; 80% is written 0.8"
            raise Fault(f"moneyness.{len(self.moneyness) - 1}", message)
        return self


class Conventions(Spec):
    """How dates, timestamps and tenors are read."""

    valuation_date: DateOrTimestamp | None = None
    """Today, as YYYY-MM-DD, or now, as an ISO timestamp. With it, any time may be a date or a timestamp."""
    day_count: Annotated[Literal["act/365f", "act/360", "30/360", "bus/252"], AnySpelling] | None = None
    """How dates become years. Default act/365f."""
    calendar: Annotated[Annotated[ExchangeCode | Holidays, Shapes("text", "list")] | None, LeftOutIfNone] = (
        None
    )
    """An exchange's code, such as XNYS, or a list of holidays. Default: weekends only.
    It gives the business days for tenors, named schedules and bus/252."""

    def read_calendar(self) -> Calendar:
        """Return a new calendar on each call, since a calendar gathers warnings as it is used."""
        return Calendar(self.valuation_date, self.day_count, self.calendar)

    def as_json(self) -> dict[str, Any]:
        return self.model_dump(mode="json", exclude_none=True)

    @model_validator(mode="after")
    def _check_conventions(self) -> Self:
        for name in ("day_count", "calendar"):
            if getattr(self, name) is not None and not self.valuation_date:
                raise Fault(name, "applies only to dates; add valuation_date, or leave this out")
        return self


class Instructions(Conventions):
    """What every job is told: how to read its times, and when to stop."""

    paths: Annotated[int, Field(strict=True, ge=2, le=LIMITS.paths), Whole] | None = None
    """How many paths to simulate. Give this or a tolerance, not both."""
    tolerance: Annotated[Number, Field(gt=0)] | None = None
    """Bounds the price's standard error and its bias each.
    Default: 0.1% of the price, but at least 1e-6 of the spot.
    For a script it is 0.1% of the payoff's mean size."""
    relative_tolerance: Annotated[Number, Field(gt=0, lt=1)] | None = None
    """The same, as a share of the price: 0.001 is 0.1%. Given both tolerances, a run meets both."""
    max_seconds: Annotated[Number, Field(gt=0, le=LIMITS.max_seconds)] = 60.0
    """Seconds of work, after which the job ends with its estimate so far. Waiting does not count."""
    seed: Annotated[int, Field(strict=True, ge=0, le=2**63 - 1), Whole] = 0
    """The same request and seed give the same bits."""
    steps_per_year: Annotated[int, Field(strict=True, ge=1, le=LIMITS.time_steps), Whole] | None = None
    """The least number of time steps a year, for models without exact transitions."""
    cache: Annotated[Literal["nearby", "exact", "off"], AnySpelling] = "nearby"
    """What may be reused: trained artifacts, results, and the anchors from which a nearby request is
    repriced. With `exact` the numbers never depend on what is cached."""
    reference: Annotated[str, Field(strict=True, max_length=LIMITS.reference_characters)] | None = None
    """Your own label, such as a trade's id. The job echoes it; it changes no number and no cache key."""

    @property
    def greek_tolerances(self) -> dict[str, float]:
        return {}

    @property
    def asked_greeks(self) -> list[str]:
        return []

    @property
    def risks(self) -> list[str]:
        """Return the names of all that is estimated beside the price.

        The diagonal of `cross_gamma` is gamma.
        """
        return []

    @property
    def bucket_nodes(self) -> VegaBuckets | None:
        return None

    @property
    def has_sticky_moneyness(self) -> bool:
        return False

    @property
    def has_many_risks(self) -> bool:
        return not MANY_OUTPUTS.isdisjoint(self.risks)

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name in ("tolerance", "relative_tolerance"):
            if self.paths is not None and getattr(self, name) is not None:
                raise Fault(name, f"give paths or {name}, not both")
        return self


class Trade(Spec):
    model: AnyModel
    """The market, and how it moves."""
    product: AnyProduct
    """The contract."""


class Request(Instructions, Trade):
    """A job on one trade."""

    @property
    def named_policies(self) -> dict[str, ExercisePolicy]:
        """Return the exercise policies that the request names, by field."""
        return {}

    @property
    def models(self) -> dict[str, ModelSpec]:
        """Return the pricing model, and any that a policy trains under, by field."""
        believed = {f"{field}.model": each.model for field, each in self.named_policies.items() if each.model}
        return {"model": self.model} | believed

    def read_calendar(self) -> Calendar:
        return Calendar(self.valuation_date, self.day_count, self.calendar, self.product.maturity)

    @model_validator(mode="after")
    def _check_assets(self) -> Self:
        self.product.check_assets(self.model.assets)
        for field, model in self.models.items():
            model.check_correlation_is_given(field)
        return self


class PricingInstructions(Instructions):
    """Those of a job that gives a price: its technique, and the risks to estimate beside it."""

    if TYPE_CHECKING:
        model: AnyModel

    technique: Technique = Auto()
    """How the variance is reduced. `auto` chooses for the contract."""
    sampler: Annotated[Sampler, AnySpelling] | None = None
    """Default: `pseudo` for a named technique, the fastest for `auto`."""
    greeks: Annotated[list[Annotated[GreekName, AnySpelling]], entries(0, 10)] | None = None
    """Greeks to estimate beside the price. POST /greeks defaults to all but `cross_gamma`."""
    greek_tolerance: GreekTolerance | None = None
    """Such as {"delta": 0.001}. A Greek that is named here is estimated, whether or not `greeks` has it."""
    sensitivities: Flag | None = None
    """Whether to add the price's derivative in every market input of the model."""
    vega_buckets: Annotated[VegaBuckets | None, LeftOutIfNone] = None
    """Nodes in time and in moneyness, among which each asset's vega is shared."""
    sticky: Annotated[Literal["strike", "moneyness"], AnySpelling, _LeftOutIfStrike] = "strike"
    """What a surface's volatilities keep as a Greek or a scenario moves the spot. With `moneyness`, its
    strikes move in proportion to the spot."""

    @property
    def has_sticky_moneyness(self) -> bool:
        return self.sticky == "moneyness"

    @property
    def bucket_nodes(self) -> VegaBuckets | None:
        return self.vega_buckets

    @property
    def greek_tolerances(self) -> dict[str, float]:
        return {name: value for name, value in self.greek_tolerance or () if value}

    @property
    def asked_greeks(self) -> list[str]:
        return list(dict.fromkeys([*(self.greeks or ()), *self.greek_tolerances]))

    @property
    def risks(self) -> list[str]:
        asked = self.asked_greeks
        names = [name.removeprefix("cross_") for name in asked]
        if "cross_gamma" in asked and self.model.assets > 1:
            names.append("cross_gamma")
        if self.sensitivities:
            names += (
                ["sensitivities"] if self.paths else ["delta", "vega", "sensitivities"]
            )  # which set the paths
        if self.vega_buckets:
            names += [VEGA_BUCKETS] if self.paths else ["vega", VEGA_BUCKETS]  # which sets the paths
        return list(dict.fromkeys(names))

    @property
    def risk_tolerances(self) -> dict[str, float]:
        """Return `greek_tolerances`, keyed by the names in `risks`."""
        given = self.greek_tolerances
        of_gamma = min(given.get(name, math.inf) for name in ("gamma", "cross_gamma"))
        found = given | {"gamma": of_gamma}
        return {name: found[name] for name in self.risks if found.get(name, math.inf) < math.inf}

    @model_validator(mode="after")
    def _check_greek_tolerance(self) -> Self:
        if self.paths is not None and self.greek_tolerances:
            raise Fault("greek_tolerance", "give paths or greek_tolerance, not both")
        return self

    @model_validator(mode="after")
    def _check_vega_buckets(self) -> Self:
        if self.vega_buckets and (count := self.vega_buckets.size * self.model.assets) > LIMITS.vega_buckets:
            message = f"makes {count} buckets over all assets; the limit is {LIMITS.vega_buckets}"
            raise Fault(VEGA_BUCKETS, message)
        return self


class PriceRequest(PricingInstructions, Request):
    """Price one option."""

    policy: Policy | None = None
    """For early exercise. Default: the strongest for the problem."""
    upper_bound: Annotated[Literal["martingale", "nested", "none"], AnySpelling] | None = None
    """For early exercise. Default: `martingale` where the technique gives one."""

    @property
    def named_policies(self) -> dict[str, ExercisePolicy]:
        return {"policy": self.policy} if self.policy else {}


class PositionRequest(PriceRequest):
    """One position of a portfolio, which shares its paths and its worker's memory with others."""


class CompareRequest(Request):
    """The value of exercising by the first policy, less that of exercising by the second."""

    policies: Annotated[list[Policy], entries(2, 2)]
    """The two policies to compare."""
    replications: Replications = "auto"
    """Inner paths wherever the policies disagree."""
    tolerance: Annotated[Number, Field(gt=0)] | None = None
    """The target standard error of the difference. Default: 1% of it, but at least 1e-6 of the spot."""
    sampler: Annotated[Literal["pseudo"], AnySpelling] | None = None
    """A comparison always takes pseudo-random draws."""

    @property
    def named_policies(self) -> dict[str, ExercisePolicy]:
        return {f"policies.{index}": policy for index, policy in enumerate(self.policies)}
