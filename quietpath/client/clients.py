"""Clients of a Quietpath service. A request is a dict, or one of the package's request classes."""

import asyncio
import time
from collections.abc import Mapping, Sequence
from typing import Any, Self

import httpx

from quietpath.api.errors import QuietpathError
from quietpath.api.results import Batch, Calibration, Job, MarketVersion, Result, Status
from quietpath.client.calls import Call, Deadline, T, Talk
from quietpath.client.protocol import INTERRUPTIONS, Body, Conversation, MarketBody, OnEnd

DEFAULT_URL = "http://127.0.0.1:8000"


def _settings(url: str, api_key: str | None) -> dict[str, Any]:
    if not url.startswith(("http://", "https://")):
        raise QuietpathError(
            f"The service's URL must begin with http:// or https://, like {DEFAULT_URL}.", status=400
        )
    return {"base_url": url, "headers": {"Authorization": f"Bearer {api_key}"} if api_key else {}}


def _answer(talk: Talk[T], reply: Any) -> Call | float:
    return talk.throw(reply) if isinstance(reply, INTERRUPTIONS) else talk.send(reply)


class Client:
    """While the service is away or busy, a call is retried safely for up to `retry_seconds`.

    A method's `timeout` is the seconds that it may take in all. Past it, the method raises a `QuietpathError`
    that is also a `TimeoutError`, unless it says otherwise.
    """

    def __init__(
        self, url: str = DEFAULT_URL, *, api_key: str | None = None, retry_seconds: float = 60
    ) -> None:
        self._http, self._retry_seconds = httpx.Client(**_settings(url, api_key)), retry_seconds

    def price(self, request: Body, *, timeout: float | None = None) -> Result:
        """Price a request, and wait for the result.

        Raise `InvalidRequestError`, with `errors` by field, or `QuietpathError` if it fails. The timeout, or
        Ctrl-C, cancels the job.
        """
        return self._drive(self._say(timeout).result("/price", request, Result))

    def greeks(self, request: Body, *, timeout: float | None = None) -> Result:
        """Price a request as `price` does, with all five Greeks unless the request names some."""
        return self._drive(self._say(timeout).result("/greeks", request, Result))

    def compare(self, request: Body, *, timeout: float | None = None) -> Result:
        """Return a result that holds the `difference` in value of two exercise policies."""
        return self._drive(self._say(timeout).result("/compare", request, Result))

    def portfolio(self, request: Body, *, timeout: float | None = None) -> Result:
        """Return the total of many positions in one market, with each of `positions` and `scenarios`."""
        return self._drive(self._say(timeout).result("/portfolio", request, Result))

    def calibrate(self, request: Body, *, timeout: float | None = None) -> Calibration:
        """Fit a model to the quotes of its surface, and wait for the fit as `price` does."""
        return self._drive(self._say(timeout).result("/calibrate", request, Calibration))

    def batch(
        self, requests: Sequence[Body], *, on_end: OnEnd | None = None, timeout: float | None = None
    ) -> list[Job]:
        """Run any number of requests, and return their ended jobs in order. A refused one is a failed job.

        At the timeout the open jobs are cancelled, and all are returned. Ctrl-C cancels them too, and
        `on_end` still hears of every job that was sent.
        """
        return self._drive(self._say(timeout).batch(requests, on_end))

    def submit(self, request: Body, *, timeout: float | None = None) -> Job:
        """Queue the request, and return its job at once."""
        return self._drive(self._say(timeout).submit(request))

    def wait(self, job: Job | str, *, timeout: float | None = None) -> Job:
        """Return the job once it has ended; or as it stands after `timeout` seconds, with its progress."""
        return self._drive(self._say(timeout).wait(Job, job))

    def cancel(self, job: Job | str, *, timeout: float | None = None) -> Job:
        return self._drive(self._say(timeout).cancel(Job, job))

    def submit_batch(self, requests: Sequence[Body], *, timeout: float | None = None) -> Batch:
        """Queue up to 1,000 requests as one batch, and return it at once."""
        return self._drive(self._say(timeout).submit_batch(requests))

    def wait_batch(self, batch: Batch | str, *, timeout: float | None = None) -> Batch:
        """Return the batch once all of its jobs have ended; or as it stands after `timeout` seconds."""
        return self._drive(self._say(timeout).wait(Batch, batch))

    def cancel_batch(self, batch: Batch | str, *, timeout: float | None = None) -> Batch:
        return self._drive(self._say(timeout).cancel(Batch, batch))

    def jobs(
        self, *, status: Status | None = None, limit: int | None = 100, timeout: float | None = None
    ) -> list[Job]:
        """Return this API key's jobs, newest first. With `limit=None`, return all of them."""
        return self._drive(self._say(timeout).jobs(status, limit))

    def request_of(self, job: Job | str, *, timeout: float | None = None) -> dict[str, Any]:
        """Return a job's request with its market written in, which can be sent again."""
        return self._drive(self._say(timeout).request_of(job))

    def put_market(self, name: str, market: MarketBody, *, timeout: float | None = None) -> MarketVersion:
        """Keep a market under a name, in place of any that has it."""
        return self._drive(self._say(timeout).change_market("PUT", name, market))

    def patch_market(
        self, name: str, patch: Mapping[str, Any], *, timeout: float | None = None
    ) -> MarketVersion:
        """Change a market by a JSON merge patch, in which None removes a field. It is applied once."""
        return self._drive(self._say(timeout).change_market("PATCH", name, patch))

    def market(self, name: str, *, timeout: float | None = None) -> dict[str, Any]:
        """Return a kept market, with its `name` and `version`."""
        return self._drive(self._say(timeout).market(name))

    def markets(self, *, timeout: float | None = None) -> list[MarketVersion]:
        """Return the name and the version of each of this API key's markets."""
        return self._drive(self._say(timeout).markets())

    def delete_market(self, name: str, *, timeout: float | None = None) -> MarketVersion:
        """Delete a market, and return its last version."""
        return self._drive(self._say(timeout).change_market("DELETE", name))

    def close(self) -> None:
        self._http.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _say(self, timeout: float | None) -> Conversation:
        return Conversation(self._retry_seconds, Deadline.after(timeout))

    def _drive(self, talk: Talk[T]) -> T:
        reply: Any = None
        while True:
            try:
                step = _answer(talk, reply)
            except StopIteration as end:
                return end.value
            try:
                reply = self._http.request(**vars(step)) if isinstance(step, Call) else time.sleep(step)  # type: ignore[func-returns-value]
            except (httpx.TransportError, *INTERRUPTIONS) as error:
                reply = error


class AsyncClient:
    """`Client`, with every method awaited. Cancelling its task does what Ctrl-C does there."""

    def __init__(
        self, url: str = DEFAULT_URL, *, api_key: str | None = None, retry_seconds: float = 60
    ) -> None:
        self._http, self._retry_seconds = httpx.AsyncClient(**_settings(url, api_key)), retry_seconds

    async def price(self, request: Body, *, timeout: float | None = None) -> Result:
        return await self._drive(self._say(timeout).result("/price", request, Result))

    async def greeks(self, request: Body, *, timeout: float | None = None) -> Result:
        return await self._drive(self._say(timeout).result("/greeks", request, Result))

    async def compare(self, request: Body, *, timeout: float | None = None) -> Result:
        return await self._drive(self._say(timeout).result("/compare", request, Result))

    async def portfolio(self, request: Body, *, timeout: float | None = None) -> Result:
        return await self._drive(self._say(timeout).result("/portfolio", request, Result))

    async def calibrate(self, request: Body, *, timeout: float | None = None) -> Calibration:
        return await self._drive(self._say(timeout).result("/calibrate", request, Calibration))

    async def batch(
        self, requests: Sequence[Body], *, on_end: OnEnd | None = None, timeout: float | None = None
    ) -> list[Job]:
        return await self._drive(self._say(timeout).batch(requests, on_end))

    async def submit(self, request: Body, *, timeout: float | None = None) -> Job:
        return await self._drive(self._say(timeout).submit(request))

    async def wait(self, job: Job | str, *, timeout: float | None = None) -> Job:
        return await self._drive(self._say(timeout).wait(Job, job))

    async def cancel(self, job: Job | str, *, timeout: float | None = None) -> Job:
        return await self._drive(self._say(timeout).cancel(Job, job))

    async def submit_batch(self, requests: Sequence[Body], *, timeout: float | None = None) -> Batch:
        return await self._drive(self._say(timeout).submit_batch(requests))

    async def wait_batch(self, batch: Batch | str, *, timeout: float | None = None) -> Batch:
        return await self._drive(self._say(timeout).wait(Batch, batch))

    async def cancel_batch(self, batch: Batch | str, *, timeout: float | None = None) -> Batch:
        return await self._drive(self._say(timeout).cancel(Batch, batch))

    async def jobs(
        self, *, status: Status | None = None, limit: int | None = 100, timeout: float | None = None
    ) -> list[Job]:
        return await self._drive(self._say(timeout).jobs(status, limit))

    async def request_of(self, job: Job | str, *, timeout: float | None = None) -> dict[str, Any]:
        return await self._drive(self._say(timeout).request_of(job))

    async def put_market(
        self, name: str, market: MarketBody, *, timeout: float | None = None
    ) -> MarketVersion:
        return await self._drive(self._say(timeout).change_market("PUT", name, market))

    async def patch_market(
        self, name: str, patch: Mapping[str, Any], *, timeout: float | None = None
    ) -> MarketVersion:
        return await self._drive(self._say(timeout).change_market("PATCH", name, patch))

    async def market(self, name: str, *, timeout: float | None = None) -> dict[str, Any]:
        return await self._drive(self._say(timeout).market(name))

    async def markets(self, *, timeout: float | None = None) -> list[MarketVersion]:
        return await self._drive(self._say(timeout).markets())

    async def delete_market(self, name: str, *, timeout: float | None = None) -> MarketVersion:
        return await self._drive(self._say(timeout).change_market("DELETE", name))

    async def close(self) -> None:
        await self._http.aclose()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    def _say(self, timeout: float | None) -> Conversation:
        return Conversation(self._retry_seconds, Deadline.after(timeout))

    async def _drive(self, talk: Talk[T]) -> T:
        reply: Any = None
        while True:
            try:
                step = _answer(talk, reply)
            except StopIteration as end:
                return end.value
            try:
                reply = await (
                    self._http.request(**vars(step)) if isinstance(step, Call) else asyncio.sleep(step)
                )
            except (httpx.TransportError, *INTERRUPTIONS) as error:
                reply = error
