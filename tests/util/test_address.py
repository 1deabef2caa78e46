"""Parsing of network addresses."""

import pytest
from gnuradio.mskai.util.network import parse_address


@pytest.mark.parametrize("text", ["", "8081", ":8081", "host", "host:0", "host:65536", "host:80/x", "a b:1", "a..b:1"])
def test_parse_address_without_host_or_port_raises(text):
    with pytest.raises(ValueError, match="gpsd must be a host and a port, as in 'pi:2947'"):
        parse_address("gpsd", text, "pi:2947")


def test_parse_address_wrong_scheme_raises():
    assert parse_address("cot", "udp://[::1]:4242", "udp://phone:1") == ("::1", 4242)
    for text in "tcp://phone:4242", "phone:4242":
        with pytest.raises(ValueError, match="udp://phone:1"):
            parse_address("cot", text, "udp://phone:1")
