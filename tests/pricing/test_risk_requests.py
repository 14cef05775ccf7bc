"""Greek tolerances, and the refusal of risks that cannot be given."""

import numpy as np
import pytest

from tests.pricing.test_bad_input import assert_refused
from tests.pricing.test_sensitivities import CALL, EXCHANGE, two_assets
from tests.support import asian, assert_near, bermudan, black_scholes, heston, price, product, put_model
from tests.sweep.fourier import lewis
from tests.sweep.grid import backward_induction
from tests.sweep.scenario import true_values


@pytest.mark.parametrize(
    ("model", "contract", "oracle", "tolerances"),
    [
        (black_scholes(), asian(100, 12, average="geometric"), lewis, {"delta": 0.001, "gamma": 0.0003}),
        (heston(), CALL, lewis, {"vega": 0.1}),
        (put_model(), bermudan(dates=4), backward_induction, {"delta": 0.001, "rho": 0.03}),
    ],
    ids=["asian", "heston", "bermudan"],
)
@pytest.mark.parametrize("technique", ["auto", "plain"])
def test_a_greek_tolerance_asks_for_its_greek_and_bounds_error_and_bias(
    model, contract, oracle, tolerances, technique
):
    result = price(model, contract, technique=technique, tolerance=0.2, greek_tolerance=tolerances)
    truths = true_values({"model": model, "product": contract}, oracle)
    assert result.converged
    assert {name for name, greek in result.greeks if greek} == tolerances.keys()
    for name, tolerance in tolerances.items():
        greek = getattr(result.greeks, name)
        assert max(greek.std_error, greek.bias) <= tolerance
        assert_near(greek, *truths[name])


def test_a_greek_tolerance_holds_for_every_asset_and_pair():
    tolerances = {"delta": 0.002, "cross_gamma": 0.0002}
    result = price(two_assets(0.3), EXCHANGE, technique="plain", tolerance=1, greek_tolerance=tolerances)
    assert result.converged
    for name, tolerance in tolerances.items():
        for greek in np.array(getattr(result.greeks, name), object).flat:
            assert max(greek.std_error, greek.bias) <= tolerance


def test_with_a_greek_tolerance_alone_the_price_keeps_its_default():
    alone = price(black_scholes(), asian(100, 4), technique="cv")
    result = price(black_scholes(), asian(100, 4), technique="cv", greek_tolerance={"delta": 0.5})
    assert result.converged and result.price.std_error < 2 * alone.price.std_error


def many_pillars(count):
    return {"times": np.linspace(0.01, 1, count).tolist(), "values": [0.03] * count}


@pytest.mark.parametrize(
    ("changes", "field", "words"),
    [
        ({"greek_tolerance": {"delta": 0.01}, "paths": 1000}, "greek_tolerance", "not both"),
        ({"greek_tolerance": {"delta": 0}}, "greek_tolerance.delta", "greater than 0"),
        ({"greek_tolerance": {"detla": 0.01}}, "greek_tolerance.detla", "did you mean delta"),
        ({"sensitivities": "yes"}, "sensitivities", "boolean"),
        (
            {"model": black_scholes([100] * 21, correlation=0), "greeks": ["cross_gamma"]},
            "greeks",
            "20 assets at most",
        ),
        (
            {
                "model": black_scholes([100] * 100, correlation=0, dividend_yield=[many_pillars(101)] * 100),
                "sensitivities": True,
            },
            "sensitivities",
            "the limit is 10000",
        ),
    ],
    ids=["paths", "zero", "misspelt", "not a flag", "many assets", "many inputs"],
)
def test_a_risk_that_cannot_be_given_is_refused_by_name(changes, field, words):
    request = {"model": black_scholes([100, 100], correlation=0), "product": product("basket", combine="max")}
    assert_refused(request | changes, field, words)
