"""What comes back. Unknown fields are kept, so an old client can read a newer service's reply."""

import datetime
from collections.abc import Generator
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field

Status = Literal["queued", "running", "succeeded", "failed", "cancelled"]
CacheStatus = Literal["miss", "hit", "nearby", "off"]


class Reply(BaseModel):
    model_config = ConfigDict(extra="allow", use_attribute_docstrings=True)

    def to_json(self) -> str:
        return self.model_dump_json(exclude_none=True)


class Estimate(Reply):
    """A Monte Carlo estimate. Money is present value, in the currency of the spot."""

    value: float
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
    """`adjoint`, `pathwise`, `likelihood_ratio`, `conditional`, `bump` or `exact`.
    A portfolio's total may be `mixed`."""


class Greeks(Reply):
    """With several assets, delta, gamma and vega are lists with one estimate an asset."""

    delta: Greek | list[Greek] | None = None
    gamma: Greek | list[Greek] | None = None
    vega: Greek | list[Greek] | None = None
    rho: Greek | None = None
    theta: Greek | None = None
    """The change in value as calendar time passes; usually negative for a bought option."""
    cross_gamma: list[list[Greek]] | None = None
    """The second derivative in each pair of spots. It is symmetric, and its diagonal is gamma."""

    def __iter__(self) -> Generator[tuple[str, Any], None, None]:
        """A loop over the five Greeks meets `cross_gamma` only if that was asked for."""
        yield from ((name, each) for name, each in super().__iter__() if each or name != "cross_gamma")


class CashFlow(Reply):
    time: float
    """Of payment, in years from today."""
    value: float
    """The present value of what is paid then. These add up to the price."""
    std_error: float
    """Of `value`."""
    stop_probability: float
    """The risk-neutral chance that the contract is called, knocked out or otherwise stopped at this time."""


class PositionValue(Reply):
    """Of one unit of a portfolio's position."""

    id: str
    assets: list[int]
    """Its underlyings. With several, its delta, gamma and vega are lists in this order."""
    price: Estimate
    greeks: Greeks | None = None
    technique: dict[str, Any]
    """The technique that ran for it."""
    paths: int


class ScenarioChange(Reply):
    id: str
    change: Estimate
    """The portfolio's value in the scenario, less its value today."""


class CacheUse(Reply):
    status: CacheStatus
    """`off` also when the technique has nothing to train."""
    artifact: str | None = None


class Seconds(Reply):
    """Compute time, summed over workers."""

    train: float
    simulate: float


class Result(Reply):
    price: Estimate | None = None
    """Present value of one unit, or of a whole portfolio. Absent from a comparison."""
    difference: Estimate | None = None
    """For a comparison: the value under the first policy minus that under the second."""
    implied_volatility: Estimate | None = None
    """Of a European vanilla: the Black volatility that gives `price`. Absent where none does."""
    upper_bound: Bound | None = None
    lower_bound: Bound | None = None
    """In place of `upper_bound`, where it is the issuer who may stop."""
    greeks: Greeks | None = None
    sensitivities: dict[str, Greek] | None = None
    """The derivative in each market input, by its dotted path in the request, such as `model.spot.0`."""
    cash_flows: list[CashFlow] | None = None
    """Of a product with several payment dates."""
    positions: list[PositionValue] | None = None
    """Of a portfolio, in the order of the request."""
    scenarios: list[ScenarioChange] | None = None
    """Of a portfolio, in the order of the request."""
    technique: dict[str, Any]
    """The technique that ran, with its options filled in. It can be sent back as `technique`."""
    sampler: str
    paths: int
    seed: int
    converged: bool
    """Whether the paths or tolerance asked for were reached, with an error bar that can be trusted."""
    cache: CacheUse
    diagnostics: dict[str, Any]
    """`variance_reduction` is plain Monte Carlo's variance over this run's, at equal paths.
    `calibration_error` is the most by which a fitted surface misses a quote, in volatility."""
    seconds: Seconds
    warnings: list[str]


class FieldError(Reply):
    field: str
    """A dotted path into the request, such as `model.volatility`."""
    message: str


class ProblemDocument(Reply):
    """An error, in the form of RFC 9457."""

    type: str = "about:blank"
    title: str
    status: int
    detail: str
    errors: list[FieldError] | None = None


class Progress(Reply):
    fraction: float
    """Of the paths now expected, from 0 to 1."""
    paths: int
    price: Estimate | None = None
    difference: Estimate | None = None


class Job(Reply):
    id: str | None = None
    """Absent only from a refused item of a batch."""
    status: Status
    reference: str | None = None
    """The request's own."""
    created_at: datetime.datetime | None = None
    """When it was accepted. A job that ended before times were kept has none of the three."""
    started_at: datetime.datetime | None = None
    """When a worker first took it up."""
    ended_at: datetime.datetime | None = None
    progress: Progress | None = None
    result: Result | None = None
    error: ProblemDocument | None = None

    @property
    def ended(self) -> bool:
        return self.status not in ("queued", "running")


class Batch(Reply):
    id: str | None = None
    """For /batches/{id}. Absent only from the repeat of a batch that was stored before batches had ids."""
    jobs: list[Job]
    """In the order of the requests."""

    @property
    def ended(self) -> bool:
        return all(job.ended for job in self.jobs)


class JobList(Reply):
    jobs: list[Job]
    """Newest first."""
    next: str | None
    """The `cursor` of the next page, or null after the last."""
