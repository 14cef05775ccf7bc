"""The value of a call or put on one spot under local volatility, by backward induction on the steps' tables.

From each node x of step n's table, the scheme's next log spot is a known function of one normal z. A
quadrature in z gives the continuation value, and how the next value V depends on z, in the Hermite
polynomials He:

    C(n, x) = E[V(n + 1, x'(z))]        a_k(n, x) = E[V(n + 1, x'(z)) He_k(z)] / k!

Both are discounted. The policy exercises where the payoff reaches C. The martingale's increment is the sum of
a_k He_k(z) for k = 1 to 4, which has mean zero however rough the tables are. No path is used, so nothing is
trained. All is tabulated over 1 + the underlying, which keeps a call's value bounded.

The induction reads C by cubics. Straight lines between sharpened nodes, which serve the paths, would amplify
a ripple at every step wherever a step moves the spot by less than a cell, as it does in a wing.
"""

import math

import numpy as np
from numpy.polynomial import hermite_e

from quietpath.compiler.recurrence import Recurrence, Results, Tables
from quietpath.exercise.bermudan_option import BermudanOption
from quietpath.exercise.policies.policy import Policy
from quietpath.exercise.stopping_problem import Trajectory
from quietpath.graph import values
from quietpath.graph.values import Table, Value
from quietpath.models.local_volatility import LocalPaths, LocalVolatilityModel
from quietpath.models.smile.steps import CELLS, place_among_nodes, sharpened
from quietpath.models.step import Terms
from quietpath.numerics.arrays import Matrix, Vector
from quietpath.numerics.functions import exp
from quietpath.numerics.jit import kernel, scalar
from quietpath.numerics.tables import cubic

_TERMS = 4  # of the martingale: a_1 to a_4, which `_hedge` writes out
_DRAWS = np.linspace(-4.8, 4.8, 25)  # evenly spaced, which suits a value with a corner better than Gauss's
_PROBABILITIES = np.exp(-(_DRAWS**2) / 2) / np.exp(-(_DRAWS**2) / 2).sum()
_PROJECTIONS = (
    hermite_e.hermevander(_DRAWS, _TERMS).T
    * _PROBABILITIES
    / [[math.factorial(k)] for k in range(_TERMS + 1)]
)
_STEP_NANOSECONDS = 12.0  # counted
_place_among_nodes = scalar(place_among_nodes)


@kernel
def _value(
    x: Vector,
    centre: float,
    width: float,
    table: Vector,
    log_weight: float,
    sign: float,
    strike: float,
    out: Vector,
) -> None:
    """Fill `out` with the larger of the tabulated continuation value and the payoff.

    A sign of 0 forbids exercise.
    """
    for p in range(x.size):
        node, a, b, c, d = cubic(_place_among_nodes(x[p], centre, width), table.size)
        out[p] = a * table[node] + b * table[node + 1] + c * table[node + 2] + d * table[node + 3]
    for p in range(x.size):
        underlying = exp(x[p] + log_weight)
        out[p] = max(out[p] * (1.0 + underlying), sign * (underlying - strike))


@Recurrence
def _hedge(log_spot: Value, z: Value, table: Table, terms: Terms, log_weight: Value) -> Results:
    a_1, a_2, a_3, a_4 = table.at(place_among_nodes(log_spot, terms.centre, terms.width))
    odd = z * (a_1 + a_3 * (z**2 - 3))
    even = a_2 * (z**2 - 1) + a_4 * (z**2 * (z**2 - 6) + 3)
    return {"increment": (odd + even) * (1 + values.exp(log_spot + log_weight))}


@Recurrence
def _continuation(log_spot: Value, table: Table, centre: Value, width: Value, log_weight: Value) -> Results:
    [share] = table.at(place_among_nodes(log_spot, centre, width))
    return {"value": share * (1 + values.exp(log_spot + log_weight))}


class TabulatedValueFunction(Policy):
    """Both a policy and a martingale."""

    bermudan: BermudanOption

    def __init__(self, bermudan: BermudanOption) -> None:
        super().__init__(bermudan)
        model, steps = bermudan.model, bermudan.problem.steps
        assert isinstance(model, LocalVolatilityModel)
        self.steps, self.cost = model.spots[0].steps, _STEP_NANOSECONDS * steps / bermudan.last
        self.rights = np.zeros(steps + 1)  # by node: the option's sign where it may be exercised
        self.rights[bermudan.nodes[bermudan.allowed]] = bermudan.sign
        self.continuation = np.zeros((steps + 1, CELLS + 1, 1))
        self.hedges = np.empty((steps, CELLS + 1, _TERMS))
        self._induce(model)

    def _induce(self, model: LocalVolatilityModel) -> None:
        every, z = slice(0, len(self.hedges)), _DRAWS[:, None]
        x, (means, s, c) = self.steps.nodes.log_spots(every), self.steps.at_nodes()
        units = np.exp(model.interest)[:, None] * (1 + np.exp(x + self.bermudan.log_constant))
        continuation = np.zeros(CELLS + 1)
        for step in range(len(x) - 1, -1, -1):
            start = model.after_dividend(x[step][None], step)
            ends = start + means[step] + s[step] * z + c[step] * (z**2 - 1)
            projections = _PROJECTIONS @ self._value_at(step + 1, ends, continuation) / units[step]
            continuation = projections[0]
            self.continuation[step, :, 0] = sharpened(continuation)
            self.hedges[step] = projections[1:].T

    def _value_at(self, node: int, log_spots: Matrix, continuation: Vector) -> Matrix:
        bermudan, nodes, found = self.bermudan, self.steps.nodes, np.empty(log_spots.shape)
        table = nodes.centres[node], nodes.widths[node], continuation
        _value(
            log_spots.ravel(),
            *table,
            bermudan.log_constant,
            self.rights[node],
            bermudan.strike,
            found.ravel(),
        )
        return found

    def on(self, bermudan: BermudanOption) -> "TabulatedValueFunction":
        return TabulatedValueFunction(bermudan)

    def continuation_value(self, date: int, state: Matrix) -> Vector:
        node = self.bermudan.nodes[date]
        [[value]] = _continuation(
            "value",
            log_spot=state[:1],
            table=Tables([self.continuation], np.array([node])),
            centre=self.steps.nodes.centres[node],
            width=self.steps.nodes.widths[node],
            log_weight=self.bermudan.log_constant,
        )
        return value

    def increments(self, trajectory: Trajectory) -> Matrix:
        paths = trajectory.paths
        assert isinstance(paths, LocalPaths)
        [by_step] = _hedge(
            "increment",
            log_spot=paths.log_spot[:-1, 0],
            z=paths.shocks[:, 0],
            table=Tables([self.hedges], np.array(paths.nodes[:-1])),
            terms=paths.model.packed_terms[paths.steps],
            log_weight=self.bermudan.log_constant,
        )
        by_step *= paths.discounts[:-1]
        return self.bermudan.by_period(by_step, trajectory.first) / trajectory.to_start[:-1]
