"""Sample moments in single and double precision, compared with direct sums in double precision."""

import numpy as np
import pytest
from gnuradio.mskai.core import moments

from tests import scenes


def generate_frames(frame_count, channel_count, length, snr_db=10):
    return scenes.generate_snapshots(frame_count, channel_count, length, [-20], snr_db).astype(np.complex64)


def assert_moments_match(actual, frames):
    """Require errors far below the smallest eigenvalue of each frame, however strong its signal or DC offset is."""
    frames = frames.astype(complex)
    centered = frames - frames.mean(2, keepdims=True)
    covariance = centered @ centered.conj().swapaxes(1, 2) / frames.shape[2]
    tolerance = 1e-3 * np.linalg.eigvalsh(covariance)[:, :1]
    assert actual.sample_count == frames.shape[2]
    assert (np.abs(actual.covariance - covariance).max(2) < tolerance).all()
    assert (np.abs(actual.pseudo_variance - (centered**2).mean(2)) < tolerance).all()
    assert (np.abs(actual.mean - frames.mean(2)) < np.sqrt(tolerance) / 100).all()


@pytest.mark.parametrize("shape", [(3, 2, 17), (70, 5, 1024), (3, 4, 5000), (2, 5, 70_001), (2, 30, 1500)])
def test_moments_any_shape_match_direct_sums(shape):
    frames = generate_frames(*shape) + np.complex64(2 - 1j)
    assert_moments_match(moments.compute_moments(frames.swapaxes(0, 1)), frames)


@pytest.mark.parametrize("first_frame", [0, 1], ids=["ordinary first frame", "strong first frame"])
def test_moments_extreme_frames_use_double_precision(first_frame):
    ordinary, strong = generate_frames(1, 4, 1024)[0], generate_frames(1, 4, 1024, 80)[0]
    scaled = [ordinary * np.float32(scale) for scale in (1e-30, 1e-22, 1e19, 1e30)]
    frames = np.array([ordinary, strong, ordinary + 1e4, *scaled, ordinary])[first_frame:]
    assert_moments_match(moments.compute_moments(frames.swapaxes(0, 1)), frames)


def test_moments_ordinary_frames_skip_double_precision(monkeypatch):
    monkeypatch.delattr(moments, "_compute_double_precision_moments")
    frames = generate_frames(4, 5, 1024, 25)
    assert_moments_match(moments.compute_moments(frames.swapaxes(0, 1)), frames)


def test_moments_small_gap_below_last_source_uses_double_precision():
    frames = np.concatenate([scenes.generate_snapshots(1, 5, 1024, angles, 20) for angles in ([-20, 30], [-20])])
    frames = frames.astype(np.complex64).swapaxes(0, 1)
    errors = moments.compute_moments(frames, 2).covariance - moments.compute_moments(frames.astype(complex)).covariance
    assert (np.abs(errors).max((1, 2)) < 1e-10).tolist() == [False, True]


def test_moments_interleaved_channels_give_identical_sums():
    channels = generate_frames(3, 4, 3000).swapaxes(0, 1)
    interleaved = moments.compute_moments(np.asfortranarray(channels))
    np.testing.assert_array_equal(interleaved.covariance, moments.compute_moments(channels).covariance)


def test_moments_nonfinite_sample_affects_only_its_channel():
    frames = generate_frames(3, 4, 1024)
    frames[1, 2, 100] = np.inf
    power = moments.compute_moments(frames.swapaxes(0, 1)).covariance.diagonal(axis1=1, axis2=2)
    assert np.argwhere(~np.isfinite(power)).tolist() == [[1, 2]]


def test_merge_unequal_parts_match_whole_frame():
    frames = generate_frames(2, 4, 3000)
    frames[..., 700:] += 5j
    first, second = (moments.compute_moments(part.swapaxes(0, 1)) for part in np.split(frames, [700], axis=2))
    assert_moments_match(first.merge(second), frames)
