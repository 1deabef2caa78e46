"""The map page in Chromium. All tests share one browser, which can reach only the loopback interface."""

import itertools
import math
import re
import time

import pytest
from gnuradio.mskai.web.document import render_static_map
from gnuradio.mskai.web.tiles import DEFAULT_TILE_URL, open_tile_source

from tests.blocks.map_page import MapPage, compute_position, is_inside, is_overlapping, make_fix
from tests.browser import (
    LANDSCAPE_VIEWPORT,
    LAPTOP_VIEWPORT,
    PHONE_VIEWPORT,
    launch_chromium,
    serve_tiles,
    set_viewport_size,
)
from tests.mbtiles import PNG_TILE, write_mbtiles

pytestmark = pytest.mark.slow

MARKUP_NAME = '</title></script><img src=x> "$title" &amp;'
TWO_SIGNALS = {433.9: (90.0, 12.0), 433.95: (-45.0, 31.0)}
TWO_FIXES = make_fix(1, 433.9, 0, 600), make_fix(2, 433.95, 297, -297)  # 600 m east, and 420 m north-west
FIRST_ROW, SELECTED_ROW = "#signals button:first-child", "#signals [aria-pressed=true]"
CONTROLS = "nav button:not([hidden]), #navigate"


@pytest.fixture(scope="module")
def browser():
    with launch_chromium(logs_requests=True) as browser:
        browser.execute_cdp_cmd("Network.setBlockedURLs", {"urls": ["*openstreetmap.org*"]})
        browser.execute_cdp_cmd("Emulation.setTimezoneOverride", {"timezoneId": "UTC"})
        yield browser


@pytest.fixture
def page(browser):
    """Each feed has its own port, and therefore its own origin and storage."""
    set_viewport_size(browser, PHONE_VIEWPORT)
    yield MapPage(browser)
    browser.get("about:blank")
    browser.get_log("performance")
    errors = [entry["message"] for entry in browser.get_log("browser") if entry["source"] != "network"]
    assert [message for message in errors if "CORS policy" not in message] == []  # from the tile status probe


def open_saved_map(page, directory, fixes, tiles=None, **options):
    path = directory / "map.html"
    path.write_text(render_static_map(directory.name, fixes, [], [], open_tile_source(tiles), **options), "utf-8")
    page.browser.get(path.as_uri())


def test_selection_reload_outage_and_restart_keep_transmitter(page):
    with page.open_scene(TWO_SIGNALS, TWO_FIXES, tiles=None) as scene:
        page.wait_for_text("#distance", "420 m")  # the strongest, until the user selects one
        page.wait_for_text(FIRST_ROW, "433.900 12 dB 90° now")
        page.wait_for_text("#tuning", "Tuned to 434.000")
        page.click_element(FIRST_ROW)
        page.click_element("#night")
        colours = page.map_elements("#signals b", "getComputedStyle(element).color")
        page.browser.refresh()
        page.wait_for_text("#distance", "600 m")
        assert (page.get_arrow_deg(), page.is_pressed("#night")) == (pytest.approx(90, abs=0.1), True)
        assert page.get_attribute("#navigate", "href").endswith("{:.6f},{:.6f}".format(*compute_position(0, 600)))

    page.wait_for_text("#notices", "No connection")
    assert re.search(r"90° \d+ s$", page.get_text(FIRST_ROW))
    assert (page.get_text("#distance"), page.get_arrow_deg()) == ("Distance unknown", None)

    # After the restart, the other transmitter has the selected one's signal id and fix id.
    with page.run_scene(
        {433.95: (-45.0, 31.0)}, [make_fix(1, 433.95, 297, -297)], http=scene.feed.http_address
    ) as scene:
        page.wait_for_text("#pointer", "433.900 MHz Waiting")
        assert (page.get_arrow_deg(), page.get_attribute("#navigate", "href")) == (None, None)
        scene.signals[433.9004] = (80.0, 12.0)
        page.wait_for_text("#distance", "80° right")
        assert page.map_elements("#signals b", "getComputedStyle(element).color") == colours


def test_selection_shared_frequency_restart_matches_position(page):
    with page.open_scene({}, [make_fix(1, 433.9, 0, 600), make_fix(2, 433.9, 297, -297)], tiles=None) as scene:
        page.click_element(FIRST_ROW)
        page.wait_for_text("#distance", "600 m")
    with page.run_scene({}, [make_fix(1, 433.9, 297, -297, major_m=5000.0)], http=scene.feed.http_address) as scene:
        page.wait_for_text("#distance", "Waiting")
        scene.fixes.append(make_fix(2, 433.9, 0, 620))
        page.wait_for_text("#distance", "620 m")


def test_list_100_signals_keeps_selected_row_in_position(page):
    with page.open_scene({433.9: (90.0, 3.0)}, tiles=None) as scene:
        page.click_element(FIRST_ROW)
        expected_boxes = page.get_boxes(SELECTED_ROW)
        scene.signals |= {433.9 + 0.025 * step: (0.0, 30.0 + step % 7) for step in range(-50, 50) if step}
        page.wait_until(lambda: page.count_elements("#signals button") == 100)
        assert (page.get_boxes(SELECTED_ROW), page.get_arrow_deg()) == (expected_boxes, 90)
        assert page.get_text("#signals b").split() == [f"{freq_mhz:.3f}" for freq_mhz in sorted(scene.signals)]
        page.click_element("#signals button:last-child")
        assert page.get_text("#frequency") == "435.125 MHz"


def test_layout_all_viewports_cover_and_move_nothing(page):
    with (
        serve_tiles() as (url, request_counts),
        page.open_scene(TWO_SIGNALS, TWO_FIXES, name=MARKUP_NAME, tiles=url) as scene,
    ):
        assert page.browser.title == page.get_text("h1") == MARKUP_NAME
        for size in LAPTOP_VIEWPORT, LANDSCAPE_VIEWPORT, PHONE_VIEWPORT:
            set_viewport_size(page.browser, size)
            page.wait_until(
                lambda: sum(is_inside(box, page.get_boxes("#map")[0]) for box in page.get_boxes(".car, .name")) == 3
            )
            screen = {"left": 0, "top": 0, "right": size[0], "bottom": size[1]}
            for box in page.get_boxes(f"{CONTROLS}, #signals button"):
                assert min(box["width"], box["height"]) >= 44
                assert is_inside(box, screen)
            boxes = page.get_boxes(f"{CONTROLS}, header, .leaflet-control, .car, .name")
            assert not any(itertools.starmap(is_overlapping, itertools.combinations(boxes, 2)))
        zoom, column, _ = list(request_counts)[-1]
        assert abs(math.remainder(column, 2**zoom)) < 5  # at the antimeridian

        expected_boxes = page.get_boxes(f"{CONTROLS}, #map, #signals button")
        scene.station.set_position(None, None)
        page.wait_for_text("#notices", "No GPS")
        assert page.get_text("#distance") == "Distance unknown"
        assert page.get_boxes(f"{CONTROLS}, #map, #signals button") == expected_boxes


def test_view_gestures_change_only_their_own_state(page):
    fixes = [make_fix(1, 433.9, 0, 600, 240.0, 100.0), TWO_FIXES[1]]
    with page.open_scene(TWO_SIGNALS, fixes, tiles=None) as scene:
        page.wait_for_text("#frequency", "433.950")
        region = page.get_boxes(".region")[0]  # the unselected one
        assert region["width"] / region["height"] == pytest.approx(2.4, rel=0.1)
        page.click_point(region["right"] - 5, region["y"] + region["height"] / 2)
        page.wait_for_text("#frequency", "433.900")
        page.click_element("#signals button:last-child")

        page.click_element("#zoom-out")
        page.click_element("#zoom-out")
        zoom = page.get_zoom()
        page.double_click_point(*page.get_centre(".estimate"))
        scene.station.set_position(*compute_position(-2000, 0))
        page.wait_for_text("#distance", "2.3 km")
        time.sleep(0.4)  # the double-tap interval
        assert (page.get_text("#frequency"), page.get_zoom(), page.is_pressed("#follow")) == (
            "433.950 MHz",
            zoom + 1,
            True,
        )
        assert page.get_centre(".car") == pytest.approx(page.get_centre("#map"), abs=2)

        expected_x = page.get_centre(".car")[0] + 80
        page.browser.find_element("id", "map").send_keys("\ue012")  # the left arrow key
        page.wait_until(lambda: page.browser.execute_script("return !document.querySelector('.leaflet-pan-anim')"))
        page.browser.refresh()
        page.wait_for_text("#distance", "2.3 km")
        assert (page.get_zoom(), page.is_pressed("#follow")) == (zoom + 1, False)
        assert page.get_centre(".car")[0] == pytest.approx(expected_x, abs=2)


def test_guidance_wide_region_shows_range_and_direction(page):
    region_deg = [value for vertex in [(450, -450), (3050, -900), (900, -3050)] for value in compute_position(*vertex)]
    keys = {"flags": ("moving",), "unix_time": time.time() - 130, "region_deg": region_deg}
    with page.open_scene({}, [make_fix(1, 433.9, 1000, -1000, 2500.0, 900.0, **keys)], tiles=None):
        expected = "0.6\N{EN DASH}3.2 km Drive 45° left Moving transmitter Wide area ±2.5 km, 2 min old Go to area"
        page.wait_for_text("#pointer", f"433.900 MHz {expected}")
        assert page.count_elements(".estimate") == 0


def test_labels_40_fixes_do_not_overlap(page):
    fixes = [make_fix(index, 430 + index / 10, 70 * (index % 8), 90 * (index // 8)) for index in range(40)]
    with page.open_scene({}, fixes, tiles=None):
        page.click_element("#signals button:nth-child(20)")
        boxes = page.get_boxes(".name, .car")
        assert len(boxes) > 3
        assert not any(itertools.starmap(is_overlapping, itertools.combinations(boxes, 2)))
        assert page.get_text(".name.selected") == "431.900"


def test_tiles_default_server_is_requested_only_after_consent(page):
    with page.open_scene(TWO_SIGNALS, TWO_FIXES) as scene:
        for selector in FIRST_ROW, "#zoom-in", "#night":
            page.click_element(selector)
        assert "OpenStreetMap" in page.get_text(".leaflet-control-attribution")
        assert {request["url"].rpartition("/")[0] + "/" for request in page.pop_requests()} == {scene.url}

        page.click_element("#streets")
        page.pop_requests()
        page.browser.refresh()
        page.wait_for_text("#distance", "600 m")
        tile_requests = [request for request in page.pop_requests() if not request["url"].startswith(scene.url)]
        assert tile_requests[0]["url"].startswith("https://tile.openstreetmap.org/")
        assert tile_requests[0]["headers"]["Referer"] == scene.url

        page.click_element("#streets")
        page.browser.refresh()
        page.wait_for_text("#distance", "600 m")
        assert page.count_elements(".streets") == 0


def test_tiles_mbtiles_file_is_shown_with_text_attribution(page, tmp_path):
    tiles = {(13, column, row): PNG_TILE for column in (0, 8191) for row in (3707, 3708)}  # around STATION
    path = write_mbtiles(
        tmp_path / "island.mbtiles", tiles, attribution="<a href='x'>&copy; Survey</a> &lt;img src=x&gt;"
    )
    with page.open_scene(TWO_SIGNALS, TWO_FIXES, tiles=path):
        page.wait_until(lambda: page.count_elements(".streets .leaflet-tile-loaded"))
        assert page.get_text(".leaflet-control-attribution") == "© Survey <img src=x>"


@pytest.mark.parametrize(
    ("status", "allows_cors", "is_retried"),
    [(None, False, True), (503, True, True), (403, True, False), (403, False, False)],
)
def test_tiles_failure_is_retried_unless_refused(page, tmp_path, status, allows_cors, is_retried):
    max_scaled_ms = 8000 if status is None else 2000  # the timeout, or only the retry delay
    source = f"const f = setTimeout; window.setTimeout = (g, ms, x) => f(g, ms > {max_scaled_ms} ? ms : ms / 20, x);"
    script = page.browser.execute_cdp_cmd("Page.addScriptToEvaluateOnNewDocument", {"source": f"{{ {source} }}"})
    with serve_tiles(lambda attempt_count: status if attempt_count < 2 else 200, allows_cors) as (url, request_counts):
        open_saved_map(page, tmp_path, [TWO_FIXES[1]], url)
        page.browser.execute_cdp_cmd("Page.removeScriptToEvaluateOnNewDocument", script)
        if is_retried:
            page.wait_until(lambda: page.count_elements(".streets .leaflet-tile-loaded"))
        else:
            time.sleep(0.4)  # four retry delays
        assert (max(request_counts.values()) > 1) == is_retried


def test_saved_map_shows_region_and_dates_without_requests(page, tmp_path):
    outlines_m = [(0, 0), (0, 1600), (400, 1600), (400, 0)], [(800, 0), (800, 400), (1200, 0)]
    first_ring, second_ring = ([value for vertex in ring for value in compute_position(*vertex)] for ring in outlines_m)
    keys = {"region_deg": [*first_ring, math.nan, math.nan, *second_ring], "first_unix_time": 1.7e9}
    fix = make_fix(1, 433.9, 200, 800, 900.0, 700.0, flags=("moving",), unix_time=1.7e9 + 600, **keys)
    open_saved_map(page, tmp_path, [fix], DEFAULT_TILE_URL, period=(1.7e9 - 86400, 1.7e9 + 600))
    assert [box["width"] / box["height"] for box in page.get_boxes(".region")] == pytest.approx([4, 1], rel=0.1)
    assert page.count_elements(".estimate") == 0
    assert re.search(r"Wide area ±900 m .* Moving .* Nov 14, 2023, 22:13 . 22:23 UTC", page.get_text("#pointer"))
    assert page.get_text("#period").startswith("Nov 13, 2023")
    assert "--serve" in page.get_text(".leaflet-control-attribution")
    assert page.pop_requests() == []
