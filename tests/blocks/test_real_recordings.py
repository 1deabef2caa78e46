"""Estimator results on real recordings, played through a flowgraph."""

import numpy as np
import pytest

from tests.estimator import get_flags, run_estimator
from tests.outcomes import filter_bearings
from tests.scenes import RECORDINGS_DIRECTORY, requires_recordings

pytestmark = requires_recordings


def load_powder_client(client_number):
    return np.fromfile(RECORDINGS_DIRECTORY / f"powder-client{client_number}.sigmf-data", np.complex64).reshape(-1, 4).T


def run_powder_estimator(samples, source_count=1):
    return run_estimator(samples, 768, source_count, spacing_m=0.07935, center_freq=3.55e9)


def compute_median_angles(records):
    return np.median([record["angles_deg"] for record in filter_bearings(records)], axis=0)


@pytest.mark.parametrize(
    ("client_number", "angle", "nonfinite_frame_count"), [(1, 11.0, 0), (3, -5.0, 1), (4, -14.2, 0)]
)
def test_powder_single_client_gives_expected_angle(client_number, angle, nonfinite_frame_count):
    records = run_powder_estimator(load_powder_client(client_number))
    assert compute_median_angles(records) == pytest.approx([angle], abs=0.05)
    assert [record["reason"] for record in records if "reason" in record] == ["bad_samples"] * nonfinite_frame_count
    assert len(records) == 20


def test_powder_summed_clients_are_resolved():
    records = run_powder_estimator(
        sum(
            load_powder_client(client_number) / np.sqrt(np.mean(np.abs(load_powder_client(client_number)) ** 2))
            for client_number in (1, 4)
        ),
        2,
    )
    assert compute_median_angles(records) == pytest.approx([-14.5, 10.4], abs=0.05)


def test_powder_only_unusable_client_has_poor_fit():
    good_records, poor_records = (
        run_powder_estimator(load_powder_client(1)),
        run_powder_estimator(load_powder_client(2)),
    )
    assert [get_flags(record) for record in good_records] == [{"ambiguous"}] * 20
    assert [get_flags(record) for record in poor_records] == [{"ambiguous", "poor_fit"}] * 20
    max_good_std_deg = max(record["std_deg"][0] for record in good_records)
    assert min(record["std_deg"][0] for record in poor_records) > 3 * max_good_std_deg
    # The good client's residual is not white, which doubles `std_deg`. The scatter of its bearings bounds that.
    assert max_good_std_deg < np.std([record["angles_deg"][0] for record in good_records])
    assert filter_bearings(run_powder_estimator(load_powder_client(2), "auto")) == []


def test_usrp_x440_phases_give_expected_rmse():
    table = np.loadtxt(RECORDINGS_DIRECTORY / "x440-phases.csv", delimiter=",", skiprows=1)
    table = table[(table[:, 0] >= -60) & (table[:, 0] <= 50)]
    records = run_estimator(np.exp(1j * np.column_stack([0 * table[:, 0], table[:, 2:]])).T, 1)
    errors = [record["angles_deg"][0] for record in records] - table[:, 0]
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(2.5, abs=0.05)


def test_radar_single_snapshot_resolves_two_targets():
    (record,) = run_estimator(
        np.load(RECORDINGS_DIRECTORY / "ti-cascade.npy")[:16], 1, 2, subarray_size=8, forward_backward=True
    )
    assert record["angles_deg"] == pytest.approx([-0.1, 6.7], abs=0.05)


@pytest.mark.parametrize(("client_number", "surveyed_deg"), [(1, 11.8), (3, -2.9), (4, -13.1)])
def test_powder_with_sector_is_usable_at_true_spacing(client_number, surveyed_deg):
    array = {"spacing_m": 0.07935, "center_freq": 3.55e9, "sector_deg": (-30, 30)}
    records = filter_bearings(run_estimator(load_powder_client(client_number), 768, 1, **array))
    usable_records = [record for record in records if record["usable"][0]]
    assert len(usable_records) >= 0.8 * 20
    for record in usable_records:
        assert abs(record["angles_deg"][0] - surveyed_deg) < max(3, 3 * record["uncertainty_deg"][0])
