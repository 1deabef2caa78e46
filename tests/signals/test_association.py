"""Signal association in the estimator, and the resolution of its ids in a consumer."""

import copy
import math

import numpy as np
import pytest
from gnuradio.mskai.messages.band import Band
from gnuradio.mskai.messages.source import SourceEstimate
from gnuradio.mskai.signals.associator import SignalAssociator
from gnuradio.mskai.signals.resolver import SignalResolver
from gnuradio.mskai.signals.splatter import compute_max_splatter_fraction
from scipy import integrate

from tests.emitters import FRAME_DURATION_S, make_band_report


def resolve_unlabelled(frames):
    """Return each frame's resolved reports, for reports without `signal_id`."""
    resolver = SignalResolver()
    return [
        [resolved for report in reports for resolved in resolver.process_report(report, report.elapsed_s)]
        + resolver.flush()
        for reports in frames
    ]


def label_frames(frames):
    """Return copies of the reports with the keys that a new estimator run publishes."""
    associator, labelled = SignalAssociator(), copy.deepcopy(frames)
    for reports in labelled:
        associator.label_frame(reports, reports[0].elapsed_s)
    return labelled


def resolve_labelled(frames):
    return resolve_unlabelled(label_frames(frames))


with_both_inputs = pytest.mark.parametrize("resolve", [resolve_unlabelled, resolve_labelled])


def get_ids(resolved_frames):
    return [[resolved.signal_id for resolved in frame] for frame in resolved_frames]


def make_tones(index, powers, angle=40):
    return [
        make_band_report(index, 100 * tone, 9, [angle], [10 * math.log10(power)]) for tone, power in enumerate(powers)
    ]


@with_both_inputs
@pytest.mark.parametrize("count", [2, 4])
def test_association_correlated_tones_are_one_signal(resolve, count):
    rng = np.random.default_rng(1)
    frames = [make_tones(index, rng.multinomial(65, [1 / count] * count)) for index in range(100)]
    resolved_frames = resolve(frames)
    assert get_ids(resolved_frames) == [[1]] * 100
    assert resolved_frames[-1][0].band[:2] == pytest.approx((434e6 + 50e3 * (count - 1), 100e3 * (count - 1) + 9e3))


@with_both_inputs
@pytest.mark.parametrize("power_variation", [0, 0.1])
def test_association_colocated_emitters_are_split(resolve, power_variation):
    is_split = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        powers = rng.uniform(1 - power_variation, 1 + power_variation, (30, 2)) * rng.uniform(
            0.995, 1.005, (30, 1)
        )  # Common gain.
        resolved_frames = resolve([make_tones(index, row) for index, row in enumerate(powers)])
        is_split.append(sorted(get_ids(resolved_frames)[-1]) == [1, 2])
    assert sum(is_split) >= 19


@with_both_inputs
def test_association_late_onset_merges_only_with_power_transfer(resolve):
    idle = [make_tones(index, [1]) for index in range(5)]
    assert get_ids(resolve([*idle, make_tones(5, [1, 1])]))[-1] == [1, 2]
    assert get_ids(resolve([*idle, make_tones(5, [0.5, 0.5])]))[-1] == [1]


@with_both_inputs
def test_association_alternating_tones_and_wide_band_keeps_id(resolve):
    frames = [
        make_tones(index, [0.5, 0.5]) if index % 7 > 2 else [make_band_report(index, 50, 110, [40], [0])]
        for index in range(60)
    ]
    assert get_ids(resolve(frames)) == [[1]] * 60


@with_both_inputs
@pytest.mark.parametrize(("carrier_khz", "speech_khz", "break_frames"), [(0.5, 7, 0), (0.5, 7, 200), (2, 150, 0)])
def test_association_speech_and_carrier_keep_id(resolve, carrier_khz, speech_khz, break_frames):
    frames = [
        [
            make_band_report(
                index + index // 20 * break_frames, 0, (speech_khz, carrier_khz)[index // 20 % 2], [index * 50], [0]
            )
        ]
        for index in range(100)
    ]
    assert get_ids(resolve(frames)) == [[1]] * 100


@with_both_inputs
def test_association_weak_fragment_beside_carrier_is_omitted(resolve):
    frames = [[make_band_report(index, 0, 0.6, [40], [0])] for index in range(6)]
    frames[-1].append(make_band_report(5, 1.9, 0.8, [90], [-25]))
    assert get_ids(resolve(frames)) == [[1]] * 6


@with_both_inputs
def test_association_fragmented_band_keeps_id(resolve):
    complete, fragments = [(0, 200, 0)], [(-40, 15, -13), (30, 90, -3)]
    frames = [
        [
            make_band_report(index, khz, width, [40], [power])
            for khz, width, power in (fragments if index % 2 else complete)
        ]
        for index in range(20)
    ]
    assert {resolved.signal_id for frame in resolve(frames) for resolved in frame} == {1}


@with_both_inputs
def test_association_merged_reflection_keeps_both_ids(resolve):
    def make_separate_bands(index, angle):
        return [make_band_report(index, 0, 9, [40], [0]), make_band_report(index, 12.5, 9, [angle], [0])]

    frames = [
        *(make_separate_bands(index, -70) for index in range(6)),
        [make_band_report(6, 3, 20, [40], [3])],
        make_separate_bands(7, 40),
        make_separate_bands(8, 40),
    ]
    assert get_ids(resolve(frames))[-1] == [1, 2]


@with_both_inputs
def test_association_overlapping_band_same_direction_is_omitted(resolve):
    frames = [
        [make_band_report(index, 0, 200, [40], [0]), make_band_report(index, 20, 150, [40], [-2])]
        for index in range(20)
    ]
    frames[:5] = [reports[:1] for reports in frames[:5]]
    assert get_ids(resolve(frames)) == [[1]] * 20


@with_both_inputs
def test_association_isolated_tone_is_split(resolve):
    frames = [make_tones(0, [1, 0.9]), *(make_tones(index, [1, 0.9])[1:] for index in range(1, 10))]
    assert get_ids(resolve(frames))[1::8] == [[1], [2]]


@with_both_inputs
@pytest.mark.parametrize("side", [-1, 1])
def test_association_persistent_fragment_becomes_signal(resolve, side):
    frames = [[make_band_report(index, 0, 9, [40], [0])] for index in range(20)]
    for index in range(5, 20):
        frames[index] = [*frames[index], make_band_report(index, 6 * side, 1, [-70], [-30])][::side]
    sorted_ids = [sorted(frame_ids) for frame_ids in get_ids(resolve(frames))]
    assert (sorted_ids[:9], sorted_ids[-1]) == ([[1]] * 9, [1, 2])


@with_both_inputs
def test_association_splatter_is_removed(resolve):
    frames = [
        [
            make_band_report(index, -300, 9, [41, 150], [-32, -22]),
            make_band_report(index, 0, 50, [40], [25]),
            make_band_report(index, 150, 9, [-70, 39], [-30, -28]),
            make_band_report(index, 600 + 50 * index, 400, [40], [-8]),
        ]
        for index in range(6)
    ]
    assert [list(resolved.source_indices) for resolved in resolve(frames)[-1]] == [[1], [0], [0]]


@with_both_inputs
def test_association_established_weak_signal_is_not_splatter(resolve):
    frames = [
        [make_band_report(index, 0, 9, [40], [-20]), *[make_band_report(index, 25, 9, [40], [20])] * (index > 4)]
        for index in range(9)
    ]
    assert get_ids(resolve(frames))[-1] == [1, 2]


@pytest.mark.parametrize("lobe", [1, 2, 10])
def test_splatter_bound_rectangular_keying_has_4_db_margin(lobe):
    power, _ = integrate.quad(lambda baud: np.sinc(baud) ** 2, lobe, lobe + 1)
    bound = compute_max_splatter_fraction(Band(0, 2, False), Band(lobe + 0.5, 1, False))
    assert bound == pytest.approx(10**0.4 * power, rel=0.1)


@with_both_inputs
@pytest.mark.parametrize(("width", "step"), [(12, 0.2), (2.3, 2.3)])
def test_association_drifting_band_keeps_id(resolve, width, step):
    """Covers a smooth drift with an erratic bearing, and a carrier that moves in steps of one subband."""
    smooth = step < width
    frames = [
        [make_band_report(index, step * (index if smooth else index // 10), width, [index % 2 * 90 * smooth], [0])]
        for index in range(200)
    ]
    assert get_ids(resolve(frames)) == [[1]] * 200


def test_association_narrow_inside_wide_stays_separate():
    frames = [
        [make_band_report(index, 0, 100, [10], [0]), make_band_report(index, 5, 25, [-60], [0])] for index in range(3)
    ]
    assert get_ids(resolve_unlabelled(frames)) == [[1, 2]] * 3


def test_resolver_silence_and_track_report_keep_id():
    frames = [[make_band_report(round(time / FRAME_DURATION_S), 0, 9, [40], [0])] for time in (0, 4, 10)]
    assert get_ids(resolve_unlabelled(frames)) == [[1], [1], [1]]
    track = make_band_report(3, 50, 109, [40], [0], track_id=7)
    assert get_ids(resolve_unlabelled([make_tones(0, [1, 1]), make_tones(1, [1, 1]), [track]]))[-1] == [1]


@pytest.mark.parametrize(("first_deg", "second_deg"), [(179.5, -179.5), (-179.5, 179.5)])
def test_source_separation_across_180_degrees_wraps(first_deg, second_deg):
    first, second = SourceEstimate(0.0, first_deg, 0.1), SourceEstimate(0.0, second_deg, 0.1)
    assert first.compute_separation_deg(second) == pytest.approx(1.0)
    assert first.has_same_direction(second)


def test_label_frame_tones_and_splatter_share_signal_id():
    splatter = make_band_report(0, 200, 9, [40], [-45])
    neighbour = make_band_report(0, 400, 9, [-70, 40], [-30, -50])
    (reports,) = label_frames([[*make_tones(0, [1, 0.9]), splatter, neighbour]])
    assert [report.signal_id == 1 for report in reports] == [True, True, True, False]
    assert [report.is_duplicate for report in reports] == [None, [1], [1], [0, 1]]
    assert [report.signal_freq_hz for report in reports] == [434.05e6, None, None, None]
    assert reports[0].signal_bandwidth_hz == 109e3


def test_resolver_labelled_report_is_returned_immediately():
    report = make_band_report(0, 0, 9, [40], [0], signal_id=5)
    assert [resolved.report for resolved in SignalResolver().process_report(report, 0.0)] == [report]


@pytest.mark.parametrize("is_interleaved", [False, True])
def test_resolver_swapped_ids_of_second_sender_follow_frequency(is_interleaved):
    """The second sender is another station, or the same flowgraph after a restart. The channels are adjacent."""

    def make_frames(signal_ids, latitude):
        return [
            [
                make_band_report(index, khz, 12, [40], [0], signal_id=signal_id, latitude=latitude)
                for khz, signal_id in zip((0, 12.5), signal_ids, strict=True)
            ]
            for index in range(5)
        ]

    first, second = make_frames((1, 2), 50.0), make_frames((2, 1), 50.1 if is_interleaved else 50.0)
    frames = [frame for pair in zip(first, second, strict=True) for frame in pair] if is_interleaved else first + second
    assert get_ids(resolve_unlabelled(frames)) == [[1, 2]] * 10


def test_resolver_equal_ids_on_different_frequencies_stay_separate():
    frames = [[make_band_report(index, khz, 9, [40], [0], signal_id=1) for khz in (0, 25)] for index in range(3)]
    assert get_ids(resolve_unlabelled(frames)) == [[1, 2]] * 3


@pytest.mark.parametrize(
    ("other", "is_same_signal", "overlaps"),
    [
        (Band(1e3, 90e3, False), True, True),
        (Band(1e3, 9e3, False), False, True),
        (Band(1e3, 0, False), False, True),
        (Band(100e3, 100e3, False), False, False),
    ],
)
def test_band_predicates_either_order_agree(other, is_same_signal, overlaps):
    band = Band(0, 100e3, False)
    assert band.is_same_signal(other) == other.is_same_signal(band) == is_same_signal
    assert band.overlaps(other) == other.overlaps(band) == overlaps
