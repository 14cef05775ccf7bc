"""Batches, the job list, references and times."""

import datetime

import pytest

import quietpath
from quietpath_workers.settings import connect
from tests.processes import Service, bearer, eventually
from tests.support import ASIAN_MODEL, asian, bermudan, numbers, put_model

SMALL = {"model": ASIAN_MODEL, "product": asian(), "technique": "plain", "paths": 1000}
ENDLESS = SMALL | {"paths": 10**11, "max_seconds": 3600}


def test_a_reference_is_echoed_and_changes_nothing(service):
    put = {
        "model": put_model(),
        "product": bermudan(dates=7),
        "technique": "cv",
        "paths": 2048,
        "cache": "exact",
    }
    bare = service.job(service.submit(put), wait=60)
    for reference in ('T-1 «Zürich» "\\\0', "", "x" * 200):
        job = service.job(service.submit(put | {"reference": reference}), wait=60)
        assert (job.reference, job.result.cache.status) == (reference, "hit")
        assert numbers(job.result) == numbers(bare.result)
    assert bare.reference is None
    for reference in ("x" * 201, 7):
        assert (
            service.http.post("/price", json=put | {"reference": reference}).json()["errors"][0]["field"]
            == "reference"
        )


def test_a_job_s_times(service):
    before = datetime.datetime.now(datetime.UTC)
    job = service.job(service.submit(SMALL), wait=60)
    assert before <= job.created_at <= job.started_at < job.ended_at <= datetime.datetime.now(datetime.UTC)


def test_a_batch_is_polled_and_cancelled_by_its_id(service):
    requests = [SMALL, {"reference": "bad"}, ENDLESS, ENDLESS]
    reply = service.http.post("/batch?wait=0", json={"requests": requests})
    address = f"/batches/{reply.json()['id']}"
    assert (reply.status_code, reply.headers["location"]) == (202, address)
    eventually(lambda: service.http.get(address).json()["jobs"][0]["status"] == "succeeded")
    jobs = service.http.delete(address).json()["jobs"]
    assert [job["status"] for job in jobs] == ["succeeded", "failed", "cancelled", "cancelled"]
    assert (jobs[1], jobs[1]["reference"]) == (reply.json()["jobs"][1], "bad")
    assert service.http.get(f"{address}?wait=30").json() == {"id": reply.json()["id"], "jobs": jobs}
    assert service.http.get("/batches/unknown").status_code == 404


def test_each_key_lists_its_own_jobs_and_may_not_fill_the_queue():
    with Service("--max-queue", 20, workers=0, QUIETPATH_API_KEYS="desk,risk,quant") as service:
        desk, risk, quant = ({"headers": bearer(key)} for key in ("desk", "risk", "quant"))
        batch = service.batch([SMALL | {"reference": str(n)} for n in range(9)], **desk)
        service.submit(SMALL | {"reference": "9"}, **desk)
        refusal = service.http.post("/price", json=SMALL, **desk)
        assert (refusal.status_code, "This key" in refusal.json()["detail"]) == (429, True)
        with quietpath.Client(service.url, api_key="desk") as client:
            assert [job.status for job in client.batch([SMALL] * 2, timeout=0.3)] == ["cancelled"] * 2
        service.batch([SMALL] * 5, **risk)
        service.batch([SMALL] * 2, **quant)
        assert service.http.delete(f"/batches/{batch.id}", **risk).status_code == 404

        for job in batch.jobs[::3]:
            service.http.delete(f"/jobs/{job.id}", **desk)
        pages, cursor = [], {}
        while cursor is not None:
            page = service.http.get("/jobs", params={"limit": 5} | cursor, **desk).json()
            pages.append("".join(job["reference"] for job in page["jobs"]))
            cursor = page["next"] and {"cursor": page["next"]}
        assert pages == ["98765", "43210"]
        cancelled = service.http.get("/jobs?status=cancelled", **desk).json()
        assert ([job["reference"] for job in cancelled["jobs"]], cancelled["next"]) == (["6", "3", "0"], None)
        with quietpath.Client(service.url, api_key="desk") as client:
            assert [job.reference for job in client.jobs(status="queued", limit=2)] == ["9", "8"]
            assert len(client.jobs(limit=None)) == 10


@pytest.mark.parametrize("query", ["status=done", "limit=0", "limit=1001", "cursor=x"])
def test_a_bad_query_of_the_list_is_named(service, query):
    reply = service.http.get(f"/jobs?{query}")
    assert (reply.status_code, reply.json()["errors"][0]["field"]) == (422, query.split("=")[0])


@pytest.mark.long
def test_all_that_a_batch_stored_expires(redis_url):
    with Service("--redis-url", redis_url, "--result-ttl", 1) as service:
        batch = service.batch([SMALL, ENDLESS], headers={"idempotency-key": "once"})
        eventually(lambda: service.http.get(f"/jobs/{batch.jobs[0].id}").status_code == 404)
        expired, _ = service.http.delete(f"/batches/{batch.id}").json()["jobs"]
        assert (expired["id"], expired["error"]["status"]) == (batch.jobs[0].id, 404)
        patterns = ("qp:job:*", "qp:batch:*", "qp:list:*", "qp:open*", "qp:share*", "qp:idempotency:*")
        eventually(lambda: not any(map(connect(redis_url).keys, patterns)))
        assert service.http.get("/jobs").json() == {"jobs": [], "next": None}
