"""Reading options by strike, with a quote a row or with calls and puts side by side."""

import datetime
import re
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from statistics import covariance

from quietpath.api.errors import QuietpathError
from quietpath_app.book.dates import date_within, has_time_of_day, looks_like_a_date
from quietpath_app.book.descriptions import terms_in
from quietpath_app.book.numbers import is_number
from quietpath_app.book.option_symbols import OptionSymbol, read_symbol
from quietpath_app.book.sheets import Row
from quietpath_app.chain.columns import QUOTED, Term, option_called
from quietpath_app.chain.percentages import are_percentages, in_percent
from quietpath_app.chain.quotes import OTHER_OPTION, Expiry, Quote
from quietpath_app.chain.sides import Side, sides_of
from quietpath_app.chain.table import BadRowError, Table, listed, shortened, words_of

_NO_QUOTE = -1  # as some brokers write an empty bid or ask
_ABOVE_ZERO = re.compile(r"[^-]*[1-9]")  # out of hours, Yahoo writes 0 for every bid and ask
_SYMBOL_S_LAG = datetime.timedelta(days=1)  # until 2015, a monthly's symbol had the Saturday after it expired


def read_options(table: Table) -> list[Quote]:
    """Return the table's quotes, in prices if it has any and otherwise in volatilities."""
    sides = _with_one_kind_of_quote(table, sides_of(table))
    reader = _OptionReader(table, sides)
    quotes = [quote for row in table.sheet.rows for quote in reader.quotes_in(row)]
    table.report(has_quotes=bool(quotes))
    headers = dict.fromkeys(each.header for side in sides for each in side.columns.values() if each.header)
    table.notes.append(f"Read {len(quotes):,} quotes from {listed(headers)}.")
    return _on_their_right_sides(quotes, table.notes) if sides[0].is_assumed else quotes


def _with_one_kind_of_quote(table: Table, sides: list[Side]) -> list[Side]:
    """Return the sides with only their bids and asks, or else their prices, or else their volatilities."""

    def is_filled(term: Term) -> bool:
        texts = (table.text(row, side.columns.get(term)) for row in table.sheet.rows for side in sides)
        return all(term in side.columns for side in sides) and any(map(_ABOVE_ZERO.match, texts))

    for side in (each for each in sides if (Term.BID in each.columns) != (Term.ASK in each.columns)):
        given, missing = (Term.BID, Term.ASK) if Term.BID in side.columns else (Term.ASK, Term.BID)
        raise QuietpathError(
            f"{table.place(table.sheet.header, side.columns[given])} has no {missing} beside it."
        )
    kinds = ((Term.BID, Term.ASK), (Term.PRICE,), (Term.VOLATILITY,))
    kind = next((each for each in kinds if all(map(is_filled, each))), None)
    if kind is None:
        raise QuietpathError(f"There are no prices or volatilities below {table.place(table.sheet.header)}.")
    if kind == (Term.PRICE,):
        header = sides[0].columns[Term.PRICE].header
        table.notes.append(f"The file has no bids and asks, so the prices are those under {header}.")
    kept = [
        {term: each for term, each in side.columns.items() if term in kind or term not in QUOTED}
        for side in sides
    ]
    if Term.VOLATILITY in kind and are_percentages(table, [each[Term.VOLATILITY] for each in kept]):
        kept = [each | {Term.VOLATILITY: in_percent(each[Term.VOLATILITY])} for each in kept]
    return [replace(side, columns=columns) for side, columns in zip(sides, kept, strict=True)]


class _OptionReader:
    """The rows are read in order, since a heading may give the expiry or the option of those below it."""

    def __init__(self, table: Table, sides: list[Side]) -> None:
        self.table, self.sides = table, sides
        self.dated_heading: Row | None = None
        self.option_heading: str | None = None
        for row in table.sheet.titles:
            words = words_of(row)
            self.option_heading = option_called(words) or self.option_heading
            if _heads_an_expiry(words):
                self.dated_heading = row

    def quotes_in(self, row: Row) -> list[Quote]:
        if not self._holds_a_quote(row):
            self._take_as_a_heading(row)
            return []
        quotes = []
        for side in self.sides:
            with self.table.skipping(row):
                self.table.check_whole(row)
                values = self._values(row, side)
                if values or (len(self.sides) == 1 and Term.VOLATILITY not in side.columns):
                    quotes.append(self._quote(row, side, values))
        return quotes

    def _holds_a_quote(self, row: Row) -> bool:
        columns = (each for side in self.sides for term, each in side.columns.items() if term != Term.EXPIRY)
        texts = [row.at(column.index).text for column in columns]
        return any(is_number(text) or read_symbol(text) for text in texts)

    def _take_as_a_heading(self, row: Row) -> None:
        words = words_of(row)
        if option := option_called(words):
            self.option_heading = option
        elif _heads_an_expiry(words):
            self.dated_heading = row
        else:
            self.dated_heading = None  # it may head an expiry, in words that are not known
            self.table.pass_over(row)

    def _values(self, row: Row, side: Side) -> dict[Term, float]:
        values = {}
        for term in (each for each in QUOTED if each in side.columns):
            number = self.table.number(row, side.columns[term])
            if number is None or number == _NO_QUOTE:
                continue
            if number < 0:
                raise self.table.bad(row, side.columns[term], f"{number:g} must not be negative")
            values[term] = number
        return values

    def _quote(self, row: Row, side: Side, values: dict[Term, float]) -> Quote:
        table, columns = self.table, side.columns
        written = table.text(row, columns.get(Term.SYMBOL))
        strike, option = table.positive(row, columns.get(Term.STRIKE)), self._option(row, side)
        if symbol := read_symbol(written):
            self._check_agreement(row, side, symbol, strike, option)
            expiry, option = symbol.expiry.isoformat(), option or symbol.option
            return Quote(row, expiry, values, symbol.strike, option, symbol.underlying, symbol, written)
        if written:
            raise table.bad(row, columns[Term.SYMBOL], f"'{shortened(written)}' is not an option's symbol")
        if strike is None:
            raise self._lacks(row, side, Term.STRIKE, "strike")
        option = option or self.option_heading
        if option is None and Term.VOLATILITY not in columns:
            raise self._lacks(row, side, Term.OPTION, "type, of call or put")
        return Quote(row, self._expiry(row, side), values, strike, option, table.underlying(row))

    def _lacks(self, row: Row, side: Side, term: Term, header: str) -> BadRowError:
        if column := side.columns.get(term) or side.columns.get(Term.SYMBOL):
            return self.table.bad(row, column, "is empty")
        return self.table.bad(row, None, f"has no OCC symbol, and no column called {header}")

    def _option(self, row: Row, side: Side) -> str | None:
        column = side.columns.get(Term.OPTION)
        if side.option or not (text := self.table.text(row, column)):
            return side.option
        option = option_called(text) or (terms_in(text) or {}).get("option")
        if option is None and Term.SYMBOL not in side.columns:  # beside one, `type` may be anything
            raise self.table.bad(row, column, f"'{shortened(text)}' is neither a call nor a put")
        return option

    def _expiry(self, row: Row, side: Side) -> Expiry:
        """Return the row's own expiry, or else its heading's. Under a heading, Nasdaq's rows have no year."""
        column, heading = side.columns.get(Term.EXPIRY), self.dated_heading
        text = self.table.text(row, column)
        if heading and not looks_like_a_date(text):
            try:
                day = date_within(words_of(heading), self.table.order)
            except ValueError as error:
                raise self.table.bad(heading, None, error) from None
            if day and (not text or date_within(f"{text} {day[:4]}", self.table.order) == day):
                return day
        if (expiry := self.table.expiry(row, column)) is None:
            raise self._lacks(row, side, Term.EXPIRY, "expiry")
        return expiry

    def _check_agreement(
        self, row: Row, side: Side, symbol: OptionSymbol, strike: float | None, option: str | None
    ) -> None:
        """Raise if a column says otherwise than the symbol. An expiry that cannot be read says nothing."""
        differing = {
            Term.STRIKE: strike is not None and round(strike, 3) != symbol.strike,
            Term.OPTION: not side.option and option not in (None, symbol.option),
        }
        with suppress(BadRowError):
            if day := self.table.date(row, side.columns.get(Term.EXPIRY)):
                differing[Term.EXPIRY] = abs(datetime.date.fromisoformat(day) - symbol.expiry) > _SYMBOL_S_LAG
        for column in (side.columns[term] for term, differs in differing.items() if differs):
            named = f"the {symbol.option} at {symbol.strike:g} for {symbol.expiry}"
            raise self.table.bad(row, column, f"is {self.table.text(row, column)}, but the symbol is {named}")


def _heads_an_expiry(words: str) -> bool:
    """Return whether the words are a date such as `October 10, 2025`, or call some date an expiry."""
    is_a_day = looks_like_a_date(words) and not has_time_of_day(words)
    return is_a_day or re.search(r"(?i)\bexpir.*\d", words) is not None


def _on_their_right_sides(quotes: list[Quote], notes: list[str]) -> list[Quote]:
    """Return quotes whose halves have no labels. By parity, a call less its put falls as the strike rises."""
    pairs = [(left, right) for left, right in pairwise(quotes) if left.row is right.row]
    strikes = [left.strike for left, _ in pairs]
    gaps = [max(left.values.values()) - max(right.values.values()) for left, right in pairs]
    are_prices = Term.VOLATILITY not in quotes[0].values
    is_reversed = are_prices and len(pairs) > 1 and covariance(strikes, gaps) > 0
    reason = "as their prices show" if are_prices and len(pairs) > 1 else "as is usual"
    notes.append(f"The calls were taken to be on the {'right' if is_reversed else 'left'}, {reason}.")
    return [replace(each, option=OTHER_OPTION[each.option]) for each in quotes] if is_reversed else quotes
