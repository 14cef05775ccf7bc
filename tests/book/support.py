import csv
import io

import openpyxl

import quietpath
from quietpath_app.book.reading import Settings, read_book
from quietpath_app.book.results import PricedBook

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
