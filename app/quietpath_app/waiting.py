"""Holding replies until their jobs end, on one shared subscription however many clients wait."""

import asyncio
import contextlib
import time
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import redis.asyncio
from starlette.concurrency import run_in_threadpool

from quietpath_workers.jobs import ENDED_CHANNEL, OPEN_STATUSES, REDIS_TROUBLE, JobStore

_POLL_SECONDS = 1.0  # in case a notice is lost while Redis restarts


class Waiter:
    def __init__(self, jobs: JobStore) -> None:
        self.jobs = jobs
        self.closing = False
        self._watching: defaultdict[str, set[asyncio.Event]] = defaultdict(set)

    async def listen(self) -> None:
        while True:
            with contextlib.suppress(*REDIS_TROUBLE):
                async with (
                    redis.asyncio.from_url(self.jobs.backend.redis_url) as client,
                    client.pubsub() as notices,
                ):
                    await notices.subscribe(ENDED_CHANNEL)
                    while True:
                        if notice := await notices.get_message(ignore_subscribe_messages=True, timeout=1):
                            for event in self._watching.get(notice["data"].decode(), ()):
                                event.set()
            await asyncio.sleep(0.25)

    async def wait(self, ids: list[str], owner: str, seconds: float) -> list[dict[str, Any] | None]:
        """The jobs, once all have ended or the time is up."""
        deadline, waiting = time.monotonic() + seconds, ids
        found: dict[str, dict[str, Any] | None] = {}
        while waiting:
            with self._watch(waiting[-1]) as ended:  # the last to be queued is likely the last to end
                found.update(
                    zip(waiting, await run_in_threadpool(self.jobs.read, waiting, owner), strict=True)
                )
                watched, left = waiting[-1], deadline - time.monotonic()
                waiting = [
                    each for each in waiting if (job := found[each]) and job["status"] in OPEN_STATUSES
                ]
                if left <= 0 or self.closing:
                    break
                if watched in waiting:
                    with contextlib.suppress(TimeoutError):
                        await asyncio.wait_for(ended.wait(), min(left, _POLL_SECONDS))
        return [found[job_id] for job_id in ids]

    @contextlib.contextmanager
    def _watch(self, job_id: str) -> Iterator[asyncio.Event]:
        self._watching[job_id].add(ended := asyncio.Event())
        try:
            yield ended
        finally:
            self._watching[job_id].discard(ended)
            if not self._watching[job_id]:
                del self._watching[job_id]
