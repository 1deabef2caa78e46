"""Source enumeration."""

import numpy as np
import pytest
from gnuradio.mskai import core
from gnuradio.mskai.core.options import EstimationOptions
from gnuradio.mskai.core.source_count import count_sources

from tests import scenes


def apply_gain_errors(frames):
    """Apply channel gains up to 1 dB apart, and a random overall level to each frame."""
    rng = np.random.default_rng(1)
    gains_db = rng.choice([0, 1], (*frames.shape[:2], 1)) + rng.uniform(-120, 120, (len(frames), 1, 1))
    return frames * 10 ** (gains_db / 20)


@pytest.mark.parametrize(
    ("angles", "snr_db"), [([], 0), ([20], 0), ([20], 30), ([-20, 15], 10), ([-40, -10, 15, 45], 10)]
)
def test_robust_count_unequal_gains_is_correct(angles, snr_db):
    frames = apply_gain_errors(scenes.generate_snapshots(100, 5, 2048, angles, snr_db))
    for options in {}, scenes.RECOMMENDED_OPTIONS:
        assert (core.estimate(frames, "auto", **options).num_sources == len(angles)).mean() >= 0.98


def test_mdl_unequal_gains_overcounts():
    frames = apply_gain_errors(scenes.generate_snapshots(50, 5, 2048, [], 0))
    assert core.estimate(frames, "auto", criterion="mdl").num_sources.mean() > 0.3


@pytest.mark.parametrize(("criterion", "penalty_weight"), [("mdl", np.log(40) / 2), ("aic", 1)])
def test_mdl_and_aic_match_wax_kailath(criterion, penalty_weight):
    frames, expected = scenes.generate_snapshots(100, 6, 40, [-20, 0, 30], [-7, -4, 0]), []
    for frame in frames:
        values = np.linalg.eigvalsh(frame @ frame.conj().T)[::-1]
        likelihood = [40 * np.log(values[k:] / values[k:].mean()).sum() for k in range(6)]
        expected.append(np.argmin([penalty_weight * k * (12 - k) - likelihood[k] for k in range(6)]))
    assert len(set(expected)) > 1
    np.testing.assert_array_equal(core.estimate(frames, "auto", criterion=criterion).num_sources, expected)


@pytest.mark.parametrize("angles", [[], [20], scenes.PAPER_ANGLES_DEG])
@pytest.mark.parametrize("criterion", ["robust", "mdl"])
def test_count_fewer_snapshots_than_channels_is_correct(angles, criterion):
    frames = scenes.generate_snapshots(50, 40, 25, angles, 6)
    assert (core.estimate(frames, "auto", criterion=criterion, method="esprit").num_sources == len(angles)).all()


def test_count_higher_threshold_drops_weak_sources():
    frames = scenes.generate_snapshots(20, 5, 4096, [-30, 20], [-10, 5])
    counts = [set(core.estimate(frames, "auto", threshold_db=threshold_db).num_sources) for threshold_db in (0, 3, 20)]
    assert counts == [{2}, {1}, {0}]


def test_auto_count_pads_batch_and_trims_frame():
    frames = np.concatenate([scenes.generate_snapshots(1, 4, 512, angles, 15) for angles in ([], [20], [-30, 20])])
    batch = core.estimate(frames, "auto")
    assert batch.reason == ("no_signal", None, None)
    nan = np.nan
    np.testing.assert_allclose(batch.angles_deg, [[nan, nan, nan], [20, nan, nan], [-30, 20, nan]], atol=0.3)
    assert [len(core.estimate(frame, "auto").angles_deg) for frame in frames] == [0, 1, 2]


def test_count_with_smoothing_includes_multipath():
    frames = scenes.generate_snapshots(20, 8, 512, [-5, 20], [14, 20], correlation=scenes.make_coherent_correlation(1))
    assert set(core.estimate(frames, "auto").num_sources) == {1}
    assert set(core.estimate(frames, "auto", subarray_size=5).num_sources) == {2}


@pytest.mark.parametrize("angles", [[20], [-30, 20]])
def test_count_noise_free_is_correct(angles):
    frames = scenes.generate_snapshots(10, 5, 64, angles, 250).astype(np.complex64)
    assert set(core.estimate(frames, "auto").num_sources) == {len(angles)}


# MDL assumes equal noise, so it may count the doubled noise eigenvalue of each duplicate.
@pytest.mark.parametrize(("criterion", "max_excess"), [("robust", 0), ("mdl", 2)])
@pytest.mark.parametrize("angles", [[], [-20, 15]])
def test_count_duplicated_channels_is_not_full_rank(angles, criterion, max_excess):
    frames = scenes.generate_snapshots(3, 32, 512, angles, 10)
    frames[:, 5], frames[:, 30] = frames[:, 4], 1j * frames[:, 0]
    eigenvalues = np.linalg.eigvalsh(covariance := frames @ frames.conj().swapaxes(1, 2) / 512)
    options = EstimationOptions(criterion=criterion)
    counts = count_sources(covariance, eigenvalues, eigenvalues, np.full(3, 512.0), options)
    assert len(angles) <= counts.min() <= counts.max() <= len(angles) + max_excess
