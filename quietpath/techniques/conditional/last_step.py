"""Integrate the last step that matters: given the rest, the payoff is an option on one lognormal.

E[(w S_n - (K - the earlier fixings))+]        Lee (2023), example 1; the strike may be negative
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from quietpath.models.base import Paths
from quietpath.numerics.arrays import Cube, Vector
from quietpath.numerics.black import black
from quietpath.problem import Problem
from quietpath.products.base import Claim, Forward, Option
from quietpath.products.levels import Extreme, Fixed, Geometric, Level, Sum
from quietpath.techniques.pricers import Control, Pricer, Sample


class _Step:
    """The step into `node`, seen from just before its shock."""

    def __init__(self, paths: Paths, node: int) -> None:
        self.paths, self.node = paths, node
        self.deviation = paths.law.deviation[node - 1, 0]
        self.surprise = self.deviation * paths.shocks[node - 1, 0]
        self.spot = np.exp(paths.log_spot[node, 0])
        self.forward = self.spot * np.exp(self.deviation**2 / 2 - self.surprise)

    def weight(self, level: Level) -> float:
        """Of this node: a multiplier in a sum, a power in a geometric mean."""
        return (
            0.0 if isinstance(level, Fixed) else float(vars(level)["weights"][level.nodes == self.node].sum())
        )

    def mean(self, level: Level) -> Vector:
        weight = self.weight(level)
        if isinstance(level, Sum):
            return level.on(self.paths) + weight * (self.forward - self.spot)
        return level.on(self.paths) * np.exp((weight * self.deviation) ** 2 / 2 - weight * self.surprise)


def given_last_step(claim: Claim, paths: Paths) -> Vector:
    assert isinstance(claim, Forward | Option)
    levels = (claim.level,) if isinstance(claim, Forward) else (claim.level, claim.strike)
    node = max(level.nodes.max(initial=0) for level in levels)
    if node == 0:
        return claim.payoff(paths)
    drop = paths.dividend[node - 1, 0]
    if drop and isinstance(claim, Option) and isinstance(claim.strike, Fixed) and _is_one_spot(claim.level):
        # A dividend at expiry is a step with no noise. It only raises the strike, and floors the spot.
        step = _Step(paths, node - 1)
        value = claim.closed_form(step.forward, claim.strike.value + drop, step.deviation)
        if claim.sign < 0 and claim.continuous:
            value -= claim.closed_form(step.forward, drop, step.deviation)
        return paths.discount * value
    step = _Step(paths, node)
    return paths.discount * (step.mean(claim.level) if isinstance(claim, Forward) else _option(claim, step))


def _is_one_spot(level: Level) -> bool:
    return isinstance(level, Geometric) and level.weights.tolist() == [[1.0]] and not level.constant


def _option(option: Option, step: _Step) -> Vector:
    level, strike, sign, paths = option.level, option.strike, option.sign, step.paths
    if isinstance(strike, Extreme):  # a floating lookback
        return black(step.forward, _before(strike, step.node).on(paths), step.deviation, sign)
    if isinstance(level, Extreme):
        banked = np.maximum(sign * (_before(level, step.node).on(paths) - strike.on(paths)), option.floor)
        return banked + black(step.forward, strike.on(paths) + sign * banked, step.deviation, sign)
    weight = step.weight(level) - step.weight(strike)
    if isinstance(level, Sum) or isinstance(strike, Sum):
        rest = level.on(paths) - strike.on(paths) - weight * step.spot
        return black(
            abs(weight) * step.forward,
            -np.copysign(1, weight) * rest,
            step.deviation,
            sign * np.copysign(1, weight),
        )
    return option.closed_form(step.mean(level), step.mean(strike), abs(weight) * step.deviation)


def _before(extreme: Extreme, node: int) -> Extreme:
    return replace(extreme, nodes=extreme.nodes[extreme.nodes < node])


class LastStep(Pricer):
    differentiable = False

    def __init__(self, problem: Problem, names: Sequence[str]) -> None:
        super().__init__(problem)
        self.cost = 1.3 + 0.3 * len(names)
        self.smooth = problem.request.product.type in ("vanilla", "digital")
        self.conditioned = [
            None if name == "factor" else Control(self.product.relatives[name], self.model) for name in names
        ]

    def sample(self, draws: Cube) -> Sample:
        paths = self.model.simulate(draws)
        rows = [given_last_step(self.product, paths)]
        for control in self.conditioned:
            if control:
                rows.append(given_last_step(control.claim, paths) - control.mean(paths))
            else:
                rows.extend(self.model.factor_controls(paths.law))
        return Sample(np.array(rows))
