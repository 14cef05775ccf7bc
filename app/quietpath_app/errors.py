"""Every error leaves as an RFC 9457 problem document, and never echoes the input."""

from collections.abc import Mapping

import redis
from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException

from quietpath.api.errors import InvalidRequestError, QuietpathError
from quietpath.api.results import FieldError
from quietpath_workers.trouble import cause_of

PROBLEM_JSON = "application/problem+json"
_HEADERS = {401: {"WWW-Authenticate": "Bearer"}, 429: {"Retry-After": "1"}, 503: {"Retry-After": "1"}}


def problem_response(error: QuietpathError, headers: Mapping[str, str] | None = None) -> Response:
    headers = headers or _HEADERS.get(error.status)
    return Response(error.document().to_json(), error.status, headers, PROBLEM_JSON)


def _translate(error: Exception) -> QuietpathError:
    if isinstance(error, QuietpathError):
        return error
    if isinstance(error, HTTPException):
        return QuietpathError(f"{error.detail}. The routes are listed at /docs.", status=error.status_code)
    if isinstance(error, RequestValidationError):
        return InvalidRequestError.of(
            [FieldError(field=str(e["loc"][-1]), message=e["msg"]) for e in error.errors()]
        )
    if isinstance(error, redis.RedisError):
        return QuietpathError(cause_of(error), status=503)
    return QuietpathError("The service failed on this request; its log says how.")


def install(app: FastAPI) -> None:
    async def handle(http: Request, error: Exception) -> Response:
        problem = _translate(error)
        if problem.status == 503:
            http.state.logged = {"cause": problem.detail}
        return problem_response(problem, getattr(error, "headers", None))

    for kind in (QuietpathError, HTTPException, RequestValidationError, redis.RedisError, Exception):
        app.add_exception_handler(kind, handle)
