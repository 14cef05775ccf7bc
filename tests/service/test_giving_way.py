"""A real worker in this process, on a clock that counts its work, so that it pauses at the same places on any
machine. No kind of work may keep other jobs waiting, or outlast `max_seconds` or a cancellation."""

import pytest

import quietpath
from quietpath.api.errors import InvalidRequestError
from quietpath.engine import local
from quietpath.engine.pricing import Pricing
from quietpath.engine.report import portfolio as report
from quietpath.numerics import jit
from quietpath.planning.admission import admitted_trade
from quietpath.planning.portfolio import positions_of
from quietpath.quotes.calibration import admitted_calibration
from quietpath_workers import calibration_work, leases, pausing, tasks, work
from quietpath_workers.cache import RedisStore
from quietpath_workers.jobs import Caller, JobStore
from quietpath_workers.records import NewJob, job_key
from quietpath_workers.settings import Backend
from tests.smiles import local_volatility
from tests.support import MAX_CALL, asian, black_scholes, heston, max_call_model, numbers, product
from tests.timing import CountedClock

A_DAY = 86_400.0
POINTS_A_SECOND = 500  # so that a few hundred pause points make a long task
SMALL = {"model": black_scholes(), "product": product("vanilla")}
CURVE = {"times": [pillar / 20 for pillar in range(1, 41)], "values": [0.2] * 40}
PILLARS = {
    "model": black_scholes([100] * 20, volatility=[CURVE] * 20, correlation=0.3),
    "product": product("basket", strike=2000, combine="sum"),
    "sensitivities": True,
    "paths": 256,
}
NOTE = {"type": "autocallable", "observations": 4, "autocall": 1.0, "coupon": 0.02, "protection": 0.6}
BASKET = {"model": max_call_model(5), "product": MAX_CALL, "paths": 256, "cache": "exact"}
REGRESSION = BASKET | {"policy": {"type": "longstaff_schwartz", "training_paths": 20_000}}
LONG_SCRIPT = [f"x = max(0.9 * x, S - {90 + line / 50})" for line in range(500)] + ["pay(x)"]
LONG = {
    "a Jacobian": PILLARS,
    "bumps of a closed form": PILLARS | {"product": product("basket", combine="geometric")},
    "notes": {
        "model": black_scholes(),
        "positions": [{"product": NOTE | {"maturity": 1 + number / 500}} for number in range(2000)],
    },
    "a script": SMALL
    | {"product": {"type": "script", "variables": {"x": 0}, "events": [{"times": [1], "code": LONG_SCRIPT}]}}
    | {"greeks": ["delta"]},
    "a mesh": BASKET | {"policy": {"type": "mesh", "training_paths": 20_000}},
    "a regression": REGRESSION | {"product": MAX_CALL | {"exercise": {"type": "bermudan", "dates": 100}}},
    "a database": SMALL | {"product": asian(100, 2000), "technique": "sdmc"},
}


class Worker:
    def __init__(self, url, clock):
        self.jobs, self.clock = JobStore(Backend(url)), clock
        self.store = RedisStore(self.jobs.backend, pausing.waiting)

    def submit(self, request, owner="desk"):
        kind = quietpath.PortfolioRequest if "positions" in request else quietpath.PriceRequest
        job = NewJob.of(positions_of(kind.model_validate({"max_seconds": 3600} | request)))
        [job_id] = self.jobs.submit([job], Caller(owner)).ids
        return job_id

    def job(self, job_id, owner="desk"):
        return quietpath.Job.model_validate(self.jobs.read([job_id], owner)[0])

    def run(self, script=()):
        """Serve every job. The generator `script` takes a step after each commit, and must reach its end."""
        runner, steps = tasks.Runner(self.jobs, self.store, lambda: False), iter(script)
        commit = runner.leases.commit

        def commit_and_step(*arguments):
            committed = commit(*arguments)
            try:
                next(steps, None)
            except Exception as error:  # which the worker would take for its job's failure
                pytest.fail(repr(error))
            return committed

        runner.leases.commit = commit_and_step
        runner.take_turn()
        assert not list(steps)

    def passed_by_a_small_job(self, job_id):
        """As part of a script: another key's job is the very next to be served."""
        small = self.submit(SMALL, "risk")
        for _ in range(2):
            yield True
        assert (self.job(small, "risk").status, self.job(job_id).status) == ("succeeded", "running")


@pytest.fixture
def worker(redis_url, monkeypatch):
    clock, give_way = CountedClock(1 / POINTS_A_SECOND), pausing.give_way

    def tick_and_give_way():
        clock.tick()
        give_way()

    for module in (calibration_work, leases, pausing, tasks, work):
        monkeypatch.setattr(module, "time", clock)
    monkeypatch.setattr(jit, "clock", clock.monotonic)
    monkeypatch.setattr(pausing, "give_way", tick_and_give_way)
    return Worker(redis_url, clock)


@pytest.mark.long_unless(kind="a regression")
@pytest.mark.parametrize("kind", LONG)
def test_long_work_gives_way_before_its_first_estimate_and_can_be_cancelled(worker, kind):
    job_id = worker.submit(LONG[kind])

    def script():
        yield from worker.passed_by_a_small_job(job_id)
        assert worker.job(job_id).progress is None
        worker.jobs.cancel([job_id])

    worker.run(script())
    assert worker.job(job_id).status == "cancelled"
    assert worker.clock.now < 1.5  # a few turns


@pytest.mark.parametrize("kind", LONG)
def test_long_work_fails_soon_after_max_seconds(worker, kind, monkeypatch):
    monkeypatch.setattr("quietpath.engine.overtime.GRACE_SECONDS", 0.2)
    monkeypatch.setattr("quietpath.engine.overtime.SETUP_GRACE_SECONDS", 0.2)
    monkeypatch.setattr(tasks, "_QUANTUM_SECONDS", A_DAY)  # between turns, Redis's own clock counts the time
    job_id = worker.submit(LONG[kind] | {"max_seconds": 0.5})
    worker.run()
    assert [error.field for error in worker.job(job_id).error.errors] == ["max_seconds"]
    assert worker.clock.now < 1


def submit_calibration(worker, **options):
    worker.clock.seconds_a_point = 0.03  # since a fit has few steps
    request = {"model": local_volatility(type="bates")} | options
    [job_id] = worker.jobs.submit([NewJob.of_calibration(admitted_calibration(request))], Caller("desk")).ids
    return job_id


def test_a_calibration_gives_way_and_can_be_cancelled(worker):
    job_id = submit_calibration(worker)

    def script():
        yield from worker.passed_by_a_small_job(job_id)
        worker.jobs.cancel([job_id])

    worker.run(script())
    assert worker.job(job_id).status == "cancelled"


def test_a_calibration_fails_soon_after_max_seconds(worker, monkeypatch):
    monkeypatch.setattr(tasks, "_QUANTUM_SECONDS", A_DAY)
    job_id = submit_calibration(worker, max_seconds=0.5)
    worker.run()
    assert [error.field for error in worker.job(job_id).error.errors] == ["max_seconds"]
    assert worker.clock.now < 1


def test_a_refusal_in_a_merge_names_the_market_s_field(worker, monkeypatch):
    def refuse(*_):
        raise InvalidRequestError.at("model.volatility", "is too high")

    merged = work.Work._merged

    def merge_and_refuse(*arguments):
        monkeypatch.setattr(Pricing, "absorb", refuse)
        return merged(*arguments)

    monkeypatch.setattr(work.Work, "_merged", merge_and_refuse)
    market = {"rate": 0, "assets": {"SPX": {"spot": 100, "volatility": 0.2}}}
    request = {"market": market, "product": asian(100), "technique": "plain", "paths": 10**9}
    job = NewJob.of(admitted_trade(request, quietpath.PriceRequest))
    [job_id] = worker.jobs.submit([job], Caller("desk")).ids
    worker.run()
    assert [error.field for error in worker.job(job_id).error.errors] == ["market.assets.SPX.volatility"]


def test_a_portfolio_that_runs_out_of_time_gives_its_estimate_so_far(worker):
    endless = {"model": heston(), "positions": [{"product": asian(100)}], "tolerance": 1e-6}
    job_id = worker.submit(endless)

    def script():
        while not worker.job(job_id).progress:
            yield True
        worker.jobs.redis.hset(job_key(job_id), "spent", A_DAY)

    worker.run(script())
    result = worker.job(job_id).result
    assert not result.converged and "max_seconds" in result.warnings[0]


@pytest.mark.long
def test_a_long_merge_gives_way_and_begins_again_if_its_run_has_changed(worker, monkeypatch):
    positions = [{"product": product("vanilla", maturity=1 + number / 100)} for number in range(100)]
    request = {"model": black_scholes(), "positions": positions, "greeks": ["delta", "vega"]}
    expected, reports, result = numbers(quietpath.portfolio(request)), [], report.result
    monkeypatch.setattr(report, "result", lambda *found: reports.append(found) or result(*found))
    job_id = worker.submit(request)

    def script():
        while not reports:
            yield True
        yield from worker.passed_by_a_small_job(job_id)
        assert len(reports) == 1
        stored = worker.jobs.redis.hget(job_key(job_id), "run")
        worker.jobs.redis.hset(job_key(job_id), "run", stored + b" ")

    worker.run(script())
    assert (numbers(worker.job(job_id).result), len(reports)) == (expected, 2)


@pytest.mark.long
@pytest.mark.parametrize("request_", [REGRESSION, PILLARS], ids=["a regression", "a Jacobian"])
def test_paused_work_has_the_library_s_bits_and_is_not_charged_for_the_pause(worker, request_):
    worker.clock.seconds_a_point *= 5
    job_id = worker.submit(request_)

    def script():
        assert worker.job(job_id).progress is None
        worker.clock.sleep(A_DAY)
        yield True

    worker.run(script())
    result = worker.job(job_id).result
    assert numbers(result) == numbers(quietpath.price(request_))
    assert result.seconds.train + result.seconds.simulate < A_DAY


def test_waiting_for_another_s_training_holds_no_worker_and_is_not_counted(worker):
    request = BASKET | {"policy": {"type": "mesh", "training_paths": 200}, "technique": "plain"}
    key = quietpath.price(request).cache.artifact
    lock = f"qp:cache:lock:{key}"
    worker.jobs.redis.set(lock, "another worker's")
    job_id = worker.submit(request)

    def script():
        worker.clock.sleep(A_DAY)
        yield from worker.passed_by_a_small_job(job_id)
        worker.store.put(local.STORE.get(key), None)
        worker.jobs.redis.delete(lock)

    worker.run(script())
    result = worker.job(job_id).result
    assert (result.cache.status, result.converged) == ("hit", True)
