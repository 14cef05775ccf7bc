"""A book saved in any common way reads as the clean one does; one that is ambiguous says why."""

import json

import pytest

from quietpath import QuietpathError
from quietpath_app.book.reading import Settings, read_book
from quietpath_app.book.sheets import Room
from tests.book.support import CALL, HEADER, ROW, as_csv, complaint, read

CLEAN = (
    "id,model.spot,model.volatility,product.maturity,technique,technique.controls,paths\n"
    "Zoë,1250.5,0.2,2027-12-17,cv,european geometric,100000\n"
    "b,36,0.125,0.5,,,\n"
)
EXPECTED = [
    (
        "Zoë",
        {
            "model": {"type": "black_scholes", "spot": 1250.5, "volatility": 0.2},
            "product": {"type": "vanilla", "maturity": "2027-12-17"},
            "technique": {"type": "cv", "controls": ["european", "geometric"]},
            "paths": 100000,
        },
    ),
    (
        "b",
        {
            "model": {"type": "black_scholes", "spot": 36, "volatility": 0.125},
            "product": {"type": "vanilla", "maturity": 0.5},
        },
    ),
]
GERMAN = (
    CLEAN.replace(",", ";").replace("1250.5", "1.250,5").replace(";0.", ";0,").replace("100000", "100.000")
)
VARIANTS = {
    **{name: CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252")},
    "big-endian": f"\ufeff{CLEAN}".encode("utf-16-be"),
    "semicolons and decimal commas": GERMAN.replace("2027-12-17", "17.12.2027").encode("cp1252"),
    "tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "crlf and blank rows": CLEAN.replace("\n", "\r\n\r\n,,,\r\n").encode(),
    "old mac lines": CLEAN.replace("\n", "\r").encode(),
    "title": ('sep=,\nDesk "A, book of 4 January\n\n' + CLEAN).encode(),
    "a banner": ("Trade,Model,,Product\n" + CLEAN).encode(),
    "a title of names": ("Type,Spot\n" + "Desk A\n" * 5 + CLEAN).encode(),
    "a header on each page": CLEAN.replace("\nb", "\n" + CLEAN.splitlines()[0] + "\nb").encode(),
    "empty cells spelt out": CLEAN.replace(",,,", ",N/A,-,NaN").encode(),
    "spaces": CLEAN.replace(",", " ,\u00a0").encode(),
    "header case": CLEAN.replace("model.spot", "Model.SPOT").replace("id,", "ID,").encode(),
    "percent": CLEAN.replace("0.2,", "20%,").replace("0.125", "12.5 %").encode(),
    "formatted": CLEAN.replace("1250.5", '"$1,250.50"')
    .replace("100000", "1E+05")
    .replace("2027-12-17", "12/17/2027 0:00")
    .encode(),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_variants_read_as_the_clean_file(name):
    assert [(trade.id, trade.request, trade.faults) for trade in read(VARIANTS[name]).trades] == [
        (*each, []) for each in EXPECTED
    ]


@pytest.mark.parametrize(
    ("encoding", "name"), [("utf-16-be", "Zoë"), ("cp1251", "Иван"), ("shift_jis", "東京")]
)
def test_an_option_names_any_other_encoding(encoding, name):
    assert read(CLEAN.replace("Zoë", name).encode(encoding), encoding=encoding).trades[0].id == name


@pytest.mark.parametrize(
    ("saved_as", "option", "words"),
    [
        ("utf-16-le", None, "pass --encoding utf-16-le"),
        ("cp1252", "utf-8", "cannot be read as utf-8"),
        ("utf-8", "klingon", "cannot be read as klingon"),
    ],
)
def test_bytes_that_are_not_in_the_encoding_are_refused(saved_as, option, words):
    with pytest.raises(QuietpathError, match=words):
        read(CLEAN.encode(saved_as), encoding=option)


def test_a_stray_nul_in_a_comment_does_no_harm():
    assert read(f"{HEADER},comment\n{ROW},a\0b").trades[0].request == CALL


def test_lists_by_brackets_or_by_numbered_columns():
    [trade] = read(
        'model.spot.0;model.spot.1;model.volatility;product.weights\n100;95,5;"[20%; 0,3]";[1, -1]'
    ).trades
    assert trade.request == {
        "model": {"type": "black_scholes", "spot": [100, 95.5], "volatility": [0.2, 0.3]},
        "product": {"type": "vanilla", "weights": [1, -1]},
    }


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (
            "model.spot;product.strike\n1.250;100",
            "line 2, column 1 (model.spot): '1.250' could be 1250 or 1.250",
        ),
        ("model.spot,product.strike\n100,105%", "line 2, column 2 (product.strike): '105%' does not say"),
        ("model.spot,product.strike\n\n100,99,5", "line 3 (request): '5' is in column 3, which has no name"),
        ("model.spot;product.strike\n[100,95];99,5", "could be decimal"),
    ],
)
def test_what_is_ambiguous_is_refused_with_its_place(text, words):
    assert words in complaint(read(text))


def test_an_option_settles_the_decimal_mark():
    books = [read("model.spot;product.strike\n1.250;100", decimal=mark) for mark in ("point", "comma")]
    spots = [book.trades[0].request["model"]["spot"] for book in books]
    assert spots == [1.25, 1250]


@pytest.mark.parametrize(
    ("data", "words"),
    [
        ("", "No header"),
        ("name,age\n1,2", "quietpath template"),
        ("model.spot,product.x,Model.Spot\n1,2,3", "twice"),
        (b"PK\x03\x04", "not a readable .xlsx"),
        (b"\xd0\xcf\x11\xe0", "old .xls"),
        (f"{HEADER},Coupon (% p.a.)\n{ROW},8", "the coupon for each observation"),
        (f"{HEADER},Qty (MIO)\n{ROW},8", "unit of the column"),
        ("Spot (GBP),Strike (GBX)\n1,100", "in one currency"),
        (f"{HEADER}\n{ROW}\n{HEADER},style\n{ROW},american", "line 3 is another header"),
        (f'{HEADER},quanto\n{ROW},"' + '{""a"":' * 600 + "1" + "}" * 600 + '"', "nested"),
        (f"{HEADER},Quantity (000s)\n{ROW},5", "unit of the column"),
        (f"{HEADER}\n{ROW}\nid,type,strike,spot,rate,vol,expiry\n{ROW}", "line 3 is another header"),
        (f'{HEADER},comment\n{ROW},"5 inch\n{ROW},\n', "line 2: a cell holds whole rows"),
        ("model.spot,product.strike", "no trades"),
    ],
)
def test_a_file_that_is_no_book_says_why(data, words):
    with pytest.raises(QuietpathError, match=words):
        read(data)


def test_a_flag_may_be_written_as_spreadsheets_do():
    cells = ["TRUE", "False", "yes", "0", "maybe"]
    trades = read("id,product.breached,model.spot\n" + "".join(f"a,{cell},1\n" for cell in cells)).trades
    assert [trade.request["product"]["breached"] for trade in trades] == [True, False, True, False, "maybe"]


def test_a_note_s_levels_may_be_percentages_and_a_script_keeps_its_indents():
    events = '"[{""times"": [1], ""code"": [""if S > 1:"", ""  if t:"", ""    pay(1)""]}]"'
    text = "model.spot,product.autocall,product.coupon,product.memory,product.events\n"
    [trade] = read(f'{text}100,"[null, 95%]",2%,yes,{events}\n').trades
    assert trade.request["product"] == {
        "type": "vanilla",
        "autocall": [None, 0.95],
        "coupon": 0.02,
        "memory": True,
        "events": [{"times": [1], "code": ["if S > 1:", "  if t:", "    pay(1)"]}],
    }


@pytest.mark.parametrize(
    "footer",
    [
        "Total,,,,,,",
        "Grand total,,,190,,,",
        ",,,TOTAL:,,,7",
        "Generated on 4 January",
        "(1 rows)",
        "-----",
        "Net",
        "Prepared by,Ann",
        "Total,call,100",
    ],
)
def test_a_footer_is_skipped_with_a_note(footer):
    book = read(f"{HEADER}\n{ROW}\n{footer}\n")
    assert [trade.request for trade in book.trades] == [CALL]
    assert book.notes[0].startswith("line 3") and "skipped" in book.notes[0]


def test_a_trade_is_never_taken_for_a_footer():
    book = read(f"{HEADER}\n{ROW.replace('a,', 'Total return,', 1)}\nT2,,,,,,\n")
    assert [trade.id for trade in book.trades] == ["Total return", "T2"]


def test_a_short_or_a_shifted_row_gets_a_note_that_names_its_line():
    book = read(f"{HEADER},style,comment\n{ROW},american,\n{ROW}\na,call,100,95,0.05,0.2,1,,5,\n")
    assert [len(trade.warnings) for trade in book.trades] == [0, 1, 1]
    assert "line 3 is short: it has no cell for style, comment" in book.notes[-2]
    assert "line 4 has more cells" in book.notes[-1]


@pytest.mark.parametrize("kept", range(1, 33))
def test_a_last_row_that_is_cut_off_is_refused(kept):
    row = 'bb,call,100,95,0.05,0.2,1,3%,"x, y"'
    whole, cut = read(f"{HEADER},q,comment\n{row}\n" + row[: kept + (kept >= 29) * 2]).trades
    assert not whole.faults and "is cut off" in cut.faults[-1].message


def test_a_short_last_row_is_whole_only_in_a_file_that_leaves_out_empty_cells():
    assert "is cut off" in complaint(read(f"{HEADER},q\n{ROW}\n"))
    assert [trade.request for trade in read(f"{HEADER},q\n{ROW}\n{ROW}\n").trades if not trade.faults] == [
        CALL
    ] * 2


def test_a_cell_may_be_as_long_as_a_surface():
    surface = {
        "times": list(range(1, 101)),
        "strikes": list(range(1, 301)),
        "volatilities": [[0.215] * 300] * 100,
    }
    text = as_csv([["model", "spot", "strike", "surface"], ["local vol", 100, 100, json.dumps(surface)]])
    [trade] = read_book(text.encode(), Settings(), Room(0, cells=29_000, trades=1)).trades
    assert len(text) > 200_000 and trade.request["model"]["surface"] == surface


def test_a_term_above_the_header_is_not_passed_over_in_silence():
    for title in ("Dividend yield,2%", "Dividend yield,3%,Exercise,American"):
        assert "line 1 is above the header" in read(f"{title}\n{HEADER}\n{ROW}").notes[0]
