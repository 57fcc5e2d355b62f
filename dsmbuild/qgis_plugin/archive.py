"""Pack the plugin into the zip file that QGIS installs."""

import json
import os
import shutil
import sys
import sysconfig
import zipfile
from importlib.resources import files

from dsmbuild import __version__
from dsmbuild.io.output import staged_file

#: QGIS imports the plugin by the name of this folder, so it must not hide the package `dsmbuild`.
PLUGIN_FOLDER = "dsmbuild_qgis"
#: What the plugin manager of QGIS reads.
PLUGIN_METADATA = f"""\
[general]
name=dsmbuild
version={__version__}
description=Watertight 3D buildings from a surface model and footprints
about=Adds four tools to the Processing Toolbox: Reconstruct buildings, Detect footprints, \
Find ground and Assess a model. They run the program dsmbuild, which is installed separately.
author=The dsmbuild contributors
qgisMinimumVersion=3.22
qgisMaximumVersion=4.99
supportsQt6=yes
hasProcessingProvider=yes
category=Analysis
tags=3d,buildings,cityjson,dsm,lidar,roofs
icon=icon.svg
"""


def write_plugin(output: str, *, program: str | None, overwrite: bool) -> None:
    """Write the plugin as a zip file, whose bytes depend on no clock or file system.

    Parameters
    ----------
    output : str
        The file to write, or "-" for standard output.
    program : str or None
        The path of the program that the plugin is to run. Without it, the plugin searches.
    overwrite : bool
        Whether to replace an output that exists.
    """
    members = {"metadata.txt": PLUGIN_METADATA}
    for file in (files("dsmbuild.qgis_plugin") / "plugin").iterdir():
        if file.name.endswith((".py", ".svg")):
            members[file.name] = file.read_text(encoding="utf-8")
    if program:
        members["program.json"] = json.dumps(program)

    with staged_file(output, overwrite) as scratch, zipfile.ZipFile(scratch, "w") as archive:
        for name, text in sorted(members.items()):
            # A new entry is dated 1980. It is not compressed, since versions of zlib differ.
            entry = zipfile.ZipInfo(f"{PLUGIN_FOLDER}/{name}")
            # A regular file of Unix that everyone may read, whatever system writes the archive.
            entry.create_system = 3
            entry.external_attr = 0o100644 << 16
            archive.writestr(entry, text)


def installed_program() -> str | None:
    """Return the path of the program `dsmbuild` that belongs to this Python, if there is one."""
    folders = [sysconfig.get_path("scripts")]
    if os.path.basename(sys.argv[0]).startswith("dsmbuild"):
        # `pip install --user` puts the program into another folder.
        folders.insert(0, os.path.dirname(os.path.abspath(sys.argv[0])))
    program = shutil.which("dsmbuild", path=os.pathsep.join(folders))
    return program and os.path.abspath(program)
