"""A headerless file causes a warning if and only if its stated channel count or layout is wrong."""

import numpy as np
import pytest

from tests.io.recordings.reading import open_test_recording
from tests.recordings import generate_carrier_samples, generate_scene_samples

LENGTH = 3840
SIGNALS = {"carrier": generate_carrier_samples(length=LENGTH), "wide": generate_scene_samples(length=LENGTH)}


def collect_warnings(tmp_path, stored, **reader_options):
    stored.astype(np.complex64).tofile(tmp_path / "a.dat")
    warnings = []
    open_test_recording(tmp_path / "a.dat", warn=warnings.append, **reader_options)
    return warnings


@pytest.mark.parametrize("signal", SIGNALS)
@pytest.mark.parametrize("stated_count", [2, 3, 5, 8])
def test_layout_check_wrong_count_suggests_count(tmp_path, signal, stated_count):
    (warning,) = collect_warnings(tmp_path, SIGNALS[signal].T, num_channels=stated_count)
    assert warning.endswith("try --channels 4")


@pytest.mark.parametrize("signal", SIGNALS)
def test_layout_check_wrong_layout_suggests_layout(tmp_path, signal):
    (warning,) = collect_warnings(tmp_path, SIGNALS[signal], num_channels=4)
    assert warning.endswith("try --layout sequential")
    (warning,) = collect_warnings(tmp_path, SIGNALS[signal].T, num_channels=4, layout="sequential")
    assert warning.endswith("without --layout")


@pytest.mark.parametrize("signal", SIGNALS)
@pytest.mark.parametrize("stated_count", [3, 5])
def test_layout_check_wrong_sequential_count_suggests_count(tmp_path, signal, stated_count):
    (warning,) = collect_warnings(tmp_path, SIGNALS[signal], num_channels=stated_count, layout="sequential")
    assert "try --channels 4" in warning


def test_layout_check_uncalibrated_array_suggests_interleaved(tmp_path):
    samples = SIGNALS["wide"] * np.exp(1j * np.array([[0], [2], [-1], [0.5]]))
    (warning,) = collect_warnings(tmp_path, samples.T, num_channels=4, layout="sequential")
    assert warning.endswith("without --layout")


def test_layout_check_count_equal_to_symbol_length_warns(tmp_path):
    symbols = np.repeat(1j ** np.random.default_rng(0).integers(4, size=LENGTH), 4)
    steering_vector = np.exp(1j * np.pi * np.sin(np.radians(20)) * np.arange(5))
    (warning,) = collect_warnings(tmp_path, np.outer(symbols, steering_vector), num_channels=4)
    assert warning.endswith("try --channels 5")


@pytest.mark.parametrize(
    "samples",
    [
        *SIGNALS.values(),
        generate_scene_samples((), length=LENGTH),
        generate_carrier_samples(0, freq=0),
        generate_carrier_samples(-30, freq=0.125) + generate_carrier_samples(20, freq=-0.125, seed=1),
        np.repeat(generate_scene_samples((0,), length=LENGTH // 4), 4, axis=1),
        np.repeat(generate_scene_samples(length=LENGTH // 4), 4, axis=1),
        generate_scene_samples(length=LENGTH) * np.exp(1j * np.array([[0], [2], [-1], [0.5]])),
    ],
    ids=[*SIGNALS, "noise", "constant", "beating", "symbols-broadside", "symbols", "uncalibrated"],
)
def test_layout_check_correct_layout_is_silent(tmp_path, samples):
    assert collect_warnings(tmp_path, samples.T, num_channels=4) == []
    assert collect_warnings(tmp_path, samples, num_channels=4, layout="sequential") == []
