"""The routes that describe the service itself."""

from dataclasses import asdict

from fastapi import APIRouter, Response
from fastapi.responses import PlainTextResponse
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, generate_latest

from quietpath.api.limits import LIMITS
from quietpath.api.results import Reply
from quietpath.planning.catalogue import Offer, offers
from quietpath_app.schema import problems
from quietpath_workers.jobs import JobStore


class Health(Reply):
    """The API process's answer to a probe."""

    status: str
    """`alive`, or `ready`."""


class Readiness(Health):
    """The service's answer when a new job could run."""

    workers: int
    """How many warm workers are listening."""


class Capabilities(Reply):
    """What this service can price, and how much of it."""

    offers: list[Offer]
    """One entry for each model and kind of product."""
    limits: dict[str, int]
    """The largest request that is accepted, by the name of each limit."""


def service_routes(jobs: JobStore, registry: CollectorRegistry) -> APIRouter:
    router = APIRouter(tags=["service"], responses=problems(422))

    @router.get("/metrics", response_class=PlainTextResponse)
    def metrics() -> Response:
        """In Prometheus's text format."""
        return Response(generate_latest(registry), media_type=CONTENT_TYPE_LATEST)

    @router.get("/capabilities")
    def capabilities() -> Capabilities:
        """Which technique serves which model and product, and the limits."""
        settings = {"open_jobs": jobs.backend.max_queue, "result_seconds": jobs.backend.result_ttl}
        return Capabilities(offers=offers(), limits=asdict(LIMITS) | settings)

    return router


def probe_routes(jobs: JobStore) -> APIRouter:
    """For orchestrators, which have no API key."""
    router = APIRouter(tags=["service"], responses=problems(422))

    @router.head("/health", include_in_schema=False)
    @router.get("/health")
    async def health() -> Health:
        """The API process is alive."""
        return Health(status="alive")

    @router.head("/ready", include_in_schema=False)
    @router.get("/ready", responses=problems(503))
    def ready() -> Readiness:
        """A new job could run: Redis takes writes and has room, and a worker is warm. A 503 says why not."""
        return Readiness(status="ready", workers=jobs.readiness.ready_workers())

    return router
