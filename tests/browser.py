"""Headless Chromium and a map tile server on the loopback interface."""

import os
import shutil
import threading
from collections import Counter
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

PHONE_VIEWPORT, LANDSCAPE_VIEWPORT, LAPTOP_VIEWPORT = (360, 640), (640, 360), (1366, 768)
CHROMIUM_FLAGS = [
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"),
    *("--disable-component-update", "--disable-sync", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"),
    "--no-proxy-server",  # with the resolver rule, no request can leave the loopback interface
]
TILE_SVG = b"""<svg xmlns="http://www.w3.org/2000/svg" width="256" height="256">
<path d="M0 0H256V256H0Z" fill="#e0dfd8"/>
<path d="M0 60H256M0 190H256M70 0V256M200 0V256" stroke="#fff" stroke-width="10"/></svg>"""


@contextmanager
def launch_chromium(logs_requests=False):
    webdriver = pytest.importorskip("selenium.webdriver")
    browser_path, driver_path = shutil.which("chromium"), shutil.which("chromedriver")
    if not (browser_path and driver_path):
        pytest.skip("chromium and chromedriver are not installed")
    options = webdriver.ChromeOptions()
    options.binary_location = browser_path
    options.set_capability(
        "goog:loggingPrefs", {"browser": "SEVERE", "performance": "INFO" if logs_requests else "OFF"}
    )
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0
    for flag in CHROMIUM_FLAGS + ["--no-sandbox"] * is_root:
        options.add_argument(flag)
    with webdriver.Chrome(options=options, service=webdriver.ChromeService(driver_path)) as browser:
        yield browser


def set_viewport_size(browser, size):
    metrics = {"width": size[0], "height": size[1], "deviceScaleFactor": 1, "mobile": size != LAPTOP_VIEWPORT}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)


@contextmanager
def serve_tiles(select_status=lambda attempt_count: 200, allows_cors=False):
    """Yield the tile URL template and a Counter of the GET requests for each (z, x, y).

    `select_status` maps a tile's request count to the HTTP status code, or to None for no response.
    """
    request_counts = Counter()
    is_stopping = threading.Event()

    class TileRequestHandler(BaseHTTPRequestHandler):
        def do_HEAD(self):
            tile = tuple(map(int, self.path.strip("/").split("/")))
            request_counts[tile] += self.command == "GET"
            status = select_status(request_counts[tile])
            if status is None:
                is_stopping.wait()
                return
            self.send_response(status)
            self.send_header("Content-Type", "image/svg+xml")
            if allows_cors:
                self.send_header("Access-Control-Allow-Origin", "*")
            self.end_headers()
            if status == 200 and self.command == "GET":
                self.wfile.write(TILE_SVG)

        do_GET = do_HEAD

        def log_message(self, *arguments):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), TileRequestHandler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}/{{z}}/{{x}}/{{y}}", request_counts
        finally:
            is_stopping.set()
            server.shutdown()
