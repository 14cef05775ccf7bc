import copy

import pytest

import quietpath
from quietpath.api.parsing import validate
from quietpath.planning.catalogue import specimens
from tests.support import asian, black_scholes, heston, product

ONE = {"model": black_scholes(), "product": asian()}
THREE = {"model": black_scholes([100, 100, 100], correlation=0), "product": product("basket", combine="max")}
HESTON = {"type": "heston", "spot": 100, "rate": 0, "kappa": 2, "theta": 0.04, "xi": 0.3, "rho": 0}
NOT_PSD = [[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]]

REFUSALS = [  # request, field to set, its value, field blamed, advice
    (ONE, "model.spot", float("nan"), "model.spot", "finite"),
    (ONE, "model.rate", float("inf"), "model.rate", "finite"),
    (ONE, "model.spot", True, "model.spot", "number"),
    (ONE, "model.spot", "100", "model.spot", "without quotes; write 100"),
    (ONE, "model.rate", "5%", "model.rate", "write 0.05"),
    (ONE, "model.spot", "105%", "model.spot", "give the amount itself"),
    (THREE, "product.strike", "105%", "product.strike", "give the amount itself"),
    (ONE, "product.past_fixings", ["98%"], "product.past_fixings.0", "give the amount itself"),
    (ONE, "tolerance", "1%", "tolerance", "give the amount itself"),
    (ONE, "product.strike_pct", 1.05, "product.strike_pct", "strike takes the amount itself"),
    (ONE, "model.rate", {"times": [1], "values": ["5%"]}, "model.rate.values.0", "write 0.05"),
    (ONE, "model", HESTON | {"v0": "20%"}, "model.v0", "write 0.04"),
    (ONE, "model.rf", 0.02, "model.rf", "dividend_yield, for a foreign one"),
    (ONE, "model.spot", "high", "model.spot", "number"),
    (ONE, "model.spot", None, "model.spot", "is required"),
    (ONE, "model.sigma", 0.2, "model.sigma", "did you mean volatility?"),
    (ONE, "model.sigma", None, "model.sigma", "did you mean volatility?"),
    (ONE, "model.dividendYield", 0, "model.dividendYield", "did you mean dividend_yield?"),
    (ONE, "model.kappa", 1, "model.kappa", "only heston or bates may have it"),
    (ONE, "model.K", 100, "model.K", "it goes in product, as strike"),
    (ONE, "product.expiry", 1, "product.expiry", "did you mean maturity?"),
    (ONE, "product.notional", 1e6, "product.notional", "a price is for one unit"),
    (ONE, "product.paths", 1000, "product.paths", "at the top level"),
    (ONE, "product.colour", 1, "product.colour", "the fields are average, fixings"),
    (ONE, "product.maturity", 180, "product.maturity", 'write "180D"'),
    (
        ONE,
        "model.dividends",
        [{"time": 0.5, "amount": 1, "fractoin": 0}],
        "model.dividends.0.fractoin",
        "mean fraction",
    ),
    (ONE, "model.rate", {"times": [1], "values": [0], "value": 0}, "model.rate.value", "mean values"),
    (ONE, "spot", 100, "spot", "it goes in model"),
    (ONE | {"valuation_date": "2027-01-04"}, "day_count", "30E/360", "day_count", "'30/360'"),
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


@pytest.mark.parametrize(
    ("field", "written", "meant"),
    [
        ("technique", "nested CMC", "nested_cmc"),
        ("technique", "control_variates", "cv"),
        ("technique", "Importance Sampling", "is"),
        ("technique", {"type": "Structured Database MC"}, "sdmc"),
        ("policy", "Longstaff-Schwartz", "longstaff_schwartz"),
        ("model.type", "Black-Scholes", "black_scholes"),
        ("model.type", "BlackScholes", "black_scholes"),
        ("product.option", "P", "put"),
        ("day_count", "ACT/365", "act/365f"),
        ("day_count", "Actual/360", "act/360"),
        ("greeks", ["Cross-Gamma"], ["cross_gamma"]),
    ],
)
def test_names_are_taken_as_papers_and_desks_spell_them(field, written, meant):
    dated = ONE | {"valuation_date": "2027-01-04"}
    first, second = (
        validate(changed(dated, field, each), quietpath.PriceRequest) for each in (written, meant)
    )
    assert first == second


def with_nulls(given, parsed):
    """Every field that was left out, at any depth, is sent as null."""
    if isinstance(given, list):
        return [with_nulls(*pair) for pair in zip(given, parsed, strict=True)]
    if not isinstance(given, dict) or isinstance(parsed, dict):
        return given
    fields = {field.alias or name: getattr(parsed, name) for name, field in type(parsed).model_fields.items()}
    return {name: with_nulls(given[name], part) if name in given else None for name, part in fields.items()}


def test_null_means_absent_for_every_optional_field():
    techniques = ["cv", "is", "cmc", "nested_cmc", "sdmc"]
    requests = [(request, quietpath.PriceRequest) for _, request in specimens()]
    requests += [(ONE | {"technique": {"type": name}}, quietpath.PriceRequest) for name in techniques]
    requests.append((ONE | {"policies": [{"type": "mesh"}] * 2}, quietpath.CompareRequest))
    book = {"model": ONE["model"], "positions": [{"product": asian()}], "scenarios": [{}]}
    for request, kind in [*requests, (book, quietpath.PortfolioRequest)]:
        parsed = validate(request, kind)
        assert with_nulls(request, parsed) != request
        assert validate(with_nulls(request, parsed), kind) == parsed


@pytest.mark.parametrize(
    ("valid", "field", "doubtful", "usual", "words"),
    [
        (ONE, "product.maturity", 30, "30D", 'write "30D"'),
        (ONE, "product.maturity", 90, 20, 'write "90D"'),
        (ONE, "model.rate", 0.5, 0.45, "write 0.005"),
        (ONE, "model.volatility", 3, 2.5, "write 0.03"),
        (ONE | {"model": heston()}, "model.v0", 4, 0.9, "volatility of 4%, write 0.0016"),
    ],
)
def test_what_was_probably_mistyped_is_priced_with_a_warning(valid, field, doubtful, usual, words):
    def about_it(value):
        result = quietpath.price(changed(valid, field, value) | {"technique": "plain", "paths": 256})
        return [warning for warning in result.warnings if warning.startswith(field)]

    [warning] = about_it(doubtful)
    assert words in warning
    assert not about_it(usual)
