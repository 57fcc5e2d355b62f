"""Tell whether an input file is still the same, without reading terabytes."""

import hashlib
import os

from dsmbuild.io.paths import split_archive

#: A file of up to this many bytes is read whole and hashed.
MAX_HASHED_FILE_BYTES = 16 * 2**20


def fingerprint(path: str) -> str:
    """Return a text that changes when a file does.

    A small file is known by its content, a large one by its size and its time of change, and a
    remote one by its address. A file within an archive is known by the archive.
    """
    archive_prefix, local = split_archive(path)
    if archive_prefix:
        while not os.path.exists(local) and os.path.dirname(local) != local:
            local = os.path.dirname(local)
    if not os.path.isfile(local):
        # An address may hold a secret, so it is hashed. Its query may expire, so that is left out.
        address = path.partition("?")[0]
        return hashlib.sha256(address.encode()).hexdigest()
    status = os.stat(local)
    if status.st_size > MAX_HASHED_FILE_BYTES:
        return f"{status.st_size} bytes, changed at {int(status.st_mtime)}"
    with open(local, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
