"""Walks the capability table: what it offers agrees with `plain`, and the rest is refused with advice."""

import pytest

import quietpath
from quietpath.spec.catalogue import offers, specimens
from tests.pricing.test_bad_input import assert_refused
from tests.support import assert_agree

TECHNIQUES = ("plain", "cv", "is", "cmc", "nested_cmc", "sdmc")
ENTRIES = {
    f"{offer.model}, {offer.variant}, {offer.exercise}": (offer, request)
    for offer, (_, request) in zip(offers(), specimens(), strict=True)
}


def variants(offer):
    for name, samplers in offer.techniques.items():
        yield from ((name, sampler) for sampler in samplers)
    yield from (({"type": "cv", "controls": [name]}, "pseudo") for name in offer.controls)
    yield from (({"type": "cmc", "condition_on": name}, "pseudo") for name in offer.condition_on)


@pytest.mark.parametrize("name", ENTRIES)
def test_every_offer_agrees_with_plain(name):
    offer, request = ENTRIES[name]
    early = offer.exercise != "european"
    plain = quietpath.price(request | {"technique": "plain", "paths": 30_000 if early else 100_000})
    assert len(offer.techniques) > 1
    for technique, sampler in variants(offer):
        result = quietpath.price(
            request | {"technique": technique, "sampler": sampler, "paths": 2048 if early else 8192}
        )
        assert_agree(result.price, plain.price)
    for technique in set(TECHNIQUES) - set(offer.techniques):
        assert_refused(request | {"technique": technique}, "technique", " or ".join(offer.techniques))
