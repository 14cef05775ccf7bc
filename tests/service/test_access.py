import json
import subprocess

import pytest

from tests.processes import COMMAND, Service, bearer, clean_environment, free_port
from tests.support import ASIAN_MODEL, asian, bermudan, put_model

SMALL = {"model": ASIAN_MODEL, "product": asian(), "paths": 1000}
MINE, THEIRS = bearer("first-secret"), bearer("second-secret")


def test_keys_guard_the_routes_and_keep_jobs_apart():
    with Service(QUIETPATH_API_KEYS="first-secret, second-secret") as service:
        http = service.http
        for headers in ({}, {"authorization": "Bearer first-secre"}, {"authorization": "Basic first-secret"}):
            for method, path in [
                ("POST", "/price"),
                ("POST", "/batch"),
                ("GET", "/jobs/x"),
                ("DELETE", "/cache"),
                ("GET", "/metrics"),
            ]:
                reply = http.request(method, path, headers=headers)
                assert (reply.status_code, reply.headers["www-authenticate"]) == (401, "Bearer")
        assert all(http.get(path).is_success for path in ("/health", "/ready", "/docs"))

        retry = {"idempotency-key": "shared", "x-request-id": "trace-1"}
        mine, theirs = (service.submit(SMALL, headers=who | retry) for who in (MINE, THEIRS))
        assert mine != theirs
        assert len(mine) == 32
        assert http.get(f"/jobs/{mine}", headers=THEIRS).status_code == 404
        assert http.delete(f"/jobs/{mine}", headers=THEIRS).status_code == 404
        assert http.get(f"/jobs/{mine}?wait=30", headers=MINE).json()["status"] == "succeeded"
    assert "secret" not in service.log
    lines = [json.loads(line) for line in service.log.splitlines()]
    assert {line.get("request_id") for line in lines if line.get("job_id") == mine} > {"trace-1", None}


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        (["serve", "--host", "0.0.0.0"], "--allow-unauthenticated"),
        (["worker", "--redis-url", "http://:secret@x"], "redis://"),
        (["worker"], "--redis-url"),
        (["serve", "--cache-scope", "key"], "QUIETPATH_API_KEYS"),
        (["serve", "--root-path", "/a b"], "/pricing"),
        (["serve", "--cors-origins", "desk.example"], "https://"),
        (["serve", "--data-dir", "data", "--redis-url", "unix:///absent"], "leave it out"),
    ],
)
def test_unsafe_or_senseless_settings_are_refused(arguments, advice):
    run = subprocess.run(
        [COMMAND, *arguments],
        env=clean_environment(QUIETPATH_PORT=str(free_port())),
        capture_output=True,
        text=True,
        timeout=60,
    )
    assert run.returncode == 2
    assert advice in run.stderr
    assert "secret" not in run.stderr


def test_only_an_admin_empties_a_shared_cache():
    with Service(
        workers=0, QUIETPATH_API_KEYS="first-secret", QUIETPATH_ADMIN_KEYS="second-secret"
    ) as service:
        refusal = service.http.delete("/cache", headers=MINE)
        assert (refusal.status_code, "QUIETPATH_ADMIN_KEYS" in refusal.json()["detail"]) == (403, True)
        assert service.http.delete("/cache", headers=THEIRS).status_code == 200
    with Service(workers=0, QUIETPATH_API_KEYS="first-secret") as service:  # which shares it with nobody
        assert service.http.delete("/cache", headers=MINE).status_code == 200


def test_artifacts_may_be_kept_apart_by_key():
    keys = {"QUIETPATH_API_KEYS": "first-secret,second-secret", "QUIETPATH_ADMIN_KEYS": "admin"}
    with Service("--cache-scope", "key", **keys) as service:

        def use(who, spot=36):
            put = {"model": put_model(spot), "product": bermudan(dates=10), "technique": "cv", "paths": 2048}
            return service.http.post("/price?wait=60", json=put, headers=who).json()["result"]["cache"]

        def listed(who):
            return [
                artifact["id"] for artifact in service.http.get("/cache", headers=who).json()["artifacts"]
            ]

        uses = [use(MINE), use(THEIRS, 36.2), use(MINE, 36.2), use(MINE)]
        assert [each["status"] for each in uses] == ["miss", "miss", "nearby", "hit"]
        assert (listed(MINE), listed(THEIRS)) == ([uses[0]["artifact"]], [uses[1]["artifact"]])
        assert len(listed(bearer("admin"))) == 2
        assert service.http.delete("/cache", headers=MINE).json()["bytes"] == 0
        assert (use(THEIRS, 36.2)["status"], use(MINE)["status"]) == ("hit", "miss")
