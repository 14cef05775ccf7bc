"""`quietpath price FILE`. The exit status is 0 if every trade was priced, 1 if some were not."""

import os
import sys
from argparse import Namespace
from collections.abc import Callable
from dataclasses import fields
from itertools import chain, repeat
from typing import Any

from rich.console import Console
from rich.progress import Progress

from quietpath import Client
from quietpath.api.errors import QuietpathError
from quietpath.api.parsing import kind_of
from quietpath.api.results import Job
from quietpath.client.protocol import OnEnd
from quietpath.planning.admission import admitted_trade
from quietpath_app.book.csv_files import decode
from quietpath_app.book.markets import AnyMarket, is_a_kept_name, market_in
from quietpath_app.book.output import Source, check_cells, check_output, save, show
from quietpath_app.book.reading import Settings, read_book
from quietpath_app.book.results import PricedBook, PricedTrade, failed
from quietpath_app.book.terminal import tell, with_error
from quietpath_app.book.trades import Book

_RETRY_SECONDS = 30


def client_of(url: str) -> Client:
    return Client(url, api_key=os.environ.get("QUIETPATH_API_KEY"), retry_seconds=_RETRY_SECONDS)


def settings_in(options: Namespace) -> Settings:
    return Settings(**{field.name: getattr(options, field.name) for field in fields(Settings)})


def _in_process(requests: list[Any], on_end: OnEnd, on_progress: Callable[[float], None]) -> None:
    from quietpath.engine.local import run_locally  # only here, so that --url needs no numba

    for data in requests:
        try:
            trade = admitted_trade(data, kind_of(data))
            result = run_locally(trade, on_progress=lambda part: on_progress(part.fraction))
            on_end(Job(status="succeeded", reference=trade.request.reference, result=result))
        except QuietpathError as error:
            on_end(failed(error))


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
        with client_of(url) as client:
            client.batch(requests, on_end=on_end)


def _market(options: Namespace) -> AnyMarket | None:
    if options.market is None or is_a_kept_name(options.market, options.url):
        return options.market
    source = Source.read(options.market, "market")
    check_output(options.output, options.format, source)
    text, _ = decode(source.data, None, [])
    return market_in(text, options.market)


def price_file(options: Namespace) -> int:
    source = Source.read(options.file)
    check_output(options.output, options.format, source)
    book = read_book(source.data, settings_in(options), market=_market(options))
    check_cells(book, options.output)
    for note in book.notes:
        tell(f"{options.file}: {note}")
    requests = [trade.request for trade in book.trades if not trade.faults]

    jobs: list[Job] = []
    try:
        _price(requests, options.url, jobs)
    except KeyboardInterrupt:
        _report(options, source, book, jobs, Job(status="cancelled"))
        tell(
            f"Interrupted, with {sum(bool(job.result) for job in jobs)} of {len(book.trades)} trades priced."
        )
        raise
    except QuietpathError as error:
        if jobs:
            _report(options, source, book, jobs, failed(error))
        raise
    return _report(options, source, book, jobs, None)


def _report(options: Namespace, source: Source, book: Book, jobs: list[Job], rest: Job | None) -> int:
    """`rest` stands for each trade that pricing did not reach."""
    priced = PricedBook(book, chain(jobs, repeat(rest) if rest else ()))
    if options.output:
        save(priced, options.output, source)
    else:
        show(priced, options.format)

    for row in priced.rows:
        is_of_the_whole = rest is not None and (row.job is rest or row.job.status == "cancelled")  # told once
        for complaint in [] if is_of_the_whole else priced.complaints(row) + _cautions(book, row):
            tell(f"{options.file}: {complaint}")
    count = sum(bool(row.job.result) for row in priced.rows)
    if options.output:
        warned = sum(bool(row.warnings) for row in priced.rows)
        with_warnings = f"; {warned} with warnings" if warned else ""
        tell(f"Wrote {options.output}: {count} of {len(priced.rows)} trades priced{with_warnings}.")
    for total in priced.totals if options.output or options.format == "json" else ():
        tell(f"{total.label}: {with_error(total.value)}. {total.shortfall}".strip())
    return 0 if count == len(priced.rows) else 1


def _cautions(book: Book, row: PricedTrade) -> list[str]:
    """Of a price that is given, but is less accurate than was asked."""
    trade, result = row.trade, row.result
    if not result or result.converged:
        return []
    place = (
        f"{book.sheet.place(trade.line)} ({trade.id})" if book.sheet and trade.line else f"trade {trade.id}"
    )
    return [" ".join([f"{place}: not converged.", *result.warnings])]
