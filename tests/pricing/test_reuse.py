import numpy as np
import pytest

from quietpath.artifacts.artifact import Artifact, CorruptArtifactError
from tests.support import MAX_CALL, assert_agree, bermudan, max_call_model, numbers, price, put_model


@pytest.mark.parametrize("technique", ["plain", "cv", "is", {"type": "cv", "basis": "gaussian"}], ids=str)
def test_a_hit_has_the_bits_of_its_miss(technique):
    runs = [
        price(put_model(), bermudan(dates=5), technique=technique, paths=2048, cache=mode)
        for mode in ("nearby", "nearby", "off")
    ]
    assert [run.cache.status for run in runs] == ["miss", "hit", "off"]
    assert numbers(runs[0]) == numbers(runs[1]) == numbers(runs[2])


NEIGHBOURS = {
    "up": (put_model(36.7, 0.21), bermudan()),
    "down": (put_model(35.3, 0.19), bermudan()),
    "rate": (put_model() | {"rate": 0.055}, bermudan()),
    "strike": (put_model(), bermudan(strike=40.5)),
    "currency": (put_model(3600), bermudan(strike=4000)),
    "a week on": (put_model(), bermudan(maturity=0.975, dates=[n / 50 - 0.025 for n in range(2, 51)])),
}


@pytest.mark.parametrize("name", NEIGHBOURS)
def test_a_neighbour_s_knots_price_as_well_as_fresh_ones(name):
    base = price(put_model(), bermudan(), technique="cv")
    options = {"technique": "cv", "tolerance": 0.1 if name == "currency" else 0.001}
    borrowed, fresh = (price(*NEIGHBOURS[name], **options, cache=mode) for mode in ("nearby", "exact"))
    assert (borrowed.cache.status, borrowed.cache.artifact, fresh.cache.status) == (
        "nearby",
        base.cache.artifact,
        "miss",
    )
    assert borrowed.price.value == pytest.approx(fresh.price.value, abs=options["tolerance"])


@pytest.mark.long
@pytest.mark.parametrize(("spot", "volatility"), [(102, 0.21), (98, 0.19)])
def test_a_neighbour_s_martingale_prices_a_max_call(spot, volatility):
    price(max_call_model(3), MAX_CALL, technique="cv")
    model = max_call_model(3, spot, volatility)
    borrowed, fresh = (
        price(model, MAX_CALL, technique="cv", tolerance=0.005, cache=mode) for mode in ("nearby", "off")
    )
    assert borrowed.cache.status == "nearby"
    assert_agree(borrowed.price, fresh.price)


def test_a_neighbour_s_tilt_is_reused():
    price(put_model(), bermudan(dates=10), technique="is", paths=1024)
    borrowed = price(put_model(36.5, 0.205), bermudan(dates=10), technique="is", paths=20_000)
    assert borrowed.cache.status == "nearby"
    assert_agree(borrowed.price, price(put_model(36.5, 0.205), bermudan(dates=10)).price)


@pytest.mark.long
def test_a_far_request_retrains_and_so_does_one_that_fails_its_pilot():
    price(put_model(), bermudan())
    assert price(put_model(36, 0.4), bermudan()).cache.status == "miss"
    assert price(put_model(36, 0.23), bermudan(), tolerance=1e-6, max_seconds=0.02).cache.status == "miss"


def test_an_artifact_survives_storage_and_any_damage_is_noticed():
    artifact = Artifact(
        "key", "kind", {"seed": 1}, {"a": np.arange(6.0).reshape(2, 3), "b": np.arange(3, dtype=np.uint32)}
    )
    stored = artifact.to_bytes()
    np.testing.assert_equal(vars(Artifact.from_bytes(stored)), vars(artifact))
    for position in range(len(stored)):
        for damaged in (
            stored[:position],
            stored[:position] + bytes([stored[position] ^ 1]) + stored[position + 1 :],
        ):
            with pytest.raises(CorruptArtifactError):
                Artifact.from_bytes(damaged)
