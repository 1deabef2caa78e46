"""The map page as one HTML document. Leaflet and the scripts are inlined, so only map tiles need the internet."""

import base64
import hashlib
import html
import importlib
import json
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from string import Template
from typing import Any

from ..messages.reports import Fix
from .state import RouteHistory, build_fix_target
from .tiles import TileSource

_ASSET_DIRECTORY = Path(__file__).parent
_SCRIPT_NAMES = ("geometry.js", "format.js", "model.js", "tiles.js", "map.js", "panel.js", "main.js")  # in load order
_DEBIAN_LEAFLET = Path("/usr/share/javascript/leaflet")
_MAX_BEARING_LINES = 100  # resource limit
_NO_FIX_ALERT = "No fix", "Take more bearings from other positions."
_SERVER_HINT = "For streets, run: mskai locate LOG --serve"


def render_live_map(name: str, tiles: TileSource | None) -> str:
    """Render the page that polls the map feed.

    Args:
        name: Station name, used as the title.
        tiles: Source of the street map, or None for none.

    Raises:
        FileNotFoundError: Leaflet is not installed.
    """
    return _render_document(name, {"tiles": tiles and tiles.get_page_settings()})


def render_static_map(
    title: str,
    fixes: Iterable[Fix],
    routes: Iterable[RouteHistory],
    bearings: Sequence[tuple[float, float, float]],
    tiles: TileSource | None,
    period: tuple[float, float] | None = None,
    is_served: bool = False,
    labels: Mapping[int, str] | None = None,
) -> str:
    """Render a page with its data embedded.

    Args:
        title: Title, as plain text.
        fixes: The fixes to show.
        routes: Route of each station.
        bearings: Latitude, longitude and azimuth of each bearing, in degrees. They are decimated to at most 100.
        tiles: Source of the street map, or None for none.
        period: Unix times of the first and the last bearing, if known.
        is_served: False if the page is opened from disk. It then omits tiles that need a server, and says so.
        labels: Names to show in place of the frequencies, by `fix_id`.

    Raises:
        FileNotFoundError: Leaflet is not installed.
    """
    targets = [build_fix_target(fix) | {"label": (labels or {}).get(fix.fix_id)} for fix in fixes]
    alerts = [] if targets else [_NO_FIX_ALERT]
    decimation = len(bearings) // _MAX_BEARING_LINES + 1
    embedded_state = {
        "state": {"notices": alerts, "station": None, "targets": targets},
        "period": period,
        "route": [segment for route in routes for segment in route.get_segments()],
        "lines": [list(map(float, bearing)) for bearing in bearings[::decimation]],
    }
    if tiles and tiles.needs_server and not is_served:
        return _render_document(title, {"tiles": None, "tile_hint": _SERVER_HINT, "saved": embedded_state})
    return _render_document(title, {"tiles": tiles and tiles.get_page_settings(), "saved": embedded_state})


def load_leaflet() -> tuple[str, str]:
    """Return Leaflet's script and style sheet, from PyPI's XStatic-Leaflet or else Debian's libjs-leaflet.

    Raises:
        FileNotFoundError: Neither package is installed.
    """
    scripts = [_DEBIAN_LEAFLET / "leaflet.min.js"]
    with suppress(ImportError):
        scripts.insert(0, Path(importlib.import_module("xstatic.pkg.leaflet").BASE_DIR, "leaflet.js"))
    for script in scripts:
        with suppress(OSError):
            return script.read_text("utf-8"), script.with_name("leaflet.css").read_text("utf-8")
    raise FileNotFoundError(
        'the map needs Leaflet, which is not installed: run "pip install XStatic-Leaflet" or '
        '"sudo apt install libjs-leaflet"'
    )


def _render_document(title: str, settings: dict[str, Any]) -> str:
    leaflet_script, leaflet_style = load_leaflet()
    leaflet_script = leaflet_script.partition("//# sourceMappingURL=")[0]
    script = "\n".join([leaflet_script, *map(_read_asset, _SCRIPT_NAMES)])
    return Template(_read_asset("page.html")).substitute(
        title=html.escape(title),
        style=leaflet_style + _read_asset("page.css"),
        settings=json.dumps(settings, separators=(",", ":")).replace("<", "\\u003c"),  # text must not close the element
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


def _read_asset(name: str) -> str:
    return (_ASSET_DIRECTORY / name).read_text("utf-8")
