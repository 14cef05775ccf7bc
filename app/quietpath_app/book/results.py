"""A priced book: each trade's job, its value, and the totals."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from quietpath.api.errors import InvalidRequestError, QuietpathError
from quietpath.api.results import Estimate, FieldError, Job, Reply, Result
from quietpath_app.book.result_columns import HEADLINES
from quietpath_app.book.trades import Book, Trade


class BookTotal(Reply):
    """The sum of the values of a book's trades in one currency."""

    currency: str | None = None
    """Where the book names several."""
    value: Estimate
    """Its error is the sum of the trades' errors, which holds however their draws are related."""
    trades: int
    """How many trades belong in it."""
    priced: int
    """How many are in it. If they are fewer, the total is incomplete."""

    @property
    def label(self) -> str:
        return f"Total {self.currency or ''}".strip()

    @property
    def shortfall(self) -> str:
        missing = self.trades - self.priced
        return f"It leaves out {missing} of {self.trades} trades, which have no price." if missing else ""


def failed(error: QuietpathError) -> Job:
    return Job(status="failed", error=error.document())


@dataclass(frozen=True)
class PricedTrade:
    trade: Trade
    job: Job

    @property
    def result(self) -> Result | None:
        """Return the job's result, which for a trade is never a calibration."""
        return self.job.result if isinstance(self.job.result, Result) else None

    @property
    def value(self) -> Estimate | None:
        quantity, price = self.trade.quantity, self.result.price if self.result else None
        if quantity is None or price is None:
            return None
        return Estimate(
            value=quantity * price.value,
            std_error=abs(quantity) * price.std_error,
            bias=abs(quantity) * (price.bias or 0.0),
            interval=sorted(quantity * end for end in price.interval),
        )

    @property
    def warnings(self) -> list[str]:
        return self.trade.warnings + (self.result.warnings if self.result else [])

    @property
    def estimates(self) -> dict[str, Estimate]:
        """For one unit, by the names of their columns."""
        return dict(_numbered(_named(self.result))) if self.result else {}


class PricedBook:
    def __init__(self, book: Book, jobs: Iterable[Job]) -> None:
        """`jobs` are those of the trades that were read without fault, in order."""
        self.book, outcomes = book, iter(jobs)
        self.rows = [
            PricedTrade(
                trade, failed(InvalidRequestError.of(trade.faults)) if trade.faults else next(outcomes)
            )
            for trade in book.trades
        ]

    @property
    def estimate_names(self) -> list[str]:
        return list(dict.fromkeys(name for row in self.rows for name in row.estimates)) or ["price"]

    def complaints(self, row: PricedTrade) -> list[str]:
        """Why a trade that has ended has no price."""
        if row.job.result or not row.job.ended:
            return []
        error = row.job.error
        whole = FieldError(field="", message=error.detail if error else row.job.status)
        return [self.book.locate(row.trade, fault) for fault in (error and error.errors) or [whole]]

    @property
    def totals(self) -> list[BookTotal]:
        """Amounts in different currencies are never added."""
        if not self.book.has_quantities:
            return []
        by_currency = defaultdict(list)
        for row in self.rows:
            by_currency[row.trade.currency].append(row.value)
        if len(by_currency.keys() - {""}) < 2:  # a row that names none is then taken to be in that one
            by_currency = defaultdict(list, {"": [row.value for row in self.rows]})
        are_several = len(by_currency) > 1
        return [
            _total(values, (currency or "(no currency)") if are_several else None)
            for currency, values in by_currency.items()
        ]


def _total(values: list[Estimate | None], currency: str | None) -> BookTotal:
    """Trades with one seed share their draws, so their errors may all lean one way. They are simply added."""
    known = [each for each in values if each]
    value = Estimate(
        value=sum(each.value for each in known),
        std_error=sum(each.std_error for each in known),
        bias=sum(each.bias or 0.0 for each in known),
        interval=[sum(each.interval[end] for each in known) for end in (0, 1)],
    )
    return BookTotal(currency=currency, value=value, trades=len(values), priced=len(known))


def _named(result: Result) -> dict[str, Any]:
    headlines = {name: getattr(result, name) for name in HEADLINES}
    buckets = {"vega_buckets": result.vega_buckets}
    return headlines | dict(result.greeks or ()) | buckets | (result.sensitivities or {})


def _numbered(named: dict[str, Any]) -> Iterator[tuple[str, Estimate]]:
    """A list's entries are `delta.0` and so on, and a matrix's `cross_gamma.0.1`."""
    for name, given in named.items():
        if isinstance(given, list):
            yield from _numbered({f"{name}.{index}": each for index, each in enumerate(given)})
        elif isinstance(given, Estimate):
            yield name, given
