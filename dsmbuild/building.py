"""A reconstructed building, and the views of it that a user may want."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import shapely

from dsmbuild.errors import ParameterError
from dsmbuild.model import GROUND, METRES, RESOLUTION, ROOF, WARNINGS, Floats, Solid, Status, Units
from dsmbuild.sensor import Sensor
from dsmbuild.solid.measure import MAX_LEVEL_SLOPE_DEGREES, measure_faces
from dsmbuild.solid.triangulate import triangulate

if TYPE_CHECKING:
    import trimesh

#: The solids of one part of a building, by their level of detail (LoD).
SolidsByLod = dict[str, Solid]

#: A part is a coarser model of other parts if they cover more than this share of its ground plan.
MAX_COVERED_PART_SHARE = 0.5


@dataclass(frozen=True)
class Surface:
    """One face of a building, as `Building.faces` returns it.

    Attributes
    ----------
    kind : str or None
        The semantic type: "RoofSurface", "WallSurface" or "GroundSurface". A face of another
        program's model may have another type, or none.
    rings : list of (n, 3) array
        The corners in map coordinates. The outer ring comes first, and runs anticlockwise as seen
        from outside. Any holes follow.
    area : float
        The area in m², net of holes.
    slope : float
        The slope in degrees: 0 faces up, 90 is a wall, and 180 faces down.
    azimuth : float or None
        The direction that the face looks towards, in degrees clockwise from grid north. It is
        None for a level face.

    Examples
    --------
    >>> import dsmbuild
    >>> (shed,) = dsmbuild.reconstruct(
    ...     "sample_dsm/area.tif", "sample_dsm/footprints.gpkg", where="kind = 'shed'"
    ... )
    >>> (roof,) = [face for face in shed.faces() if face.kind == "RoofSurface"]
    >>> round(roof.slope)
    15
    >>> roof.polygon.has_z
    True
    """

    kind: str | None
    rings: list[Floats]
    area: float
    slope: float
    azimuth: float | None

    @property
    def polygon(self) -> shapely.Polygon:
        """The face as a polygon with Z, in map coordinates."""
        return shapely.Polygon(self.rings[0], self.rings[1:])


@dataclass(frozen=True)
class Building:
    """The model of one footprint, with a solid per part and per level of detail (LoD).

    `reconstruct` and `read` yield buildings, and `write` stores them. The outline and the solids
    are in the map's units, and the measured attributes are in metres.

    Attributes
    ----------
    id : str
        The identifier, which is that of the footprint.
    status : Status or None
        How far the reconstruction got. It is None if another program made the building.
    reason : str or None
        Why the status is not "ok".
    attributes : dict
        The footprint's own attributes, and measured ones such as "h_roof_max".
    outline : list of shapely.Polygon
        The LoD0 outline, with a polygon per part.
    solids : dict of str to list of Solid
        For each LoD, such as "2.2", a solid per separate part. A skipped building has none.
    crs : str or None
        The CRS as a code such as "EPSG:7415", or as WKT where there is no code.
    units : Units
        The metres per map unit, horizontally (`xy`) and vertically (`z`). Both are 1 by default.
    owners : dict of str to list of int
        For each LoD, the number of the part that each solid belongs to. Where this is not given,
        it is the solid's index in its list.
    elevation : float or None
        The height in metres of an outline that has no solids.
    sensor : Sensor or None
        The sensor that was assumed to have made the raster.
    vertical_crs : str or None
        The CRS of the heights as WKT, if it is known. `crs` may lack it.

    Examples
    --------
    >>> import dsmbuild
    >>> (house,) = dsmbuild.reconstruct(
    ...     "sample_dsm/area.tif", "sample_dsm/footprints.gpkg", where="id = 'hip-1'", lod="all"
    ... )
    >>> print(house.id, house.status, house.attributes["roof_shape"])
    hip-1 ok hip
    >>> sorted(house.solids)
    ['1.2', '1.3', '2.2']
    >>> sum(face.kind == "RoofSurface" for face in house.faces("2.2"))
    4
    >>> house.mesh().is_watertight
    True
    """

    id: str
    status: Status | None
    reason: str | None = None
    attributes: dict[str, Any] = field(default_factory=dict)
    outline: list[shapely.Polygon] = field(default_factory=list)
    solids: dict[str, list[Solid]] = field(default_factory=dict)
    crs: str | None = None
    units: Units = METRES
    owners: dict[str, list[int]] = field(default_factory=dict)
    elevation: float | None = None
    sensor: Sensor | None = field(default=None, compare=False)
    vertical_crs: str | None = field(default=None, compare=False)

    @property
    def properties(self) -> dict[str, Any]:
        """The attributes as files store them, which includes the status and any reason."""
        properties = dict(self.attributes)
        if self.status:
            properties["status"] = str(self.status)
        if self.reason:
            properties["reason"] = self.reason
        return properties

    @property
    def warnings(self) -> tuple[str, ...]:
        """The names of the reasons to doubt the model. Another program's building has none."""
        text = self.attributes.get("warnings")
        if not self.status or not isinstance(text, str):
            return ()
        return tuple(name for name in WARNINGS if name in text.split(","))

    @property
    def __geo_interface__(self) -> dict[str, Any]:
        """A GeoJSON-like feature with the outline, in map coordinates."""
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
        """The solids of each part, by LoD. Another program's parts may differ in their LoDs."""
        parts: dict[int, SolidsByLod] = {}
        for lod, solids in self.solids.items():
            owners: Sequence[int] = self.owners.get(lod, [])
            if len(owners) != len(solids):
                owners = range(len(solids))
            for owner, solid in zip(owners, solids):
                parts.setdefault(owner, {})[lod] = solid
        return [parts[owner] for owner in sorted(parts)]

    def parts(self, lod: str | None = None) -> list[Solid]:
        """Return a solid for each part.

        Parameters
        ----------
        lod : str, optional
            The level of detail, such as "2.2". By default each part is taken at its highest.

        Returns
        -------
        list of Solid
            The solids, in the map's units. A skipped building has none.

        Raises
        ------
        ParameterError
            If the building has solids, but none at this LoD.
        """
        if lod is None:
            return finest_solids(self.by_part)
        if self.solids and str(lod) not in self.solids:
            raise ParameterError(
                f"building '{self.id}' has no LoD {lod}, but {', '.join(self.solids)}"
            )
        return self.solids.get(str(lod), [])

    def faces(self, lod: str | None = None) -> list[Surface]:
        """Return the faces of all parts, each with its area, slope and azimuth.

        Parameters
        ----------
        lod : str, optional
            The level of detail, as for `parts`.

        Returns
        -------
        list of Surface
            The faces, part by part.
        """
        surfaces = []
        for solid in self.parts(lod):
            xyz = solid.xyz
            measures = measure_faces(self.in_metres(solid))
            for i, (face, kind) in enumerate(zip(solid.faces, solid.surfaces)):
                slope = float(measures.slope[i])
                is_inclined = MAX_LEVEL_SLOPE_DEGREES <= slope <= 180 - MAX_LEVEL_SLOPE_DEGREES
                surface = Surface(
                    kind=kind,
                    rings=[xyz[ring] for ring in face],
                    area=float(measures.area[i]),
                    slope=slope,
                    azimuth=float(measures.azimuth[i]) if is_inclined else None,
                )
                surfaces.append(surface)
        return surfaces

    def mesh(self, lod: str | None = None) -> "trimesh.Trimesh":
        """Return all parts as one triangle mesh.

        Parameters
        ----------
        lod : str, optional
            The level of detail, as for `parts`.

        Returns
        -------
        trimesh.Trimesh
            The mesh, in map coordinates. Its `face_attributes["roof"]` marks the roof's triangles.
        """
        import trimesh

        xyz, triangles, is_roof = self.triangles(lod)
        return trimesh.Trimesh(xyz, triangles, face_attributes={"roof": is_roof}, process=False)

    def triangles(self, lod: str | None = None) -> tuple[Floats, np.ndarray, np.ndarray]:
        """Return the triangles of `mesh` as plain arrays.

        Parameters
        ----------
        lod : str, optional
            The level of detail, as for `parts`.

        Returns
        -------
        vertices : (n, 3) array
            The corners, in map coordinates.
        triangles : (t, 3) int array
            The indices of each triangle's corners.
        is_roof : (t,) bool array
            Whether each triangle is part of a roof face.
        """
        # The empty arrays give a building without solids the right shapes and types.
        vertices: list[np.ndarray] = [np.zeros((0, 3))]
        triangles: list[np.ndarray] = [np.zeros((0, 3), np.int64)]
        is_roof = [np.zeros(0, bool)]
        first_vertex = 0
        for solid in self.parts(lod):
            mesh = triangulate(self.in_metres(solid))
            is_roof_face = np.array([kind == ROOF for kind in solid.surfaces], bool)
            vertices.append(solid.xyz)
            triangles.append(mesh.triangles + first_vertex)
            is_roof.append(is_roof_face[mesh.owners])
            first_vertex += len(solid.vertices)
        return np.concatenate(vertices), np.concatenate(triangles), np.concatenate(is_roof)

    def in_metres(self, solid: Solid) -> Solid:
        """Convert one of the building's solids to metres, so that its slopes and areas are true.

        Parameters
        ----------
        solid : Solid
            A solid in the building's `units`.

        Returns
        -------
        Solid
            The same vertices and faces, with the scale and the origin in metres.
        """
        if self.units == METRES:
            return solid
        return replace(
            solid,
            scale=_to_metres(solid.scale, self.units),
            origin=_to_metres(solid.origin, self.units),
        )

    def in_units(self, units: Units) -> "Building":
        """Convert a building that was made in metres to the map's units.

        The solids keep their millimetre grid, so that no rounding can make them invalid.

        Parameters
        ----------
        units : Units
            The metres per map unit, horizontally and vertically.

        Returns
        -------
        Building
            The building with its outline and solids in those units.
        """
        if units == METRES:
            return self
        outline = [shapely.transform(part, lambda xy: xy / units.xy) for part in self.outline]
        solids = {
            lod: [replace(solid, scale=units.resolution) for solid in parts]
            for lod, parts in self.solids.items()
        }
        return replace(self, outline=outline, solids=solids, units=units)

    @property
    def floor(self) -> float:
        """The height in metres at which the outline lies."""
        height = self.attributes.get("h_ground")
        if isinstance(height, int | float):
            return height
        lowest = [float(solid.xyz[:, 2].min()) * self.units.z for solid in self.parts()]
        return min(lowest, default=self.elevation or 0.0)


def _to_metres(xyz: tuple[float, float, float], units: Units) -> tuple[float, float, float]:
    x, y, z = xyz
    return x * units.xy, y * units.xy, z * units.z


def finest_solids(parts: list[SolidsByLod]) -> list[Solid]:
    """Return each part at its highest LoD, unless it is only a coarser model of finer parts."""
    solids: list[Solid] = []
    for lod in sorted({max(part) for part in parts}, reverse=True):
        candidates = [part[lod] for part in parts if max(part) == lod]
        if solids:
            covered = ground_plan(solids)
            candidates = [solid for solid in candidates if not _is_covered(solid, covered)]
        solids += candidates
    return solids


def _is_covered(solid: Solid, covered: shapely.Geometry) -> bool:
    """Return whether a solid stands mostly on an area that finer solids cover."""
    plan = ground_plan([solid])
    return bool((plan & covered).area > MAX_COVERED_PART_SHARE * plan.area)


def floor_polygons(solid: Solid) -> list[shapely.Polygon]:
    """Return a solid's floors as seen from above, or all its faces if none is typed as a floor."""
    xy = solid.xyz[:, :2]
    floors = [face for face, kind in zip(solid.faces, solid.surfaces) if kind == GROUND]
    polygons = []
    for face in floors or solid.faces:
        if face and all(len(ring) >= 3 for ring in face):
            outer, *holes = (xy[ring] for ring in face)
            polygons.append(shapely.Polygon(outer, holes))
    return polygons


def ground_plan(solids: Iterable[Solid]) -> shapely.Geometry:
    """Return the area that some solids stand on."""
    floors = np.array([floor for solid in solids for floor in floor_polygons(solid)], object)
    valid_floors = shapely.make_valid(floors, method="structure", keep_collapsed=False)
    return shapely.union_all(valid_floors, grid_size=RESOLUTION)


def matching_lods(wanted: str, present: Collection[str]) -> list[str]:
    """Return the LoDs among those present that answer a request for one.

    A request for "2" matches "2.2" and the like too. If a request for "2.2" has no exact match,
    "2" will do, because CityGML has only whole LoDs.
    """
    matches = [lod for lod in present if wanted in (lod, lod[:1])]
    if matches:
        return matches
    return [lod for lod in present if lod == wanted[:1]]
