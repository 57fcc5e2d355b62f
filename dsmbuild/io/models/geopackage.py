"""Write a GeoPackage: the outlines with all attributes, the roof faces, and the solids of each LoD."""

from collections.abc import Iterable
from typing import NamedTuple

import shapely

from dsmbuild.building import Building, Surface
from dsmbuild.io import table
from dsmbuild.io.models.formats import CoordinateFrame
from dsmbuild.io.vectors.write import LayerWriter
from dsmbuild.model import ROOF

ROOF_COLUMNS: dict[str, type] = {"id": str} | dict.fromkeys(
    ("slope", "azimuth", "area", "h_min", "h_max"), float
)


class Rows(NamedTuple):
    """The geometries are WKB."""

    attributes: table.Row
    outline: bytes | None
    roofs: list[tuple[bytes, table.Row]]
    solids: dict[str, bytes]  # by LoD


def encode(building: Building) -> Rows:
    faces = {lod: building.faces(lod) for lod in building.solids}
    highest = faces[max(faces)] if faces and not building.owners else building.faces()
    roofs = [face for face in highest if face.kind == ROOF]
    return Rows(
        table.encode(building),
        shapely.MultiPolygon(building.outline).wkb if building.outline else None,
        [(face.polygon.wkb, _roof_row(building, face)) for face in roofs],
        {
            lod: shapely.MultiPolygon([face.polygon for face in its]).wkb
            for lod, its in faces.items()
        },
    )


def _roof_row(building: Building, face: Surface) -> table.Row:
    z, azimuth = (
        face.rings[0][:, 2] * building.units.z,
        face.azimuth and round(face.azimuth, 1) % 360,
    )
    figures = (
        round(face.slope, 1),
        azimuth,
        round(face.area, 2),
        round(float(z.min()), 3),
        round(float(z.max()), 3),
    )
    return dict(zip(ROOF_COLUMNS, (building.id, *figures)))


def write_geopackage(buildings: Iterable[Rows], frame: CoordinateFrame, path: str) -> None:
    def layer(name: str, kind: str, types: dict[str, type]) -> LayerWriter:
        return LayerWriter(path, "GPKG", name, kind, frame.crs, types, {})

    with table.spooled(buildings, lambda rows: rows.attributes, path) as (columns, again):
        outlines, roofs = (
            layer("buildings", "MultiPolygon", columns.types),
            layer("roofs", "Polygon Z", ROOF_COLUMNS),
        )
        outlines.close()  # programs open the first layer
        solids: dict[str, LayerWriter] = {}
        for rows in again:
            outlines.add(rows.outline, rows.attributes)
            for wkb, row in rows.roofs:
                roofs.add(wkb, row)
            for lod, wkb in rows.solids.items():
                if (name := f"solids_lod{''.join(filter(str.isdigit, lod))}") not in solids:
                    solids[name] = layer(name, "MultiPolygon Z", {"id": str})
                solids[name].add(wkb, {"id": rows.attributes["id"]})
        for writer in (outlines, roofs, *solids.values()):
            writer.close()
