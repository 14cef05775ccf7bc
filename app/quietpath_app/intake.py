"""What every POST does once it has its body: queue the jobs, wait a while, and show them in order."""

from collections.abc import Callable
from typing import Annotated, TypeVar

from anyio import CapacityLimiter, to_thread
from fastapi import Header, Query, Request

from quietpath.api.errors import QuietpathError
from quietpath_app.market_lookups import BatchLookup, SingleLookup
from quietpath_app.submissions import Submission
from quietpath_app.waiting import Shown, Waiter
from quietpath_workers.jobs import Caller, Idempotency, JobStore, Receipt
from quietpath_workers.markets import MarketStore
from quietpath_workers.records import OPEN_STATUSES
from quietpath_workers.trouble import REDIS_TROUBLE

Wait = Annotated[
    float,
    Query(ge=0, le=60, allow_inf_nan=False, description="Seconds to hold the reply until the job ends."),
]
RetryKey = Annotated[
    str | None,
    Header(
        alias="Idempotency-Key",
        min_length=1,
        max_length=255,
        description="Sending the same key and body again gives the same job, so a retry is safe.",
    ),
]

Outcome = TypeVar("Outcome")

LARGE_BODY_BYTES = 256 << 10
# A key's large bodies are checked one at a time, which bounds their memory. Its small ones have a few
# threads, so that they pass a slow one; more would only take the interpreter's time from other keys.
_LARGE_BODY_THREADS, _SMALL_BODY_THREADS = 1, 4


def no_such(what: str) -> QuietpathError:
    return QuietpathError(f"There is no such {what}. Results expire, by default after a day.", status=404)


def in_order(receipt: Receipt, found: list[Shown | None]) -> list[Shown]:
    """A job that ended long before the rest of its batch may have expired."""
    expired = {"status": "failed", "error": no_such("job").document().model_dump(exclude_none=True)}
    jobs = {job_id: job or {"id": job_id} | expired for job_id, job in zip(receipt.ids, found, strict=True)}
    return [jobs[item] if isinstance(item, str) else item for item in receipt.items]


def status_and_headers(http: Request, shown: list[Shown], location: str | None) -> tuple[int, dict[str, str]]:
    if not any(job["status"] in OPEN_STATUSES for job in shown):
        return 200, {}
    headers = {"Location": http.scope["root_path"] + location} if location else {}
    return 202, headers | {"Retry-After": "1"}


class Intake:
    def __init__(self, jobs: JobStore, waiter: Waiter) -> None:
        self.jobs, self.markets, self.waiter = jobs, MarketStore(jobs), waiter
        self._threads: dict[tuple[str, bool], CapacityLimiter] = {}

    async def in_thread(self, work: Callable[[], Outcome], caller: Caller, is_large: bool) -> Outcome:
        """Do the work in one of the caller's own threads, so that it never queues behind another key's."""
        lane = caller.owner, is_large
        if lane not in self._threads:
            self._threads[lane] = CapacityLimiter(_LARGE_BODY_THREADS if is_large else _SMALL_BODY_THREADS)
        return await to_thread.run_sync(work, limiter=self._threads[lane])

    async def accept(
        self, text: bytes, read: Callable[..., Submission], caller: Caller, key: str | None, is_batch: bool
    ) -> Receipt:
        """A job for each item of the body."""

        def store() -> Receipt:
            lookup = (BatchLookup if is_batch else SingleLookup)(self.markets, caller.owner)
            submission = read(text, fingerprint=bool(key), lookup=lookup)
            retry = Idempotency(key, submission.fingerprint) if key else None
            if submission.refusal:
                if retry and (first := self.jobs.earlier(caller, retry)):
                    return first
                raise submission.refusal
            return self.jobs.submit(submission.items, caller, retry, is_batch)

        return await self.in_thread(store, caller, is_large=len(text) > LARGE_BODY_BYTES)

    async def outcome(self, receipt: Receipt, caller: Caller, wait: float) -> list[Shown]:
        try:
            found = await self.waiter.wait(receipt.ids, caller.owner, wait)
        except REDIS_TROUBLE:  # the jobs were accepted, so their ids must reach the caller
            found = [{"id": job_id, "status": "queued"} for job_id in receipt.ids]
        return in_order(receipt, found)
