"""Which columns make up one option's quote: all of a row, or its calls' half and its puts' half."""

from dataclasses import dataclass, replace

from quietpath.api.errors import QuietpathError
from quietpath_app.book.numbers import is_number
from quietpath_app.book.option_symbols import read_symbol
from quietpath_app.book.sheets import Sheet
from quietpath_app.chain.columns import QUOTED, QuoteColumn, Term, best, columns_in, option_called
from quietpath_app.chain.table import Table

_OF_A_CONTRACT = (Term.SYMBOL, Term.EXPIRY, Term.STRIKE, Term.OPTION)
_OF_TICKERS = ("symbol", "sym", "ticker")
_SAMPLE = 20  # cells, by which a column is known
_LAST_RANK = 100  # of a column that is known by its cells, so that one with the term's own name is preferred


@dataclass(frozen=True)
class Side:
    columns: dict[Term, QuoteColumn]
    option: str | None = None  # unless each row says which
    is_assumed: bool = False  # whether nothing but custom says that it is that option's


def columns_by_content(sheet: Sheet) -> list[QuoteColumn]:
    """Return the columns. Options' symbols are known by their form, under any header."""
    return [_by_content(column, sheet) for column in columns_in(sheet.header)]


def _by_content(column: QuoteColumn, sheet: Sheet) -> QuoteColumn:
    texts = [text for row in sheet.rows if (text := row.at(column.index).text)]
    sample = texts[:_SAMPLE]
    if 2 * sum(read_symbol(text) is not None for text in sample) > len(sample):
        return column.holding(Term.SYMBOL)
    if column.term == Term.SYMBOL:  # which may then hold tickers, unless each option has a code of its own
        are_tickers = column.name in _OF_TICKERS and 2 * len(set(texts)) <= len(texts)
        return column.holding(Term.UNDERLYING if are_tickers else None, _LAST_RANK)
    if column.term == Term.UNDERLYING and any(is_number(text) and not text.isdecimal() for text in sample):
        return column.holding(Term.SPOT, _LAST_RANK)
    if column.term == Term.PRICE and option_called(column.header) and not any(map(is_number, sample)):
        return column.holding(None)
    return column


def sides_of(table: Table) -> list[Side]:
    """Return the one side of a file with a quote a row, or the two of calls and puts side by side."""
    columns = table.columns
    leading = next((found for term in QUOTED if (found := best(columns, term))), None)
    if leading is None:
        raise QuietpathError(f"There are no prices or volatilities below {table.place(table.sheet.header)}.")
    leading = max(leading, best(columns, Term.ASK), key=len)
    if options := {each.option for each in columns if each.option and each.term == leading[0].term}:
        return [_named_side(columns, option) for option in sorted(options)]
    if len(leading) == 1:
        return [
            Side({term: found[0] for term in (*_OF_A_CONTRACT, *QUOTED) if (found := best(columns, term))})
        ]
    if len(best(columns, Term.OPTION)) == 1:
        place = table.place(table.sheet.header)
        raise QuietpathError(f"{place}: the column {leading[0].header} is there twice; rename one.")
    halves = [Side(_half(columns, end)) for end in (0, -1)]
    if any(len(best(columns, term)) > 1 for term in (Term.SYMBOL, Term.OPTION)):
        return halves
    labelled = _labelled_order(table.sheet)
    return [
        replace(half, option=option, is_assumed=not labelled)
        for half, option in zip(halves, labelled or ("call", "put"), strict=True)
    ]


def _named_side(columns: list[QuoteColumn], option: str) -> Side:
    own, shared = ([each for each in columns if each.option == name] for name in (option, None))
    quoted = {term: found[0] for term in QUOTED if (found := best(own, term))}
    contract = {term: found[0] for term in _OF_A_CONTRACT if (found := best(own, term) or best(shared, term))}
    return Side(contract | quoted, option)


def _half(columns: list[QuoteColumn], end: int) -> dict[Term, QuoteColumn]:
    """Return the first or the last column for each term. The halves may share a strike, but no price."""
    found = {term: best(columns, term) for term in (*_OF_A_CONTRACT, *QUOTED)}
    return {term: own[end] for term, own in found.items() if len(own) > (term in QUOTED)}


def _labelled_order(sheet: Sheet) -> list[str] | None:
    """Return the options from left to right, where the header or a banner above it names both."""
    for row in (sheet.header, *reversed(sheet.titles)):
        named = list(dict.fromkeys(filter(None, (option_called(cell.text) for cell in row.cells))))
        if len(named) == 2:
            return named
    return None
