"""The markets that each key keeps, in the job store's Redis. A read and a change are each atomic."""

import json
from collections.abc import Iterable
from itertools import chain
from typing import Any

from quietpath.api.errors import InvalidRequestError, QuietpathError
from quietpath.api.limits import LIMITS
from quietpath.api.results import MarketVersion
from quietpath_workers.jobs import Idempotency, JobStore, key_used_before
from quietpath_workers.market_records import (
    LABEL_BYTES,
    MARKET_FORMAT,
    Parts,
    StoredMarket,
    fields_for,
    from_a_later_release,
    market_key,
)
from quietpath_workers.scripts import Script

# Ten times as long as a client retries by default. Ticks are too many to be remembered for as long as jobs.
_MEMO_SECONDS = 600


def no_such_market() -> QuietpathError:
    return QuietpathError("There is no such market. GET /markets lists those of this key.", status=404)


class MarketStore:
    def __init__(self, jobs: JobStore) -> None:
        self._jobs, self._redis = jobs, jobs.redis
        always: dict[str, Any] = {
            "format": MARKET_FORMAT,
            "most_markets": LIMITS.markets,
            "memo_seconds": _MEMO_SECONDS,
        }
        self._write = Script(self._redis, "market", new_work=True, **always)
        self._delete = Script(self._redis, "market", deletes=True, **always)  # which a full Redis allows

    def listing(self, owner: str) -> list[MarketVersion]:
        found: Any = self._redis.zrange(f"qp:markets:{owner}", 0, -1, withscores=True)
        return [MarketVersion(name=name.decode(), version=int(version)) for name, version in sorted(found)]

    def read(self, owner: str, name: str, assets: Iterable[str] | None = None) -> StoredMarket | None:
        """Return a market with those of the `assets` that it has, or with all; or None if there is none."""
        key = market_key(owner, name)
        found: Any
        if assets is None:
            found = self._redis.hgetall(key)
            record = {field.decode(): value for field, value in found.items()}
        else:
            fields = fields_for(assets)
            found = self._redis.hmget(key, fields)
            record = {field: value for field, value in zip(fields, found, strict=True) if value is not None}
        return StoredMarket.of(name, record) if record else None

    def earlier(self, owner: str, retry: Idempotency | None) -> int | None:
        """Return the version that an earlier try of a change made, if there was one."""
        memo: Any = retry and self._redis.get(_memo_key(owner, retry))
        return self._once_logged(memo, retry) if memo else None

    def write(
        self, owner: str, name: str, parts: Parts, before: StoredMarket | None, retry: Idempotency | None
    ) -> int | None:
        """Put `parts` in place of those that were read `before`, or else of the whole market.

        Return the new version, or None if the market has changed since it was read.
        """
        old, new = before.parts.fields if before else {}, parts.fields
        size = parts.size + (before.size - before.parts.size if before else LABEL_BYTES)
        if size > LIMITS.market_bytes:
            message = f"would take {size} bytes as JSON; the limit is {LIMITS.market_bytes}"
            raise InvalidRequestError.at("market", message)
        changed = [(field, text) for field, text in new.items() if old.get(field) != text]
        return self._change(
            self._write,
            owner,
            name,
            retry,
            texts=list(chain(*changed)),
            removed=list(old.keys() - new.keys()),
            size=size,
            expected=before and before.version,
        )

    def delete(self, owner: str, name: str, retry: Idempotency | None) -> int:
        """Delete a market, and return its last version."""
        if version := self._change(self._delete, owner, name, retry):
            return version
        raise no_such_market()

    def _change(
        self, script: Script, owner: str, name: str, retry: Idempotency | None, **arguments: Any
    ) -> int | None:
        self._jobs.check()
        outcome, *memo = script(
            owner=owner,
            name=name,
            memo_key=retry and _memo_key(owner, retry),
            fingerprint=retry and retry.fingerprint,
            **arguments,
        )
        match outcome:
            case b"later format":
                raise from_a_later_release(name)
            case b"too many":
                message = f"is new, but this key has its limit of {LIMITS.markets} markets; delete one"
                raise InvalidRequestError.at("name", message)
            case b"redis full":
                raise QuietpathError("Redis is too full for this. Stored markets are safe.", status=503)
        return self._once_logged(memo[0], retry) if memo else None

    def _once_logged(self, memo: bytes, retry: Idempotency | None) -> int:
        """Return the version that a memo tells of, once the change is in Redis's log."""
        self._jobs.await_log()
        made = json.loads(memo)
        if retry and made["fingerprint"] != retry.fingerprint:
            raise key_used_before()
        return made["version"]


def _memo_key(owner: str, retry: Idempotency) -> str:
    return f"qp:market-change:{owner}:{retry.key}"
