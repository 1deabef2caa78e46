"""A gpsd client that reconnects automatically.

gpsd's Python client is not used, because it is installed with the system's gpsd and not with this package.
"""

import json
import socket
import threading
from collections.abc import Callable
from time import monotonic

from ..util.network import NetworkAddress
from .geodesy import Pose
from .pose import VehiclePoseEstimator

_WATCH_COMMAND = b'?WATCH={"enable":true,"json":true};\n'
# Empirical timing.
_CONNECT_TIMEOUT_S = 1.0
_RETRY_INTERVAL_S = 0.5
_POLL_INTERVAL_S = 0.05
# A disconnected cable does not close the connection. gpsd reports every second while it has a receiver, fix or not.
_IDLE_TIMEOUT_S = 10.0
# Resource limits. The pause after each read yields the GIL to the flowgraph at any input rate.
_READ_PAUSE_S = 0.002
_MAX_LINE_BYTES = 2**16


class GpsdClient:
    """Reads gpsd's reports on a background thread between `start` and `stop`.

    Args:
        address: Host and port of gpsd.
        log_warning: Called with a description of each connection failure.
    """

    def __init__(self, address: NetworkAddress, log_warning: Callable[[str], object]) -> None:
        self._address = address
        self._log_warning = log_warning
        self._pose_estimator = VehiclePoseEstimator()
        self._lock = threading.Lock()
        self._stop_event = threading.Event()
        self._thread: threading.Thread | None = None

    def get_pose(self) -> Pose:
        """Return the vehicle's current pose without waiting for the network."""
        with self._lock:
            return self._pose_estimator.get_pose(monotonic())

    def start(self) -> None:
        """Start or restart the reader thread."""
        self.stop()
        self._stop_event = threading.Event()
        self._thread = threading.Thread(
            target=self._run_connection_loop, args=[self._stop_event], name="mskai gpsd", daemon=True
        )
        self._thread.start()

    def stop(self) -> None:
        """Stop the reader thread and wait for it to end."""
        self._stop_event.set()
        if self._thread:
            self._thread.join(3 * _CONNECT_TIMEOUT_S)  # only a blocked DNS lookup takes longer
            self._thread = None

    def _run_connection_loop(self, stop_event: threading.Event) -> None:
        while not stop_event.is_set():
            try:
                with socket.create_connection(self._address, _CONNECT_TIMEOUT_S) as connection:
                    connection.sendall(_WATCH_COMMAND)
                    self._read_reports(connection, stop_event)
            except OSError as error:
                cause = error.strerror or error
                self._log_warning(
                    f"gpsd at {self._address}: {cause}. Retrying; check that gpsd is running and has a receiver"
                )
            stop_event.wait(_RETRY_INTERVAL_S)

    def _read_reports(self, connection: socket.socket, stop_event: threading.Event) -> None:
        connection.settimeout(_POLL_INTERVAL_S)
        partial_line, receive_time_s = b"", monotonic()
        while not stop_event.is_set():
            try:
                received = connection.recv(_MAX_LINE_BYTES)
            except TimeoutError:
                if monotonic() - receive_time_s > _IDLE_TIMEOUT_S:
                    raise TimeoutError(f"no data received for {_IDLE_TIMEOUT_S:g} s") from None
                continue
            if not received:
                raise ConnectionError("connection closed by gpsd")
            receive_time_s = monotonic()
            *lines, partial_line = (partial_line + received).split(b"\n")
            partial_line = partial_line[-_MAX_LINE_BYTES:]
            for line in lines:
                self._process_line(line)
            stop_event.wait(_READ_PAUSE_S)

    def _process_line(self, line: bytes) -> None:
        try:
            report = json.loads(line)
        except (ValueError, RecursionError):
            return
        if isinstance(report, dict):
            with self._lock:
                self._pose_estimator.process_report(report, monotonic())
