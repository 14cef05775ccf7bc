"""What a client says to the service, with no input or output of its own.

Each operation is a generator that yields a request to send or seconds to sleep, and is sent the reply.
`Client` and `AsyncClient` only drive them, so polling and retrying are written once.
"""

import datetime
import json
import time
import uuid
from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar
from urllib.parse import quote

import httpx

from quietpath.api.errors import InvalidRequestError, QuietpathError
from quietpath.api.limits import LIMITS
from quietpath.api.parsing import kind_of
from quietpath.api.requests import CompareRequest, Request
from quietpath.api.results import Batch, Job, ProblemDocument, Result

T = TypeVar("T")
Body = Request | Mapping[str, Any]
Talk = Generator["Call | float", httpx.Response | httpx.TransportError | None, T]

LONGEST_WAIT = 30.0  # seconds that one call is held open
_TRY_AGAIN = (429, 502, 503, 504)


@dataclass(frozen=True)
class Call:
    """The arguments of httpx's `request`."""

    method: str
    url: str
    params: dict[str, float]
    headers: dict[str, str]
    content: str | None


def _encode(value: Any) -> Any:
    if isinstance(value, Request):
        return value.as_json()
    if isinstance(value, datetime.date):
        return value.isoformat()
    return value.tolist() if hasattr(value, "tolist") else dict(value)


def _error(document: ProblemDocument) -> QuietpathError:
    kind = InvalidRequestError if document.status == InvalidRequestError.status else QuietpathError
    return kind(document.detail, status=document.status, errors=document.errors or ())


def _refusal(reply: httpx.Response | httpx.TransportError | None) -> QuietpathError:
    if not isinstance(reply, httpx.Response):
        return QuietpathError(f"The service cannot be reached: {reply or type(reply).__name__}", status=503)
    try:
        return _error(ProblemDocument.model_validate_json(reply.content))
    except ValueError:
        return QuietpathError(f"The reply ({reply.status_code}) is not from a Quietpath service.", status=502)


@dataclass(frozen=True)
class Conversation:
    retry_seconds: float

    def _call(
        self,
        method: str,
        path: str,
        reply_type: Any,
        wait: float | None = None,
        body: Any = None,
        final: int = 0,
    ) -> Talk[Any]:
        """One call, repeated while the service is away or busy. A `final` status is not worth repeating."""
        headers = (
            {} if body is None else {"Content-Type": "application/json", "Idempotency-Key": uuid.uuid4().hex}
        )
        content = None if body is None else json.dumps(body, default=_encode)
        give_up_at, pause = None, 0.1
        while True:
            reply = yield Call(method, path, {} if wait is None else {"wait": wait}, headers, content)
            asked = ""
            if isinstance(reply, httpx.Response):
                if reply.is_success and reply.headers.get("content-type", "").startswith("application/json"):
                    return reply_type.model_validate_json(reply.content)
                if reply.status_code not in _TRY_AGAIN or reply.status_code == final:
                    raise _refusal(reply)
                asked = reply.headers.get("retry-after", "")
            give_up_at = give_up_at or time.monotonic() + self.retry_seconds
            pause = float(asked) if asked.isdecimal() else min(2 * pause, 2.0)
            if time.monotonic() + pause > give_up_at:
                raise _refusal(reply)
            yield pause

    def submit(self, request: Body) -> Talk[Job]:
        route = "/compare" if kind_of(request) is CompareRequest else "/price"
        return (yield from self._call("POST", route, Job, 0, request))

    def wait(self, job: Job | str, timeout: float | None) -> Talk[Job]:
        deadline = time.monotonic() + (float("inf") if timeout is None else timeout)
        while not (isinstance(job, Job) and job.ended):
            left = max(deadline - time.monotonic(), 0.0)
            job = yield from self._call("GET", _address(job), Job, min(left, LONGEST_WAIT))
            if left == 0:
                break
        assert isinstance(job, Job)
        return job

    def cancel(self, job: Job | str) -> Talk[Job]:
        return (yield from self._call("DELETE", _address(job), Job))

    def result(self, route: str, request: Body) -> Talk[Result]:
        job = yield from self.wait((yield from self._call("POST", route, Job, LONGEST_WAIT, request)), None)
        if job.result is None:
            raise (
                _error(job.error) if job.error else QuietpathError(f"Job {job.id} was cancelled.", status=409)
            )
        return job.result

    def batch(self, requests: Sequence[Body], on_end: Callable[[Job], None] | None) -> Talk[list[Job]]:
        """In parts, which are halved until the service has room for them."""
        jobs: list[Job] = []
        size = LIMITS.batch_requests
        while part := list(requests[len(jobs) : len(jobs) + size]):
            try:
                batch = yield from self._call(
                    "POST", "/batch", Batch, 0, {"requests": part}, 429 * (len(part) > 1)
                )
            except QuietpathError as error:
                if error.status not in (413, 429) or len(part) == 1:
                    raise
                size = len(part) // 2
                continue
            for job in batch.jobs:
                jobs.append((yield from self.wait(job, None)))
                if on_end:
                    on_end(jobs[-1])
        return jobs


def _address(job: Job | str) -> str:
    return "/jobs/" + quote(job if isinstance(job, str) else job.id or "refused", safe="")
