"""The routes that make, read, list and cancel jobs and batches."""

from functools import partial
from typing import Annotated, Any

from fastapi import APIRouter, Path, Query, Request, Response
from fastapi.responses import JSONResponse
from starlette.concurrency import run_in_threadpool

from quietpath.api import requests
from quietpath.api.limits import LIMITS
from quietpath.api.parsing import with_default_greeks
from quietpath.api.results import Batch, Job, JobList, Status
from quietpath.planning.admission import admitted_trade
from quietpath.planning.portfolio import admitted_portfolio
from quietpath.quotes.calibration import admitted_calibration
from quietpath.quotes.on_a_market import Lookup
from quietpath_app.access import Calling
from quietpath_app.bodies import read_json_bytes
from quietpath_app.intake import Intake, RetryKey, Wait, in_order, no_such, status_and_headers
from quietpath_app.job_shapes import CalibrationJob, CompareJob, PriceJob
from quietpath_app.schema import body, problems
from quietpath_app.submissions import Admit, read_batch, read_single
from quietpath_app.waiting import Shown
from quietpath_workers.jobs import Caller, Receipt
from quietpath_workers.records import NewJob

StatusFilter = Annotated[Status | None, Query(description="Only the jobs with this status.")]
PageSize = Annotated[int, Query(ge=1, le=LIMITS.listed_jobs, description="The most jobs to give.")]
Cursor = Annotated[
    str | None, Query(pattern=r"^\d{10}\.\d{6}-\w{1,32}$", description="The `next` of the page before.")
]
Id = Annotated[str, Path(description="The `id` that a POST answered with.")]

_LOOKED_UP = problems(404, 422, 503)


def _posted(reply: Any, *bodies: str) -> dict[str, Any]:
    queued = {"model": reply, "description": "Not ended yet: poll after `Retry-After` seconds."}
    responses = {202: queued} | problems(400, 409, 413, 415, 422, 429, 503)
    return {"response_model": reply, "responses": responses, "openapi_extra": body(*bodies)}


def _price(data: Any, lookup: Lookup) -> NewJob:
    return NewJob.of(admitted_trade(data, requests.PriceRequest, lookup))


def _greeks(data: Any, lookup: Lookup) -> NewJob:
    return _price(with_default_greeks(data), lookup)


def _comparison(data: Any, lookup: Lookup) -> NewJob:
    return NewJob.of(admitted_trade(data, requests.CompareRequest, lookup))


def _portfolio(data: Any, lookup: Lookup) -> NewJob:
    return NewJob.of(admitted_portfolio(data, lookup))


def _calibration(data: Any, lookup: Lookup) -> NewJob:
    return NewJob.of_calibration(admitted_calibration(data, lookup))


def _batch_reply(receipt: Receipt, shown: list[Shown]) -> Shown:
    return ({"id": receipt.batch} if receipt.batch else {}) | {"jobs": shown}


def job_routes(intake: Intake) -> APIRouter:
    router, jobs, waiter = APIRouter(tags=["jobs"]), intake.jobs, intake.waiter

    async def submit_one(
        http: Request, caller: Caller, wait: float, key: str | None, admit: Admit
    ) -> Response:
        read = partial(read_single, route=http.scope["route"].path, admit=admit)
        receipt = await intake.accept(
            await read_json_bytes(http, LIMITS.body_bytes), read, caller, key, is_batch=False
        )
        http.state.logged = {"job_id": receipt.ids[0]}
        [job] = await intake.outcome(receipt, caller, wait)
        return JSONResponse(job, *status_and_headers(http, [job], f"/jobs/{job['id']}"))

    async def find_batch(batch_id: str, caller: Caller) -> Receipt:
        if receipt := await run_in_threadpool(jobs.batch, batch_id, caller.owner):
            return receipt
        raise no_such("batch")

    @router.post("/price", **_posted(PriceJob, "PriceRequest", "PriceOnAMarket"))
    async def price(http: Request, caller: Calling, wait: Wait = 10, key: RetryKey = None) -> Response:
        """Price an option."""
        return await submit_one(http, caller, wait, key, _price)

    @router.post("/greeks", **_posted(PriceJob, "PriceRequest", "PriceOnAMarket"))
    async def greeks(http: Request, caller: Calling, wait: Wait = 10, key: RetryKey = None) -> Response:
        """Price an option with its Greeks: all five, unless `greeks` names some."""
        return await submit_one(http, caller, wait, key, _greeks)

    @router.post("/compare", **_posted(CompareJob, "CompareRequest", "CompareOnAMarket"))
    async def compare(http: Request, caller: Calling, wait: Wait = 10, key: RetryKey = None) -> Response:
        """The difference in value of two exercise policies."""
        return await submit_one(http, caller, wait, key, _comparison)

    @router.post("/portfolio", **_posted(PriceJob, "PortfolioRequest", "PortfolioOnAMarket"))
    async def portfolio(http: Request, caller: Calling, wait: Wait = 10, key: RetryKey = None) -> Response:
        """Price many positions in one market, with their total and its change under scenarios."""
        return await submit_one(http, caller, wait, key, _portfolio)

    @router.post("/calibrate", **_posted(CalibrationJob, "CalibrateRequest", "CalibrateOnAMarket"))
    async def calibrate(http: Request, caller: Calling, wait: Wait = 10, key: RetryKey = None) -> Response:
        """Fit a model to the quotes of its surface, and show each quote beside the fit."""
        return await submit_one(http, caller, wait, key, _calibration)

    @router.post("/batch", **_posted(Batch, "BatchRequest"))
    async def batch(http: Request, caller: Calling, wait: Wait = 10, key: RetryKey = None) -> Response:
        """Queue many requests at once. One that is refused becomes a failed job, and the others still run."""
        receipt = await intake.accept(  # the body is not kept, since a held reply does not need it
            await read_json_bytes(http, LIMITS.batch_body_bytes), read_batch, caller, key, is_batch=True
        )
        http.state.logged = {"batch_id": receipt.batch, "job_ids": receipt.ids}
        shown = await intake.outcome(receipt, caller, wait)
        location = receipt.batch and f"/batches/{receipt.batch}"
        return JSONResponse(_batch_reply(receipt, shown), *status_and_headers(http, shown, location))

    @router.get("/batches/{id}", response_model=Batch, responses=_LOOKED_UP)
    async def get_batch(http: Request, id: Id, caller: Calling, wait: Wait = 0) -> Response:
        """The batch's jobs as they stand, in the order of its requests."""
        receipt = await find_batch(id, caller)
        found = await waiter.wait(receipt.ids, caller.owner, wait)
        http.state.logged = {"batch_id": id}
        return JSONResponse(_batch_reply(receipt, in_order(receipt, found)))

    @router.delete("/batches/{id}", response_model=Batch, responses=_LOOKED_UP)
    async def cancel_batch(http: Request, id: Id, caller: Calling) -> Response:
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
    async def get_job(http: Request, id: Id, caller: Calling, wait: Wait = 0) -> Response:
        """The job: its progress while it runs, then its result or error."""
        [job] = await waiter.wait([id], caller.owner, wait)
        if job is None:
            raise no_such("job")
        http.state.logged = {"job_id": id}
        return JSONResponse(job)

    @router.get("/jobs/{id}/request", response_model=dict[str, Any], responses=problems(404, 409, 422, 503))
    def get_job_request(id: Id, caller: Calling) -> Response:
        """The job's request, with its market written in. Its `version` of Quietpath gives the same bits."""
        if (request := jobs.request(id, caller.owner)) is None:
            raise no_such("job")
        return JSONResponse(request)

    @router.delete("/jobs/{id}", response_model=Job, responses=_LOOKED_UP)
    async def cancel_job(http: Request, id: Id, caller: Calling) -> Response:
        """Cancel the job. One that has already ended is returned as it is."""
        await get_job(http, id, caller)
        await run_in_threadpool(jobs.cancel, [id])
        return await get_job(http, id, caller)

    return router
