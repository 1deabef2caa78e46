"""Monte Carlo experiments, checked against the paper and closed-form bounds."""

import numpy as np
import pytest
from gnuradio.mskai.study import experiments
from gnuradio.mskai.study.scene import StudyScene

from tests import transcription

SMALL_SCENE = {"num_channels": 8, "num_snapshots": 10, "angles_deg": (-5, 5, 16), "snr_db": (3,), "trials": 20}


def find_row(rows, **criteria):
    (row,) = [row for row in rows if criteria.items() <= row.items()]
    return row


def collect_snapshots(scene, correlation_mode):
    return np.concatenate(list(scene.generate_snapshots(correlation_mode, scene.snr_db[0])))


def compute_rmse_deg(estimates, scene):
    return np.sqrt(np.mean((np.array(estimates) - scene.angles_deg) ** 2))


def test_metrics_resolution_uses_half_separation():
    estimates = np.array([[0.9, 2.9, 13.9], [0, 3.1, 10], [0, 2, 14.1], [0, 2, 10]])
    metrics = experiments.compute_accuracy_metrics(StudyScene(angles_deg=(10, 0, 2)), estimates)
    assert metrics == pytest.approx({"resolved": 0.5, "rmse_deg": np.sqrt((2 * 0.81 + 3.9**2 + 1.21 + 4.1**2) / 12)})


def test_metrics_single_source_uses_half_beamwidth():
    scene = StudyScene(num_channels=10, angles_deg=(0,))  # the first null is at 11.5 degrees
    assert experiments.compute_accuracy_metrics(scene, np.array([[5.6], [-5.9]]))["resolved"] == 0.5


@pytest.mark.parametrize("snapshot_count", [3, 6, 7, 10**6])
def test_snapshots_any_length_have_wishart_moments(snapshot_count):
    scene = StudyScene(
        num_channels=4, num_snapshots=snapshot_count, angles_deg=(0, 30), correlation=0.5, snr_db=(3,), trials=8000
    )
    steering = transcription.build_vandermonde_matrix(np.radians([0, 30]), 4, 0.5)
    true_covariance = 10**0.3 * steering @ [[1, 0.5], [0.5, 1]] @ steering.conj().T + np.eye(4)
    snapshots = collect_snapshots(scene, "correlated")
    assert len(snapshots) == 8000
    errors = (snapshots @ snapshots.conj().swapaxes(1, 2) / snapshots.shape[2] - true_covariance) * np.sqrt(
        snapshot_count
    )
    powers = np.outer(true_covariance.diagonal(), true_covariance.diagonal()).real
    assert np.abs(errors.mean(0) / np.sqrt(powers)).max() < 0.04
    assert (np.abs(errors) ** 2).mean(0) == pytest.approx(powers, rel=0.08)


def test_accuracy_single_source_meets_crb():
    scene = StudyScene(
        num_channels=6, num_snapshots=500, spacing=0.3, angles_deg=(40,), snr_db=(10,), methods=["refined"], trials=1500
    )
    (row,) = experiments.run_accuracy_experiment(scene)
    crb_deg = np.degrees(np.sqrt(6 / (500 * 10 * 6 * (6**2 - 1))) / (2 * np.pi * 0.3 * np.cos(np.radians(40))))
    assert row["bound_deg"] == pytest.approx(crb_deg)
    assert row["rmse_deg"] == pytest.approx(crb_deg, rel=0.06)


@pytest.mark.parametrize("correlation_mode", ["uncorrelated", "correlated"])
def test_experiments_match_transcription(correlation_mode):
    scene = StudyScene(**SMALL_SCENE, methods=["ms-kai-esprit", "ts-esprit"])
    frames, accuracy_rows, iteration_rows = (
        collect_snapshots(scene, correlation_mode),
        experiments.run_accuracy_experiment(scene),
        experiments.run_iterations_experiment(scene),
    )

    def compute_expected_rmse(**options):
        return pytest.approx(
            compute_rmse_deg([transcription.run_ms_kai_esprit(frame, 3, **options)[0] for frame in frames], scene),
            rel=1e-4,
        )

    assert (
        find_row(accuracy_rows, sources=correlation_mode, method="ms-kai-esprit")["rmse_deg"] == compute_expected_rmse()
    )
    assert find_row(accuracy_rows, sources=correlation_mode, method="ts-esprit")["rmse_deg"] == compute_expected_rmse(
        iterations=1, known_deg=[16]
    )
    for iteration in 1, 2, 3:
        assert find_row(iteration_rows, sources=correlation_mode, iteration=iteration)[
            "rmse_deg"
        ] == compute_expected_rmse(iterations=iteration)
    esprit_angles_deg = [np.degrees(transcription.run_esprit(frame @ frame.conj().T, 3, 0.5)) for frame in frames]
    assert find_row(iteration_rows, sources=correlation_mode, iteration=0)["rmse_deg"] == pytest.approx(
        compute_rmse_deg(esprit_angles_deg, scene)
    )


def test_covariance_experiment_matches_transcription():
    scene = StudyScene(**SMALL_SCENE)
    steering = transcription.build_vandermonde_matrix(np.radians(scene.angles_deg), 8, 0.5)
    true_covariance = 10**0.3 * steering @ steering.conj().T + np.eye(8)
    errors = []
    for frame in collect_snapshots(scene, "uncorrelated"):
        sample_covariance = frame @ frame.conj().T / 10
        projector = transcription.compute_projection_matrix(
            transcription.build_vandermonde_matrix(transcription.run_esprit(sample_covariance, 3, 0.5), 8, 0.5)
        )
        leakage = projector @ sample_covariance @ (np.eye(8) - projector)
        errors.append(
            [
                np.linalg.norm(sample_covariance - mu * (leakage + leakage.conj().T) - true_covariance) ** 2
                for mu in (0, 0.7)
            ]
        )
    uncorrected, corrected = np.mean(errors, axis=0)
    row = find_row(experiments.run_covariance_experiment(scene), sources="uncorrelated", mu=0.7)
    assert (row["mse"], row["relative_mse"]) == pytest.approx((corrected, corrected / uncorrected))


def test_scene_defaults_match_paper():
    scene = StudyScene()
    assert scene._get_estimator_options("ts-esprit")["known_angles_deg"] == (15, 17.4)
    source_matrix = np.linalg.pinv(transcription.build_vandermonde_matrix(np.radians([10.2, 12.6, 15, 17.4]), 40, 0.5))
    source_matrix = source_matrix @ scene.compute_mixing_matrix("correlated", 0)[:, :4]
    assert (source_matrix @ source_matrix.conj().T)[1] == pytest.approx([0.9, 1, 0.4, 0.5], abs=0.05)


def test_multiplication_counts_match_paper():
    counts = experiments.count_multiplications(40, 25, 4, mu_count=21)
    assert counts["ms-kai-esprit"] / counts["avf"] == pytest.approx(1, abs=0.03)
    # The paper's tables, worked out term by term for M = 3, N = 2, P = 2 and tau = 2.
    assert experiments.count_multiplications(3, 2, 2, mu_count=2) == {
        "ms-kai-esprit": 4 * (90 + 72 + 129 + 70) + 2 * (54 + 18 + 21 + 10) + 36 + 102 + 60,
        "esprit": 36 + 96 + 64 - 4,
        "ts-esprit": 2 * (81 + 72 + 117 + 70 + 1) + 54 + 54 + 117 + 70,
        "root-music": 54 - 18 + 96,
        "music": 1800 * (9 + 0 - 2) + 96,
        "cg": 1800 * (27 + 42 + 3) + 18,
        "avf": 1800 * (63 + 18 + 4) + 18,
    }


def test_accuracy_uca_wraps_and_meets_crb():
    ring = {"geometry": "ring", "num_channels": 6, "spacing": 0.4}
    metrics = experiments.compute_accuracy_metrics(
        StudyScene(**ring, angles_deg=(180, -170)), np.array([[-179, -171], [-169, 174]])
    )
    assert metrics == pytest.approx({"resolved": 0.5, "rmse_deg": np.sqrt((1 + 1 + 1 + 36) / 4)})
    scene = StudyScene(
        **ring, num_snapshots=500, angles_deg=(180,), snr_db=(10,), methods=["ms-kai-esprit"], trials=400
    )
    (row,) = experiments.run_accuracy_experiment(scene)
    crb_deg = np.degrees(1 / (2 * np.pi * 0.4 * np.sqrt(500 * 10 * 6)))  # a hexagon's radius is its side
    assert row["bound_deg"] == pytest.approx(crb_deg)
    assert row["rmse_deg"] == pytest.approx(crb_deg, rel=0.1)
