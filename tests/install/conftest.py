"""Fixtures: a CMake installation in a prefix that neither Python nor GRC searches, and an empty home directory."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
_EXCLUDED_VARIABLE_PREFIXES = ("GRC_", "PYTHON", "XDG_", "VIRTUAL_ENV")


class IsolatedUser:
    """Runs commands with a separate home directory and a clean environment."""

    def __init__(self, home):
        self.home = home
        self.environment = {
            key: value for key, value in os.environ.items() if not key.startswith(_EXCLUDED_VARIABLE_PREFIXES)
        }
        self.environment["HOME"] = str(home)

    def run(self, *command, status=0, **variables):
        """Run a command, assert its exit status unless `status` is None, and return its output."""
        process = subprocess.run(
            [str(argument) for argument in command],
            cwd=self.home,
            env=self.environment | variables,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=100,
        )
        assert status in (None, process.returncode), process.stdout
        return process.stdout

    def install_with_cmake(self, prefix, *options, **variables):
        """Install into `prefix` and return the build directory."""
        if shutil.which("cmake") is None:
            pytest.skip("CMake is not installed")
        build_directory = self.home / "build"
        self.run("cmake", "-S", ROOT, "-B", build_directory, f"-DCMAKE_INSTALL_PREFIX={prefix}", *options, **variables)
        self.run("cmake", "--install", build_directory)
        return build_directory


def add_pip_libraries(site_directory):
    """Link the libraries that pip would install beside the package, and that the system's Python may lack."""
    shutil.copy(pytest.importorskip("threadpoolctl").__file__, site_directory)
    for name in ("geographiclib", "xstatic"):
        (site_directory / name).symlink_to(next(iter(pytest.importorskip(name).__path__)))


@pytest.fixture
def user(tmp_path):
    home = tmp_path / "a user's home"
    home.mkdir()
    return IsolatedUser(home)


@pytest.fixture
def mskai(user):
    """Path of the mskai command of an installation that is not registered with Python or GRC."""
    user.install_with_cmake(user.home / "prefix")
    add_pip_libraries(next((user.home / "prefix").rglob("gnuradio/mskai/__init__.py")).parents[2])
    command = user.home / "prefix/bin/mskai"
    python = command.read_text().splitlines()[0].removeprefix("#!")
    if "None" not in user.run(python, "-c", "import importlib.util as u; print(u.find_spec('gnuradio.mskai'))"):
        pytest.skip("gr-mskai is installed for the whole system, so GRC finds it anyway")
    return command
