"""Reading a text file, however it was saved."""

import codecs
import csv
import io
import re
from collections.abc import Iterator

from bs4.dammit import UnicodeDammit

from quietpath.api.errors import QuietpathError
from quietpath_app.book.damage import is_cut_short
from quietpath_app.book.header import MOST_TITLE_ROWS, find_header
from quietpath_app.book.sheets import Cell, CsvForm, Room, Row, Sheet, TableKind

_USUAL_ENCODINGS = ["utf-8", "cp1252", "latin-1"]  # the last takes any bytes, so nothing is ever guessed
_NOT_TEXT = re.compile("^.?\0|[\ud800-\udfff]", re.DOTALL)  # a NUL at the very start, or half a character
_DELIMITERS = ",;\t|"

csv.field_size_limit(2**31 - 1)  # a cell may hold a whole surface, and the default is 131,072 characters


def decode(data: bytes, encoding: str | None, notes: list[str]) -> tuple[str, str]:
    """Return the text, and the encoding in which it was read. A byte order mark outranks `encoding`."""
    decoded = UnicodeDammit(data, user_encodings=[encoding] if encoding else _USUAL_ENCODINGS)
    text = (decoded.unicode_markup or "").lstrip("\ufeff").rstrip("\x1a\0")
    is_first_choice = len(decoded.tried_encodings) == 1
    if encoding and text and not is_first_choice:
        raise QuietpathError(f"The file cannot be read as {encoding}.")
    if _NOT_TEXT.search(text):
        raise QuietpathError(
            "The file is not text, or is damaged. If it is UTF-16 with no byte order mark, "
            "pass --encoding utf-16-le or utf-16-be."
        )
    used = codecs.lookup(decoded.original_encoding or "utf-8").name
    if not is_first_choice:
        notes.append(f"The file is not UTF-8, so it was read as {used}. If it looks wrong, pass --encoding.")
    return text, used


def _rows(lines: list[str], delimiter: str, first_line: int) -> Iterator[Row]:
    reader, line = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), first_line
    try:
        for cells in reader:
            yield Row(line, [Cell.of(cell) for cell in cells])
            line = first_line + reader.line_num
    except csv.Error as error:
        raise QuietpathError(f"line {line}: {error}; is a quote left open?") from None


def _each_line(lines: list[str], delimiter: str, kind: TableKind) -> Iterator[Row]:
    """A quote that a title leaves open must not swallow the header, but a header's own may span lines."""
    for index, line in enumerate(lines[: MOST_TITLE_ROWS + 1]):
        alone = next(_rows([line], delimiter, index + 1))
        opens_a_cell = line.count('"') % 2 and line.count(delimiter) > 1
        whole = next(_rows(lines[index : index + 4], delimiter, index + 1)) if opens_a_cell else alone
        yield max(alone, whole, key=kind.header_strength)


def _headers(lines: list[str], delimiters: str, kind: TableKind) -> dict[str, Row]:
    """Return the header that each of the delimiters shows, if it shows one."""
    present = (each for each in delimiters if any(each in line for line in lines))
    return {each: header for each in present if (header := find_header(_each_line(lines, each, kind), kind))}


def read_csv(text: str, encoding: str, room: Room, kind: TableKind) -> Sheet:
    unquoted = re.sub('"[^"]*"', "", text)  # the commas of a surface part no cells
    if max(map(unquoted.count, _DELIMITERS)) + unquoted.count("\n") > room.cells:
        raise QuietpathError(f"The file has more than {room.cells:,} cells.")
    lines = io.StringIO(text, newline="").readlines()
    found = _headers(lines, _DELIMITERS, kind) or _headers(lines, kind.rare_delimiters, kind)
    if not found:
        raise kind.no_header()
    delimiter = max(found, key=lambda each: kind.header_strength(found[each]))
    above = found[delimiter].line - 1
    header, *rows = _rows([*lines[above:], ""], delimiter, above + 1)
    ends_in_a_quote = bool(rows and rows[-1].cells)  # which has swallowed the empty line that was added
    _refuse_open_quotes(rows, delimiter, len(header.cells))
    rows = [row for row in rows if any(cell.text for cell in row.cells)]
    ends_mid_line = not text.endswith(("\n", "\r"))
    is_cut_off = ends_in_a_quote or is_cut_short(header, rows, ends_mid_line)
    return Sheet(
        titles=list(_each_line(lines[:above], delimiter, kind)),
        header=header,
        rows=rows,
        form=CsvForm(delimiter, encoding, text.lower().startswith(("sep=", '"sep=')), ends_mid_line),
        cut_off_line=rows[-1].line if rows and is_cut_off else None,
    )


def _refuse_open_quotes(rows: list[Row], delimiter: str, width: int) -> None:
    """In a comment, one would hide the trades below it and leave no other trace."""
    for row in rows:
        for cell in row.cells:
            swallowed = [] if cell.text.startswith(("{", "[")) else cell.written.splitlines()[1:]
            if any(line.count(delimiter) >= width - 1 > 2 for line in swallowed):
                raise QuietpathError(f"line {row.line}: a cell holds whole rows; is a quote left open?")
