"""A data folder that a release wrote opens whole. `data_folders/write.py` says how each was written."""

import json
import os
import shutil
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import pytest

from quietpath import Job, Result
from quietpath.planning.migration import migrated_recipe
from quietpath_workers.embedded import EmbeddedServer
from quietpath_workers.records import job_key
from quietpath_workers.settings import connect
from quietpath_workers.turns import Turns
from tests.processes import Service, eventually
from tests.support import assert_agree

pytestmark = pytest.mark.long

FOLDERS = Path(__file__).with_name("data_folders")
# Job formats 1, whose rq entries name `workers.tasks.take_turn`, and 7.
RELEASES = ["de39bf6", "bffc029"]
PATIENCE = 1800  # seconds, which only a job that hangs would take


@dataclass
class Upgrade:
    """What the release answered, and what became of its folder under the current service."""

    release: str
    replies: dict
    ended: list
    finished: dict
    requests: dict
    repeats: dict
    once_kept: list
    artifacts: list
    listed: list
    turns_before: set
    turns_after: set
    failed_turns: list
    imported_workers: bool
    log: str


@contextmanager
def opened(folder):
    server = EmbeddedServer(folder)
    server.start()
    try:
        yield connect(server.url)
    finally:
        server.stop()


def stored_turns(client):
    return set(client.keys("rq:job:*"))


def spoil_stored_run(client, job_id):
    """Make a run unreadable, and use up its time. Neither may matter, since it begins again."""
    client.hset(job_key(job_id), mapping={"run": "[]", "spent": 1e6})


def finished_job(service, job_id):
    return eventually(lambda: (job := service.job(job_id, wait=30)).ended and job, PATIENCE)


def repeated(service, request, route="/price"):
    """Send a release's request again, with the correlation that it could leave out."""
    return finished_job(service, service.submit(migrated_recipe(request), route))


def plant_workers_package(folder):
    """A user's own `workers` package. Returns the file that appears if anything imports it."""
    trace = folder / "imported"
    (folder / "workers").mkdir()
    (folder / "workers" / "__init__.py").write_text(f"open({str(trace)!r}, 'w').close()\n")
    return trace


@pytest.fixture(scope="module", params=RELEASES)
def upgrade(request, tmp_path_factory):
    replies = json.loads((FOLDERS / request.param / "replies.json").read_text())
    open_jobs = replies["half_run"] | replies["queued"]
    folder = shutil.copytree(FOLDERS / request.param, tmp_path_factory.mktemp("upgrade") / "data")
    users_code = tmp_path_factory.mktemp("user")
    trace = plant_workers_package(users_code)

    with opened(folder) as client:
        turns_before = stored_turns(client)
        for job in replies["half_run"].values():
            spoil_stored_run(client, job["id"])

    path = os.pathsep.join(filter(None, [str(users_code), os.environ.get("PYTHONPATH")]))
    with Service("--data-dir", folder, PYTHONPATH=path) as service:
        finished = {name: finished_job(service, job["id"]) for name, job in open_jobs.items()}
        ended = [service.http.get(f"/jobs/{job['id']}").json() for job in replies["ended"]]
        ids = [*(job["id"] for job in ended), *(job.id for job in finished.values())]
        requests = {job_id: service.http.get(f"/jobs/{job_id}/request") for job_id in ids}
        repeats = {
            kind: repeated(service, job["request"], job["route"]) for kind, job in replies["trained"].items()
        }
        once_kept = [repeated(service, each) for each in replies.get("kept", [])]
        artifacts = service.http.get("/cache").json()["artifacts"]
        listed = service.http.get("/jobs").json()["jobs"]

    with opened(folder) as client:
        turns_after = stored_turns(client)
        failed_turns = client.zrange(Turns(connection=client).failed_job_registry.key, 0, -1)

    return Upgrade(
        release=request.param,
        replies=replies,
        ended=ended,
        finished=finished,
        requests=requests,
        repeats=repeats,
        once_kept=once_kept,
        artifacts=artifacts,
        listed=listed,
        turns_before=turns_before,
        turns_after=turns_after,
        failed_turns=failed_turns,
        imported_workers=trace.exists(),
        log=service.log,
    )


def estimates(result):
    """The price or difference, any bound, and each Greek of each asset, by name."""
    found = {"price": result.price, "difference": result.difference, "upper_bound": result.upper_bound}
    for name, greek in result.greeks or ():
        by_asset = greek if isinstance(greek, list) else [greek]
        found |= {f"{name} {asset}": each for asset, each in enumerate(by_asset)}
    return {name: estimate for name, estimate in found.items() if estimate}


def assert_succeeded_with(job, released, better_martingale=False):
    """A correction may change the bits of the release's result, but not its numbers beyond their errors."""
    assert job.status == "succeeded", job
    expected = Result.model_validate(released)
    assert job.result.paths == expected.paths
    found = estimates(job.result)
    for name, estimate in estimates(expected).items():
        if name == "upper_bound" and better_martingale:  # the bound is the martingale's own, and so is lower
            assert expected.price.interval[1] < found[name].value < estimate.interval[0]
        else:
            assert_agree(found[name], estimate)


def test_ended_jobs_come_back_unchanged(upgrade):
    assert {job["status"] for job in upgrade.ended} == {"succeeded", "failed", "cancelled"}
    assert upgrade.ended == upgrade.replies["ended"]
    assert all(Job.model_validate(job).ended for job in upgrade.ended)


def test_the_release_s_jobs_are_listed(upgrade):
    assert all(job in upgrade.listed for job in upgrade.ended)
    assert {job["id"] for job in upgrade.listed} >= {job.id for job in upgrade.finished.values()}


def test_only_the_jobs_that_this_release_ended_have_a_version_and_a_request(upgrade):
    for job in upgrade.ended:
        reply = upgrade.requests[job["id"]]
        assert (reply.status_code, "earlier release" in reply.json()["detail"]) == (404, True)
    for job in upgrade.finished.values():
        request = upgrade.requests[job.id].raise_for_status().json()
        assert job.version
        assert request == migrated_recipe(request)


def test_queued_jobs_get_the_release_s_prices(upgrade):
    for name, job in upgrade.replies["queued"].items():
        assert_succeeded_with(upgrade.finished[name], job["uninterrupted"])


def test_half_run_jobs_begin_again_and_get_the_release_s_prices(upgrade):
    for name, job in upgrade.replies["half_run"].items():
        is_better = name == "min-call" and upgrade.release == "de39bf6"
        assert_succeeded_with(upgrade.finished[name], job["uninterrupted"], better_martingale=is_better)


def test_artifacts_are_listed_and_none_is_trained_again(upgrade):
    def births(artifacts):
        return {(each["id"], each["kind"], each["bytes"], each["created"]) for each in artifacts}

    assert {each["kind"] for each in upgrade.artifacts} >= {
        name.partition(",")[0] for name in upgrade.replies["trained"]
    }
    assert births(upgrade.artifacts) >= births(upgrade.replies["artifacts"])


def test_artifacts_are_reused(upgrade):
    released = {each["id"] for each in upgrade.replies["artifacts"]}
    for kind, job in upgrade.replies["trained"].items():
        assert_succeeded_with(upgrade.repeats[kind], job["result"])
        cache = upgrade.repeats[kind].result.cache
        assert cache.status == "hit", kind
        assert cache.artifact in released, kind


def test_no_result_or_anchor_of_the_release_is_served(upgrade):
    kept = {each["id"] for each in upgrade.replies["artifacts"] if each["kind"] in ("result", "anchor")}
    assert bool(kept) == bool(upgrade.once_kept) == (upgrade.release == "bffc029")
    for job in upgrade.once_kept:
        assert job.result.seconds.simulate > 0
        assert job.result.cache.status != "hit"
        assert job.result.cache.artifact not in kept


def test_the_release_s_rq_entries_do_no_harm(upgrade):
    assert upgrade.turns_before
    assert not upgrade.imported_workers
    assert not upgrade.failed_turns
    assert not upgrade.turns_before & upgrade.turns_after
    assert "Traceback" not in upgrade.log
