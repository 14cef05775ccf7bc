"""From untrusted data to a well-formed request, or to errors that each name a field."""

import json
from collections import Counter
from collections.abc import Mapping
from typing import Any, TypeVar

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from quietpath.api import hints
from quietpath.api.errors import InvalidRequestError, QuietpathError
from quietpath.api.fields import MOST_ERRORS, Fault, Spec
from quietpath.api.limits import LIMITS
from quietpath.api.requests import DEFAULT_GREEKS, CompareRequest, PriceRequest
from quietpath.api.results import FieldError

R = TypeVar("R", bound=Spec)
_MOST_HINTS = 4  # each takes far longer to find than its error does
_MOST_DAYS = 10_000  # a larger maturity was not meant as days, but perhaps as a spreadsheet's date


def too_deep() -> InvalidRequestError:
    return InvalidRequestError(f"The JSON is nested more than {LIMITS.nesting} deep.")


def not_json(why: object) -> QuietpathError:
    return QuietpathError(f"This is not JSON: {why}.", status=400)


def load_json(text: bytes | str) -> Any:
    """Parse JSON. A repeated key is refused, since one of its values would be ignored."""

    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        fields = dict(pairs)
        if len(fields) < len(pairs):
            [(name, _)] = Counter(name for name, _ in pairs).most_common(1)
            raise InvalidRequestError.at(printable(name), "is given twice in one object")
        return fields

    try:
        return json.loads(text, object_pairs_hook=without_repeats)
    except RecursionError:
        raise too_deep() from None
    except ValueError as error:
        raise not_json(error) from None


def validate(data: Any, kind: type[R]) -> R:
    try:
        return kind.model_validate(data)
    except ValidationError as failure:
        errors = failure.errors(include_url=False)[:MOST_ERRORS]
        explained = [
            _explain(error, kind.__name__, with_hint=index < _MOST_HINTS)
            for index, error in enumerate(errors)
        ]
        raise InvalidRequestError.of(explained) from None


def kind_of(data: Any) -> type[PriceRequest] | type[CompareRequest]:
    """Return the class of a request where no route says which: one with `policies` is a comparison."""
    compares = isinstance(data, CompareRequest) or (isinstance(data, Mapping) and "policies" in data)
    return CompareRequest if compares else PriceRequest


def with_default_greeks(data: Any) -> Any:
    if isinstance(data, PriceRequest):
        data = data.as_json()
    if isinstance(data, Mapping) and data.get("greeks") is None:
        return {**data, "greeks": list(DEFAULT_GREEKS)}
    return data


def _explain(error: ErrorDetails, root: str, with_hint: bool) -> FieldError:
    path = [str(part) for part in error["loc"]]
    unknown = path.pop() if error["type"] == "extra_forbidden" else None
    named = [part.strip("<>") for part in path if not part.isdecimal() and part not in ("<object>", "<list>")]
    is_an_asset = named[-2:-1] == ["assets"]  # of a market, under a name of the user's own
    owner = "Asset" if is_an_asset else named[-1] if named else root
    path = [printable(part) for part in path if not part.startswith(("<", "[key]"))]  # pydantic's own tags
    message = error["msg"].removeprefix("Value error, ").replace("Input should", "must")
    given, cause = error["input"], error.get("ctx", {}).get("error")
    if isinstance(cause, Fault) and cause.field:
        path.append(cause.field)
    elif unknown is not None:
        path.append(printable(unknown))
        message = "is not a known field" + (hints.of_unknown_field(unknown, owner) if with_hint else "")
    elif error["type"] == "unknown_kind":
        path.append("kind")
    elif error["type"] == "missing":
        message = "is required"
    elif error["type"] in ("model_type", "model_attributes_type"):
        message = "must be a JSON object"
    elif error["type"] in ("float_type", "int_type") and isinstance(given, str):
        message = hints.of_quoted_number(given, ".".join(path)) or message
    elif error["type"] == "less_than_equal" and path[-1:] == ["maturity"] and given < _MOST_DAYS:
        message = hints.of_many_years(given)
    return FieldError(field=".".join(path), message=message)


def printable(text: str) -> str:
    return text[:60].encode("utf-8", "replace").decode()
