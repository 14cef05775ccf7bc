"""Reading an FX table, with a tenor on each row and columns of ATM, risk reversals and butterflies."""

import re
from statistics import median

from quietpath.api.errors import QuietpathError
from quietpath_app.book.numbers import is_number
from quietpath_app.chain.columns import PAIRS_OF_WINGS, WINGS, QuoteColumn, Term, best
from quietpath_app.chain.percentages import are_percentages, bare_numbers, in_percent
from quietpath_app.chain.quotes import Quote
from quietpath_app.chain.table import Table, listed

# Between these, a number with no unit may be a pegged currency's percentage or a crisis's decimal.
_MOST_USUAL_DECIMAL, _LEAST_USUAL_PERCENT = 0.4, 1.0


def read_fx_table(table: Table) -> list[Quote]:
    columns, tenors, quotes = _with_their_units(table, _columns(table)), table.column(Term.EXPIRY), []
    for row in table.sheet.rows:
        if not any(is_number(row.at(column.index).text) for column in columns.values()):
            table.pass_over(row)
            continue
        with table.skipping(row):
            table.check_whole(row)
            if (expiry := table.expiry(row, tenors)) is None:
                raise table.bad(row, tenors, "is empty")
            numbers = {term: table.number(row, column) for term, column in columns.items()}
            values = {term: number for term, number in numbers.items() if number is not None}
            quotes.append(Quote(row, expiry, values, underlying=re.sub(r"\W", "", table.underlying(row))))
    table.report(has_quotes=bool(quotes))
    table.notes.append(f"Read {len(quotes)} tenors from {listed(each.header for each in columns.values())}.")
    return quotes


def _columns(table: Table) -> dict[Term, QuoteColumn]:
    header, columns = table.sheet.header, {}
    for term in (Term.ATM, *WINGS, Term.FORWARD, Term.POINTS):
        for column in best(table.columns, term):
            if term in columns:
                raise QuietpathError(
                    f"{table.place(header, column)} is a second column for {term}; rename one."
                )
            columns[term] = column
    for pair in PAIRS_OF_WINGS:
        for given, partner in (each for each in (pair, pair[::-1]) if each[0] in columns):
            if partner not in columns:
                place = table.place(header, columns[given])
                raise QuietpathError(f"{place} needs a column {partner.upper()} beside it.")
    return columns


def _with_their_units(table: Table, columns: dict[Term, QuoteColumn]) -> dict[Term, QuoteColumn]:
    """Return the columns. The wings are too small to show their own unit, so they take that of the ATM."""
    atm, wings = columns[Term.ATM], [columns[term] for term in WINGS if term in columns]
    if are_percentages(table, [atm], most=_LEAST_USUAL_PERCENT):
        return columns | {term: in_percent(columns[term]) for term in (Term.ATM, *WINGS) if term in columns}
    bare = bare_numbers(table, [atm])
    is_doubtful = not bare or median(bare) > _MOST_USUAL_DECIMAL
    for column in (each for each in (atm, *wings) if is_doubtful and bare_numbers(table, [each])):
        raise QuietpathError(
            f"{table.place(table.sheet.header, column)} could be in percent or in decimals; "
            "end the header of each column of volatilities with (%) or (decimal)."
        )
    return columns
