import pytest

from tests import formulas
from tests.pricing.test_bad_input import assert_refused
from tests.support import (
    ASIAN_MODEL,
    ASIAN_PRICES,
    asian,
    assert_agree,
    assert_near,
    black_scholes,
    heston,
    price,
    product,
)


@pytest.mark.parametrize("strike", ASIAN_PRICES[52])
def test_the_geometric_direction_on_asians(strike):
    alone = price(ASIAN_MODEL, asian(strike), technique={"type": "cmc", "controls": []}, paths=65_536)
    quasi = price(ASIAN_MODEL, asian(strike), technique="cmc", sampler="sobol", paths=131_072)
    for result in (alone, quasi):
        assert_near(result.price, ASIAN_PRICES[52][strike], 5e-5)  # the reference is itself a simulation
    assert alone.diagnostics["variance_reduction"] >= 800
    assert quasi.diagnostics["variance_reduction"] >= 1_000_000


@pytest.mark.parametrize("correlation", [0.6, -0.4, -0.95])
@pytest.mark.parametrize(("option", "sign"), [("call", 1), ("put", -1)])
def test_the_geometric_direction_on_baskets_even_with_two_roots(correlation, option, sign):
    model = black_scholes([100, 90], volatility=[0.2, 0.35], correlation=correlation)
    result = price(
        model, product("basket", option, 95, combine="sum"), technique="cmc", sampler="sobol", paths=16_384
    )
    assert_near(result.price, formulas.two_asset_sum(correlation, sign), 1e-8)
    assert result.price.std_error < 1e-3


@pytest.mark.parametrize("strike", [20, 50, "floating"])  # at 20 the conditional strike is negative
@pytest.mark.parametrize("option", ["call", "put"])
def test_the_last_step_of_three_fixings(strike, option):
    technique = {"type": "cmc", "condition_on": "last_step", "controls": []}
    conditional, plain = (
        price(ASIAN_MODEL, asian(strike, 3, option), technique=t, paths=200_000) for t in (technique, "plain")
    )
    assert_agree(conditional.price, plain.price)
    assert conditional.price.std_error < plain.price.std_error


def test_a_black_scholes_digital_is_all_last_step():
    assert_near(
        price(black_scholes(), product("digital"), technique="cmc").price, formulas.vanilla(digital=True)
    )


@pytest.mark.parametrize(("rho", "alone", "controlled"), [(-0.7, 4, 80), (0, 20, 400)])
def test_the_mixing_formula_s_ratios(rho, alone, controlled):
    for technique, least in (({"type": "cmc", "controls": []}, alone), ("cmc", controlled)):
        assert (
            price(heston(rho=rho), product("vanilla"), technique=technique, paths=100_000).diagnostics[
                "variance_reduction"
            ]
            >= least
        )


def test_the_constant_volatility_proxy():
    model, technique = heston(xi=0.2), {"type": "cv", "controls": ["black_scholes"]}
    result = price(model, product("vanilla"), technique=technique, paths=100_000)
    assert_near(result.price, formulas.heston_call(model), 0.002)
    assert result.diagnostics["variance_reduction"] > 10


def test_conditioning_on_what_the_model_lacks_is_refused():
    request = {
        "model": ASIAN_MODEL,
        "product": asian(),
        "technique": {"type": "cmc", "condition_on": "jumps"},
    }
    assert_refused(request, "technique.condition_on", "use geometric or last_step")
