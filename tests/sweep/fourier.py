"""Vanillas, digitals, and geometric Asians and baskets, by Lewis's (2001) integral.

With Y the log of the underlying and phi(z) = E[discount x exp(z Y)], along z = 1/2 + iu for u > 0:

    E[discount x min(exp(Y), K)] = (1 / pi) x the integral of Re[phi(z) K^(1 - z) / (z (1 - z))]
    E[discount x (Y > log K)]    = (1 / pi) x the integral of Re[phi(z) K^-z / z]

Y is a weighted sum of the periods' log returns, so phi follows backwards from the models' affine form.
"""

import numpy as np

from tests.sweep.scenario import Bump, Market, dates_of, gauss_legendre, sign_of

_NEGLIGIBLE = 1e-17
_PANEL_GROWTH = 0.3
_RADIANS_PER_PANEL = 6


def _riccati(start, a, b, c, time):
    """B(time) and its integral, for B' = a B^2 + b B + c. This form avoids the logarithm's branch cut."""
    d = np.sqrt(b * b - 4 * a * c)
    stable, unstable = (-b - d) / (2 * a), (-b + d) / (2 * a)
    g, decay = (start - stable) / (start - unstable), np.exp(-d * time)
    end = (stable - unstable * g * decay) / (1 - g * decay)
    return end, stable * time - np.log1p(g * -np.expm1(-d * time) / (1 - g)) / a


def _transform(z, market, times, weights):
    """phi(z), for Y = log spot + the sum of weights x log returns."""
    model, lengths = {name: market.own(name) for name in market.model.keys() - {"dividends"}}, np.diff(times)
    interest = 0 * lengths if model["type"] == "black_scholes_cir" else market.interest(times)
    variance = 0 * lengths if "v0" in model else market.variance(times)
    carry, loading, exponent = (
        interest - market.yielded(times),
        0 * z,
        z * np.log(market.spot) - interest.sum(),
    )
    for dividend in market.model.get("dividends", []):  # which must be proportional
        carry[np.searchsorted(times, dividend["time"]) - 1] += np.log1p(-dividend["fraction"])
    for period in reversed(range(lengths.size)):
        w, length = z * weights[period], lengths[period]
        exponent = exponent + w * carry[period] + w * (w - 1) * variance[period] / 2
        if "jump_intensity" in model:
            mean, half_variance = model["jump_mean"], model["jump_volatility"] ** 2 / 2
            jumps = np.expm1(w * mean + w * w * half_variance) - w * np.expm1(mean + half_variance)
            exponent += model["jump_intensity"] * length * jumps
        if "v0" in model:
            speed = model["kappa"] - model["rho"] * model["xi"] * w
            loading, integral = _riccati(loading, model["xi"] ** 2 / 2, -speed, w * (w - 1) / 2, length)
            exponent += model["kappa"] * model["theta"] * integral
        elif model["type"] == "black_scholes_cir":
            speed = model["rate_speed"]
            loading, integral = _riccati(loading, model["rate_volatility"] ** 2 / 2, -speed, w - 1, length)
            exponent += speed * model["rate_mean"] * integral
    if "v0" in model:
        rise = market.bump.volatility * (market.asset == market.bump.asset)
        exponent += loading * (model["v0"] ** 0.5 + rise) ** 2
    elif model["type"] == "black_scholes_cir":
        exponent += loading * (model["rate"] + market.bump.rate)
    return np.exp(exponent)


def lewis(request, fineness):
    model, contract = request["model"], request["product"]
    strike, sign = contract["strike"], sign_of(contract)
    fixings = dates_of(contract.get("fixings", 1), contract["maturity"])
    weights = 1 - np.arange(fixings.size) / fixings.size

    def transform(z, bump=Bump()):  # noqa: B008
        """A geometric basket's assets must be independent. Each one's transform has the discount."""
        z, times = np.asarray(z, complex), np.append(bump.elapsed, fixings)
        powers = contract.get("weights", [1.0])
        each = [
            _transform(power * z, Market(model, bump, i), times, weights) for i, power in enumerate(powers)
        ]
        return np.prod(each, axis=0) * np.exp(Market(model, bump).interest(times).sum() * (len(each) - 1))

    reach = 1.0
    while abs(transform(0.5 + 1j * reach) / transform(0.5)) > _NEGLIGIBLE:
        reach *= 1.5
    turning = (
        abs(np.angle(transform(0.5 + 1j * reach + 1e-3j) / transform(0.5 + 1j * reach) / strike**1e-3j))
        / 1e-3
    )
    widest = _RADIANS_PER_PANEL / (turning + abs(np.log(np.mean(model["spot"]) / strike)) + 1e-9)
    edges = [0.0]
    while edges[-1] < reach:
        edges.append(edges[-1] + min(0.25 + _PANEL_GROWTH * edges[-1], widest) / fineness)
    u, du = gauss_legendre(np.array(edges))
    z = 0.5 + 1j * u

    def value(bump):
        phi, (bond, forward) = transform(z, bump) * strike**-z, transform([1e-300, 1.0], bump).real
        if contract["type"] == "digital":
            above = (phi / z).real @ du / np.pi
            return contract["cash"] * (above if sign > 0 else bond - above)
        lesser = strike * (phi / (z * (1 - z))).real @ du / np.pi
        return (forward if sign > 0 else strike * bond) - lesser

    return value


def barrier_at_expiry(request, fineness):
    """A barrier seen only at expiry cuts the payoff at one level, so vanillas and digitals make it."""
    contract = request["product"]
    sign, strike, level = sign_of(contract), contract["strike"], contract["barrier"]
    further = sign * max(sign * strike, sign * level)
    hit_side = "call" if contract["direction"] == "up" else "put"
    rebate_side = hit_side if contract["knock"] == "out" else {"call": "put", "put": "call"}[hit_side]

    def part(kind, strike, **terms):
        return lewis(request | {"product": contract | {"type": kind, "strike": strike} | terms}, fineness)

    whole, tail = part("vanilla", strike), part("vanilla", further)
    step = part("digital", further, cash=sign * (further - strike))
    rebate = part("digital", level, option=rebate_side, cash=contract.get("rebate", 0.0))
    pays_in_the_tail = (hit_side == contract["option"]) == (contract["knock"] == "in")

    def value(bump):
        in_the_tail = tail(bump) + step(bump)
        return (in_the_tail if pays_in_the_tail else whole(bump) - in_the_tail) + rebate(bump)

    return value
