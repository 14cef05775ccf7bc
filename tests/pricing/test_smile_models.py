"""Local volatility, Heston on several assets, dividends and quantos, against independent values."""

import numpy as np
import pytest
import QuantLib as ql

import quietpath
from quietpath.numerics.philox import Stream
from quietpath.problem import resolve
from quietpath.techniques.control_variates import Controlled
from tests import quantlib
from tests.pricing.test_bad_input import assert_refused
from tests.smiles import SKEW, local_volatility
from tests.support import (
    asian,
    assert_agree,
    assert_near,
    bermudan,
    black_scholes,
    cir,
    heston,
    merton,
    price,
    product,
)
from tests.sweep.local_grid import given_volatility, price_alone
from tests.sweep.scenario import black

GRID = {
    "kind": "local",
    "times": [0, 0.5, 1],
    "strikes": [60, 80, 100, 120, 150],
    "volatilities": [
        [0.45, 0.33, 0.2, 0.15, 0.2],
        [0.4, 0.3, 0.22, 0.17, 0.18],
        [0.35, 0.28, 0.23, 0.2, 0.18],
    ],
}
LOCAL = local_volatility(GRID, rate=0.05, dividend_yield=0.02)
QUANTO = {"rate": 0.01, "fx_volatility": 0.15, "correlation": -0.6}
DIVIDENDS = [{"time": 0.2, "amount": 3}, {"time": 0.6, "amount": 1, "fraction": 0.03}]
PUT = product("vanilla", "put")


def barrier(level, knock, monitoring, option="call", **more):
    direction = "up" if level > 100 else "down"
    return product(
        "barrier", option, barrier=level, direction=direction, knock=knock, monitoring=monitoring, **more
    )


def assert_near_grid(estimate, model, contract):
    assert_near(estimate, *price_alone({"model": model, "product": contract})["price"])


@pytest.mark.long
@pytest.mark.parametrize("market", [{}, {"dividends": DIVIDENDS, "quanto": QUANTO}], ids=["plain", "quanto"])
@pytest.mark.parametrize(
    "contract",
    [
        product("digital", "put", 90, cash=1),
        barrier(130, "out", "continuous", rebate=2),
        barrier(80, "in", "continuous", "put"),
        barrier(85, "out", 12),
        barrier(115, "in", 4, "put", rebate=1),
    ],
    ids=range(5),
)
def test_every_technique_on_a_local_grid_matches_finite_differences(contract, market):
    truth = price_alone({"model": LOCAL | market, "product": contract})["price"]
    for technique in ("plain", "cv", "is", "cmc", "sdmc"):
        sampler = "pseudo" if technique == "sdmc" else "sobol"
        options = {"technique": technique, "sampler": sampler, "paths": 2**17, "steps_per_year": 72}
        assert_near(price(LOCAL | market, contract, **options).price, *truth, share=0.04)


@pytest.mark.long_unless(option="put", market={})
@pytest.mark.parametrize("market", [{}, {"dividends": DIVIDENDS, "quanto": QUANTO}], ids=["plain", "quanto"])
@pytest.mark.parametrize("option", ["put", "call"])
def test_an_american_on_a_local_grid_matches_finite_differences(option, market):
    contract = product("vanilla", option, exercise="american")
    result = price(LOCAL | market, contract)
    assert_near_grid(result.price, LOCAL | market, contract)
    assert result.converged and result.diagnostics["variance_reduction"] > 1000


@pytest.mark.long
def test_an_american_s_table_reaches_a_strike_far_down_a_steep_wing():
    """The strike is twelve standard deviations off at the money, and some three in the wing."""
    steep = {"kind": "local", "times": [0.5, 1.5], "strikes": [50, 100, 150]}
    model = LOCAL | {"surface": steep | {"volatilities": [[0.6, 0.1, 0.1]] * 2}}
    american = price(model, product("vanilla", "put", 30, exercise="american"))
    european = price(model, product("vanilla", "put", 30))
    assert american.converged and european.price.value < american.price.value < 1.1 * european.price.value


@pytest.mark.long
def test_an_interval_allows_for_a_bias_that_its_check_is_too_noisy_to_show():
    """The steps' bias is nine standard errors here, and the noise of their check is four."""
    request = {
        "model": LOCAL | {"dividends": DIVIDENDS, "quanto": QUANTO},
        "product": product("vanilla", "put", exercise="american"),
    }
    truth, slack = price_alone(request)["price"]
    intervals = [price(request["model"], request["product"], seed=seed).price.interval for seed in range(40)]
    assert sum(low - slack <= truth <= high + slack for low, high in intervals) >= 35


@pytest.mark.long
@pytest.mark.parametrize("policy", [None, "longstaff_schwartz"])
@pytest.mark.parametrize("bound", ["martingale", "nested"])
def test_both_dual_bounds_close_in_on_a_local_grid(bound, policy):
    contract = bermudan(strike=105, dates=6)
    truth, _ = price_alone({"model": LOCAL, "product": contract})["price"]
    result = price(
        LOCAL, contract, technique="cv", policy=policy, upper_bound=bound, paths=4096, steps_per_year=96
    )
    for estimate in (result.price, result.upper_bound):
        assert_near(estimate, truth, 0.002 * truth)  # what a policy may lose, and a bound exceed


def test_the_step_bias_of_a_vanilla_control_is_counted():
    """Four steps miss the vanilla by far more than this run's error, and the control mends that."""
    far_barrier = barrier(55, "out", 1)
    result = price(LOCAL, far_barrier, technique="cv", sampler="sobol", paths=2**16, steps_per_year=4)
    assert_near_grid(result.price, LOCAL, far_barrier)
    uncontrolled = price(
        LOCAL, far_barrier, technique="plain", sampler="sobol", paths=2**16, steps_per_year=4
    )
    assert result.price.bias < uncontrolled.price.bias / 10


def test_a_flat_policy_can_be_compared_on_the_smile():
    flat = {"type": "longstaff_schwartz", "model": black_scholes(100, 0.05, 0.2, dividend_yield=0.02)}
    request = {
        "model": LOCAL,
        "product": bermudan(strike=100, dates=6),
        "paths": 40_000,
        "steps_per_year": 24,
    }
    difference = quietpath.compare(request | {"policies": ["longstaff_schwartz", flat]}).difference
    assert difference.value > 4 * difference.std_error


def euler(step, state, steps=200, paths=100_000):
    """A separate simulation: `step` takes the time, the step's length, the state and a source of normals."""
    random, state = np.random.default_rng(1), np.repeat(np.array(state, float)[:, None], paths, axis=1)
    for time in np.arange(steps) / steps:
        state = step(time, 1 / steps, state, lambda rows: random.standard_normal((rows, paths)))
    return state


def assert_near_sample(estimate, payoffs):
    """Euler's own bias, at 200 steps, is under half a percent."""
    assert_near(estimate, payoffs.mean(), 4 * payoffs.std() / payoffs.size**0.5 + 0.005 * payoffs.mean())


@pytest.mark.long
def test_two_spots_on_local_grids():
    other = GRID | {"volatilities": [row[::-1] for row in GRID["volatilities"]]}
    model = local_volatility([GRID, other], [100, 95], correlation=-0.5)
    volatilities, root = (
        [given_volatility({"surface": each}) for each in (GRID, other)],
        np.linalg.cholesky([[1, -0.5], [-0.5, 1]]),
    )

    def step(time, length, logs, normals):
        sigma = np.array(
            [each(time + length / 2, np.exp(row)) for each, row in zip(volatilities, logs, strict=True)]
        )
        return logs + (0.03 - sigma**2 / 2) * length + sigma * length**0.5 * (root @ normals(2))

    spots = np.exp(euler(step, np.log([100, 95])))
    for technique in ("cv", "is"):
        result = price(model, product("basket", "put", combine="min"), technique=technique, sampler="sobol")
        assert_near_sample(result.price, np.exp(-0.03) * np.maximum(100 - spots.min(axis=0), 0))


@pytest.mark.long
@pytest.mark.parametrize(
    ("rho", "correlation"), [([-0.8, 0.5, -0.3], 0.85), ([-0.7] * 3, -0.4), ([-1, 1, 0], 1)], ids=str
)
def test_a_basket_s_controls_given_its_variances_have_a_mean_of_zero(rho, correlation):
    terms = {"v0": [0.04, 0.09, 0.02], "xi": [0.8, 0.5, 0.3], "rho": rho, "correlation": correlation}
    model = heston(spot=[100, 90, 110], dividends=[{"time": 0.3, "fraction": 0.03}], **terms)
    request = {"model": model, "product": product("basket", combine="sum"), "steps_per_year": 8}
    problem = resolve(quietpath.PriceRequest.model_validate(request))
    draws = problem.draws(Stream.PILOT, np.arange(2**17))
    _, *controls = Controlled(problem, ["geometric", "factor"]).sample(draws).rows
    assert len(controls) == 7
    for control in controls:
        assert abs(control.mean()) < 4 * control.std() / control.size**0.5


def test_auto_takes_a_basket_s_controls_given_its_variances():
    model = heston(spot=[100] * 3, xi=[0.3, 0.5, 0.6], correlation=0.3)
    contract, options = product("basket", combine="sum"), {"paths": 2**14, "steps_per_year": 24}
    auto = price(model, contract, greeks=["delta"], **options)
    plain = price(model, contract, technique="plain", sampler="sobol", greeks=["delta"], **options)
    assert {"geometric", "factor"} <= set(auto.technique["controls"])
    assert auto.price.std_error < plain.price.std_error / 2
    assert_agree(auto.price, plain.price)
    assert_agree(auto.greeks.delta[1], plain.greeks.delta[1])


@pytest.mark.long
def test_two_correlated_hestons():
    terms = {"v0": [0.04, 0.09], "kappa": [2, 3], "theta": [0.05, 0.06], "xi": [0.4, 0.5], "rho": [-0.8, 0.5]}
    v0, kappa, theta, xi, rho = (np.array(each)[:, None] for each in terms.values())
    root = np.linalg.cholesky([[1, 0.85], [0.85, 1]])

    def step(_, length, state, normals):
        variance, motion = np.maximum(state[2:], 0), length**0.5 * (root @ normals(2))
        noise = rho * motion + np.sqrt((1 - rho**2) * length) * normals(2)
        logs = state[:2] + (0.03 - variance / 2) * length + np.sqrt(variance) * motion
        return np.vstack(
            [logs, state[2:] + kappa * (theta - variance) * length + xi * np.sqrt(variance) * noise]
        )

    first, second = np.exp(euler(step, [np.log(100), np.log(100), *v0.ravel()])[:2])
    model, spread = (
        heston([100, 100], correlation=0.85, **terms),
        product("basket", strike=5, combine="sum", weights=[1, -1]),
    )
    assert_near_sample(
        price(model, spread, tolerance=0.02).price, np.exp(-0.03) * np.maximum(first - second - 5, 0)
    )


@pytest.mark.long_unless(exercise="european")
@pytest.mark.parametrize(
    "exercise", ["european", {"type": "bermudan", "dates": 3}], ids=["european", "bermudan"]
)
@pytest.mark.parametrize(
    "model",
    [
        heston([100, 95], 0.05, xi=0, correlation=0.4, dividend_yield=0.1),
        local_volatility(
            [SKEW | {"volatilities": [[0.2] * 6] * 2}] * 2,
            [100, 95],
            0.05,
            correlation=0.4,
            dividend_yield=0.1,
        ),
    ],
    ids=["heston", "local"],
)
def test_several_assets_with_no_smile_are_black_scholes(model, exercise):
    request = {
        "product": product("basket", combine="max", exercise=exercise),
        "greeks": ["delta"],
        "paths": 2**14,
    }
    flat = black_scholes([100, 95], correlation=0.4, dividend_yield=0.1)
    ours, exact = (
        quietpath.price(request | {"model": model, "steps_per_year": 6}),
        quietpath.price(request | {"model": flat}),
    )
    for found, expected in zip(
        [ours.price, *ours.greeks.delta], [exact.price, *exact.greeks.delta], strict=True
    ):
        assert_agree(found, expected)


@pytest.mark.long_unless(exercise="european")
@pytest.mark.parametrize("exercise", ["european", "american"])
def test_cash_dividends_under_heston(exercise):
    model = heston(xi=0.3, dividends=[{"time": 0.2, "amount": 4}, {"time": 0.6, "amount": 4}])
    dividends = ql.DividendVector([quantlib.TODAY + 73, quantlib.TODAY + 219], [4.0, 4.0])
    engine = ql.FdHestonVanillaEngine(ql.HestonModel(quantlib.heston_process(model)), dividends, 200, 300, 60)
    right = (
        quantlib.european(365)
        if exercise == "european"
        else ql.AmericanExercise(quantlib.TODAY, quantlib.TODAY + 365)
    )
    truth = quantlib.value(ql.VanillaOption(quantlib.payoff("call", 95), right), engine)
    assert_near(
        price(model, product("vanilla", strike=95, exercise=exercise), tolerance=0.015).price, truth, 0.005
    )


def test_cash_dividends_under_a_random_rate_keep_put_call_parity():
    model = cir(rate_volatility=0.3, dividends=[{"time": 0.5, "amount": 5}])
    bonds = ql.CoxIngersollRoss(0.1, 0.1, 0.5, 0.3)
    forward_value = 100 - 5 * bonds.discountBond(0, 0.5, 0.1) - 100 * bonds.discountBond(0, 1, 0.1)
    call, put = (price(model, product("vanilla", option), tolerance=0.003) for option in ("call", "put"))
    assert_near(call.price, put.price.value + forward_value, 4 * put.price.std_error + put.price.bias)
    assert_agree(call.implied_volatility, put.implied_volatility)


@pytest.mark.parametrize(
    "model", [black_scholes(), heston(), merton(), cir()], ids=lambda model: model["type"]
)
@pytest.mark.parametrize("time", [0.4, 1])
def test_a_proportional_dividend_is_a_lower_spot(model, time):
    for technique in ("cv", "is", "cmc"):
        options = {"technique": technique, "sampler": "sobol", "paths": 2**13}
        paying = price(model | {"dividends": [{"time": time, "fraction": 0.05}]}, PUT, **options)
        assert_agree(paying.price, price(model | {"spot": 95}, PUT).price)


def test_a_quanto_is_black_s_formula_on_its_own_forward():
    volatility = {"times": [0.5, 1], "values": [0.3, 0.25]}
    average = (0.3 + (2 * 0.25**2 - 0.3**2) ** 0.5) / 2
    forward = 100 * np.exp(0.01 - 0.02 + 0.6 * 0.15 * average)
    result = quietpath.greeks(
        {"model": black_scholes(volatility=volatility, dividend_yield=0.02, quanto=QUANTO), "product": PUT}
    )
    assert_near(result.price, np.exp(-0.05) * black(forward, 100, 0.25**2, -1))
    assert_near(result.greeks.rho, -result.price.value)
    assert_near(result.implied_volatility, 0.25)


@pytest.mark.parametrize("technique", ["plain", "cv", "cmc"])
def test_a_quanto_s_vega_feels_its_drift(technique):
    def value(volatility, **options):
        return price(
            black_scholes(volatility=volatility, quanto=QUANTO), asian(100, 12), sampler="sobol", **options
        )

    up, down = (value(0.2 + move, technique="cmc", paths=2**15).price.value for move in (1e-3, -1e-3))
    assert_near(value(0.2, technique=technique, greeks=["vega"]).greeks.vega, (up - down) / 2e-3, 0.002)


def test_a_quanto_s_terms_go_by_asset():
    quanto = {"rate": [0.01, 0.07], "fx_volatility": [0.15, 0.1], "correlation": [-0.6, 0.3]}
    yields = [0.05 - 0.01 - 0.6 * 0.15 * 0.2, 0.05 - 0.07 + 0.3 * 0.1 * 0.2]
    contract = product("basket", combine="geometric", weights=[0.3, 0.7])
    foreign, same = (
        black_scholes([100, 90], correlation=0.3, **terms)
        for terms in ({"quanto": quanto}, {"dividend_yield": yields})
    )
    assert_agree(price(foreign, contract).price, price(same, contract).price)


def test_an_implied_volatility_has_the_price_s_error_and_is_absent_where_there_is_none():
    result = price(black_scholes(dividend_yield=0.02), PUT, technique="plain", paths=10_000)
    assert_near(result.implied_volatility, 0.2)
    for volatility, value in zip(result.implied_volatility.interval, result.price.interval, strict=True):
        assert np.exp(-0.05) * black(100 * np.exp(0.03), 100, volatility**2, -1) == pytest.approx(value)
    assert price(black_scholes(), asian(100)).implied_volatility is None
    for contract in (
        PUT | {"maturity": 0},
        PUT | {"strike": 0},
        PUT | {"exercise": "american"},
        product("digital"),
    ):
        assert price(black_scholes(), contract).implied_volatility is None
    assert price(black_scholes(volatility=0), PUT | {"strike": 120}).implied_volatility is None


@pytest.mark.parametrize(
    ("model", "field", "words"),
    [
        (heston([100, 90], v0=[0.04] * 3), "model.v0", "one an asset"),
        (heston(correlation=0.5), "model.correlation", "several assets"),
        (heston(quanto=QUANTO), "model.quanto", "not a known field"),
        (merton(dividends=[{"time": 0.5}]), "model.dividends.0.amount", "fraction"),
        (cir(dividends=[{"time": 0.5, "fraction": 2}]), "model.dividends.0.fraction", "less than 1"),
        (black_scholes(quanto=QUANTO | {"rate": [0, 0]}), "model.quanto.rate", "one an asset"),
    ],
)
def test_a_bad_model_is_refused_by_name(model, field, words):
    assert_refused({"model": model, "product": PUT}, field, words)


@pytest.mark.parametrize(
    ("model", "contract", "technique"),
    [
        (LOCAL, asian(100), {"type": "cmc", "condition_on": "geometric"}),
        (heston(dividends=DIVIDENDS), PUT, {"type": "cmc", "condition_on": "variance_path"}),
    ],
)
def test_conditioning_that_would_not_be_exact_is_refused(model, contract, technique):
    assert_refused(
        {"model": model, "product": contract, "technique": technique}, "technique.condition_on", "last_step"
    )


def test_a_trigger_costs_a_script_s_steps_nothing_of_their_order():
    """The trigger is never met, so the two contracts pay the same on every path of one scheme."""

    def value(code):
        events = [{"times": 24, "code": code}, {"times": [1], "code": "pay(max(80 - S, 0) * alive)"}]
        contract = {"type": "script", "maturity": 1, "variables": {"alive": 1}, "events": events}
        return price(
            local_volatility(), contract, technique="plain", paths=1024, steps_per_year=24
        ).price.value

    assert value(["if S > 1000:", "    alive = 0"]) == pytest.approx(value("alive = alive * 1"), rel=1e-12)
