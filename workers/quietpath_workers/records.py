"""What is stored for jobs, in records of our own, since rq's can be overwritten or lost.

    qp:job:ID       hash: format, version, kind, request, the digests of its assets, owner, status, times;
                    later a result or an error, and meanwhile a run, the fingerprint of its estimator, and
                    a count of restarts
    qp:batch:ID     hash: format, owner, items (each a job's id or a refusal), and how many jobs are open
    qp:list:OWNER   sorted set of CREATED-ID, for GET /jobs
    qp:open         set of the jobs that have not ended; qp:open:OWNER has those of one key
    qp:reserved     bytes that are promised to their results
    qp:share...     the tasks that wait, as lua/scheduler.lua lays them out; qp:waiting counts them
    qp:leased       sorted set of the tasks being worked on, by when their lease runs out
    qp:workers      sorted set of warm workers, by when their last heartbeat runs out
    qp:counters     hash of totals, for /metrics

    qp:asset:OWNER:DIGEST       hash: the text of an asset of some jobs' markets, and how many are open
    qp:idempotency:OWNER:KEY    the ids that a POST was given, for its retries
    qp:indexed                  present once the jobs of format 1 are in their owners' lists
    qp:sweeping, qp:swept-at    the lock and the time of the last look for dead workers
    qp:probe                    written only to see that Redis takes writes

A task is always either waiting or leased, until the script that stores its outcome.
"""

import datetime
import json
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any, Self

from quietpath.api.models.inputs import market_inputs
from quietpath.api.portfolio import PortfolioRequest
from quietpath.api.requests import CompareRequest
from quietpath.planning.portfolio import Portfolio, position_estimates
from quietpath.planning.positions import Trade
from quietpath.quotes.calibration import QuotesToFit
from quietpath_workers.stored_requests import StoredRequest

# Releases have written formats 1 and 7. A job of either is read through quietpath/planning/migration.py.
# A change to a run, or to the estimator behind it, needs no new format: see fingerprint.py.
FORMAT = 8
RELEASE = version("quietpath")
ENDED_CHANNEL = "qp:ended"
OPEN, RESERVED, WAITING = "qp:open", "qp:reserved", "qp:waiting"
LEASES, WORKERS, COUNTERS = "qp:leased", "qp:workers", "qp:counters"
OPEN_STATUSES = ("queued", "running")
CALIBRATION = "calibration"  # the one kind of job that draws no paths

# Measured on Redis 7, and rounded up: a record with its place in the sets; its result; one more estimate.
_RECORD_BYTES, LEAST_RESULT_BYTES, _ESTIMATE_BYTES = 1536, 2560, 256
_QUOTE_BYTES = 384  # of a calibration's result: a quote with its fit, its asset's name and why it was dropped

_TIMES = {"created": "created_at", "started": "started_at", "ended": "ended_at"}
_DOCUMENTS = ("progress", "result", "error")
_TEXTS = ("status", "reference", "version")
SHOWN_FIELDS = ("owner", *_TEXTS, *_TIMES, *_DOCUMENTS)


def job_key(job_id: str) -> str:
    return f"qp:job:{job_id}"


def asset_key(owner: str, digest: str) -> str:
    return f"qp:asset:{owner}:{digest}"


@dataclass(frozen=True)
class NewJob:
    """A request as it is stored, which takes far less memory than the parsed one."""

    kind: str
    request: StoredRequest
    reference: str | None
    result_bytes: int  # at most

    @classmethod
    def of(cls, positions: Trade | Portfolio) -> Self:
        request, origin = positions.request, positions.origin
        assets, greeks = request.model.assets, request.asked_greeks
        estimates = (1 + len(greeks)) * assets  # the first for diagnostics, such as a drift
        estimates += assets**2 if "cross_gamma" in greeks else 0
        if "sensitivities" in request.risks:
            estimates += len(market_inputs(request.model)) + (
                origin.model.quoted_prices if origin.model else 0
            )
        estimates += assets * request.bucket_nodes.size if request.bucket_nodes else 0
        if isinstance(request, PortfolioRequest):  # a position also has its id and its technique
            estimates += position_estimates(request) + 2 * (len(request.positions) + len(request.scenarios))
        kinds = {CompareRequest: "compare", PortfolioRequest: "portfolio"}
        return cls(
            kind=kinds.get(type(request), "price"),
            request=StoredRequest.of(request, origin),
            reference=request.reference,
            result_bytes=LEAST_RESULT_BYTES + _ESTIMATE_BYTES * estimates,
        )

    @classmethod
    def of_calibration(cls, quotes: QuotesToFit) -> Self:
        count = sum(asset.quoted.given("surface").size for asset in quotes.model.assets)
        model_bytes = len(quotes.model.plain.model_dump_json())
        return cls(
            kind=CALIBRATION,
            request=StoredRequest.of(quotes.request, quotes.origin),
            reference=quotes.request.reference,
            result_bytes=LEAST_RESULT_BYTES * len(quotes.model.assets) + model_bytes + _QUOTE_BYTES * count,
        )

    @property
    def record_bytes(self) -> int:
        """Return about how much Redis holds for the job, without its result and its market's assets."""
        return _RECORD_BYTES + len(self.request.text) + sum(map(len, self.request.digests))


def shown_job(job_id: str, values: Sequence[bytes | None], owner: str) -> dict[str, Any] | None:
    """Return a job as the API shows it, from the values of its SHOWN_FIELDS.

    Return None if it is unknown, expired or another owner's.
    """
    stored = {
        name: value.decode() for name, value in zip(SHOWN_FIELDS, values, strict=True) if value is not None
    }
    if stored.get("owner") != owner:
        return None
    job = {"id": job_id} | {name: stored[name] for name in _TEXTS if name in stored}
    if job["status"] in OPEN_STATUSES or "ended" in stored:  # an earlier format's result stays as it was
        job |= {shown: _timestamp(stored[name]) for name, shown in _TIMES.items() if name in stored}
    return job | {name: json.loads(stored[name]) for name in _DOCUMENTS if name in stored}


def _timestamp(seconds: str) -> str:
    return datetime.datetime.fromtimestamp(float(seconds), datetime.UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")
