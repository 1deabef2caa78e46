"""Transmission of Cursor-on-Target events over UDP, TCP or TLS, without blocking the caller."""

import os
import select
import socket
import ssl
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from time import monotonic

from ..util.network import NetworkAddress

# Empirical timing.
_TIMEOUT_S = 5.0  # for connecting, and for a server that stops reading
_RETRY_INTERVAL_S = 1.0
_POLL_INTERVAL_S = 0.1
# Resource limits. A small send buffer reveals a stalled server early, and holds few stale events.
_MAX_QUEUED_EVENTS = 512
_SEND_BUFFER_BYTES = 2**15
_TLS_RETRY_ERRORS = ssl.SSLWantReadError, ssl.SSLWantWriteError
_NAME_MISMATCH_CODES = 62, 64  # OpenSSL's X509_V_ERR_HOSTNAME_MISMATCH and X509_V_ERR_IP_ADDRESS_MISMATCH


class UdpSender:
    """Sends each event as one datagram.

    Args:
        address: Destination, which may be a broadcast address.
        log_error: Called with a description of each failure to send.

    Raises:
        OSError: The host name cannot be resolved.
    """

    def __init__(self, address: NetworkAddress, log_error: Callable[[str], object]) -> None:
        try:
            candidates = socket.getaddrinfo(*address, type=socket.SOCK_DGRAM)
        except OSError as error:
            remedy = "check the host name in cot, or give the device's IP address"
            raise OSError(error.errno, f"cannot resolve the host {address.host}: {error.strerror}; {remedy}") from None
        selected = next(
            (candidate for candidate in candidates if candidate[0] == socket.AF_INET), candidates[0]
        )  # TAK listens on IPv4
        self._family, self._destination = selected[0], selected[-1]
        self._log_error = log_error

    def send_event(self, event: bytes) -> None:
        """Send `event` without blocking."""
        try:
            with socket.socket(self._family, socket.SOCK_DGRAM) as sender:
                sender.setblocking(False)
                sender.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, True)
                sender.sendto(event, self._destination)
        except OSError as error:
            self._log_error(f"cannot send Cursor-on-Target: {error.strerror}. Check cot and the network")

    def stop(self) -> None:
        """Do nothing, as no socket stays open."""


class TcpSender:
    """Sends events from a background thread, which connects at the first event and reconnects after a failure.

    The host name is resolved for each connection, because a vehicle's network can come up long after the start. Unsent
    events are dropped on a failure, because newer ones follow within a second.

    Args:
        address: Host and port of the TAK server.
        log_error: Called with a description of each connection failure.
        tls_context: TLS settings, or None for plain TCP.
        server_name: Name that the server's certificate must have, or None for the host in `address`.
    """

    def __init__(
        self,
        address: NetworkAddress,
        log_error: Callable[[str], object],
        tls_context: ssl.SSLContext | None = None,
        server_name: str | None = None,
    ) -> None:
        self._address, self._log_error = address, log_error
        self._tls_context, self._server_name = tls_context, server_name or address.host
        self._queued_events: deque[bytes] = deque(maxlen=_MAX_QUEUED_EVENTS)
        self._stop_event = threading.Event()
        self._thread: threading.Thread | None = None

    def send_event(self, event: bytes) -> None:
        """Queue `event`, and start the thread if it is not running."""
        self._queued_events.append(event)
        if self._thread is None:
            self._stop_event = threading.Event()  # the previous thread may still be in a DNS lookup
            self._thread = threading.Thread(
                target=self._run_connection_loop, args=[self._stop_event], name="mskai tak", daemon=True
            )
            self._thread.start()

    def stop(self) -> None:
        """Stop the thread and drop the queued events."""
        if self._thread:
            self._stop_event.set()
            self._thread.join(10 * _POLL_INTERVAL_S)  # a DNS lookup cannot be interrupted
            self._thread = None
            self._queued_events.clear()

    def _run_connection_loop(self, stop_event: threading.Event) -> None:
        failure_count = 0
        while not stop_event.is_set():
            try:
                candidates = socket.getaddrinfo(*self._address, type=socket.SOCK_STREAM)
                candidates.sort(key=lambda candidate: candidate[0] != socket.AF_INET)
                family, *_, destination = candidates[failure_count % len(candidates)]
                with socket.socket(family) as connection:
                    connection.setblocking(False)
                    connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SEND_BUFFER_BYTES)
                    _connect_interruptibly(connection, destination, stop_event)
                    with self._start_tls(connection, stop_event) as stream:
                        self._send_queued_events(stream, stop_event)
            except OSError as error:
                cause = _describe_connection_error(error, self._tls_context is not None)
                self._log_error(f"no connection to the TAK server at {self._address}: {cause}. Retrying")
                failure_count += 1
                self._queued_events.clear()
                stop_event.wait(_RETRY_INTERVAL_S)

    def _start_tls(self, connection: socket.socket, stop_event: threading.Event) -> socket.socket:
        """Wrap `connection` if TLS is enabled. The first read or write performs the handshake."""
        if self._tls_context is None or stop_event.is_set():
            return connection
        return self._tls_context.wrap_socket(
            connection, server_hostname=self._server_name, do_handshake_on_connect=False
        )

    def _send_queued_events(self, connection: socket.socket, stop_event: threading.Event) -> None:
        unsent, progress_time_s = b"", monotonic()
        while not stop_event.is_set():
            if not unsent:
                unsent = b"".join(self._queued_events.popleft() for _ in range(len(self._queued_events)))
                progress_time_s = monotonic()
            readable, writable, _ = select.select([connection], [connection] if unsent else [], [], _POLL_INTERVAL_S)
            # A server relays its other clients' events, and drops a client that does not read them.
            with suppress(*_TLS_RETRY_ERRORS):
                if readable and not connection.recv(2**16):
                    raise ConnectionError("connection closed by the server")
            try:
                if writable:
                    unsent, progress_time_s = unsent[connection.send(unsent) :], monotonic()
            except _TLS_RETRY_ERRORS:
                select.select([connection], [], [], _POLL_INTERVAL_S)  # writable, but the handshake awaits a reply
            if monotonic() - progress_time_s > _TIMEOUT_S and unsent:
                raise TimeoutError(f"send timed out after {_TIMEOUT_S:g} s")


def _describe_connection_error(error: OSError, is_tls: bool) -> str:
    """Return the cause of `error`, and for TLS the parameter that corrects it."""
    if isinstance(error, ssl.SSLCertVerificationError):
        remedy = (
            "set cot_server_name to the name in the certificate, which is often 'takserver'"
            if error.verify_code in _NAME_MISMATCH_CODES
            else "check cot_truststore and this computer's clock"
        )
        return f"its certificate is not trusted ({error.verify_message.rstrip('.')}); {remedy}"
    if is_tls and isinstance(error, ssl.SSLError | ConnectionResetError | BrokenPipeError):
        return f"TLS failed ({error.strerror}); check the port and cot_certificate"
    return str(error.strerror or error)


def _connect_interruptibly(connection: socket.socket, destination: tuple, stop_event: threading.Event) -> None:
    """Connect a non-blocking socket. Return early if `stop_event` is set, and raise OSError on failure."""
    try:
        connection.connect(destination)
    except BlockingIOError:
        deadline = monotonic() + _TIMEOUT_S
        while not stop_event.is_set() and not any(select.select([], [connection], [connection], _POLL_INTERVAL_S)):
            if monotonic() > deadline:
                raise TimeoutError(f"connect timed out after {_TIMEOUT_S:g} s") from None
        if error_code := connection.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            raise OSError(error_code, os.strerror(error_code)) from None
