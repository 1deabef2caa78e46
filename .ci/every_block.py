"""Compile a flowgraph with every block in grc/, and run it until its map feed serves a fix. Run with GRC's Python."""

import json
import os
import subprocess
import sys
import time
from importlib import import_module
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import yaml
from PyQt5.QtWidgets import QApplication

from tests.companion import make_minimal_grc_environment

DEFINITIONS_DIRECTORY = Path(__file__).resolve().parents[1] / "grc"
CHANNEL_COUNT = 4  # the default of every definition
TIMEOUT_S = 60
STATES = {"coordinate": [0, 0], "rotation": 0, "state": "enabled"}
# All other fields keep their defaults. The bearings of the two stations cross about 1.5 km to the north.
PARAMETERS = {
    "map_feed": {"http": "127.0.0.1:0"},
    "station": {"latitude": "52.0", "longitude": "4.0"},
    "second_station": {"latitude": "52.0", "longitude": "4.03", "heading_deg": "300"},
}


def create_block(name: str, block_id: str, **parameters: str) -> dict:
    """Return the entry of one block in a flowgraph file."""
    return {"name": name, "id": block_id, "parameters": parameters | PARAMETERS.get(name, {}), "states": STATES}


def list_stream_ports(ports: list[dict]) -> list[str]:
    """Return the indices of the stream ports among a definition's `ports`."""
    count = sum(CHANNEL_COUNT if "multiplicity" in port else 1 for port in ports if port["domain"] == "stream")
    return [str(index) for index in range(count)]


def create_flowgraph() -> dict:
    """Connect each stream input to the source, each output to a null sink, and each report input to a station."""
    blocks = [create_block("samp_rate", "variable", value="100e3"), create_block("second_station", "mskai_station")]
    connections = [
        ["doa_estimator", "doa", "second_station", "doa"],
        ["second_station", "doa", "locator", "doa"],
        ["locator", "fix", "map_feed", "fix"],
    ]
    for path in sorted(DEFINITIONS_DIRECTORY.glob("*.block.yml")):
        definition = yaml.safe_load(path.read_text(encoding="utf-8"))
        name, inputs = definition["id"].removeprefix("mskai_"), definition.get("inputs", [])
        blocks.append(create_block(name, definition["id"]))
        connections += [["ula_source", port, name, port] for port in list_stream_ports(inputs)]
        for port in list_stream_ports(definition.get("outputs", [])):
            blocks.append(create_block(f"{name}_sink_{port}", "blocks_null_sink"))
            connections.append([name, port, f"{name}_sink_{port}", "0"])
        sender = "doa_estimator" if name == "station" else "station"
        connections += [
            [sender, port["id"], name, port["id"]] for port in inputs if port.get("id") in ("doa", "status")
        ]
    options = {
        "parameters": {"id": "generated", "generate_options": "qt_gui", "output_language": "python"},
        "states": STATES,
    }
    return {"options": options, "blocks": blocks, "connections": connections, "metadata": {"file_format": 1}}


def main() -> None:
    """Exit with an error unless the flowgraph compiles, runs, and serves the map page and a fix."""
    Path("generated.grc").write_text(yaml.safe_dump(create_flowgraph()), encoding="utf-8")
    environment = os.environ | make_minimal_grc_environment([Path("generated.grc")], Path.cwd())
    subprocess.run(["grcc", "generated.grc"], check=True, env=environment)
    sys.path.insert(0, "")
    application = QApplication(["every_block", "-platform", "offscreen"])
    flowgraph = import_module("generated").generated()
    flowgraph.start()
    flowgraph.show()
    opener, url = build_opener(ProxyHandler({})), f"http://{flowgraph.map_feed.http_address}"
    try:
        deadline_s = time.monotonic() + TIMEOUT_S
        while not json.load(opener.open(f"{url}/fixes.geojson", timeout=TIMEOUT_S))["features"]:
            assert time.monotonic() < deadline_s, f"the map feed served no fix within {TIMEOUT_S} s"
            application.processEvents()
            time.sleep(0.1)
        assert b"Leaflet" in opener.open(url, timeout=TIMEOUT_S).read()
    finally:
        flowgraph.stop()
        flowgraph.wait()
    print(f"Every block ran under {sys.executable}")


if __name__ == "__main__":
    main()
