"""Arithmetic Asians and lookbacks under Black-Scholes, by a recursion in one variable.

Count the periods' log returns R from the last. With Y_1 = R_1 and Y_(k+1) = R_(k+1) + h(Y_k),

    h(y) = log(1 + exp(y))    gives the log of the sum of the fixings    (Carverhill and Clewlow 1990)
    h(y) = max(y, 0)          gives the log of their maximum             (Lindley 1952)

both over today's spot. The outermost return is integrated by Black's formula, and each of the others by
convolution on a grid that follows Y's centre.
"""

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import log_ndtr

from tests.sweep.scenario import Bump, Market, black, dates_of, gauss_legendre, sign_of

_DEVIATIONS = 8
_CELLS_PER_PERIOD = {"asian": 4, "lookback": 16}  # of one return's deviation; a maximum has a corner


def _expectation(outermost, means, variances, h, dx, reach, centred):
    """E[outermost(h(Y))], for Y over all the returns but the outermost, listed from the outside in."""
    offsets = dx * np.arange(-int(reach / dx), int(reach / dx) + 1)
    centres = [0.0]  # of h(Y), from the inside out
    for mean in means[::-1]:
        centres.append(float(h(centres[-1] + mean)))
    function = outermost
    for mean, variance, centre in zip(means, variances, centres[-2::-1], strict=True):
        y = offsets + (centre + mean if centred else 0.0)
        moves = offsets[np.abs(offsets) <= _DEVIATIONS * variance**0.5 + variance + abs(mean)]
        density = np.exp(-((moves - mean) ** 2) / (2 * variance))
        smoothed = np.correlate(function(h(y)), density / density.sum(), "same")
        spline = CubicSpline(y, smoothed)

        def function(point, spline=spline, y=y):
            return spline(np.clip(point, y[0], y[-1]))

    return float(function(0.0))


def path_recursion(request, fineness):
    model, contract = request["model"], request["product"]
    sign, floats, is_asian = sign_of(contract), contract["strike"] == "floating", contract["type"] == "asian"
    dates = dates_of(contract["fixings" if is_asian else "monitoring"], contract["maturity"])
    usual, times = Market(model, Bump()), np.append(0, dates)
    variance, carry = usual.variance(times), np.abs(usual.interest(times) - usual.yielded(times))
    dx = variance.min() ** 0.5 / _CELLS_PER_PERIOD[contract["type"]] / fineness
    reach = (
        _DEVIATIONS * (variance.sum() ** 0.5 + variance.max() ** 0.5) + 2 * variance.sum() + 2 * carry.sum()
    )

    def value(bump):
        market, times = Market(model, bump), np.append(bump.elapsed, dates)
        spot, variance, carry = (
            market.spot,
            market.variance(times),
            market.interest(times) - market.yielded(times),
        )
        discount, delivered = (
            np.exp(-market.interest(times).sum()),
            spot * np.exp(-market.yielded(times).sum()),
        )

        def expectation(outermost, h, means=carry[1:] - variance[1:] / 2, variances=variance[1:]):
            return _expectation(outermost, means, variances, h, dx, reach, centred=is_asian)

        def add_one(y):
            return np.logaddexp(0, y)

        if is_asian and floats:  # with the spot as numeraire, the average over the last spot runs backwards
            share, means = 1 / dates.size, -(carry + variance / 2)[:0:-1]

            def option(y):
                return black(share * np.exp(y + means[0] + variance[-1] / 2), 1 - share, variance[-1], -sign)

            return delivered * expectation(option, add_one, means[1:], variance[-2:0:-1])
        first_forward = spot * np.exp(carry[0])
        if is_asian:
            strike, share = contract["strike"], first_forward / dates.size
            return discount * expectation(
                lambda y: black(share * np.exp(y), strike, variance[0], sign), add_one
            )

        side = -sign if floats else sign
        to_beat = spot if floats else side * max(side * spot, side * contract["strike"])
        beyond = expectation(
            lambda y: black(first_forward * np.exp(y), to_beat, variance[0], side),
            lambda y: side * np.maximum(side * y, 0),
        )
        return _lookback(contract, discount, delivered, to_beat, beyond)

    return value


def _lookback(contract, discount, delivered, to_beat, beyond):
    """From how far the extreme is expected to pass the further of the spot and the strike."""
    sign = sign_of(contract)
    if contract["strike"] == "floating":
        return sign * (delivered - discount * to_beat) + discount * beyond
    return discount * (sign * (to_beat - contract["strike"]) + beyond)


def reflection(request, fineness):
    """A continuous lookback with flat parameters. For a drift m and variance v over the whole life,

    P(the maximum of the log return > b) = N((m - b) / sqrt(v)) + exp(2 m b / v) N(-(m + b) / sqrt(v)).
    """
    model, contract = request["model"], request["product"]
    floats = contract["strike"] == "floating"
    side = -sign_of(contract) if floats else sign_of(contract)

    def value(bump):
        market, life = Market(model, bump), [bump.elapsed, contract["maturity"]]
        [interest], [yielded], [v] = market.interest(life), market.yielded(life), market.variance(life)
        spot, m = market.spot, side * (interest - yielded - v / 2)
        to_beat = spot if floats else side * max(side * spot, side * contract["strike"])
        spacing = np.linspace(0, 1, 40 * fineness) ** 2
        b, db = gauss_legendre(side * np.log(to_beat / spot) + spacing * (10 * v**0.5 + abs(m) + v))
        probability = np.exp(log_ndtr((m - b) / v**0.5)) + np.exp(2 * m * b / v + log_ndtr(-(m + b) / v**0.5))
        beyond = spot * (np.exp(side * b) * probability) @ db
        return _lookback(contract, np.exp(-interest), spot * np.exp(-yielded), to_beat, beyond)

    return value
