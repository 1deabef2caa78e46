"""TLS to a loopback server that requires a client certificate, with files like those of TAK Server's scripts."""

import socket
import ssl
import threading
import time

import pytest
from gnuradio.mskai.export import senders
from gnuradio.mskai.export.tls import create_tls_context
from gnuradio.mskai.util.network import NetworkAddress

from tests.tak_server import PASSWORD, create_certificates, run_tak_server


@pytest.fixture(scope="module")
def certificates(tmp_path_factory):
    return create_certificates(tmp_path_factory.mktemp("certificates"))


def send_until_result(certificates, certificate, truststore=None, server_name=None, event=b"<event/>"):
    """Send `event` until the server has it or the sender logs an error. Return the received bytes and the errors."""
    errors = []
    context = create_tls_context(
        certificate and certificates / certificate, truststore and certificates / truststore, PASSWORD
    )
    with run_tak_server(certificates) as server:
        sender = senders.TcpSender(NetworkAddress(*server.address), errors.append, context, server_name)
        sender.send_event(event)
        deadline_s = time.monotonic() + 30
        while not errors and len(server.received) < len(event) and time.monotonic() < deadline_s:
            time.sleep(0.005)
        sender.stop()
    return bytes(server.received), errors


@pytest.mark.parametrize(
    ("certificate", "truststore"),
    [("user.p12", None), ("user.p12", "truststore-root.p12"), ("user-with-key.pem", "root.pem")],
)
def test_tls_sender_issued_certificate_delivers_events(certificates, certificate, truststore):
    event = bytes(range(256)) * 1000  # exceeds the send buffer
    assert send_until_result(certificates, certificate, truststore, "takserver", event) == (event, [])


@pytest.mark.parametrize(
    ("certificate", "truststore", "server_name", "expected_text"),
    [
        ("user.p12", None, None, "set cot_server_name"),
        ("user.p12", None, "other", "set cot_server_name"),
        ("user.p12", "unrelated.pem", "takserver", "check cot_truststore"),
        (None, None, "takserver", "check cot_truststore"),
        (None, "root.pem", "takserver", "cot_certificate"),
    ],
)
def test_tls_sender_unverified_peer_sends_nothing(certificates, certificate, truststore, server_name, expected_text):
    received, errors = send_until_result(certificates, certificate, truststore, server_name)
    assert received == b""
    assert expected_text in errors[0]


def test_tls_sender_stalled_handshake_times_out(monkeypatch):
    monkeypatch.setattr(senders, "_TIMEOUT_S", 0.1)
    errors, has_error = [], threading.Event()
    with socket.create_server(("127.0.0.1", 0)) as server:
        sender = senders.TcpSender(
            NetworkAddress(*server.getsockname()),
            lambda message: (errors.append(message), has_error.set()),
            ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT),
        )
        sender.send_event(b"<event/>")
        has_error.wait(30)
        sender.stop()
    assert "timed out" in errors[0]


@pytest.mark.parametrize(
    ("file_name", "password"),
    [("user.p12", "wrong"), ("user-with-key.pem", "wrong"), ("truststore-root.p12", PASSWORD), ("absent.p12", "")],
)
def test_create_tls_context_unusable_certificate_names_parameter(certificates, file_name, password):
    with pytest.raises(ValueError, match=f"cannot load cot_certificate .*{file_name}"):
        create_tls_context(certificates / file_name, None, password)
