import asyncio
import datetime
import importlib
import json
import os
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
import pytest

import quietpath
from quietpath.client.protocol import Conversation
from tests.processes import Service, eventually, free_port, workers_alone
from tests.service.test_http import OPENAPI, VALID
from tests.support import ASIAN_MODEL, asian, misjudged_volatility, numbers

SMALL = {"model": ASIAN_MODEL, "product": asian(), "paths": 2048}
ENDLESS = SMALL | {"paths": 10**11, "max_seconds": 3600}


def test_every_method(service):
    with quietpath.Client(service.url) as client:
        assert numbers(client.price(quietpath.PriceRequest(**SMALL))) == numbers(quietpath.price(SMALL))
        assert client.greeks(SMALL | {"valuation_date": datetime.date(2027, 1, 4)}).greeks.theta.value < 0
        assert client.compare(misjudged_volatility(0.05, 2000) | {"paths": 20_000}).difference.value > 0
        assert [job.status for job in client.batch([SMALL, {}, SMALL])] == [
            "succeeded",
            "failed",
            "succeeded",
        ]
        endless = client.submit(ENDLESS)
        assert not client.wait(endless, timeout=0.2).ended
        assert client.cancel(endless).status == client.wait(endless.id).status == "cancelled"
        with pytest.raises(quietpath.InvalidRequestError, match="paths: must be") as refusal:
            client.price(SMALL | {"paths": -1})
        assert refusal.value.errors[0].field == "paths"


def test_async_use(service):
    async def several():
        async with quietpath.AsyncClient(service.url) as client:
            return await asyncio.gather(*(client.price(SMALL | {"seed": seed}) for seed in range(4)))

    assert [result.seed for result in asyncio.run(several())] == [0, 1, 2, 3]


@pytest.mark.long
def test_calls_ride_out_a_429_and_a_restart(redis_url):
    with (
        Service("--redis-url", redis_url, "--max-queue", 2, workers=0) as service,
        ThreadPoolExecutor() as threads,
    ):
        client = quietpath.Client(service.url)
        single = threads.submit(client.price, SMALL)
        batch = threads.submit(client.batch, [SMALL | {"seed": seed} for seed in range(5)])
        extra = threads.submit(client.price, SMALL)
        eventually(lambda: any(json.loads(line).get("status") == 429 for line in service.log.splitlines()))
        service.stop()
        service.start()
        with workers_alone(QUIETPATH_REDIS_URL=redis_url):
            assert numbers(single.result(90)) == numbers(extra.result(90))
            assert [job.result.seed for job in batch.result(90)] == list(range(5))
        assert 'quietpath_jobs_total{status="succeeded"} 7.0' in service.http.get("/metrics").text


def test_a_retry_keeps_its_key_honours_retry_after_and_tolerates_new_fields():
    talk = Conversation(retry_seconds=60).submit(SMALL)
    first = next(talk)
    assert talk.send(httpx.ReadError("the reply was lost")) < 1
    assert talk.send(None) == first
    assert talk.send(httpx.Response(429, headers={"retry-after": "7"})) == 7
    assert talk.send(None).headers["Idempotency-Key"] == first.headers["Idempotency-Key"]
    with pytest.raises(StopIteration) as end:
        talk.send(httpx.Response(202, json={"id": "a", "status": "queued", "from_a_later_release": 1}))
    assert end.value.value.id == "a"


def test_a_batch_s_quick_jobs_are_read_together_and_its_slow_ones_singly():
    def job(number, seconds=None):
        times = {"started_at": "2027-01-04T09:00:00Z", "ended_at": f"2027-01-04T09:00:0{seconds}Z"}
        return {"id": str(number)} | ({"status": "succeeded"} | times if seconds else {"status": "queued"})

    def answer(body):
        return talk.send(httpx.Response(200, json=body)).url

    heard = []
    talk = Conversation(retry_seconds=60).batch([SMALL] * 7, heard.append)
    next(talk)
    assert answer({"id": "b", "jobs": [job(number) for number in range(7)]}) == "/jobs/0"
    assert [answer(job(number, 0.001)) for number in range(3)] == ["/jobs/1", "/jobs/2", "/batches/b"]
    so_far = {"id": "b", "jobs": [*(job(number, 0.001) for number in range(5)), job(5), job(6)]}
    assert [answer(so_far), answer(so_far)] == ["/batches/b", "/jobs/5"]
    assert answer(job(5, 2)) == "/jobs/6"
    assert [each.id for each in heard] == list("012345")


def test_an_absent_service_is_a_clear_error():
    with pytest.raises(quietpath.QuietpathError, match="cannot be reached"):
        quietpath.Client(f"http://127.0.0.1:{free_port()}", retry_seconds=0.3).price(SMALL)


@pytest.mark.long
def test_a_client_generated_from_the_schema_prices_the_readme_s_example(service, tmp_path, monkeypatch):
    tools = Path(sys.executable).parent
    command = [
        tools / "openapi-python-client",
        "generate",
        "--meta",
        "none",
        "--fail-on-warning",
        "--path",
        OPENAPI / "openapi.json",
    ]
    environment = os.environ | {"PATH": f"{tools}{os.pathsep}{os.environ['PATH']}"}
    run = subprocess.run(
        [*command, "--output-path", tmp_path / "generated"], env=environment, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stdout + run.stderr
    monkeypatch.syspath_prepend(tmp_path)
    package, models, route = (
        importlib.import_module(f"generated{part}") for part in ("", ".models", ".api.jobs.price")
    )
    job = route.sync(
        client=package.Client(service.url), body=models.PriceRequest.from_dict(json.loads(VALID))
    )
    assert job.result.price.value == quietpath.price(json.loads(VALID)).price.value

    calibrate, get_job = (
        importlib.import_module(f"generated.api.jobs.{name}") for name in ("calibrate", "get_job")
    )
    body = models.CalibrateOnAMarket.from_dict(
        json.loads((OPENAPI / "examples" / "calibration.json").read_text())
    )
    fit = calibrate.sync(client=package.Client(service.url), body=body, wait=60)
    for each, kind in ((job, models.Result), (fit, models.Calibration)):
        assert isinstance(get_job.sync(each.id, client=package.Client(service.url)).result, kind)


def test_batches_by_id(service):
    with quietpath.Client(service.url) as client:
        batch = client.submit_batch([SMALL, ENDLESS])
        client.wait(batch.jobs[0])
        assert not client.wait_batch(batch, timeout=0.1).ended
        assert client.cancel_batch(batch.id) == client.wait_batch(batch)
        assert [job.status for job in client.wait_batch(batch).jobs] == ["succeeded", "cancelled"]


def statuses(client, reference):
    return [job.status for job in client.jobs(limit=20) if job.reference == reference]


def test_a_timeout_cancels_the_job(service):
    with quietpath.Client(service.url) as client:
        with pytest.raises(TimeoutError) as late:
            client.price(ENDLESS | {"reference": "timeout"}, timeout=0.2)
        assert isinstance(late.value, quietpath.QuietpathError)
        assert statuses(client, "timeout") == ["cancelled"]


def test_a_timeout_cancels_what_is_left_of_a_batch(service):
    with quietpath.Client(service.url) as client:
        for doublings in range(8):  # until the small job has had time to end
            small, endless = client.batch([SMALL, ENDLESS], timeout=0.5 * 2**doublings)
            assert endless.status == "cancelled"
            if small.status != "cancelled":
                break
        assert small.status == "succeeded"


def test_a_cancelled_task_cancels_its_job(service):
    async def impatient(onlooker):
        async with quietpath.AsyncClient(service.url) as client:
            task = asyncio.create_task(client.price(ENDLESS | {"reference": "task"}))
            await asyncio.to_thread(eventually, lambda: statuses(onlooker, "task") == ["running"])
            task.cancel()
            await task

    with quietpath.Client(service.url) as client:
        with pytest.raises(asyncio.CancelledError):
            asyncio.run(impatient(client))
        assert statuses(client, "task") == ["cancelled"]


@pytest.mark.long
def test_a_timeout_holds_when_the_service_never_answers():
    with socket.create_server(("127.0.0.1", 0)) as silent, pytest.raises(TimeoutError):
        quietpath.Client(f"http://127.0.0.1:{silent.getsockname()[1]}").jobs(timeout=0.1)
