"""Where the results of `quietpath price` go: to the terminal, or to a file."""

import io
import os
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

from quietpath.api.errors import QuietpathError
from quietpath_app.book import writing
from quietpath_app.book.results import PricedBook
from quietpath_app.book.terminal import print_table

_FILES: dict[str, tuple[str, Callable[[PricedBook], bytes]]] = {  # by suffix: the format, and its writer
    ".xlsx": ("xlsx", writing.as_workbook),
    ".csv": ("csv", writing.as_csv_file),
    ".txt": ("csv", writing.as_csv_file),
    ".tsv": ("csv", partial(writing.as_csv_file, delimiter="\t")),
    ".json": ("json", lambda priced: writing.as_json(priced).encode()),
}


def check_output(file: Path, style: str, source: str) -> None:
    """Before any pricing, so that none is wasted."""
    if file.suffix.lower() not in _FILES:
        raise QuietpathError(f"Cannot tell what to write in {file}; end its name with {', '.join(_FILES)}.")
    if style not in ("table", _FILES[file.suffix.lower()][0]):
        raise QuietpathError(f"--format {style} does not go with {file}; leave it out.")
    if source != "-" and file.exists() and file.samefile(source):
        raise QuietpathError(f"{file} is the book itself; give --output another name.")
    if file.is_dir() or not file.parent.is_dir() or not os.access(file.parent, os.W_OK):
        raise QuietpathError(f"Cannot write {file}: there is no such folder, or it is not yours to write in.")


def save(priced: PricedBook, file: Path) -> None:
    """An earlier file of that name stays whole until the new one is."""
    _, write = _FILES[file.suffix.lower()]
    draft = file.with_name(f".{file.name}.{os.getpid()}")
    try:
        draft.write_bytes(write(priced))
        draft.replace(file)
    except OSError as error:  # as when a spreadsheet has it open
        draft.unlink(missing_ok=True)
        show(priced, "csv")
        raise QuietpathError(
            f"Cannot write {file}: {error.strerror}. The results were printed instead."
        ) from None


def show(priced: PricedBook, style: str) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    if style == "table":
        print_table(priced)
    else:
        sys.stdout.write(writing.as_json(priced) if style == "json" else writing.as_plain_csv(priced))
