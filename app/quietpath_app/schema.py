"""The OpenAPI document. Bodies are parsed by hand, for strictness, so their schemas are added here."""

from typing import Any

from fastapi import FastAPI
from fastapi.openapi.utils import get_openapi
from pydantic.json_schema import models_json_schema

from quietpath.api.portfolio import PortfolioRequest
from quietpath.api.requests import BatchRequest
from quietpath.api.results import ProblemDocument
from quietpath_app.errors import PROBLEM_JSON

_REF = "#/components/schemas/{model}"
_ERRORS = {
    400: "The body is not JSON.",
    401: "The service has API keys, and none of them was sent.",
    403: "Only an admin key may do this.",
    409: "The Idempotency-Key was already used for another request.",
    404: "No such job or batch: it may have expired.",
    413: "The body is too large.",
    415: "The content type is not application/json.",
    422: "Invalid, unsupported or past a limit; `errors` names the fields.",
    429: "The queue, or this key's share of it, is full; see Retry-After.",
    503: "Redis is away, full or refusing, as `detail` says; see Retry-After.",
}
_EXAMPLE = {
    "model": {"type": "black_scholes", "spot": 50, "rate": 0.05, "volatility": 0.3},
    "product": {"type": "asian", "option": "call", "strike": 50, "maturity": 1, "fixings": 52},
    "tolerance": 0.001,
}


def problems(*statuses: int) -> dict[int | str, dict[str, Any]]:
    content = {PROBLEM_JSON: {"schema": {"$ref": _REF.format(model="ProblemDocument")}}}
    return {status: {"description": _ERRORS[status], "content": content} for status in statuses}


def body(model: str) -> dict[str, Any]:
    content: dict[str, Any] = {"schema": {"$ref": _REF.format(model=model)}}
    if model == "PriceRequest":
        content["example"] = _EXAMPLE
    return {"requestBody": {"required": True, "content": {"application/json": content}}}


def _ease_generators(schema: dict[str, Any]) -> None:
    """Says the same in forms that client generators understand."""
    fields = schema.get("properties", {})
    if "const" in fields.get("type", {}):  # it tells the parts apart
        schema["required"] = ["type", *schema.get("required", [])]
    for field in fields.values():
        if isinstance(field.get("default"), dict) and field["default"]:
            field["default"] = field["default"]["type"]
        unions = [field]
        while unions:
            members = [member for key in ("oneOf", "anyOf") for member in unions[-1].get(key, [])]
            unions[-1:] = members
            for member in members:
                if "const" in member:
                    member["enum"] = [member.pop("const")]


def install(app: FastAPI) -> None:
    def openapi() -> dict[str, Any]:
        if app.openapi_schema is None:
            document = get_openapi(
                title=app.title, version=app.version, description=app.description, routes=app.routes
            )
            models = (BatchRequest, PortfolioRequest, ProblemDocument)
            _, found = models_json_schema([(model, "validation") for model in models], ref_template=_REF)
            for schema in found["$defs"].values():
                _ease_generators(schema)
            schemas = found["$defs"] | document["components"]["schemas"]
            document["components"]["schemas"] = dict(sorted(schemas.items()))
            app.openapi_schema = document
        return app.openapi_schema

    app.openapi = openapi  # type: ignore[method-assign]
