"""Positions on the same assets and the same time grid, resolved so that they can share their paths."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from quietpath.api.models.inputs import market_inputs
from quietpath.artifacts.session import Artifacts
from quietpath.estimators.estimator import BERMUDAN, CASH_FLOWS, DUAL, STOPS
from quietpath.estimators.terms import Term
from quietpath.models.calibrations import Calibrations
from quietpath.models.shared_paths import SharedPaths
from quietpath.numerics.arrays import Indices
from quietpath.planning.positions import Positions
from quietpath.planning.resolution import Resolution
from quietpath.planning.timeline import Timeline
from quietpath.problem import Problem, problem_on
from quietpath.risk.finite_differences import unit_of


@dataclass(frozen=True)
class Member:
    holding: int
    quantity: float
    problem: Problem

    @cached_property
    def felt_inputs(self) -> tuple[Indices, int]:
        """Return the places of the inputs that may move its price among its model's, and their number."""
        places = {each.path: place for place, each in enumerate(market_inputs(self.problem.case.model))}
        return np.array([places[each.path] for each in self.problem.inputs], int), len(places)


def unit(name: str, problem: Problem) -> float:
    """Return the factor that takes an estimate to the holder's side and the request's currency.

    An issuer's problem is solved on the opposite cash flows, so its signs are reversed here.
    """
    if name == STOPS:
        return 1.0
    is_money = name in ("price", DUAL, BERMUDAN, CASH_FLOWS)
    return problem.product.orientation * (problem.scale if is_money else unit_of(name, problem))


class Group:
    def __init__(
        self,
        positions: Positions,
        holdings: tuple[int, ...],
        resolution: Resolution,
        calibrations: Calibrations,
    ) -> None:
        self.positions, self.holdings, self.resolution = positions, holdings, resolution
        self.shared_paths = SharedPaths() if self.is_shared else None
        self.calibrations = calibrations.sharing(self.shared_paths)
        self.members = []
        for holding in holdings:
            with positions.blaming(holding):
                problem = self.resolved(positions.timeline_of(holding, resolution), self.calibrations)
            self.members.append(Member(holding, positions.holdings[holding].quantity, problem))

    @property
    def is_shared(self) -> bool:
        return len(self.holdings) > 1

    def new_calibrations(self, artifacts: Artifacts) -> Calibrations:
        """Return empty calibrations for other markets, which are forgotten with them."""
        return Calibrations(artifacts.calibration, self.shared_paths)

    def in_quoted_inputs(self, sensitivities: Term) -> Term:
        """Return the sensitivities to the job's quotes, from those to the inputs of the group's model."""
        places = self.positions.input_places(self.positions.holdings[self.holdings[0]].assets)
        combined = sensitivities.combined(self.positions.quoted_inputs.slopes[:, places])
        return combined if self.is_shared else combined.pooled()

    def resolved(self, timeline: Timeline, calibrations: Calibrations) -> Problem:
        """Return a member's problem, in a unit that lets it share its paths.

        A policy is cached in units of its own strike, so it keeps those. A product with no unit of its own
        has not promised to work in any other.
        """
        spot, product = timeline.market.spot, timeline.case.product
        shares_a_unit = self.is_shared and product.right.type == "european" and product.scale(spot) != 1
        return problem_on(timeline, calibrations, float(spot.mean()) if shares_a_unit else None)


def totalled(
    members: Sequence[Member], terms: Sequence[dict[str, Term]]
) -> tuple[dict[str, Term], dict[str, Term]]:
    """Return the members' total and their terms for one unit each, given those in their own units."""
    total, each = {}, {}
    for name in terms[0]:
        units = [
            own[name].times(unit(name, member.problem)) for member, own in zip(members, terms, strict=True)
        ]
        if name == "sensitivities":  # which may be thousands, and are reported only for the total
            units = [term.placed(*member.felt_inputs) for member, term in zip(members, units, strict=True)]
        else:
            each[name] = Term.joined(units)
        total[name] = Term.sum(
            [term.times(member.quantity) for member, term in zip(members, units, strict=True)]
        )
    return total, each
