"""An .xlsx book reads as its CSV does, within limits; and results open as the book did."""

import csv
import datetime
import io

import openpyxl
import pytest
from openpyxl.worksheet.formula import ArrayFormula

from quietpath import QuietpathError
from quietpath_app.book import writing
from quietpath_app.book.reading import Settings, read_book
from quietpath_app.book.sheets import Room
from tests import formulas
from tests.book.support import CALL, HEADER, ROW, complaint, edited, priced, read, workbook

NAMES, TERMS = HEADER.split(","), ["a", "call", 100, 95, 0.05, 0.2, 1]
CALL_PRICE = formulas.vanilla(strike=95)


def formatted(place, number_format):
    return lambda sheet: setattr(sheet[place], "number_format", number_format)


@pytest.mark.parametrize(
    "data",
    [
        workbook([NAMES, TERMS]),
        workbook(
            [["Equity book"], [], [None, *NAMES], [None, *TERMS], [], [None, "Total", None, "=SUM(D4:D4)"]]
        ),
        workbook([NAMES, ["a", "C", "100", "95,00", "5%", "0,2", "1"]]),
        workbook([NAMES, TERMS], formatted("F2", "0%")),
        workbook([NAMES, [*TERMS[:4], 5, 0.2, 1]], formatted("E2", '0.00"%"')),
        workbook([NAMES, TERMS], formatted("XFD9000", "0.00")),
        workbook([NAMES, TERMS], lambda sheet: sheet.parent.create_sheet("Cover", 0).append(["Read me"])),
    ],
    ids=[
        "clean",
        "title and footer",
        "numbers as text",
        "percent",
        "a percent sign",
        "stray format",
        "cover sheet",
    ],
)
def test_variants_read_as_the_clean_file(data):
    assert [(trade.id, trade.request, trade.faults) for trade in read(data).trades] == [("a", CALL, [])]


@pytest.mark.parametrize("is_1904", [False, True])
def test_dates_and_exact_numbers_are_taken_as_they_are_held(is_1904):
    def set_epoch(sheet):
        sheet.parent.epoch = datetime.datetime(1904, 1, 1) if is_1904 else sheet.parent.epoch

    cells = [datetime.date(2027, 6, 4), 46542 - 1462 * is_1904, datetime.datetime(2027, 6, 4, 16, 30)]
    book = read(workbook([["spot", "expiry"], *([1.234, cell] for cell in cells)], set_epoch))
    found = [
        (trade.request["model"]["spot"], trade.request["product"]["maturity"][:16]) for trade in book.trades
    ]
    assert found == [(1.234, "2027-06-04"), (1.234, "2027-06-04"), (1.234, "2027-06-04T16:30")]


def test_a_cell_that_is_merged_down_speaks_for_each_row():
    rows = [[*NAMES, "style"], [*TERMS, "American"], TERMS, TERMS]
    trades = read(workbook(rows, lambda sheet: sheet.merge_cells("H2:H3"))).trades
    assert [trade.request["product"].get("exercise") for trade in trades] == ["american", "american", None]


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (
            workbook([[*NAMES, "q"], [*TERMS, "=E2/2"]]),
            "row 2, column H (model.dividend_yield): is a formula",
        ),
        (workbook([[*NAMES, "q"], [*TERMS, "#N/A"]]), "error #N/A"),
        (workbook([NAMES, [*TERMS[:3], 1.05, *TERMS[4:]]], formatted("D2", "0%")), "'105%' does not say"),
    ],
    ids=range(3),
)
def test_a_cell_that_cannot_be_trusted_is_refused(data, words):
    assert words in complaint(read(data))


def test_a_second_sheet_of_trades_is_named_and_may_be_chosen():
    def add_puts(sheet):
        puts = sheet.parent.copy_worksheet(sheet)
        puts.title, puts["B2"] = "Puts", "put"

    data = workbook([NAMES, TERMS], add_puts)
    assert "For the trades in Puts, pass --sheet" in read(data).notes[0]
    assert read(data, sheet="puts").trades[0].request["product"]["option"] == "put"
    with pytest.raises(QuietpathError, match="there are Sheet, Puts"):
        read(data, sheet="Calls")


def with_sheet_edited(old, new):
    return edited(workbook([NAMES, TERMS]), old, new, "sheet1")


def with_saved_value(rows, value, settings):
    """Return a workbook whose formulas were saved with a value, under these settings of calculation."""
    data = edited(workbook(rows), rb"<v ?/>|<v></v>", f"<v>{value}</v>".encode(), "sheet1")
    return edited(data, rb"<calcPr[^>]*>", settings.encode(), "workbook.xml")


@pytest.mark.parametrize(
    ("value", "settings"),
    [
        (0, '<calcPr calcId="124519" fullCalcOnLoad="1"/>'),
        (0, '<calcPr calcMode="manual" calcOnSave="0"/>'),
        (0, ""),
        (0.01, '<calcPr calcId="191029" calcCompleted="0"/>'),
    ],
)
@pytest.mark.parametrize("header", ["q", "quantity", "style"])
def test_a_formula_that_was_saved_uncalculated_is_refused(value, settings, header):
    assert "saved uncalculated" in complaint(
        read(with_saved_value([[*NAMES, header], [*TERMS, "=J1"]], value, settings))
    )


@pytest.mark.parametrize(
    ("value", "settings"),
    [(0, '<calcPr calcId="191029"/>'), (0, "<calcPr/>"), (0.01, '<calcPr fullCalcOnLoad="1"/>')],
)
def test_a_calculated_formula_stands_for_its_value_even_if_that_is_zero(value, settings):
    [trade] = read(with_saved_value([[*NAMES, "q"], [*TERMS, "=J1"]], value, settings)).trades
    assert (trade.request["model"]["dividend_yield"], trade.faults) == (value, [])


def test_an_uncalculated_array_formula_refuses_each_row_that_it_fills():
    rows = [[*NAMES, "q"], [*TERMS, ArrayFormula("H2:H3", "=E2:E3/2")], [*TERMS, 0], [*TERMS, 0]]
    assert [len(trade.faults) for trade in read(workbook(rows)).trades] == [1, 1, 0]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (b"<sheetData>", b"<sheetData>" + b" " * (2 << 20), "unpacks to"),
        (b'r="G2"', b'r="XFD2"', "more than 10,000 cells"),
        (
            b"</sheetData>",
            b'</sheetData><mergeCells><mergeCell ref="A2:A999999"/></mergeCells>',
            "10,000 cells",
        ),
        (b"<worksheet", b'<!DOCTYPE x [<!ENTITY a "b">]><worksheet', "not a readable"),
        (b"</sheetData>", b"", "not a readable"),
    ],
    ids=range(5),
)
def test_a_small_file_cannot_unpack_without_limit(old, new, words):
    with pytest.raises(QuietpathError, match=words):
        read_book(with_sheet_edited(old, new), Settings(), Room(1 << 20, cells=10_000, trades=100))


def test_a_workbook_comes_back_with_numbers_as_numbers_and_text_as_text():
    def as_text(sheet):
        sheet["I2"].data_type = "s"

    day = datetime.datetime(2026, 3, 4)
    rows = [[*NAMES, "quantity", "comment", "traded", "price"], ["007", *TERMS[1:], -3, "=1+1", day, 12.5]]
    sheet = openpyxl.load_workbook(io.BytesIO(writing.as_workbook(priced(workbook(rows, as_text))))).active
    header, trade, total = sheet.rows
    cells = {name.value: cell for name, cell in zip(header, trade, strict=True)}
    assert [cells[name].value for name in ("id", "comment", "traded", "input.price")] == [
        "007",
        "=1+1",
        day,
        12.5,
    ]
    assert cells["comment"].data_type == "s"
    assert cells["price"].value == pytest.approx(CALL_PRICE)
    assert total[cells["value"].column - 1].value == pytest.approx(-3 * CALL_PRICE)


@pytest.mark.parametrize(
    ("delimiter", "mark", "encoding", "opened_as"),
    [(";", ",", "cp1252", "cp1252"), ("\t", ".", "utf-16", "utf-16"), (",", ".", "utf-8", "utf-8-sig")],
)
def test_a_csv_file_comes_back_as_it_was_saved(delimiter, mark, encoding, opened_as):
    text = f"{HEADER},desk,pnl\n{ROW},=Zürich,-1.5\n".translate({ord(","): delimiter, ord("."): mark})
    data = writing.as_csv_file(priced(text.encode(encoding)))
    [row] = csv.DictReader(io.StringIO(data.decode(opened_as)), delimiter=delimiter)
    assert data == data.decode(opened_as).encode(opened_as)  # with the mark that a spreadsheet needs
    assert (row["id"], row["desk"], row["pnl"]) == ("a", "'=Zürich", f"-1{mark}5")
    assert row["price"].startswith(f"{CALL_PRICE:.6f}"[:-1].replace(".", mark))


def test_totals_keep_currencies_apart_add_their_errors_and_say_what_they_leave_out():
    rows = [f"{ROW},plain,1000,{each}" for each in ("2,USD", "-1,usd", "5,EUR", "x,EUR")]
    book = priced("\n".join([f"{HEADER},technique,paths,quantity,ccy", *rows]))
    price, (dollars, euros) = book.rows[0].job.result.price, book.totals
    assert (dollars.label, dollars.shortfall, euros.label, euros.priced) == ("Total USD", "", "Total EUR", 1)
    assert (dollars.value.value, dollars.value.std_error) == pytest.approx((price.value, 3 * price.std_error))
    assert book.rows[1].value.interval == [-price.interval[1], -price.interval[0]]
    assert "Total EUR,incomplete" in writing.as_plain_csv(book)
