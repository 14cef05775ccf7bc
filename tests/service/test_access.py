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


@pytest.mark.long_unless(advice="--allow-unauthenticated")
@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        (["serve", "--host", "0.0.0.0"], "--allow-unauthenticated"),
        (["worker", "--redis-url", "http://:secret@x"], "redis://"),
        (["worker"], "--redis-url"),
        (["serve", "--allowed-hosts", "https://desk.example"], "pricing.example.com"),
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


@pytest.mark.long
def test_only_an_admin_empties_a_shared_cache():
    shared = {"QUIETPATH_CACHE_SCOPE": "shared", "QUIETPATH_API_KEYS": "first-secret"}
    with Service(workers=0, QUIETPATH_ADMIN_KEYS="second-secret", **shared) as service:
        refusal = service.http.delete("/cache", headers=MINE)
        assert (refusal.status_code, "QUIETPATH_ADMIN_KEYS" in refusal.json()["detail"]) == (403, True)
        assert service.http.delete("/cache", headers=THEIRS).status_code == 200
    with Service(workers=0, **shared) as service:  # which shares it with nobody
        assert service.http.delete("/cache", headers=MINE).status_code == 200


@pytest.mark.long
def test_a_key_finds_only_the_artifacts_that_cannot_be_a_rival_s(redis_url):
    """Services with other keys and settings take turns on one Redis, as across restarts."""

    def api(keys, **settings):
        return Service("--redis-url", redis_url, workers=0, QUIETPATH_API_KEYS=keys, **settings)

    def use(service, who, spot=36):
        put = {"model": put_model(spot), "product": bermudan(dates=10), "technique": "cv", "paths": 2048}
        return service.job(service.submit(put, headers=who), wait=60, headers=who).result.cache

    def listed(service, who):
        return {artifact["id"] for artifact in service.http.get("/cache", headers=who).json()["artifacts"]}

    with Service("--redis-url", redis_url) as keyless:  # its worker serves them all
        unowned = use(keyless, {})
        with api("first-secret,second-secret", QUIETPATH_ADMIN_KEYS="admin") as several:
            assert listed(several, MINE) == set()
            uses = [use(several, *each) for each in ((MINE, 36), (THEIRS, 36.2), (MINE, 36.2), (MINE, 36))]
            assert [each.status for each in uses] == ["miss", "miss", "nearby", "hit"]
            assert (listed(several, MINE), listed(several, THEIRS)) == (
                {uses[0].artifact},
                {uses[1].artifact},
            )
            assert several.http.get("/cache", headers=bearer("admin")).json()["count"] == 3
            assert several.http.delete("/cache", headers=MINE).json()["bytes"] == 0
            assert (use(several, THEIRS, 36.2).status, listed(several, MINE)) == ("hit", set())

        with api("first-secret") as alone:
            assert [use(alone, MINE, spot).status for spot in (36, 36.2)] == ["hit", "nearby"]
            own = use(alone, MINE, 48)
            assert listed(alone, MINE) == {unowned.artifact, own.artifact}
        assert use(keyless, {}, 48).status == "miss"

        with api("first-secret,second-secret", QUIETPATH_CACHE_SCOPE="shared") as sharing:
            assert use(sharing, THEIRS).status == "hit"
