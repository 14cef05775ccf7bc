"""Portfolios and repricing, on real workers."""

import asyncio

import pytest

import quietpath
from tests.books import FIVE_ASSETS, GRID, mixed_book, position
from tests.processes import Service
from tests.support import asian, black_scholes, heston, numbers, product
from tests.timing import stopped_midway

SMALL = {"model": FIVE_ASSETS, "positions": mixed_book(4), "scenarios": GRID[:2], "greeks": ["delta"]}
SLICED = {"model": FIVE_ASSETS, "positions": mixed_book(40), "scenarios": GRID[::4], "tolerance": 12}
ENDLESS = {"model": heston(), "positions": [position(asian(100))], "tolerance": 1e-6, "max_seconds": 3600}


def test_the_route_and_both_clients_give_the_library_s_bits(service):
    async def awaited():
        async with quietpath.AsyncClient(service.url) as client:
            return await client.portfolio(SMALL)

    with quietpath.Client(service.url) as client:
        typed = quietpath.PortfolioRequest.model_validate(SMALL | {"reference": "book 7"})
        job = client.wait(client.submit(typed))
        results = [
            service.price(SMALL, "/portfolio"),
            client.portfolio(SMALL),
            job.result,
            asyncio.run(awaited()),
        ]
    assert job.reference == "book 7"
    assert [numbers(each) for each in results] == [numbers(quietpath.portfolio(SMALL))] * 4


@pytest.mark.long
def test_slices_on_two_workers_give_the_bits_of_one_process(service):
    assert numbers(service.price(SLICED, "/portfolio")) == numbers(quietpath.portfolio(SLICED))


def test_progress_and_cancelling(service):
    job_id = service.submit(ENDLESS, "/portfolio")
    progress = service.under_way(job_id).progress
    assert 0 < progress.fraction < 1 and progress.price.std_error > 0
    assert service.http.delete(f"/jobs/{job_id}").json()["status"] == "cancelled"


def test_a_refusal_names_the_position(service):
    reply = service.http.post("/portfolio", json=SMALL | {"positions": [position(asian())]})
    assert (reply.status_code, reply.json()["errors"][0]["field"]) == (422, "positions.0.assets")


@pytest.mark.long
def test_a_portfolio_survives_its_worker():
    with Service(workers=1) as service:
        with stopped_midway(service, SLICED, "/portfolio") as (job, request, victims):
            for victim in victims:
                victim.kill()
        assert numbers(service.result(job.id)) == numbers(quietpath.portfolio(request))
        assert "quietpath_task_retries_total" in service.http.get("/metrics").text


@pytest.mark.long
def test_workers_anchor_reprice_and_repeat_to_the_library_s_bits(service):
    """The steps are exact, since the noise of a check on them may leave an anchor no room."""
    lookback = product("lookback", monitoring=100)
    first = {"model": black_scholes(), "product": lookback, "tolerance": 0.0015, "seed": 19}
    requests = [first, first | {"model": black_scholes(100.4)}, first]
    results = [service.price(each) for each in requests]
    assert [each.cache.status for each in results] == ["miss", "nearby", "hit"]
    assert [numbers(each) for each in results] == [numbers(quietpath.price(each)) for each in requests]
    assert {"anchor", "result"} <= {each["kind"] for each in service.http.get("/cache").json()["artifacts"]}
