"""Lists and dates are read rightly, or the cell is refused with the cause."""

import datetime
import functools
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests import formulas
from tests.book.support import as_csv, complaint, priced, read


def basket(spots, delimiter=",", volatility="0.2"):
    return read(as_csv([["product", "spot", "vol"], ["basket", spots, volatility]], delimiter))


@pytest.mark.parametrize(
    ("cell", "spots"),
    [
        *(
            (each, [100, 105])
            for each in ("[100,105]", "[100 105]", "100,105", "100 105", "100;105", "100, 105")
        ),
        *(
            (each, [1250, 1300])
            for each in ("[1,250, 1,300]", "[1 250, 1 300]", "1,250; 1,300", "[1,250 1,300]")
        ),
        ("[95,100,105]", [95, 100, 105]),
        ("[$1,250.50, 980]", [1250.5, 980]),
        ("4,250", 4250),
        ("100,50", [100, 50]),
        ("[2,500,3000]", [2, 500, 3000]),
    ],
)
def test_a_list_is_read_as_it_was_meant(cell, spots):
    book = basket(cell)
    assert book.trades[0].request["model"]["spot"] == spots
    assert not [note for note in book.notes if cell in note]


@pytest.mark.parametrize("cell", ["[1,250,1,300]", "[1 250 1 300]", "[1,250,980]", "[45,000,46,000]"])
def test_a_list_whose_separators_seem_to_be_thousands_marks_is_refused(cell):
    assert "could be thousands marks" in complaint(basket(cell))


@pytest.mark.parametrize("spots", [[50, 100, 60, 120], [20, 300, 45], [10, 200]])
def test_one_whose_separators_only_might_be_gets_a_note(spots):
    book = basket(str(spots).replace(" ", ""))
    assert book.trades[0].request["model"]["spot"] == spots
    assert f"was read as {len(spots)} entries" in book.notes[-1]


@settings(max_examples=300)
@given(
    spots=st.lists(st.integers(1, 9_999_999).map(lambda cents: cents / 100), min_size=2, max_size=4),
    is_whole=st.booleans(),
    marks=st.sampled_from([("", "."), (",", "."), (" ", "."), ("'", "."), ("", ","), (".", ","), (" ", ",")]),
    separator=st.sampled_from([",", ", ", " ", ";", "; "]),
    brackets=st.sampled_from(["[{}]", "{}"]),
)
def test_no_way_of_writing_a_list_is_misread_in_silence(spots, is_whole, marks, separator, brackets):
    spots = [int(spot) + 1 for spot in spots] if is_whole else spots
    written = (f"{spot:,}".translate({ord(","): marks[0], ord("."): marks[1]}) for spot in spots)
    book = basket(brackets.format(separator.join(written)), ";", f"0{marks[1]}2")
    [trade] = book.trades
    found = trade.request["model"].get("spot")
    is_refused = trade.faults or not isinstance(found, list) or any(isinstance(each, str) for each in found)
    assert found == spots or is_refused or "was read as" in book.notes[-1]


def maturities(*cells, today="2027-01-04", **options):
    book = read(
        as_csv([["spot", "valuation date", "expiry"], *([100, today, cell] for cell in cells)]), **options
    )
    return [trade.request["product"].get("maturity") for trade in book.trades], book


@pytest.mark.parametrize(
    ("cells", "options"),
    [
        (["6/4/2027", "12/17/2027"], {}),
        (["04/06/2027", "17/12/2027"], {}),
        (["4-6-27", "17-12-27"], {}),
        (["6/4/2027"], {"today": "1/13/2027"}),
        (["6/4/2027"], {"date_order": "mdy"}),
        (["27/06/04"], {"date_order": "ymd"}),
        (["04.06.2027"], {"today": "1/13/2027"}),
        *(([each], {}) for each in ("46542", "20270604", "4-Jun-27", "04JUN2027", "June 4, 2027")),
    ],
)
def test_a_date_is_read_in_its_column_s_order(cells, options):
    assert maturities(*cells, **options)[0][0] == "2027-06-04"


@pytest.mark.parametrize(
    ("cell", "options", "words"),
    [
        ("6/4/2027", {}, "could be 2027-04-06 or 2027-06-04; pass --date-order"),
        ("12/17/2027", {"date_order": "dmy"}, "is no date when it is read day first"),
        ("270604", {}, "not a serial date, or a compact one"),
        ("04062027", {}, "--date-order"),
    ],
)
def test_a_date_that_is_open_to_doubt_is_refused(cell, options, words):
    assert words in complaint(maturities(cell, **options)[1])


def test_a_column_of_both_orders_settles_nothing():
    assert maturities("6/4/2027", "13/1/2028", "1/14/2028")[0] == [None, "2028-01-13", "2028-01-14"]


def test_a_date_in_a_number_is_named_in_a_note():
    assert "46542 was read as the date 2027-06-04" in maturities("46542")[1].notes[-1]


@given(
    days=st.lists(st.dates(datetime.date(2027, 1, 1), datetime.date(2040, 1, 1)), min_size=1, max_size=4),
    form=st.sampled_from(
        ["%d/%m/%Y", "%m/%d/%Y", "%m-%d-%y", "%d.%m.%y", "%Y%m%d", "%d %b %Y", "%m/%d/%Y 0:00"]
    ),
)
def test_no_column_of_dates_is_misread(days, form):
    found, _ = maturities(*(day.strftime(form) for day in days))
    assert all(each in (None, day.isoformat()) for each, day in zip(found, days, strict=True))


def test_a_schedule_may_be_one_date_or_several():
    cells = ["2027-06-04", "4 Jun 2027", "2027-06-04; 12/17/2027", "12", "Monthly"]
    book = read(as_csv([["spot", "product", "fixings"], *([100, "asian", cell] for cell in cells)]))
    found = [trade.request["product"]["fixings"] for trade in book.trades]
    assert found == [["2027-06-04"], ["2027-06-04"], ["2027-06-04", "2027-12-17"], 12, "Monthly"]


@pytest.mark.parametrize("header", ["observations", "fixings", "monitoring", "issuer_call", "exercise.dates"])
def test_a_bare_tenor_is_a_frequency_and_one_in_brackets_is_a_date(header):
    cells = {"6M": "6M", "1y": "1y", "Semi-annual": "Semi-annual", "[6M]": ["6M"], '["6M"]': ["6M"]}
    book = read(as_csv([["spot", "strike", header], *([100, 100, cell] for cell in cells)]))
    for trade, schedule in zip(book.trades, cells.values(), strict=True):
        assert functools.reduce(dict.get, header.split("."), trade.request["product"]) == schedule


def test_an_asian_with_fixings_every_six_months_is_worth_its_closed_form():
    header = "type,option,average,spot,strike,rate,vol,expiry,fixings"
    rows = [f"asian,call,geometric,100,100,0,0.2,1,{each}" for each in ("6M", "semiannual")]
    variance = 0.2**2 * (0.5 + 0.5 + 0.5 + 1) / 4  # of the mean of the log spots at 0.5 and 1
    forward = 100 * math.exp(-(0.2**2) / 2 * 0.75 + variance / 2)
    right = formulas.vanilla(spot=forward, strike=100, rate=0, volatility=math.sqrt(variance))
    for row in priced("\n".join([header, *rows])).rows:
        assert row.job.result.price.value == pytest.approx(right, abs=0.01)


@pytest.mark.parametrize("header", ["strike", "barrier", "past_fixings", "start_fixing", "last_fixing"])
def test_a_level_in_percent_is_refused_and_no_decimal_is_advised(header):
    message = complaint(read(f"spot,expiry,{header}\n80,1,105%"))
    assert "give the amount itself" in message and "1.05" not in message


def test_a_list_says_nothing_of_the_decimal_mark():
    rows = [["basket", "100,50", "", "1"], ["asian", "4,100", "98,99", "2,000"]]
    first, second = read(as_csv([["product", "spot", "past fixings", "qty"], *rows])).trades
    assert (first.request["model"]["spot"], second.request["model"]["spot"]) == ([100, 50], 4100)
    assert (second.request["product"]["past_fixings"], second.quantity) == ([98, 99], 2000)


def test_one_decimal_comma_does_not_make_a_thousand_into_one():
    assert "pass --decimal" in complaint(read(as_csv([["vol", "strike", "qty"], ["20,5%", 100, "1,000"]])))
