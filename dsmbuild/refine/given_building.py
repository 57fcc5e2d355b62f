"""The buildings of a model as they are in its files, and the local frame for refitting each."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dsmbuild.io.models.cityjson_read import CityModel, CityObject, Geometry
from dsmbuild.io.models.read import BUILDING_TYPES
from dsmbuild.model import Bounds, Floats, Ints, Solid, Status, Units


@dataclass(frozen=True)
class GivenBuilding:
    """One building with its parts, as it is in the file.

    Attributes
    ----------
    id : str
        The id of its topmost city object.
    geometries : list of Geometry
        The geometries to refine, which share one grid.
    own_attributes : dict
        Its attributes if dsmbuild made it. For another program's building this is empty.
    units : Units
        The metres per unit of the file's coordinates.
    installations : int
        The number of its installations, such as chimneys.
    """

    id: str
    geometries: list[Geometry]
    own_attributes: dict[str, Any]
    units: Units
    installations: int = 0

    @property
    def _outer_shells(self) -> list[Solid]:
        return [geometry.shells[0] for geometry in self.geometries]

    @cached_property
    def _grid_origin(self) -> Ints:
        """The lowest corner of its bounding box, in units of the file's grid."""
        return np.concatenate([shell.vertices for shell in self._outer_shells]).min(axis=0)

    @cached_property
    def origin(self) -> Floats:
        """The origin (3,) of its local frame, in metres. It lies on the file's grid."""
        shell = self._outer_shells[0]
        return (self._grid_origin * np.array(shell.scale) + shell.origin) * self.units.xyz

    @property
    def bounds(self) -> Bounds:
        """Its bounding box on the map, in metres."""
        xy = np.concatenate([shell.xyz[:, :2] for shell in self._outer_shells]) * self.units.xy
        left, bottom = xy.min(axis=0).tolist()
        right, top = xy.max(axis=0).tolist()
        return left, bottom, right, top

    @property
    def has_cavity(self) -> bool:
        """Whether any of its solids has an inner shell."""
        return any(len(geometry.shells) > 1 for geometry in self.geometries)

    def local_solids(self) -> list[Solid]:
        """Return the outer shell of each geometry, in metres and in the local frame."""
        x, y, z = np.multiply(self._outer_shells[0].scale, self.units.xyz).tolist()
        return [
            Solid(
                vertices=shell.vertices - self._grid_origin,
                faces=shell.faces,
                surfaces=shell.surfaces,
                scale=(x, y, z),
                closed=geometry.closed,
            )
            for shell, geometry in zip(self._outer_shells, self.geometries)
        ]

    def on_map(self, solid: Solid) -> Solid:
        """Return a solid of the local frame in the file's own frame and units."""
        shell = self._outer_shells[0]
        vertices = solid.vertices + self._grid_origin
        return replace(solid, vertices=vertices, scale=shell.scale, origin=shell.origin)


def read_given_buildings(model: CityModel, units: Units) -> Iterator[GivenBuilding]:
    """Yield every building of a model, also those that have no geometry to refine."""
    for family in model.families():
        parts = [member for member in family if member.kind in BUILDING_TYPES]
        if not parts:
            continue
        attributes = parts[0].attributes
        is_ours = attributes.get("status") in tuple(Status) and "rmse_lod22" in attributes
        yield GivenBuilding(
            id=parts[0].id,
            geometries=[geometry for part in parts for geometry in _lod2_geometries(part)],
            own_attributes=attributes if is_ours else {},
            units=units,
            installations=sum(member.kind == "BuildingInstallation" for member in family),
        )


def _lod2_geometries(part: CityObject) -> list[Geometry]:
    """Return the geometries of a part at its highest LoD from 2.0 to 2.3, unless they are empty."""
    geometries = [
        geometry
        for geometry in part.geometries
        if geometry.lod.startswith("2") and geometry.shells and len(geometry.shells[0].vertices)
    ]
    highest_lod = max((geometry.lod for geometry in geometries), default=None)
    return [geometry for geometry in geometries if geometry.lod == highest_lod]
