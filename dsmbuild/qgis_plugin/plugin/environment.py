"""Keep the Python, GDAL, PROJ and Qt of QGIS out of the program's environment."""

from __future__ import annotations

import os
import subprocess
from collections.abc import Mapping

#: Variables that begin like this point at the libraries of QGIS, or at their data.
QGIS_VARIABLE_PREFIXES = (
    "PYTHON",
    "__PYVENV_LAUNCHER__",
    "GDAL_",
    "OGR_",
    "CPL_",
    "GEOTIFF_",
    "PDAL_",
    "PROJ_",
    "QT_",
    "QGIS",
    "OSGEO4W_",
    "LD_LIBRARY_PATH",
    "LD_PRELOAD",
    "DYLD_",
)
#: These variables have such a prefix, but say how to reach remote data, and so are kept.
NETWORK_VARIABLE_PREFIXES = ("GDAL_HTTP_", "PROJ_NETWORK")
#: On Windows, this flag keeps a console window from opening for a process.
NO_CONSOLE_WINDOW = getattr(subprocess, "CREATE_NO_WINDOW", 0)


def clean_environment(environment: Mapping[str, str], qgis_prefix: str) -> dict[str, str]:
    """Return an environment without what QGIS, which is installed at `qgis_prefix`, put into it."""
    cleaned = {name: value for name, value in environment.items() if not _is_of_qgis(name)}

    # On Windows and macOS, QGIS has a folder to itself. On Linux it shares /usr.
    own_folder = environment.get("OSGEO4W_ROOT")
    if not own_folder and ".app/" in qgis_prefix:
        own_folder = qgis_prefix
    if own_folder and "PATH" in cleaned:
        folders = cleaned["PATH"].split(os.pathsep)
        kept = [folder for folder in folders if not _lies_in(folder, own_folder)]
        cleaned["PATH"] = os.pathsep.join(kept)
    return cleaned


def _is_of_qgis(variable: str) -> bool:
    name = variable.upper()
    return name.startswith(QGIS_VARIABLE_PREFIXES) and not name.startswith(
        NETWORK_VARIABLE_PREFIXES
    )


def _lies_in(path: str, folder: str) -> bool:
    def normalised(name: str) -> str:
        return os.path.join(os.path.normcase(os.path.normpath(name)), "")

    return normalised(path).startswith(normalised(folder))
