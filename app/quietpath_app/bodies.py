"""Reading a request's body and query, refusing whatever would otherwise be ignored."""

from collections.abc import Sequence

from fastapi import Request
from starlette.requests import ClientDisconnect

from quietpath.api.errors import InvalidRequestError, QuietpathError
from quietpath_app.json_outline import too_large


async def read_json_bytes(request: Request, limit: int) -> bytes:
    return await read_bytes(request, limit, ["application/json"])


async def read_bytes(request: Request, limit: int, media_types: Sequence[str]) -> bytes:
    media_type = request.headers.get("content-type", "").split(";")[0].strip().lower()
    if media_type not in media_types:
        raise QuietpathError(f"Send the header Content-Type: {media_types[0]}.", status=415)
    if int(request.headers.get("content-length", 0)) > limit:
        raise too_large(limit)
    body = bytearray()
    try:
        async for chunk in request.stream():
            body += chunk
            if len(body) > limit:
                raise too_large(limit)
    except ClientDisconnect:
        raise QuietpathError("The body was cut short.", status=400) from None
    return bytes(body)


async def refuse_unknown_query(request: Request) -> None:
    known = [parameter.alias for parameter in request.scope["route"].dependant.query_params]
    for name in request.query_params:
        if name not in known:
            takes = f"only {', '.join(known)}" if known else "none"
            raise InvalidRequestError.at(
                name[:60], f"is not a query parameter of this route, which takes {takes}"
            )
