"""One chain gives the same quotes in each exchange's and broker's layout, however its file was saved."""

import pytest

from tests.book.support import as_csv, workbook
from tests.chain.support import KNOWN, OPTIONS, PAIRS, QUOTES, RATE, ROWS, SPOT, TODAY, quotes_of, read


def older_symbol(option):
    letter = chr(ord("A" if option.option == "call" else "M") + option.expiry.month - 1)
    return f"{option.expiry:%y %b} {option.strike:.2f} (SPX{option.expiry:%y%d}{letter}{option.strike}-E)"


def by_expiry(heading, row):
    """Return the pairs' rows, with each expiry's under its heading."""
    return [
        each
        for call, put in PAIRS
        for each in [*(heading(call.expiry) if call.strike == PAIRS[0][0].strike else []), row(call, put)]
    ]


SIDES = [[call.expiry, call.bid, call.ask, call.strike, put.bid, put.ask] for call, put in PAIRS]
PUTS_FIRST = [[row[0], *row[4:], row[3], *row[1:3]] for row in SIDES]
TWICE = ["Expiry", "Bid", "Ask", "Strike", "Bid", "Ask"]
WITH_THEIR_MARKET = {
    "older Cboe": [
        ["SPX (S&P 500 INDEX)", "1000.00", "+7.24", ""],
        ["Jan 04 2027 @ 14:03 ET", ""],
        ["Calls", "Last Sale", "Bid", "Ask", "Vol", "Puts", "Last Sale", "Bid", "Ask", "Vol", ""],
        *([*(cell for each in pair for cell in (older_symbol(each), 1, *each[3:], 7)), ""] for pair in PAIRS),
    ],
    "Cboe": [
        [],
        ["S&P 500 INDEX", "Last: 1000", "Change: 3.1"],
        ["Date: January 4, 2027 at 4:15 PM EST", "Bid: 999", "Ask: 1001", "Size: 1*1"],
        ["Expiration Date", "Calls", "Bid", "Ask", "IV", "Strike", "Puts", "Bid", "Ask", "IV"],
        *(
            [f"{c.expiry:%a %b %d %Y}", c.symbol("SPXW"), *c[3:], 0.2, c.strike, p.symbol(), *p[3:], 0.2]
            for c, p in PAIRS
        ),
    ],
    "a broker's, with a table for each expiry": [
        ["Stock quote and option quote for SPX on 4 Jan 2027 10:02:20"],
        ["LAST", "LX", "BID", "ASK"],
        ["1,000.00", "Q", 999, 1001],
        *by_expiry(
            lambda expiry: [[], [f"{expiry:%d %b %y}  (74)  100"], ["", "BID", "ASK", "Exp", *TWICE[3:], ""]],
            lambda c, p: ["", *c[3:], f"{c.expiry:%d %b %y}".upper(), c.strike, *p[3:], ""],
        ),
    ],
    "a broker's, under a summary": [
        ["As of 2027-01-04"],
        ["Symbol", "Last", "Bid", "Ask"],
        ["SPX", 1000, 999, 1001],
        TWICE,
        *SIDES,
    ],
    "a vendor's, in brackets": [
        [
            "[QUOTE_DATE]",
            " [UNDERLYING_LAST]",
            " [EXPIRE_DATE]",
            " [C_BID]",
            " [C_ASK]",
            " [STRIKE]",
            " [P_BID]",
            " [P_ASK]",
        ],
        *([TODAY, SPOT, *row] for row in SIDES),
    ],
}
WITH_ONLY_QUOTES = {
    "Yahoo": [
        ["", "contractSymbol", "lastTradeDate", "strike", "lastPrice", "bid", "ask", "impliedVolatility"],
        *(
            [0, each.symbol(), "2026-12-30 15:02:11+00:00", each.strike, 1, *each[3:], 0.3]
            for each in OPTIONS
        ),
    ],
    "symbols alone": [
        ["ticker", "bid", "offer"],
        *([each.symbol("O:SPX   "), *each[3:]] for each in OPTIONS),
    ],
    "Nasdaq": [
        ["Calls", "", "", "", "Puts", ""],
        ["Exp. Date", *TWICE[1:]],
        *by_expiry(
            lambda expiry: [[f"{expiry:%B %d, %Y}"]],
            lambda c, p: [f"{c.expiry:%b %d}", *c[3:], c.strike, *p[3:]],
        ),
    ],
    "puts first, under a banner": [["", "PUTS", "", "", "CALLS"], TWICE, *PUTS_FIRST],
    "puts first, with no banner": [TWICE, *PUTS_FIRST],
    "a header in two rows": [
        ["Expiry", "Calls", "", "Strike", "Puts", ""],
        ["", "Bid", "Ask", "", "Bid", "Ask"],
        *SIDES,
    ],
    "named sides": [["Expiry", "Put Bid", "Ask (put)", "K", "callBid", "ask_call"], *PUTS_FIRST],
    "through pandas": [["Expiry", "Bid", "Ask", "Strike", "Bid.1", "Ask.1"], *SIDES],
    "calls above puts": [
        row
        for option in ("call", "put")
        for row in (
            [f"{option.title()}s"],
            ["Expiry", "Strike", "Bid", "Ask"],
            *([*each[:2], *each[3:]] for each in OPTIONS if each.option == option),
        )
    ],
}


@pytest.mark.parametrize("layout", WITH_THEIR_MARKET)
def test_a_download_gives_its_quotes_its_spot_and_its_date(layout):
    chain, notes = read(WITH_THEIR_MARKET[layout], rate=RATE)
    assert quotes_of(chain) == QUOTES
    assert (chain.request["valuation_date"], chain.request["model"]["spot"]) == (str(TODAY), SPOT)
    assert "The spot is 1000, from" in notes and "skipped" not in notes


@pytest.mark.parametrize("layout", WITH_ONLY_QUOTES)
def test_each_layout_gives_the_same_quotes(layout):
    chain, notes = read(WITH_ONLY_QUOTES[layout], valuation_date=str(TODAY), **KNOWN)
    assert (quotes_of(chain), "skipped" in notes) == (QUOTES, False)


def written(date="%Y-%m-%d", number=str):
    def cell(value):
        return (
            value
            if isinstance(value, str)
            else value.strftime(date)
            if hasattr(value, "day")
            else number(value)
        )

    return [list(map(cell, row)) for row in ROWS]


SAVED = {
    "in Germany": as_csv(
        written("%d.%m.%Y", lambda number: f"{number:_}".translate({95: ".", 46: ","})), ";"
    ),
    "in America": as_csv(written("%m/%d/%y", lambda number: f"${number:,.2f}")),
    "with midnights": as_csv(written("%Y-%m-%d 00:00:00")),
    "with compact dates": as_csv(written("%Y%m%d")),
    "as Unicode text": as_csv(ROWS, "\t").encode("utf-16"),
    "as a workbook": workbook([["Option chain"], [], *ROWS]),
    "as a report": as_csv([["Printed 2027-02-01"], *ROWS[:9], [], ROWS[0], *ROWS[9:], ["Source: a broker"]]),
}


@pytest.mark.parametrize("how", SAVED)
def test_a_file_gives_the_same_request_however_it_was_saved(how):
    assert read(SAVED[how], **KNOWN)[0].request == read(ROWS, **KNOWN)[0].request
