"""An HTTP server for a few generated resources, which no client can block.

http.server implements the protocol. This module adds a deadline and a request size limit for each client, and drops the
oldest client when there are too many. It checks the Host header, because a website could otherwise resolve its own
name to this computer and read the responses (DNS rebinding).
"""

import errno
import io
import ipaddress
import re
import socket
import socketserver
import threading
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from time import monotonic, sleep
from typing import Any, NamedTuple

from ..util import validation
from ..util.network import NetworkAddress
from .tiles import TILE_PATH_PATTERN, read_tile

# Resource limits.
_MAX_CLIENT_COUNT = 64
_MAX_REQUEST_BYTES = 8192
_CLIENT_TIMEOUT_S = 5.0
_ACCEPT_PAUSE_S = 0.002  # yields the GIL to the flowgraph at any request rate
_CACHE_LIFETIME_S = 0.02
# Empirical. The side that closes first holds its port in TIME_WAIT for a minute, so the server waits for the client.
_CLOSE_TIMEOUT_S = 0.1
_POLL_INTERVAL_S = 0.1

_HOST_PATTERN = re.compile(r"(?:\[([0-9a-f:.]+)\]|([\w.-]+?))\.?(?::[0-9]*)?")  # a host with an optional port
_HOST_NOT_ALLOWED_MESSAGE = (
    "This server does not respond to this host name. Use its IP address, or add the name to map_feed's allowed_hosts.\n"
)


class HttpResource(NamedTuple):
    """A generated resource. If `render_body` raises OSError, the client receives its message with status 503."""

    content_type: str
    render_body: Callable[[], str]


class PageServer:
    """Serves resources between `start` and `stop`. The constructor binds once, so that a bad address fails early.

    Args:
        address: Address to listen on. Port 0 selects a free port.
        resources: Resources by URL path.
        allowed_hosts: Result of `parse_allowed_hosts`. IP addresses and this computer's own names are always allowed.
        mbtiles_path: File whose tiles are served under /tiles, or None.

    Attributes:
        address: The bound address, with the selected port.

    Raises:
        OSError: The address cannot be bound.
    """

    def __init__(
        self,
        address: NetworkAddress,
        resources: Mapping[str, HttpResource],
        allowed_hosts: Iterable[str] = (),
        mbtiles_path: Path | None = None,
    ) -> None:
        self._router = _RequestRouter(resources, {*allowed_hosts, address.host}, mbtiles_path)
        with _BoundedTcpServer(address, self._router) as probe_server:
            self.address = NetworkAddress(address.host, probe_server.socket.getsockname()[1])
        self._server_and_thread: tuple[_BoundedTcpServer, threading.Thread] | None = None

    def start(self) -> None:
        """Start the server thread, unless it is running. Raise OSError if the address cannot be bound."""
        if self._server_and_thread is None:
            server = _BoundedTcpServer(self.address, self._router)
            thread = threading.Thread(
                target=server.serve_forever, args=[_POLL_INTERVAL_S], name="mskai pages", daemon=True
            )
            thread.start()
            self._server_and_thread = server, thread

    def stop(self) -> None:
        """Disconnect all clients and release the port."""
        if self._server_and_thread:
            server, thread = self._server_and_thread
            server.shutdown()
            thread.join()
            server.drop_clients(max_client_count=0)
            server.server_close()
            self._server_and_thread = None


def parse_allowed_hosts(hosts: Any) -> list[str]:
    """Return the normalized names in `hosts`, which is None, a list of host names, or a comma-separated string.

    Raises:
        TypeError: `hosts` has another type.
        ValueError: An item is not a host name.
    """
    message = validation.format_argument_error("allowed_hosts", hosts, "a list of host names, such as ['car.lan']")
    items = hosts.replace(",", " ").split() if isinstance(hosts, str) else () if hosts is None else hosts
    if not isinstance(items, list | tuple | set | frozenset) or not all(isinstance(item, str) for item in items):
        raise TypeError(message)
    names = [_parse_host_name(item) for item in items]
    if not all(names):
        raise ValueError(message)
    return names


def _parse_host_name(host: str) -> str:
    """Return `host` in lower case, without its port, brackets and final dot. Return "" if it is malformed."""
    match = _HOST_PATTERN.fullmatch(host.strip().lower())
    return match[1] or match[2] if match else ""


class _RequestRouter:
    """Maps requests to responses. Thread-safe."""

    def __init__(self, resources: Mapping[str, HttpResource], hosts: set[str], mbtiles_path: Path | None) -> None:
        self._resources = resources
        own_name = socket.gethostname().lower()
        short_name = own_name.partition(".")[0]
        self._allowed_hosts = hosts | {"localhost", own_name, short_name, f"{short_name}.local"}
        self._mbtiles_path = mbtiles_path
        self._cache: dict[str, tuple[float, bytes]] = {}
        self._render_lock = threading.Lock()

    def build_response(self, method: str, host: str | None, path: str) -> tuple[int, str, bytes]:
        """Return the HTTP status code, the content type and the body. Only clients other than browsers omit `host`."""
        if host is not None and not self._is_host_allowed(_parse_host_name(host)):
            return _build_error_response(403, _HOST_NOT_ALLOWED_MESSAGE)
        if method not in ("GET", "HEAD"):
            return _build_error_response(405, "Only GET is served.\n")
        try:
            if path in self._resources:
                return 200, f"{self._resources[path].content_type}; charset=utf-8", self._render_resource(path)
            match = TILE_PATH_PATTERN.fullmatch(path)
            if match and self._mbtiles_path and (tile := read_tile(self._mbtiles_path, *map(int, match.groups()))):
                return 200, *tile
        except OSError as error:
            return _build_error_response(503, f"This page cannot be shown: {error}\n")
        return _build_error_response(404, f"The pages are {', '.join(self._resources)}\n")

    def _is_host_allowed(self, name: str) -> bool:
        try:
            ipaddress.ip_address(name)
        except ValueError:
            return name in self._allowed_hosts
        return True

    def _render_resource(self, path: str) -> bytes:
        with self._render_lock:  # concurrent clients reuse one rendering
            if path not in self._cache or monotonic() - self._cache[path][0] > _CACHE_LIFETIME_S:
                body = self._resources[path].render_body().encode(errors="replace")
                self._cache[path] = monotonic(), body
            return self._cache[path][1]


def _build_error_response(status: int, text: str) -> tuple[int, str, bytes]:
    return status, "text/plain; charset=utf-8", text.encode(errors="replace")


class _BoundedTcpServer(socketserver.ThreadingTCPServer):
    daemon_threads = True

    def __init__(self, address: NetworkAddress, router: _RequestRouter) -> None:
        socketserver.BaseServer.__init__(self, address, _RequestHandler)
        self.socket = _create_listener(address)
        self.router = router
        self._deadlines_s: dict[Any, float] = {}  # by connection, oldest first

    def process_request(self, request: Any, client_address: Any) -> None:
        self.drop_clients(max_client_count=_MAX_CLIENT_COUNT - 1)
        self._deadlines_s[request] = monotonic() + _CLIENT_TIMEOUT_S
        super().process_request(request, client_address)
        sleep(_ACCEPT_PAUSE_S)

    def service_actions(self) -> None:
        self.drop_clients(max_client_count=_MAX_CLIENT_COUNT)

    def shutdown_request(self, request: Any) -> None:
        self._deadlines_s.pop(request, None)
        request.close()

    def drop_clients(self, max_client_count: int) -> None:
        """Shut down expired connections, and the oldest ones above `max_client_count`, which ends their threads."""
        now_s = monotonic()
        for connection, deadline_s in self._deadlines_s.copy().items():
            if deadline_s < now_s or len(self._deadlines_s) > max_client_count:
                self._deadlines_s.pop(connection, None)
                with suppress(OSError):
                    connection.shutdown(socket.SHUT_RDWR)


class _RequestHandler(BaseHTTPRequestHandler):
    server: _BoundedTcpServer
    protocol_version = "HTTP/1.1"
    wbufsize = -1  # buffered, so that the header and a short body share a packet

    def handle(self) -> None:
        with suppress(OSError):  # the client disconnected or was dropped
            self.rfile = io.BytesIO(self._read_request_header())
            self.raw_requestline = self.rfile.readline()
            if self.raw_requestline and self.parse_request():
                self._send_resource()
            self.wfile.flush()
            self.connection.settimeout(_CLOSE_TIMEOUT_S)
            self.connection.recv(_MAX_REQUEST_BYTES)

    def finish(self) -> None:
        with suppress(OSError):
            super().finish()

    def _read_request_header(self) -> bytes:
        """Read up to the first empty line, within the size limit. http.server alone would accept 6 MB."""
        header = b""
        with self.rfile:
            while line := self.rfile.readline(_MAX_REQUEST_BYTES - len(header)):
                header += line
                if not line.strip():
                    return header
        raise ConnectionError(f"request header is truncated or exceeds {_MAX_REQUEST_BYTES} bytes")

    def _send_resource(self) -> None:
        path = self.path.partition("?")[0]
        status, content_type, body = self.server.router.build_response(self.command, self.headers["Host"], path)
        self.send_response_only(status)
        self.send_header("Content-Type", content_type)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("X-Content-Type-Options", "nosniff")  # a station name must not be sniffed as HTML
        self.send_header("Allow", "GET, HEAD")
        self.send_header("Cache-Control", "no-store")
        self.send_header("Connection", "close")
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    def log_message(self, *arguments: Any) -> None:
        """Keep client errors out of the flowgraph's log."""


def _create_listener(address: NetworkAddress) -> socket.socket:
    try:
        listener = socket.create_server(address, family=socket.AF_INET6 if ":" in address.host else socket.AF_INET)
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            cause = "the port is in use; stop the program that uses it, or choose another port"
        else:
            cause = f"{error.strerror}; choose an address of this computer and a port above 1023"
        raise OSError(error.errno, f"cannot serve at {address}: {cause}") from None
    listener.setblocking(False)
    return listener
