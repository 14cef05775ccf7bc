"""An asset's fitted local volatility, how it follows the bumps of a Greek, and what to tell of the fit.

Under a bump the quotes stay put by strike, and the surface is fitted again. That is done once, at a small
move each way; any other move takes the parabola through those two fits and the first.
"""

from dataclasses import astuple, replace
from functools import cached_property

import numpy as np

from quietpath.api.errors import InvalidRequestError
from quietpath.api.models.surface import GROSS_SHARE
from quietpath.market.forwards import ForwardCurve
from quietpath.market.surfaces import ImpliedSurface, LocalSurface
from quietpath.models.calibrations import Arrays, Calibrations
from quietpath.models.smile.dupire import Smiles
from quietpath.models.smile.parameters import Parameters, levels_of
from quietpath.models.smile.surface_fit import Bumped, fit, refit
from quietpath.numerics.arrays import Array, Vector

_METHOD = np.array([1])  # part of an artifact's key: raise it whenever the parameters' meaning changes
_MOVE = 0.04  # of a forward, in deviations: about a cell of the grid
_RISE = 0.005  # of the least quote
_NOTABLE_MISS = 0.015  # of a quote: a third of a point at 20%
_NOTABLE_WING_MISS = 0.05  # the same further out, where a price is tiny
_HOPELESS_MISS = 3 * GROSS_SHARE  # of a quote that is near the money
_NEAR_DEVIATIONS = 3
_MOST_NAMED = 8


class FittedSurface:
    def __init__(self, quotes: ImpliedSurface, forward: ForwardCurve, calibrations: Calibrations) -> None:
        self.quotes, self.forward, self.calibrations = quotes, forward, calibrations
        self.smiles = smiles = Smiles.of(quotes, forward)
        self.fitted = calibrations.fitted("surface", [_METHOD, *astuple(smiles)], lambda: fit(smiles))
        self.parameters, (self.level_times, self.levels) = Parameters(smiles), levels_of(smiles)
        self.misses = self.fitted["implied"] - quotes.volatilities
        self._refuse_if_hopeless()

    def surface(self, log_spot: float, volatility: float, rate: float) -> LocalSurface:
        """After these moves. It is a function of the spot over the forward as that was before them."""
        coefficients, log_levels = self.fitted["coefficients"], np.log(self.levels)
        if log_spot or volatility or rate:
            moves = np.array([log_spot, volatility, rate]) / self._moves
            weights = np.concatenate([moves * (moves + 1), moves * (moves - 1)]) / 2  # of the refits
            coefficients = coefficients + weights @ (self._refits["coefficients"] - coefficients)
            log_levels = log_levels + weights @ (np.log(self._refits["levels"]) - log_levels)
        return self.parameters.surface(coefficients, self.level_times, np.exp(log_levels))

    def prepare_for_bumps(self) -> Arrays:
        return self._refits

    @cached_property
    def _moves(self) -> Vector:
        """Of the log spot, the quotes and the rate."""
        smiles = self.smiles
        rate = _MOVE * np.min(smiles.deviations / smiles.expiries)
        return np.array([_MOVE * smiles.deviations.min(), _RISE * smiles.volatilities.min(), rate])

    @cached_property
    def _refits(self) -> Arrays:
        markets = [self._bumped(*move) for move in np.vstack([np.diag(self._moves), -np.diag(self._moves)])]
        inputs: list[Array] = [_METHOD, *astuple(self.smiles)]
        inputs += [array for market in markets for array in astuple(market.smiles)]
        return self.calibrations.fitted(
            "surface_refits", inputs, lambda: refit(self.smiles, self.fitted, markets)
        )

    def _bumped(self, log_spot: float, volatility: float, rate: float) -> Bumped:
        forward = replace(self.forward, spot=self.forward.spot * np.exp(log_spot), rate_shift=rate)
        quotes = replace(self.quotes, volatilities=self.quotes.volatilities + volatility)
        return Bumped(
            Smiles.of(quotes, forward),
            lambda times: np.log(forward.at(times) / self.forward.at(times)),
            bool(volatility),
        )

    @property
    def calibration_error(self) -> float:
        return float(np.abs(self.misses).max())

    @cached_property
    def _shares_missed(self) -> Vector:
        """Of each quote that is near the money; 0 for the rest."""
        smiles = self.smiles
        is_near = np.abs(smiles.log_strikes) < _NEAR_DEVIATIONS * smiles.volatilities * smiles.root_times
        return is_near * np.abs(self.misses) / smiles.volatilities

    @property
    def _are_notable(self) -> Array:
        is_far_off = np.abs(self.misses) > _NOTABLE_WING_MISS * self.smiles.volatilities
        return is_far_off | (self._shares_missed > _NOTABLE_MISS)

    def _refuse_if_hopeless(self) -> None:
        if self._shares_missed[worst := int(self._shares_missed.argmax())] > _HOPELESS_MISS:
            message = (
                f"is too far from its neighbours for a smooth surface, which gives {self._change(worst)}"
            )
            raise InvalidRequestError.at(self.quotes.names[worst], f"{message}; correct it, or make it null")

    def _change(self, quote: int) -> str:
        return f"{self.fitted['implied'][quote]:.4f} for {self.quotes.volatilities[quote]:.4f}"

    def warnings(self) -> list[str]:
        names, found = self.quotes.names, []
        involved = sorted(self.quotes.arbitrageable, key=lambda quote: -abs(self.misses[quote]))
        if involved:
            listed = ", ".join(names[quote] for quote in sorted(involved[:_MOST_NAMED]))
            listed += f" and {len(involved) - _MOST_NAMED} more" if len(involved) > _MOST_NAMED else ""
            found.append(
                f"The quotes {listed} allow a small arbitrage, which was repaired. The largest change is "
                f"{abs(self.misses[involved[0]]):.4f}, to {names[involved[0]]}: {self._change(involved[0])}."
            )
        worst = int((np.abs(self.misses) * self._are_notable).argmax())
        if self._are_notable[worst] and worst not in involved[:1]:
            found.append(
                f"The surface is smoother than its quotes: at {names[worst]} it has {self._change(worst)}."
            )
        return found
