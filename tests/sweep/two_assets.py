"""Baskets of two Black-Scholes assets with flat parameters."""

import functools
from itertools import pairwise

import numpy as np
from scipy import fft
from scipy.stats import norm

from tests.sweep.scenario import Bump, Market, black, dates_of, gauss_legendre, sign_of

_DEVIATIONS = 7.5
_CELLS = 256
_NODES_A_DEVIATION, _STEPS_A_VARIANCE = 10, 3  # of the lattice; a third of the paths then leave their node
_ASKEW = 1.118  # so that no straight boundary runs along the grid's diagonal, where its errors add up


def _law(model, bump, start, end):
    """The discount, and the mean and deviation of each log return."""
    markets, period = [Market(model, bump, asset) for asset in (0, 1)], [start, end]
    [interest] = markets[0].interest(period)
    variances = np.concatenate([market.variance(period) for market in markets])
    yields = np.concatenate([market.yielded(period) for market in markets])
    return np.exp(-interest), interest - yields - variances / 2, np.sqrt(variances)


def _spots(model, bump):
    return np.array([Market(model, bump, asset).spot for asset in (0, 1)])


def quadrature(request, fineness):
    """European: given the first asset, the option is Black's on the second."""
    model, contract = request["model"], request["product"]
    sign, strike, weights = sign_of(contract), contract["strike"], np.array(contract["weights"])
    rho = model["correlation"]

    def value(bump):
        discount, means, deviations = _law(model, bump, bump.elapsed, contract["maturity"])
        holdings = weights * _spots(model, bump) * np.exp(means)
        corner = np.log(max(strike / holdings[0], 1e-300)) / deviations[0]
        z, dz = gauss_legendre(np.union1d(np.linspace(-10, 13, 60 * fineness), np.clip(corner, -10, 13)))
        first, left = holdings[0] * np.exp(deviations[0] * z), (1 - rho**2) * deviations[1] ** 2
        second = holdings[1] * np.exp(rho * deviations[1] * z + left / 2)
        if contract["combine"] == "sum":
            turn = np.sign(weights[1])
            given = black(abs(second), turn * (strike - first), left, sign * turn)
        elif (contract["combine"] == "max") == (sign > 0):  # either asset can pay
            banked = np.maximum(sign * (first - strike), 0)
            given = banked + black(second, strike + sign * banked, left, sign)
        else:  # both must: a spread of options on the second
            cap = strike + sign * np.maximum(sign * (first - strike), 0)
            given = black(second, strike, left, sign) - black(second, cap, left, sign)
        return discount * (given * norm.pdf(z)) @ dz

    return value


def convolution(request, fineness):
    """Bermudan: backward induction by Fourier transform in the plane; the first period by quadrature."""
    model, contract = request["model"], request["product"]
    dates, rho = dates_of(contract["exercise"]["dates"], contract["maturity"]), model["correlation"]
    _, drifts, deviations = _law(model, Bump(), 0, dates[-1])
    cells = _CELLS * fineness
    widths = 2 * (_DEVIATIONS * deviations + np.abs(drifts)) / cells * [1, _ASKEW]
    x, y = np.log(model["spot"])[:, None] + widths[:, None] * (np.arange(cells) - cells / 2)
    u, v = 2 * np.pi * fft.fftfreq(cells, widths[0])[:, None], 2 * np.pi * fft.rfftfreq(cells, widths[1])
    a, b = contract["weights"]
    underlying = {
        "sum": lambda s, t: a * s + b * t,
        "max": lambda s, t: np.maximum(a * s, b * t),
        "min": lambda s, t: np.minimum(a * s, b * t),
        "geometric": lambda s, t: s**a * t**b,
    }[contract["combine"]](np.exp(x)[:, None], np.exp(y))
    payoff = np.maximum(sign_of(contract) * (underlying - contract["strike"]), 0)

    @functools.cache
    def at_first_date(bump):
        discount, (m, n), (s, t) = _law(model, bump, 0, dates[0])  # the periods are all alike
        step = discount * np.exp(
            1j * (u * m + v * n) - ((u * s) ** 2 + 2 * rho * u * s * v * t + (v * t) ** 2) / 2
        )
        values = payoff
        for _ in pairwise(dates):
            values = np.maximum(fft.irfft2(step * fft.rfft2(values), payoff.shape), payoff)
        return values

    def value(bump):
        discount, means, (s, t) = _law(model, bump, bump.elapsed, dates[0])
        centre = np.log(_spots(model, bump)) + means
        p, q = (x[:, None] - centre[0]) / s, (y - centre[1]) / t
        density = np.exp(-(p**2 - 2 * rho * p * q + q**2) / (2 * (1 - rho**2)))
        later = Bump(0, bump.volatility, bump.rate, 0, bump.asset if bump.volatility else 0)
        return discount * np.sum(density * at_first_date(later)) / density.sum()

    return value


def ridge_lattice(request, fineness):
    """The price of an American on a maximum or a minimum with equal weights, by explicit differences.

    v is the gap between the log spots, and u is the part of the first that is independent of it. The payoff's
    ridge v = 0 lies on the lattice and no move can jump it, so the error is of second order.
    """
    model, contract = request["model"], request["product"]
    discount, drifts, (s, t) = _law(model, Bump(), 0, contract["maturity"])
    first, second = np.log(model["spot"])
    gap, gap_drift = first - second, drifts[0] - drifts[1]
    gap_variance = s**2 - 2 * model["correlation"] * s * t + t**2
    loading = (s**2 - model["correlation"] * s * t) / gap_variance  # of the first log spot on v
    du, dv = np.sqrt([s**2 - loading**2 * gap_variance, gap_variance]) / _NODES_A_DEVIATION
    dv = abs(gap) / np.ceil(abs(gap) / dv) if gap else dv
    steps = int(_STEPS_A_VARIANCE * gap_variance / dv**2 + 1) * fineness**2
    du, dv = du / fineness, dv / fineness
    rows, columns = 5 * _NODES_A_DEVIATION * fineness, int((5 * gap_variance**0.5 + abs(gap_drift)) / dv)
    u, v = du * np.arange(-rows, rows + 1)[:, None], gap + dv * np.arange(-columns, columns + 1)
    lead = np.maximum(-v, 0) if contract["combine"] == "max" else np.minimum(-v, 0)
    today = np.exp(first + u + loading * (v - gap) + lead)
    u_probability = (_NODES_A_DEVIATION * fineness) ** 2 / steps / 2
    v_move = gap_drift / steps / dv
    v_probability = (gap_variance / steps / dv**2 + v_move**2) / 2

    def payoff(step):
        underlying = today * np.exp((drifts[0] - loading * gap_drift) * step / steps)
        return np.maximum(sign_of(contract) * (underlying - contract["strike"]), 0)

    values = payoff(steps)
    for step in reversed(range(steps)):
        values[1:-1] += u_probability * np.diff(values, 2, axis=0)
        values[:, 1:-1] += v_probability * np.diff(values, 2) + v_move / 2 * (values[:, 2:] - values[:, :-2])
        values = np.maximum(discount ** (1 / steps) * values, payoff(step))
    return values[rows, columns]
