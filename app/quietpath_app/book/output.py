"""Where the results of `quietpath price` go: to the terminal, or to a file."""

import io
import os
import secrets
import stat
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from quietpath.api.errors import QuietpathError
from quietpath_app.book import writing
from quietpath_app.book.results import PricedBook
from quietpath_app.book.terminal import print_table
from quietpath_app.book.trades import Book

_FILES: dict[str, tuple[str, Callable[[PricedBook], bytes]]] = {  # by suffix: the format, and its writer
    ".xlsx": ("xlsx", writing.as_workbook),
    ".csv": ("csv", writing.as_csv_file),
    ".txt": ("csv", writing.as_csv_file),
    ".tsv": ("csv", partial(writing.as_csv_file, delimiter="\t")),
    ".json": ("json", lambda priced: writing.as_json(priced).encode()),
}
_READ_AND_WRITE = 0o666  # for everyone, until the umask narrows it


@dataclass(frozen=True)
class Source:
    """An input's bytes, and the file or the pipe that they came from."""

    data: bytes
    status: os.stat_result
    noun: str  # by which a message calls it

    @classmethod
    def read(cls, name: str, noun: str = "book") -> "Source":
        try:
            if name == "-":
                return cls(sys.stdin.buffer.read(), os.fstat(sys.stdin.fileno()), noun)
            return cls(Path(name).read_bytes(), os.stat(name), noun)
        except OSError as error:
            raise QuietpathError(f"Cannot read {name}: {error.strerror}.") from None

    @property
    def is_a_file(self) -> bool:
        return stat.S_ISREG(self.status.st_mode)

    def is_in(self, file: Path) -> bool:
        """Return whether the file is this input, under any name. Through a pipe, only its bytes can tell."""
        if self.is_a_file:
            return os.path.samestat(self.status, file.stat())
        return file.stat().st_size == len(self.data) and file.read_bytes() == self.data


def check_output(file: Path | None, style: str, source: Source) -> None:
    """Refuse a bad destination before any pricing, so that none is wasted."""
    if file is None:
        if source.is_a_file and os.path.samestat(source.status, os.fstat(sys.stdout.fileno())):
            raise QuietpathError(f"Standard output is the {source.noun} itself; send it to another file.")
        return
    if file.suffix.lower() not in _FILES:
        raise QuietpathError(f"Cannot tell what to write in {file}; end its name with {', '.join(_FILES)}.")
    if style not in ("table", _FILES[file.suffix.lower()][0]):
        raise QuietpathError(f"--format {style} does not go with {file}; leave it out.")
    target = Path(os.path.realpath(file))
    if not os.path.isdir(target.parent) or not os.access(target.parent, os.W_OK):
        raise QuietpathError(f"Cannot write {file}: there is no such folder, or it is not yours to write in.")
    if not os.path.lexists(target):
        return
    if not target.is_file() or not os.access(target, os.R_OK | os.W_OK):
        raise QuietpathError(f"Cannot write {file}: it is not a plain file, or it is not yours to write.")
    if source.is_in(target):
        raise QuietpathError(f"{file} is the {source.noun} itself; give --output another name.")


def check_cells(book: Book, file: Path | None) -> None:
    """Refuse, before any pricing, a book whose cells would not fit in the file."""
    if file and file.suffix.lower() == ".xlsx":
        writing.check_fits_a_workbook(book)


def save(priced: PricedBook, file: Path, source: Source) -> None:
    """Write the results to the file, or print them if that fails."""
    _, write = _FILES[file.suffix.lower()]
    try:
        replace_file(file, write(priced), source)
    except (OSError, QuietpathError) as error:  # as when a spreadsheet has it open
        show(priced, "csv")
        cause = error.detail.rstrip(".") if isinstance(error, QuietpathError) else error.strerror
        raise QuietpathError(f"Cannot write {file}: {cause}. The results were printed instead.") from None


def replace_file(file: Path, data: bytes, source: Source) -> None:
    """Keep an earlier file whole until the new one is, and let nobody read it who could not before.

    A new file holds what the input does, so it is no more open than that is.
    """
    file = Path(os.path.realpath(file))
    earlier = file.stat() if file.exists() else None
    mode = _READ_AND_WRITE & (source.status.st_mode | stat.S_IWUSR) if source.is_a_file else _READ_AND_WRITE
    draft = file.with_name(f".quietpath-{secrets.token_hex(8)}")
    try:
        with open(draft, "xb", opener=partial(os.open, mode=0 if earlier else mode)) as new:
            if earlier:
                _copy_access(earlier, new.fileno())
            new.write(data)
        draft.replace(file)
    finally:
        draft.unlink(missing_ok=True)


def _copy_access(earlier: os.stat_result, descriptor: int) -> None:
    """Give a file the earlier one's owner, group and mode. Another group does not get that group's rights."""
    with suppress(OSError):
        os.fchown(descriptor, -1, earlier.st_gid)
        os.fchown(descriptor, earlier.st_uid, -1)
    mode, has_its_group = stat.S_IMODE(earlier.st_mode), os.fstat(descriptor).st_gid == earlier.st_gid
    os.fchmod(descriptor, mode if has_its_group else mode & ~stat.S_IRWXG)


def print_any_character() -> None:
    """Let standard output replace a character that its encoding lacks."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")


def show(priced: PricedBook, style: str) -> None:
    print_any_character()
    if style == "table":
        print_table(priced)
    else:
        sys.stdout.write(writing.as_json(priced) if style == "json" else writing.as_plain_csv(priced))
