"""Priced trades as a table, as CSV or as JSON."""

import csv
import json
import math
import re
import sys
from collections.abc import Iterator
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from quietpath.api.results import Estimate, FieldError, Job, Result
from quietpath_app.book.reading import Trade

Priced = list[tuple[Trade, Job]]

_EXACT = 1e-9  # of the value; a smaller error is only rounding
_MOST_DECIMALS = 9
_NOTABLE_BIAS = 0.1  # of the standard error


def printable(text: str) -> str:
    """A file's text must not be able to steer the terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", "?", text)


def complaints(trade: Trade, job: Job) -> list[str]:
    if job.result:
        return []
    whole = FieldError(field="", message=job.error.detail if job.error else job.status)
    return [trade.locate(fault) for fault in (job.error and job.error.errors) or [whole]]


def cautions(trade: Trade, job: Job) -> list[str]:
    """Of a price that is given, but is less accurate than was asked."""
    if not job.result or job.result.converged:
        return []
    place = f"trade {trade.id}" if trade.line is None else f"line {trade.line} ({trade.id})"
    return [" ".join([f"{place}: not converged.", *job.result.warnings])]


def _estimates(result: Result) -> dict[str, Estimate]:
    headlines = "price", "difference", "upper_bound", "lower_bound"
    found: dict[str, Any] = {name: getattr(result, name) for name in headlines}
    found |= dict(result.greeks or ()) | (result.sensitivities or {})
    return dict(_numbered(found))


def _numbered(named: dict[str, Any]) -> Iterator[tuple[str, Estimate]]:
    """A list's entries are `delta.0` and so on, and a matrix's `cross_gamma.0.1`."""
    for name, given in named.items():
        if isinstance(given, list):
            yield from _numbered({f"{name}.{index}": each for index, each in enumerate(given)})
        elif isinstance(given, Estimate):
            yield name, given


def _names(priced: Priced) -> list[str]:
    found = (name for _, job in priced if job.result for name in _estimates(job.result))
    return list(dict.fromkeys(found)) or ["price"]


def _with_error(estimate: Estimate) -> str:
    """To the error's second digit; with the bias, where that would show."""
    value, error, bias = estimate.value, estimate.std_error, estimate.bias or 0.0
    if max(error, bias) <= _EXACT * abs(value):
        return f"{value:.8g}"
    decimals = max(1 - math.floor(math.log10(error or bias)), 0)
    is_tiny = decimals > _MOST_DECIMALS
    text = f"{value:.5g} ± {error:.2g}" if is_tiny else f"{value:.{decimals}f} ± {error:.{decimals}f}"
    return f"{text} (bias {bias:.2g})" if bias > _NOTABLE_BIAS * error else text


def write_table(priced: Priced, _: bool) -> None:
    names, notes = _names(priced), dict[str, int]()
    numeric = (Column(name, justify="right", overflow="fold") for name in [*names, "paths"])
    table = Table("id", *numeric, "technique", "cache", "notes", box=box.SIMPLE_HEAD, show_edge=False)
    for trade, job in priced:
        cells: list[str] = [job.status]
        if result := job.result:
            found = _estimates(result)
            marks = [f"[{notes.setdefault(warning, len(notes) + 1)}]" for warning in result.warnings]
            cells = [_with_error(found[name]) if name in found else "" for name in names]
            cells += [f"{result.paths:,}", result.technique["type"], result.cache.status]
            cells.append(" ".join(["not converged"] * (not result.converged) + marks))
        table.add_row(*(Text(printable(cell)) for cell in [trade.id, *cells]))
    console = Console(width=None if sys.stdout.isatty() else 10_000, highlight=False)
    console.print(table)
    for warning, number in notes.items():
        console.print(Text(f"[{number}] {warning}"))


def _as_text(text: str) -> str:
    """A spreadsheet would run a cell that begins like a formula."""
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text


def write_csv(priced: Priced, _: bool) -> None:
    errors = {name: "std_error" if name == "price" else f"{name}_std_error" for name in _names(priced)}
    numbers = [column for pair in errors.items() for column in pair]
    rest = ["paths", "technique", "sampler", "cache", "converged", "warnings", "error"]
    biases = {name: "bias" if name == "price" else f"{name}_bias" for name in errors}
    columns = ["id", "status", *numbers, *rest, *biases.values()]  # the released ones keep their places
    writer = csv.DictWriter(sys.stdout, columns, lineterminator="\n")
    writer.writeheader()
    for trade, job in priced:
        row: dict[str, Any] = {
            "id": trade.id,
            "status": job.status,
            "error": "; ".join(complaints(trade, job)),
        }
        if result := job.result:
            for name, estimate in _estimates(result).items():
                row |= {name: estimate.value, errors[name]: estimate.std_error, biases[name]: estimate.bias}
            row |= {"paths": result.paths, "technique": result.technique["type"], "sampler": result.sampler}
            row |= {
                "cache": result.cache.status,
                "converged": result.converged,
                "warnings": " ".join(result.warnings),
            }
        writer.writerow(
            {name: _as_text(printable(cell)) if isinstance(cell, str) else cell for name, cell in row.items()}
        )


def write_json(priced: Priced, alone: bool) -> None:
    """Jobs as the API gives them, but under the trades' own ids."""
    jobs = [
        {"id": trade.id}
        | ({"line": trade.line} if trade.line else {})
        | job.model_dump(mode="json", exclude_none=True, exclude={"id"})
        for trade, job in priced
    ]
    print(json.dumps(jobs[0] if alone else jobs, indent=2))


WRITERS = {"table": write_table, "csv": write_csv, "json": write_json}
