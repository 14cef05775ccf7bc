"""The routes that show and empty the artifact cache."""

import datetime

from fastapi import APIRouter

from quietpath.api.errors import QuietpathError
from quietpath.api.results import Reply
from quietpath_app.access import Calling
from quietpath_app.schema import problems
from quietpath_workers.cache import RedisStore
from quietpath_workers.jobs import Caller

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

    def seen_by(caller: Caller) -> RedisStore:
        return store.scoped("" if caller.is_admin else caller.cache_scope)

    @router.get("/cache")
    def list_cache(caller: Calling) -> CacheContents:
        """The trained artifacts, with their size and use. Where keys are kept apart, the caller's own."""
        seen = seen_by(caller)
        artifacts = [CachedArtifact(**entry) for entry in seen.listing(_LISTED)]
        return CacheContents(
            artifacts=artifacts, count=seen.count(), bytes=seen.used_bytes(), budget_bytes=seen.budget
        )

    @router.delete("/cache", responses=problems(403))
    def empty_cache(caller: Calling) -> CacheContents:
        """Remove what GET lists. Running jobs are unharmed. A cache that keys share needs an admin key."""
        if caller.has_rivals and not (caller.is_admin or caller.cache_scope):
            message = "Other keys share this cache, so only one of QUIETPATH_ADMIN_KEYS may empty it."
            raise QuietpathError(message, status=403)
        seen_by(caller).clear()
        return list_cache(caller)

    return router
