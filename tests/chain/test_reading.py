"""What a file leaves open is inferred and told, or refused; and what is wrong in it is named."""

from dataclasses import replace

import pytest

from quietpath import QuietpathError
from quietpath.api.limits import LIMITS
from quietpath_app.chain import price_surfaces
from tests.book.support import as_csv, workbook
from tests.chain.support import (
    EXPIRIES,
    KNOWN,
    OPTIONS,
    QUOTES,
    RATE,
    ROWS,
    SPOT,
    STRIKES,
    TODAY,
    quotes_of,
    read,
    surface_of,
    volatility,
)

DATED = KNOWN | {"valuation_date": str(TODAY)}
SMILE = [volatility(strike) for strike in STRIKES]


def with_symbols(*roots):
    return [["symbol", "bid", "ask"], *([each.symbol(root), *each[3:]] for root in roots for each in OPTIONS)]


def with_cell(line, column, text, rows=ROWS):
    changed = [list(row) for row in rows]
    changed[line - 1][column - 1 : column] = [text]
    return changed


@pytest.mark.parametrize(
    ("rows", "exercise", "words"),
    [
        (with_symbols("SPXW"), "european", "as listed options on SPX are"),
        (with_symbols("ACME"), "american", "as listed options on ACME are"),
        (ROWS, "european", "since the file has no symbols"),
        ([[*row, "style" if row is ROWS[0] else "A"] for row in ROWS], "american", "as the file says"),
    ],
)
def test_the_exercise_follows_the_file_or_its_symbols(rows, exercise, words):
    chain, notes = read(rows, **DATED)
    assert (surface_of(chain)["exercise"], words in notes) == (exercise, True)
    assert surface_of(read(rows, exercise="european", **DATED)[0])["exercise"] == "european"


def test_one_of_several_underlyings_must_be_chosen():
    assert read(with_symbols("SPX", "SPXW"), **DATED)[0].asset == "SPX"
    with pytest.raises(QuietpathError, match="quotes on ACME and SPX; choose one, as in --asset ACME"):
        read(with_symbols("SPXW", "ACME"), **DATED)
    assert quotes_of(read(with_symbols("SPXW", "ACME"), asset="spx", **DATED)[0]) == QUOTES


def test_one_of_several_days_must_be_chosen():
    rows = ROWS + [["2027-01-05", *row[1:4], 1, 2] for row in ROWS[1:]]
    with pytest.raises(QuietpathError, match="quotes of 2027-01-04 and 2027-01-05; choose one"):
        read(rows, **KNOWN)
    assert quotes_of(read(rows, **DATED)[0]) == QUOTES


def test_a_last_price_serves_only_where_there_are_no_bids_and_asks():
    header = [*ROWS[0], "last", "iv"]
    assert quotes_of(read([header, *([*row, 1, 0.2] for row in ROWS[1:])], **KNOWN)[0]) == QUOTES
    chain, notes = read([header, *([*row[:4], 0, 0, row[4], 0.2] for row in ROWS[1:])], **KNOWN)
    assert [quote["price"] for quote in quotes_of(chain)] == [quote["bid"] for quote in QUOTES]
    assert "the prices are those under last" in notes


@pytest.mark.parametrize(
    ("file", "words"),
    [
        (with_cell(4, 5, "1O.5"), "line 4, column 5 (bid): '1O.5' is not a number"),
        (workbook(with_cell(4, 5, "#N/A")), "row 4, column E (bid): is the spreadsheet's error #N/A"),
        (with_cell(4, 2, "2027-02-30"), "line 4, column 2 (expiry): '2027-02-30' is not a whole date"),
        (with_cell(4, 3, 0), "line 4, column 3 (strike): 0 must be more than 0"),
        (with_cell(4, 4, "X"), "line 4, column 4 (option): 'X' is neither a call nor a put"),
        (with_cell(4, 7, "5"), "line 4: '5' is in column 7, which has no name"),
        (as_csv(ROWS).rpartition(",")[0], "line 29: is cut off"),
        (
            with_cell(4, 1, "SPX27", with_symbols("SPX")),
            "line 4, column 1 (symbol): 'SPX27' is not an option's",
        ),
        (
            with_cell(
                2, 3, 900, [[*ROWS[0], "symbol"], *([TODAY, *each, each.symbol()] for each in OPTIONS)]
            ),
            "line 2, column 3 (strike): is 900, but the symbol is the call at 850 for 2027-03-19",
        ),
    ],
    ids=range(9),
)
def test_a_bad_row_is_named_and_skipped(file, words):
    chain, notes = read(file, **DATED)
    assert (words in notes, len(quotes_of(chain))) == (True, len(QUOTES) - 1)


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ([["a", "b"], [1, 2]], "No header was found. A chain needs columns such as"),
        ([row[1:] for row in ROWS], "Add --valuation-date"),
        ([["Expiry: 2027-03-19"], ["19 Mar 2027"], *(row[2:] for row in ROWS)], "Add --valuation-date"),
        ([["As of 2027-01-04"], ["Printed 2027-01-06"], *(row[1:] for row in ROWS)], "give --valuation-date"),
        ([row[:5] for row in ROWS], r"column 5 \(bid\) has no ask beside it"),
        ([[*row[:3], *row[4:]] for row in ROWS], "28 of the 28 rows cannot be read.*no column called type"),
        ([ROWS[0], *([TODAY, "03/04/2027", *row[2:]] for row in ROWS[1:])], "pass --date-order"),
        ([ROWS[0], *([TODAY, 74, *row[2:]] for row in ROWS[1:])], "if it is days, call the column days"),
        ([*ROWS, ROWS[0][::-1], ROWS[1][::-1]], "line 30 is another header"),
        ([[*row, row[4]] for row in ROWS], "the column bid is there twice"),
        ([["expiry", 90, "1OO", 110], ["1Y", 0.2, 0.2, 0.2]], "line 1, column 3: '1OO' is not a number"),
        ([["expiry", 90, "", 110], ["1Y", 0.2, 0.2, 0.2]], "line 1, column 3: is empty"),
    ],
    ids=range(12),
)
def test_a_file_that_cannot_be_read_says_what_it_needs(rows, words):
    with pytest.raises(QuietpathError, match=words):
        read(rows, **KNOWN)


def test_calls_alone_imply_no_spot():
    with pytest.raises(QuietpathError, match=r"no strike has both a call and a put\. Give --spot and --rate"):
        read([row for row in ROWS if row[3] != "put"])


def test_a_chain_past_the_limit_loses_the_quotes_deepest_in_the_money(monkeypatch):
    monkeypatch.setattr(price_surfaces, "LIMITS", replace(LIMITS, implied_quotes=len(QUOTES) - 2))
    chain, notes = read(ROWS, **KNOWN)
    left_out = [(each["strike"], each["option"]) for each in QUOTES if each not in quotes_of(chain)]
    assert (left_out, "the 2 that are deepest" in notes) == ([(850, "call"), (1150, "put")], True)


def is_out_of_the_money(option):
    return (option.strike >= SPOT) == (option.option == "call")


VOLATILITIES = {
    "a row each": [
        ["expiry", "strike", "iv"],
        *([day, k, volatility(k)] for day in EXPIRIES for k in STRIKES),
    ],
    "in percent, of calls and puts": [
        ["expiry", "strike", "type", "vol"],
        *(
            [*each[:3], f"{100 * volatility(each.strike):g}" if is_out_of_the_money(each) else 99]
            for each in OPTIONS
        ),
    ],
    "a grid": [["Expiry \\ Strike", *STRIKES], *([day, *SMILE] for day in reversed(EXPIRIES))],
    "a grid on its side": workbook(
        [[None, *EXPIRIES], *([k, *[f"{volatility(k):.2%}"] * 2] for k in STRIKES)]
    ),
}


@pytest.mark.parametrize("layout", VOLATILITIES)
def test_volatilities_alone_are_a_chain(layout):
    surface = surface_of(read(VOLATILITIES[layout], **DATED)[0])
    assert surface == {
        "times": list(map(str, EXPIRIES)),
        "strikes": [STRIKES] * 2,
        "volatilities": [SMILE] * 2,
    }


def test_volatilities_need_a_spot_and_a_rate_and_may_have_forwards():
    rows = [["days", "strike", "iv", "forward"], [0, 1000, 0.3, 1000], [30, 1000, 0.2, 1003]]
    with pytest.raises(QuietpathError, match="For example: --spot 100 --rate 4%"):
        read(rows)
    chain, notes = read([["Spot", SPOT, "Rate", "4%"], *rows])
    model = chain.request["model"]
    assert (model["spot"], model["rate"], model["forwards"]) == (
        SPOT,
        RATE,
        {"times": ["30D"], "values": [1003]},
    )
    assert "expired were skipped, on line 3" in notes
