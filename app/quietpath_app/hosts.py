"""The names that a service with no keys answers to.

A web page can point its own name at 127.0.0.1, and its scripts may then call a local service as their own
site. This is DNS rebinding. Such a call still carries the page's name in its Host header.
"""

import ipaddress
import re
from collections.abc import Sequence
from fnmatch import fnmatchcase

from starlette.datastructures import Headers
from starlette.types import ASGIApp, Receive, Scope, Send

from quietpath.api.errors import QuietpathError
from quietpath_app.errors import problem_response
from quietpath_app.observing import PROBES

_LOOPBACK_NAMES = ("localhost", "*.localhost")


def _address(name: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(name)
    except ValueError:
        return None


def _bare_name(host: str) -> str:
    """Return the name or address in lower case, with no port, brackets or final dot."""
    without_port = host if _address(host) else re.sub(r":\d*$", "", host)
    return without_port.removeprefix("[").removesuffix("]").removesuffix(".").lower()


class KnownHosts:
    """ASGI middleware: refuses a request unless its Host is a loopback name or one of `allowed`."""

    def __init__(self, app: ASGIApp, allowed: Sequence[str]) -> None:
        self.app = app
        self.patterns = [*_LOOPBACK_NAMES, *map(_bare_name, allowed)]

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http" or self._admits(scope):
            await self.app(scope, receive, send)
            return
        message = (
            "The service does not answer to the name in the Host header. "
            "Add that name to --allowed-hosts (QUIETPATH_ALLOWED_HOSTS)."
        )
        await problem_response(QuietpathError(message, status=421))(scope, receive, send)

    def _admits(self, scope: Scope) -> bool:
        host = Headers(scope=scope).get("host")
        if host is None:  # a browser always sends one, but a load balancer's check may not
            return True
        name = _bare_name(host)
        # An orchestrator probes a container at an address that nobody knows beforehand.
        is_probe = scope["path"].removeprefix(scope.get("root_path", "")) in PROBES
        if (address := _address(name)) and (address.is_loopback or is_probe):
            return True
        return any(fnmatchcase(name, pattern) for pattern in self.patterns)
