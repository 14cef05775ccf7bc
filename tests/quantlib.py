"""QuantLib's markets, as an oracle for tests and a peer for benchmarks."""

import QuantLib as ql

TODAY = ql.Date(4, 1, 2027)
ACT_365 = ql.Actual365Fixed()
ql.Settings.instance().evaluationDate = TODAY


def flat(rate, day_count=ACT_365):
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, day_count))


def quote(value):
    return ql.QuoteHandle(ql.SimpleQuote(value))


def process(spot=100, rate=0.05, volatility=0.2, dividend_yield=0.0, day_count=ACT_365):
    surface = ql.BlackVolTermStructureHandle(
        ql.BlackConstantVol(TODAY, ql.NullCalendar(), volatility, day_count)
    )
    return ql.BlackScholesMertonProcess(
        quote(spot), flat(dividend_yield, day_count), flat(rate, day_count), surface
    )


def heston_process(model):
    terms = [model[name] for name in ("v0", "kappa", "theta", "xi", "rho")]
    return ql.HestonProcess(
        flat(model["rate"]), flat(model.get("dividend_yield", 0.0)), quote(model["spot"]), *terms
    )


def payoff(option, strike):
    return ql.PlainVanillaPayoff(ql.Option.Call if option == "call" else ql.Option.Put, strike)


def european(days):
    return ql.EuropeanExercise(TODAY + days)


def value(instrument, engine):
    instrument.setPricingEngine(engine)
    return instrument.NPV()
