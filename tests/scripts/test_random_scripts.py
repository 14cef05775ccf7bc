import json
import math
import re

import numpy as np
import pytest

import quietpath
from quietpath import InvalidRequestError
from tests.scripts.generator import RATE, random_script
from tests.scripts.interpreter import Interpreter, PathFaultError
from tests.scripts.support import simulate, techniques_for
from tests.support import assert_agree


def interpret(request, problem, paths):
    """The value of each path that has one, and the event and line of each fault."""
    interpreter, values, faults = Interpreter(request["product"]), [], set()
    nodes = {time: np.argmin(abs(problem.timeline.times - time)) for time, _ in interpreter.agenda}
    spots = problem.scale * np.exp(paths.log_spot)
    spots[0] = 100
    for path in range(paths.count):
        try:
            paid = interpreter.payments({time: spots[node, :, path].tolist() for time, node in nodes.items()})
            values.append(sum(amount * math.exp(-RATE * time) for time, amount in paid))
        except PathFaultError as fault:
            faults.add(fault.args)
    return values, faults


def fails_or_agrees(request, count):
    """Whether it fails, having checked that it does just as the interpreter does."""
    problem, paths = simulate(request, count)
    values, faults = interpret(request, problem, paths)
    shown = json.dumps(request["product"], indent=1)
    try:
        payoffs = problem.scale * problem.product.payoff(paths)
    except InvalidRequestError as error:
        place = re.match(
            r"product\.events\.(\d+)\.code: line (\d+), column \d+: on a simulated", error.detail
        )
        assert place and tuple(map(int, place.groups())) in faults, f"{error}, not {faults}, in {shown}"
        return True
    assert not faults, shown
    np.testing.assert_allclose(payoffs, values, rtol=1e-9, atol=1e-9, err_msg=shown)
    return False


@pytest.mark.long_unless(first=0)
@pytest.mark.parametrize("first", range(0, 160, 40))
def test_random_scripts_pay_what_the_interpreter_does_on_every_path(first):
    assert not any(fails_or_agrees(random_script(seed), 24) for seed in range(first, first + 40))


@pytest.mark.long_unless(first=1000)
@pytest.mark.parametrize("first", range(1000, 1200, 50))
def test_a_fault_is_raised_just_when_the_interpreter_meets_one(first):
    failures = sum(fails_or_agrees(random_script(seed, risk=0.04), 6) for seed in range(first, first + 50))
    assert 5 <= failures <= 45, "both outcomes must be tried"


def test_a_block_of_many_lanes_and_a_remainder_agrees_too():
    assert not fails_or_agrees(random_script(0), 2051)


@pytest.mark.long
def test_many_more_random_scripts_agree_with_the_interpreter():
    for seed in range(10_000, 10_300):
        fails_or_agrees(random_script(seed, risk=0.01 * (seed % 3)), 12)


@pytest.mark.parametrize(
    "seed", [*range(3), *(pytest.param(seed, marks=pytest.mark.long) for seed in range(3, 40))]
)
def test_techniques_agree_with_plain_paths_and_cash_flows_sum_to_the_price(seed):
    request = random_script(seed)
    offered = [each for each in techniques_for(request) if each in ("cmc", "cv", "is")]
    plain = quietpath.price(request | {"technique": "plain", "paths": 1 << 16, "seed": 1})
    others = [quietpath.price(request | {"technique": each, "paths": 1 << 14}) for each in offered]
    for result in [plain, *others]:
        assert_agree(result.price, plain.price, widest=0.002)  # some scripts pay on no path
        if flows := result.cash_flows:
            assert sum(each.value for each in flows) == pytest.approx(result.price.value, rel=1e-9, abs=1e-9)
            assert all(each.stop_probability >= 0 for each in flows)
            assert sum(each.stop_probability for each in flows) <= 1 + 1e-9
