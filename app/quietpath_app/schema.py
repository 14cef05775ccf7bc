"""The OpenAPI document. Bodies are parsed by hand, for strictness, so their schemas are added here."""

import json
from pathlib import Path
from typing import Any

from fastapi import FastAPI
from fastapi.openapi.utils import get_openapi
from pydantic import BaseModel
from pydantic.json_schema import models_json_schema

from quietpath.api.results import ProblemDocument
from quietpath_app.errors import PROBLEM_JSON
from quietpath_app.request_shapes import BODIES

_REF = "#/components/schemas/{model}"
_NULL = {"type": "null"}
_ERRORS = {
    400: "The body is not JSON, or was cut short.",
    401: "The service has API keys, and none of them was sent.",
    403: "Only an admin key may do this.",
    409: "The Idempotency-Key was already used for another request, or a later release stored the record.",
    404: "No such job, batch or market. A job or a batch may have expired.",
    413: "The body is too large.",
    415: "The content type is not one that the route takes.",
    422: "Invalid, unsupported or past a limit; `errors` names the fields.",
    429: "The queue, or this key's share of it, is full; see Retry-After.",
    503: "Redis is away, full or refusing, as `detail` says; see Retry-After.",
}
# By route: requests, each with the reply that it got. A test keeps them true.
EXAMPLES = json.loads(Path(__file__).with_name("examples.json").read_text())


def problems(*statuses: int) -> dict[int | str, dict[str, Any]]:
    content = {PROBLEM_JSON: {"schema": {"$ref": _REF.format(model="ProblemDocument")}}}
    return {status: {"description": _ERRORS[status], "content": content} for status in statuses}


def json_of(*models: str) -> dict[str, Any]:
    """Return the content of a body that is any of the named models."""
    references = [{"$ref": _REF.format(model=model)} for model in models]
    return {"application/json": {"schema": {"anyOf": references} if models[1:] else references[0]}}


def body(*models: str) -> dict[str, Any]:
    return {"requestBody": {"required": True, "content": json_of(*models)}}


def _ease_generators(schema: dict[str, Any]) -> None:
    """Says the same of a part of a request, in forms that client generators understand."""
    fields = schema.get("properties", {})
    if "const" in fields.get("type", {}):  # it tells the parts apart
        schema["required"] = ["type", *schema.get("required", [])]
        fields["type"]["description"] = f"Says that this is `{fields['type']['const']}`."
    for name, field in fields.items():
        _pattern_into_names(field)
        if name not in schema.get("required", ()):
            _default_into_words(field)
            _allow_null(field)
        unions = [field]
        while unions:
            members = [member for key in ("oneOf", "anyOf") for member in unions[-1].get(key, [])]
            unions[-1:] = members
            for member in members:
                if "const" in member:
                    member["enum"] = [member.pop("const")]


def _pattern_into_names(schema: dict[str, Any]) -> None:
    """Generators take the type of an object's values only from `additionalProperties`."""
    for pattern, values in schema.pop("patternProperties", {}).items():
        schema["propertyNames"]["pattern"], schema["additionalProperties"] = pattern, values
        _pattern_into_names(values)
    for member in (*schema.get("oneOf", ()), *schema.get("anyOf", ())):
        _pattern_into_names(member)


def _default_into_words(field: dict[str, Any]) -> None:
    """TypeScript's generator would make a field that has a `default` a required one."""
    default = field.pop("default", None)
    if default in (None, [], {}) or "efault" in field["description"]:
        return
    field["description"] += (
        f" Default: `{json.dumps(default['type'] if isinstance(default, dict) else default)}`."
    )


def _allow_null(field: dict[str, Any]) -> None:
    shape = {key: field.pop(key) for key in list(field) if key not in ("title", "description")}
    members = shape["anyOf"] if list(shape) == ["anyOf"] else [shape]
    field["anyOf"] = members if _NULL in members else [*members, _NULL]


def _add_examples(paths: dict[str, Any]) -> None:
    for route, examples in EXAMPLES.items():
        operation = paths[route]["post"]
        for name, example in examples.items():
            answer = operation["responses"][str(example["status"])]
            for holder, value in ((operation["requestBody"], example["request"]), (answer, example["reply"])):
                [content] = holder["content"].values()
                content.setdefault("examples", {})[name] = {"summary": example["summary"], "value": value}


def _schemas_of(*models: type[BaseModel]) -> dict[str, Any]:
    _, found = models_json_schema([(model, "validation") for model in models], ref_template=_REF)
    return found["$defs"]


def install(app: FastAPI) -> None:
    def openapi() -> dict[str, Any]:
        if app.openapi_schema is None:
            document = get_openapi(
                title=app.title, version=app.version, description=app.description, routes=app.routes
            )
            of_requests = _schemas_of(*BODIES)
            for schema in of_requests.values():
                _ease_generators(schema)
            _add_examples(document["paths"])
            schemas = of_requests | _schemas_of(ProblemDocument) | document["components"]["schemas"]
            document["components"]["schemas"] = dict(sorted(schemas.items()))
            app.openapi_schema = document
        return app.openapi_schema

    app.openapi = openapi  # type: ignore[method-assign]
