"""An anchor: the findings of one leg that ran cold, a little sharper than was asked, kept in the cache.

A repriced leg never leaves one, so no error can build up along a chain.
"""

from dataclasses import dataclass
from typing import Any, Self

from quietpath.api.requests import PriceRequest
from quietpath.artifacts import records
from quietpath.artifacts.artifact import Artifact, as_text, as_words
from quietpath.artifacts.identity import Reach, anchor_place
from quietpath.artifacts.session import Pins
from quietpath.artifacts.store import Place
from quietpath.engine.legs.findings import Findings
from quietpath.engine.legs.group import Group
from quietpath.planning.portfolio import Portfolio

KIND = "anchor"
REACH = Reach(log_spot=0.06, volatility=0.025, rate=0.015, maturity=0.15, tries=4)


def place_of(group: Group) -> Place | None:
    """Return the group's place among the cached anchors, or None if it may not use or leave one.

    That includes a request that names what must run: its paths, its policy or a nested bound. In a portfolio
    an anchor serves only the very same positions, since two legs that shared one would not be independent.
    """
    positions, problems = group.positions, [member.problem for member in group.members]
    request = problems[0].request
    assert isinstance(request, PriceRequest)
    if positions.given_paths or request.policy or request.upper_bound == "nested":
        return None
    if all(each.deterministic or each.case.has_closed_form for each in problems):
        return None
    options = request.model_dump(include={"seed", "steps_per_year", "sampler", "upper_bound"})
    options["risks"] = sorted(request.risks)
    options |= request.model_dump(mode="json", include={"vega_buckets", "sticky"})
    if isinstance(positions, Portfolio):
        options["positions"] = [(positions.contracts[each.holding], each.quantity) for each in group.members]
        options |= positions.request.model_dump(
            include={"tolerance", "relative_tolerance", "greek_tolerance"}
        )
    return anchor_place(KIND, problems[0], options, REACH)


@dataclass(frozen=True)
class Anchor:
    key: str
    recipe: dict[str, Any]  # of the leg's first position
    pins: Pins  # the neighbours' artifacts that it borrowed
    coordinates: list[float]
    findings: Findings

    def to_artifact(self) -> Artifact:
        return Artifact(self.key, KIND, self.recipe, {"json": as_words(records.written(self))})

    @classmethod
    def from_artifact(cls, artifact: Artifact) -> Self:
        return records.read(cls, as_text(artifact.arrays["json"]))
