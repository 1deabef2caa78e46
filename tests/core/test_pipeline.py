"""Batches with per-frame spacing and snapshot count, and consistency of the public functions with the option tables."""

import dataclasses
import doctest
import inspect
from typing import get_args

import numpy as np
import pytest
from gnuradio.mskai import core
from gnuradio.mskai.core import estimation, linalg
from gnuradio.mskai.core.arrays import factory
from gnuradio.mskai.core.methods import registry
from gnuradio.mskai.core.options import EstimationOptions

from tests import antennas, scenes


@pytest.mark.parametrize(
    ("geometry", "options"),
    [
        ("line", {"known_angles_deg": [30]}),
        ("line", {"subarray_size": 4, "criterion": "mdl"}),
        ("line", scenes.RECOMMENDED_OPTIONS),
        ("ring", {}),
        ("ring", {"method": "music"}),
    ],
)
def test_batch_per_frame_settings_match_single_frames(geometry, options):
    spacings, snapshot_counts = [0.45, 0.2, 0.33, 0.6, 0.4, 0.3], [300, 40.5, 3.7, 1000, 4.2, 64]
    covariances = [
        antennas.compute_sample_covariances(
            antennas.simulate_received_snapshots(
                antennas.compute_ideal_steering(geometry, 5, spacing, np.array([[-20, 30]])), int(snapshot_count), 20
            )
        )[0]
        for spacing, snapshot_count in zip(spacings, snapshot_counts, strict=True)
    ]
    covariances[-1][0, 0] = np.nan
    order = [5, 0, 1, 2, 3, 4]  # the invalid frame is first, so that the indices of the others shift
    covariances, spacings, snapshot_counts = (
        np.array(values)[order] for values in (covariances, spacings, snapshot_counts)
    )
    batch = core.estimate_covariance(
        covariances, "auto", snapshot_counts, spacing=spacings, geometry=geometry, **options
    )
    np.testing.assert_allclose(batch.angles_deg[[1, 4], :2], [[-20, 30]] * 2, atol=0.5)
    for frame in range(6):
        single = core.estimate_covariance(
            covariances[[frame]], "auto", snapshot_counts[frame], spacing=spacings[frame], geometry=geometry, **options
        )
        for name in "angles_deg", "std_deg", "uncertainty_deg":
            np.testing.assert_allclose(getattr(batch, name)[frame], getattr(single, name)[0], atol=1e-3)
        assert batch.flags[frame] == single.flags[0]


def test_std_fractional_snapshot_count_is_used():
    covariances = [scenes.compute_exact_covariance(4, [20], 30)] * 2
    first, second = core.estimate_covariance(covariances, 1, [10, 10.5]).std_deg[:, 0]
    assert first / second == pytest.approx(np.sqrt(1.05), rel=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message_pattern"),
    [
        ({"spacing": [0.5] * 3}, "spacing must be one number, or one for each of the 2"),
        ({"spacing": [0.5, -1]}, "spacing must be a number"),
        ({"num_snapshots": [10, np.nan]}, "num_snapshots must be a number from 1"),
    ],
)
def test_per_frame_values_invalid_raise(arguments, message_pattern):
    with pytest.raises(ValueError, match=message_pattern):
        core.estimate_covariance([np.eye(4)] * 2, 1, **arguments)


def test_known_angles_covering_all_sources_are_ignored():
    frames = scenes.generate_snapshots(20, 6, 32, [-10, 25], 8)
    baseline = core.estimate(frames, "auto")
    assert set(baseline.num_sources) == {2}
    np.testing.assert_array_equal(
        core.estimate(frames, "auto", known_angles_deg=[-10, 25]).angles_deg, baseline.angles_deg
    )
    assert (
        np.nanmax(np.abs(core.estimate(frames, "auto", known_angles_deg=[25]).angles_deg - baseline.angles_deg)) > 0.01
    )


def test_mdl_forward_backward_uses_real_parameter_count():
    frames, expected = scenes.generate_snapshots(200, 6, 40, [-20, 0, 30], [-8, -5, 0]), []
    for covariance in antennas.compute_sample_covariances(frames):
        values = np.linalg.eigvalsh(covariance + covariance[::-1, ::-1].conj())[::-1]
        likelihood = [40 * np.log(values[k:] / values[k:].mean()).sum() for k in range(6)]
        # 80 real snapshots; k eigenvalues and k orthonormal real vectors (Xu, Roy and Kailath, 1994).
        parameters = [k + 6 * k - k * (k + 1) / 2 for k in range(6)]
        expected.append(np.argmin(np.log(80) / 2 * np.array(parameters) - likelihood))
    assert len(set(expected)) > 1
    source_counts = core.estimate(frames, "auto", criterion="mdl", forward_backward=True, method="esprit").num_sources
    np.testing.assert_array_equal(source_counts, expected)


@pytest.mark.parametrize("function", [core.estimate, core.estimate_covariance])
def test_public_signatures_match_option_defaults(function):
    defaults = {
        parameter.name: parameter.default
        for parameter in inspect.signature(function).parameters.values()
        if parameter.kind is parameter.KEYWORD_ONLY
    }
    assert defaults == dataclasses.asdict(EstimationOptions())


def test_literal_types_match_registries():
    assert get_args(registry.MethodName) == tuple(registry.METHOD_REGISTRY)
    assert get_args(factory.Geometry) == tuple(factory.ARRAY_CLASS_BY_GEOMETRY)


def test_docstring_examples_pass():
    assert tuple(doctest.testmod(estimation)) == (0, 5)


def test_result_from_released_fields_has_defaults():
    result = core.Result(np.ones(1), 1, np.zeros(1), np.zeros(1), np.zeros(1), np.array([0.2]), 1.0, (), None, (), 64)
    assert (result.num_snapshots, result.uncertainty_deg.tolist()) == (64, [0.2])


def test_closed_form_eigendecomposition_matches_lapack():
    matrices = antennas.compute_sample_covariances(scenes.generate_snapshots(40, 2, 3, [10], 10))
    matrices[:3] = np.eye(2), np.diag([1, 2]), np.diag([2, 0])
    values, vectors = linalg.decompose_hermitian(matrices)
    np.testing.assert_allclose(values, np.linalg.eigvalsh(matrices), atol=1e-12)
    np.testing.assert_allclose(vectors * values[:, None] @ linalg.conjugate_transpose(vectors), matrices, atol=1e-12)
