"""Read parameter files, which are TOML with a table for each stage."""

import tomllib
from codecs import BOM_UTF16_BE, BOM_UTF16_LE
from typing import Any

from dsmbuild.errors import ParameterError
from dsmbuild.io.paths import unreadable_error
from dsmbuild.params import Params


def read_params(path: str) -> Params:
    """Return the default parameters, updated with the values in a file."""
    values: dict[str, object] = {}
    for stage, table in _read_toml(path).items():
        if isinstance(table, dict):
            for name, value in table.items():
                values[f"{stage}.{name}"] = value
        else:
            values[stage] = table
    try:
        return Params().updated(values)
    except ParameterError as error:
        raise ParameterError(f"{path}: {error}") from error


def _read_toml(path: str) -> dict[str, Any]:
    """Parse a TOML file, whatever its encoding and its line endings."""
    try:
        with open(path, "rb") as file:
            data = file.read()
        # Windows also saves UTF-16 and legacy code pages. A character that fails to decode can
        # only be in a comment, so it is safe to replace.
        encoding = "utf-16" if data.startswith((BOM_UTF16_LE, BOM_UTF16_BE)) else "utf-8-sig"
        lines = data.decode(encoding, "replace").splitlines()
        return tomllib.loads("\n".join(lines))
    except (OSError, ValueError, RecursionError) as error:
        raise unreadable_error(path, "a TOML parameter file", error) from error
