"""What uvicorn leaves to a proxy: limits on a request's speed and head, and declining other protocols."""

import asyncio
from http import HTTPStatus

import httptools
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from quietpath.api.errors import QuietpathError
from quietpath_app.errors import PROBLEM_JSON

HEAD_BYTES = 64 << 10  # the request line and the headers; nginx allows half as much
READ_SECONDS = 10  # for the whole head, and then for each further stretch of the body
_STRETCH_BYTES = 16 << 10  # so a body may come at 13 kilobits a second, but not a byte at a time


class LimitedProtocol(HttpToolsProtocol):
    """Between requests, uvicorn's own keep-alive timeout applies."""

    _read_timer: asyncio.TimerHandle | None = None
    _head_bytes = 0  # received since the last of a body
    _stretch_bytes = 0
    _is_reading_body = False

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._restart_timer()

    def connection_lost(self, exc: Exception | None) -> None:
        self._stop_timer()
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        if self._read_timer is None:
            self._restart_timer()
        while data and not self.transport.is_closing():
            if (room := HEAD_BYTES - self._head_bytes) <= 0:
                self._refuse(431, f"The request's line and headers are larger than {HEAD_BYTES} bytes.")
                return
            part, data = data[:room], data[room:]
            self._head_bytes += len(part)
            data = self._parse(part) + data

    def _parse(self, data: bytes) -> bytes:
        """Feed the parser, and return whatever must be fed to it again.

        A client may offer another protocol, as Java's offers h2c, and the parser then skips the request's
        body. The offer is declined by parsing the request afresh without it.
        """
        self._unset_keepalive_if_required()
        try:
            self.parser.feed_data(data)
        except httptools.HttpParserError:
            self.send_400_response("Invalid HTTP request received.")
        except httptools.HttpParserUpgrade as offer:
            if self._offers_upgrade():
                head, after_head = self._head_without_offer(), data[offer.args[0] :]
                self.parser = httptools.HttpRequestParser(self)
                self.parser.set_dangerous_leniencies(lenient_data_after_close=True)  # as uvicorn's own has
                self._head_bytes = 0
                return head + after_head
        return b""

    def _offers_upgrade(self) -> bool:
        """The parser also takes CONNECT for an upgrade, though it has no such header."""
        return self.parser.should_upgrade() and any(name == b"upgrade" for name, _ in self.headers)

    def _head_without_offer(self) -> bytes:
        method, version = self.parser.get_method(), self.parser.get_http_version().encode()
        request_line = b"%s %s HTTP/%s" % (method, self.url, version)
        fields = [name + b":" + value for name, value in self.headers if name != b"upgrade"]
        return b"\r\n".join([request_line, *fields, b"", b""])

    def on_message_begin(self) -> None:
        if self._read_timer is None:
            self._restart_timer()
        super().on_message_begin()

    def on_headers_complete(self) -> None:
        if self._offers_upgrade():
            return
        self._head_bytes, self._is_reading_body = 0, True
        self._restart_timer()
        super().on_headers_complete()

    def on_body(self, body: bytes) -> None:
        self._head_bytes = 0
        self._stretch_bytes += len(body)
        if self._stretch_bytes >= _STRETCH_BYTES:
            self._restart_timer()
        super().on_body(body)

    def on_message_complete(self) -> None:
        if self._offers_upgrade():
            return
        self._head_bytes, self._is_reading_body = 0, False
        if self.cycle and self.cycle.response_complete:  # answered early, so uvicorn's timer is not running
            self._restart_timer()
        else:
            self._stop_timer()
        super().on_message_complete()

    def _restart_timer(self) -> None:
        self._stop_timer()
        self._stretch_bytes = 0
        self._read_timer = self.loop.call_later(READ_SECONDS, self._time_out)

    def _stop_timer(self) -> None:
        if self._read_timer:
            self._read_timer.cancel()
            self._read_timer = None

    def _time_out(self) -> None:
        if self.flow.read_paused or self._is_answering_an_earlier_request():  # the wait is ours
            self._restart_timer()
        else:
            self._refuse(408, f"The request stalled for {READ_SECONDS} seconds.")

    def _is_answering_an_earlier_request(self) -> bool:
        return bool(self.cycle) and not self.cycle.response_complete and not self._is_reading_body

    def _refuse(self, status: int, detail: str) -> None:
        is_answered = self._is_reading_body and self.cycle.response_started
        has_asked = self._is_reading_body or self._head_bytes > 0
        if has_asked and not is_answered and not self._is_answering_an_earlier_request():
            body = QuietpathError(detail, status=status).document().to_json()
            head = f"HTTP/1.1 {status} {HTTPStatus(status).phrase}\r\ncontent-type: {PROBLEM_JSON}\r\n"
            self.transport.write(
                f"{head}content-length: {len(body)}\r\nconnection: close\r\n\r\n{body}".encode()
            )
        if self.cycle:
            self.cycle.disconnected = True
        self.transport.close()
