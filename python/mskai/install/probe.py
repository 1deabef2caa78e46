"""Inspection of a Python interpreter in a subprocess.

GRC often uses another interpreter than this package, and importing a broken GNU Radio can crash the process. The
inspected interpreter therefore runs this file as a script, so it must not import anything from the project.
"""

import inspect
import json
import os
import site
import subprocess
import sys
import sysconfig
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from importlib import import_module
from importlib.util import find_spec

# Resource limit: run time of one subprocess.
TIMEOUT_S = 120


@dataclass
class EnvironmentInfo:
    """Properties of one Python interpreter. If a component fails, its fields stay empty and `errors` has the cause."""

    executable: str = ""
    is_venv: bool = False
    conda_prefix: str = ""
    is_externally_managed: bool = False
    has_pip: bool = False
    user_site: str = ""
    numpy_version: str = ""
    numpy_directory: str = ""
    gnuradio_version: str = ""
    mskai_version: str = ""
    mskai_directory: str = ""
    block_directories: list[str] = field(default_factory=list)
    user_block_directory: str = ""
    errors: dict[str, str] = field(default_factory=dict)

    @property
    def is_gnuradio_missing(self) -> bool:
        """Whether GNU Radio is not installed, as opposed to installed but failing to import."""
        return self.errors.get("gnuradio", "").endswith(("named 'gnuradio'", "named 'gnuradio.gr'"))


def run_command(command: Sequence[str], environment: Mapping[str, str] | None = None) -> str:
    """Run a command and return the last line of its standard output.

    Raises:
        OSError: The command fails or exceeds `TIMEOUT_S`. The message is the last line of its standard error.
    """
    try:
        process = subprocess.run(
            command, env=environment, capture_output=True, text=True, errors="replace", timeout=TIMEOUT_S
        )
    except subprocess.TimeoutExpired:
        raise OSError(f"{command[0]} did not finish within {TIMEOUT_S} s") from None
    if process.returncode:
        raise OSError(
            process.stderr.strip().rpartition("\n")[2] or f"{command[0]} ended with status {process.returncode}"
        )
    return process.stdout.strip().rpartition("\n")[2]


def probe_environment(
    interpreter_command: Sequence[str], environment: Mapping[str, str] | None = None
) -> EnvironmentInfo:
    """Inspect the interpreter that `interpreter_command` starts. A failure is recorded in `errors["gnuradio"]`."""
    try:
        return EnvironmentInfo(**json.loads(run_command([*interpreter_command, __file__], environment)))
    except (OSError, ValueError) as error:
        return EnvironmentInfo(executable=interpreter_command[-1], errors={"gnuradio": str(error)})


def is_conda_prefix(directory: str | os.PathLike[str]) -> bool:
    """Test whether `directory` is the root of a conda, mamba or micromamba environment."""
    return os.path.isdir(os.path.join(directory, "conda-meta"))


def get_interpreter_info() -> EnvironmentInfo:
    """Return the properties of the running interpreter that require no third-party import."""
    marker_path = os.path.join(sysconfig.get_path("stdlib"), "EXTERNALLY-MANAGED")
    is_venv = sys.prefix != sys.base_prefix
    return EnvironmentInfo(
        executable=sys.executable,
        is_venv=is_venv,
        conda_prefix=sys.base_prefix if is_conda_prefix(sys.base_prefix) else "",
        is_externally_managed=not is_venv and os.path.exists(marker_path),
        has_pip=find_spec("pip") is not None,
        user_site=site.getusersitepackages() if site.ENABLE_USER_SITE else "",
    )


def _probe_numpy(info: EnvironmentInfo) -> None:
    numpy = import_module("numpy")
    info.numpy_version, info.numpy_directory = numpy.__version__, numpy.__path__[0]


def _probe_gnuradio(info: EnvironmentInfo) -> None:
    info.gnuradio_version = import_module("gnuradio.gr").version()


def _probe_grc(info: EnvironmentInfo) -> None:
    gr = import_module("gnuradio.gr")
    config_class = import_module("gnuradio.grc.core.Config").Config
    arguments = {"version": gr.version(), "prefs": gr.prefs()}
    if "install_prefix" in inspect.signature(config_class).parameters:  # Required by conda-forge and the main branch.
        arguments["install_prefix"] = gr.prefix()
    config = config_class(**arguments)
    if hasattr(config, "hier_block_lib_dir"):
        info.user_block_directory = config.hier_block_lib_dir
    else:  # GNU Radio's main branch
        info.user_block_directory = import_module("gnuradio.grc.paths").get_state_directory()
    info.block_directories = config.block_paths


def _probe_mskai(info: EnvironmentInfo) -> None:
    mskai = import_module("gnuradio.mskai")
    info.mskai_version, info.mskai_directory = mskai.__version__, os.path.realpath(mskai.__path__[0])


def _probe_gtk(info: EnvironmentInfo) -> None:
    import_module("gi").require_version("Gtk", "3.0")


def _collect_environment_info() -> EnvironmentInfo:
    info = get_interpreter_info()
    probes: dict[str, Callable[[EnvironmentInfo], None]] = {
        "numpy": _probe_numpy,
        "gnuradio": _probe_gnuradio,
        "grc": _probe_grc,
        "mskai": _probe_mskai,
        "gtk": _probe_gtk,
    }
    for component, probe_component in probes.items():
        try:
            probe_component(info)
        except Exception as error:
            info.errors[component] = f"{type(error).__name__}: {' '.join(str(error).split())}"
    return info


if __name__ == "__main__":
    print(json.dumps(asdict(_collect_environment_info())))
