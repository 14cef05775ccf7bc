"""The reverse sweep against bumps on common random numbers, for all that the capability table offers."""

from contextlib import ExitStack
from unittest import mock

import numpy as np
import pytest

import quietpath
from tests.notes import NOTE, NOTE_MODEL, SCRIPTED_NOTE, script
from tests.pricing.test_capabilities import ENTRIES, repeats_others
from tests.support import (
    MAX_CALL,
    asian,
    assert_agree,
    assert_near,
    black_scholes,
    cir,
    heston,
    max_call_model,
    price,
    product,
    put_model,
)
from tests.sweep.grid import backward_induction
from tests.sweep.scenario import true_values

RISKS = {"sensitivities": True, "greeks": ["vega", "theta"]}
USERS_OF_THE_SWEEP = "greeks", "second_order", "spline_derivatives"


def by_bumps(request):
    with ExitStack() as patches:
        patches.enter_context(mock.patch("quietpath.risk.greeks.model_has_adjoint", lambda _: False))
        for module in USERS_OF_THE_SWEEP:
            patches.enter_context(mock.patch(f"quietpath.risk.{module}.has_adjoint", lambda _: False))
        result = quietpath.price(request | {"cache": "off"})  # or a kept result would answer
    assert {each.method for each in result.sensitivities.values()} <= {"bump", "conditional", "exact"}
    return result


def risks(result):
    vegas = result.greeks.vega if isinstance(result.greeks.vega, list) else [result.greeks.vega]
    return result.sensitivities | dict(enumerate(vegas)) | {"theta": result.greeks.theta}


def disagreements(result, bumped):
    pairs = {name: (ours, risks(bumped)[name]) for name, ours in risks(result).items()}
    return {
        name: (ours, theirs)
        for name, (ours, theirs) in pairs.items()
        if abs(ours.value - theirs.value)
        > 4 * np.hypot(ours.std_error, theirs.std_error) + ours.bias + theirs.bias
    }


def on_a_coarse_grid(request):
    is_exact = (
        request["model"]["type"] in ("black_scholes", "merton")
        and request["product"]["type"] != "autocallable"
    )
    return request if is_exact else request | {"steps_per_year": 16}


def is_walked(name):
    """An American's sweep is a Bermudan's on three sets of dates, so one model's will do."""
    offer, _ = ENTRIES[name]
    is_repeated = offer.exercise == "american" and (offer.model, offer.product) != (
        "black_scholes",
        "vanilla",
    )
    return not (is_repeated or repeats_others(name))


def in_its_tier(name):
    offer, _ = ENTRIES[name]
    is_cheap = offer.exercise == "european" or (offer.exercise, offer.product) == ("bermudan", "vanilla")
    return name if is_cheap and offer.model == "black_scholes" else pytest.param(name, marks=pytest.mark.long)


@pytest.mark.parametrize("name", [in_its_tier(name) for name in ENTRIES if is_walked(name)])
def test_every_sensitivity_agrees_with_a_bump(name):
    offer, request = ENTRIES[name]
    request = on_a_coarse_grid(request) | RISKS | {"paths": 4096 if offer.exercise == "european" else 2048}
    bumped = by_bumps(request)
    techniques = (
        set(offer.techniques) - {"sdmc", "nested_cmc"} if offer.model == "black_scholes" else {"plain"}
    )
    for technique in ["auto", *sorted(techniques)]:
        if disagreements(quietpath.price(request | {"technique": technique}), bumped):
            # Of some 4,000 numbers, a few are 4 errors out by chance. A fault shows better on more paths.
            more = request | {"paths": 8 * request["paths"]}
            assert not disagreements(quietpath.price(more | {"technique": technique}), by_bumps(more))


@pytest.mark.parametrize(
    "name", [name for name in ENTRIES if "lookback, cash" in name or "basket, max, european" in name]
)
def test_on_plain_paths_the_sweep_is_the_limit_of_the_bump(name):
    """These payoffs have no jumps, so the two differ by far less than their noise."""
    request = on_a_coarse_grid(ENTRIES[name][1]) | RISKS | {"technique": "plain", "paths": 2048}
    swept, bumped = risks(quietpath.price(request)), risks(by_bumps(request))
    for number, ours in swept.items():
        assert ours.method == "adjoint"
        share = (
            2.0 if request["model"]["type"] == "merton" else 0.5
        )  # its jumps are a control of the sweep alone
        assert abs(ours.value - bumped[number].value) <= share * bumped[number].std_error + 1e-9, number


SCRIPTS = {
    "a flag": script((6, "if S < 85:\n  hit = 1"), (1, "if hit:\n  pay(max(100 - S, 0))"), hit=0),
    "a count": script((6, "n += 0.1 * (S > 100)"), (1, "pay(n > 0.45)\npay(2 * (n == 0.2))"), n=0),
    "a side that is often zero": script((1, "if max(S - 110, 0) > 0:\n  pay(1)")),
    "a cap that is often met": script((1, "if min(S, 130) >= 130:\n  pay(1)")),
    "a level that locks": script(
        (4, "if locked == 0 and S > 108:\n  locked = S"), (1, "pay(locked if locked else 90)"), locked=0
    ),
    "a stop in the middle": script((3, "if 98 < S < 104:\n  pay(1)\n  stop()")),
    "every function, paid late": script(
        (2, "pay(log(S) + sqrt(S) * exp(-S / 100) + abs(S - 100) / S + S**0.3 + 1.01**S, at=t + 0.5)")
    ),
    "a branch that would fail": script((1, "if S > 90:\n  pay(log(S - 80))")),
    "a counter": script((4, "k += 1\nif k % 2 == 0:\n  pay(S > 100)"), k=0),
    "today's spot": script(([0], "if S >= 90:\n  strike = S"), (1, "pay(S > strike)"), strike=0),
    "a state code": script((4, "if S > 110:\n  f = 1\nelif S < 90:\n  f = 2"), (1, "pay(f == 1)"), f=0),
    "a running best": script((6, "best = max(best, S)"), (1, "pay(best > 120)"), best=100),
}


@pytest.mark.parametrize("name", SCRIPTS)
@pytest.mark.parametrize(
    "model",
    [cir(), black_scholes(dividends=[{"time": 0.3, "amount": 1}])],
    ids=["integrated", "call spreads alone"],
)
def test_a_script_s_adjoint(model, name):
    request = on_a_coarse_grid({"model": model, "product": SCRIPTS[name]}) | RISKS | {"paths": 8192}
    result = quietpath.price(request)
    assert result.sensitivities["model.spot"].method == "adjoint"
    assert not disagreements(result, by_bumps(request))


def test_a_call_spread_s_bias_is_measured():
    """Sobol points leave this digital so little noise that its call spread's bias is most of its error."""
    model = black_scholes(dividends=[{"time": 0.5, "amount": 1e-9}])
    found = price(
        model,
        script((1, "pay(S > 110)")),
        sensitivities=True,
        technique="plain",
        sampler="sobol",
        paths=2**17,
    )
    exact = price(black_scholes(), product("digital", strike=110), sensitivities=True)
    for name, truth in exact.sensitivities.items():
        assert_agree(found.sensitivities[name], truth)
    vega = found.sensitivities["model.volatility"]
    assert vega.std_error < vega.bias < 0.03 * abs(vega.value)


COUNT = 4, "if S > 100:\n  n += 1"
SET_STRIKE = [0.5], "if S < 90:\n  k = S\n  hit = 1"


@pytest.mark.long
@pytest.mark.parametrize(
    "contract",
    [
        script(SET_STRIKE, (1, "if hit:\n  pay(S / k)"), k=0, hit=0),
        script(COUNT, (1, "if n > 0:\n  pay(S / n)"), n=0),
        script(COUNT, (1, "pay((-1) ** n)"), n=0),
        script((1, "pay(log(2 if S > 100 else 1e-9))")),
    ],
)
def test_a_mix_that_could_cancel_or_blow_up_is_flipped(contract):
    """A curve of many pillars makes the sweep worth its noise. Bumps on a flat one give the same delta."""
    curve = {"times": np.linspace(0.1, 1, 30).tolist(), "values": [0.05] * 30}
    options = {"sensitivities": True, "paths": 2**20}
    swept = price(black_scholes(rate=curve), contract, **options).sensitivities
    bumped = price(black_scholes(), contract, **options).sensitivities
    assert {each.method for each in swept.values()} <= {"adjoint", "exact"}
    assert bumped["model.spot"].method != "adjoint"
    assert_agree(swept["model.spot"], bumped["model.spot"], share=0.3)


@pytest.mark.parametrize(
    "contract",
    [
        script((4, "n += (S > 100) + 0.3 * (S > 120)"), (1, "pay(n >= 2)"), n=0),
        script(SET_STRIKE, (1, "if hit:\n  pay(S - k)"), k=0, hit=0),
        SCRIPTS["a state code"],
    ],
)
def test_a_mix_that_later_code_bends_has_little_bias(contract):
    request = {"model": black_scholes(), "product": contract, "paths": 2**16} | RISKS
    ours, theirs = (risks(each)["model.volatility"] for each in (quietpath.price(request), by_bumps(request)))
    assert ours.method == "adjoint"
    assert abs(ours.value - theirs.value) < 4 * np.hypot(ours.std_error, theirs.std_error) + theirs.bias


@pytest.mark.parametrize("contract", [NOTE, NOTE | {"protection_monitoring": 36}, SCRIPTED_NOTE])
def test_a_note_s_call_spreads_are_mixtures(contract):
    assert price(NOTE_MODEL, contract, greeks=["rho"], paths=256).greeks.rho.method == "adjoint"


def test_a_variance_that_sticks_at_zero():
    """The value is that of Fourier prices."""
    model = heston(kappa=0, theta=0.05)
    found = price(model, product("vanilla", "put"), sensitivities=True, paths=2**14).sensitivities
    assert_near(found["model.kappa"], 1.5509, slack=1e-4)


def test_a_script_that_rounds_is_bumped_unless_its_inputs_are_too_many():
    contract, times = script((1, "pay(S // 10)")), np.linspace(0.01, 1, 260).tolist()
    assert price(black_scholes(), contract, **RISKS).sensitivities["model.spot"].method == "bump"
    model = black_scholes(rate={"times": times, "values": [0.05] * 260})
    with pytest.raises(quietpath.InvalidRequestError, match=r"sensitivities.*limit for bumps is 250"):
        price(model, contract, sensitivities=True)


@pytest.mark.parametrize(
    ("sampler", "paths"), [("pseudo", 1001), ("antithetic", 1002), ("sobol", 1001), ("pseudo", 7)]
)
def test_paths_that_do_not_fill_the_groups(sampler, paths):
    """The sweep sums the very paths that a bump takes, whatever their number."""
    request = {"model": black_scholes(), "product": asian(70, 4), "technique": "plain"} | RISKS
    request |= {"sampler": sampler, "paths": paths}
    swept, bumped = (
        each.sensitivities["model.spot"] for each in (quietpath.price(request), by_bumps(request))
    )
    assert abs(swept.value - bumped.value) < (2 if sampler == "sobol" else 0.2) * swept.std_error
    assert 0.5 < swept.std_error / bumped.std_error < 2


@pytest.mark.parametrize(
    ("model", "contract", "technique", "least"),
    [
        (heston(), asian(100, 12), "cv", 5),
        (heston(), asian(100, 12), "cmc", 10),
        (black_scholes(), product("vanilla", strike=170), "is", 20),
        (black_scholes(), script((4, "pay(max(S - 100, 0))")), "cv", 3),
        (max_call_model(2), MAX_CALL, "cv", 3),
    ],
)
def test_the_technique_reduces_the_variance_of_a_sensitivity(model, contract, technique, least):
    ours, plain = (
        next(
            iter(
                price(
                    model, contract, technique=each, sensitivities=True, paths=16_384
                ).sensitivities.values()
            )
        )
        for each in (technique, "plain")
    )
    assert ours.method == "adjoint"
    assert (plain.std_error / ours.std_error) ** 2 > least


HELD_NOTE = NOTE | {"initial": [100, 100, 100]}


@pytest.mark.long
def test_the_note_s_delta_is_far_quieter_than_a_bump_of_plain_paths():
    def bumped(seed):
        up, down = (
            price(
                NOTE_MODEL | {"spot": [spot, 100, 100]}, HELD_NOTE, technique="plain", paths=4096, seed=seed
            )
            for spot in (101, 99)
        )
        return (up.price.value - down.price.value) / 2

    plain = 4096 * np.var([bumped(seed) for seed in range(200)], ddof=1)
    deltas = [
        price(NOTE_MODEL, NOTE, greeks=["delta"], paths=2**16, seed=seed).greeks.delta[0] for seed in range(6)
    ]
    assert plain > 25 * 2**16 * np.mean([each.std_error**2 for each in deltas])


def test_the_note_s_gamma_is_smooth_across_the_autocall_level():
    """A week before an observation. A quartic through seven spots must leave next to nothing."""
    note = NOTE | {
        "initial": 100,
        "maturity": 1 + 1 / 52,
        "observations": (1 / 52 + np.arange(5) / 4).tolist(),
    }
    spots = np.linspace(97, 103, 7)
    gammas = [price(black_scholes(spot, 0.03, 0.25), note, greeks=["gamma"]).greeks.gamma for spot in spots]
    values = np.array([each.value for each in gammas])
    ripple = values - np.polynomial.Polynomial.fit(spots, values, 4)(spots)
    assert np.abs(ripple).max() < 0.02 * np.ptp(values)
    assert max(each.std_error + each.bias for each in gammas) < 0.15 * np.ptp(values)


def test_an_american_put_s_default_greeks_are_sharp():
    request = {"model": put_model(), "product": product("vanilla", "put", 40, exercise="american")}
    result, truths = quietpath.greeks(request), true_values(request, backward_induction)
    assert result.paths <= 1024 and not result.warnings
    # The half-widths that 16,384 bumped paths give.
    widest = {"delta": 0.0019, "gamma": 0.0019, "vega": 0.055, "rho": 0.051, "theta": 0.0043}
    for name, estimate in result.greeks:
        assert_near(estimate, *truths[name])
        assert np.ptp(estimate.interval) / 2 < widest[name]


def test_a_sweep_has_no_limit_on_its_steps():
    """The surface is flat, so its vegas add up to that of Black and Scholes on the same draws."""
    surface = {"kind": "local", "times": [1], "strikes": list(range(50, 150)), "volatilities": [[0.2] * 100]}
    model = {"type": "local_volatility", "spot": 100, "rate": 0.05, "surface": surface}
    options = {"technique": "plain", "sensitivities": True, "paths": 256}
    found = price(model, asian(100, 3000), **options).sensitivities
    flat = price(black_scholes(), asian(100, 3000), **options).sensitivities
    assert {each.method for each in found.values()} == {"adjoint"}
    vega = sum(each.value for name, each in found.items() if name.startswith("model.surface"))
    assert vega == pytest.approx(flat["model.volatility"].value, rel=1e-3)
    assert found["model.spot"].value == pytest.approx(flat["model.spot"].value, rel=1e-3)


@pytest.mark.long
@pytest.mark.parametrize("remembers", [{"memory": True}, {"protection_monitoring": 8}])
def test_a_callable_note_that_remembers_a_jump_is_swept(remembers, monkeypatch):
    monkeypatch.setattr("quietpath.products.script.scripted._MANY_INPUTS", 0)
    terms = {"coupon": 0.03, "coupon_barrier": 0.85, "protection": 0.8, "notional": 100, "initial": 100}
    note = {"type": "autocallable", "maturity": 2, "observations": 8, "issuer_call": 8} | terms | remembers
    request = {"model": black_scholes(100, 0.03, 0.25), "product": note, "paths": 1 << 16}
    request |= {"sensitivities": True}
    swept, bumped = quietpath.price(request).sensitivities, by_bumps(request).sensitivities
    for name, ours in swept.items():
        assert ours.method == "adjoint"
        assert_agree(ours, bumped[name], share=0.2)


@pytest.mark.parametrize(
    ("watch", "method"),
    [("if S < 80:\n  hit = 1", "adjoint"), ("low = min(low, S)\nif low < 80:\n  hit = 1", "bump")],
)
def test_a_trigger_that_many_dates_share_is_never_flipped(watch, method, monkeypatch):
    """Each of those dates would count the whole jump."""
    monkeypatch.setattr("quietpath.products.script.scripted._MANY_INPUTS", 0)
    contract = script((12, watch), (1, "pay(S / (1 + hit))"), hit=0, low=1000)
    found = price(black_scholes(), contract, sensitivities=True, paths=1024).sensitivities
    assert found["model.spot"].method == method


TWO_ASSETS = black_scholes([100, 95], 0.03, [0.2, 0.3], correlation=0.5)
WATCHED_NOTE = NOTE | {
    "maturity": 1,
    "observations": 4,
    "protection": 0.8,
    "protection_monitoring": "continuous",
}
CALLABLE = {"autocall": None, "issuer_call": 4}
_, JUMPING_BARRIER = ENTRIES["merton, barrier, continuous, european"]


@pytest.mark.parametrize(
    "request_",
    [
        JUMPING_BARRIER | {"product": JUMPING_BARRIER["product"] | {"rebate": 5}},
        *(
            pytest.param(
                {"model": TWO_ASSETS, "product": WATCHED_NOTE | terms, "steps_per_year": 16},
                marks=pytest.mark.long,
            )
            for terms in ({"combine": "sum"}, {"combine": "max"}, CALLABLE, CALLABLE | {"memory": False})
        ),
    ],
    ids=["jumps and a rebate", "a sum", "a best", "an issuer's call", "a call with no memory"],
)
def test_every_continuous_watch_is_swept(request_):
    request = request_ | RISKS | {"technique": "plain", "sampler": "sobol", "paths": 2**14}
    result = quietpath.price(request)
    assert {each.method for each in risks(result).values()} == {"adjoint"}
    assert not disagreements(result, by_bumps(request))
