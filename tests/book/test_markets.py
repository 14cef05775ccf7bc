"""Trades take their model from a market, and a book's rows name their assets."""

import json

import pytest

import quietpath
from quietpath_app.book.markets import asset_names
from quietpath_app.book.reading import Settings, read_book
from quietpath_app.book.results import PricedBook
from quietpath_app.book.writing import as_csv_file
from tests import formulas
from tests.book.support import CALL, read, run_command

FLAT = {"times": [1], "strikes": [40, 50, 60], "volatilities": [[0.3, 0.3, 0.3]]}
ASSETS = {"SPX": {"spot": 100, "volatility": 0.2}, "ACME US": {"spot": 50, "surface": FLAT}}
EOD = {"valuation_date": "2027-01-04", "rate": 0.05, "assets": ASSETS, "correlation": 0.5}
TRADE = {"assets": ["SPX"], "product": CALL["product"]}


def on_the_market(data):
    return read_book(data if isinstance(data, bytes) else data.encode(), Settings(), market=EOD)


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "eod.json").write_text(json.dumps(EOD))
    (tmp_path / "trades.json").write_text(json.dumps([TRADE, TRADE | {"market": EOD | {"rate": 0}}]))
    return tmp_path


@pytest.mark.parametrize("is_served", [False, pytest.param(True, marks=pytest.mark.long)])
def test_only_requests_with_no_market_take_the_one_that_is_given(files, request, is_served):
    where = ["--url", request.getfixturevalue("service").url] if is_served else []
    done = run_command("price", "trades.json", "--market", "eod.json", "--format", "json", *where)
    prices = [job["result"]["price"]["value"] for job in json.loads(done.out)]
    assert prices == pytest.approx([formulas.vanilla(strike=95, rate=rate) for rate in (0.05, 0)])


def test_a_row_names_its_assets_and_may_override_the_market(files):
    (files / "book.csv").write_text(
        "id,assets,type,strike,expiry,spot,theta\n"
        "a,SPX,call,95,2028-01-04,,-3.1\nb,SPX,put,95,1,90,-2\nc,NDX,call,95,1,,0\nd,,call,95,1,,0\n"
    )
    done = run_command("price", "book.csv", "--market", "eod.json", "--format", "json")
    prices = [job["result"]["price"]["value"] for job in json.loads(done.out)[:2]]
    assert prices == pytest.approx([formulas.vanilla(strike=95), formulas.vanilla(90, 95, sign=-1)])
    assert done.status == 1
    assert "line 4, column 2 (assets.0): is 'NDX', which is not among the market's assets" in done.err
    assert "line 5, column 2 (assets): is required" in done.err


def test_the_market_chooses_the_model_unless_the_row_names_one_or_gives_a_volatility():
    book = on_the_market(
        "ticker,model,vol,strike,expiry\nACME US,,,50,1\nACME US,,25%,50,1\n7203,heston,,50,1"
    )
    assert [(trade.request["assets"], trade.request["model"]) for trade in book.trades] == [
        (["ACME US"], {}),
        (["ACME US"], {"type": "black_scholes", "volatility": 0.25}),
        (["7203"], {"type": "heston"}),
    ]


@pytest.mark.parametrize("cell", ["SPX; ACME US", "[SPX, ACME US]", "SPX|ACME US", '["SPX", "ACME US"]'])
def test_assets_are_a_list_like_any_other(cell):
    assert asset_names(cell, EOD) == ["SPX", "ACME US"]


def test_spaces_part_names_where_nothing_else_does():
    assert (asset_names("SPX NDX", "eod"), asset_names("ACME US;", "eod")) == (["SPX", "NDX"], ["ACME US"])


def test_with_no_market_a_column_of_assets_is_carried():
    [trade] = read("assets,spot,strike\nSPX,100,95").trades
    assert ("assets" in trade.request, list(trade.carried)) == (False, ["assets"])


def test_a_book_that_was_priced_with_sensitivities_is_the_same_book():
    book = on_the_market("id,assets,type,strike,expiry,sensitivities\na,SPX,call,95,1,yes\n")
    job = quietpath.Job(status="succeeded", result=quietpath.price(book.trades[0].request))
    [again] = on_the_market(as_csv_file(PricedBook(book, [job]))).trades
    assert (again.request, again.carried, again.faults) == (book.trades[0].request, {}, [])


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--market", "eod"], "There is no file eod. If it is a market that a service keeps, add --url"),
        (["--market", "absent.json"], "Cannot read absent.json"),
        (["--market", "trades.json"], "trades.json is not a market"),
        (["--market", "eod.json", "--output", "eod.json"], "eod.json is the market itself"),
    ],
)
def test_a_market_that_cannot_be_used_stops_the_whole_file(files, flags, words):
    done = run_command("price", "trades.json", *flags)
    assert (done.status, words in done.err) == (2, True)
