"""The service under load and faults, on loopback. Every loop is bounded. Linux only."""

import asyncio
import statistics
import subprocess
import sys
import time
from pathlib import Path

import httpx
from rq import Queue

from benchmarks.common import show
from benchmarks.memory import peak_megabytes
from quietpath_workers.embedded import EmbeddedServer
from quietpath_workers.settings import connect
from tests.costly_bodies import costly_bodies
from tests.markets import DIVIDEND_YIELD, RATE, SPOT, chain, market_of
from tests.processes import Service, bearer, eventually
from tests.smiles import local_volatility, ssvi_smile
from tests.support import (
    ASIAN_MODEL,
    MAX_CALL,
    asian,
    bermudan,
    black_scholes,
    heston,
    max_call_model,
    numbers,
    product,
    put_model,
)

JOBS, CLIENTS = 5000, 200
SMALL = {"model": black_scholes(), "product": product("vanilla"), "technique": "plain", "paths": 1000}
LARGE = {
    "model": ASIAN_MODEL,
    "product": asian(),
    "technique": "plain",
    "paths": 30_000_000,
    "max_seconds": 600,
}
MIX = [
    SMALL,
    {"model": ASIAN_MODEL, "product": asian(fixings=12)},
    {"model": put_model(), "product": bermudan(dates=10)},
    {"model": heston(), "product": product("vanilla"), "technique": "cmc", "paths": 2048},
    SMALL | {"greeks": ["delta", "vega"]},
]
HESTON_ASIAN = {"model": heston(), "product": asian(100), "tolerance": 0.0005}
MESH = {
    "model": max_call_model(3),
    "product": MAX_CALL,
    "technique": {"type": "nested_cmc", "mesh_paths": 50_000},
    "max_seconds": 600,
}


def seconds(action):
    began = time.perf_counter()
    action()
    return time.perf_counter() - began


def round_trips(service, rounds=300):
    """Medians for a bare rq no-op and for a small request, taken turn about."""
    server = EmbeddedServer(None)
    server.start()
    rq = [Path(sys.executable).with_name("rq"), "worker", "--quiet", "--worker-class", "rq.SimpleWorker"]
    worker, queue = subprocess.Popen([*rq, "--url", server.url]), Queue(connection=connect(server.url, 60))
    try:
        pairs = [
            (
                seconds(lambda: queue.enqueue("builtins.int").latest_result(timeout=30)),
                seconds(lambda: service.http.post("/price", json=SMALL).json()["result"]),
            )
            for _ in range(rounds)
        ]
    finally:
        worker.terminate()
        worker.wait()
        server.stop()
    return map(statistics.median, zip(*pairs, strict=True))


def on_a_stored_market(service, surface, rounds):
    """Return the rows for a market of 50 such surfaces. The trials are taken turn about, and are medians."""
    market = market_of(surface, 50)
    model = local_volatility(surface, SPOT, RATE, dividend_yield=DIVIDEND_YIELD)
    terms = {name: value for name, value in SMALL.items() if name != "model"}

    def timed(method, path, body):
        request = service.http.build_request(method, path, json=body)
        return seconds(lambda: service.http.send(request).raise_for_status())

    putting = timed("PUT", "/markets/fifty", market)
    times = [
        (
            timed("POST", "/price", terms | {"market": "fifty", "assets": ["A7"]}),
            timed("POST", "/price", terms | {"model": model}),
            timed("PATCH", "/markets/fifty", {"assets": {"A8": {"spot": SPOT + number / 1000}}}),
        )
        for number in range(rounds)
    ]
    stored, written, tick = map(statistics.median, zip(*times, strict=True))
    of_what = f"50 surfaces of {'prices' if 'quotes' in surface else 'volatilities'}"
    return [
        (
            f"a small request on a stored market of {of_what}, against its model written in",
            f"{1e3 * stored:.1f} ms, {1e3 * written:.1f} ms: {stored / written:.2f}x",
        ),
        (
            "a tick on that market, against that request and against putting it whole",
            f"{1e3 * tick:.1f} ms: {tick / written:.2f}x, {tick / putting:.3f}x",
        ),
    ]


def stored_markets(service):
    """Return the rows for grids of 328 volatilities, and for chains of 2,000 prices."""
    grid = ssvi_smile(0.2, -0.6, 1.0)["surface"]
    return on_a_stored_market(service, grid, 100) + on_a_stored_market(service, chain(20, 50), 30)


async def flood(service):
    """How many jobs succeeded, and the API's and workers' memory after a fifth of them and at the end."""
    work, done, memory = iter(range(JOBS)), [], []
    processes = [*service.worker_processes(), service.worker_processes()[0].parent()]

    async def client(context):
        async with httpx.AsyncClient(
            base_url=service.url, timeout=90, trust_env=False, verify=context
        ) as http:
            for number in work:
                reply = await http.post("/price?wait=60", json=MIX[number % len(MIX)] | {"seed": number})
                done.append(reply.json()["status"] == "succeeded")
                if len(done) in (JOBS // 5, JOBS):
                    memory.append(sum(process.memory_info().rss for process in processes) / 2**20)

    shared = httpx.create_ssl_context()
    await asyncio.wait_for(asyncio.gather(*(client(shared) for _ in range(CLIENTS))), 900)
    return sum(done), memory


def under_long_jobs(service):
    """The slowest of some small requests, and then how long cancelling takes to idle the workers."""
    long_jobs = [service.submit(LARGE | {"paths": 10**11, "seed": seed}) for seed in range(4)]
    for job_id in long_jobs:
        service.under_way(job_id)
    slowest = max(seconds(lambda: service.price(SMALL)) for _ in range(10))
    workers = service.worker_processes()

    def idle():
        before = [sum(worker.cpu_times()[:2]) for worker in workers]
        time.sleep(0.1)
        return all(
            sum(worker.cpu_times()[:2]) - used < 0.03 for worker, used in zip(workers, before, strict=True)
        )

    def cancel():
        for job_id in long_jobs:
            service.http.delete(f"/jobs/{job_id}")
        eventually(idle)

    return slowest, seconds(cancel)


def recovery(service):
    """From killing the only worker to the job's next progress; and the job's result."""
    job_id = service.submit(LARGE)
    service.under_way(job_id)
    service.worker_processes()[0].kill()
    stuck_at = service.job(job_id).progress.paths
    stalled = seconds(lambda: eventually(lambda: service.job(job_id).progress.paths > stuck_at, 60))
    return stalled, service.result(job_id)


def slowest_small_request(service, busy):
    """Of those sent one after another, at uneven moments, while `busy()`."""
    times = []
    while busy() and len(times) < 1000:
        times.append(seconds(lambda: service.http.post("/price", json=SMALL).json()["result"]))
        time.sleep(len(times) % 7 / 50)
    return f"{max(times):.2f} s, the slowest of {len(times)}"


def behind_others():
    """On one worker: behind its own key's batch, and behind the whole of another key's mesh."""
    with Service(QUIETPATH_API_KEYS="desk,risk") as service:
        service.http.headers.update(bearer("desk"))
        batch, until = service.batch([HESTON_ASIAN] * 1000), time.monotonic() + 20
        behind_batch = slowest_small_request(service, lambda: time.monotonic() < until)
        service.http.delete(f"/batches/{batch.id}")
        mesh = service.submit(MESH, headers=bearer("risk"))
        behind_mesh = slowest_small_request(
            service, lambda: not service.job(mesh, headers=bearer("risk")).ended
        )
    return behind_batch, behind_mesh


def mesh_training(service):
    request = MESH | {"technique": "cv", "policy": {"type": "mesh", "training_paths": 20_000}, "paths": 256}
    return seconds(lambda: service.price(request))


def refusals():
    """The slowest of the costly bodies, and the API's peak memory over all of them."""
    with Service(workers=0) as service:
        headers = {"content-type": "application/json"}
        times = {}
        for name, (route, body) in costly_bodies():
            headers["idempotency-key"] = name
            times[name] = seconds(lambda: service.http.post(route, content=body, headers=headers))  # noqa: B023
        peak = peak_megabytes(service.process.pid)
    slowest = max(times, key=times.get)
    return f"{times[slowest]:.2f} s ({slowest}); the API's peak is {peak:.0f} MB"


def main():
    behind_batch, behind_mesh = behind_others()
    with Service(workers=1) as alone:
        bare, ours = round_trips(alone)
        on_markets = stored_markets(alone)
        on_one = seconds(lambda: alone.price(LARGE))
        mesh_on_one = mesh_training(alone)
        recovered_in, recovered = recovery(alone)
    service = Service(workers=2)
    restart = seconds(service.start)
    try:
        results = []
        on_two = seconds(lambda: results.append(service.price(LARGE)))
        mesh_on_two = mesh_training(service)
        slowest, cancelling = under_long_jobs(service)
        began = time.perf_counter()
        succeeded, (early, late) = asyncio.run(flood(service))
        rate = JOBS / (time.perf_counter() - began)
    finally:
        service.stop()
    rows = [
        (f"{JOBS} mixed jobs from {CLIENTS} clients", f"{succeeded} succeeded, {rate:.0f} a second"),
        ("memory after a fifth of them, and after all", f"{early:.0f} MB, {late:.0f} MB"),
        (
            "median round trip against a bare rq no-op",
            f"{1e3 * ours:.1f} ms, {1e3 * bare:.1f} ms: {ours / bare:.1f}x",
        ),
        *on_markets,
        ("slowest small request beside long jobs", f"{slowest:.2f} s"),
        ("a small request behind its key's 1,000-job batch", behind_batch),
        ("a small request behind another key's 50,000-path mesh", behind_mesh),
        ("the slowest refusal of an invalid body", refusals()),
        ("a 20,000-path mesh on one worker and on two", f"{mesh_on_one:.1f} s, {mesh_on_two:.1f} s"),
        ("cancelling until the workers are idle", f"{cancelling:.2f} s"),
        ("a large job on one worker and on two", f"{on_one:.1f} s, {on_two:.1f} s: {on_one / on_two:.2f}x"),
        (
            "recovery from kill -9",
            f"{recovered_in:.1f} s; same bits: {numbers(recovered) == numbers(results[0])}",
        ),
        ("restart until two workers are ready", f"{restart:.1f} s"),
    ]
    show("The service", ["measure", "result"], rows)


if __name__ == "__main__":
    main()
