"""Clients of a Quietpath service. A request is a `PriceRequest`, a `CompareRequest` or a dict."""

import asyncio
import time
from collections.abc import Callable, Sequence
from typing import Any, Self

import httpx

from quietpath.api.errors import QuietpathError
from quietpath.api.results import Job, Result
from quietpath.client.protocol import LONGEST_WAIT, Body, Call, Conversation, T, Talk

DEFAULT_URL = "http://127.0.0.1:8000"


def _settings(url: str, api_key: str | None) -> dict[str, Any]:
    if not url.startswith(("http://", "https://")):
        raise QuietpathError(
            f"The service's URL must begin with http:// or https://, like {DEFAULT_URL}.", status=400
        )
    headers = {"Authorization": f"Bearer {api_key}"} if api_key else {}
    return {
        "base_url": url,
        "headers": headers,
        "timeout": httpx.Timeout(LONGEST_WAIT + 30, connect=5, pool=None),
    }


class Client:
    """While the service is away or busy, a call is retried safely for up to `retry_seconds`."""

    def __init__(
        self, url: str = DEFAULT_URL, *, api_key: str | None = None, retry_seconds: float = 60
    ) -> None:
        self._http, self._say = httpx.Client(**_settings(url, api_key)), Conversation(retry_seconds)

    def price(self, request: Body) -> Result:
        """Waits for the result. Raises `InvalidRequestError`, with `errors` by field, or `QuietpathError`."""
        return self._drive(self._say.result("/price", request))

    def greeks(self, request: Body) -> Result:
        """As `price`, with all five Greeks unless the request names some."""
        return self._drive(self._say.result("/greeks", request))

    def compare(self, request: Body) -> Result:
        """The `difference` in value of two exercise policies."""
        return self._drive(self._say.result("/compare", request))

    def batch(self, requests: Sequence[Body], *, on_end: Callable[[Job], None] | None = None) -> list[Job]:
        """Ended jobs, in order, for any number of requests. A refused one is a failed job."""
        return self._drive(self._say.batch(requests, on_end))

    def submit(self, request: Body) -> Job:
        """Queues the request and returns at once."""
        return self._drive(self._say.submit(request))

    def wait(self, job: Job | str, *, timeout: float | None = None) -> Job:
        """The job once it has ended; or as it stands after `timeout` seconds, with its progress."""
        return self._drive(self._say.wait(job, timeout))

    def cancel(self, job: Job | str) -> Job:
        return self._drive(self._say.cancel(job))

    def close(self) -> None:
        self._http.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _drive(self, talk: Talk[T]) -> T:
        reply: Any = None
        while True:
            try:
                step = talk.send(reply)
                reply = self._http.request(**vars(step)) if isinstance(step, Call) else time.sleep(step)  # type: ignore[func-returns-value]
            except httpx.TransportError as error:
                reply = error
            except StopIteration as end:
                return end.value


class AsyncClient:
    """`Client`, with every method awaited."""

    def __init__(
        self, url: str = DEFAULT_URL, *, api_key: str | None = None, retry_seconds: float = 60
    ) -> None:
        self._http, self._say = httpx.AsyncClient(**_settings(url, api_key)), Conversation(retry_seconds)

    async def price(self, request: Body) -> Result:
        return await self._drive(self._say.result("/price", request))

    async def greeks(self, request: Body) -> Result:
        return await self._drive(self._say.result("/greeks", request))

    async def compare(self, request: Body) -> Result:
        return await self._drive(self._say.result("/compare", request))

    async def batch(
        self, requests: Sequence[Body], *, on_end: Callable[[Job], None] | None = None
    ) -> list[Job]:
        return await self._drive(self._say.batch(requests, on_end))

    async def submit(self, request: Body) -> Job:
        return await self._drive(self._say.submit(request))

    async def wait(self, job: Job | str, *, timeout: float | None = None) -> Job:
        return await self._drive(self._say.wait(job, timeout))

    async def cancel(self, job: Job | str) -> Job:
        return await self._drive(self._say.cancel(job))

    async def close(self) -> None:
        await self._http.aclose()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def _drive(self, talk: Talk[T]) -> T:
        reply: Any = None
        while True:
            try:
                step = talk.send(reply)
                reply = await (
                    self._http.request(**vars(step)) if isinstance(step, Call) else asyncio.sleep(step)
                )
            except httpx.TransportError as error:
                reply = error
            except StopIteration as end:
                return end.value
