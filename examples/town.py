"""A drive through a simulated town, without an SDR or a GUI. The map at the printed address shows two transmitters."""

import argparse
import signal
import socket
import time
from contextlib import suppress

from gnuradio import blocks, gr, mskai
from gnuradio.mskai.simulation.town import Town

CHANNEL_COUNT = 5
SAMPLE_RATE_HZ, CENTER_FREQ_HZ = 50e3, 433.92e6
ARRAY_OPTIONS = {"geometry": "ring", "spacing": 0.34, "sample_rate": SAMPLE_RATE_HZ, "center_freq": CENTER_FREQ_HZ}
FRAME_LENGTH = 1350  # 27 ms
MAX_SAMPLES_PER_CALL = 16384  # Keeps the motion smooth on a computer that cannot reach the requested speed.


class TownDrive(gr.top_block):
    """The flowgraph from the simulated array to the map page."""

    def __init__(self, http_address: str, speed: float, seed: int) -> None:
        super().__init__("Town drive")
        self.array = mskai.ula_source(CHANNEL_COUNT, [], seed=seed, town=True, **ARRAY_OPTIONS)
        self.throttle = blocks.throttle(gr.sizeof_gr_complex, speed * SAMPLE_RATE_HZ)
        # Every fourth frame suffices for position fixes, and lets a slow computer run faster than real time.
        self.estimator = mskai.doa_estimator(
            CHANNEL_COUNT,
            FRAME_LENGTH,
            "auto",
            hop=4 * FRAME_LENGTH,
            bands="auto",
            refine=True,
            phase_error_deg=3,
            **ARRAY_OPTIONS,
        )
        self.station = mskai.station()
        self.locator = mskai.locator()
        self.tracker = mskai.doa_tracker()
        self.feed = mskai.map_feed("Simulated town", http_address, tiles=None)  # No map tiles exist for this town.

        self.connect((self.array, 0), self.throttle, (self.estimator, 0))
        for channel in range(1, CHANNEL_COUNT):
            self.connect((self.array, channel), (self.estimator, channel))
        self.msg_connect(self.array, "gps", self.station, "gps")
        for port in "doa", "status":
            self.msg_connect(self.estimator, port, self.station, port)
            self.msg_connect(self.station, port, self.locator, port)
            self.msg_connect(self.station, port, self.tracker, port)
            self.msg_connect(self.tracker, port, self.feed, port)
        self.msg_connect(self.locator, "fix", self.feed, "fix")


def main() -> None:
    """Run the drive until it is interrupted."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("--http", default="127.0.0.1:8081", help="where to serve the page; for a phone, 0.0.0.0:8081")
    parser.add_argument("--speed", type=float, default=2.0, help="simulation speed as a multiple of real time")
    parser.add_argument("--seed", type=int, default=1, help="random seed of the town")
    options = parser.parse_args()
    if not 0 < options.speed <= 1000:
        parser.error(f"--speed must be above 0 and at most 1000, got {options.speed}")
    try:
        drive = TownDrive(options.http, options.speed, options.seed)
    except (OSError, ValueError) as error:
        parser.exit(1, f"{parser.prog}: {error}\n")

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    drive.start(MAX_SAMPLES_PER_CALL)
    with suppress(KeyboardInterrupt):
        for transmitter in Town(options.seed).transmitters:
            freq_mhz = (CENTER_FREQ_HZ + transmitter.offset_hz) / 1e6
            latitude, longitude = transmitter.position
            print(f"The {transmitter.name} transmitter, on {freq_mhz:.3f} MHz, is at {latitude:.5f}, {longitude:.5f}.")
        address = drive.feed.http_address.replace("0.0.0.0", f"{socket.gethostname()}.local")
        print(f"Open http://{address}/ to see the map. Press Ctrl-C to stop.", flush=True)
        while True:
            time.sleep(1)
    drive.stop()
    drive.wait()


if __name__ == "__main__":
    main()
