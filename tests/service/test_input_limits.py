"""Bodies and connections that are meant to cost more than they should."""

import hashlib
import json
import re
import socket

import pytest
from hypothesis import given
from hypothesis import strategies as st

from quietpath import CompareRequest, PriceRequest, QuietpathError
from quietpath_app.connections import HEAD_BYTES
from quietpath_app.json_outline import batch_items
from quietpath_app.submissions import read_batch
from tests.costly_bodies import SMALL, costly_bodies
from tests.processes import Service

JSON = {"content-type": "application/json"}
VALUES = st.recursive(
    st.none() | st.integers() | st.text('\\"[]{},:é '),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text('\\"[,'), inner, max_size=3),
    max_leaves=8,
)


@pytest.fixture(scope="module")
def no_workers():
    """Its jobs stay queued, at no cost."""
    with Service(workers=0) as running:
        yield running


@given(st.lists(VALUES, min_size=1, max_size=5), st.sampled_from([None, 1]), st.integers(0, 60))
def test_a_batch_is_cut_where_a_parser_would_cut_it(items, indent, offset):
    text = json.dumps({"requests": items}, indent=indent, ensure_ascii=False).encode()
    text = b" " * ((1 << 18) - offset) + text  # across the edge of a chunk
    assert [json.loads(text[place]) for place in batch_items(text)] == items


@pytest.mark.parametrize(
    ("text", "status"),
    [
        ('{"requests": [{}', 400),
        ('{"requests": [{}]', 400),
        ('{"requests": [{},]}', 400),
        ('{"requests": [{} {}]}', 400),
        ('{"requests": [{}}}', 400),
        ('{"requests": [{}]} []', 400),
        ("", 400),
        ('{"requests": [ ]}', 422),
        ('{"requests": {"a": 1, "b": 2}}', 422),
        ('{"other": [1], "requests": [{}]}', 422),
        ('{"requests": [{}], "requests": [{}]}', 422),
        ("[[1]]", 422),
    ],
)
def test_a_malformed_batch_is_refused_whole(text, status):
    with pytest.raises(QuietpathError) as refusal:
        read_batch(text.encode(), fingerprint=False)
    assert refusal.value.status == status


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_batch_s_fingerprint_is_the_one_that_earlier_releases_stored(encoding):
    body = {"requests": [SMALL, {"b": "é", "a": 1.0}]}
    stored = hashlib.sha256(json.dumps(["/batch", body], sort_keys=True).encode()).hexdigest()
    assert read_batch(json.dumps(body, indent=1).encode(encoding), fingerprint=True).fingerprint == stored


def test_every_list_of_a_request_stops_at_its_first_bad_entry():
    def lists(schema):
        members = schema.values() if isinstance(schema, dict) else schema if isinstance(schema, list) else ()
        own = [schema] if isinstance(schema, dict) and schema.get("type") == "list" else []
        return own + [found for member in members for found in lists(member)]

    found = lists([PriceRequest.__pydantic_core_schema__, CompareRequest.__pydantic_core_schema__])
    assert len(found) > 20
    assert all(schema.get("fail_fast") and schema.get("max_length") for schema in found)


@pytest.mark.long
def test_costly_bodies_get_short_refusals_and_make_no_job(no_workers):
    earlier_jobs = no_workers.http.get("/jobs").json()["jobs"]
    for name, (route, body) in costly_bodies():
        reply = no_workers.http.post(route, content=body, headers=JSON)
        statuses = {job["status"] for job in reply.json().get("jobs", ())}
        assert reply.status_code in (413, 422) or statuses == {"failed"}, name
        assert len(reply.content) < 4 << 20, name
    assert no_workers.http.get("/jobs").json()["jobs"] == earlier_jobs


def test_a_batch_item_has_a_single_request_s_limits(service):
    nested = SMALL | {"seed": json.loads("[" * 12 + "]" * 12)}
    requests = [SMALL | {"seed": "x" * (2 << 20)}, nested, SMALL | {"seed": [[]] * 50_000}, SMALL]
    *refused, priced = service.http.post("/batch?wait=60", json={"requests": requests}).json()["jobs"]
    assert ([job["error"]["status"] for job in refused], priced["status"]) == ([413, 422, 422], "succeeded")


def opened(service, data):
    connection = socket.create_connection(("127.0.0.1", service.port), timeout=30)
    connection.sendall(data)
    return connection


def until_closed(connection):
    with connection, connection.makefile("rb") as replies:
        return replies.read()


def test_a_head_has_a_limit(service):
    head = b"GET /health HTTP/1.1\r\nconnection: close\r\nx-filler: " + b"x" * (HEAD_BYTES - 100)
    assert until_closed(opened(service, head + b"\r\n\r\n")).startswith(b"HTTP/1.1 200")
    assert until_closed(opened(service, head + b"x" * 100)).startswith(b"HTTP/1.1 431")


# As Java's HttpClient sends it by default.
H2C_OFFER = (
    b"Connection: Upgrade, HTTP2-Settings\r\n"
    b"HTTP2-Settings: AAEAAEAAAAIAAAAAAAMAAAAAAAQBAAAAAAUAAEAAAAYABgAA\r\n"
    b"Upgrade: h2c\r\n"
)


@pytest.mark.parametrize("offer", [H2C_OFFER, b"Connection: Upgrade\r\nUpgrade: websocket\r\n"], ids=range(2))
@pytest.mark.parametrize("is_chunked", [False, True])
def test_an_offer_of_another_protocol_is_declined_and_the_body_kept(no_workers, offer, is_chunked):
    def post(reference, further_headers=b"", padding=0):
        body = json.dumps(SMALL | {"reference": reference}).encode() + b" " * padding
        head = b"POST /price?wait=0 HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\n"
        head += offer + further_headers
        if is_chunked:
            return head + b"Transfer-Encoding: chunked\r\n\r\n", b"%x\r\n%s\r\n0\r\n\r\n" % (len(body), body)
        return head + b"Content-Length: %d\r\n\r\n" % len(body), body

    head, body = post("after its head", b"Expect: 100-continue\r\n")
    connection = opened(no_workers, head)
    assert connection.recv(100).startswith(b"HTTP/1.1 100")
    large, last = post("large", padding=3 * HEAD_BYTES), post("last", b"Connection: close\r\n")
    connection.sendall(b"".join([body, *large, *last]))
    replies = until_closed(connection)
    assert replies.count(b"HTTP/1.1 202") == 3
    assert re.findall(rb'"reference":"(.*?)"', replies) == [b"after its head", b"large", b"last"]


@pytest.mark.long
def test_stalled_connections_are_closed_and_a_held_reply_is_not(no_workers):
    post = b"POST /price HTTP/1.1\r\ncontent-type: %s\r\ncontent-length: 100\r\n\r\n{"
    stalls = {
        b"": b"",
        b"GET /health HTTP/1.1\r\nx-": b"HTTP/1.1 408",
        post % b"application/json": b"HTTP/1.1 408",
        post % b"text/plain": b"HTTP/1.1 415",
        b"GET /health HTTP/1.1\r\n\r\nGET /hea": b"HTTP/1.1 200",
    }
    connections = [opened(no_workers, data) for data in stalls]
    held = no_workers.http.post("/price?wait=11", json=SMALL)
    assert no_workers.http.delete(held.headers["location"]).json()["status"] == "cancelled"
    assert [until_closed(connection)[:12] for connection in connections] == list(stalls.values())
    assert "Traceback" not in no_workers.log
