"""A page object for the map in Chromium, and a map feed with a simulated scene."""

import json
import math
import re
import threading
import time
from contextlib import contextmanager

from gnuradio import mskai
from gnuradio.mskai.blocks.support.pmt_writer import encode_report
from gnuradio.mskai.messages.reports import Fix

from tests.blocks.relays import post_reports, start_flowgraph
from tests.blocks.reports import make_idle_flowgraph, post_messages
from tests.emitters import make_frame_report

STATION = -16.8, 179.996  # 430 m west of the antimeridian
METRES_PER_DEGREE = 111_195


def compute_position(north_m, east_m):
    """Return the latitude and longitude at an offset from STATION."""
    longitude = STATION[1] + east_m / METRES_PER_DEGREE / math.cos(math.radians(STATION[0]))
    return STATION[0] + north_m / METRES_PER_DEGREE, math.remainder(longitude, 360)


def make_fix(fix_id, freq_mhz, north_m, east_m, major_m=40.0, minor_m=10.0, **keys):
    position = compute_position(north_m, east_m)
    return Fix(fix_id, *position, major_m, minor_m, 90.0, 12, freq_hz=freq_mhz * 1e6, bandwidth_hz=12e3, **keys)


class Scene:
    """A station at STATION that faces north, and a map feed that receives `signals` and `fixes` periodically."""

    def __init__(self, name="Car", http="127.0.0.1:0", **options):
        self.station, self.feed = mskai.station(*STATION, heading_deg=0), mskai.map_feed(name, http, **options)
        self.top = make_idle_flowgraph(self.station)
        self.top.msg_connect(self.station, "doa", self.feed, "doa")
        self.url = f"http://{self.feed.http_address}/"
        self.signals = {}  # (angle in degrees, SNR in dB) by frequency in MHz
        self.fixes = []

    @contextmanager
    def run_flowgraph(self):
        is_stopping = threading.Event()

        def repeat_messages():
            while not is_stopping.wait(0.3):
                self.post_scene_messages()

        with start_flowgraph(self.top):
            self.post_scene_messages()
            thread = threading.Thread(target=repeat_messages)
            thread.start()
            try:
                yield self
            finally:
                is_stopping.set()
                thread.join()

    def post_scene_messages(self):
        for signal_id, (freq_mhz, (angle_deg, snr_db)) in enumerate(self.signals.copy().items(), 1):
            keys = {"freq_hz": freq_mhz * 1e6, "bandwidth_hz": 12e3, "signal_id": signal_id, "rx_freq": 434e6}
            post_reports(self.station, make_frame_report(0, [angle_deg], snr_db=[snr_db], geometry="ring", **keys))
        post_messages(self.feed, "fix", *map(encode_report, self.fixes))


class MapPage:
    def __init__(self, browser):
        self.browser = browser

    def run_scene(self, signals, fixes=(), **options):
        scene = Scene(**options)
        scene.signals, scene.fixes = signals, fixes
        return scene.run_flowgraph()

    @contextmanager
    def open_scene(self, signals, fixes=(), **options):
        with self.run_scene(signals, fixes, **options) as scene:
            self.browser.get(scene.url)
            self.wait_until(lambda: self.count_elements("#signals button") >= max(len(signals), len(fixes)))
            self.wait_until(lambda: self.count_elements(".region") >= len(fixes))
            yield scene

    def wait_until(self, predicate, describe_failure=lambda: "timeout"):
        deadline_s = time.monotonic() + 30
        while not predicate():
            assert time.monotonic() < deadline_s, describe_failure()
            time.sleep(0.05)

    def wait_for_text(self, selector, expected):
        self.wait_until(lambda: expected in self.get_text(selector), lambda: f"{selector}: {self.get_text(selector)!r}")

    def map_elements(self, selector, expression):
        """Evaluate a JavaScript `expression` of `element` for all matches, within one rendering of the page."""
        script = f"return [...document.querySelectorAll(arguments[0])].map((element) => {expression})"
        return self.browser.execute_script(script, selector)

    def count_elements(self, selector):
        return len(self.map_elements(selector, "0"))

    def get_text(self, selector):
        return " ".join(" ".join(self.map_elements(selector, "element.innerText")).split())

    def get_attribute(self, selector, name):
        return self.map_elements(selector, f"element.getAttribute('{name}')")[0]

    def get_boxes(self, selector):
        return self.map_elements(selector, "element.getBoundingClientRect().toJSON()")

    def get_centre(self, selector):
        box = self.get_boxes(selector)[0]
        return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2

    def get_arrow_deg(self):
        is_hidden = self.get_attribute("#arrow", "hidden") is not None
        return None if is_hidden else float(re.search(r"[-\d.]+", self.get_attribute("#arrow", "transform"))[0])

    def get_zoom(self):
        return self.browser.execute_script("return mapView.map.getZoom()")

    def is_pressed(self, selector):
        return self.get_attribute(selector, "aria-pressed") == "true"

    def click_point(self, x, y):
        for event_type in "mousePressed", "mouseReleased":
            event = {"type": event_type, "x": x, "y": y, "button": "left", "clickCount": 1}
            self.browser.execute_cdp_cmd("Input.dispatchMouseEvent", event)

    def double_click_point(self, x, y):
        """Dispatch the events in one script, so that CPU load cannot separate the two clicks."""
        script = """const [clientX, clientY] = arguments, target = document.elementFromPoint(clientX, clientY);
            for (const [type, detail] of [["click", 1], ["click", 2], ["dblclick", 2]])
                target.dispatchEvent(new MouseEvent(type, {bubbles: true, clientX, clientY, detail}));"""
        self.browser.execute_script(script, x, y)

    def click_element(self, selector):
        self.map_elements(selector, "element.scrollIntoView({block: 'nearest'})")
        self.click_point(*self.get_centre(selector))

    def pop_requests(self):
        """Return the HTTP requests that the page has attempted since the previous call."""
        events = [json.loads(entry["message"])["message"] for entry in self.browser.get_log("performance")]
        requests = [event["params"]["request"] for event in events if event["method"] == "Network.requestWillBeSent"]
        return [request for request in requests if request["url"].startswith("http")]


def is_overlapping(first, second):
    return all(
        first[low] < second[high] and second[low] < first[high] for low, high in [("left", "right"), ("top", "bottom")]
    )


def is_inside(inner, outer):
    return all(
        outer[low] <= inner[low] and inner[high] <= outer[high] for low, high in [("left", "right"), ("top", "bottom")]
    )
