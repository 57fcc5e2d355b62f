"""Write buildings in the format that a path asks for."""

import importlib
import os
from collections.abc import Callable, Iterable
from itertools import chain
from typing import TYPE_CHECKING, Any, NamedTuple

from dsmbuild.errors import OutputError
from dsmbuild.io.output import staged
from dsmbuild.io.paths import AnyPath

if TYPE_CHECKING:
    from dsmbuild.model import Bounds, Building, Units


class Encoded(NamedTuple):
    """A building that is ready to be written. Workers make these, so that one process can write for many."""

    id: str
    status: str
    reason: str | None
    accepted: bool
    height: float  # m, or 0
    bounds: "Bounds | None"  # of its outline
    crs: str | None
    units: "Units"
    data: Any  # as its format's writer wants it


class Frame(NamedTuple):
    """What the coordinates in a file are relative to."""

    origin: tuple[float, float, float]  # on the map
    crs: str | None
    units: "Units"


class Format(NamedTuple):
    name: str
    suffix: str
    module: str  # imported only when it is needed
    writer: str

    def encode(self, building: "Building") -> Encoded:
        boxes = [part.bounds for part in building.outline]
        bounds = tuple(pick(values) for pick, values in zip((min, min, max, max), zip(*boxes))) or None
        accepted, data = bool(building.attributes.get("accepted")), self._function("encode")(building)
        outcome = str(building.status), building.reason, accepted, _height(building.attributes)
        return Encoded(building.id, *outcome, bounds, building.crs, building.units, data)

    def write(self, buildings: Iterable[Encoded], path: str) -> None:
        """Relative to a round position near the first building that has an outline."""
        from dsmbuild.model import METRES  # the command line starts without numpy

        rest, seen, frame = iter(buildings), [], Frame((0.0, 0.0, 0.0), None, METRES)
        for building in rest:
            seen.append(building)
            x, y = (value // 100 * 100 for value in (building.bounds or frame.origin)[:2])
            frame = Frame((x, y, 0.0), building.crs, building.units)
            if building.bounds:
                break
        self._function(self.writer)((building.data for building in chain(seen, rest)), frame, path)

    def _function(self, name: str) -> Callable[..., Any]:
        return getattr(importlib.import_module(f"dsmbuild.io.{self.module}"), name)


def _height(attributes: dict[str, Any]) -> float:
    roof, floor = attributes.get("h_roof_50p"), attributes.get("h_ground")
    return 0.0 if roof is None or floor is None else roof - floor


FORMATS = {
    each.name: each
    for each in (
        Format("CityJSON", ".city.json", "cityjson", "write_cityjson"),
        Format("CityJSONSeq", ".city.jsonl", "cityjson", "write_cityjsonseq"),
        Format("OBJ", ".obj", "mesh", "write_obj"),
        Format("GLB", ".glb", "mesh", "write_glb"),
    )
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
        chosen.write(map(chosen.encode, buildings), scratch)
