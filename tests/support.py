"""Requests that many tests share, and the one rule for comparing an estimate with the truth."""

import math

import quietpath


def black_scholes(spot=100, rate=0.05, volatility=0.2, **more):
    return {"type": "black_scholes", "spot": spot, "rate": rate, "volatility": volatility, **more}


def product(kind, option="call", strike=100, maturity=1, **more):
    return {"type": kind, "option": option, "strike": strike, "maturity": maturity, **more}


def price(model, contract, **options):
    return quietpath.price({"model": model, "product": contract, **options})


def assert_near(estimate, truth, slack=0.0):
    """Within four standard errors, plus `slack` for the rounding or known bias of `truth`."""
    allowed = 4 * estimate.std_error + slack + 1e-11 * abs(truth)
    assert abs(estimate.value - truth) <= allowed, f"{estimate.value} +- {estimate.std_error}, not {truth}"


def assert_agree(first, second, slack=0.0):
    allowed = 4 * math.hypot(first.std_error, second.std_error) + slack + 1e-11 * abs(first.value)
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
