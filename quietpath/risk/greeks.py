"""The way to each Greek, for any pricer, with or without early exercise.

    first order     one reverse sweep gives them all, and every sensitivity        adjoint.py
    second order    from swept deltas, where the estimate has corners               second_order.py
    anything else   a difference of the estimate itself, on the same draws          bumps.py

A payoff that jumps is first replaced by its conditional expectation, if it has one.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

from quietpath.api.requests import MANY_OUTPUTS
from quietpath.numerics.arrays import Cube, Vector
from quietpath.planning.auto import FEW_DATES
from quietpath.problem import Problem
from quietpath.risk.adjoint import Sweep, has_adjoint, model_has_adjoint
from quietpath.risk.adjoint_rows import SweptGreeks
from quietpath.risk.bumps import BumpedGreek
from quietpath.risk.finite_differences import SECOND_ORDER
from quietpath.risk.route import FiniteDifference, Route, Rows
from quietpath.risk.second_order import DeltaDifferences, LikelihoodRatio, gains_by_deltas, has_score
from quietpath.techniques.control_variates import Controlled
from quietpath.techniques.pricer import Build, Pricer, Sample


@dataclass(frozen=True)
class Greeks:
    routes: Sequence[Route]

    @classmethod
    def of(
        cls,
        pricer: Pricer,
        build: Build,
        conditional: Build | None,
        names: Sequence[str],
        may_sweep: bool = True,
    ) -> "Greeks":
        """Return the routes to the named Greeks of a pricer, which `build` makes again in any bumped market.

        `conditional` builds a pricer that is smooth in the spot, if there is one. Unless it `may_sweep`,
        every Greek has rows for each path.
        """
        own = _Estimate(build, pricer.problem, pricer)
        smoothed = _Estimate(conditional, pricer.problem) if conditional and not pricer.smooth else own
        routes: list[Route] = []
        if first_order := [name for name in names if name not in SECOND_ORDER]:
            routes += _first_order(own, smoothed, first_order, may_sweep)
        if second_order := [name for name in names if name in SECOND_ORDER]:
            routes += _second_order(own, smoothed, second_order)
        return cls(routes)

    @cached_property
    def by_name(self) -> dict[str, Route]:
        return {name: route for route in self.routes for name in route.names}

    @cached_property
    def methods(self) -> dict[str, str]:
        return {name: route.method for name, route in self.by_name.items()}

    @property
    def cost(self) -> float:
        """Return the counted cost of all the Greeks, relative to the price's."""
        return sum(route.cost for route in self.routes)

    @property
    def is_rough(self) -> bool:
        return any(route.is_rough for route in self.routes)

    @property
    def sweep(self) -> Sweep | None:
        return next((route.sweep for route in self.routes if isinstance(route, SweptGreeks)), None)

    @property
    def differences(self) -> list[FiniteDifference]:
        return [route for route in self.routes if isinstance(route, FiniteDifference)]

    def rows(self, draws: Cube, start: int, price: Sample) -> Rows:
        return {name: rows for route in self.routes for name, rows in route.rows(draws, start, price).items()}

    def gains(self, name: str) -> Vector | float:
        return self.by_name[name].gains(name)

    def truncation(self, draws: Cube, start: int, rows: Rows) -> Rows:
        """Return the truncation error of each finite difference among the `rows` of these draws."""
        found: Rows = {}
        for route in self.differences:
            found |= route.truncation(draws, start, rows)
        return found


class _Estimate:
    """A way to build a pricer in any market."""

    def __init__(self, build: Build, problem: Problem, pricer: Pricer | None = None) -> None:
        self.build, self._problem, self._pricer = build, problem, pricer

    @cached_property
    def pricer(self) -> Pricer:
        """Return the pricer in the request's own market."""
        return self._pricer or self.build(self._problem)

    def bumped(self, price: Pricer, names: Sequence[str]) -> list[Route]:
        return [BumpedGreek(price, self.build, self.pricer, name) for name in names]


def _first_order(own: _Estimate, smoothed: _Estimate, names: Sequence[str], may_sweep: bool) -> list[Route]:
    if may_sweep and (swept := _swept(own, smoothed, names)):
        return [swept]
    return (own if own.pricer.has_continuous_payoff else smoothed).bumped(own.pricer, names)


def _second_order(own: _Estimate, smoothed: _Estimate, names: Sequence[str]) -> list[Route]:
    if has_score(own.pricer):
        return [LikelihoodRatio(own.pricer, own.build, names)]
    if gains_by_deltas(smoothed.pricer, names):
        return [DeltaDifferences(own.pricer, smoothed.build, smoothed.pricer, names)]
    return smoothed.bumped(own.pricer, names)


def _swept(own: _Estimate, smoothed: _Estimate, names: Sequence[str]) -> Route | None:
    """Return the first-order Greeks by a reverse sweep, or None if they must be bumped, or are better so."""
    problem, are_few = own.pricer.problem, MANY_OUTPUTS.isdisjoint(names)
    if not (model_has_adjoint(problem) and (estimate := _estimate_to_sweep(own, smoothed, are_few))):
        return None
    pricer = estimate.pricer
    if not (pricer.has_own_adjoint or has_adjoint(problem)):
        return None
    if are_few and pricer.smooth and pricer.has_call_spreads:  # its bumps need no smoothing
        return None
    return SweptGreeks(Sweep(pricer, estimate.build, names), own.pricer)


def _estimate_to_sweep(own: _Estimate, smoothed: _Estimate, are_few: bool) -> _Estimate | None:
    """Return the conditional expectation of a payoff that jumps, or else the technique's own estimate.

    If that has no adjoint, a few Greeks are better bumped, and None is returned. Sensitivities and buckets
    are too many for that, so they are swept through the plain payoff and its controls.
    """
    pricer, case = own.pricer, own.pricer.problem.case
    has_many_dates = case.contract is not None and case.contract.times.size > FEW_DATES
    is_worth_smoothing = not (pricer.has_continuous_payoff or pricer.integrates or has_many_dates)
    if is_worth_smoothing and smoothed is not own and (smoothed.pricer.sweeps or smoothed.pricer.closed_form):
        return smoothed if smoothed.pricer.sweeps else None
    if pricer.sweeps:
        return None if are_few and pricer.controls_off_the_grid else own
    if are_few or pricer.closed_form or pricer.factors_only or case.early:
        return None
    ordinary = Pricer if case.contract else partial(Controlled, names=list(pricer.controls))
    return _Estimate(ordinary, pricer.problem)
