"""Write buildings in the format that a path asks for."""

import importlib
import os
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

from dsmbuild.errors import OutputError
from dsmbuild.io.output import staged
from dsmbuild.io.paths import AnyPath

if TYPE_CHECKING:
    from dsmbuild.model import Building


class Format(NamedTuple):
    suffix: str
    module: str  # imported only when it is needed
    function: str


FORMATS = {
    "CityJSON": Format(".city.json", "cityjson", "write_cityjson"),
    "CityJSONSeq": Format(".city.jsonl", "cityjson", "write_cityjsonseq"),
    "OBJ": Format(".obj", "mesh", "write_obj"),
    "GLB": Format(".glb", "mesh", "write_glb"),
}


def choose_format(path: str, name: str | None = None) -> Format:
    """By name, or else by the path's extension."""
    for known, candidate in FORMATS.items():
        if name.lower() == known.lower() if name else path.lower().endswith(candidate.suffix.removeprefix(".city")):
            return candidate
    choices = ", ".join(f"{known} ({candidate.suffix})" for known, candidate in FORMATS.items())
    raise OutputError(f"{path}: the format is not known; use the extension, or with -f the name, of {choices}")


def write(
    buildings: Iterable["Building"], path: AnyPath, *, format: str | None = None, overwrite: bool = False
) -> None:
    """Store buildings as CityJSON, CityJSONSeq, OBJ or GLB. The file appears only once it is whole."""
    path = os.fspath(path)
    chosen = choose_format(path, format)
    with staged(path, overwrite) as scratch:
        getattr(importlib.import_module(f"dsmbuild.io.{chosen.module}"), chosen.function)(buildings, scratch)
