"""Counts the tracks and summary rows per transmitter, on a 5-element UCA with the Kraken example's options.

Usage: python benchmarks/transmissions.py {scenes,town,summary} [--seeds 1 2 3]
"""

import argparse
import sys
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import town
from gnuradio.mskai.messages.reports import BearingReport, StatusReport
from gnuradio.mskai.stream.estimator import StreamEstimator
from gnuradio.mskai.stream.settings import EstimatorSettings
from gnuradio.mskai.tracking.summary import TransmissionSummarizer
from gnuradio.mskai.tracking.tracker import Tracker
from gnuradio.mskai.util.angles import wrap_signed_deg

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.crowds import FRAME_LENGTH, SAMPLE_RATE_HZ, WidebandScene
from tests.random_crowds import CENTER_FREQ_HZ, ESTIMATOR_OPTIONS, UCA_POSITIONS

# The example's frame duration at a lower sample rate, for scenes that last seconds.
NARROWBAND_RATE_HZ, NARROWBAND_FRAME_LENGTH = 75e3, 2048
NARROWBAND_OPTIONS = {"sample_rate": NARROWBAND_RATE_HZ, "num_snapshots": NARROWBAND_FRAME_LENGTH}
# Takes a seed. Returns the scene, its transmitters' angles and overrides of the estimator's options.
SceneFactory = Callable[[int], tuple[WidebandScene, list[float], dict[str, Any]]]


def make_wideband_scene(seed: int, frame_count: int = 12) -> WidebandScene:
    return WidebandScene(seed, length=frame_count * FRAME_LENGTH, center_freq=CENTER_FREQ_HZ, positions=UCA_POSITIONS)


def make_narrowband_scene(seed: int, duration_s: float, positions: np.ndarray = UCA_POSITIONS) -> WidebandScene:
    length = round(duration_s * NARROWBAND_RATE_HZ / NARROWBAND_FRAME_LENGTH) * NARROWBAND_FRAME_LENGTH
    return WidebandScene(seed, length=length, rate=NARROWBAND_RATE_HZ, center_freq=CENTER_FREQ_HZ, positions=positions)


def generate_fm_voice(scene: WidebandScene) -> np.ndarray:
    return scene.modulate_frequency(1.5e3 * scene.generate_voice())


def draw_separated_angles(scene: WidebandScene, count: int) -> list[float]:
    """Draw up to three random angles, at least 60 degrees apart."""
    first = scene.rng.uniform(-180, 180)
    return [wrap_signed_deg(first + 120 * index + scene.rng.uniform(-30, 30)) for index in range(count)]


def make_multipath_scene(seed: int) -> tuple[WidebandScene, list[float], dict[str, Any]]:
    scene = make_narrowband_scene(seed, 5.5)
    angle, waveform = (
        scene.rng.uniform(-180, 180),
        generate_fm_voice(scene) * (scene.times_s < scene.rng.uniform(2, 2.5)),
    )
    scene.add_waveform(waveform, 15e3, 12.5e3, 28, angle).add_waveform(
        waveform, 15e3 + 1, 12.5e3, 18, angle + scene.rng.uniform(30, 330)
    )
    return scene, [angle], NARROWBAND_OPTIONS


def make_fsk_factory(baud: float) -> SceneFactory:
    def make_scene(seed: int) -> tuple[WidebandScene, list[float], dict[str, Any]]:
        scene = make_wideband_scene(seed)
        (angle,) = draw_separated_angles(scene, 1)
        tones = scene.modulate_frequency(50e3 * scene.generate_symbols(baud))
        return scene.add_waveform(tones, 3e5, 12.5e3, scene.rng.uniform(12, 30), angle), [angle], {}

    return make_scene


def make_splatter_scene(seed: int) -> tuple[WidebandScene, list[float], dict[str, Any]]:
    scene = make_wideband_scene(seed)
    angles = draw_separated_angles(scene, 3)
    scene.add_waveform((1 + scene.generate_symbols(5000)) / 2**0.5, 2e5, SAMPLE_RATE_HZ, 25, angles[0])
    for offset_hz, angle in zip((3.5e5, -1e5), angles[1:], strict=True):
        scene.add_waveform(generate_fm_voice(scene), offset_hz, 12.5e3, scene.rng.uniform(10, 20), angle)
    return scene, angles, {}


def make_burst_scene(seed: int) -> tuple[WidebandScene, list[float], dict[str, Any]]:
    scene = make_wideband_scene(seed, 4)
    (angle,) = draw_separated_angles(scene, 1)
    data = scene.modulate_frequency(2e3 * scene.generate_symbols(4800)) * scene.generate_pulse(
        round(0.007 * SAMPLE_RATE_HZ)
    )
    return scene.add_waveform(data, 3e5, 12.5e3, 20, angle), [angle], {}


def make_tdma_scene(seed: int) -> tuple[WidebandScene, list[float], dict[str, Any]]:
    scene = make_wideband_scene(seed, 8)
    angles, slots = draw_separated_angles(scene, 3), (scene.times_s / 120e-6).astype(int)
    slot_owners = scene.rng.integers(0, 6, slots[-1] + 1)[slots]
    for index, angle in enumerate(angles):
        scene.add_waveform(scene.generate_symbols(1e6) * (slot_owners == index), 0, 2e6, 20, angle)
    return scene, angles, {}


def make_elevated_scene(seed: int) -> tuple[WidebandScene, list[float], dict[str, Any]]:
    # For a planar array, elevation is equivalent to scaling the positions by its cosine.
    scene = make_narrowband_scene(seed, 1, UCA_POSITIONS * np.cos(np.radians(45)))
    (angle,) = draw_separated_angles(scene, 1)
    return scene.add_waveform(generate_fm_voice(scene), 15e3, 12.5e3, 28, angle), [angle], NARROWBAND_OPTIONS


SCENES: dict[str, SceneFactory] = {
    "Two seconds of voice, with a reflection at -10 dB with a Doppler shift of 1 Hz": make_multipath_scene,
    "2-FSK at 2400 baud and 12 to 30 dB, tones 100 kHz apart": make_fsk_factory(2400),
    "The same at 10000 baud": make_fsk_factory(10_000),
    "Unfiltered on-off keying 25 dB above the span's noise, and two voices in its splatter": make_splatter_scene,
    "One burst of 7 ms at 20 dB": make_burst_scene,
    "Three stations that alternate in bursts of 120 microseconds": make_tdma_scene,
    "A transmitter 45 degrees above the ring": make_elevated_scene,
    "Noise alone, for 10 s": lambda seed: (make_narrowband_scene(seed, 10), [], NARROWBAND_OPTIONS),
}


def run_estimator(scene: WidebandScene, options: dict[str, Any]) -> list[BearingReport | StatusReport]:
    estimator = StreamEstimator(EstimatorSettings(**ESTIMATOR_OPTIONS | options), lambda warning: None)
    return list(estimator.process_samples(scene.apply_channel_errors().synthesize_samples()))


def run_tracker(reports: Iterable[BearingReport | StatusReport]) -> list[BearingReport]:
    tracker = Tracker()
    outputs = [*(output for report in reports for output in tracker.process_report(report)), *tracker.flush()]
    return [output for output in outputs if isinstance(output, BearingReport)]


def print_scene_table(seeds: list[int]) -> None:
    print("| Scene | Runs with one track for each transmitter, and no other | A track's worst error |\n|---|---|---|")
    for name, make_scene in SCENES.items():
        correct_count, max_error_deg = 0, 0.0
        for seed in seeds:
            scene, angles, options = make_scene(seed)
            emitter_by_track = {}
            for report in run_tracker(run_estimator(scene, options)):
                errors = [abs(wrap_signed_deg(report.angles_deg[0] - angle)) for angle in angles] or [180.0]
                emitter_by_track[report.track_id], max_error_deg = (
                    int(np.argmin(errors)),
                    max(max_error_deg, min(errors)),
                )
            correct_count += sorted(emitter_by_track.values()) == list(range(len(angles)))
        print(f"| {name} | {correct_count} of {len(seeds)} | {max_error_deg:.1f}° |", flush=True)


def print_town_table(seeds: list[int]) -> None:
    print(
        "| Transmitter | One track, within 10° | Within 2 sigma | Median error | Median sigma | Tracks | "
        "Transmissions |"
    )
    print("|---" * 7 + "|")
    counts: dict[str, Counter[str]] = defaultdict(Counter)
    errors = defaultdict(list)
    for seed in seeds:
        drive = town.simulate_drive(seed)
        reports = run_tracker(drive.reports)
        for index, transmitter in enumerate(drive.town.transmitters):
            transmitter_reports, reports_by_step = (
                [output for output in reports if drive.find_transmitter_index(output) == index],
                defaultdict(list),
            )
            for report in transmitter_reports:
                reports_by_step[round(report.elapsed_s * 10)].append(report)
            counts[transmitter.name]["tracks"] += len({report.track_id for report in transmitter_reports})
            was_transmitting = False
            for step in range(1, round(10 * town.DRIVE_DURATION_S)):
                truth = drive.town.compute_ground_truth(index, step / 10)
                counts[transmitter.name]["transmissions"] += truth.is_transmitting and not was_transmitting
                was_transmitting = truth.is_transmitting
                if truth.is_transmitting and truth.has_line_of_sight:
                    bearings = [
                        (_compute_error_deg(report, truth), report.uncertainty_deg[0])
                        for report in reports_by_step[step]
                    ]
                    counts[transmitter.name].update(
                        line_of_sight=1, correct=len(bearings) == 1 and bearings[0][0] <= 10
                    )
                    errors[transmitter.name] += bearings
    for name, count in counts.items():
        error, uncertainty = np.array(errors[name]).T
        fractions = f"{count['correct'] / count['line_of_sight']:.0%} | {np.mean(error < 2 * uncertainty):.0%}"
        medians = f"{np.median(error):.1f}° | {np.median(uncertainty):.1f}°"
        print(f"| {name} | {fractions} | {medians} | {count['tracks']} | {count['transmissions']} |")


def _compute_error_deg(report: BearingReport, truth: Any) -> float:
    """Return the azimuth error, which includes heading errors, or the relative angle error if there is no heading."""
    if report.azimuth_deg:
        return abs(wrap_signed_deg(report.azimuth_deg[0] - truth.azimuth_deg))
    return abs(wrap_signed_deg(report.angles_deg[0] - truth.angle_deg))


def print_summary_counts(seeds: list[int]) -> None:
    """Summarize one minute per seed, in which two stations with multipath alternate on each of three channels."""
    count: Counter[str] = Counter()
    for seed in seeds:
        scene, truth = make_narrowband_scene(seed, 60), []
        for offset_hz in -25e3, 5e3, 25e3:
            start_s = scene.rng.uniform(0, 5)
            angles, waveform = draw_separated_angles(scene, 2), generate_fm_voice(scene)
            gates = np.zeros((2, len(waveform)), bool)
            while start_s < 55:
                duration_s = scene.rng.choice([0.01, scene.rng.uniform(0.1, 4)])
                gates[len(truth) % 2] |= (scene.times_s >= start_s) & (scene.times_s < start_s + duration_s)
                truth.append((start_s, CENTER_FREQ_HZ + offset_hz, angles[len(truth) % 2]))
                start_s += duration_s + scene.rng.uniform(1.7, 5)
            for angle, gate in zip(angles, gates, strict=True):
                snr_db, reflection_angle = scene.rng.uniform(20, 30), angle + scene.rng.uniform(30, 330)
                scene.add_waveform(waveform * gate, offset_hz, 12.5e3, snr_db, angle)
                scene.add_waveform(
                    waveform * gate, offset_hz, 12.5e3, snr_db - scene.rng.uniform(8, 15), reflection_angle
                )
        rows = list(TransmissionSummarizer().iter_transmissions(run_estimator(scene, NARROWBAND_OPTIONS)))
        count["rows"] += len(rows)
        for start_s, freq_hz, angle in truth:
            matching_rows = [
                row for row in rows if abs(row.start_s - start_s) < 0.3 and abs(row.freq_hz - freq_hz) < 5e3
            ]
            count.update(
                transmissions=1,
                once=len(matching_rows) == 1 and abs(wrap_signed_deg(matching_rows[0].angle_deg - angle)) < 20,
            )
    print(f"{count['transmissions']} transmissions gave {count['rows']} rows. {count['once']} have one correct row.")


def main() -> None:
    tables = {"scenes": print_scene_table, "town": print_town_table, "summary": print_summary_counts}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("table", choices=tables)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    arguments = parser.parse_args()
    tables[arguments.table](arguments.seeds)


if __name__ == "__main__":
    main()
