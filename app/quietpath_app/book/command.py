"""`quietpath price FILE`. The exit status is 0 if every trade was priced, 1 if some were not."""

import io
import os
import sys
from argparse import Namespace
from collections.abc import Callable
from itertools import chain, repeat
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.progress import Progress

from quietpath import Client
from quietpath.api.errors import InvalidRequestError, QuietpathError
from quietpath.api.parsing import kind_of
from quietpath.api.results import Job
from quietpath.client.protocol import OnEnd
from quietpath.planning.admission import parse
from quietpath_app.book.reading import Trade, decode, read_trades
from quietpath_app.book.writing import WRITERS, cautions, complaints, printable

_RETRY_SECONDS = 30


def _tell(message: str) -> None:
    print(printable(message), file=sys.stderr)


def _failed(error: QuietpathError) -> Job:
    return Job(status="failed", error=error.document())


def _in_process(requests: list[Any], on_end: OnEnd, on_progress: Callable[[float], None]) -> None:
    from quietpath.engine.local import run_locally  # only here, so that --url needs no numba

    for data in requests:
        try:
            request = parse(data, kind_of(data))
            result = run_locally(request, on_progress=lambda part: on_progress(part.fraction))
            on_end(Job(status="succeeded", reference=request.reference, result=result))
        except QuietpathError as error:
            on_end(_failed(error))


def _price(requests: list[Any], url: str | None, jobs: list[Job]) -> None:
    """Adds each job to `jobs` as it ends, so that an interruption loses none."""
    with Progress(console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty()) as bar:
        task = bar.add_task("Pricing", total=len(requests))

        def on_progress(fraction: float) -> None:
            bar.update(task, completed=len(jobs) + fraction)

        def on_end(job: Job) -> None:
            jobs.append(job)
            on_progress(0)

        if not url:
            _in_process(requests, on_end, on_progress)
            return
        with Client(url, api_key=os.environ.get("QUIETPATH_API_KEY"), retry_seconds=_RETRY_SECONDS) as client:
            client.batch(requests, on_end=on_end)


def price_file(options: Namespace) -> int:
    try:
        data = sys.stdin.buffer.read() if options.file == "-" else Path(options.file).read_bytes()
    except OSError as error:
        raise QuietpathError(f"Cannot read {options.file}: {error.strerror}.") from None
    decimal = {"point": ".", "comma": ","}.get(options.decimal)
    trades, alone = read_trades(decode(data, options.encoding, _tell), decimal)
    requests = [trade.request for trade in trades if not trade.faults]

    jobs: list[Job] = []
    try:
        _price(requests, options.url, jobs)
    except KeyboardInterrupt:
        _report(options, trades, alone, jobs, Job(status="cancelled"))
        _tell(f"Interrupted, with {sum(bool(job.result) for job in jobs)} of {len(trades)} trades priced.")
        raise
    except QuietpathError as error:
        if jobs:
            _report(options, trades, alone, jobs, _failed(error))
        raise
    return _report(options, trades, alone, jobs, None)


def _report(options: Namespace, trades: list[Trade], alone: bool, jobs: list[Job], rest: Job | None) -> int:
    """`rest` stands for each trade that pricing did not reach."""
    outcomes = chain(jobs, repeat(rest) if rest else ())
    priced = [
        (trade, _failed(InvalidRequestError.of(trade.faults)) if trade.faults else next(outcomes))
        for trade in trades
    ]
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    WRITERS[options.format](priced, alone)

    for trade, job in priced:
        is_of_the_whole = rest is not None and (job is rest or job.status == "cancelled")  # and is told once
        for complaint in [] if is_of_the_whole else complaints(trade, job) + cautions(trade, job):
            _tell(f"{options.file}: {complaint}")
    return 0 if all(job.result for _, job in priced) else 1
