"""The routes that make, read and cancel jobs."""

import hashlib
import json
from collections.abc import Callable
from typing import Annotated, Any

from fastapi import APIRouter, Header, Query, Request, Response
from fastapi.responses import JSONResponse
from starlette.concurrency import run_in_threadpool

from quietpath.api import requests
from quietpath.api.errors import InvalidRequestError, QuietpathError
from quietpath.api.limits import LIMITS
from quietpath.api.parsing import batch_items, kind_of, load_json, with_default_greeks
from quietpath.api.results import Batch, Job
from quietpath.planning.admission import parse
from quietpath_app.access import Owner
from quietpath_app.bodies import read_json_bytes
from quietpath_app.schema import body, problems
from quietpath_app.waiting import Waiter
from quietpath_workers.jobs import OPEN_STATUSES, REDIS_TROUBLE, Idempotency, JobStore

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
Item = requests.Request | InvalidRequestError
_LOOKED_UP = problems(404, 422, 503)


def _posted(reply: type, request: str) -> dict[str, Any]:
    queued = {"model": reply, "description": "Not ended yet: poll after `Retry-After` seconds."}
    responses = {202: queued} | problems(400, 409, 413, 415, 422, 429, 503)
    return {"response_model": reply, "responses": responses, "openapi_extra": body(request)}


def _batch(data: Any) -> list[Item]:
    def checked(item: Any) -> Item:
        try:
            return parse(item, kind_of(item))
        except InvalidRequestError as refusal:
            return refusal

    return [checked(item) for item in batch_items(data)]


def job_routes(jobs: JobStore, waiter: Waiter) -> APIRouter:
    router = APIRouter(tags=["jobs"])

    async def submit(
        http: Request, owner: str, wait: float, key: str | None, read: Callable[[Any], list[Item]], limit: int
    ) -> list[dict[str, Any]]:
        """A job for each item of the body, in order."""
        text = await read_json_bytes(http, limit)

        def accept() -> tuple[list[Item], list[str]]:
            data = load_json(text)
            items = read(data)
            fingerprint = (
                key and hashlib.sha256(json.dumps([http.url.path, data], sort_keys=True).encode()).hexdigest()
            )
            retry = Idempotency(key, fingerprint) if key and fingerprint else None
            return items, jobs.submit(
                [item for item in items if isinstance(item, requests.Request)], owner, retry
            )

        items, ids = await run_in_threadpool(accept)
        http.state.logged = {"job_id": ids[0]} if len(ids) == 1 else {"job_ids": ids}
        try:
            found = iter(await look_up(ids, owner, wait))
        except REDIS_TROUBLE:  # the jobs were accepted, so their ids must reach the caller
            found = iter([{"id": job_id, "status": "queued"} for job_id in ids])
        return [
            next(found)
            if isinstance(item, requests.Request)
            else {"status": "failed", "error": item.document().model_dump()}
            for item in items
        ]

    async def submit_one(
        http: Request, owner: str, wait: float, key: str | None, read: Callable[[Any], requests.Request]
    ) -> Response:
        [job] = await submit(http, owner, wait, key, lambda data: [read(data)], LIMITS.body_bytes)
        if job["status"] in OPEN_STATUSES:
            return JSONResponse(job, 202, {"Location": f"/jobs/{job['id']}", "Retry-After": "1"})
        return JSONResponse(job)

    async def look_up(ids: list[str], owner: str, wait: float) -> list[dict[str, Any]]:
        found = [job for job in await waiter.wait(ids, owner, wait) if job]
        if len(found) < len(ids):
            raise QuietpathError("There is no such job. Results expire, by default after a day.", status=404)
        return found

    @router.post("/price", **_posted(Job, "PriceRequest"))
    async def price(http: Request, owner: Owner, wait: Wait = 10, key: RetryKey = None) -> Response:
        """Price an option."""
        return await submit_one(http, owner, wait, key, lambda data: parse(data, requests.PriceRequest))

    @router.post("/greeks", **_posted(Job, "PriceRequest"))
    async def greeks(http: Request, owner: Owner, wait: Wait = 10, key: RetryKey = None) -> Response:
        """Price an option with its Greeks: all five, unless `greeks` names some."""
        return await submit_one(
            http, owner, wait, key, lambda data: parse(with_default_greeks(data), requests.PriceRequest)
        )

    @router.post("/compare", **_posted(Job, "CompareRequest"))
    async def compare(http: Request, owner: Owner, wait: Wait = 10, key: RetryKey = None) -> Response:
        """The difference in value of two exercise policies."""
        return await submit_one(http, owner, wait, key, lambda data: parse(data, requests.CompareRequest))

    @router.post("/batch", **_posted(Batch, "BatchRequest"))
    async def batch(http: Request, owner: Owner, wait: Wait = 10, key: RetryKey = None) -> Response:
        """Queue many requests at once. One that is refused becomes a failed job, and the others still run."""
        found = await submit(http, owner, wait, key, _batch, LIMITS.batch_body_bytes)
        if any(job["status"] in OPEN_STATUSES for job in found):
            return JSONResponse({"jobs": found}, 202, {"Retry-After": "1"})
        return JSONResponse({"jobs": found})

    @router.get("/jobs/{id}", response_model=Job, responses=_LOOKED_UP)
    async def get_job(http: Request, id: str, owner: Owner, wait: Wait = 0) -> Response:
        """The job: its progress while it runs, then its result or error."""
        [job] = await look_up([id], owner, wait)
        http.state.logged = {"job_id": id}
        return JSONResponse(job)

    @router.delete("/jobs/{id}", response_model=Job, responses=_LOOKED_UP)
    async def cancel_job(http: Request, id: str, owner: Owner) -> Response:
        """Cancel the job. One that has already ended is returned as it is."""
        await look_up([id], owner, 0)
        await run_in_threadpool(jobs.cancel, id)
        return await get_job(http, id, owner)

    return router
