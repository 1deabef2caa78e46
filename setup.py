"""The part of the build that pyproject.toml cannot state: the packages, and the metadata for an old setuptools."""

import re
from pathlib import Path

import setuptools

PACKAGE = "gnuradio.mskai"
SOURCE = "python/mskai"


def get_package_layout() -> dict:
    """Return the package arguments. Automatic discovery cannot add the prefix "gnuradio.mskai."."""
    subpackages = [*setuptools.find_packages(SOURCE), "grc"]
    return {
        "packages": [PACKAGE, *(f"{PACKAGE}.{name}" for name in subpackages)],
        "package_dir": {PACKAGE: SOURCE, f"{PACKAGE}.grc": "grc"},
        "package_data": {
            PACKAGE: ["py.typed"],
            f"{PACKAGE}.web": ["*.html", "*.css", "*.js"],
            f"{PACKAGE}.grc": ["*.yml"],
        },
    }


def get_legacy_metadata() -> dict:
    """Return the [project] table as setup() arguments if setuptools is older than 61 and cannot read it.

    Ubuntu 22.04's pip lets the system's setuptools 59.6 into the build, ahead of the one that pyproject.toml asks
    for. Without these arguments, that installs an empty package named UNKNOWN.
    """
    if int(setuptools.__version__.partition(".")[0]) >= 61:
        return {}
    import tomli

    project = tomli.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
    return {
        "name": project["name"],
        "description": project["description"],
        "python_requires": project["requires-python"],
        "install_requires": project["dependencies"],
        "extras_require": project["optional-dependencies"],
        "entry_points": {"console_scripts": [f"{name} = {target}" for name, target in project["scripts"].items()]},
    }


def read_version() -> str:
    """Read the version from the source, since setuptools 64 cannot resolve an `attr` in this package layout."""
    source = Path(SOURCE, "__init__.py").read_text(encoding="utf-8")
    return re.search(r'^__version__ = "(.*)"', source, re.MULTILINE)[1]


# No form of the license in pyproject.toml suits both setuptools before version 77 and the newest.
setuptools.setup(version=read_version(), license="GPL-3.0-or-later", **get_package_layout(), **get_legacy_metadata())
