"""The Map Feed block."""

import json
import os
import time
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import pmt

from ..export import kraken
from ..export.bearings import ExportView
from ..export.cot import CotPublisher
from ..export.geojson import format_fixes_geojson
from ..export.kraken import validate_station_name
from ..export.senders import TcpSender, UdpSender
from ..export.tls import DEFAULT_CERTIFICATE_PASSWORD, create_tls_context, validate_server_name
from ..io.logs.resume import LogTail
from ..messages.reports import TRACK_ENDED, BearingReport, Fix, parse_fix
from ..navigation.geodesy import parse_position
from ..signals.store import SignalEntry, SignalStore
from ..util import validation
from ..util.network import parse_address
from ..util.rate_limit import RateLimitedLogger
from ..web.document import render_live_map
from ..web.server import HttpResource, PageServer, parse_allowed_hosts
from ..web.state import SIGNAL_RETENTION_S, StationStatus, serialize_map_state
from ..web.tiles import DEFAULT_TILE_URL, TileSource, open_tile_source
from .station import station
from .support.backpressure import MESSAGE_BLOCK_REGISTRY, find_downstream_queues
from .support.message_block import PeriodicTimer, ReportSink
from .support.pmt_reader import decode_doa_metadata, decode_pmt_dict

_FIX_PORT = pmt.intern("fix")


class map_feed(ReportSink):
    """Serves a live map to web browsers, and exports bearings and fixes to other map programs.

    The block requires an upstream `station`, and accepts a `locator`'s messages on `fix`. It exports only recent
    primary bearings that have a position.

    Args:
        name: Name of the station on the map, unique among the stations.
        http: `"host:port"` to listen on, or None for no server. It serves the map at `/`, `/fixes.geojson`,
            `/DOA_value.html` for KrakenRF's app and `/doa.xml` for DF-Aggregator. With the host `0.0.0.0`, anyone who
            can reach this computer can read the station's route and bearings.
        cot: `"udp://host:port"`, `"tcp://host:port"` or `"tls://host:port"` of ATAK, WinTAK or a TAK server, which
            receives bearings and fixes as Cursor-on-Target events. None sends nothing.
        relative: In the two Kraken formats, write the array-relative bearing and the heading, instead of the azimuth
            and a heading of 0. Use it for a phone that supplies the heading.
        max_age_s: Time after its latest detection for which a bearing is exported.
        range_m: Length of a bearing's field of view in TAK.
        tiles: URL template of the map tiles, path of an `.mbtiles` file of raster tiles, or None for no street map.
            Tile requests disclose the user's area to the tile server, so the page uses the default, OpenStreetMap, only
            after the user taps Streets.
        allowed_hosts: Further host names by which clients may address the server, such as `["car.lan"]`. IP addresses,
            `localhost` and this computer's own name, also with `.local`, are always allowed.
        cot_certificate: For TLS, the client's certificate and private key, as a `.p12` or PEM file.
        cot_truststore: For TLS, the certificate authorities to trust, as a `.p12` or PEM file. None trusts those in
            `cot_certificate` and the system's.
        cot_password: Password of those two files.
        cot_server_name: Name in the server's certificate, if it is not the host in `cot`.
        resume_log: File of a `doa_log` behind the station. Its last positions are read when the block is created, so
            that a restart keeps the route. The file need not exist.
        resume_s: Maximum age of the positions that are read from `resume_log`.

    Raises:
        OSError: The HTTP port is in use, or the UDP host cannot be resolved.
        TypeError: An argument has the wrong type.
        ValueError: An argument is out of range or malformed, or a certificate cannot be loaded.

    Example:
        `mskai.map_feed("Car", "0.0.0.0:8081", cot="udp://192.168.1.20:4242")`
    """

    def __init__(
        self,
        name: str,
        http: str | None = "127.0.0.1:8081",
        cot: str | None = None,
        *,
        relative: bool = False,
        max_age_s: float = 3.0,
        range_m: float = 10e3,
        tiles: str | os.PathLike[str] | None = DEFAULT_TILE_URL,
        allowed_hosts: Sequence[str] | None = None,
        cot_certificate: str | os.PathLike[str] | None = None,
        cot_truststore: str | os.PathLike[str] | None = None,
        cot_password: str = DEFAULT_CERTIFICATE_PASSWORD,
        cot_server_name: str | None = None,
        resume_log: str | os.PathLike[str] | None = None,
        resume_s: float = 3600,
    ) -> None:
        log_tail = LogTail(resume_log, resume_s)
        self._name = validate_station_name(name)
        self._relative = validation.validate_boolean("relative", relative)
        max_age_s = validation.validate_number("max_age_s", max_age_s, 0.1, 3600, "seconds")
        range_m = validation.validate_number("range_m", range_m, 1, 1e6, "metres")
        tile_source, host_names = open_tile_source(tiles), parse_allowed_hosts(allowed_hosts)
        self._server: PageServer | None = None
        self._sender: TcpSender | UdpSender | None = None
        self._cot_publisher: CotPublisher | None = None
        if cot is not None and cot != "":
            self._sender = self._create_cot_sender(cot, cot_certificate, cot_truststore, cot_password, cot_server_name)
            self._cot_publisher = CotPublisher(self._sender.send_event, self._name, range_m)
        if http not in (None, ""):
            address = parse_address("http", http, "127.0.0.1:8081", min_port=0)
            mbtiles_path = tile_source.path if tile_source else None
            self._server = PageServer(address, self._create_resources(tile_source), host_names, mbtiles_path)
        super().__init__("map_feed", drops_backlog=True)
        self.message_port_register_in(_FIX_PORT)
        self.set_msg_handler(_FIX_PORT, self._handle_fix)
        self._warning_log = RateLimitedLogger(self._log.warn)
        self._error_log: RateLimitedLogger = RateLimitedLogger(self._log.error)
        # The store and the status persist across a stop, so that lock() and unlock() do not clear the map.
        self._store = SignalStore(max(SIGNAL_RETENTION_S, max_age_s), self._process_entry)
        self._station_status = StationStatus(max_age_s)
        self._export_view = ExportView(self._store, max_age_s, requires_heading=not self._relative)
        self._stations: list[station] = []
        self._last_station_message: Any = None
        self._timer = PeriodicTimer("mskai map feed", self._update_outputs)
        for coordinates in log_tail.read_positions(self._log.warn):
            if position := parse_position(*coordinates):
                self._station_status.route.add_position(position)

    def _create_cot_sender(
        self, cot: str, certificate: Any, truststore: Any, password: Any, server_name: Any
    ) -> TcpSender | UdpSender:
        def log_error(message: str) -> None:
            self._error_log.log_warning("cot", message)

        address = parse_address("cot", cot, "udp://192.168.1.20:4242", "tcp://192.168.1.2:8087", "tls://takserver:8089")
        scheme = cot.strip().lower().partition(":")[0]
        if scheme == "tls":
            context = create_tls_context(certificate, truststore, password)
            return TcpSender(address, log_error, context, validate_server_name(server_name))
        if certificate or truststore:
            raise ValueError(
                f"cot is {cot!r}, which is not encrypted; use tls://, or omit cot_certificate and cot_truststore"
            )
        return (TcpSender if scheme == "tcp" else UdpSender)(address, log_error)

    @property
    def http_address(self) -> str | None:
        """The server's `"host:port"`, with the selected port if `http` specified 0, or None without a server."""
        return str(self._server.address) if self._server else None

    def start(self) -> bool:
        """Withdraw the previous run's bearings, and start the server and the timer."""
        self._store.clear_current_frames()
        self._stations = _find_upstream_stations(self)
        self._update_outputs()
        self._timer.start()
        return super().start()

    def _finish_run(self) -> None:
        self._timer.stop()
        for service in self._server, self._sender:
            if service:
                service.stop()

    def _decode_doa(self, metadata: Any) -> BearingReport:
        return decode_doa_metadata(metadata)

    def _process_doa(self, record: BearingReport, message: Any) -> None:
        self._store.add_report(record)

    def _process_entry(self, entry: SignalEntry) -> None:
        self._station_status.process_entry(entry)
        if rejection := self._export_view.find_rejection(entry):
            self._warning_log.log_warning(*rejection)

    def _process_status(self, record: dict[str, Any], message: Any) -> None:
        self._station_status.process_status(record)
        if record.get("reason") == TRACK_ENDED and "track_id" in record:
            self._store.end_track(int(record["track_id"]))

    def _handle_fix(self, message: Any) -> None:
        self._drop_backlog(_FIX_PORT)
        try:
            self._store.add_fix(parse_fix(decode_pmt_dict(message)))
        except Exception as error:  # an uncaught exception would hang the flowgraph
            self._warning_log.log_warning(
                "fix", f"ignored a message on 'fix': {str(error)[:200]}. Connect this input to a locator's 'fix' output"
            )

    def _update_outputs(self) -> None:
        """Poll the station, extend the route, start the server if necessary, and send the due CoT events.

        A failure to bind is logged and retried, because an exception in `start` would hang the flowgraph.
        """
        # GNU Radio reuses a deleted block's alias, so the Station of a former flowgraph can appear to be upstream.
        running_stations = [candidate for candidate in self._stations if not candidate.has_stopped]
        if len(running_stations) == 1:
            self._poll_station(running_stations[0])
        self._station_status.extend_route()
        try:
            if self._server:
                self._server.start()
        except OSError as error:
            self._error_log.log_warning("http", f"{error.strerror}. Retrying")
        if self._cot_publisher:
            self._cot_publisher.send_due_events(self._export_view.get_active_bearings(), self._get_active_fixes())

    def _poll_station(self, station_block: station) -> None:
        """Read what no message carries: the pose without a signal, and the flags of frames that a tracker drops.

        Sending these on `doa` or `status` would also deliver them to the logs and user blocks on those ports.
        """
        self._station_status.update_pose(*station_block.get_pose_and_mounting_angle())
        message = station_block.latest_doa_message
        if message is not None and message is not self._last_station_message:
            self._last_station_message = message
            with suppress(TypeError, ValueError):  # the station forwards unvalidated keys
                self._station_status.process_frame_report(decode_doa_metadata(pmt.car(message)))

    def _create_resources(self, tiles: TileSource | None) -> dict[str, HttpResource]:
        return {
            "/": HttpResource("text/html", partial(render_live_map, self._name, tiles)),
            "/state.json": HttpResource("application/json", self._serialize_state),
            "/route.json": HttpResource(
                "application/json", lambda: json.dumps(self._station_status.route.get_segments())
            ),
            "/fixes.geojson": HttpResource(
                "application/geo+json", lambda: format_fixes_geojson(self._get_active_fixes())
            ),
            "/DOA_value.html": HttpResource("text/plain", self._format_csv),
            "/doa.xml": HttpResource("application/xml", self._format_xml),
        }

    def _get_active_fixes(self) -> list[Fix]:
        return self._store.get_active_fixes(self._station_status.last_message_time_s)

    def _serialize_state(self) -> str:
        return serialize_map_state(self._station_status, self._store)

    def _format_csv(self) -> str:
        return kraken.format_kraken_csv(self._name, self._export_view.get_active_bearings(), self._relative)

    def _format_xml(self) -> str:
        position = self._station_status.last_position
        return kraken.format_kraken_xml(
            self._name, self._export_view.get_active_bearings(), self._relative, position, time.time()
        )


def _find_upstream_stations(block: ReportSink) -> list[station]:
    """Return the Stations whose messages reach `block`, directly or indirectly."""
    stations = [candidate for candidate in MESSAGE_BLOCK_REGISTRY if isinstance(candidate, station)]
    return [
        candidate
        for candidate in stations
        if any(receiver is block for receiver, _ in find_downstream_queues(candidate))
    ]
