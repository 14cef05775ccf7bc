"""The FastAPI application. It holds no state of its own, so any number may share one Redis."""

import asyncio
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from importlib.metadata import version

from fastapi import Depends, FastAPI
from fastapi.middleware.cors import CORSMiddleware
from fastapi_offline import FastAPIOffline
from prometheus_client import CollectorRegistry

from quietpath_app import access, errors, page, schema
from quietpath_app.bodies import refuse_unknown_query
from quietpath_app.book_routes import book_routes
from quietpath_app.cache_routes import cache_routes
from quietpath_app.hosts import KnownHosts
from quietpath_app.intake import Intake
from quietpath_app.job_routes import job_routes
from quietpath_app.market_routes import market_routes
from quietpath_app.observing import Observed, SharedMetrics
from quietpath_app.prefix import Prefixed
from quietpath_app.service_routes import probe_routes, service_routes
from quietpath_app.waiting import Waiter
from quietpath_workers.cache import RedisStore
from quietpath_workers.jobs import JobStore
from quietpath_workers.settings import Backend

_DESCRIPTION = (
    "Option prices and Greeks by Monte Carlo. Rates and volatilities are annual decimals, compounded "
    "continuously; times are years; prices are present values of one unit. Unknown fields are refused, and "
    "null means absent. Names may be spelt as desks do, such as `Black-Scholes` or `ACT/365`."
)


def create_app(
    backend: Backend,
    keys: access.Keys,
    root_path: str = "",
    origins: Sequence[str] = (),
    hosts: Sequence[str] = (),
) -> FastAPI:
    """Build the application. With no keys, it answers only to loopback names and to `hosts`."""
    jobs, store, registry = JobStore(backend), RedisStore(backend), CollectorRegistry()
    waiter = Waiter(jobs)
    registry.register(SharedMetrics(jobs, store))

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        listening = asyncio.create_task(waiter.listen())
        yield
        listening.cancel()

    app = FastAPIOffline(
        title="Quietpath",
        version=version("quietpath"),
        description=_DESCRIPTION,
        lifespan=lifespan,
        redoc_url=None,
        dependencies=[Depends(refuse_unknown_query)],
        generate_unique_id_function=lambda route: route.name,
    )
    app.state.waiter, app.state.keys = waiter, keys
    intake = Intake(jobs, waiter)
    routers = (
        job_routes(intake),
        book_routes(intake),
        market_routes(intake),
        cache_routes(store),
        service_routes(jobs, registry),
    )
    for router in routers:
        app.include_router(router, dependencies=[Depends(access.caller)], responses=schema.problems(401))
    app.include_router(probe_routes(jobs))
    if not keys:
        app.add_middleware(KnownHosts, allowed=hosts)
    if origins:
        app.add_middleware(
            CORSMiddleware,
            allow_origins=origins,
            allow_methods=["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE"],
            allow_headers=["Authorization", "Content-Type", "Idempotency-Key", "X-Request-ID"],
            expose_headers=["Content-Disposition", "Location", "Retry-After", "X-Request-ID"],
        )
    app.add_middleware(Observed, registry=registry)
    if root_path:
        app.add_middleware(Prefixed, prefix=root_path)
    page.install(app)
    errors.install(app)
    schema.install(app)
    return app
