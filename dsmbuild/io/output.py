"""Check output paths, and write output that appears whole or not at all.

A file is written under a scratch name beside its target, and is renamed once it is complete.
"""

import codecs
import contextlib
import errno
import os
import re
import secrets
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from typing import TextIO

from dsmbuild.errors import OutputError
from dsmbuild.io.publish import publish, require_whole

#: The path that stands for standard output.
STDOUT = "-"
#: What messages call standard output.
STDOUT_DESCRIPTION = "standard output"
#: This matches a device's name with any extension, or a character that Windows reserves. A colon
#: would name a hidden stream.
WINDOWS_RESERVED_NAME = re.compile(
    r'^(con|prn|aux|nul|com[1-9]|lpt[1-9]) *(\.|$)|[<>:"|?*]', re.IGNORECASE
)


class NothingToWrite(OutputError):
    """The output would be empty, and its format does not allow that."""


def is_folder(path: str) -> bool:
    """Return whether a path is a folder, or is spelt like one."""
    return path.endswith(("/", os.sep)) or os.path.isdir(path)


def is_writable(folder: str) -> bool:
    """Return whether a file can be made in a folder.

    This is found by trying, since permissions mislead on network drives and for root. A full disk
    counts as writable, and is reported when a write fails.
    """
    try:
        with tempfile.TemporaryFile(dir=folder):
            return True
    except OSError as error:
        return error.errno in (errno.ENOSPC, errno.EDQUOT)


def refuse_to_replace_inputs(inputs: Iterable[str], *paths: str) -> None:
    """Raise `OutputError` if one of the paths is an input, by whatever name."""
    existing = {_file_identity(path): path for path in paths if os.path.exists(path)}
    if not existing:
        return
    for source in filter(os.path.exists, inputs):
        if path := existing.get(_file_identity(source)):
            raise OutputError(f"{path}: is also an input; choose another output")


def _file_identity(path: str) -> tuple[int, int] | str:
    """Return a value that is equal for all names of one file."""
    status = os.stat(path)
    if status.st_ino:
        return status.st_dev, status.st_ino
    # Some network and cloud drives on Windows give every file the number 0.
    return os.path.normcase(os.path.realpath(path))


def check_name(path: str) -> None:
    """Refuse a name that Windows would take for a device, or store under another name."""
    name = os.path.basename(os.path.abspath(path))
    if sys.platform == "win32" and WINDOWS_RESERVED_NAME.search(name):
        raise OutputError(f"{path}: Windows does not allow this name; choose another output")


def check_output(path: str, overwrite: bool, inputs: Iterable[str] = ()) -> None:
    """Raise `OutputError` if a file may not be written, so that this is known before the work."""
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
def staged_file(
    path: str, overwrite: bool, token: str | None = None, obsolete: Sequence[str] = ()
) -> Iterator[str]:
    """Yield a scratch path, whose file takes the place of `path` if the block ends without error.

    The scratch file lies beside `path`. Its name holds `token`, which is random by default. The
    `obsolete` files are removed together with the old file.
    """
    if path == STDOUT:
        with piped_output(streams=False) as scratch:
            yield scratch
        return
    check_output(path, overwrite)
    target = os.path.realpath(path)
    token = token or secrets.token_hex(4)
    scratch = os.path.join(os.path.dirname(target), f".dsmbuild-{token}.part")
    try:
        with reporting_write_errors(path):
            # A run that was killed may have left its scratch file.
            with contextlib.suppress(FileNotFoundError):
                os.remove(scratch)
            yield scratch
            # Another run may have written the target meanwhile.
            check_output(path, overwrite)
            publish({scratch: target}, path, obsolete)
    finally:
        with contextlib.suppress(OSError):
            os.remove(scratch)


@contextlib.contextmanager
def staged_files(path: str, overwrite: bool) -> Iterator[str]:
    """Yield a path in a scratch folder, all of whose files are published after the block.

    This is `staged_file` for GDAL's formats, which may be several files and may depend on their
    name. The main file is published last.
    """
    if path == STDOUT:
        with piped_output(streams=False) as scratch:
            yield scratch
            _require_single_file(scratch)
        return
    check_output(path, overwrite)
    folder, main_name = os.path.split(os.path.realpath(path))
    with reporting_write_errors(path), scratch_folder(folder) as scratch:
        yield os.path.join(scratch, main_name)
        targets = {}
        for name in sorted(os.listdir(scratch), key=lambda name: name == main_name):
            target = os.path.join(folder, name)
            check_output(target, overwrite)
            targets[os.path.join(scratch, name)] = target
        publish(targets, path)


def scratch_folder(parent: str) -> tempfile.TemporaryDirectory[str]:
    """Return a hidden temporary folder within an output folder."""
    return tempfile.TemporaryDirectory(prefix=".dsmbuild-", suffix=".part", dir=parent)


def _require_single_file(scratch: str) -> None:
    """Refuse to send a format to standard output if it wrote more than the one scratch file."""
    written = os.listdir(os.path.dirname(scratch))
    essential = [name for name in written if not name.endswith(".aux.xml")]
    if len(essential) > 1 or not os.path.isfile(scratch):
        raise OutputError(
            "this format is several files, and cannot go to standard output; name one with -o"
        )


@contextlib.contextmanager
def piped_output(streams: bool) -> Iterator[str]:
    """Yield the path to write to in order to reach standard output.

    That is `STDOUT` for a format that `streams`. Any other format gets a scratch file, which is
    copied to standard output after the block.
    """
    with (
        reporting_write_errors(STDOUT_DESCRIPTION),
        tempfile.TemporaryDirectory(prefix="dsmbuild-") as folder,
    ):
        if streams:
            yield STDOUT
        else:
            scratch = os.path.join(folder, "output")
            yield scratch
            require_whole(folder)
            with open(scratch, "rb") as written:
                shutil.copyfileobj(written, sys.stdout.buffer)
        sys.stdout.flush()


@contextlib.contextmanager
def text_output(path: str) -> Iterator[TextIO]:
    """Open a file or standard output for UTF-8 text, whatever the locale."""
    if path != STDOUT:
        with open(path, "w", encoding="utf-8", newline="\n") as out:
            yield out
        return
    # In a notebook, standard output takes only text.
    if not hasattr(sys.stdout, "buffer"):
        yield sys.stdout
        return
    sys.stdout.flush()
    with reporting_write_errors(STDOUT_DESCRIPTION):
        yield codecs.getwriter("utf-8")(sys.stdout.buffer)  # type: ignore[misc]
        sys.stdout.flush()


@contextlib.contextmanager
def reporting_write_errors(path: str) -> Iterator[None]:
    """Turn an `OSError` other than a closed pipe into an `OutputError` that names a path."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        # Windows reports a closed pipe as an invalid argument.
        if path == STDOUT_DESCRIPTION and error.errno == errno.EINVAL:
            raise BrokenPipeError from error
        raise OutputError(
            f"{path}: could not be written ({error.strerror or error}); check the disk"
        ) from error
