"""The building blocks of a request: strict numbers, times, schedules, curves and bare names."""

import datetime
import functools
from collections.abc import Sequence
from itertools import islice, pairwise
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    GetCoreSchemaHandler,
    PlainSerializer,
    PlainValidator,
    model_validator,
)
from pydantic_core import CoreSchema, core_schema

from quietpath.api import time_text
from quietpath.api.limits import LIMITS
from quietpath.api.spellings import canonical

MOST_ERRORS = 20  # that a refusal lists

_SHAPES: dict[str, tuple[type, ...]] = {
    "text": (str, datetime.date),
    "list": (list, tuple),
    "object": (dict, BaseModel),
}


class Spec(BaseModel):
    """A part of a request: immutable, and refusing fields that it does not know. Null means absent."""

    model_config = ConfigDict(extra="forbid", frozen=True, use_attribute_docstrings=True)

    @model_validator(mode="before")
    @classmethod
    def _limit_unknown_fields(cls, given: Any) -> Any:
        """Drop all but the first `MOST_ERRORS` unknown fields.

        Each would become an error, and the first few refuse the request just as well.
        """
        if not isinstance(given, dict) or len(given) <= MOST_ERRORS:
            return given
        known = cls.model_fields
        unknown = islice((name for name in given if name not in known), MOST_ERRORS)
        return {name: given[name] for name in (*known, *unknown) if name in given}

    @model_validator(mode="before")
    @classmethod
    def _leave_out_nulls(cls, given: Any) -> Any:
        if not isinstance(given, dict) or all(value is not None for value in given.values()):
            return given
        known = cls.model_fields
        return {name: value for name, value in given.items() if value is not None or name not in known}


def entries(least: int, most: int) -> Any:
    """Return the length bounds of a list field, as used by every list in a request.

    The first bad entry ends the check, so that errors cannot pile up.
    """
    return Field(min_length=least or None, max_length=most, fail_fast=True)


class Fault(ValueError):
    """Raised by a validator that blames `field`, a dotted path below the part being validated."""

    def __init__(self, field: str, message: str) -> None:
        super().__init__(message)
        self.field = field


def _whole(value: Any) -> Any:
    """Return a whole float as an int, since 1e6 is a fine way to write a count."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


class _AnySpelling:
    """Takes the names of a Literal in any of their `spellings`."""

    def __get_pydantic_core_schema__(self, literal: Any, handler: GetCoreSchemaHandler) -> CoreSchema:
        read = functools.partial(canonical, names=get_args(literal))
        return core_schema.no_info_before_validator_function(read, handler(literal))


class Shapes:
    """Tells a union's members apart by the JSON shape of the input, so that one fault gives one error.

    Name the members in order: `number`, `text`, `list` or `object`. Any other input is held to the first.
    """

    def __init__(self, *shapes: str) -> None:
        self.shapes = shapes

    def __get_pydantic_core_schema__(self, union: Any, handler: GetCoreSchemaHandler) -> CoreSchema:
        @functools.cache
        def tag_of(kind: type) -> str:
            shape = next((name for name, kinds in _SHAPES.items() if issubclass(kind, kinds)), "number")
            return f"<{shape if shape in self.shapes else self.shapes[0]}>"

        def tag(value: Any) -> str:
            return tag_of(value.__class__)

        members = [member for member in get_args(union) if member is not type(None)]
        choices = zip(self.shapes, map(handler.generate_schema, members), strict=True)
        return core_schema.tagged_union_schema({f"<{shape}>": schema for shape, schema in choices}, tag)


class ByType:
    """Tells parts apart by their `type`. Those in `bare` may be written as just that name.

    The parts are the members of the annotated union, or else the schemas that are listed in `among`.
    """

    def __init__(self, *bare: str, among: Sequence[type[Spec]] = ()) -> None:
        self.bare, self.among = bare, among

    def __get_pydantic_core_schema__(self, union: Any, handler: GetCoreSchemaHandler) -> CoreSchema:
        kinds = tuple(self.among) or get_args(union) or (union,)
        names = {name: kind for kind in kinds for name in get_args(kind.model_fields["type"].annotation)}

        def expand(value: Any) -> Any:
            if isinstance(value, kinds):
                return value
            written_bare = bool(self.bare) and isinstance(value, str)
            if not written_bare and not isinstance(value, dict):
                raise ValueError(f"must be an object whose type is one of: {', '.join(names)}")
            fields = {"type": value} if written_bare else value
            name = canonical(fields.get("type"), names)
            if not isinstance(name, str) or name not in names:
                raise Fault("" if written_bare else "type", f"must be one of: {', '.join(names)}")
            return {**fields, "type": name}

        def tag(value: Any) -> str:
            return f"<{names[value['type'] if isinstance(value, dict) else value.type].__name__}>"

        choices = {f"<{kind.__name__}>": handler.generate_schema(kind) for kind in kinds}
        parts = core_schema.tagged_union_schema(choices, tag)
        written = core_schema.union_schema([*choices.values(), core_schema.literal_schema(list(self.bare))])
        return core_schema.no_info_before_validator_function(
            expand, parts, json_schema_input_schema=written if self.bare else parts
        )


class ByKind:
    """Tells the members of a union apart by their `kind`. With none given, the first is meant."""

    def __get_pydantic_core_schema__(self, union: Any, handler: GetCoreSchemaHandler) -> CoreSchema:
        members = get_args(union)
        names = {name: each for each in members for name in get_args(each.model_fields["kind"].annotation)}

        def tag(value: Any) -> str | None:
            written = value.get("kind") if isinstance(value, dict) else getattr(value, "kind", None)
            name = canonical(written, names)
            member = members[0] if written is None else names.get(name) if isinstance(name, str) else None
            return member and f"<{member.__name__}>"

        return core_schema.tagged_union_schema(
            {f"<{each.__name__}>": handler.generate_schema(each) for each in members},
            tag,
            custom_error_type="unknown_kind",
            custom_error_message=f"must be one of: {', '.join(names)}",
        )


def require_increasing(field: str, times: Sequence[Any], what: str = "times") -> None:
    """Refuse neighbouring entries that are written in the same form and do not increase.

    `Calendar.times` checks the others, once they are in years.
    """
    for index, (earlier, later) in enumerate(pairwise(times), 1):
        if time_text.is_out_of_order(earlier, later):
            raise Fault(f"{field}.{index}", f"{what} must increase, but {later} follows {earlier}")


def _tenor_or_one_of(names: Any) -> PlainValidator:
    """Return the validator of a frequency, which is a tenor or one of the names of a Literal."""

    def read(value: Any) -> str:
        return time_text.read_frequency(value, get_args(names))

    tenor = Annotated[str, Field(pattern=f"^{time_text.TENOR}$")]
    return PlainValidator(read, json_schema_input_type=names | tenor)


AnySpelling = _AnySpelling()
Whole = BeforeValidator(_whole)
# For a field that is added to a released model or product, whose cache keys must stay as they are.
LeftOutIfNone = Field(exclude_if=lambda value: value is None)
LeftOutIfEmpty = Field(exclude_if=lambda value: not value)

Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Flag = Annotated[bool, Field(strict=True)]
Price = Annotated[Number, Field(ge=1e-9, le=1e12)]
Amount = Annotated[Number, Field(ge=0, le=1e12)]
Rate = Annotated[Number, Field(ge=-20, le=20)]
Volatility = Annotated[Number, Field(ge=0, le=100)]
Correlation = Annotated[Number, Field(ge=-1, le=1)]
_AsText = PlainSerializer(time_text.write, when_used="json")
# JSON Schema's own date-time format needs an offset and seconds, so a pattern describes a timestamp.
_TimestampText = Annotated[str, Field(pattern=f"^{time_text.TIMESTAMP}$")]
_TimestampOrTenorText = Annotated[str, Field(pattern=f"^({time_text.TIMESTAMP}|{time_text.TENOR})$")]
Date = Annotated[datetime.date, BeforeValidator(time_text.read_date)]
DateOrTimestamp = Annotated[
    datetime.date,
    PlainValidator(time_text.read_date_or_timestamp, json_schema_input_type=datetime.date | _TimestampText),
    _AsText,
]
_TimeText = Annotated[
    datetime.date | str,
    PlainValidator(time_text.read_time, json_schema_input_type=datetime.date | _TimestampOrTenorText),
    _AsText,
]
Years = Annotated[Number, Field(ge=-LIMITS.maturity_years, le=LIMITS.maturity_years)]
Time = Annotated[Years | _TimeText, Shapes("number", "text")]
Times = Annotated[list[Time], entries(1, LIMITS.dates)]
DateCount = Annotated[int, Field(strict=True, ge=1, le=LIMITS.dates), Whole]
_FrequencyName = Literal["daily", "weekly", "monthly", "quarterly", "semiannual", "annual"]
Frequency = Annotated[str, _tenor_or_one_of(_FrequencyName)]
FrequencyOrContinuous = Annotated[str, _tenor_or_one_of(Literal["continuous", _FrequencyName])]
Schedule = Annotated[DateCount | Times | Frequency, Shapes("number", "list", "text")]
EachAsset = entries(1, LIMITS.assets)
_DiscountFactor = Annotated[Number, Field(gt=0, le=10)]  # a larger one was typed in percent


class Curve(Spec):
    """Zero rates, linear in rate x time, or Black volatilities, linear in total variance. Flat outside."""

    times: Times
    """Years from today, dates, timestamps or tenors; increasing."""
    values: Annotated[list[Number], entries(0, LIMITS.dates), LeftOutIfEmpty] = []
    """Annual decimals, one for each time."""
    discount_factors: Annotated[list[_DiscountFactor], entries(0, LIMITS.dates), LeftOutIfEmpty] = []
    """For a rate or a yield, in place of `values`: today's price of 1 that is paid at each time."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.values and self.discount_factors:
            raise Fault("discount_factors", "give values or discount_factors, not both")
        name = "discount_factors" if self.discount_factors else "values"
        if (count := len(getattr(self, name))) != len(self.times):
            raise Fault(name, f"has {count} entries for {len(self.times)} times" if count else "is required")
        require_increasing("times", self.times)
        return self
