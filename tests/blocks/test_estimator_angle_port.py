"""The estimator's `angle` output port."""

import pmt
import pytest

from tests import flowgraphs, scenes
from tests.crowds import SPACING_WAVELENGTHS, WidebandScene
from tests.estimator import EstimatorHarness


def collect_angles(harness):
    collector = flowgraphs.MessageCollector(harness.top, harness.block, "angle")
    harness.run()
    return [pmt.to_double(pmt.cdr(message)) for message in collector.get_messages()]


@pytest.mark.parametrize("strongest_index", range(3))
def test_angle_port_reports_strongest_source(strongest_index):
    samples = scenes.generate_sample_stream(
        2000, [-40, 0, 30], [10 + 10 * (source == strongest_index) for source in range(3)], size=6
    )
    assert collect_angles(EstimatorHarness(samples, 1000, 3)) == pytest.approx(
        [[-40, 0, 30][strongest_index]] * 2, abs=0.3
    )


def test_angle_port_reports_one_angle_per_multiband_frame():
    signals = [(-3e5, 5e4, 15, -40), (0, 5e4, 30, 10), (3e5, 5e4, 20, 35)]
    samples = WidebandScene(1, 4, 2**14, 1e6).add_flat_signals(signals).synthesize_samples()
    harness = EstimatorHarness(
        samples, 2**13, spacing=SPACING_WAVELENGTHS, sample_rate=1e6, bands=[signal[:2] for signal in signals]
    )
    assert collect_angles(harness) == pytest.approx([10, 10], abs=0.3)


def test_angle_port_noise_gives_no_message():
    assert collect_angles(EstimatorHarness(scenes.generate_sample_stream(4096, [20], -100), 1024)) == []


def test_angle_port_stale_frames_give_no_message():
    tags = [flowgraphs.make_tag(1000, "calibration", pmt.intern("stale"))]
    harness = EstimatorHarness(scenes.generate_sample_stream(3000, [20]), 1000, tags=tags)
    assert collect_angles(harness) == pytest.approx([20], abs=0.3)
