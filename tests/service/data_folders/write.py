"""Has a release write a data folder, which `test_upgrade.py` then opens with the current code.

    .venv/bin/python -m tests.service.data_folders.write RELEASE/.venv/bin/quietpath NAME

This adds the folder NAME beside this file. It holds the release's `appendonlydir`, and `replies.json` with
what the release answered. Each release adds a folder and names it in the test. None is written again.
The requests are those for bffc029, which assumed some terms that later releases ask for.
"""

import json
import shutil
import sys
import tempfile
from pathlib import Path

from quietpath_workers.records import LEASES
from quietpath_workers.settings import connect
from tests.notes import NOTE, NOTE_MODEL, script
from tests.processes import Service, eventually
from tests.support import (
    ASIAN_MODEL,
    MAX_CALL,
    asian,
    bermudan,
    black_scholes,
    heston,
    product,
    put_model,
)

CENTURY = 100 * 365 * 86_400  # Redis stores an expiry as a date, and this one outlasts the test

# Few dates and paths keep the artifacts small. With `exact`, no request borrows from another.
SMALL = {"paths": 2048, "cache": "exact"}
ASIAN = SMALL | {"model": ASIAN_MODEL, "product": asian()}
PUT = SMALL | {"model": put_model(), "product": bermudan(dates=4), "technique": "cv"}
PAIR = black_scholes([100, 100], dividend_yield=0.1)  # with no correlation
BASKET = SMALL | {"model": PAIR, "product": MAX_CALL, "technique": "cv"}
DIGITAL = SMALL | {"model": black_scholes(), "product": product("digital", strike=180)}
POLICY = {"type": "tsitsiklis_van_roy", "basis": "polynomial", "training_paths": 2000}
MISJUDGED = POLICY | {"model": PAIR | {"volatility": 0.25}}
COMPARISON = SMALL | {"model": PAIR, "product": MAX_CALL, "policies": [POLICY, MISJUDGED]}
SPREAD = product("basket", strike=30, combine="sum", weights=[1, -1])
PORTFOLIO = SMALL | {
    "model": PAIR,
    "positions": [{"product": SPREAD, "quantity": 2}, {"product": asian(100, 12), "assets": [1]}],
    "scenarios": [{"spot": -0.05}],
}

TRAINED = {  # by the kind of artifact that each leaves in the cache, and then any variant
    "knots": PUT,
    "regression": BASKET,
    "regression, correlation 0": BASKET | {"model": PAIR | {"correlation": 0}, "seed": 2},
    "drift, heston": SMALL | {"model": heston([100, 100]), "product": SPREAD, "technique": "is"},
    "database, two assets": SMALL
    | {"model": PAIR, "product": SPREAD, "technique": {"type": "sdmc", "database_size": 2048}},
    "drift": DIGITAL | {"technique": "is"},
    "tilt": PUT | {"technique": "is"},
    "value": PUT | {"technique": {"type": "cv", "basis": "gaussian"}},
    "mesh": PUT | {"policy": {"type": "mesh", "training_paths": 100}},
    "policy": COMPARISON,
    "database": ASIAN | {"technique": {"type": "sdmc", "database_size": 2048}},
}
COSTLY = {"model": heston(), "product": asian(100), "tolerance": 0.003}  # leaves its result and an anchor
TICK = COSTLY | {"model": heston(100.5)}  # which that anchor reprices
TOO_SLOW = BASKET | {"technique": {"type": "nested_cmc", "mesh_paths": 40_000}, "max_seconds": 0.1}

# Each takes some seconds of slices, so that one stop finds all of them part of the way through.
SLICED = {"max_seconds": 3600}  # more than any machine needs to finish them
HALF_RUN = {
    "plain": ASIAN | SLICED | {"technique": "plain", "paths": 12_000_000},
    "policy": BASKET | SLICED | {"paths": 1_200_000},
    "note": SMALL
    | SLICED
    | {"model": NOTE_MODEL, "product": NOTE, "greeks": ["delta"], "sampler": "pseudo", "paths": 2_500_000},
    "sliced portfolio": PORTFOLIO | SLICED | {"technique": "plain", "paths": 24_000_000},
}

DATED = SMALL | {"valuation_date": "2027-07-07", "model": black_scholes(80)}
RUNNING_NOTE = NOTE | {
    "maturity": "2028-01-05",
    "observations": ["2027-04-05", "2027-07-05", "2027-10-05", "2028-01-05"],
    "initial": 100,
    "protection_monitoring": "weekly",
}
KNOCK_OUT = product("barrier", barrier=70, direction="down", knock="out", rebate=3)
LAGGED_COUPON = (["2027-07-05", "2028-01-05"], "if S > 70:\n    pay(2, at=t + 0.02)")
# Later releases refuse these, or read them otherwise.
ASSUMED = {
    "no breached": DATED | {"product": KNOCK_OUT | {"monitoring": ["2027-06-07", "2027-12-07"]}},
    "a hit on no date": DATED | {"product": KNOCK_OUT | {"barrier": 81, "monitoring": 12}},
    "a note with no state": DATED | {"product": RUNNING_NOTE},
    "impossible state": DATED | {"product": RUNNING_NOTE | {"missed_coupons": 7, "breached": False}},
    "an unknown payment": DATED | {"product": script(LAGGED_COUPON)},
    "an ambiguous calendar": DATED | {"calendar": "TSE", "product": asian(80, "daily", maturity="1M")},
    "a fixing after maturity": DATED
    | {"day_count": "30/360", "product": asian(80, ["2027-08-02", "2027-09-01"], maturity="2027-08-31")},
}
QUEUED = {
    "auto": ASIAN,
    "greeks": PUT | {"greeks": ["delta", "gamma"]},
    "untrained": PUT | {"seed": 1},
    "comparison": COMPARISON | {"paths": 20_000},
    "portfolio": PORTFOLIO,
    **ASSUMED,
}


def release_service(command, scratch, workers):
    """The release's service, with its private socket under `scratch`."""
    flags = "--data-dir", scratch / "data", "--result-ttl", CENTURY
    service = Service(*flags, workers=workers, TMPDIR=str(scratch))
    service.command[0] = command
    return service


def submit(service, request):
    return service.submit(request, route_of(request))


def submit_in_turn(service, request):
    """Submit a trade in a batch of its own, so that it takes turns with the others."""
    return submit(service, request) if "positions" in request else service.batch([request]).jobs[0].id


def route_of(request):
    if "positions" in request:
        return "/portfolio"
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
        costly, tick = (reply(service, submit(service, request)) for request in (COSTLY, TICK))
        assert tick["result"]["cache"] == costly["result"]["cache"] | {"status": "nearby"}
        half_run = {name: submit_in_turn(service, request) for name, request in HALF_RUN.items()}
        eventually(lambda: all(fraction_done(service, each) > 0 for each in half_run.values()), 300)

    with release_service(command, scratch, workers=0) as service:
        forget_this_machine(scratch)
        assert all(fraction_done(service, job_id) < 1 for job_id in half_run.values())
        queued = {name: submit(service, request) for name, request in QUEUED.items()}
        cancelled = service.http.delete(f"/jobs/{submit(service, ASIAN)}").json()
        artifacts = service.http.get("/cache").json()["artifacts"]

    def with_results(ids):
        return {name: {"id": job_id, "uninterrupted": expected[name]} for name, job_id in ids.items()}

    return {
        "ended": [*succeeded.values(), costly, tick, failed, cancelled],
        "half_run": with_results(half_run),
        "queued": with_results(queued),
        "artifacts": artifacts,
        "kept": [TICK, COSTLY],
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
