"""Give finished files their final names, in the place of earlier files and their sidecars."""

import contextlib
import os
import time
from collections.abc import Sequence

from dsmbuild.errors import OutputError

#: SQLite, GDAL and QGIS keep files with these endings after a file's whole name. If one were left
#: behind, it would be applied to the new file.
APPENDED_SIDECARS = (
    "-wal",
    "-shm",
    "-journal",
    ".aux.xml",
    ".ovr",
    ".ovr.aux.xml",
    ".msk",
    ".msk.ovr",
)
#: These sidecars replace a file's extension. Without the file, they may belong to something else.
SIDECARS_BY_SUFFIX = {".shp": (".prj", ".cpg", ".qix", ".sbn", ".sbx", ".qpj"), ".gml": (".gfs",)}
#: A rename waits this many seconds between its tries, since a virus scanner on Windows holds a new
#: file for a moment.
RENAME_PAUSES = (0.05, 0.2, 0.5)


def publish(targets: dict[str, str], name: str, obsolete: Sequence[str] = ()) -> None:
    """Rename scratch files to their targets, either all of them or none.

    Parameters
    ----------
    targets : dict
        The final path of each scratch file. The main file comes last.
    name : str
        What messages call the main file.
    obsolete : sequence of str
        Further files that go when the old main file does.
    """
    for scratch in targets:
        require_whole(scratch)

    # Old files are moved aside first, so that they can be put back. The old main file needs no
    # backup, because replacing it is the last step and is atomic.
    main_scratch = list(targets)[-1]
    *other_targets, main_target = targets.values()
    candidates = dict.fromkeys([*other_targets, *_sidecar_paths(main_target), *obsolete])
    old_files = filter(os.path.isfile, candidates)
    backups = {path: f"{main_scratch}.{number}.old" for number, path in enumerate(old_files)}
    try:
        _rename_all([*backups.items(), *targets.items()])
    except PermissionError as error:
        raise OutputError(
            f"{name}: cannot be replaced; close it in other programs, or choose another"
        ) from error
    for backup in backups.values():
        with contextlib.suppress(OSError):
            os.remove(backup)


def require_whole(path: str) -> None:
    """Flush a file or a folder, and raise `OSError` if a full disk may have cut a file short.

    GDAL does not report every write that fails. But a file that was cut short cannot grow by
    another byte either, and that is tested here.
    """
    if os.path.isdir(path):
        for name in os.listdir(path):
            require_whole(os.path.join(path, name))
        return
    with open(path, "rb+", buffering=0) as file:
        size = file.seek(0, os.SEEK_END)
        file.write(b"\0")
        file.truncate(size)
        # Otherwise a power cut could leave the name without the data.
        os.fsync(file.fileno())


def remove_with_sidecars(path: str) -> None:
    """Remove a file and its sidecars, as far as they exist."""
    for file in [path, *_sidecar_paths(path)]:
        try:
            os.remove(file)
        except FileNotFoundError:
            continue
        except PermissionError as error:
            raise OutputError(f"{file}: cannot be removed; close it in other programs") from error


def _sidecar_paths(path: str) -> list[str]:
    """Return the paths of the files that other programs may have put beside a file."""
    sidecars = [path + ending for ending in APPENDED_SIDECARS]
    if os.path.exists(path):
        stem, suffix = os.path.splitext(path)
        sidecars += [stem + ending for ending in SIDECARS_BY_SUFFIX.get(suffix.lower(), ())]
    return sidecars


def _rename_all(renames: list[tuple[str, str]]) -> None:
    """Rename each source to its target, and undo it all on a failure or an interrupt."""
    done: list[tuple[str, str]] = []
    try:
        for source, target in renames:
            _rename_with_retries(source, target)
            done.append((source, target))
    except BaseException:
        # An interrupt after the last rename finds the work complete, and leaves it so.
        if len(done) < len(renames):
            for source, target in reversed(done):
                with contextlib.suppress(OSError):
                    os.replace(target, source)
        raise


def _rename_with_retries(source: str, target: str) -> None:
    for pause in RENAME_PAUSES:
        try:
            os.replace(source, target)
            return
        except PermissionError:
            time.sleep(pause)
    os.replace(source, target)
