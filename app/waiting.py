"""Holding replies until their jobs end, on one shared subscription however many clients wait."""

import asyncio
import contextlib
import time
from collections import defaultdict
from typing import Any

import redis.asyncio
from starlette.concurrency import run_in_threadpool

from workers.jobs import ENDED_CHANNEL, OPEN_STATUSES, REDIS_TROUBLE, JobStore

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

    async def wait(self, job_id: str, owner: str, seconds: float) -> dict[str, Any] | None:
        """The job, once it has ended or the time is up."""
        deadline, ended = time.monotonic() + seconds, asyncio.Event()
        self._watching[job_id].add(ended)
        try:
            while True:
                [job] = await run_in_threadpool(self.jobs.read, [job_id], owner)
                left = deadline - time.monotonic()
                if job is None or job["status"] not in OPEN_STATUSES or left <= 0 or self.closing:
                    return job
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(ended.wait(), min(left, _POLL_SECONDS))
                ended.clear()
        finally:
            self._watching[job_id].discard(ended)
            if not self._watching[job_id]:
                del self._watching[job_id]
