"""Chains of option quotes that are made from known models, for tests and benchmarks."""

import math
import random

import QuantLib as ql

from tests import quantlib
from tests.smiles import local_volatility
from tests.support import heston

HESTON = heston(spot=100, kappa=2, theta=0.06, xi=0.6, rho=-0.65, dividend_yield=0.02)
DAYS = 14, 45, 91, 182, 365, 730
TICK = 0.01


def forward_of(model, years):
    return model["spot"] * math.exp((model["rate"] - model["dividend_yield"]) * years)


def strikes_of(model, days, count):
    """Return strikes from 2.6 standard deviations below the forward to 1.7 above it, at 20% a year."""
    deviation, forward = 0.2 * (days / 365) ** 0.5, forward_of(model, days / 365)
    return [
        round(forward * math.exp(deviation * (4.3 * each / (count - 1) - 2.6)), 1) for each in range(count)
    ]


def heston_pricer(model):
    """Return a function of the option, the strike and the days, by QuantLib's Fourier engine."""
    engine = ql.AnalyticHestonEngine(ql.HestonModel(quantlib.heston_process(model)))

    def price(option, strike, days):
        return quantlib.value(
            ql.VanillaOption(quantlib.payoff(option, strike), quantlib.european(days)), engine
        )

    return price


def american_pricer(model, volatility_at):
    """Return the like for Americans, each at its strike's own volatility, by QuantLib's integral equation."""

    def price(option, strike, days):
        process = quantlib.process(
            model["spot"], model["rate"], volatility_at(strike, days), model["dividend_yield"]
        )
        exercise = ql.AmericanExercise(quantlib.TODAY, quantlib.TODAY + days)
        return quantlib.value(
            ql.VanillaOption(quantlib.payoff(option, strike), exercise), ql.QdFpAmericanEngine(process)
        )

    return price


def skew(strike, days):
    distance = math.log(strike / 100) / (0.1 + days / 365) ** 0.5
    return 0.24 - 0.07 * math.tanh(2 * distance) + 0.03 * distance**2


def exact_quotes(pricer, model=HESTON, days=DAYS, count=15):
    return [
        {
            "expiry": each / 365,
            "strike": strike,
            "option": option,
            "price": max(pricer(option, strike, each), 0.0),
        }
        for each in days
        for strike in strikes_of(model, each, count)
        for option in ("call", "put")
    ]


def with_spreads(quotes, seed):
    """Return the quotes as bids and asks in whole ticks, whose middles are a little off the true prices."""
    chance, quoted = random.Random(seed), []
    for quote in quotes:
        half_spread = 0.01 + 0.006 * quote["price"]
        middle = quote["price"] + chance.uniform(-0.4, 0.4) * half_spread
        bid, ask = math.floor((middle - half_spread) / TICK), math.ceil((middle + half_spread) / TICK)
        terms = {name: quote[name] for name in ("expiry", "strike", "option")}
        quoted.append(terms | {"bid": max(bid * TICK, 0.0), "ask": ask * TICK})
    return quoted


def on_a_chain(quotes, model=HESTON, exercise="european", **more):
    """Return the model of a chain, with no yield and no forwards."""
    surface = {"kind": "prices", "exercise": exercise, "quotes": quotes}
    return local_volatility(surface, model["spot"], model["rate"], **more)


def heston_helpers(model, smile):
    """Return QuantLib's calibration helpers for a model's implied quotes, whose expiries are whole days."""
    rate, dividend_yield = quantlib.flat(smile["rate"]), quantlib.flat(smile.get("dividend_yield", 0.0))
    engine, helpers = ql.AnalyticHestonEngine(model), []
    surface = smile["surface"]
    for years, strikes, row in zip(
        surface["times"], surface["strikes"], surface["volatilities"], strict=True
    ):
        for strike, volatility in zip(strikes, row, strict=True):
            terms = ql.Period(round(365 * years), ql.Days), ql.NullCalendar(), smile["spot"], strike
            error = ql.BlackCalibrationHelper.ImpliedVolError
            helpers.append(
                ql.HestonModelHelper(*terms, quantlib.quote(volatility), rate, dividend_yield, error)
            )
            helpers[-1].setPricingEngine(engine)
    return helpers


def quantlib_s_heston_error(smile):
    """Return the root-mean-square miss of QuantLib's own Heston fit, from the start of its documentation."""
    start = {"v0": 0.1, "kappa": 1.0, "theta": 0.1, "xi": 0.5, "rho": -0.5}
    model = ql.HestonModel(quantlib.heston_process(smile | start))
    helpers = heston_helpers(model, smile)
    model.calibrate(
        helpers, ql.LevenbergMarquardt(1e-8, 1e-8, 1e-8), ql.EndCriteria(400, 40, 1e-8, 1e-8, 1e-8)
    )
    return math.sqrt(sum(each.calibrationError() ** 2 for each in helpers) / len(helpers))


def skewed_smile(days=DAYS, count=9):
    """Return implied quotes that no Heston model fits exactly."""
    strikes = [strikes_of(HESTON, each, count) for each in days]
    rows = [[skew(strike, each) for strike in own] for each, own in zip(days, strikes, strict=True)]
    surface = {"times": [each / 365 for each in days], "strikes": strikes, "volatilities": rows}
    return local_volatility(surface, HESTON["spot"], HESTON["rate"], dividend_yield=HESTON["dividend_yield"])
