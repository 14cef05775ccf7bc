"""No term of a trade is guessed, and what has been fixed and not yet paid is part of its price."""

import math

import pytest

import quietpath
from tests import formulas
from tests.notes import NOTE, script
from tests.smiles import SKEW, local_volatility
from tests.support import MAX_CALL, asian, assert_near, black_scholes, heston, price, product

TODAY, RATE = "2027-07-07", 0.03
MODEL = black_scholes(80, RATE, dividend_yield=0)


def priced(contract, model=MODEL, **options):
    return price(model, contract, valuation_date=TODAY, **options)


def assert_refused(field, call, *arguments, **options):
    with pytest.raises(quietpath.InvalidRequestError) as refusal:
        call(*arguments, **options)
    assert [error.field for error in refusal.value.errors] == [field]


def discount(days):
    return math.exp(-RATE * days / 365)


@pytest.mark.parametrize(
    "model", [black_scholes([90, 100]), heston([90, 100]), local_volatility([SKEW, SKEW], [90, 100])]
)
def test_several_assets_need_a_correlation(model):
    basket = product("basket", combine="sum")
    assert_refused("model.correlation", price, model, basket)
    assert_refused(
        "model.correlation", quietpath.portfolio, {"model": model, "positions": [{"product": basket}]}
    )


def test_the_model_of_a_policy_needs_one_too():
    policy = {"type": "longstaff_schwartz", "model": black_scholes([90, 100])}
    model = black_scholes([90, 100], correlation=0.5)
    assert_refused("policy.model.correlation", price, model, MAX_CALL, policy=policy)


PAST_AND_FUTURE = ["2027-04-05", "2027-07-05", "2027-10-05", "2028-01-05"]
RUNNING = NOTE | {"maturity": "2028-01-05", "observations": PAST_AND_FUTURE, "initial": 100}
QUARTERLY = RUNNING | {"observations": "quarterly"}
OWES_NONE = {"missed_coupons": 0}
KNOCK_OUT = product("barrier", barrier=70, direction="down", knock="out")
NO_TOUCH = {"type": "touch", "kind": "no_touch", "maturity": 1, "lower": 70}
CORRIDOR = product("double_barrier", lower=70, upper=120, knock="in")
CLIQUET = {"type": "cliquet", "maturity": "2028-01-05", "local_floor": 0, "local_cap": 0.05}
REFUSED = [
    (RUNNING, "missed_coupons"),
    (QUARTERLY, "missed_coupons"),
    (RUNNING | {"missed_coupons": 3}, "missed_coupons"),
    (RUNNING | {"missed_coupons": 1, "coupon_barrier": 0}, "missed_coupons"),
    (RUNNING | OWES_NONE | {"protection_monitoring": "daily"}, "breached"),
    (RUNNING | OWES_NONE | {"protection_monitoring": 100}, "breached"),
    (RUNNING | OWES_NONE | {"protection_monitoring": PAST_AND_FUTURE}, "breached"),
    (QUARTERLY | OWES_NONE | {"protection_monitoring": "continuous"}, "breached"),
    (RUNNING | OWES_NONE | {"breached": True}, "breached"),
    (RUNNING | OWES_NONE | {"final_fixing": 90}, "final_fixing"),
    (KNOCK_OUT | {"monitoring": PAST_AND_FUTURE}, "breached"),
    (KNOCK_OUT | {"monitoring": "daily", "barrier": 81}, "breached"),
    (KNOCK_OUT | {"monitoring": {"from": -0.1}, "barrier": 81, "rebate": 1}, "breached"),
    (KNOCK_OUT | {"monitoring": {"from": 0.1}, "breached": True}, "breached"),
    (NO_TOUCH | {"monitoring": {"from": "2027-07-01"}}, "breached"),
    (CORRIDOR | {"monitoring": PAST_AND_FUTURE}, "breached"),
    (CLIQUET | {"resets": 2, "accrued": 0.04}, "last_fixing"),
    (CLIQUET | {"resets": "quarterly", "last_fixing": 85}, "accrued"),
    (CLIQUET | {"resets": PAST_AND_FUTURE, "last_fixing": 85, "accrued": 0.11}, "accrued"),
    (CLIQUET | {"resets": PAST_AND_FUTURE, "last_fixing": 85, "accrued": -0.01}, "accrued"),
]


@pytest.mark.parametrize(("contract", "field"), REFUSED)
def test_state_that_is_missing_or_impossible_is_refused_by_name(contract, field):
    assert_refused(f"product.{field}", priced, contract)
    book = {"model": MODEL, "valuation_date": TODAY, "positions": [{"product": contract}]}
    assert_refused(f"positions.0.product.{field}", quietpath.portfolio, book)


@pytest.mark.parametrize(
    ("contract", "state"),
    [
        (RUNNING | {"coupon_barrier": 0}, OWES_NONE),
        (RUNNING | OWES_NONE, {"breached": False}),
        (RUNNING | OWES_NONE | {"protection_monitoring": PAST_AND_FUTURE[2:]}, {"breached": False}),
        (
            RUNNING | OWES_NONE | {"protection_monitoring": "continuous", "protection": 0.9},
            {"breached": True},
        ),
        (QUARTERLY | {"initial": 80, "protection_monitoring": "weekly"}, OWES_NONE | {"breached": False}),
        (CORRIDOR | {"monitoring": {"from": -0.1}, "lower": 81}, {"breached": True}),
    ],
)
def test_state_that_cannot_matter_may_be_left_out(contract, state):
    without, stated = (priced(each, paths=1024, technique="plain") for each in (contract, contract | state))
    assert without.price.value == pytest.approx(stated.price.value)


@pytest.mark.parametrize("monitoring", [6, "2M", ["2M", "4M", "6M", "8M", "10M", 1]], ids=str)
def test_a_spot_beyond_a_barrier_that_is_not_watched_today_is_no_hit(monitoring):
    contract = KNOCK_OUT | {"barrier": 82, "strike": 85, "rebate": 0}
    truth = formulas.discrete_barrier(MODEL, contract | {"monitoring": 6})
    assert truth > 1
    assert_near(price(MODEL, contract | {"monitoring": monitoring}).price, truth, slack=1e-4)


REDEMPTION = (["2028-01-05"], "pay(100)")
OWED = {
    "on a date": (script((["2027-07-05"], 'pay(2, at="2027-07-12")'), REDEMPTION), 2 * discount(5)),
    "today": (script((["2027-07-05"], "pay(2, at=t + 2 / 365)"), REDEMPTION), 2),
    "already": (script((["2027-07-01"], "pay(S, at=t + 2 / 365)"), REDEMPTION), 0),
    "the last of several": (
        script((PAST_AND_FUTURE[:2], "pay(-rate * 100, at=t + 7 / 365)"), REDEMPTION, rate=0.02),
        -2 * discount(5),
    ),
    "all on one date": (
        script((PAST_AND_FUTURE[:2], 'pay(3, at="2027-08-06")'), REDEMPTION),
        6 * discount(30),
    ),
    "by a variable": (
        script(
            (PAST_AND_FUTURE[:2], "due = 2 if S > 70 else 0\npay(due, at=t + 7 / 365)"), REDEMPTION, due=2
        ),
        2 * discount(5),
    ),
}


@pytest.mark.parametrize("name", OWED)
def test_a_script_is_worth_what_its_past_events_have_yet_to_pay(name):
    contract, owed = OWED[name]
    assert priced(contract).price.value == pytest.approx(100 * discount(182) + owed)


def test_a_payment_that_is_owed_has_its_greeks_and_its_cash_flow():
    contract = script((["2027-07-05"], "pay(50, at=0.5)"), ([1], "pay(max(S - 100, 0))"))
    result, owed = priced(contract, black_scholes(), greeks=["delta", "rho", "theta"]), 50 * math.exp(-0.025)
    call = formulas.vanilla_greeks()
    assert_near(result.price, formulas.vanilla() + owed)
    for name, of_owed in {"delta": 0, "rho": -owed / 2, "theta": 0.05 * owed}.items():
        assert_near(getattr(result.greeks, name), call[name] + of_owed, slack=1e-3)
    assert (result.cash_flows[0].time, result.cash_flows[0].value) == pytest.approx((0.5, owed))


def test_a_script_that_stopped_as_it_fixed_a_payment_pays_only_that():
    call = "last = S\nif last >= 100:\n    pay(102, at=t + 7 / 365)\n    stop()"
    for last, value in ((104, 102 * discount(5)), (96, 100 * discount(182))):
        contract = script((PAST_AND_FUTURE[:2], call), REDEMPTION, last=last)
        assert priced(contract).price.value == pytest.approx(value)


def test_a_script_that_stopped_after_it_fixed_a_payment_pays_only_that():
    coupon = (["2027-07-01"], 'pay(5, at="2027-07-12")')
    knock_out = (["2027-07-05"], "last = S\nif last >= 100:\n    stop()")
    for last, redemption in ((104, 0), (96, 100 * discount(182))):
        contract = script(coupon, knock_out, REDEMPTION, last=last)
        assert priced(contract).price.value == pytest.approx(5 * discount(5) + redemption)


@pytest.mark.parametrize(
    "code",
    [
        "if S > 70:\n    pay(2, at=t + 0.02)",
        "pay(count, at=t + 0.02)\ncount = 0",
        "count += 1\npay(count, at=0.1)",
    ],
)
def test_a_payment_whose_amount_is_not_known_is_refused(code):
    assert_refused("product.events.0.code", priced, script((PAST_AND_FUTURE[:2], code), REDEMPTION, count=2))


MATURED = {"maturity": "2027-07-05", "payment": "2027-07-12"}
LAST_NOTE = RUNNING | MATURED | {"observations": PAST_AND_FUTURE[:2], "notional": 100, "missed_coupons": 1}
KNOCKED_IN = {"protection_monitoring": "daily", "breached": True}
AVERAGE = (
    (PAST_AND_FUTURE[:2], "total += S"),
    (["2027-07-05"], 'pay(max(total / 2 - 90, 0), at="2027-07-12")'),
)
AMOUNTS_DUE = [
    (LAST_NOTE | {"final_fixing": 75}, 104),
    (LAST_NOTE | {"final_fixing": 65}, 100),
    (LAST_NOTE | {"final_fixing": 55}, 55),
    (LAST_NOTE | KNOCKED_IN | {"final_fixing": 75}, 79),
    (LAST_NOTE | KNOCKED_IN | {"final_fixing": 95, "autocall": [1, 0.9]}, 104),
    (LAST_NOTE | OWES_NONE | {"coupon_barrier": 0, "breached": False, "observations": "quarterly"}, 102),
    (CLIQUET | MATURED | {"resets": "quarterly", "accrued": 0.12, "global_cap": 0.1, "notional": 100}, 10),
    (asian(90, PAST_AND_FUTURE[:2], past_fixings=[92, 98]) | MATURED, 5),
    (product("lookback", "put", 90, monitoring="daily", running_extreme=72) | MATURED, 18),
    (NO_TOUCH | MATURED | {"cash": 7, "breached": False}, 7),
    (KNOCK_OUT | MATURED | {"monitoring": "daily", "knock": "in", "rebate": 3, "breached": False}, 3),
    (script(*AVERAGE, maturity=None, total=190), 5),
]


@pytest.mark.parametrize(("contract", "amount"), AMOUNTS_DUE)
def test_a_contract_that_has_matured_is_worth_its_payment(contract, amount):
    result, value = priced(contract, greeks=["delta", "rho", "theta"]), amount * discount(5)
    assert result.converged
    assert result.price.value == pytest.approx(value)
    greeks = result.greeks.delta.value, result.greeks.rho.value, result.greeks.theta.value
    assert greeks == pytest.approx((0, -5 / 365 * value, RATE * value), rel=1e-4)


@pytest.mark.parametrize(
    ("contract", "field"),
    [
        (LAST_NOTE, "final_fixing"),
        (LAST_NOTE | {"final_fixing": 75, "missed_coupons": None}, "missed_coupons"),
        (LAST_NOTE | {"final_fixing": 75, "missed_coupons": 2}, "missed_coupons"),
        (LAST_NOTE | {"final_fixing": 75, "protection_monitoring": "daily"}, "breached"),
        (LAST_NOTE | {"final_fixing": 75, "payment": "2027-07-06"}, "maturity"),
        (NO_TOUCH | MATURED, "breached"),
        (product("vanilla") | MATURED, "maturity"),
    ],
)
def test_a_contract_that_has_matured_for_an_unknown_amount_is_refused(contract, field):
    assert_refused(f"product.{field}", priced, contract)
