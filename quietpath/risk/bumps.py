"""A Greek as a finite difference of a pricer's own rows, on the same draws.

The controls are differenced too, and keep their mean of zero. With early exercise, the policy decides afresh
on each bumped path.
"""

from functools import cached_property

import numpy as np

from quietpath.api.requests import MANY_OUTPUTS, VEGA_BUCKETS
from quietpath.numerics.arrays import Cube, Matrix, Vector
from quietpath.problem import Problem
from quietpath.risk.finite_differences import (
    SECOND_ORDER,
    Differences,
    check_bumps_are_few,
    has_steady_vega,
)
from quietpath.risk.route import FiniteDifference, Rows
from quietpath.techniques.pricer import Build, Pricer, Sample

# The sizes of bumps, as shares of how far the market moves before the value's curvature changes.
_SMALL = 1e-3  # of something smooth
_WIDE = 0.02  # of something that jumps, which only the few paths in between can see
_WIDEST = 0.06  # for a second difference of a kink
# Of a script that still jumps, and for its gamma. Nothing says how few paths lie near its triggers.
_SCRIPT, _SCRIPT_GAMMA = 0.1, 0.15
_EXERCISE, _EXERCISE_GAMMA = 0.06, 0.2  # likewise, of the few paths whose exercise date a bump changes
_NEAR, _FAR = 1.5, 5.0  # standard deviations out of the money. The sizes above suit the first


class BumpedGreek(FiniteDifference):
    def __init__(self, price: Pricer, build: Build, centre: Pricer, name: str) -> None:
        """`centre` is what `build` makes in the request's own market. It may be the `price`'s pricer."""
        if name in MANY_OUTPUTS and not centre.closed_form:
            check_bumps_are_few(centre.problem, name)
        self.name, self.names, self.build, self.centre = name, [name], build, centre
        self.is_of_the_price = centre is price
        self.method = "conditional" if centre.smooth else "bump"
        self.is_rough = centre.kinked or not centre.smooth
        self.knows_of_all_paths = centre.smooth or bool(centre.controls_off_the_grid)
        self.narrow = self._differences(doubled=False)
        self.cost = 2 * len(self.narrow.bumps)

    @cached_property
    def wide(self) -> Differences:
        return self._differences(doubled=True)

    def _differences(self, doubled: bool) -> Differences:
        size = bump_size(self.name, self.centre)
        return Differences(self.centre.problem, self.name, size, self._bumped, doubled)

    def _bumped(self, market: Problem) -> "Pricer | _Exact":
        pricer = self.build(market)
        return _Exact(pricer) if pricer.closed_form and self.name in MANY_OUTPUTS else pricer

    def rows(self, draws: Cube, start: int, price: Sample) -> Rows:
        return {self.name: self._rows(self.narrow, draws, start, price if self.is_of_the_price else None)}

    def truncation(self, draws: Cube, start: int, rows: Rows) -> Rows:
        wide = self._rows(self.wide, draws, start, None)
        return {self.name: self.narrow.truncation(rows[self.name], wide)}

    def gains(self, name: str) -> Vector:
        return self.narrow.gains(second=name in SECOND_ORDER)

    def _rows(self, differences: Differences, draws: Cube, start: int, centre: Sample | None) -> Cube:
        draws = self.centre.own_rows(draws)
        if self.centre.problem.deterministic:  # and so it must stay, though a bump may add volatility
            draws = np.zeros_like(draws)

        def value(side: Pricer) -> Matrix:
            return side.sample_from(draws, start).rows

        if self.name in SECOND_ORDER:
            rows = differences.second(value, centre.rows if centre else value(self.centre))
        else:
            rows = differences.first(value)
        return self.centre.hedged(rows)


class _Exact:
    """A closed form's value without its model, since thousands of bumped models would fill the memory."""

    def __init__(self, pricer: Pricer) -> None:
        self.rows = pricer.sample(np.zeros((pricer.problem.steps, pricer.draw_rows, 1))).rows

    def sample_from(self, draws: Cube, start: int) -> Sample:
        return Sample(self.rows.repeat(draws.shape[2], axis=1))


def bump_size(name: str, pricer: Pricer) -> float:
    """Return the size of a Greek's bump. The rougher the estimate is, the wider it must be."""
    name = "vega" if name == VEGA_BUCKETS else name
    return _usual_size(name, pricer) / _steepness(name, pricer)


def _usual_size(name: str, pricer: Pricer) -> float:
    case, is_continuous = pricer.problem.case, pricer.smooth or pricer.has_continuous_payoff
    if pricer.closed_form:
        return _SMALL if name in SECOND_ORDER else _SMALL / 10
    if case.early:
        return _EXERCISE_GAMMA if name in SECOND_ORDER else _EXERCISE
    if case.contract and not is_continuous:
        return _SCRIPT_GAMMA if name in SECOND_ORDER else _SCRIPT
    if name in ("vega", "sensitivities") and not has_steady_vega(pricer.problem):
        return _WIDE
    if name in SECOND_ORDER:
        return _WIDE if pricer.smooth and not pricer.kinked else _WIDEST
    like = {"delta", "vega", "rho"} if name == "sensitivities" else {name}
    return _SMALL if is_continuous and like <= case.model.smooth_greeks else _WIDE


def _steepness(name: str, pricer: Pricer) -> float:
    """Return the factor by which a bump is narrowed far out of the money.

    A value d standard deviations out goes as exp(-d^2 / 2): it bends d times as fast in the spot, and d^2
    times as fast in the variance. Only paths that go there can afford bumps as narrow as that.
    """
    case = pricer.problem.case
    if not pricer.reaches_far:
        return 1.0
    distance = float(np.clip(case.product.standardised_moneyness(case.outlook), _NEAR, _FAR)) / _NEAR
    return distance**2 if name in ("vega", "theta", "sensitivities") else distance
