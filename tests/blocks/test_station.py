"""The Station block."""

import itertools
import json
import math
import os
import shutil
import socket
import subprocess
import time
from contextlib import contextmanager
from dataclasses import replace
from functools import reduce
from operator import xor

import pmt
import pytest
from gnuradio import mskai

from tests.blocks.relays import post_reports, start_relay_flowgraph
from tests.blocks.reports import make_doa_message, make_malformed_messages, make_status_message, post_messages
from tests.emitters import make_frame_report
from tests.flowgraphs import TIMEOUT_S, wait_until
from tests.loopback import find_free_port

POSE_KEYS = ("latitude", "longitude", "heading_deg", "azimuth_deg")
GPSD_PATH = shutil.which("gpsd") or shutil.which("/usr/sbin/gpsd")


def query_pose(block, bearings):
    """Post a bearing of 20 degrees and return the pose fields that the station adds."""
    count = len(bearings)
    post_reports(block, make_frame_report(count, [20.0]))
    wait_until(lambda: len(bearings) > count)
    metadata = pmt.to_python(pmt.car(bearings.get_messages()[-1]))
    return {key: metadata[key][0] if key == "azimuth_deg" else metadata[key] for key in POSE_KEYS if key in metadata}


def wait_for_pose(block, bearings, expected, on_poll=lambda: None):
    def has_expected_pose():
        on_poll()
        time.sleep(0.05)
        return query_pose(block, bearings) == pytest.approx(expected)

    wait_until(has_expected_pose)


def test_station_adds_pose_and_preserves_other_fields():
    block = mskai.station(52.0, 4.0, heading_deg=-270)
    input_message = make_doa_message([-100.0, 20.0], offset=7, flags=["ambiguous"])
    input_message = pmt.cons(
        pmt.dict_add(pmt.car(input_message), pmt.intern("mine"), pmt.from_complex(1j)), pmt.cdr(input_message)
    )
    with start_relay_flowgraph(block) as (bearings, statuses):
        post_messages(block, "doa", *make_malformed_messages(), input_message)
        post_messages(block, "status", *make_malformed_messages(), make_status_message("skipped", 9, [1]))
        wait_until(lambda: len(bearings) and len(statuses))
    (output_message,), (metadata,) = bearings.get_messages(), bearings.get_dicts()
    assert list(metadata.pop("azimuth_deg")) == [350, 110]
    assert [metadata.pop(key) for key in POSE_KEYS[:3]] == [52, 4, 90]
    assert str(metadata) == str(pmt.to_python(pmt.car(input_message)))
    assert pmt.equal(pmt.cdr(output_message), pmt.cdr(input_message))
    assert pmt.equal(*statuses.get_messages(), make_status_message("skipped", 9, [1]))


@pytest.mark.parametrize("position", [(), (0, 0)])
def test_unknown_position_removes_input_position(position):
    block = mskai.station(*position)
    with start_relay_flowgraph(block) as (bearings, _):
        post_reports(block, make_frame_report(0, [20.0], heading_deg=5, latitude=1.0, longitude=2.0))
        wait_until(lambda: len(bearings))
    (metadata,) = bearings.get_dicts()
    assert (metadata.keys() & POSE_KEYS, list(metadata["azimuth_deg"])) == ({"azimuth_deg", "heading_deg"}, [20])


def test_setters_and_commands_update_pose_unless_invalid():
    block = mskai.station()
    with start_relay_flowgraph(block) as (bearings, _):
        block.set_heading_deg(350)
        block.set_latitude(-33.0)
        assert query_pose(block, bearings) == {"heading_deg": 350, "azimuth_deg": 10}
        block.set_longitude(151.0)
        post_messages(block, "cmd", pmt.cons(pmt.intern("heading_deg"), pmt.from_long(5)))
        expected_pose = {"latitude": -33, "longitude": 151, "heading_deg": 5, "azimuth_deg": 25}
        assert query_pose(block, bearings) == expected_pose
        block.set_position(10, 200)
        block.set_heading_deg(math.nan)
        post_messages(block, "cmd", *make_malformed_messages(), pmt.to_pmt({"heading_deg": 1.0, "latitude": "north"}))
        assert query_pose(block, bearings) == expected_pose
        post_messages(block, "cmd", pmt.to_pmt({"heading_deg": None, "latitude": 1.0}))
        assert query_pose(block, bearings) == {"latitude": 1, "longitude": 151}


@pytest.mark.parametrize(
    ("arguments", "error_pattern"),
    [
        ({"latitude": 52}, "both latitude and longitude"),
        ({"latitude": 120, "longitude": 4}, "latitude must be a number from -90 to 90"),
        ({"gpsd": "localhost"}, "gpsd must be a host and a port"),
    ],
)
def test_constructor_invalid_argument_raises(arguments, error_pattern):
    with pytest.raises(ValueError, match=error_pattern):
        mskai.station(**arguments)


def test_gpsd_outage_is_reported_and_reconnects(monkeypatch):
    monkeypatch.setattr("gnuradio.mskai.navigation.gpsd._RETRY_INTERVAL_S", 0.02)
    monkeypatch.setattr("gnuradio.mskai.navigation.pose.MAX_MEASUREMENT_AGE_S", 1000)
    monkeypatch.setattr("gnuradio.mskai.navigation.pose.MAX_HEADING_ERROR_DEG", 1e6)
    port = find_free_port()
    block = mskai.station(heading_deg=10, gpsd=f"127.0.0.1:{port}")
    with start_relay_flowgraph(block) as (bearings, statuses):
        assert query_pose(block, bearings) == query_pose(block, bearings) == {}
        with socket.create_server(("127.0.0.1", port)) as listener:
            listener.settimeout(60)
            for latitude in 52, 53:
                connection, _ = listener.accept()
                with connection:
                    assert connection.recv(100).startswith(b'?WATCH={"enable":true,"json":true};')
                    fix = {"class": "TPV", "mode": 2, "time": "now", "lat": latitude, "lon": 4, "speed": 5, "track": 80}
                    line = json.dumps(fix).encode() + b"\r\n"
                    connection.sendall(b"\xff{\n[1]\n" + b"[" * 200_000 + b"\n" + line[:20])
                    connection.sendall(line[20:])
                    expected = {"latitude": latitude, "longitude": 4, "heading_deg": 90, "azimuth_deg": 110}
                    wait_for_pose(block, bearings, expected)
        post_reports(block, replace(make_frame_report(0, [20.0]), uncertainty_deg=[0.0], usable=[1]))
        wait_until(lambda: "usable" in bearings.get_dicts()[-1])
        assert bearings.get_dicts()[-1]["uncertainty_deg"][0] > math.degrees(0.2 / 5)
        assert list(bearings.get_dicts()[-1]["usable"]) == [1]
        monkeypatch.setattr("gnuradio.mskai.navigation.pose.MAX_MEASUREMENT_AGE_S", 0)
        assert query_pose(block, bearings) == {}
        wait_until(lambda: len(statuses) >= 4)
    assert [(status["reason"], status["frames"]) for status in statuses.get_dicts()] == [
        ("no_fix", 0),
        ("no_heading", 0),
    ] * 2


def format_nmea_sentence(body):
    return f"${body}*{reduce(xor, body.encode()):02X}\r\n"


@contextmanager
def start_gpsd(port):
    """Start gpsd on `port` and yield the socket from which it reads NMEA sentences."""
    # gpsfake is not used, because under CPU load it can leave gpsd without a device.
    memory_key = f"0x4770{port:04x}"
    with socket.create_server(("127.0.0.1", 0)) as receiver:
        receiver.settimeout(TIMEOUT_S)
        device = f"tcp://127.0.0.1:{receiver.getsockname()[1]}"
        command = [
            GPSD_PATH,
            "--foreground",
            "--nowait",
            "--readonly",
            "-S",
            str(port),
            device,
        ]  # gpsd 3.22 misparses --port
        with subprocess.Popen(command, env=os.environ | {"GPSD_SHM_KEY": memory_key}) as process:
            try:
                with receiver.accept()[0] as connection:
                    yield connection
            finally:
                process.kill()
                subprocess.run(["ipcrm", "--shmem-key", memory_key], check=False)  # gpsd does not remove the segment


def send_nmea_sentences(connection, true_heading):
    """Send one second of NMEA sentences per iteration, at 20 knots on a course of 80 degrees."""
    for second in itertools.count():
        now = time.strftime("%H%M%S", time.gmtime(second))
        sentences = [
            format_nmea_sentence(f"GPGGA,{now},5200.000,N,00400.000,E,1,08,0.9,5.0,M,46.9,M,,"),
            format_nmea_sentence(f"GPRMC,{now},A,5200.000,N,00400.000,E,20.0,80.0,010125,,,A"),
        ]
        if true_heading:
            sentences.append(format_nmea_sentence(f"GPHDT,{true_heading},T"))
        yield connection.sendall("".join(sentences).encode())


@pytest.mark.skipif(not GPSD_PATH, reason="gpsd is not installed")
def test_real_gpsd_supplies_course_then_true_heading():
    port = find_free_port()
    block = mskai.station(heading_deg=10, gpsd=f"127.0.0.1:{port}")
    with start_relay_flowgraph(block) as (bearings, _):
        for true_heading, heading in (None, 90), (200.0, 210):
            with start_gpsd(port) as connection:
                expected = {"latitude": 52, "longitude": 4, "heading_deg": heading, "azimuth_deg": heading + 20}
                wait_for_pose(block, bearings, expected, on_poll=send_nmea_sentences(connection, true_heading).__next__)
