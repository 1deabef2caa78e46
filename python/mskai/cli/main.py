"""Entry point of the `mskai` command."""

import argparse
import os
import re
import sys
from collections.abc import Sequence
from typing import NoReturn

from .. import __version__
from ..install import doctor
from . import estimate, fit_response, install, locate, study, summary
from .terminal import format_single_line

_COMMAND_MODULES = (estimate, summary, locate, fit_response, study, install)


class _CommandParser(argparse.ArgumentParser):
    """An argument parser that reports errors on one line and accepts negative numbers with SI prefixes."""

    def __init__(self, **options: object) -> None:
        # An abbreviated flag would become ambiguous when a flag with the same prefix is added.
        super().__init__(allow_abbrev=False, **options)  # type: ignore[arg-type]
        # Before Python 3.14, a value such as -100k:12.5k or -1e3 would be parsed as a flag.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {format_single_line(message)} (see {self.prog} --help)\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run one subcommand.

    Args:
        argv: Arguments without the program name, or None for `sys.argv[1:]`.

    Returns:
        The exit status: 0 on success, 1 on failure, 130 on SIGINT, or 141 if standard output was closed.

    Raises:
        SystemExit: After a usage error (status 2), `--help` or `--version`.
    """
    parser = _CommandParser(prog="mskai", description="Direction finding with antenna arrays and MS-KAI-ESPRIT.")
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    subparsers = parser.add_subparsers(title="commands", dest="command", required=True)
    for command in _COMMAND_MODULES:
        command.add_parser(subparsers)
    arguments = parser.parse_args(argv)
    try:
        status = arguments.run(arguments)
        sys.stdout.flush()
        return status
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        _discard_stdout()
        return 141
    except Exception as error:
        try:
            sys.stdout.flush()
        except OSError:
            _discard_stdout()
        print(f"mskai {arguments.command}: {format_single_line(_format_error(error))}", file=sys.stderr)
        return 1


def _discard_stdout() -> None:
    """Redirect standard output to the null device, since a failed flush at exit would print a traceback."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _format_error(error: Exception) -> str:
    if (
        isinstance(error, ModuleNotFoundError)
        and (library := str(error.name).partition(".")[0]) in doctor.INSTALLABLE_LIBRARIES
    ):
        return f"this needs the {library} library; install it with: {doctor.build_install_command(library)}"
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if isinstance(error, ValueError | TypeError | OSError):
        return str(error)
    return f"{type(error).__name__}: {error} (mskai doctor checks the installation)"
