"""Timestamps, tenors, named schedules and calendars, against QuantLib where it has the same convention."""

import datetime
import json
import subprocess
import sys
from zoneinfo import ZoneInfo

import numpy as np
import pytest
import QuantLib as ql
from hypothesis import given, settings
from hypothesis import strategies as st

import quietpath
from quietpath.api.dates import Calendar
from quietpath.api.parsing import validate
from quietpath.api.requests import PriceRequest
from quietpath.artifacts.identity import exact_key
from quietpath.planning.timeline import build_timeline
from quietpath.problem import resolve
from tests.book.support import complaint, read
from tests.support import assert_near, black_scholes, parse, product

TODAY = "2027-01-04"
NYSE = ql.UnitedStates(ql.UnitedStates.NYSE)
CALENDARS = {
    None: ql.WeekendsOnly(),
    "XNYS": NYSE,
    "XCME": NYSE,
    "XLON": ql.UnitedKingdom(ql.UnitedKingdom.Exchange),
    "XECB": ql.TARGET(),
}
PERIODS = {"weekly": "1W", "monthly": "1M", "quarterly": "3M", "semiannual": "6M", "annual": "1Y"}
PERIODS |= {tenor: tenor for tenor in ("2W", "2M", "3M", "18M")}
HOUR = 1 / (24 * 365)


def request(maturity="1Y", fixings=None, model=None, **options):
    terms = {"fixings": fixings} if fixings else {}
    contract = product("asian" if fixings else "vanilla", maturity=maturity, **terms)
    return {"model": model or black_scholes(), "product": contract, **options}


def timeline(*terms, **options):
    return build_timeline(parse(request(*terms, **options), PriceRequest))


def fixing_times(*terms, **options):
    return timeline(*terms, **options).case.schedule


def fixing_days(*terms, valuation_date=TODAY, **options):
    today = ql.DateParser.parseISO(valuation_date)
    times = fixing_times(*terms, valuation_date=valuation_date, **options)
    return [(today + round(time * 365)).ISO() for time in times]


@pytest.mark.parametrize("code", CALENDARS)
def test_business_days_and_bus_252_match_quantlib(code):
    theirs, start = CALENDARS[code], ql.Date(4, 1, 2027)
    days = [day.ISO() for day in theirs.businessDayList(start + 1, ql.Date(31, 12, 2031))]
    assert fixing_days(days[-1], "daily", calendar=code) == days
    for today in (start, start + 5):  # a Monday and a Saturday
        ours = Calendar(today.to_date(), "bus/252", code)
        for day in (today + n for n in range(0, 1200, 11)):
            expected = ql.Business252(theirs).yearFraction(today, day)
            assert ours.years(day.to_date(), "time") == pytest.approx(expected, abs=1e-14)


@pytest.mark.parametrize("code", CALENDARS)
@pytest.mark.parametrize("tenor", ["10D", "2W", "1M", "6M", "1Y", "5Y"])
def test_tenors_roll_as_in_quantlib(code, tenor):
    for today in (ql.Date(4, 1, 2027) + n for n in range(400)):
        unrolled = ql.NullCalendar().advance(today, ql.Period(tenor), ql.Unadjusted, True)
        expected = CALENDARS[code].adjust(unrolled, ql.ModifiedFollowing)
        assert Calendar(today.to_date(), None, code).years(tenor, "time") == (expected - today) / 365


@pytest.mark.parametrize("frequency", PERIODS)
@pytest.mark.parametrize("maturity", ["2028-01-04", "2027-12-17", "2028-06-30", "2029-03-29", "2028-02-29"])
def test_named_schedules_match_quantlib(frequency, maturity):
    today, end = ql.DateParser.parseISO(TODAY), ql.DateParser.parseISO(maturity)
    rules = ql.ModifiedFollowing, ql.Unadjusted, ql.DateGeneration.Backward
    by_month_ends = not PERIODS[frequency].endswith("W") and ql.Date.isEndOfMonth(end)
    expected = ql.Schedule(today, end, ql.Period(PERIODS[frequency]), NYSE, *rules, by_month_ends)
    assert fixing_days(maturity, frequency, calendar="NYSE") == [day.ISO() for day in expected][1:]


def test_a_tenor_s_schedule_keeps_today_s_day_of_the_month():
    monthly = fixing_days("6M", "monthly", valuation_date="2027-08-30")
    assert monthly == ["2027-09-30", "2027-10-29", "2027-11-30", "2027-12-30", "2028-01-31", "2028-02-29"]
    assert fixing_days("7M", "quarterly") == fixing_days("7M", ["1M", "4M", "7M"])


def test_a_running_trade_keeps_its_days_over_a_weekend():
    for today in ("2027-04-16", "2027-04-17", "2027-04-18"):
        assert fixing_days("2027-05-17", "monthly", valuation_date=today) == ["2027-04-19", "2027-05-17"]


def test_a_later_day_is_never_taken_for_today():
    times = fixing_times("2027-01-12", "daily", valuation_date="2027-01-09", day_count="bus/252")
    assert times == pytest.approx([HOUR, 1 / 252])


def test_a_short_tenor_is_never_rolled_back_to_today():
    assert timeline("1D", valuation_date="2027-01-29").maturity == 3 / 365


def test_an_exchange_may_rest_on_friday():
    days = fixing_days("2027-01-11", "daily", calendar="XSAU")
    assert days == ["2027-01-05", "2027-01-06", "2027-01-07", "2027-01-10", "2027-01-11"]


def test_without_a_valuation_date():
    assert [timeline(tenor).maturity for tenor in ("10D", "2w", "6M", "1Y")] == [10 / 365, 14 / 365, 0.5, 1]
    counts = {"daily": 252, "Weekly": 52, "monthly": 12, "quarterly": 4, "Semi-Annual": 2, "annual": 1}
    for frequency, count in (counts | {"1D": 252, "5D": 73, "2w": 26, "4M": 3, "1Y": 1}).items():
        assert np.array_equal(fixing_times(1, frequency), fixing_times(1, count))
    assert fixing_times(0.6, "quarterly") == pytest.approx([0.1, 0.35, 0.6])
    assert fixing_times(0, "daily") == [0]


@pytest.mark.parametrize("day_count", ["act/365f", "act/360", "30/360", "bus/252"])
def test_a_maturity_in_years_with_a_named_schedule(day_count):
    dated = {"valuation_date": TODAY, "day_count": day_count}
    times = fixing_times(0.5, "monthly", **dated)
    assert np.array_equal(times, fixing_times(0.5, ["1M", "2M", "3M", "4M", "5M", 0.5], **dated))


@pytest.mark.parametrize(
    ("now", "maturity", "day_count", "years"),
    [
        (TODAY, f"{TODAY}T16:00", None, 16 * HOUR),
        (f"{TODAY} 09:30", f"{TODAY}T16:00:00", None, 6.5 * HOUR),
        (f"{TODAY}T14:30Z", f"{TODAY}T16:00-05:00", None, 6.5 * HOUR),
        ("2027-03-13T16:00-05:00", "2027-03-14T16:00-04:00", None, 23 * HOUR),
        (f"{TODAY}T09:30", "2027-01-06", None, 48 * HOUR),
        ("2027-01-08T18:00", "2027-01-11T06:00", "bus/252", 0.5 / 252),
        ("2027-01-09T18:00", "2027-01-11T06:00", "bus/252", 0.25 / 252),
        ("2027-03-30T10:00", "2027-03-30T16:00", "30/360", 0.25 / 360),
    ],
)
def test_timestamps(now, maturity, day_count, years):
    read = timeline(maturity, valuation_date=now, day_count=day_count)
    assert read.maturity == pytest.approx(years, rel=1e-13)
    assert not read.warnings


def test_a_named_time_zone_counts_elapsed_time():
    now, expiry = (
        datetime.datetime(2027, 3, day, 16, tzinfo=ZoneInfo("America/New_York")) for day in (13, 14)
    )
    assert timeline(expiry, valuation_date=now).maturity == pytest.approx(23 * HOUR)


def test_a_schedule_takes_the_expiry_s_time_of_day():
    times = fixing_times("2027-01-06T16:00-05:00", "daily", valuation_date=f"{TODAY}T15:00Z")
    assert times / HOUR == pytest.approx([6, 30, 54])


def test_a_fixing_on_the_last_day_is_the_expiry_and_an_ex_date_is_its_start():
    model = black_scholes(dividends=[{"time": TODAY, "amount": 1}, {"time": "2027-01-06", "amount": 1}])
    read = timeline("2027-01-06T09:30", ["2027-01-05", "2027-01-06"], model, valuation_date=f"{TODAY}T17:00")
    assert read.case.schedule[-1] == read.maturity
    assert read.market.dividends.times == pytest.approx([31 * HOUR])


def test_an_expiry_later_today_has_time_value():
    body = request(f"{TODAY}T16:00", valuation_date=f"{TODAY}T10:00", greeks=["theta"])
    result, years = quietpath.price(body), 6 * HOUR
    payoff, growth = ql.PlainVanillaPayoff(ql.Option.Call, 100), np.exp(0.05 * years)
    black = ql.BlackCalculator(payoff, 100 * growth, 0.2 * years**0.5, 1 / growth)
    assert_near(result.price, black.value())
    assert_near(result.greeks.theta, black.theta(100, years))


@pytest.mark.parametrize(("frequency", "count"), [("weekly", 52), ("2M", 6), ("semiannual", 2)])
def test_every_schedule_takes_a_frequency(frequency, count):
    contracts = [
        product("lookback", monitoring=frequency),
        product("barrier", barrier=80, direction="down", knock="out", monitoring=frequency),
        product("vanilla", exercise={"type": "bermudan", "dates": frequency}),
        {"type": "cliquet", "maturity": 1, "resets": frequency, "last_fixing": 100},
        {"type": "autocallable", "maturity": 1, "observations": frequency, "coupon": 0.01},
        {"type": "script", "maturity": 1, "events": [{"times": frequency, "code": "pay(S)"}]},
    ]
    for contract in contracts:
        read = build_timeline(parse({"model": black_scholes(), "product": contract}, PriceRequest))
        assert read.times[read.events] == pytest.approx(np.arange(1, count + 1) / count)


def test_a_tenor_in_a_list_is_one_date():
    assert fixing_times(1, ["3M"]).tolist() == [0.25]
    assert fixing_times(1, "3M").tolist() == [0.25, 0.5, 0.75, 1]


@pytest.mark.parametrize(
    ("body", "words"),
    [
        (request("2028-01-04", valuation_date=TODAY, calendar="XNYS"), "calendar has no effect"),
        (request("1Y", valuation_date=TODAY, calendar=["2027-01-18"]), "needed in 2028"),
        (request(f"{TODAY}T16:00-05:00", valuation_date=TODAY), "2027-01-04T00:00:00-05:00"),
        (request(f"{TODAY}T16:00-05:00", valuation_date=f"{TODAY}T15:00Z", day_count="bus/252"), "zones"),
    ],
)
def test_what_is_assumed_is_said(body, words):
    [warning] = build_timeline(parse(body, PriceRequest)).warnings
    assert words in warning


@pytest.mark.parametrize(
    ("body", "field", "words"),
    [
        (request(TODAY, valuation_date=f"{TODAY}T10:00"), "product.maturity", "as a timestamp"),
        (request(valuation_date=TODAY, calendar="tse"), "calendar", "XJPX for Tokyo, XTSE for Toronto"),
        (request(valuation_date=TODAY, calendar="OSE"), "calendar", "XOSL for Oslo"),
        (request("1Y6M"), "product.maturity", "tenor such as"),
        (request("101Y"), "product.maturity", "100 years"),
        (request(f"{TODAY}T16:00"), "product.maturity", "valuation_date"),
        (request(f"{TODAY}T25:00", valuation_date=TODAY), "product.maturity", "hour"),
        (request(f"{TODAY}T09:00", valuation_date=f"{TODAY}T10:00"), "product.maturity", "has passed"),
        (request(f"{TODAY}T16:00Z", valuation_date=f"{TODAY}T10:00"), "product.maturity", "offset"),
        (request(f"{TODAY}T16:00Z", [f"{TODAY}T12:00"], valuation_date=TODAY), "product.fixings.0", "offset"),
        (request(valuation_date="1D"), "valuation_date", "YYYY-MM-DD"),
        (request(valuation_date="9999-12-31"), "product.maturity", "9999"),
        (request(calendar="XNYS"), "calendar", "valuation_date"),
        (request(valuation_date=TODAY, calendar="XXXX"), "calendar", "'XXXX' is not .* XNYS"),
        (request(valuation_date=TODAY, calendar=["1M"]), "calendar.0", "YYYY-MM-DD"),
        (request("90Y", valuation_date=TODAY, calendar="XNYS"), "product.maturity", "not 2117"),
        (request("10Y", valuation_date=TODAY, calendar="NSE"), "product.maturity", "to 2035"),
        (request(1, "often"), "product.fixings", "quarterly"),
        (request(1, "0M"), "product.fixings", "no frequency"),
        (request(1, "2027-06-17", valuation_date=TODAY), "product.fixings", "goes in a list"),
        (request(30, "daily"), "product.fixings", "limit is 5000"),
        (request("99Y", "daily", valuation_date=TODAY), "product.fixings", "limit is 5000"),
        (request(1, ["12M", "1Y"]), "product.fixings.1", "must increase"),
        (request(1, ["1M", "4W"]), "product.fixings.1", "must increase"),
        (request(1, ["6M", "2027-03-01"], valuation_date=TODAY), "product.fixings.1", "must increase"),
    ],
)
def test_refusals(body, field, words):
    with pytest.raises(quietpath.InvalidRequestError, match=words) as refusal:
        parse(body, PriceRequest)
    assert [error.field for error in refusal.value.errors] == [field]


def test_exact_keys_tell_calendars_apart_and_are_as_released_without_one():
    def key(**options):
        body = request("2028-01-04", valuation_date=TODAY, **options)
        return exact_key("policy", resolve(parse(body, PriceRequest)), {})

    assert key() == "72c657ecaa8aa53263fdc5f1f749b421"
    assert len({key(), key(calendar="XNYS"), key(calendar="XLON"), key(calendar=["2027-01-18"])}) == 4


def test_reading_a_calendar_needs_no_numba():
    body = request("1Y", "daily", valuation_date=TODAY, calendar="XNYS")
    code = (
        "import sys, quietpath; from tests.support import parse\n"
        f"parse({body}, quietpath.PriceRequest); sys.exit('numba' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ("2027-01-04,6M,xnys", [TODAY, "6M", "xnys"]),
        ("2027-01-04T00:00Z,12/17/2027 0:00,18.01.2027", [TODAY, "2027-12-17", ["2027-01-18"]]),
        (
            "04.01.2027 9:30,12/17/2027 4:00 PM,[2027-01-18]",
            [f"{TODAY}T09:30", "2027-12-17T16:00", ["2027-01-18"]],
        ),
        ("2027-01-04T00:00Z,2027-01-04 16:00 UTC,B3", [f"{TODAY}T00:00Z", f"{TODAY}T16:00Z", "B3"]),
        ("2027-01-04 12:30 AM,2027-04-03 16:00,B3", [f"{TODAY}T00:30", "2027-04-03T16:00", "B3"]),
    ],
)
def test_a_book_s_cells(cells, expected):
    [trade] = read(f"model.spot,valuation_date,product.maturity,calendar\n100,{cells}\n").trades
    given = trade.request
    assert [given["valuation_date"], given["product"]["maturity"], given["calendar"]] == expected


def test_a_book_s_timestamp_that_reads_both_ways_is_not_guessed():
    book = read("model.spot,valuation_date,product.maturity\n100,2027-01-04,03/04/2027 16:00\n")
    assert "03/04/2027" in str(complaint(book))


_NEAR = st.datetimes(datetime.datetime(2026, 12, 20), datetime.datetime(2028, 3, 1))
_MOMENTS = st.one_of(_NEAR, _NEAR, _NEAR, st.sampled_from([datetime.datetime.min, datetime.datetime.max]))
_OFFSETS = st.sampled_from(["", "Z", "-05:00", "+14:00"])
_DATES = _MOMENTS.map(lambda moment: moment.date().isoformat())
_TIMESTAMPS = st.builds(lambda moment, offset: moment.isoformat() + offset, _MOMENTS, _OFFSETS)
_TIMES = _DATES | _TIMESTAMPS | st.floats(0, 3) | st.from_regex(r"[0-9]{1,2}[DWMY]", fullmatch=True)


@pytest.mark.long
@settings(max_examples=400, derandomize=True, deadline=None, database=None)
@given(
    maturity=_TIMES,
    fixings=st.sampled_from(["daily", *PERIODS]) | st.lists(_TIMES, min_size=1, max_size=3),
    valuation_date=_DATES | _TIMESTAMPS,
    day_count=st.sampled_from([None, "act/360", "30/360", "bus/252"]),
    calendar=st.sampled_from([None, "XNYS", "XSAU"]) | st.lists(_DATES, max_size=3),
)
def test_any_times_are_refused_by_name_or_read_in_order_and_stored(maturity, fixings, **options):
    try:
        parsed = parse(request(maturity, fixings, **options), PriceRequest)
    except quietpath.InvalidRequestError as refusal:
        assert refusal.errors[0].field
        assert isinstance(fixings, list) or "must increase" not in refusal.detail
        return
    stored = validate(json.loads(json.dumps(parsed.as_json())), PriceRequest)
    assert stored.as_json() == parsed.as_json()
    read = build_timeline(parsed)
    times = read.case.schedule
    assert np.array_equal(build_timeline(stored).case.schedule, times)
    assert np.all(np.diff(times) >= 0)
    assert times[-1] <= read.maturity + 1e-10
    if isinstance(fixings, str):
        assert times[-1] == read.maturity
        assert times[0] > 0 or read.maturity == 0
