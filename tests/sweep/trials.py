"""Pricing a family's requests, and judging each interval against its true value."""

import hashlib
import json
import time
from dataclasses import dataclass

import numpy as np

import quietpath
from tests.sweep.families import FAMILIES

MODES = ("default", "greeks", "tight")
_PRINTED = 1e-12  # an exact value is given to 13 digits
_FAR = 1e6  # half-widths
_EXACT = 1e-6  # an interval narrower than this share of its value was not sampled


@dataclass(frozen=True)
class Verdict:
    family: str
    number: int
    name: str  # the price or a Greek
    miss: float  # from the interval's middle to the truth, less the oracle's own error; in half-widths
    exact: bool
    blunt: bool  # whether the oracle's error is over a third of the half-width


def truth_of(family, request, folder=None):
    if folder is None:
        return FAMILIES[family].truth(request)
    file = folder / f"{hashlib.sha256(json.dumps(request).encode()).hexdigest()[:24]}.json"
    if not file.exists():
        file.write_text(json.dumps(FAMILIES[family].truth(request)))
    return json.loads(file.read_text())


def trial(family, seed, number, mode, folder=None, **options):
    """One request's true values and reply, as plain data. `folder` keeps true values between runs."""
    request = FAMILIES[family].request(family, seed, number)
    truth = truth_of(family, request, folder)
    if mode == "greeks":
        options["greeks"] = sorted({name.split(".")[0] for name in truth} - {"price"})
    if mode == "tight":
        options["tolerance"] = (
            max(1e-3 * abs(truth["price"][0]), 1e-6 * np.mean(request["model"]["spot"])) / 10
        )
    began = time.process_time()
    result = quietpath.price(request | options).model_dump(exclude_none=True)
    found = {
        "request": request | options,
        "truth": truth,
        "result": result,
        "seconds": time.process_time() - began,
    }
    return {"family": family, "number": number, "mode": mode} | found


def estimates(result):
    found = {"price": result["price"]}
    for name, greek in result.get("greeks", {}).items():
        found |= (
            {f"{name}.{i}": each for i, each in enumerate(greek)}
            if isinstance(greek, list)
            else {name: greek}
        )
    return found


def verdicts(outcome):
    for name, estimate in estimates(outcome["result"]).items():
        (truth, error), (low, high) = outcome["truth"][name], estimate["interval"]
        half_width, distance = (high - low) / 2, abs((high + low) / 2 - truth)
        distance = max(distance - error - _PRINTED * abs(truth), 0)
        exact = half_width <= _EXACT * abs(estimate["value"])
        miss = min(distance / max(half_width, 1e-300), _FAR)
        yield Verdict(
            outcome["family"], outcome["number"], name.split(".")[0], miss, exact, 3 * error > half_width
        )


def coverage(judged):
    return np.mean([verdict.miss <= 1 for verdict in judged])


def standard_error(count):
    """Of the share that a true 95% interval covers."""
    return (0.95 * 0.05 / count) ** 0.5
