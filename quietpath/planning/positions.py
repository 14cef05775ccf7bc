"""What a job holds: one trade, or a portfolio. The engine runs both through this one view of them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

from quietpath.api.models.base import ModelSpec
from quietpath.api.requests import Instructions, Request
from quietpath.planning.resolution import Resolution
from quietpath.planning.timeline import Timeline, build_timeline
from quietpath.quotes.requests import AS_WRITTEN, Origin

_MOST_TIMELINES = 256  # that are remembered, at up to some 100 kB each


@dataclass(frozen=True)
class Holding:
    """All the positions in one contract. They are netted, so one less itself is exactly nothing."""

    positions: list[int]
    quantity: float
    assets: tuple[int, ...]


class Positions(ABC):
    def __init__(
        self, request: Instructions, model: ModelSpec, holdings: Sequence[Holding], origin: Origin
    ) -> None:
        self.request, self.model, self.holdings = request, model, holdings
        self.origin = origin  # for whoever reports its result; the engine reads nothing of it
        self.given_paths = request.paths
        self._timelines: dict[tuple[int, Resolution], Timeline] = {}

    @abstractmethod
    def request_of(self, holding: int) -> Request:
        """Return the request that prices one unit of the numbered holding. It is always the same object."""

    @abstractmethod
    def groups(self) -> list[tuple[int, ...]]:
        """Return the groups of holdings that share their paths."""

    def timeline_of(self, holding: int, resolution: Resolution) -> Timeline:
        if timeline := self._timelines.get((holding, resolution)):
            return timeline
        timeline = build_timeline(self.request_of(holding), resolution)
        if len(self._timelines) < _MOST_TIMELINES:
            self._timelines[holding, resolution] = timeline
        return timeline

    def blaming(self, holding: int) -> AbstractContextManager[None]:
        """Return a context in which a refusal of one holding's request names the field in the job's own."""
        return nullcontext()


class Trade(Positions):
    """One unit of one contract."""

    request: Request

    def __init__(self, request: Request, origin: Origin = AS_WRITTEN) -> None:
        super().__init__(
            request, request.model, [Holding([0], 1.0, tuple(range(request.model.assets)))], origin
        )

    def request_of(self, holding: int) -> Request:
        return self.request

    def groups(self) -> list[tuple[int, ...]]:
        return [(0,)]
