"""Parameter files: TOML with a table per stage."""

import tomllib

from dsmbuild.errors import ParameterError
from dsmbuild.io.paths import unreadable
from dsmbuild.params import Params


def read_params(path: str) -> Params:
    try:
        with open(path, encoding="utf-8-sig") as file:
            stages = tomllib.loads(file.read())
    except (OSError, ValueError) as error:
        raise unreadable(path, "a TOML parameter file", error) from error
    values: dict[str, object] = {}
    for stage, table in stages.items():
        values |= {f"{stage}.{name}": v for name, v in table.items()} if isinstance(table, dict) else {stage: table}
    try:
        return Params().updated(values)
    except ParameterError as error:
        raise ParameterError(f"{path}: {error}") from error
