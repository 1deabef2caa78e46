"""Formatting of reports as a text table."""

from gnuradio.mskai.io.logs.format import ReportTableFormatter
from gnuradio.mskai.messages.reports import StatusReport

from tests.emitters import make_frame_report


def test_table_notes_mark_echo_and_unusable():
    table = ReportTableFormatter()
    report = make_frame_report(0, [-40, 0, 30], flags=("poor_fit",), usable=[1, 1, 0], is_echo=[0, 1, 0])
    _, *lines = table.format_rows(report).splitlines()
    notes = [line.partition("poor_fit ")[2] for line in lines]
    assert notes == ["(usable)", "(echo, usable)", "(not usable)"]
    assert "(" not in table.format_rows(make_frame_report(0, [20], usable=[1], is_echo=[0]))


def test_table_track_ended_shows_transmission():
    status = StatusReport("track_ended", 7, 0, duration_s=2.5, angle_deg=20.0, snr_db=9.0)
    line = ReportTableFormatter().format_rows(status).splitlines()[1]
    assert " ".join(line.split()) == "7 20.00 9.00 track_ended, on the air for 2.50 s"
