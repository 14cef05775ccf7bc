import csv
import io
import re
import sys
import tempfile
import zipfile
from contextlib import redirect_stderr, redirect_stdout
from types import SimpleNamespace
from unittest.mock import patch

import openpyxl
import pytest

import quietpath
from quietpath_app import cli
from quietpath_app.book.reading import Settings, read_book
from quietpath_app.book.results import PricedBook
from tests.processes import clean_environment

HEADER = "id,type,spot,strike,rate,vol,expiry"
ROW = "a,call,100,95,0.05,0.2,1"
MARKET = {"type": "black_scholes", "spot": 100, "rate": 0.05, "volatility": 0.2}
CALL = {"model": MARKET, "product": {"type": "vanilla", "option": "call", "strike": 95, "maturity": 1}}


def read(data, **settings):
    return read_book(data if isinstance(data, bytes) else data.encode(), Settings(**settings))


def priced(data, **settings):
    book = read(data, **settings)
    results = [quietpath.price(trade.request) for trade in book.trades if not trade.faults]
    return PricedBook(book, [quietpath.Job(status="succeeded", result=each) for each in results])


def complaint(book):
    [trade] = book.trades
    [fault] = trade.faults
    return book.locate(trade, fault)


def as_csv(rows, delimiter=","):
    csv.writer(text := io.StringIO(), delimiter=delimiter).writerows(rows)
    return text.getvalue()


def workbook(rows, edit=lambda sheet: None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    edit(book.active)
    book.save(file := io.BytesIO())
    return file.getvalue()


def edited(data, pattern, replacement, part):
    """Return a workbook with a pattern replaced in the XML of one part."""
    source, file = zipfile.ZipFile(io.BytesIO(data)), io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in source.namelist():
            xml = source.read(name)
            archive.writestr(name, re.sub(pattern, replacement, xml) if part in name else xml)
    return file.getvalue()


def table_in(data, delimiter=","):
    """Return the rows of a CSV file or a workbook."""
    if data.startswith(b"PK"):
        return [list(row) for row in openpyxl.load_workbook(io.BytesIO(data)).active.values]
    return list(csv.reader(io.StringIO(data.decode("utf-8-sig"), newline=""), delimiter=delimiter))


def run_command(*arguments):
    """Run `quietpath` in this process, which saves a second, and return its status and what it printed."""
    with (
        tempfile.TemporaryFile("w+", encoding="utf-8") as out,
        redirect_stdout(out),
        redirect_stderr(io.StringIO()) as err,
        patch.object(sys, "argv", ["quietpath", *map(str, arguments)]),
        patch.dict("os.environ", clean_environment(), clear=True),
    ):
        with pytest.raises(SystemExit) as ending:
            cli.main()
        out.seek(0)
        return SimpleNamespace(status=ending.value.code, out=out.read(), err=err.getvalue())
