"""A model and a product that the library does not know. Each is one class and a schema with no traits."""

from typing import Literal

import numpy as np

from quietpath.api.fields import Amount, Number, Price, Schedule, Time, Volatility
from quietpath.api.models.base import OneAssetModel
from quietpath.api.models.market_fields import RateTerm
from quietpath.api.products.base import ProductSpec
from quietpath.api.products.exercise import European, Exercise
from quietpath.models.model import Model
from quietpath.models.paths import DrawLayout, Paths
from quietpath.planning.implementations import implements
from quietpath.products.product import Exercisable, Flows


class Cev(OneAssetModel):
    """Constant elasticity of variance: the local volatility is volatility x (S / pivot)^(beta - 1)."""

    type: Literal["cev"] = "cev"
    rate: RateTerm
    volatility: Volatility
    pivot: Price
    beta: Number


@implements(Cev)
class CevModel(Model):
    layout = DrawLayout(spots=1)

    def walk(self, draws, steps, start):
        log_spot = [start]
        for carry, variance, z in zip(self.carry[steps], self.variance[steps], draws, strict=True):
            ratio = np.maximum(np.exp(log_spot[-1]) / self.spec.pivot, 0.01)  # so that it stays finite
            local = variance * ratio ** (2 * self.spec.beta - 2)
            log_spot.append(log_spot[-1] + carry - local / 2 + np.sqrt(local) * z)
        return Paths(steps.start, draws, np.array(log_spot), self.interest[steps, None])


class Corridor(ProductSpec):
    """A put that dies if a monitoring date finds the spot outside two barriers. While it lives, the holder
    pays `premium` on each of those dates."""

    type: Literal["corridor"] = "corridor"
    maturity: Time
    strike: Amount
    lower: Price
    upper: Price
    monitoring: Schedule
    premium: Amount = 0.0
    exercise: Exercise = European()

    schedule_field = "monitoring"


@implements(Corridor)
class CorridorPut(Exercisable):
    initial_state = np.ones(1)  # alive

    def __init__(self, spec, timeline, scale):
        self.spec, self.monitored = spec, timeline.observed

    def flows(self, paths, nodes, state):
        [alive], due, values = state, [], []
        for node in np.intersect1d(self.monitored, nodes):
            [spot] = paths.spots(node)
            alive = alive * (self.spec.lower < spot) * (spot < self.spec.upper)
            due.append(node)
            values.append(-self.spec.premium * alive * paths.discounts[node - paths.first])
        return Flows(np.array(due), np.reshape(values, (-1, paths.count)), alive[None])

    def exercise_value(self, node, log_spot, state):
        return state[0] * np.maximum(self.spec.strike - np.exp(log_spot[0]), 0)
