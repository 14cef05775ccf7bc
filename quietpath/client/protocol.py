"""What a client says to the service, as generators of calls.

`Client` and `AsyncClient` only drive them, so polling, retrying and cancelling are written once. A driver
throws an interruption into the generator, which may then make further calls to cancel what it began.
"""

import datetime
from asyncio import CancelledError
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar
from urllib.parse import quote

from pydantic import RootModel

from quietpath.api.calibration import CalibrateRequest
from quietpath.api.errors import QuietpathError
from quietpath.api.fields import Spec
from quietpath.api.limits import LIMITS
from quietpath.api.markets import Market, MarketName
from quietpath.api.parsing import kind_of, validate
from quietpath.api.portfolio import PortfolioRequest
from quietpath.api.requests import CompareRequest, Instructions
from quietpath.api.results import Batch, Calibration, Job, JobList, MarketList, MarketVersion, Result, Status
from quietpath.client.calls import Deadline, DeadlineError, Message, Talk, error_of, send, to_json

Body = Instructions | CalibrateRequest | Mapping[str, Any]
MarketBody = Market | Mapping[str, Any]
OnEnd = Callable[[Job], None]
Awaited = TypeVar("Awaited", Job, Batch)
Found = TypeVar("Found", Result, Calibration)

INTERRUPTIONS = (KeyboardInterrupt, CancelledError)
_ROUTES = {Job: "/jobs/", Batch: "/batches/"}
_CANCELLING_SECONDS = 2.0
# Reading a full batch costs the service as much as some fifty calls for one job. So it pays to read the batch
# once a second where more than fifty jobs end in that time.
_GATHERING_SECONDS, _QUICK = 1.0, datetime.timedelta(seconds=0.02)
_QUICK_IN_A_ROW = 3  # fewer are common enough in a book of slow trades


class _Document(RootModel[dict[str, Any]]):
    pass


class _Named(Spec):
    name: MarketName


@dataclass(frozen=True)
class Conversation:
    retry_seconds: float
    deadline: Deadline = Deadline.after(None)  # noqa: RUF009

    def _send(self, message: Message, reply_type: Any, **options: Any) -> Talk[Any]:
        return send(message, reply_type, self.deadline, self.retry_seconds, **options)

    def submit(self, request: Body) -> Talk[Job]:
        return self._send(Message("POST", _route_of(request), to_json(request)), Job, hold=False)

    def submit_batch(self, requests: Sequence[Body]) -> Talk[Batch]:
        return self._send(_batch_of([to_json(request) for request in requests]), Batch, hold=False)

    def wait(self, kind: type[Awaited], awaited: Awaited | str) -> Talk[Awaited]:
        """Return the job or batch once it has ended, or as it stands at the deadline."""
        while isinstance(awaited, str) or not awaited.ended:
            found: Awaited = yield from self._send(Message("GET", _address(kind, awaited)), kind, hold=True)
            if not self.deadline.left:
                return found
            awaited = found
        return awaited

    def cancel(self, kind: type[Awaited], awaited: Awaited | str) -> Talk[Awaited]:
        return self._send(Message("DELETE", _address(kind, awaited)), kind)

    def jobs(self, status: Status | None, limit: int | None) -> Talk[list[Job]]:
        jobs: list[Job] = []
        query: dict[str, Any] = {"status": status} if status else {}
        while limit is None or len(jobs) < limit:
            query["limit"] = (
                LIMITS.listed_jobs if limit is None else min(limit - len(jobs), LIMITS.listed_jobs)
            )
            page: JobList = yield from self._send(Message("GET", "/jobs", query=query), JobList)
            jobs += page.jobs
            if page.next is None:
                break
            query["cursor"] = page.next
        return jobs

    def request_of(self, job: Job | str) -> Talk[dict[str, Any]]:
        return (yield from self._send(Message("GET", f"{_address(Job, job)}/request"), _Document)).root

    def markets(self) -> Talk[list[MarketVersion]]:
        return (yield from self._send(Message("GET", "/markets"), MarketList)).markets

    def market(self, name: str) -> Talk[dict[str, Any]]:
        return (yield from self._send(Message("GET", _market_address(name)), _Document)).root

    def change_market(self, method: str, name: str, body: MarketBody | None = None) -> Talk[MarketVersion]:
        content = None if body is None else to_json(body)
        return self._send(Message(method, _market_address(name), content), MarketVersion)

    def result(self, route: str, request: Body, kind: type[Found]) -> Talk[Found]:
        """Send a request and return its result. Cancel the job if the wait is interrupted or times out."""
        message, job = Message("POST", route, to_json(request)), None
        try:
            job = yield from self._send(message, Job, hold=True)
            job = yield from self.wait(Job, job)
            if not job.ended:
                raise DeadlineError(f"The timeout passed while job {job.id} was {job.status}.")
        except (*INTERRUPTIONS, DeadlineError):
            yield from _withdraw(message, Job, job)
            raise
        if not isinstance(job.result, kind):
            raise (
                error_of(job.error)
                if job.error
                else QuietpathError(f"Job {job.id} was cancelled.", status=409)
            )
        return job.result

    def batch(self, requests: Sequence[Body], on_end: OnEnd | None) -> Talk[list[Job]]:
        """Run the requests, and return their jobs in order.

        They are sent in parts, which are halved until the service, and any proxy, accepts their size.
        """
        texts, jobs, size = [to_json(request) for request in requests], list[Job](), LIMITS.batch_requests

        def end(job: Job) -> None:
            jobs.append(job)
            if on_end:
                on_end(job)

        while part := texts[len(jobs) : len(jobs) + size]:
            message, batch, first = _batch_of(part), None, len(jobs)
            try:
                if not self.deadline.left:
                    break
                batch = yield from self._send(
                    message, Batch, hold=False, final=429 if len(part) > 1 else None
                )
                yield from self._collect(batch, end)
            except (*INTERRUPTIONS, DeadlineError) as reason:
                withdrawn = yield from _withdraw(message, Batch, batch, nothing=Batch(jobs=[]))
                for job in withdrawn.jobs[len(jobs) - first :] if withdrawn else ():
                    end(job)
                if not (withdrawn and isinstance(reason, DeadlineError)):
                    raise
                break
            except QuietpathError as error:
                if batch is None and _is_for_lack_of_room(error) and len(part) > 1:
                    size = len(part) // 2
                elif batch is None and error.status == 413:  # too large even alone
                    end(Job(status="failed", error=error.document()))
                    size = LIMITS.batch_requests
                else:
                    raise
        for _ in texts[len(jobs) :]:  # never sent
            end(Job(status="cancelled"))
        return jobs

    def _collect(self, batch: Batch, end: OnEnd) -> Talk[None]:
        """Pass each job of a batch to `end` in turn, once it has ended.

        Slow jobs are awaited one by one, and quick ones are read together.
        """
        quick_in_a_row = 0
        for place in range(len(batch.jobs)):
            if quick_in_a_row >= _QUICK_IN_A_ROW and not batch.jobs[place].ended:
                hold = {"wait": min(_GATHERING_SECONDS, self.deadline.left)}
                batch = yield from self._send(Message("GET", _address(Batch, batch), query=hold), Batch)
            job = yield from self.wait(Job, batch.jobs[place])
            if not job.ended:
                raise DeadlineError("The timeout passed.")
            end(job)
            quick_in_a_row = quick_in_a_row + 1 if _was_quick(job) else 0


def _route_of(request: Body) -> str:
    """Return the route for a request. One with quotes or a market, but no contract, is a calibration."""
    fields = request if isinstance(request, Mapping) else {}
    if isinstance(request, PortfolioRequest) or "positions" in fields:
        return "/portfolio"
    if kind_of(request) is CompareRequest:
        return "/compare"
    model = fields.get("model")
    has_quotes = fields.get("market") or (isinstance(model, Mapping) and model.get("surface"))
    is_calibration = isinstance(request, CalibrateRequest) or (has_quotes and "product" not in fields)
    return "/calibrate" if is_calibration else "/price"


def _market_address(name: str) -> str:
    """Return a market's path. Its name is checked here, since one such as `..` would lead elsewhere."""
    return f"/markets/{validate({'name': name}, _Named).name}"


def _was_quick(job: Job) -> bool:
    """Return whether a job ran for less than `_QUICK`.

    One that never began, as when it was refused or cancelled, took no time at all.
    """
    return not (job.started_at and job.ended_at) or job.ended_at - job.started_at < _QUICK


def _withdraw(
    message: Message, kind: type[Awaited], made: Awaited | None, nothing: Awaited | None = None
) -> Talk[Awaited | None]:
    """Cancel what a POST made. If its reply never came, send it again to learn what that was.

    Return it as it then stands; `nothing` if it was never accepted; or None if the service cannot say.
    """
    brief = Conversation(_CANCELLING_SECONDS, Deadline.after(_CANCELLING_SECONDS))
    try:
        known: Awaited = made or (yield from brief._send(message, kind, hold=False, final=429))
        return (yield from brief.cancel(kind, known))
    except QuietpathError as error:
        return nothing if _is_for_lack_of_room(error) else None


def _is_for_lack_of_room(error: QuietpathError) -> bool:
    return error.status in (413, 429) or (error.status == 503 and bool(error.errors))


def _batch_of(texts: list[str]) -> Message:
    return Message("POST", "/batch", '{"requests": [' + ", ".join(texts) + "]}")


def _address(kind: type[Job] | type[Batch], awaited: Job | Batch | str) -> str:
    return _ROUTES[kind] + quote(awaited if isinstance(awaited, str) else awaited.id or "refused", safe="")
