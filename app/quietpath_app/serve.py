"""`quietpath serve` and `quietpath worker`: start the parts, and stop them in the reverse order."""

import gc
import ipaddress
import os
import signal
import socket
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from logging import WARNING
from pathlib import Path
from types import FrameType

import uvicorn
from fastapi import FastAPI
from redis.connection import parse_url

from quietpath.api.errors import QuietpathError
from quietpath_app.access import Keys
from quietpath_app.api import create_app
from quietpath_app.connections import LimitedProtocol
from quietpath_workers import logs
from quietpath_workers.embedded import EmbeddedServer
from quietpath_workers.settings import Backend
from quietpath_workers.supervisor import Supervisor

_WRITE_MILLISECONDS = 60_000


class _Server(uvicorn.Server):
    def __init__(self, app: FastAPI) -> None:
        config = uvicorn.Config(
            app,
            http=LimitedProtocol,
            ws="none",
            log_config=None,
            access_log=False,
            timeout_graceful_shutdown=5,
        )
        super().__init__(config)
        self.waiter = app.state.waiter

    def handle_exit(self, sig: int, frame: FrameType | None) -> None:
        self.waiter.closing = True  # held replies go out now, with the id to poll after the restart
        super().handle_exit(sig, frame)


def serve(options: Namespace) -> None:
    _check_urls(options)
    has_spare_data_dir = bool(options.redis_url and options.data_dir)
    if has_spare_data_dir and options.data_dir != Path(os.environ.get("QUIETPATH_DATA_DIR", "/dev/null")):
        raise QuietpathError("--data-dir is for the embedded server; leave it out with --redis-url.")
    keys = Keys(_keys("QUIETPATH_API_KEYS"), _keys("QUIETPATH_ADMIN_KEYS"), options.cache_scope == "key")
    if not (keys or options.allow_unauthenticated or _is_loopback(options.host)):
        raise QuietpathError(
            f"--host {options.host} is beyond loopback. Set QUIETPATH_API_KEYS, "
            "or pass --allow-unauthenticated to let in anyone who can reach it."
        )
    listener = _listen(options.host, options.port)
    host = f"[{options.host}]" if ":" in options.host else options.host
    port = listener.getsockname()[1]
    address = f"http://{host}:{port}"
    server = None
    if not options.redis_url:
        server = EmbeddedServer(options.data_dir or _state_folder(port), options.store_mb << 20)
    with listener, _running(options, f"Ready at {address}", server) as backend:
        logs.event(f"Listening at {address}; warming up {options.workers} workers")
        if server:
            logs.event(f"Jobs and artifacts are kept in {server.folder}")
        if has_spare_data_dir:  # the image sets one, for when it is given no Redis
            logs.event("QUIETPATH_DATA_DIR is not used, since there is a Redis URL")
        if not (keys or options.allowed_hosts or _is_loopback(options.host)):
            logs.event("With no keys, other machines must call it by a name in --allowed-hosts", WARNING)
        hosts = [options.host, *(options.allowed_hosts or ())]
        app = create_app(backend, keys, options.root_path or "", options.cors_origins or (), hosts)
        gc.freeze()  # or else a batch sets off full collections, which each walk all of the schemas
        _Server(app).run([listener])


def _state_folder(port: int) -> Path:
    """Return the user's folder for this port, so that each of several services finds its own jobs again."""
    try:
        state = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state")
    except RuntimeError:
        raise QuietpathError("This user has no home folder to keep jobs in. Give --data-dir.") from None
    return state / "quietpath" / str(port)


def _keys(variable: str) -> list[str]:
    keys = os.environ.get(variable, "").replace(",", " ").split()
    if not all(key.isascii() for key in keys):
        raise QuietpathError(f"{variable} must be ASCII, since a key travels in a header.")
    return keys


def work(options: Namespace) -> None:
    if not options.redis_url:
        raise QuietpathError(
            "A worker needs --redis-url (or QUIETPATH_REDIS_URL): the Redis that the API uses."
        )
    _check_urls(options)
    with _running(options, "Ready for jobs"):
        while True:
            signal.pause()


def _check_urls(options: Namespace) -> None:
    for flag, url in (("--redis-url", options.redis_url), ("--cache-url", options.cache_url)):
        try:
            parse_url(url or "redis://")
        except ValueError:
            raise QuietpathError(f"{flag} must look like redis://:PASSWORD@HOST:6379/0.") from None


def _is_loopback(host: str) -> bool:
    try:
        return all(ipaddress.ip_address(found[4][0]).is_loopback for found in socket.getaddrinfo(host, None))
    except (OSError, ValueError):
        return False


def _listen(host: str, port: int) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server((host, port), family=family, backlog=2048)
    except (OSError, OverflowError) as error:
        raise QuietpathError(f"Cannot listen on --host {host} --port {port}: {error}") from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    if hasattr(socket, "TCP_USER_TIMEOUT"):  # Linux then drops a client that stops reading its reply
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, _WRITE_MILLISECONDS)
    return listener


def _leave(*_: object) -> None:
    """The first signal unwinds the stack; later ones must not interrupt the clean-up."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    sys.exit(0)


@contextmanager
def _running(options: Namespace, greeting: str, server: EmbeddedServer | None = None) -> Iterator[Backend]:
    logs.configure(options.log_format)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _leave)
    with ExitStack() as stack:
        if server:
            stack.callback(server.stop)
            server.start()
        backend = Backend(
            redis_url=server.url if server else options.redis_url,
            cache_url=options.cache_url,
            cache_bytes=options.cache_mb << 20,
            max_queue=getattr(options, "max_queue", Backend.max_queue),
            result_ttl=options.result_ttl,
            log_format=options.log_format,
        )
        stack.callback(Supervisor(backend, options.workers, server, greeting).drain)
        yield backend
