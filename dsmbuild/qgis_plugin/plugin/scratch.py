"""Scratch folders, through which a result appears whole or not at all.

On Windows a cancelled program is killed, and cannot remove its own scratch files. So it writes only
into folders that the plugin removes.
"""

from __future__ import annotations

import contextlib
import os
import shutil
import tempfile
import time
from collections.abc import Iterator

#: Removal waits this many seconds between its tries, since a process that is ending still holds its
#: files on Windows.
SCRATCH_REMOVAL_PAUSES = (0.1, 0.5, 2.0)
#: GDAL and QGIS keep files with these endings beside a raster, and would apply them to a new one.
STALE_RASTER_SIDECARS = (".aux.xml", ".ovr", ".msk")


@contextlib.contextmanager
def removed_folder(parent: str) -> Iterator[str]:
    """Give a new hidden folder within `parent`, and remove it after the block."""
    folder = tempfile.mkdtemp(prefix=".dsmbuild-", suffix=".part", dir=parent)
    try:
        yield folder
    finally:
        for pause in SCRATCH_REMOVAL_PAUSES:
            shutil.rmtree(folder, ignore_errors=True)
            if not os.path.exists(folder):
                break
            time.sleep(pause)


@contextlib.contextmanager
def staged_result(target: str) -> Iterator[str]:
    """Give a scratch path. Its file and any sidecars move to `target` if the block succeeds."""
    parent, main_name = os.path.split(os.path.abspath(target))
    os.makedirs(parent, exist_ok=True)
    with removed_folder(parent) as folder:
        yield os.path.join(folder, main_name)
        # The main file goes first, because it is the one that may be open and refuse.
        os.replace(os.path.join(folder, main_name), target)
        for ending in STALE_RASTER_SIDECARS:
            with contextlib.suppress(FileNotFoundError):
                os.remove(target + ending)
        for name in os.listdir(folder):
            os.replace(os.path.join(folder, name), os.path.join(parent, name))
