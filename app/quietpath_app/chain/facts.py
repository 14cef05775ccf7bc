"""What a file says besides its quotes: their underlying, their date, the spot and the rates.

An option of the command outranks a column, and a column outranks a title. What the file gives is noted.
"""

from collections.abc import Callable
from statistics import median_low
from typing import TypeVar

from quietpath.api.errors import QuietpathError
from quietpath_app.book.descriptions import terms_in
from quietpath_app.book.option_symbols import listed_exercise, underlying_of
from quietpath_app.book.sheets import Row
from quietpath_app.chain.columns import QuoteColumn, Term
from quietpath_app.chain.flags import Flags
from quietpath_app.chain.quotes import Quote
from quietpath_app.chain.table import BadRowError, Table, listed
from quietpath_app.chain.titles import dates_in_titles, number_in_titles

T = TypeVar("T")

_MOST_DRIFT = 0.01  # of a spot or a rate, while a chain is taken down. Values further apart are not one value
_MOST_RATE = 1  # a larger one with no unit was typed in percent


def by_line(
    table: Table, quotes: list[Quote], term: Term, read: Callable[[Row, QuoteColumn], T | None]
) -> dict[int, T]:
    """Return a column's values beside the quotes. Where some can be read, the others are only noted."""
    if (column := table.column(term)) is None:
        return {}
    values, faults = {}, []
    for line, row in {quote.row.line: quote.row for quote in quotes}.items():
        try:
            if (value := read(row, column)) is not None:
                values[line] = value
        except BadRowError as error:
            faults.append(error)
    if faults and not values:
        raise faults[0]
    table.notes += [f"{fault.detail}. That cell was not read." for fault in faults[:1]]
    return values


def on_one_underlying(
    quotes: list[Quote], asset: str | None, notes: list[str]
) -> tuple[list[Quote], str | None]:
    """Return the quotes of the only underlying or of the chosen one, and its name."""
    names = sorted({quote.underlying for quote in quotes} - {""})
    chosen = underlying_of(asset or "")
    if len(names) < 2:
        if asset and names and chosen != names[0]:
            notes.append(f"The quotes are on {names[0]}, which --asset calls {asset}.")
        return quotes, asset or next(iter(names), None)
    if chosen not in names:
        raise QuietpathError(f"The file has quotes on {listed(names)}; choose one, as in --asset {names[0]}.")
    own = [quote for quote in quotes if quote.underlying == chosen]
    notes.append(f"Only the {len(own):,} quotes on {chosen} were used.")
    return own, asset


def of_one_day(table: Table, quotes: list[Quote], given: str | None) -> tuple[list[Quote], str | None]:
    """Return the quotes of the only day or of the given one, and the valuation date."""
    try:
        days = by_line(table, quotes, Term.VALUATION_DATE, table.date)
    except BadRowError as error:
        if not given:
            raise QuietpathError(f"{error}; or give --valuation-date.") from None
        days = {}
    distinct = sorted(set(days.values()))
    if len(distinct) > 1:
        if not given or given[: len(distinct[0])] not in distinct:
            message = f"The file has quotes of {listed(distinct)}; choose one, as in --valuation-date"
            raise QuietpathError(f"{message} {distinct[-1]}.")
        quotes = [each for each in quotes if each.row.line in days and given.startswith(days[each.row.line])]
        table.notes.append(f"Only the {len(quotes):,} quotes of {given} were used.")
    if given:
        return quotes, given
    if distinct and (column := table.column(Term.VALUATION_DATE)):
        table.notes.append(f"The valuation date is {distinct[0]}, from the column {column.header}.")
        return quotes, distinct[0]
    return quotes, _day_in_titles(table, quotes)


def _day_in_titles(table: Table, quotes: list[Quote]) -> str | None:
    found = dates_in_titles(table, {quote.expiry for quote in quotes})
    if len(found) > 1:
        named = listed(f"{day} on {table.place(row)}" for day, row in found.items())
        raise QuietpathError(f"The titles have the dates {named}; give --valuation-date.")
    for day, row in found.items():
        table.notes.append(f"The valuation date is {day}, from {table.place(row)}.")
    return next(iter(found), None)


def stated_number(table: Table, quotes: list[Quote], flags: Flags, term: Term) -> float | None:
    """Return the spot, the rate or the dividend yield that an option or the file states, or None."""
    if (given := getattr(flags, term)) is not None:
        return given
    name, column = term.replace("_", " "), table.column(term)
    values = by_line(table, quotes, term, table.positive if term == Term.SPOT else table.number)
    values |= {quote.row.line: quote.values[term] for quote in quotes if term in quote.values}
    if values:
        number, source = median_low(values.values()), table.sheet.place(min(values))
        source = f"the column {column.header}" if column else source
        least, most = min(values.values()), max(values.values())
        if most - least > _MOST_DRIFT * abs(number):
            table.notes.append(f"The {name} in {source} runs from {least:g} to {most:g}, and was not read.")
            return None
    elif found := number_in_titles(table, term):
        number, source = found[0], table.place(found[1])
    else:
        return None
    if term != Term.SPOT and abs(number) > _MOST_RATE:
        raise QuietpathError(
            f"The {name} in {source} would be {number:.0%}; write {number:g}% or {number / 100:g}."
        )
    table.notes.append(f"The {name} is {number:.10g}, from {source}.")
    return number


def exercise_of(table: Table, quotes: list[Quote]) -> str:
    """Return how the options are exercised: as a column says, or as is usual for their symbols."""
    columns = (table.column(Term.EXERCISE), table.column(Term.OPTION))
    texts = {table.text(quote.row, column) for quote in quotes for column in columns}
    stated = {(terms_in(text) or {}).get("exercise", "") for text in texts} & {"american", "european"}
    symbol = next((quote.symbol for quote in quotes if quote.symbol), None)
    if len(stated) > 1:
        raise QuietpathError(
            "The file has both American and European options; keep one kind, or give --exercise."
        )
    if stated:
        exercise, reason = stated.pop(), "as the file says"
    elif symbol:
        exercise, reason = listed_exercise(symbol.underlying), f"as listed options on {symbol.underlying} are"
    else:
        exercise, reason = "european", "since the file has no symbols"
    table.notes.append(f"The options were taken as {exercise.title()}, {reason}; --exercise says otherwise.")
    return exercise
