"""Measures the beamformer's gain, null depth and CPU load on a KrakenSDR's UCA, in about half a minute.

Usage: python benchmarks/beamformer.py [--trials 200]
"""

import argparse
import time

import numpy as np
from gnuradio import blocks, gr, mskai
from gnuradio.mskai.core.simulation import draw_circular_gaussian
from gnuradio.mskai.messages.reports import parse_bearing_report
from gnuradio.mskai.stream.beamformer.beamformer import StreamBeamformer

CENTER_FREQ_HZ, SAMPLE_RATE_HZ = 433.92e6, 2.4e6
UCA_OPTIONS = {"geometry": "ring", "radius_m": 0.2, "center_freq": CENTER_FREQ_HZ}
FRAME_LENGTH, SNR_DB = 4096, 20
# Name, and the interferer's angle and level relative to the target.
SCENES = [
    ("Alone", None, 0),
    ("Equal, 60° away", 60, 0),
    ("20 dB stronger, 60° away", 60, 20),
    ("Equal, 20° away", 20, 0),
]


def compute_steering_matrix(angles_deg: list[float]) -> np.ndarray:
    phase = 2 * np.pi * UCA_OPTIONS["radius_m"] * CENTER_FREQ_HZ / 299_792_458
    return np.exp(1j * phase * np.cos(np.radians(np.arange(0, 360, 72)[:, None] - angles_deg)))


def run_trial(
    rng: np.random.Generator, separation_deg: float | None, level_db: float, has_channel_errors: bool
) -> list[float]:
    """Return the target gain, the SNR gain over the mean element and the interferer rejection, all in dB."""
    angle_deg = rng.uniform(-180, 180)
    steering_matrix = compute_steering_matrix(
        [angle_deg] if separation_deg is None else [angle_deg, angle_deg + separation_deg]
    )
    errors = 10 ** (0.5 * has_channel_errors * rng.normal(size=5) / 20) * np.exp(
        1j * np.radians(3 * has_channel_errors * rng.normal(size=5))
    )
    amplitudes = 10 ** (np.array([SNR_DB, SNR_DB + level_db])[: steering_matrix.shape[1], None] / 20)
    received = steering_matrix @ (amplitudes * draw_circular_gaussian(rng, len(amplitudes), FRAME_LENGTH))
    samples = errors[:, None] * (received + draw_circular_gaussian(rng, 5, FRAME_LENGTH))

    beamformer = StreamBeamformer(5, angle_deg + rng.uniform(-5, 5), None, UCA_OPTIONS, print)
    beamformer.update_weights(
        [
            parse_bearing_report(convert_arrays_to_lists(message))
            for message in mskai.analyse(samples, FRAME_LENGTH, "auto", **UCA_OPTIONS)
        ]
    )
    beamformer.combine_channels(
        samples.astype(np.complex64), np.empty(FRAME_LENGTH, np.complex64)
    )  # Completes the crossfade.
    weights = np.empty(5, np.complex64)
    beamformer.combine_channels(np.diag(errors).astype(np.complex64), weights)
    target_gain, *interferer_gains = np.abs(weights @ steering_matrix) ** 2
    ratios = [
        target_gain,
        target_gain / np.sum(np.abs(weights) ** 2),
        target_gain / interferer_gains[0] if interferer_gains else np.nan,
    ]
    return list(10 * np.log10(ratios))


def convert_arrays_to_lists(message: dict) -> dict:
    return {key: value.tolist() if isinstance(value, np.ndarray) else value for key, value in message.items()}


def print_gain_table(trial_count: int) -> None:
    print("| Interferer | Channels | Gain, dB: median, worst | SNR gained, dB: median, worst tenth |", end="")
    print(" Rejection, dB: median, worst tenth |\n|---|---|---|---|---|")
    for name, separation_deg, level_db in SCENES:
        for has_channel_errors in False, True:
            rng = np.random.default_rng(1)
            gain, snr, rejection = np.transpose(
                [run_trial(rng, separation_deg, level_db, has_channel_errors) for _ in range(trial_count)]
            )
            depth = f"{np.median(rejection):.0f}, {np.percentile(rejection, 10):.0f}" if separation_deg else ""
            print(
                f"| {name} | {'0.5 dB, 3°' if has_channel_errors else 'Ideal'} "
                f"| {np.median(gain):.1f}, {gain[np.abs(gain).argmax()]:.1f} "
                f"| {np.median(snr):.1f}, {np.percentile(snr, 10):.1f} | {depth} |"
            )


class TimedBeamformer(mskai.beamformer):
    """Records the CPU time of its thread, including scheduler overhead and message handling."""

    cpu_time_s = 0.0

    def work(self, input_items, output_items):
        self.cpu_time_s = time.thread_time()
        return super().work(input_items, output_items)


def measure_cpu_load(packet_samples: int, frame_length: int, duration_s: float = 3) -> float:
    """Return the beamformer's CPU seconds per second of stream, with a throttled source and an estimator."""
    rng, top = np.random.default_rng(1), gr.top_block()
    samples = 10 * compute_steering_matrix([20, 80]) @ draw_circular_gaussian(rng, 2, 2**17) + draw_circular_gaussian(
        rng, 5, 2**17
    )
    throttle, channels = blocks.throttle(gr.sizeof_gr_complex * 5, SAMPLE_RATE_HZ), blocks.vector_to_streams(8, 5)
    throttle.set_max_noutput_items(packet_samples)
    head = blocks.head(gr.sizeof_gr_complex * 5, round(duration_s * SAMPLE_RATE_HZ))
    top.connect(blocks.vector_source_c(samples.T.ravel(), True, 5), head, throttle, channels)
    estimator = mskai.doa_estimator(5, frame_length, 2, sample_rate=SAMPLE_RATE_HZ, **UCA_OPTIONS)
    beamformer = TimedBeamformer(5, 20, **UCA_OPTIONS)
    for channel in range(5):
        top.connect((channels, channel), (estimator, channel))
        top.connect((channels, channel), (beamformer, channel))
    top.msg_connect(estimator, "doa", beamformer, "doa")
    top.connect(beamformer, blocks.null_sink(gr.sizeof_gr_complex))
    top.run()
    return beamformer.cpu_time_s / duration_s


def print_cpu_load_table() -> None:
    print("\n| 5 x 2.4 MS/s | Bearings a second | CPU load |\n|---|---|---|")
    for frame_length in 65536, 1024:
        print(
            f"| In packets of 1024 | {SAMPLE_RATE_HZ / frame_length:.0f} | "
            f"{measure_cpu_load(1024, frame_length):.3f} |",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--trials", type=int, default=200, help="random scenes for each row")
    print_gain_table(parser.parse_args().trials)
    print_cpu_load_table()


if __name__ == "__main__":
    main()
