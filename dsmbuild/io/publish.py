"""Give finished files their names, in the place of any earlier ones and of what belongs to those."""

import contextlib
import os
import time

from dsmbuild.errors import OutputError

#: What SQLite, GDAL and QGIS keep beside a file, under its whole name. It would be applied to the new one.
APPENDED = ("-wal", "-shm", "-journal", ".aux.xml", ".ovr", ".ovr.aux.xml", ".msk", ".msk.ovr")
#: Likewise under another extension. Without the file itself, these may belong to something else.
BESIDE = {".shp": (".prj", ".cpg", ".qix", ".sbn", ".sbx", ".qpj"), ".gml": (".gfs",)}
#: On Windows a virus scanner holds a new file for a moment. A rename waits this many seconds between its tries.
PAUSES = (0.05, 0.2, 0.5)


def publish(targets: dict[str, str], name: str) -> None:
    """Rename scratch files to their targets, all or none. The main file is the last, and has this `name`."""
    for scratch in targets:
        require_whole(scratch)
    *others, main = targets.values()
    replaced = [
        path for path in dict.fromkeys([*others, *sidecars_of(main)]) if os.path.isfile(path)
    ]
    kept = {path: f"{list(targets)[-1]}.{number}.old" for number, path in enumerate(replaced)}
    done: list[tuple[str, str]] = []
    try:
        for source, target in [*kept.items(), *targets.items()]:
            _rename(source, target)
            done.append((source, target))
    except BaseException as error:
        for source, target in reversed(done if len(done) < len(kept) + len(targets) else []):
            with contextlib.suppress(OSError):
                os.replace(target, source)
        if isinstance(error, PermissionError):
            raise OutputError(
                f"{name}: cannot be replaced; close it in other programs, or choose another"
            ) from error
        raise
    for path in kept.values():
        with contextlib.suppress(OSError):
            os.remove(path)


def require_whole(path: str) -> None:
    """Raise `OSError` if a file may have been cut short by a full disk, and else flush it.

    GDAL does not report every write that fails. Such a file cannot grow by another byte either.
    """
    if os.path.isdir(path):
        for name in os.listdir(path):
            require_whole(os.path.join(path, name))
        return
    with open(path, "rb+", buffering=0) as file:
        size = file.seek(0, os.SEEK_END)
        file.write(b"\0")
        file.truncate(size)
        os.fsync(file.fileno())  # Otherwise a power cut could leave the name without the data.


def sidecars_of(path: str) -> list[str]:
    """Return the files that other programs may have put beside one."""
    stem, suffix = os.path.splitext(path)
    others = BESIDE.get(suffix.lower(), ()) if os.path.exists(path) else ()
    return [path + ending for ending in APPENDED] + [stem + other for other in others]


def remove_with_sidecars(path: str) -> None:
    """Remove a file and its sidecars, as far as they exist."""
    for each in [path, *sidecars_of(path)]:
        try:
            os.remove(each)
        except FileNotFoundError:
            continue
        except PermissionError as error:
            raise OutputError(f"{each}: cannot be removed; close it in other programs") from error


def _rename(source: str, target: str) -> None:
    for pause in PAUSES:
        with contextlib.suppress(PermissionError):
            return os.replace(source, target)
        time.sleep(pause)
    return os.replace(source, target)
