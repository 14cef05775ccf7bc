"""From untrusted data to a well-formed request, or to errors that each name a field."""

import difflib
import json
from collections.abc import Mapping
from typing import Any, TypeVar, get_args

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from quietpath.api.errors import InvalidRequestError, QuietpathError
from quietpath.api.fields import Fault, Spec
from quietpath.api.limits import LIMITS
from quietpath.api.requests import CompareRequest, GreekName, PriceRequest, Request
from quietpath.api.results import FieldError

R = TypeVar("R", bound=Request)
_MOST_ERRORS = 20


def load_json(text: bytes | str) -> Any:
    """Parse JSON. A repeated key is refused, since one of its values would be ignored."""

    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        fields: dict[str, Any] = {}
        for name, value in pairs:
            if name in fields:
                raise InvalidRequestError.at(_printable(name), "is given twice in one object")
            fields[name] = value
        return fields

    too_deep = InvalidRequestError(f"The JSON is nested more than {LIMITS.nesting} deep.")
    try:
        data = json.loads(text, object_pairs_hook=without_repeats)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise QuietpathError(f"This is not JSON: {error}.", status=400) from None
    containers = [data] if isinstance(data, list | dict) else []
    for _ in range(LIMITS.nesting):
        groups = (each.values() if isinstance(each, dict) else each for each in containers)
        containers = [member for group in groups for member in group if isinstance(member, list | dict)]
    if containers:
        raise too_deep
    return data


def validate(data: Any, kind: type[R]) -> R:
    try:
        return kind.model_validate(data)
    except ValidationError as failure:
        raise InvalidRequestError.of([_explain(error) for error in failure.errors()[:_MOST_ERRORS]]) from None


def batch_items(data: Any) -> list[Any]:
    """The requests of a batch, each still to be parsed by itself."""
    items = data.get("requests") if isinstance(data, dict) else None
    if not isinstance(items, list) or not 1 <= len(items) <= LIMITS.batch_requests:
        raise InvalidRequestError.at("requests", f"must be a list of 1 to {LIMITS.batch_requests} requests")
    for name in data.keys() - {"requests"}:
        raise InvalidRequestError.at(_printable(name), "is not a known field; a batch has only requests")
    return items


def kind_of(data: Any) -> type[PriceRequest] | type[CompareRequest]:
    """Where no route says which, a request with `policies` is a comparison."""
    compares = isinstance(data, CompareRequest) or (isinstance(data, Mapping) and "policies" in data)
    return CompareRequest if compares else PriceRequest


def with_default_greeks(data: Any) -> Any:
    if isinstance(data, PriceRequest):
        data = data.as_json()
    if isinstance(data, Mapping) and data.get("greeks") is None:
        return {**data, "greeks": list(get_args(GreekName))}
    return data


def _explain(error: ErrorDetails) -> FieldError:
    path = [str(part) for part in error["loc"]]
    unknown = path.pop() if error["type"] == "extra_forbidden" else None
    owner = path[-1].strip("<>") if path else "PriceRequest"
    path = [part for part in path if not part.startswith("<")]  # the tags of unions
    message = error["msg"].removeprefix("Value error, ").replace("Input should", "must")
    cause = error.get("ctx", {}).get("error")
    if isinstance(cause, Fault) and cause.field:
        path.append(cause.field)
    elif unknown is not None:
        path.append(_printable(unknown))
        message = "is not a known field" + _suggest(unknown, owner)
    elif error["type"] == "missing":
        message = "is required"
    elif error["type"] in ("model_type", "model_attributes_type"):
        message = "must be a JSON object"
    return FieldError(field=".".join(path), message=message)


def _suggest(name: str, owner: str) -> str:
    def family(kind: type[Spec]) -> list[type[Spec]]:
        return [kind, *(heir for child in kind.__subclasses__() for heir in family(child))]

    kinds = [kind for kind in family(Spec) if kind.__name__ == owner]
    known = sorted({field for kind in kinds or family(Spec) for field in kind.model_fields} - {name})
    close = [field for field in known if field.startswith(name.lower())]
    close += difflib.get_close_matches(name[:40].lower(), known, n=1)
    if close:
        return f"; did you mean {close[0]}?"
    return f" here; the fields are {', '.join(known)}" if kinds else ""


def _printable(text: str) -> str:
    return text[:60].encode("utf-8", "replace").decode()
