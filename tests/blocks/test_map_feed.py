"""The map_feed block: HTTP and Cursor on Target output on loopback sockets."""

import json
import socket
from itertools import pairwise
from xml.etree import ElementTree

import pmt
import pytest
from gnuradio import gr, mskai
from gnuradio.mskai.blocks.support.pmt_writer import encode_report
from gnuradio.mskai.io.logs.format import format_json_line
from gnuradio.mskai.messages.reports import Fix, StatusReport, convert_report_to_dict

from tests import scenes
from tests.blocks.relays import list_mskai_threads, post_reports, start_flowgraph
from tests.blocks.reports import make_idle_flowgraph, make_malformed_messages, post_messages
from tests.emitters import make_frame_report
from tests.flowgraphs import connect_vector_sources, wait_until
from tests.loopback import fetch_page
from tests.tak_server import create_certificates, run_tak_server


def make_georeferenced_report(**fields):
    return make_frame_report(0, [20.0], heading_deg=90, latitude=52.0, longitude=4.0, **fields)


def fetch_xml_number(feed, tag):
    status, text = fetch_page(feed.http_address, "/doa.xml")
    assert status == 200
    return float(ElementTree.fromstring(text).findtext(tag))


def bind_feed_port(feed):
    return socket.create_server(("127.0.0.1", int(feed.http_address.rpartition(":")[2])))


def test_documented_example_gives_same_bearing_in_all_formats():
    with socket.socket(type=socket.SOCK_DGRAM) as tak:
        tak.bind(("127.0.0.1", 0))
        tak.settimeout(60)
        feed = mskai.map_feed("Roof", "127.0.0.1:0", f"udp://127.0.0.1:{tak.getsockname()[1]}", max_age_s=60)
        estimator = mskai.doa_estimator(4, 4096, sample_rate=4e5, center_freq=433.92e6)
        chain = [estimator, mskai.station(52.0, 4.0, 90), mskai.doa_tracker(), feed]
        top = gr.top_block()
        connect_vector_sources(top, scenes.generate_sample_stream(4096), estimator, repeat=True)
        for sender, receiver in pairwise(chain):
            for port in "doa", "status":
                top.msg_connect(sender, port, receiver, port)
        with start_flowgraph(top):
            sensor_element = ElementTree.fromstring(tak.recv(2000)).find("detail/sensor")
            row = fetch_page(feed.http_address, "/DOA_value.html")[1].split(", ")
            assert fetch_xml_number(feed, "DOA") == pytest.approx(250, abs=0.1)
    assert float(sensor_element.get("azimuth")) == pytest.approx(110, abs=0.1)
    assert (row[1], row[4], row[7]) == ("110", "433920000", "Roof")


def test_tls_with_client_certificate_sends_bearing(tmp_path):
    options = {"cot_certificate": create_certificates(tmp_path) / "user.p12", "cot_server_name": "takserver"}
    with run_tak_server(tmp_path) as server:
        feed = mskai.map_feed("Roof", None, f"tls://127.0.0.1:{server.address[1]}", max_age_s=60, **options)
        with start_flowgraph(make_idle_flowgraph(feed)):
            post_messages(feed, "doa", encode_report(make_georeferenced_report()))
            wait_until(lambda: b'azimuth="110' in server.received)
    with pytest.raises(ValueError, match="not encrypted"):
        mskai.map_feed("Roof", None, f"tcp://127.0.0.1:{server.address[1]}", **options)
    with pytest.raises(ValueError, match="cot_server_name"):
        mskai.map_feed("Roof", None, f"tls://127.0.0.1:{server.address[1]}", cot_server_name=".takserver")


def test_track_end_removes_bearing():
    feed = mskai.map_feed("Roof", "127.0.0.1:0", relative=True, max_age_s=1000)
    with start_flowgraph(make_idle_flowgraph(feed)):
        assert (fetch_xml_number(feed, "CONF"), fetch_page(feed.http_address, "/DOA_value.html")) == (0, (200, ""))
        for port in "doa", "status":
            post_messages(feed, port, *make_malformed_messages())
        post_reports(feed, make_georeferenced_report(track_id=7))
        wait_until(lambda: fetch_xml_number(feed, "DOA") == 340)
        post_reports(feed, StatusReport("track_ended", 0, 0, track_id=7))
        wait_until(lambda: fetch_xml_number(feed, "CONF") == 0)
        assert fetch_xml_number(feed, "LOCATION/LATITUDE") == 52


def test_valid_fix_is_served_and_sent_to_tak():
    with socket.create_server(("127.0.0.1", 0)) as tak:
        tak.settimeout(60)
        feed = mskai.map_feed("Roof", "127.0.0.1:0", f"tcp://127.0.0.1:{tak.getsockname()[1]}")
        with start_flowgraph(make_idle_flowgraph(feed)):
            post_messages(feed, "fix", *make_malformed_messages(), encode_report(Fix(1, 95.0, 4.0, 9.0, 3.0, 0.0, 5)))
            post_messages(feed, "fix", encode_report(Fix(2, 52.5, 4.0, float("nan"), 3.0, 0.0, 5)))
            post_messages(feed, "fix", encode_report(Fix(3, 52.5, 4.25, 90.0, 30.0, 10.0, 5)))
            with tak.accept()[0] as connection:
                point = ElementTree.fromstring(connection.recv(2000).partition(b"</event>")[0] + b"</event>")[0]
            (feature,) = json.loads(fetch_page(feed.http_address, "/fixes.geojson")[1])["features"]
    assert [float(point.get(key)) for key in ("lat", "lon", "ce")] == [52.5, 4.25, 90]
    assert feature["geometry"]["coordinates"] == [4.25, 52.5]


def test_station_position_and_stale_calibration_pass_through_tracker():
    station, tracker, feed = mskai.station(52.0, 4.0), mskai.doa_tracker(), mskai.map_feed("Roof", "127.0.0.1:0")
    top = make_idle_flowgraph(station)
    top.msg_connect(station, "doa", tracker, "doa")
    top.msg_connect(tracker, "doa", feed, "doa")
    with start_flowgraph(top):
        wait_until(lambda: "mskai pages" in list_mskai_threads())
        assert [fetch_xml_number(feed, tag) for tag in ("CONF", "LOCATION/LATITUDE", "LOCATION/LONGITUDE")] == [
            0,
            52,
            4,
        ]
        post_reports(station, make_frame_report(0, [20.0], flags=("stale_calibration",)))
        wait_until(lambda: "No calibration" in fetch_page(feed.http_address, "/state.json")[1])


def test_expired_bearing_is_removed():
    feed = mskai.map_feed("Roof", "127.0.0.1:0", max_age_s=0.2)
    with start_flowgraph(make_idle_flowgraph(feed)):
        wait_until(lambda: post_reports(feed, make_georeferenced_report()) or fetch_xml_number(feed, "CONF") >= 10)
        wait_until(lambda: fetch_xml_number(feed, "CONF") == 0)


def test_port_is_bound_only_while_running():
    feed = mskai.map_feed("Roof", "127.0.0.1:0")
    top = make_idle_flowgraph(feed)
    for _ in range(2):
        bind_feed_port(feed).close()
        with start_flowgraph(top):
            with pytest.raises(OSError, match="port is in use"):
                mskai.map_feed("Other", feed.http_address)
            top.lock()
            top.unlock()
            assert fetch_xml_number(feed, "CONF") == 0
    bind_feed_port(feed).close()


def test_occupied_port_is_bound_when_released():
    feed = mskai.map_feed("Roof", "127.0.0.1:0")
    with bind_feed_port(feed) as conflicting_socket, start_flowgraph(make_idle_flowgraph(feed)):
        assert "mskai pages" not in list_mskai_threads()
        conflicting_socket.close()
        wait_until(lambda: "mskai pages" in list_mskai_threads())
        assert fetch_xml_number(feed, "CONF") == 0


def test_no_addresses_open_no_socket(monkeypatch):
    monkeypatch.delattr(socket, "socket")
    feed = mskai.map_feed("Roof", http=None)
    with start_flowgraph(make_idle_flowgraph(feed)):
        assert (feed.http_address, list_mskai_threads()) == (None, ["mskai map feed"])


@pytest.mark.parametrize(
    "invalid",
    [{"name": " "}, {"name": 7}, {"http": "8081"}, {"cot": "phone:4242"}, {"max_age_s": 0}, {"range_m": -1}]
    + [
        {"tiles": template}
        for template in (7, "osm", "javascript:{z}{x}{y}", "http://a/{z}/{x}", "http://a/{z}/{x}/{y}?{key}")
    ],
)
def test_constructor_invalid_argument_raises(invalid):
    with pytest.raises((TypeError, ValueError), match=f"^{next(iter(invalid))} must be"):
        mskai.map_feed(**{"name": "Roof", "http": None} | invalid)


def test_map_feed_resume_log_restores_recent_route(tmp_path):
    route = [[52.0011, 4.0011], [52.0011, 4.0021], [52.0021, 4.0021]]
    record = convert_report_to_dict(make_georeferenced_report())
    lines = (
        format_json_line(record | {"latitude": latitude, "longitude": longitude, "unix_time": 1.7e9 + 10 * index})
        for index, (latitude, longitude) in enumerate([[52.0001, 4.0011], *route])
    )
    (tmp_path / "log").write_text("".join(line * 3 for line in lines))
    feed = mskai.map_feed("Car", "127.0.0.1:0", resume_log=tmp_path / "log", resume_s=29)
    with start_flowgraph(make_idle_flowgraph(feed)):
        assert json.loads(fetch_page(feed.http_address, "/route.json")[1]) == [route]


def test_feed_stopped_station_does_not_hide_running_station_pose():
    feed = mskai.map_feed("Car", "127.0.0.1:0")
    stations = mskai.station(10.0, 20.0), mskai.station(52.0, 4.0)
    with start_flowgraph(make_idle_flowgraph(stations[0])):
        pass
    # This subscription is like one to a deleted feed that had the same alias.
    stations[0].to_basic_block().message_port_sub(
        pmt.intern("doa"), pmt.cons(pmt.intern(feed.alias()), pmt.intern("doa"))
    )
    top = make_idle_flowgraph(stations[1])
    top.msg_connect(stations[1], "doa", feed, "doa")
    with start_flowgraph(top):
        wait_until(lambda: '"at":[52.0,4.0]' in fetch_page(feed.http_address, "/state.json")[1])
