"""With no keys, a web page that points its own name at the service gets nothing from it."""

import pytest

from tests.processes import Service, bearer


def status(service, host, path="/jobs", **headers):
    return service.http.get(path, headers={"host": host} | headers).status_code


@pytest.mark.parametrize(
    "host", ["localhost", "LocalHost.:8000", "desk.localhost:80", "127.0.0.1", "127.8.9.1:8000", "[::1]:8000"]
)
def test_loopback_names_are_answered(service, host):
    assert status(service, host) == 200


@pytest.mark.parametrize(
    "host", ["other.example", "localhost.other.example", "127.0.0.1.other.example:8000", "192.0.2.7", ""]
)
def test_other_names_are_refused_with_the_setting_that_admits_them(service, host):
    assert {status(service, host, path) for path in ("/jobs", "/cache", "/", "/docs")} == {421}
    refusal = service.http.post("/price", json={}, headers={"host": host, "x-forwarded-host": "localhost"})
    assert refusal.headers["content-type"] == "application/problem+json"
    assert "--allowed-hosts" in refusal.json()["detail"]


def test_probes_may_come_by_any_address_but_not_by_any_name(service):
    for path in ("/health", "/ready", "/metrics"):
        statuses = [
            status(service, host, path) for host in ("192.0.2.7:80", "[2001:db8::7]", "other.example")
        ]
        assert statuses == [200, 200, 421]


@pytest.mark.long
def test_a_setting_admits_further_names():
    names = "Pricing.example:8443, *.desk.example,quietpath_api,2001:db8::7"
    with Service("--root-path", "/pricing", workers=0, QUIETPATH_ALLOWED_HOSTS=names) as service:
        for host in (
            "pricing.example",
            "fx.desk.example:80",
            "quietpath_api",
            "[2001:db8::7]:80",
            "localhost",
        ):
            assert status(service, host) == 200, host
        for host in ("other.example", "pricing.example.other.example", "otherdesk.example"):
            assert status(service, host) == 421, host
        assert status(service, "192.0.2.7", "/pricing/health") == 200


@pytest.mark.long
def test_a_service_with_keys_answers_to_any_name():
    with Service(workers=0, QUIETPATH_API_KEYS="secret") as service:
        assert status(service, "other.example", **bearer("secret")) == 200
