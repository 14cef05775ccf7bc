"""What a model works out from market data alone, kept so that its bumps and time grids do it only once."""

import hashlib
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from quietpath.models.shared_paths import SharedPaths
from quietpath.numerics.arrays import Array

T = TypeVar("T")
Arrays = dict[str, Array]
Obtain = Callable[[str, str, Callable[[], Arrays]], Arrays]  # given a kind, a digest, and how to make it


def _make(kind: str, digest: str, make: Callable[[], Arrays]) -> Arrays:
    return make()


@dataclass
class Calibrations:
    """Those of one request or group of positions. `obtain` may find a fit that another has made."""

    obtain: Obtain = _make
    shared_paths: SharedPaths | None = None  # where the positions of a portfolio have one market
    _known: dict[Hashable, Any] = field(default_factory=dict)

    def sharing(self, shared_paths: SharedPaths | None) -> "Calibrations":
        """Return the same calibrations, for models that keep their paths in `shared_paths`."""
        return Calibrations(self.obtain, shared_paths, self._known)

    def once(self, key: Hashable, make: Callable[[], T]) -> T:
        if key not in self._known:
            self._known[key] = make()
        return self._known[key]

    def fitted(self, kind: str, inputs: Iterable[Array], fit: Callable[[], Arrays]) -> Arrays:
        """Return the result of `fit`, cached by kind and inputs. It must depend on the `inputs` alone."""
        digest = hashlib.sha256()
        for array in inputs:
            digest.update(f"{array.shape}".encode() + np.asarray(array, float).tobytes())
        key = kind, digest.hexdigest()
        return self.once(key, lambda: self.obtain(*key, fit))
