"""POST /calibrate is a job like any other."""

import asyncio
import json

import pytest

import quietpath
from quietpath.quotes.calibration import admitted_calibration
from quietpath_workers.records import NewJob
from tests.markets import chain, market_of
from tests.smiles import local_volatility

CHAIN = chain(2, 7)
CHAIN["quotes"][0] |= {"bid": 0, "ask": 0}
REQUEST = {"model": local_volatility(CHAIN), "reference": "fit"}


@pytest.mark.long_unless(kind="local_volatility")
@pytest.mark.parametrize("kind", ["local_volatility", "heston"])
def test_a_fit_is_the_library_s_and_is_read_wherever_jobs_are(service, kind):
    request = REQUEST | {"model": REQUEST["model"] | {"type": kind}}
    with quietpath.Client(service.url) as client:
        job = client.wait(client.submit(request))
        assert job.result == quietpath.calibrate(request)
        assert job.result.quotes[0].dropped
        assert job in client.jobs(limit=20)
        assert quietpath.Job.model_validate_json(job.to_json()) == job
        assert client.calibrate(client.request_of(job)) == job.result
        assert client.calibrate(quietpath.CalibrateRequest(**request)) == job.result
    reserved = NewJob.of_calibration(admitted_calibration(request)).result_bytes
    assert len(job.result.to_json()) < reserved


def test_a_kept_market_is_fitted_once_for_its_prices_too(service):
    async def fit_and_price():
        async with quietpath.AsyncClient(service.url) as client:
            made = await client.put_market("to-fit", market_of(chain(3, 5), 2))
            fit = await client.calibrate({"market": "to-fit", "assets": ["A1"]})
            assert (fit.market, fit.assets) == (made, ["A1"])
            call = {"type": "vanilla", "option": "call", "strike": 100, "maturity": 1}
            plain = {"product": call, "technique": "plain", "paths": 256}
            result = await client.price({"market": "to-fit", "assets": ["A1"]} | plain)
            await client.delete_market("to-fit")
            return result

    assert asyncio.run(fit_and_price()).cache.status == "hit"


def test_bad_quotes_are_refused_at_once(service):
    request = json.loads(json.dumps(REQUEST))
    request["model"]["surface"]["quotes"][3]["strike"] = -1
    reply = service.http.post("/calibrate", json=request)
    assert (reply.status_code, reply.json()["errors"][0]["field"]) == (422, "model.surface.quotes.3.strike")
