"""Cliquets with a local floor and cap, under Heston or local volatility, with the sum as a further axis.

Values are [the model's state at a reset, the sum so far]. The sums lie on a lattice, and a value is linear
between them. As a function of one period's return it is then a bond and a strip of call spreads. So a model
gives only their prices, as matrices from its state at the period's start to that at its end.
"""

import functools
from itertools import pairwise

import numpy as np

from tests.sweep.heston_returns import HestonReturns
from tests.sweep.scenario import Market, dates_of, without_spot
from tests.sweep.smile_grid import Axis, Smiles

# From the local floor to the cap. If those are 2, 3, 4 or 6 ticks apart, the lattice has every whole tick,
# so a global bound in ticks is on it and the error is smooth enough to extrapolate.
_SPREADS = 24
_CELLS = 120  # of the log spot, which makes a cell about a quarter of the deviation of one period in twelve
_STEPS = 16  # which is five for one period in twelve


class _SmileReturns:
    """The state is the log spot, and a period's transition matrix is the identity stepped back."""

    def __init__(self, request, fineness, strikes):
        self.spot, self.strikes = request["model"]["spot"], strikes
        self.axis = Axis(request, _CELLS * fineness)
        self.grid = Smiles(request, self.axis.nodes, self.spot, _STEPS, fineness)
        self.growths = np.exp(self.axis.nodes)
        self.states = self.growths.size
        self.payoffs = self._payoffs(self.growths[:, None])
        self.transition = functools.cache(self._transition)

    def _transition(self, bump, start, end):
        return self.grid.back(bump, np.eye(self.states), start, end)

    def _payoffs(self, fixing):
        calls = [
            (self.growths / fixing - strike) * self.axis.above(strike * fixing) for strike in self.strikes
        ]
        return -np.diff(calls, axis=0)

    def prices(self, bump, start, end, fixing=None):
        bond = self.transition(without_spot(bump), start, end)
        payoffs = self.payoffs if fixing is None else self._payoffs(np.array([[fixing / self.spot]]))
        return bond, bond * payoffs

    def today(self, bump, values):
        return self.grid.at_spots(bump, values)


def _back(bond, spreads, values, tick):
    """Return the values at a period's start. Column k of those leads to columns k and up at its end."""
    sums = values.shape[1] - len(spreads)
    slopes = np.diff(values, axis=1) / tick
    total = bond @ values[:, :sums]
    for number, spread in enumerate(spreads):
        total += spread @ slopes[:, number : number + sums]
    return total


def cliquet(request, fineness):
    model, terms = request["model"], request["product"]
    dates = dates_of(terms["resets"], terms["maturity"])
    count = _SPREADS * fineness
    returns, tick = np.linspace(terms["local_floor"], terms["local_cap"], count + 1, retstep=True)
    law = (HestonReturns if model["type"] == "heston" else _SmileReturns)(request, fineness, 1 + returns)

    least = terms.get("accrued", 0.0) + dates.size * terms["local_floor"]
    sums = least + tick * np.arange(dates.size * count + 1)
    payoff = np.clip(sums, terms.get("global_floor", -np.inf), terms.get("global_cap", np.inf))

    @functools.cache
    def at_first_reset(bump):
        values = np.tile(terms["notional"] * payoff, (law.states, 1))
        for period in reversed(list(pairwise(dates))):
            values = _back(*law.prices(bump, *period), values, tick)
        return values

    def value(bump):
        fixing = terms.get("last_fixing", Market(model, bump).spot)
        prices = law.prices(bump, bump.elapsed, dates[0], fixing)
        later = at_first_reset(without_spot(bump, elapsed=0.0))
        return law.today(bump, _back(*prices, later, tick)[:, 0])

    return value
