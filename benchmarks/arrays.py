"""Measures the accuracy of UCAs, arbitrary arrays and measured responses, against the CRB and on recordings.

Usage: python benchmarks/arrays.py [--trials 500]

Recordings are read from the directory that MSKAI_RECORDINGS names, and skipped if it is not set.
"""

import argparse
import copy
import os
import time
from itertools import permutations, product
from pathlib import Path

import numpy as np
from gnuradio.mskai import core
from gnuradio.mskai.core import pipeline
from gnuradio.mskai.core.arrays.factory import ChannelMapping, make_array
from gnuradio.mskai.core.arrays.response_fit import fit_response
from gnuradio.mskai.core.covariance import CovarianceBatch, compute_sample_covariance
from gnuradio.mskai.core.linalg import conjugate_transpose
from gnuradio.mskai.core.options import EstimationOptions
from gnuradio.mskai.core.quality.variance import compute_deterministic_crb_deg
from gnuradio.mskai.core.simulation import draw_circular_gaussian
from gnuradio.mskai.util.angles import wrap_signed_array

SNAPSHOT_COUNT, SNR_DB = 256, 10
# Name, the sources' angles from the first, and whether they are coherent.
SCENES = [
    ("one", [0], False),
    ("two, 40 apart", [0, 40], False),
    ("three, 80 apart", [0, 80, 160], False),
    ("coherent, 100 apart", [0, 100], True),
]


def make_provider_from_covariances(covariances):
    """Return a provider of slices of `covariances`, shape (F, M, M), for the core pipeline."""
    return lambda frames: CovarianceBatch(covariances[frames])


def simulate_covariances(rng, mixing, snr_db=SNR_DB, snapshot_count=SNAPSHOT_COUNT):
    """Return the sample covariances of independent signals in noise, for mixing matrices of shape (F, M, P)."""
    frame_count, channel_count, source_count = mixing.shape
    signals = 10 ** (snr_db / 20) * draw_circular_gaussian(rng, frame_count, source_count, snapshot_count)
    return compute_sample_covariance(
        mixing @ signals + draw_circular_gaussian(rng, frame_count, channel_count, snapshot_count)
    )


def compute_rms_error_deg(estimated_deg, true_deg):
    """Return the RMS error under the best assignment of estimates to sources in each frame."""
    squares = [
        (wrap_signed_array(estimated_deg[:, order] - true_deg) ** 2).mean(1)
        for order in permutations(range(true_deg.shape[1]))
    ]
    return np.sqrt(np.min(squares, axis=0).mean())


def compute_flagged_fraction(result):
    return np.mean([bool(flags) for flags in result.flags])


def print_uca_table(rng, trial_count):
    print(
        f"Rings, N = {SNAPSHOT_COUNT}, {SNR_DB} dB, full azimuth: RMSE in degrees / its ratio to the CRB / "
        "fraction flagged"
    )
    print(" M  spacing" + "".join(f"{name:>22}" for name, *_ in SCENES))
    for channel_count, spacing in product((5, 6, 7, 8), (0.2, 0.33, 0.47)):
        array, line = make_array("ring", channel_count, spacing), f"{channel_count:2}{spacing:9}"
        for _, offsets, is_coherent in SCENES:
            source_count = len(offsets)
            angles = np.linspace(-180, 180, trial_count, endpoint=False)[:, None] + offsets
            phases = np.exp(2j * np.pi * rng.random((trial_count, source_count, 1)))
            amplitudes = phases if is_coherent else phases * np.eye(source_count)
            mixing = np.array([array.compute_steering_matrix(row) for row in angles]) @ amplitudes
            result = core.estimate_covariance(
                simulate_covariances(rng, mixing), source_count, SNAPSHOT_COUNT, geometry="ring", spacing=spacing
            )
            sources = 10 ** (SNR_DB / 10) * amplitudes @ conjugate_transpose(amplitudes)
            bounds = [
                compute_deterministic_crb_deg(array, SNAPSHOT_COUNT, *scene)
                for scene in zip(angles, sources, strict=True)
            ]
            error = compute_rms_error_deg(result.angles_deg, angles)
            line += f"{error:10.2f} /{error / np.sqrt(np.mean(np.square(bounds))):4.2f}"
            line += f" /{compute_flagged_fraction(result):4.2f}"
        print(line, flush=True)


def print_multipath_table(rng, trial_count):
    print(f"\nA coherent pair 40 to 180 degrees apart on a ring, N = {SNAPSHOT_COUNT}, {SNR_DB} dB")
    print("Median error in degrees / fraction flagged / fraction unflagged and over 3 degrees and 3 sigma off")
    runs = {"P = 2": (2, "ms-kai-esprit"), "P = 2, MUSIC": (2, "music"), "auto": ("auto", "ms-kai-esprit")}
    print(" M  spacing" + "".join(f"{name:>24}" for name in runs))
    for channel_count, spacing in (3, 0.33), (4, 0.33), (5, 0.2), (5, 0.33), (5, 0.47), (8, 0.33):
        array, line = make_array("ring", channel_count, spacing), f"{channel_count:2}{spacing:9}"
        angles = rng.uniform([-180, 40], 180, (trial_count, 2)).cumsum(1)
        mixing = np.array([array.compute_steering_matrix(row) for row in angles]) @ np.exp(
            2j * np.pi * rng.random((trial_count, 2, 1))
        )
        covariances = simulate_covariances(rng, mixing)
        for source_count, method in runs.values():
            result = core.estimate_covariance(
                covariances, source_count, SNAPSHOT_COUNT, geometry="ring", spacing=spacing, method=method
            )
            errors = np.abs(wrap_signed_array(result.angles_deg[..., None] - angles[:, None])).min(2)
            is_outlier = (errors > np.maximum(3, 3 * result.uncertainty_deg)).any(1)
            unflagged = [not flags for flags in result.flags]
            line += f"{np.nanmedian(errors):11.2f} /{compute_flagged_fraction(result):4.2f}"
            line += f" /{np.mean(is_outlier & unflagged):5.3f}"
        print(line, flush=True)


def print_geometry_table(rng, trial_count):
    print(
        f"\nAny positions, N = {SNAPSHOT_COUNT}, {SNR_DB} dB, random angles: ratio of the RMSE to the CRB / "
        "fraction flagged"
    )
    layouts = {
        "L of 7": [(0, 0.4 * k, 0) for k in range(4)] + [(0.4 * k, 0, 0) for k in range(1, 4)],
        "Square of 9": [(0.4 * x, 0.4 * y, 0) for x in range(3) for y in range(3)],
        "Sparse line of 6": [(0.45 * k, 0, 0) for k in (0, 1, 2, 6, 10, 13)],
        "7 at random, flat": rng.uniform(-0.8, 0.8, (7, 3)) * [1, 1, 0],
        "8 at random in a cube": rng.uniform(-0.7, 0.7, (8, 3)),
    }
    print(f"{'':22}" + "".join(f"{source_count:>4} source(s)" for source_count in (1, 2, 3)))
    for name, positions in layouts.items():
        array, line = make_array("line", len(positions), 0.5, positions=positions), f"{name:22}"
        max_angle_deg, separation_deg = (180, 70) if array.has_full_azimuth else (55, 25)
        for source_count in 1, 2, 3:
            angles = rng.uniform(
                -max_angle_deg, max_angle_deg - separation_deg * source_count, (trial_count, 1)
            ) + separation_deg * np.arange(source_count)
            mixing = np.array([array.compute_steering_matrix(row) for row in angles])
            result = core.estimate_covariance(
                simulate_covariances(rng, mixing), source_count, SNAPSHOT_COUNT, positions=positions
            )
            bounds = [
                compute_deterministic_crb_deg(array, SNAPSHOT_COUNT, row, 10 ** (SNR_DB / 10) * np.eye(source_count))
                for row in angles
            ]
            ratio = compute_rms_error_deg(result.angles_deg, angles) / np.sqrt(np.mean(np.square(bounds)))
            line += f"{ratio:8.2f} /{compute_flagged_fraction(result):4.2f}"
        print(line, flush=True)


def print_search_table(rng, trial_count):
    print("\nThe ULA search against the generic search: fraction resolved / CPU time, in microseconds a frame")
    scenes = {
        "M = 5, two at 10 dB": (5, [-20, 30], 10, False),
        "M = 6, a coherent pair at 0 dB": (6, [-5, 20], 0, True),
        "M = 8, three at -3 dB": (8, [-30, 0, 15], -3, False),
        "M = 40, four at -15 dB": (40, [10.2, 12.6, 15, 17.4], -15, False),
    }
    for name, (channel_count, angles, snr_db, is_coherent) in scenes.items():
        ula, line = make_array("line", channel_count, 0.5), f"{name:32}"
        phases = np.exp(2j * np.pi * rng.random((trial_count, len(angles), 1)))
        covariances = simulate_covariances(
            rng, ula.compute_steering_matrix(angles) @ (phases if is_coherent else phases * np.eye(len(angles))), snr_db
        )
        generic_array = copy.copy(ula)
        generic_array.is_ula = False
        for array in ula, generic_array:
            channel_mapping, start_s = ChannelMapping(array, np.arange(channel_count)), time.process_time()
            result = pipeline.run_pipeline(
                make_provider_from_covariances(covariances),
                trial_count,
                len(angles),
                SNAPSHOT_COUNT,
                EstimationOptions(refine=True),
                channel_mapping,
            )
            resolved = (np.abs(result.angles_deg - angles) < np.diff(angles).min() / 2).all(1).mean()
            line += f"{resolved:8.2f} /{1e6 * (time.process_time() - start_s) / trial_count:5.0f}"
        print(line)


def print_response_comparison(name, covariances, snapshot_count, true_deg, response):
    channel_count = covariances.shape[1]
    options, line = EstimationOptions(geometry=response.geometry, spacing=response.spacing), f"{name:34}"
    for applied_response in None, response:
        known_count_result, auto_count_result = (
            pipeline.run_pipeline(
                make_provider_from_covariances(covariances),
                len(covariances),
                source_count,
                snapshot_count,
                options,
                options.build_channel_mapping(channel_count, False, applied_response),
            )
            for source_count in (true_deg.shape[1], "auto")
        )
        correct_count_fraction = (auto_count_result.num_sources == true_deg.shape[1]).mean()
        line += f"{compute_rms_error_deg(known_count_result.angles_deg, true_deg):10.2f}"
        line += f" /{correct_count_fraction:4.2f} /{compute_flagged_fraction(known_count_result):4.2f}"
    print(line)


def print_response_table(rng, directory):
    print(
        "\nFitted on every other angle, tested on the rest: RMSE in degrees / fraction with the correct count / "
        "fraction flagged"
    )
    print(f"{'':34}{'ideal array':>22}{'with the response':>22}")
    data = np.load(directory / "nec-sweeps.npz")
    for geometry, index_separation in ("line", 2), ("ring", 7):
        vectors = data[geometry] / np.sqrt(np.mean(np.abs(data[geometry]) ** 2))
        angles = wrap_signed_array(data[geometry + "_deg"])
        response = fit_response(
            simulate_covariances(rng, vectors[::2, :, None], 20, 4096), angles[::2], geometry, 0.33
        ).response
        test_indices = np.arange(1, len(angles), 2)
        pairs = np.column_stack([test_indices[:-index_separation], test_indices[index_separation:]])
        for name, indices in ("one source", test_indices[:, None]), (f"two, {10 * index_separation} apart", pairs):
            covariances = simulate_covariances(rng, vectors[indices].swapaxes(1, 2), 20, 4096)
            print_response_comparison(f"Dipole {geometry}, {name}", covariances, 4096, angles[indices], response)

    data = np.load(directory / "kerberos-line4.npz")
    covariances, angles = data["covariance"].astype(complex), data["true_deg"].astype(float)
    is_training = np.isin(angles, np.unique(angles)[::2])
    response = fit_response(covariances[is_training], angles[is_training], "line", 0.2).response
    print_response_comparison(
        "KerberosSDR line", covariances[~is_training], 32768, angles[~is_training, None], response
    )

    data = np.load(directory / "nordic-line4.npz")
    angles = np.unique(data["true_deg"]).astype(float)
    for line in 0, 1:
        packets = compute_sample_covariance(data["iq"][:, line] @ [1, 1j])
        covariances = np.array([packets[data["true_deg"] == angle].mean(0) for angle in angles])
        fit = fit_response(covariances, angles, "line", 0.407)
        print(
            f"Nordic line {line}, leave-one-out: {fit.ideal_evaluation.rms_error_deg:.1f} before and "
            f"{fit.corrected_evaluation.rms_error_deg:.1f} after; correction "
            f"{'kept' if fit.response.has_correction else 'not kept'}"
        )


def print_recorded_uca_errors(directory):
    data = np.load(directory / "inesc-ring8.npz")
    covariances, snapshot_counts = data["covariance"].reshape(-1, 8, 8), data["num_snapshots"].ravel()
    result = core.estimate_covariance(covariances, 1, snapshot_counts, geometry="ring", spacing=0.371)
    errors = wrap_signed_array(result.angles_deg.reshape(data["nominal_deg"].shape) - data["nominal_deg"])
    errors = np.abs(errors - np.median(errors, axis=1, keepdims=True))  # The array's heading is unknown.
    print(
        f"\nINESC ring of eight: median error {np.median(errors):.1f} degrees, {(errors < 10).mean():.0%} within 10, "
        f"{compute_flagged_fraction(result):.0%} flagged"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--trials", type=int, default=500)
    trial_count, rng = parser.parse_args().trials, np.random.default_rng(1)
    print_uca_table(rng, trial_count)
    print_multipath_table(rng, trial_count)
    print_geometry_table(rng, trial_count)
    print_search_table(rng, trial_count)
    if directory := os.environ.get("MSKAI_RECORDINGS"):
        print_response_table(rng, Path(directory))
        print_recorded_uca_errors(Path(directory))


if __name__ == "__main__":
    main()
