"""One call to the service, repeated safely while that is away or busy, with no input or output of its own.

A call is a generator that yields a request to send or seconds to sleep, and is sent the reply.
"""

import datetime
import json
import math
import time
import uuid
from collections.abc import Generator
from dataclasses import dataclass, field
from typing import Any, Self, TypeVar

import httpx
from pydantic_core import to_jsonable_python

from quietpath.api.errors import InvalidRequestError, QuietpathError
from quietpath.api.requests import Conventions
from quietpath.api.results import ProblemDocument

T = TypeVar("T")
Talk = Generator["Call | float", httpx.Response | httpx.TransportError | None, T]

_LONGEST_WAIT = 30.0  # seconds that one call is held open: half of what nginx allows
_REPLY_SECONDS, _CONNECT_SECONDS = 30.0, 5.0  # beyond that
_GRACE_SECONDS = 1.0  # past a deadline, for the reply that was held until then
_FIRST_PAUSE, _LONGEST_PAUSE = 0.2, 2.0
_TRY_AGAIN = (429, 502, 503, 504)


class DeadlineError(QuietpathError, TimeoutError):
    status = 504


@dataclass(frozen=True)
class Deadline:
    at: float

    @classmethod
    def after(cls, seconds: float | None) -> Self:
        if seconds is not None and math.isnan(seconds):
            raise InvalidRequestError.at("timeout", "must be a number of seconds")
        return cls(time.monotonic() + (math.inf if seconds is None else seconds))

    @property
    def left(self) -> float:
        return max(self.at - time.monotonic(), 0.0)


@dataclass(frozen=True)
class Call:
    """The arguments of httpx's `request`."""

    method: str
    url: str
    params: dict[str, Any]
    headers: dict[str, str]
    content: str | None
    timeout: httpx.Timeout


@dataclass(frozen=True)
class Message:
    """However often it is sent, it makes one job, or one change to a market."""

    method: str
    path: str
    content: str | None = None
    query: dict[str, Any] = field(default_factory=dict)
    key: str = field(default_factory=lambda: uuid.uuid4().hex)

    def call(self, deadline: Deadline, hold: bool | None) -> Call:
        """Return the arguments of one HTTP call that sends this message.

        `hold` is whether the reply should wait for the job to end. None leaves the query as it is.
        """
        wait = min(deadline.left, _LONGEST_WAIT) if hold else 0.0
        patience = min(wait + _REPLY_SECONDS, deadline.left + _GRACE_SECONDS)
        for_a_connection = deadline.left + _GRACE_SECONDS if math.isfinite(deadline.left) else None
        timeout = httpx.Timeout(patience, connect=min(patience, _CONNECT_SECONDS), pool=for_a_connection)
        headers = {} if self.method == "GET" else {"Idempotency-Key": self.key}
        headers |= {"Content-Type": "application/json"} if self.content else {}
        query = self.query | ({} if hold is None else {"wait": wait})
        return Call(self.method, self.path, query, headers, self.content, timeout)


def to_json(body: Any) -> str:
    try:
        return json.dumps(body, default=_encode)
    except TypeError:  # the keys of an asset's history may be dates
        return json.dumps(to_jsonable_python(body, fallback=_encode))


def _encode(value: Any) -> Any:
    if isinstance(value, Conventions):
        return value.as_json()
    if isinstance(value, datetime.date):
        return value.isoformat()
    return value.tolist() if hasattr(value, "tolist") else dict(value)


def error_of(document: ProblemDocument) -> QuietpathError:
    kind = InvalidRequestError if document.status == InvalidRequestError.status else QuietpathError
    return kind(document.detail, status=document.status, errors=document.errors or ())


def _refusal(reply: httpx.Response | httpx.TransportError | None) -> QuietpathError:
    if not isinstance(reply, httpx.Response):
        return QuietpathError(f"The service cannot be reached: {reply or type(reply).__name__}", status=503)
    try:
        return error_of(ProblemDocument.model_validate_json(reply.content))
    except ValueError:
        if reply.status_code == 413:
            return QuietpathError(
                "A proxy in front of the service refused the body as too large.", status=413
            )
        return QuietpathError(f"The reply ({reply.status_code}) is not from a Quietpath service.", status=502)


def send(
    message: Message,
    reply_type: Any,
    deadline: Deadline,
    retry_seconds: float,
    hold: bool | None = None,
    final: int | None = None,
) -> Talk[Any]:
    """Send a message, retrying while the service is away or busy, and return the parsed reply.

    A `final` status is not worth trying again, and nor is a refusal that blames a field.
    """
    give_up_at, pause = None, _FIRST_PAUSE / 2
    while True:
        reply = yield message.call(deadline, hold)
        asked = ""
        if isinstance(reply, httpx.Response):
            if reply.is_success and reply.headers.get("content-type", "").startswith("application/json"):
                return reply_type.model_validate_json(reply.content)
            if reply.status_code not in _TRY_AGAIN or reply.status_code == final or _refusal(reply).errors:
                raise _refusal(reply)
            asked = reply.headers.get("retry-after", "")
        give_up_at = give_up_at or time.monotonic() + retry_seconds
        pause = float(asked) if asked.isdecimal() else min(2 * pause, _LONGEST_PAUSE)
        if time.monotonic() + pause > give_up_at:
            raise _refusal(reply)
        if not deadline.left:
            raise DeadlineError(f"The timeout passed. {_refusal(reply)}")
        yield min(pause, deadline.left)
