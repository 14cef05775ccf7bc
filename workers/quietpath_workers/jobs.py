"""The job store as the API sees it: submitting, reading, listing and cancelling."""

import json
import secrets
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import redis

from quietpath.api.errors import QuietpathError
from quietpath.api.results import FieldError
from quietpath.planning.migration import migrated_job
from quietpath_workers.readiness import Readiness
from quietpath_workers.records import (
    FORMAT,
    OPEN_STATUSES,
    RELEASE,
    SHOWN_FIELDS,
    NewJob,
    asset_key,
    job_key,
    shown_job,
)
from quietpath_workers.scripts import Script
from quietpath_workers.settings import Backend, connect
from quietpath_workers.stored_requests import restored
from quietpath_workers.trouble import FULL
from quietpath_workers.turns import Turns

Refused = dict[str, Any]  # a batch's item that was not accepted, in the form of a failed job

_CHECK_SECONDS = 1.0  # for which Redis is trusted to allow what it allowed
_LOG_DELAY_SECONDS = 3.0  # Redis puts off writing its log while the disk syncs, for two seconds at most
_LOG_POLL_SECONDS = 0.001
_ASSET_BYTES = 256  # of an asset's key and its count, rounded up
_PAGE = 500  # keys to a round trip
_MOST_SEARCHED = 20_000  # jobs, for one page of the list; about half a second
_INDEXED = "qp:indexed"  # set once the jobs of format 1 are in their owners' lists


@dataclass(frozen=True)
class Caller:
    owner: str = ""  # a name for its key that does not reveal it
    has_rivals: bool = False  # whether other keys share the queue and the cache
    is_admin: bool = False
    cache_scope: str = ""  # whose artifacts it uses, as `RedisStore.scoped` reads it


@dataclass(frozen=True)
class Idempotency:
    key: str
    fingerprint: str  # of the route and body


@dataclass(frozen=True)
class Receipt:
    items: list[str | Refused]  # a job's id for each that was accepted
    batch: str | None = None

    @property
    def ids(self) -> list[str]:
        return [item for item in self.items if isinstance(item, str)]


def key_used_before() -> QuietpathError:
    return QuietpathError("This Idempotency-Key was already used for another request.", status=409)


def _memo_key(owner: str, retry: Idempotency) -> str:
    return f"qp:idempotency:{owner}:{retry.key}"


class JobStore:
    def __init__(self, backend: Backend, timeout: float = 2.0) -> None:
        self.backend, self.redis = backend, connect(backend.redis_url, timeout)
        self.turns, self.readiness = Turns(connection=self.redis), Readiness(self.redis)
        self._submit = self.script("submit", new_work=True)
        self._cancel, self._index = self.script("cancel"), self.script("index")
        self._is_logged = self.script("logged")
        self._checked_until = 0.0

    def script(self, name: str, new_work: bool = False, **always: Any) -> Script:
        always |= {
            "format": FORMAT,
            "release": RELEASE,
            "ttl": self.backend.result_ttl,
            "turns": self.turns.key,
        }
        return Script(self.redis, name, new_work, **always)

    @property
    def is_checked(self) -> bool:
        return time.monotonic() <= self._checked_until

    def check(self) -> None:
        """Raise unless Redis allows all that a job needs."""
        if not self.is_checked:
            self.readiness.condition()
            self._checked_until = time.monotonic() + _CHECK_SECONDS

    def submit(
        self,
        items: Sequence[NewJob | Refused],
        caller: Caller,
        retry: Idempotency | None = None,
        is_batch: bool = False,
    ) -> Receipt:
        """Queue all of the new jobs or none. A repeat under one idempotency key gets the first ids again."""
        self.check()
        # Batches that have had equal time go by their names, so an id begins with the time.
        batch = f"{time.time_ns():016x}{secrets.token_hex(8)}" if is_batch else None
        receipt = Receipt([secrets.token_hex(16) if isinstance(it, NewJob) else it for it in items], batch)
        memo = {
            "format": FORMAT,
            "fingerprint": retry and retry.fingerprint,
            "ids": receipt.ids,
            "batch": batch,
        }
        memo_key = _memo_key(caller.owner, retry) if retry else None
        new_jobs = [item for item in items if isinstance(item, NewJob)]
        try:
            stored = self._store(new_jobs, receipt, caller, memo_key, json.dumps(memo))
        except redis.OutOfMemoryError:  # which must not hide a job that was accepted earlier
            if not (stored := memo_key and self.redis.get(memo_key)):
                raise
        self.await_log()

        accepted = json.loads(stored)
        if accepted["fingerprint"] != memo["fingerprint"]:
            raise key_used_before()
        is_repeated_batch = accepted.get("batch") not in (None, batch)
        if is_repeated_batch and (first := self.batch(accepted["batch"], caller.owner)):
            return first  # since a market that has changed may now refuse other items
        if len(accepted["ids"]) != len(new_jobs):
            raise key_used_before()
        ids = iter(accepted["ids"])
        return Receipt([next(ids) if isinstance(it, NewJob) else it for it in items], accepted.get("batch"))

    def earlier(self, caller: Caller, retry: Idempotency) -> Receipt | None:
        """Return what an earlier try of the same single request was given, if that was accepted."""
        stored: Any = self.redis.get(_memo_key(caller.owner, retry))
        if not stored or (accepted := json.loads(stored))["fingerprint"] != retry.fingerprint:
            return None
        self.await_log()
        return Receipt(accepted["ids"])

    def _store(
        self, new_jobs: list[NewJob], receipt: Receipt, caller: Caller, memo_key: str | None, memo: str
    ) -> Any:
        """Store the new jobs, and return the idempotency memo that stands: this one, or an earlier try's."""

        def entry(job_id: str, job: NewJob) -> dict[str, Any]:
            labels = {
                "reference": job.reference,
                "batch": receipt.batch,
                "cache_scope": caller.cache_scope or None,
                "assets": " ".join(job.request.digests) or None,
            }
            given = {name: label for name, label in labels.items() if label is not None}
            return {"id": job_id, "kind": job.kind, "reserved": job.result_bytes, "labels": given}

        batch_items = json.dumps(receipt.items)
        assets = {digest: text for job in new_jobs for digest, text in job.request.assets.items()}
        asset_bytes = sum(_ASSET_BYTES + len(text) for text in assets.values())
        outcome, *details = self._submit(
            [batch_items, *(job.request.text for job in new_jobs), *assets.values()],
            assets=" ".join(assets),
            jobs=list(map(entry, receipt.ids, new_jobs)),
            batch=receipt.batch,
            bytes=len(batch_items) + len(memo) + asset_bytes + sum(job.record_bytes for job in new_jobs),
            owner=caller.owner,
            shared=caller.has_rivals,
            max_queue=self.backend.max_queue,
            memo_key=memo_key,
            memo=memo,
        )
        most = self.backend.max_queue
        match outcome:
            case b"redis full":
                raise QuietpathError(FULL, status=503)
            case b"too many":
                hint = FieldError(
                    field="requests", message="are too many for the room that is left; send fewer"
                )
                raise QuietpathError("Redis is too full for this batch.", status=503, errors=[hint])
            case b"queue full":
                raise QuietpathError(f"The queue is full, at its limit of {most} open jobs.", status=429)
            case b"share used":
                message = f"This key may have half of the room that other keys leave in the queue of {most}."
                raise QuietpathError(f"{message} Wait for some of its jobs to end.", status=429)
        stored, missing_turns = details
        self.turns.add(missing_turns)
        return stored

    def await_log(self) -> None:
        """Wait until the writes so far are in Redis's log, and raise if they cannot be written there.

        Redis acknowledges a write even if the disk has no room for it, and refuses only the next one.
        """
        deadline = time.monotonic() + _LOG_DELAY_SECONDS
        while not self._is_logged() and time.monotonic() < deadline:
            time.sleep(_LOG_POLL_SECONDS)

    def read(self, ids: Sequence[str], owner: str) -> list[dict[str, Any] | None]:
        """Return each job as the API shows it, or None if it is unknown, expired or another owner's."""
        records = self._fields(ids, SHOWN_FIELDS)
        return [shown_job(job_id, values, owner) for job_id, values in zip(ids, records, strict=True)]

    def _fields(self, ids: Sequence[str], names: Sequence[str]) -> list[list[Any]]:
        with self.redis.pipeline(transaction=False) as pipe:
            for job_id in ids:
                pipe.hmget(job_key(job_id), names)
            return pipe.execute()

    def request(self, job_id: str, owner: str) -> dict[str, Any] | None:
        """Return a job's request with its market written in, or None if the owner has no such job."""
        names = "owner", "format", "status", "ended", "request", "assets", "reference"
        [[its_owner, job_format, status, ended, text, digests, reference]] = self._fields([job_id], names)
        if its_owner != owner.encode():
            return None
        if not text or not (ended or status.decode() in OPEN_STATUSES):  # format 1 kept no time of ending
            message = "This job's request is gone, since an earlier release of Quietpath ended the job."
            raise QuietpathError(message, status=404)
        if int(job_format) > FORMAT:
            raise QuietpathError("This job was stored by a later release; upgrade the API.", status=409)
        with self.redis.pipeline(transaction=False) as pipe:
            for digest in (digests or b"").decode().split():
                pipe.hget(asset_key(owner, digest), "text")
            assets = pipe.execute()
        if None in assets:  # the job has expired since it was read
            return None
        request = restored(text, assets)
        request = migrated_job(request) if int(job_format) < FORMAT else request
        return request if reference is None else request | {"reference": reference.decode()}

    def batch(self, batch_id: str, owner: str) -> Receipt | None:
        stored: list[Any] = self.redis.hmget(f"qp:batch:{batch_id}", ["owner", "items"])
        its_owner, items = stored
        return Receipt(json.loads(items), batch_id) if its_owner == owner.encode() else None

    def cancel(self, ids: Sequence[str]) -> None:
        self.check()
        self._cancel(ids=ids)
        self.await_log()

    def listing(
        self, owner: str, status: str | None, limit: int, cursor: str | None
    ) -> tuple[list[dict[str, Any]], str | None]:
        """Return a page of the owner's jobs, newest first, and the cursor of any further ones."""
        self._index_earlier_jobs()
        ids: list[str] = []
        following = None
        for searched, (place, job_id, its_status) in enumerate(self._newest_first(owner, cursor)):
            matches = its_status is not None and status in (None, its_status.decode())
            if (matches and len(ids) == limit) or searched == _MOST_SEARCHED:
                following = cursor
                break
            cursor = place
            if matches:
                ids.append(job_id)
        return [job for job in self.read(ids, owner) if job and status in (None, job["status"])], following

    def _newest_first(self, owner: str, before: str | None) -> Iterator[tuple[str, str, bytes | None]]:
        """Yield each job's place in the list, its id, and its status, which is None if it has expired."""
        while True:
            start = f"({before}" if before else "+"
            members: Any = self.redis.zrevrangebylex(f"qp:list:{owner}", start, "-", 0, _PAGE)
            if not members:
                return
            places = [member.decode() for member in members]
            ids = [place.partition("-")[2] for place in places]
            for before, job_id, [status] in zip(places, ids, self._fields(ids, ["status"]), strict=True):
                yield before, job_id, status

    def _index_earlier_jobs(self) -> None:
        if self.redis.exists(_INDEXED):
            return
        keys = self.redis.scan_iter(job_key("*"), _PAGE)
        while some := list(islice(keys, _PAGE)):
            self._index(ids=[key.decode().removeprefix(job_key("")) for key in some])
        self._index(ids=[], mark=_INDEXED)
