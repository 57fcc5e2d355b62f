"""Write a GeoPackage with layers for the outlines, the roof faces, and the solids of each LoD."""

from collections.abc import Iterable
from typing import NamedTuple

import shapely

from dsmbuild.building import Building, Surface
from dsmbuild.io import table
from dsmbuild.io.models.formats import CoordinateFrame
from dsmbuild.io.vectors.write import LayerWriter
from dsmbuild.model import ROOF

#: The columns of the layer of roof faces. Angles are in degrees, and the rest is in metres.
ROOF_LAYER_COLUMNS: dict[str, type] = {
    "id": str,
    "slope": float,
    "azimuth": float,
    "area": float,
    "h_min": float,
    "h_max": float,
}


class GeoPackageRows(NamedTuple):
    """What one building adds to each layer. All geometries are WKB.

    Attributes
    ----------
    attributes : dict
        The building's row in the layer of outlines.
    outline : bytes or None
        The geometry of that row.
    roofs : list of (bytes, dict)
        The polygon and the row of each roof face.
    solids : dict
        All faces as one multipolygon, by LoD.
    """

    attributes: table.TableRow
    outline: bytes | None
    roofs: list[tuple[bytes, table.TableRow]]
    solids: dict[str, bytes]


def encode(building: Building) -> GeoPackageRows:
    """Return the rows of one building. The roof faces are those of its highest LoD."""
    faces_by_lod = {lod: building.faces(lod) for lod in building.solids}
    if faces_by_lod and not building.owners:
        finest = faces_by_lod[max(faces_by_lod)]
    else:
        # The parts differ in their highest LoD, or there are none.
        finest = building.faces()
    roofs = [face for face in finest if face.kind == ROOF]
    return GeoPackageRows(
        attributes=table.encode(building),
        outline=shapely.MultiPolygon(building.outline).wkb if building.outline else None,
        roofs=[(face.polygon.wkb, _roof_row(building, face)) for face in roofs],
        solids={lod: _multipolygon_wkb(faces) for lod, faces in faces_by_lod.items()},
    )


def write_geopackage(
    buildings: Iterable[GeoPackageRows], frame: CoordinateFrame, path: str
) -> None:
    """Write the layers `buildings`, `roofs`, and `solids_lod22` and the like."""

    def new_layer(name: str, geometry_type: str, types: dict[str, type]) -> LayerWriter:
        return LayerWriter(
            path, "GPKG", name=name, kind=geometry_type, crs=frame.crs, types=types, options={}
        )

    # The columns are known only when all buildings have been seen, so those wait on disk.
    with table.spool_with_columns(buildings, lambda rows: rows.attributes, path) as (
        columns,
        spooled,
    ):
        outlines = new_layer("buildings", "MultiPolygon", columns.types)
        roofs = new_layer("roofs", "Polygon Z", ROOF_LAYER_COLUMNS)
        solids: dict[str, LayerWriter] = {}
        # Programs open the first layer of a file, so create this one before the others.
        outlines.flush()
        for building in spooled:
            outlines.add(building.outline, building.attributes)
            for wkb, row in building.roofs:
                roofs.add(wkb, row)
            for lod, wkb in building.solids.items():
                name = "solids_lod" + "".join(filter(str.isdigit, lod))
                if name not in solids:
                    solids[name] = new_layer(name, "MultiPolygon Z", {"id": str})
                solids[name].add(wkb, {"id": building.attributes["id"]})
        for layer in (outlines, roofs, *solids.values()):
            layer.close()


def _multipolygon_wkb(faces: list[Surface]) -> bytes:
    return shapely.MultiPolygon([face.polygon for face in faces]).wkb


def _roof_row(building: Building, face: Surface) -> table.TableRow:
    heights = face.rings[0][:, 2] * building.units.z
    return {
        "id": building.id,
        "slope": round(face.slope, 1),
        "azimuth": None if face.azimuth is None else round(face.azimuth, 1) % 360,
        "area": round(face.area, 2),
        "h_min": round(float(heights.min()), 3),
        "h_max": round(float(heights.max()), 3),
    }
