"""The routes that make, read and cancel jobs."""

from collections.abc import Callable
from typing import Annotated, Any

from fastapi import APIRouter, Query, Request, Response
from fastapi.responses import JSONResponse
from starlette.concurrency import run_in_threadpool

from app.bodies import read_json_bytes
from app.schema import body, problems
from app.waiting import Waiter
from quietpath.spec import requests
from quietpath.spec.errors import QuietpathError
from quietpath.spec.limits import LIMITS
from quietpath.spec.parsing import load_json, parse, with_default_greeks
from quietpath.spec.results import Job
from workers.jobs import OPEN_STATUSES, REDIS_TROUBLE, JobStore

Wait = Annotated[
    float,
    Query(ge=0, le=60, allow_inf_nan=False, description="Seconds to hold the reply until the job ends."),
]
_QUEUED = {202: {"model": Job, "description": "Not ended yet: poll `Location` after `Retry-After` seconds."}}
_POSTED: dict[int | str, dict[str, Any]] = {**_QUEUED, **problems(400, 413, 415, 422, 429, 503)}  # type: ignore[dict-item]
_LOOKED_UP = problems(404, 422, 503)


def job_routes(jobs: JobStore, waiter: Waiter) -> APIRouter:
    router = APIRouter(tags=["jobs"])

    async def submit(http: Request, wait: float, read: Callable[[Any], requests.Request]) -> Response:
        text = await read_json_bytes(http, LIMITS.body_bytes)
        [job_id] = await run_in_threadpool(lambda: jobs.submit([read(load_json(text))], ""))
        try:
            job = await look_up(job_id, "", wait)
        except REDIS_TROUBLE:  # the job was accepted, so its id must reach the caller
            job = {"id": job_id, "status": "queued"}
        if job["status"] in OPEN_STATUSES:
            return JSONResponse(job, 202, {"Location": f"/jobs/{job_id}", "Retry-After": "1"})
        return JSONResponse(job)

    async def look_up(job_id: str, owner: str, wait: float) -> dict[str, Any]:
        if job := await waiter.wait(job_id, owner, wait):
            return job
        raise QuietpathError("There is no such job. Results expire, by default after a day.", status=404)

    @router.post("/price", response_model=Job, responses=_POSTED, openapi_extra=body("PriceRequest"))
    async def price(http: Request, wait: Wait = 10) -> Response:
        """Price an option."""
        return await submit(http, wait, lambda data: parse(data, requests.PriceRequest))

    @router.post("/greeks", response_model=Job, responses=_POSTED, openapi_extra=body("PriceRequest"))
    async def greeks(http: Request, wait: Wait = 10) -> Response:
        """Price an option with its Greeks: all five, unless `greeks` names some."""
        return await submit(http, wait, lambda data: parse(with_default_greeks(data), requests.PriceRequest))

    @router.post("/compare", response_model=Job, responses=_POSTED, openapi_extra=body("CompareRequest"))
    async def compare(http: Request, wait: Wait = 10) -> Response:
        """The difference in value of two exercise policies."""
        return await submit(http, wait, lambda data: parse(data, requests.CompareRequest))

    @router.get("/jobs/{id}", response_model=Job, responses=_LOOKED_UP)
    async def get_job(id: str, wait: Wait = 0) -> Response:
        """The job: its progress while it runs, then its result or error."""
        return JSONResponse(await look_up(id, "", wait))

    @router.delete("/jobs/{id}", response_model=Job, responses=_LOOKED_UP)
    async def cancel_job(id: str) -> Response:
        """Cancel the job. One that has already ended is returned as it is."""
        await look_up(id, "", 0)
        await run_in_threadpool(jobs.cancel, id)
        return JSONResponse(await look_up(id, "", 0))

    return router
