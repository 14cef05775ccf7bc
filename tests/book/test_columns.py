"""A desk's own headers are understood, its own columns are carried, and a misspelt field is refused."""

import pytest

from quietpath import InvalidRequestError, PriceRequest
from tests import formulas
from tests.book.support import CALL, HEADER, MARKET, ROW, complaint, priced, read
from tests.support import parse

NOTE = {"type": "autocallable", "combine": "min", "autocall": 1, "protection": 0.6}


@pytest.mark.parametrize(
    "text",
    [
        f"{HEADER}\n{ROW}",
        "Trade ID,C/P,S,K,r,sigma,T\na,C,100,95,0.05,0.2,1",
        "deal,Option Type,Spot Price (USD),Strike ($),Rate (bp),Implied Vol %,Expiry (years)\n"
        "a,Call,100,95,500,20,1",
        "trade_id,model_spot,model_rate,model_volatility,product_type,type,strike,maturity\n"
        "a,100,0.05,0.2,Vanilla,call,95,1",
        "id,product,spot,strike,rate,vol,expiry,theta,rho,barrier\na,Call option,100,95,0.05,0.2,1,-3.1,44,0",
    ],
)
def test_plain_headers_give_the_same_trade(text):
    [trade] = read(text).trades
    assert (trade.id, trade.request, trade.faults) == ("a", CALL, [])


@pytest.mark.parametrize(
    ("headers", "cells", "terms"),
    [
        ("style", "A", {"exercise": "american"}),
        ("Ex Style", "American", {"exercise": "american"}),
        ("instrument,style", "Digital,European", {"type": "digital"}),
        ("barrier type", "Up-and-Out", {"type": "barrier", "direction": "up", "knock": "out"}),
        ("product,notional", "autocallable,1000", {"type": "autocallable", "notional": 1000}),
        ("notional", "1000", {}),
        ("Payment,Notional (USD),Theta (daily),IV30,Weight,Mode,Options,2026", "10.45,5,-1,0.3,1,a,b,7", {}),
        ("structure,Autocall Level,KI Level", "Worst-of autocall,100%,60%", NOTE),
        ("product,barrier", "Equity Option,0.00", {}),
    ],
)
def test_a_column_that_describes_the_product_is_read(headers, cells, terms):
    [trade] = read(f"{HEADER},{headers}\n{ROW},{cells}").trades
    assert (trade.request["product"], trade.faults) == (CALL["product"] | terms, [])


def test_days_and_numbered_columns():
    [trade] = read("spot 1,spot 2,DTE,rate,vol\n100,90,30,0.05,0.2").trades
    assert trade.request["model"] == MARKET | {"spot": [100, 90]}
    assert trade.request["product"]["maturity"] == "30D"


@pytest.mark.parametrize(
    ("header", "cell", "words"),
    [
        ("barrier", "120", "only barrier may have it"),
        ("product", "", "product.type"),
        ("product", "swap", "one of"),
    ],
)
def test_a_row_is_not_priced_as_a_vanilla_on_a_guess(header, cell, words):
    [trade] = read(f"{HEADER},{header}\n{ROW},{cell}").trades
    with pytest.raises(InvalidRequestError, match=words):
        parse(trade.request, PriceRequest)


def test_the_user_s_own_columns_are_carried_with_one_note():
    own = ["trader", "book", "date", "trade date", "price", "status", "risk.bucket", "notional", "contract"]
    book = read(f",{HEADER},{','.join(own)}\n7,{ROW},{','.join(['007'] * len(own))}")
    [trade] = book.trades
    assert (trade.request, trade.faults) == (CALL, [])
    assert {name: cell.text for name, cell in trade.carried.items()} == {"index": "7"} | dict.fromkeys(
        own, "007"
    )
    assert [note for note in book.notes if "trader" in note] == [book.notes[-1]]


@pytest.mark.parametrize(
    ("header", "meant"),
    [
        ("tolerence", "tolerance"),
        ("dividend_yeild", "model.dividend_yield"),
        ("exersice", "product.exercise"),
        ("modle.dividends", "model.dividends"),
        ("quantiy", "quantity"),
        ("sead", "seed"),
    ],
)
def test_a_misspelt_field_is_refused(header, meant):
    assert f"column 8 ({header}): is not a known field; did you mean {meant}?" in complaint(
        read(f"{HEADER},{header}\n{ROW},1")
    )


@pytest.mark.parametrize(
    ("headers", "cells", "quantity"),
    [
        ("Qty", '"(1,500)"', -1500),
        ("Qty", "\uff15\uff10-", -50),
        ("quantity,B/S", "50,S", -50),
        ("quantity,direction", "-50,Sell", -50),
        ("lots,multiplier,position", "3,100,Short", -300),
    ],
)
def test_a_quantity_takes_its_side_and_its_multiplier(headers, cells, quantity):
    [trade] = read(f"{HEADER},{headers}\n{ROW},{cells}").trades
    assert (trade.quantity, trade.request, trade.faults) == (quantity, CALL, [])


@pytest.mark.parametrize(
    ("headers", "cells", "words"),
    [
        ("quantity", "", "is empty"),
        ("quantity", "many", "must be a number"),
        ("quantity,side", "-50,Buy", "its side is 'Buy'"),
        ("quantity,side", "50,Verkauf", "its side is 'Verkauf'"),
        ("Strike Price", "4000", "differs from strike"),
        ("sigma", "0.3", "differs from vol"),
        ("dividend", "0.25", "could be a yield or cash"),
        ("option", "put", "also given by another column"),
        ("div yield", "#REF!", "the spreadsheet's error"),
    ],
)
def test_a_row_that_contradicts_itself_or_lacks_its_size_is_refused(headers, cells, words):
    assert words in complaint(read(f"{HEADER},{headers}\n{ROW},{cells}"))


def test_a_decimal_under_a_header_in_percent_is_refused():
    assert "seems to be a decimal" in complaint(read(f"{HEADER.replace('vol', 'vol (%)')}\n{ROW}"))


def test_one_odd_cell_does_not_turn_a_column_off():
    rows = [f"{ROW},5,{side},{style}" for side, style in (("S", "A"), ("SLD", "-"), ("?", "E"))]
    sold, also_sold, odd = read("\n".join([f"{HEADER},qty,B/S,A/E", *rows])).trades
    assert (sold.quantity, sold.request["product"]["exercise"], also_sold.quantity) == (-5, "american", -5)
    assert "its side is '?'" in odd.faults[0].message


@pytest.mark.parametrize(
    ("headers", "cells", "rate", "foreign_rate"),
    [
        ("rd,rf", "0.04,0.01", 0.04, 0.01),
        ("r_f (%),Domestic Rate (%)", "1,4", 0.04, 0.01),
        ("rf,q", "0.04,0.01", 0.04, 0.01),
        ("rf", "0.04", 0.04, 0),
    ],
)
def test_rf_is_the_foreign_rate_beside_rd_and_otherwise_the_risk_free_one(headers, cells, rate, foreign_rate):
    [row] = priced(f"type,spot,strike,vol,expiry,{headers}\ncall,1.25,1.2,0.12,2,{cells}").rows
    right = formulas.vanilla(1.25, 1.2, rate, 0.12, 2, dividend_yield=foreign_rate)
    assert row.job.result.price.value == pytest.approx(right)


@pytest.mark.parametrize("header", ["type", "Option Type", "CE/PE", "product.option", "instrument"])
def test_ce_and_pe_are_a_european_call_and_put(header):
    book = priced(f"spot,strike,rate,vol,expiry,{header}\n100,95,0.05,0.2,1,CE\n100,95,0.05,0.2,1,pe")
    right = [formulas.vanilla(strike=95, sign=sign) for sign in (1, -1)]
    assert [row.job.result.price.value for row in book.rows] == pytest.approx(right)


def test_an_expiry_s_date_is_read_in_place_of_the_tenor_beside_it():
    [trade] = read("spot,Maturity,Expiry Date,DTE\n100,2Y,2027-06-18,165").trades
    assert (trade.request["product"]["maturity"], trade.faults) == ("2027-06-18", [])


def test_units_may_have_a_row_of_their_own():
    [trade] = read(f"{HEADER}\n,,USD,USD,%,(%),in days\na,call,100,95,5,20,21").trades
    assert trade.request == CALL | {"product": CALL["product"] | {"maturity": "21D"}}


def test_forwards_and_a_funding_spread_are_columns_and_a_desk_s_forward_is_its_own():
    headers = "forwards.times,forwards.values (USD),Funding spread (p.a.),Forward"
    [row] = priced(f"{HEADER},{headers}\n{ROW},[6M; 1Y],[101; 103],0.01,103.2").rows
    on_the_forward = formulas.vanilla(103, 95, rate=0.06, dividend_yield=0.06)
    assert (row.job.result.price.value, list(row.trade.carried)) == (
        pytest.approx(on_the_forward),
        ["Forward"],
    )
