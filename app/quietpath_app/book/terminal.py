"""A priced book as a table for the terminal."""

import math
import re
import sys

from rich import box
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from quietpath.api.results import Estimate
from quietpath_app.book.results import PricedBook

_EXACT = 1e-9  # of the value; a smaller error is only rounding
_MOST_DECIMALS = 9
_NOTABLE_BIAS = 0.1  # of the standard error


def printable(text: str) -> str:
    """A file's text must not be able to steer the terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", "?", text)


def tell(message: str) -> None:
    print(printable(message), file=sys.stderr)


def standard_output() -> Console:
    """Return a console that wraps no line, unless it is a terminal."""
    return Console(width=None if sys.stdout.isatty() else 10_000, highlight=False)


def with_error(estimate: Estimate | None) -> str:
    """To the error's second digit; with the bias, where that would show."""
    if estimate is None:
        return ""
    value, error, bias = estimate.value, estimate.std_error, estimate.bias or 0.0
    if max(error, bias) <= _EXACT * abs(value):
        return f"{value:.8g}" if abs(value) < 1e6 else f"{value:.2f}"
    decimals = max(1 - math.floor(math.log10(error or bias)), 0)
    is_tiny = decimals > _MOST_DECIMALS
    text = f"{value:.5g} ± {error:.2g}" if is_tiny else f"{value:.{decimals}f} ± {error:.{decimals}f}"
    return f"{text} (bias {bias:.2g})" if bias > _NOTABLE_BIAS * error else text


def print_table(priced: PricedBook) -> None:
    book, names, footnotes = priced.book, priced.estimate_names, dict[str, int]()
    numeric = [*names, *(["quantity", "value"] if book.has_quantities else []), "paths"]
    rows: list[dict[str | int, str]] = []  # the user's own columns go by number, since any name may be theirs
    for row in priced.rows:
        cells: dict[str | int, str] = {"id": row.trade.id, names[0]: row.job.status}
        if result := row.result:
            marks = [f"[{footnotes.setdefault(warning, len(footnotes) + 1)}]" for warning in row.warnings]
            cells |= {name: with_error(row.estimates.get(name)) for name in names}
            cells |= {"value": with_error(row.value), "paths": f"{result.paths:,}"}
            cells |= {"technique": result.technique["type"], "cache": result.cache.status}
            cells["notes"] = " ".join(["not converged"] * (not result.converged) + marks)
        if row.trade.quantity is not None:
            cells["quantity"] = f"{row.trade.quantity:,.15g}"
        rows.append(cells | {number: cell.text for number, cell in enumerate(row.trade.carried.values())})
    for total in priced.totals:
        rows.append(
            {
                "id": total.label,
                "value": with_error(total.value) if total.priced else "",
                "notes": total.shortfall,
            }
        )

    table = Table(
        Column("id", overflow="fold"),  # a narrow terminal wraps a cell, and never cuts it
        *(Column(name, justify="right", overflow="fold") for name in numeric),
        *(
            Column(Text(printable(name)), overflow="fold")
            for name in ("technique", "cache", "notes", *book.carried)
        ),
        box=box.SIMPLE_HEAD,
        show_edge=False,
    )
    keys: list[str | int] = ["id", *numeric, "technique", "cache", "notes", *range(len(book.carried))]
    for cells in rows:
        table.add_row(*(Text(printable(cells.get(key, ""))) for key in keys))
    console = standard_output()
    console.print(table)
    for warning, number in footnotes.items():
        console.print(Text(printable(f"[{number}] {warning}")))
