"""Real processes are killed and restarted. Nothing that was accepted may be lost."""

import functools
import signal

import pytest
from rq import Queue
from rq.serializers import JSONSerializer

import quietpath
from quietpath.planning.positions import Trade
from quietpath_workers.jobs import Caller, JobStore
from quietpath_workers.leases import MOST_DEATHS, Leases, Room
from quietpath_workers.records import LEASES, NewJob, job_key
from quietpath_workers.settings import Backend, connect
from quietpath_workers.turns import TAKE_TURN
from tests.processes import Service, eventually, workers_alone
from tests.support import ASIAN_MODEL, MAX_CALL, asian, bermudan, max_call_model, numbers, put_model
from tests.timing import stopped_midway

SMALL = {"model": ASIAN_MODEL, "product": asian(), "technique": "plain", "paths": 1000}
LONG = SMALL | {"paths": 7_000_000, "max_seconds": 600}
SLOW_TO_TRAIN = {
    "model": max_call_model(3),
    "product": MAX_CALL,
    "technique": {"type": "nested_cmc", "mesh_paths": 40_000},
}


@functools.cache
def long_result(paths):
    return numbers(quietpath.price(LONG | {"paths": paths}))


@pytest.mark.long
def test_a_killed_worker_s_slice_is_retried_to_the_same_bits():
    with Service(workers=2) as service:
        with stopped_midway(service, LONG) as (job, request, victims):
            for victim in victims:
                victim.kill()
        assert numbers(service.result(job.id)) == long_result(request["paths"])
        assert len(set(service.worker_processes()) - set(victims)) == 2
        assert "quietpath_task_retries_total" in service.http.get("/metrics").text


@pytest.mark.long
def test_redis_away_is_a_503_and_the_job_survives_its_crash(redis_server):
    with Service("--redis-url", redis_server.url) as service:
        with stopped_midway(service, LONG) as (job, request, _):
            redis_server.process.kill()
            redis_server.process.wait()
        for reply in (
            service.http.post("/price", json=SMALL),
            service.http.get(f"/jobs/{job.id}"),
            service.http.get("/ready"),
        ):
            assert (reply.status_code, reply.headers["retry-after"]) == (503, "1")
            assert str(redis_server.private) not in reply.text
        assert service.http.get("/health").is_success
        assert "quietpath_redis_up 0.0" in service.http.get("/metrics").text
        eventually(lambda: "Redis is away" in service.log)
        redis_server.revive()
        eventually(service.is_ready)
        assert numbers(service.result(job.id)) == long_result(request["paths"])
        assert service.price(SMALL).converged
        assert str(redis_server.private) not in service.log


@pytest.mark.long
@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGKILL])
def test_jobs_results_and_artifacts_outlast_a_restart(tmp_path, stop):
    put = {"model": put_model(), "product": bermudan(dates=5), "technique": "cv"}
    with Service("--data-dir", tmp_path) as service:
        finished = service.submit(put)
        before = service.result(finished)
        with stopped_midway(service, LONG) as (running, request, _):
            queued = [service.submit(SMALL | {"paths": 300_000, "seed": seed}) for seed in range(10)]
            service.process.send_signal(stop)
        service.process.wait(30)
        service.start()
        assert service.result(finished) == before
        assert all(service.result(job_id).converged for job_id in queued)
        assert numbers(service.result(running.id)) == long_result(request["paths"])
        assert service.price(put).cache.status == "hit"


@pytest.mark.long
def test_a_job_that_keeps_killing_workers_fails(redis_url):
    jobs = JobStore(Backend(redis_url))
    [job_id] = jobs.submit([NewJob.of(Trade(quietpath.PriceRequest(**SMALL)))], Caller()).ids
    leases, claimant = Leases(jobs), ("3:worker", {}, Room({}, 0))
    leases.sweep()
    for _ in range(MOST_DEATHS):
        task = leases.claim(*claimant)
        jobs.redis.zadd(LEASES, {task.name: 0})  # as when its worker's heartbeats have stopped
        eventually(lambda: leases.sweep() or not jobs.redis.zcard(LEASES))
    [job] = jobs.read([job_id], "")
    assert (job["status"], leases.claim(*claimant)) == ("failed", None)
    assert "died 3 times" in job["error"]["detail"]


@pytest.mark.long
def test_limits_of_time_memory_and_functions_on_one_worker(redis_url, tmp_path):
    client = connect(redis_url)
    with Service("--redis-url", redis_url, "--cache-mb", 1) as service:
        # max_seconds and cancellation hold during training, which would take minutes here.
        late = service.job(service.submit(SLOW_TO_TRAIN | {"max_seconds": 0.01}), wait=30)
        assert (late.status, late.error.errors[0].field) == ("failed", "max_seconds")
        training = service.submit(SLOW_TO_TRAIN | {"max_seconds": 600})
        eventually(lambda: service.job(training).status == "running")
        service.http.delete(f"/jobs/{training}")
        assert service.job(service.submit(SMALL), wait=30).status == "succeeded"

        # A full cache evicts, and every job still ends.
        for seed in range(4):
            assert service.price(
                SMALL | {"technique": {"type": "sdmc", "database_size": 40_000}, "seed": seed}
            ).converged
        assert 0 < service.http.get("/cache").json()["bytes"] <= 1 << 20

        # Whoever can write to Redis still cannot make a worker run their function or callback.
        queue, marker = Queue("quietpath", client, serializer=JSONSerializer), tmp_path / "ran"
        foreign = queue.enqueue("os.mkdir", str(marker))
        hooked = queue.create_job(TAKE_TURN)
        hooked._success_callback_name = "os.mkdir"
        queue.enqueue_job(hooked)
        eventually(lambda: foreign.get_status() == "failed" and hooked.get_status() == "finished")
        assert not marker.exists()

        # A full Redis refuses new jobs, and finishes and keeps the old.
        accepted = service.submit(SMALL | {"paths": 3_000_000})
        client.config_set("maxmemory", int(1.08 * client.info("memory")["used_memory"]))
        refusal = eventually(
            lambda: (reply := service.http.post("/price", json=SMALL)).status_code == 503 and reply
        )
        assert "full" in refusal.json()["detail"]
        assert service.result(accepted).converged
        client.config_set("maxmemory", 0)
        assert service.price(SMALL).converged


@pytest.mark.long
def test_a_full_queue_separate_workers_and_expiry(redis_url):
    shared = ("--redis-url", redis_url, "--max-queue", 2, "--result-ttl", 3600)
    with Service(*shared, workers=0) as first, Service(*shared, workers=0) as second:
        assert first.http.get("/ready").status_code == 503
        accepted = [first.submit(SMALL), second.submit(SMALL)]
        full = first.http.post("/price", json=SMALL)
        assert (full.status_code, full.headers["retry-after"]) == (429, "1")
        with workers_alone(QUIETPATH_REDIS_URL=redis_url, QUIETPATH_RESULT_TTL="600"):
            assert numbers(second.result(accepted[0])) == numbers(first.result(accepted[1]))
        client, record = connect(redis_url), job_key(accepted[0])
        assert 0 < client.ttl(record) <= 600
        client.expire(record, 0)
        assert first.http.get(f"/jobs/{accepted[0]}").status_code == 404
