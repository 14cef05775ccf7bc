import copy

import pytest

import quietpath
from tests.support import asian, black_scholes, product

ONE = {"model": black_scholes(), "product": asian()}
THREE = {"model": black_scholes([100, 100, 100]), "product": product("basket", combine="max")}
NOT_PSD = [[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]]

REFUSALS = [  # request, field to set, its value, field blamed, advice
    (ONE, "model.spot", float("nan"), "model.spot", "finite"),
    (ONE, "model.rate", float("inf"), "model.rate", "finite"),
    (ONE, "model.spot", True, "model.spot", "number"),
    (ONE, "model.spot", "100", "model.spot", "number"),
    (ONE, "paths", True, "paths", "integer"),
    (ONE, "paths", 10.5, "paths", "integer"),
    (ONE, "model.volatility", -0.2, "model.volatility", "greater than or equal to 0"),
    (ONE, "model.volatilty", 0.2, "model.volatilty", "did you mean volatility"),
    (ONE, "model.type", "bachelier", "model.type", "black_scholes"),
    (ONE, "model.correlation", 0.5, "model.correlation", "several assets"),
    (ONE, "model.spot", [100, 100], "model.spot", "basket"),
    (ONE, "product.fixings", [0.5, 0.25], "product.fixings.1", "increase"),
    (ONE, "product.fixings", [0.5, 1.5], "product.fixings.1", "maturity"),
    (ONE, "product.maturity", -1, "product.maturity", "passed"),
    (ONE, "technique", "nested_cmc", "technique", "plain or cv or is"),
    (ONE, "technique", "magic", "technique", "auto, plain, cv"),
    (ONE, "technique", {"type": "cv", "controls": ["martingale"]}, "technique.controls", "geometric"),
    (ONE | {"paths": 100}, "tolerance", 0.1, "tolerance", "not both"),
    (THREE, "model.correlation", NOT_PSD, "model.correlation", "semi-definite"),
    (THREE, "model.correlation", -0.6, "model.correlation", "at least -0.5"),
    (THREE, "model.correlation", [[1, 0], [0, 1]], "model.correlation", "spot has 3"),
    (THREE, "model.volatility", [0.2, 0.3], "model.volatility", "spot has 3"),
    (THREE, "product.weights", [1, 1], "product.weights", "3 assets"),
]


def changed(request, field, value):
    whole = part = copy.deepcopy(request)
    *parents, name = field.split(".")
    for parent in parents:
        part = part[parent]
    part[name] = value
    return whole


def assert_refused(request, field, advice, call=quietpath.price):
    with pytest.raises(quietpath.InvalidRequestError) as refusal:
        call(request)
    [error] = refusal.value.errors
    assert error.field == field
    assert advice in error.message


@pytest.mark.parametrize(("valid", "field", "value", "blamed", "advice"), REFUSALS)
def test_a_refusal_names_the_field_and_what_would_work(valid, field, value, blamed, advice):
    assert_refused(changed(valid, field, value), blamed, advice)


def test_bare_names_take_any_letter_case_and_counts_any_notation():
    result = quietpath.price(ONE | {"technique": "Plain", "paths": 1e3})
    assert (result.technique, result.paths) == ({"type": "plain"}, 1000)
