"""The command's output never takes the place of its book, or opens a file to more readers."""

import os
import stat
import subprocess

import pytest

from quietpath import QuietpathError
from quietpath_app.book.output import Source, check_output, save
from quietpath_app.book.terminal import print_table
from tests.book.support import HEADER, ROW, priced
from tests.processes import COMMAND, clean_environment

TEXT = f"{HEADER}\n{ROW}\n"


@pytest.fixture
def book(tmp_path):
    (file := tmp_path / "book.csv").write_text(TEXT)
    return file


@pytest.fixture(autouse=True)
def usual_umask():
    earlier = os.umask(0o022)
    yield
    os.umask(earlier)


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_a_link_to_the_book_is_the_book(book, link):
    link(book, other := book.with_name("other.csv"))
    for source, output in ((book, other), (other, book)):
        with pytest.raises(QuietpathError, match="is the book itself"):
            check_output(output, "table", Source.read(str(source)))


@pytest.mark.long
@pytest.mark.parametrize(
    "line", ["- -o book.csv < book.csv", "- -o book.csv < <(cat book.csv)", "book.csv >> book.csv"]
)
def test_so_is_a_standard_stream(book, line):
    shell = ["bash", "-c", f'"$0" price {line}', COMMAND]
    done = subprocess.run(shell, cwd=book.parent, env=clean_environment(), capture_output=True, text=True)
    assert (done.returncode, "is the book itself" in done.stderr, book.read_text()) == (2, True, TEXT)


@pytest.mark.parametrize(
    ("book_mode", "earlier_mode", "mode"),
    [
        (0o644, 0o600, 0o600),
        (0o600, 0o660, 0o660),
        (0o600, None, 0o600),
        (0o444, None, 0o644),
        (0o777, None, 0o644),
    ],
)
def test_a_file_keeps_its_mode_and_a_new_one_is_as_private_as_the_book(book, book_mode, earlier_mode, mode):
    book.chmod(book_mode)
    output = book.with_name("priced.xlsx")
    if earlier_mode:
        output.touch()
        output.chmod(earlier_mode)
    save(priced(TEXT), output, Source.read(str(book)))
    assert (stat.S_IMODE(output.stat().st_mode), sorted(book.parent.iterdir())) == (mode, [book, output])


def test_a_symbolic_link_is_written_through(book):
    (target := book.with_name("today.csv")).touch(0o600)
    (link := book.with_name("latest.csv")).symlink_to(target)
    save(priced(TEXT), link, Source.read(str(book)))
    assert link.is_symlink() and "succeeded" in target.read_text()
    assert stat.S_IMODE(target.stat().st_mode) == 0o600


def test_a_narrow_terminal_wraps_a_cell(capsys, monkeypatch):
    monkeypatch.setattr("sys.stdout.isatty", lambda: True)
    monkeypatch.setenv("COLUMNS", "80")
    print_table(priced(f"{HEADER},comment\n{ROW},{'Z' * 200}"))
    assert capsys.readouterr().out.count("Z") == 200
