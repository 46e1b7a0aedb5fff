"""Run the tests with the lowest versions that settings.ini allows, or with the newest versions.

    python3.11 tools/versions.py lowest /tmp/lowest
    python3.15 tools/versions.py newest /tmp/newest tests/test_kinds.py -x

The venv is made with the Python that runs this script, unless it exists already. Further arguments go to pytest.
"""

import argparse
import os
import re
import subprocess
import sys
import venv
from configparser import ConfigParser
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def at_its_minimum(requirement: str) -> str:
    """A requirement that only its lowest version meets, so that pip fails if the minimums contradict each other."""
    pinned, count = re.subn(r"^([^;<>=]+)>=", r"\1==", requirement)
    if not count:
        raise SystemExit(f"The requirement {requirement} in settings.ini needs a minimum version, written first.")
    return pinned


def requirements() -> list[str]:
    """What the package needs when it runs."""
    settings = ConfigParser()
    settings.read(ROOT / "settings.ini", encoding="utf-8")
    return settings["DEFAULT"]["requirements"].split()


def main() -> int:
    """Make the venv, install the package with its development tools, and return pytest's exit code."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("versions", choices=["lowest", "newest"])
    parser.add_argument("venv", type=Path, help="a folder for the venv")
    parser.add_argument("pytest_arguments", nargs=argparse.REMAINDER)
    arguments = parser.parse_args()

    if arguments.versions == "lowest":
        wanted = [at_its_minimum(requirement) for requirement in requirements()]
    else:
        wanted = ["--upgrade", *requirements()]

    python = arguments.venv.resolve() / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    if not python.exists():
        venv.create(arguments.venv, with_pip=True, symlinks=os.name != "nt")
    install = [python, "-m", "pip", "install", "--quiet", "--no-compile", "--editable", ".[dev]", *wanted]
    if subprocess.call(install, cwd=ROOT):
        raise SystemExit(f"The {arguments.versions} versions could not be installed.")
    return subprocess.call([python, "-m", "pytest", *arguments.pytest_arguments], cwd=ROOT)


if __name__ == "__main__":
    sys.exit(main())
