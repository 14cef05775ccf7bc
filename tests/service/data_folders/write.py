"""Has a release write a data folder, which `test_upgrade.py` then opens with the current code.

    .venv/bin/python -m tests.service.data_folders.write RELEASE/.venv/bin/quietpath NAME

This adds the folder NAME beside this file. It holds the release's `appendonlydir`, and `replies.json` with
what the release answered. Each release adds a folder and names it in the test. None is written again.
"""

import json
import shutil
import sys
import tempfile
from pathlib import Path

from quietpath_workers.records import LEASES
from quietpath_workers.settings import connect
from tests.notes import NOTE, NOTE_MODEL
from tests.processes import Service, eventually
from tests.support import (
    ASIAN_MODEL,
    MAX_CALL,
    asian,
    bermudan,
    black_scholes,
    max_call_model,
    misjudged_volatility,
    product,
    put_model,
)

CENTURY = 100 * 365 * 86_400  # Redis stores an expiry as a date, and this one outlasts the test
LEAST_STORED = 1 / 3  # of a half-run job's paths: losing as many would widen its error by over a fifth

# Few dates and paths keep the artifacts small. With `exact`, no request borrows from another.
SMALL = {"paths": 2048, "cache": "exact"}
ASIAN = SMALL | {"model": ASIAN_MODEL, "product": asian()}
PUT = SMALL | {"model": put_model(), "product": bermudan(dates=4), "technique": "cv"}
BASKET = SMALL | {"model": max_call_model(2), "product": MAX_CALL, "technique": "cv"}
DIGITAL = SMALL | {"model": black_scholes(), "product": product("digital", strike=180)}
COMPARISON = SMALL | misjudged_volatility(0.05, training_paths=2000)

TRAINED = {  # by the kind of artifact that each leaves in the cache
    "knots": PUT,
    "regression": BASKET,
    "drift": DIGITAL | {"technique": "is"},
    "tilt": PUT | {"technique": "is"},
    "value": PUT | {"technique": {"type": "cv", "basis": "gaussian"}},
    "mesh": PUT | {"policy": {"type": "mesh", "training_paths": 100}},
    "policy": COMPARISON,
    "database": ASIAN | {"technique": {"type": "sdmc", "database_size": 2048}},
}
TOO_SLOW = BASKET | {"technique": {"type": "nested_cmc", "mesh_paths": 40_000}, "max_seconds": 0.1}

# Each takes some seconds of slices, so that one stop finds all of them part of the way through.
SLICED = {"max_seconds": 3600}  # more than any machine needs to finish them
HALF_RUN = {
    "plain": ASIAN | SLICED | {"technique": "plain", "paths": 12_000_000},
    "policy": BASKET | SLICED | {"paths": 900_000},
    "min-call": BASKET | SLICED | {"product": MAX_CALL | {"combine": "min"}, "paths": 400_000},
    "note": SMALL
    | SLICED
    | {"model": NOTE_MODEL, "product": NOTE, "greeks": ["delta"], "sampler": "pseudo", "paths": 1_500_000},
}
QUEUED = {
    "auto": ASIAN,
    "greeks": PUT | {"greeks": ["delta", "gamma"]},
    "untrained": PUT | {"seed": 1},
    "comparison": COMPARISON | {"paths": 20_000},
}


def release_service(command, scratch, workers):
    """The release's service, with its private socket under `scratch`."""
    flags = "--data-dir", scratch / "data", "--result-ttl", CENTURY
    service = Service(*flags, workers=workers, TMPDIR=str(scratch))
    service.command[0] = command
    return service


def submit(service, request):
    return service.submit(request, route_of(request))


def route_of(request):
    return "/compare" if "policies" in request else "/price"


def reply(service, job_id, wait=60):
    return service.http.get(f"/jobs/{job_id}", params={"wait": wait}).raise_for_status().json()


def fraction_done(service, job_id):
    job = service.job(job_id)
    assert not job.ended, "a job ended before the stop: give it more paths"
    return job.progress.fraction if job.progress else 0


def uninterrupted_results(command, scratch):
    """What the release makes of the open jobs when nothing stops it, in a folder of their own."""
    scratch.mkdir()
    with release_service(command, scratch, workers=1) as service:
        requests = HALF_RUN | QUEUED
        return {name: reply(service, submit(service, each))["result"] for name, each in requests.items()}


def forget_this_machine(scratch):
    """Drop what rq keeps for only minutes, and have Redis rewrite its history without it.

    The records of workers name their host, and the lock would make the test differ until it expired.
    """
    [path] = scratch.glob("quietpath-*/socket")
    client = connect(f"unix://{path}")
    assert not client.exists(LEASES, "qp:leases"), "the stop was not orderly"
    for key in client.keys("rq:worker*") + client.keys("rq:clean*"):
        client.delete(key)
    client.config_set("rdbcompression", "no")  # so that a search of the files sees all of their text
    client.bgrewriteaof()
    eventually(lambda: not client.info("persistence")["aof_rewrite_in_progress"])


def write(command, scratch):
    """Fill `scratch / "data"`, and return what the release answered."""
    expected = uninterrupted_results(command, scratch / "uninterrupted")

    with release_service(command, scratch, workers=1) as service:
        succeeded = {kind: reply(service, submit(service, request)) for kind, request in TRAINED.items()}
        failed = reply(service, submit(service, TOO_SLOW))
        half_run = {name: service.batch([each]).jobs[0].id for name, each in HALF_RUN.items()}  # in turns
        eventually(lambda: min(fraction_done(service, each) for each in half_run.values()) >= LEAST_STORED)

    with release_service(command, scratch, workers=0) as service:
        forget_this_machine(scratch)
        assert all(fraction_done(service, job_id) < 1 for job_id in half_run.values())
        queued = {name: submit(service, request) for name, request in QUEUED.items()}
        cancelled = service.http.delete(f"/jobs/{submit(service, ASIAN)}").json()
        artifacts = service.http.get("/cache").json()["artifacts"]

    def with_results(ids):
        return {name: {"id": job_id, "uninterrupted": expected[name]} for name, job_id in ids.items()}

    return {
        "ended": [*succeeded.values(), failed, cancelled],
        "half_run": with_results(half_run),
        "queued": with_results(queued),
        "artifacts": artifacts,
        "trained": {
            kind: {"route": route_of(request), "request": request, "result": succeeded[kind]["result"]}
            for kind, request in TRAINED.items()
        },
    }


def main(command, name):
    folder = Path(__file__).with_name(name)
    with tempfile.TemporaryDirectory() as temporary:
        scratch = Path(temporary)
        replies = write(command, scratch)
        stored = scratch / "data" / "appendonlydir"
        contents = b"".join(file.read_bytes() for file in stored.iterdir())
        for private in ("hostname", "ip_address", temporary, str(Path(command).parent)):
            assert private.encode() not in contents, f"the folder holds {private}"
        shutil.copytree(stored, folder / stored.name)
    (folder / "replies.json").write_text(json.dumps(replies, indent=1) + "\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
