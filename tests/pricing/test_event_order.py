"""Ex-dates, day counts that put two dates on one time, and summer time."""

import datetime
import itertools

import numpy as np
import pytest
import QuantLib as ql

import quietpath
from tests import formulas
from tests.notes import script
from tests.support import asian, assert_near, black_scholes, price, product

STILL = black_scholes(rate=0, volatility=0)


def with_dividend(model, time, **size):
    return model | {"dividends": [{"time": time, **(size or {"amount": 3})}]}


def spot_at(fixing, ex_date, maturity, **conventions):
    """Return a spot of 100 that only a dividend of 3 moves, as a script sees it."""
    contract = script(([fixing], "pay(S)"), maturity=maturity)
    return price(with_dividend(STILL, ex_date), contract, **conventions).price.value


@pytest.mark.parametrize("now", ["T08:00", "T16:00", "T16:01", "T23:59"])
@pytest.mark.parametrize("day_count", ["act/365f", "30/360", "bus/252"])
def test_an_ex_date_comes_before_all_of_its_day_and_after_the_day_before(now, day_count):
    dated = {"valuation_date": f"2027-03-01{now}", "day_count": day_count}
    for ex_date in ("2027-03-03", "2D"):
        for time in ("", "T09:30", "T16:00"):
            assert spot_at(f"2027-03-02{time}", ex_date, "2027-03-05T16:00", **dated) == pytest.approx(100)
            assert spot_at(f"2027-03-03{time}", ex_date, "2027-03-05T16:00", **dated) == pytest.approx(97)


@pytest.mark.parametrize("now", ["02:00Z", "12:00Z", "23:00Z"])
@pytest.mark.parametrize("close", ["T16:00-05:00", "T15:00+09:00"])
def test_an_ex_date_is_a_day_of_the_expiry_s_time_zone(now, close):
    dated = {"valuation_date": f"2027-02-01T{now}", "maturity": f"2027-02-12{close}"}
    for time in ("", close):
        assert spot_at(f"2027-02-09{time}", "2027-02-10", **dated) == pytest.approx(100)
        assert spot_at(f"2027-02-10{time}", "2027-02-10", **dated) == pytest.approx(97)


@pytest.mark.parametrize("day_count", ["act/365f", "30/360", "bus/252"])
@pytest.mark.parametrize(
    ("now", "close", "spot"),
    [
        ("2027-02-10T01:00Z", "T16:00-05:00", 97),  # the evening before, in New York
        ("2027-02-10T05:00+09:00", "T16:00-05:00", 97),
        ("2027-02-10T06:00Z", "T16:00-05:00", 100),
        ("2027-02-09T20:00-05:00", "T15:00+09:00", 100),  # the morning of the ex-date, in Tokyo
        ("2027-02-09T09:00-05:00", "T15:00+09:00", 97),
    ],
)
def test_a_dividend_is_ex_once_its_day_has_begun_in_the_expiry_s_time_zone(now, close, spot, day_count):
    expiry, dated = f"2027-02-12{close}", {"valuation_date": now, "day_count": day_count}
    assert spot_at(expiry, "2027-02-10", expiry, **dated) == pytest.approx(spot)


@pytest.mark.parametrize(("now", "close"), [("", ""), ("T10:00", ""), ("T10:00", "T16:00")])
def test_a_bermudan_date_on_an_ex_date_may_be_used_before_the_drop(now, close):
    model = STILL | {"dividends": [{"time": "2027-02-10", "amount": 10}]}
    right = {"type": "bermudan", "dates": ["2027-02-10"]}
    call = product("vanilla", "call", 90, f"2027-03-31{close}", exercise=right)
    assert price(model, call, valuation_date=f"2027-01-04{now}").price.value == pytest.approx(10)


def test_an_asian_that_is_valued_after_the_close_sees_the_drop():
    closes = [f"2027-03-0{day}T16:00" for day in (3, 4, 5)]
    contract = asian(97, closes, maturity=closes[-1], average="geometric")
    model = with_dividend(black_scholes(rate=0), "2027-03-03", fraction=0.03)
    times = np.array([47, 71, 95]) / (24 * 365)
    result = price(model, contract, valuation_date="2027-03-01T17:00")
    assert_near(result.price, formulas.geometric_asian(97, 97, 0, 0.2, times))


# Each run of days has some that the day count gives one number.
PAUSES = {
    "a 31st and a 1st": ("30/360", "2027-01-04", "2027-03-30"),
    "a 30th and a 31st": ("30/360", "2027-01-31", "2027-03-29"),
    "today and a 31st": ("30/360", "2027-03-30", "2027-03-30"),
    "a weekend": ("bus/252", "2027-01-04", "2027-03-05"),
    "this weekend": ("bus/252", "2027-03-06", "2027-03-06"),
}


@pytest.mark.parametrize(("now", "close"), [("", ""), ("T11:00", "T16:00"), ("T11:00", "")])
@pytest.mark.parametrize("name", PAUSES)
def test_a_dividend_counts_by_its_date(name, now, close):
    day_count, today, first = PAUSES[name]
    days = [str(datetime.date.fromisoformat(first) + datetime.timedelta(n)) for n in range(4)]
    dated = {"valuation_date": today + now, "day_count": day_count}
    for fixing, ex_date in itertools.product([day for day in days if day > today], days):
        expected = 97 if today < ex_date <= fixing else 100
        for maturity in (fixing, "2027-06-01"):
            found = spot_at(fixing + close, ex_date, maturity + close, **dated)
            assert found == pytest.approx(expected), (fixing, ex_date, maturity)


@pytest.mark.parametrize("exercise", ["european", "american"])
def test_a_dividend_after_expiry_does_not_move_a_put(exercise):
    model = with_dividend(black_scholes(rate=0), "2027-06-01")
    contract = product("vanilla", "put", maturity="2027-05-31", exercise=exercise)
    result = price(model, contract, valuation_date="2027-01-04", day_count="30/360")
    years = ql.Thirty360(ql.Thirty360.BondBasis).yearFraction(ql.Date(4, 1, 2027), ql.Date(31, 5, 2027))
    assert_near(result.price, formulas.vanilla(100, 100, 0, 0.2, maturity=years, sign=-1))


@pytest.mark.parametrize(
    ("day_count", "earlier", "later"),
    [("30/360", "2027-03-31", "2027-04-01"), ("bus/252", "2027-03-06", "2027-03-08")],
)
def test_events_run_in_the_order_of_their_dates(day_count, earlier, later):
    dated = {"valuation_date": "2027-01-04", "day_count": day_count}
    contract = script(([later], "pay(owed)"), ([earlier], "owed = 5"), owed=0)
    assert price(STILL, contract, **dated).price.value == pytest.approx(5)
    with pytest.raises(quietpath.InvalidRequestError, match=r"product\.fixings\.0: .*after the maturity"):
        price(STILL, asian(100, [later], maturity=earlier), **dated)
    with pytest.raises(quietpath.InvalidRequestError, match=r"product\.maturity: has passed"):
        price(STILL, product("vanilla", maturity=earlier), valuation_date=later, day_count=day_count)


def test_dates_that_share_a_time_have_the_price_and_greeks_of_one_date():
    def put(dates):
        contract = product(
            "vanilla", "put", maturity="2027-06-01", exercise={"type": "bermudan", "dates": dates}
        )
        options = {"valuation_date": "2027-01-04", "day_count": "30/360", "greeks": ["delta", "theta"]}
        return price(black_scholes(), contract, paths=1 << 13, **options)

    once, twice = put(["2027-04-01"]), put(["2027-03-31", "2027-04-01", "2027-05-31"])
    assert twice.price.value == pytest.approx(once.price.value, abs=2e-3)
    assert twice.greeks.delta.value == pytest.approx(once.greeks.delta.value, abs=5e-3)
    assert twice.greeks.theta.value == pytest.approx(once.greeks.theta.value, abs=0.1)


@pytest.mark.parametrize(
    ("now", "expiry", "calendar", "minutes"),
    [
        ("2027-01-04T15:55-05:00", "2027-06-17T16:00-04:00", None, 5),
        ("2027-01-04T15:55-05:00", "2027-06-17T16:00-04:00", "XNYS", 5),
        ("2027-01-04T20:55Z", "2027-06-17T16:00-04:00", "NYSE", 5),
        ("2027-01-04T20:55Z", "2027-06-17T20:00Z", "XNYS", 5),
        ("2027-01-04T16:00Z", "2027-02-17T17:30+01:00", "XETR", 30),
        ("2027-01-04T16:00Z", "2027-06-17T16:30+01:00", "XLON", 30),
        ("2027-03-12T16:30-05:00", "2027-06-17T16:00-04:00", "XNYS", 70.5 * 60),
        ("2027-07-15T16:30-04:00", "2027-12-17T16:00-05:00", "XNYS", 23.5 * 60),
        ("2027-07-15T16:30-04:00", "2027-12-17T16:00-05:00", None, 24.5 * 60),  # later days: its offset
    ],
)
def test_the_next_close_keeps_its_wall_clock_time(now, expiry, calendar, minutes):
    contract = script(("daily", "pay(t * 365 * 24 * 60)\nstop()"), maturity=expiry)
    assert price(STILL, contract, valuation_date=now, calendar=calendar).price.value == pytest.approx(minutes)


def test_today_s_close_knocks_out_a_spot_beyond_the_barrier():
    terms = {"barrier": 110, "direction": "up", "knock": "out", "rebate": 2, "breached": False}
    contract = product("barrier", "put", maturity="2027-04-16T16:00-04:00", monitoring="daily", **terms)
    result = price(black_scholes(111), contract, valuation_date="2027-03-01T15:50-05:00", paths=4096)
    assert result.price.value == pytest.approx(2, abs=1e-4)
