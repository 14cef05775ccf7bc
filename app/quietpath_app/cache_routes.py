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
    """Something that a job trained or found, and that later jobs may reuse."""

    id: str
    """As in a result's `cache.artifact`."""
    kind: str
    """What it is, such as a policy, a database or an anchor."""
    bytes: int
    """Its stored size."""
    hits: int
    """How often it was fetched since it was trained."""
    created: datetime.datetime
    """When it was stored."""
    last_used: datetime.datetime
    """When it was last fetched."""


class CacheContents(Reply):
    """The artifact cache."""

    artifacts: list[CachedArtifact]
    """The most recently used first; 1,000 at most."""
    count: int
    """Of all artifacts, listed or not."""
    bytes: int
    """Their stored size."""
    budget_bytes: int
    """Past this size, the least recently used are removed."""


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
