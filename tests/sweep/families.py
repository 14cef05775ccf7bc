"""Requests as a desk would send them, in families that each have an oracle. New ones join here."""

import math
import random
from collections.abc import Callable
from dataclasses import dataclass

from tests.sweep import script_values, scripts, trades
from tests.sweep.cliquets import cliquet
from tests.sweep.corridors import corridor, forward_start, note
from tests.sweep.fourier import barrier_at_expiry, lewis
from tests.sweep.grid import backward_induction
from tests.sweep.heston_grid import craig_sneyd, finer_craig_sneyd
from tests.sweep.inputs import some_inputs, true_sensitivities
from tests.sweep.local_grid import local_induction, price_alone
from tests.sweep.recursion import path_recursion, reflection
from tests.sweep.scenario import true_values
from tests.sweep.smile_notes import smile_note
from tests.sweep.smile_touch import double_no_touch
from tests.sweep.two_assets import convolution, quadrature

HOUR, WEEK = 1 / (365 * 24), 7 / 365


class Desk(random.Random):
    """Draws one request. Strikes and barriers go by `deviation`, that of the log spot by maturity."""

    def between(self, least, most):
        """Evenly in the logarithm."""
        return math.exp(self.uniform(math.log(least), math.log(most)))

    def sometimes(self, probability):
        return self.random() < probability

    def life(self, shortest=HOUR, longest=10, calmest=0.05, wildest=1.0):
        usual = max(shortest, WEEK), min(longest, 3)
        self.maturity = self.between(*(usual if self.sometimes(0.7) else (shortest, longest)))
        self.volatility = self.between(*((0.12, 0.5) if self.sometimes(0.6) else (calmest, wildest)))
        self.deviation = self.volatility * self.maturity**0.5
        self.spot = self.choice([1.1, 42.5, 100.0, 4800.0])
        self.sign = self.choice([1, -1])
        return self

    def curve(self, level, swing, power=1):
        """Forward values that move by up to `swing` at each knot; sometimes for a single day."""
        knots = sorted(self.uniform(0.1, 0.95) * self.maturity for _ in range(self.randint(1, 3)))
        if self.sometimes(0.3):
            knots = sorted([*knots, knots[0] + min(1 / 365, 0.02 * self.maturity)])
        total, values, times = 0.0, [], [*knots, 1.2 * self.maturity]
        for start, end in zip([0, *knots], times, strict=True):
            total += (level + swing * self.uniform(-1, 1)) ** power * (end - start)
            values.append((total / end) ** (1 / power))
        return {"times": times, "values": values}

    def market(self, curves=0.25):
        rate, dividend_yield = self.uniform(-0.02, 0.09), self.choice([0.0, self.uniform(0, 0.07)])
        self.carry = (rate - dividend_yield) * self.maturity
        if self.sometimes(curves):
            rate = self.curve(rate, 0.02)
        if self.sometimes(curves / 2):
            dividend_yield = self.curve(dividend_yield + 0.04, 0.04)
        return {"spot": self.spot, "rate": rate, "dividend_yield": dividend_yield}

    def black_scholes(self, curves=0.25, dividends=0.0):
        volatility = self.volatility
        if self.sometimes(curves):
            volatility = self.curve(volatility, 0.3 * volatility, power=2)
        model = {"type": "black_scholes", "volatility": volatility} | self.market(curves)
        if self.sometimes(dividends) and self.deviation < 0.8:  # or many paths would be floored at zero
            model["dividends"] = self.dividends()
        return model

    def dividends(self, proportional=0.0):
        times = sorted(self.uniform(0.05, 0.95) * self.maturity for _ in range(self.randint(1, 3)))
        shares = [min(0.03, self.deviation / 2) * self.uniform(0.2, 1) for _ in times]
        return [
            {"time": time}
            | (
                {"fraction": share}
                if proportional and self.sometimes(proportional)
                else {"amount": share * self.spot}
            )
            for time, share in zip(times, shares, strict=True)
        ]

    def dressed(self, model, dividends=0.0, proportional=0.5, quanto=0.0):
        """The model with dividends, or as a quanto, each by its chance."""
        if self.sometimes(dividends) and self.deviation < 0.8:
            model = model | {"dividends": self.dividends(proportional)}
        if self.sometimes(quanto):
            terms = {"rate": self.uniform(-0.01, 0.08), "fx_volatility": self.uniform(0.05, 0.25)}
            model = model | {"quanto": terms | {"correlation": self.uniform(-0.8, 0.8)}}
        return model

    def smile(self):
        """A volatility by log moneyness and time, with a skew and wings that are steeper early on."""
        skew, wings, trend = self.uniform(-0.3, 0.08), self.uniform(0.0, 0.06), self.uniform(-0.2, 0.2)

        def volatility(log_moneyness, time):
            share = time / self.maturity
            d = log_moneyness / (self.deviation * (0.3 + share) ** 0.5)
            return (
                self.volatility
                * math.exp(trend * math.tanh(share))
                * math.sqrt(1 + 2 * skew * math.tanh(d / 2) * 1.5 + wings * d * d / (1 + abs(d) / 3))
            )

        return volatility

    def local_grid(self):
        smile, count = self.smile(), self.choice([5, 9, 25])
        times = [
            self.maturity * share
            for share in self.choice([[0, 1], [0.1, 0.4, 1.3], [0.05, 0.1, 0.25, 0.5, 0.75]])
        ]
        logs = [
            self.deviation * (7 * (index + self.uniform(-0.3, 0.3)) / (count - 1) - 3.5)
            for index in range(count)
        ]
        rows = [[smile(2 * log, time) for log in logs] for time in times]
        surface = {
            "kind": "local",
            "times": times,
            "strikes": [self.spot * math.exp(log) for log in logs],
            "volatilities": rows,
        }
        return self.dressed(
            {"type": "local_volatility", "surface": surface} | self.market(), 0.25, quanto=0.2
        )

    def quotes(self):
        """Ragged, rounded and a little noisy."""
        smile, market, noise = self.smile(), self.market(curves=0), self.choice([0, 0.001, 0.003])
        times = [
            self.maturity * share
            for share in self.choice([[0.5, 1], [0.08, 0.25, 0.5, 1.2], [0.02, 0.1, 0.2, 0.4, 0.7, 1, 2]])
        ]
        strikes, rows = [], []
        for time in times:
            count, share = self.randint(5, 15), time / self.maturity
            logs = [self.deviation * share**0.5 * (4 * index / (count - 1) - 2.3) for index in range(count)]
            strikes.append([self.spot * math.exp(self.carry * share + log) for log in logs])
            rows.append([round(smile(0.7 * log, time) * (1 + self.gauss(0, noise)), 4) for log in logs])
        surface = {"times": times, "strikes": strikes, "volatilities": rows}
        return self.dressed({"type": "local_volatility", "surface": surface} | market, 0.25)

    def on_one_spot(self):
        """Any contract that a grid can price."""
        contracts = self.terminal, lambda: self.barrier(self.choice(["continuous", self.dates()]))
        return self.choice([*contracts, lambda: self.early(self.choice(["american", self.bermudan()]))])()

    def independent_hestons(self):
        assets = [self.heston(curves=0) for _ in range(self.randint(2, 3))]
        names = "spot", "dividend_yield", "v0", "kappa", "theta", "xi", "rho"
        model = assets[0] | {name: [asset[name] for asset in assets] for name in names} | {"correlation": 0}
        weights = [1 / len(assets)] * len(assets)
        return model, self.option(
            "basket", combine="geometric", weights=weights, strike=self.strike(calmer=1.7)
        )

    def heston(self, curves=0.25):
        v0 = self.volatility**2
        terms = {"v0": v0, "kappa": self.between(0.5, 5), "theta": v0 * self.between(0.5, 2)}
        terms |= {"xi": min(self.between(0.2, 1), 4 * self.volatility), "rho": self.uniform(-0.9, 0.2)}
        return {"type": "heston"} | self.market(curves) | terms

    def merton_jumps(self):
        jumps = {"jump_intensity": self.between(0.1, 4), "jump_mean": self.uniform(-0.2, 0.05)}
        return jumps | {"jump_volatility": self.uniform(0.03, 0.25)}

    def merton(self, curves=0.25):
        jumps = self.merton_jumps()
        return self.black_scholes(curves) | {"type": "merton"} | jumps

    def bates(self):
        return self.merton_jumps() | self.heston() | {"type": "bates"}

    def cir(self):
        rates = {"rate": self.uniform(0.002, 0.08), "rate_mean": self.uniform(0.01, 0.07)}
        rates |= {"rate_speed": self.between(0.1, 2), "rate_volatility": self.between(0.03, 0.25)}
        return self.black_scholes(curves=0) | {"type": "black_scholes_cir"} | rates

    def strike(self, calmer=1.0):
        """Near the money, or in a wing up to three deviations out."""
        deviations = self.uniform(-3, 3) if self.sometimes(0.3) else self.gauss(0, 0.6)
        return self.spot * math.exp((self.carry / 2 + deviations * min(self.deviation, 1)) / calmer)

    def option(self, kind, **terms):
        option = "call" if self.sign > 0 else "put"
        return {"type": kind, "option": option, "maturity": self.maturity, "strike": self.strike()} | terms

    def terminal(self):
        return self.option("digital", cash=0.1 * self.spot) if self.sometimes(0.4) else self.option("vanilla")

    def asian(self, average, floats=0.0):
        strike = "floating" if self.sometimes(floats) else self.strike(calmer=1.7)
        return self.option("asian", strike=strike, fixings=self.choice([4, 12, 26, 52]), average=average)

    def lookback(self, monitoring):
        strike = "floating" if self.sometimes(0.4) else self.strike()
        if strike != "floating" and abs(strike / self.spot - 1) < 0.02 * self.deviation:  # the value's corner
            strike = "floating"
        return self.option("lookback", strike=strike, monitoring=monitoring)

    def barrier(self, monitoring, knocks=("in", "out")):
        side, distance = self.choice([1, -1]), self.between(0.15, 4) * min(self.deviation, 1)
        return self.option(
            "barrier",
            barrier=self.spot * math.exp(side * distance),
            direction="up" if side > 0 else "down",
            knock=self.choice(knocks),
            monitoring=monitoring,
            rebate=0.1 * self.spot * min(self.deviation, 1) if self.sometimes(0.25) else 0.0,
        )

    def window(self):
        start, end = self.uniform(0.1, 0.45) * self.maturity, self.uniform(0.55, 0.9) * self.maturity
        return self.choice([{"from": start}, {"to": end}, {"from": start, "to": end}])

    def watched(self, draw):
        """A model, and the contract that `draw` makes of a monitoring. Only dates go with curves."""
        monitoring = self.choice(["continuous", "continuous", self.window(), self.choice([4, 12, 26])])
        return self.black_scholes(0.4 if isinstance(monitoring, int) else 0), draw(monitoring)

    def corridor(self):
        return {
            name: self.spot * math.exp(side * self.between(0.4, 3) * min(self.deviation, 1))
            for name, side in (("lower", -1), ("upper", 1))
        }

    def double_barrier(self, monitoring):
        single = self.barrier(monitoring)
        terms = {name: single[name] for name in ("knock", "monitoring", "rebate")}
        return self.option("double_barrier", **terms, **self.corridor())

    def touch(self, monitoring):
        levels, sides = self.corridor(), self.choice([["lower"], ["upper"], ["lower", "upper"]])
        kind, pay = self.choice(
            [("one_touch", "at_hit"), ("one_touch", "at_maturity"), ("no_touch", "at_maturity")]
        )
        terms = {"kind": kind, "pay": pay, "cash": 0.1 * self.spot, "monitoring": monitoring}
        return {"type": "touch", "maturity": self.maturity} | terms | {side: levels[side] for side in sides}

    def forward_start(self):
        share = self.uniform(0.1, 0.9)
        moneyness = self.strike(calmer=(1 - share) ** -0.5) / self.spot
        contract = self.option("forward_start", start=share * self.maturity, moneyness=min(moneyness, 10))
        del contract["strike"]
        return contract

    def note(self):
        count, deviation = self.choice([2, 4, 6, 12]), min(self.deviation, 0.6)
        contract = {
            "type": "autocallable",
            "maturity": self.maturity,
            "observations": count,
            "initial": self.spot * math.exp(self.choice([0, self.gauss(0, 0.5)]) * deviation),
            "notional": self.choice([1.0, 100.0]),
            "coupon": self.uniform(0.03, 0.15) * self.maturity / count,
            "coupon_barrier": math.exp(-self.uniform(0.2, 1.2) * deviation),
            "memory": self.sometimes(0.5),
            "protection": math.exp(-self.uniform(0.5, 2) * deviation),
        }
        if self.sometimes(0.35):
            contract["protection_monitoring"] = self.choice([count, count // 2])
        if self.sometimes(0.3):
            return contract | {"issuer_call": count}
        level = math.exp(self.uniform(-0.1, 0.4) * deviation)
        stepping_down = [None, *(level * math.exp(-0.03 * deviation * date) for date in range(count - 1))]
        return contract | {"autocall": self.choice([level, stepping_down])}

    def dates(self):
        return self.choice([1, 4, 12, 26, 52])

    def bermudan(self):
        return {"type": "bermudan", "dates": self.choice([2, 4, 6, 12])}

    def early(self, exercise):
        self.sign = -1 if self.sometimes(0.4) else self.sign  # most calls are never exercised early
        return self.option("vanilla", exercise=exercise)

    def basket(self, combines, **terms):
        model = self.black_scholes(curves=0) | {
            "spot": [self.spot, self.spot * math.exp(self.gauss(0, 0.5) * min(self.deviation, 1))],
            "volatility": [self.volatility, self.volatility * self.between(0.7, 1.4)],
            "dividend_yield": [self.uniform(0, 0.08), self.uniform(0, 0.08)],
            "correlation": self.uniform(-0.5, 0.9),
        }
        combine = self.choice(combines)
        weights = {"sum": [0.5, 0.5], "geometric": [0.5, 0.5], "spread": [1.0, -1.0]}.get(combine, [1.0, 1.0])
        contract = self.option("basket", combine=combine.replace("spread", "sum"), weights=weights, **terms)
        contract["strike"] -= model["spot"][1] if combine == "spread" else 0
        return model, contract


@dataclass(frozen=True)
class Family:
    draw: Callable  # from a desk to a model and a product
    oracle: Callable  # from a request and a fineness to the value after any bump
    fitted: bool = False  # if so, a bump would need another fit

    def request(self, name, seed, number):
        desk = Desk(f"{name} {seed} {number}")
        model, contract = self.draw(desk)
        return {"model": model, "product": contract, "seed": desk.randrange(2**31), "cache": "exact"}

    def truth(self, request):
        """{name: (value, error)}, of the price and the Greeks."""
        return price_alone(request) if self.fitted else true_values(request, self.oracle)

    def sensitivities(self, request):
        """The same, in a few of the market inputs."""
        return true_sensitivities(request, self.oracle, some_inputs(request))


_FOURIER, _GRID, _LOCAL_GRID, _RECURSION = lewis, backward_induction, local_induction, path_recursion


def _sharpest(request, fineness):
    """An integral where one serves, since some of these prices are exact and a grid is not."""
    monitoring = request["product"].get("monitoring")
    if "dividends" in request["model"] or monitoring not in (None, 1):
        return _GRID(request, fineness)
    return (barrier_at_expiry if monitoring else lewis)(request, fineness)


# One even grid must span a jump and resolve the diffusion, and a two-dimensional one has few cells to spare.
_JUMP_GRID = {"shortest": WEEK, "longest": 5, "calmest": 0.1}
_PLANE = {"shortest": WEEK, "longest": 4, "calmest": 0.08, "wildest": 0.6}
_NOTE = {"shortest": 0.25, "longest": 6, "calmest": 0.1, "wildest": 0.6}

FAMILIES = {
    "terminal": Family(lambda d: (d.life().black_scholes(dividends=0.8), d.terminal()), _sharpest),
    "asian": Family(lambda d: (d.life().black_scholes(), d.asian("arithmetic", floats=0.3)), _RECURSION),
    "lookback": Family(lambda d: (d.life().black_scholes(), d.lookback(d.choice([4, 12, 52]))), _RECURSION),
    "lookback, continuous": Family(
        lambda d: (d.life().black_scholes(0), d.lookback("continuous")), reflection
    ),
    "barrier": Family(lambda d: (d.life().black_scholes(dividends=0.15), d.barrier(d.dates())), _sharpest),
    "barrier, continuous": Family(lambda d: (d.life().black_scholes(0.4), d.barrier("continuous")), _GRID),
    "barrier, window": Family(lambda d: (d.life().black_scholes(0), d.barrier(d.window())), corridor),
    "double barrier": Family(lambda d: d.life().watched(d.double_barrier), corridor),
    "touch": Family(lambda d: d.life().watched(d.touch), corridor),
    "forward start": Family(
        lambda d: (d.life().choice([d.black_scholes, d.heston, d.merton, d.cir])(), d.forward_start()),
        forward_start,
    ),
    "note": Family(lambda d: (d.life(**_NOTE).black_scholes(), d.note()), note),
    "basket": Family(lambda d: d.life().basket(["sum", "spread", "max", "min"]), quadrature),
    "bermudan": Family(lambda d: (d.life().black_scholes(dividends=0.25), d.early(d.bermudan())), _GRID),
    "american": Family(lambda d: (d.life().black_scholes(dividends=0.25), d.early("american")), _GRID),
    "basket, bermudan": Family(
        lambda d: d.life(**_PLANE).basket(
            ["sum", "spread", "max", "min", "geometric"], exercise=d.bermudan()
        ),
        convolution,
    ),
    "heston, terminal": Family(lambda d: (d.life().heston(), d.terminal()), _FOURIER),
    "heston, asian": Family(lambda d: (d.life().heston(), d.asian("geometric")), _FOURIER),
    "heston, barrier": Family(
        lambda d: (d.life(**_PLANE).heston(curves=0), d.barrier("continuous", ["out"])), craig_sneyd
    ),
    "heston, early": Family(
        lambda d: (d.life(**_PLANE).heston(curves=0), d.early(d.choice(["american", d.bermudan()]))),
        craig_sneyd,
    ),
    "merton, terminal": Family(
        lambda d: (d.life().merton(), d.asian("geometric") if d.sometimes(0.3) else d.terminal()), _FOURIER
    ),
    "merton, barrier": Family(
        lambda d: (d.life(**_JUMP_GRID).merton(), d.barrier(d.choice(["continuous", d.dates()]))), _sharpest
    ),
    "merton, early": Family(
        lambda d: (d.life(**_JUMP_GRID).merton(), d.early(d.choice(["american", d.bermudan()]))), _GRID
    ),
    "bates": Family(
        lambda d: (d.life().bates(), d.asian("geometric") if d.sometimes(0.3) else d.terminal()), _FOURIER
    ),
    "cir": Family(
        lambda d: (d.life().cir(), d.asian("geometric") if d.sometimes(0.3) else d.terminal()), _FOURIER
    ),
    "dividends and quantos": Family(
        lambda d: (d.dressed(d.life(**_JUMP_GRID).black_scholes(), 0.7, quanto=0.7), d.on_one_spot()), _GRID
    ),
    "merton, dividends": Family(
        lambda d: (d.dressed(d.life(**_JUMP_GRID).merton(), 1), d.on_one_spot()), _GRID
    ),
    "factors, proportional dividends": Family(
        lambda d: (d.dressed(d.life().choice([d.heston, d.cir])(), 1, proportional=1), d.terminal()), _FOURIER
    ),
    "heston, basket": Family(lambda d: d.life(**_PLANE).independent_hestons(), _FOURIER),
    "local, terminal": Family(lambda d: (d.life(**_PLANE).local_grid(), d.terminal()), _LOCAL_GRID),
    "local, barrier": Family(
        lambda d: (d.life(**_PLANE).local_grid(), d.barrier(d.choice(["continuous", d.dates()]))), _LOCAL_GRID
    ),
    "local, early": Family(
        lambda d: (d.life(**_PLANE).local_grid(), d.early(d.choice(["american", d.bermudan()]))), _LOCAL_GRID
    ),
    "local, fitted": Family(lambda d: (d.life(**_PLANE).quotes(), d.on_one_spot()), _LOCAL_GRID, fitted=True),
    "local, note": Family(trades.autocallable, smile_note),
    "local, knock-in note": Family(trades.knock_in_note, smile_note),
    "local, callable note": Family(trades.callable_note, smile_note),
    "local, worst-of note": Family(trades.worst_of_note, smile_note),
    "local, double no-touch": Family(trades.double_no_touch, double_no_touch),
    "local, cliquet": Family(trades.smile_cliquet, cliquet),
    "heston, cliquet": Family(trades.heston_cliquet, cliquet),
    "heston, calibrated barrier": Family(trades.calibrated_barrier, finer_craig_sneyd),
    "snowball": Family(scripts.snowball, script_values.snowball),
    "accumulator": Family(scripts.accumulator, script_values.accumulator),
    "tarf": Family(scripts.tarf, script_values.tarf),
}
