"""A TLS server on loopback, and certificates in the forms that TAK Server's scripts issue."""

import socket
import ssl
import subprocess
import threading
from contextlib import contextmanager, suppress
from types import SimpleNamespace

PASSWORD = "atakatak"


def create_certificates(directory):
    """Issue a server and a client certificate from one authority, and create an unrelated authority."""

    def run_openssl(arguments):
        subprocess.run(["openssl", *arguments.split()], cwd=directory, check=True, capture_output=True)

    issuer = "-CA root.pem -CAkey root.key -passin pass:atakatak -addext basicConstraints=CA:FALSE"
    for name, options in [
        ("root", ""),
        ("unrelated", ""),
        ("takserver", f"{issuer} -addext subjectAltName=DNS:takserver"),
        ("user", f"{issuer} -addext extendedKeyUsage=clientAuth"),
    ]:
        run_openssl(
            f"req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -subj /CN={name} -passout pass:{PASSWORD} "
            f"-keyout {name}.key -out {name}.pem {options}"
        )
    export = f"pkcs12 -legacy -export -passin pass:{PASSWORD} -passout pass:{PASSWORD}"
    run_openssl(f"{export} -in user.pem -inkey user.key -certfile root.pem -out user.p12")
    run_openssl(f"{export} -in root.pem -nokeys -out truststore-root.p12")
    (directory / "user-with-key.pem").write_text(
        (directory / "user.pem").read_text() + (directory / "user.key").read_text()
    )
    return directory


@contextmanager
def run_tak_server(certificates):
    """Accept one client with a valid certificate. Yield the server's `address`, and the `received` bytes."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificates / "takserver.pem", certificates / "takserver.key", PASSWORD)
    context.load_verify_locations(certificates / "root.pem")
    context.verify_mode = ssl.CERT_REQUIRED

    def receive_events():
        with suppress(OSError), context.wrap_socket(listener.accept()[0], server_side=True) as connection:
            connection.sendall(b"<event type='t-x-takp-v'/>")  # the official server greets each client
            while data := connection.recv(2**16):
                server.received += data

    with socket.create_server(("127.0.0.1", 0)) as listener:
        server = SimpleNamespace(address=listener.getsockname(), received=bytearray())
        threading.Thread(target=receive_events, daemon=True).start()
        yield server
