"""One asset under Black-Scholes or Merton, by backward induction on an even grid of log spots.

Between dates the value is convolved with the exact transition law, by Fourier transform (Lord, Fang, Bervoets
and Oosterlee 2008). Under American exercise or a continuous barrier it takes Crank-Nicolson steps instead,
with the constraint by Ikonen and Toivanen's (2004) splitting and the jumps by Adams-Bashforth.
"""

import functools
from itertools import pairwise

import numba
import numpy as np
from scipy import fft
from scipy.interpolate import CubicSpline

from tests.sweep.scenario import Bump, Market, dates_of, knots_of, sign_of

_DEVIATIONS = 9  # each way
_CELLS_PER_DEVIATION = 100
_CELLS_PER_PERIOD = 12  # of the deviation between two dates
_RINGING = 1e-10  # of the spline, where the option is exercised
_MOST_CELLS = 12_000
_STEPS, _LEAST_STEPS = 300, 40  # of Crank-Nicolson: in all, and between two dates


@numba.njit
def _implicit_step(right, below, centre, above, first, last):
    """Solves a tridiagonal system on rows first to last, whose neighbours outside keep their values."""
    out, ratio = right.copy(), np.zeros(right.size)
    for i in range(first, last + 1):
        pivot = 1 / (centre - below * ratio[i - 1])
        ratio[i], out[i] = above * pivot, (right[i] - below * out[i - 1]) * pivot
    for i in range(last, first - 1, -1):
        out[i] -= ratio[i] * out[i + 1]
    return out


class Grid:
    def __init__(self, request, fineness):
        self.model, self.contract, self.fineness = request["model"], request["product"], fineness
        model, contract, maturity = self.model, self.contract, request["product"]["maturity"]
        exercise, monitoring = contract.get("exercise"), contract.get("monitoring")
        self.american, self.continuous = exercise == "american", monitoring == "continuous"
        self.exercise_dates = dates_of(exercise["dates"] if isinstance(exercise, dict) else None, maturity)
        self.monitoring_dates = dates_of(monitoring, maturity)
        self.dividends = {each["time"]: each for each in model.get("dividends", [])}
        knots = knots_of(model)
        dates = [
            *self.exercise_dates,
            *self.monitoring_dates,
            *self.dividends,
            *knots[knots < maturity],
            maturity,
        ]
        self.dates = np.unique(np.minimum(dates, maturity))
        self.intensity = model.get("jump_intensity", 0.0)
        self._lay_out(Market(model, Bump()), np.append(0, self.dates))

    def _lay_out(self, market, times):
        model, variance = self.model, market.variance(times)
        deviation, drift = variance.sum() ** 0.5, np.abs(market.interest(times) - market.yielded(times)).sum()
        jump = np.hypot(model.get("jump_mean", 0), model.get("jump_volatility", 0))
        reach = _DEVIATIONS * np.hypot(deviation, jump * (0.5 + self.intensity * times[-1]) ** 0.5)
        reach += self._drift(market, times) + deviation**2 / 2
        dx = min(deviation / _CELLS_PER_DEVIATION, np.median(variance) ** 0.5 / _CELLS_PER_PERIOD)
        if self.american:  # the value bends within variance / drift of the exercise boundary
            dx = min(dx, deviation**2 / (drift + 1e-9) / _CELLS_PER_DEVIATION)
        self._place(max(dx, 2 * reach / _MOST_CELLS), reach)

    def _drift(self, market, times):
        """The most that rates and dividends move the log spot."""
        drops = sum(
            each.get("amount", 0) / market.spot + each.get("fraction", 0) for each in self.dividends.values()
        )
        return np.abs(market.interest(times) - market.yielded(times)).sum() + 2 * drops

    def _place(self, dx, reach):
        model, self.dx = self.model, dx / self.fineness
        dx = self.dx
        # A continuous barrier lies on a node, and a dated one on the edge of a cell.
        origin = np.log(self.contract.get("barrier", self.contract["strike"])) + (
            0 if self.continuous else dx / 2
        )
        first = int((np.log(model["spot"]) - reach - origin) / dx)
        self.x = origin + dx * (first + np.arange(fft.next_fast_len(int(2 * reach / dx), real=True)))
        self.spots, self.damping = np.exp(self.x), np.exp((self.x - np.log(model["spot"])) / 2)
        self.z = 0.5 + 2j * np.pi * fft.rfftfreq(self.x.size, dx)
        mean, half_variance = model.get("jump_mean", 0), model.get("jump_volatility", 0) ** 2 / 2
        self.jumps = self.intensity * np.expm1(self.z * mean + self.z**2 * half_variance)
        self.compensator = self.intensity * np.expm1(mean + half_variance)

    def _filtered(self, value, multiplier):
        return self.damping * fft.irfft(multiplier * fft.rfft(value / self.damping), value.size)

    def payoff(self):
        """With the corner averaged over its cell, which keeps the error smooth in the cells' width."""
        sign, strike = sign_of(self.contract), self.contract["strike"]
        inside = np.clip(sign * (self.x - np.log(strike)) / self.dx + 0.5, 0, 1)
        if self.contract["type"] == "digital":
            return self.contract["cash"] * inside
        corner = (inside > 0) & (inside < 1)
        return np.where(corner, strike * self.dx * inside**2 / 2, np.maximum(sign * (self.spots - strike), 0))

    def solve(self, market, value, knocked):
        """The value today, from that at maturity. `knocked` is its worth at a hit, if it has a barrier."""
        hit = np.zeros(value.size, bool)
        if knocked is not None:
            side = 1 if self.contract["direction"] == "up" else -1
            hit = side * (self.x - np.log(self.contract["barrier"])) > -self.dx / 4
        intrinsic = np.maximum(sign_of(self.contract) * (self.spots - self.contract["strike"]), 0)
        for start, end in reversed(list(pairwise(np.append(market.bump.elapsed, self.dates)))):
            exercisable = self.american or end in self.exercise_dates
            if knocked is not None and (self.continuous or end in self.monitoring_dates):
                value = np.where(hit, knocked, value)
            if exercisable and end < self.dates[-1]:
                value = np.maximum(value, intrinsic)
            if end in self.dividends:
                # A spot that is wiped out must not land on the grid's edge, where the transform wraps round.
                amount, fraction = (self.dividends[end].get(name, 0) for name in ("amount", "fraction"))
                floor = np.clip(amount / 4, self.spots[0], self.spots[self.spots.size // 4])
                after = np.log(np.maximum((self.spots - amount) * (1 - fraction), floor))
                value = CubicSpline(self.x, value)(after)
                value = np.maximum(value, intrinsic) if exercisable else value
                value = np.where(hit, knocked, value) if self.continuous and knocked is not None else value
            value = self._across(market, value, start, end, hit, intrinsic)
        kept = np.flatnonzero(~hit | np.roll(~hit, 1) | np.roll(~hit, -1)) if self.continuous else slice(None)
        return CubicSpline(self.x[kept], value[kept])

    def _across(self, market, value, start, end, hit, intrinsic):
        if self.american or (self.continuous and hit.any()):
            return self._crank_nicolson(market, value, start, end, hit, intrinsic)
        return self._convolved(market, value, start, end)

    def _terms(self, market, start, end):
        [interest], [yielded], [variance] = (
            f([start, end]) for f in (market.interest, market.yielded, market.variance)
        )
        return interest, interest - yielded - variance / 2 - self.compensator * (end - start), variance

    def _convolved(self, market, value, start, end):
        interest, drift, variance = self._terms(market, start, end)
        exponent = self.z * drift + self.z**2 * variance / 2 + self.jumps * (end - start) - interest
        return self._filtered(value, np.exp(exponent))

    def _crank_nicolson(self, market, value, start, end, hit, intrinsic):
        """Steps are short at the period's end, where the value has corners, and the first four are implicit.
        They are short at its start too, which damps the ripples that an exercise boundary leaves."""
        interest, drift, variance = self._terms(market, start, end)
        diffusion, convection = variance / (2 * self.dx**2), drift / (2 * self.dx)
        below, centre, above = diffusion - convection, -2 * diffusion - interest, diffusion + convection
        length = end - start if end > self.dates[0] else end  # the same under any bump
        steps = self.fineness * max(int(_STEPS * (length / self.dates[-1]) ** 0.5), _LEAST_STEPS)
        alive = np.flatnonzero(~hit[1:-1]) + 1
        premium, earlier_jumps, earlier_share = np.zeros(value.size), None, None
        for step, share in enumerate(np.diff(np.sin(np.linspace(0, np.pi / 2, steps + 1)) ** 2)):
            implicit = share if step < 4 else share / 2
            change = np.zeros(value.size)
            change[1:-1] = (share - implicit) * (
                below * value[:-2] + centre * value[1:-1] + above * value[2:]
            )
            if self.intensity:
                jumps = self._filtered(value, self.jumps) * (end - start)
                slope = 0 if earlier_jumps is None else (jumps - earlier_jumps) / earlier_share
                change += share * (jumps + slope * share / 2)
                earlier_jumps, earlier_share = jumps, share
            right = np.where(hit, value, value + change + share * premium)
            value = _implicit_step(
                right, -implicit * below, 1 - implicit * centre, -implicit * above, *alive[[0, -1]]
            )
            if self.american:
                held = value - share * premium
                value = np.maximum(held, intrinsic)
                premium = (value - held) / share
        return value


def backward_induction(request, fineness, kind=Grid):
    grid, contract = kind(request, fineness), request["product"]

    @functools.cache
    def solved(volatility, rate, elapsed):
        market, rebate = Market(grid.model, Bump(0, volatility, rate, elapsed)), contract.get("rebate", 0.0)
        if "barrier" not in contract:
            return [grid.solve(market, grid.payoff(), None)]
        if contract["knock"] == "out":
            return [grid.solve(market, grid.payoff(), rebate)]
        # A knock-in is the European option, and a knock-out of the rebate less that option.
        return [grid.solve(market, grid.payoff(), None), grid.solve(market, rebate - grid.payoff(), 0.0)]

    def value(bump):
        spot = Market(grid.model, bump).spot
        held = float(sum(part(np.log(spot)) for part in solved(bump.volatility, bump.rate, bump.elapsed)))
        exercised = sign_of(contract) * (spot - contract["strike"])
        return exercised if grid.american and held < exercised * (1 + _RINGING) else held

    return value
