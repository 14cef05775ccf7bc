"""Repairing the embedded server's append-only log after a power cut.

A file can grow before its new bytes reach the disk, so a power cut may leave zeros in place of the last
writes. Valkey loads a log that is merely cut short, but refuses to start on such a one.
"""

import logging
import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

from quietpath_workers.logs import event

_INCREMENT = re.compile(r"(?m)^file (\S+) seq \d+ type i\b")  # a line of the manifest


def repair_log(folder: Path, server: Path) -> None:
    """Cut the log back to its last whole transaction before any damage. No server may be running on it."""
    is_damaged = False
    for file in _increments(folder / "appendonlydir"):
        # Later writes build on those that were lost, so a file that follows the damage is set aside whole.
        sound_bytes = 0 if is_damaged else _sound_bytes(file, server)
        if sound_bytes < file.stat().st_size:
            is_damaged = True
            _set_aside(file, sound_bytes, folder)


def _increments(log_folder: Path) -> list[Path]:
    """List the files of commands, oldest first. The snapshot before them is synced before it is used."""
    manifest = log_folder / "appendonly.aof.manifest"
    names = _INCREMENT.findall(manifest.read_text(errors="replace")) if manifest.exists() else []
    return [log_folder / name for name in names]


def _sound_bytes(file: Path, server: Path) -> int:
    """Ask Valkey how much of the file it can read. Its binary is the checker when run under that name."""
    check = subprocess.run(["valkey-check-aof", file], executable=server, capture_output=True)
    verdict = re.search(rb"ok_up_to=(\d+), ok_up_to_line", check.stdout)
    return int(verdict[1]) if verdict else file.stat().st_size


def _set_aside(file: Path, start: int, folder: Path) -> None:
    """Move the file's bytes from `start` onwards to a new file, so that a repair destroys nothing."""
    descriptor, name = tempfile.mkstemp(prefix="damaged-", suffix=".aof", dir=folder)
    with file.open("r+b") as log, open(descriptor, "wb") as kept:
        log.seek(start)
        shutil.copyfileobj(log, kept)
        kept.flush()
        os.fsync(descriptor)
        log.truncate(start)
        event(
            "The embedded server's log was damaged, as by a power cut. It starts from what came before",
            logging.WARNING,
            bytes_set_aside=kept.tell(),
            kept_in=name,
        )
