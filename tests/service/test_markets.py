"""Markets that the service keeps, and the requests that name them."""

import asyncio
import dataclasses
import datetime
import json
import uuid
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

import quietpath
from quietpath.api.limits import LIMITS
from quietpath_app import market_lookups, market_revisions
from quietpath_app.access import Keys
from quietpath_app.api import create_app
from quietpath_workers import markets
from quietpath_workers.market_records import market_key
from quietpath_workers.settings import Backend, connect
from tests.markets import chain, market_of
from tests.processes import Service, bearer
from tests.smiles import SKEW
from tests.support import numbers, product
from tests.timing import workers_paused

MARKET = {
    "valuation_date": "2027-01-04",
    "rate": 0.03,
    "assets": {
        "SPX": {"spot": 100, "dividend_yield": 0.01, "surface": SKEW, "history": {"2026-12-31": 99}},
        "NDX": {"spot": 200, "volatility": 0.25},
        'A "B".é': {"spot": 50, "volatility": 0.3},
    },
    "correlation": {"SPX": {"NDX": 0.9}},
}
CALL = {"market": "eod", "assets": ["NDX"], "product": product("vanilla", strike=200), "cache": "off"}
BASKET = CALL | {"assets": ["NDX", "SPX"], "product": product("basket", combine="sum"), "paths": 512}
ONCE = {"idempotency-key": "once"}


def tick(spot, asset="NDX"):
    return {"assets": {asset: {"spot": spot}}}


def fields(reply):
    return reply.status_code, [each["field"] for each in reply.json().get("errors", [])]


def api_of(redis_url, keys=None):
    """Return an API in this process, with no workers."""
    app = httpx.ASGITransport(create_app(Backend(redis_url), keys or Keys()))

    async def answer(request):
        reply = await app.handle_async_request(request)
        return httpx.Response(reply.status_code, headers=reply.headers, content=await reply.aread())

    transport = httpx.MockTransport(lambda request: asyncio.run(answer(request)))
    return httpx.Client(transport=transport, base_url="http://localhost")


@pytest.fixture
def api(redis_url):
    api = api_of(redis_url)
    assert api.put("/markets/eod", json=MARKET).json() == {"name": "eod", "version": 1}
    return api


@pytest.fixture
def client(service):
    with quietpath.Client(service.url) as client:
        yield client


@pytest.fixture
def name(client):
    """That of a market of the test's own, on the shared service."""
    client.put_market(name := uuid.uuid4().hex, MARKET)
    yield name
    client.delete_market(name)


def written_market(api, job):
    return api.get(f"/jobs/{job['id']}/request").json()["market"]


def test_a_market_is_read_as_it_was_put_and_no_version_repeats(api):
    shown = api.get("/markets/eod").json()
    assert shown == MARKET | {"name": "eod", "version": 1}
    assert api.put("/markets/copy", json=shown).json() == {"name": "copy", "version": 1}
    assert api.put("/markets/eod", json=shown | tick(1) | {"correlation": None}).json()["version"] == 2
    assert api.get("/markets/eod").json()["assets"] == {"NDX": {"spot": 1}}
    assert api.delete("/markets/eod").json() == {"name": "eod", "version": 2}
    assert api.get("/markets").json() == {"markets": [{"name": "copy", "version": 1}]}
    for method in ("GET", "PATCH", "DELETE"):
        assert api.request(method, "/markets/eod", json=tick(1)).status_code == 404
    assert fields(api.post("/price", json=CALL)) == (422, ["market"])
    assert api.put("/markets/eod", json=MARKET).json()["version"] == 3


def test_no_version_repeats_after_its_name_is_forgotten(api, redis_url):
    api.delete("/markets/eod")
    connect(redis_url).zadd("qp:markets-deleted:", {f"old{number}": 5 for number in range(999)})
    api.put("/markets/other", json=MARKET)
    api.delete("/markets/other")
    assert connect(redis_url).zcard("qp:markets-deleted:") == 1000
    assert api.put("/markets/eod", json=MARKET).json()["version"] == 3


PATCHES = [
    tick(201),
    {"assets": {"SPX": {"history": {"2026-12-31": None, "2027-01-01": 98}, "dividend_yield": None}}},
    {"assets": {"SPX": {"surface": {"times": [0.5, 2]}}, "RTY": {"spot": 20}}},
    {"correlation": {"RTY": {"SPX": 0.8}, "SPX": {"NDX": 0.7}}},
    {"assets": {"RTY": None}, "correlation": {"RTY": None}},
    {"rate": {"times": [1], "discount_factors": [0.97]}, "calendar": "XNYS"},
    {"correlation": 0.5},
    tick(202),
    {"correlation": {"NDX": {"SPX": 0.6}}},
    {"correlation": None},
    {},
]


def test_each_patch_gives_what_merging_it_into_the_whole_would(api, redis_url):
    expected, as_a_patch = MARKET, {"content-type": "application/merge-patch+json"}
    for version, patch in enumerate(PATCHES, 2):
        assert api.patch("/markets/eod", json=patch, headers=as_a_patch).json()["version"] == version
        expected = market_revisions.merge_patch(expected, patch)
        assert api.get("/markets/eod").json() == expected | {"name": "eod", "version": version}
    assert expected["assets"]["SPX"]["history"] == {"2027-01-01": 98}
    api.put("/markets/new", json=expected)
    patched, put = (connect(redis_url).hget(market_key("", each), "size") for each in ("eod", "new"))
    assert patched == put


INVALID = [
    (tick(-1), "market.assets.NDX.spot"),
    (tick(None), "market.assets.NDX.spot"),
    ({"assets": {"NDX": {"spot": 1}, "SPX": {"sigma": 0.2}}}, "market.assets.SPX.sigma"),
    ({"assets": {"NEW": {"volatility": 0.2}}}, "market.assets.NEW.spot"),
    ({"assets": {"NDX": 5}}, "market.assets.NDX"),
    ({"assets": {"NDX": None}}, "market.correlation.SPX.NDX"),
    ({"assets": dict.fromkeys(MARKET["assets"]), "correlation": None}, "market.assets"),
    ({"assets": {"SPX": {"surface": {"times": [-2, -1]}}}}, "market.assets.SPX.surface"),
    ({"assets": {"\ud800": {"spot": 1}}}, "market.assets"),
    ({"assets": None}, "market.assets"),
    ({"correlation": {"NDX": {"SPX": 0.1}}}, "market.correlation.SPX.NDX"),
    ({"rate": None}, "market.rate"),
    ({"rate": {"times": ["2027-06-01"], "values": [0.03]}, "valuation_date": None}, "market.rate.times"),
    ({"spot": 1}, "market.spot"),
    ([], "market"),
]


def test_an_invalid_patch_changes_nothing_and_names_its_field(api):
    before = api.get("/markets/eod").json()
    for patch, field in INVALID:
        text, headers = json.dumps(patch), {"content-type": "application/json"}
        status, [named] = fields(api.patch("/markets/eod", content=text, headers=headers))
        assert (status, named[: len(field)]) == (422, field), patch
    assert api.get("/markets/eod").json() == before
    assert fields(api.put("/markets/a b", json=MARKET)) == (422, ["name"])
    assert api.patch("/markets/eod", content="{}").status_code == 415


@pytest.fixture
def checked(monkeypatch):
    """The assets that have been checked since it was last emptied."""
    names, check = [], market_revisions.check_assets
    monkeypatch.setattr(
        market_revisions, "check_assets", lambda market, some: names.extend(some) or check(market, some)
    )
    return names


def test_a_tick_and_a_request_touch_only_their_own_assets(api, redis_url, checked):
    connect(redis_url).hset(market_key("", "eod"), 'asset:"SPX"', "not JSON")
    assert api.patch("/markets/eod", json=tick(201)).is_success
    assert api.patch("/markets/eod", json={"correlation": {"SPX": {"NDX": 0.8}}}).is_success
    assert checked == ["NDX"]
    assert api.post("/price?wait=0", json=CALL).status_code == 202
    assert connect(redis_url).hget(market_key("", "eod"), 'asset:"SPX"') == b"not JSON"


def test_a_patch_that_is_overtaken_is_applied_again_and_checks_only_what_changed(
    api, redis_url, checked, monkeypatch
):
    other, write = api_of(redis_url), markets.MarketStore.write

    def overtaken(*arguments):
        monkeypatch.setattr(markets.MarketStore, "write", write)
        other.patch("/markets/eod", json=tick(201))
        checked.clear()
        return write(*arguments)

    monkeypatch.setattr(markets.MarketStore, "write", overtaken)
    assert api.patch("/markets/eod", json={"rate": 0.04}).json()["version"] == 3
    market = api.get("/markets/eod").json()
    assert (market["rate"], market["assets"]["NDX"]["spot"], checked) == (0.04, 201, ["NDX"])


def test_a_late_retry_of_a_change_undoes_nothing(api):
    first = api.patch("/markets/eod", json=tick(201), headers=ONCE).json()
    api.patch("/markets/eod", json=tick(202))
    assert api.patch("/markets/eod", json=tick(201), headers=ONCE).json() == first
    assert api.patch("/markets/eod", json=tick(203), headers=ONCE).status_code == 409
    assert api.get("/markets/eod").json()["assets"]["NDX"]["spot"] == 202
    deletions = [api.delete("/markets/eod", headers={"idempotency-key": "gone"}) for _ in range(2)]
    assert [each.json() for each in deletions] == [{"name": "eod", "version": 3}] * 2


def test_a_retry_gets_its_first_jobs_whatever_the_market_has_become(api):
    batch = {"requests": [CALL | {"assets": ["RTY"]}, CALL]}

    def send():
        single = api.post("/price?wait=0", json=CALL, headers=ONCE)
        several = api.post("/batch?wait=0", json=batch, headers={"idempotency-key": "many"})
        return single.json(), several.json()

    first = send()
    assert [job["status"] for job in first[1]["jobs"]] == ["failed", "queued"]
    swap = {"assets": {"NDX": None, "RTY": {"spot": 20, "volatility": 0.2}}, "correlation": None}
    for method, body in (("PATCH", tick(201)), ("PATCH", swap), ("DELETE", None)):
        assert api.request(method, "/markets/eod", json=body).is_success
        assert send() == first


def test_a_batch_sees_one_version(api, redis_url, monkeypatch):
    other, look_up = api_of(redis_url), market_lookups.BatchLookup.__call__

    def then_tick(*arguments):
        found = look_up(*arguments)
        other.patch("/markets/eod", json=tick(101, "SPX"))
        return found

    monkeypatch.setattr(market_lookups.BatchLookup, "__call__", then_tick)
    jobs = api.post("/batch?wait=0", json={"requests": [CALL, BASKET]}).json()["jobs"]
    assert [written_market(api, job)["version"] for job in jobs] == [1, 1]
    assert written_market(api, jobs[1])["assets"]["SPX"]["spot"] == 100


def test_jobs_share_an_asset_which_outlives_the_last_of_them(api, redis_url):
    redis = connect(redis_url)
    jobs = api.post("/batch?wait=0", json={"requests": [CALL, CALL]}).json()["jobs"]
    [key] = redis.keys("qp:asset:*")
    api.delete(f"/jobs/{jobs[0]['id']}")
    assert redis.ttl(key) == -1
    api.delete(f"/jobs/{jobs[1]['id']}")
    assert redis.ttl(key) > 0
    assert written_market(api, jobs[0])["assets"] == {"NDX": MARKET["assets"]["NDX"]}
    api.post("/price?wait=0", json=CALL)
    assert (redis.keys("qp:asset:*"), redis.ttl(key)) == ([key], -1)


def test_no_other_key_can_tell_that_a_market_is_there(redis_url):
    api = api_of(redis_url, Keys(["mine", "theirs"], ["admin"]))

    def attempts():
        calls = [
            ("GET", "/markets", None),
            ("POST", "/price", CALL),
            ("POST", "/calibrate", {"market": "eod"}),
        ]
        calls += [(method, "/markets/eod", tick(1)) for method in ("GET", "PATCH", "DELETE")]
        return [
            api.request(method, path, json=body, headers=bearer(key)).text
            for method, path, body in calls
            for key in ("theirs", "admin")
        ]

    before = attempts()
    api.put("/markets/eod", json=MARKET, headers=bearer("mine") | ONCE)
    job = api.post("/price?wait=0", json=CALL, headers=bearer("mine")).json()
    assert attempts() == before
    assert api.get(f"/jobs/{job['id']}/request", headers=bearer("admin")).status_code == 404
    theirs = api.put("/markets/eod", json={"rate": 0} | tick(1), headers=bearer("theirs") | ONCE)
    assert theirs.json()["version"] == 1
    assert api.get("/markets/eod", headers=bearer("mine")).json()["assets"] == MARKET["assets"]
    assert api.get("/markets").status_code == 401


def test_the_limits(redis_url, monkeypatch):
    limits = dataclasses.replace(LIMITS, markets=2, market_bytes=1000, batch_market_bytes=2000)
    for module in (markets, market_lookups):
        monkeypatch.setattr(module, "LIMITS", limits)
    api = api_of(redis_url)
    replies = [api.put(f"/markets/{name}", json=MARKET) for name in ("eod", "b", "c", "eod")]
    assert list(map(fields, replies)) == [(200, []), (200, []), (422, ["name"]), (200, [])]
    history = {f"2025-01-{day:02}": 100.123456789 for day in range(1, 32)}
    too_long = api.patch("/markets/eod", json={"assets": {"NDX": {"history": history}}})
    assert fields(too_long) == (422, ["market"])
    too_many = {"assets": {str(number): {"spot": 1} for number in range(LIMITS.market_assets - 2)}}
    assert fields(api.patch("/markets/eod", json=too_many)) == (422, ["market.assets"])
    assert api.post("/batch?wait=0", json={"requests": [CALL] * 50}).status_code == 413


def test_a_full_redis_takes_no_market_but_lets_one_be_deleted(api, redis_url):
    redis = connect(redis_url)
    used = redis.info("memory")["used_memory"]
    redis.config_set("maxmemory", 10 * used)
    redis.set("qp:reserved", 9 * used)  # as if for the results of open jobs
    assert api.put("/markets/new", json=MARKET).status_code == 503
    redis.config_set("maxmemory", used // 2)
    assert api_of(redis_url).delete("/markets/eod").is_success


def test_a_market_of_a_later_format_is_refused_and_left_alone(api, redis_url):
    connect(redis_url).hset(market_key("", "eod"), "format", 2)
    replies = [
        api.request(method, "/markets/eod", json=MARKET) for method in ("GET", "PUT", "PATCH", "DELETE")
    ]
    for reply in (*replies, api.post("/price", json=CALL)):
        assert (reply.status_code, "later release" in reply.json()["detail"]) == (409, True)


def test_a_job_prices_the_market_as_it_stood_and_its_request_gives_the_same_bits(service, client, name):
    request = BASKET | {"market": name, "sensitivities": True, "reference": "é"}
    with workers_paused(service):
        job = client.submit(request)
        assert client.patch_market(name, tick(300)).version == 2
    job = client.wait(job)
    in_place = request | {"market": MARKET | {"name": name, "version": 1}}
    assert numbers(job.result) == numbers(quietpath.price(in_place))
    assert (job.result.market.version, job.version) == (
        1,
        service.http.get("/openapi.json").json()["info"]["version"],
    )

    written = client.request_of(job)
    assert (written["reference"], set(written["market"]["assets"])) == ("é", {"SPX", "NDX"})
    assert numbers(client.price(written)) == numbers(job.result)
    assert client.price(request).price.value > job.result.price.value


def test_every_route_takes_a_kept_market(client, name):
    call = CALL | {"market": name}
    value = client.price(call).price.value
    assert client.greeks(call).price.value == pytest.approx(value)
    assert client.batch([call])[0].result.price.value == value
    position = {"product": call["product"], "assets": ["NDX"], "quantity": 2}
    total = client.portfolio(
        {"market": name, "positions": [position], "scenarios": [{"spot": {"SPX": -0.1}}]}
    )
    assert (total.price.value, total.scenarios[0].change.value) == pytest.approx((2 * value, 0))


def test_the_client_s_methods(client, name):
    closes = {datetime.date(2026, 12, 30): 199}
    assert (
        client.patch_market(name, {"assets": {"NDX": {"history": closes, "volatility": None}}}).version == 2
    )
    assert client.market(name)["assets"]["NDX"] == {"spot": 200, "history": {"2026-12-30": 199}}
    assert client.put_market(name, client.market(name)) in client.markets()
    with pytest.raises(quietpath.InvalidRequestError, match="name: "):
        client.delete_market("../cache")


@pytest.mark.long
def test_patches_through_several_processes_lose_nothing_and_no_job_sees_half_of_one(redis_url):
    def work(service, month):
        with quietpath.Client(service.url) as client:
            versions = []
            for day in range(1, 11):
                spot = 100 + month + day / 100
                changes = {"spot": spot, "history": {f"2026-{month:02}-{day:02}": spot}}
                versions.append(
                    client.patch_market("eod", {"assets": {"SPX": changes, "NDX": changes}}).version
                )
                assets = client.request_of(client.submit(BASKET))["market"]["assets"]
                assert assets["SPX"]["spot"] == assets["NDX"]["spot"]
            return versions

    flags = "--redis-url", redis_url
    with Service(*flags, workers=0) as first, Service(*flags, workers=0) as second:
        first.http.put("/markets/eod", json=MARKET)
        with ThreadPoolExecutor(6) as threads:
            made = threads.map(work, [first, second] * 3, range(1, 7))
            assert sorted(version for each in made for version in each) == list(range(2, 62))
        assert len(second.http.get("/markets/eod").json()["assets"]["NDX"]["history"]) == 60


@pytest.mark.long
def test_a_market_outlasts_kill_9_of_the_service_and_of_its_redis(tmp_path):
    with Service("--data-dir", tmp_path, workers=0) as service:
        service.http.put("/markets/eod", json=MARKET)
        assert service.http.patch("/markets/eod", json=tick(201)).is_success
        [server] = [child for child in service.descendants() if child.name() == "valkey-server"]
        server.kill()
        service.process.kill()
        service.process.wait(30)
        service.start()
        market = service.http.get("/markets/eod").json()
    assert market == market_revisions.merge_patch(MARKET, tick(201)) | {"name": "eod", "version": 2}


@pytest.mark.long
def test_a_market_of_fifty_long_chains_is_taken_and_a_book_s_mistakes_on_it_are_each_named(api):
    market = market_of(chain(10, 55), 50)
    assert json.dumps(market).count("{") > LIMITS.lists_and_objects
    assert api.put("/markets/eod", json=market).is_success
    assert api.get("/markets/eod").json()["assets"] == market["assets"]
    mistaken = CALL | {"assets": ["A7"], "product": product("vanilla", maturity=-1)}
    jobs = api.post("/batch?wait=0", json={"requests": [mistaken] * 50}).json()["jobs"]
    assert {job["error"]["errors"][0]["field"] for job in jobs} == {"product.maturity"}
