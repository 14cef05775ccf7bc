"""One asset under local volatility, by Crank-Nicolson steps on the even grid of grid.py."""

import numba
import numpy as np

import quietpath
from quietpath.problem import resolve
from tests.sweep.grid import Grid, backward_induction
from tests.sweep.scenario import Bump

_DEVIATIONS = 8  # each way, at the largest volatility
_CELLS_PER_DEVIATION, _CELLS_PER_PERIOD = 100, 12
_MOST_CELLS = 4000
_STEPS, _LEAST_STEPS = 250, 24  # in all, and between two dates


def given_volatility(model):
    """sigma(time, spots) of a local grid: linear in the spot and in time, and flat outside."""
    surface = model["surface"]

    def volatility(time, spots):
        shares = [np.interp(time, surface["times"], row) for row in np.eye(len(surface["times"]))]
        rows = zip(shares, surface["volatilities"], strict=True)
        return sum(share * np.interp(spots, surface["strikes"], row) for share, row in rows if share)

    return volatility


def fitted_volatility(request):
    """The fit defines the model, so it is taken from the library; all that is done with it is independent."""
    fit = resolve(quietpath.PriceRequest.model_validate(request)).model.fits[0]
    surface = fit.surface(0, 0, 0)

    def volatility(time, spots):
        shares = [np.interp(time, surface.times, row) for row in np.eye(surface.times.size)]
        points = np.log(spots / fit.forward.at(np.array([time])))
        slices = sum(share * surface.at(index, points) for index, share in enumerate(shares) if share)
        return surface.levels[np.searchsorted(surface.level_times, time)] * slices

    return volatility, surface.level_times


@numba.njit
def _theta_step(value, below, above, interest, implicit, source, first, last):
    out, ratio = value.copy(), np.zeros(value.size)
    for i in range(first, last + 1):
        centre = below[i] + above[i] + interest
        change = below[i] * value[i - 1] - centre * value[i] + above[i] * value[i + 1]
        pivot = 1 / (1 + implicit * (centre - below[i] * ratio[i - 1]))
        ratio[i] = implicit * above[i] * pivot
        out[i] = (value[i] + (1 - implicit) * change + source[i] + implicit * below[i] * out[i - 1]) * pivot
    for i in range(last, first - 1, -1):
        out[i] += ratio[i] * out[i + 1]
    return out


class LocalGrid(Grid):
    def __init__(self, request, fineness):
        is_given = request["model"]["surface"].get("kind") == "local"
        self.volatility, self.jumps_at = (
            (given_volatility(request["model"]), []) if is_given else fitted_volatility(request)
        )
        super().__init__(request, fineness)

    def _lay_out(self, market, times):
        spot, maturity = self.model["spot"], times[-1]
        at_the_money = self.volatility(maturity / 2, np.array([spot]))[0]
        around = spot * np.exp(at_the_money * maturity**0.5 * np.linspace(-4, 4, 17))
        widest = (
            np.mean([self.volatility(share * maturity, around).max() for share in (0.2, 0.5, 0.9)])
            * maturity**0.5
        )
        reach = _DEVIATIONS * widest + widest**2 / 2 + self._drift(market, times)
        shortest = min(np.median(np.diff(times)), maturity * (_CELLS_PER_PERIOD / _CELLS_PER_DEVIATION) ** 2)
        self._place(max(at_the_money * shortest**0.5 / _CELLS_PER_PERIOD, 2 * reach / _MOST_CELLS), reach)

    def _across(self, market, value, start, end, hit, intrinsic):
        length = end - start if end > self.dates[0] else end  # the same under any bump
        steps = self.fineness * max(int(_STEPS * (length / self.dates[-1]) ** 0.5), _LEAST_STEPS)
        times = end - (end - start) * np.sin(np.linspace(0, np.pi / 2, steps + 1)) ** 2
        times = np.union1d(times, [time for time in self.jumps_at if start < time < end])[::-1]
        interests, carries = -market.interest(times), -market.own_carry(times)
        alive = np.flatnonzero(~(hit & self.continuous)[1:-1]) + 1
        premium = np.zeros(value.size)
        for step, years in enumerate(-np.diff(times)):
            sigma = np.maximum(
                self.volatility(times[step] - years / 2, self.spots) + market.bump.volatility, 0
            )
            drift = carries[step] - years * (sigma**2 / 2 + market.quanto_loading * sigma)
            diffusion, convection = years * sigma**2 / (2 * self.dx**2), drift / (2 * self.dx)
            terms = diffusion - convection, diffusion + convection, interests[step]
            value = _theta_step(value, *terms, 1.0 if step < 4 else 0.5, years * premium, *alive[[0, -1]])
            if self.american:
                held = value - years * premium
                value = np.maximum(held, intrinsic)
                premium = (value - held) / years
        return value


def local_induction(request, fineness):
    return backward_induction(request, fineness, LocalGrid)


def price_alone(request):
    """Of a fitted surface, whose Greeks are defined by fitting again."""
    coarse, fine = (local_induction(request, fineness)(Bump()) for fineness in (1, 2))
    return {"price": (fine + (fine - coarse) / 3, abs(fine - coarse))}
