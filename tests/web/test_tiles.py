"""Tile sources and MBTiles files."""

import gzip

import pytest
from gnuradio.mskai.web.tiles import DEFAULT_TILE_URL, open_tile_source, read_tile

from tests.mbtiles import PNG_TILE, write_mbtiles

JPEG_TILE = b"\xff\xd8\xff\xe0 image"


def test_mbtiles_rows_are_counted_from_south(tmp_path):
    path = write_mbtiles(tmp_path / "50% #1?.MBTiles", {(11, 327, 1256): PNG_TILE, (3, 1, 7): JPEG_TILE})
    source = open_tile_source(str(path))
    assert (source.min_zoom, source.max_zoom, source.needs_server) == (3, 11, True)
    assert read_tile(source.path, 11, 327, 791) == ("image/png", PNG_TILE)  # the specification's example
    assert read_tile(source.path, 3, 1, 0) == ("image/jpeg", JPEG_TILE)
    assert read_tile(source.path, 3, 1, 7) is read_tile(source.path, 99, 0, 0) is None


def test_mbtiles_unusable_file_names_cause(tmp_path):
    write_mbtiles(tmp_path / "vector.mbtiles", {(0, 0, 0): gzip.compress(b"tile")}, format="pbf")
    write_mbtiles(tmp_path / "empty.mbtiles", {})
    (tmp_path / "text.mbtiles").write_text("not a database")
    causes = {"vector": "not vector tiles", "empty": "no PNG", "text": "not a readable MBTiles", "missing": "not exist"}
    for name, cause in causes.items():
        with pytest.raises(ValueError, match=f"tiles: .*{name}.mbtiles.*{cause}"):
            open_tile_source(tmp_path / f"{name}.mbtiles")


@pytest.mark.parametrize(
    ("url", "needs_consent", "needs_server"),
    [
        (f" {DEFAULT_TILE_URL}", True, True),
        ("https://{s}.tile.openstreetmap.org/{z}/{x}/{y}.png", False, True),
        ("http://127.0.0.1/osm/{z}/{x}/{-y}.png", False, False),
    ],
)
def test_tile_url_consent_and_server_requirements(url, needs_consent, needs_server):
    source = open_tile_source(url)
    assert (source.get_page_settings()["needs_consent"], source.needs_server) == (needs_consent, needs_server)
