"""Parsing of network addresses."""

from typing import Any, NamedTuple
from urllib.parse import urlsplit

from . import validation


class NetworkAddress(NamedTuple):
    """A host name or IP address and a port. `str` gives `host:port`, with an IPv6 address in brackets."""

    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def parse_address(name: str, text: Any, *examples: str, min_port: int = 1) -> NetworkAddress:
    """Parse `host:port`, preceded by a URL scheme if the examples have one.

    Args:
        name: Name of the parameter, for the error message.
        text: The address.
        *examples: Valid addresses. They define the accepted schemes and appear in the error message.
        min_port: Lowest accepted port.

    Returns:
        The host and the port.

    Raises:
        TypeError: `text` is not a string.
        ValueError: `text` does not have the form of an example.
    """
    error_message = validation.format_argument_error(
        name, text, f"a host and a port, as in {' or '.join(map(repr, examples))}"
    )
    if not isinstance(text, str):
        raise TypeError(error_message)
    schemes = ("".join(example.rpartition("://")[:2]) for example in examples)
    scheme = next(filter(text.strip().lower().startswith, schemes), None)
    if scheme is None:
        raise ValueError(error_message)
    location = text.strip()[len(scheme) :]
    try:
        parts = urlsplit(f"//{location}")
        host, port = parts.hostname or "", parts.port
        host.encode("idna")  # Raises for a name that the socket module would reject.
    except ValueError:
        raise ValueError(error_message) from None
    is_host_and_port_only = parts.netloc == location and location.isprintable() and not {"@", " "} & set(location)
    if not is_host_and_port_only or not host or port is None or port < min_port:
        raise ValueError(error_message)
    return NetworkAddress(host, port)
