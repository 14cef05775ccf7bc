"""Who may call the service, whose jobs are whose, and who may empty the cache."""

import hashlib
import hmac
from collections.abc import Sequence
from typing import Annotated

from fastapi import Depends, Request
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer

from quietpath.api.errors import QuietpathError
from quietpath_workers.cache import AND_UNOWNED
from quietpath_workers.jobs import Caller

_bearer = HTTPBearer(auto_error=False, description="One of QUIETPATH_API_KEYS, if the service has any.")


def _digest(key: str) -> bytes:
    return hashlib.sha256(key.encode()).digest()


class Keys:
    """An admin key is an API key too. With `private_cache`, each key has artifacts of its own."""

    def __init__(self, keys: Sequence[str] = (), admin_keys: Sequence[str] = (), private_cache: bool = True):
        self._admins = set(map(_digest, admin_keys))
        self._known = set(map(_digest, keys)) | self._admins
        self._private_cache = private_cache

    def __bool__(self) -> bool:
        return bool(self._known)

    def identify(self, key: str) -> Caller:
        """Without keys, all callers are one."""
        if not self._known:
            return Caller()
        offered = _digest(key)
        if not sum(hmac.compare_digest(offered, digest) for digest in self._known):  # in constant time
            raise QuietpathError("Send a valid API key, as the header Authorization: Bearer KEY.", status=401)
        owner = offered.hex()[:32]
        return Caller(
            owner=owner,
            has_rivals=len(self._known) > 1,
            is_admin=offered in self._admins,
            cache_scope=self._cache_scope(owner),
        )

    def _cache_scope(self, owner: str) -> str:
        """A service's only key also finds the artifacts with no owner, since they cannot be a rival's."""
        if not self._private_cache:
            return ""
        return owner + AND_UNOWNED if len(self._known) == 1 else owner


async def caller(
    http: Request, credentials: Annotated[HTTPAuthorizationCredentials | None, Depends(_bearer)]
) -> Caller:
    return http.app.state.keys.identify(credentials.credentials if credentials else "")


Calling = Annotated[Caller, Depends(caller)]
