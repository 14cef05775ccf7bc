"""Serving under a path prefix, behind a proxy that may or may not take the prefix off."""

from starlette.types import ASGIApp, Receive, Scope, Send


class Prefixed:
    """ASGI middleware: routes and links then see `root_path`, and a path that begins with it."""

    def __init__(self, app: ASGIApp, prefix: str) -> None:
        self.app, self.prefix = app, prefix

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "http":
            scope["root_path"] = self.prefix
            if not scope["path"].startswith(f"{self.prefix}/"):
                scope["path"] = self.prefix + scope["path"]
                scope["raw_path"] = self.prefix.encode() + scope["raw_path"]
        await self.app(scope, receive, send)
