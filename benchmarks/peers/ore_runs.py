"""The race's cases in the Open Source Risk Engine. Runs in its own environment.

Each is a scripted trade, priced by the application from XML. The time of a run on two paths is taken off, so
that building the market and the reports is not charged. It runs its default Sobol points, unscrambled.
"""

import math
import tempfile
from datetime import date, timedelta
from functools import partial
from itertools import combinations, permutations
from pathlib import Path

import ORE

from benchmarks.peers.measuring import answer, at_equal_paths, repeat, timed, to_tolerance, unscrambled

TODAY = date(2026, 1, 5)  # a Monday, so that no weekly date falls on a weekend
DAYS_A_YEAR, DAY_COUNT = 364, "A364"  # weeks and quarters are then whole days
SEEDS, PATHS_A_SEED = 16, 1 << 13  # it holds all of a run's paths at once, so short runs are quicker
SHIFT = 1e-4  # with the adjoint, a shifted price is a linear extrapolation, so any small shift will do
SMOOTHING = 0.025  # of a trigger's root-mean-square distance: the widest whose bias is within the tolerance
PATIENCE = {"note": 15, "risk": 6}  # seconds; its risk is far from the quickest, so a rough time will do


def xml(tag, *children, **attributes):
    """An element. A child that is a dictionary stands for one plain element for each of its items."""
    opening = " ".join([tag, *(f'{name}="{value}"' for name, value in attributes.items())])
    inside = "".join(
        "".join(xml(*item) for item in child.items()) if isinstance(child, dict) else str(child)
        for child in children
    )
    return f"<{opening}>{inside}</{tag}>"


def each(tag, values):
    return "".join(xml(tag, value) for value in values)


class Market:
    """Black-Scholes assets, of which the engine takes the first name first."""

    def __init__(self, rate, spots, volatilities, correlation=0.0):
        self.names = [f"A{asset}" for asset in range(len(spots))]
        self.rate_quote = f"ZERO/RATE/USD/RATE/{DAY_COUNT}/10Y"
        self.correlation_quotes = {
            (first, second): f"CORRELATION/RATE/EQ-{first}/EQ-{second}/1Y/ATM"
            for first, second in combinations(self.names, 2)
        }
        self.quotes = {self.rate_quote: rate} | dict.fromkeys(self.correlation_quotes.values(), correlation)
        for name, spot, volatility in zip(self.names, spots, volatilities, strict=True):
            self.quotes[self.spot_quote(name)] = spot
            self.quotes[self.volatility_quote(name)] = volatility

    @staticmethod
    def spot_quote(name):
        return f"EQUITY/PRICE/{name}/USD"

    @staticmethod
    def volatility_quote(name):
        return f"EQUITY_OPTION/RATE_LNVOL/{name}/USD/5Y/ATMF"

    def lines(self):
        return [f"{TODAY} {name} {value}" for name, value in self.quotes.items()]

    @staticmethod
    def conventions():
        zero = {
            "Id": "ZERO",
            "TenorBased": "true",
            "DayCounter": DAY_COUNT,
            "Compounding": "Continuous",
            "CompoundingFrequency": "Annual",
            "TenorCalendar": "NullCalendar",
        }
        return xml("Conventions", xml("Zero", zero))

    def curves(self):
        def named(name):
            return {"CurveId": name, "CurveDescription": ""}

        segment = {"Type": "Zero", "Quotes": xml("Quote", self.rate_quote), "Conventions": "ZERO"}
        rate = named("RATE") | {
            "Currency": "USD",
            "DiscountCurve": "",
            "Segments": xml("Direct", segment),
            "YieldCurveDayCounter": DAY_COUNT,
        }
        common = {"Currency": "USD", "Calendar": "NullCalendar", "DayCounter": DAY_COUNT}
        equity = common | {"ForecastingCurve": "RATE", "Type": "NoDividends"}
        volatility = common | {"Dimension": "ATM", "Expiries": "5Y"}
        correlation = common | {
            "CorrelationType": "Generic",
            "Dimension": "Constant",
            "QuoteType": "RATE",
            "Extrapolation": "true",
            "BusinessDayConvention": "Unadjusted",
            "OptionTenors": "1Y",
        }
        equities = (
            xml("EquityCurve", named(name), equity, {"SpotQuote": self.spot_quote(name)})
            for name in self.names
        )
        volatilities = (xml("EquityVolatility", named(name), volatility) for name in self.names)
        correlations = (
            xml(
                "Correlation",
                named(first + second),
                correlation,
                {"Index1": f"EQ-{first}", "Index2": f"EQ-{second}"},
            )
            for first, second in self.correlation_quotes
        )
        return xml(
            "CurveConfiguration",
            xml("YieldCurves", xml("YieldCurve", rate)),
            xml("EquityCurves", *equities),
            xml("EquityVolatilities", *volatilities),
            xml("Correlations", *correlations),
        )

    def todays_market(self):
        equities = (xml("EquityCurve", f"Equity/USD/{name}", name=name) for name in self.names)
        volatilities = (
            xml("EquityVolatility", f"EquityVolatility/USD/{name}", name=name) for name in self.names
        )
        correlations = (
            xml("Correlation", f"Correlation/{first}{second}", name=f"EQ-{first}:EQ-{second}")
            for first, second in self.correlation_quotes
        )
        return xml(
            "TodaysMarket",
            xml("DiscountingCurves", xml("DiscountingCurve", "Yield/USD/RATE", currency="USD"), id="default"),
            xml("EquityCurves", *equities, id="default"),
            xml("EquityVolatilities", *volatilities, id="default"),
            xml("Correlations", *correlations, id="default"),
        )

    def shiftable(self):
        """The copy of the market that its sensitivity analysis shifts."""
        names = xml("Names", each("Name", self.names))
        pairs = each("Pair", (f"EQ-{first}:EQ-{second}" for first, second in self.correlation_quotes))
        curve = {"Tenors": "1Y,5Y", "Interpolation": "LogLinear", "Extrapolation": "Y"}
        volatilities = {"Simulate": "true", "ReactionToTimeDecay": "ForwardVariance", "Expiries": "1Y,5Y"}
        market = xml(
            "Market",
            {"BaseCurrency": "USD", "Currencies": xml("Currency", "USD")},
            xml("YieldCurves", xml("Configuration", curve)),
            xml("Equities", names, {"DividendTenors": "1Y,5Y"}),
            xml("EquityVolatilities", volatilities, names),
            xml("Correlations", {"Simulate": "false", "Pairs": pairs, "Expiries": "1Y"}),
        )
        return xml("Simulation", market)

    def shifts(self):
        shift = {"ShiftType": "Absolute", "ShiftSize": SHIFT}
        spots = (xml("EquitySpot", shift, equity=name) for name in self.names)
        volatilities = (
            xml("EquityVolatility", shift, {"ShiftExpiries": "5Y", "ShiftStrikes": ""}, equity=name)
            for name in self.names
        )
        return xml(
            "SensitivityAnalysis",
            xml("EquitySpots", *spots),
            xml("EquityVolatilities", *volatilities),
            {"ComputeGamma": "false", "UseSpreadedTermStructures": "true"},
        )


def portfolio(code, market, maturity, count):
    """One trade. Its code sets Value, from the indices A0, A1 ... and the schedule Dates."""
    days = [TODAY + timedelta(round(DAYS_A_YEAR * maturity * each / count)) for each in range(1, count + 1)]
    schedule = xml("ScheduleData", xml("Dates", xml("Dates", each("Date", days))))
    data = xml(
        "Data",
        xml("Event", {"Name": "Dates"}, schedule),
        xml("Currency", {"Name": "Ccy", "Value": "USD"}),
        *(xml("Index", {"Name": name, "Value": f"EQ-{name}"}) for name in market.names),
    )
    script = xml("Script", {"Code": f"<![CDATA[{code}]]>", "NPV": "Value"})
    trade = {
        "TradeType": "ScriptedTrade",
        "Envelope": xml("CounterParty", "none"),
        "ScriptedTradeData": script + data,
    }
    return xml("Portfolio", xml("Trade", trade, id="trade"))


def pricing_engine(model, settings):
    def parameters(values):
        return "".join(xml("Parameter", value, name=name) for name, value in values.items())

    of_model = {
        "Model": model,
        "BaseCcy": "USD",
        "EnforceBaseCcy": "false",
        "FullDynamicFx": "false",
        "GridCoarsening": "",
        "Calibration": "ATM",
    }
    of_engine = {
        "Engine": "MC",
        "Interactive": "false",
        "RegressionOrder": 2,
        "TimeStepsPerYear": 0,
    } | settings
    product = {
        "Model": "Generic",
        "ModelParameters": parameters(of_model),
        "Engine": "Generic",
        "EngineParameters": parameters(of_engine),
    }
    return xml("PricingEngines", xml("Product", product, type="ScriptedTrade"))


def run_application(market, trade, engine, analytic):
    """Seconds, and the report of the analytic NPV or SENSITIVITY."""
    with tempfile.TemporaryDirectory() as folder:
        inputs = ORE.InputParameters()
        inputs.setResultsPath(folder)
        inputs.setAsOfDate(str(TODAY))
        inputs.setBaseCurrency("USD")
        inputs.setEntireMarket(True)
        inputs.setAllFixings(True)
        inputs.setBuildFailedTrades(False)
        inputs.setConventions(market.conventions())
        inputs.setCurveConfigs(market.curves())
        inputs.setTodaysMarketParams(market.todays_market())
        inputs.setPricingEngine(engine)
        inputs.setPortfolio(trade)
        inputs.insertAnalytic(analytic)
        if analytic == "SENSITIVITY":
            inputs.setSensiSimMarketParams(market.shiftable())
            inputs.setSensiScenarioData(market.shifts())
            inputs.setSensiPricingEngine(engine)
            inputs.setSensiThreshold(0.0)
        errors_only = 0b111  # the log's mask: alerts, critical errors and errors
        application = ORE.OREApp(inputs, f"{folder}/log.txt", errors_only, False)
        seconds, _ = timed(application.run, ORE.StrVector(market.lines()), ORE.StrVector([]))
        application.closeLog()
        log = Path(folder, "log.txt").read_text()
        if '"category": "Error"' in log:  # it logs a failure, and goes on
            raise RuntimeError(log)
        return seconds, application.getReport(analytic.lower())


def column(report, title):
    return [report.header(index) for index in range(report.columns())].index(title)


def price_of(report):
    return {"price": report.dataAsReal(column(report, "NPV"))[0]}


def less_overhead(run, any_variant):
    """A variant is a seed, or an order of the assets."""
    overhead = min(run(2, any_variant)[0] for _ in range(3))

    def net_run(paths, variant):
        seconds, numbers = run(paths, variant)
        return seconds - overhead, numbers

    return net_run


def note_code(terms, initial):
    first, *others = (f"A{asset}(Dates[d]) / {spot}" for asset, spot in enumerate(initial))
    worst = first
    for performance in others:
        worst = f"min({worst}, {performance})"
    return f"""
        NUMBER d, alive, owed, worst, cash;
        alive = 1;
        FOR d IN (1, SIZE(Dates), 1) DO
          worst = {worst};
          owed = owed + {terms["coupon"]};
          cash = 0;
          IF worst >= {terms["coupon_barrier"]} THEN cash = alive * owed; owed = 0; END;
          IF worst >= {terms["autocall"]} THEN cash = cash + alive; alive = 0; END;
          IF d == SIZE(Dates) THEN
            IF worst >= {terms["protection"]} THEN cash = cash + alive; ELSE cash = cash + alive * worst; END;
          END;
          Value = Value + PAY(cash, Dates[d], Dates[d], Ccy);
        END;
    """


def note_entry(case, description, analytic, name_numbers, **settings):
    model, terms = case["model"], case["product"]
    orders = list(permutations(range(len(model["spot"]))))

    def run(paths, order):
        spots, volatilities = ([model[name][asset] for asset in order] for name in ("spot", "volatility"))
        market = Market(model["rate"], spots, volatilities, model["correlation"])
        trade = portfolio(note_code(terms, spots), market, terms["maturity"], terms["observations"])
        engine = pricing_engine(
            "BlackScholes", {"Samples": paths, "SequenceType": "SobolBrownianBridge"} | settings
        )
        seconds, report = run_application(market, trade, engine, analytic)
        return seconds, name_numbers(report, order)

    return to_tolerance(
        description, unscrambled(less_overhead(run, orders[0]), orders), case, PATIENCE[case["name"]]
    )


def note(case):
    yield note_entry(case, "Sobol points, Brownian bridge", "NPV", lambda report, _: price_of(report))


def note_risk(case):
    def name_numbers(report, order):
        factors = report.dataAsString(column(report, "Factor_1"))
        changes = report.dataAsReal(column(report, "Delta"))
        numbers = {}
        for factor, change in zip(factors, changes, strict=True):
            kind, name, *_ = factor.split("/")
            greek = {"EquitySpot": "delta", "EquityVolatility": "vega"}[kind]
            numbers[f"{greek} {order[int(name.removeprefix('A'))]}"] = change / SHIFT
        return numbers

    description = f"Sobol points, Brownian bridge, adjoint, smoothing {SMOOTHING}"
    settings = {"UseAD": "true", "IndicatorSmoothingForDerivatives": SMOOTHING}
    yield note_entry(case, description, "SENSITIVITY", name_numbers, **settings)


def scripted_steps(case, description, code, dates, volatility, model_name, **settings):
    model = case["model"]
    market = Market(model["rate"], [model["spot"]], [volatility])
    trade = portfolio(code, market, case["product"]["maturity"], dates)

    def run(paths, seed):
        draws = {"Samples": paths, "SequenceType": "MersenneTwister", "Seed": seed + 1}  # 0 means the clock
        seconds, report = run_application(market, trade, pricing_engine(model_name, draws | settings), "NPV")
        return seconds, price_of(report)

    return at_equal_paths(description, repeat(less_overhead(run, 0), PATHS_A_SEED, SEEDS), case)


def black_scholes_steps(case):
    steps, strike = case["steps"], case["product"]["strike"]
    code = f"""
        NUMBER d, total;
        FOR d IN (1, {steps}, 1) DO total = total + A0(Dates[d]); END;
        Value = PAY(max(total / {steps} - {strike}, 0), Dates[{steps}], Dates[{steps}], Ccy);
    """
    yield scripted_steps(case, "a script", code, steps, case["model"]["volatility"], "BlackScholes")


def heston_steps(case):
    model = case["model"]
    code = f"Value = PAY(max(A0(Dates[1]) - {case['product']['strike']}, 0), Dates[1], Dates[1], Ccy);"
    settings = {
        "TimeStepsPerYear": round(case["steps"] / case["product"]["maturity"]),
        "Heston.InitialValues": ",".join(str(model[name]) for name in ("theta", "kappa", "xi", "rho", "v0")),
        "Heston.FixedValues": "Y,Y,Y,Y,Y",
        "Heston.CalibrationExpiries": "1Y",
        "Heston.ProcessDiscretization": "QuadraticExponential",
        "Heston.QuantoProcessDiscretization": "QuadraticExponential",  # unused, but it must be given
    }
    yield scripted_steps(
        case, "a script, quadratic-exponential", code, 1, math.sqrt(model["v0"]), "Heston", **settings
    )


def local_volatility_steps(case):
    """Its scripts take implied volatilities only. The QuantLib inside it takes a local grid."""
    model, surface, terms = case["model"], case["model"]["surface"], case["product"]
    today, day_count = ORE.Date(TODAY.day, TODAY.month, TODAY.year), ORE.Actual364()
    ORE.Settings.instance().evaluationDate = today

    def flat(rate):
        return ORE.YieldTermStructureHandle(ORE.FlatForward(today, rate, day_count))

    by_spot = ORE.Matrix([list(column) for column in zip(*surface["volatilities"], strict=True)])
    grid = ORE.FixedLocalVolSurface(today, surface["times"], surface["strikes"], by_spot, day_count)
    grid.enableExtrapolation()
    unused = ORE.BlackVolTermStructureHandle(ORE.BlackConstantVol(today, ORE.NullCalendar(), 0.0, day_count))
    spot = ORE.QuoteHandle(ORE.SimpleQuote(model["spot"]))
    process = ORE.GeneralizedBlackScholesProcess(
        spot, flat(0.0), flat(model["rate"]), unused, ORE.LocalVolTermStructureHandle(grid)
    )
    expiry = ORE.EuropeanExercise(today + round(DAYS_A_YEAR * terms["maturity"]))
    option = ORE.VanillaOption(ORE.PlainVanillaPayoff(ORE.Option.Call, terms["strike"]), expiry)
    engine = partial(ORE.MCEuropeanEngine, process, "pseudorandom", timeSteps=case["steps"])

    def run(paths, seed):
        option.setPricingEngine(engine(requiredSamples=paths, seed=seed + 1))
        return timed(lambda: {"price": option.NPV()})

    yield at_equal_paths("QuantLib's engine", repeat(run, PATHS_A_SEED // 2, SEEDS), case)


if __name__ == "__main__":
    answer(
        {
            "note": note,
            "risk": note_risk,
            "phoenix": "no run written",
            "phoenix_risk": "no run written",
            "barrier": "has no vegas on a local grid",
            "black_scholes": black_scholes_steps,
            "local_volatility": local_volatility_steps,
            "heston": heston_steps,
        }
    )
