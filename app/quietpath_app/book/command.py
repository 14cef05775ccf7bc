"""`quietpath price FILE`. The exit status is 0 if every trade was priced, 1 if some were not."""

import io
import os
import sys
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.progress import Progress

from quietpath import Client
from quietpath.api.errors import InvalidRequestError, QuietpathError
from quietpath.api.parsing import kind_of
from quietpath.api.results import Job
from quietpath.planning.admission import parse
from quietpath_app.book.reading import decode, read_trades
from quietpath_app.book.writing import WRITERS, complaints, printable

_RETRY_SECONDS = 30


def _tell(message: str) -> None:
    print(printable(message), file=sys.stderr)


def _failed(error: QuietpathError) -> Job:
    return Job(status="failed", error=error.document())


def _in_process(requests: list[Any], done: Callable[[float], None]) -> list[Job]:
    from quietpath.engine.local import run_locally  # only here, so that --url needs no numba

    def price(index: int) -> Job:
        try:
            request = parse(requests[index], kind_of(requests[index]))
            return Job(
                status="succeeded",
                result=run_locally(request, on_progress=lambda part: done(index + part.fraction)),
            )
        except QuietpathError as error:
            return _failed(error)

    return [price(index) for index in range(len(requests))]


def _through(url: str, requests: list[Any], done: Callable[[float], None]) -> list[Job]:
    ended = iter(range(1, len(requests) + 1))
    with Client(url, api_key=os.environ.get("QUIETPATH_API_KEY"), retry_seconds=_RETRY_SECONDS) as client:
        return client.batch(requests, on_end=lambda _: done(next(ended)))


def price_file(options: Namespace) -> int:
    try:
        data = sys.stdin.buffer.read() if options.file == "-" else Path(options.file).read_bytes()
    except OSError as error:
        raise QuietpathError(f"Cannot read {options.file}: {error.strerror}.") from None
    decimal = {"point": ".", "comma": ","}.get(options.decimal)
    trades, alone = read_trades(decode(data, options.encoding, _tell), decimal)
    requests = [trade.request for trade in trades if not trade.faults]

    with Progress(console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty()) as bar:
        task = bar.add_task("Pricing", total=len(requests))

        def done(count: float) -> None:
            bar.update(task, completed=count)

        jobs = iter(_through(options.url, requests, done) if options.url else _in_process(requests, done))
    priced = [
        (trade, _failed(InvalidRequestError.of(trade.faults)) if trade.faults else next(jobs))
        for trade in trades
    ]

    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    WRITERS[options.format](priced, alone)
    faults = [complaint for trade, job in priced for complaint in complaints(trade, job)]
    for complaint in faults:
        _tell(f"{options.file}: {complaint}")
    return 1 if faults else 0
