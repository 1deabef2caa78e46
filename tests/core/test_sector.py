"""Resolution of grating lobes by `sector_deg`, on arrays wider than half a wavelength."""

import numpy as np
import pytest
from gnuradio import mskai
from gnuradio.mskai import core

SPARSE_LINE = [(x, 0) for x in (0, 1, 3, 4, 6)]
WIDE_SQUARE = [(0, 0), (1, 0), (0, 1), (1, 1), (2, 0), (2, 1)]
SCENES = {
    "ULA": (4, {"spacing": 0.94}, (-30, 30), [25]),
    "ULA, off broadside": (6, {"spacing": 1.5}, (20, 60), [30, 50]),
    "ULA, refined": (6, {"spacing": 1.5, "refine": True, "forward_backward": True}, (20, 60), [30, 50]),
    "ULA, smoothed": (6, {"spacing": 1.5, "subarray_size": 4}, (-60, -20), [-50, -30]),
    "ULA, MUSIC": (6, {"spacing": 1.5, "method": "music"}, (20, 60), [30, 50]),
    "ULA with a gap": (6, {"spacing": 1.0, "exclude_channels": [2]}, (10, 70), [50]),
    "sparse line": (5, {"positions": SPARSE_LINE}, (10, 70), [50]),
    "sparse line, two sources": (5, {"positions": SPARSE_LINE}, (10, 70), [20, 50]),
    "UCA, behind": (4, {"geometry": "ring", "spacing": 0.71}, (150, 210), [-179]),
    "lattice with elevation": (6, {"positions": WIDE_SQUARE, "elevation": True}, (0, 40), [20]),
}


def simulate_frames(angles_deg, channel_count, options):
    array = {name: options[name] for name in options.keys() & {"spacing", "geometry", "positions"}}
    return core.simulate_snapshots(angles_deg, channel_count, 256, 10, num_frames=20, seed=1, **array)


@pytest.mark.parametrize(("channel_count", "options", "sector_deg", "angles_deg"), SCENES.values(), ids=SCENES)
def test_sector_resolves_grating_lobes(channel_count, options, sector_deg, angles_deg):
    frames = simulate_frames(angles_deg, channel_count, options)
    assert core.estimate(frames, len(angles_deg), **options).usable.all(1).mean() < 0.1
    for num_sources in len(angles_deg), "auto":
        result = core.estimate(frames, num_sources, sector_deg=sector_deg, **options)
        assert np.abs(result.angles_deg[:, : len(angles_deg)] - angles_deg).max() < 1
        assert result.usable[:, : len(angles_deg)].all()


@pytest.mark.parametrize("options", [{"spacing": 1.0}, {"positions": SPARSE_LINE}])
def test_sector_with_two_lobes_inside_is_ambiguous(options):
    result = core.estimate(simulate_frames([30], 5, options), 1, sector_deg=(-40, 40), **options)
    assert not result.usable.any()
    assert all("ambiguous" in flags for flags in result.flags)


@pytest.mark.parametrize("options", [{"spacing": 0.4}, {"geometry": "ring", "spacing": 0.35}])
def test_sector_source_outside_keeps_its_angle_and_is_flagged(options):
    result = core.estimate(simulate_frames([-50, 30], 5, options), 2, sector_deg=(10, 80), **options)
    assert np.abs(result.angles_deg - [-50, 30]).max() < 2
    assert result.usable.tolist() == [[False, True]] * 20
    assert all("out_of_range" in flags for flags in result.flags)


def test_sector_follows_each_covariance_spacing():
    steering = np.array([core.compute_steering_vectors([40], 4, spacing=spacing) for spacing in (0.9, 1.4)])
    covariances = steering @ steering.conj().swapaxes(1, 2) + 0.1 * np.eye(4)
    result = core.estimate_covariance(covariances, 1, 1000, spacing=[0.9, 1.4], sector_deg=(20, 55))
    assert result.angles_deg.ravel() == pytest.approx([40, 40])
    assert result.usable.all()


@pytest.mark.filterwarnings("error")
def test_sector_applies_to_stream_without_warning():
    samples = core.simulate_snapshots([45], 4, 2048, 10, seed=1, spacing=1.2)
    reports = mskai.analyse(samples, 1024, spacing=1.2, sector_deg=(20, 70))
    assert [(round(report["angles_deg"][0]), bool(report["usable"][0])) for report in reports] == [(45, True)] * 2


@pytest.mark.parametrize("sector_deg", [30, (30, -30), (0, 10, 20), (-100, 0), "wide"])
def test_sector_invalid_value_raises(sector_deg):
    with pytest.raises((TypeError, ValueError), match="sector_deg"):
        core.estimate(np.ones((4, 8), complex), 1, sector_deg=sector_deg)
