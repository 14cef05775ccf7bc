"""Who waits for whom. Orders of events are asserted here; benchmarks/service.py measures the times."""

from collections import Counter
from contextlib import contextmanager
from itertools import pairwise

import pytest

import quietpath
from quietpath.artifacts.memory import MemoryStore
from quietpath.artifacts.session import Artifacts
from quietpath.engine.pricing import Pricing
from quietpath.planning.positions import Trade
from quietpath_workers.embedded import EmbeddedServer
from quietpath_workers.fingerprint import FINGERPRINT
from quietpath_workers.jobs import Caller, JobStore
from quietpath_workers.leases import FreeWorker, Leases, Room
from quietpath_workers.records import LEASES, WAITING, NewJob, job_key
from quietpath_workers.settings import Backend, connect
from quietpath_workers.task_records import Change, Merge
from tests.processes import Service, bearer, eventually
from tests.support import ASIAN_MODEL, MAX_CALL, asian, max_call_model, numbers
from tests.timing import workers_paused

SMALL = {"model": ASIAN_MODEL, "product": asian(), "technique": "plain", "paths": 1000}
SLICED = SMALL | {"paths": 3_000_000}
JUST_SLICED = SMALL | {"paths": 2_000_000}  # a slice has 1.7 million
ENDLESS = SMALL | {"paths": 10**11, "max_seconds": 600}
BASKET = {"model": max_call_model(3), "product": MAX_CALL, "max_seconds": 600}
DESK, RISK = ({"headers": bearer(key)} for key in ("desk", "risk"))
NO_ROOM, AMPLE_ROOM = Room({}, 0), Room({}, 1e9)


@pytest.fixture(scope="module")
def one_worker():
    with Service(QUIETPATH_API_KEYS="desk,risk") as running:
        running.http.headers.update(bearer("desk"))
        yield running


@pytest.fixture(scope="module")
def two_workers():
    """With a client of their Redis."""
    server = EmbeddedServer(None)
    server.start()
    try:
        with Service("--redis-url", server.url, workers=2) as running:
            yield running, connect(server.url)
        assert "Traceback" not in running.log
    finally:
        server.stop()


@pytest.fixture
def tenants(one_worker):
    yield one_worker
    for who in (DESK, RISK):
        for job in one_worker.http.get("/jobs?limit=1000", **who).json()["jobs"]:
            if "ended_at" not in job:
                one_worker.http.delete(f"/jobs/{job['id']}", **who)


@pytest.mark.long
def test_a_book_finishes_in_order(tenants):
    jobs = tenants.ended_batch(tenants.batch([JUST_SLICED] * 4)).jobs
    assert all(job.result.converged for job in jobs)
    assert all(first.ended_at <= second.started_at for first, second in pairwise(jobs))


@pytest.mark.long
def test_a_single_request_passes_its_own_key_s_batch_and_another_key_s_singles(tenants):
    with workers_paused(tenants):
        batch = tenants.batch([SLICED] * 200)
        for _ in range(50):
            tenants.submit(SLICED, **RISK)
        singles = [tenants.submit(request) for request in (SMALL, SLICED)]
    assert all(tenants.result(job_id).converged for job_id in singles)
    end = max(tenants.job(job_id).ended_at for job_id in singles)

    def ended_first(reply):
        jobs = map(quietpath.Job.model_validate, reply.json()["jobs"])
        return sum(job.ended and job.ended_at < end for job in jobs)

    assert ended_first(tenants.http.get(f"/batches/{batch.id}")) < 5
    assert ended_first(tenants.http.get("/jobs?status=succeeded", **RISK)) < 20


def first_pieces(request):
    """Return the names of the first pieces that the request's training shares out."""

    def share(pieces, _):
        raise LookupError(*pieces)

    pricing = Pricing(
        Trade(quietpath.PriceRequest(**request)), Artifacts(MemoryStore(0), "off", bool, share=share)
    )
    with pytest.raises(LookupError) as names:
        pricing.train()
    return names.value.args


@contextmanager
def held_in_training(service, client, request):
    """Yield a job whose training cannot end, since the test has claimed one of its pieces."""
    name = first_pieces(request)[-1]
    with workers_paused(service):
        job_id = service.submit(request)
        client.set(claim := f"qp:piece:{job_id}:{FINGERPRINT}:{name}", 1)
    yield job_id
    client.delete(claim)


@pytest.mark.long
@pytest.mark.parametrize(
    "request_",
    [
        BASKET | {"policy": {"type": "mesh", "training_paths": 6000}, "paths": 512},
        SMALL | {"product": asian(fixings=500), "technique": {"type": "sdmc", "database_size": 250_000}},
    ],
    ids=["mesh", "database"],
)
def test_workers_share_a_training_s_pieces_to_the_same_bits(two_workers, request_):
    service, client = two_workers
    request = request_ | {"cache": "exact"}
    with held_in_training(service, client, request) as job_id:
        eventually(lambda: any(f"{job_id}:help:" in task.decode() for task in client.zrange(LEASES, 0, -1)))
        eventually(lambda: client.hlen(f"qp:pieces:{job_id}:{FINGERPRINT}"))
    result = service.result(job_id)
    assert (result.cache.status, numbers(result)) == ("miss", numbers(quietpath.price(request)))
    assert "Traceback" not in service.log


@pytest.mark.long
def test_a_paused_training_outlives_its_worker(redis_url):
    request = BASKET | {"policy": {"type": "mesh", "training_paths": 7000}, "paths": 512}
    with Service("--redis-url", redis_url, workers=2) as service:
        client = connect(redis_url)
        with held_in_training(service, client, request) as job_id:
            eventually(lambda: client.hexists(job_key(job_id), f"holder:{job_id}"))
            for worker in service.worker_processes():
                worker.kill()
            job = service.job(job_id)
            assert (job.status, job.progress) == ("running", None)
        assert numbers(service.result(job_id)) == numbers(quietpath.price(request))


@pytest.mark.long
def test_an_idle_worker_holds_no_ended_job_s_arrays():
    def megabytes():
        return service.worker_processes()[0].memory_info().rss / 2**20

    database = {"type": "sdmc", "database_size": 6_000_000}
    with Service() as service:
        before = megabytes()
        for seed in range(6):
            request = ENDLESS | {
                "product": asian(fixings=2),
                "technique": database,
                "cache": "off",
                "seed": seed,
            }
            service.under_way(job_id := service.submit(request))
            service.http.delete(f"/jobs/{job_id}")
        eventually(lambda: megabytes() < before + 150)  # each job held 72 MB


class Scheduler:
    """The real scripts on a real Redis, with the work left out so that its seconds are exact."""

    def __init__(self, url):
        self.jobs = JobStore(Backend(url))
        self.leases = Leases(self.jobs)

    def submit(self, owner, count=1, is_batch=False):
        jobs = [NewJob.of(Trade(quietpath.PriceRequest(**SMALL)))] * count
        return self.jobs.submit(jobs, Caller(owner), is_batch=is_batch).ids

    def claim(self, worker="3:first", room=AMPLE_ROOM):
        self.leases.beat(worker, None)
        return self.leases.claim(worker, {}, room)

    def serve(self, turns, seconds):
        """How many seconds each lane had. Every task goes back to its lane, as an endless job's would."""
        had = Counter()
        for _ in range(turns):
            task = self.claim()
            self.leases.commit(task, Change(tasks=[task.name]), seconds(task))
            had[task.owner, task.lane.names[1]] += seconds(task)
        return had


def test_shares_are_of_time_by_key_and_then_by_kind(redis_url):
    scheduler = Scheduler(redis_url)
    for _ in range(5):
        scheduler.submit("many", 10, is_batch=True)
    scheduler.submit("many")
    scheduler.submit("quick")
    had = scheduler.serve(1000, lambda task: 0.05 if task.owner == "quick" else 0.4)
    half = pytest.approx(had.total() / 2, abs=0.5)
    assert (had["quick", "alone"], 2 * had["many", "alone"], 2 * had["many", "batches"]) == (half, half, half)


def test_a_newcomer_is_next_but_has_saved_no_credit(redis_url):
    scheduler = Scheduler(redis_url)
    scheduler.submit("early")
    scheduler.serve(100, lambda _: 0.4)
    running = scheduler.claim()
    scheduler.submit("late")
    scheduler.leases.commit(running, Change(tasks=[running.name]), 0.4)
    assert list(scheduler.serve(1, lambda _: 0.4)) == [("late", "alone")]
    assert scheduler.serve(20, lambda _: 0.4)["early", "alone"] == pytest.approx(4, abs=0.5)


def test_a_task_that_cannot_run_saves_no_credit_for_a_newcomer(redis_url):
    scheduler = Scheduler(redis_url)
    scheduler.submit("stuck")
    scheduler.leases.commit(task := scheduler.claim(), Change.put_off(task, 1e12), 0.4)
    scheduler.submit("early")
    scheduler.serve(100, lambda _: 0.4)
    scheduler.submit("late")
    assert scheduler.serve(20, lambda _: 0.4)["early", "alone"] == pytest.approx(4, abs=0.5)


def test_waiting_for_a_first_or_a_later_turn_is_not_counted(redis_url):
    scheduler = Scheduler(redis_url)
    client, [job_id] = scheduler.jobs.redis, scheduler.submit("desk")
    client.hincrbyfloat(job_key(job_id), "created", -86_400)
    task = scheduler.claim()
    assert task.spent == 0
    scheduler.leases.commit(task, Change(tasks=[task.slice_name(0)]), 0.4)
    spent = float(client.hget(job_key(job_id), "spent"))
    client.hincrbyfloat(job_key(job_id), "ticked", -86_400)
    assert scheduler.claim().spent == spent


def test_a_training_that_begins_again_has_its_time_afresh(redis_url):
    scheduler = Scheduler(redis_url)
    [job_id] = scheduler.submit("desk")
    for paused, spent in (({job_id: job_id}, 30), ({}, 0)):
        scheduler.leases.commit(task := scheduler.claim(), Change.paused(task, "3:first", ()), 0.4)
        scheduler.jobs.redis.hset(job_key(job_id), "spent", 30)
        task = scheduler.leases.claim("3:first", paused, AMPLE_ROOM)
        scheduler.leases.commit(task, Change.put_off(task), 0.4)
        assert task.spent == spent


def test_a_task_waits_for_the_worker_that_paused_it_or_for_one_with_room(redis_url):
    scheduler = Scheduler(redis_url)
    first, second = scheduler.submit("desk", 2, is_batch=True)
    task = scheduler.claim()
    scheduler.leases.commit(task, Change.paused(task, "3:first", ()), 0.4)
    other = scheduler.claim("3:second")
    scheduler.leases.commit(other, Change.put_off(other, 1e6), 0.4)
    assert (task.name, other.name, scheduler.claim("3:second", NO_ROOM)) == (first, second, None)
    assert (scheduler.claim("3:second").name, scheduler.claim().name) == (second, first)
    assert int(scheduler.jobs.redis.get(WAITING)) == 0


def test_a_commit_that_ends_a_job_leases_the_task_that_is_fairly_next(redis_url, monkeypatch):
    monkeypatch.setattr(JobStore, "is_checked", True)  # however slowly this runs
    scheduler = Scheduler(redis_url)
    many, few = scheduler.submit("many", 3, is_batch=True), scheduler.submit("few", 3, is_batch=True)
    scheduler.jobs.cancel([many[1]])
    task, served = scheduler.claim(), []
    while task:
        assert scheduler.jobs.redis.zrange(LEASES, 0, -1) == [task.name.encode()]
        served.append(task.name)
        seconds = 0.25 if task.owner == "few" else 0.4
        free = FreeWorker("3:first", AMPLE_ROOM)
        task = scheduler.leases.commit(task, Change(status="succeeded"), seconds, free).next_task
    assert served == [few[0], many[0], few[1], many[2], few[2]]


def test_a_first_task_does_not_overwrite_the_run_of_its_retry(redis_url):
    scheduler = Scheduler(redis_url)
    [job_id] = scheduler.submit("desk")
    task = scheduler.claim()
    for run in ("the retry's", "the late one's"):
        scheduler.leases.commit(
            task, Merge(lambda stored, run=run: Change({} if stored else {"run": run})), 0.1
        )
    assert scheduler.jobs.redis.hget(job_key(job_id), "run") == b"the retry's"
