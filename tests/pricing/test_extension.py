"""A new model or product needs one class and its schema. With no traits it is priced, or refused by name."""

from typing import Literal

import numpy as np
import pytest
from scipy.linalg import solve_banded

import quietpath
from quietpath.api.extension import accepting
from quietpath.api.models.base import Dividend
from quietpath.api.models.black_scholes import BlackScholes
from quietpath.api.products.barrier import Barrier
from quietpath.api.products.base import Monitoring
from quietpath.api.products.exercise import Exercise
from quietpath.api.traits import ModelTrait
from quietpath.numerics.philox import Stream
from quietpath.planning.catalogue import specimens
from quietpath.planning.implementations import implements
from quietpath.problem import resolve
from quietpath.products.barrier import barrier
from tests import formulas
from tests.pricing.test_bad_input import assert_refused
from tests.pricing.toys import Cev, CevModel, Corridor
from tests.support import (
    asian,
    assert_agree,
    assert_near,
    bermudan,
    black_scholes,
    heston,
    merton,
    price,
    product,
)

CEV = {"type": "cev", "spot": 100, "rate": 0.05, "volatility": 0.25, "pivot": 100, "beta": 0.5}
LOGNORMAL = black_scholes(volatility=0.25)
CORRIDOR = {"type": "corridor", "maturity": 1, "strike": 105, "lower": 70, "upper": 125, "monitoring": 4}
BERMUDAN = {"exercise": {"type": "bermudan", "dates": 4}}
FEW_STEPS = {"steps_per_year": 96}  # left alone, a run would refine Euler steps many times over
GRID_ERROR = 2e-4  # relative
NO_BARRIERS = {"lower": 1e-9, "upper": 1e9}


@pytest.fixture(scope="module", autouse=True)
def toys():
    with accepting(Cev, Corridor):
        yield


def on_a_grid(contract, beta, spot=100, volatility=0.25, rate=0.05, elapsed=0.0):
    """Crank-Nicolson in the log spot, with 70 and 125 on the edges of cells."""
    dx = np.log(125 / 70) / 240
    x = np.log(70) + dx * (np.arange(-900, 800) + 0.5)
    variance = volatility**2 * (np.exp(x) / 100) ** (2 * beta - 2)
    diffusion, drift = variance / (2 * dx**2), (rate - variance / 2) / (2 * dx)
    below, centre, above = diffusion - drift, -2 * diffusion - rate, diffusion + drift

    def implicit(value, dt):
        bands = np.array([np.roll(-dt * above, 1), 1 - dt * centre, np.roll(-dt * below, -1)])
        return solve_banded((1, 1), bands, value)

    def step_back(value, time, steps=100):
        for step in range(steps):  # the first steps are implicit, which damps the jumps at the barriers
            half = implicit(value, time / steps / 2)
            value = implicit(half, time / steps / 2) if step < 2 else 2 * half - value
        return value

    put = np.maximum(contract["strike"] - np.exp(x), 0)
    inside = (contract["lower"] < np.exp(x)) & (np.exp(x) < contract["upper"])
    value = put
    for date in range(4, 0, -1):
        value = np.maximum(value, put) if "exercise" in contract else value
        value = inside * (value - contract.get("premium", 0))
        value = step_back(value, 0.25 - elapsed * (date == 1))
    near = np.argsort(abs(x - np.log(spot)))[:6]
    return np.polyval(np.polyfit(x[near] - np.log(spot), value[near], 3), 0)


def assert_matches_the_grid(result, contract, beta, **width_of_greeks):
    truth = on_a_grid(contract, beta)
    assert_near(result.price, truth, GRID_ERROR * abs(truth))
    assert result.price.std_error < 0.01 * abs(truth)

    def value(**point):
        return on_a_grid(contract, beta, **point)

    for name, greek in formulas.greeks_of(value, spot=100, volatility=0.25, rate=0.05).items():
        assert_near(getattr(result.greeks, name), greek, GRID_ERROR * abs(greek), **width_of_greeks)


@pytest.mark.long
@pytest.mark.parametrize("technique", ["plain", "auto"])
@pytest.mark.parametrize(("model", "beta"), [(LOGNORMAL, 1), (CEV, 0.5)], ids=["lognormal", "cev"])
def test_a_toy_product_with_signed_flows(model, beta, technique):
    contract = CORRIDOR | {"premium": 0.5}
    request = {"model": model, "product": contract, "technique": technique, "paths": 2**16}
    # The Greeks are bumps of a payoff that jumps, and gamma is near zero.
    assert_matches_the_grid(quietpath.greeks(request | FEW_STEPS), contract, beta, share=0.6, widest=0.015)


@pytest.mark.long
@pytest.mark.parametrize("technique", ["plain", "auto"])
def test_a_vanilla_under_the_toy_model(technique):
    request = {
        "model": CEV,
        "product": product("vanilla", "put", 105),
        "technique": technique,
        "paths": 2**15,
    }
    assert_matches_the_grid(quietpath.greeks(request | FEW_STEPS), CORRIDOR | NO_BARRIERS, 0.5)


def test_a_portfolio_takes_a_toy_product():
    book = quietpath.portfolio(
        {"model": LOGNORMAL, "positions": [{"id": "toy", "product": CORRIDOR}], "paths": 4096}
    )
    assert_agree(book.price, price(LOGNORMAL, CORRIDOR, paths=4096).price)


def test_auto_does_not_take_the_toy_model_for_a_gaussian_one():
    steep = CEV | {"beta": 0.0, "volatility": 0.15}
    auto = price(steep, asian(115, 12), paths=2**15, **FEW_STEPS)
    assert auto.technique == {"type": "plain"}
    assert_agree(auto.price, price(steep, asian(115, 12), technique="plain", paths=2**17, **FEW_STEPS).price)


@pytest.mark.long
@pytest.mark.parametrize("technique", ["plain", "auto"])
@pytest.mark.parametrize("premium", [0, 1.5])
def test_a_bermudan_knock_out(premium, technique):
    contract = CORRIDOR | BERMUDAN | {"premium": premium}
    request = {"model": LOGNORMAL, "product": contract, "technique": technique, "paths": 2**16}
    result = quietpath.greeks(request | {"upper_bound": "nested"})
    assert_matches_the_grid(result, contract, 1, share=0.35)
    assert_near(result.upper_bound, on_a_grid(contract, 1), 0.01 * result.price.value)


def test_a_bermudan_knock_out_under_the_toy_model_lies_within_its_bounds():
    result, truth = (
        price(CEV, CORRIDOR | BERMUDAN, paths=2**16, **FEW_STEPS),
        on_a_grid(CORRIDOR | BERMUDAN, 0.5),
    )
    assert_near(result.price, truth, GRID_ERROR * truth)
    assert result.upper_bound.value > truth


def test_a_bermudan_put_under_the_toy_model():
    truth = on_a_grid(CORRIDOR | BERMUDAN | NO_BARRIERS, 0.5)
    assert_near(
        price(CEV, bermudan(strike=105, dates=4), paths=2**16, **FEW_STEPS).price, truth, GRID_ERROR * truth
    )


def test_what_needs_only_the_model_s_traits_still_serves_the_toy_product():
    plain = price(heston(), CORRIDOR, technique="plain", paths=2**16).price
    controlled = price(heston(), CORRIDOR, technique="cv", paths=2**16)
    assert controlled.technique["controls"] == ["factor"]
    assert_agree(controlled.price, plain)
    assert_agree(price(heston(), CORRIDOR, technique="sdmc", paths=4096).price, plain)


@pytest.mark.parametrize(
    ("model", "contract", "techniques"),
    [
        (CEV, asian(), ["cv", "is", "cmc", "nested_cmc"]),
        (LOGNORMAL, CORRIDOR, ["cv", "is", "cmc", "nested_cmc"]),
        (CEV, bermudan(), ["is", "cmc", "nested_cmc", "sdmc"]),
        (LOGNORMAL, CORRIDOR | BERMUDAN, ["is", "cmc", "nested_cmc", "sdmc"]),
    ],
)
def test_a_technique_that_needs_more_is_refused_by_name(model, contract, techniques):
    for name in techniques:
        advice = f"{contract['type']} under {model['type']}; use plain"
        assert_refused({"model": model, "product": contract, "technique": name}, "technique", advice)


@pytest.mark.parametrize(
    ("request_", "field"),
    [
        ({"product": product("lookback", monitoring="continuous")}, "product.monitoring"),
        ({"product": CORRIDOR | {"monitoring": [-0.5, 1]}}, "product.monitoring.0"),
        ({"product": bermudan(), "policy": "mesh"}, "policy"),
        (
            {"product": bermudan(), "policy": {"type": "longstaff_schwartz", "basis": "gaussian"}},
            "policy.basis",
        ),
        ({"product": bermudan(), "technique": {"type": "cv", "basis": "gaussian"}}, "technique.basis"),
    ],
)
def test_so_is_any_option_that_needs_more(request_, field):
    assert_refused({"model": CEV} | request_, field, "")


def test_a_product_that_does_not_look_between_its_nodes_is_not_watched_continuously():
    class Watchful(Corridor):
        type: Literal["watchful"] = "watchful"
        monitoring: Monitoring

    with accepting(Watchful):
        contract = CORRIDOR | {"type": "watchful", "monitoring": "continuous"}
        assert_refused({"model": LOGNORMAL, "product": contract}, "product.monitoring", "no Brownian bridge")


def test_a_greek_that_the_model_ignores_is_refused():
    class Deaf(Cev):
        type: Literal["deaf"] = "deaf"

    @implements(Deaf)
    class DeafModel(CevModel):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            self.variance = self.spec.volatility**2 * self.lengths[:, None]

    with accepting(Deaf):
        request = {"model": CEV | {"type": "deaf"}, "product": product("vanilla"), "paths": 256} | FEW_STEPS
        assert_refused(request | {"greeks": ["vega"]}, "greeks", "vega does not serve")
        assert quietpath.price(request | {"greeks": ["rho"]}).greeks.rho.value > 0


def test_a_model_that_takes_dividends_must_pay_them():
    class Forgetful(Cev):
        type: Literal["forgetful"] = "forgetful"

        @property
        def dividend_schedule(self):
            return [Dividend(time=0.5, amount=5)]

    implements(Forgetful)(type("ForgetfulModel", (CevModel,), {}))
    with accepting(Forgetful), pytest.raises(TypeError, match="do not drop"):
        price(CEV | {"type": "forgetful"}, product("vanilla"))


def test_bumps_stop_short_of_a_level_that_is_watched_today():
    model, contract = LOGNORMAL | {"spot": 70.2}, CORRIDOR | {"monitoring": [0, 0.25, 0.5, 0.75, 1]}
    delta = price(model, contract, greeks=["delta"], paths=2**18).greeks.delta
    assert_near(delta, (on_a_grid(CORRIDOR, 1, 70.3) - on_a_grid(CORRIDOR, 1, 70.1)) / 0.2)
    assert delta.std_error + delta.bias < 0.1


def test_a_dividend_does_not_let_the_holder_exercise_ahead_of_that_day_s_events():
    dividends = [{"time": time, "amount": 1e-9} for time in (0.25, 0.5, 0.75, 1)]
    contract = CORRIDOR | BERMUDAN | {"premium": 1.5}
    result = price(LOGNORMAL | {"dividends": dividends}, contract, paths=2**15)
    assert_near(result.price, on_a_grid(contract, 1))


@pytest.mark.long
def test_an_american_holder_can_exercise_just_before_an_event():
    """The premium falls due at maturity, so it is never paid; and the barriers cannot be reached."""
    contract = CORRIDOR | NO_BARRIERS | {"monitoring": 1, "premium": 5, "exercise": "american"}
    model = black_scholes(volatility=0.25, rate=0.0)
    assert_near(price(model, contract, paths=2**14).price, formulas.vanilla(100, 105, 0.0, 0.25, sign=-1))


def test_a_toy_borrows_no_neighbour_s_artifact():
    statuses = [
        price(LOGNORMAL | {"spot": spot}, CORRIDOR | BERMUDAN, paths=256).cache.status
        for spot in (100, 101, 100)
    ]
    assert statuses == ["miss", "miss", "hit"]


def test_an_exercise_field_alone_does_not_make_a_barrier_a_vanilla():
    class EarlyBarrier(Barrier):
        type: Literal["early_barrier"] = "early_barrier"
        exercise: Exercise

    implements(EarlyBarrier)(barrier)
    contract = product("early_barrier", "put", barrier=90, direction="down", knock="out", monitoring=4)
    with accepting(EarlyBarrier):
        assert_refused(
            {"model": LOGNORMAL, "product": contract | BERMUDAN}, "product.exercise", "no exercise value"
        )


def test_traits_are_not_inherited_and_must_be_backed_by_code():
    class Heir(BlackScholes):
        type: Literal["heir"] = "heir"

    class Boastful(Cev):
        type: Literal["boastful"] = "boastful"
        traits = frozenset({ModelTrait.CONDITIONALLY_GAUSSIAN})

    assert not Heir.traits and Heir.cache_coordinates is None
    implements(Boastful)(type("BoastfulModel", (CevModel,), {}))
    with accepting(Boastful), pytest.raises(TypeError, match="CONDITIONALLY_GAUSSIAN"):
        price(CEV | {"type": "boastful"}, product("vanilla"))


@pytest.mark.parametrize("model", [heston(), merton()], ids=["heston", "merton"])
def test_a_short_position_in_one_asset_is_a_put_under_any_model(model):
    short = bermudan("basket", "call", -100, dates=4, combine="sum", weights=[-1])
    put = price(model, bermudan(strike=100, dates=4), paths=2**15).price
    assert_agree(price(model, short, paths=2**15).price, put)


EUROPEANS = [each for _, each in specimens() if each["product"].get("exercise", "european") == "european"]


@pytest.mark.parametrize(
    "specimen", EUROPEANS, ids=lambda each: f"{each['model']['type']}, {each['product']['type']}"
)
def test_flows_taken_a_step_at_a_time_add_up_to_the_payoff(specimen):
    problem = resolve(quietpath.PriceRequest.model_validate(specimen))
    model, contract, draws = problem.model, problem.product, problem.draws(Stream.PRICING, np.arange(64))
    market, state, discount, total = model.today(64), contract.initial_states(64), 1.0, 0.0
    for step in range(problem.steps):
        paths = model.simulate(draws[step : step + 1], step, market)
        flows = contract.flows(paths, paths.nodes[1:] if step else paths.nodes, state)
        total = total + discount * flows.total
        market, state, discount = paths.states([1])[0], flows.state, discount * paths.discount
    assert total == pytest.approx(contract.payoff(model.simulate(draws)), abs=1e-12)
