"""`mskai doctor`, which checks the installation, and `mskai grc`, which registers the blocks with GRC."""

import argparse
from typing import Any

from ..install import grc_link
from ..install.doctor import run_installation_checks


def _add_doctor_parser(subparsers: Any) -> None:

    subparsers.add_parser(
        "doctor",
        help="check the installation",
        description="Check GNU Radio, GRC and the libraries, run every block, and print a remedy for each "
        "fault. The command changes nothing, and exits with status 1 if there is a fault.",
    ).set_defaults(run=_run_doctor)


def _run_doctor(arguments: argparse.Namespace) -> int:
    fault_count = 0
    for result in run_installation_checks():
        print(f"{result.severity:<6}{result.component}: {result.message}", flush=True)
        if result.repair_command:
            print(f"      remedy: {result.repair_command}")
        fault_count += result.severity == "FAULT"
    print(f"{fault_count} {'fault' if fault_count == 1 else 'faults'} found." if fault_count else "No fault found.")
    return 1 if fault_count else 0


def _add_grc_parser(subparsers: Any) -> None:

    parser = subparsers.add_parser(
        "grc",
        help="add the blocks to GNU Radio Companion, or remove them",
        description="Make the blocks of this installation appear and import in GNU Radio Companion, for this user.",
    )
    parser.add_argument("action", choices=("link", "unlink"), help="link adds the blocks, and unlink removes them")
    parser.set_defaults(run=_run_grc)


def _run_grc(arguments: argparse.Namespace) -> int:
    if arguments.action == "link":
        for path in grc_link.create_grc_link():
            print(f"Made {path}")
        print("GRC shows the blocks under [MS-KAI DOA] from its next start.")
    else:
        print("\n".join(f"Removed {path}" for path in grc_link.remove_grc_link()) or "Nothing was linked.")
    return 0


def add_parser(subparsers: Any) -> None:
    """Add the `doctor` and `grc` subcommands."""
    _add_doctor_parser(subparsers)
    _add_grc_parser(subparsers)
