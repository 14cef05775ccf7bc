import json
import subprocess

import pytest

from tests.processes import COMMAND, Service, clean_environment, free_port
from tests.support import ASIAN_MODEL, asian

SMALL = {"model": ASIAN_MODEL, "product": asian(), "paths": 1000}
MINE, THEIRS = ({"authorization": f"Bearer {key}"} for key in ("first-secret", "second-secret"))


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
