"""`quietpath calibrate` gives back a known market, and writes what `quietpath price` takes."""

import json
import re

import numpy as np
import pytest

import quietpath
from tests import formulas
from tests.book.support import as_csv, run_command, table_in
from tests.chain.support import EXPIRIES, OPTIONS, RATE, ROWS, SPOT, TODAY, YIELD, volatility, years
from tests.chain.test_fx import lines
from tests.smiles import SKEW

PUT = OPTIONS[-9]
TRADE = {"product": {"type": "vanilla", "option": "put", "strike": PUT.strike, "maturity": str(PUT.expiry)}}


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    """The chain's last line is crossed."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "chain.csv").write_text(as_csv([*ROWS, [TODAY, EXPIRIES[0], 1000, "call", 40, 30]]))
    return tmp_path


def price_on(market, trade=TRADE):
    return quietpath.price(
        trade | {"market": json.loads(market.read_text()), "relative_tolerance": 0.002}
    ).price


def test_prices_alone_give_back_their_market():
    done = run_command("calibrate", "chain.csv", "--format", "json")
    fit = quietpath.Calibration.model_validate_json(done.out)
    forwards = [SPOT * np.exp((RATE - YIELD) * years(expiry)) for expiry in EXPIRIES]
    assert fit.forwards.values == pytest.approx(forwards, rel=2e-5)
    assert fit.model["rate"] == pytest.approx(RATE, abs=3e-4)
    kept = fit.quotes[:-1]
    assert [each.fitted for each in kept] == pytest.approx(
        [volatility(each.strike) for each in kept], abs=5e-4
    )
    assert all(
        words in done.err for words in ("The valuation date is", "The spot is", "The rate is", "(line 30)")
    )


def test_the_table_has_a_row_for_each_expiry_and_the_market_prices_a_quote(files):
    done = run_command(
        "calibrate", "chain.csv", "--spot", SPOT, "--rate", "4%", "-o", "eod.json", "--asset", "X"
    )
    assert re.search(r"2027-03-19 +1005\.0\d +19\.9\d% +14 +1 +0\.0\d\d% +100%", done.out)
    assert "the call at 1000 for 2027-03-19 (line 30) is crossed" in done.out
    price = price_on(files / "eod.json", TRADE | {"assets": ["X"]})
    assert price.value == pytest.approx((PUT.bid + PUT.ask) / 2, rel=0.01)


@pytest.mark.long
def test_a_parametric_market_says_which_type_its_trades_need(files):
    done = run_command("calibrate", "chain.csv", "--model", "Heston", "-o", "eod.json")
    assert "kappa" in done.out and 'trades need "model": {"type": "heston"}' in done.err
    price = price_on(files / "eod.json", TRADE | {"model": {"type": "heston"}})
    assert price.value == pytest.approx((PUT.bid + PUT.ask) / 2, rel=0.02)


@pytest.mark.parametrize(("name", "asset"), [("fit.csv", "'=1+1"), ("fit.xlsx", "=1+1")])
def test_a_spreadsheet_has_each_quote_beside_its_fit_and_text_stays_text(files, name, asset):
    run_command("calibrate", "chain.csv", "--spot", SPOT, "--rate", RATE, "--asset", "=1+1", "-o", name)
    header, *rows = table_in((files / name).read_bytes())
    first, last = (dict(zip(header, row, strict=True)) for row in (rows[0], rows[-1]))
    assert (first["asset"], float(first["bid"])) == (asset, OPTIONS[0].bid)
    assert float(first["fitted_volatility"]) == pytest.approx(volatility(OPTIONS[0].strike), abs=5e-4)
    assert (int(last["line"]), last["dropped"]) == (30, "is crossed: its bid is above its ask")


def test_fx_quotes_are_fitted_under_their_conventions(files):
    (files / "fx.csv").write_text(as_csv(lines()))
    conventions = [
        "--delta",
        "spot-to-1Y",
        "--premium-adjusted",
        "no",
        "--butterfly",
        "smile",
        "--rate",
        "5%",
    ]
    header, *rows = table_in(run_command("calibrate", "fx.csv", *conventions, "--format", "csv").out.encode())
    month = [float(row[header.index("fitted_volatility")]) for row in rows[:3]]
    assert month == pytest.approx([0.0825, 0.08, 0.0805], abs=1e-4)


def test_a_json_body_takes_the_flags_and_may_have_several_assets(files):
    flat = {"times": [1], "strikes": [50], "volatilities": [[0.3]]}
    model = {"spot": [100, 50], "rate": 0, "correlation": [[1, 0.5], [0.5, 1]], "surface": [SKEW, flat]}
    model["dividends"] = [{"time": 0.5, "fraction": [0, 0.02]}]
    (files / "body.json").write_text(json.dumps({"model": model}))
    assert (
        run_command("calibrate", "body.json", "--rate", "5%", "--asset", "A, B", "-o", "eod.json").status == 0
    )
    assert json.loads((files / "eod.json").read_text())["correlation"] == {"A": {"B": 0.5}}
    trade = {"assets": ["B"], "product": {"type": "vanilla", "option": "call", "strike": 50, "maturity": 1}}
    right = formulas.vanilla(49, 50, volatility=0.3)
    assert price_on(files / "eod.json", trade).value == pytest.approx(right, rel=0.01)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--rate", "4.3"], "must be like 0.043 or 4.3%"),
        (["--butterfly", "smile"], "--butterfly has no use"),
        (["--output", "chain.csv"], "chain.csv is the file of quotes itself"),
        (["--spot", "10", "--rate", "0"], "too far from the spot of 10"),
    ],
)
def test_what_stops_the_fit_exits_with_2(flags, words):
    done = run_command("calibrate", "chain.csv", *flags)
    assert (done.status, words in done.err) == (2, True)


@pytest.mark.long
def test_a_service_gives_the_same_fit_and_prices_on_it_by_name(files, service):
    here = run_command("calibrate", "chain.csv")
    there = run_command("calibrate", "chain.csv", "--url", service.url, "-o", "eod.json")
    assert (there.status, there.out) == (0, here.out)
    with quietpath.Client(service.url) as client:
        client.put_market("from-a-chain", json.loads((files / "eod.json").read_text()))
        (files / "trade.json").write_text(json.dumps(TRADE))
        done = run_command(
            "price", "trade.json", "--market", "from-a-chain", "--url", service.url, "--format", "json"
        )
        client.delete_market("from-a-chain")
    assert json.loads(done.out)["result"]["price"]["value"] == pytest.approx(
        (PUT.bid + PUT.ask) / 2, rel=0.01
    )
