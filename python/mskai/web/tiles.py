"""Sources of the street map: a tile server's URL template, or an MBTiles file that the page's own server reads."""

import html
import os
import re
import sqlite3
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from ..util import validation

DEFAULT_TILE_URL = "https://tile.openstreetmap.org/{z}/{x}/{y}.png"
TILE_PATH_PATTERN = re.compile(r"/tiles/([0-9]{1,2})/([0-9]{1,9})/([0-9]{1,9})")
_TILE_PATH_TEMPLATE = "tiles/{z}/{x}/{y}"
_OPENSTREETMAP_ATTRIBUTION = '© <a href="https://www.openstreetmap.org/copyright">OpenStreetMap</a> contributors'
_MAX_SERVER_ZOOM = 19  # that of OpenStreetMap's server
_MAX_FILE_ZOOM = 30  # resource limit
_MAX_ATTRIBUTION_LENGTH = 200  # resource limit
_CONTENT_TYPES_BY_SIGNATURE = {b"\x89PNG": "image/png", b"\xff\xd8\xff": "image/jpeg", b"RIFF": "image/webp"}


class TileSource(NamedTuple):
    """A validated source of raster tiles.

    Attributes:
        url: URL template for the browser.
        attribution: HTML that contains no markup from the user.
        min_zoom: Lowest zoom level that has tiles.
        max_zoom: Highest zoom level that has tiles.
        path: The MBTiles file, or None for a tile server.
    """

    url: str
    attribution: str
    min_zoom: int = 0
    max_zoom: int = _MAX_SERVER_ZOOM
    path: Path | None = None

    @property
    def needs_server(self) -> bool:
        """Whether a page opened from disk cannot use the tiles. OpenStreetMap requires a Referer, which it lacks."""
        return self.path is not None or f".{urlsplit(self.url).hostname}".endswith((".openstreetmap.org", ".osm.org"))

    def get_page_settings(self) -> dict[str, Any]:
        """Return the source under the page's keys. Only the default server needs the user's consent."""
        fields = {key: getattr(self, key) for key in ("url", "attribution", "min_zoom", "max_zoom")}
        return fields | {"needs_consent": self.url == DEFAULT_TILE_URL}


def open_tile_source(tiles: Any, name: str = "tiles") -> TileSource | None:
    """Validate a `tiles` argument.

    Args:
        tiles: URL template, or path of an MBTiles file. None, "none" and "" select no street map.
        name: Name of the parameter, for error messages.

    Raises:
        TypeError: `tiles` is not a string or a path.
        ValueError: `tiles` is neither an HTTP(S) URL with {z}, {x} and {y} nor a readable file of raster tiles.
    """
    allowed = f"a URL template such as {DEFAULT_TILE_URL!r}, the path of an .mbtiles file, or none for no street map"
    message = validation.format_argument_error(name, tiles, allowed)
    if not isinstance(tiles, str | os.PathLike | None):
        raise TypeError(message)
    text = str(tiles).strip()
    if text.lower() in ("", "none"):
        return None
    if text.lower().endswith(".mbtiles") and "://" not in text:
        path = Path(text).expanduser().absolute()
        try:
            return _open_mbtiles(path)
        except (OSError, ValueError) as error:
            raise ValueError(f"{name}: cannot use {path}: {error}") from None
    placeholders = set(re.findall(r"{([^}]*)}", text.replace("{-y}", "{y}")))
    try:
        parts = urlsplit(text)
    except ValueError:
        raise ValueError(message) from None
    is_url = parts.scheme in ("http", "https") and parts.hostname and text.isprintable()
    if not is_url or not {"z", "x", "y"} <= placeholders <= {"z", "x", "y", "s", "r"}:  # Leaflet rejects any other
        raise ValueError(message)
    return TileSource(text, _OPENSTREETMAP_ATTRIBUTION if re.search(r"openstreetmap|\bosm\b", text, re.I) else "")


def read_tile(path: Path, zoom: int, column: int, row: int) -> tuple[str, bytes] | None:
    """Read one tile of an MBTiles file.

    Args:
        path: The file.
        zoom: Zoom level.
        column: Index from the west.
        row: Index from the north, as in a tile URL. The file counts rows from the south.

    Returns:
        The content type and the image, or None if the file has no such raster tile.

    Raises:
        OSError: The file cannot be read.
    """
    if zoom > _MAX_FILE_ZOOM:
        return None
    query = "SELECT tile_data FROM tiles WHERE zoom_level = ? AND tile_column = ? AND tile_row = ?"
    for (image,) in _execute_query(path, query, zoom, column, 2**zoom - 1 - row):
        if content_type := _detect_content_type(image):
            return content_type, image
    return None


def _open_mbtiles(path: Path) -> TileSource:
    if not path.is_file():
        raise ValueError("the file does not exist")
    images = _execute_query(path, "SELECT tile_data FROM tiles LIMIT 1")
    if not images or not _detect_content_type(images[0][0]):
        raise ValueError("the file has no PNG, JPEG or WebP tiles. Export raster tiles, not vector tiles")
    query = "SELECT (SELECT min(zoom_level) FROM tiles), (SELECT max(zoom_level) FROM tiles)"
    ((min_zoom, max_zoom),) = _execute_query(path, query)
    rows = _execute_query(path, "SELECT value FROM metadata WHERE name = 'attribution'")
    text = html.unescape(re.sub(r"<[^<>]*>", "", str(rows[0][0] or ""))) if rows else ""
    attribution = html.escape(text[:_MAX_ATTRIBUTION_LENGTH])
    return TileSource(_TILE_PATH_TEMPLATE, attribution, int(min_zoom), int(max_zoom), path)


def _execute_query(path: Path, query: str, *parameters: int) -> list[Any]:
    """Run `query` on a read-only connection of its own, so that any thread may call this."""
    try:
        with closing(sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True)) as database:
            return database.execute(query, parameters).fetchall()
    except sqlite3.Error as error:
        raise OSError(f"not a readable MBTiles file ({error})") from None


def _detect_content_type(image: Any) -> str | None:
    for signature, content_type in _CONTENT_TYPES_BY_SIGNATURE.items():
        if isinstance(image, bytes) and image.startswith(signature):
            return content_type
    return None
