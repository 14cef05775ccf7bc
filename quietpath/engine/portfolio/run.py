"""The state of a portfolio's run: rounds of batches, packed into slices that any worker may simulate.

Slices are merged in order, and each round is planned from counted costs and merged findings alone. So the
result has the same bits however the slices were shared out.
"""

from dataclasses import dataclass, field
from typing import Any, Self

from quietpath.engine.portfolio.batches import KINDS, Batch, Findings
from quietpath.planning.resolution import DEFAULT_RESOLUTION, Resolution


@dataclass
class Plan:
    """All that a worker needs, beside the request, to simulate any slice of the present round."""

    groups: list[list[int]]  # each one's holdings
    slices: list[list[Batch]] = field(default_factory=list)
    first: int = 0  # the number of its first slice, among all the job's

    @property
    def stop(self) -> int:
        return self.first + len(self.slices)

    def batches(self, number: int) -> list[Batch]:
        """Return the batches of the numbered slice, or an empty list for a slice of another round."""
        return self.slices[number - self.first] if self.first <= number < self.stop else []

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        slices = [[Batch.from_json(batch) for batch in each] for each in stored["slices"]]
        return cls(stored["groups"], slices, stored["first"])


@dataclass
class Slice:
    number: int
    findings: list[Findings | None]  # for each of its batches, unless the time ran out
    train_seconds: float
    simulate_seconds: float
    lookups: list[str]  # the status of each artifact that it asked the cache for

    def to_json(self) -> dict[str, Any]:
        return vars(self) | {"findings": [each and each.to_json() for each in self.findings]}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        parsed: dict[str, Any] = {
            "findings": [each and Findings.from_json(each) for each in stored["findings"]]
        }
        return cls(**stored | parsed)


@dataclass
class PortfolioRun:
    plan: Plan
    resolutions: list[Resolution]  # by group
    attempts: list[int]
    findings: dict[str, list[Findings | None]]  # by kind, then by group
    batches: int = 0  # planned so far
    issued: int = 0  # slices handed out
    merged: int = 0
    waiting: dict[int, Slice] = field(default_factory=dict)  # finished before their turn
    lookups: list[str] = field(default_factory=list)  # the distinct ones
    train_seconds: float = 0.0
    simulate_seconds: float = 0.0
    ended: bool = False
    out_of_time: bool = False

    @classmethod
    def of(cls, groups: list[list[int]]) -> Self:
        count = len(groups)
        findings: dict[str, list[Findings | None]] = {kind: [None] * count for kind in KINDS}
        return cls(Plan(groups), [DEFAULT_RESOLUTION] * count, [0] * count, findings)

    def found(self, kind: str) -> list[Findings]:
        """Return the findings of one kind, for the groups that have any."""
        return [each for each in self.findings[kind] if each]

    def take(self, part: Slice) -> None:
        """Accept a slice. A repeat is harmless."""
        if part.number >= self.merged:
            self.waiting[part.number] = part
        while self.merged in self.waiting:
            self._merge(self.waiting.pop(self.merged))
            self.merged += 1

    def cut_short(self) -> None:
        """End now, with every batch that has been simulated."""
        for number in sorted(self.waiting):
            self._merge(self.waiting.pop(number))
        self.ended = self.out_of_time = True

    def _merge(self, part: Slice) -> None:
        for batch, new in zip(self.plan.batches(part.number), part.findings, strict=True):
            if new:
                old = self.findings[batch.kind][batch.group]
                self.findings[batch.kind][batch.group] = old.merged(new) if old else new
        self.train_seconds += part.train_seconds
        self.simulate_seconds += part.simulate_seconds
        self.lookups = sorted({*self.lookups, *part.lookups})

    def to_json(self) -> dict[str, Any]:
        findings = {kind: [each and each.to_json() for each in own] for kind, own in self.findings.items()}
        waiting = [part.to_json() for part in self.waiting.values()]
        return vars(self) | {"plan": vars(self.plan), "findings": findings, "waiting": waiting}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        parsed: dict[str, Any] = {
            "plan": Plan.from_json(stored["plan"]),
            "resolutions": [Resolution(*each) for each in stored["resolutions"]],
            "findings": {
                kind: [each and Findings.from_json(each) for each in own]
                for kind, own in stored["findings"].items()
            },
            "waiting": {part.number: part for part in map(Slice.from_json, stored["waiting"])},
        }
        return cls(**stored | parsed)
