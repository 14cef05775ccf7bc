import io

import openpyxl
import pytest

from tests import formulas
from tests.book.support import HEADER, ROW, as_csv, edited, table_in, workbook

FILE = {"content-type": "application/octet-stream"}
CALL_PRICE = formulas.vanilla(strike=95)


def test_a_book_is_priced_row_by_row_with_its_total(service):
    rows = [f"{ROW},10,Ann", f"{ROW.replace('0.2', '-0.2')},5,", f"{ROW},x,"]
    reply = service.http.post("/book", content="\n".join([f"{HEADER},quantity,trader", *rows]), headers=FILE)
    book = reply.json()
    good, refused, unread = book["trades"]
    assert (reply.status_code, book["carried"], good["carried"]) == (200, ["trader"], {"trader": "Ann"})
    assert good["value"]["value"] == book["totals"][0]["value"]["value"] == pytest.approx(10 * CALL_PRICE)
    assert (book["totals"][0]["trades"], book["totals"][0]["priced"]) == (3, 1)
    assert refused["messages"][0].startswith("line 3, column 6 (model.volatility): must be greater")
    assert unread["messages"][0].startswith("line 4, column 8 (quantity)")


def test_a_workbook_comes_back_as_one(service):
    data = workbook([HEADER.split(","), ["a", "call", 100, 95, 0.05, 0.2, "4/1/2028"]])
    query = "download=true&date_order=dmy&valuation_date=2027-01-04"
    reply = service.http.post(f"/book?{query}", content=data, headers=FILE)
    assert "priced.xlsx" in reply.headers["content-disposition"]
    trade = dict(zip(*openpyxl.load_workbook(io.BytesIO(reply.content)).active.values, strict=True))
    assert (trade["strike"], trade["price"]) == (95, pytest.approx(CALL_PRICE))


@pytest.mark.parametrize("write", [as_csv, workbook])
def test_a_downloaded_book_prices_the_same_again(service, write):
    rows = [[*HEADER.split(","), "quantity", "side", "multiplier"], [*ROW.split(","), "2", "sell", "100"]]
    data = write(rows)
    for _ in range(3):
        data = service.http.post("/book?download=true", content=data, headers=FILE).content
        header, trade, total = table_in(data)
        assert [header[:10], trade[:10]] == rows
        assert float(total[header.index("value")]) == pytest.approx(-200 * CALL_PRICE)


def test_a_workbook_whose_cell_would_be_cut_is_not_downloaded(service):
    data = edited(
        workbook([[*HEADER.split(","), "note"], [*ROW.split(","), "zz"]]),
        b">zz<",
        b">%s<" % (b"z" * 40_000),
        "xl/",
    )
    reply = service.http.post("/book?download=true", content=data, headers=FILE)
    assert (reply.status_code, "at most 32,767" in reply.json()["detail"]) == (422, True)


def test_a_long_book_is_polled_under_its_key_and_cancelled_as_a_batch(service):
    def post():
        text, key = f"{HEADER},technique,paths\n{ROW},plain,1e12", {"Idempotency-Key": "a long book"}
        return service.http.post("/book?wait=0&download=true", content=text, headers=FILE | key)

    first, second = post(), post()
    assert (first.status_code, second.status_code, second.json()["id"]) == (202, 202, first.json()["id"])
    service.http.delete(first.headers["location"])
    assert ",cancelled," in post().text


@pytest.mark.parametrize(
    ("body", "headers", "status", "words"),
    [
        (f"{HEADER}\n{ROW}", {"content-type": "text/plain"}, 415, "octet-stream"),
        ("", FILE, 422, "No header"),
        ("[]", FILE, 200, ""),
        (f"{HEADER}\n" + f"{ROW}\n" * 1001, FILE, 422, "more than 1,000 trades"),
        (" " * (3 << 20), FILE, 413, "limit"),
    ],
    ids=range(5),
)
def test_a_file_that_cannot_be_served_says_why(service, body, headers, status, words):
    reply = service.http.post("/book", content=body, headers=headers)
    assert (reply.status_code, words in reply.json().get("detail", "")) == (status, True)
