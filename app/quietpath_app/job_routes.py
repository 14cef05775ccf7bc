"""The routes that make, read, list and cancel jobs and batches."""

import asyncio
import contextlib
from collections.abc import Callable
from functools import partial
from typing import Annotated, Any

from fastapi import APIRouter, Header, Query, Request, Response
from fastapi.responses import JSONResponse
from starlette.concurrency import run_in_threadpool

from quietpath.api import requests
from quietpath.api.errors import QuietpathError
from quietpath.api.limits import LIMITS
from quietpath.api.parsing import with_default_greeks
from quietpath.api.results import Batch, Job, JobList, Status
from quietpath.planning.admission import parse
from quietpath.planning.portfolio import parse_portfolio
from quietpath_app.access import Calling
from quietpath_app.bodies import read_json_bytes
from quietpath_app.schema import body, problems
from quietpath_app.submissions import Admit, Submission, read_batch, read_single
from quietpath_app.waiting import Shown, Waiter
from quietpath_workers.jobs import Caller, Idempotency, JobStore, Receipt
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
StatusFilter = Annotated[Status | None, Query(description="Only the jobs with this status.")]
PageSize = Annotated[int, Query(ge=1, le=LIMITS.listed_jobs, description="The most jobs to give.")]
Cursor = Annotated[
    str | None, Query(pattern=r"^\d{10}\.\d{6}-\w{1,32}$", description="The `next` of the page before.")
]

_LOOKED_UP = problems(404, 422, 503)
_LARGE_BODY_BYTES = 256 << 10  # larger ones are parsed one at a time, which bounds the memory that they take


def _posted(reply: type, request: str) -> dict[str, Any]:
    queued = {"model": reply, "description": "Not ended yet: poll after `Retry-After` seconds."}
    responses = {202: queued} | problems(400, 409, 413, 415, 422, 429, 503)
    return {"response_model": reply, "responses": responses, "openapi_extra": body(request)}


def _no_such(what: str) -> QuietpathError:
    return QuietpathError(f"There is no such {what}. Results expire, by default after a day.", status=404)


def _in_order(receipt: Receipt, found: list[Shown | None]) -> list[Shown]:
    """A job that ended long before the rest of its batch may have expired."""
    expired = {"status": "failed", "error": _no_such("job").document().model_dump(exclude_none=True)}
    jobs = {job_id: job or {"id": job_id} | expired for job_id, job in zip(receipt.ids, found, strict=True)}
    return [jobs[item] if isinstance(item, str) else item for item in receipt.items]


def _batch_reply(receipt: Receipt, shown: list[Shown]) -> Shown:
    return ({"id": receipt.batch} if receipt.batch else {}) | {"jobs": shown}


def _answer(http: Request, reply: Shown, shown: list[Shown], location: str | None) -> Response:
    """Of a POST."""
    if not any(job["status"] in OPEN_STATUSES for job in shown):
        return JSONResponse(reply)
    headers = {"Location": http.scope["root_path"] + location} if location else {}
    return JSONResponse(reply, 202, headers | {"Retry-After": "1"})


def job_routes(jobs: JobStore, waiter: Waiter) -> APIRouter:
    router = APIRouter(tags=["jobs"])
    large_bodies = asyncio.Lock()

    async def submit(
        http: Request,
        caller: Caller,
        wait: float,
        key: str | None,
        read: Callable[..., Submission],
        is_batch: bool,
    ) -> tuple[Receipt, list[Shown]]:
        """A job for each item of the body, in order."""
        text = await read_json_bytes(http, LIMITS.batch_body_bytes if is_batch else LIMITS.body_bytes)

        def accept() -> Receipt:
            submission = read(text, fingerprint=bool(key))
            retry = Idempotency(key, submission.fingerprint) if key else None
            return jobs.submit(submission.items, caller, retry, is_batch)

        async with large_bodies if len(text) > _LARGE_BODY_BYTES else contextlib.nullcontext():
            receipt = await run_in_threadpool(accept)
        ids, text = receipt.ids, b""  # a held reply need not hold its body
        http.state.logged = {"batch_id": receipt.batch, "job_ids": ids} if is_batch else {"job_id": ids[0]}
        try:
            found = await waiter.wait(ids, caller.owner, wait)
        except REDIS_TROUBLE:  # the jobs were accepted, so their ids must reach the caller
            found = [{"id": job_id, "status": "queued"} for job_id in ids]
        return receipt, _in_order(receipt, found)

    async def submit_one(
        http: Request, caller: Caller, wait: float, key: str | None, admit: Admit
    ) -> Response:
        read = partial(read_single, route=http.scope["route"].path, admit=admit)
        _, [job] = await submit(http, caller, wait, key, read, is_batch=False)
        return _answer(http, job, [job], f"/jobs/{job['id']}")

    async def find_batch(batch_id: str, caller: Caller) -> Receipt:
        if receipt := await run_in_threadpool(jobs.batch, batch_id, caller.owner):
            return receipt
        raise _no_such("batch")

    @router.post("/price", **_posted(Job, "PriceRequest"))
    async def price(http: Request, caller: Calling, wait: Wait = 10, key: RetryKey = None) -> Response:
        """Price an option."""
        return await submit_one(http, caller, wait, key, lambda data: parse(data, requests.PriceRequest))

    @router.post("/greeks", **_posted(Job, "PriceRequest"))
    async def greeks(http: Request, caller: Calling, wait: Wait = 10, key: RetryKey = None) -> Response:
        """Price an option with its Greeks: all five, unless `greeks` names some."""
        return await submit_one(
            http, caller, wait, key, lambda data: parse(with_default_greeks(data), requests.PriceRequest)
        )

    @router.post("/compare", **_posted(Job, "CompareRequest"))
    async def compare(http: Request, caller: Calling, wait: Wait = 10, key: RetryKey = None) -> Response:
        """The difference in value of two exercise policies."""
        return await submit_one(http, caller, wait, key, lambda data: parse(data, requests.CompareRequest))

    @router.post("/portfolio", **_posted(Job, "PortfolioRequest"))
    async def portfolio(http: Request, caller: Calling, wait: Wait = 10, key: RetryKey = None) -> Response:
        """Price many positions in one market, with their total and its change under scenarios."""
        return await submit_one(http, caller, wait, key, parse_portfolio)

    @router.post("/batch", **_posted(Batch, "BatchRequest"))
    async def batch(http: Request, caller: Calling, wait: Wait = 10, key: RetryKey = None) -> Response:
        """Queue many requests at once. One that is refused becomes a failed job, and the others still run."""
        receipt, shown = await submit(http, caller, wait, key, read_batch, is_batch=True)
        return _answer(
            http, _batch_reply(receipt, shown), shown, receipt.batch and f"/batches/{receipt.batch}"
        )

    @router.get("/batches/{id}", response_model=Batch, responses=_LOOKED_UP)
    async def get_batch(http: Request, id: str, caller: Calling, wait: Wait = 0) -> Response:
        """The batch's jobs as they stand, in the order of its requests."""
        receipt = await find_batch(id, caller)
        found = await waiter.wait(receipt.ids, caller.owner, wait)
        http.state.logged = {"batch_id": id}
        return JSONResponse(_batch_reply(receipt, _in_order(receipt, found)))

    @router.delete("/batches/{id}", response_model=Batch, responses=_LOOKED_UP)
    async def cancel_batch(http: Request, id: str, caller: Calling) -> Response:
        """Cancel the batch's open jobs. Those that have ended keep their results."""
        receipt = await find_batch(id, caller)
        await run_in_threadpool(jobs.cancel, receipt.ids)
        return await get_batch(http, id, caller)

    @router.get("/jobs", response_model=JobList, responses=problems(422, 503))
    def list_jobs(
        caller: Calling, status: StatusFilter = None, limit: PageSize = 100, cursor: Cursor = None
    ) -> Response:
        """The caller's own jobs, newest first. A page may be short; only a null `next` ends the list."""
        shown, following = jobs.listing(caller.owner, status, limit, cursor)
        return JSONResponse({"jobs": shown, "next": following})

    @router.get("/jobs/{id}", response_model=Job, responses=_LOOKED_UP)
    async def get_job(http: Request, id: str, caller: Calling, wait: Wait = 0) -> Response:
        """The job: its progress while it runs, then its result or error."""
        [job] = await waiter.wait([id], caller.owner, wait)
        if job is None:
            raise _no_such("job")
        http.state.logged = {"job_id": id}
        return JSONResponse(job)

    @router.delete("/jobs/{id}", response_model=Job, responses=_LOOKED_UP)
    async def cancel_job(http: Request, id: str, caller: Calling) -> Response:
        """Cancel the job. One that has already ended is returned as it is."""
        await get_job(http, id, caller)
        await run_in_threadpool(jobs.cancel, [id])
        return await get_job(http, id, caller)

    return router
