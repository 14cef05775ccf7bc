"""Who may call the service, and whose jobs are whose."""

import hashlib
import hmac
from collections.abc import Sequence
from typing import Annotated

from fastapi import Depends, Request
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer

from quietpath.api.errors import QuietpathError

_bearer = HTTPBearer(auto_error=False, description="One of QUIETPATH_API_KEYS, if the service has any.")


def digests(keys: Sequence[str]) -> list[bytes]:
    return [hashlib.sha256(key.encode()).digest() for key in keys]


async def owner(
    http: Request, credentials: Annotated[HTTPAuthorizationCredentials | None, Depends(_bearer)]
) -> str:
    """A name for the caller's key that does not reveal it. Without keys, all callers are one."""
    known: list[bytes] = http.app.state.key_digests
    if not known:
        return ""
    [offered] = digests([credentials.credentials if credentials else ""])
    if not sum(hmac.compare_digest(offered, digest) for digest in known):  # all of them, in constant time
        raise QuietpathError("Send a valid API key, as the header Authorization: Bearer KEY.", status=401)
    return offered.hex()[:32]


Owner = Annotated[str, Depends(owner)]
