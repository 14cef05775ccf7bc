"""Barriers and early exercise under Heston with flat rates, by QuantLib's two-dimensional grids.

Its grid moves with the parameters, so only the Greeks that it reads off that grid can be trusted. Time is
rescaled so that every contract runs for 360 days of its calendar, on which even dates are whole days.
"""

import QuantLib as ql

from tests import quantlib

_DAYS = 360
_TIME_STEPS, _SPOT_NODES, _VARIANCE_NODES, _DAMPING_STEPS = 48, 120, 40, 2


def _numbers(request, fineness):
    model, contract = request["model"], request["product"]
    pace = contract["maturity"] * 365 / _DAYS
    scaled = model | {
        name: model[name] * pace for name in ("rate", "dividend_yield", "v0", "kappa", "theta", "xi")
    }
    sizes = (fineness * size for size in (_TIME_STEPS, _SPOT_NODES, _VARIANCE_NODES, _DAMPING_STEPS))
    terms = ql.HestonModel(quantlib.heston_process(scaled)), *sizes
    payoff, today = quantlib.payoff(contract["option"], contract["strike"]), quantlib.TODAY
    if contract["type"] == "barrier":
        kind = ql.Barrier.UpOut if contract["direction"] == "up" else ql.Barrier.DownOut
        option = ql.BarrierOption(
            kind, contract["barrier"], contract["rebate"], payoff, quantlib.european(_DAYS)
        )
        option.setPricingEngine(ql.FdHestonBarrierEngine(*terms))
    else:
        exercise = ql.AmericanExercise(today, today + _DAYS)
        if contract["exercise"] != "american":
            days = _DAYS // contract["exercise"]["dates"]
            exercise = ql.BermudanExercise([today + day for day in range(days, _DAYS + 1, days)])
        option = ql.VanillaOption(payoff, exercise)
        option.setPricingEngine(ql.FdHestonVanillaEngine(*terms))
    return {"price": option.NPV(), "delta": option.delta(), "gamma": option.gamma()}


def heston_true_values(request):
    """The error is of first to second order, so the truth is taken between the two extrapolations."""
    coarse, fine = _numbers(request, 1), _numbers(request, 2)
    changes = {name: fine[name] - coarse[name] for name in fine}
    return {name: (fine[name] + 2 / 3 * change, 2 / 3 * abs(change)) for name, change in changes.items()}
