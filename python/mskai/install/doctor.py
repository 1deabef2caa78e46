"""Installation checks of `mskai doctor`, and the shell commands that repair the faults they find."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from collections.abc import Iterator, Mapping
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from .. import __version__, core
from ..web.document import load_leaflet
from . import grc_link, probe

INSTALLABLE_LIBRARIES = ("geographiclib", "h5py", "Leaflet", "matplotlib", "scipy", "threadpoolctl", "tqdm")
_OPTIONAL_LIBRARY_PURPOSES = {
    "geographiclib": "locating transmitters",
    "Leaflet": "maps",
    "matplotlib": "plots",
    "tqdm": "progress bars",
}
_TEST_ANGLE_DEG = 20.0


class CheckResult(NamedTuple):
    """Result of one check.

    Attributes:
        severity: "ok", "note" for a missing optional component, or "FAULT".
        component: Name of the checked component.
        message: Description of the result.
        repair_command: Shell command that repairs the problem, or "".
    """

    severity: Literal["ok", "note", "FAULT"]
    component: str
    message: str
    repair_command: str = ""


def format_shell_command(*arguments: str) -> str:
    """Join `arguments` with the quoting of this platform's shell."""
    return subprocess.list2cmdline(arguments) if sys.platform == "win32" else shlex.join(arguments)


def build_apt_command(*packages: str) -> str:
    """Return the command that installs Debian `packages`, or "" on a system without apt."""
    return prepend_sudo(format_shell_command("apt", "install", *packages)) if shutil.which("apt") else ""


def build_conda_command(python: probe.EnvironmentInfo, *packages: str) -> str:
    """Return the command that installs conda-forge `packages` in the environment of `python`."""
    conda_executable = next(filter(shutil.which, ("conda", "mamba", "micromamba")), "conda")
    return format_shell_command(conda_executable, "install", "-p", python.conda_prefix, "-c", "conda-forge", *packages)


def prepend_sudo(command: str) -> str:
    """Prefix `command` with sudo, except on Windows and for root on a system without sudo."""
    if sys.platform == "win32" or (os.geteuid() == 0 and not shutil.which("sudo")):
        return command
    return f"sudo {command}"


def build_remove_command(files: list[Path]) -> str:
    """Return the command that deletes `files`, with sudo if required."""
    command = format_shell_command(*(["del"] if sys.platform == "win32" else ["rm", "--"]), *map(str, files))
    return command if all(os.access(file.parent, os.W_OK) for file in files) else prepend_sudo(command)


def build_gnuradio_reinstall_command(python: probe.EnvironmentInfo) -> str:
    """Return the command that reinstalls GNU Radio, and in conda also NumPy, which pip overwrites in place."""
    if python.conda_prefix:
        return build_conda_command(python, "--force-reinstall", "gnuradio-core", "gnuradio-grc", "numpy")
    return build_apt_command("--reinstall", "gnuradio")


def build_install_command(library: str, python: probe.EnvironmentInfo | None = None) -> str:
    """Build the command that installs a library without replacing the NumPy that GNU Radio was built for.

    Args:
        library: One of `INSTALLABLE_LIBRARIES`.
        python: Target interpreter, or None for the running one.

    Returns:
        A conda, apt or pip command line.
    """
    if python is None:
        python = replace(probe.get_interpreter_info(), numpy_version=np.__version__, numpy_directory=np.__path__[0])
    is_leaflet = library == "Leaflet"
    if python.conda_prefix and not python.is_venv and not is_leaflet:
        return build_conda_command(python, library)
    if python.numpy_directory.startswith("/usr/lib/python3/dist-packages/"):
        return build_apt_command("libjs-leaflet" if is_leaflet else f"python3-{library}")
    scope_flags = ["--user"] if not python.is_venv and python.user_site else []
    distribution = "XStatic-Leaflet" if is_leaflet else library
    return build_pip_command(python, "install", *scope_flags, distribution, f"numpy=={python.numpy_version}")


def build_pip_command(python: probe.EnvironmentInfo, action: str, *arguments: str) -> str:
    """Return a pip command for `python`, preceded by the installation of pip if it is missing."""
    override_flags = ["--break-system-packages"] if python.is_externally_managed else []
    command = format_shell_command(python.executable, "-m", "pip", action, *override_flags, *arguments)
    if python.has_pip:
        return command
    # Debian's Python refuses ensurepip outside a venv.
    apt_command = not python.is_venv and python.executable.startswith("/usr/bin/") and build_apt_command("python3-pip")
    return f"{apt_command or format_shell_command(python.executable, '-m', 'ensurepip')} && {command}"


def build_mskai_command(*arguments: str) -> str:
    """Return an mskai command line for this installation, which may differ from the one on PATH."""
    script = Path(sys.argv[0])
    command_prefix = [str(script.absolute())] if script.name == "mskai" else [sys.executable, "-m", "gnuradio.mskai"]
    return format_shell_command(*command_prefix, *arguments)


def run_installation_checks() -> Iterator[CheckResult]:
    """Yield the result of each check, skipping checks whose prerequisites failed."""
    yield CheckResult("ok", "gr-mskai", f"{__version__} in {grc_link.PACKAGE_DIRECTORY}")
    current, grc = probe.probe_environment([sys.executable]), grc_link.probe_grc_environment()
    gnuradio_result = _check_gnuradio(current, grc)
    yield gnuradio_result
    is_linked = grc is not None and grc.mskai_directory == str(grc_link.PACKAGE_DIRECTORY)
    if is_linked or not current.is_gnuradio_missing:
        yield from _check_grc(grc, is_linked)
    yield _check_blas()
    for library, purpose in _OPTIONAL_LIBRARY_PURPOSES.items():
        if not _is_installed(library):
            yield CheckResult(
                "note", library, f"missing, and needed only for {purpose}", build_install_command(library)
            )
    if current.gnuradio_version and gnuradio_result.severity == "ok":
        # A CMake install's command may have found the package in a directory that is not on the default sys.path.
        yield _check_flowgraph("Flowgraph", current, os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)})
    else:
        yield _check_core_estimate()


def _check_gnuradio(current: probe.EnvironmentInfo, grc: probe.EnvironmentInfo | None) -> CheckResult:
    component = "GNU Radio"
    if current.gnuradio_version:
        message = f"{current.gnuradio_version} in {current.executable}, with NumPy {current.numpy_version}"
        version_match = re.search(r"(\d+)\.(\d+)", current.gnuradio_version)
        if version_match and (int(version_match[1]), int(version_match[2])) < (3, 10):
            return CheckResult(
                "FAULT", component, f"{message}, is too old; Debian has 3.10 from 12 and Ubuntu from 22.04"
            )
        return CheckResult("ok", component, message)
    if current.is_gnuradio_missing:
        message = f"not in {current.executable}, which needs it only for the blocks"
        if grc is not None and grc.gnuradio_version:
            message += f"; install gr-mskai in a venv made by {grc.executable} with --system-site-packages"
        return CheckResult("note", component, message)
    if grc is None or not grc.gnuradio_version or current.numpy_version == grc.numpy_version:
        return _diagnose_gnuradio_import(component, current)
    return CheckResult(
        "FAULT",
        component,
        f"NumPy {current.numpy_version} in {current.numpy_directory} hides the required {grc.numpy_version}",
        _build_numpy_restore_command(current),
    )


def _check_grc(grc: probe.EnvironmentInfo | None, is_linked: bool) -> Iterator[CheckResult]:
    """Check GRC's interpreter, block path and GTK, as `./run grc` starts it if the package is not linked."""
    if grc is None:
        yield CheckResult("note", "GRC", "gnuradio-companion is not on PATH")
        return
    launcher = None if is_linked else grc_link.find_launcher_script()
    if launcher:
        yield CheckResult("ok", "GRC", f"start it with {launcher} grc; after mskai grc link, any way will do")
        grc = grc_link.probe_launcher_environment()
    if "gnuradio" in grc.errors:
        yield _diagnose_gnuradio_import("GRC's Python", grc)
        return
    if "grc" in grc.errors:
        message = f"does not say where it keeps its blocks ({grc.errors['grc']}); start it to see whether it works"
        yield CheckResult(
            "FAULT", "GRC", f"{message}, and if so add {grc_link.find_block_definitions()[0].parent} to GRC_BLOCKS_PATH"
        )
        return
    interpreter_result = _check_grc_interpreter(grc)
    yield interpreter_result
    yield _check_block_path(grc)
    if "gtk" in grc.errors:
        repair_command = (
            build_conda_command(grc, "gtk3", "pygobject") if grc.conda_prefix else build_apt_command("gir1.2-gtk-3.0")
        )
        yield CheckResult("note", "GRC's window", "GTK 3 is missing", repair_command)
    if interpreter_result.severity == "ok" and not _is_current_interpreter(grc):
        # GRC's interpreter has separate libraries, which are often older than those of a venv.
        yield _check_flowgraph("GRC's flowgraph", grc, os.environ)


def _is_current_interpreter(python: probe.EnvironmentInfo) -> bool:
    """Compare by directory, because python and python3.12 in one directory are the same interpreter."""
    return Path(python.executable).parent == Path(sys.executable).parent


def _diagnose_gnuradio_import(component: str, python: probe.EnvironmentInfo) -> CheckResult:
    message = f"{python.executable} cannot import GNU Radio ({python.errors['gnuradio']})"
    is_numpy_from_pip = python.numpy_directory.startswith(("/usr/local/", python.user_site or "/usr/local/"))
    if is_numpy_from_pip and not python.is_gnuradio_missing:
        message += f", probably because of NumPy {python.numpy_version} in {python.numpy_directory}"
        return CheckResult("FAULT", component, message, _build_numpy_restore_command(python))
    return CheckResult(
        "FAULT", component, f"{message}; install GNU Radio 3.10 again", build_gnuradio_reinstall_command(python)
    )


def _build_numpy_restore_command(python: probe.EnvironmentInfo) -> str:
    numpy_directory = Path(python.numpy_directory)
    # Libraries that pip installed with this NumPy are incompatible with the system's older NumPy.
    dependent_libraries = [
        name for name in ("scipy", "matplotlib", "contourpy") if numpy_directory.with_name(name).is_dir()
    ]
    command = build_pip_command(python, "uninstall", "-y", "numpy", *dependent_libraries)
    return command if os.access(numpy_directory, os.W_OK) else prepend_sudo(command)


def _check_grc_interpreter(grc: probe.EnvironmentInfo) -> CheckResult:
    component = "GRC's Python"
    if "mskai" in grc.errors:
        error = grc.errors["mskai"]
        repair_command = (
            build_install_command("scipy", grc) if "named 'scipy'" in error else build_mskai_command("grc", "link")
        )
        return CheckResult(
            "FAULT", component, f"{grc.executable} cannot import gnuradio.mskai ({error})", repair_command
        )
    message = f"{grc.executable} imports gr-mskai {grc.mskai_version} from {grc.mskai_directory}"
    if grc.mskai_directory == str(grc_link.PACKAGE_DIRECTORY):
        return CheckResult("ok", component, message)
    severity: Literal["note", "FAULT"] = "note" if grc.mskai_version == __version__ else "FAULT"
    return CheckResult(
        severity, component, f"{message}, which is another installation", build_mskai_command("grc", "link")
    )


def _check_block_path(grc: probe.EnvironmentInfo) -> CheckResult:
    component = "Block path"
    loaded_definitions, files = grc_link.find_loaded_definitions(grc), grc_link.find_block_definitions()
    if mismatched_files := grc_link.find_mismatched_definitions(grc):
        repair_command = build_mskai_command("grc", "link")
        if foreign_files := [file for file in mismatched_files if file.parent != grc_link.get_link_directory(grc)]:
            repair_command = f"{build_remove_command(foreign_files)} && {repair_command}"
        return CheckResult(
            "FAULT", component, f"GRC loads {mismatched_files[0]}, which is from another version", repair_command
        )
    if missing_files := [file for file in files if file.name not in loaded_definitions]:
        message = f"{len(missing_files)} of {len(files)} blocks are not in the directories that GRC searches"
        return CheckResult(
            "FAULT", component, f"{message} ({', '.join(grc.block_directories)})", build_mskai_command("grc", "link")
        )
    return CheckResult("ok", component, f"GRC finds the blocks in {loaded_definitions[files[0].name].parent}")


def _check_blas() -> CheckResult:
    """Detect the slow reference BLAS from the loaded libraries, since Debian's NumPy selects its BLAS at run time."""
    maps_path = Path("/proc/self/maps")
    if not maps_path.exists():
        return CheckResult("note", "BLAS", "this system does not show which one NumPy uses")
    libraries = sorted(
        set(re.findall(r"/.*/lib[^/\n]*(?:blas|lapack|mkl|blis)[^/\n]*", os.fsdecode(maps_path.read_bytes())))
    )
    if reference_libraries := [path for path in libraries if re.search(r"/(blas/libblas|lapack/liblapack)\.so", path)]:
        message = f"NumPy uses the slow reference library {reference_libraries[0]}"
        return CheckResult("FAULT", "BLAS", message, build_apt_command("libopenblas0-pthread"))
    return CheckResult("ok", "BLAS", f"NumPy {np.__version__} uses {libraries[0] if libraries else 'its own'}")


def _check_flowgraph(component: str, python: probe.EnvironmentInfo, environment: Mapping[str, str]) -> CheckResult:
    command = [python.executable, "-m", f"{__package__}.smoke_test"]
    try:
        return CheckResult("ok", component, probe.run_command(command, environment))
    except OSError as error:
        message = f"{python.executable} with NumPy {python.numpy_version} fails: {error}"
        if repair_command := _build_library_repair_command(message, python):
            return CheckResult("FAULT", component, message, repair_command)
        return CheckResult("FAULT", component, f"{message}; to see more, run {format_shell_command(*command)}")


def _build_library_repair_command(message: str, python: probe.EnvironmentInfo) -> str:
    """Return the command that gives `python` the libraries that `message` reports as missing, or ""."""
    commands = []
    for library in ("scipy", "geographiclib", "threadpoolctl", "Leaflet"):
        if f"named '{library}'" in message or f"needs {library}" in message:
            is_linkable = library != "scipy" and not _is_current_interpreter(python) and _is_installed(library)
            commands.append(
                build_mskai_command("grc", "link") if is_linkable else build_install_command(library, python)
            )
    return " && ".join(dict.fromkeys(commands))


def _is_installed(library: str) -> bool:
    if library != "Leaflet":
        return find_spec(library) is not None
    try:
        return bool(load_leaflet())
    except FileNotFoundError:
        return False


def _check_core_estimate() -> CheckResult:
    """Test the core without GNU Radio, on one plane wave at a half-wavelength ULA."""
    steering_vector = np.exp(1j * np.pi * np.sin(np.radians(_TEST_ANGLE_DEG)) * np.arange(4))
    covariance = np.outer(steering_vector, steering_vector.conj()) + 0.01 * np.eye(4)
    try:
        (angle_deg,) = core.estimate_covariance(covariance, 1, num_snapshots=1024).angles_deg
    except Exception as error:
        return CheckResult("FAULT", "Estimate", f"fails with NumPy {np.__version__} ({type(error).__name__}: {error})")
    message = f"a simulated source at {_TEST_ANGLE_DEG:g} degrees was found at {angle_deg:.2f}"
    return CheckResult("ok" if abs(angle_deg - _TEST_ANGLE_DEG) < 0.5 else "FAULT", "Estimate", message)
