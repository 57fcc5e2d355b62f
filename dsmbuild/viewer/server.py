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

#: The parameters of a request, by name.
Query = dict[str, str]
#: A route answers a query with a media type and a body.
Route = Callable[[Query], tuple[str, bytes]]

log = logging.getLogger(__name__)


class Server(ThreadingHTTPServer):
    """A web server on the loopback interface, which serves some routes and no files.

    Parameters
    ----------
    routes : mapping
        The function that answers each path. Paths under ``/do/`` change something and take only
        POST. All others take only GET.
    port : int
        The port to listen on. With 0 a free one is chosen.

    Attributes
    ----------
    url : str
        The address of the front page.
    hosts : set of str
        The values of the ``Host`` header that name this server.
    route_lock : threading.Lock
        Lets only one route run at a time.
    """

    # On Windows this option would let two servers share a port.
    allow_reuse_address = sys.platform != "win32"

    def __init__(self, routes: Mapping[str, Route], port: int = 0) -> None:
        try:
            super().__init__(("127.0.0.1", port), _RouteHandler)
        except OSError as error:
            raise DsmbuildError(
                f"port {port} cannot be used ({error.strerror}); choose another with --port"
            ) from error
        self.routes = routes
        self.route_lock = threading.Lock()
        # Browsers leave out the default port.
        self.hosts = {
            f"{name}:{self.server_port}".removesuffix(":80") for name in ("127.0.0.1", "localhost")
        }
        self.url = f"http://127.0.0.1:{self.server_port}/"


class _RouteHandler(BaseHTTPRequestHandler):
    """Answers one request with the route for its path."""

    server: Server

    def do_GET(self) -> None:
        address = urlsplit(self.path)
        if not self._is_from_own_page(address.path):
            self._send(HTTPStatus.FORBIDDEN, "text/plain", b"Only for this machine's own page")
            return
        route = self.server.routes.get(address.path)
        method = "POST" if address.path.startswith("/do/") else "GET"
        if route is None or self.command != method:
            self._send(HTTPStatus.NOT_FOUND, "text/plain", b"Not found")
            return

        try:
            with self.server.route_lock:
                media_type, body = route(dict(parse_qsl(address.query)))
        except Exception as error:
            log.debug("%s failed", self.path, exc_info=True)
            is_bad_input = isinstance(error, DsmbuildError)
            status = HTTPStatus.BAD_REQUEST if is_bad_input else HTTPStatus.INTERNAL_SERVER_ERROR
            self._send(status, "text/plain", str(error).encode(errors="replace"))
        else:
            self._send(HTTPStatus.OK, media_type, body)

    do_POST = do_GET

    def log_message(self, format: str, *arguments: Any) -> None:
        log.debug("%r", format % arguments)

    def _is_from_own_page(self, path: str) -> bool:
        """Return whether a request comes from the user or from a page of this server.

        Another site can send a browser here, by a link or by rebinding its own name, but it cannot
        fake these headers. Only the front page may be opened by a link from elsewhere.
        """
        if self.headers["Host"] not in self.server.hosts:
            return False
        origin = self.headers["Origin"]
        if origin is not None and origin not in {f"http://{host}" for host in self.server.hosts}:
            return False
        return path == "/" or self.headers["Sec-Fetch-Site"] in (None, "same-origin", "none")

    def _send(self, status: HTTPStatus, media_type: str, body: bytes) -> None:
        headers = {
            "Content-Type": f"{media_type}; charset=utf-8",
            "Content-Length": str(len(body)),
            "Cache-Control": "no-store",
            "X-Content-Type-Options": "nosniff",
            "X-Frame-Options": "DENY",
        }
        # The page may have been closed meanwhile.
        with contextlib.suppress(ConnectionError):
            self.send_response(status)
            for name, value in headers.items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(body)
