"""A cache in this process, within a byte budget."""

import threading
from collections import OrderedDict
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

from quietpath.artifacts.artifact import Artifact
from quietpath.artifacts.store import Place


class MemoryStore:
    def __init__(self, budget: int) -> None:
        self.budget, self._used = budget, 0
        self._entries: OrderedDict[str, tuple[Artifact, Place | None]] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: str) -> Artifact | None:
        with self._lock:
            if key not in self._entries:
                return None
            self._entries.move_to_end(key)
            return self._entries[key][0]

    def put(self, artifact: Artifact, place: Place | None) -> None:
        with self._lock:
            if artifact.size > self.budget or artifact.key in self._entries:
                return
            self._entries[artifact.key] = artifact, place
            self._used += artifact.size
            while self._used > self.budget:
                self._used -= self._entries.popitem(last=False)[1][0].size

    def nearest(self, place: Place) -> list[str]:
        with self._lock:
            places = [(key, other) for key, (_, other) in self._entries.items() if other]
        return place.closest(
            (key, other.coordinates) for key, other in places if other.family == place.family
        )

    def training(self, key: str, checkpoint: Callable[[], None]) -> AbstractContextManager[None]:
        return nullcontext()
