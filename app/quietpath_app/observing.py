"""Metrics for Prometheus, and one log line for each request."""

import logging
import re
import secrets
import time
from collections.abc import Iterator
from typing import Any

from prometheus_client import CollectorRegistry, Histogram
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from quietpath_workers.cache import RedisStore
from quietpath_workers.jobs import JobStore
from quietpath_workers.logs import event
from quietpath_workers.records import COUNTERS, OPEN, WAITING, WORKERS
from quietpath_workers.trouble import REDIS_TROUBLE

PROBES = ("/health", "/ready", "/metrics")
_BUCKETS = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60)
_TOTALS = {  # by the first part of a field of the counters' hash: name, help, labels
    "jobs": ("quietpath_jobs", "Jobs ended.", ["status"]),
    "paths": ("quietpath_paths", "Paths simulated by jobs that succeeded.", []),
    "seconds": ("quietpath_compute_seconds", "Compute time of jobs that succeeded.", ["stage"]),
    "cache": ("quietpath_cache_lookups", "Artifacts asked for.", ["kind", "status"]),
    "retries": ("quietpath_task_retries", "Tasks retried after a worker died.", []),
}


class SharedMetrics(Collector):
    """Read from Redis at each scrape, so every API process reports the same figures."""

    def __init__(self, jobs: JobStore, store: RedisStore) -> None:
        self.jobs, self.store = jobs, store

    def collect(self) -> Iterator[Metric]:
        try:
            found = list(self._read())
        except REDIS_TROUBLE:
            found = []
        yield GaugeMetricFamily("quietpath_redis_up", "Whether Redis answered.", bool(found))
        yield from found

        cache_bytes = None
        with self.store.link.optional() as redis:
            cache_bytes = self.store.used_bytes() if redis else None
        yield GaugeMetricFamily("quietpath_cache_up", "Whether the cache answered.", cache_bytes is not None)
        if cache_bytes is not None:
            yield GaugeMetricFamily("quietpath_cache_bytes", "Size of the artifact cache.", cache_bytes)

    def _read(self) -> Iterator[Metric]:
        redis: Any = self.jobs.redis
        totals = {name.decode(): float(value) for name, value in redis.hgetall(COUNTERS).items()}
        yield GaugeMetricFamily("quietpath_open_jobs", "Jobs queued or running.", redis.scard(OPEN))
        waiting, workers = int(redis.get(WAITING) or 0), redis.zcount(WORKERS, redis.time()[0], "+inf")
        yield GaugeMetricFamily("quietpath_queue_depth", "Tasks waiting for a worker.", waiting)
        yield GaugeMetricFamily("quietpath_workers", "Warm workers.", workers)
        seconds = totals.get("seconds:simulate", 0)  # none, while every job has been a repeat
        speed = totals.get("paths", 0) / seconds if seconds else 0
        yield GaugeMetricFamily(
            "quietpath_paths_per_second", "Paths for each second of simulation, so far.", speed
        )
        for prefix, (name, explanation, labels) in _TOTALS.items():
            family = CounterMetricFamily(name, explanation, labels=labels)
            for field, value in sorted(totals.items()):
                if field.split(":")[0] == prefix:
                    family.add_metric(field.split(":")[1:], value)
            yield family


class Observed:
    """ASGI middleware: gives each request an id, then times and logs it."""

    def __init__(self, app: ASGIApp, registry: CollectorRegistry) -> None:
        self.app = app
        labels = ["method", "route", "status"]
        self.latency = Histogram(
            "quietpath_request_seconds", "Time to answer.", labels, registry=registry, buckets=_BUCKETS
        )

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self.app(scope, receive, send)
            return
        offered = dict(scope["headers"]).get(b"x-request-id", b"")
        request_id = offered if re.fullmatch(rb"[\w.-]{1,64}", offered) else secrets.token_hex(8).encode()
        began, status = time.perf_counter(), 500

        async def send_with_id(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status, message["headers"] = (
                    message["status"],
                    [*message["headers"], (b"x-request-id", request_id)],
                )
            await send(message)

        try:
            await self.app(scope, receive, send_with_id)
        finally:
            seconds, route = time.perf_counter() - began, getattr(scope.get("route"), "path", "other")
            self.latency.labels(scope["method"], route, status).observe(seconds)
            fields = {"request_id": request_id.decode(), "status": status, "ms": round(1000 * seconds, 1)}
            level = logging.DEBUG if route in PROBES else logging.INFO
            event(f"{scope['method']} {route}", level, **fields, **scope.get("state", {}).get("logged", {}))
