import csv
import io
import json
import subprocess
from collections import Counter

import pytest

import quietpath
from tests.processes import COMMAND, clean_environment
from tests.service.test_http import OPENAPI, VALID

BOOK = OPENAPI / "examples" / "book.csv"


def run(*arguments, **options):
    return subprocess.run(
        [COMMAND, "price", *arguments], env=clean_environment(), capture_output=True, text=True, **options
    )


def test_a_json_request_in_process_and_through_a_service(service):
    expected = quietpath.price(json.loads(VALID)).price.value
    for where in ([], ["--url", service.url]):
        done = run("-", "--format", "json", *where, input=VALID)
        assert (done.returncode, done.stderr, json.loads(done.stdout)["result"]["price"]["value"]) == (
            0,
            "",
            expected,
        )


def test_a_bad_row_is_located_while_the_others_are_priced(service, tmp_path):
    (book := tmp_path / "book.csv").write_text(
        BOOK.read_text().replace(",0.3,", ",-0.3,").replace("digital,black", "=1+1,black")
    )
    table, sheet = (run(book, "--url", service.url, *style) for style in ([], ["--format", "csv"]))
    assert (table.returncode, sheet.returncode) == (1, 1)
    assert "line 3, column 5 (model.volatility): must be greater" in table.stderr
    assert all(words in table.stdout for words in ("Zürich put", "4.48", "failed", "± 0.0", "bias"))
    rows = list(csv.DictReader(io.StringIO(sheet.stdout)))
    assert 0 < float(rows[0]["bias"]) < 0.005
    assert list(rows[0])[:4] == ["id", "status", "price", "std_error"]
    assert [(row["id"], row["status"]) for row in rows[1:]] == [("average", "failed"), ("'=1+1", "succeeded")]


@pytest.mark.parametrize(
    ("arguments", "words"), [(["absent.csv"], "Cannot read"), ([BOOK, "--url", "localhost"], "http://")]
)
def test_what_stops_the_whole_file_exits_with_2(arguments, words):
    done = run(*arguments)
    assert (done.returncode, words in done.stderr) == (2, True)


@pytest.mark.long
def test_a_book_of_500_mixed_trades_reuses_the_cache(service, tmp_path):
    contracts = [
        "vanilla,put,bermudan,12,,",
        "vanilla,call,,,,",
        "asian,call,,,12,",
        "digital,put,,,,",
        "lookback,put,,,,4",
    ]
    header = "id,model.type,model.spot,model.rate,model.volatility,product.strike,product.maturity,"
    header += "product.type,product.option,"
    header += "product.exercise,product.exercise.dates,product.fixings,product.monitoring"
    rows = [
        f"T{n},black_scholes,{98 + n % 35 / 10},4%,{20 + n % 3 / 2}%,100,1,{contracts[n % 5]}"
        for n in range(500)
    ]
    (book := tmp_path / "book.csv").write_text("\n".join([header, *rows]))
    service.http.delete("/cache")
    done = run(book, "--url", service.url, "--format", "csv")
    priced = list(csv.DictReader(io.StringIO(done.stdout)))
    assert (done.returncode, [row["id"] for row in priced]) == (0, [f"T{n}" for n in range(500)])
    assert {row["converged"] for row in priced} == {"True"}
    uses = Counter(row["cache"] for row in priced)
    assert uses["nearby"] + uses["hit"] >= 90
