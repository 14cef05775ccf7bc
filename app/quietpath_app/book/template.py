"""`quietpath template`: a book to start from."""

import csv
import io
import sys
from argparse import Namespace
from pathlib import Path

from quietpath.api.errors import QuietpathError
from quietpath_app.book.workbook_writing import write_workbook

_MARKET = {"model": "black_scholes", "spot": 100, "rate": 0.03, "dividend_yield": 0.01, "volatility": 0.2}
_TRADES = [
    {"id": "call", "quantity": 100, "product": "vanilla", "option": "call", "strike": 105, "maturity": 1},
    {"id": "american put", "quantity": -50, "product": "vanilla", "option": "put", "strike": 95}
    | {"maturity": "6M", "exercise": "american"},
    {"id": "asian", "quantity": 200, "product": "asian", "option": "call", "strike": 100}
    | {"maturity": "2028-01-04", "fixings": "monthly"},
    {"id": "knock-out", "quantity": 100, "product": "barrier", "option": "call", "strike": 100, "maturity": 1}
    | {"barrier": 130, "direction": "up", "knock": "out", "monitoring": "continuous"},
    {"id": "worst-of note", "quantity": 10_000, "product": "autocallable", "maturity": "3Y"}
    | {"observations": "quarterly", "autocall": 1, "coupon": 0.02, "coupon_barrier": 0.7, "protection": 0.6}
    | {"spot": "[100; 80]", "volatility": "[20%; 25%]", "correlation": 0.5},
]


def _grid() -> tuple[list[str], list[list[object]]]:
    terms = [name for trade in _TRADES for name in trade if name not in _MARKET]
    shared = {"valuation_date": "2027-01-04", **_MARKET, "greeks": "delta", "desk": "equities"}
    header = list(dict.fromkeys([*terms[:6], "valuation_date", *_MARKET, *terms, *shared]))
    return header, [[(shared | trade).get(name) for name in header] for trade in _TRADES]


def write_template(options: Namespace) -> int:
    header, rows = _grid()
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([header, *rows])
    if not (name := options.file or options.output):
        sys.stdout.write(text.getvalue())
        return 0
    file = Path(name)
    if file.suffix.lower() not in (".csv", ".xlsx"):
        raise QuietpathError(f"Cannot tell what to write in {file}; end its name with .xlsx or .csv.")
    data = (
        write_workbook("Book", header, rows) if file.suffix.lower() == ".xlsx" else text.getvalue().encode()
    )
    try:
        with file.open("xb") as new:  # never over a book of the user's
            new.write(data)
    except OSError as error:
        raise QuietpathError(f"Cannot write {file}: {error.strerror}.") from None
    return 0
