"""A request's whole way: HTTP, Redis, rq workers and kernels."""

import pytest

import quietpath
from tests.processes import Service
from tests.support import (
    ASIAN_MODEL,
    ASIAN_PRICES,
    MAX_CALL,
    asian,
    assert_near,
    misjudged_volatility,
    numbers,
    path_variance,
)

SMALL = {"model": ASIAN_MODEL, "product": asian(), "paths": 10_000}
ENDLESS = SMALL | {"technique": "plain", "paths": 10**11}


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


def test_same_bits_in_process_on_one_worker_and_on_two(service):
    requests = [SMALL, SMALL | {"technique": "cv", "paths": None, "tolerance": 0.00025}]
    with Service(workers=1) as alone:
        for request in requests:
            expected = numbers(quietpath.price(request))
            assert numbers(alone.price(request)) == expected
            assert numbers(service.price(request)) == expected
    assert expected["paths"] > 3_000_000  # several slices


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
    assert_near(progress.price, ASIAN_PRICES[52][50])
    assert service.price(SMALL).converged
    assert service.http.delete(f"/jobs/{job_id}").json() == {"id": job_id, "status": "cancelled"}
    assert service.price(SMALL).converged
    assert service.job(job_id).status == "cancelled"


def test_max_seconds_ends_a_sliced_job(service):
    result = service.price(ENDLESS | {"max_seconds": 1.5})
    assert not result.converged
    assert_near(result.price, ASIAN_PRICES[52][50])


def test_nested_jobs_run_as_slices_with_progress_and_the_library_s_bits(service):
    comparison = misjudged_volatility(0.02, 10_000) | {"paths": 2_000_000}
    job_id = service.submit(comparison, "/compare")
    assert service.under_way(job_id).progress.difference.value > 0
    assert numbers(service.result(job_id)) == numbers(quietpath.compare(comparison))
    nested = {
        "model": comparison["model"],
        "product": MAX_CALL,
        "technique": "nested_cmc",
        "tolerance": 0.002,
        "cache": "exact",
    }
    assert numbers(service.price(nested)) == numbers(quietpath.price(nested))
