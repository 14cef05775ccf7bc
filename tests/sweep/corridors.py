"""Double barriers, touches, windows, forward starts and one-asset notes, by quadrature in the log spot.

Between dates the value is integrated against the normal law, on panels that end at every jump and corner.
While barriers are watched continuously the law is that of the method of images, which needs a flat market.
"""

import functools
from itertools import pairwise

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.special import log_ndtr

from tests.sweep.fourier import _transform
from tests.sweep.scenario import Bump, Market, black, dates_of, gauss_legendre, sign_of

_DEVIATIONS = 8.5  # each way
_ORDER = 12
_PANEL = 4.0  # in deviations of the shortest period
_PIECES = 40  # of a panel, to find a corner inside it


def _terms(market, start, end):
    """The discount factor, and the mean and variance of the log return."""
    [interest], [yielded], [variance] = (
        f([start, end]) for f in (market.interest, market.yielded, market.variance)
    )
    return np.exp(-interest), interest - yielded - variance / 2, variance


def _nodes(model, times, levels, panel, lower=0.0, upper=np.inf):
    """Log spots between the barriers and their weights, for a spot that is seen at `times`."""
    market, times = Market(model, Bump()), np.unique([0, *times])
    variance, carry = market.variance(times), market.interest(times) - market.yielded(times)
    reach = np.exp(_DEVIATIONS * variance.sum() ** 0.5 + variance.sum() / 2 + abs(carry).sum())
    ends = max(lower, market.spot / reach), min(upper, market.spot * reach)
    breaks, width = np.log(np.unique(np.clip([*ends, *levels], *ends))), panel * variance.min() ** 0.5
    edges = [np.linspace(a, b, int((b - a) / width) + 2)[:-1] for a, b in pairwise(breaks)]
    return gauss_legendre(np.concatenate([*edges, breaks[-1:]]), _ORDER)


def _normal(x, y, mean, variance, exponent=0.0):
    """The density of going from each x to each y, times exp(exponent)."""
    return np.exp(exponent - (y - (x + mean)[:, None]) ** 2 / (2 * variance)) / (2 * np.pi * variance) ** 0.5


def _stepper(market, y, weights):
    """A function that takes values at the nodes back over a period: to the nodes, or else to `x`."""
    kernels = {}

    def step(values, start, end, x=None):
        discount, mean, variance = _terms(market, start, end)
        if x is not None:
            return discount * (_normal(x, y, mean, variance) * weights) @ values
        if (key := f"{mean:.11e} {variance:.11e}") not in kernels:
            kernels[key] = _normal(y, y, mean, variance) * weights
        return discount * (kernels[key] @ values)

    return step


def _for_each_bump(model, solve):
    """`solve` takes a market to today's value as a function of the log spot, so spot bumps share its work."""
    solved = functools.cache(lambda *bump: solve(Market(model, Bump(0, *bump))))

    def value(bump):
        today = solved(bump.volatility, bump.rate, bump.elapsed)
        return float(today(np.log([Market(model, bump).spot]))[0])

    return value


class Corridor:
    """Any product with barriers: `if_hit` or `if_not` at maturity, and `at_hit` at once.

    The first two are pairs: a number of options, and an amount of cash."""

    def __init__(self, request, fineness):
        self.model, self.contract, self.panel = request["model"], request["product"], _PANEL / fineness
        contract = self.contract
        self.maturity, self.strike = contract["maturity"], contract.get("strike", 1.0)
        self.lower, self.upper = contract.get("lower", 0.0), contract.get("upper", np.inf)
        if "barrier" in contract:
            setattr(self, "upper" if contract["direction"] == "up" else "lower", contract["barrier"])
        nothing, option, cash = (0, 0.0), (1, 0.0), contract.get("rebate", 0.0)
        if contract["type"] == "touch":
            cash, case = contract.get("cash", 1.0), (contract["kind"], contract.get("pay", "at_maturity"))
        else:
            case = contract["knock"]
        self.if_hit, self.if_not, self.at_hit = {
            "in": (option, (0, cash), 0.0),
            "out": (nothing, option, cash),
            ("one_touch", "at_hit"): (nothing, nothing, cash),
            ("one_touch", "at_maturity"): ((0, cash), nothing, 0.0),
            ("no_touch", "at_maturity"): (nothing, (0, cash), 0.0),
        }[case]

    def european(self, market, claim, time, x):
        (options, cash), sign = claim, 1 if self.contract.get("option") == "call" else -1
        if time == self.maturity:
            return options * np.maximum(sign * (np.exp(x) - self.strike), 0) + cash
        discount, mean, variance = _terms(market, time, self.maturity)
        forward = np.exp(x + mean + variance / 2)
        return discount * (options * black(forward, self.strike, variance, sign) + cash)

    def solve(self, market):
        """What it pays if hit, and a knock-out of the difference."""
        monitoring = self.contract.get("monitoring", "continuous")
        knocked_out = self._dated if isinstance(monitoring, int | list) else self._continuous
        rest = knocked_out(market, monitoring, np.subtract(self.if_not, self.if_hit))
        return lambda x: self.european(market, self.if_hit, market.bump.elapsed, x) + rest(x)

    def _inside(self, times):
        return _nodes(self.model, times, [self.strike], self.panel, self.lower, self.upper)

    def _back(self, market, step, values, start, end, x, to_nodes=False):
        """From a date on which any spot outside the nodes is a hit."""
        discount, mean, variance = _terms(market, start, end)
        with np.errstate(divide="ignore"):
            below, above = ((np.log(level) - x - mean) / variance**0.5 for level in (self.lower, self.upper))
        hit = np.exp(log_ndtr(below)) + np.exp(log_ndtr(-above))
        return step(values, start, end, None if to_nodes else x) + self.at_hit * discount * hit

    def _dated(self, market, monitoring, claim):
        dates = dates_of(monitoring, self.maturity)
        y, weights = self._inside([*dates, self.maturity])
        step, values = _stepper(market, y, weights), self.european(market, claim, dates[-1], y)
        for start, end in reversed(list(pairwise(dates))):
            values = self._back(market, step, values, start, end, y, to_nodes=True)
        return lambda x: self._back(market, step, values, market.bump.elapsed, dates[0], x)

    def _continuous(self, market, monitoring, claim):
        window, now = monitoring if isinstance(monitoring, dict) else {}, market.bump.elapsed
        start, end = max(window.get("from", 0), 0), window.get("to", self.maturity)
        y, weights = self._inside([start, end, self.maturity])
        weighted = weights * self.european(market, claim, end, y)
        if not start:
            return lambda x: self._watched(market, now, end, x, y, weighted)
        values, step = self._watched(market, start, end, y, y, weighted), _stepper(market, y, weights)
        return lambda x: self._back(market, step, values, now, start, x)

    def _watched(self, market, start, end, x, y, weighted):
        discount, mean, variance = _terms(market, start, end)
        barriers = [np.log(level) for level in (self.lower, self.upper) if 0 < level < np.inf]
        width, tilt, deviation = barriers[-1] - barriers[0], mean / variance, variance**0.5
        count = int(_DEVIATIONS * deviation / (2 * width)) + 1 if width else 0
        decay, total = np.sqrt(tilt**2 - 2 * np.log(discount) / variance + 0j), 0.0
        for shift in 2 * width * np.arange(-count, count + 1):
            for sign, image in ((1, x + shift), (-1, 2 * barriers[0] - x + shift)):
                density = _normal(image, y, mean, variance, tilt * (image - x)[:, None])
                total += sign * discount * density @ weighted
            for barrier in barriers if self.at_hit else []:  # the discounted probability of reaching it first
                distance = abs(x - barrier) + shift
                for root in (decay, -decay):
                    exponent = tilt * (barrier - x) - root * abs(distance)
                    exponent += log_ndtr(root * deviation - abs(distance) / deviation)
                    total += self.at_hit * np.sign(distance) * np.exp(exponent).real
        return total


def corridor(request, fineness):
    return _for_each_bump(request["model"], Corridor(request, fineness).solve)


def _at_most_par(values):
    """No panel ends where the issuer starts to call, so the corner is projected on each one's polynomials."""
    (nodes, weights), (fine, fine_weights) = (
        gauss_legendre(np.linspace(-1, 1, pieces + 1), _ORDER) for pieces in (1, _PIECES)
    )
    refine = legvander(fine, _ORDER - 1) @ np.linalg.inv(legvander(nodes, _ORDER - 1))
    project = refine.T * fine_weights / weights[:, None]
    by_panel = values.reshape(-1, _ORDER, values[0].size)
    return (project @ np.minimum(refine @ by_panel, 1)).reshape(values.shape)


def note(request, fineness):
    """An autocallable with `initial`, whose last observation is its maturity, and whose protection and
    issuer's call have dates among its observations. A value is by node, breach and number of coupons owed."""
    model, terms = request["model"], request["product"]
    maturity, initial, coupon = terms["maturity"], terms["initial"], terms.get("coupon", 0.0)
    dates = dates_of(terms["observations"], maturity)
    autocalls = np.broadcast_to(np.array(terms.get("autocall"), float), dates.shape)
    coupon_barrier, protection = terms.get("coupon_barrier", 0.0), terms.get("protection", 0.0)
    watched, callable_ = (
        np.isclose(dates[:, None], dates_of(schedule, maturity), rtol=1e-9, atol=0).any(axis=1)
        for schedule in (terms.get("protection_monitoring", 1), terms.get("issuer_call"))
    )
    levels = initial * np.array([1, coupon_barrier, protection, *autocalls[autocalls > 0]])
    y, weights = _nodes(model, dates, levels, _PANEL / fineness)
    performance = np.exp(y)[:, None, None] / initial
    missed = terms.get("missed_coupons", 0)
    owed = np.arange(missed + dates.size + 1 if terms.get("memory") else 1)

    def before(date, after):
        """The value just before an observation, from that just after it."""
        if watched[date]:
            after = np.where(performance < protection, after[:, 1:], after)
        if callable_[date]:
            after = _at_most_par(after)
        after = np.where(performance >= autocalls[date], 1, after)
        paid = after[:, :, :1] + coupon * (owed + 1)
        return np.where(performance >= coupon_barrier, paid, after[:, :, np.minimum(owed + 1, owed[-1])])

    def solve(market):
        step, shape = _stepper(market, y, weights), (y.size, 2, owed.size)
        values = np.ones(shape)
        values[:, 1:] = np.minimum(performance, 1)
        for date in reversed(range(1, dates.size)):
            values = step(before(date, values).reshape(y.size, -1), *dates[date - 1 : date + 1]).reshape(
                shape
            )
        first = terms.get("notional", 1.0) * before(0, values)[:, int(terms.get("breached", False)), missed]
        return lambda x: step(first, market.bump.elapsed, dates[0], x)

    return _for_each_bump(model, solve)


def forward_start(request, fineness):
    """Lewis's integral over the return after the start, weighted by the spot at the start."""
    model, contract = request["model"] | {"spot": 1.0}, request["product"]
    moneyness, sign = contract.get("moneyness", 1.0), sign_of(contract)

    def transform(z, bump=Bump()):  # noqa: B008
        z, times = np.asarray(z, complex), np.array([bump.elapsed, contract["start"], contract["maturity"]])
        return _transform(z, Market(model, bump), times, [1 / z, 1])

    edges = [0.0]
    while abs((here := transform(0.5 + 1j * edges[-1])) / transform(0.5)) > 1e-16:
        turning = abs(np.angle(transform(0.5 + 1j * (edges[-1] + 1e-3)) / here / moneyness**1e-3j)) / 1e-3
        edges.append(edges[-1] + min(0.25 + 0.3 * edges[-1], 6 / (turning + 1e-9)) / fineness)
    u, du = gauss_legendre(np.array(edges))
    z = 0.5 + 1j * u

    @functools.cache
    def per_spot(*terms):
        bump = Bump(0, *terms)
        at_start, at_maturity = transform([1e-100, 1.0], bump).real
        lesser = (transform(z, bump) * moneyness ** (1 - z) / (z * (1 - z))).real @ du / np.pi
        return (at_maturity if sign > 0 else moneyness * at_start) - lesser

    return lambda bump: (
        Market(request["model"], bump).spot * per_spot(bump.volatility, bump.rate, bump.elapsed)
    )
