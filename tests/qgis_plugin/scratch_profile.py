"""A scratch profile of QGIS with the plugin installed, and ways to run QGIS in it."""

import json
import os
import shlex
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

from dsmbuild.qgis_plugin.archive import PLUGIN_FOLDER, write_plugin
from tests.support import ROOT

#: Variables that begin like this are passed on. A QGIS from conda-forge needs those for its data.
KEPT_VARIABLES = ("NUMBA_", "GDAL_DATA", "PROJ_DATA", "QGIS_PREFIX_PATH")


def qgis_process():
    """Return the program. Debian 12's script of that name adds an option that it refuses."""
    return shutil.which("qgis_process.bin") or shutil.which("qgis_process")


class Profile:
    """The plugin runs a launcher for this checkout, which records its environment in `seen`."""

    def __init__(self, folder):
        self.folder = Path(folder)
        self.seen = self.folder / "environment.txt"
        self.launcher = self.folder / "my programs" / "dsmbuild"
        self.launcher.parent.mkdir()
        seen, root, python = (shlex.quote(str(path)) for path in (self.seen, ROOT, sys.executable))
        self.launcher.write_text(
            f'#!/bin/sh\nenv > {seen}\nPYTHONPATH={root} exec {python} -P -m dsmbuild "$@"\n'
        )
        self.launcher.chmod(0o755)

        profile = self.folder / "profiles" / "default"
        self.plugins = profile / "python" / "plugins"
        write_plugin(str(self.folder / "plugin.zip"), program=str(self.launcher), overwrite=False)
        with zipfile.ZipFile(self.folder / "plugin.zip") as archive:
            archive.extractall(self.plugins)
        (profile / "QGIS").mkdir()
        for name in ("QGIS3.ini", "QGIS4.ini"):
            (profile / "QGIS" / name).write_text(f"[PythonPlugins]\n{PLUGIN_FOLDER}=true\n")

        self.temporary = self.folder / "temporary"
        self.temporary.mkdir(mode=0o700)
        kept = {
            name: value for name, value in os.environ.items() if name.startswith(KEPT_VARIABLES)
        }
        self.qgis_programs = Path(shutil.which("qgis_process")).parent
        self.environment = kept | {
            # QGIS would take the first Python on the PATH for its own.
            "PATH": f"{self.qgis_programs}:/usr/bin:/bin",
            "LANG": "C.UTF-8",
            "HOME": str(self.folder),
            "TMPDIR": str(self.temporary),
            "QGIS_CUSTOM_CONFIG_PATH": str(self.folder),
            # Otherwise QGIS saves statistics beside each raster that it opens.
            "GDAL_PAM_ENABLED": "NO",
            "XDG_RUNTIME_DIR": str(self.temporary),
            "QT_QPA_PLATFORM": "offscreen",
        }

    def process(self, algorithm, folder, *, environment=None, **parameters):
        """Run an algorithm or a model with `qgis_process`, in a folder."""
        values = [f"{name}={value}" for name, value in parameters.items()]
        return subprocess.run(
            [qgis_process(), "run", algorithm, "--", *values],
            cwd=folder,
            env=self.environment | (environment or {}),
            capture_output=True,
            text=True,
        )

    def script(self, path, *arguments):
        """Run a PyQGIS script that can import the plugin, and return the JSON that it prints."""
        bindings = self.qgis_programs.parent / "share" / "qgis" / "python"
        result = subprocess.run(
            [self.qgis_programs / "python3", "-P", "-Xfaulthandler", path, *arguments],
            env=self.environment | {"PYTHONPATH": f"{self.plugins}:{bindings}"},
            capture_output=True,
            text=True,
        )
        assert result.returncode == 0, result.stderr
        return json.loads(result.stdout or "null")
