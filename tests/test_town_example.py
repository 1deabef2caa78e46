"""The example that `./run town` starts, run as a subprocess."""

import json
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

from gnuradio import gr  # noqa: F401  (without GNU Radio, this file is skipped)
from gnuradio.mskai.navigation.geodesy import Position

from tests.loopback import fetch_page

EXAMPLE = Path(__file__).parents[1] / "examples/town.py"


def test_town_example_serves_fix_near_true_position():
    command = [sys.executable, EXAMPLE, "--http", "127.0.0.1:0", "--speed", "1000"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            output = ""
            while "Ctrl-C" not in output:
                output += next(process.stdout)
            address = re.search(r"http://(\S+)/", output)[1]
            true_positions = [
                Position(*map(float, coordinates)) for coordinates in re.findall(r"is at ([\d.]+), ([\d.]+)\.", output)
            ]
            time.sleep(0.5)
            assert "<title>Simulated town</title>" in fetch_page(address, "/")[1]
            while not (features := json.loads(fetch_page(address, "/fixes.geojson")[1])["features"]):
                time.sleep(0.2)
            process.send_signal(signal.SIGTERM)
            assert "Traceback" not in process.communicate(timeout=60)[0]
        finally:
            process.kill()
    assert process.returncode == 0
    longitude, latitude = features[0]["geometry"]["coordinates"]
    assert (
        min(map(Position(latitude, longitude).compute_distance_m, true_positions))
        < features[0]["properties"]["major_m"]
    )
