"""The locator block in a running flowgraph."""

import json
import time
from contextlib import contextmanager
from dataclasses import replace

import pmt
import pytest
from gnuradio import mskai
from gnuradio.mskai.cli.main import main
from gnuradio.mskai.io.logs.format import format_json_line
from gnuradio.mskai.messages.reports import convert_report_to_dict, parse_fix

from tests.blocks.relays import post_reports, start_flowgraph
from tests.blocks.reports import make_idle_flowgraph, make_malformed_messages, post_messages
from tests.flowgraphs import MessageCollector, wait_until
from tests.hunts import CITY_BLOCK_ROUTE, convert_to_lat_lon, generate_drive_reports, is_in_region, make_station_report

CROSS_BEARINGS = [make_station_report(point, [0], freq_hz=145.5e6, unix_time=7.0) for point in (1000, 1000j)]


@contextmanager
def run_locator_block(**options):
    block = mskai.locator(**options)
    top_block = make_idle_flowgraph(block)
    collector = MessageCollector(top_block, block, "fix")
    with start_flowgraph(top_block):
        yield block, collector


def is_silent(collector):
    count = len(collector)
    time.sleep(0.3)
    return len(collector) == count


def test_locator_fix_repeats_until_reset():
    with run_locator_block(interval_s=0.1) as (block, collector):
        for port in "doa", "status", "cmd":
            post_messages(block, port, *make_malformed_messages())
        post_reports(block, *CROSS_BEARINGS)
        wait_until(lambda: len(collector) >= 3)
        fix = collector.get_dicts()[-1]
        assert is_in_region(parse_fix(fix), convert_to_lat_lon(0))
        assert fix.pop("region_deg").dtype == "float64"
        assert (fix.pop("latitude"), fix.pop("longitude")) == pytest.approx(convert_to_lat_lon(0), abs=1e-6)
        assert fix.pop("major_m") >= fix.pop("minor_m") > 100
        assert 0 <= fix.pop("major_azimuth_deg") < 180
        times = {"first_unix_time": 7.0, "unix_time": 7.0}
        assert fix == {"fix_id": 1, "num_places": 2, "flags": [], "freq_hz": 145.5e6} | times

        post_messages(block, "cmd", pmt.cons(pmt.intern("reset"), pmt.PMT_T))
        wait_until(lambda: is_silent(collector))
        wait_until(lambda: post_reports(block, *CROSS_BEARINGS) or collector.get_dicts()[-1]["fix_id"] == 2)


def test_locator_stalled_stream_expires_bearings():
    with run_locator_block(interval_s=0.1, forget_s=1) as (block, collector):
        post_reports(block, *CROSS_BEARINGS)
        wait_until(lambda: len(collector))
        wait_until(lambda: is_silent(collector))


def test_locator_fast_replay_publishes_by_stream_time():
    with run_locator_block(interval_s=30) as (block, collector):
        post_reports(block, *generate_drive_reports(CITY_BLOCK_ROUTE, [250 + 200j]))
        wait_until(lambda: len(collector) >= 5)
        sizes_m = [fix["major_m"] for fix in collector.get_dicts()]
    assert sizes_m[-1] < sizes_m[0] / 2


def test_locator_final_fixes_equal_command_output(tmp_path, capsys):
    """Two signals at 16 frames per second, so that both decimation and the shared heading bias apply."""
    drives = [
        generate_drive_reports(
            [0, 400, 400 + 400j], [target], seed=index, bias_deg=4, bandwidth_hz=1e4, signal_id=index
        )
        for index, target in ((1, 250 + 200j), (2, -700))
    ]
    reports = [
        replace(
            report,
            elapsed_s=report.elapsed_s + step / 16,
            freq_hz=1e8 * report.signal_id,
            azimuth_deg=[report.azimuth_deg[0] + step % 3],
        )
        for frame in zip(*drives, strict=True)
        for step in range(8)
        for report in frame
    ]
    path = tmp_path / "drive.jsonl"
    path.write_text("".join(format_json_line(convert_report_to_dict(report)) for report in reports))
    assert main(["locate", str(path), "--format", "jsonl"]) == 0
    expected_fixes = [json.loads(line) for line in capsys.readouterr().out.splitlines()]
    with run_locator_block(interval_s=20) as (block, collector):
        post_reports(block, *reports)
        wait_until(lambda: not block.nmsgs(pmt.intern("doa")))
        block.stop()
        wait_until(lambda: is_silent(collector))
    keys = "freq_hz", "latitude", "longitude", "major_m", "minor_m", "num_places"
    actual, expected = (
        sorted([fix[key] for key in keys] for fix in fixes) for fixes in (collector.get_dicts()[-2:], expected_fixes)
    )
    assert actual == expected


def test_locator_without_fix_logs_reason(capfd):
    with run_locator_block() as (block, collector):
        post_reports(block, CROSS_BEARINGS[0])
    assert not len(collector)
    assert "no fix for 145.500 MHz: all bearings are from one spot" in "".join(capfd.readouterr())


@pytest.mark.parametrize("option", ["range_m", "interval_s", "forget_s"])
def test_locator_invalid_option_is_named(option):
    with pytest.raises(ValueError, match=option):
        mskai.locator(**{option: -1})


def test_locator_resume_log_restores_fix(tmp_path):
    path = tmp_path / "log.jsonl"
    path.write_text(format_json_line(convert_report_to_dict(CROSS_BEARINGS[0])) + '{"angles' + "\0" * 99)
    with run_locator_block(interval_s=0.1, resume_log=path) as (block, collector):
        post_reports(block, CROSS_BEARINGS[1])
        wait_until(lambda: len(collector) >= 1)
        assert is_in_region(parse_fix(collector.get_dicts()[-1]), convert_to_lat_lon(0))
