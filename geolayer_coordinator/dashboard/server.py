"""The dashboard's HTTP server. It only reads, and it follows the cluster's TLS and tokens."""

from __future__ import annotations

import logging
import socket
import socketserver
import ssl
import threading
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from importlib import resources
from pathlib import Path
from typing import Any, Final
from urllib.parse import parse_qsl

import msgspec
from prometheus_client import CONTENT_TYPE_LATEST

from geolayer.errors import AccessDenied, Error, InvalidInput
from geolayer.plumbing.security import COORDINATOR_NAME, Security, is_loopback, split_address
from geolayer_coordinator.dashboard.data import DashboardData

_log = logging.getLogger(__name__)

CONNECTIONS_MAX: Final = 64
_SILENCE_S_MAX: Final = 10
_JSON: Final = "application/json"
_TYPE_BY_SUFFIX: Final = {
    ".html": "text/html; charset=utf-8",
    ".css": "text/css; charset=utf-8",
    ".js": "text/javascript; charset=utf-8",
    ".svg": "image/svg+xml",
}
_HEADERS: Final = {
    # Trusted Types with no policy make the browser refuse any string that would be parsed as HTML.
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}

_Response = tuple[HTTPStatus, str, bytes]


class DashboardServer(socketserver.ThreadingTCPServer):
    allow_reuse_address = True
    daemon_threads = True
    request_queue_size = CONNECTIONS_MAX

    def __init__(
        self, address: str, security: Security, security_folder: Path | None, allow_insecure: bool
    ) -> None:
        security.check_bind(address, allow_insecure)
        host, port = split_address(address)
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self._security, self._tls = security, _tls_context(security_folder) if security_folder else None
        self._loopback_only = is_loopback(address) and not security.enabled
        self._slots = threading.BoundedSemaphore(CONNECTIONS_MAX)
        self._files = _static_files()
        try:
            super().__init__((host, port), _Handler)
        except OSError as error:
            raise InvalidInput(
                f"the dashboard cannot listen on {address}: {error.strerror}. "
                "Free the port or choose another."
            ) from None
        self.url = (
            f"{'https' if self._tls else 'http'}://{address.rpartition(':')[0]}:{self.server_address[1]}"
        )

    def start(self, data: DashboardData) -> None:
        self._data = data
        threading.Thread(target=self.serve_forever, name="dashboard", daemon=True).start()

    def respond(self, target: str, host: str, authorization: str) -> _Response:
        path, _, query = target.partition("?")
        # Otherwise any web site could point its own name at 127.0.0.1 and read an open cluster.
        if self._loopback_only and not _names_loopback(host):
            return _failure(HTTPStatus.FORBIDDEN, "open the dashboard as localhost or 127.0.0.1.")
        if path in self._files:
            return self._files[path]
        try:
            self._security.authorize(authorization.removeprefix("Bearer "), "read")
            return self._route(path, dict(parse_qsl(query)))
        except AccessDenied as error:
            return _failure(HTTPStatus.UNAUTHORIZED, str(error))
        except InvalidInput as error:
            return _failure(HTTPStatus.BAD_REQUEST, str(error))
        except Error as error:
            return _failure(HTTPStatus.SERVICE_UNAVAILABLE, str(error))

    def _route(self, path: str, query: dict[str, str]) -> _Response:
        match path:
            case "/metrics":
                return HTTPStatus.OK, CONTENT_TYPE_LATEST, self._data.metrics()
            case "/api/page":
                return HTTPStatus.OK, _JSON, self._data.page()
            case "/api/vertex":
                label, key, value = (query.get(name, "") for name in ("label", "key", "value"))
                return HTTPStatus.OK, _JSON, self._data.vertex(label, key, value)
        return _failure(HTTPStatus.NOT_FOUND, "there is no such page.")

    def process_request(self, request: Any, client_address: Any) -> None:
        if self._slots.acquire(blocking=False):
            super().process_request(request, client_address)
        else:
            self.shutdown_request(request)

    def finish_request(self, request: Any, client_address: Any) -> None:
        """Runs on the connection's own thread, so that a slow handshake holds up nobody else."""
        try:
            request.settimeout(_SILENCE_S_MAX)
            with self._tls.wrap_socket(request, server_side=True) if self._tls else request as connection:
                _Handler(connection, client_address, self)
        except OSError as error:
            _log.debug("a dashboard connection failed", extra={"cause": str(error)})
        finally:
            self._slots.release()

    def handle_error(self, request: Any, client_address: Any) -> None:
        _log.exception("a dashboard request failed unexpectedly")


class _Handler(BaseHTTPRequestHandler):
    server: DashboardServer

    def do_GET(self) -> None:
        host, authorization = self.headers.get("Host", ""), self.headers.get("Authorization", "")
        status, content_type, body = self.server.respond(self.path, host, authorization)
        self.send_response(status)
        for name, value in (
            _HEADERS | {"Content-Type": content_type, "Content-Length": str(len(body))}
        ).items():
            self.send_header(name, value)
        if status == HTTPStatus.UNAUTHORIZED:
            self.send_header("WWW-Authenticate", "Bearer")
        self.end_headers()
        self.wfile.write(body)

    def version_string(self) -> str:
        return "GeoLayer"

    def log_message(self, format: str, *args: Any) -> None:
        """A query string holds users' keys, which do not belong in the log."""


def _static_files() -> dict[str, _Response]:
    files = {
        f"/{file.name}": (HTTPStatus.OK, _TYPE_BY_SUFFIX[suffix], file.read_bytes())
        for file in (resources.files("geolayer_coordinator.dashboard") / "static").iterdir()
        if (suffix := Path(file.name).suffix) in _TYPE_BY_SUFFIX
    }
    return files | {"/": files["/index.html"]}


def _tls_context(folder: Path) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        context.load_cert_chain(folder / f"{COORDINATOR_NAME}.pem", folder / f"{COORDINATOR_NAME}.key")
    except ssl.SSLError as error:
        raise InvalidInput(
            f"the coordinator's certificate in {folder} is unusable ({error.reason}). Run `geolayer certs`."
        ) from None
    return context


def _names_loopback(host_header: str) -> bool:
    has_port = host_header.rpartition(":")[2].isdigit()
    try:
        return is_loopback(host_header.lower() if has_port else f"{host_header.lower()}:80")
    except InvalidInput:
        return False


def _failure(status: HTTPStatus, message: str) -> _Response:
    return status, _JSON, msgspec.json.encode({"error": message})
