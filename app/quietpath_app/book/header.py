"""Finding a book's header among the titles above it."""

from collections.abc import Iterable
from itertools import islice

from quietpath.api.errors import QuietpathError
from quietpath_app.book.columns import header_strength
from quietpath_app.book.sheets import Row

MOST_TITLE_ROWS = 1_000
_BANNER_ROWS = 3  # a row such as Trade, Model, Product may stand this far above the header itself


def no_header() -> QuietpathError:
    return QuietpathError(
        "No header was found. It needs column names such as spot, strike, rate, vol, expiry and type, "
        "or dotted ones such as model.spot. `quietpath template` writes a book to start from."
    )


def find_header(rows: Iterable[Row]) -> Row | None:
    rows = iter(rows)
    for row in islice(rows, MOST_TITLE_ROWS):
        if header_strength(row):
            return max([row, *islice(rows, _BANNER_ROWS)], key=header_strength)
    return None
