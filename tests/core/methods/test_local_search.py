"""Maximum-likelihood refinement on a ULA."""

import numpy as np
import pytest
from gnuradio.mskai import core

from tests import scenes, transcription
from tests.scenes import PAPER_ANGLES_DEG, RECOMMENDED_OPTIONS


@pytest.mark.parametrize(
    ("frame_count", "channel_count", "snapshot_count", "angles", "snr_db", "correlation"),
    [
        pytest.param(60, 40, 25, PAPER_ANGLES_DEG, -3, None, id="paper"),
        pytest.param(60, 40, 25, PAPER_ANGLES_DEG, 12, None, id="paper, strong"),
        pytest.param(60, 40, 25, PAPER_ANGLES_DEG, 0, scenes.make_paper_correlation(), id="paper, correlated"),
        pytest.param(400, 4, 128, [-10, 25], 5, None, id="small"),
        pytest.param(400, 5, 128, [-30, 20], [25, 5], None, id="unequal"),
        pytest.param(400, 6, 128, [-5, 20], 5, scenes.make_coherent_correlation(0), id="coherent"),
        pytest.param(400, 6, 128, [-5, 20], 5, scenes.make_coherent_correlation(2), id="coherent, other phase"),
    ],
)
def test_refine_error_is_near_crb(frame_count, channel_count, snapshot_count, angles, snr_db, correlation):
    snapshots = scenes.generate_snapshots(
        frame_count, channel_count, snapshot_count, angles, snr_db, correlation=correlation
    )
    errors = core.estimate(snapshots, len(angles), **RECOMMENDED_OPTIONS).angles_deg - angles
    assert np.sqrt(np.mean(errors**2)) < 1.3 * scenes.compute_ula_crb_deg(
        channel_count, snapshot_count, angles, snr_db, correlation
    )


def test_refine_low_snr_recovers_missed_sources():
    frames = scenes.generate_snapshots(80, 40, 25, PAPER_ANGLES_DEG, -6)
    assert (
        scenes.compute_resolution_probability(
            core.estimate(frames, 4, forward_backward=True).angles_deg, PAPER_ANGLES_DEG
        )
        < 0.9
    )
    assert (
        scenes.compute_resolution_probability(
            core.estimate(frames, 4, **RECOMMENDED_OPTIONS).angles_deg, PAPER_ANGLES_DEG
        )
        >= 0.95
    )


@pytest.mark.parametrize("snr_db", [-10, 0, 20])
def test_refine_never_increases_cost(snr_db):
    frames = scenes.generate_snapshots(100, 6, 20, [-10, 0, 30], snr_db)
    initial_costs, refined_costs = (
        np.array(
            [
                transcription.compute_objective(frame @ frame.conj().T, np.radians(frame_angles))
                for frame, frame_angles in zip(frames, angles, strict=True)
            ]
        )
        for angles in (core.estimate(frames, 3, refine=refine).angles_deg for refine in (False, True))
    )
    assert (refined_costs <= initial_costs + 1e-6).all()
    assert (refined_costs < initial_costs - 1e-4).mean() > 0.9
