"""What becomes of one footprint, and the views of it that a user may want."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import shapely

from dsmbuild.errors import ParameterError
from dsmbuild.model import GROUND, METRES, RESOLUTION, ROOF, WARNINGS, Floats, Solid, Status, Units
from dsmbuild.sensor import Sensor
from dsmbuild.solid.measure import LEVEL_SLOPE, measure_faces
from dsmbuild.solid.triangulate import triangulate

if TYPE_CHECKING:
    import trimesh

SolidsByLod = dict[str, Solid]  # by LoD


@dataclass(frozen=True)
class Surface:
    """One face of a building."""

    kind: str | None  # "RoofSurface", "WallSurface" or "GroundSurface"
    rings: list[
        Floats
    ]  # each (n, 3) on the map: the outer one, anticlockwise from outside, and then any holes
    area: float  # m², net of holes
    slope: float  # degrees: 0 faces up, 90 is a wall, 180 faces down
    azimuth: (
        float | None
    )  # degrees clockwise from grid north that it looks towards; None if it is level

    @property
    def polygon(self) -> shapely.Polygon:
        """With Z."""
        return shapely.Polygon(self.rings[0], self.rings[1:])


@dataclass(frozen=True)
class Building:
    """What became of one footprint. Its outline and solids are in the map's units, and its attributes in metres."""

    id: str
    status: Status | None  # None if another program made it
    reason: str | None = None
    attributes: dict[str, Any] = field(
        default_factory=dict
    )  # the footprint's own, and the measured ones
    outline: list[shapely.Polygon] = field(default_factory=list)  # LoD0, a polygon per part
    solids: dict[str, list[Solid]] = field(
        default_factory=dict
    )  # by LoD, a solid per separate part
    crs: str | None = None  # "EPSG:7415", or WKT where there is no code
    units: Units = METRES
    owners: dict[str, list[int]] = field(
        default_factory=dict
    )  # the part of each solid, if not its place in the list
    elevation: float | None = None  # m: of an outline without solids
    sensor: Sensor | None = field(default=None, compare=False)  # what its raster was taken for
    vertical_crs: str | None = field(
        default=None, compare=False
    )  # as WKT, if it is known; `crs` may lack it

    @property
    def properties(self) -> dict[str, Any]:
        """The attributes as files have them: with the status and any reason."""
        status = {"status": str(self.status)} if self.status else {}
        return self.attributes | status | ({"reason": self.reason} if self.reason else {})

    @property
    def warnings(self) -> tuple[str, ...]:
        """The names of the doubts about it. Another program's building has none."""
        text = self.attributes.get("warnings") if self.status else None
        return tuple(name for name in WARNINGS if isinstance(text, str) and name in text.split(","))

    @property
    def __geo_interface__(self) -> dict[str, Any]:
        """A GeoJSON-like feature with the outline, in the map's coordinates."""
        outline = self.outline[0] if len(self.outline) == 1 else shapely.MultiPolygon(self.outline)
        geometry = shapely.orient_polygons(outline).__geo_interface__ if self.outline else None
        return {
            "type": "Feature",
            "id": self.id,
            "geometry": geometry,
            "properties": self.properties,
        }

    @property
    def by_part(self) -> list[SolidsByLod]:
        """In another program's model the parts may differ in their LoDs."""
        parts: dict[int, SolidsByLod] = {}
        for lod, solids in self.solids.items():
            owners = self.owners.get(lod, [])
            for owner, solid in zip(
                owners if len(owners) == len(solids) else range(len(solids)), solids
            ):
                parts.setdefault(owner, {})[lod] = solid
        return [parts[owner] for owner in sorted(parts)]

    def parts(self, lod: str | None = None) -> list[Solid]:
        """The solids at this LoD, or else each part at its highest. A skipped building has none."""
        if self.solids and lod is not None and str(lod) not in self.solids:
            raise ParameterError(
                f"building '{self.id}' has no LoD {lod}, but {', '.join(self.solids)}"
            )
        return finest(self.by_part) if lod is None else self.solids.get(str(lod), [])

    def faces(self, lod: str | None = None) -> list[Surface]:
        """Those of all its `parts`."""
        faces = []
        for solid in self.parts(lod):
            xyz, measures = solid.xyz, measure_faces(self.in_metres(solid))
            columns = measures.area.tolist(), measures.slope.tolist(), measures.azimuth.tolist()
            for face, kind, area, slope, azimuth in zip(solid.faces, solid.surfaces, *columns):
                facing = azimuth if LEVEL_SLOPE <= slope <= 180 - LEVEL_SLOPE else None
                faces.append(Surface(kind, [xyz[ring] for ring in face], area, slope, facing))
        return faces

    def mesh(self, lod: str | None = None) -> "trimesh.Trimesh":
        """Its `parts` as triangles on the map. `face_attributes["roof"]` says which are roof."""
        import trimesh

        xyz, triangles, is_roof = self.triangles(lod)
        return trimesh.Trimesh(xyz, triangles, face_attributes={"roof": is_roof}, process=False)

    def triangles(self, lod: str | None = None) -> tuple[Floats, np.ndarray, np.ndarray]:
        """The arrays of `mesh`: vertices (n, 3), triangles (t, 3), and which are roof (t,)."""
        vertices: list[np.ndarray] = [np.zeros((0, 3))]
        triangles: list[np.ndarray] = [np.zeros((0, 3), np.int64)]
        is_roof = [np.zeros(0, bool)]
        for solid in self.parts(lod):
            mesh = triangulate(self.in_metres(solid))
            triangles.append(mesh.triangles + sum(map(len, vertices)))
            vertices.append(solid.xyz)
            is_roof.append(np.array([kind == ROOF for kind in solid.surfaces], bool)[mesh.owners])
        return np.concatenate(vertices), np.concatenate(triangles), np.concatenate(is_roof)

    def in_metres(self, solid: Solid) -> Solid:
        """One of its solids, for true slopes and areas."""
        if self.units == METRES:
            return solid
        (x, y, z), (sx, sy, sz), (xy_unit, z_unit) = solid.origin, solid.scale, self.units
        scale, origin = (
            (sx * xy_unit, sy * xy_unit, sz * z_unit),
            (x * xy_unit, y * xy_unit, z * z_unit),
        )
        return replace(solid, scale=scale, origin=origin)

    def in_units(self, units: Units) -> "Building":
        """From metres. The solids keep their millimetre grid, so that no rounding can spoil them."""
        if units == METRES:
            return self
        outline = [shapely.transform(part, lambda xy: xy / units.xy) for part in self.outline]
        solids = {
            lod: [replace(each, scale=units.resolution) for each in its]
            for lod, its in self.solids.items()
        }
        return replace(self, outline=outline, solids=solids, units=units)

    @property
    def floor(self) -> float:
        """The height in metres at which the outline lies."""
        if isinstance(height := self.attributes.get("h_ground"), int | float):
            return height
        return min(
            (float(solid.xyz[:, 2].min()) * self.units.z for solid in self.parts()),
            default=self.elevation or 0.0,
        )


def finest(parts: list[SolidsByLod]) -> list[Solid]:
    """Each part at its highest LoD, unless it is a coarser model of what finer ones cover."""
    solids: list[Solid] = []
    for lod in sorted({max(part) for part in parts}, reverse=True):
        coarser = [part[lod] for part in parts if max(part) == lod]
        if solids:
            covered, plans = ground_plan(solids), [ground_plan([solid]) for solid in coarser]
            coarser = [
                solid
                for solid, plan in zip(coarser, plans)
                if 2 * (plan & covered).area <= plan.area
            ]
        solids += coarser
    return solids


def floors_of(solid: Solid) -> list[shapely.Polygon]:
    """Its floors seen from above, or else all its faces."""
    xy, floors = (
        solid.xyz[:, :2],
        [face for face, kind in zip(solid.faces, solid.surfaces) if kind == GROUND],
    )
    faces = [
        [xy[ring] for ring in face]
        for face in floors or solid.faces
        if face and min(map(len, face)) >= 3
    ]
    return [shapely.Polygon(outer, holes) for outer, *holes in faces]


def ground_plan(solids: Iterable[Solid]) -> shapely.Geometry:
    """The area that they stand on."""
    floors = np.array([floor for solid in solids for floor in floors_of(solid)], object)
    return shapely.union_all(
        shapely.make_valid(floors, method="structure", keep_collapsed=False), grid_size=RESOLUTION
    )


def matching_lods(wanted: str, present: Collection[str]) -> list[str]:
    """A plain 2 stands for 2.2 and the like too. Failing 2.2 itself, 2 will do for it: CityGML has only whole LoDs."""
    return [lod for lod in present if wanted in (lod, lod[:1])] or [
        lod for lod in present if lod == wanted[:1]
    ]
