"""Example flowgraphs, compiled by grcc and run as subprocesses, with simulated arrays replacing the radios."""

import contextlib
import json
import re
import shutil
import socket
import subprocess
import sys
import time

import numpy as np
import pytest
import yaml
from gnuradio.mskai.io.logs.format import format_json_line
from gnuradio.mskai.messages.reports import convert_report_to_dict, parse_bearing_report
from gnuradio.mskai.navigation.geodesy import Position
from gnuradio.mskai.simulation.town import Town

from tests import companion, flowgraphs
from tests.examples.program import ROOT, ExampleProcess, make_environment
from tests.hunts import make_station_report
from tests.loopback import fetch_page, find_free_port

EXAMPLES = {path.stem: path for path in sorted((ROOT / "examples").glob("*.grc"))}
SUBSCRIBER_COMMAND = [sys.executable, ROOT / "examples" / "zmq_subscriber.py"]


@pytest.fixture(scope="module")
def scripts(tmp_path_factory):
    directory = tmp_path_factory.mktemp("scripts")
    command = [sys.executable, shutil.which("grcc"), "-o", directory, *EXAMPLES.values()]
    variables = make_environment(directory) | companion.make_minimal_grc_environment(EXAMPLES.values(), directory)
    compiled = subprocess.run(command, env=variables, capture_output=True, text=True, timeout=flowgraphs.TIMEOUT_S)
    output = compiled.stdout + compiled.stderr
    assert compiled.returncode == 0, output
    assert "Warning" not in output, output
    return {
        name: directory / (yaml.safe_load(path.read_text())["options"]["parameters"]["id"] + ".py")
        for name, path in EXAMPLES.items()
    }


@pytest.fixture
def run_example(scripts, tmp_path):
    @contextlib.contextmanager
    def start_example(name, *arguments, errors=0):
        program = ExampleProcess(scripts[name], tmp_path, arguments)
        try:
            yield program
            program.process.stdin.close()
            assert program.process.wait(flowgraphs.TIMEOUT_S) == 0, program.read_output()
            assert len(re.findall("Traceback|:error:", program.read_output())) == errors, program.read_output()
        finally:
            program.process.kill()
            program.process.wait()

    return start_example


class MapFeedClient:
    """Client of an example's map feed on a free loopback port."""

    def __init__(self):
        self.address = f"127.0.0.1:{find_free_port()}"

    def fetch_text(self, name):
        return fetch_page(self.address, f"/{name}")[1]

    def fetch_azimuths_deg(self):
        return [
            float(line.split(",")[1]) for line in self.fetch_text("DOA_value.html").splitlines() if "kraken" in line
        ]


@pytest.fixture
def feed():
    return MapFeedClient()


def wrap_angle_deg(angle_deg):
    return (angle_deg + 180) % 360 - 180


def is_stale(record):
    return "stale_calibration" in record.get("flags", ())


def test_every_example_has_test():
    tests = " ".join(name for name in globals() if name.startswith("test_"))
    assert [name for name in EXAMPLES if f"_{name}_" not in tests] == []


def test_showcase_sliders_change_angles(run_example):
    with run_example("showcase") as program:
        program.wait_for_angles([-30, 20, 60], tolerance_deg=3)
        assert [record["is_echo"] for record in program.read_records()[:3]] == [[0, 0, 1]] * 3
        program.execute("top.set_angle_b(5)")
        program.wait_for_angles([-30, 5, 60], tolerance_deg=3)


def test_compass_slider_changes_angle_and_prints_messages(run_example):
    with run_example("compass") as program:
        program.execute("top.set_angle(-35)")
        program.wait_for_angles([-35], tolerance_deg=2)
    assert "angles_deg" in program.read_output()


def test_spatial_spectrum_feeds_stock_sinks(run_example):
    with run_example("spatial_spectrum") as program:
        program.wait_for_angles([-35, 20], tolerance_deg=1)
        statement = "print('fed', top.spectrum_plot.nitems_read(0) > 0 < top.angle_numbers.nitems_read(1), flush=True)"
        flowgraphs.wait_until(lambda: program.execute(statement) or "fed True" in program.read_output())


def test_zmq_publisher_reports_reach_subscriber(run_example, tmp_path):
    output = tmp_path / "subscriber.txt"

    def read_lines():
        return [line.split()[2:] for line in output.read_text().split("\n")[:-1]]

    with run_example("zmq_publisher", "--address", "tcp://127.0.0.1:*") as program, output.open("w") as file:
        program.execute("print(top.publisher.last_endpoint(), 'is bound', flush=True)")
        flowgraphs.wait_until(lambda: "is bound" in program.read_output())
        address = re.search(r"tcp://[\d.:]+", program.read_output())[0]
        with subprocess.Popen([*SUBSCRIBER_COMMAND, address], stdout=file) as subscriber:
            try:
                flowgraphs.wait_until(lambda: len(read_lines()) >= 3)
                program.execute("top.array.set_angles_deg([])")
                flowgraphs.wait_until(lambda: ["no_signal"] in read_lines())
            finally:
                subscriber.terminate()
    for fields in read_lines()[:3]:
        assert [float(field) for field in fields] == pytest.approx([-30, 20], abs=0.3)


def test_subscriber_invalid_address_prints_error():
    result = subprocess.run([*SUBSCRIBER_COMMAND, "5555"], capture_output=True, text=True, timeout=flowgraphs.TIMEOUT_S)
    assert result.returncode == 1
    assert result.stderr.startswith("cannot connect to 5555")


def test_calibration_rehearsal_is_accurate_only_after_calibration(run_example):
    with run_example("calibration_rehearsal", errors=1) as program:
        assert program.wait_for_record(is_stale)["angles_deg"] != pytest.approx([20], abs=5)
        program.execute("top.set_source_on(False); click_button(top.calibrate)")
        program.wait_for_display_text("(no reference): no two channels receive the same signal")
        program.execute("top.set_source_on(True); click_button(top.calibrate)")
        program.wait_for_display_text("Calibrated at")
        program.wait_for_angles([20], tolerance_deg=1)
        program.execute("top.set_freq(435e6)")
        program.wait_for_record(lambda record: is_stale(record) and record["angles_deg"] != pytest.approx([20], abs=5))
        program.execute("click_button(top.calibrate)")
        program.wait_for_angles([20], tolerance_deg=1)


def test_narrow_channel_estimates_selected_channel(run_example):
    with run_example("narrow_channel") as program:
        program.wait_for_angles([25], tolerance_deg=2)
        program.wait_for_display_text("at 145.100 MHz")
        program.execute("top.set_channel(144.85e6)")
        program.wait_for_angles([-40, 15], tolerance_deg=2)
        program.execute("top.set_channel(145.2e6)")
        program.wait_for_record(lambda record: record.get("reason") == "no_signal")


def test_two_talkers_saves_selected_source(run_example, tmp_path):
    def is_tone_dominant(expected_hz, other_hz):
        tail = (tmp_path / "talker.wav").read_bytes()[-9600:] if (tmp_path / "talker.wav").exists() else b""
        magnitudes = np.abs(np.fft.rfft(np.frombuffer(tail, "<i2"), 4800))  # 10 Hz bins
        return magnitudes[expected_hz // 10] > 100 * magnitudes[other_hz // 10] + 4800 * 1000

    with run_example("two_talkers") as program:
        flowgraphs.wait_until(lambda: is_tone_dominant(440, 700))
        program.execute("top.set_talker(80)")
        flowgraphs.wait_until(lambda: is_tone_dominant(700, 440))


def test_crowded_band_tracks_every_transmitter(run_example):
    blocks = {
        block["name"]: block["parameters"] for block in yaml.safe_load(EXAMPLES["crowded_band"].read_text())["blocks"]
    }
    frequencies_mhz = json.loads(blocks["megahertz"]["value"])
    angles, rates = (np.array(json.loads(blocks["array"][key])) for key in ("angles_deg", "rate_deg_s"))
    evaluation_time_s = 2  # stream time, so that the result is independent of when the process stops
    with run_example("crowded_band") as program:
        program.wait_for_record(lambda record: record["elapsed_s"] > evaluation_time_s, "tracker")
        program.wait_for_display_text("at 434.0")
    bearings = [record for record in program.read_records("tracker") if "angles_deg" in record]
    tracks = {record["track_id"]: record for record in bearings if record["elapsed_s"] <= evaluation_time_s}
    sources = []
    for track in tracks.values():
        errors = wrap_angle_deg(track["angles_deg"][0] - angles - rates * track["elapsed_s"])
        is_near = abs(errors) < 2 * track["uncertainty_deg"][0]
        sources += np.flatnonzero(is_near & np.isclose(frequencies_mhz, track["freq_hz"] / 1e6, 0, 0.005)).tolist()
    assert len(tracks) == 14
    assert sorted(sources) == list(range(14))
    assert max(record["bandwidth_hz"] for record in bearings) < 50e3  # no track spans two transmitters


def test_scanning_reports_transmitters_beyond_one_span(run_example):
    with run_example("scanning") as program:
        program.wait_for_display_text("tuned to 433.503 MHz")
        program.wait_for_record(lambda record: record.get("freq_hz", 0) > 433.54e6 and not record["flags"])
    records = [record for record in program.read_records() if "angles_deg" in record and not record["flags"]]
    expected = {433.225: -160, 433.35: 30, 433.45: -64, 433.55: 104}
    assert {round(record["freq_hz"] / 5e3) / 200: record["angles_deg"][0] for record in records} == pytest.approx(
        expected, abs=3
    )


def test_vehicle_reports_true_azimuth_and_position(run_example, feed):
    town = Town(729)
    with run_example("vehicle", "--feed-address", feed.address) as program:
        track = program.wait_for_record(
            lambda record: "azimuth_deg" in record and record["freq_hz"] > 433.92e6, "tracker"
        )
        program.wait_for_display_text("at 433.926")
        assert "<STATION_ID>vehicle</STATION_ID>" in feed.fetch_text("doa.xml")
    assert track["azimuth_deg"][0] == pytest.approx(
        town.compute_ground_truth(1, track["elapsed_s"]).azimuth_deg, abs=10
    )
    assert (
        town.get_vehicle_position(track["elapsed_s"]).compute_distance_m(
            Position(track["latitude"], track["longitude"])
        )
        < 20
    )


def test_record_appends_and_replay_recovers_angles(run_example, tmp_path):
    existing_samples = np.zeros((1000, 4), np.complex64)
    existing_samples.tofile(tmp_path / "array.cf32")
    with run_example("record", "--seconds", "0.5"):
        pass
    recorded = np.fromfile(tmp_path / "array.cf32", np.complex64).reshape(-1, 4)
    assert len(recorded) == len(existing_samples) + 50_000
    assert not recorded[: len(existing_samples)].any()
    with run_example("replay") as program:
        program.wait_for_angles([-30, 20], tolerance_deg=0.5)


def test_krakensdr_handles_retune_map_feed_and_clipping(run_example, feed):
    with run_example(
        "krakensdr", "--samp-rate", "300k", "--cpi-size", "65536", "--feed-address", feed.address
    ) as program:
        program.wait_for_record(lambda record: "angles_deg" in record)
        program.execute("top.kraken.array.set_angles_deg([140])")
        program.execute("top.station.configure(latitude=52, longitude=4, heading_deg=90)")
        program.wait_for_angles([140], tolerance_deg=1)
        # The tracker converges over several frames.
        flowgraphs.wait_until(lambda: pytest.approx(230, abs=1) in feed.fetch_azimuths_deg())
        program.execute("top.set_freq_mhz(300); top.kraken.array.set_angles_deg([-25])")
        program.wait_for_angles([-25], tolerance_deg=1)
        program.wait_for_display_text("at 300.1")
        program.execute("top.kraken.array.set_gain_db(0)")
        program.wait_for_display_text("clipped")
    bearings = [record for record in program.read_records() if "angles_deg" in record]
    before = [record for record in bearings if record["rx_freq"] == 433.92e6]
    after = next(record for record in bearings if record["rx_freq"] == 300e6)
    assert after["offset"] - before[-1]["offset"] > 6 * 65536  # a retune takes about five Heimdall frames


def test_krakensdr_timeouts_exceed_decimated_frame_period():
    blocks = {block["name"]: block for block in yaml.safe_load(EXAMPLES["krakensdr"].read_text())["blocks"]}
    heimdall = {"cpi_size": 2**20, "samp_rate": 300e3}
    for name, key in ("tracker", "forget_s"), ("display", "stale_after_s"), ("feed", "max_age_s"):
        assert eval(blocks[name]["parameters"][key], heimdall) > 1.5 * 2**20 / 300e3


def extract_primary_angles(records):
    bearings = [parse_bearing_report(record) for record in records if "angles_deg" in record]
    return [bearing.angles_deg[source] for bearing in bearings for source in bearing.primary_indices]


def test_krakensdr_v2_bearings_are_unusable_during_calibration(run_example, feed):
    with run_example("krakensdr_v2", "--feed-address", feed.address) as program:
        program.wait_for_angles([140], tolerance_deg=1)
        for change in "top.set_gain(12.5)", "top.set_freq_mhz(300)":
            program.execute(change)
            program.wait_for_record(is_stale)
            program.execute("top.kraken.converge()")
            program.wait_for_angles([140], tolerance_deg=1)
        program.wait_for_display_text("at 300.1")
    assert np.array(extract_primary_angles(program.read_records())) == pytest.approx(140, abs=1)


def test_krakensdr_v2_headless_serves_page_and_logs_position(run_example, feed, tmp_path):
    fix = {"class": "TPV", "mode": 3, "lat": 52, "lon": 4, "speed": 12, "track": 90}
    earlier_run = [make_station_report(point, [0], freq_hz=145.5e6, unix_time=time.time()) for point in (400, 400j)]
    (tmp_path / "bearings.jsonl").write_text("".join(map(format_json_line, map(convert_report_to_dict, earlier_run))))
    with socket.create_server(("127.0.0.1", 0)) as gpsd:
        gpsd.settimeout(flowgraphs.TIMEOUT_S)
        addresses = "--feed-address", feed.address, "--gpsd-address", f"127.0.0.1:{gpsd.getsockname()[1]}"
        with run_example("krakensdr_v2_headless", *addresses) as program, gpsd.accept()[0] as station:

            def is_bearing_served():
                station.sendall(json.dumps(fix).encode() + b"\n")
                return "kraken" in feed.fetch_text("DOA_value.html")

            program.wait_for_angles([140], tolerance_deg=1)
            flowgraphs.wait_until(is_bearing_served)
            assert "<html" in feed.fetch_text("")
            flowgraphs.wait_until(lambda: '"freq_hz": 145500000' in feed.fetch_text("fixes.geojson"))
            assert str(round(earlier_run[0].latitude, 5)) in feed.fetch_text("route.json")
    logged = [json.loads(line) for line in (tmp_path / "bearings.jsonl").read_text().splitlines()[2:]]
    georeferenced_record = next(record for record in logged if "azimuth_deg" in record)
    assert (georeferenced_record["latitude"], georeferenced_record["azimuth_deg"]) == (52, pytest.approx([230], abs=1))


def test_krakensdr_v2_headless_scans_range(run_example, feed):
    with socket.create_server(("127.0.0.1", 0)) as gpsd:
        addresses = "--feed-address", feed.address, "--gpsd-address", f"127.0.0.1:{gpsd.getsockname()[1]}"
        with run_example("krakensdr_v2_headless", *addresses, "--scan-mhz", "430:433", "--dwell-s", "0.1") as program:
            for freq_hz in 430.753e6, 432.253e6:
                flowgraphs.wait_until(
                    lambda freq_hz=freq_hz: any(
                        abs(record["rx_freq"] - freq_hz) < 1e3 for record in program.read_records()
                    )
                )
                program.execute("top.kraken.converge()")


def test_usrp_calibrates_on_known_transmitter(run_example, feed):
    with run_example("usrp", "--feed-address", feed.address) as program:
        program.wait_for_display_text("stale calibration")
        program.execute(
            "top.radio.array.set_angles_deg([-15]); top.set_reference_angle(-15); click_button(top.calibrate)"
        )
        program.wait_for_display_text("Calibrated at")
        program.wait_for_angles([-15])
        program.execute("top.radio.array.set_angles_deg([40])")
        program.wait_for_angles([40])
        program.wait_for_record(lambda track: track.get("angles_deg") == pytest.approx([40], abs=1), "tracker")
        program.execute("top.set_freq(2.4e9)")
        program.wait_for_record(is_stale)
    for frequency_hz in 2.45e9, 2.4e9:
        assert f"timed: {[(channel, frequency_hz) for channel in range(4)]}" in program.read_output()
