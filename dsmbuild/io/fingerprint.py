"""Tell whether an input file is still the same, without reading terabytes."""

import hashlib
import os

from dsmbuild.io.paths import split_archive

READ_WHOLE = 16 * 2**20  # bytes


def fingerprint(path: str) -> str:
    """A small file's content, a large one's size and time of change, and a remote one's name."""
    archive, local = split_archive(path)
    while archive and not os.path.exists(local) and os.path.dirname(local) != local:
        local = os.path.dirname(local)  # up to the archive
    if not os.path.isfile(local):
        return hashlib.sha256(
            path.partition("?")[0].encode()
        ).hexdigest()  # an address may hold a secret, or expire
    if (status := os.stat(local)).st_size > READ_WHOLE:
        return f"{status.st_size} bytes, changed at {int(status.st_mtime)}"
    with open(local, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
