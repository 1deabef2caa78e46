"""A spacing in wavelengths scales with retunes, exactly once."""

import pytest
from gnuradio.mskai.stream.calibration.settings import CalibratorSettings
from gnuradio.mskai.stream.settings import EstimatorSettings, RecordingSettings

from tests import scenes
from tests.stream.harness import StreamEstimatorHarness

SAMPLES = scenes.generate_sample_stream(500, [40], spacing=0.5 * 400 / 470)


@pytest.fixture(params=[EstimatorSettings(4, 100, center_freq=470e6), CalibratorSettings(4, center_freq=470e6)])
def settings(request):
    return request.param


@pytest.mark.parametrize(("center_freq", "first_tags"), [(470e6, []), (None, [(0, "rx_freq", 470e6)])])
def test_spacing_after_retune_tag_gives_true_angle(center_freq, first_tags):
    estimator = StreamEstimatorHarness(500, center_freq=center_freq)
    estimator.process_samples(SAMPLES, first_tags)
    (record,) = estimator.process_samples(SAMPLES, [(500, "rx_freq", 400e6)])
    assert record["angles_deg"] == pytest.approx([40], abs=0.3)


@pytest.mark.parametrize("order", ["spacing_first", "frequency_first", "together", "never"])
def test_spacing_set_for_each_frequency_is_scaled_once(settings, order):
    for center_freq in 460e6, 450e6, 440e6, 300e6, 470e6:
        spacing, frequency = {"spacing": 0.5 * center_freq / 470e6}, {"center_freq": center_freq}
        for changes in {
            "spacing_first": [spacing, frequency],
            "frequency_first": [frequency, spacing],
            "together": [spacing | frequency],
            "never": [frequency],
        }[order]:
            settings = settings.replace_fields(changes)
        assert settings.spacing == pytest.approx(spacing["spacing"])


def test_spacing_set_before_each_retune_recovers_from_unrelated_initial_value(settings):
    for center_freq in 460e6, 450e6, 440e6:
        settings = settings.replace_fields({"spacing": center_freq / 2e9}).replace_fields({"center_freq": center_freq})
    assert settings.spacing == pytest.approx(0.22)


def test_spacing_set_once_applies_at_current_frequency(settings):
    for changes in {"center_freq": 400e6}, {"spacing": 0.3}, {"center_freq": 0}, {"center_freq": 200e6}:
        settings = settings.replace_fields(changes)
    assert settings.spacing == pytest.approx(0.15)


def test_spacing_negative_relative_frequency_is_not_scaled():
    assert RecordingSettings(4, 100, center_freq=-25e3).replace_fields({"center_freq": 5e4}).spacing == 0.5


def test_spacing_kraken_startup_frequency_is_not_the_reference():
    estimator = StreamEstimatorHarness(500)
    tags = [(0, "rx_freq", 100e6), (0, "phase_state", 4), (200, "rx_freq", 434e6), (200, "phase_state", 4)]
    estimator.process_samples(SAMPLES, tags)
    assert (estimator.settings.center_freq, estimator.settings.spacing) == (434e6, 0.5)


def test_initial_frequency_boolean_tag_is_not_the_reference():
    estimator = StreamEstimatorHarness(500)
    estimator.process_samples(SAMPLES, [(0, "rx_freq", True), (200, "rx_freq", 434e6)])
    assert (estimator.settings.center_freq, estimator.settings.spacing) == (434e6, 0.5)
