import json
import random

import pytest

from tests.scripts.generator import TOKENS
from tests.scripts.support import event, script


def post(service, request):
    """As ASCII, in which a lone surrogate can be sent."""
    headers = {"content-type": "application/json"}
    return service.http.post("/price?wait=30", content=json.dumps(request), headers=headers)


@pytest.mark.parametrize(
    "code",
    [
        *(
            "pay(",
            "import os",
            "pay(nothing)",
            "pay(1)\0",
            "pay(\ud800)",
            "pay(1, at='\\ud800')",
            "pay(\u2212)",
        ),
        *("(" * 50_000, "-" * 50_000 + "1", "1+" * 40_000 + "1", "pay(" + "9" * 50_000 + ")", "#" * 100_001),
        *([], [1], None, {"pay": 1}),
    ],
    ids=lambda code: ascii(code)[:24],
)
def test_bad_code_gets_a_422_that_names_its_event(service, code):
    reply = post(service, script("pay(1)", event(code)))
    assert (reply.status_code, reply.headers["content-type"]) == (422, "application/problem+json")
    assert reply.json()["errors"][0]["field"].startswith("product.events.1")


def test_a_soup_of_tokens_never_gets_a_5xx(service):
    rng = random.Random(0)
    for _ in range(150):
        code = rng.choice(["{}", "pay({})", "pay(1, at={})"]).format(" ".join(rng.choices(TOKENS, k=3)))
        assert post(service, script(code, technique="plain", paths=64)).status_code < 500, ascii(code)


def test_a_fault_on_a_path_fails_its_job_by_name_and_the_workers_live_on(service):
    workers = {each.pid for each in service.worker_processes()}
    job = service.job(service.submit(script("pay(1)", ["x = 1", "pay(log(S - 100))"])), wait=60)
    assert (job.status, job.error.status) == ("failed", 422)
    [error] = job.error.errors
    assert error.field == "product.events.1.code"
    assert error.message.startswith("line 2, column 5: ") and "log of" in error.message

    assert service.price(script("if S > 100: pay(log(S - 100))", technique="plain", paths=4096)).converged
    assert workers and {each.pid for each in service.worker_processes()} == workers
