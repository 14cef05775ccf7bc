"""What a header says of its column: that it is a field of the request, a size, or the user's own."""

import functools
import re
from dataclasses import dataclass
from enum import Enum, auto

from quietpath.api.spellings import FIELD_NAMES, bare
from quietpath_app.book import fields
from quietpath_app.book.numbers import is_number
from quietpath_app.book.sheets import Row
from quietpath_app.book.units import conversion, split_unit


class Role(Enum):
    FIELD = auto()
    DESCRIPTION = auto()  # words such as `American put`, which may give several of the product's fields
    ID = auto()
    QUANTITY = auto()
    MULTIPLIER = auto()
    SIDE = auto()
    RIVAL = auto()  # a second column for its `field`
    OWN = auto()


_SIZES = dict.fromkeys(map(bare, ("quantity", *FIELD_NAMES["quantity"])), Role.QUANTITY)
_SIZES |= dict.fromkeys(
    ("multiplier", "mult", "contractsize", "contractmultiplier", "lotsize"), Role.MULTIPLIER
)
_DESCRIBED = ("product", "product.type", "product.option", "product.exercise")
IN_DAYS = ("days", "dte", "daystoexpiry", "daystoexpiration", "daystomaturity")
# A desk has its own uses for these names. They are fields only on a row whose model or product has them.
ALSO_A_DESK_S = (
    *(
        "theta",
        "rho",
        "notional",
        "cash",
        "payout",
        "kind",
        "start",
        "accrued",
        "payment",
        "paymentdate",
        "pay",
    ),
    *("average", "initial", "initiallevel"),
)
LONGEST_HEADER = 200
_FIELDS_PER_NUMBER = 3  # a header names more, and a title such as Rate, 5%, Expiry, 1 fewer


@dataclass(frozen=True)
class Column:
    index: int
    header: str
    role: Role = Role.OWN
    field: str = ""  # its dotted path in the request; or the name of a size
    written_unit: str = ""
    is_plain: bool = False  # whether the header is other than the field's own dotted path

    @functools.cached_property
    def name(self) -> str:
        """The letters and digits of the header, without its unit."""
        return bare(split_unit(self.header)[0] if self.written_unit else self.header)

    @functools.cached_property
    def unit(self) -> str | None:
        """That its cells are converted from. None if the written one does not suit its field."""
        return "days" if bare(self.header) in IN_DAYS else conversion(self.written_unit, self.field)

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
        names = (part + self.name for part in ("", "model", "product"))
        return bare(self.field) in names and self.name != "type"

    @property
    def may_be_own(self) -> bool:
        return self.is_plain and self.name in ALSO_A_DESK_S

    @property
    def is_carried(self) -> bool:
        return self.role in (Role.OWN, Role.RIVAL, Role.SIDE, Role.MULTIPLIER) or self.may_be_own

    def as_own(self) -> "Column":
        return Column(self.index, self.header)


@functools.cache
def plain_names() -> dict[str, str]:
    """The field for each bare header: `modelspot`, `spot`, `s0` and so on."""
    names = {bare(re.sub(r"^(model|product)\.", "", path)): path for path in fields.paths()}
    names |= {bare(path): path for path in fields.paths()} | {"type": "product.type"}
    for name, others in FIELD_NAMES.items():
        names |= dict.fromkeys(map(bare, others), names[bare(name)]) if bare(name) in names else {}
    return names


def _plain_field(name: str) -> str | None:
    """Of a header such as `vol`, `Spot 2` or `rate.values.0`."""
    if path := plain_names().get(bare(name)):
        return path
    numbered = re.fullmatch(r"(.*?\D)(\d{1,5}(?:\.\w+)*)", name.lower())
    path = plain_names().get(bare(numbered[1])) if numbered else None
    return f"{path}.{numbered[2]}" if numbered and path and fields.Takes.LIST in fields.takes(path) else None


def column_called(index: int, header: str) -> Column:
    own = Column(index, header)
    if not header or len(header) > LONGEST_HEADER:
        return own
    if bare(header) in IN_DAYS:
        return Column(index, header, Role.FIELD, "product.maturity", is_plain=True)
    is_whole_name = "%" not in header and bare(header) in plain_names()
    name, unit = (header, "") if is_whole_name else split_unit(header)
    dotted = re.sub(r"[ -]", "_", re.sub(r" ?\. ?", ".", name.lower()))
    root = dotted.partition(".")[0]
    if root and fields.takes(root):
        return Column(index, header, Role.DESCRIPTION if dotted == "product" else Role.FIELD, dotted, unit)
    if role := _SIZES.get(bare(name)):
        return Column(index, header, role, role.name.lower(), unit, is_plain=True)
    if path := _plain_field(name):
        column = Column(
            index, header, Role.DESCRIPTION if path in _DESCRIBED else Role.FIELD, path, unit, True
        )
        return own if column.may_be_own and column.unit is None else column
    return own


def fields_named(row: Row) -> list[str]:
    named = (column_called(index, cell.text) for index, cell in enumerate(row.cells) if cell.text)
    return [column.field for column in named if column.is_read]


def numbers_in(row: Row) -> int:
    return sum(cell.value is not None or is_number(cell.text) for cell in row.cells if cell.text)


def header_strength(row: Row, is_on_a_market: bool = False) -> int:
    """Return how many fields it names, or 0 unless it could be a header of both a model and a product.

    A market gives the model, so there a few of a product's fields are enough.
    """
    numbers = numbers_in(row)
    if _FIELDS_PER_NUMBER * numbers > len(row.cells) - numbers:
        return 0
    named = fields_named(row)
    parts = [path.partition(".")[0] for path in named]
    is_whole = {"model", "product"} <= set(parts) or (is_on_a_market and parts.count("product") > 1)
    return len(named) if is_whole and _FIELDS_PER_NUMBER * numbers <= len(named) else 0
