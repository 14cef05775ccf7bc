"""Redis as it is really run: with an ACL, a memory limit and failovers. Nothing accepted may be lost."""

import re
import signal
from pathlib import Path

import pytest

import quietpath
from quietpath.planning.positions import Trade
from quietpath_workers.cache_link import CacheLink
from quietpath_workers.records import RESERVED, NewJob, job_key
from quietpath_workers.settings import Backend
from tests.processes import Service, eventually, workers_alone
from tests.redis_servers import RedisServer, Relay, needs_redis_server
from tests.support import ASIAN_MODEL, asian, bermudan, black_scholes, numbers, product, put_model
from tests.timing import stopped_midway

pytestmark = [needs_redis_server, pytest.mark.long]

SMALL = {"model": ASIAN_MODEL, "product": asian(), "technique": "plain", "paths": 1000}
LONG = SMALL | {"paths": 7_000_000, "max_seconds": 600}
PUT = {"model": put_model(), "product": bermudan(dates=5), "technique": "cv", "paths": 2048}
MANUAL = (Path(__file__).parents[2] / "docs" / "deployment.md").read_text()


def documented_acl():
    """The rules that are needed, and those that are optional."""
    return re.findall(r"ACL SETUSER quietpath (?:on >PASSWORD )?(.*)", MANUAL)


@pytest.fixture
def server():
    with RedisServer() as running:
        yield running


def test_the_documented_acl_serves_everything_even_without_its_optional_rules(server):
    needed, optional = documented_acl()
    with Service("--redis-url", server.set_user(needed)) as service:
        assert service.http.post("/price?wait=60", json=LONG).json()["status"] == "succeeded"
        assert [service.price(PUT).cache.status for _ in range(2)] == ["miss", "hit"]
        batch = service.batch([SMALL | {"paths": 10**11}] * 2)
        assert service.http.delete(f"/batches/{batch.id}").json()["jobs"][1]["status"] == "cancelled"
        assert len(service.http.get("/jobs").json()["jobs"]) == 5
        assert service.http.delete("/cache").json()["count"] == 0
        market = {"rate": 0, "assets": {"SPX": {"spot": 100}}}
        for method in ("PUT", "PATCH", "GET", "DELETE"):
            assert service.http.request(method, "/markets/eod", json=market).is_success
        assert "quietpath_redis_up 1.0" in service.http.get("/metrics").text
        assert not server.admin.zcard("rq:failed:quietpath")
    assert all(words in service.log for words in ("denies INFO", "denies the channel"))
    assert not any(words in service.log for words in ("Traceback", "cannot", "hunter2"))

    with Service("--redis-url", server.set_user(optional)) as service:
        assert service.price(SMALL).converged
    assert "denies" not in service.log


@pytest.mark.parametrize(
    ("rule", "words"),
    [
        ("-hincrbyfloat", "HINCRBYFLOAT"),
        ("-evalsha", "evalsha"),
        ("resetkeys ~qp:*", "on rq:*"),
        ("resetpass >another", "password"),
    ],
)
def test_what_a_user_lacks_is_named_and_no_job_is_taken(server, rule, words):
    url = server.set_user(f"~* &* +@all {rule}")
    with Service("--redis-url", url, workers=0) as service:
        for reply in (service.http.get("/ready"), service.http.post("/price", json=SMALL)):
            assert (reply.status_code, words in reply.json()["detail"]) == (503, True), reply.text
        eventually(lambda: any(words in line for line in service.log.splitlines() if "cannot run" in line))
        assert not server.admin.keys("qp:job:*")
        server.set_user("~* +@all")
        eventually(lambda: "No worker" in service.http.get("/ready").text)
        assert service.submit(SMALL)
    assert "hunter2" not in service.log


def test_a_failover_is_followed(server):
    with (
        RedisServer("--replicaof", "127.0.0.1", server.port) as replica,
        Relay(server.port) as address,
        Service("--redis-url", address.url) as service,
    ):
        eventually(lambda: replica.admin.info("replication")["master_link_status"] == "up")
        ended = service.submit(PUT)
        before = service.result(ended)
        with stopped_midway(service, LONG) as (running, request, _):
            server.admin.execute_command("FAILOVER")
        eventually(lambda: replica.admin.info("replication")["role"] == "master")

        for reply in (service.http.post("/price", json=SMALL), service.http.get("/ready")):
            assert (reply.status_code, "read-only replica" in reply.json()["detail"]) == (503, True)
        address.target = replica.port
        assert service.price(SMALL).converged
        assert numbers(service.result(running.id)) == numbers(quietpath.price(request))
        assert service.result(ended) == before
        assert service.price(PUT).cache.status == "hit"
        assert service.is_ready()


@pytest.mark.parametrize("rules", ["", "-info"])
def test_a_redis_that_fills_finishes_and_cancels_what_it_accepted(server, rules):
    url = server.set_user(f"~* &* +@all {rules}")
    tiny = {"model": black_scholes(), "product": product("vanilla"), "greeks": ["delta", "vega", "rho"]}
    with Service("--redis-url", url, workers=0) as service:
        service.submit(tiny)
        most = server.admin.info("memory")["used_memory"] + (1 << 20)
        server.admin.config_set("maxmemory", most)
        batches = []
        while (reply := service.http.post("/batch?wait=0", json={"requests": [tiny] * 20})).is_success:
            batches.append(quietpath.Batch(**reply.json()))
            assert len(batches) < 200
        assert (reply.status_code, "full" in reply.json()["detail"]) == (503, True)
        assert len(batches) > 3

        if rules:  # nothing was kept for results, so they take it past its limit
            server.admin.config_set("maxmemory", most // 2)
            assert "full" in service.http.get("/ready").json()["detail"]
        cancelled = service.http.delete(f"/batches/{batches.pop().id}").json()["jobs"]
        assert {job["status"] for job in cancelled} == {"cancelled"}
        with workers_alone(QUIETPATH_REDIS_URL=url):
            ended = [job for batch in batches for job in service.ended_batch(batch).jobs]
        assert {job.status for job in ended} == {"succeeded"}
        assert int(server.admin.get(RESERVED) or 0) == 0
        assert rules or server.admin.info("memory")["used_memory"] < most


def test_the_client_halves_a_batch_that_redis_has_no_room_for(server):
    with Service("--redis-url", server.url) as service, quietpath.Client(service.url) as client:
        client.batch([SMALL])  # Redis keeps a histogram for each command that it has seen
        used = server.admin.info("memory")["used_memory"]
        server.admin.config_set("maxmemory", int(used / 0.9) + 2_000_000)
        assert service.http.post("/batch", json={"requests": [SMALL] * 480}).status_code == 503
        assert {job.status for job in client.batch([SMALL] * 480)} == {"succeeded"}


def test_a_result_fits_in_what_was_reserved_for_it(server):
    basket = product("basket", combine="sum")
    requests = [
        PUT | {"greeks": ["delta", "gamma", "vega", "rho", "theta"], "reference": "é" * 200},
        PUT
        | {"technique": {"type": "nested_cmc", "scheme": "multilevel", "mesh_paths": [50, 100, 200, 400]}},
        {
            "model": black_scholes(spot=[1] * 100, correlation=0),
            "product": basket,
            "greeks": ["delta", "vega"],
            "paths": 256,
        },
        {
            "model": black_scholes(spot=[1] * 100, correlation=0),
            "product": basket,
            "technique": "is",
            "paths": 256,
        },
    ]
    with Service("--redis-url", server.url) as service:
        for request in requests:
            service.result(job_id := service.submit(request))
            planned = NewJob.of(Trade(quietpath.PriceRequest(**request)))
            assert server.admin.memory_usage(job_key(job_id), 0) < planned.record_bytes + planned.result_bytes


def test_a_hung_cache_is_done_without_until_it_is_back(server):
    with Service("--cache-url", server.url) as service:
        expected = numbers(service.price(PUT))
        server.process.send_signal(signal.SIGSTOP)
        assert numbers(service.price(PUT)) == expected
        metrics = service.http.get("/metrics").text
        assert all(line in metrics for line in ("redis_up 1.0", "cache_up 0.0", "quietpath_workers 1.0"))
        assert (service.http.get("/cache").status_code, service.is_ready()) == (503, True)
        assert "cache is being done without" in service.log
        server.process.send_signal(signal.SIGCONT)
        eventually(lambda: service.price(PUT).cache.status == "hit")


def test_a_hung_cache_costs_one_timeout_and_not_one_for_each_use(server):
    link, tries = CacheLink(Backend(server.url)), 0
    server.process.send_signal(signal.SIGSTOP)
    for _ in range(5):
        with link.optional() as client:
            if client:
                tries += 1
                client.ping()
    assert tries == 1
    server.process.send_signal(signal.SIGCONT)

    def is_back():
        with link.optional() as client:
            return client

    eventually(is_back)
