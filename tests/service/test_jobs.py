"""A request's whole way: HTTP, Redis, rq workers and kernels."""

import pytest
from prometheus_client.parser import text_string_to_metric_families

import quietpath
from tests.processes import Service
from tests.smiles import local_volatility
from tests.support import (
    ASIAN_MODEL,
    ASIAN_PRICES,
    MAX_CALL,
    asian,
    assert_near,
    heston,
    misjudged_volatility,
    numbers,
    path_variance,
    product,
)
from tests.timing import stopped_midway

SMALL = {"model": ASIAN_MODEL, "product": asian(), "paths": 10_000}
ENDLESS = SMALL | {"technique": "plain", "paths": 10**11, "max_seconds": 3600}
PATH_DEVIATION = 15  # well above that of one path of ENDLESS, which is about 9.5


@pytest.mark.parametrize("fixings", ASIAN_PRICES)
def test_asian_prices(service, fixings):
    for strike, truth in ASIAN_PRICES[fixings].items():
        result = service.price(
            {"model": ASIAN_MODEL, "product": asian(strike, fixings), "technique": "cv", "paths": 200_000}
        )
        assert_near(result.price, truth, 5e-6)


@pytest.mark.parametrize(("strike", "variance"), [(30, 0.65), (50, 0.38), (75, 0.25)])
def test_variance_of_estimator_d1(service, strike, variance):
    technique = {"type": "cv", "controls": ["geometric"]}
    result = service.price(
        {"model": ASIAN_MODEL, "product": asian(strike, 100), "technique": technique, "paths": 300_000}
    )
    assert path_variance(result, 0.05) == pytest.approx(variance, rel=0.15)


@pytest.mark.long
def test_same_bits_in_process_on_one_worker_and_on_two(service):
    requests = [SMALL, SMALL | {"technique": "cv", "paths": None, "tolerance": 0.00025}]
    with Service(workers=1) as alone:
        for request in requests:
            expected = numbers(quietpath.price(request))
            assert numbers(alone.price(request)) == expected
            assert numbers(service.price(request)) == expected
    assert expected["paths"] > 3_000_000  # several slices


@pytest.mark.long
def test_sliced_buckets_and_sticky_greeks_have_the_library_s_bits(service):
    request = {"model": local_volatility(), "product": asian(100, 12), "paths": 200_000, "technique": "plain"}
    request |= {"vega_buckets": {"times": ["3M", "1Y"], "moneyness": [0.9, 1.1]}, "sticky": "moneyness"}
    request |= {"greeks": ["delta"]}
    result, local = service.job(service.submit(request), wait=60).result, quietpath.price(request)
    assert (result.vega_buckets, result.greeks) == (local.vega_buckets, local.greeks)


@pytest.mark.long
def test_sliced_sensitivities_have_the_library_s_bits(service):
    request = {"model": heston(), "product": asian(100, 12), "sensitivities": True, "greeks": ["delta"]}
    request |= {"paths": 200_000, "technique": "plain", "steps_per_year": 48}
    result, local = service.job(service.submit(request), wait=60).result, quietpath.price(request)
    assert result.sensitivities == local.sensitivities
    assert result.greeks.delta.value == pytest.approx(result.sensitivities["model.spot"].value)


def test_a_run_that_refines_its_steps_has_the_same_bits_on_workers(service):
    barrier = product("barrier", barrier=95, direction="down", knock="out", monitoring="continuous")
    request = {"model": heston(kappa=2, xi=0.6), "product": barrier, "tolerance": 0.008, "cache": "exact"}
    pilot_run_paths = quietpath.price(request | {"tolerance": None, "paths": 256})
    result = service.price(request)
    assert result.diagnostics["time_steps"] > pilot_run_paths.diagnostics["time_steps"]
    assert numbers(result) == numbers(quietpath.price(request))


def test_a_post_waits_for_a_short_job(service):
    reply = service.http.post("/price", json=SMALL)
    assert (reply.status_code, reply.json()["status"]) == (200, "succeeded")
    assert service.http.get(f"/jobs/{reply.json()['id']}").json() == reply.json()
    assert service.http.delete(f"/jobs/{reply.json()['id']}").json() == reply.json()


def test_a_long_job_reports_progress_lets_others_pass_and_can_be_cancelled(service):
    reply = service.http.post("/price?wait=0", json=ENDLESS)
    job_id = reply.json()["id"]
    assert (reply.status_code, reply.headers["location"], reply.headers["retry-after"]) == (
        202,
        f"/jobs/{job_id}",
        "1",
    )
    progress = service.under_way(job_id).progress
    assert 0 < progress.fraction < 1
    assert_near(progress.price, ASIAN_PRICES[52][50], widest=PATH_DEVIATION / progress.paths**0.5)
    assert service.price(SMALL).converged
    cancelled = service.http.delete(f"/jobs/{job_id}").json()
    assert (cancelled["id"], cancelled["status"], "progress" in cancelled) == (job_id, "cancelled", False)
    assert service.price(SMALL).converged
    assert service.job(job_id).status == "cancelled"


@pytest.mark.long
def test_max_seconds_ends_a_sliced_job(service):
    result = service.price(ENDLESS | {"max_seconds": 1.5})
    assert not result.converged
    assert_near(result.price, ASIAN_PRICES[52][50], widest=PATH_DEVIATION / result.paths**0.5)


@pytest.mark.long
def test_nested_jobs_run_as_slices_with_progress_and_the_library_s_bits(service):
    comparison = misjudged_volatility(0.02, 10_000) | {"paths": 1_300_000}
    with stopped_midway(service, comparison, "/compare") as (job, comparison, _):
        assert job.progress.difference.value > 0
    assert numbers(service.result(job.id)) == numbers(quietpath.compare(comparison))
    nested = {
        "model": comparison["model"],
        "product": MAX_CALL,
        "technique": "nested_cmc",
        "tolerance": 0.003,
        "cache": "exact",
    }
    assert numbers(service.price(nested)) == numbers(quietpath.price(nested))


def test_a_batch_answers_in_order_with_errors_by_item(service):
    items = [
        SMALL,
        SMALL | {"paths": -1},
        "nonsense",
        misjudged_volatility(0.02, 2000) | {"paths": 1000},
        SMALL | {"seed": 1},
    ]
    reply = service.http.post("/batch?wait=60", json={"requests": items})
    jobs = reply.json()["jobs"]
    assert (reply.status_code, [job["status"] == "failed" for job in jobs]) == (
        200,
        [False, True, True, False, False],
    )
    assert jobs[1]["error"]["errors"][0]["field"] == "paths"
    assert "difference" in jobs[3]["result"]
    assert (jobs[0]["result"]["seed"], jobs[4]["result"]["seed"]) == (0, 1)
    for body in ({"requests": [SMALL] * 1001}, {"requests": []}, {"requests": [SMALL], "seed": 1}, [SMALL]):
        assert service.http.post("/batch", json=body).status_code == 422


def test_an_idempotency_key_makes_a_retry_safe(service):
    key = {"idempotency-key": "once"}
    first = service.submit(SMALL, headers=key)
    assert service.submit(dict(reversed(SMALL.items())), headers=key) == first
    assert service.http.post("/price", json=SMALL | {"seed": 1}, headers=key).status_code == 409
    assert service.http.post("/greeks", json=SMALL, headers=key).status_code == 409
    batches = [
        service.http.post("/batch", json={"requests": [SMALL, {}]}, headers={"idempotency-key": "many"})
        for _ in range(2)
    ]
    assert batches[0].json() == batches[1].json()


def test_metrics(service):
    service.price(SMALL | {"technique": "is"})
    samples = [
        sample
        for family in text_string_to_metric_families(service.http.get("/metrics").text)
        for sample in family.samples
    ]
    values = {sample.name: sample.value for sample in samples}
    assert (values["quietpath_workers"], values["quietpath_redis_up"]) == (2, 1)
    assert min(values["quietpath_paths_per_second"], values["quietpath_request_seconds_count"]) > 0
    assert "quietpath_queue_depth" in values
    assert any(sample.labels.get("kind") == "drift" for sample in samples)
