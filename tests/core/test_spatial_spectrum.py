"""Spatial spectra, compared with their textbook formulas."""

import numpy as np
import pytest
from gnuradio.mskai import core

from tests import scenes
from tests.receivers import generate_noise

pytestmark = pytest.mark.filterwarnings("error")

FRAME = scenes.generate_snapshots(1, 6, 200, [-20, 35], 10, spacing=0.4)[0]


def test_spectra_match_formulas():
    R = FRAME @ FRAME.conj().T / 200
    angles = np.linspace(-90, 90, 1801)
    A, U_n = scenes.compute_ula_steering(6, angles, 0.4), np.linalg.eigh(R)[1][:, :4]
    bartlett, capon, music = ((A.conj() * (B @ A)).sum(0).real for B in (R, np.linalg.inv(R), U_n @ U_n.conj().T))
    for method, power in ("bartlett", bartlett / 36), ("capon", 1 / capon), ("music", music.min() / music):
        actual = core.spectrum(FRAME, method, spacing=0.4)
        np.testing.assert_allclose(actual, [angles, 10 * np.log10(power)], atol=1e-5)


@pytest.mark.parametrize("method", ["bartlett", "capon", "music"])
def test_spectrum_elevated_source_with_excluded_channel_peaks_at_azimuth(method):
    rng = np.random.default_rng(0)
    positions, angle, elevation = rng.uniform(-0.5, 0.5, (7, 2)), np.radians(-130), np.radians(40)
    steering = np.exp(2j * np.pi * np.cos(elevation) * positions @ [np.sin(angle), np.cos(angle)])
    frames = 10 * steering[:, None] * generate_noise(rng, 2, 1, 500) + generate_noise(rng, 2, 7, 500)
    frames[:, 3] = np.nan
    angles, power = core.spectrum(frames, method, 1, positions=positions, elevation=True, exclude_channels=[3])
    assert (angles[0], angles[-1]) == (-180, 180)
    assert angles[power.argmax(1)] == pytest.approx([-130, -130], abs=1)


@pytest.mark.parametrize("method", ["bartlett", "capon", "music"])
def test_spectrum_degenerate_frames_are_finite(method):
    steering = scenes.compute_ula_steering(4, [20]) * np.ones(3)
    angles, power = core.spectrum([steering, steering * 1e-100, steering * 1e100, steering * 0], method, 1)
    assert np.isfinite(power).all()
    assert angles[power[:3].argmax(1)].tolist() == [20, 20, 20]


@pytest.mark.parametrize(
    ("snapshots", "options", "message_pattern"),
    [
        (FRAME.real, {}, "must be complex"),
        (np.tile(FRAME, 2).T, {}, "transpose it"),
        (FRAME * [[1], [1], [np.nan], [1], [1], [1]], {}, "on channel 2"),
        (FRAME, {"method": "mvdr"}, "'bartlett', 'capon', 'music'"),
        (FRAME, {"method": "music", "num_sources": 6}, "from 1 to 5"),
        (FRAME, {"positions": [(0, 0), (0.5, 0)]}, "6 channels"),
    ],
)
def test_spectrum_invalid_input_raises(snapshots, options, message_pattern):
    with pytest.raises((TypeError, ValueError), match=message_pattern):
        core.spectrum(snapshots, **options)


@pytest.mark.parametrize("method", ["bartlett", "capon", "music"])
def test_spectrum_with_elevation_dense_grid_matches_direct_evaluation(method):
    rng = np.random.default_rng(0)
    positions = rng.uniform(-2, 2, (7, 3))
    frame = 1e3 * np.exp(2j * np.pi * positions[:, 1:2]) * generate_noise(rng, 1, 100) + generate_noise(rng, 7, 100)
    angles, interpolated = core.spectrum(frame, method, 1, positions=positions, elevation=True)
    _, direct = core.spectrum(frame, method, 1, positions=positions, elevation=True, angles_deg=angles[::50])
    np.testing.assert_allclose(interpolated[::50], direct, atol=1e-4)
