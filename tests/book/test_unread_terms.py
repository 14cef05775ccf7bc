"""A row is refused if a column that is not read states a term that would change its value."""

import pytest

from tests.book.support import CALL, HEADER, ROW, complaint, read


@pytest.mark.parametrize(
    ("header", "cell"),
    [
        *(("Flag", each) for each in ("Sell", "SHORT", "written", "Sell to open", "sold to a client")),
        *(("Flag", each) for each in ("Sale", "Short sale", "Sells", "We sell", "SLD", "SellShort")),
        ("Flag", "AmericanCall"),
        ("Ex", "American (physical)"),
        *(("Flag", each) for each in ("American", "Amer", "Bermudan style", "Put", "short call", "Digital")),
        *(("Flag", each) for each in ("Knock-out", "KO", "Up & In", "One touch", "Asian")),
        ("Description", "ACME 95 American call Dec27"),
        ("Description", "ACME down-and-out at 80"),
        *(("B/S flag", each) for each in ("S", "-1", "Verkauf", "=A1", "#REF!")),
        ("Trader side", "Sell"),
        ("Flag", "Sell to close long"),
        ("Div underlying", "0.02"),
        ("Ex", "A"),
        ("PutCallInd", "P"),
        ("Is American", "TRUE"),
        ("Early exercise", "Y"),
        ("European", "no"),
        ("Short", "1"),
        ("KO level", "120"),
        ("Barrier kind", "UO"),
        ("Expected div", "0.02"),
        ("Index multiplier", "50"),
        ("kind", "American"),
        ("name", "American call"),
    ],
)
def test_a_stated_term_refuses_its_row_until_the_user_vouches_for_the_column(header, cell):
    message = complaint(read(f"{HEADER},qty,{header}\n{ROW},5,{cell}"))
    assert f"column 9 ({header}): is not read, though it says {cell}" in message
    assert message.endswith(f"call it own.{header}")
    [trade] = read(f"{HEADER},qty,own.{header}\n{ROW},5,{cell}").trades
    assert (trade.request, trade.quantity, trade.faults) == (CALL, 5, [])


@pytest.mark.parametrize(
    ("header", "cell"),
    [
        *(("Flag", each) for each in ("Buy", "European", "long call", "Vanilla", "A", "S", "Out", "Max")),
        *(
            ("Comment", each)
            for each in ("American Express", "short dated", "put on hold", "marked up in May")
        ),
        ("Region", "American"),
        ("Sales region", "AMER"),
        *((each, "KO") for each in ("Ticker", "Symbol", "Underlying ticker", "UnderlierID")),
        ("Trader", "Short"),
        ("BS", "10.45"),
        ("Ex", "NYSE"),
        ("Is American", "no"),
        ("KO level", "0"),
        ("Strategy", "short put spread"),
        ("Strategy", "Short/Long"),
    ],
)
def test_a_cell_that_agrees_or_states_no_term_is_carried(header, cell):
    [trade] = read(f"{HEADER},qty,{header}\n{ROW},5,{cell}").trades
    assert (trade.request, trade.quantity, trade.faults, trade.warnings) == (CALL, 5, [], [])


@pytest.mark.parametrize("codes", ["BS", "LS", "EA", "CP"])
def test_a_column_of_nothing_but_codes_needs_no_header_to_explain_it(codes):
    agreeing, differing = read("\n".join([f"{HEADER},qty,X", *(f"{ROW},5,{code}" for code in codes)])).trades
    assert (len(agreeing.faults), len(differing.faults)) == (0, 1)


def test_a_column_of_a_and_b_is_no_style_unless_its_header_says_so():
    for header, faults in (("Rating", [0, 0]), ("Ex", [1, 1])):
        book = read(f"{HEADER},{header}\n{ROW},A\n{ROW},B")
        assert [len(trade.faults) for trade in book.trades] == faults


@pytest.mark.parametrize(
    ("headers", "cells", "is_refused"),
    [
        ("qty,Flag", "-5,Sell", False),
        ("qty,Flag", "-5,Buy", True),
        ("qty,Comment", "-5,Buy back in March", False),
        ("qty,side,Comment", "5,Buy,sold half on Monday", False),
        ("qty,side,Flag", "5,Buy,Sell", True),
        ("side", "Sell", False),  # with no quantity there is only the price of one unit
        ("style,Flag", "A,American", False),
        ("style,Flag", "A,European", True),
        ("product,barrier,Flag", "up-and-out,120,Knock-out", False),
        ("product,barrier,Flag", "up-and-out,120,Knock-in", True),
        ("product,barrier,Flag", "up-and-out,120,American", True),
        ("product,autocall,KI barrier", "autocallable,100%,60%", True),
        ("product,autocall,Flag", "worst-of autocallable,100%,Basket", False),
        ("product,autocall,Flag", "worst-of autocallable,100%,Best of", True),
    ],
)
def test_a_term_is_held_against_the_trade_as_it_was_read(headers, cells, is_refused):
    [trade] = read(f"{HEADER},{headers}\n{ROW},{cells}").trades
    assert ["is not read" in fault.message for fault in trade.faults] == [True] * is_refused


def test_a_header_that_only_mentions_a_field_gets_a_warning():
    [trade] = read(f"{HEADER},Yield curve\n{ROW},SOFR").trades
    assert not trade.faults and "call it dividend_yield" in trade.warnings[0]
