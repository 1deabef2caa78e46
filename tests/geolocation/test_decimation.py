"""Decimation of reports, and of the log lines that hold them."""

from dataclasses import replace

import pytest
from gnuradio.mskai.geolocation.decimation import ReportDecimator
from gnuradio.mskai.io.logs.format import format_json_line
from gnuradio.mskai.messages.reports import convert_report_to_dict

from tests.hunts import make_station_report

REPORT = make_station_report(0, [100], freq_hz=4e8, bandwidth_hz=1e4, usable=[1], signal_id=1)


def test_decimator_keeps_each_station_signal_and_pulse():
    onset = replace(REPORT, elapsed_s=1.01, usable=[0])
    others = [replace(REPORT, elapsed_s=1.03, **keys) for keys in ({}, {"signal_id": 2}, {"latitude": 53.0}, {})]
    later = [replace(REPORT, elapsed_s=elapsed_s) for elapsed_s in (1.06, 1.26, None)]
    decimator = ReportDecimator()
    assert [decimator.accept_report(report) for report in [onset, *others, *later]] == [*[True] * 5, False, True, True]


@pytest.mark.parametrize(("signal_count", "expected_count"), [(8, 8), (9, 4)])
def test_decimator_many_signals_halve_rate_but_keep_pulses(signal_count, expected_count):
    decimator, accepted_ids = ReportDecimator(), []
    for frame in range(20):
        for signal_id in [*range(1, signal_count + 1), *[99] * (frame % 10 == 4)]:
            if decimator.accept_report(replace(REPORT, elapsed_s=frame / 10, signal_id=signal_id)):
                accepted_ids.append(signal_id)
    assert (accepted_ids.count(1), accepted_ids.count(99)) == (expected_count, 2)


@pytest.mark.parametrize("signal_count", [2, 9])
@pytest.mark.parametrize("order_keys", [list, reversed, sorted])
def test_line_filter_drops_only_rejected_reports(order_keys, signal_count):
    reports = [
        replace(
            REPORT,
            elapsed_s=frame * 0.027,
            signal_id=signal_id,
            usable=[int(frame % 11 > 0)],
            latitude=52 + frame // 37 * 1e-4,
        )
        for frame in range(200)
        for signal_id in range(1, signal_count + 1)
    ]
    line_decimator = ReportDecimator()
    lines = [format_json_line(dict(order_keys(convert_report_to_dict(report).items()))) for report in reports]
    filtered = [report for report, line in zip(reports, lines, strict=True) if line_decimator.accept_json_line(line)]
    assert len(filtered) < len(reports) / 3
    assert list(filter(ReportDecimator().accept_report, filtered)) == list(
        filter(ReportDecimator().accept_report, reports)
    )
