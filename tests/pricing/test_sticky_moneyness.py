"""A surface that follows its spot, against homogeneity and against requests whose strikes are moved too."""

import numpy as np
import pytest

import quietpath
from quietpath.artifacts.identity import request_key
from tests.books import position
from tests.smiles import SKEW, local_volatility
from tests.support import asian, assert_agree, assert_near, bermudan, black_scholes, numbers, price, product
from tests.sweep.local_grid import price_alone
from tests.sweep.nearby import anchoring_every_run
from tests.sweep.scenario import black

STICKY = {"sticky": "moneyness", "greeks": ["delta", "gamma"]}
GRID = SKEW | {"kind": "local"}
PUT = product("vanilla", "put", 95)
BARRIER = product("barrier", barrier=85, direction="down", knock="out", monitoring=12)
BERMUDAN = bermudan(strike=105, dates=8)
SCRIPTED_PUT = {
    "type": "script",
    "maturity": 1,
    "events": [{"times": 8, "code": ["holder_may_stop(max(105 - S, 0))"]}],
}
MODELS = {
    "implied": local_volatility(rate=0.07),
    "local": local_volatility(GRID, rate=0.07),
    "implied with a dividend": local_volatility(dividends=[{"time": 0.4, "amount": 5}]),
    "local with a dividend": local_volatility(GRID, dividends=[{"time": 0.4, "amount": 5}]),
}


def moved(model, factor):
    surface = model["surface"] | {"strikes": [factor * each for each in model["surface"]["strikes"]]}
    return model | {"spot": factor * model["spot"], "surface": surface}


def derivatives(value, step):
    """The first two at zero, by differences of fourth order."""
    values = [value(multiple * step) for multiple in range(-2, 3)]
    return np.dot([1, -8, 0, 8, -1], values) / (12 * step), np.dot([-1, 16, -30, 16, -1], values) / (
        12 * step**2
    )


def on_a_grid(model, contract):
    def value(move):
        return price_alone({"model": moved(model, 1 + move / 100), "product": contract})["price"][0]

    return derivatives(value, 2.0)


def test_a_vanilla_is_homogeneous_in_spot_and_strike():
    model = MODELS["implied"]
    result = price(model, PUT, **STICKY)
    in_strike, twice = derivatives(lambda move: price(model, PUT | {"strike": 95 + move}).price.value, 1.0)
    assert_near(result.greeks.delta, (result.price.value - 95 * in_strike) / 100, share=0.002)
    assert_near(result.greeks.gamma, 0.95**2 * twice, share=0.002)


def test_it_changes_nothing_without_a_surface():
    default, sticky = (
        price(black_scholes(), PUT, **STICKY | {"sticky": each}) for each in ("strike", "moneyness")
    )
    assert numbers(default) == numbers(sticky)


def test_only_moneyness_changes_a_request_s_key():
    def key(**fields):
        return request_key("result", quietpath.PriceRequest(model=MODELS["implied"], product=PUT, **fields))

    assert key() == key(sticky="strike") != key(sticky="moneyness")


def test_gamma_under_a_named_policy_is_refused():
    with pytest.raises(quietpath.InvalidRequestError, match=r"^sticky: .* leave gamma out"):
        price(MODELS["local"], BERMUDAN, policy="longstaff_schwartz", **STICKY)


@pytest.mark.long
@pytest.mark.parametrize("monitoring", [12, "continuous"])
def test_a_floating_lookback_is_proportional_to_its_spot(monitoring):
    result = price(MODELS["implied"], product("lookback", "put", "floating", monitoring=monitoring), **STICKY)
    assert_near(result.greeks.delta, result.price.value / 100, share=0.01)
    assert_near(result.greeks.gamma, 0, 1e-9, widest=1e-6)


@pytest.mark.long
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(
    ("contract", "options"),
    [
        (PUT, {}),
        (PUT, {"sensitivities": True}),
        (BARRIER, {"technique": {"type": "cv", "controls": ["martingale"]}}),
        (BARRIER, {"sensitivities": True}),
        (BARRIER, {"technique": "sdmc"}),
        (BARRIER | {"monitoring": "continuous"}, {"technique": "plain"}),
    ],
)
def test_every_route_against_finite_differences(name, contract, options):
    delta, gamma = on_a_grid(MODELS[name], contract)
    result = price(MODELS[name], contract, paths=1 << 17, **STICKY, **options)
    assert_near(result.greeks.delta, delta, 1e-5, share=0.015)
    assert_near(result.greeks.gamma, gamma, 1e-5, share=0.3)
    if result.sensitivities:
        assert_near(result.sensitivities["model.spot"], delta, 1e-5, share=0.015)


@pytest.mark.long
@pytest.mark.parametrize(
    ("contract", "options", "share"),
    [(BERMUDAN, {}, 0.005), (BERMUDAN, {"sensitivities": True}, 0.005), (SCRIPTED_PUT, {}, 0.02)],
)
def test_the_exercise_boundary_follows_the_surface(contract, options, share):
    """A policy that stayed put would leave gamma 4% too low."""
    delta, gamma = on_a_grid(MODELS["implied"], BERMUDAN)
    result = price(
        MODELS["implied"], contract, paths=1 << (17 if contract is SCRIPTED_PUT else 15), **STICKY, **options
    )
    assert_near(result.greeks.delta, delta, 1e-4, share=share)
    assert_near(result.greeks.gamma, gamma, 5e-5, share=share)


@pytest.mark.long
@pytest.mark.parametrize("options", [{}, {"sensitivities": True}], ids=str)
def test_under_sticky_strike_the_exercise_boundary_follows_the_refit(options):
    """A policy that stayed put would leave gamma from 2% to 5% too low."""

    def value(move):
        return price_alone({"model": MODELS["implied"] | {"spot": 100 + move}, "product": BERMUDAN})["price"][
            0
        ]

    _, gamma = derivatives(value, 2.0)
    result = price(MODELS["implied"], BERMUDAN, paths=1 << 15, greeks=["gamma"], **options)
    assert_near(result.greeks.gamma, gamma, 5e-5, share=0.005)


@pytest.mark.long
def test_an_exchange_option_is_homogeneous_in_its_spots():
    """By Euler's theorem, the spots times the deltas are the price, and times the gammas are zero."""
    spots = np.array([100, 96])
    model = local_volatility([SKEW, GRID], spots.tolist(), correlation=0.4)
    contract = product("basket", strike=0, combine="sum", weights=[1, -1])
    result = price(model, contract, sticky="moneyness", greeks=["delta", "cross_gamma"], paths=1 << 17)
    deltas = [each.value for each in result.greeks.delta]
    assert spots @ deltas == pytest.approx(result.price.value, abs=4 * result.price.std_error)
    for own, row in enumerate(result.greeks.cross_gamma):
        other = 1 - own
        scaled = {part: getattr(row[own], part) * spots[own] / spots[other] for part in ("std_error", "bias")}
        implied = row[own].model_copy(update=scaled | {"value": -row[own].value * spots[own] / spots[other]})
        assert_agree(row[other], implied)


@pytest.mark.long
@pytest.mark.parametrize(
    ("sticky", "strike", "today", "after"), [("strike", 80, 0.285, 0.285), ("moneyness", 80, 0.285, 0.25)]
)
def test_a_scenario_moves_the_quotes_with_the_spot(sticky, strike, today, after):
    """After a fall of 20%, the strike of 80 has the quote that the strike of 100 had."""

    def put(spot, volatility):
        return np.exp(-0.03) * black(spot * np.exp(0.03), strike, volatility**2, -1)

    request = {
        "model": local_volatility([GRID, SKEW], [50, 100], correlation=0.2),
        "positions": [position(PUT | {"strike": strike}, 1, [1])],
        "scenarios": [{"spot": [0.1, -0.2]}],
        "sticky": sticky,
    }
    [scenario] = quietpath.portfolio(request).scenarios
    assert_near(
        scenario.change, put(80, after) - put(100, today), 0.01
    )  # a fit misses by a basis point or two


@pytest.mark.long
@pytest.mark.parametrize(
    "contract", [asian(100, 4), BERMUDAN, SCRIPTED_PUT], ids=["asian", "table", "script"]
)
def test_a_tick_is_repriced_only_from_an_anchor_that_is_as_sticky(contract):
    options, ticked = STICKY | {"tolerance": 0.004}, local_volatility(spot=100.4, rate=0.07)
    with anchoring_every_run():
        price(MODELS["implied"], contract, **options)
        tick = price(ticked, contract, **options)
        by_strike = price(ticked, contract, **options | {"sticky": "strike"})
    assert "change_error" in tick.diagnostics and "change_error" not in by_strike.diagnostics
    cold = price(ticked, contract, cache="off", seed=1, **options)
    assert_agree(tick.greeks.delta, cold.greeks.delta, share=0.02)
    assert_agree(tick.greeks.gamma, cold.greeks.gamma)
