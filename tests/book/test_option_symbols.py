"""A listed option's symbol gives its terms, in each form that feeds and brokers write."""

import datetime

import pytest

from quietpath_app.book.option_symbols import listed_exercise, read_symbol


@pytest.mark.parametrize(
    ("text", "root", "strike"),
    [
        ("ACME270319P00112500", "ACME", 112.5),
        ("F     270319P00012000", "F", 12),
        ("O:ACME270319P00112500", "ACME", 112.5),
        (".ACME270319P112.5", "ACME", 112.5),
        ("-ACME270319P110", "ACME", 110),
        ("acme--270319p00112500", "ACME", 112.5),
        ("BRK.B270319P00400000", "BRK.B", 400),
        ("ACME1270319P00005000", "ACME1", 5),
        ("27 Mar 1075.00 (SPXW2719O1075-E)", "SPXW", 1075),
    ],
)
def test_each_form_is_read(text, root, strike):
    assert read_symbol(text) == (root, datetime.date(2027, 3, 19), "put", strike)


@pytest.mark.parametrize(
    "text", ["ACME", "ACME270230C00100000", "ACME270319C100000", "ACME_031927C100", "1075"]
)
def test_what_is_doubtful_is_no_symbol(text):
    assert read_symbol(text) is None


def test_an_index_s_roots_are_one_underlying_with_one_style():
    underlyings = [
        read_symbol(f"{root}270319C01000000").underlying for root in ("SPXW", "NDXP", "OEX", "SPY")
    ]
    styles = {underlying: listed_exercise(underlying) for underlying in underlyings}
    assert styles == {"SPX": "european", "NDX": "european", "OEX": "american", "SPY": "american"}
