"""The HTTP server, with clients on the loopback interface."""

import socket
from contextlib import ExitStack, suppress

import pytest
from gnuradio.mskai.util.network import NetworkAddress
from gnuradio.mskai.web import server as page_server
from gnuradio.mskai.web.server import HttpResource, PageServer, parse_allowed_hosts

from tests.loopback import fetch_page

LARGE_BODY = "x" * 2**23  # exceeds the socket buffers


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setattr(socket, "gethostname", lambda: "Rover.example.net")
    pages = {
        "/page": HttpResource("text/plain", lambda: "süd"),
        "/large": HttpResource("text/plain", lambda: LARGE_BODY),
    }
    server = PageServer(NetworkAddress("127.0.0.1", 0), pages, parse_allowed_hosts("Car.lan, van.lan:8081"))
    server.start()
    yield server
    server.stop()


def is_disconnected(client):
    client.settimeout(30)
    with suppress(ConnectionResetError):
        while client.recv(2**16):
            pass
    return True


def test_server_unknown_path_or_method_is_rejected(server):
    assert fetch_page(server.address, "/page?nocache=1") == (200, "süd")
    assert fetch_page(server.address, "/page", "HEAD") == (200, "")
    assert fetch_page(server.address, "/large") == (200, LARGE_BODY)
    assert fetch_page(server.address, "/page", "POST")[0] == 405
    for path in "/", "/README.md", "/../README.md", "/page/":
        assert fetch_page(server.address, path)[0] == 404


def test_server_host_header_must_name_this_computer(server):
    own_hosts = [
        "192.0.2.7:81",
        "[::1]:81",
        "LOCALHOST",
        "rover",
        "rover.local.:81",
        "rover.example.net",
        "car.lan",
        "van.lan",
    ]
    other_hosts = ["other.example", "localhost.example", "127.0.0.1.example", "rover.local.example", "a@localhost", ""]
    for host in own_hosts:
        assert fetch_page(server.address, "/page", headers={"Host": host}) == (200, "süd")
    for host in other_hosts:
        status, text = fetch_page(server.address, "/page", headers={"Host": host})
        assert (status, "allowed_hosts" in text) == (403, True)


@pytest.mark.parametrize("hosts", [7, [7], ["http://car.lan"], ["*"], [""]])
def test_allowed_hosts_invalid_value_names_parameter(hosts):
    with pytest.raises((TypeError, ValueError), match="allowed_hosts"):
        parse_allowed_hosts(hosts)


def test_server_slow_clients_are_bounded_and_do_not_block(server, monkeypatch):
    monkeypatch.setattr(page_server, "_CLIENT_TIMEOUT_S", 1000)
    with ExitStack() as stack:
        clients = [stack.enter_context(socket.create_connection(server.address, 30)) for _ in range(100)]
        clients[-1].sendall(b"GET /large HTTP/1.1\r\n\r\n")  # and never reads
        clients[-2].sendall(b"GET /pa")
        assert fetch_page(server.address, "/page") == (200, "süd")
        assert is_disconnected(clients[0])
        clients[-2].sendall(b"ge HTTP/1.0\n\n")
        assert clients[-2].recv(1000).endswith("süd".encode())
        clients[-3].sendall(b"GET /" + b"a" * 10_000)
        assert is_disconnected(clients[-3])


def test_server_idle_client_times_out(server, monkeypatch):
    monkeypatch.setattr(page_server, "_CLIENT_TIMEOUT_S", 0.1)
    with socket.create_connection(server.address) as client:
        assert is_disconnected(client)


def test_server_port_in_use_raises_until_stopped(server):
    with pytest.raises(OSError, match=f"{server.address}: the port is in use"):
        PageServer(server.address, {})
    with socket.create_connection(server.address) as client:
        fetch_page(server.address, "/page")
        server.stop()
        assert is_disconnected(client)
    PageServer(server.address, {})


def test_server_render_error_gives_503_without_traceback(capfd):
    def raise_not_found():
        raise FileNotFoundError("install it")

    server = PageServer(NetworkAddress("127.0.0.1", 0), {"/": HttpResource("text/html", raise_not_found)})
    server.start()
    try:
        for malformed_request in b"\n", b"\x16\x03\x01 \xff\n\n", b"GET\n\n", b"GET / HTTP/9\n\n":
            with socket.create_connection(server.address) as client:
                client.sendall(malformed_request)
                assert is_disconnected(client)
        assert fetch_page(server.address, "/") == (503, "This page cannot be shown: install it\n")
    finally:
        server.stop()
    assert capfd.readouterr().err == ""
