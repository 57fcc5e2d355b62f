"""Find the program `dsmbuild`, and remember its path."""

from __future__ import annotations

import json
import os
import shutil
import subprocess

from qgis.core import QgsApplication, QgsProcessingException, QgsProcessingFeedback, QgsSettings

from .environment import NO_CONSOLE_WINDOW, clean_environment

#: The key under which the user's profile keeps the path that the user chose.
PROGRAM_SETTING = "dsmbuild/program"
#: `dsmbuild qgis-plugin` leaves its own path in this file.
PROGRAM_RECORD = os.path.join(os.path.dirname(__file__), "program.json")
#: The window waits at most this many seconds for a program to give its version.
VERSION_TIMEOUT = 20
#: The error for a user who has the plugin but not the program.
MISSING_PROGRAM_MESSAGE = (
    "The program dsmbuild was not found. Install it outside QGIS, with Python 3.11 or later: run "
    "'pip install .' in the folder of its source code. Then choose Plugins > dsmbuild > Locate the "
    "program, and pick the file dsmbuild (on Windows, dsmbuild.exe) in that Python's folder bin "
    "or Scripts."
)


def program_environment() -> dict[str, str]:
    """Return the environment in which the program runs."""
    return clean_environment(os.environ, QgsApplication.prefixPath())


def known_program() -> str | None:
    """Return the program that the user chose, or that wrote the plugin, or that is on the PATH."""
    for path in (_chosen_program(), _recorded_program()):
        if os.path.isfile(path):
            return path
    folders = program_environment().get("PATH", "").split(os.pathsep)
    # pipx, uv and `pip install --user` use this folder, which a desktop's PATH often lacks.
    folders.append(os.path.expanduser("~/.local/bin"))
    return shutil.which("dsmbuild", path=os.pathsep.join(filter(os.path.isabs, folders)))


def require_program(feedback: QgsProcessingFeedback) -> str:
    """Return the path of the program, or raise an error that says how to install it."""
    program = known_program()
    expected = _chosen_program() or _recorded_program()
    if expected and program != expected:
        feedback.pushWarning(f"The program is no longer at {expected}")
    if program is None:
        raise QgsProcessingException(MISSING_PROGRAM_MESSAGE)
    return program


def remember_program(path: str) -> None:
    """Keep the path of the program in the user's profile."""
    QgsSettings().setValue(PROGRAM_SETTING, path)


def program_version(path: str) -> str | None:
    """Return the version of a program, or None if the program is not dsmbuild."""
    try:
        result = subprocess.run(
            [path, "--version"],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            env=program_environment(),
            timeout=VERSION_TIMEOUT,
            creationflags=NO_CONSOLE_WINDOW,
        )
    except (OSError, subprocess.TimeoutExpired):
        return None
    name, _, version = result.stdout.decode(errors="replace").partition(", version ")
    return version.strip() if name == "dsmbuild" else None


def _chosen_program() -> str:
    return QgsSettings().value(PROGRAM_SETTING, "", type=str)


def _recorded_program() -> str:
    if not os.path.isfile(PROGRAM_RECORD):
        return ""
    with open(PROGRAM_RECORD, encoding="utf-8") as file:
        return json.load(file)
