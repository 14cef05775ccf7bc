"""Requests that many tests share, and the one rule for comparing an estimate with the truth."""

import math

import quietpath
from quietpath.api.results import Greek
from quietpath.planning.admission import admitted_trade


def black_scholes(spot=100, rate=0.05, volatility=0.2, **more):
    return {"type": "black_scholes", "spot": spot, "rate": rate, "volatility": volatility, **more}


def product(kind, option="call", strike=100, maturity=1, **more):
    return {"type": kind, "option": option, "strike": strike, "maturity": maturity, **more}


def price(model, contract, **options):
    return quietpath.price({"model": model, "product": contract, **options})


def parse(data, kind):
    """Return the plain request that `data` is admitted as."""
    return admitted_trade(data, kind).request


def assert_sharp(estimate, most):
    """A comparison would pass any value whose error bar is wide enough, so the error has a bound too."""
    error = estimate.std_error + (estimate.bias or 0)
    assert error <= most + 1e-12, f"{estimate} says too little: its error and bias are over {most:.3g}"


def assert_near(estimate, truth, slack=0.0, *, share=None, widest=0.0):
    """The estimate is within four standard errors and its bias of `truth`, whose own error is `slack`.

    Its error and bias may together exceed `slack` by 2% of the truth, or by 10% for a Greek. A caller whose
    error is rightly wider states another `share`; or, for a truth near zero, the `widest` error itself.
    """
    share = share or (0.1 if isinstance(estimate, Greek) else 0.02)
    assert_sharp(estimate, max(share * abs(truth), widest) + slack)
    allowed = 4 * estimate.std_error + estimate.bias + slack + 1e-11 * abs(truth)
    assert abs(estimate.value - truth) <= allowed, f"{estimate.value} +- {estimate.std_error}, not {truth}"


def assert_agree(first, second, slack=0.0, *, share=0.1, widest=0.0):
    """This is `assert_near` for two estimates. One is often a short plain run, so the `share` is larger."""
    for estimate in (first, second):
        assert_sharp(estimate, max(share * abs(first.value), share * abs(second.value), widest) + slack)
    allowed = 4 * math.hypot(first.std_error, second.std_error) + slack + 1e-11 * abs(first.value)
    allowed += (first.bias or 0) + (second.bias or 0)  # a result of the first release has none
    assert abs(first.value - second.value) <= allowed, f"{first} against {second}"


def numbers(result):
    """All of a result that must repeat bit for bit."""
    return result.model_dump(exclude={"seconds", "cache"})


# The setting of Vazquez-Abad and Dufresne (1998). The prices were computed independently with NumPy.
ASIAN_MODEL = black_scholes(50, 0.05, math.sqrt(0.2))
ASIAN_PRICES = {
    100: {30: 20.29462, 45: 8.27424, 50: 5.62818, 55: 3.70549, 75: 0.57366},
    52: {30: 20.30872, 45: 8.31178, 50: 5.66860, 55: 3.74396, 75: 0.58879},
}


def asian(strike=50, fixings=52, option="call", **more):
    return product("asian", option, strike, fixings=fixings, **more)


def path_variance(result, rate=0.0, maturity=1.0):
    """The variance of one path's estimate; undiscounted if a rate is given."""
    return (result.price.std_error * math.exp(rate * maturity)) ** 2 * result.paths


def bermudan(kind="vanilla", option="put", strike=40, maturity=1, dates=50, **more):
    return product(kind, option, strike, maturity, exercise={"type": "bermudan", "dates": dates}, **more)


def put_model(spot=36, volatility=0.2, **more):
    return black_scholes(spot, 0.06, volatility, **more)


def max_call_model(assets, spot=100, volatility=0.2, **more):
    independent = {"correlation": 0} if assets > 1 else {}
    return black_scholes([spot] * assets, 0.05, volatility, dividend_yield=0.1, **independent | more)


# Bermudan puts with a strike of 40 by spot and dates, computed independently by convolution.
PUTS = {
    (36, 10): 4.44253, (36, 20): 4.46478, (36, 50): 4.47781,
    (40, 10): 2.29296, (40, 20): 2.30601, (40, 50): 2.31407,
    (50, 10): 0.32253, (50, 20): 0.32481, (50, 50): 0.32632,
}  # fmt: skip
AMERICAN_PUT = 4.48667

MAX_CALL = bermudan("basket", "call", 100, 3, 9, combine="max")
# 95% intervals by assets and spot: Andersen and Broadie (2004); for 10 and 50, Becker, Cheridito and
# Jentzen (2019).
MAX_CALLS = {
    (2, 90): (8.053, 8.082), (2, 100): (13.892, 13.934), (2, 110): (21.316, 21.359),
    (3, 90): (11.265, 11.308), (3, 100): (18.661, 18.728), (3, 110): (27.512, 27.663),
    (5, 90): (16.602, 16.655), (5, 100): (26.109, 26.292), (5, 110): (36.704, 36.832),
    (10, 100): (38.300, 38.367), (50, 100): (69.560, 69.945),
}  # fmt: skip


def heston(spot=100, rate=0.03, v0=0.04, kappa=1.5, theta=0.04, xi=0.5, rho=-0.7, **more):
    return {
        "type": "heston",
        "spot": spot,
        "rate": rate,
        "v0": v0,
        "kappa": kappa,
        "theta": theta,
        "xi": xi,
        "rho": rho,
        **more,
    }


def merton(volatility=0.2, intensity=0.5, mean=-0.1, deviation=0.15, **more):
    jumps = {"jump_intensity": intensity, "jump_mean": mean, "jump_volatility": deviation}
    return {"type": "merton", "spot": 100, "rate": 0.05, "volatility": volatility, **jumps, **more}


def bates(spot=100):
    jumps = {"jump_intensity": 0.2, "jump_mean": -0.5, "jump_volatility": 0.4}
    return heston(spot, kappa=2, xi=0.25, rho=-0.5) | {"type": "bates", **jumps}


def cir(volatility=0.3, **more):
    rates = {"rate": 0.1, "rate_mean": 0.1, "rate_speed": 0.5, "rate_volatility": 0.1}
    return {"type": "black_scholes_cir", "spot": 100, "volatility": volatility, **rates, **more}


HESTON_CALL = 8.802661  # heston(), at the money for a year

# The lookback of Zhao, Borogovac and Vakili (2007) under cir(), by volatility; computed independently.
LOOKBACK = product("lookback", "call", "floating", 0.25, monitoring=60)
LOOKBACKS = {0.3: 11.6184, 0.4: 14.8611}


def misjudged_volatility(error, training_paths=100_000):
    """Dickmann and Schweizer (2014), 4.1: the right policy against one trained on a wrong volatility."""
    right = {"type": "tsitsiklis_van_roy", "basis": "polynomial", "training_paths": training_paths}
    wrong = right | {"model": max_call_model(2, 90, 0.2 + error)}
    return {"model": max_call_model(2, 90), "product": MAX_CALL, "policies": [right, wrong]}
