"""Invalid bodies within the limits of size, each made to cost a parser as much as it can."""

import json

from quietpath.api.limits import LIMITS
from tests.support import ASIAN_MODEL, MAX_CALL, asian, max_call_model

SMALL = {"model": ASIAN_MODEL, "product": asian(), "paths": 1000}


def _text(value):
    return json.dumps(value, separators=(",", ":"))


def _with_volatility(volatility):
    return _text(
        SMALL | {"model": ASIAN_MODEL | {"spot": [50] * 100, "correlation": 0, "volatility": volatility}}
    )


def _requests():
    times = [round(day / 100, 2) for day in range(1, 2501)]
    curve = {"times": times, "values": [1] * len(times)}
    yield "bad list entries", _with_volatility([{"times": [""] * 3000, "values": [""] * 3000}] * 100)
    yield "bad in its last entry", _with_volatility([curve] * 99 + [curve | {"values": [1] * 2499 + [0]}])
    yield "unknown fields", _text(SMALL | {f"{number:x}": 0 for number in range(200_000)})
    yield "empty lists", _text(SMALL | {"greeks": [[]] * 690_000})
    yield "empty objects", _text(SMALL | {"model": ASIAN_MODEL | {"dividends": [{}] * 49_000}})
    yield "numbers", _text(SMALL | {"greeks": [0] * 1_040_000})
    yield "escapes", _text(SMALL | {"seed": ["\\"] * 400_000 + [[]] * 20})
    yield "nesting", "[" * 1_000_000 + "]" * 1_000_000
    policy = {"type": "longstaff_schwartz", "training_paths": 2_000_000}
    yield (
        "short, too large to train",
        _text({"model": max_call_model(100), "product": MAX_CALL, "policy": policy}),
    )
    yield "short, with unknown fields", _text(SMALL | {f"field{number}": 0 for number in range(19)})
    yield "short, bad in its last entry", _text(SMALL | {"product": asian(fixings=times)})


def costly_bodies():
    """Each one's name, route and body: alone, and as many times as a batch can hold."""
    for name, text in _requests():
        assert len(text) <= LIMITS.body_bytes, name
        yield name, ("/price", text)
        count = min(LIMITS.batch_body_bytes // (len(text) + 20), LIMITS.batch_requests)
        yield f"{name}, in a batch", ("/batch", '{"requests":[' + ",".join([text] * count) + "]}")
    yield "too many items", ("/batch", '{"requests":[' + "[]," * 5_000_000 + "[]]}")
    yield "one huge item", ("/batch", '{"requests":[[' + "{}," * 5_000_000 + "{}]]}")
