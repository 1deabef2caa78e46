"""The standard out-of-tree workflow: configure, ctest, install and uninstall."""

import shutil
from pathlib import Path

import pytest
from gnuradio.mskai import __version__

from tests.install.conftest import add_pip_libraries

ROOT = Path(__file__).resolve().parents[2]


def test_cmake_without_compiler_installs_and_uninstalls(user):
    stub_python = user.home / "bin/python3"
    stub_python.parent.mkdir()
    stub_python.write_text("#!/bin/sh\nexit 1\n")
    stub_python.chmod(0o755)
    prefix, path = user.home / "prefix", f"{stub_python.parent}:{user.environment['PATH']}"
    build_directory = user.install_with_cmake(prefix, PATH=path, CC="false", CXX="false")

    assert user.run(prefix / "bin/mskai", "--version", PATH=path) == f"mskai {__version__}\n"
    installed = {file.name for file in (prefix / "share/gnuradio/grc/blocks").iterdir()}
    assert installed == {file.name for file in (ROOT / "grc").glob("*.yml")}
    assert not list(prefix.rglob("gnuradio/__init__.py"))
    add_pip_libraries(build_directory / "test_modules")
    assert "0 tests failed out of 1" in user.run("ctest", "--test-dir", build_directory, "-R", "flowgraph")

    user.run("cmake", "--build", build_directory, "--target", "uninstall")
    assert not list(prefix.rglob("*mskai*"))


def test_cmake_python_without_gnuradio_fails(user):
    if shutil.which("cmake") is None:
        pytest.skip("CMake is not installed")
    output = user.run("cmake", "-S", ROOT, "-B", "build", "-DPYTHON_EXECUTABLE=/bin/false", status=1)
    assert "No Python here imports GNU Radio" in output
