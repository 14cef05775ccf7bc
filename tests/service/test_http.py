import json
import re
from pathlib import Path

import pytest

import quietpath

OPENAPI = Path(__file__).parents[2] / "openapi"
JSON = {"content-type": "application/json"}
VALID = (OPENAPI / "examples" / "asian.json").read_text()


@pytest.mark.parametrize(
    ("body", "headers", "status", "words"),
    [
        (VALID, {"content-type": "application/x-www-form-urlencoded"}, 415, "Content-Type: application/json"),
        (VALID, {}, 415, "Content-Type"),
        ("{not json", JSON, 400, "not JSON"),
        (b"\xff\xfe\xfd", JSON, 400, "not JSON"),
        ("[]", JSON, 422, "JSON object"),
        ("[" * 100_000, JSON, 422, "nested"),
        (" " * (3 << 20), JSON, 413, "limit"),
        (VALID.replace("0.3", "NaN"), JSON, 422, "model.volatility"),
        (VALID.replace("0.3", "1e999"), JSON, 422, "model.volatility"),
        (VALID.replace('"rate"', '"spot": 1, "rate"'), JSON, 422, "twice"),
        (VALID.replace('"tolerance"', '"\\ud800"'), JSON, 422, ""),
    ],
    ids=range(11),
)
def test_bad_bodies_get_problem_documents(service, body, headers, status, words):
    reply = service.http.post("/price", content=body, headers=headers)
    assert (reply.status_code, reply.headers["content-type"]) == (status, "application/problem+json")
    assert reply.json()["status"] == status
    assert words in reply.json()["detail"]


@pytest.mark.parametrize("query", ["wait=61", "wait=nan", "wait=soon", "wiat=1"])
def test_bad_queries_are_named(service, query):
    reply = service.http.post(f"/price?{query}", content=VALID, headers=JSON)
    assert (reply.status_code, reply.json()["errors"][0]["field"]) == (422, query[:4])


@pytest.mark.parametrize(
    ("method", "path", "status"),
    [
        ("GET", "/jobs/unknown", 404),
        ("DELETE", "/jobs/unknown", 404),
        ("GET", "/nowhere", 404),
        ("GET", "/price", 405),
    ],
)
def test_routing_errors_are_problem_documents(service, method, path, status):
    reply = service.http.request(method, path)
    assert (reply.json()["status"], reply.headers["content-type"]) == (status, "application/problem+json")


def test_health_and_capabilities(service):
    assert service.http.get("/health").json() == {"status": "alive"}
    capabilities = service.http.get("/capabilities").json()
    asian = next(offer for offer in capabilities["offers"] if offer["variant"] == "asian")
    assert "geometric" in asian["controls"]
    assert capabilities["limits"]["assets"] == 100


def test_docs_need_no_other_host(service):
    links = re.findall(r'(?:src|href)="([^"]+)"', service.http.get("/docs").text)
    assert len(links) >= 2
    assert all(link.startswith("/") and service.http.get(link).is_success for link in links)


def test_the_committed_schema_is_current(service):
    committed = json.loads((OPENAPI / "openapi.json").read_text())
    assert service.http.get("/openapi.json").json() == committed, "run scripts/openapi"


@pytest.mark.parametrize("file", sorted((OPENAPI / "examples").glob("*.json")), ids=lambda file: file.stem)
def test_examples_price(service, file):
    request = json.loads(file.read_text())
    with quietpath.Client(service.url) as client:
        result = client.wait(client.submit(request)).result
    assert result.rms_error < 0.01 if isinstance(result, quietpath.Calibration) else result.converged
