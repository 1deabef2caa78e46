"""The tables of accuracy.py on arrays and receivers with errors, simulated and recorded."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
from gnuradio.mskai import core

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests import captures, faults

RECOMMENDED_OPTIONS = {"forward_backward": True, "refine": True}
UCA_OPTIONS = {"geometry": "ring", "spacing": 0.33}
# Resource limit: clipping is simulated per sample, which is slow for long frames.
FAULT_SNAPSHOT_COUNT = 1024
LEGEND = (
    "Each cell: percent of frames with a primary bearing / outliers among those / of errors within two uncertainty_deg."
)
FAULT_ARRAYS = {
    "ULA of 4": (4, 1, {}),
    "ULA of 8": (8, 1, {}),
    "ULA of 5, two sources": (5, 2, {}),
    "UCA of 5": (5, 1, UCA_OPTIONS),
}
MULTIPATH_ARRAYS = {
    "UCA of 5": (5, UCA_OPTIONS),
    "UCA of 8": (8, UCA_OPTIONS),
    "ULA of 4": (4, {}),
    "ULA of 8": (8, {}),
}
# Name, number of sources, simulation function.
MULTIPATH_SCENES = [
    *[
        (f"A reflection at {level} dB", 1, partial(faults.simulate_multipath, level_db=level))
        for level in (-10, -6, -3)
    ],
    ("Two sources, each with a reflection at -10 dB", 2, partial(faults.simulate_multipath, level_db=-10)),
    ("45° above the horizon", 1, partial(faults.simulate_elevated_sources, elevation_deg=45)),
    ("Random phases, gains within 0.5 dB", 1, faults.simulate_lost_calibration),
    ("Random phases, gains within 1.5 dB", 1, partial(faults.simulate_lost_calibration, gain_db=1.5)),
]
# Each rule's function in core.quality, and a stub that disables it.
ABLATIONS = {
    "model_error.compute_structured_error_variance": lambda residual, independent, _: independent,
    "model_error.compute_unresolved_source_variance": lambda *_: 0.0,
    "model_error._estimate_ula_phase_variance": lambda residual: np.zeros(len(residual.rank)),
    "spurious._detect_split_sources": lambda _: (False, False),
    "spurious._has_non_plane_wave_signal": lambda *_: False,
    "distortion.detect_receiver_distortion": lambda *_: False,
    "array_mismatch.find_mutual_coupling_frames": lambda *_: [],
    "array_mismatch.detect_geometry_mismatch": lambda residual, _: np.zeros(len(residual.rank), bool),
    "validity.compute_validity_log_odds": lambda residual, *_: np.full(residual.residual_fractions.shape, -1.0),
}
# Name, M, SNR of each source, simulation function.
IDEAL_ARRAY_SCENES = [
    ("One source", 4, [20], faults.simulate_ideal_array),
    ("Two sources", 5, [10, 10], faults.simulate_ideal_array),
    ("A source and its echo", 4, [20, 14], faults.simulate_coherent_sources),
    ("One source 24 dB below another", 4, [40, 16], faults.simulate_ideal_array),
    ("A faint source near the noise", 4, [20, 0], faults.simulate_ideal_array),
    ("Three unequal sources", 5, [20, 10, 5], faults.simulate_ideal_array),
    ("Three unequal sources", 4, [20, 10, 5], faults.simulate_ideal_array),
]
OPTION_SETS = {
    "`forward_backward`": (1, {"forward_backward": True}),
    "`refine`": (1, {"refine": True}),
    '`"auto"`, `refine`': ("auto", {"refine": True}),
    '`"auto"`, `forward_backward`, `refine`': ("auto", RECOMMENDED_OPTIONS),
}


def print_header(*titles: str) -> None:
    print_row(titles)
    print("|---" * len(titles) + "|")


def print_row(cells: Iterable[object]) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def format_value(value: float, template: str) -> str:
    return "-" if np.isnan(value) else template.format(value)


def format_metrics(metrics: faults.AccuracyMetrics) -> str:
    coverage = format_value(100 * metrics.coverage_fraction, "{:.0f}")
    return f"{100 * metrics.primary_fraction:.0f} / {100 * metrics.outlier_fraction:.1f} / {coverage}"


def evaluate_scene(scene: faults.FaultScene, covariance: np.ndarray, **options: object) -> faults.AccuracyMetrics:
    result = core.estimate_covariance(covariance, "auto", scene.snapshot_count, **scene.array | options)
    return faults.compute_accuracy_metrics(result, scene.angles_deg)


def print_random_error_table(trial_count: int) -> None:
    errors = {"0.3 dB, 2°": (2, 0.3), "0.75 dB, 5°": (5, 0.75), "1.5 dB, 10°": (10, 1.5), "5° alone": (5, 0)}
    print_header("M", "Sources", *errors, "Median uncertainty / RMS error")
    for channel_count, source_count in (4, 1), (4, 2), (4, 3), (5, 2), (8, 1), (8, 3), (16, 1), (16, 3):
        scene = faults.make_random_scene(channel_count, source_count, trial_count)
        covariances = (faults.simulate_gain_phase_errors(scene, *error_levels) for error_levels in errors.values())
        all_metrics = [
            faults.compute_accuracy_metrics(
                core.estimate_covariance(covariance, source_count, scene.snapshot_count), scene.angles_deg
            )
            for covariance in covariances
        ]
        ratios = [metrics.median_uncertainty_deg / metrics.rms_error_deg for metrics in all_metrics]
        print_row(
            [channel_count, source_count, *map(format_metrics, all_metrics), f"{min(ratios):.1f} to {max(ratios):.1f}"]
        )
    print("\n" + LEGEND)


def simulate_fault_frames(name: str, trial_count: int) -> Iterator[tuple[faults.FaultScene, np.ndarray]]:
    for channel_count, source_count, array in FAULT_ARRAYS.values():
        snr_db = 40 if name.startswith("IQ") else 20
        scene = faults.make_random_scene(
            channel_count, source_count, trial_count, snr_db=snr_db, snapshot_count=FAULT_SNAPSHOT_COUNT, array=array
        )
        yield scene, faults.FAULTS[name](scene)


def print_fault_table(trial_count: int) -> None:
    print_header("Fault", *FAULT_ARRAYS)
    for name in faults.FAULTS:
        print_row(
            [
                name,
                *(
                    format_metrics(evaluate_scene(*frames, **RECOMMENDED_OPTIONS))
                    for frames in simulate_fault_frames(name, trial_count)
                ),
            ]
        )
    print("\n" + LEGEND)


def print_multipath_table(trial_count: int) -> None:
    print_header("Scene", *MULTIPATH_ARRAYS)
    for name, source_count, simulate in MULTIPATH_SCENES:
        cells = []
        for channel_count, array in MULTIPATH_ARRAYS.values():
            scene = faults.make_random_scene(
                channel_count, source_count, trial_count, seed=19, snr_db=27, snapshot_count=200, array=array
            )
            if "horizon" in name and not array:
                cells.append("-")  # A ULA cannot distinguish elevation from azimuth.
                continue
            metrics = evaluate_scene(scene, simulate(scene), phase_error_deg=3)
            cells.append(f"{format_metrics(metrics)}, {metrics.median_uncertainty_deg:.0f}°")
        print_row([name, *cells])
    print("\n" + LEGEND, "Then the median uncertainty_deg.")


def print_ablation_table(trial_count: int) -> None:
    """Disable each quality test in turn. Each repeats the fault table, so this uses a fifth of the trials."""
    trial_count = -(-trial_count // 5)
    fault_frames = [frames for name in faults.FAULTS for frames in simulate_fault_frames(name, trial_count)]
    ring = faults.make_random_scene(5, 1, trial_count, array=UCA_OPTIONS)
    small_ring = faults.make_random_scene(4, 1, trial_count, array=UCA_OPTIONS | {"spacing": 0.2})
    close_pair, three_sources = (
        faults.make_fixed_scene(5, [10, 17], trial_count, snr_db=0),
        faults.make_fixed_scene(4, [-30, 0, 25], trial_count),
    )
    other_scenes = {
        "Ring, echo 6 dB down": (ring, faults.simulate_multipath(ring, -6)),
        "Ring, coupling of -12 dB": (ring, faults.simulate_mutual_coupling(ring, -12)),
        "Ring taken for a line": (
            replace(small_ring, array={"spacing": 0.2}),
            faults.simulate_gain_phase_errors(small_ring, 2, 0.3),
        ),
        "Two sources counted as one": (close_pair, faults.simulate_ideal_array(close_pair)),
        "Three sources on four, a drift": (
            three_sources,
            faults.simulate_channel_step(three_sources, [2, 3], gain_db=0, phase_deg=30),
        ),
    }
    print_header("Without", "All faults: primary, mean and maximum outliers", *other_scenes)
    for name in None, *ABLATIONS:
        with mock.patch(f"{core.__name__}.quality.{name}", ABLATIONS[name]) if name else nullcontext():
            all_metrics = [evaluate_scene(*frames, **RECOMMENDED_OPTIONS) for frames in fault_frames]
            cells = [format_metrics(evaluate_scene(*frames)).rsplit(" / ", 1)[0] for frames in other_scenes.values()]
        primary_percents, outlier_percents = (
            100 * np.array([(metrics.primary_fraction, metrics.outlier_fraction) for metrics in all_metrics]).T
        )
        print_row(
            [
                f"`{name}`" if name else "Nothing",
                f"{primary_percents.mean():.0f}, {outlier_percents.mean():.1f}, {outlier_percents.max():.0f}",
                *cells,
            ]
        )
    print("\nPercent of frames with a primary bearing / outliers among those.")


def print_ideal_array_table(trial_count: int) -> None:
    print_header("Scene", "M", "SNR, dB", "`spurious`", "Median `uncertainty_deg` / `std_deg`")
    for name, channel_count, snr_db, simulate in IDEAL_ARRAY_SCENES:
        scene = faults.make_random_scene(
            channel_count, len(snr_db), trial_count, snr_db=snr_db, snapshot_count=FAULT_SNAPSHOT_COUNT
        )
        result = core.estimate_covariance(simulate(scene), len(snr_db), scene.snapshot_count, **RECOMMENDED_OPTIONS)
        flagged = np.mean(["spurious" in flags for flags in result.flags])
        ratio = np.median(result.uncertainty_deg / result.std_deg)
        print_row([name, channel_count, str(snr_db).strip("[]"), f"{flagged:.1%}", f"{ratio:.2f}"])


def print_wrong_geometry_table(trial_count: int) -> None:
    print_header("M", "Spacing", "Ring taken for a line", "Line taken for a ring")
    for channel_count, spacing in (4, 0.2), (4, 0.45), (5, 0.2), (5, 0.45), (8, 0.33):
        cells = []
        for true_geometry, assumed_geometry in ("ring", "line"), ("line", "ring"):
            primary_fractions = []
            for source_count in 1, 2:
                scene = faults.make_random_scene(
                    channel_count, source_count, trial_count, array={"geometry": true_geometry, "spacing": spacing}
                )
                metrics = evaluate_scene(
                    scene, faults.simulate_gain_phase_errors(scene, phase_deg=2, gain_db=0.3), geometry=assumed_geometry
                )
                primary_fractions.append(f"{metrics.primary_fraction:.1%}")
            cells.append(" / ".join(primary_fractions))
        print_row([channel_count, spacing, *cells])
    print("\nFrames with a primary bearing, with one source / with two.")


def load_recordings() -> dict[str, captures.Capture]:
    return {
        "POWDER": captures.load_powder(),
        "Nordic, packets": captures.load_nordic_packets(),
        "Nordic, placements": captures.load_nordic_measurements(),
        "USRP X440": captures.load_x440(),
        "KerberosSDR": captures.load_kerberos(),
        "INESC UCA": captures.load_inesc(),
        "Microphones": captures.load_estick(),
        "NEC ULA": captures.load_nec_sweep("line"),
        "NEC UCA": captures.load_nec_sweep("ring"),
    }


def print_recording_table() -> None:
    print_header(
        "Recording",
        "Frames",
        "One source",
        "RMS error, median uncertainty",
        '`"auto"`',
        "RMS error, median uncertainty",
    )
    for name, capture in load_recordings().items():
        cells = []
        # Source enumeration needs more than one snapshot.
        for source_count in (1, "auto") if np.min(capture.snapshot_count) > 1 else (1,):
            metrics = capture.score_result(capture.estimate_doa(source_count))
            angles = (
                format_value(metrics.rms_error_deg, "{:.1f}°"),
                format_value(metrics.median_uncertainty_deg, "{:.1f}°"),
            )
            cells += format_metrics(metrics), ", ".join(angles)
        print_row([name, len(capture.covariance), *[*cells, "-", "-"][:4]])
    print("\n" + LEGEND)


def print_option_table() -> None:
    selected_captures = {
        name: capture for name, capture in load_recordings().items() if name.startswith(("POWDER", "Nordic", "NEC ULA"))
    }
    print_header("Options", *selected_captures)
    for name, (source_count, options) in OPTION_SETS.items():
        cells = []
        for capture in selected_captures.values():
            metrics = capture.score_result(capture.estimate_doa(source_count, **options))
            percents = 100 * np.array(
                [metrics.primary_fraction, metrics.outlier_fraction, metrics.extra_bearing_fraction]
            )
            cells.append(
                format_value(metrics.rms_error_deg, "{:.1f}°") + ", {:.0f} / {:.1f} / {:.0f}".format(*percents)
            )
        print_row([name, *cells])
    print(
        "\nEach cell: RMS error, and percent of frames with a primary bearing / outliers among those / with a "
        "second one."
    )


def print_calibration_table() -> None:
    sweeps = {
        "Nordic, first ULA": captures.load_nordic_measurements([0]),
        "Nordic, second ULA": captures.load_nordic_measurements([1]),
        "USRP X440": captures.load_x440(),
        "KerberosSDR": captures.load_kerberos(),
        "NEC ULA": captures.load_nec_sweep("line"),
        "NEC UCA": captures.load_nec_sweep("ring"),
    }
    print_header(
        "Sweep", "None", "At the angle nearest 0°", "At any one angle, median", "Angles at which the error grows"
    )
    for name, sweep in sweeps.items():
        references = np.unique(sweep.true_deg)
        before, after = np.transpose([_evaluate_calibration(sweep, angle) for angle in references])
        nearest = np.abs(references).argmin()
        errors = before[nearest], after[nearest], np.median(after)
        print_row([name, *(f"{error:.1f}°" for error in errors), f"{np.sum(after > before)} of {len(references)}"])
    print("\nRMS error at the other angles, flagged or not, after calibrating over the air on a source at one angle.")


def _evaluate_calibration(sweep: captures.Capture, angle_deg: float) -> tuple[float, float]:
    """Return the RMS error at the other angles, before and after calibration on a source at `angle_deg`."""
    is_reference = sweep.true_deg == angle_deg
    measured_response = np.linalg.eigh(sweep.covariance[is_reference].mean(0))[1][:, -1:]
    array = {"geometry": sweep.geometry, "spacing": np.mean(sweep.spacing)}
    ideal_response = faults.make_fixed_scene(
        len(measured_response), [angle_deg], frames=1, array=array
    ).compute_source_responses()[0]
    calibrated = replace(
        sweep, covariance=sweep.covariance * faults.compute_outer_product(ideal_response / measured_response)
    )
    before, after = (
        faults.compute_nearest_errors_deg(capture.estimate_doa(), sweep.true_deg[:, None])[~is_reference]
        for capture in (sweep, calibrated)
    )
    return np.sqrt(np.mean(before**2)), np.sqrt(np.mean(after**2))
