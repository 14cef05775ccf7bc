"""What to say of a field that is not known, or of a number that is written as text."""

import difflib
import functools
import math
import re
from typing import Any, get_args

from quietpath.api.fields import Spec
from quietpath.api.fractions import is_a_fraction
from quietpath.api.limits import LIMITS
from quietpath.api.models import MODELS
from quietpath.api.products import PRODUCTS
from quietpath.api.requests import Instructions, PriceRequest
from quietpath.api.spellings import FIELD_NAMES, bare

_ALIKE = 0.75  # difflib's ratio: two swapped letters of five are 0.8, and `notional` to `option` is 0.71
_SHORTEST_PREFIX = 3
_FIELD_CALLED = {bare(other): name for name, others in FIELD_NAMES.items() for other in others}
_VARIANCES = {"v0", "theta"}  # Heston's, which desks quote as volatilities
_RELATIVE = re.compile(r"(.+?)_?(pct|percent(age)?|%|bps?|ratio|rel(ative)?)")  # as in strike_pct
_FOR_ONE_UNIT = "a price is for one unit, so multiply it, or give quantity in a portfolio or a book"
_ADVICE = {
    "notional": _FOR_ONE_UNIT,
    "quantity": _FOR_ONE_UNIT,
    "currency": "a price is in the currency of the spot",
    "id": "your own label goes in reference",
}


def _family(kind: type[Spec]) -> list[type[Spec]]:
    return [kind, *(heir for child in kind.__subclasses__() for heir in _family(child))]


def _parts_in(annotation: Any) -> list[type[Spec]]:
    if isinstance(annotation, type) and issubclass(annotation, Spec):
        return [annotation]
    return [part for inner in get_args(annotation) for part in _parts_in(inner)]


@functools.lru_cache(256)
def _schema_called(name: str) -> type[Spec] | None:
    """Return the schema that has this name, or else one held by a field of this name, or None."""
    kinds = _family(Spec)
    named = [kind for kind in kinds if kind.__name__ == name]
    annotations = (kind.model_fields[name].annotation for kind in kinds if name in kind.model_fields)
    held = [part for annotation in annotations for part in _parts_in(annotation)]
    return next(iter(named + held), None)


def _fields(schema: type[Spec]) -> list[str]:
    return [field.alias or name for name, field in schema.model_fields.items()]


def _types_with(name: str, schemas: list) -> list[str]:
    return [schema.model_fields["type"].default for schema in schemas if name in schema.model_fields]


def _elsewhere(name: str, owner: type[Spec]) -> str | None:
    """Return advice on where a field goes if it belongs to another part of the request, or None."""
    for part, schemas in (("model", MODELS), ("product", PRODUCTS)):
        if types := _types_with(name, schemas):
            return f"only {' or '.join(types)} may have it" if owner in schemas else f"it goes in {part}"
    if name in PriceRequest.model_fields and not issubclass(owner, Instructions):
        return "it goes at the top level of the request"
    return None


def _nearest(name: str, fields: list[str]) -> str | None:
    longer = [field for field in fields if len(name) >= _SHORTEST_PREFIX and field.startswith(name)]
    return next(iter(longer or difflib.get_close_matches(name, fields, n=1, cutoff=_ALIKE)), None)


def of_unknown_field(written: str, owner_name: str) -> str:
    """Return the hint that follows "is not a known field" in an error message."""
    if (owner := _schema_called(owner_name)) is None:
        return ""
    fields, name = _fields(owner), written[:40].lower()
    meant = {bare(field): field for field in fields}.get(bare(name)) or _FIELD_CALLED.get(bare(name), name)
    if bare(name) == "rf" and meant in fields:
        return "; did you mean rate, for a risk-free rate, or dividend_yield, for a foreign one?"
    if meant in fields:
        return f"; did you mean {meant}?"
    if advice := _ADVICE.get(meant) or _elsewhere(meant, owner):
        return f" here; {advice}" + (f", as {meant}" if meant != name else "")
    if (relative := _RELATIVE.fullmatch(name)) and (nearest := _nearest(relative[1], fields)):
        form = "a decimal, with 0.05 for 5%" if is_a_fraction(nearest) else "the amount itself"
        return f"; {nearest} takes {form}"
    if nearest := _nearest(name, fields):
        return f"; did you mean {nearest}?"
    return f" here; the fields are {', '.join(sorted(fields))}"


def of_quoted_number(written: str, field: str) -> str | None:
    """Return what to write in the field in place of the text, or None if the text is no number."""
    digits = written[:40].strip()
    try:
        number = float(digits.removesuffix("%"))
    except ValueError:
        return None
    if not math.isfinite(number):
        return None
    if not digits.endswith("%"):
        return f"must be a number without quotes; write {number:.12g}"
    if not is_a_fraction(field):
        return f"must be a number, and '{digits}' does not say a percentage of what; give the amount itself"
    if _VARIANCES & set(field.split(".")):
        return (
            f"must be a variance, as a number; for a volatility of {digits}, write {(number / 100) ** 2:.12g}"
        )
    return f"must be a number, not a percentage in quotes; write {number / 100:.12g}"


def of_many_years(years: float) -> str:
    return f'must be at most {LIMITS.maturity_years} years; if you mean days, write "{years:.0f}D"'
