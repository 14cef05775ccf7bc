"""Finished results, kept so that an exact repeat does no simulation."""

from quietpath.api.requests import PriceRequest, Request
from quietpath.api.results import CacheUse, Result, Seconds
from quietpath.api.techniques import Auto
from quietpath.artifacts.artifact import Artifact, as_text, as_words
from quietpath.artifacts.identity import request_key
from quietpath.artifacts.store import Store

KIND = "result"


def may_reuse(request: Request) -> bool:
    """Return whether the request may reuse a result or an anchor. A technique given by name always runs."""
    return (
        isinstance(request, PriceRequest) and isinstance(request.technique, Auto) and request.cache != "off"
    )


def keep(request: Request, result: Result, store: Store) -> None:
    store.put(Artifact(request_key(KIND, request), KIND, {}, {"json": as_words(result.to_json())}), None)


def repeat_of(request: Request, store: Store) -> Result | None:
    if not (artifact := store.get(request_key(KIND, request))):
        return None
    first = Result.model_validate_json(as_text(artifact.arrays["json"]))
    use = CacheUse(status="hit", artifact=first.cache.artifact)
    return first.model_copy(update={"cache": use, "seconds": Seconds(train=0.0, simulate=0.0)})
