"""The routes that keep, change, show and delete a key's markets."""

import asyncio
from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Any
from weakref import WeakValueDictionary

from fastapi import APIRouter, Header, Path, Request, Response

from quietpath.api.errors import QuietpathError
from quietpath.api.limits import LIMITS
from quietpath.api.markets import MarketName
from quietpath.api.results import MarketList, MarketVersion
from quietpath_app.access import Calling
from quietpath_app.bodies import read_bytes
from quietpath_app.intake import LARGE_BODY_BYTES, Intake
from quietpath_app.json_outline import as_utf8, load_market
from quietpath_app.market_revisions import Revision
from quietpath_app.schema import body, json_of, problems
from quietpath_app.submissions import fingerprint_of
from quietpath_workers.jobs import Caller, Idempotency
from quietpath_workers.market_records import Parts, StoredMarket
from quietpath_workers.markets import MarketStore, no_such_market

Name = Annotated[MarketName, Path(description="Of your own choosing: letters, digits, and any of `_.:-`.")]
ChangeKey = Annotated[
    str | None,
    Header(
        alias="Idempotency-Key",
        min_length=1,
        max_length=255,
        description="For ten minutes, the same key and body change nothing more, so a retry is safe.",
    ),
]

_PUT_TYPES = ["application/json"]
_PATCH_TYPES = ["application/merge-patch+json", "application/json"]
_A_PATCH = json_of("MarketPatch")["application/json"] | {"example": {"assets": {"SPX": {"spot": 7771.5}}}}
_MOST_TRIES = 100  # of a patch, each of which another API process has overtaken


def _retry(key: str | None, route: str, data: Any) -> Idempotency | None:
    return Idempotency(key, fingerprint_of(route, data)) if key else None


def _what_it_needs(store: MarketStore, owner: str, name: str, patch: Revision) -> StoredMarket | None:
    """Return just a tick's own assets. Any other patch, or one that adds an asset, needs the whole market."""
    part = store.read(owner, name, patch.ticked) if patch.ticked else None
    if part and part.parts.assets.keys() == patch.ticked:
        return replace(part, parts=replace(part.parts, rows={}))
    return store.read(owner, name)


def _patched(store: MarketStore, owner: str, name: str, patch: Revision, retry: Idempotency | None) -> int:
    """Apply a patch to the latest version, and return the new one."""
    for _ in range(_MOST_TRIES):
        if not (before := _what_it_needs(store, owner, name, patch)):
            raise no_such_market()
        if version := store.write(owner, name, patch.applied_to(before.parts), before, retry):
            return version
    raise QuietpathError("Other changes to this market kept coming first; send the patch again.", status=503)


def market_routes(intake: Intake) -> APIRouter:
    router, store = APIRouter(tags=["markets"], responses=problems(422, 503)), intake.markets
    # One process makes a market's changes in their order of arrival, so only processes overtake each other.
    locks: WeakValueDictionary[tuple[str, str], asyncio.Lock] = WeakValueDictionary()

    async def revise(
        http: Request, caller: Caller, name: str, key: str | None, media_types: Sequence[str]
    ) -> MarketVersion:
        text, is_patch = await read_bytes(http, LIMITS.market_bytes, media_types), http.method == "PATCH"

        def change() -> int | None:
            data = load_market(as_utf8(text))
            revision, retry = Revision(data, is_patch), _retry(key, f"{http.method} {name}", data)
            if version := store.earlier(caller.owner, retry):
                return version
            if is_patch:
                return _patched(store, caller.owner, name, revision, retry)
            return store.write(caller.owner, name, revision.applied_to(Parts()), None, retry)

        async with locks.setdefault((caller.owner, name), asyncio.Lock()):
            version = await intake.in_thread(change, caller, is_large=len(text) > LARGE_BODY_BYTES)
        assert version
        return MarketVersion(name=name, version=version)

    @router.get("/markets")
    def list_markets(caller: Calling) -> MarketList:
        """The caller's own markets."""
        return MarketList(markets=store.listing(caller.owner))

    @router.put("/markets/{name}", responses=problems(400, 409, 413, 415), openapi_extra=body("Market"))
    async def put_market(http: Request, name: Name, caller: Calling, key: ChangeKey = None) -> MarketVersion:
        """Keep a market under this name, in place of any that has it. It does not expire."""
        return await revise(http, caller, name, key, _PUT_TYPES)

    @router.patch(
        "/markets/{name}",
        responses=problems(400, 404, 409, 413, 415),
        openapi_extra={"requestBody": {"required": True, "content": dict.fromkeys(_PATCH_TYPES, _A_PATCH)}},
    )
    async def patch_market(
        http: Request, name: Name, caller: Calling, key: ChangeKey = None
    ) -> MarketVersion:
        """Change a market by a JSON merge patch (RFC 7386): null removes a field, and a list is replaced."""
        return await revise(http, caller, name, key, _PATCH_TYPES)

    @router.get("/markets/{name}", responses={200: {"content": json_of("Market")}} | problems(404, 409))
    def get_market(name: Name, caller: Calling) -> Response:
        """The market, with its `name` and `version`. It can be PUT as it is."""
        if not (market := store.read(caller.owner, name)):
            raise no_such_market()
        return Response(market.text(), media_type="application/json")

    @router.delete("/markets/{name}", responses=problems(404, 409))
    def delete_market(name: Name, caller: Calling, key: ChangeKey = None) -> MarketVersion:
        """Delete the market, and give its last version. Jobs that were accepted on it are unharmed."""
        version = store.delete(caller.owner, name, _retry(key, f"DELETE {name}", None))
        return MarketVersion(name=name, version=version)

    return router
