"""What each column of a book is: a field of the request, a size, a label, or the user's own."""

import functools
import re
from collections import defaultdict
from dataclasses import dataclass, replace
from enum import Enum, auto

from quietpath.api.errors import QuietpathError
from quietpath.api.spellings import FIELD_NAMES, bare
from quietpath_app.book import fields
from quietpath_app.book.descriptions import sign_of, terms_in
from quietpath_app.book.sheets import Row, Sheet


class Role(Enum):
    FIELD = auto()
    DESCRIPTION = auto()  # words such as `American put`, which may give several of the product's fields
    MISSPELT = auto()
    ID = auto()
    QUANTITY = auto()
    MULTIPLIER = auto()
    SIDE = auto()
    OWN = auto()


_IDS = (  # the likelier first
    *("id", "tradeid", "dealid", "positionid", "optionid", "contractid", "tradeno", "tradenumber", "dealno"),
    *("dealnumber", "traderef", "tradereference", "ticket", "ticketid", "trade", "deal", "ref", "name"),
)
_SIZES = dict.fromkeys(map(bare, ("quantity", *FIELD_NAMES["quantity"])), Role.QUANTITY)
_SIZES |= dict.fromkeys(("multiplier", "contractsize", "contractmultiplier", "lotsize"), Role.MULTIPLIER)
_SIDES = ("side", "buysell", "longshort")
_PERHAPS_SIDES = ("bs", "ls", "direction", "position")  # if all of their cells say so
_DESCRIBED = ("product", "product.type", "product.option", "product.exercise")
_IN_DAYS = ("days", "dte", "daystoexpiry", "daystoexpiration", "daystomaturity")
# A desk has its own uses for these names. They are fields only on a row whose model or product has them.
_ALSO_A_DESK_S = (
    *("theta", "rho", "notional", "cash", "kind", "start", "accrued", "payment", "pay", "average", "initial"),
)

_UNITS = {
    "percent": r"(in )?(%|pct|percent)( ?(p\.?a\.?|annual))?",
    "basis points": r"bps?",
    "days": r"d|days?",
    "months": r"months?",
    "dmy": r"dd?\Wmm?\Wyy(yy)?",
    "mdy": r"mm?\Wdd?\Wyy(yy)?",
    "": r"y|yrs?|years?|dec(imal)?|annual(i[sz]ed)?|p\.?a\.?|cont(\.|inuous)?|mid|[$€£¥]|yyyy\Wmm\Wdd",
}
_WITH_UNIT = re.compile(
    r"(.+?)(?: ?[(\[](.+)[)\]]| ?(%)|[ _](?:in[ _])?(pct|percent|bps?|days|months|years|yrs))", re.IGNORECASE
)
_LONGEST_HEADER = 200
_SHORTEST_MISSPELT, _TWICE_MISSPELT = 4, 11  # letters in a name, from which one slip is known; and two


@dataclass(frozen=True)
class Column:
    index: int
    header: str
    role: Role = Role.OWN
    field: str = ""  # its dotted path in the request; for a misspelt one, that of the field that was meant
    unit: str = ""
    is_plain: bool = False  # whether the header is other than the field's own dotted name

    @property
    def is_read(self) -> bool:
        return self.role in (Role.FIELD, Role.DESCRIPTION)

    @property
    def meaning(self) -> str:
        """As a note says it."""
        if self.role == Role.DESCRIPTION and self.field == "product.type":
            return "the kind of product"
        if self.role == Role.SIDE:
            return "the sign of the quantity"
        return f"{self.field} in {self.unit}" if self.unit else self.field

    @property
    def has_its_own_name(self) -> bool:
        """With or without its `model.` or `product.`."""
        return (
            bare(self.field) in (part + bare(self.header) for part in ("", "model", "product"))
            and bare(self.header) != "type"
        )

    @property
    def may_be_own(self) -> bool:
        return self.is_plain and bare(self.header) in _ALSO_A_DESK_S

    def as_own(self) -> "Column":
        return Column(self.index, self.header)

    @property
    def is_carried(self) -> bool:
        return self.role in (Role.OWN, Role.SIDE, Role.MULTIPLIER) or self.may_be_own


@functools.cache
def _plain_names() -> dict[str, str]:
    """The field for each bare header: `modelspot`, `spot`, `s0` and so on."""
    names = {bare(re.sub(r"^(model|product)\.", "", path)): path for path in fields.paths()}
    names |= {bare(path): path for path in fields.paths()} | {"type": "product.type"}
    for name, others in FIELD_NAMES.items():
        names |= dict.fromkeys(map(bare, others), names[bare(name)]) if bare(name) in names else {}
    return names


def _plain_field(name: str) -> str | None:
    """Of a header such as `vol`, `Spot 2` or `rate.values.0`."""
    if path := _plain_names().get(bare(name)):
        return path
    numbered = re.fullmatch(r"(.*?\D)(\d{1,5}(?:\.\w+)*)", name.lower())
    path = _plain_names().get(bare(numbered[1])) if numbered else None
    return f"{path}.{numbered[2]}" if numbered and path and fields.Takes.LIST in fields.takes(path) else None


def _unit(written: str) -> str:
    """An unknown one is given back as it is."""
    is_a_currency = re.fullmatch("[A-Z]{3}", written) and written not in ("PCT", "BPS")
    known = (name for name, pattern in _UNITS.items() if re.fullmatch(pattern, written.lower()))
    return "" if is_a_currency else next(known, written)


def _by_name(index: int, header: str) -> Column:
    own = Column(index, header)
    if not header or len(header) > _LONGEST_HEADER:
        return own
    if bare(header) in _IN_DAYS:
        return Column(index, header, Role.FIELD, "product.maturity", "days", is_plain=True)
    name, unit = header, ""
    if ("%" in header or not _plain_field(header)) and (parts := _WITH_UNIT.fullmatch(header)):
        name, unit = parts[1], _unit(parts[2] or parts[3] or parts[4])
    if "%" in name:
        name, unit = name.replace("%", "").strip(), "percent"
    dotted = re.sub(r"[ -]", "_", re.sub(r" ?\. ?", ".", name.lower()))
    root = dotted.partition(".")[0]
    if root and fields.takes(root):
        return Column(index, header, Role.DESCRIPTION if dotted == "product" else Role.FIELD, dotted, unit)
    if role := _SIZES.get(bare(name)):
        return Column(index, header, role, role.name.lower(), unit, is_plain=bare(name) != role.name.lower())
    if path := _plain_field(name):
        return Column(index, header, Role.DESCRIPTION if path in _DESCRIBED else Role.FIELD, path, unit, True)
    return own


def fields_named(row: Row) -> list[str]:
    named = (_by_name(index, cell.text) for index, cell in enumerate(row.cells) if cell.text)
    return [column.field for column in named if column.is_read]


def header_strength(row: Row) -> int:
    """How many fields it names; or 0 unless it could be a header, of both a model and a product."""
    if any(
        cell.value is not None or re.fullmatch(r"[\d.,%/-]*[.,%/-][\d%]+", cell.text) for cell in row.cells
    ):
        return 0
    named = fields_named(row)
    return len(named) if {"model", "product"} <= {path.partition(".")[0] for path in named} else 0


def _slips(written: str, name: str, most: int) -> bool:
    """Whether so many letters left out, added, changed or swapped make one into the other."""
    while written and name and written[0] == name[0]:
        written, name = written[1:], name[1:]
    if written == name or not most or abs(len(written) - len(name)) > most:
        return written == name
    mended = [(written[1:], name), (written, name[1:]), (written[1:], name[1:])]
    mended += [(written[2:], name[2:])] if written[:2] == name[1::-1] else []
    return any(_slips(*pair, most - 1) for pair in mended)


@functools.cache
def _names_beginning(letter: str) -> dict[str, str]:
    """That a header could misspell. A slip in the first letter is rare, and makes `rate` of `date`."""
    names = _plain_names() | {"quantity": "quantity"}
    return {
        name: path
        for name, path in names.items()
        if name[0] == letter and len(name) >= _SHORTEST_MISSPELT and name not in _ALSO_A_DESK_S
    }


def _meant(header: str, given: set[str]) -> str | None:
    """The field that a header misspells. One that another column gives cannot be meant."""
    root, dot, rest = header.lower().partition(".")
    for part in fields.TYPES if dot else ():
        if _slips(root, part, 1):
            return f"{part}.{rest}"
    written = bare(header)
    for name, path in _names_beginning(written[:1]).items():
        if path not in given and _slips(written, name, 2 if len(name) >= _TWICE_MISSPELT else 1):
            return path
    return None


def _by_content(column: Column, sheet: Sheet, given: set[str]) -> Column:
    """A column of `Sell` or of `American` changes what a row is worth, whatever its header."""
    name = bare(column.header)
    if column.role != Role.OWN and name not in _PERHAPS_SIDES:
        return column
    cells = {row.at(column.index).text for row in sheet.rows} - {""}
    are_words = any(len(text) > 2 for text in cells)  # a book or a desk may be called B
    if cells and (name in _SIDES or (all(map(sign_of, cells)) and (are_words or name in _PERHAPS_SIDES))):
        return Column(column.index, column.header, Role.SIDE, "side", is_plain=True)
    if column.role != Role.OWN or not cells:
        return column
    if (are_words or name == "type") and all(map(terms_in, cells)):
        described = {f"product.{name}" for text in cells for name in terms_in(text) or ()}
        if described - given:
            return Column(column.index, column.header, Role.DESCRIPTION, "product.type", is_plain=True)
    return column


def _one_for_each_field(columns: list[Column], sheet: Sheet) -> list[Column]:
    """The column with a field's own name gives it, and any with another of its names is the user's own."""

    def rank(column: Column) -> int:
        return column.is_plain + (not column.has_its_own_name)

    rivals = defaultdict(list)
    for column in columns:
        if column.field and column.role != Role.DESCRIPTION:  # those must agree row by row
            rivals[column.field].append(column)
    for field, (first, *others) in ((field, sorted(each, key=rank)) for field, each in rivals.items()):
        if others and rank(others[0]) == rank(first):
            both = f"{first.header} and {others[0].header}"
            message = f"{field} is there twice, as {both}; rename the one that should not be read."
            raise QuietpathError(f"{sheet.place(sheet.header.line)}: {message}")
        for other in others:
            columns[other.index] = other.as_own()
    return columns


def columns_by_name(sheet: Sheet) -> list[Column]:
    """As far as the header alone tells."""
    headers = [cell.text for cell in sheet.header.cells]
    while not headers[-1]:
        headers.pop()
    if not sheet.form:  # in a text file, a cell past the last header is a sign that the row has shifted
        headers += [""] * (max(len(row.cells) for row in [sheet.header, *sheet.rows]) - len(headers))
    columns = [_by_name(index, header) for index, header in enumerate(headers)]

    labels = [column for column in columns if column.role == Role.OWN and bare(column.header) in _IDS]
    if label := min(labels, key=lambda column: _IDS.index(bare(column.header)), default=None):
        columns[label.index] = replace(label, role=Role.ID)
    if (
        sum(column.field in ("product", "product.type") for column in columns) > 1
    ):  # `type` may then be anything
        columns = [each.as_own() if bare(each.header) == "type" else each for each in columns]
    return columns


def read_header(sheet: Sheet) -> list[Column]:
    """Of a sheet whose rows are all trades."""
    columns = columns_by_name(sheet)
    given = {column.field for column in columns if bare(column.header) != "type"}
    given |= {"product.type"} if "product" in given else set()
    columns = _one_for_each_field([_by_content(column, sheet, given) for column in columns], sheet)

    given = {column.field for column in columns}
    for column in columns:
        if column.unit and column.unit not in _UNITS:
            message = (
                f"the unit of the column {column.header} is not known; convert it, and leave the unit out."
            )
            raise QuietpathError(f"{sheet.place(sheet.header.line)}: {message}")
        if column.role in (Role.SIDE, Role.MULTIPLIER) and "quantity" not in given:
            columns[column.index] = column.as_own()
        if column.role == Role.OWN and (meant := _meant(column.header[:_LONGEST_HEADER], given)):
            columns[column.index] = replace(column, role=Role.MISSPELT, field=meant)
    return columns
