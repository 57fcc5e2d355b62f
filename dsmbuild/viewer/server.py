"""Serve a page to this machine's own browser, and to nothing else."""

import contextlib
import logging
import sys
import threading
from collections.abc import Callable, Mapping
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any
from urllib.parse import parse_qsl, urlsplit

from dsmbuild.errors import DsmbuildError

Route = Callable[[dict[str, str]], tuple[str, bytes]]  # from the query to a media type and a body

log = logging.getLogger(__name__)


class Server(ThreadingHTTPServer):
    """On loopback. It has the `routes` and no files. Those under /do/ change something, and take only POST."""

    allow_reuse_address = sys.platform != "win32"  # There it would let two servers share a port.

    def __init__(self, routes: Mapping[str, Route], port: int = 0) -> None:
        try:
            super().__init__(("127.0.0.1", port), _Handler)
        except OSError as error:
            raise DsmbuildError(
                f"port {port} cannot be used ({error.strerror}); choose another with --port"
            ) from error
        self.routes, self.busy = routes, threading.Lock()
        self.hosts = {
            f"{name}:{self.server_port}".removesuffix(":80") for name in ("127.0.0.1", "localhost")
        }
        self.url = f"http://127.0.0.1:{self.server_port}/"


class _Handler(BaseHTTPRequestHandler):
    server: Server

    def do_GET(self) -> None:
        address, hosts = urlsplit(self.path), self.server.hosts
        # Another site can aim a browser here, by a link or by rebinding its own name, but cannot fake these.
        origin, site = self.headers["Origin"], self.headers["Sec-Fetch-Site"]
        is_ours = self.headers["Host"] in hosts and (
            origin is None or origin in {f"http://{host}" for host in hosts}
        )
        if not is_ours or (address.path != "/" and site not in (None, "same-origin", "none")):
            return self._send(
                HTTPStatus.FORBIDDEN, "text/plain", b"Only for this machine's own page"
            )
        if address.path not in self.server.routes or address.path.startswith("/do/") != (
            self.command == "POST"
        ):
            return self._send(HTTPStatus.NOT_FOUND, "text/plain", b"Not found")
        try:
            with self.server.busy:
                answer = self.server.routes[address.path](dict(parse_qsl(address.query)))
        except Exception as error:
            log.debug("%s failed", self.path, exc_info=True)
            status = (
                HTTPStatus.BAD_REQUEST
                if isinstance(error, DsmbuildError)
                else HTTPStatus.INTERNAL_SERVER_ERROR
            )
            return self._send(status, "text/plain", str(error).encode(errors="replace"))
        self._send(HTTPStatus.OK, *answer)

    do_POST = do_GET

    def _send(self, status: HTTPStatus, kind: str, body: bytes) -> None:
        headers = {
            "Content-Type": f"{kind}; charset=utf-8",
            "Content-Length": str(len(body)),
            "Cache-Control": "no-store",
        }
        with contextlib.suppress(ConnectionError):  # the page was closed
            self.send_response(status)
            for name, value in (
                headers | {"X-Content-Type-Options": "nosniff", "X-Frame-Options": "DENY"}
            ).items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(body)

    def log_message(self, format: str, *arguments: Any) -> None:
        log.debug("%r", format % arguments)
