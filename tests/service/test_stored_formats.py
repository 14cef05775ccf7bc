"""Records in format 1, written out by hand here. Every later release must still open them."""

import json
import struct
import zlib

import pytest

from quietpath.artifacts.artifact import Artifact
from quietpath_workers.settings import connect
from tests.processes import Service

REQUEST = {
    "model": {"type": "black_scholes", "spot": 100, "rate": 0, "volatility": 0.2},
    "product": {"type": "vanilla", "option": "call", "strike": 100, "maturity": 1},
    "technique": {"type": "plain"},
    "paths": 2048,
}
RESULT = {
    "price": {"value": 8.0, "std_error": 0.5, "interval": [7.0, 9.0]},
    "technique": {"type": "plain"},
    "sampler": "pseudo",
    "paths": 2048,
    "seed": 0,
    "converged": True,
    "cache": {"status": "off"},
    "diagnostics": {},
    "seconds": {"train": 0.0, "simulate": 0.1},
    "warnings": [],
}


def test_an_artifact():
    header = json.dumps(
        {"format": 1, "key": "k", "kind": "knots", "recipe": REQUEST, "arrays": [["knots", "<f8", [1, 2]]]}
    )
    body = struct.pack("<I", len(header)) + header.encode() + struct.pack("<2d", 0.5, 1.5)
    artifact = Artifact.from_bytes(b"QPAF" + struct.pack("<I", zlib.crc32(body)) + body)
    assert (artifact.recipe, artifact.arrays["knots"].tolist()) == (REQUEST, [[0.5, 1.5]])


@pytest.mark.long
def test_an_ended_a_queued_and_a_half_run_job(redis_url):
    client = connect(redis_url)
    record = {"format": 1, "kind": "price", "owner": "", "request": json.dumps(REQUEST)}
    accumulator = {
        name: [[1024.0], [[[mean]]], [[[[10.0]]]]]
        for name, mean in (("price", 1.0), ("paid", 0.5), ("square", 2.0))
    }
    run = {"target": 2048, "paths": 1024, "issued": 2048, "tally": accumulator, "waiting": []}
    run |= {"train_seconds": 0.0, "simulate_seconds": 0.1, "ended": False, "out_of_time": False}
    so_far = {"run": json.dumps(run), "training": '{"pins": {}, "use": {"status": "off"}}', "started": 4e9}
    client.hset("qp:job:ended", mapping=record | {"status": "succeeded", "result": json.dumps(RESULT)})
    client.hset("qp:job:queued", mapping=record | {"status": "queued"})
    client.hset("qp:job:half", mapping=record | so_far | {"status": "running"})
    client.hset("qp:job:later", mapping=record | {"status": "queued", "format": 99})
    client.sadd("qp:open", "queued", "half", "later")
    client.zadd("qp:pending", {"queued": 0, "half:1024:2048": 0, "later": 0})
    with Service("--redis-url", redis_url) as service:
        assert service.http.get("/jobs/ended").json()["result"] == RESULT
        assert service.result("queued").paths == 2048
        assert service.result("half").price == service.result("queued").price  # it has drawn every path again
        assert "later release" in service.job("later", wait=30).error.detail
