"""Integrate the last step that matters: given the rest, the payoff is an option on one lognormal.

an average    E[(w S_n - (K - the earlier fixings))+]    Lee (2023), example 1; the strike may be negative
a maximum     (M - K)+  +  E[(S_n - max(M, K))+]         M is the maximum before the step
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from quietpath.api.traits import ProductTrait
from quietpath.models.diffusion import DiffusionPaths
from quietpath.models.model import Model
from quietpath.numerics.arrays import Cube, Vector
from quietpath.numerics.black import black
from quietpath.problem import Problem
from quietpath.products.claims import Claim, Forward
from quietpath.products.observables import Extreme, Fixed, Geometric, Observable, Sum
from quietpath.products.option import Option
from quietpath.techniques.control_variates import Controlled
from quietpath.techniques.pricer import Sample

_COST, _CONTROL_COST = 1.3, 0.3  # relative to a plain path


class _Step:
    """The step into `node`, seen from just before its shock."""

    def __init__(self, paths: DiffusionPaths, node: int) -> None:
        self.paths, self.node = paths, node
        self.deviation = paths.deviation(node - 1)
        self.innovation = self.deviation * paths.shocks[node - 1, 0]
        self.spot = np.exp(paths.log_spot[node, 0])
        self.forward = self.spot * np.exp(self.deviation**2 / 2 - self.innovation)

    def weight(self, observable: Observable) -> float:
        """Return this node's weight in `observable`: a multiplier in a sum, a power in a geometric mean."""
        if not isinstance(observable, Sum | Geometric):
            return 0.0
        return float(observable.weights[observable.nodes == self.node].sum())

    def mean(self, observable: Observable) -> Vector:
        value, weight = observable.on(self.paths), self.weight(observable)
        if isinstance(observable, Sum):
            return value + weight * (self.forward - self.spot)
        return value * np.exp((weight * self.deviation) ** 2 / 2 - weight * self.innovation)

    def before(self, extreme: Extreme) -> Vector:
        return replace(extreme, nodes=extreme.nodes[extreme.nodes < self.node]).on(self.paths)


def given_last_step(claim: Claim, paths: DiffusionPaths, model: Model) -> Vector:
    assert isinstance(claim, Forward | Option)
    nodes = claim.underlying.nodes if isinstance(claim, Forward) else claim.nodes
    node = nodes.max(initial=0)
    if node == 0:
        return claim.payoff(paths)
    if isinstance(claim, Forward):
        return paths.discount * _Step(paths, node).mean(claim.underlying)
    if not model.lengths[node - 1] and _is_on_one_spot(claim):
        drop, kept = paths.dividend[node - 1, 0], np.exp(model.carry[node - 1, 0])
        return paths.discount * _across_a_dividend(claim, _Step(paths, node - 1), drop, kept)
    return paths.discount * _option(claim, _Step(paths, node))


def _is_on_one_spot(option: Option) -> bool:
    spot = option.underlying
    is_spot = isinstance(spot, Geometric) and spot.weights.tolist() == [[1.0]] and not spot.constant
    return is_spot and isinstance(option.strike, Fixed)


def _across_a_dividend(option: Option, step: _Step, drop: float, kept: float) -> Vector:
    """Return the option's undiscounted value, integrated over the step before a dividend at expiry.

    Such a dividend is a step with no noise. It only moves the strike, and floors the spot.
    """
    forward, drop = kept * step.forward, kept * drop
    value = option.closed_form(forward, option.strike.known + drop, step.deviation)
    if option.sign < 0 and not option.pays_flat:
        value -= option.closed_form(forward, drop, step.deviation)
    return value


def _option(option: Option, step: _Step) -> Vector:
    underlying, strike, sign, paths = option.underlying, option.strike, option.sign, step.paths
    if isinstance(strike, Extreme):  # a floating lookback
        return black(step.forward, step.before(strike), step.deviation, sign)
    if isinstance(underlying, Extreme):
        banked = option.amount(sign * (step.before(underlying) - strike.on(paths)))
        return banked + black(step.forward, strike.on(paths) + sign * banked, step.deviation, sign)
    weight = step.weight(underlying) - step.weight(strike)
    if isinstance(underlying, Sum) or isinstance(strike, Sum):
        rest = underlying.on(paths) - strike.on(paths) - weight * step.spot
        direction = np.copysign(1, weight)  # a negative weight turns a call on the sum into a put on the spot
        return black(abs(weight) * step.forward, -direction * rest, step.deviation, sign * direction)
    return option.closed_form(step.mean(underlying), step.mean(strike), abs(weight) * step.deviation)


class LastStep(Controlled):
    sweeps = False

    def __init__(self, problem: Problem, names: Sequence[str]) -> None:
        super().__init__(problem, names)
        self.cost = _COST + _CONTROL_COST * len(names)
        self.smooth = problem.case.has(ProductTrait.TERMINAL_SPOT)

    def value(self, claim: Claim, paths: DiffusionPaths) -> Vector:
        return given_last_step(claim, paths, self.model)

    def sample(self, draws: Cube) -> Sample:
        paths = self.model.simulate(draws)
        return Sample(np.array([self.value(self.problem.option, paths), *self.control_rows(paths)]))
