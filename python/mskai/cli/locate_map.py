"""The map of `mskai locate`: its options, the features that it collects from logs, and its file and server."""

import argparse
import math
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from ..export.geojson import format_fixes_geojson
from ..io.output_file import validate_output_path, write_atomically
from ..messages.reports import BearingReport, Fix, StatusReport
from ..navigation.geodesy import parse_position
from ..util.network import parse_address
from ..web import document
from ..web.server import HttpResource, PageServer
from ..web.state import RouteHistory
from ..web.tiles import DEFAULT_TILE_URL, open_tile_source

_DEFAULT_ADDRESS = "127.0.0.1:8082"  # not the map feed's port, which a running flowgraph may hold
_MAX_BEARING_LINES_PER_LOG = 80  # resource limit


def add_map_arguments(parser: argparse.ArgumentParser) -> None:
    """Add `--html`, `--serve` and `--tiles`."""
    parser.add_argument("--html", type=Path, metavar="FILE", help="also write a map, to open in a browser")
    parser.add_argument(
        "--serve",
        nargs="?",
        const=_DEFAULT_ADDRESS,
        metavar="ADDRESS",
        help=f"serve the map at host:port until Ctrl-C (default: {_DEFAULT_ADDRESS})",
    )
    parser.add_argument(
        "--tiles",
        default=DEFAULT_TILE_URL,
        metavar="SOURCE",
        help="street map: a tile URL template, an .mbtiles file (with --serve), or none "
        "(default: OpenStreetMap, with --serve and after consent on the page)",
    )


class MapOutput:
    """Collects routes and bearing lines, and writes or serves the map.

    Args:
        arguments: Parsed options of `add_map_arguments`. They are validated before any log is read.
        log_paths: The input logs.

    Raises:
        OSError: Leaflet is missing, or the address cannot be bound.
        ValueError: An option is invalid.
    """

    def __init__(self, arguments: argparse.Namespace, log_paths: Sequence[Path]) -> None:
        self._path: Path | None = arguments.html
        if self._path:
            validate_output_path(self._path, "html", "--html")
            if not self._path.parent.is_dir():
                raise ValueError(f"cannot write {self._path}; give --html a file in an existing directory")
        document.load_leaflet()
        self._title = ", ".join(log_path.name for log_path in log_paths)
        self._tiles = open_tile_source(arguments.tiles, "--tiles")
        mbtiles_path = self._tiles.path if self._tiles else None
        self._resources: dict[str, HttpResource] = {}
        self._server: PageServer | None = None
        if arguments.serve is not None:
            address = parse_address("--serve", arguments.serve, _DEFAULT_ADDRESS, min_port=0)
            self._server = PageServer(address, self._resources, mbtiles_path=mbtiles_path)
        elif mbtiles_path:
            raise ValueError(f"--tiles {arguments.tiles} requires --serve, because a saved map cannot read the file")
        self._routes: list[RouteHistory] = []
        self._bearing_lines: list[tuple[float, float, float]] = []
        self._period: tuple[float, float] | None = None

    def collect_map_features(
        self, reports: Iterator[BearingReport | StatusReport]
    ) -> Iterator[BearingReport | StatusReport]:
        """Yield one log's `reports` unchanged, and collect its route, period and a sample of its primary bearings.

        The limit on bearing lines is per log, so that a long drive does not displace those of a fixed station.
        """
        route = RouteHistory()
        lines: list[tuple[float, float, float]] = []
        report_count, stride = 0, 1
        for report in reports:
            yield report
            if not isinstance(report, BearingReport) or not (
                position := parse_position(report.latitude, report.longitude)
            ):
                continue
            if (unix_time := report.unix_time) is not None and math.isfinite(unix_time):
                first_time, last_time = self._period or (unix_time, unix_time)
                self._period = min(first_time, unix_time), max(last_time, unix_time)
            if report.heading_deg is not None:  # manual bearings have no route between them
                route.add_position(position)
            if report.azimuth_deg and report_count % stride == 0:
                azimuths_deg = [report.azimuth_deg[source] for source in report.primary_indices]
                lines += [(*position, azimuth_deg) for azimuth_deg in azimuths_deg if math.isfinite(azimuth_deg)]
            if len(lines) > _MAX_BEARING_LINES_PER_LOG:
                lines, stride = lines[::3], 3 * stride  # a factor of 2 would drop one of two alternating signals
            report_count += 1
        self._routes.append(route)
        self._bearing_lines += lines

    def publish_map(self, fixes: Sequence[Fix], labels_by_id: dict[int, dict[str, str]]) -> None:
        """Write the file of `--html`. Then, with `--serve`, serve the map until the user interrupts."""
        names = {fix_id: " ".join(labels.values()) for fix_id, labels in labels_by_id.items()}

        def render_map(is_served: bool) -> str:
            return document.render_static_map(
                self._title, fixes, self._routes, self._bearing_lines, self._tiles, self._period, is_served, names
            )

        if self._path:
            write_atomically(self._path, render_map(is_served=False).encode(errors="replace"))
        if self._server:
            self._resources["/"] = HttpResource("text/html", lambda: render_map(is_served=True))
            self._resources["/fixes.geojson"] = HttpResource(
                "application/geo+json", lambda: format_fixes_geojson(fixes, labels_by_id)
            )
            _serve_until_interrupt(self._server)


def _serve_until_interrupt(server: PageServer) -> None:
    server.start()
    with suppress(KeyboardInterrupt):
        sys.stdout.flush()
        print(f"Serving the map at http://{server.address}/. Press Ctrl-C to stop.", file=sys.stderr, flush=True)
        while True:
            time.sleep(3600)
    server.stop()
