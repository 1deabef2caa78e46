"""Runs an earlier commit of the package in a subprocess, so that one benchmark run compares both versions."""

import multiprocessing
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path

from gnuradio import mskai


def _get_package_path() -> str:
    return mskai.__file__


@contextmanager
def start_baseline_process(commit: str) -> Iterator[Executor]:
    """Start a worker process that imports `commit` as `gnuradio.mskai`.

    The worker also imports the main script and the module of each job. Their imports must therefore be limited to the
    public API, because private module names differ between commits.
    """
    with tempfile.TemporaryDirectory() as directory:
        command = ["git", "archive", "--prefix=gnuradio/mskai/", "--end-of-options", f"{commit}:python/mskai"]
        archive = subprocess.run(command, cwd=Path(__file__).parents[1], stdout=subprocess.PIPE, check=True)
        subprocess.run(["tar", "-x", "-C", directory], input=archive.stdout, check=True)
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            sys.path.insert(0, directory)  # The worker is spawned by the first job, and inherits sys.path.
            package_path = process.submit(_get_package_path).result()
            sys.path.remove(directory)
            if not package_path.startswith(directory):
                raise SystemExit(f"the baseline process imported {package_path} instead of commit {commit}")
            yield process
