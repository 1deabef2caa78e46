"""Transmission of CoT events to sockets on the loopback interface."""

import select
import socket
import time
from contextlib import ExitStack
from xml.etree import ElementTree

from gnuradio.mskai.export import cot, senders
from gnuradio.mskai.export.bearings import ExportView
from gnuradio.mskai.signals.store import SignalStore
from gnuradio.mskai.util.network import NetworkAddress

from tests.clocks import FakeClock
from tests.emitters import make_frame_report

LARGE_BODY = "x" * 2**23  # exceeds the socket buffers


def test_tcp_sender_absent_stalled_or_closed_server_reconnects(monkeypatch):
    monkeypatch.setattr(senders, "_RETRY_INTERVAL_S", 0.01)
    monkeypatch.setattr(senders, "_TIMEOUT_S", 0.2)
    errors = []
    with socket.socket() as server, ExitStack() as stack:
        server.bind(("127.0.0.1", 0))
        sender = senders.TcpSender(NetworkAddress(*server.getsockname()), errors.append)
        stack.callback(sender.stop)

        def send_until(condition, size=10):
            deadline = time.monotonic() + 30
            while not condition():
                assert time.monotonic() < deadline, errors
                sender.send_event(b"<" + b"x" * size + b">")
                time.sleep(0.005)

        def accept_connection():
            send_until(lambda: select.select([server], [], [], 0)[0])
            return stack.enter_context(server.accept()[0])

        send_until(lambda: any("refused" in message for message in errors))
        server.listen()
        accept_connection()  # and never read
        send_until(lambda: any("send timed out" in message for message in errors), size=10**5)
        connection = accept_connection()
        connection.settimeout(30)
        connection.sendall(LARGE_BODY.encode())  # as a server relays other clients' events
        send_until(lambda: select.select([connection], [], [], 0)[0])
        assert connection.recv(2) == b"<x"  # a truncated event is not resumed
        connection.close()
        accept_connection()


def test_publisher_many_tracks_limits_rate_and_reuses_uids(monkeypatch):
    clock = FakeClock()
    monkeypatch.setattr(cot, "monotonic", clock)
    store = SignalStore(60)

    def publish_and_receive_uids(time_s, track_ids):
        clock.time_s = time_s
        store.clear_current_frames()
        for track_id in track_ids:
            store.add_report(make_frame_report(0, [20], heading_deg=0, latitude=52.0, longitude=4.0, track_id=track_id))
        publisher.send_due_events(ExportView(store, 60, True).get_active_bearings())
        receiver.sendto(b"end", receiver.getsockname())
        return [ElementTree.fromstring(message).get("uid") for message in iter(lambda: receiver.recv(2000), b"end")]

    with socket.socket(type=socket.SOCK_DGRAM) as receiver:
        receiver.bind(("127.0.0.1", 0))
        publisher = cot.CotPublisher(
            senders.UdpSender(NetworkAddress(*receiver.getsockname()), print).send_event, "Roof", 1000
        )
        first_uids = publish_and_receive_uids(0, [1, 2])
        assert len(set(first_uids)) == 2
        assert publish_and_receive_uids(0.9, [3, 4]) == []
        assert publish_and_receive_uids(1, [5, 6]) == first_uids
        assert len(set(publish_and_receive_uids(2, range(40)))) == cot.MAX_SENSOR_EVENTS
