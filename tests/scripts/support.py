"""Scripts as requests, and what they pay on a few fixed paths."""

import numpy as np
import pytest

from quietpath import InvalidRequestError, PriceRequest
from quietpath.planning.capabilities import TECHNIQUES, served
from quietpath.problem import resolve
from tests.support import black_scholes, parse


def event(code, *times):
    return {"times": list(times or [1]), "code": code}


def script(*events, assets=1, variables=None, rate=0, maturity=None, **options):
    """An event that is only code runs in a year."""
    product = {
        "type": "script",
        "variables": variables or {},
        "events": [each if isinstance(each, dict) else event(each) for each in events],
    }
    model = black_scholes([100] * assets, rate, correlation=0) if assets > 1 else black_scholes(100, rate)
    if assets > 1:
        model["correlation"] = 0.3
    return {"model": model, "product": product | ({"maturity": maturity} if maturity else {}), **options}


def admit(request):
    return parse(request, PriceRequest)


def refusal(request):
    """The one field at fault, with its message."""
    with pytest.raises(InvalidRequestError) as caught:
        admit(request)
    [error] = caught.value.errors
    return error


def techniques_for(request):
    return served(TECHNIQUES, resolve(admit(request)).case)


def simulate(request, count):
    problem = resolve(admit(request))
    return problem, problem.model.simulate(problem.draws(0, np.arange(count)))


def payoffs(request, count=16):
    problem, paths = simulate(request, count)
    return problem.product.payoff(paths)
