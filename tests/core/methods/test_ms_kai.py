"""MS-KAI-ESPRIT compared with the transcription of the paper's table, and its invariances."""

import numpy as np
import pytest
from gnuradio.mskai import core
from gnuradio.mskai.core import linalg
from gnuradio.mskai.core.methods import arrowhead, ms_kai, subspace

from tests import scenes, transcription
from tests.scenes import PAPER_ANGLES_DEG


def compute_agreement_fraction(frames, source_count, tolerance=0.01, **options):
    estimates = core.estimate(frames, source_count, **options).angles_deg
    expected = [
        transcription.run_ms_kai_esprit(frame, source_count, iota=options.get("mu_step", 0.1))[0] for frame in frames
    ]
    return (np.abs(estimates - expected) < tolerance).all(1).mean()


@pytest.mark.parametrize(
    ("channel_count", "source_count"),
    [(2, 1), (3, 1), (3, 2), (4, 1), (4, 3), (5, 2), (5, 4), (8, 2), (8, 3), (16, 4), (40, 1)],
)
def test_ms_kai_matches_transcription(channel_count, source_count):
    angles = [-35, 20, -5, 50][:source_count]
    frames = np.concatenate(
        [
            scenes.generate_snapshots(10, channel_count, 32, angles, snr_db, seed=snr_db + 6)
            for snr_db in (-6, 0, 10, 30)
        ]
    )
    assert compute_agreement_fraction(frames, source_count, tolerance=1e-4) == 1


@pytest.mark.parametrize("correlation", [None, scenes.make_paper_correlation()], ids=["uncorrelated", "correlated"])
def test_ms_kai_paper_scene_matches_transcription(correlation):
    frames = [
        scenes.generate_snapshots(5, 40, 25, PAPER_ANGLES_DEG, snr_db, correlation=correlation, seed=snr_db + 6)
        for snr_db in (-6, 0, 30)
    ]
    assert compute_agreement_fraction(np.concatenate(frames), 4, tolerance=1e-4) == 1


@pytest.mark.parametrize(
    ("channel_count", "snapshot_count", "angles", "source_count"),
    [(5, 64, [], 2), (8, 3, [-20, 30], 2), (5, 64, [10, 10.5], 2), (6, 64, [20], 3)],
    ids=["noise", "few snapshots", "nearly coinciding", "overestimated source count"],
)
def test_ms_kai_degenerate_frames_match_transcription(channel_count, snapshot_count, angles, source_count):
    assert (
        compute_agreement_fraction(
            scenes.generate_snapshots(40, channel_count, snapshot_count, angles, 10), source_count
        )
        == 1
    )


@pytest.mark.parametrize("step", [1, 0.25, 0.02])
def test_ms_kai_other_mu_steps_match_transcription(step):
    assert (
        compute_agreement_fraction(scenes.generate_snapshots(10, 6, 32, [5, 20], 0), 2, tolerance=1e-4, mu_step=step)
        == 1
    )


def test_ms_kai_mu_matches_transcription():
    frames = scenes.generate_snapshots(40, 8, 16, [5, 15], 0)
    expected = np.array([transcription.run_ms_kai_esprit(frame, 2)[1] for frame in frames])
    assert len(np.unique(expected)) > 2
    # If mu = 1 reproduces the initial estimate, it ties with mu = 0, and the transcription's choice depends on
    # rounding.
    expected[
        np.isclose(*(core.estimate(frames, 2, method=method).angles_deg for method in ("esprit", "iesprit"))).all(1)
    ] = 0
    np.testing.assert_allclose(core.estimate(frames, 2).mu, expected)


@pytest.mark.parametrize(
    ("options", "arguments"),
    [
        ({"method": "iesprit"}, {"iterations": 1}),
        ({"method": "ts-esprit", "known_angles_deg": [30]}, {"iterations": 1, "known_deg": [30]}),
        ({"known_angles_deg": [30]}, {"known_deg": [30]}),
        ({"spacing": 0.6}, {"d": 0.6}),
    ],
)
def test_ms_kai_variants_match_transcription(options, arguments):
    frames = scenes.generate_snapshots(20, 8, 16, [0, 15, 30], 3)
    expected = [transcription.run_ms_kai_esprit(frame, 3, **arguments)[0] for frame in frames]
    assert np.abs(core.estimate(frames, 3).angles_deg - expected).max() > 0.01
    np.testing.assert_allclose(core.estimate(frames, 3, **options).angles_deg, expected, atol=1e-6)


@pytest.mark.parametrize(("step", "grid"), [(1, [0, 1]), (0.3, [0, 0.3, 0.6, 0.9, 1]), (1 / 3, [0, 1 / 3, 2 / 3, 1])])
def test_mu_grid_includes_0_and_1(step, grid):
    np.testing.assert_allclose(ms_kai.build_mu_grid(step), grid)


@pytest.mark.parametrize("iteration_count", [3, 1], ids=["default", "unconverged arrowhead"])
def test_corrected_subspaces_all_solvers_match_eigh(monkeypatch, iteration_count):
    frames = np.concatenate([scenes.generate_snapshots(30, 12, 16, [5, 20], snr_db) for snr_db in (-12, 15)])
    covariance = frames @ linalg.conjugate_transpose(frames)
    basis = np.linalg.qr(scenes.compute_ula_steering(12, [5.2, 19.7]))[0]
    mus, fallback_counts, original_solver = np.linspace(0.1, 1, 10), [], subspace._compute_dominant_eigenvectors
    monkeypatch.setattr(arrowhead, "_ITERATION_COUNT", iteration_count)
    monkeypatch.setattr(
        subspace,
        "_compute_dominant_eigenvectors",
        lambda *arguments: fallback_counts.append(len(arguments[0])) or original_solver(*arguments),
    )

    eigen = subspace.Eigendecomposition(*np.linalg.eigh(covariance))
    subspaces = subspace.compute_corrected_subspaces(eigen, np.repeat(basis.T[..., None], 60, axis=2), mus).transpose(
        2, 3, 1, 0
    )

    assert sum(fallback_counts) < 30 if iteration_count == 3 else 100 < sum(fallback_counts) <= 300
    projector = basis @ basis.conj().T
    cross_term = projector @ covariance @ (np.eye(12) - projector)
    corrected = (
        covariance[:, None] - mus[:, None, None] * (cross_term + linalg.conjugate_transpose(cross_term))[:, None]
    )
    expected = np.linalg.eigh(corrected)[1][..., -2:]
    np.testing.assert_allclose(
        subspaces @ np.linalg.pinv(subspaces), expected @ linalg.conjugate_transpose(expected), atol=1e-8
    )


def test_arrowhead_nondominant_eigenvector_fails_verification():
    # The initialization uses only a = 4 and d = 4.9, an exact eigenvalue. Coupling to the other two d raises a above 6.
    diagonal, coupling = np.array([[4.0, 3, 4, 4.9]]), np.array([[[2j], [2], [0]]])
    vectors, is_verified = arrowhead.ArrowheadEigensolver(
        diagonal, coupling, np.array([1.0])
    ).compute_dominant_eigenvectors()
    assert np.abs(vectors.ravel()) == pytest.approx([0, 0, 0, 1])
    assert not is_verified.any()


@pytest.mark.parametrize(("snr_db", "correlation"), [(-3, None), (6, scenes.make_paper_correlation())])
def test_ms_kai_paper_scene_resolves_more_than_esprit(snr_db, correlation):
    frames = scenes.generate_snapshots(200, 40, 25, PAPER_ANGLES_DEG, snr_db, correlation=correlation)
    esprit_estimates = np.degrees([transcription.run_esprit(frame @ frame.conj().T, 4, 0.5) for frame in frames])
    estimates = core.estimate(frames, 4).angles_deg
    assert (
        scenes.compute_resolution_probability(estimates, PAPER_ANGLES_DEG)
        >= scenes.compute_resolution_probability(esprit_estimates, PAPER_ANGLES_DEG) + 0.12
    )


@pytest.mark.parametrize("options", [{}, scenes.RECOMMENDED_OPTIONS])
@pytest.mark.parametrize("scale", [1e-12, 1e12, -3j])
@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_estimate_scaled_input_changes_only_power(options, scale, dtype):
    frames = scenes.generate_snapshots(20, 5, 64, [-20, 30], 10)
    unscaled, scaled = core.estimate(frames, 2, **options), core.estimate((frames * scale).astype(dtype), 2, **options)
    for name in "angles_deg", "snr_db", "std_deg", "fit":
        np.testing.assert_allclose(getattr(scaled, name), getattr(unscaled, name), atol=1e-4)
    np.testing.assert_allclose(scaled.power_db, unscaled.power_db + 20 * np.log10(abs(scale)), atol=1e-4)


@pytest.mark.parametrize(
    ("angles", "options"), [([25], {}), ([-10, 25], {"method": "iesprit"}), ([-10, 25], {"refine": True})]
)
def test_estimate_mirrored_scene_mirrors_angles(angles, options):
    # Later iterations update the lowest angles first, so the published algorithm is asymmetric for several sources.
    frames = scenes.generate_snapshots(20, 6, 64, angles, 5)
    result, mirrored = (core.estimate(snapshots, len(angles), **options) for snapshots in (frames, frames.conj()))
    np.testing.assert_allclose(
        mirrored.angles_deg, -result.angles_deg[:, ::-1], atol=0.005 if "refine" in options else 1e-8
    )


@pytest.mark.parametrize("options", [{}, scenes.RECOMMENDED_OPTIONS, {"subarray_size": 4}])
def test_estimate_batch_matches_single_frames(options):
    frames = np.concatenate([scenes.generate_snapshots(500, 5, 32, [-20, 5], snr_db) for snr_db in (-6, 10)])
    batch = core.estimate(frames, 2, **options)
    for index in range(0, 1000, 37):
        single = core.estimate(frames[index], 2, **options)
        for name in "angles_deg", "mu", "power_db", "snr_db", "std_deg", "fit":
            np.testing.assert_allclose(getattr(single, name), getattr(batch, name)[index], atol=1e-6, rtol=1e-6)
        assert single.flags == batch.flags[index]


@pytest.mark.parametrize("snr_db", [10, 80, [35, 15, 25]])
@pytest.mark.parametrize("angles", [[-20, 5, 30], [-80, 10, 22]])
def test_ms_kai_small_correction_is_interpolated_and_matches_transcription(monkeypatch, angles, snr_db):
    monkeypatch.delattr(ms_kai, "compute_corrected_subspaces")
    frames = scenes.generate_snapshots(6, 8, 4096, angles, snr_db)
    assert compute_agreement_fraction(frames, 3, tolerance=1e-4) == 1


def test_approximate_subspaces_small_correction_match_eigh():
    frames = scenes.generate_snapshots(10, 6, 2048, [-20, 30], [20, 10])
    covariance = frames @ linalg.conjugate_transpose(frames) / 2048
    eigen = subspace.Eigendecomposition(*np.linalg.eigh(covariance))
    basis = np.linalg.qr(scenes.compute_ula_steering(6, [-20.1, 30.1]))[0]
    columns = np.repeat(basis.T[..., None], 10, axis=2)
    assert subspace.is_correction_small(eigen, columns).all()
    actual = subspace.approximate_corrected_subspaces(covariance, eigen, columns, np.array([0.5]))[..., 0].T
    projector = basis @ basis.conj().T
    cross_term = projector @ covariance @ (np.eye(6) - projector)
    expected = np.linalg.eigh(covariance - (cross_term + linalg.conjugate_transpose(cross_term)) / 2)[1][..., -2:]
    np.testing.assert_allclose(
        actual @ np.linalg.pinv(actual), expected @ linalg.conjugate_transpose(expected), atol=2e-8
    )
