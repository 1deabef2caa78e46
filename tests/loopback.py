"""TCP port allocation and HTTP requests on the loopback interface."""

import http.client
import socket


def find_free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def fetch_page(address, path, method="GET", headers=()):
    """Request `path` from `address` ("host:port") and return the status code and body text."""
    connection = http.client.HTTPConnection(str(address), timeout=30)
    try:
        connection.request(method, path, headers=dict(headers))
        response = connection.getresponse()
        return response.status, response.read().decode()
    finally:
        connection.close()
