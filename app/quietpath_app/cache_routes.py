"""The routes that show and empty the artifact cache."""

import datetime

from fastapi import APIRouter

from quietpath.api.results import Reply
from quietpath_app.schema import problems
from quietpath_workers.cache import RedisStore

_LISTED = 1000


class CachedArtifact(Reply):
    id: str
    """As in a result's `cache.artifact`."""
    kind: str
    bytes: int
    hits: int
    """How often it was fetched since it was trained."""
    created: datetime.datetime
    last_used: datetime.datetime


class CacheContents(Reply):
    artifacts: list[CachedArtifact]
    """The most recently used first; 1,000 at most."""
    count: int
    bytes: int
    budget_bytes: int


def cache_routes(store: RedisStore) -> APIRouter:
    router = APIRouter(tags=["cache"], responses=problems(422, 503))

    @router.get("/cache")
    def list_cache() -> CacheContents:
        """The trained artifacts, with their size and use."""
        artifacts = [CachedArtifact(**entry) for entry in store.listing(_LISTED)]
        return CacheContents(
            artifacts=artifacts, count=store.count(), bytes=store.used_bytes(), budget_bytes=store.budget
        )

    @router.delete("/cache")
    def empty_cache() -> CacheContents:
        """Empty the cache. Running jobs are unharmed."""
        store.clear()
        return list_cache()

    return router
