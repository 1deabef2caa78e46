"""Smoke test: a short flowgraph with every block, which prints its result or exits with the cause of the failure."""

import inspect
import sys
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pmt
from gnuradio import blocks, gr

from .. import _BLOCKS
from ..web.document import load_leaflet

CHANNEL_COUNT, SNAPSHOT_COUNT, FRAME_COUNT = 4, 1024, 8
# Source angle, and the error allowed in each frame's estimate.
ANGLE_DEG, TOLERANCE_DEG = 20.0, 0.5
# Each block receives those of these arguments that it requires.
_REQUIRED_ARGUMENTS = {"num_channels": CHANNEL_COUNT, "num_snapshots": SNAPSHOT_COUNT, "sample_rate": 1e6}
_ARGUMENTS_BY_BLOCK: dict[str, dict[str, Any]] = {
    "map_feed": {"name": "Smoke test", "http": None},
    "scanner": {"frequencies_hz": [433e6]},
    "station": {"latitude": 52.0, "longitude": 4.0},
    "ula_source": {"angles_deg": [ANGLE_DEG], "snr_db": 20.0, "seed": 1},
}
# Libraries that a block loads only when it first needs them.
_LIBRARY_LOADERS = {"locator": lambda: import_module("geographiclib.geodesic"), "map_feed": load_leaflet}


def main() -> None:
    """Run every block on one simulated source, and exit with an error if a block fails or an estimate is wrong."""
    has_qt = bool(find_spec("PyQt5") or find_spec("PyQt6"))
    if has_qt:
        from ..qt.binding import QApplication

        _application = QApplication(["mskai", "-platform", "offscreen"])
    with TemporaryDirectory() as directory:
        blocks_by_name = _create_blocks([name for name in _BLOCKS if has_qt or name != "doa_display"], Path(directory))
        angles_deg = _run_flowgraph(blocks_by_name)
    if len(angles_deg) != FRAME_COUNT or any(abs(angle_deg - ANGLE_DEG) > TOLERANCE_DEG for angle_deg in angles_deg):
        rounded_deg = [round(angle_deg, 1) for angle_deg in angles_deg]
        sys.exit(f"expected {FRAME_COUNT} bearings near {ANGLE_DEG:g} degrees, but got {rounded_deg}")
    print(
        f"{len(blocks_by_name)} blocks ran{'' if has_qt else ' (not doa_display, which needs PyQt)'}, and "
        f"a simulated source at {ANGLE_DEG:g} degrees was found at {sum(angles_deg) / FRAME_COUNT:.2f}"
    )


def _create_blocks(names: list[str], output_directory: Path) -> dict[str, Any]:
    """Construct the blocks `names`, and exit with a list of all that fail."""
    blocks_by_name, failures = {}, []
    required_arguments = _REQUIRED_ARGUMENTS | {"path": output_directory / "bearings.jsonl"}
    for name in names:
        try:
            if name in _LIBRARY_LOADERS:
                _LIBRARY_LOADERS[name]()
            block_class = getattr(import_module(f"..blocks.{name}", __package__), name)
            arguments = {
                key: required_arguments[key]
                for key, parameter in inspect.signature(block_class).parameters.items()
                if key in required_arguments and parameter.default is parameter.empty
            }
            blocks_by_name[name] = block_class(**arguments | _ARGUMENTS_BY_BLOCK.get(name, {}))
        except Exception as error:
            failures.append(f"block {name} ({type(error).__name__}: {error})")
    if failures:
        sys.exit("; ".join(failures))
    return blocks_by_name


def _run_flowgraph(blocks_by_name: dict[str, Any]) -> list[float]:
    """Connect each stream input to the source and each `doa` input to the station, and return the estimated angles."""
    top_block, message_store = gr.top_block(), blocks.message_debug()
    source, estimator, station = (blocks_by_name[name] for name in ("ula_source", "doa_estimator", "station"))
    heads = [blocks.head(gr.sizeof_gr_complex, FRAME_COUNT * SNAPSHOT_COUNT) for _ in range(CHANNEL_COUNT)]
    for channel, head in enumerate(heads):
        top_block.connect((source, channel), head)
    for block in blocks_by_name.values():
        if block.input_signature().min_streams():
            for channel, head in enumerate(heads):
                top_block.connect(head, (block, channel))
            for channel in range(block.output_signature().min_streams()):
                top_block.connect((block, channel), blocks.null_sink(gr.sizeof_gr_complex))
        if "doa" in pmt.to_python(block.message_ports_in()):
            top_block.msg_connect(estimator if block is station else station, "doa", block, "doa")
    top_block.msg_connect(estimator, "angle", message_store, "store")
    top_block.run()
    return [pmt.to_double(pmt.cdr(message_store.get_message(index))) for index in range(message_store.num_messages())]


if __name__ == "__main__":
    main()
