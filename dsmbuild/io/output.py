"""Output that appears whole or not at all."""

import codecs
import contextlib
import errno
import os
import re
import secrets
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator
from typing import TextIO

from dsmbuild.errors import OutputError
from dsmbuild.io.publish import publish, require_whole

STDOUT = "-"
#: A device's name with any extension, or a character that Windows reserves. A colon would name a hidden stream.
RESERVED_NAME = re.compile(r'^(con|prn|aux|nul|com[1-9]|lpt[1-9]) *(\.|$)|[<>:"|?*]', re.IGNORECASE)


class NothingToWrite(OutputError):
    """The format cannot be empty, and would be."""


def is_folder(path: str) -> bool:
    return path.endswith(("/", os.sep)) or os.path.isdir(path)


def is_writable(folder: str) -> bool:
    """By trying, since permissions do not tell of network drives, or for root. A full disk is for later."""
    try:
        with tempfile.TemporaryFile(dir=folder):
            return True
    except OSError as error:
        return error.errno in (errno.ENOSPC, errno.EDQUOT)


def refuse_to_replace_inputs(inputs: Iterable[str], *paths: str) -> None:
    """Refuse to replace or remove these paths if one is an input, by whatever name."""
    existing = {_identity(path): path for path in paths if os.path.exists(path)}
    for source in filter(os.path.exists, inputs) if existing else ():
        if path := existing.get(_identity(source)):
            raise OutputError(f"{path}: is also an input; choose another output")


def _identity(path: str) -> tuple[int, int] | str:
    found = os.stat(path)
    # Some network and cloud drives on Windows give every file the number 0.
    return (
        (found.st_dev, found.st_ino) if found.st_ino else os.path.normcase(os.path.realpath(path))
    )


def check_name(path: str) -> None:
    """Refuse a name that Windows would take for a device, or store under another."""
    name = os.path.basename(os.path.abspath(path))
    if sys.platform == "win32" and RESERVED_NAME.search(name):
        raise OutputError(f"{path}: Windows does not allow this name; choose another output")


def check_output(path: str, overwrite: bool, inputs: Iterable[str] = ()) -> None:
    """Raise now what would otherwise go wrong after all the work."""
    if path == STDOUT:
        return
    check_name(path)
    folder = os.path.dirname(os.path.realpath(path))
    if is_folder(path):
        raise OutputError(f"{path}: is a folder; name a file")
    if os.path.exists(path):
        refuse_to_replace_inputs(inputs, path)
        if not os.path.isfile(path):
            raise OutputError(f"{path}: is no regular file; choose another output")
        if not overwrite:
            raise OutputError(f"{path}: already exists; add --overwrite to replace it")
    if not os.path.isdir(folder):
        raise OutputError(
            f"{path}: its folder does not exist; create it or choose another output with -o"
        )
    if not is_writable(folder):
        raise OutputError(f"{path}: its folder is read-only; choose another output with -o")


@contextlib.contextmanager
def staged_file(path: str, overwrite: bool, token: str | None = None) -> Iterator[str]:
    """A scratch path beside `path`, which takes its place if the block ends well. `token` names it."""
    if path == STDOUT:
        with piped_output(streams=False) as scratch:
            yield scratch
        return
    check_output(path, overwrite)
    target = os.path.realpath(path)
    scratch = os.path.join(
        os.path.dirname(target), f".dsmbuild-{token or secrets.token_hex(4)}.part"
    )
    try:
        with reporting_write_errors(path):
            with contextlib.suppress(FileNotFoundError):  # left by a run that was killed
                os.remove(scratch)
            yield scratch
            check_output(path, overwrite)  # another run may have written it meanwhile
            publish({scratch: target}, path)
    finally:
        with contextlib.suppress(OSError):
            os.remove(scratch)


@contextlib.contextmanager
def staged_files(path: str, overwrite: bool) -> Iterator[str]:
    """As `staged`, for GDAL's formats, which may be several files and may mind their name. The main one comes last."""
    if path == STDOUT:
        with piped_output(streams=False) as scratch:
            yield scratch
            beside = [
                name
                for name in os.listdir(os.path.dirname(scratch))
                if not name.endswith(".aux.xml")
            ]
            if len(beside) > 1 or not os.path.isfile(scratch):
                raise OutputError(
                    "this format is several files, and cannot go to standard output; name one with -o"
                )
        return
    check_output(path, overwrite)
    folder, name = os.path.split(os.path.realpath(path))
    with (
        reporting_write_errors(path),
        tempfile.TemporaryDirectory(".part", ".dsmbuild-", folder) as scratch,
    ):
        yield os.path.join(scratch, name)
        names = sorted(os.listdir(scratch), key=name.__eq__)
        for each in names:
            check_output(os.path.join(folder, each), overwrite)
        publish({os.path.join(scratch, each): os.path.join(folder, each) for each in names}, path)


@contextlib.contextmanager
def piped_output(streams: bool) -> Iterator[str]:
    """The path to write to for standard output. A format that cannot stream goes through a scratch file."""
    with (
        reporting_write_errors("standard output"),
        tempfile.TemporaryDirectory(prefix="dsmbuild-") as folder,
    ):
        yield (path := STDOUT if streams else os.path.join(folder, "output"))
        if not streams:
            require_whole(folder)
            with open(path, "rb") as written:
                shutil.copyfileobj(written, sys.stdout.buffer)
        sys.stdout.flush()


@contextlib.contextmanager
def text_output(path: str) -> Iterator[TextIO]:
    """UTF-8, whatever the locale, into a file or standard output."""
    if path != STDOUT:
        with open(path, "w", encoding="utf-8", newline="\n") as out:
            yield out
        return
    if not hasattr(sys.stdout, "buffer"):  # in a notebook
        yield sys.stdout
        return
    sys.stdout.flush()
    with reporting_write_errors("standard output"):
        yield codecs.getwriter("utf-8")(sys.stdout.buffer)  # type: ignore[misc]
        sys.stdout.flush()


@contextlib.contextmanager
def reporting_write_errors(path: str) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        if (
            path == "standard output" and error.errno == errno.EINVAL
        ):  # So Windows reports a closed pipe.
            raise BrokenPipeError from error
        raise OutputError(
            f"{path}: could not be written ({error.strerror or error}); check the disk"
        ) from error
