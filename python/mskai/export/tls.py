"""TLS settings for a TAK server, from the certificate files that its administrator issues."""

import os
import re
import ssl
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from ..util import validation

# The default of TAK Server's certificate scripts.
DEFAULT_CERTIFICATE_PASSWORD = "atakatak"
_PKCS12_SUFFIXES = (".p12", ".pfx")
_PASSWORD_VARIABLE = "MSKAI_CERTIFICATE_PASSWORD"


def create_tls_context(certificate: Any, truststore: Any, password: Any) -> ssl.SSLContext:
    """Create a client context that verifies the server's certificate chain and name.

    Args:
        certificate: Path of the client's certificate and private key, as PKCS #12 or PEM, or None.
        truststore: Path of the only certificate authorities to trust, as PKCS #12 or PEM. None trusts those in
            `certificate` and the system's.
        password: Password of both files.

    Raises:
        TypeError: An argument has the wrong type.
        ValueError: A file cannot be read, or `password` is wrong.
    """
    if not isinstance(password, str):
        raise TypeError(f"cot_password must be text, got {type(password).__name__}")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    # Administrators often issue a truststore with only the intermediate authority.
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    if not truststore:
        context.load_default_certs()
    for name, value in ("cot_certificate", certificate), ("cot_truststore", truststore):
        if not value:
            continue
        if not isinstance(value, str | os.PathLike):
            raise TypeError(validation.format_argument_error(name, value, "a file name"))
        try:
            with TemporaryDirectory() as directory:
                pem_path = _convert_to_pem(Path(value).expanduser(), password, Path(directory))
                if name == "cot_certificate":
                    context.load_cert_chain(pem_path, password=password)
                if name == "cot_truststore" or not truststore:
                    context.load_verify_locations(pem_path)
        except OSError as error:
            raise ValueError(
                f"cannot load {name} {os.fspath(value)!r} ({error}); check cot_password, and give the .p12 or PEM file "
                f"with {'your private key' if name == 'cot_certificate' else 'the certificate authority'}. "
                "Extract a data package (.zip) first"
            ) from None
    return context


def validate_server_name(name: Any) -> str | None:
    """Return the host name or IP address `name`, or None if it is empty. Raise ValueError for any other value."""
    if name in (None, ""):
        return None
    if not isinstance(name, str) or not re.fullmatch(r"[\w:-]{1,63}(\.[\w-]{1,63})*", name, re.ASCII):
        raise ValueError(validation.format_argument_error("cot_server_name", name, "a host name such as 'takserver'"))
    return name


def _convert_to_pem(path: Path, password: str, output_directory: Path) -> Path:
    """Convert a PKCS #12 file, which the ssl module cannot read, and return the path of any other file unchanged."""
    if path.suffix.lower() not in _PKCS12_SUFFIXES:
        return path
    pem_path, password_source = output_directory / "converted.pem", f"env:{_PASSWORD_VARIABLE}"
    # TAK Server encrypts with RC2, which needs -legacy. The private key stays encrypted in the output.
    process = subprocess.run(
        ["openssl", "pkcs12", "-legacy", "-passin", password_source, "-passout", password_source, "-out", pem_path],
        input=path.read_bytes(),
        env=os.environ | {_PASSWORD_VARIABLE: password},
        capture_output=True,
    )
    if process.returncode:
        raise OSError(process.stderr.decode(errors="replace").partition("\n")[0])
    return pem_path
