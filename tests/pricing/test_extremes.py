"""Valid but extreme requests end in finite numbers or in a refusal that names a field."""

import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import quietpath
from quietpath.planning.catalogue import specimens
from tests.pricing.test_bad_input import assert_refused
from tests.support import MAX_CALL, asian, bermudan, black_scholes, heston, max_call_model, merton, product

EXTREMES = {
    "rate": [-0.5, 0, 1e-12, 3],
    "dividend_yield": [-0.5, 0, 5],
    "volatility": [0, 1e-12, 1e-4, 3, 100],
    "correlation": [-1, 1],
    "v0": [0, 1e-12, 25],
    "theta": [0, 1e-12, 25],
    "kappa": [0, 1000],
    "xi": [0, 1e-12, 10],
    "rho": [-1, 1],
    "jump_intensity": [0, 1e-9, 200],
    "jump_mean": [-10, 0, 2],
    "jump_volatility": [0, 2],
    "rate_mean": [0, 3],
    "rate_speed": [0, 1000],
    "rate_volatility": [0, 10],
    "spot": [1e-9, 0.01, 1e12],
    "strike": [0, 1e-300, 1e-3, 1e12],
    "maturity": [0, 1e-12, 1e-3, 30],
    "barrier": [1e-9, 100, 1e12],
}


@st.composite
def extreme_requests(draw):
    _, request = draw(st.sampled_from(list(specimens())))
    request = {part: dict(fields) for part, fields in request.items()}
    slots = [(fields, name) for fields in request.values() for name in fields if name in EXTREMES]
    for fields, name in draw(st.lists(st.sampled_from(slots), min_size=1, max_size=3)):
        value = draw(st.sampled_from(EXTREMES[name]))
        fields[name] = [value, 96] if isinstance(fields[name], list) else value
    small = [
        {"type": "nested_cmc", "mesh_paths": 32},
        {"type": "sdmc", "database_size": 1024},
        {"type": "is", "drift": "adaptive"},
    ]
    return request | {
        "technique": draw(st.sampled_from(["auto", "plain", "cv", "is", "cmc", *small])),
        "sampler": draw(st.sampled_from([None, None, "antithetic", "sobol"])),
        "greeks": draw(st.sampled_from([[], [], ["delta", "gamma", "vega", "rho", "theta"]])),
        "paths": draw(st.sampled_from([2, 33, 256])),
        "steps_per_year": 2 if request["model"]["type"] != "black_scholes" else None,
        "cache": "off",
    }


def check(request):
    try:
        result = quietpath.price(request)
    except quietpath.InvalidRequestError as refusal:
        assert refusal.errors[0].field
    else:
        json.dumps(result.model_dump(), allow_nan=False)
        assert result.price.interval[0] <= result.price.value <= result.price.interval[1]


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@settings(max_examples=200)
@given(extreme_requests())
def test_no_crash_and_no_nan(request):
    check(request)


def wide(assets, dates):
    return {
        "model": max_call_model(assets),
        "product": MAX_CALL | {"exercise": {"type": "bermudan", "dates": dates}},
    }


@pytest.mark.parametrize(
    ("request_", "field", "advice"),
    [
        (wide(101, 9), "model.spot", "100"),
        (wide(2, 5001), "product.exercise.dates", "5000"),
        (wide(100, 5000), "product.exercise", "MB"),
        (
            wide(50, 50) | {"policy": {"type": "longstaff_schwartz", "training_paths": 2_000_000}},
            "policy.training_paths",
            "MB",
        ),
        (
            wide(3, 100) | {"technique": {"type": "nested_cmc", "mesh_paths": 50_000}},
            "technique.mesh_paths",
            "operations",
        ),
        (
            {"model": black_scholes(), "product": bermudan(dates=2000), "upper_bound": "nested"},
            "upper_bound",
            "operations",
        ),
        (
            {
                "model": heston(),
                "product": asian(fixings=5000),
                "technique": {"type": "sdmc", "database_size": 10**7},
            },
            "technique.database_size",
            "operations",
        ),
        (
            {"model": heston(), "product": product("vanilla", maturity=30), "steps_per_year": 1000},
            "steps_per_year",
            "20000",
        ),
        (
            {"model": merton(intensity=1000), "product": product("vanilla", maturity=30)},
            "model.jump_intensity",
            "limit",
        ),
        ({"model": black_scholes(), "product": product("vanilla"), "paths": 10**13}, "paths", "less than"),
    ],
)
def test_limits_refuse_by_name(request_, field, advice):
    assert_refused(request_, field, advice)
