"""Pricing a family's requests, and judging each interval against its true value."""

import hashlib
import json
import time
from dataclasses import dataclass

import numpy as np

import quietpath
from tests.sweep.families import FAMILIES
from tests.sweep.scenario import true_price

MODES = ("default", "greeks", "sensitivities", "tight")
_PRINTED = 1e-12  # an exact value is given to 13 digits
_FAR = 1e6  # half-widths
_EXACT = 1e-6  # an interval narrower than this share of its value was not sampled


@dataclass(frozen=True)
class Verdict:
    family: str
    number: int
    name: str  # such as price, delta.0 or model.kappa
    miss: float  # from the interval's middle to the truth, less the oracle's own error; in half-widths
    exact: bool
    blunt: bool  # whether the oracle's error is over a third of the half-width
    # Both are in standard errors, and are None unless sampling is most of the error.
    distance: float | None  # from the value to the truth
    reach: float | None  # the half-width

    @property
    def kind(self):
        """The price, a Greek, or sensitivities."""
        return self.name.split(".")[0].replace("model", "sensitivities")


def kept(find, request, folder):
    if folder is None:
        return find(request)
    file = folder / f"{find.__name__}-{hashlib.sha256(json.dumps(request).encode()).hexdigest()[:24]}.json"
    if not file.exists():
        file.write_text(json.dumps(find(request)))
    return json.loads(file.read_text())


def truth_of(family, request, folder, with_greeks=False):
    """Return {name: (value, error)}. The Greeks take an oracle about ten times as long as the price does."""

    def price_only(request):
        return {"price": true_price(request, FAMILIES[family].oracle)}

    is_whole = with_greeks or FAMILIES[family].fitted
    return kept(FAMILIES[family].truth if is_whole else price_only, request, folder)


def trial(family, seed, number, mode, folder=None, **options):
    """One request's true values and reply, as plain data. `folder` keeps true values between runs."""
    request = FAMILIES[family].request(family, seed, number)
    truth = truth_of(family, request, folder, with_greeks=mode in ("greeks", "sensitivities"))
    if mode == "greeks":
        options["greeks"] = sorted({name.split(".")[0] for name in truth} - {"price", "cross_gamma"})
    if mode == "sensitivities":
        deltas = {name.replace("delta", "model.spot"): truth[name] for name in truth if "delta" in name}
        truth = truth | kept(FAMILIES[family].sensitivities, request, folder) | deltas
        options |= {"sensitivities": True, "greeks": ["cross_gamma"] if "cross_gamma.0.1" in truth else []}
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


def _numbered(named):
    for name, given in named.items():
        if isinstance(given, list):
            yield from _numbered({f"{name}.{index}": each for index, each in enumerate(given)})
        else:
            yield name, given


def estimates(outcome):
    """Those that have a true value."""
    result = outcome["result"]
    named = {"price": result["price"]} | result.get("greeks", {}) | result.get("sensitivities", {})
    return {name: estimate for name, estimate in _numbered(named) if name in outcome["truth"]}


def verdicts(outcome):
    for name, estimate in estimates(outcome).items():
        (truth, error), (low, high) = outcome["truth"][name], estimate["interval"]
        half_width, distance = (high - low) / 2, abs((high + low) / 2 - truth)
        distance = max(distance - error - _PRINTED * abs(truth), 0)
        exact = half_width <= _EXACT * abs(estimate["value"])
        miss = min(distance / max(half_width, 1e-300), _FAR)
        blunt, unit = 3 * error > half_width, estimate["std_error"]
        is_sampled = not exact and estimate["bias"] + error < unit / 2
        in_errors = (abs(estimate["value"] - truth) / unit, half_width / unit) if is_sampled else (None, None)
        yield Verdict(outcome["family"], outcome["number"], name, miss, exact, blunt, *in_errors)


def coverage(judged):
    return np.mean([verdict.miss <= 1 for verdict in judged])


def scatter(sampled):
    """Return the true error over the stated one. A mean distance minds heavy tails less than a variance."""
    return np.mean([verdict.distance for verdict in sampled]) / (2 / np.pi) ** 0.5


def standard_error(count):
    """Of the share that a true 95% interval covers."""
    return (0.95 * 0.05 / count) ** 0.5
