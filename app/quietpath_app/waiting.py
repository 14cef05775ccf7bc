"""Holding replies until their jobs end, on one shared subscription however many clients wait."""

import asyncio
import contextlib
import time
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import redis.asyncio
from starlette.concurrency import run_in_threadpool

from quietpath_workers.jobs import JobStore
from quietpath_workers.records import ENDED_CHANNEL, OPEN_STATUSES
from quietpath_workers.trouble import REDIS_TROUBLE

_LONGEST_HOLD_SECONDS = 58  # nginx gives up on a reply after 60
# Notices may be lost, or denied to this Redis user. So a held reply also polls, less often as it ages.
_POLL_SHARE, _LEAST_POLL_SECONDS, _MOST_POLL_SECONDS = 0.2, 0.01, 1.0
_RESUBSCRIBE_SECONDS = 1
_PAGE = 100  # jobs of a batch that are read once they have ended, while the workers go on with the rest

Shown = dict[str, Any]  # a job, as JSON


def _is_open(job: Shown | None) -> bool:
    return job is not None and job["status"] in OPEN_STATUSES


class Waiter:
    def __init__(self, jobs: JobStore) -> None:
        self.jobs = jobs
        self.closing = False
        self._watching: defaultdict[str, set[asyncio.Event]] = defaultdict(set)
        self._hears_notices = False
        self._missed_a_notice = False

    async def listen(self) -> None:
        while True:
            with contextlib.suppress(*REDIS_TROUBLE):
                async with (
                    redis.asyncio.from_url(self.jobs.backend.redis_url) as client,
                    client.pubsub() as notices,
                ):
                    await notices.subscribe(ENDED_CHANNEL)
                    self._missed_a_notice = False
                    while not self._missed_a_notice:  # as when it is left with a demoted primary
                        if notice := await notices.get_message(ignore_subscribe_messages=True, timeout=1):
                            self._hears_notices = True
                            for event in self._watching.get(notice["data"].decode(), ()):
                                event.set()
            self._hears_notices = False
            await asyncio.sleep(_RESUBSCRIBE_SECONDS)

    async def wait(self, ids: list[str], owner: str, seconds: float) -> list[Shown | None]:
        """The jobs, once all have ended or the time is up."""
        deadline = time.monotonic() + min(seconds, _LONGEST_HOLD_SECONDS)
        found: dict[str, Shown | None] = {}
        waiting = ids
        while waiting:
            *others, last = waiting[:_PAGE]  # the last to be queued is likely the last to end
            later = waiting[_PAGE:]
            found[last] = await self._wait_for_one(last, owner, deadline)
            is_over = time.monotonic() >= deadline or self.closing
            if due := others + later if is_over else others:
                found.update(zip(due, await run_in_threadpool(self.jobs.read, due, owner), strict=True))
            if is_over:
                break
            waiting = [each for each in others if _is_open(found[each])] + later
        return [found[job_id] for job_id in ids]

    async def _wait_for_one(self, job_id: str, owner: str, deadline: float) -> Shown | None:
        began, was_overdue = time.monotonic(), False
        with self._watch(job_id) as ended:
            while True:
                ended.clear()
                [job] = await run_in_threadpool(self.jobs.read, [job_id], owner)
                now = time.monotonic()
                if not _is_open(job) or now >= deadline or self.closing:
                    self._missed_a_notice |= was_overdue and not _is_open(job) and not ended.is_set()
                    return job
                pause = _MOST_POLL_SECONDS if self._hears_notices else _POLL_SHARE * (now - began)
                pause = min(max(pause, _LEAST_POLL_SECONDS), _MOST_POLL_SECONDS, deadline - now)
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(ended.wait(), pause)
                was_overdue = self._hears_notices and not ended.is_set()

    @contextlib.contextmanager
    def _watch(self, job_id: str) -> Iterator[asyncio.Event]:
        self._watching[job_id].add(ended := asyncio.Event())
        try:
            yield ended
        finally:
            self._watching[job_id].discard(ended)
            if not self._watching[job_id]:
                del self._watching[job_id]
