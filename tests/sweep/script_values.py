"""The scripts of scripts.py under Black-Scholes, by the quadrature of corridors.py.

No oracle here reads a script's code. Each is written from the term sheet, and takes its numbers from the
script's `variables` and its dates from the counts in its `events`.
"""

from itertools import pairwise

import numpy as np
from scipy.special import ndtr

from tests.sweep.corridors import _PANEL, _for_each_bump, _nodes, _normal, _stepper, _terms
from tests.sweep.scenario import black, dates_of

_GAINS = 200  # cells from no gain to the target, each of which is at most a tenth of a period's deviation


def _by_dates(request, fineness, levels, at_maturity, before):
    """Return the oracle of a contract whose values are [node, state], and which starts in its first state.

    Its dates are those of its first event. `before(spots, number, values)` undoes the events of one of them,
    which are numbered from one. Its value may jump or bend only at `levels`.
    """
    model, contract = request["model"], request["product"]
    dates = dates_of(contract["events"][0]["times"], contract["maturity"])
    y, weights = _nodes(model, dates, levels, _PANEL / fineness)
    spots = np.exp(y)

    def solve(market):
        step, values = _stepper(market, y, weights), at_maturity(spots)
        for number in range(dates.size, 1, -1):
            values = step(before(spots, number, values), dates[number - 2], dates[number - 1])
        first = before(spots, 1, values)[:, 0]
        return lambda x: step(first, market.bump.elapsed, dates[0], x)

    return _for_each_bump(model, solve)


def snowball(request, fineness):
    """The two states are those before and after a knock-in."""
    terms, maturity = request["product"]["variables"], request["product"]["maturity"]
    watches, observations, _ = (event["times"] for event in request["product"]["events"])

    def at_maturity(spots):
        with_coupon = np.full(spots.size, 1 + terms["coupon"] * maturity)
        return terms["notional"] * np.column_stack([with_coupon, np.minimum(spots / terms["initial"], 1)])

    def before(spots, number, values):
        time = maturity * number / watches
        if number * observations % watches == 0 and time > terms["locked_until"]:
            repaid = terms["notional"] * (1 + terms["coupon"] * time)
            values = np.where(spots[:, None] >= terms["knock_out"], repaid, values)
        return np.where(spots[:, None] < terms["knock_in"], values[:, 1:], values)

    levels = [terms[name] for name in ("knock_in", "initial", "knock_out")]
    return _by_dates(request, fineness, levels, at_maturity, before)


def accumulator(request, fineness):
    """The value is linear in the shares that await delivery. Its columns are for none, and for each one."""
    terms = request["product"]["variables"]
    fixings, deliveries = (event["times"] for event in request["product"]["events"])

    def before(spots, number, values):
        gain = spots - terms["strike"]
        per_share = gain if number * deliveries % fixings == 0 else values[:, 1]
        gathered = terms["quantity"] * np.where(gain < 0, terms["gearing"], 1)
        going_on = np.column_stack([values[:, 0] + gathered * per_share, per_share])
        knocked_out = np.column_stack([np.zeros(spots.size), gain])
        return np.where(spots[:, None] >= terms["knock_out"], knocked_out, going_on)

    levels = [terms["strike"], terms["knock_out"]]
    return _by_dates(request, fineness, levels, lambda spots: np.zeros((spots.size, 2)), before)


def tarf(request, fineness):
    """Values are [spot, gain so far]. Gains lie on an even lattice, and so do the spots above the strike.

    A fixing there moves the gain along the lattice, and is integrated by the trapezoid rule up to the spot
    that meets the target. Black's formula gives what is paid beyond that.
    """
    model, contract = request["model"], request["product"]
    terms, dates = contract["variables"], dates_of(contract["events"][0]["times"], contract["maturity"])
    strike, cells = terms["strike"], _GAINS * fineness
    gains, tick = np.linspace(0, terms["target"], cells + 1, retstep=True)
    to_target = terms["target"] - gains

    losing, losing_weights = _nodes(model, dates, [], _PANEL / fineness, upper=strike)
    gaining = np.log(strike + gains)
    nodes = np.concatenate([losing, gaining])
    losses = terms["leverage"] * (np.exp(losing) - strike)

    rows, columns = np.indices((cells + 1, cells + 1))
    reached = rows + columns  # the gain after a fixing, by the fixing's own and that before it
    trapezoid = (reached <= cells) - (reached == cells) / 2 - (rows == 0) / 2
    gaining_weights = trapezoid * tick / (strike + gains[:, None])  # the density is that of the log spot

    def back(market, values, start, end, x):
        discount, mean, variance = _terms(market, start, end)
        after_loss = losses[:, None] + values[: losing.size]
        after_gain = gains[:, None] + values[losing.size + rows, np.minimum(reached, cells)]
        weighted = np.concatenate([losing_weights[:, None] * after_loss, gaining_weights * after_gain])
        going_on = _normal(x, nodes, mean, variance) @ weighted

        centre, trigger = (x + mean)[:, None], strike + to_target
        probability = ndtr((centre - np.log(trigger)) / variance**0.5)
        excess = black(np.exp(centre + variance / 2), trigger, variance, 1)
        ending = terms["pays_rest"] * to_target * probability + terms["pays_excess"] * excess
        return discount * (going_on + ending)

    def solve(market):
        values = np.zeros((nodes.size, gains.size))
        for period in reversed(list(pairwise(dates))):
            values = back(market, values, *period, nodes)
        return lambda x: terms["notional"] * back(market, values, market.bump.elapsed, dates[0], x)[:, 0]

    return _for_each_bump(model, solve)
