"""Steps that share a table of local volatility, on surfaces that change quickly in time."""

import numpy as np
import pytest

from quietpath import PriceRequest
from quietpath.problem import resolve
from tests.notes import script
from tests.support import price

TIMES = [1.9, 2]


def rising(early, late):
    surface = {"kind": "local", "times": TIMES, "strikes": [80, 120], "volatilities": [early, late]}
    return {"type": "local_volatility", "spot": 100, "rate": 0, "surface": surface}


def last_days_call(other_dates):
    """A call that starts half a week from the end. Its other dates only make the steps short."""
    events = (other_dates, "pass"), ([1.99], "strike = S"), ([2], "pay(max(S - strike, 0))")
    return script(*events, maturity=2, strike=0)


@pytest.mark.parametrize("other_dates", [1, 2000])
def test_each_step_keeps_its_own_variance(other_dates):
    moments = np.linspace(1.99, 2, 1001)
    variance = np.trapezoid(np.interp(moments, TIMES, [0.1, 0.8]) ** 2, moments)
    request = {"model": rising([0.1, 0.1], [0.8, 0.8]), "product": last_days_call(other_dates)}
    problem = resolve(PriceRequest.model_validate(request))
    paths = problem.diffusion.simulate(np.zeros((problem.steps, 1, 2)))
    is_late = problem.timeline.times[1:] > 1.99 + 1e-9
    assert paths.variances[is_late, 0, 0].sum() == pytest.approx(variance, rel=1e-6)


def test_a_smile_that_turns_over_within_a_few_windows(monkeypatch):
    """Both runs have the same draws, so their difference is the windows' own error."""
    request = rising([0.4, 0.1], [0.1, 0.4]), last_days_call(2000)
    options = {"technique": "plain", "paths": 2048, "steps_per_year": 1, "cache": "off"}
    shared = price(*request, **options).price
    monkeypatch.setattr("quietpath.planning.table_windows._STEPS_WORTH_SHARING", np.inf)
    unshared = price(*request, **options).price
    assert 0 < abs(shared.value - unshared.value) < 0.1 * shared.std_error + shared.bias
