import csv
import io
import json
import signal
import subprocess
import sys
from collections import Counter
from itertools import pairwise

import pytest

import quietpath
from tests import formulas
from tests.book.support import HEADER, ROW
from tests.processes import COMMAND, clean_environment, eventually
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


@pytest.mark.long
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


@pytest.mark.long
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


def book_of(path, *limits):
    """An Asian on each row, with its paths and max_seconds."""
    header = "reference,model,model.spot,model.rate,model.volatility,technique,paths,max_seconds,"
    header += "product,product.option,product.strike,product.maturity,product.fixings"
    rows = [f"00{n},black_scholes,50,0,0.3,plain,{each},asian,call,50,1,52" for n, each in enumerate(limits)]
    path.write_text("\n".join([header, *rows]))
    return path


@pytest.mark.long
def test_a_row_that_did_not_converge_is_reported(tmp_path):
    done = run(book_of(tmp_path / "book.csv", "1000,60", "1e11,0.1"), "--format", "json")
    assert (done.returncode, [job["reference"] for job in json.loads(done.stdout)]) == (0, ["000", "001"])
    [line] = done.stderr.splitlines()
    assert "line 3 (2): not converged. Stopped at max_seconds" in line


# The command itself, but for a file that it makes on reaching an endless trade.
TELLTALE_COMMAND = """
import pathlib, sys
from quietpath.engine import local
from quietpath_app.cli import main

def run_locally(trade, run=local.run_locally, telltale=pathlib.Path(sys.argv.pop(1)), **options):
    if trade.request.paths > 1000:
        telltale.touch()
    return run(trade, **options)

local.run_locally = run_locally
sys.exit(main())
"""


@pytest.mark.long
@pytest.mark.parametrize("through_a_service", [True, False])
def test_ctrl_c_prints_what_is_done_and_cancels_the_rest(service, tmp_path, through_a_service):
    book = book_of(tmp_path / "book.csv", "1000,60", *["1e11,600"] * 3)
    telltale, arguments = tmp_path / "begun", ["price", book, "--format", "csv"]
    command = [sys.executable, "-c", TELLTALE_COMMAND, telltale, *arguments]
    if through_a_service:
        command = [COMMAND, *arguments, "--url", service.url]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, env=clean_environment(), text=True, **pipes) as process:

        def statuses():
            jobs = service.http.get("/jobs?limit=4").json()["jobs"]
            return [job["status"] for job in jobs if job.get("reference", "").startswith("00")]

        if through_a_service:
            eventually(lambda: statuses()[2:] == ["running", "succeeded"])
        else:
            eventually(telltale.exists, 120)
        process.send_signal(signal.SIGINT)
        printed, told = process.communicate(timeout=30)
    assert [row["status"] for row in csv.DictReader(io.StringIO(printed))] == ["succeeded"] + [
        "cancelled"
    ] * 3
    assert (process.returncode, told) == (130, "Interrupted, with 1 of 4 trades priced.\n")
    assert not through_a_service or statuses() == ["cancelled"] * 3 + ["succeeded"]


@pytest.mark.long
def test_a_priced_book_prices_the_same_again_in_either_form(service, tmp_path):
    files = [tmp_path / name for name in ("book.csv", "once.xlsx", "twice.csv", "thrice.csv")]
    files[0].write_text(f"{HEADER},quantity,side,multiplier\n{ROW},2,sell,100\n")
    for book, output in pairwise(files):
        done = run(book, "--url", service.url, "--output", output)
        total = float(done.stderr.partition("Total: ")[2].split()[0].rstrip("."))
        assert (done.returncode, total) == (0, pytest.approx(-200 * formulas.vanilla(strike=95)))


@pytest.mark.long_unless(suffix=".xlsx")
@pytest.mark.parametrize("suffix", [".xlsx", ".csv"])
def test_the_template_prices_into_a_file_and_no_book_is_written_over(service, tmp_path, suffix):
    book, output = tmp_path / f"book{suffix}", tmp_path / "priced.json"
    write = [COMMAND, "template", book]
    assert [subprocess.run(write, capture_output=True).returncode for _ in range(2)] == [0, 2]
    assert "is the book itself" in run(book, "--output", book).stderr
    done = run(book, "--url", service.url, "--output", output)
    jobs = json.loads(output.read_text())
    assert (done.returncode, done.stdout, "5 of 5 trades priced." in done.stderr) == (0, "", True)
    total = sum(job["quantity"] * job["result"]["price"]["value"] for job in jobs)
    assert float(done.stderr.partition("Total: ")[2].split()[0]) == pytest.approx(total, abs=1)
    assert {job["carried"]["desk"] for job in jobs} == {"equities"}
