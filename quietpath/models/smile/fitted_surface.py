"""An asset's fitted local volatility, how it follows the bumps of a Greek, and what to tell of the fit.

Under a bump the quotes stay put by strike and expiry, and the surface is fitted again. That is done once, at
a small move each way; any other move takes the parabola through those two fits and the first. A response is
the derivative, in some input, of the coefficients and then of the log levels.

A fit's slices are functions of the spot over its forward. When a rate or a dividend moves, they follow that
forward, as those of a fresh fit would. A move of the spot shifts the forward alike at all times, so there
they stay put in the spot, which leaves their coefficients far less to do.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from quietpath.market.forwards import ForwardCurve
from quietpath.market.surfaces import ImpliedSurface, LocalSurface, dropped_warning
from quietpath.models.calibrations import Arrays, Calibrations
from quietpath.models.smile.levels import Levels
from quietpath.models.smile.parameters import Parameters
from quietpath.models.smile.refit import Bumped, Refit, time_left
from quietpath.models.smile.smiles import Smiles
from quietpath.models.smile.stale_quotes import NEAR_DEVIATIONS, without_stale_quotes
from quietpath.models.smile.surface_fit import fit
from quietpath.numerics.arrays import Array, Matrix, Vector
from quietpath.pauses import pause_point

_METHOD = np.array([3])  # part of an artifact's key: raise it whenever the parameters' meaning changes
_MOVE = 0.04  # of a forward, in deviations: about a cell of the grid
_RISE = 0.005  # of the least quote
_PASSING = 0.01  # of the time to the first expiry or ex-date, which moves a deviation as far as _RISE does
_NOTABLE_MISS = 0.015  # of a quote: a third of a point at 20%
_NOTABLE_WING_MISS = 0.05  # the same further out, where a price is tiny
_MOST_NAMED = 8


def _joined(coefficients: Array, levels: Array) -> Array:
    return np.concatenate([coefficients, np.log(levels)], axis=-1)


class FittedSurface:
    def __init__(
        self, quotes: ImpliedSurface, forward: ForwardCurve, maturity: float, calibrations: Calibrations
    ) -> None:
        self.given, self.forward, self.maturity, self.calibrations = quotes, forward, maturity, calibrations
        self.quotes = quotes = without_stale_quotes(quotes, forward, self._volatilities_fitted_to)
        self.smiles = smiles = Smiles.of(quotes, forward, maturity)
        self.fitted = self._fit(smiles)
        self.parameters, self.levels = Parameters(smiles), Levels.of(smiles)
        self.misses = self.fitted["checked"] - smiles.volatilities
        self._are_copies = np.arange(self.misses.size) >= quotes.volatilities.size

    def _fit(self, smiles: Smiles) -> Arrays:
        return self.calibrations.fitted("surface", [_METHOD, *smiles.key], lambda: fit(smiles))

    def _volatilities_fitted_to(self, quotes: ImpliedSurface) -> Vector:
        return self._fit(Smiles.of(quotes, self.forward, self.maturity))["checked"][: quotes.strikes.size]

    def surface(
        self, log_spot: float, volatility: float, rate: float, time: float = 0.0, change: Vector | None = None
    ) -> LocalSurface:
        """Return the surface after these moves, and after any `change` that a response gives.

        It is a function of years from the valuation date, and of the spot over a forward that has moved with
        the rate or with the input of that response, but not with the spot or with time.
        """
        unmoved = _joined(self.fitted["coefficients"], self.levels.values)
        moved = unmoved if change is None else unmoved + change
        if log_spot or volatility or rate:
            moves = np.array([log_spot, volatility, rate]) / self._moves
            weights = np.concatenate([moves * (moves + 1), moves * (moves - 1)]) / 2  # of the refits
            moved = moved + weights @ (_joined(**self._refits) - unmoved)
        if time:
            moved = moved + time * self.response_to_time
        coefficients, log_levels = np.split(moved, [self.parameters.size])

        def in_calendar(times: Vector) -> Vector:
            return self.forward.elapsed + time + time_left(times, time, self.smiles)

        levels = Levels(in_calendar(self.levels.edges), np.exp(log_levels))
        return self.parameters.at_times(in_calendar(self.parameters.times)).surface(coefficients, levels)

    @cached_property
    def response_to_time(self) -> Vector:
        """Return the response to today's moving forward, per year."""
        passing = _PASSING * min(self.smiles.expiries[0], self.smiles.ex_dates.min(initial=np.inf))
        markets = [
            self._under(replace(self.forward, elapsed=each), self.forward) for each in (passing, -passing)
        ]
        later, earlier = _joined(**self._refitted(markets))
        return (later - earlier) / (2 * passing)

    @cached_property
    def response_to_quotes(self) -> Matrix:
        """Return the response to each given quote, as a column. That to a stale one is zero.

        One step misses the full refit by a percent or so. The columns share that error out, so that together
        they are the response to a parallel rise.
        """

        def respond() -> Arrays:
            source, quotes = self.smiles.source, self.quotes.volatilities.size
            are_copies_of = sparse.eye_array(quotes, format="csr")[source]
            by_quote = self._refit.by_quote()
            pause_point()
            response = by_quote @ are_copies_of
            _, up, _, _, down, _ = _joined(**self._refits)
            missed = (up - down) / (2 * self._moves[1]) - response.sum(axis=1)
            return {"response": response + missed[:, None] / response.shape[1]}

        arrays = self.calibrations.fitted("surface_response", [_METHOD, *self.smiles.key], respond)
        response = np.zeros((len(arrays["response"]), self.given.strikes.size))
        response[:, np.isin(self.given.names, self.quotes.names)] = arrays["response"]
        return response

    def response_to_forward(
        self, after: Callable[[float], ForwardCurve], trial: float, most_fall: float
    ) -> Vector:
        """Return the response to an input that moves the forward.

        `after` gives the forward when the input has moved by some amount, such as `trial`. `most_fall` is how
        far the input may fall.
        """
        smiles = self.smiles
        times = np.append(smiles.expiries, smiles.ex_dates)
        deviations = np.interp(times, smiles.expiries, smiles.deviations)
        effect = np.max(np.abs(np.log(after(trial).at(times) / self.forward.at(times))) / deviations)
        if effect == 0:
            return np.zeros(self.parameters.size + self.levels.values.size)
        rise = _MOVE * abs(trial) / effect
        rise = 2.0 ** np.round(np.log2(rise))  # so that every trial finds the same refits in the cache
        fall = min(rise, most_fall / 2)
        forwards = after(rise), after(-fall)
        up, down = _joined(**self._refitted([self._under(each, read_against=each) for each in forwards]))
        return (up - down) / (rise + fall)

    def change_with_dividends(self, log_move: float) -> Vector:
        """Return the change to the fit once every cash dividend is exp(`log_move`) times as large."""
        move, dividends = self._moves[0], self.forward.dividends

        def market(log_factor: float) -> Bumped:
            scaled = replace(dividends, amounts=dividends.amounts * np.exp(log_factor))
            return self._under(replace(self.forward, dividends=scaled), self.forward)

        refits, x = _joined(**self._refitted([market(move), market(-move)])), log_move / move
        weights = np.array([x * (x + 1), x * (x - 1)]) / 2
        return weights @ (refits - _joined(self.fitted["coefficients"], self.levels.values))

    def prepare_for_bumps(self) -> Arrays:
        return self._refits

    def prepare_for_theta(self) -> Vector:
        return self.response_to_time

    @cached_property
    def _moves(self) -> Vector:
        """Return the sizes of the bumps that are refitted: of the log spot, the quotes and the rate."""
        smiles = self.smiles
        rate = _MOVE * np.min(smiles.deviations / smiles.expiries)
        return np.array([_MOVE * smiles.deviations.min(), _RISE * smiles.volatilities.min(), rate])

    @cached_property
    def _refits(self) -> Arrays:
        """Return the refits after each of those bumps up, and then after each down.

        The volatility at the money has a kink at each quote, which gamma should not see. So it moves by its
        mean slope.
        """
        ups, downs = ([self._bumped(*move) for move in side * np.diag(self._moves)] for side in (1, -1))
        rises = [
            (up.smiles.at_the_money - down.smiles.at_the_money) / 2
            for up, down in zip(ups, downs, strict=True)
        ]
        markets = [
            replace(
                market, smiles=replace(market.smiles, at_the_money=self.smiles.at_the_money + side * rise)
            )
            for side, own in ((1, ups), (-1, downs))
            for market, rise in zip(own, rises, strict=True)
        ]
        return self._refitted(markets)

    @cached_property
    def _refit(self) -> Refit:
        return Refit(self.smiles, self.fitted)

    def _refitted(self, markets: list[Bumped]) -> Arrays:
        inputs: list[Array] = [_METHOD, *self.smiles.key]
        inputs += [array for market in markets for array in market.smiles.key]
        return self.calibrations.fitted("surface_refits", inputs, lambda: self._refit.after(markets))

    def _bumped(self, log_spot: float, volatility: float, rate: float) -> Bumped:
        at_that_rate = replace(self.forward, rate_shift=rate)
        forward = replace(at_that_rate, spot=self.forward.spot * np.exp(log_spot))
        return self._under(forward, at_that_rate, volatility)

    def _under(self, forward: ForwardCurve, read_against: ForwardCurve, volatility: float = 0.0) -> Bumped:
        quotes = replace(self.quotes, volatilities=self.quotes.volatilities + volatility)
        return Bumped(
            Smiles.of(quotes, forward, self.maturity),
            lambda times: np.log(forward.at(times) / read_against.at(times)),
            elapsed=forward.elapsed,
        )

    @property
    def calibration_error(self) -> float:
        return float(np.abs(self.misses[~self._are_copies]).max())

    @property
    def _are_notable(self) -> Array:
        """Return which quotes the fit misses by enough to tell of, beyond any spread."""
        smiles = self.smiles
        is_near = np.abs(smiles.log_strikes) < NEAR_DEVIATIONS * smiles.volatilities * smiles.root_times
        notable = np.where(is_near, _NOTABLE_MISS, _NOTABLE_WING_MISS) * smiles.volatilities
        return np.abs(self.misses) > smiles.spreads / 2 + notable

    def _change(self, quote: int) -> str:
        return f"{self.fitted['checked'][quote]:.4f} for {self.smiles.volatilities[quote]:.4f}"

    def warnings(self) -> list[str]:
        names, found = self.quotes.names, dropped_warning(self.quotes.dropped)
        arbitrageable = np.flatnonzero(np.isin(names, list(self.given.arbitrageable))).tolist()
        involved = sorted(arbitrageable, key=lambda quote: -abs(self.misses[quote]))
        if involved:
            listed = ", ".join(names[quote] for quote in sorted(involved[:_MOST_NAMED]))
            listed += f" and {len(involved) - _MOST_NAMED} more" if len(involved) > _MOST_NAMED else ""
            found.append(
                f"The quotes {listed} allow a small arbitrage, which was repaired. The largest change is "
                f"{abs(self.misses[involved[0]]):.4f}, to {names[involved[0]]}: {self._change(involved[0])}."
            )
        notable_misses = np.abs(self.misses) * self._are_notable
        worst = int(notable_misses[~self._are_copies].argmax())
        if notable_misses[worst] and worst not in involved[:1]:
            found.append(
                f"The surface is smoother than its quotes: at {names[worst]} it has {self._change(worst)}."
            )
        if self._are_copies.any():
            found.append(self._extrapolation_warning(notable_misses * self._are_copies))
        return found

    def _extrapolation_warning(self, notable_misses: Vector) -> str:
        field = self.quotes.names[0].partition(".volatilities")[0]
        warning = (
            f"{field} is extrapolated from its last expiry, at {self.quotes.expiries[-1]:.4g} years, to "
            f"{self.maturity:.4g}. Implied volatility is held flat at a fixed standardised moneyness."
        )
        if notable_misses.any():
            warning += (
                f" To stay free of arbitrage, the model departs from that by {notable_misses.max():.4f}."
            )
        return warning
