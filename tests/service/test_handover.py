"""A worker, a held reply and the metrics in this process, so that each fault comes at an exact moment."""

import asyncio
import threading

import pytest
import redis

import quietpath
from quietpath.planning.positions import Trade
from quietpath_app.observing import SharedMetrics
from quietpath_app.waiting import Waiter
from quietpath_workers.cache import RedisStore
from quietpath_workers.jobs import Caller, JobStore
from quietpath_workers.leases import Leases, Room
from quietpath_workers.records import LEASES, RESERVED, NewJob
from quietpath_workers.settings import Backend
from quietpath_workers.task_records import Change
from quietpath_workers.tasks import Runner
from tests.processes import eventually
from tests.support import black_scholes, product

VANILLA = {"model": black_scholes(), "product": product("vanilla")}


@pytest.fixture
def jobs(redis_url, monkeypatch):
    monkeypatch.setattr(JobStore, "is_checked", True)  # so that every commit claims, however slowly this runs
    return JobStore(Backend(redis_url))


def submit(jobs, count):
    return jobs.submit(
        [NewJob.of(Trade(quietpath.PriceRequest(**VANILLA)))] * count, Caller(), is_batch=True
    ).ids


def statuses(jobs, ids):
    return [job["status"] for job in jobs.read(ids, "")]


def worker(jobs, after_first_commit, draining=lambda: False):
    """`after_first_commit` is called once Redis has ended the first job and leased the second."""
    runner, actions = Runner(jobs, RedisStore(jobs.backend), draining), [after_first_commit]
    commit = runner.leases.commit

    def commit_and_act(*arguments):
        committed = commit(*arguments)
        if actions:
            actions.pop()()
        return committed

    runner.leases.commit = commit_and_act
    return runner


def test_a_task_that_was_leased_in_a_lost_reply_is_retried(jobs):
    def lose_the_reply():
        raise redis.TimeoutError

    ids, runner = submit(jobs, 3), worker(jobs, lose_the_reply)
    runner.take_turn()
    assert statuses(jobs, ids) == ["succeeded", "running", "succeeded"]

    runner.leases.sweep()
    jobs.redis.zadd(LEASES, {ids[1]: 0}, xx=True)  # as when nobody has renewed it
    eventually(lambda: runner.leases.sweep() or not jobs.redis.zcard(LEASES))
    runner.take_turn()
    assert statuses(jobs, ids) == ["succeeded"] * 3
    assert jobs.redis.hget("qp:counters", "jobs:succeeded") == b"3"


def test_a_job_that_is_cancelled_once_a_commit_has_leased_it_stays_cancelled(jobs):
    ids = submit(jobs, 3)
    worker(jobs, lambda: jobs.cancel([ids[1]])).take_turn()
    assert statuses(jobs, ids) == ["succeeded", "cancelled", "succeeded"]
    assert (jobs.redis.zcard(LEASES), int(jobs.redis.get(RESERVED))) == (0, 0)


def test_a_shutdown_serves_the_task_that_a_commit_leased_and_no_other(jobs):
    ids, stopping = submit(jobs, 3), threading.Event()
    worker(jobs, stopping.set, stopping.is_set).take_turn()
    assert statuses(jobs, ids) == ["succeeded", "succeeded", "queued"]
    assert not jobs.redis.zcard(LEASES)


def test_a_large_batch_is_shown_whole_and_in_order_whichever_jobs_end_first(jobs):
    ids, waiter = submit(jobs, 250), Waiter(jobs)
    jobs.cancel(ids[1:120] + ids[121:])
    so_far = asyncio.run(waiter.wait(ids, "", 0.1))
    assert so_far == jobs.read(ids, "")

    threading.Timer(0.1, jobs.cancel, [ids]).start()
    ended = asyncio.run(waiter.wait(ids, "", 30))
    assert [(job["id"], job["status"]) for job in ended] == [(job_id, "cancelled") for job_id in ids]


def test_the_metrics_are_served_before_any_path_was_simulated(jobs):
    """As when the first jobs are repeats, which a separate cache has kept."""
    submit(jobs, 1)
    leases, repeat = Leases(jobs), Change(counts={"paths": 0, "seconds:simulate": 0.0}, status="succeeded")
    leases.commit(leases.claim("3:worker", {}, Room({}, 0)), repeat, 0.0)
    metrics = {each.name: each for each in SharedMetrics(jobs, RedisStore(jobs.backend)).collect()}
    assert metrics["quietpath_paths_per_second"].samples[0].value == 0
