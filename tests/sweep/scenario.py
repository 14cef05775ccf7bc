"""A request's market after a bump, and the Greeks as docs/greeks.md defines them."""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy.special import ndtr

# Each bump is this share of the scale on which the value bends. It is halved with the grid, so that one
# Richardson step takes out the error of both.
_BUMP = 0.01
_ROUNDING = 2e-15  # of an oracle's price, over the spot


@dataclass(frozen=True)
class Bump:
    spot: float = 0.0  # relative
    volatility: float = 0.0
    rate: float = 0.0
    elapsed: float = 0.0
    asset: int = 0
    second: int | None = None  # an asset whose spot moves too


def without_spot(bump, **changes):
    """Return the part of a bump that needs a grid solved again. One solution serves every spot."""
    asset = bump.asset if bump.volatility else 0
    return replace(bump, spot=0.0, asset=asset, second=None, **changes)


def accumulated(term, time, shift=0.0, power=1):
    """Rate x time or total variance: linear between a curve's knots, and at a flat rate outside them."""
    if not isinstance(term, dict):
        return (term + shift) ** power * np.asarray(time)
    knots, values = np.array(term["times"]), (np.array(term["values"]) + shift) ** power
    inside = np.clip(time, knots[0], knots[-1])
    return np.interp(inside, knots, values * knots) * time / inside


@dataclass(frozen=True)
class Market:
    model: dict
    bump: Bump
    asset: int = 0

    def own(self, name, default=None):
        value = self.model.get(name, default)
        return value[self.asset] if isinstance(value, list) else value

    @property
    def spot(self):
        return self.own("spot") * (1 + self.bump.spot * (self.asset in (self.bump.asset, self.bump.second)))

    def interest(self, times):
        """Over each period between `times`; as are the others."""
        return np.diff(accumulated(self.model["rate"], times, self.bump.rate))

    def own_carry(self, times):
        """In the asset's own currency."""
        quanto = self.model.get("quanto")
        rate = np.diff(accumulated(quanto["rate"], times)) if quanto else self.interest(times)
        return rate - np.diff(accumulated(self.own("dividend_yield", 0.0), times))

    @property
    def quanto_loading(self):
        quanto = self.model.get("quanto")
        return quanto["correlation"] * quanto["fx_volatility"] if quanto else 0.0

    def yielded(self, times):
        """All that keeps the asset's growth below the rate. A quanto's periods must lie between the knots."""
        if "quanto" not in self.model:
            return np.diff(accumulated(self.own("dividend_yield", 0.0), times))
        volatility_time = (
            np.sqrt(self.variance(times) * np.diff(times)) if "volatility" in self.model else 0.0
        )
        return self.interest(times) - self.own_carry(times) + self.quanto_loading * volatility_time

    def variance(self, times):
        shift = self.bump.volatility * (self.asset == self.bump.asset)
        return np.diff(accumulated(self.own("volatility"), times, shift, power=2))


def dates_of(schedule, maturity):
    if isinstance(schedule, int):
        return np.linspace(0, maturity, schedule + 1)[1:]  # the last is the maturity to the bit
    return np.array(schedule if isinstance(schedule, list) else [])


def knots_of(model):
    curves = [model.get(name) for name in ("rate", "dividend_yield", "volatility")]
    return np.array([time for curve in curves if isinstance(curve, dict) for time in curve["times"]])


def surfaces_of(model):
    surface = model.get("surface", [])
    return surface if isinstance(surface, list) else [surface]


def sign_of(contract):
    return 1 if contract["option"] == "call" else -1


def black(forward, strike, variance, sign):
    """Undiscounted. A strike at or below zero is allowed."""
    deviation = np.sqrt(variance)
    d2 = np.log(forward / np.maximum(strike, 1e-300)) / deviation - deviation / 2
    return sign * (forward * ndtr(sign * (d2 + deviation)) - strike * ndtr(sign * d2))


def gauss_legendre(edges, order=16):
    """Nodes and weights on the panels between `edges`."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    middles, halves = (edges[1:] + edges[:-1])[:, None] / 2, np.diff(edges)[:, None] / 2
    return (middles + halves * nodes).ravel(), (halves * weights).ravel()


def _first_date(request):
    model, contract = request["model"], request["product"]
    exercise = contract.get("exercise")
    schedule = (
        exercise["dates"]
        if isinstance(exercise, dict)
        else contract.get("fixings", contract.get("monitoring", contract.get("observations")))
    )
    if isinstance(schedule, dict):  # a window
        schedule = [time for time in schedule.values() if time > 0]
    if "start" in contract:
        schedule = [contract["start"]]
    counts = [contract.get(name) for name in ("resets", "protection_monitoring")]
    counts += [event["times"] for event in contract.get("events", [])]
    counted = [contract["maturity"] / count for count in counts if isinstance(count, int)]
    dividends = [each["time"] for each in model.get("dividends", [])]
    dividends += [time for surface in surfaces_of(model) for time in surface["times"] if time > 0]
    dates = dates_of(schedule, contract["maturity"])
    return min([contract["maturity"], *dates, *counted, *knots_of(model), *dividends])


def least_volatility(model, asset):
    market = Market(model, Bump(), asset)
    if "surface" in model:
        return min(map(min, market.own("surface")["volatilities"]))
    term = market.own("volatility") or market.own("v0") ** 0.5
    return min(term["values"]) if isinstance(term, dict) else term


def _numbers(request, value, fineness):
    """By name, each with how much it multiplies the price's rounding. `value` takes a bump."""
    model, contract, share = request["model"], request["product"], _BUMP / fineness
    spots, first, here = np.atleast_1d(model["spot"]), _first_date(request), value(Bump())
    found = {"price": (here, 1)}

    def first_order(step, unit=1.0, **bump):
        up, down = (
            value(Bump(**{name: size * side for name, size in bump.items()}, **step)) for side in (1, -1)
        )
        [size] = bump.values()
        return (up - down) / (2 * size * unit), 1 / (size * unit), up - 2 * here + down

    for asset, spot in enumerate(spots):
        suffix, volatility = f".{asset}" if spots.size > 1 else "", least_volatility(model, asset)
        move = share * min(volatility * first**0.5, 1)
        if contract.get("monitoring") == "continuous" and "barrier" in contract:
            move = min(move, abs(contract["barrier"] / spot - 1) / 4 / fineness)
        delta, gain, bend = first_order({"asset": asset}, spot, spot=move)
        found[f"delta{suffix}"] = delta, gain
        found[f"gamma{suffix}"] = bend * gain**2, 4 * gain**2
        found[f"vega{suffix}"] = first_order({"asset": asset}, volatility=share * volatility / 2)[:2]
    for i, j in combinations(range(spots.size), 2):
        move = share * min(min(least_volatility(model, asset) for asset in (i, j)) * first**0.5, 1)
        moved = {"asset": i, "second": j}, {"asset": i}, {"asset": j}
        both, *alone = (first_order(assets, spot=move)[2] for assets in moved)
        gain = 1 / (move**2 * spots[i] * spots[j])
        found[f"cross_gamma.{i}.{j}"] = (both - sum(alone)) * gain / 2, 4 * gain
    found["rho"] = first_order({}, rate=share * min(volatility / contract["maturity"] ** 0.5, 0.1) / 2)[:2]
    found["theta"] = first_order({}, elapsed=share * first)[:2]
    return found


def true_values(request, oracle):
    """{name: (value, error)}. An oracle takes a request and a fineness, and has an error of second order."""
    return extrapolated(request, *(_numbers(request, oracle(request, each), each) for each in (1, 2)))


def true_price(request, oracle):
    """Return the price of `true_values` and its error, without solving for any Greek."""
    prices = ({"price": (oracle(request, each)(Bump()), 1)} for each in (1, 2))
    return extrapolated(request, *prices)["price"]


def extrapolated(request, coarse, fine):
    rounding = _ROUNDING * max(np.max(request["model"]["spot"]), 1)
    changes = {name: (fine[name][0] - coarse[name][0]) / 3 for name in fine}
    doubt = 2 if "exercise" in request["product"] else 1  # a free boundary makes the error irregular
    doubt = 3 if "surface" in request["model"] else doubt  # and so do a local grid's corners, the more so
    return {
        name: (float(value + changes[name]), float(doubt * abs(changes[name]) + rounding * gain))
        for name, (value, gain) in fine.items()
    }
