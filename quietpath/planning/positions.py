"""What a job holds: one trade, or a portfolio. The engine runs both through this one view of them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cached_property

from quietpath.api.models.base import ModelSpec
from quietpath.api.models.inputs import market_inputs
from quietpath.api.requests import Instructions, Request
from quietpath.planning.resolution import Resolution
from quietpath.planning.timeline import Timeline, build_timeline
from quietpath.quotes.requests import AS_WRITTEN, Origin
from quietpath.quotes.sensitivities import QuotedInputs, quoted_inputs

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
        self.origin = origin  # for whoever reports its result
        self.given_paths = request.paths
        self._timelines: dict[tuple[int, Resolution], Timeline] = {}

    @abstractmethod
    def request_of(self, holding: int) -> Request:
        """Return the request that prices one unit of the numbered holding. It is always the same object."""

    @abstractmethod
    def groups(self) -> list[tuple[int, ...]]:
        """Return the groups of holdings that share their paths."""

    @property
    def has_quoted_sensitivities(self) -> bool:
        """Return whether the sensitivities are to other numbers than the inputs of the model here."""
        return bool(self.origin.model and getattr(self.request, "sensitivities", None))

    @cached_property
    def quoted_inputs(self) -> QuotedInputs:
        assert self.origin.model
        return quoted_inputs(self.origin.model)

    @cached_property
    def sensitivity_names(self) -> list[str]:
        if self.has_quoted_sensitivities:
            return self.quoted_inputs.names
        return [each.name for each in market_inputs(self.model)]

    def input_places(self, assets: tuple[int, ...]) -> list[int]:
        """Return where the inputs of the model of a holding's assets are among those of the whole model."""
        return list(range(len(market_inputs(self.model))))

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
