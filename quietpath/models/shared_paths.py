"""Paths that several positions of a portfolio read, so that a block of them is simulated only once."""

from collections.abc import Callable, Hashable

from quietpath.models.paths import Paths
from quietpath.numerics.arrays import Cube

_MOST_DRAWS = 1 << 23  # behind the paths that are kept, which then take up to 200 MB


class SharedPaths:
    """It keeps none until its first block begins, since training may change draws in place."""

    def __init__(self) -> None:
        self._kept: dict[Hashable, tuple[Paths, object]] = {}
        self._free_numbers = 0

    def begin_block(self) -> None:
        self._kept, self._free_numbers = {}, _MOST_DRAWS

    def end(self) -> None:
        self._kept, self._free_numbers = {}, 0

    def once(self, law: Hashable, owner: object, draws: Cube, walk: Callable[[], Paths]) -> Paths:
        """Return the kept paths of this law and these draws, or else `walk` them and keep them if they fit.

        `law` tells models apart. Their `owner` and the draws are held, so that no id is used again.
        """
        key = law, draws.__array_interface__["data"], draws.shape, draws.strides
        if key in self._kept:
            return self._kept[key][0]
        paths = walk()
        if draws.size <= self._free_numbers:
            self._kept[key], self._free_numbers = (paths, (owner, draws)), self._free_numbers - draws.size
        return paths
