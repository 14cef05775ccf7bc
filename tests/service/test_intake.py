"""Checking one key's requests never makes another key's wait."""

import asyncio
import json
import threading

import httpx

from quietpath import QuietpathError
from quietpath_app import job_routes
from quietpath_app.access import Keys
from quietpath_app.api import create_app
from quietpath_workers.settings import Backend
from tests.book.support import CALL, HEADER, ROW
from tests.processes import bearer, eventually


def test_one_key_s_slow_checks_do_not_hold_up_another_s_requests(redis_url, monkeypatch):
    """The slow checks last until the other key has its answers, so no speed is assumed."""
    begun, answered = [], threading.Event()

    def slow_check(portfolio, *_):
        begun.append(portfolio["size"])
        answered.wait()
        raise QuietpathError("Checked at last.", status=422)

    monkeypatch.setattr(job_routes, "admitted_portfolio", slow_check)
    app = create_app(Backend(redis_url), Keys(["slow", "other"]))
    padding = " " * (1 << 20)

    async def exchange(http):
        def post(key, route, body, media_type="application/json"):
            headers = bearer(key) | {"content-type": media_type}
            return asyncio.create_task(http.post(f"{route}?wait=0", content=body, headers=headers))

        bodies = ['{"size": "large"}' + padding] * 2 + ['{"size": "small"}'] * 50  # the server has 40 threads
        slow = [post("slow", "/portfolio", body) for body in bodies]
        try:
            await asyncio.to_thread(eventually, lambda: {"large", "small"} <= set(begun))
            others = asyncio.gather(
                post("other", "/book", f"{HEADER}\n{ROW}", "text/csv"),
                post("other", "/price", json.dumps(CALL)),
                post("other", "/price", json.dumps(CALL) + padding),
            )
            assert [reply.status_code for reply in await asyncio.wait_for(others, 60)] == [202] * 3
            assert begun.count("large") == 1  # which bounds the memory that one key takes
        finally:
            answered.set()
        assert {reply.status_code for reply in await asyncio.gather(*slow)} == {422}

    asyncio.run(exchange(httpx.AsyncClient(transport=httpx.ASGITransport(app), base_url="http://localhost")))
