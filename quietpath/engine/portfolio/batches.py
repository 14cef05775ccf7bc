"""The units of a portfolio's work, and what each leaves behind."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

from quietpath.api.portfolio import PortfolioRequest
from quietpath.engine.portfolio.readings import Reading
from quietpath.planning.resolution import Resolution

# The kinds of batch. Small scenarios have their own, since they need more paths than the others do.
PRICES, SMALL_SCENARIOS = "prices", "small scenarios"
KINDS = PRICES, SMALL_SCENARIOS, "large scenarios"
SMALL_MOVE = 0.02  # of the spots
TOTAL = "total"
# Beside the changes: for each scenario, the share of the group's own bounds on bias that applies to it.
CHANGES, BOUND_SHARES = "changes", "bound shares"


def scenarios_of(kind: str, request: PortfolioRequest) -> list[int]:
    """Return the indices of the scenarios that a kind of batch simulates."""
    sizes = [] if kind == PRICES else [each.size for each in request.scenarios]
    return [place for place, size in enumerate(sizes) if (size <= SMALL_MOVE) == (kind == SMALL_SCENARIOS)]


def kinds_of(request: PortfolioRequest) -> list[str]:
    """Return the kinds of batch that the request needs, with PRICES first."""
    return [kind for kind in KINDS if kind == PRICES or scenarios_of(kind, request)]


class Batch(NamedTuple):
    """Some paths of one group. Its numbers depend on these fields and the request, and on nothing else."""

    group: int
    kind: str
    number: int  # among the job's batches, which gives it draws of its own
    paths: int  # 0 for a pilot run, whose size the group's techniques decide
    resolution: Resolution
    attempt: int  # a later attempt's paths replace those of an earlier one

    @classmethod
    def from_json(cls, stored: list[Any]) -> Self:
        group, kind, number, paths, resolution, attempt = stored
        return cls(group, kind, number, paths, Resolution(*resolution), attempt)


@dataclass
class Findings:
    """Of one batch, or of all those of one group and kind."""

    paths: int
    # By "OWNER NAME". The owner is a holding's number or TOTAL, and the name is price, a Greek or CHANGES.
    readings: dict[str, Reading]
    path_cost: float  # counted nanoseconds, for all of the group's positions
    least_paths: float = 0.0  # that make its error bars honest
    notes: dict[str, Any] = field(default_factory=dict)  # for the reply, from the latest batch
    attempt: int = 0
    is_a_pilot_run: bool = False  # whether it is a pilot run alone

    def merged(self, later: "Findings") -> "Findings":
        """Return these findings merged with later ones, or the later ones alone if they are a new attempt.

        Each batch is weighted by its number of paths, which was chosen before it was drawn.
        """
        if later.attempt > self.attempt:
            return later
        paths = self.paths + later.paths
        readings = {name: reading.times(self.paths / paths) for name, reading in self.readings.items()}
        for name, reading in later.readings.items():
            readings.setdefault(name, Reading()).add(reading, later.paths / paths)
        return Findings(paths, readings, later.path_cost, self.least_paths, later.notes, later.attempt)

    def to_json(self) -> dict[str, Any]:
        return vars(self) | {"readings": {name: each.to_json() for name, each in self.readings.items()}}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        readings = {name: Reading.from_json(each) for name, each in stored["readings"].items()}
        parsed: dict[str, Any] = {"readings": readings}
        return cls(**stored | parsed)
