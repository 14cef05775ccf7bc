"""Barriers and early exercise under Heston, on a grid of log spots and variances.

Time steps are the modified Craig-Sneyd splitting (in 't Hout and Foulon 2010), and American exercise is
Ikonen and Toivanen's. Rates are flat, and a barrier is a continuous knock-out, which is the grid's edge.
tests/sweep/test_oracles.py holds this to QuantLib's grid, whose own error at a barrier is too large to use.
"""

import functools
from itertools import pairwise

import numba
import numpy as np
from scipy.interpolate import RectBivariateSpline

from tests.sweep.scenario import Bump, Market, dates_of, sign_of

_DEVIATIONS = 10  # each way
_SPOT_CELLS, _VARIANCE_CELLS = 130, 28
_STEPS, _LEAST_STEPS = 48, 10  # in all, and between two dates
FINER = 2  # for a variance that reaches zero, where the usual cells leave an error of up to 0.3%
_DAMPING_STEPS = 2
_RINGING = 1e-6  # of the spline, where the option is exercised


def _stencils(nodes):
    """The weights [below, centre, above][node] of first and second derivatives. The ends get none."""
    left, right = np.diff(nodes)[:-1], np.diff(nodes)[1:]
    first = np.array([-right / left, right / left - left / right, left / right]) / (left + right)
    second = 2 * np.array([1 / left, -1 / left - 1 / right, 1 / right]) / (left + right)
    return np.pad(first, ((0, 0), (1, 1))), np.pad(second, ((0, 0), (1, 1)))


def _variance_spread(model, maturity):
    """Return the scale of the variance's tail."""
    return model["xi"] ** 2 * min(maturity, 1 / model["kappa"]) / 2


def variance_nodes(model, maturity, fineness):
    usual, spread = max(model["v0"], model["theta"]), _variance_spread(model, maturity)
    most = 1.5 * usual + 8 * (usual * spread) ** 0.5 + 10 * spread
    stretched = np.linspace(0, np.arcsinh((4 * most / usual) ** 0.5), _VARIANCE_CELLS * fineness + 1)
    return usual / 4 * np.sinh(stretched) ** 2


def variance_bands(model, v):
    """Return the variance's own generator. At its two ends it only drifts, inwards."""
    upwind, second = _stencils(v)
    upwind[1:, 0], upwind[:2, -1] = np.array([-1, 1]) / v[1], np.array([-1, 1]) / (v[-1] - v[-2])
    return second * model["xi"] ** 2 * v / 2 + upwind * model["kappa"] * (model["theta"] - v)


@numba.njit
def _apply(bands, value):
    """Along the first axis."""
    out = bands[1] * value
    out[1:] += bands[0, 1:] * value[:-1]
    out[:-1] += bands[2, :-1] * value[1:]
    return out


@numba.njit
def _solve(bands, step, right):
    """(1 - step x bands) out = right, along the first axis."""
    out, ratio = right.copy(), np.zeros(right.shape)
    for i in range(len(out)):
        for j in range(out.shape[1]):
            below = -step * bands[0, i, j]
            pivot = 1 / (1 - step * bands[1, i, j] - below * ratio[i - 1, j])
            ratio[i, j] = -step * bands[2, i, j] * pivot
            out[i, j] = (right[i, j] - below * out[i - 1, j]) * pivot
    for i in range(len(out) - 2, -1, -1):
        out[i] -= ratio[i] * out[i + 1]
    return out


class _Plane:
    """Values are [log spot, variance]. Those at the log spot's two ends stay as they are at maturity."""

    def __init__(self, request, fineness):
        self.model, self.contract, self.fineness = request["model"], request["product"], fineness
        model, contract, maturity = self.model, self.contract, request["product"]["maturity"]
        exercise, monitoring = contract.get("exercise"), contract.get("monitoring")
        self.american, self.continuous = exercise == "american", monitoring == "continuous"
        self.dates = dates_of(exercise["dates"] if isinstance(exercise, dict) else 1, maturity)

        usual = max(model["v0"], model["theta"])
        spread = _variance_spread(model, maturity)
        self.v = variance_nodes(model, maturity, fineness)

        deviation, today = (usual * maturity) ** 0.5, np.log(model["spot"])
        reach = _DEVIATIONS * ((usual + 2 * spread) * maturity) ** 0.5 + 0.1 * maturity
        low, high = today - reach, today + reach
        centre = np.log(contract.get("barrier", contract["strike"]))
        if self.continuous:
            low, high = (low, centre) if contract["direction"] == "up" else (centre, high)
        width = max(deviation, abs(centre - today)) / 2  # within it, the nodes are nearly even
        ends = np.arcsinh((np.array([low, high]) - centre) / width)
        self.x = centre + width * np.sinh(np.linspace(*ends, _SPOT_CELLS * fineness + 1))
        self.intrinsic = np.maximum(sign_of(contract) * (np.exp(self.x) - contract["strike"]), 0)[:, None]

    def _at_maturity(self):
        """With the corner averaged over its cell, which keeps the error smooth in the cells' width."""
        contract, dx = self.contract, np.gradient(self.x)
        inside = sign_of(contract) * (self.x - np.log(contract["strike"])) / dx + 0.5
        corner = contract["strike"] * dx * inside**2 / 2
        payoff = np.where((inside > 0) & (inside < 1), corner, self.intrinsic[:, 0])
        if self.continuous:
            payoff[-1 if contract["direction"] == "up" else 0] = contract["rebate"]
        return np.outer(payoff, np.ones(self.v.size))

    def _operators(self, rate):
        """Bands along the log spot; along the variance, transposed; and the function for the mixed term."""
        model, v = self.model, self.v
        (x_first, x_second), (v_first, _) = _stencils(self.x), _stencils(v)
        inner = np.pad(np.ones(self.x.size - 2), 1)
        along_x = x_second[:, :, None] * v / 2 + x_first[:, :, None] * (
            rate - model["dividend_yield"] - v / 2
        )
        along_x[1] -= rate * inner[:, None]
        along_v = variance_bands(model, v)
        by_x, by_v = x_first[:, :, None] * v, v_first[:, :, None] * inner * model["rho"] * model["xi"]

        def mixed(value):
            return _apply(by_x, _apply(by_v, value.T.copy()).T.copy())

        return along_x, along_v[:, :, None] * inner, mixed

    def solve(self, rate, elapsed):
        along_x, along_v, mixed = self._operators(rate)

        def split(value):
            return mixed(value), _apply(along_x, value), _apply(along_v, value.T.copy()).T

        def corrected(guess, parts, step):
            guess = _solve(along_x, step, guess - step * parts[1])
            return _solve(along_v, step, (guess - step * parts[2]).T.copy()).T.copy()

        value = self._at_maturity()
        steps = self.fineness * max(int(_STEPS / self.dates.size**0.5), _LEAST_STEPS)
        for start, end in reversed(list(pairwise(np.append(elapsed, self.dates)))):
            value = np.maximum(value, self.intrinsic) if end < self.dates[-1] else value
            premium = np.zeros(value.shape)
            for number, dt in enumerate(
                (end - start) * np.diff(np.sin(np.linspace(0, np.pi / 2, steps + 1)) ** 2)
            ):
                parts = split(value)
                explicit = value + dt * (sum(parts) + premium)
                if number < _DAMPING_STEPS:
                    value = corrected(explicit, parts, dt)
                else:
                    later = split(corrected(explicit, parts, dt / 3))
                    explicit += dt / 3 * (later[0] - parts[0]) + dt / 6 * (sum(later) - sum(parts))
                    value = corrected(explicit, parts, dt / 3)
                if self.american:
                    held = value - dt * premium
                    value = np.maximum(held, self.intrinsic)
                    premium = (value - held) / dt
        return RectBivariateSpline(self.x, self.v, value, kx=5, ky=5)


def craig_sneyd(request, fineness):
    model, plane = request["model"], _Plane(request, fineness)
    solved = functools.cache(plane.solve)

    def value(bump: Bump):
        surface = solved(model["rate"] + bump.rate, bump.elapsed)
        spot, contract = Market(model, bump).spot, request["product"]
        held = surface(np.log(spot), (model["v0"] ** 0.5 + bump.volatility) ** 2).item()
        exercised = sign_of(contract) * (spot - contract["strike"])
        return exercised if plane.american and held < exercised * (1 + _RINGING) else held

    return value


def finer_craig_sneyd(request, fineness):
    return craig_sneyd(request, FINER * fineness)
