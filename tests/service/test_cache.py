import threading

import numpy as np
import pytest

import quietpath
from quietpath.artifacts.artifact import Artifact
from quietpath.artifacts.store import Place
from quietpath_workers.cache import RedisStore
from quietpath_workers.settings import Backend, connect
from tests.processes import Service
from tests.support import (
    LOOKBACK,
    LOOKBACKS,
    MAX_CALL,
    assert_near,
    bermudan,
    cir,
    max_call_model,
    numbers,
    put_model,
)
from tests.timing import stopped_midway

PUT = {"model": put_model(), "product": bermudan(dates=10), "technique": "cv", "paths": 2048}


def test_hits_neighbours_listing_and_emptying(service):
    service.http.delete("/cache")
    miss, *hits = [service.price(PUT) for _ in range(4)]
    assert [run.cache.status for run in (miss, *hits)] == ["miss", "hit", "hit", "hit"]
    assert all(numbers(hit) == numbers(miss) for hit in hits)
    assert service.price(PUT | {"model": put_model(36.5, 0.205)}).cache.status == "nearby"

    listing = service.http.get("/cache").json()
    [artifact] = listing["artifacts"]
    assert (artifact["id"], artifact["hits"], artifact["bytes"]) == (miss.cache.artifact, 4, listing["bytes"])
    assert service.http.delete("/cache").json() == listing | {"artifacts": [], "count": 0, "bytes": 0}
    assert service.price(PUT).cache.status == "miss"


def test_identical_misses_at_once_train_once(service):
    service.http.delete("/cache")
    request = {"model": max_call_model(5), "product": MAX_CALL, "technique": "cv", "paths": 2048}
    results = [service.result(job_id) for job_id in [service.submit(request), service.submit(request)]]
    assert sorted(result.cache.status for result in results) == ["hit", "miss"]
    assert numbers(results[0]) == numbers(results[1])


@pytest.mark.long
def test_a_sliced_job_keeps_its_borrowed_artifact_when_the_cache_is_emptied(service):
    neighbour = PUT | {"model": put_model(36.5), "paths": 1_500_000}
    service.http.delete("/cache")
    service.price(PUT)
    with stopped_midway(service, neighbour) as (job, neighbour, _):
        service.http.delete("/cache")
    quietpath.price(PUT)
    assert service.result(job.id).cache.status == "nearby"
    assert numbers(service.result(job.id)) == numbers(quietpath.price(neighbour))


@pytest.mark.long
def test_another_worker_gets_the_same_bits_and_retrains_a_corrupt_or_vanished_artifact(redis_url):
    requests = [PUT | {"product": bermudan(dates=dates)} for dates in (4, 8, 16)]
    with Service("--redis-url", redis_url) as first:
        originals = [first.price(request) for request in requests]
    client = connect(redis_url)
    client.lset(f"qp:cache:data:{originals[1].cache.artifact}", 0, b"damaged")
    client.delete(f"qp:cache:data:{originals[2].cache.artifact}")
    with Service("--redis-url", redis_url) as second:
        repeats = [second.price(request) for request in requests]
    assert [result.cache.status for result in repeats] == ["hit", "miss", "miss"]
    assert list(map(numbers, repeats)) == list(map(numbers, originals))


def artifact(key, size=1000):
    return Artifact(key, "test", {}, {"values": np.arange(float(size))})


def test_the_least_recently_used_go_when_the_budget_is_spent(redis_url):
    store = RedisStore(Backend(redis_url, cache_bytes=26_000))
    for number, key in enumerate("abc"):
        store.put(artifact(key), Place("family", [number / 2, 0]))
    store.get("a")
    store.put(artifact("d"), None)
    store.put(artifact("too large", 10_000), None)
    assert [entry["id"] for entry in store.listing(10)] == [b"d", b"a", b"c"]
    assert store.used_bytes() == sum(int(entry["bytes"]) for entry in store.listing(10)) <= 26_000
    assert [store.nearest(Place("family", at)) for at in ([0.55, 0], [0.1, 0], [0.1, 1.5])] == [
        ["c", "a"],
        ["a", "c"],
        [],
    ]


def test_a_large_artifact_travels_in_chunks(redis_url):
    RedisStore(Backend(redis_url)).put(artifact("large", 1_500_000), None)
    assert connect(redis_url).llen("qp:cache:data:large") == 3
    np.testing.assert_array_equal(
        RedisStore(Backend(redis_url)).get("large").arrays["values"], np.arange(1.5e6)
    )


def test_a_live_trainer_holds_others_off_and_a_dead_one_does_not(redis_url):
    store, waited = RedisStore(Backend(redis_url)), threading.Event()

    def give_up():
        raise LookupError

    with store.training("key", give_up), pytest.raises(LookupError), store.training("key", give_up):
        pass
    client, lock = connect(redis_url), "qp:cache:lock:key"

    def let_it_lapse():
        waited.set()
        client.pexpire(lock, 1)

    client.set(lock, "its holder was killed")
    with store.training("key", let_it_lapse):
        assert waited.is_set()


@pytest.mark.long
def test_a_database_is_small_and_serves_greeks_at_nearby_parameters(service):
    service.http.delete("/cache")
    request = {
        "model": cir(),
        "product": LOOKBACK,
        "technique": {"type": "sdmc", "database_size": 400_000},
        "paths": 30_000,
    }
    assert service.price(request).cache.status == "miss"
    assert 12 * 400_000 < service.http.get("/cache").json()["bytes"] <= 16 * 400_000
    jobs = [service.submit(request | {"model": cir(0.4)}, "/greeks") for _ in range(2)]
    first, second = map(service.result, jobs)
    assert (first.cache.status, numbers(first)) == ("nearby", numbers(second))
    assert_near(first.greeks.delta, LOOKBACKS[0.4] / 100)
