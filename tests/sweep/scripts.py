"""Random scripts whose payoffs jump, on one asset under Black-Scholes. script_values.py has their oracles."""

import math

from tests.sweep.trades import DAYS_A_MONTH, WEEKS_A_MONTH, living

_SNOWBALL_WATCH = """
if S < knock_in:
    hit = 1
"""
_SNOWBALL_OBSERVATION = """
if S >= knock_out and t > locked_until:
    pay(notional * (1 + coupon * t))
    stop()
"""
_SNOWBALL_REDEMPTION = "pay(notional * (min(S / initial, 1) if hit else 1 + coupon * t))"

_ACCUMULATOR_FIXING = """
if S >= knock_out:
    pay(shares * (S - strike))
    stop()
shares += quantity * (gearing if S < strike else 1)
"""
_ACCUMULATOR_DELIVERY = """
pay(shares * (S - strike))
shares = 0
"""

_TARF_FIXING = """
if S < strike:
    pay(notional * leverage * (S - strike))
elif gained + S - strike < target:
    gained += S - strike
    pay(notional * (S - strike))
else:
    rest = target - gained
    pay(notional * (pays_rest * rest + pays_excess * (S - strike - rest)))
    stop()
"""


def _script(desk, variables, *events):
    """Each event is a pair of its times and its code."""
    events = [{"times": times, "code": code} for times, code in events]
    return {"type": "script", "maturity": desk.maturity, "variables": variables, "events": events}


def snowball(desk):
    """Its coupon accrues until a monthly knock-out. After a knock-in, only a knock-out saves the notional."""
    months, watches_a_month = desk.choice([(6, DAYS_A_MONTH), (12, DAYS_A_MONTH), (24, WEEKS_A_MONTH)])
    living(desk, months / 12)
    initial = desk.spot * math.exp(desk.choice([0, desk.gauss(0, 0.2)]) * desk.deviation)
    variables = {
        "initial": initial,
        "knock_in": initial * math.exp(-desk.uniform(0.8, 2) * desk.deviation),
        "knock_out": initial * desk.choice([1, 1.03, 1.05]),
        "locked_until": desk.choice([0, 2.5 / 12]),  # so the first month may knock out, or the third
        "coupon": desk.uniform(0.08, 0.25),
        "notional": desk.choice([1.0, 100.0]),
        "hit": 0,
    }
    watch = months * watches_a_month, _SNOWBALL_WATCH
    events = watch, (months, _SNOWBALL_OBSERVATION), ([desk.maturity], _SNOWBALL_REDEMPTION)
    return desk.black_scholes(), _script(desk, variables, *events)


def accumulator(desk):
    """It buys shares at a discount until a knock-out, and delivers them at each fixing or each month."""
    months = desk.choice([3, 6, 12])
    living(desk, months / 12)
    fixings = months * desk.choice([WEEKS_A_MONTH, DAYS_A_MONTH])
    variables = {
        "strike": desk.spot * math.exp(-desk.uniform(0.2, 0.8) * desk.deviation),
        "knock_out": desk.spot * math.exp(desk.uniform(0.1, 0.5) * desk.deviation),
        "quantity": 1.0,
        "gearing": desk.choice([1, 2, 2]),
        "shares": 0,
    }
    events = (fixings, _ACCUMULATOR_FIXING), (desk.choice([fixings, months]), _ACCUMULATOR_DELIVERY)
    return desk.black_scholes(), _script(desk, variables, *events)


def tarf(desk):
    """The fixing that meets its target pays nothing, or the rest of the target, or its whole gain."""
    months = desk.choice([6, 12, 24])
    living(desk, months / 12, calmest=0.06, wildest=0.2)  # as currencies are
    pays_rest, pays_excess = desk.choice([(0, 0), (1, 0), (1, 1)])
    variables = {
        "strike": desk.spot * math.exp(-desk.uniform(0, 0.5) * desk.deviation),
        "target": desk.spot * desk.uniform(0.7, 3) * desk.deviation,
        "leverage": desk.choice([1, 2, 2]),
        "pays_rest": pays_rest,
        "pays_excess": pays_excess,
        "notional": desk.choice([1.0, 100.0]),
        "gained": 0,
    }
    return desk.black_scholes(), _script(desk, variables, (months, _TARF_FIXING))
