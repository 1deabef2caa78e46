"""The ``correction`` tag: array mismatch, clipping detection after correction, and malformed values."""

import numpy as np
import pytest
from gnuradio.mskai.core.calibration.model import Calibration, ReferenceTransmitter
from gnuradio.mskai.stream.calibration.correction import ChannelCorrector
from gnuradio.mskai.stream.calibration.correction_tag import NO_CORRECTION, AppliedCorrection
from gnuradio.mskai.stream.settings import EstimatorSettings

from tests import receivers

GAINS_DB, PHASES_DEG = (0, -6, 4, 1), (0, 45, -120, 10)
L_SHAPED_POSITIONS = [(0, 0), (0.4, 0), (0.8, 0), (0, 0.4)]
VALID_TAG_VALUE = {"gain_db": [0, 0], "phase_deg": [0, 0], "delay_samples": [0, 0]}


def make_correction(transmitter=None, delays=(0, 0, 0, 0)):
    return AppliedCorrection.from_tag_value(
        AppliedCorrection.encode_tag_value(Calibration(GAINS_DB, PHASES_DEG, delays, transmitter=transmitter))
    )


@pytest.mark.parametrize(
    ("transmitter", "estimator", "is_match"),
    [
        (None, ("ring", 0.3, True), True),
        (
            ReferenceTransmitter(0, "line", 0.5, False),
            ("line", 0.3, True),
            True,
        ),  # the broadside steering vector is the same on every line
        (ReferenceTransmitter(30, "line", 0.434, False), ("line", 0.43422, False), True),
        (ReferenceTransmitter(30, "line", 0.5, False), ("line", 0.49, False), False),
        (ReferenceTransmitter(30, "line", 0.5, False), ("line", 0.5, True), False),
        (ReferenceTransmitter(0, "line", 0.4, False), ("ring", 0.4, False), False),
        (ReferenceTransmitter(0, "ring", 0.4, False), ("ring", 0.3, False), False),
        (ReferenceTransmitter(120, "ring", 0.4, True), ("ring", 0.4, True), True),
        (ReferenceTransmitter(30, "line", 0.5), {"positions_m": [(1, 1), (1.5, 1), (2, 1), (2.5, 1)]}, True),
        (
            ReferenceTransmitter(30, positions=[(0, 0.4), (0.4, 0), (0, -0.4), (-0.4, 0)]),
            ("ring", 0.4 * 2**0.5, False),
            True,
        ),
        (ReferenceTransmitter(30, positions=L_SHAPED_POSITIONS), {"positions_m": L_SHAPED_POSITIONS[::-1]}, False),
        (
            ReferenceTransmitter(30, positions=L_SHAPED_POSITIONS),
            {"positions_m": [(1, 1), *L_SHAPED_POSITIONS[1:]], "exclude_channels": [0]},
            True,
        ),
    ],
)
def test_mismatch_depends_only_on_reference_steering(transmitter, estimator, is_match):
    if not isinstance(estimator, dict):
        estimator = dict(zip(("geometry", "spacing", "reverse_channels"), estimator, strict=True))
    settings = EstimatorSettings(4, 1, center_freq=299_792_458, **estimator)
    assert (make_correction(transmitter).describe_mismatch(settings) is None) == is_match


def simulate_clipping_receivers(signal, delays):
    """Return 8-bit samples that clip at 1, and the corrector's output for them."""
    rng = np.random.default_rng(1)
    analogue = (
        receivers.simulate_receivers(
            rng, receivers.simulate_plane_wave(signal, 4, 40, 60), GAINS_DB, PHASES_DEG, delays
        )
        / 1000
    )
    components = np.round(analogue.view(np.float32) * 128).clip(-128, 128) / 128
    raw = components.view(np.complex64)
    corrector = ChannelCorrector(Calibration(GAINS_DB, PHASES_DEG, delays))
    corrector.push_samples(raw)
    return raw, corrector.pull_samples(len(signal))


def test_clipping_without_delays_is_exact():
    raw, corrected = simulate_clipping_receivers(
        0.3 * receivers.generate_noise(np.random.default_rng(2), 4096), (0, 0, 0, 0)
    )
    expected = np.flatnonzero((np.maximum(np.abs(raw.real), np.abs(raw.imag)) >= 127 / 128).any(axis=0))
    assert 5 < len(expected) < 100
    assert make_correction().find_clipped_input_indices(corrected, 1).tolist() == expected.tolist()
    assert NO_CORRECTION.find_clipped_input_indices(raw, 1).tolist() == expected.tolist()


@pytest.mark.parametrize("frequency", [40 / 4096, 1 / 8, 1500 / 4096])
@pytest.mark.parametrize(("drive_db", "is_clipped"), [(-1, False), (1, True), (10, True)])
def test_clipping_tone_with_fractional_delays_is_detected(frequency, drive_db, is_clipped):
    delays = (0, 0.5, 18.4, -3.2)
    _, corrected = simulate_clipping_receivers(
        10 ** ((drive_db - max(GAINS_DB)) / 20) * receivers.generate_tone(frequency, 4096), delays
    )
    assert bool(len(make_correction(delays=delays).find_clipped_input_indices(corrected[:, 100:], 1))) == is_clipped


def test_clipping_noise_with_fractional_delays_is_within_1_db():
    delays, signal = (0, 0.5, 18.4, -3.2), receivers.generate_noise(np.random.default_rng(2), 2**15)
    raw_by_level = [
        simulate_clipping_receivers(10 ** (level_db / 20) * 0.28 * signal, delays)[0] for level_db in (-1, 1)
    ]
    min_count, max_count = (np.sum(np.abs(raw.view(np.float32)) == 1) for raw in raw_by_level)
    assert (
        0
        < min_count
        < len(
            make_correction(delays=delays).find_clipped_input_indices(
                simulate_clipping_receivers(0.28 * signal, delays)[1], 1
            )
        )
        < max_count
    )


@pytest.mark.parametrize(
    "value",
    [
        None,
        "valid",
        {"gain_db": [0, 0]},
        VALID_TAG_VALUE | {"gain_db": 3},
        VALID_TAG_VALUE | {"phase_deg": [0]},
        VALID_TAG_VALUE | {"gain_db": [0, np.nan]},
        VALID_TAG_VALUE | {"transmitter": {"angle_deg": 3}},
        VALID_TAG_VALUE | {"transmitter": 3},
    ],
)
def test_tag_value_malformed_raises_type_or_value_error(value):
    with pytest.raises((TypeError, ValueError)):
        AppliedCorrection.from_tag_value(value)
