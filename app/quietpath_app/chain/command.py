"""`quietpath calibrate FILE`."""

import json
import sys
from argparse import Namespace
from dataclasses import fields
from pathlib import Path

import quietpath
from quietpath.api.calibration import PARAMETERS, Calibration
from quietpath.api.errors import QuietpathError
from quietpath_app.book.command import client_of, settings_in
from quietpath_app.book.output import Source, check_output, print_any_character, replace_file
from quietpath_app.book.terminal import printable, tell
from quietpath_app.book.workbook_writing import write_workbook
from quietpath_app.book.writing import csv_file_like, csv_for_a_program
from quietpath_app.chain.fitted_market import asset_names, fitted_market
from quietpath_app.chain.fitted_quotes import fitted_quotes
from quietpath_app.chain.flags import Flags
from quietpath_app.chain.reading import Chain, read_chain
from quietpath_app.chain.summary import print_summary


def calibrate_file(options: Namespace) -> int:
    source = Source.read(options.file, "file of quotes")
    for destination in {None, options.output}:  # the fit is printed, whatever else is written
        check_output(destination, "table", source)
    chain = _read(source, options)
    if _is_for_a_market(options.output) and isinstance(chain.request.get("market"), str):
        raise QuietpathError("The file names a market that is kept already; use --format json for its fit.")
    calibration = _fit(chain, options.url)
    _show(chain, calibration, options)
    if options.output:
        _save(chain, calibration, options.output, source)
    return 0


def _read(source: Source, options: Namespace) -> Chain:
    flags = Flags(**{field.name: getattr(options, field.name) for field in fields(Flags)})
    notes: list[str] = []
    try:
        return read_chain(source.data, settings_in(options), flags, notes)
    except QuietpathError as error:  # which may quote a cell
        raise QuietpathError(printable(error.detail)) from None
    finally:
        for note in notes:
            tell(f"{options.file}: {note}")


def _fit(chain: Chain, url: str | None) -> Calibration:
    try:
        if not url:
            return quietpath.calibrate(chain.request)
        with client_of(url) as client:
            return client.calibrate(chain.request)
    except QuietpathError as error:
        raise QuietpathError(chain.reworded(error.detail)) from None


def _show(chain: Chain, calibration: Calibration, options: Namespace) -> None:
    print_any_character()
    warnings = [chain.reworded(warning) for warning in calibration.warnings]
    if options.format == "table":
        print_summary(calibration, asset_names(chain, calibration), warnings)
        return
    is_json = options.format == "json"
    sys.stdout.write(
        calibration.to_json() + "\n" if is_json else csv_for_a_program(fitted_quotes(chain, calibration))
    )
    for warning in warnings:
        tell(f"{options.file}: {warning}")


def _is_for_a_market(file: Path | None) -> bool:
    return file is not None and file.suffix.lower() == ".json"


def _contents(chain: Chain, calibration: Calibration, file: Path) -> bytes:
    if _is_for_a_market(file):
        return (json.dumps(fitted_market(chain, calibration)) + "\n").encode()
    grid, suffix = fitted_quotes(chain, calibration), file.suffix.lower()
    if suffix == ".xlsx":
        return write_workbook("Quotes", grid[0], grid[1:])
    sheet, mark = (chain.table.sheet, chain.table.mark) if chain.table else (None, None)
    return csv_file_like(sheet, mark, grid, "\t" if suffix == ".tsv" else None)


def _save(chain: Chain, calibration: Calibration, file: Path, source: Source) -> None:
    try:
        replace_file(file, _contents(chain, calibration, file), source)
    except OSError as error:
        raise QuietpathError(f"Cannot write {file}: {error.strerror}.") from None
    if not _is_for_a_market(file):
        tell(f"Wrote {file}: {len(calibration.quotes):,} quotes beside their fit.")
        return
    names = ", ".join(asset_names(chain, calibration))
    tell(f"Wrote {file}: a market of {names}. Price on it with `quietpath price FILE --market {file}`.")
    if PARAMETERS[kind := calibration.model["type"]]:
        tell(f'Its trades need "model": {{"type": "{kind}"}}, or in a book a column model that says {kind}.')
