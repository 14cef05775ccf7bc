"""One-step survival for a scripted contract, along the direction in which all the spots move together.

On each date, the code's thresholds (api/script/triggers.py) cut that direction's normal z into stretches j,
with chances p_j. In some the contract goes on, and in the others it stops. With u the quantile of the draw,

    the date pays    the sum over j of  p_j x what the code pays at quantile u of stretch j
                     or, if that is a straight line in the spots there, at their mean over the stretch
    the path goes on from quantile u of the stretches that survive, with its weight times their chance

Glasserman and Staum (2001); for notes on several assets, Alm, Harrach, Harrach and Keller (2013). No path is
lost to a call, and no payment jumps, so Greeks are stable. A variable that remembers a trigger still jumps.
"""

from functools import partial

import numpy as np

from quietpath.api.script.programs import ALIVE_ROW
from quietpath.models.adjoint import Adjoint, Gradient
from quietpath.models.common_direction import CommonMove, last_common_move
from quietpath.numerics.arrays import Cube, Matrix, Vector
from quietpath.numerics.functions import BELOW_ONE, TINY, log, norm_ppf
from quietpath.numerics.jit import kernel
from quietpath.numerics.normal import cdf
from quietpath.problem import Problem
from quietpath.products.product import Ledger
from quietpath.techniques.pricer import ESTIMATE, Pricer, Sample, Seeds

_NEGLIGIBLE = 1e-13  # a smaller chance is rounding, so its stretch is neither paid nor checked for faults
_FURTHEST = 40.0  # deviations
_MARGIN = 1e-7  # of a stretch
_STRETCH_NANOSECONDS = 8.0  # counted, beside the code's own cost: a probability and a quantile


@kernel
def _edges(lines: Matrix, sigma: Vector, z: Vector, edges: Matrix) -> None:
    """The values of z that bound the stretches, in order. `lines` has slopes and intercepts."""
    edges[0], edges[-1] = -_FURTHEST, _FURTHEST
    for k in range(1, len(edges) - 1):
        slope, intercept, edge = lines[2 * k - 2], lines[2 * k - 1], edges[k]
        for p in range(z.size):
            ratio = -intercept[p] / slope[p]
            at = z[p] + log(min(max(ratio, TINY), 1 / TINY)) / max(sigma[p], 1e-100)
            edge[p] = min(max(at, -_FURTHEST), _FURTHEST) if ratio > 0.0 else -_FURTHEST
        for j in range(k, 1, -1):
            low, high = edges[j - 1], edges[j]
            for p in range(z.size):
                low[p], high[p] = min(low[p], high[p]), max(low[p], high[p])


@kernel
def _normals_at(quantiles: Vector, out: Vector) -> None:
    for p in range(out.size):
        out[p] = norm_ppf(min(max(quantiles[p], TINY), BELOW_ONE))


def _at_quantiles(quantiles: Matrix) -> Matrix:
    z = np.empty(quantiles.shape)
    _normals_at(quantiles.ravel(), z.ravel())
    return z


def _at_means(edges: Matrix, chances: Matrix, sigma: Vector) -> Matrix:
    """The z at which exp(sigma z) is its mean over each stretch. Rounding must not take it to an edge."""
    shares = np.diff(_below(edges - sigma), axis=0) / np.maximum(chances, _NEGLIGIBLE)
    z = np.log(np.maximum(shares, TINY)) / np.maximum(sigma, 1e-100) + sigma / 2
    margins = _MARGIN * np.diff(edges, axis=0)
    return np.clip(z, edges[:-1] + margins, edges[1:] - margins)


def _below(edges: Matrix) -> Matrix:
    return np.vstack([np.zeros_like(edges[0]), cdf(edges[1:-1]), np.ones_like(edges[0])])


def _moved(log_spot: Matrix, move: CommonMove, z: Matrix) -> Matrix:
    """Had the common draw been each row of `z`: [asset, row and path]."""
    return (log_spot[:, None] + move.sigma * (z - move.z)).reshape(len(log_spot), -1)


class ScriptSurvival(Pricer):
    differentiable = False
    kinked = integrates = True
    widening = 1.1  # it integrates over the thresholds however far off they are, so few outcomes are rare

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.product = product = problem.scripted
        jumps = any(program.jumps_between_thresholds for program in product.contract.logic.programs)
        self.smooth = not (jumps or problem.model.pays_cash)  # an ex-date has no draw to integrate over
        case = problem.case
        self.sweeps = case.conditionally_gaussian and not case.pays_cash
        runs = 2 + product.thresholds.outputs // 2  # by date
        extra = runs.mean() * product.cost + _STRETCH_NANOSECONDS * runs.sum()
        self.cost = 1 + extra / problem.path_cost

    def sample(self, draws: Cube) -> Sample:
        product, model, count = self.product, self.problem.diffusion, draws.shape[2]
        market, state, reached = model.today(count), product.initial_states(count), 0
        values, stops = np.zeros((2, max(product.ledger_times.size, 1), count))
        chance, discount = np.ones(count), np.ones(1)  # of having survived, and from the last date
        for date, node in enumerate(product.nodes):
            paths = model.simulate(draws[reached:node], reached, market)
            market, reached = paths.states(slice(-1, None))[0].copy(), node
            log_spot, was_alive = market[: model.assets], chance * state[ALIVE_ROW]
            if product.thresholds.outputs[date] and (move := last_common_move(paths)):
                amounts, survival = self._survive(date, move, log_spot, state)
            else:
                amounts, survival = product.machine.run_date(date, log_spot, state), np.ones(1)
            dates = range(date, date + 1)
            product.enter(values, dates, chance * discount * product.discounted(amounts, paths, dates))
            chance, discount = chance * survival, discount * paths.discount
            stops[product.ledger_row(product.contract.times[date])] += was_alive - chance * state[ALIVE_ROW]
        return Sample(
            values.sum(axis=0)[None], ledger=Ledger(values, stops), pull_back=partial(self._pull_back, draws)
        )

    def _pull_back(self, draws: Cube, seeds: Seeds, gradient: Gradient) -> None:
        """The same integration, written on the script's graph (products/script/adjoint/smooth_date.py)."""
        adjoint = Adjoint(self.problem.model.simulate(draws), gradient)
        self.product.swept(adjoint.model, integrates=True).pull_back(seeds[ESTIMATE], adjoint)
        adjoint.sweep()

    def _survive(self, date: int, move: CommonMove, log_spot: Matrix, state: Matrix) -> tuple[Matrix, Vector]:
        """The date's expected payments, and the chance of going on. Changes `log_spot` and `state`."""
        machine, lines = self.product.machine, self.product.thresholds.run_date(date, log_spot, state)
        edges = np.empty((len(lines) // 2 + 2, move.z.size))
        _edges(lines, move.sigma, move.z, edges)
        below, u = _below(edges), cdf(move.z)
        chances = np.diff(below, axis=0)
        if self.product.contract.program(date).thresholds.pays_straight:
            z = _at_means(edges, chances, move.sigma)
        else:
            z = _at_quantiles(below[:-1] + u * chances)

        states = np.tile(state, len(chances))
        states[ALIVE_ROW] *= chances.ravel() > _NEGLIGIBLE
        amounts = machine.run_date(date, _moved(log_spot, move, z), states)
        expected = np.einsum("ajp,jp->ap", amounts.reshape(len(amounts), *chances.shape), chances)
        surviving = chances * states[ALIVE_ROW].reshape(chances.shape)
        survival = surviving.sum(axis=0)
        state[ALIVE_ROW] *= survival > 0
        if date < self.product.nodes.size - 1:
            quantile = u * survival
            for start, lost in zip(below, chances - surviving, strict=False):
                quantile += lost * (quantile >= start)
            log_spot[:] = _moved(log_spot, move, _at_quantiles(quantile[None]))
            machine.run_date(date, log_spot, state)
        return expected, survival
