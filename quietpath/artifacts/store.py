"""What the library needs of a cache."""

import math
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Protocol

from quietpath.artifacts.artifact import Artifact


@dataclass(frozen=True)
class Place:
    """Where an artifact lies among those that could stand in for it.

    Artifacts of one family have the same shape. Coordinates are scaled so that "nearby" means within 1
    in each of them.
    """

    family: str
    coordinates: list[float]

    def closest(self, candidates: Iterable[tuple[str, list[float]]]) -> list[str]:
        """Return the keys of the candidates that are nearby, nearest first."""
        near = []
        for key, coordinates in candidates:
            if len(coordinates) == len(self.coordinates):
                offsets = [abs(a - b) for a, b in zip(self.coordinates, coordinates, strict=True)]
                if max(offsets) <= 1:
                    near.append((math.hypot(*offsets), key))
        return [key for _, key in sorted(near)]


class Store(Protocol):
    def get(self, key: str) -> Artifact | None:
        """Return the artifact, or None if it is absent or damaged."""

    def put(self, artifact: Artifact, place: Place | None) -> None:
        """Store the artifact if it fits in the cache. Only with a place can it be found as a neighbour."""

    def nearest(self, place: Place) -> list[str]:
        """Return the keys of nearby artifacts, nearest first."""

    def training(self, key: str, checkpoint: Callable[[], None]) -> AbstractContextManager[None]:
        """Hold off others who would train the same artifact. Calls `checkpoint` while it waits."""
