"""Walks the capability table: what it offers agrees with `plain`, and the rest is refused with advice.

These runs are short, and show only a gross fault. test_capabilities_closely.py looks for a small bias.
"""

import math

import pytest

import quietpath
from quietpath.planning.catalogue import offers, specimens
from quietpath.planning.timeline import build_timeline
from tests.pricing.test_bad_input import assert_refused
from tests.support import assert_agree

TECHNIQUES = ("plain", "cv", "is", "cmc", "nested_cmc", "sdmc")
SCRIPTED = ("double_barrier", "touch", "cliquet", "autocallable", "script")
MIRRORED = ("basket, min", "basket, geometric", "touch")  # much as max, sum and double_barrier are
ENTRIES = {
    f"{offer.model}, {offer.variant}, {offer.exercise}": (offer, request)
    for offer, (_, request) in zip(offers(), specimens(), strict=True)
}


def greeks_of(result):
    greeks = [each if isinstance(each, list) else [each] for _, each in result.greeks if each]
    return [greek for each in greeks for greek in each]


def assert_all_agree(result, plain):
    """On so few paths many Greeks are smaller than their errors, whose size tests/sweep checks."""
    # An American's error and bias reach a tenth of its price, and the script is worth next to nothing.
    assert_agree(result.price, plain.price, share=0.2, widest=0.01)
    for ours, plains in zip(greeks_of(result), greeks_of(plain), strict=True):
        assert_agree(ours, plains, widest=math.inf)


def variants(offer):
    """Antithetic pairs know nothing of the model, so Black-Scholes stands for the others."""
    for name, samplers in offer.techniques.items():
        yield from (
            (name, each) for each in samplers if each != "antithetic" or offer.model == "black_scholes"
        )
    yield from (
        ({"type": "cv", "controls": [name]}, "pseudo") for name in offer.controls if len(offer.controls) > 1
    )
    yield from (({"type": "cmc", "condition_on": name}, "pseudo") for name in offer.condition_on[1:])


def on_one_grid(request):
    """So that the bias of time steps is the same for all, and no run spends time on refining it."""
    case = build_timeline(quietpath.PriceRequest.model_validate(request)).case
    return request if case.exact_steps else request | {"steps_per_year": 24}


def repeats_others(name):
    """Whether it is slow, and each of its parts is tried under Black-Scholes or as a Bermudan."""
    offer, _ = ENTRIES[name]
    is_american_basket = offer.exercise == "american" and offer.product == "basket"
    is_scripted_with_dividends = offer.product in SCRIPTED[:-1] and "cash dividends" in offer.variant
    is_repeated = is_american_basket or is_scripted_with_dividends or offer.variant in MIRRORED
    return offer.model != "black_scholes" and is_repeated


def in_its_tier(name):
    """The quick tier has every product under Black-Scholes, and a vanilla under every other model."""
    offer, _ = ENTRIES[name]
    if offer.model != "black_scholes":
        is_quick = offer.variant == "vanilla"
    elif offer.product == "basket":
        is_quick = offer.exercise == "european" or offer.variant == "basket, max"
    else:
        is_quick = offer.product == "vanilla" or "cash dividends" not in offer.variant
    return name if is_quick and offer.exercise != "american" else pytest.param(name, marks=pytest.mark.long)


@pytest.mark.parametrize("name", [in_its_tier(name) for name in ENTRIES if not repeats_others(name)])
def test_every_offer_agrees_with_plain(name):
    offer, request = ENTRIES[name]
    early = offer.exercise != "european"
    if offer.exercise == "american":  # its Greeks are a Bermudan's, twice over and slow; one will do
        request = request | {"greeks": ["delta"]}
    request = on_one_grid(request)
    plain = quietpath.greeks(request | {"technique": "plain", "paths": 8192 if early else 32_768})
    assert len(offer.techniques) > 1
    for technique, sampler in [("auto", None), *variants(offer)]:
        has_spline = offer.product == "barrier" and "martingale" in offer.controls
        is_dear = early or (has_spline and (technique == "auto" or "martingale" in str(technique)))
        options = {"technique": technique, "sampler": sampler, "paths": 1024 if is_dear else 4096}
        try:
            assert_all_agree(quietpath.greeks(request | options), plain)
        except AssertionError:
            # Of some 20,000 numbers, a few are 4 errors out by chance. A fault shows better on more paths.
            assert_all_agree(quietpath.greeks(request | options | {"paths": 8 * options["paths"]}), plain)
    for technique in set(TECHNIQUES) - set(offer.techniques):
        assert_refused(request | {"technique": technique}, "technique", " or ".join(offer.techniques))
