"""Parameter files: TOML with a table per stage."""

import tomllib
from codecs import BOM_UTF16_BE, BOM_UTF16_LE

from dsmbuild.errors import ParameterError
from dsmbuild.io.paths import unreadable_error
from dsmbuild.params import Params


def read_params(path: str) -> Params:
    try:
        with open(path, "rb") as file:
            data = file.read()
        # Windows saves UTF-16 and legacy code pages. Only a comment can hold what they change.
        text = data.decode(
            "utf-16" if data[:2] in (BOM_UTF16_LE, BOM_UTF16_BE) else "utf-8-sig", "replace"
        )
        stages = tomllib.loads("\n".join(text.splitlines()))
    except (OSError, ValueError, RecursionError) as error:
        raise unreadable_error(path, "a TOML parameter file", error) from error
    values: dict[str, object] = {}
    for stage, table in stages.items():
        values |= (
            {f"{stage}.{name}": v for name, v in table.items()}
            if isinstance(table, dict)
            else {stage: table}
        )
    try:
        return Params().updated(values)
    except ParameterError as error:
        raise ParameterError(f"{path}: {error}") from error
