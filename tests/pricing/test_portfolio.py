import math

import numpy as np
import pytest

import quietpath
from quietpath import InvalidRequestError
from quietpath.exercise.shocked_policy import MovablePolicy
from tests import formulas
from tests.books import FIVE_ASSETS, mixed_book, position
from tests.notes import NOTE, NOTE_MODEL, NOTE_PRICE, NOTE_PRICE_ERROR
from tests.runs import finished
from tests.smiles import SKEW, local_volatility
from tests.support import (
    ASIAN_MODEL,
    ASIAN_PRICES,
    MAX_CALL,
    asian,
    assert_agree,
    assert_near,
    bermudan,
    black_scholes,
    cir,
    heston,
    max_call_model,
    merton,
    numbers,
    price,
    product,
    put_model,
)
from tests.sweep.fourier import lewis
from tests.sweep.nearby import moved
from tests.sweep.scenario import true_price
from tests.sweep.trials import standard_error

CALL = product("vanilla")
TWO = black_scholes([100, 50], 0.03, [0.2, 0.3], correlation=0.4)


def portfolio(model, positions, **options):
    return quietpath.portfolio({"model": model, "positions": positions, **options})


def test_the_total_its_greeks_and_a_scenario_in_closed_form():
    put = {"spot": 50, "strike": 48, "rate": 0.03, "volatility": 0.3, "sign": -1}
    crash = {"id": "crash", "spot": -0.1, "volatility": 0.05, "rate": -0.005, "days": 1}
    book = [position(product("vanilla", "put", 48), -200, [1], id="a"), position(CALL, 3, [0])]
    result = portfolio(TWO, book, scenarios=[crash], greeks=["delta"])

    def worth(spot=1.0, volatility=0.0, rate=0.0, maturity=1.0):
        market = {"rate": 0.03 + rate, "maturity": maturity}
        of_put = formulas.vanilla(**put | market | {"spot": 50 * spot, "volatility": 0.3 + volatility})
        return -200 * of_put + 3 * formulas.vanilla(spot=100 * spot, volatility=0.2 + volatility, **market)

    assert [(each.id, each.assets) for each in result.positions] == [("a", [1]), ("1", [0])]
    assert_near(result.price, worth())
    assert_near(result.positions[0].price, formulas.vanilla(**put))
    assert result.scenarios[0].id == "crash"
    assert_near(result.scenarios[0].change, worth(0.9, 0.05, -0.005, 364 / 365) - worth(), slack=1e-6)
    own = [each.greeks.delta.value for each in result.positions]
    assert [each.value for each in result.greeks.delta] == pytest.approx([3 * own[1], -200 * own[0]])


def test_each_position_has_the_price_and_the_technique_that_it_has_alone():
    book = mixed_book(20)
    result = portfolio(FIVE_ASSETS, book)
    assert result.converged and result.price.std_error <= result.diagnostics["tolerance"]
    total = sum(each["quantity"] * own.price.value for each, own in zip(book, result.positions, strict=True))
    assert result.price.value == pytest.approx(total)
    for each, own in zip(book, result.positions, strict=True):
        model = FIVE_ASSETS | {
            name: [FIVE_ASSETS[name][i] for i in each["assets"]] for name in ("spot", "volatility")
        }
        alone = price(model, each["product"], paths=own.paths)
        assert own.technique == alone.technique
        assert_agree(own.price, alone.price)
        assert own.price.std_error <= 2.5 * alone.price.std_error + 1e-9


@pytest.mark.parametrize(
    "contract", [asian(100, 12), bermudan(strike=100, dates=4)], ids=["asian", "bermudan"]
)
def test_a_position_less_itself_is_exactly_nothing(contract):
    book = [position(contract, 7), position(dict(reversed(contract.items())), -7)]
    result = portfolio(heston(), book, scenarios=[{"spot": 0.05}], greeks=["delta"], paths=1024)
    for estimate in (result.price, result.greeks.delta, result.scenarios[0].change):
        assert (estimate.value, estimate.std_error, estimate.bias, estimate.interval) == (0, 0, 0, [0, 0])
    assert result.positions[0].price == result.positions[1].price
    assert result.positions[0].price.std_error > 0


def test_the_error_of_a_hedged_total_allows_for_the_shared_paths():
    spread = portfolio(heston(), [position(asian(100, 12)), position(asian(100.5, 12), -1)], paths=4096)
    assert spread.price.std_error < spread.positions[0].price.std_error / 8
    double = portfolio(heston(), [position(asian(100, 12)), position(asian(100.5, 12))], paths=4096)
    assert double.price.std_error == pytest.approx(2 * double.positions[0].price.std_error, rel=0.15)


@pytest.mark.parametrize(
    ("model", "option"),
    [(heston(), "call"), (black_scholes(volatility=0.9), "put"), (merton(), "call"), (cir(), "put")],
    ids=lambda each: each["type"] if isinstance(each, dict) else each,
)
def test_a_strip_of_strikes_has_curran_s_own_values(model, option):
    """A group has the draws of its first position, which alone takes the integral directly."""
    book = [position(asian(strike, [0, 0.3, 0.6, 1], option)) for strike in (20, 80, 100, 135, 400)]
    options = {"paths": 1024, "technique": {"type": "cmc", "controls": []}, "steps_per_year": 8}
    for each in book:
        shared = portfolio(model, [each, *book], **options).positions[0]
        assert shared.price.value == pytest.approx(portfolio(model, [each], **options).price.value, abs=1e-7)


@pytest.mark.parametrize("technique", ["plain", "cv"])
def test_positions_share_only_what_is_the_same(technique):
    """These averages differ in one term each. A group has the draws of its first position."""
    terms = [{}, {"strike": 90}, {"average": "geometric"}, {"past_fixings": [80]}, {"past_fixings": [120]}]
    first, *others = book = [position(asian(100, 4) | each) for each in terms]
    options = {"paths": 1024, "technique": technique, "steps_per_year": 8, "greeks": ["delta"]}
    for each, shared in zip(others, portfolio(heston(), book, **options).positions[1:], strict=True):
        _, beside_the_first = portfolio(heston(), [first, each], **options).positions
        assert shared.price.value == pytest.approx(beside_the_first.price.value, rel=1e-9)
        assert shared.greeks.delta.value == pytest.approx(beside_the_first.greeks.delta.value, rel=1e-9)


UP_AND_OUT = product("barrier", barrier=130, direction="up", knock="out", monitoring=12)
OWN_PATHS = {
    "sdmc": (black_scholes(), asian(100, 4), "sdmc"),
    "nested_cmc": (black_scholes(), bermudan(strike=100, dates=4), {"type": "nested_cmc", "mesh_paths": 200}),
    "a tilt": (black_scholes(), bermudan(strike=100, dates=4), "is"),
    "a paper's basis": (black_scholes(), bermudan(strike=100, dates=4), {"type": "cv", "basis": "gaussian"}),
    "a barrier's tables": (heston(), UP_AND_OUT, {"type": "cv", "controls": ["martingale"]}),
}


@pytest.mark.parametrize("name", OWN_PATHS)
def test_a_technique_that_cannot_share_paths_gives_each_position_a_leg(name):
    model, contract, technique = OWN_PATHS[name]
    contracts, rise = [contract, contract | {"strike": 104}], {"spot": 0.02, "volatility": 0.0, "rate": 0.0}
    book = [position(each, quantity) for each, quantity in zip(contracts, (1, -2), strict=True)]
    result = portfolio(model, book, technique=technique, scenarios=[rise], paths=4096)
    assert result.diagnostics["groups"] == 2
    errors = [each.price.std_error for each in result.positions]
    assert result.price.std_error == pytest.approx(math.hypot(errors[0], 2 * errors[1]))
    for each, own in zip(contracts, result.positions, strict=True):
        alone = price(model, each, technique=technique, paths=4096)
        assert own.technique["type"] == alone.technique["type"]
        assert_agree(own.price, alone.price)
    by_auto = portfolio(model, book, scenarios=[rise], paths=4096, seed=1)
    assert_agree(result.scenarios[0].change, by_auto.scenarios[0].change, widest=0.1)


def test_a_group_keeps_its_sobol_sequence_from_slice_to_slice(monkeypatch):
    book = [position(asian(strike, 12)) for strike in (95, 105)]
    options = {"technique": "plain", "sampler": "sobol", "paths": 1 << 14}
    whole = portfolio(black_scholes(), book, **options)
    monkeypatch.setattr("quietpath.engine.legs.simulator._MEASURED_SLICE_NANOSECONDS", 1)
    sliced = portfolio(black_scholes(), book, **options)
    assert sliced.price.value != whole.price.value  # since each slice has fitted its own controls
    assert abs(sliced.price.value - whole.price.value) < whole.price.std_error
    assert sliced.price.std_error < 1.3 * whole.price.std_error


@pytest.mark.long
@pytest.mark.parametrize("sampler", ["pseudo", "antithetic", "sobol"])
def test_totals_and_changes_cover(sampler):
    """A spread of Asians against a digital; the scenario's truth is by homogeneity."""
    book = [position(asian(45)), position(asian(55), -2), position(product("digital", strike=55), 5)]
    digital = {"strike": 55, "volatility": math.sqrt(0.2), "digital": True}
    prices, seeds = ASIAN_PRICES[52], range(40)
    total = prices[45] - 2 * prices[55] + 5 * formulas.vanilla(spot=50, **digital)
    change = 1.1 * prices[50] - prices[55]
    held = []
    for seed in seeds:
        options = {"technique": "plain", "sampler": sampler, "paths": 1024, "seed": seed}
        whole = portfolio(ASIAN_MODEL, book, **options).price
        moved_up = portfolio(ASIAN_MODEL, [position(asian(55))], scenarios=[{"spot": 0.1}], **options)
        pairs = (whole, total), (moved_up.scenarios[0].change, change)
        held.append([estimate.interval[0] <= truth <= estimate.interval[1] for estimate, truth in pairs])
    assert np.mean(held, axis=0).min() >= 0.95 - 4 * standard_error(len(seeds))


def test_a_small_scenario_s_error_is_a_tenth_of_that_of_independent_runs():
    book = [position(asian(strike, 12), quantity) for strike, quantity in ((95, 2), (105, 1))]
    result = portfolio(heston(), book, scenarios=[{"spot": 0.01}], paths=8192)
    assert result.scenarios[0].change.std_error < math.sqrt(2) * result.price.std_error / 10


def test_a_small_scenario_gets_the_paths_that_make_it_so():
    result = portfolio(FIVE_ASSETS, mixed_book(40), scenarios=[{"spot": -0.1}, {"spot": 0.01}])
    large, small = (each.change.std_error for each in result.scenarios)
    assert small < math.sqrt(2) * result.price.std_error / 10 < large <= result.diagnostics["tolerance"]


CRASH = {"spot": -0.12, "volatility": 0.05, "rate": 0.004}
SCENARIO_CASES = {
    "surface": (local_volatility(), asian(100, 6, "put")),
    "note": (NOTE_MODEL, NOTE | {"initial": 100}),
    "american, exercised": (put_model(36, 0.15), product("vanilla", "put", 40, exercise="american")),
    "a Bermudan on one of its dates": (black_scholes(), bermudan(strike=120, dates=[0, 0.5, 1])),
    "max-call": (max_call_model(2), MAX_CALL),
    "issuer's call": (
        black_scholes(),
        NOTE | {"initial": 100, "autocall": None, "issuer_call": 4, "observations": 4},
    ),
    "through a barrier": (
        black_scholes(),
        product("barrier", "put", barrier=92, direction="down", knock="in", monitoring="continuous"),
    ),
    "through a touch": (
        black_scholes(),
        {
            "type": "touch",
            "kind": "one_touch",
            "pay": "at_hit",
            "lower": 92,
            "maturity": 1,
            "monitoring": "continuous",
        },
    ),
    "into the money from afar": (black_scholes(), product("digital", "put", 89, 0.02)),
    "a far Asian": (black_scholes(), product("asian", "put", 88, 0.05, fixings=5, average="arithmetic")),
}


@pytest.mark.parametrize("name", SCENARIO_CASES)
def test_a_crash_is_the_difference_of_two_prices(name):
    model, contract = SCENARIO_CASES[name]
    request = {"model": model, "product": contract, "paths": 8192}
    before, after = quietpath.price(request).price, quietpath.price(moved(request, CRASH) | {"seed": 1}).price
    [scenario] = portfolio(model, [position(contract)], scenarios=[CRASH], paths=4096).scenarios
    slack = 4 * math.hypot(before.std_error, after.std_error) + before.bias + after.bias
    assert_near(scenario.change, after.value - before.value, slack)


def test_an_american_s_scenario_may_take_several_rounds():
    put = product("vanilla", "put", exercise="american")
    result = portfolio(black_scholes(), [position(put)], scenarios=[{"spot": -0.3}, {"spot": -0.01}])
    assert_near(
        result.scenarios[0].change, 30 - result.price.value, 4 * result.price.std_error + result.price.bias
    )


def test_a_policy_suits_a_scenario_that_doubles_the_volatility():
    model = black_scholes(
        volatility=0.12, dividends=[{"time": 0.01, "amount": 1}, {"time": 0.05, "amount": 1.5}]
    )
    put = product("vanilla", "put", 97, 0.12, exercise="american")
    before, after = (price(model | {"volatility": each}, put).price for each in (0.12, 0.24))
    [scenario] = portfolio(model, [position(put)], scenarios=[{"volatility": 0.12}]).scenarios
    assert scenario.change.bias < 0.002
    assert_near(
        scenario.change,
        after.value - before.value,
        4 * math.hypot(before.std_error, after.std_error) + after.bias,
    )


@pytest.mark.parametrize("move", [-0.15, 0.002])
def test_a_surface_s_vanilla_changes_within_the_bias_of_the_change_itself(move):
    """Its values have no noise, so their grids' errors are all that there is."""
    model = local_volatility()
    result = portfolio(model, [position(CALL)], scenarios=[{"spot": move}])
    before, after = (
        price(model | {"spot": spot}, CALL, tolerance=2e-5).price for spot in (100, 100 + 100 * move)
    )
    [scenario] = result.scenarios
    assert 0 < scenario.change.bias < 3 * result.price.bias
    assert_near(scenario.change, after.value - before.value, before.bias + after.bias)


def test_a_scenario_is_refined_for_its_own_bias():
    wild = heston(v0=0.02, kappa=0.5, theta=0.04, xi=1.0, rho=-0.9)
    call, rise = product("vanilla", strike=105), {"spot": 0.05, "volatility": 0.1, "rate": 0.0}
    before, after = ({"model": wild, "product": call}, moved({"model": wild, "product": call}, rise))
    run, result = finished(
        {"model": wild, "positions": [position(call)], "scenarios": [rise], "tolerance": 0.003}
    )
    assert [bool(leg.spec.resolution.steps) for leg in run.legs if leg.spec.scenarios] == [True]
    assert_near(result.scenarios[0].change, true_price(after, lewis)[0] - true_price(before, lewis)[0])


def test_a_change_that_no_path_saw_still_has_an_error():
    far = asian(200, 12)
    result = portfolio(
        black_scholes(), [position(far)], scenarios=[{"spot": 0.05}], technique="plain", paths=1024
    )
    assert result.scenarios[0].change.value == 0
    assert_near(
        result.scenarios[0].change,
        price(black_scholes(105), far).price.value - price(black_scholes(), far).price.value,
        widest=0.01,
    )


@pytest.mark.parametrize("tolerance", [1e-200, 1e200])
def test_extreme_tolerances(tolerance):
    book = [position(asian(100, 4)), position(CALL)]
    assert portfolio(black_scholes(), book, tolerance=tolerance, max_seconds=0.02).converged == (
        tolerance > 1
    )


def test_a_note_keeps_its_levels_in_a_scenario():
    result = portfolio(NOTE_MODEL, [position(NOTE)], scenarios=[{"spot": [0, 0, 0.01]}, {}])
    assert_near(result.price, NOTE_PRICE, slack=NOTE_PRICE_ERROR)
    assert_near(result.scenarios[0].change, 0.0023, slack=0.0001)  # its third delta is 0.23
    assert result.scenarios[1].change.value == 0


@pytest.mark.parametrize("model", [black_scholes(), heston(), merton()], ids=lambda each: each["type"])
def test_dates_that_pass_in_a_scenario_fall_at_its_spots(model):
    """In 73 days two fixings pass, and in 400 the option expires."""
    contract = asian(95, [0.1, 0.2, 0.6, 1])
    scenarios = [{"days": 73, "spot": 0.02}, {"days": 400, "spot": 0.02}]
    result = portfolio(model, [position(contract)], scenarios=scenarios, paths=8192)
    later = product("asian", "call", 95, 0.8, fixings=[0.4, 0.8], past_fixings=[102, 102])
    today, after = price(model, contract).price, price(model | {"spot": 102}, later).price
    slack = 4 * today.std_error + today.bias
    assert_near(
        result.scenarios[0].change, after.value - today.value, slack + 4 * after.std_error + after.bias
    )
    assert_near(result.scenarios[1].change, 7 - today.value, slack)


def test_sensitivities_and_cross_gammas_take_their_places_among_all_the_assets():
    model = black_scholes(
        [100, 90, 110], 0.03, [0.2, 0.25, 0.3], correlation=[[1, 0.1, 0.5], [0.1, 1, 0], [0.5, 0, 1]]
    )
    basket = product("basket", combine="sum", weights=[0.7, 0.3])
    risks = {"sensitivities": True, "greeks": ["cross_gamma"]}
    result = portfolio(model, [position(basket, 2, [2, 0]), position(CALL, 0, [1])], paths=4096, **risks)
    alone = price(black_scholes([110, 100], 0.03, [0.3, 0.2], correlation=0.5), basket, paths=4096, **risks)
    names = {
        "spot.2": "spot.0",
        "volatility.0": "volatility.1",
        "rate": "rate",
        "correlation.0.2": "correlation",
    }
    pairs = [
        (result.sensitivities[f"model.{a}"], alone.sensitivities[f"model.{b}"]) for a, b in names.items()
    ]
    for mine, other in [*pairs, (result.greeks.cross_gamma[0][2], alone.greeks.cross_gamma[0][1])]:
        assert_near(mine, 2 * other.value, slack=2 * (4 * other.std_error + other.bias))
    assert result.sensitivities["model.spot.1"].value == result.greeks.cross_gamma[0][1].value == 0


@pytest.mark.long
def test_tolerances_apply_to_the_total_and_its_bias_is_refined():
    wild = heston(v0=0.02, kappa=0.5, theta=0.04, xi=1.0, rho=-0.9)
    book = [position(product("vanilla", strike=105), 10), position(asian(100, 4), -3)]
    result = portfolio(wild, book, tolerance=0.01, greek_tolerance={"delta": 0.01})
    assert result.converged
    for estimate in (result.price, result.greeks.delta):
        assert max(estimate.std_error, estimate.bias) <= 0.01


def test_warnings_name_their_positions():
    model = local_volatility([SKEW, SKEW | {"kind": "local"}], [100, 100], correlation=0)
    hit = product("barrier", barrier=95, direction="up", knock="out", monitoring=[0, 0.5, 1])
    result = portfolio(model, [position(CALL, 1, [1]), position(hit, 1, [0], id="x")], paths=256)
    assert any(each.startswith("Position x: The spot is at or beyond") for each in result.warnings)
    assert result.diagnostics["calibration_error"] < 0.01


def test_the_numbers_do_not_depend_on_the_cache():
    book = [position(bermudan(dates=6)), position(bermudan(strike=41, dates=6), -1)]
    runs = [
        portfolio(put_model(), book, scenarios=[{"spot": 0.01}], cache=mode)
        for mode in ("nearby", "nearby", "off")
    ]
    assert [run.cache.status for run in runs] == ["miss", "hit", "off"]
    assert numbers(runs[0]) == numbers(runs[1]) == numbers(runs[2])


def test_out_of_time():
    late = portfolio(heston(), [position(asian(100))], tolerance=1e-6, max_seconds=0.02)
    assert not late.converged and "max_seconds" in late.warnings[0]


def test_a_portfolio_that_runs_out_of_time_gives_the_positions_that_it_has_valued():
    book = mixed_book(40)
    whole, late = (portfolio(FIVE_ASSETS, book, paths=1024, max_seconds=each) for each in (60, 0.002))
    assert (late.price, late.converged) == (None, False) and 0 < len(late.positions) < len(book)
    assert f"with {len(late.positions)} of 40 positions valued, so there is no total" in late.warnings[-1]
    assert late.positions[0] == whole.positions[0]


def test_no_policy_is_moved_once_the_time_is_up(monkeypatch):
    moves, shocked_to = [], MovablePolicy.shocked_to

    def counted(policy, *arguments, **options):
        moves.append(policy)
        return shocked_to(policy, *arguments, **options)

    monkeypatch.setattr(MovablePolicy, "shocked_to", counted)
    monkeypatch.setattr("quietpath.engine.local.clock", lambda: 2.0 if moves else 0.0)
    book, scenarios = [position(bermudan(dates=6))], [{"spot": move} for move in (0.1, 0.2, 0.3)]
    result = portfolio(put_model(), book, scenarios=scenarios, paths=256, max_seconds=1)
    assert len(moves) == 1
    assert result.price.value > 0 and (result.scenarios, result.converged) == ([], False)
    assert "0 of 3 scenarios" in result.warnings[-1]


ONE = [position(CALL, 1, [0])]
FAULTS = {
    "positions": {"positions": []},
    "positions.0.assets": {"positions": [position(CALL)]},
    "positions.1.assets": {"positions": [*ONE, position(CALL, 1, [2])]},
    "positions.2.assets": {"positions": [*ONE, *ONE, position(product("basket", combine="max"), 1, [1, 1])]},
    "positions.1.id": {"positions": [position(CALL, 1, [0], id="a"), position(CALL, 1, [1], id="a")]},
    "positions.0.quantity": {"positions": [position(CALL, "2", [0])]},
    "positions.1.product.maturity": {"positions": [*ONE, position(product("vanilla", maturity=-1), 1, [0])]},
    "positions.0.product.weights": {
        "positions": [position(product("basket", combine="sum", weights=[1, 1, 1]))]
    },
    "scenarios.0.spot": {"scenarios": [{"spot": -10}]},
    "scenarios.1.spot": {"scenarios": [{}, {"spot": [0.1]}]},
    "scenarios.0.volatility": {"scenarios": [{"volatility": -0.25}]},
    "scenarios.0.days": {"scenarios": [{"days": -1}]},
    "scenarios.0.vol": {"scenarios": [{"vol": 0.1}]},
    "scenarios.0": {"model": cir(), "scenarios": [{"rate": -0.2}]},
    "scenarios": {"positions": ONE * 1000, "scenarios": [{}] * 100},
    "technique": {"technique": "nested_cmc"},
    "tolerance": {"paths": 100, "tolerance": 0.1},
    "policy": {"policy": "mesh"},
}


@pytest.mark.parametrize("field", FAULTS)
def test_a_fault_names_its_field(field):
    with pytest.raises(InvalidRequestError) as refusal:
        quietpath.portfolio({"model": TWO, "positions": ONE} | FAULTS[field])
    assert [error.field for error in refusal.value.errors] == [field]


def test_a_position_that_no_path_pays_is_not_converged_as_on_its_own():
    far = product("digital", strike=400, maturity=0.5)
    assert not price(black_scholes(), far, technique="plain").converged
    assert not portfolio(black_scholes(), [position(CALL), position(far)], technique="plain").converged
    assert portfolio(black_scholes(), [position(CALL), position(far, 0)], technique="plain").converged


@pytest.mark.parametrize("options", [{}, {"relative_tolerance": 1e-3}])
@pytest.mark.parametrize("quantities", [[0], [1, -1]])
def test_a_flat_book_stops_after_its_first_round(quantities, options):
    result = portfolio(heston(), [position(asian(100, 4), each) for each in quantities], **options)
    assert (result.price.value, result.price.std_error, result.converged) == (0, 0, True)
    assert result.paths <= 8192


def test_a_database_is_sized_for_its_share_of_the_tolerance():
    result = portfolio(heston(), [position(asian(100, 2), 2)], technique="sdmc", tolerance=0.005)
    assert result.converged and result.price.std_error <= 0.005


@pytest.mark.parametrize("monitoring", [4, "continuous"])
@pytest.mark.parametrize("running", [None, 100])
@pytest.mark.parametrize(("option", "strike"), [("call", 95), ("put", 100), ("put", "floating")])
def test_a_scenario_takes_a_lookback_past_its_strike_and_its_extreme(option, strike, running, monitoring):
    contract = product("lookback", option, strike, monitoring=monitoring, running_extreme=running)
    move = 0.2 if (option, strike) == ("put", 100) else -0.2
    [scenario] = portfolio(black_scholes(), [position(contract)], scenarios=[{"spot": move}]).scenarios
    before, after = (price(black_scholes(spot), contract).price for spot in (100, 100 * (1 + move)))
    assert_near(
        scenario.change, after.value - before.value, 4 * math.hypot(before.std_error, after.std_error)
    )
