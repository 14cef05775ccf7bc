"""A script's expansion in one normal, against a quadrature of the script itself along that normal."""

import numpy as np
import pytest
from scipy import special

from quietpath.api.requests import PriceRequest
from quietpath.numerics.philox import Stream
from quietpath.problem import resolve
from quietpath.techniques.conditional.preintegration.pricer import Preintegrated
from quietpath.techniques.pricer import Pricer
from tests.notes import NOTE, NOTE_MODEL, SCRIPTED_NOTE, script
from tests.support import assert_near, black_scholes, price

MODEL = black_scholes([100, 90, 110], 0.03, [0.2, 0.35, 0.2], correlation=0.4)
POINTS = 1 << 16
LEVELS = "min(S / initial)", "max(S / initial)", "S[1] / 90", "min(S[0], 1.1 * S[1]) / 100", "0.01 * S[2]"

SCRIPTS = {
    "a snowball": script(
        (24, "if min(S / initial) < 0.8:\n  hit = 1"),
        (4, "if min(S / initial) >= 1.03:\n  pay(1 + 0.1 * t)\n  stop()"),
        (1, "pay(min(min(S / initial), 1) if hit else 1.1)"),
        hit=0,
        initial=[100, 90, 110],
    ),
    "a memory after the call": script(
        (
            8,
            "p = min(S) / 90\nif p > 1.1:\n  pay(1)\n  stop()\n"
            "elif p > 0.9:\n  pay(n)\n  n = 1\nelse:\n  n += 1",
        ),
        n=1,
    ),
    "a corridor": script((6, "if S[0] < 80 or S[0] > 125:\n  stop()"), (1, "pay(abs(S[1] - 95))")),
    "an accumulator": script((6, "if S[0] > 112:\n  stop()\npay((S[0] - 95) * (2 if S[0] < 95 else 1))")),
    "an accrual": script((6, "days += 90 < S[2] < 120\npay(days, at=t + 0.1)"), days=0),
    "a level that locks": script(
        ([0.5], "if max(S) > 120:\n  locked = max(S)\n  flag = 1"),
        (1, "pay(max(locked, 125) if flag else 90)"),
        locked=0,
        flag=0,
    ),
    "a barrier that steps down": script(
        (3, "if S[0] < barrier:\n  pay(1)\nif S[1] > 100:\n  barrier = 90"), barrier=100
    ),
    "nothing that steps": script((2, "pay(min(S) - max(S) + sum(S))")),
}


def random_script(seed):
    random = np.random.default_rng(seed)

    def condition():
        simple = f"{random.choice(LEVELS)} {random.choice(['<', '>='])} {random.uniform(0.8, 1.2):.2f}"
        return random.choice([simple, f"{simple} and flag", f"{simple} or not flag", f"not {simple}"])

    def action():
        level, bound = random.choice(LEVELS), f"{random.uniform(0.8, 1.2):.2f}"
        amounts = f"min({level}, {bound})", f"max({level} - {bound}, 0)", "owed", "t", f"flag * {level}"
        actions = (
            "flag = 1",
            "flag = 0",
            "owed = 0",
            "owed += 0.5",
            "stop()",
            f"pay({random.choice(amounts)})",
        )
        return random.choice(actions, p=[0.15, 0.05, 0.1, 0.15, 0.1, 0.45])

    events = [(3, f"pay(owed + flag)\nif {condition()}:\n  {action()}") for _ in range(3)]
    return script(*events, flag=0, owed=1, initial=[100, 90, 110])


def script_that_compares_amounts(seed):
    """Its amounts are of all sizes, few of which a float holds exactly, and are often equal."""
    random = np.random.default_rng(seed)
    kinds = [0, 1, 2, 3], [0, 0.1, 0.2, 0.3, 1], [0.01, 0.04, 0.05, 0.08], [1, 1.1, 1e18], [0, 1, 1e-18]
    amounts = kinds[seed % len(kinds)]

    def pick(*choices):
        return choices[random.integers(len(choices))]

    def event():
        change = f"c {pick('=', '=', '+=', '-=', '*=')} {pick(*amounts)}"
        when = pick(f"{pick(*LEVELS)} < {random.uniform(0.9, 1.1):.2f}", f"t < {pick(0.4, 2)}")
        comparison = f"c {pick('<', '<=', '==', '>=', '>')} {pick(*amounts)}"
        paid = pick(comparison, comparison, f"min({pick(*LEVELS)}, c)", "1 if c else 2", "c // 0.1 < 1")
        return [pick(0.25, 0.5, 1)], f"if {when}:\n  {change}\npay({paid})"

    return script(event(), event(), c=pick(*amounts), initial=[100, 90, 110])


def problem_of(contract, model=MODEL):
    return resolve(PriceRequest.model_validate({"model": model, "product": contract}))


def assert_integrates(contract):
    problem = problem_of(contract)
    pricer, draws = Preintegrated(problem), problem.draws(Stream.PILOT, np.arange(3))
    [integrated] = pricer.sample(draws).rows
    z = special.ndtri((np.arange(POINTS) + 0.5) / POINTS)
    for path, value in zip(draws.reshape(-1, 3).T, integrated, strict=True):
        along = path[:, None] + np.outer(pricer.on_draws, z - pricer.on_draws @ path)
        [payoffs] = Pricer(problem).sample(along.reshape(*draws.shape[:2], POINTS)).rows
        # The midpoint rule errs by no more than the payoff's whole variation, over the points.
        assert abs(value - payoffs.mean()) <= np.abs(np.diff(payoffs)).sum() / POINTS + 1e-12 * (
            1 + abs(value)
        )


@pytest.mark.parametrize("name", SCRIPTS)
def test_a_contract_is_integrated_exactly(name):
    assert_integrates(SCRIPTS[name])


@pytest.mark.parametrize(
    "seed", [*range(6), *(pytest.param(seed, marks=pytest.mark.long) for seed in range(6, 60))]
)
def test_a_random_script_is_integrated_exactly(seed):
    assert_integrates(random_script(seed))


@pytest.mark.parametrize("count", [40, pytest.param(250, marks=pytest.mark.long)])
def test_amounts_are_compared_as_the_script_rounds_them(count):
    contracts = map(script_that_compares_amounts, range(count))
    expanded = [each for each in contracts if problem_of(each).case.contract.whole_path]
    assert len(expanded) > count / 4
    for contract in expanded:
        assert_integrates(contract)


@pytest.mark.parametrize(
    ("code", "paid"),
    [
        ("c = 0.1 if S < 100 else 1\npay(c >= 0.1)", 1),
        ("c = 0.01 if S < 100 else 0.05\npay(c == 0.01 or c == 0.05)", 1),
        ("c = 0.001 if S < 100 else 1e20\npay(min(c, 0.001))", 0.001),
    ],
)
def test_a_chosen_amount_is_still_itself(code, paid):
    result = price(black_scholes(rate=0), script((1, code)), greeks=["delta"], paths=4096)
    assert_near(result.price, paid)
    assert_near(result.greeks.delta, 0, widest=1e-3)


def test_a_level_of_many_assets_on_many_dates_has_no_expansion():
    """Its work would grow as the square of the assets."""
    model = black_scholes([100] * 100, correlation=0.5)
    once, often = (script((dates, "pay(max(min(S) - 70, 0))")) for dates in (1, 50))
    assert problem_of(once, model).case.contract.whole_path
    assert problem_of(often, model).case.contract.whole_path is None


def test_a_typed_note_and_its_script_give_the_same_numbers():
    typed, scripted = (
        price(NOTE_MODEL, each, paths=1024, greeks=["delta"]) for each in (NOTE, SCRIPTED_NOTE)
    )
    assert typed.technique == scripted.technique and typed.technique["condition_on"] == "whole_path"
    assert scripted.price.value == pytest.approx(typed.price.value, rel=1e-9)
    assert scripted.greeks.delta[0].value == pytest.approx(typed.greeks.delta[0].value, rel=1e-7)


def test_a_daily_knock_in_takes_one_probability():
    daily = NOTE | {"observations": 1, "protection_monitoring": 750}
    layout = problem_of(daily, NOTE_MODEL).case.contract.whole_path
    assert layout.lines.dates.size > 3 * 750 and layout.rows < 20


def test_a_trigger_that_can_change_nothing_is_not_near():
    watched = NOTE | {"protection": 0.99, "protection_monitoring": 750, "initial": NOTE_MODEL["spot"]}
    intact, breached = (problem_of(watched | {"breached": each}, NOTE_MODEL) for each in (False, True))
    assert breached.case.can_be_preintegrated and not intact.case.can_be_preintegrated


def test_many_joins_are_swept_a_few_paths_at_a_time():
    note = NOTE | {"observations": 100}
    one, bump = black_scholes(), 1e-6
    swept = price(one, note | {"initial": 100}, technique="cmc", paths=1024, greeks=["delta"])
    up, down = (
        price(one | {"spot": 100 + move}, note | {"initial": 100}, technique="cmc", paths=1024).price.value
        for move in (bump, -bump)
    )
    assert swept.technique["condition_on"] == "whole_path"
    assert swept.greeks.delta.value == pytest.approx((up - down) / (2 * bump), rel=1e-4)


@pytest.mark.parametrize(
    "events",
    [
        [(4, "total += S[0]"), (1, "pay(total > 400)")],
        [(6, "total += S[0] > 100"), (1, "pay(total >= 3)")],
        [(1, "pay(S[0] > S[1])")],
        [(1, "pay(S[0] * S[1] if S[0] > 100 else 0)")],
        [(1, "pay(sqrt(S[0]) > 10)")],
        [([0.5], "total = S[0] > 100"), (1, "pay(1 / total if total else 0)")],
    ],
)
def test_a_script_with_no_such_form_has_no_expansion(events):
    assert problem_of(script(*events, total=0)).case.contract.whole_path is None
