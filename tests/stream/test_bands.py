"""Band estimation in a stream: reports, frame accounting, retunes, flags and signal ids."""

import tracemalloc

import numpy as np
import pytest
from gnuradio.mskai.stream.estimator import StreamEstimator
from gnuradio.mskai.stream.settings import EstimatorSettings

from tests import scenes
from tests.crowds import SPACING_WAVELENGTHS, WidebandScene
from tests.outcomes import filter_bearings, list_frame_outcomes
from tests.stream.harness import StreamEstimatorHarness

SAMPLE_RATE_HZ, CENTER_FREQ_HZ, FRAME_LENGTH = 1e6, 4e8, 8192
SIGNALS = [(-2e5, 4e4, 20, -35), (1e5, 4e4, 30, 10)]
CONFIGURED_BANDS = [(CENTER_FREQ_HZ + 1e5, 4e4), (CENTER_FREQ_HZ - 2e5, 4e4), (CENTER_FREQ_HZ + 3e5, 4e4)]


def generate_samples(frame_count, signals=SIGNALS, seed=1):
    return (
        WidebandScene(seed, 4, frame_count * FRAME_LENGTH, SAMPLE_RATE_HZ)
        .add_flat_signals(signals)
        .synthesize_samples()
    )


def make_estimator(bands, length=FRAME_LENGTH, **options):
    options = {"sample_rate": SAMPLE_RATE_HZ, "center_freq": CENTER_FREQ_HZ, "spacing": SPACING_WAVELENGTHS} | options
    return StreamEstimatorHarness(length, "auto", bands=bands, **options)


@pytest.mark.parametrize("bands", [CONFIGURED_BANDS, "auto"])
def test_bands_mixed_frames_report_in_order(bands):
    samples = np.hstack([generate_samples(1), generate_samples(2, [], seed=2), generate_samples(2, seed=3)])
    samples[2, 3 * FRAME_LENGTH + 5] = np.nan
    records = make_estimator(bands).process_samples(samples, [(0, "rx_time", (7, 0.0))])
    expected = [(0, "doa")] * 2 + [(1, "no_signal"), (2, "no_signal"), (3, "bad_samples")] + [(4, "doa")] * 2
    assert list_frame_outcomes(records, FRAME_LENGTH) == [
        (frame * FRAME_LENGTH, outcome) for frame, outcome in expected
    ]
    assert records[-3]["channels"] == (2,)
    for record, (offset_hz, _, snr_db, angle) in zip(filter_bearings(records), SIGNALS * 2, strict=True):
        assert record["freq_hz"] == pytest.approx(CENTER_FREQ_HZ + offset_hz, abs=5e3)
        assert record["angles_deg"] == pytest.approx([angle], abs=0.5)
        assert record["snr_db"] == pytest.approx([snr_db], abs=1.5)
        assert (record["num_snapshots"], record["flags"], record["band_listed"]) == (FRAME_LENGTH, (), bands != "auto")
        assert record["rx_time"] == (7, pytest.approx(record["offset"] / SAMPLE_RATE_HZ))


@pytest.mark.parametrize("hop", [3000, 20_000])
def test_bands_chunked_input_matches_single_chunk(hop):
    samples, chunked_estimator = generate_samples(4), make_estimator(CONFIGURED_BANDS, hop=hop)
    expected_records = make_estimator(CONFIGURED_BANDS, hop=hop).process_samples(samples)
    chunked_records = [
        record
        for start in range(0, 4 * FRAME_LENGTH, 2777)
        for record in chunked_estimator.process_samples(samples[:, start : start + 2777])
    ]
    assert [record["offset"] for record in chunked_records[::2]] == list(range(0, 3 * FRAME_LENGTH + 1, hop))
    np.testing.assert_allclose(
        [record["angles_deg"] for record in chunked_records],
        [record["angles_deg"] for record in expected_records],
        atol=1e-6,
    )


def test_configured_bands_after_retune_keep_frequency():
    shifted_signals = [(offset_hz - 3.5e5, *rest) for offset_hz, *rest in SIGNALS[1:]]
    estimator = make_estimator(CONFIGURED_BANDS)
    records = estimator.process_samples(
        np.hstack([generate_samples(1), generate_samples(2, shifted_signals)]),
        [(FRAME_LENGTH, "rx_freq", CENTER_FREQ_HZ + 3.5e5)],
    )
    estimator.update_settings({"refine": True})
    records += estimator.process_samples(generate_samples(1, shifted_signals))
    assert [record["freq_hz"] - CENTER_FREQ_HZ for record in records] == [-2e5] + [1e5] * 4
    assert records[-1]["angles_deg"] == pytest.approx([10], abs=0.3)
    assert sum("399800000" in line and "outside the tuned span" in line for line in estimator.log_messages) == 1


def test_bands_changed_mid_frame_keep_all_frames():
    samples, estimator, records = generate_samples(24), make_estimator(None, 8 * FRAME_LENGTH), []
    for step, bands in enumerate([None, CONFIGURED_BANDS, CONFIGURED_BANDS[:1], CONFIGURED_BANDS[:1], None, None]):
        estimator.update_settings({"bands": bands})
        records += estimator.process_samples(samples[:, 4 * step * FRAME_LENGTH :][:, : 4 * FRAME_LENGTH])
    assert [record.get("freq_hz") for record in records] == [
        CENTER_FREQ_HZ - 2e5,
        CENTER_FREQ_HZ + 1e5,
        CENTER_FREQ_HZ + 1e5,
        None,
    ]


def test_band_off_center_uses_band_wavelength():
    samples = WidebandScene(1, 4, 2**15, 10e6, 145e6).add_flat_signal(4e6, 2e5, 25, 60).synthesize_samples()
    spacing_m = SPACING_WAVELENGTHS * 299_792_458 / 145e6
    for size in {"spacing_m": spacing_m}, {"spacing": SPACING_WAVELENGTHS}:
        (record,) = StreamEstimatorHarness(
            2**15, sample_rate=10e6, center_freq=145e6, bands=[(149e6, 2e5)], **size
        ).process_samples(samples)
        assert record["angles_deg"] == pytest.approx([60], abs=0.3)


@pytest.mark.parametrize(
    ("angle", "center_freq", "flags"), [(30, 1e8, ()), (87, 1e8, ("ambiguous",)), (30, 5e6, ("ambiguous",))]
)
def test_band_slightly_aliased_is_ambiguous_near_endfire(angle, center_freq, flags):
    signal = scenes.compute_ula_steering(4, [angle], 0.5 * (1 + 4e5 / center_freq)) * np.exp(
        2j * np.pi * 0.4 * np.arange(FRAME_LENGTH)
    )
    samples = (signal + scenes.generate_sample_stream(FRAME_LENGTH, [0], -100)).astype(np.complex64)
    (record,) = StreamEstimatorHarness(
        FRAME_LENGTH, sample_rate=SAMPLE_RATE_HZ, center_freq=center_freq, bands=[(center_freq + 4e5, 2e4)]
    ).process_samples(samples)
    assert record["flags"] == flags


def test_band_adjacent_leakage_is_spurious():
    channels = [(CENTER_FREQ_HZ + offset_hz, 2e4) for offset_hz in (8e4, 1e5, 1.2e5, 1.4e5)]
    records = make_estimator(channels).process_samples(generate_samples(1, [(1e5, 2e4, 40, 10), (1.4e5, 1e4, 10, -35)]))
    assert [record["flags"] for record in records] == [("spurious",), (), ("spurious",), ()]


def test_band_within_wide_signal_is_not_spurious():
    narrow_bands = [(CENTER_FREQ_HZ + 2e4 * k, 1e3) for k in range(1, 11)]
    records = make_estimator(narrow_bands).process_samples(generate_samples(1, [(1e5, 3e5, 30, 10)]))
    assert [record["flags"] for record in records] == [()] * 10


@pytest.mark.parametrize(("channels", "snapshot_count"), [(2, 1), (2, 3), (3, 1)])
def test_std_deg_narrow_bands_covers_95_percent(channels, snapshot_count):
    bands = [(4101 * k + 2e3, snapshot_count * SAMPLE_RATE_HZ / 4096) for k in range(-120, 120)]
    settings = EstimatorSettings(channels, 4096, spacing=SPACING_WAVELENGTHS, sample_rate=SAMPLE_RATE_HZ, bands=bands)
    reports = StreamEstimator(settings, print).process_samples(
        WidebandScene(1, channels, 4 * 4096, SAMPLE_RATE_HZ)
        .add_flat_signal(0, SAMPLE_RATE_HZ, 20, 20)
        .synthesize_samples()
    )
    assert 0.92 <= np.mean([abs(report.angles_deg[0] - 20) < 2 * report.std_deg[0] for report in reports]) <= 0.98


def test_bands_clipping_harmonics_are_spurious():
    samples = (
        WidebandScene(1, 4, FRAME_LENGTH, SAMPLE_RATE_HZ)
        .add_waveform(1, 7.3e4, SAMPLE_RATE_HZ, 30, 20)
        .synthesize_samples()
        .astype(np.complex64)
    )
    records = make_estimator("auto").process_samples(samples.view(np.float32).clip(-20, 20).view(np.complex64))
    unflagged = [record["freq_hz"] - CENTER_FREQ_HZ for record in records if "spurious" not in record["flags"]]
    assert len(records) > 2
    assert unflagged == pytest.approx([7.3e4], abs=2e3)


def test_stream_flags_apply_to_all_bands():
    samples = generate_samples(3)
    samples[0, -1] = 40
    tags = [
        (0, "calibration", "measuring"),
        (FRAME_LENGTH, "calibration", "stale"),
        (2 * FRAME_LENGTH, "calibration", "valid"),
    ]
    records = make_estimator(CONFIGURED_BANDS[:2], full_scale=40).process_samples(samples, tags)
    assert records[0]["reason"] == "calibrating"
    assert [record["flags"][-1] for record in records[1:]] == ["stale_calibration"] * 2 + ["clipped"] * 2


def test_signal_id_across_frames_settings_and_restart_is_stable():
    estimator = make_estimator("auto")
    records = estimator.process_samples(generate_samples(2, SIGNALS[1:]))
    estimator.update_settings({"refine": True})
    records += estimator.process_samples(generate_samples(1, SIGNALS[:1], seed=2))
    estimator.restart_stream(0)
    records += estimator.process_samples(generate_samples(1, seed=3))
    assert [record["signal_id"] for record in records] == [1, 1, 2, 2, 1]


def test_signal_id_without_bands_is_absent():
    (record,) = make_estimator(None).process_samples(generate_samples(1))
    assert "signal_id" not in record


@pytest.mark.slow
def test_bands_long_frame_bounds_memory():
    chunk, peaks = generate_samples(4), []
    for length in 2**19, 2**21:
        estimator = make_estimator(CONFIGURED_BANDS, length, resolution_hz=1e3)
        tracemalloc.start()
        records = [record for _ in range(length // 2**15) for record in estimator.process_samples(chunk)]
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert len(records) >= 2
    assert peaks[1] < 1.2 * peaks[0]


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ({"bands": "auto", "sample_rate": None}, "give sample_rate"),
        ({"bands": "auto", "resolution_hz": 10}, "raise num_snapshots"),
        ({"bands": [4e8, 1e4]}, "a list of .freq_hz, bandwidth_hz."),
    ],
)
def test_bands_invalid_error_names_remedy(options, remedy):
    with pytest.raises((TypeError, ValueError), match=remedy):
        make_estimator(**options)
