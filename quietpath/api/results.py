"""What comes back. Unknown fields are kept, so an old client can read a newer service's reply."""

import datetime
import json
from collections.abc import Generator
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field

Status = Literal["queued", "running", "succeeded", "failed", "cancelled"]
CacheStatus = Literal["miss", "hit", "nearby", "off"]
_TYPE = {"type": "string", "description": "The technique's name. Its options stand beside it."}
Technique = Annotated[
    dict[str, Any], Field(json_schema_extra={"properties": {"type": {**_TYPE}}, "required": ["type"]})
]


class Reply(BaseModel):
    model_config = ConfigDict(extra="allow", use_attribute_docstrings=True)

    def to_json(self) -> str:
        return self.model_dump_json(exclude_none=True)


class Estimate(Reply):
    """A Monte Carlo estimate. Money is present value, in the currency of the spot."""

    value: float
    """The estimate itself."""
    std_error: float
    """The sampling error, which covers everything random in the value."""
    bias: float | None = None
    """A measured bound on the systematic error, or 0 where there is none.
    Absent only from a result that was stored before bias was measured."""
    interval: list[float] = Field(min_length=2, max_length=2)
    """The sampling interval widened by `bias`, low then high. It holds the true value 95% of the time."""


class Bound(Estimate):
    """A dual estimate, whose expectation is at or beyond the true price: above it, or for an issuer below."""

    method: str
    """`martingale` (additive), `multiplicative` or `nested`."""
    contract: str
    """The contract that is bounded, and for an American the Bermudan that it is extrapolated from."""


class Greek(Estimate):
    """A derivative of the price: per unit of spot, volatility, rate, year or other input."""

    method: str
    """`adjoint`, `likelihood_ratio`, `conditional`, `bump` or `exact`.
    A portfolio's total may be `mixed`."""


class Greeks(Reply):
    """With several assets, delta, gamma and vega are lists with one estimate an asset."""

    delta: Greek | list[Greek] | None = None
    """Per unit of spot."""
    gamma: Greek | list[Greek] | None = None
    """The change in delta, per unit of spot."""
    vega: Greek | list[Greek] | None = None
    """Per 1.00 of volatility; divide by 100 for one point."""
    rho: Greek | None = None
    """Per 1.00 of rate; divide by 10,000 for one basis point."""
    theta: Greek | None = None
    """The change in value as calendar time passes; usually negative for a bought option."""
    cross_gamma: list[list[Greek]] | None = None
    """The second derivative in each pair of spots. It is symmetric, and its diagonal is gamma."""

    def __iter__(self) -> Generator[tuple[str, Any], None, None]:
        """Yield the five Greeks with their names, and `cross_gamma` only if it was asked for."""
        yield from ((name, each) for name, each in super().__iter__() if each or name != "cross_gamma")


class CashFlow(Reply):
    """What a contract pays at one time."""

    time: float
    """Of payment, in years from today."""
    value: float
    """The present value of what is paid then. These add up to the price."""
    std_error: float
    """Of `value`."""
    stop_probability: float
    """The risk-neutral probability that the contract is called, knocked out or stopped at this time."""


class PositionValue(Reply):
    """Of one unit of a portfolio's position."""

    id: str
    """The position's own, or its place in the request."""
    assets: list[int] | list[str]
    """Its underlyings, by name on a market. With several, its Greeks are lists in this order."""
    price: Estimate
    """Present value of one unit."""
    greeks: Greeks | None = None
    """Of one unit, if any were asked for."""
    vega_buckets: list[list[list[Greek]]] | None = None
    """One unit's vega by each of its own `assets`, by time and by moneyness, if that was asked for."""
    technique: Technique
    """The technique that ran for it."""
    paths: int
    """How many paths its group simulated."""


class ScenarioChange(Reply):
    """What one scenario does to a portfolio."""

    id: str
    """The scenario's own, or its place in the request."""
    change: Estimate
    """The portfolio's value in the scenario, less its value today."""


class CacheUse(Reply):
    """What the run found in the cache."""

    status: CacheStatus
    """`off` also when the technique has nothing to train."""
    artifact: str | None = None
    """The id of what was trained or reused, as GET /cache lists it."""


class Seconds(Reply):
    """Compute time, summed over workers."""

    train: float
    """Spent on fitting controls, policies, drifts, surfaces and databases."""
    simulate: float
    """Spent on the paths that price."""


class MarketVersion(Reply):
    """A kept market, as it stood at some time."""

    name: str
    """That under which it is kept."""
    version: int
    """It rises with each change."""


class MarketList(Reply):
    """The markets that the caller keeps."""

    markets: list[MarketVersion]
    """In order of name."""


class Result(Reply):
    """What a job found."""

    price: Estimate | None = None
    """Present value of one unit, or of a whole portfolio. Absent from a comparison."""
    difference: Estimate | None = None
    """For a comparison: the value under the first policy minus that under the second."""
    implied_volatility: Estimate | None = None
    """Of a European vanilla: the Black volatility that gives `price`. Absent where none does."""
    upper_bound: Bound | None = None
    """For early exercise: a bound on the value under the best possible policy."""
    lower_bound: Bound | None = None
    """In place of `upper_bound`, where it is the issuer who may stop."""
    greeks: Greeks | None = None
    """Those that were asked for."""
    sensitivities: dict[str, Greek] | None = None
    """The derivative in each market input, by its dotted path in the request, such as `model.spot.0`."""
    vega_buckets: list[list[list[Greek]]] | None = None
    """Vega by asset, by time and by moneyness, at the request's nodes. An asset's add up to its vega."""
    cash_flows: list[CashFlow] | None = None
    """Of a product with several payment dates."""
    positions: list[PositionValue] | None = None
    """Of a portfolio, in the order of the request."""
    scenarios: list[ScenarioChange] | None = None
    """Of a portfolio, in the order of the request."""
    assets: list[str] | None = None
    """On a market: the assets, in the order of the Greeks."""
    market: MarketVersion | None = None
    """The kept market that was used, as it stood when the job was accepted."""
    technique: Technique
    """The technique that ran, with its options filled in. It can be sent back as `technique`."""
    sampler: str
    """The draws that were used: `pseudo`, `antithetic` or `sobol`."""
    paths: int
    """How many paths were simulated for the estimate."""
    seed: int
    """The request's own."""
    converged: bool
    """Whether the paths or tolerance asked for were reached, with an error bar that can be trusted."""
    cache: CacheUse
    """Whether anything was reused."""
    diagnostics: dict[str, Any]
    """`variance_reduction` is plain Monte Carlo's variance over this run's, at equal paths.
    `calibration_error` is the most by which a fitted surface misses a quote, in volatility."""
    seconds: Seconds
    """What it cost."""
    warnings: list[str]
    """Sentences on what was assumed, seems mistyped or fell short. Read them before you trade."""


class FittedQuote(Reply):
    """One quote, beside the fitted model."""

    asset: int | str
    """Its place in the model's `spot`; on a market, its name."""
    time: float
    """Years to its expiry."""
    expiry: float | str
    """As it was written."""
    strike: float
    """In the currency of the spot."""
    option: str | None = None
    """For an option's price: `call` or `put`."""
    market: float | None
    """The quoted volatility. For prices, it is that of the out-of-the-money option at this strike."""
    spread: float | None = None
    """Its ask less its bid, in volatility."""
    fitted: float | None
    """The model's volatility. Null for a quote that was dropped before the fit."""
    dropped: str | None
    """Why it was not used, or null."""


class ForwardPrices(Reply):
    """One asset's forwards, at its quoted expiries."""

    times: list[float]
    """Years from today."""
    values: list[float]
    """In the currency of the spot."""


class Calibration(Reply):
    """What POST /calibrate found."""

    model: dict[str, Any]
    """The fitted model, ready to send to /price with the same valuation_date, day_count and calendar."""
    quotes: list[FittedQuote]
    """Asset after asset, each in the order of its surface."""
    forwards: ForwardPrices | list[ForwardPrices]
    """A list for several assets."""
    rms_error: float
    """The root mean square of `fitted` less `market`, over the quotes that were kept."""
    assets: list[str] | None = None
    """On a market: the assets, in order."""
    market: MarketVersion | None = None
    """The kept market that was used, as it stood when the job was accepted."""
    warnings: list[str]
    """Sentences on what was dropped, assumed or seems mistyped."""

    def to_json(self) -> str:
        """Return it as JSON, in which a quote keeps its nulls."""
        absent = {name for name, value in self if value is None}
        return self.model_dump_json(exclude=absent)


class FieldError(Reply):
    """One fault in a request."""

    field: str
    """A dotted path into the request, such as `model.volatility`."""
    message: str
    """What is wrong with it, and where possible what would work."""


class ProblemDocument(Reply):
    """An error, in the form of RFC 9457."""

    type: str = "about:blank"
    """Always `about:blank`: the status says what kind of error it is."""
    title: str
    """The phrase of the HTTP status."""
    status: int
    """The HTTP status."""
    detail: str
    """What went wrong, in words."""
    errors: list[FieldError] | None = None
    """The fields at fault, if any."""


class Progress(Reply):
    """A running job's estimate so far."""

    fraction: float
    """Of the paths now expected, from 0 to 1."""
    paths: int
    """Simulated so far."""
    price: Estimate | None = None
    """So far. Absent from a comparison."""
    difference: Estimate | None = None
    """So far, of a comparison."""


class Job(Reply):
    """One request's work, from the queue to its result or error."""

    id: str | None = None
    """Absent only from a refused item of a batch."""
    status: Status
    """It is open while `queued` or `running`; the other three are final."""
    reference: str | None = None
    """The request's own."""
    version: str | None = None
    """Of the Quietpath that ran it; until then, of the one that accepted it. Earlier releases left none."""
    created_at: datetime.datetime | None = None
    """When it was accepted. A job that ended before times were kept has none of the three."""
    started_at: datetime.datetime | None = None
    """When a worker first took it up."""
    ended_at: datetime.datetime | None = None
    """When it succeeded, failed or was cancelled."""
    progress: Progress | None = None
    """While it runs."""
    result: Annotated[Result | Calibration | None, Field(union_mode="left_to_right")] = None
    """Once it has succeeded. It is a `Calibration` only for a job of POST /calibrate."""
    error: ProblemDocument | None = None
    """If it has failed."""

    @property
    def ended(self) -> bool:
        return self.status not in ("queued", "running")

    def to_json(self) -> str:
        """Return it as JSON, in which a calibration's quotes keep their nulls."""
        if not isinstance(self.result, Calibration):
            return super().to_json()
        fields = self.model_dump(mode="json", exclude_none=True, exclude={"result"})
        return json.dumps(fields | {"result": json.loads(self.result.to_json())})


class Batch(Reply):
    """The jobs of one POST /batch."""

    id: str | None = None
    """For /batches/{id}. Absent only from the repeat of a batch that was stored before batches had ids."""
    jobs: list[Job]
    """In the order of the requests."""

    @property
    def ended(self) -> bool:
        return all(job.ended for job in self.jobs)


class JobList(Reply):
    """One page of the caller's jobs."""

    jobs: list[Job]
    """Newest first."""
    next: str | None
    """The `cursor` of the next page, or null after the last."""
