"""`mskai doctor` reports each fault and prints a command that repairs it."""

import os
import re
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from gnuradio.mskai.install import doctor, grc_link, probe

from tests.companion import make_minimal_grc_environment

ROOT = Path(__file__).resolve().parents[2]
EXAMPLE = ROOT / "examples/compass.grc"


def parse_faults(output):
    """Return the message and repair command of each fault by component, ignoring the host's BLAS."""
    matches = re.findall(r"^FAULT ([^:]+): (.*)(?:\n +remedy: (.*))?", output, re.MULTILINE)
    return {
        component: (message, repair_command) for component, message, repair_command in matches if component != "BLAS"
    }


def test_doctor_unlinked_prefix_is_repaired(user, mskai):
    faults = parse_faults(user.run(mskai, "doctor", status=1))
    assert faults.keys() == {"GRC's Python", "Block path"}
    assert "cannot import gnuradio.mskai" in faults["GRC's Python"][0]
    assert "not in the directories that GRC searches" in faults["Block path"][0]

    user.run("sh", "-c", faults["Block path"][1])
    output = user.run(mskai, "doctor", status=None)
    assert not parse_faults(output)
    assert re.search(r"^ok +Flowgraph: .* found at (19\.9|20\.0)", output, re.MULTILINE)
    user.run("grcc", "-o", user.home, EXAMPLE, **make_minimal_grc_environment([EXAMPLE], user.home))
    assert "mskai.doa_estimator(" in (user.home / "compass.py").read_text()


def test_doctor_libraries_missing_in_grc_are_linked(user, mskai):
    python = mskai.read_text().splitlines()[0].removeprefix("#!")
    if "None" not in user.run(python, "-c", "import importlib.util as u; print(u.find_spec('geographiclib'))"):
        pytest.skip("GRC's Python has its own geographiclib")
    user.run(python, "-m", "venv", "--without-pip", "--system-site-packages", "venv")
    command = user.home / "venv/bin/python", mskai
    symlink_path = Path(re.findall("^Made (.*)", user.run(*command, "grc", "link"), re.MULTILINE)[0])
    shutil.rmtree(symlink_path.with_name("mskai-libraries"))  # the state that version 0.1.0 leaves
    message, repair_command = parse_faults(user.run(*command, "doctor", status=1))["GRC's flowgraph"]
    assert "block locator (ModuleNotFoundError: No module named 'geographiclib')" in message

    user.run("sh", "-c", repair_command)
    block_count = len(list(ROOT.glob("python/mskai/blocks/[a-z]*.py")))
    assert f"{block_count} blocks ran" in user.run(python, "-m", "gnuradio.mskai.install.smoke_test")
    user.run(python, "-c", "import geographiclib", status=1)


def test_probe_grc_without_hier_block_lib_dir_uses_state_directory(monkeypatch):
    """The interface of GRC in GNU Radio's main branch, where it differs from 3.10."""
    monkeypatch.setitem(sys.modules, "gnuradio.grc.paths", SimpleNamespace(get_state_directory=lambda: "state"))
    config_module = SimpleNamespace(Config=lambda version, install_prefix, prefs: SimpleNamespace(block_paths=["a"]))
    monkeypatch.setitem(sys.modules, "gnuradio.grc.core.Config", config_module)
    info = probe.EnvironmentInfo()
    probe._probe_grc(info)
    assert (info.block_directories, info.user_block_directory) == (["a"], "state")


def test_doctor_stale_definitions_are_repaired(user, mskai):
    assert "Nothing was linked" in user.run(mskai, "grc", "unlink")
    symlink_path, definitions_directory = map(
        Path, re.findall("^Made (.*)", user.run(mskai, "grc", "link"), re.MULTILINE)
    )
    assert (symlink_path / "__init__.py").is_file()

    definition = definitions_directory / "mskai_ula_source.block.yml"
    current = definition.read_text()
    definition.write_text(current.replace("snr_db", "snr"))
    message, repair_command = parse_faults(user.run(mskai, "doctor", status=1))["Block path"]
    assert "another version" in message
    user.run("sh", "-c", repair_command)
    assert definition.read_text() == current

    (definitions_directory / "mine.txt").touch()
    user.run(mskai, "grc", "unlink")
    assert not symlink_path.parent.exists()
    assert [file.name for file in definitions_directory.iterdir()] == ["mine.txt"]
    assert list((user.home / "prefix").rglob("gnuradio/mskai/__init__.py"))


def test_doctor_without_gnuradio_has_no_fault(user, mskai):
    python = mskai.read_text().splitlines()[0].removeprefix("#!")
    user.run(python, "-m", "venv", "--without-pip", "plain")
    libraries = user.home / "libraries"
    libraries.mkdir()
    for name in ("numpy", "scipy"):
        directory = user.run(python, "-c", f"import {name}; print({name}.__path__[0], end='')")
        (libraries / name).symlink_to(directory)
    output = user.run(user.home / "plain/bin/python", mskai, "doctor", status=None, PYTHONPATH=str(libraries))
    assert not parse_faults(output)
    assert re.search(rf"^note +GNU Radio: .* made by {python} with --system-site-packages", output, re.MULTILINE)
    assert re.search(r"^ok +Estimate: .* found at 20\.00", output, re.MULTILINE)
    assert re.search(r"tqdm: missing.*\n +remedy: .* -m ensurepip && .* -m pip install tqdm numpy==", output)


@pytest.mark.usefixtures("mskai")  # Skips the test if a system-wide installation would interfere.
def test_doctor_checkout_has_no_fault(user):
    if not (ROOT / ".venv/bin/mskai").exists():
        pytest.skip("./run has not made its venv here")
    output = user.run(ROOT / ".venv/bin/mskai", "doctor", status=None)
    assert not parse_faults(output)
    assert f"GRC finds the blocks in {ROOT / 'grc'}" in output


def test_doctor_broken_grc_library_is_reported(user, mskai):
    python = mskai.read_text().splitlines()[0].removeprefix("#!")
    symlink_path = Path(re.findall("^Made (.*)", user.run(mskai, "grc", "link"), re.MULTILINE)[0])
    user.run(python, "-m", "venv", "--without-pip", "--system-site-packages", "venv")
    fault_injection = "import sys, numpy\nif sys.prefix == sys.base_prefix:\n    numpy.linalg.eigh = None\n"
    (symlink_path.parents[1] / "usercustomize.py").write_text(fault_injection)
    output = user.run(user.home / "venv/bin/python", mskai, "doctor", status=1)
    assert parse_faults(output).keys() == {"GRC's flowgraph"}
    assert re.search(r"^ok +Flowgraph", output, re.MULTILINE)


def test_install_command_without_pip_installs_pip():
    if shutil.which("apt") is None:
        pytest.skip("this needs apt")
    python = probe.EnvironmentInfo(
        "/usr/bin/python3", is_externally_managed=True, user_site="/somewhere", numpy_version="1.24.2"
    )
    pip_install_command, library_install_command = doctor.build_install_command("tqdm", python).split(" && ")
    assert pip_install_command.endswith("apt install python3-pip")
    assert (
        library_install_command == "/usr/bin/python3 -m pip install --break-system-packages --user tqdm numpy==1.24.2"
    )


def test_doctor_missing_leaflet_is_note(monkeypatch):
    monkeypatch.setitem(sys.modules, "xstatic.pkg.leaflet", None)
    monkeypatch.setattr("gnuradio.mskai.web.document._DEBIAN_LEAFLET", ROOT / "nowhere")
    monkeypatch.setattr(
        probe,
        "probe_environment",
        lambda python: probe.EnvironmentInfo(errors={"gnuradio": "No module named 'gnuradio'"}),
    )
    (result,) = [result for result in doctor.run_installation_checks() if result.component == "Leaflet"]
    assert result.severity == "note"
    assert "leaflet" in result.repair_command.lower()


def test_doctor_reference_blas_is_fault(user, mskai):
    directories = [file.parent for file in Path("/usr/lib").glob("*/blas/libblas.so.3")]
    if not directories or not np.__file__.startswith("/usr/lib/"):
        pytest.skip("this needs Debian's NumPy and its reference BLAS")
    output = user.run(mskai, "doctor", status=1, LD_LIBRARY_PATH=str(directories[0]))
    assert re.search(r"FAULT BLAS: .*slow reference.*\n +remedy: (sudo )?apt install libopenblas", output)


@pytest.mark.parametrize(
    ("script", "script_prefix", "python"),
    [
        ("bin/grcc", b"#!/bin/sh\n", "bin/python"),
        ("Scripts/grcc.exe", b"MZ\x90\0", "python.exe"),
        ("Library/bin/grcc.exe", b"MZ\x90\0", "python.exe"),
    ],
)
def test_script_interpreter_in_conda_is_found(tmp_path, script, script_prefix, python):
    (tmp_path / script).parent.mkdir(parents=True)
    (tmp_path / script).write_bytes(script_prefix)
    (tmp_path / python).touch()
    if script_prefix.startswith(b"MZ"):
        assert grc_link.find_script_interpreter(tmp_path / script) == [sys.executable]
    (tmp_path / "conda-meta").mkdir()
    assert grc_link.find_script_interpreter(tmp_path / script) == [str(tmp_path / python)]


def test_repair_commands_on_windows_use_conda(monkeypatch):
    python = probe.EnvironmentInfo(r"C:\radio conda\python.exe", conda_prefix=r"C:\radio conda")
    monkeypatch.setattr(doctor, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.delattr(os, "geteuid")
    monkeypatch.setenv("PATH", "")
    assert doctor.build_install_command("tqdm", python) == r'conda install -p "C:\radio conda" -c conda-forge tqdm'
    assert doctor.build_gnuradio_reinstall_command(python).startswith("conda install")
    assert doctor.build_remove_command([Path("/no directory/a.yml")]) == 'del "/no directory/a.yml"'
