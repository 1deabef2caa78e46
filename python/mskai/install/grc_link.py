"""Registration of this installation with GNU Radio Companion, which ignores venvs and most prefixes.

GRC needs the block definitions on its block path, and `gnuradio.mskai` importable in its interpreter. Only this package
is linked, because adding the entire venv would expose its libraries to every program of the system Python. The blocks'
pure-Python libraries are linked into a directory that the package appends to `sys.path` when it is imported.
"""

import os
import shutil
import sys
import sysconfig
from contextlib import suppress
from importlib import import_module
from pathlib import Path

from ..io.output_file import write_atomically
from . import probe

PACKAGE_DIRECTORY = Path(__file__).resolve().parents[1]
# NumPy and SciPy are not linked, because they must match GRC's interpreter and GNU Radio's build.
_LINKED_LIBRARIES = ("geographiclib", "threadpoolctl", "xstatic.pkg.leaflet")
_LIBRARY_DIRECTORY_NAME = "mskai-libraries"


def find_block_definitions() -> list[Path]:
    """Return this installation's block definition files, from the installed package or the source checkout.

    Raises:
        OSError: No definitions exist.
    """
    directory = (
        PACKAGE_DIRECTORY / "grc" if (PACKAGE_DIRECTORY / "grc").is_dir() else PACKAGE_DIRECTORY.parents[1] / "grc"
    )
    files = sorted(directory.glob("*.yml"))
    if not files:
        raise OSError(f"{PACKAGE_DIRECTORY} holds no block definitions; install gr-mskai again")
    return files


def probe_grc_environment() -> probe.EnvironmentInfo | None:
    """Inspect the interpreter of GRC, or return None if GRC is not installed.

    The scripts directory of the running interpreter takes precedence over PATH, even if its environment is not
    activated.
    """
    directories = os.pathsep.join([sysconfig.get_path("scripts"), os.environ.get("PATH", os.defpath)])
    script = shutil.which("gnuradio-companion", path=directories) or shutil.which("grcc", path=directories)
    return None if script is None else probe.probe_environment(find_script_interpreter(Path(script)))


def find_script_interpreter(script: Path) -> list[str]:
    """Return the command that starts the interpreter of `script`."""
    # In conda the shebang line may only start a shell, and on Windows the script is an .exe in Scripts or Library/bin.
    for prefix in filter(probe.is_conda_prefix, script.resolve().parents[1:3]):
        for python in (prefix / "python.exe", prefix / "bin" / "python"):
            if python.is_file():
                return [str(python)]
    with script.open("rb") as file:
        first_line = file.readline(4096)
    shebang_command = os.fsdecode(first_line[2:]).split() if first_line.startswith(b"#!") else []
    return shebang_command or [sys.executable]


def find_launcher_script() -> Path | None:
    """Return the checkout's `run` script if this interpreter is in the venv that it created, otherwise None."""
    root = PACKAGE_DIRECTORY.parents[1]
    return root / "run" if (root / "run").is_file() and Path(sys.prefix).resolve() == root / ".venv" else None


def probe_launcher_environment() -> probe.EnvironmentInfo:
    """Inspect the environment of `./run grc`: this interpreter, with the checkout's definitions on the block path."""
    directories = [str(find_block_definitions()[0].parent), os.environ.get("GRC_BLOCKS_PATH", "")]
    return probe.probe_environment(
        [sys.executable], os.environ | {"GRC_BLOCKS_PATH": os.pathsep.join(filter(None, directories))}
    )


def find_loaded_definitions(grc: probe.EnvironmentInfo) -> dict[str, Path]:
    """Return this project's definition files that GRC loads, by file name. Later directories take precedence."""
    return {file.name: file for directory in grc.block_directories for file in Path(directory).rglob("mskai*.yml")}


def find_mismatched_definitions(grc: probe.EnvironmentInfo) -> list[Path]:
    """Return the definition files that GRC loads and whose contents differ from this installation's."""
    loaded_definitions = find_loaded_definitions(grc)
    return [
        loaded_definitions[file.name]
        for file in find_block_definitions()
        if file.name in loaded_definitions
        and not (
            loaded_definitions[file.name].is_file() and loaded_definitions[file.name].read_bytes() == file.read_bytes()
        )
    ]


def get_link_directory(grc: probe.EnvironmentInfo) -> Path:
    """Return the directory into which `create_grc_link` copies the block definitions."""
    return Path(grc.user_block_directory, "mskai")


def create_grc_link() -> list[Path]:
    """Symlink the package and its libraries into GRC's user site, and copy the block definitions, if needed.

    Returns:
        The paths that were created.

    Raises:
        OSError: GRC is missing or broken, or another installation takes precedence.
    """
    grc = _require_working_grc()
    files = find_block_definitions()
    symlink_path = _get_symlink_path(grc)
    created_paths = []
    if grc.mskai_directory != str(PACKAGE_DIRECTORY):
        if symlink_path is None:
            raise OSError(f"{grc.executable} ignores user packages; unset PYTHONNOUSERSITE, or install with CMake")
        if symlink_path.exists() and not symlink_path.is_symlink():
            raise OSError(f"{symlink_path} holds another installation; uninstall that one first")
        symlink_path.parent.mkdir(parents=True, exist_ok=True)
        symlink_path.unlink(missing_ok=True)
        symlink_path.symlink_to(PACKAGE_DIRECTORY, target_is_directory=True)
        created_paths.append(symlink_path)
    if symlink_path is not None and symlink_path.is_symlink():
        _link_libraries(symlink_path.with_name(_LIBRARY_DIRECTORY_NAME))

    # The definitions are copied: symlinks would dangle after "pip uninstall" and cause an error at every GRC start.
    directory = get_link_directory(grc)
    _remove_definition_copies(directory)
    if not find_loaded_definitions(grc).keys() >= {file.name for file in files}:
        directory.mkdir(parents=True, exist_ok=True)
        for file in files:
            write_atomically(directory / file.name, file.read_bytes())
        created_paths.append(directory)

    grc = _require_working_grc()
    if "mskai" in grc.errors:
        raise OSError(f"{grc.executable} still cannot import the blocks ({grc.errors['mskai']}); run mskai doctor")
    is_linked = grc.mskai_directory == str(PACKAGE_DIRECTORY)
    if conflicting_paths := find_mismatched_definitions(grc) if is_linked else [grc.mskai_directory]:
        raise OSError(
            f"GRC prefers {conflicting_paths[0]} from another installation; uninstall that one, then link again"
        )
    return created_paths


def remove_grc_link() -> list[Path]:
    """Remove the symlinks and the copies that `create_grc_link` made.

    Returns:
        The paths that were removed.

    Raises:
        OSError: GRC is missing or broken.
    """
    grc = _require_working_grc()
    removed_paths = []
    symlink_path = _get_symlink_path(grc)
    if symlink_path is not None and symlink_path.is_symlink():
        symlink_path.unlink()
        shutil.rmtree(symlink_path.with_name(_LIBRARY_DIRECTORY_NAME), ignore_errors=True)
        with suppress(OSError):
            symlink_path.parent.rmdir()
        removed_paths.append(symlink_path)
    if _remove_definition_copies(get_link_directory(grc)):
        removed_paths.append(get_link_directory(grc))
    return removed_paths


def _require_working_grc() -> probe.EnvironmentInfo:
    grc = probe_grc_environment()
    if grc is None:
        raise OSError("gnuradio-companion is not on PATH; install GNU Radio 3.10 first")
    if "gnuradio" in grc.errors:
        raise OSError(f"{grc.executable} cannot import GNU Radio ({grc.errors['gnuradio']}); run mskai doctor")
    if "grc" in grc.errors:
        raise OSError(f"GRC does not say where it keeps its blocks ({grc.errors['grc']}); run mskai doctor")
    return grc


def _get_symlink_path(grc: probe.EnvironmentInfo) -> Path | None:
    return Path(grc.user_site, "gnuradio", "mskai") if grc.user_site else None


def _link_libraries(directory: Path) -> None:
    """Fill `directory` with symlinks to those of `_LINKED_LIBRARIES` that the running interpreter imports."""
    targets = {}
    for name in _LINKED_LIBRARIES:
        with suppress(ImportError):  # `mskai doctor` reports it
            file = Path(str(import_module(name).__file__)).resolve()
            target = file.parent if file.name == "__init__.py" else file
            targets[directory.joinpath(*name.split(".")).with_name(target.name)] = target
    shutil.rmtree(directory, ignore_errors=True)
    for symlink_path, target in targets.items():
        symlink_path.parent.mkdir(parents=True, exist_ok=True)
        symlink_path.symlink_to(target)


def _remove_definition_copies(directory: Path) -> bool:
    copies = list(directory.glob("mskai*.yml"))
    for file in copies:
        file.unlink()
    with suppress(OSError):  # The directory may also contain the user's files.
        directory.rmdir()
    return bool(copies)
