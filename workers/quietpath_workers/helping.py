"""Several workers on one job's training.

Each runs the whole training, and so meets the same pieces in the same order. It works out those that nobody
has claimed, and fetches the rest. One that joins late, or takes over from a dead one, catches up by fetching.
Only workers with the same fingerprint see one another's pieces.

    qp:pieces:JOB:ESTIMATOR       hash of the pieces that are done, each in the form of an artifact
    qp:piece:JOB:ESTIMATOR:NAME   a claim on one
"""

import contextlib
import time
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from quietpath.artifacts.artifact import Artifact, CorruptArtifactError
from quietpath.artifacts.pieces import Checkpoint, Piece
from quietpath.artifacts.store import Place, Store
from quietpath.numerics.arrays import Array
from quietpath_workers.cache_link import CacheLink
from quietpath_workers.pausing import without_pause

_CLAIM_MILLISECONDS = 2000  # many times a piece's work; after it, the claimant is taken for dead
_KEPT_SECONDS = 30  # after the last piece was added
_POLL_SECONDS = 0.005


class SharedPieces:
    """Like the cache that holds them, they can only save time: without it each worker does every piece."""

    def __init__(self, link: CacheLink, job_id: str, estimator: str) -> None:
        self.link, self._training = link, f"{job_id}:{estimator}"
        self._key = f"qp:pieces:{self._training}"

    def share(self, pieces: Mapping[str, Piece], checkpoint: Checkpoint) -> list[Array]:
        results: dict[str, Array] = {}
        while left := [name for name in pieces if name not in results]:
            for name in left:
                checkpoint()
                if (result := self._fetch(name)) is not None:
                    results[name] = result
                elif self._claim(name):
                    with without_pause():
                        results[name] = pieces[name]()
                    self._post(name, results[name])
            if len(results) < len(pieces):
                time.sleep(_POLL_SECONDS)
        return [results[name] for name in pieces]

    def _fetch(self, name: str) -> Array | None:
        with self.link.optional() as redis, contextlib.suppress(CorruptArtifactError):
            stored: Any = redis and redis.hget(self._key, name)
            return Artifact.from_bytes(stored).arrays["piece"] if stored else None
        return None

    def _claim(self, name: str) -> bool:
        with self.link.optional() as redis:
            return not redis or bool(redis.set(self._claim_key(name), 1, nx=True, px=_CLAIM_MILLISECONDS))
        return True

    def _post(self, name: str, result: Array) -> None:
        with self.link.optional() as redis:
            if redis and self.link.has_room(result.nbytes):
                with redis.pipeline() as pipe:
                    pipe.hset(self._key, name, Artifact(name, "piece", {}, {"piece": result}).to_bytes())
                    pipe.expire(self._key, _KEPT_SECONDS)
                    pipe.execute()
            elif redis:
                redis.delete(self._claim_key(name))  # so that nobody waits for it

    def _claim_key(self, name: str) -> str:
        return f"qp:piece:{self._training}:{name}"


class HelpersStore:
    """The job's own worker holds the lock on what is trained, and stores it. A helper only reads."""

    def __init__(self, store: Store) -> None:
        self.get, self.nearest = store.get, store.nearest

    def put(self, artifact: Artifact, place: Place | None) -> None:
        return None

    def training(self, key: str, checkpoint: Checkpoint) -> AbstractContextManager[None]:
        return nullcontext()
