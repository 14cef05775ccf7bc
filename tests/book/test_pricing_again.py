"""A priced book is the book itself with results beside it, and it prices the same again."""

import datetime
import itertools

import pytest

from quietpath import QuietpathError
from quietpath_app.book import writing
from tests import formulas
from tests.book.support import HEADER, ROW, as_csv, priced, read, table_in, workbook

WRITERS = [writing.as_csv_file, writing.as_workbook]
NAMES = HEADER.split(",")
SIZED = [
    [
        "Desk",
        "Trade ID",
        "type",
        "spot",
        "strike",
        "rate",
        "vol",
        "expiry",
        "Quantity",
        "B/S",
        "Mult",
        "paths",
    ],
    ["=x", "007", "call", "100", "95", "5%", "20%", "1", "3", "Buy", "50", "2000"],
    ["-", "008", "put", "100", "105", "5%", "20%", "1", "2", "Sell", "50", ""],
]
SIZED_TOTAL = 150 * formulas.vanilla(strike=95) - 100 * formulas.vanilla(strike=105, sign=-1)
HESTON = (
    "model,type,spot,strike,rate,expiry,v0,kappa,theta,xi,rho,greeks,technique,paths,price,Status,vega\n"
    "heston,call,100,100,0.03,0.1,0.04,2,0.05,0.3,-0.5,theta rho,plain,2000,3.1,live,7\n"
)


def shown_in_percent(sheet):
    sheet["E2"].number_format, sheet["F2"].number_format = "0.0%", '0"%"'
    sheet["D3"].number_format = "0%"


def from_1904(sheet):
    sheet.parent.epoch = datetime.datetime(1904, 1, 1)


BOOKS = {
    "sizes": as_csv(SIZED),
    "terms that are named as results are": HESTON,
    "sensitivities": f"{HEADER.replace('spot', 'model.spot')},sensitivities\n{ROW},yes\n",
    "buckets of vega": f"{HEADER},vega_buckets.times,sticky\n{ROW},6M 2Y,moneyness\n",
    "no ids, and units in a row": "type,spot,strike,rate,vol,expiry\n,,,%,%,days\ncall,100,95,5,20,90\n",
    "decimal commas": "type;spot;strike;rate;vol;expiry;qty\ncall;1.250;1.200;0,05;0,2;1,125;1.000\n",
    "an ambiguous number": "type;spot;strike;rate;vol;expiry\ncall;1.234;1;5%;20%;1\n",
    "currencies": f"{HEADER},qty,ccy\n{ROW},1,USD\n{ROW},2,EUR\nTotal,,,,,,,3,\n",
    "damaged rows": f"{HEADER},q\n{ROW},0,02\n{ROW},\n{ROW}",
    "percent formats": workbook(
        [
            [*NAMES[:4], "rate (%)", *NAMES[5:]],
            ["a", "call", 100, 1 / 3, 0.05, 20, 1],
            ["b", "call", 100, 1.05, 5, 0.2, 1],
        ],
        shown_in_percent,
    ),
    "numbers and text": workbook([NAMES, ["a", "call", 1.234, "1,2", "0,05", 0.2, 1]]),
    "a formula": workbook([[*NAMES, "q"], ["a", "call", 100, 95, 0.05, 0.2, 1, "=E2/2"]]),
    "serial dates": workbook(
        [[*NAMES, "today"], ["a", "call", 100, 95, 0.05, 0.2, 45200, datetime.date(2027, 1, 4)]], from_1904
    ),
}


def meaning(book):
    return [
        (trade.id, bool(trade.faults) or (trade.request, trade.quantity, trade.currency))
        for trade in book.trades
    ]


@pytest.mark.parametrize("name", BOOKS)
def test_a_book_means_the_same_after_any_two_pricings(name):
    first = priced(BOOKS[name])
    for write, write_again in itertools.product(WRITERS, repeat=2):
        second = priced(write(first))
        assert meaning(second.book) == meaning(read(write_again(second))) == meaning(first.book)
        assert second.totals == first.totals


@pytest.mark.parametrize("name", BOOKS)
@pytest.mark.parametrize("write", WRITERS)
def test_pricing_again_adds_no_row_or_column(name, write):
    once = write(priced(BOOKS[name]))
    tables = [table_in(each, ";" if b";status;" in once else ",") for each in (once, write(priced(once)))]
    assert tables[0][0] == tables[1][0] and len(tables[0]) == len(tables[1])


def test_the_book_s_columns_come_back_as_they_were():
    data = workbook([*SIZED, [datetime.time(16, 30), 9, *SIZED[2][2:]]])
    book = priced(priced_once := writing.as_workbook(priced(data)))
    for table in map(table_in, (priced_once, writing.as_workbook(book))):
        assert [row[: len(SIZED[0])] for row in table[:-1]] == table_in(data)
    header, *rows, total = table_in(writing.as_csv_file(priced(as_csv(SIZED))))
    assert [row[1 : len(SIZED[0])] for row in (header, *rows)] == [row[1:] for row in SIZED]
    assert (total[1], float(total[header.index("value")])) == ("Total", pytest.approx(SIZED_TOTAL))


def test_no_result_is_read_and_no_own_column_is_lost_whichever_results_are_deleted():
    first = priced(HESTON)
    header, row = table_in(writing.as_csv_file(first))
    for deleted in itertools.combinations(range(header.index("status"), len(header)), 2):
        table = [[cell for index, cell in enumerate(each) if index not in deleted] for each in (header, row)]
        book = read(as_csv(table))
        assert meaning(book) == meaning(first.book)
        assert {"3.1", "live", "7"} <= {cell.text for cell in book.trades[0].carried.values()}


def test_columns_that_are_added_to_a_priced_book_are_the_user_s():
    header, row = table_in(writing.as_csv_file(priced(f"{HEADER}\n{ROW}")))
    among = header.index("bias")
    table = [
        [*header[:among], "check", *header[among:], "paths", "error"],
        [*row[:among], "ok", *row[among:], 500, "mine"],
    ]
    [trade] = read(as_csv(table)).trades
    assert trade.request["paths"] == 500
    assert {name: cell.text for name, cell in trade.carried.items()} == {"check": "ok", "error": "mine"}


def test_a_book_whose_only_quantity_is_among_its_results_is_not_multiplied_twice():
    results = "status,price,std_error,bias,quantity,value,value_std_error,value_bias,"
    results += "paths,technique,sampler,cache,converged,warnings,error"
    cells = "succeeded,13.3,0,0,-200.0,-2669,0,0,1,cmc,pseudo,miss,True,,"
    book = priced(f"{HEADER},side,multiplier,{results}\n{ROW},sell,100,{cells}\n")
    for each in (book, priced(writing.as_csv_file(book))):
        assert each.totals[0].value.value == pytest.approx(-200 * formulas.vanilla(strike=95))
        assert list(each.book.trades[0].request) == ["product", "model"]


def test_a_cell_that_is_too_long_for_a_workbook_is_never_cut():
    book = priced(f"{HEADER},comment\n{ROW},{'x' * 40_000}")
    assert table_in(writing.as_csv_file(book))[1][7] == "x" * 40_000
    with pytest.raises(QuietpathError, match="H2 would have 40,000 characters"):
        writing.as_workbook(book)
