"""Random requests beside one another: repriced from an anchor, or as a portfolio's scenario."""

import contextlib
import random
from unittest import mock

import numpy as np

import quietpath
from quietpath.api.models.reshaping import after_moves
from quietpath.artifacts.memory import MemoryStore
from quietpath.engine import local, reuse
from quietpath.engine.legs import repricing
from quietpath.planning.timeline import build_timeline
from tests.sweep.families import FAMILIES
from tests.sweep.trials import truth_of

_COLD_NANOSECONDS = 4e9


@contextlib.contextmanager
def anchoring_every_run():
    """As if each cold run were costly, so that quick requests can test repricing."""
    with (
        mock.patch.object(reuse, "_COSTLY_NANOSECONDS", 0),
        mock.patch.object(repricing, "cold_cost", return_value=_COLD_NANOSECONDS),
        mock.patch.object(local, "STORE", MemoryStore(256 << 20)),
    ):
        yield


def random_move(request, deviations):
    """A scenario of up to so many deviations of the spot, and as large a share of the volatility."""
    case = build_timeline(quietpath.PriceRequest.model_validate(request)).case
    desk, volatility = random.Random(request["seed"]), float(case.market.average(case.maturity)[2].min())
    reach = deviations * min(volatility * case.maturity**0.5, 0.2)
    spots = [desk.uniform(-reach, reach) for _ in range(case.assets)]
    return {
        "spot": spots if case.assets > 1 else spots[0],
        "volatility": desk.uniform(0, deviations) * min(volatility, 0.15) / 2,
        "rate": desk.uniform(0, deviations) * min(0.02, reach / case.maturity),
    }


def moved(request, move):
    model = after_moves(quietpath.PriceRequest.model_validate(request).model, **move)
    fields = model.model_dump(mode="json", exclude_none=True)
    return request | {"model": {name: fields[name] for name in request["model"]}}


def _with_its_terms(request):
    """A note's levels must not follow the spots."""
    if request["product"]["type"] != "autocallable":
        return request
    return request | {"product": {"initial": request["model"]["spot"]} | request["product"]}


def repricing_trial(family, seed, number, with_greeks=False, folder=None, **options):
    """As `trials.trial`, after a cold run in a nearby market."""
    request = FAMILIES[family].request(family, seed, number)
    truth = truth_of(family, request, folder, with_greeks)
    request = _with_its_terms(request) | {"cache": "nearby"} | options
    if with_greeks:
        request["greeks"] = sorted({name.split(".")[0] for name in truth} - {"price", "cross_gamma"})
    with anchoring_every_run():
        quietpath.price(moved(request, random_move(request, 0.1)))
        result = quietpath.price(request).model_dump(exclude_none=True)
    return {"family": family, "number": number, "request": request, "truth": truth, "result": result}


def is_repriced(outcome):
    return "change_error" in outcome["result"]["diagnostics"]


def scenario_trial(family, seed, number, deviations, folder=None, **options):
    """Its `price` is the change under a random scenario. None if that would cross a barrier today."""
    request = _with_its_terms(FAMILIES[family].request(family, seed, number))
    move = random_move(request, deviations)
    after = moved(request, move)
    cases = [build_timeline(quietpath.PriceRequest.model_validate(each)) for each in (request, after)]
    if any("beyond the barrier" in warning for each in cases for warning in each.warnings):
        return None
    (before, error), (later, later_error) = (
        truth_of(family, each, folder)["price"] for each in (request, after)
    )
    book = {name: value for name, value in request.items() if name != "product"}
    book |= {"positions": [{"product": request["product"], "quantity": -2}], "scenarios": [move]}
    result = quietpath.portfolio(book | options)
    return {
        "family": family,
        "number": number,
        "request": book,
        "truth": {"price": (-2 * (later - before), 2 * float(np.add(error, later_error)))},
        "result": {"price": result.scenarios[0].change.model_dump()},
    }
