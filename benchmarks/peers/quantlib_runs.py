"""QuantLib on the benchmark's cases: its Monte Carlo at its best, with Sobol points, and without paths."""

from dataclasses import dataclass
from functools import partial

import QuantLib as ql

from benchmarks.common import timed
from tests import quantlib
from tests.quantlib import TODAY
from tests.support import ASIAN_MODEL, heston


@dataclass(frozen=True)
class Run:
    value: float
    error: float
    seconds: float  # of the part that grows with the paths
    setup: float = 0.0

    def seconds_to(self, error):
        """Projected by variance."""
        return self.setup + self.seconds * (self.error / error) ** 2


@dataclass(frozen=True)
class Peer:
    instrument: ql.Instrument
    engine: partial  # of the kind of points and the samples
    samples: int
    settings: list[dict]  # to take the best of
    without_paths: dict[str, ql.PricingEngine]
    other_instrument: ql.Instrument | None = None  # for those, if they need another

    def _time(self, points, samples, settings):
        return timed(
            lambda: quantlib.value(
                self.instrument, self.engine(points, requiredSamples=samples, seed=1, **settings)
            )
        )

    def monte_carlo(self):
        runs = []
        for settings in self.settings:
            setup, _ = self._time("pseudorandom", 2, settings)
            seconds, value = self._time("pseudorandom", self.samples, settings)
            runs.append(Run(value, self.instrument.errorEstimate(), seconds - setup, setup))
        return min(runs, key=lambda run: run.error**2 * run.seconds)

    def sobol(self):
        """Seconds and value. QuantLib's Sobol points give no error bar."""
        return self._time("lowdiscrepancy", self.samples - 1, self.settings[0] | {"antitheticVariate": False})

    def deterministic(self):
        instrument = self.other_instrument or self.instrument
        return {
            name: timed(partial(quantlib.value, instrument, engine))
            for name, engine in self.without_paths.items()
        }


def asian():
    """On 364 days to the year, so that 52 weeks make it exactly."""
    weeks = [TODAY + 7 * week for week in range(1, 53)]
    option = ql.DiscreteAveragingAsianOption(
        ql.Average.Arithmetic, 0, 0, weeks, quantlib.payoff("call", 50), quantlib.european(364)
    )
    market = quantlib.process(50, 0.05, ASIAN_MODEL["volatility"], day_count=ql.Actual364())
    settings = [{"antitheticVariate": both, "controlVariate": True} for both in (True, False)]
    others = {"finite differences": ql.FdBlackScholesAsianEngine(market, 104, 200, 100)}
    return Peer(option, partial(ql.MCDiscreteArithmeticAPEngine, market), 1 << 16, settings, others)


def put():
    """The regression engine exercises at each time step. For the grid, 50 weeks stand for the year."""
    option = ql.VanillaOption(quantlib.payoff("put", 40), ql.AmericanExercise(TODAY, TODAY + 365))
    engine = partial(
        ql.MCAmericanEngine,
        quantlib.process(36, 0.06),
        timeSteps=50,
        polynomOrder=3,
        nCalibrationSamples=8192,
    )
    settings = [{"antitheticVariate": True, "controlVariate": control} for control in (False, True)]
    weekly = ql.VanillaOption(
        quantlib.payoff("put", 40), ql.BermudanExercise([TODAY + 7 * n for n in range(1, 51)])
    )
    grid = ql.FdBlackScholesVanillaEngine(
        quantlib.process(36, 0.06 * 365 / 350, 0.2 * (365 / 350) ** 0.5), 200, 400
    )
    return Peer(option, engine, 1 << 15, settings, {"finite differences": grid}, weekly)


def max_call():
    markets = [quantlib.process(dividend_yield=0.1) for _ in range(5)]
    array = ql.StochasticProcessArray(markets, [[float(i == j) for j in range(5)] for i in range(5)])
    option = ql.BasketOption(
        ql.MaxBasketPayoff(quantlib.payoff("call", 100)), ql.AmericanExercise(TODAY, TODAY + 3 * 365)
    )
    engine = partial(ql.MCAmericanBasketEngine, array, timeSteps=9, nCalibrationSamples=8192)
    return Peer(option, engine, 1 << 15, [{"antitheticVariate": True}], {})


def heston_call():
    """With 16 steps, the fewest whose bias is within the error asked."""
    market = quantlib.heston_process(heston())
    option = ql.VanillaOption(quantlib.payoff("call", 100), quantlib.european(365))
    others = {"Fourier integral": ql.AnalyticHestonEngine(ql.HestonModel(market))}
    return Peer(
        option,
        partial(ql.MCEuropeanHestonEngine, market, timeSteps=16),
        1 << 16,
        [{"antitheticVariate": True}],
        others,
    )
