"""What the language means, what it refuses, and how it says so."""

import builtins
import math
import random
import re
import subprocess
import sys

import numpy as np
import pytest

import quietpath
from quietpath import InvalidRequestError
from quietpath.api.limits import LIMITS
from tests.scripts.generator import TOKENS, random_script
from tests.scripts.support import admit, event, payoffs, refusal, script


@pytest.mark.parametrize(
    "expression",
    [
        *("2 + 3 * x", "-x ** 2", "2 ** -x", "x ** 0", "(-x) ** 3", "(x - 3) ** 0", "1_000 + 0x10 + 1e-2"),
        *("7 // x", "-7 // x", "7 % x", "-7 % x", "7 % -x", "7.5 % x", "(x > 2) + (x > 1)", "not x"),
        *("x and 5", "x or 5", "0 or x", "1 < x < 3", "1 < x <= 3 != 4", "x < 2 < 1 / 0", "x or 1 / 0"),
    ],
)
def test_arithmetic_is_pythons(expression):
    truth = float(eval(expression, {"x": 3.0}))
    folded = script(f"pay({expression})", variables={"x": 3})
    simulated = script(event("x = 3 * (S > 0)", 0.5), f"pay({expression})")
    assert payoffs(folded) == pytest.approx(truth, rel=1e-13)
    assert payoffs(simulated) == pytest.approx(truth, rel=1e-13)


@pytest.mark.parametrize("times", [(0.5, 1), (1, 1)])
def test_a_name_that_held_a_vector_may_then_hold_a_number(times):
    """To refuse the change of shape is safe too."""
    request = script(event("x = S", 0.25), event("x = 1", times[0]), event("pay(sum(x))", times[1]), assets=3)
    assert not is_admitted(request) or payoffs(request) == pytest.approx(1)


def test_a_number_is_not_counted_once_an_asset_because_a_later_date_makes_it_a_vector():
    request = script(event("pay(sum(x))", 0.5), "x = S", assets=3, variables={"x": 1})
    assert not is_admitted(request) or payoffs(request) == pytest.approx(1)


def test_events_at_one_time_run_in_the_order_written():
    events = event("x = 10 * x + 1", 0.5, 1), event("x = 10 * x + 2", 0.25, 1), event("pay(x)")
    assert payoffs(script(*events, variables={"x": 0})) == pytest.approx(2112)


def test_stop_ends_the_later_events_of_its_date_but_not_a_payment_that_is_fixed():
    request = script(event(["pay(1, at=2)", "stop()"], 0.5), event("pay(100)", 0.5, 1), rate=0.05)
    assert payoffs(request) == pytest.approx(math.exp(-0.1))


def test_a_payment_may_fall_on_a_date():
    events = event('pay(1, at="2027-01-05")', "2026-07-01")
    result = quietpath.price(script(events, rate=0.05, valuation_date="2026-01-05"))
    assert result.price.value == pytest.approx(math.exp(-0.05))


def test_a_count_of_times_runs_up_to_the_maturity():
    assert payoffs(script({"times": 4, "code": "pay(t)"}, maturity=2)) == pytest.approx(5)
    assert refusal(script({"times": 4, "code": "pay(t)"})).field == "product.events.0.times"


def test_a_time_from_a_count_compares_as_it_would_be_written():
    assert payoffs(script({"times": 3, "code": "if t >= 0.1: pay(1)"}, maturity=0.3)) == pytest.approx(3)


def test_past_events_are_skipped_and_variables_are_todays():
    events = event(["n += 1", "pay(1000)"], -1, -0.5, 0.5), event("stop()", -0.25), event("pay(n)")
    result = quietpath.price(script(*events, variables={"n": 7}))
    assert result.price.value == pytest.approx(1008)
    assert any("passed" in warning for warning in result.warnings)


def test_an_event_today_sees_todays_spot_exactly():
    assert payoffs(script(event("x = S == 100", 0), "pay(x)")) == pytest.approx(1)


def test_what_only_a_past_event_assigned_must_be_given():
    events = event("first = S", -0.5), event("pay(first)")
    assert refusal(script(*events)).field == "product.events.1.code"
    assert payoffs(script(*events, variables={"first": 90})) == pytest.approx(90)


def test_a_script_whose_events_have_all_passed_is_refused():
    assert "passed" in refusal(script(event("pay(1)", -1))).message


@pytest.mark.parametrize(
    ("line", "column", "words"),
    [
        ("x = 1 +* 2", 8, "syntax"),
        ("x = 1 + strke", 9, "did you mean strike"),
        ("x = 1 + nothing  # é", 9, "not defined"),
        ("x = 1 \u2212 2", 7, "beyond ASCII"),
        ("x = maybe", 5, "no value yet"),
        ("x = S.real", 5, "not in the language"),
        ("x = 'text'", 5, "not in the language"),
        ("x = 1j", 5, "not in the language"),
        ("x = 1e999", 5, "too large"),
        ("x = 2 ^ 3", 5, "power"),
        ("x = 1 in S", 5, "comparisons"),
        ("x = sin(1)", 5, "not one of the functions"),
        ("x = log(1, 2)", 5, "one argument"),
        ("x = pay(1)", 5, "no value"),
        ("x = S[2]", 7, "index"),
        ("x = S[t]", 7, "index"),
        ("x = [1, 2, 3]", 5, "3 entries"),
        ("x = \x00", 5, "cannot be read"),
        ("S = 1", 1, "language's own"),
        ("S[0] = 1", 1, "whole variable"),
        ("1 + 1", 1, "not used"),
        ("import os", 1, "not in the language"),
        ("while 1: pass", 1, "not in the language"),
        ("pay(S)", 5, "one number"),
        ("if S > 1: pass", 4, "one number"),
        ("pay(1, 2)", 1, "at=time"),
        ("pay(1, at=S[0])", 11, "not on a spot"),
        ("pay(1, at=0.5)", 1, "time of a payment"),
        ("pay(1, at=101)", 1, "time of a payment"),
        ("pay(1, at='soon')", 1, "date"),
        ("pay(1, at='2027-01-05')", 1, "valuation_date"),
        ("stop(); pay(1)", 9, "never run"),
        ("holder_may_stop(1); issuer_may_stop(1)", 21, "not both"),
    ],
)
def test_an_error_names_its_event_line_and_column(line, column, words):
    code = ["# a comment", "if S[0] > 100: maybe = 1", line]
    error = refusal(script("pay(1)", code, assets=2, variables={"strike": 1}))
    assert error.field == "product.events.1.code"
    assert error.message.startswith(f"line 3, column {column}: ")
    assert words in error.message


@pytest.mark.parametrize("name", ["S", "t", "pay", "if", "1x", "a b", "", "é"])
def test_a_variable_cannot_take_a_bad_name(name):
    assert refusal(script("pay(1)", variables={name: 1})).field.startswith("product.variables")


def test_a_vector_has_one_number_an_asset():
    assert refusal(script("pay(1)", assets=2, variables={"x": [1, 2, 3]})).field == "product.variables.x"


def spread(count, code):
    """Events that run `count` times in all, on the same thousand dates or the first few."""
    times = [(step + 1) / 1000 for step in range(1000)]
    return [event(code, *times[: count - done]) for done in range(0, count, 1000)]


def with_state(numbers):
    """Besides its variables, the state has whether the contract is alive and what stopping gains."""
    vectors, singles = divmod(numbers - 2, 10)
    lines = [f"v{n} = S + {n}" for n in range(vectors)] + [f"x{n} = S[0] + {n}" for n in range(singles)]
    return script(event(lines, 0.5), [f"pay(sum({line.split()[0]}))" for line in lines], assets=10)


def with_payments(count):
    """Over two years, since one date may pay at only so many times."""
    whole, rest = divmod(count, 1000)
    years = [[n % 2 + (step + 1) / 1000 for step in range(1000)] for n in range(whole)]
    events = [event(f"pay(S, at=t + {n})", *times) for n, times in enumerate(years)]
    return script(*events, *spread(rest, "pay(S, at=50)"))


OF_SIZE = {
    "script_characters": lambda size: script("pay(1)", "#" * (size - 6)),
    "script_lines": lambda size: script(["pass"] * size),
    "script_events": lambda size: script(*["pay(1)"] * size),
    "script_event_times": lambda size: script(*spread(size, "pass")),
    "script_variables": lambda size: script("pay(1)", variables={f"x{n}": 1 for n in range(size)}),
    "script_depth": lambda size: script(f"x = {'-' * (size - 2)}S"),
    "script_state": with_state,
    "script_payments": with_payments,
}


@pytest.mark.parametrize("name", OF_SIZE)
def test_a_limit_may_be_reached_but_not_passed(name):
    limit = getattr(LIMITS, name)
    admit(OF_SIZE[name](limit))
    assert str(limit) in refusal(OF_SIZE[name](limit + 1)).message


def test_variables_that_code_assigns_are_limited_too():
    lines = [f"x{n} = 1" for n in range(LIMITS.script_variables + 1)]
    admit(script(lines[1:]))
    assert str(LIMITS.script_variables) in refusal(script(lines)).message


def test_the_work_of_writing_a_script_out_is_limited():
    lines = ["x = S", *["x = x * S + 1"] * 400, "pay(sum(x))"]
    admit(script(lines, assets=2))
    assert str(LIMITS.script_operations) in refusal(script(lines, assets=100)).message


def test_statements_that_compute_nothing_count_as_work_too():
    """Seven events make 128 distinct dates, and the long one is read again for each."""
    days = range(1, 129)
    switches = [event("pass", *(day / 128 for day in days if day >> bit & 1)) for bit in range(7)]
    request = script(event("pass\n" * 2000, *(day / 128 for day in days)), *switches)
    assert str(LIMITS.script_operations) in refusal(request).message


def test_the_work_on_one_path_is_limited():
    lines = ["x = S", *["x = x / S + 1"] * 1000, "pay(x)"]
    admit(script(*spread(100, lines)))
    assert str(LIMITS.script_path_operations) in refusal(script(*spread(1000, lines))).message


@pytest.mark.parametrize("before", ["", "'#', ", f"'{')' * 9}', "], ids=["alone", "hash", "closers"])
def test_open_brackets_are_limited_and_no_string_can_hide_them(before):
    message = refusal(script(f"x = {'(' * 9}{before}{'(' * 9}1{')' * 18}")).message
    assert ("in quotes" if before else "brackets") in message


def mutated(rng, text):
    tokens = re.findall(r"\w+|\s+|.", text)
    for _ in range(rng.choice([1, 1, 2, 4])):
        at = rng.randrange(len(tokens))
        tokens[at] = rng.choice(["", rng.choice(tokens), rng.choice(TOKENS), tokens[at] + rng.choice(TOKENS)])
    return "".join(tokens)


def is_admitted(request):
    try:
        admit(request)
    except InvalidRequestError as error:
        assert error.errors and len(error.document().to_json()) < 2000
        return False
    return True


def test_a_mutated_script_is_admitted_or_refused():
    rng, outcomes = random.Random(0), set()
    for seed in range(600):
        request = random_script(seed)
        first, last = request["product"]["events"][0], request["product"]["events"][-1]
        first["code"] = mutated(rng, "\n".join(first["code"]))
        request["product"]["events"] = [first, last]
        outcomes.add(is_admitted(request))
    assert outcomes == {True, False}


@pytest.mark.parametrize("form", ["{}", "x = {}", "pay({})", "pay(1, at={})", "if {}: stop()", "pay(S[{}])"])
def test_a_soup_of_tokens_is_admitted_or_refused(form):
    rng = random.Random(form)
    for _ in range(600):
        soup = rng.choice(["", " "]).join(rng.choices(TOKENS, k=rng.choice([1, 2, 3, 5, 12])))
        is_admitted(script(form.format(soup), assets=rng.choice([1, 2]), valuation_date="2026-01-05"))


def test_any_unicode_is_admitted_or_refused():
    rng = random.Random(0)
    for _ in range(600):
        text = "".join(chr(rng.randrange(rng.choice([0x80, 0x800, 0x10000, 0x110000]))) for _ in range(3))
        is_admitted(script(rng.choice(["{}", "{} = S", "pay(1) # {}", "pay(1, at='{}')"]).format(text)))


@pytest.mark.parametrize(
    "piece",
    [
        "(",
        "[",
        "-",
        "not ",
        "S+",
        "S**",
        "S<",
        "S and ",
        "1 if S else ",
        "lambda:",
        "x=",
        "S.",
        "9",
        "y",
        "f'{",
    ],
)
@pytest.mark.parametrize("count", [70, 5000])
def test_very_deep_or_long_text_is_admitted_or_refused(piece, count):
    is_admitted(script(f"x = {piece * count}1"))


@pytest.mark.parametrize("count", [30, 70, 120])
def test_deep_branches_are_admitted_or_refused(count):
    nested = [f"{' ' * depth}if S > {depth}:" for depth in range(count)] + [f"{' ' * count}pay(1)"]
    chained = ["if S < 0: pay(0)", *(f"elif S < {n}: pay({n})" for n in range(count))]
    assert is_admitted(script(nested)) == is_admitted(script(chained)) == (count < LIMITS.script_depth)


@pytest.mark.parametrize(
    "form",
    [
        "open({!r}, 'w')",
        "pay(open({!r}, 'w').write('1'))",
        "pay(1, at=__import__('os').mkdir({!r}))",
        "x = f\"{{open({!r}, 'w')}}\"",
        "def f(x=open({!r}, 'w')): pass",
    ],
)
def test_python_that_would_leave_a_trace_is_refused_and_leaves_none(form, tmp_path):
    refusal(script(form.format(str(tmp_path / "trace"))))
    assert not list(tmp_path.iterdir())


def test_a_script_that_is_priced_never_becomes_python_code(monkeypatch):
    def watched(original):
        def call(source, *arguments, **options):
            result = original(source, *arguments, **options)
            if "telltale" in str(getattr(source, "co_names", source)):
                seen.append(type(result).__name__)
            return result

        return call

    seen = []
    for name in ("compile", "eval", "exec"):
        monkeypatch.setattr(builtins, name, watched(getattr(builtins, name)))
    quietpath.price(script("telltale = S\npay(telltale)", technique="plain", paths=64))
    assert set(seen) == {"Module"}


def test_a_script_is_checked_without_numba():
    check = f"quietpath.planning.admission.admitted_trade({script('pay(log(S))')}, quietpath.PriceRequest)"
    code = f"import sys, quietpath; {check}; sys.exit('numba' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True, timeout=60)


FAULTS = [
    ("1 / (S - S)", "division by zero"),
    ("S % (t - 1)", "division by zero"),
    ("log(S - 100)", "log of"),
    ("sqrt(S - 100)", "square root"),
    ("(S - 100) ** 0.5", "power"),
    ("exp(10 * S)", "overflow"),
    ("S * 1e200 * 1e200", "overflow"),
]


@pytest.mark.parametrize(("expression", "words"), FAULTS)
@pytest.mark.parametrize("technique", ["plain", "auto"])
def test_a_fault_on_a_path_fails_by_name_even_if_it_is_never_paid(expression, words, technique):
    request = script("pay(S)", ["y = 1", f"x = {expression}"], technique=technique, paths=1024)
    with pytest.raises(InvalidRequestError, match=rf"events\.1\.code: line 2, column 5: .*time 1\b.*{words}"):
        quietpath.price(request)


@pytest.mark.parametrize("expression", [expression for expression, _ in FAULTS])
@pytest.mark.parametrize(
    "form",
    ["if S < 0: pay({})", "pay({} if S < 0 else 0)", "pay(S < 0 and {})", "if S > 0: stop()\npay({})"],
)
def test_a_fault_where_no_path_goes_is_harmless(expression, form):
    assert np.all(payoffs(script("pay(1)", form.format(expression))) == 1)


@pytest.mark.parametrize("technique", ["auto", "cv", "is", "cmc", "sdmc"])
def test_a_guarded_fault_is_harmless_under_every_technique(technique):
    first = event(["if S <= 100: stop()", "x = log(S - 100)"], 0.5)
    request = script(first, "pay(x + sqrt(S - 90) if S > 90 else 0)", technique=technique, paths=4096)
    assert math.isfinite(quietpath.price(request | {"greeks": ["delta"]}).price.value)


def test_a_bad_payment_time_in_a_branch_fails_only_if_it_is_paid():
    assert payoffs(script(event("if t < 0.6: pay(1, at=0.75)", 0.5, 1))) == pytest.approx(1)
    with pytest.raises(InvalidRequestError, match="line 1, column 13: the time of a payment"):
        quietpath.price(script(event("if S > 100: pay(1, at=0.75)", 0.5, 1)))
