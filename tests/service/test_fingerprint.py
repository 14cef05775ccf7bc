"""Workers with different estimators on one job store: their accumulators never meet, and every job ends."""

import json
import math
import shutil
from dataclasses import replace
from pathlib import Path

import pytest

import quietpath
import quietpath_workers
from quietpath.planning.portfolio import positions_of
from quietpath_workers import tasks, work
from quietpath_workers.cache import RedisStore
from quietpath_workers.fingerprint import FINGERPRINT, fingerprint_of
from quietpath_workers.jobs import Caller, JobStore
from quietpath_workers.records import FORMAT, WAITING, WORKERS, NewJob, job_key
from quietpath_workers.settings import Backend, connect
from quietpath_workers.task_records import Change
from tests.books import position
from tests.processes import Service, eventually
from tests.support import ASIAN_MODEL, asian, numbers
from tests.timing import stopped_midway

PACKAGES = [Path(package.__file__).parent for package in (quietpath, quietpath_workers)]
TRADE = {"model": ASIAN_MODEL, "product": asian(), "technique": "plain", "paths": 100_000}
PORTFOLIO = {
    "model": ASIAN_MODEL,
    "positions": [position(asian())],
    "scenarios": [{"spot": 0.1}],
    "paths": 100_000,
}
SETTINGS = {"cache": "off", "max_seconds": 3600}
each_kind = pytest.mark.parametrize("request_", [TRADE, PORTFOLIO], ids=["price", "portfolio"])


class Worker:
    """A real runner that serves one task at a time. Its estimator differs from another's by its seed."""

    def __init__(self, jobs, seed):
        self.jobs, self.seed = jobs, seed
        self.runner = tasks.Runner(jobs, RedisStore(jobs.backend), lambda: False, estimator=f"seed{seed}")
        self.come()

    def come(self):
        self.jobs.redis.zadd(WORKERS, {self.runner.name: math.inf})

    def go(self):
        self.jobs.redis.zrem(WORKERS, self.runner.name)

    def claim(self):
        task = self.runner._claim()
        return task and replace(task, request=json.dumps(json.loads(task.request) | {"seed": self.seed}))

    def serve(self, task):
        self.runner._serve(task)

    def work(self, most_tasks=1000):
        """Return how many tasks there were for it."""
        served = 0
        while served < most_tasks and (task := self.claim()):
            self.serve(task)
            served += 1
        return served


class Job:
    def __init__(self, jobs, request):
        self.jobs, self.request = jobs, request | SETTINGS
        self.is_portfolio = "positions" in request
        kind = quietpath.PortfolioRequest if self.is_portfolio else quietpath.PriceRequest
        [self.id] = jobs.submit([NewJob.of(positions_of(kind.model_validate(self.request)))], Caller()).ids

    def __getitem__(self, field):
        stored = self.jobs.redis.hget(job_key(self.id), field)
        return stored and stored.decode()

    def __setitem__(self, field, value):
        self.jobs.redis.hset(job_key(self.id), field, value)

    def is_the_work_of(self, worker):
        """Return whether its result has the very bits that this worker's estimator gives by itself."""
        assert self["status"] == "succeeded", self["error"]
        price = quietpath.portfolio if self.is_portfolio else quietpath.price
        alone = price(self.request | {"seed": worker.seed})
        return numbers(quietpath.Result.model_validate_json(self["result"])) == numbers(alone)


@pytest.fixture
def jobs(redis_url, monkeypatch):
    """A job store on which small jobs have many slices, and no task is paused however slow the machine."""
    monkeypatch.setattr(work, "INLINE_SECONDS", -math.inf)
    for name in ("_QUANTUM_SECONDS", "_MERGE_SECONDS"):
        monkeypatch.setattr(tasks, name, math.inf)
    for name in ("plan.SLICE", "legs.values.SLICE", "legs.simulator._MEASURED_SLICE"):
        monkeypatch.setattr(f"quietpath.engine.{name}_NANOSECONDS", 2e6)
    return JobStore(Backend(redis_url))


def half_run(jobs, request):
    """Return a job of which some slices are merged, and the worker that did them."""
    job, worker = Job(jobs, request), Worker(jobs, seed=1)
    worker.work(most_tasks=3)
    assert (job["status"], job["estimator"]) == ("running", "seed1")
    assert json.loads(job["progress"])["paths"]
    return job, worker


def test_the_fingerprint_follows_the_source_and_not_its_place(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    copies = [shutil.copytree(package, tmp_path / package.name, ignore=ignored) for package in PACKAGES]
    assert fingerprint_of(copies) == FINGERPRINT

    with open(copies[0] / "engine" / "run.py", "a") as file:
        file.write("\n")
    edited = fingerprint_of(copies)
    (copies[0] / "new").mkdir()
    (copies[0] / "new" / "kernel.py").touch()
    assert len({FINGERPRINT, edited, fingerprint_of(copies)}) == 3


@each_kind
def test_a_run_stays_with_its_estimator_while_a_worker_has_that(jobs, request_):
    job, first = half_run(jobs, request_)
    same, other = Worker(jobs, seed=1), Worker(jobs, seed=2)
    first.go()
    assert other.work() == 0
    same.work(most_tasks=1)
    assert job["restarts"] == "0"
    same.work()
    assert job.is_the_work_of(first)


@each_kind
def test_a_run_begins_again_once_its_estimator_has_gone(jobs, request_):
    job, old = half_run(jobs, request_)
    old.go()
    job["spent"] = 1e6
    new = Worker(jobs, seed=2)
    new.work(most_tasks=1)
    old.come()
    assert (job["estimator"], job["restarts"], old.work()) == ("seed2", "1", 0)
    new.work()
    assert job.is_the_work_of(new)
    assert int(jobs.redis.get(WAITING)) == 0


@each_kind
@pytest.mark.parametrize("takers", [[2], [2, 1]], ids=["by another estimator", "by the same again"])
def test_a_late_slice_of_a_replaced_run_is_dropped(jobs, request_, takers):
    job, late = half_run(jobs, request_)
    task, last = late.claim(), late
    for seed in takers:
        last.go()
        last = Worker(jobs, seed)
        while job["estimator"] != f"seed{seed}":
            assert last.work(most_tasks=1)
    run = job["run"]
    late.serve(task)
    assert job["run"] == run
    last.work()
    assert job.is_the_work_of(last)


@each_kind
def test_of_two_workers_that_begin_a_run_again_the_first_to_store_it_wins(jobs, request_):
    job, old = half_run(jobs, request_)
    old.go()
    winner, loser = Worker(jobs, seed=2), Worker(jobs, seed=3)
    for worker, task in [(worker, worker.claim()) for worker in (winner, loser)]:
        worker.serve(task)
    assert (job["restarts"], loser.work()) == ("1", 0)
    winner.work()
    assert job.is_the_work_of(winner)


@each_kind
def test_only_the_first_restart_gives_a_job_its_time_again(jobs, request_):
    job, worker = half_run(jobs, request_)
    for seed, status in ((2, ["running"]), (1, ["succeeded", "failed"])):
        worker.go()
        worker = Worker(jobs, seed)
        job["spent"] = 1e6
        worker.work(most_tasks=5)
        assert job["status"] in status
    assert "max_seconds" in job["error"] if job["error"] else not json.loads(job["result"])["converged"]


def test_a_paused_restart_is_finished_though_the_run_s_own_estimator_has_come_back(jobs):
    """No other worker may take the slice that it holds, so otherwise the job would never end."""
    job, old = half_run(jobs, TRADE)
    old.go()
    new = Worker(jobs, seed=2)
    task = new.claim()
    new.runner.leases.commit(task, Change.paused(task, new.runner.name, ()), 0.1)
    old.come()
    old.work()
    assert job["status"] == "running"
    new.work()
    assert job.is_the_work_of(new)


def test_a_job_of_a_later_format_is_left_to_a_worker_that_can_read_it(jobs):
    job, worker = half_run(jobs, TRADE)
    task, run, waiting = worker.claim(), job["run"], int(jobs.redis.get(WAITING))
    jobs.redis.zadd(WORKERS, {f"{FORMAT + 1}:later:worker": math.inf})
    job["format"] = FORMAT + 1
    worker.serve(task)
    assert (job["run"], int(jobs.redis.get(WAITING))) == (run, waiting + 1)
    assert worker.claim() is None


def test_a_rolling_upgrade_of_real_workers(redis_url, tmp_path):
    """The old worker seems to have another release of `holidays`, which gives it another fingerprint."""
    (metadata := tmp_path / "holidays-0.0.dist-info").mkdir()
    (metadata / "METADATA").write_text("Name: holidays\nVersion: 0.0\n")
    client, request = connect(redis_url), TRADE | SETTINGS | {"paths": 15_000_000}
    with (
        Service("--redis-url", redis_url, PYTHONPATH=str(tmp_path)) as old,
        stopped_midway(old, request) as (job, request, [old_worker]),
    ):
        [old_name] = client.zrange(WORKERS, 0, -1)
        client.zadd(WORKERS, {old_name: math.inf})  # it stays warm while it is held still
        with Service("--redis-url", redis_url) as new:
            assert new.price(TRADE).converged
            estimator, restarts = client.hmget(job_key(job.id), "estimator", "restarts")
            assert (estimator.decode() == FINGERPRINT, restarts) == (False, b"0")

            old.process.kill()  # first, or it would replace its worker
            old_worker.kill()
            client.zrem(WORKERS, old_name)
            eventually(lambda: client.hget(job_key(job.id), "restarts") != b"0", 600)
            assert numbers(new.result(job.id)) == numbers(quietpath.price(request))
            assert "Traceback" not in new.log
