"""The FastAPI application. It holds no state of its own, so any number may share one Redis."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from importlib.metadata import version

from fastapi import Depends, FastAPI
from fastapi_offline import FastAPIOffline

from app import errors, schema
from app.bodies import refuse_unknown_query
from app.cache_routes import cache_routes
from app.job_routes import job_routes
from app.service_routes import service_routes
from app.waiting import Waiter
from workers.cache import RedisStore
from workers.jobs import JobStore
from workers.settings import Backend

_DESCRIPTION = (
    "Option prices and Greeks by Monte Carlo. Rates and volatilities are annual decimals, compounded "
    "continuously; times are years; prices are present values of one unit. Unknown fields are refused."
)


def create_app(backend: Backend) -> FastAPI:
    jobs = JobStore(backend)
    waiter = Waiter(jobs)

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
    app.state.waiter = waiter
    app.include_router(job_routes(jobs, waiter))
    app.include_router(cache_routes(RedisStore(backend)))
    app.include_router(service_routes(jobs))
    errors.install(app)
    schema.install(app)
    return app
