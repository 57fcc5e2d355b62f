"""Pack buildings and landforms into the buffers that ``assets/scene.js`` draws with WebGL.

Each face has corners of its own, which carry its normal and its kind. One index buffer joins the
corners into triangles, and another into the edges that are drawn as lines.
"""

import base64
import zlib
from typing import NamedTuple

import numpy as np

from dsmbuild.building import Building
from dsmbuild.landform import LandClass, Landform
from dsmbuild.model import GROUND, RESOLUTION, ROOF, Floats, Ints, RoofPlan, Solid
from dsmbuild.solid.flat import pack_rings
from dsmbuild.solid.measure import measure_faces
from dsmbuild.solid.triangulate import triangulate
from dsmbuild.viewer.render import is_vertical, unit_normals

#: One corner of a face. scene.js reads the same layout.
WEBGL_CORNER_DTYPE = np.dtype(
    [("xyz", "<f4", 3), ("building", "<f4"), ("normal", "i1", 3), ("kind", "i1")]
)
#: The kinds of face, by which scene.js chooses a colour.
WEBGL_ROOF = 0
WEBGL_WALL = 1
WEBGL_GROUND = 2
#: The kinds of the faces of a landscape follow those, in the order of `LandClass`.
WEBGL_LAND_KINDS = {kind: WEBGL_GROUND + 1 + index for index, kind in enumerate(LandClass)}
#: A face without a semantic type is drawn as a roof if its unit normal points up by more than this.
MIN_DRAWN_ROOF_NORMAL_Z = 0.2


class _PartMesh(NamedTuple):
    """The mesh of one solid or landform.

    Attributes
    ----------
    xyz, normals : (n, 3) array
        The place of each corner in metres, and the unit normal of its face.
    kinds : (n,) array
        The kind of its face.
    triangles, edges : array
        Flat lists of corners, three to a triangle and two to an edge.
    """

    xyz: Floats
    normals: Floats
    kinds: Ints
    triangles: Ints
    edges: Ints


def encode_mesh(buildings: list[Building], lod: str | None, origin: Floats) -> dict[str, str]:
    """Return the buffers for some buildings.

    Parameters
    ----------
    buildings : list of Building
        The buildings and landforms. Each corner carries the index of its own in this list.
    lod : str or None
        The level of detail. With None, each building shows its highest.
    origin : (3,) array
        The point in metres that becomes 0, 0, 0. Map coordinates are too large for 32-bit floats.

    Returns
    -------
    dict
        The buffers "corners", "triangles" and "edges", each deflated and then in base64.
    """
    corners = [np.zeros(0, WEBGL_CORNER_DTYPE)]
    triangles: list[np.ndarray] = [np.zeros(0)]
    edges: list[np.ndarray] = [np.zeros(0)]
    corner_count = 0
    for index, building in enumerate(buildings):
        for part in _part_meshes(building, lod):
            part_corners = np.zeros(len(part.xyz), WEBGL_CORNER_DTYPE)
            part_corners["xyz"] = part.xyz - origin
            part_corners["building"] = index
            part_corners["normal"] = np.rint(np.iinfo(np.int8).max * part.normals)
            part_corners["kind"] = part.kinds
            corners.append(part_corners)
            triangles.append(corner_count + part.triangles)
            edges.append(corner_count + part.edges)
            corner_count += len(part_corners)
    return {
        "corners": deflate_to_text(np.concatenate(corners)),
        "triangles": deflate_to_text(np.concatenate(triangles).astype("<u4")),
        "edges": deflate_to_text(np.concatenate(edges).astype("<u4")),
    }


def drawn_solids(building: Building, lod: str | None = None) -> list[Solid]:
    """Return the solids that stand for a building in the view, in metres.

    A building without this `lod` shows its highest. One without any solid shows its outline on the
    ground.
    """
    if building.solids or not building.outline:
        parts = building.parts(lod if lod in building.solids else None)
        return [building.in_metres(solid) for solid in parts]
    plan = RoofPlan.from_polygons(building.outline, [])
    z = np.full(len(plan.vertices), building.floor)
    xyz = np.column_stack([plan.vertices * building.units.xy, z])
    vertices = np.rint(xyz / RESOLUTION).astype(np.int64)
    return [Solid(vertices, plan.faces, [GROUND] * len(plan.faces))]


def bounding_box(building: Building) -> Floats | None:
    """Return the (2, 3) lowest and highest corner in metres, or None if there is no geometry."""
    solids = drawn_solids(building)
    if not solids:
        return None
    xyz = np.concatenate([solid.xyz for solid in solids])
    return np.array([xyz.min(axis=0), xyz.max(axis=0)])


def deflate_to_text(array: np.ndarray) -> str:
    """Return the bytes of an array, deflated and then in base64."""
    return base64.b64encode(zlib.compress(array.tobytes(), level=3)).decode()


def _part_meshes(building: Building, lod: str | None) -> list[_PartMesh]:
    if isinstance(building, Landform):
        return [_landform_mesh(building)]
    return [_solid_mesh(solid) for solid in drawn_solids(building, lod)]


def _solid_mesh(solid: Solid) -> _PartMesh:
    """Return the mesh of a solid, with an edge along each side of each face."""
    corner_vertices, first_corner, first_ring = pack_rings(solid.faces)
    corners_per_face = np.diff(first_corner[first_ring])
    corner_faces = np.repeat(np.arange(len(solid.faces)), corners_per_face)

    measures = measure_faces(solid)
    slope, azimuth = np.radians([measures.slope, measures.azimuth])
    normals = np.column_stack(
        [np.sin(slope) * np.sin(azimuth), np.sin(slope) * np.cos(azimuth), np.cos(slope)]
    )
    kinds = np.array([_face_kind(surface, z) for surface, z in zip(solid.surfaces, normals[:, 2])])

    # The triangles name the solid's vertices, which several faces share. A face and a vertex
    # together identify a corner, so that pair is looked up as one number.
    mesh = triangulate(solid)
    corner_keys = corner_faces * len(solid.vertices) + corner_vertices
    triangle_keys = mesh.owners[:, np.newaxis] * len(solid.vertices) + mesh.triangles
    order = corner_keys.argsort()
    triangles = order[np.searchsorted(corner_keys, triangle_keys.ravel(), sorter=order)]

    # An edge runs from each corner to the next, and from the last of a ring to its first.
    starts = np.arange(len(corner_vertices))
    ends = starts + 1
    ends[first_corner[1:] - 1] = first_corner[:-1]
    return _PartMesh(
        xyz=solid.xyz[corner_vertices],
        normals=normals[corner_faces],
        kinds=kinds[corner_faces],
        triangles=triangles,
        edges=np.column_stack([starts, ends]).ravel(),
    )


def _face_kind(surface: str | None, normal_z: float) -> int:
    """Return the kind of a face from its semantic type, or from its normal if it has none."""
    if surface == ROOF or (not surface and normal_z > MIN_DRAWN_ROOF_NORMAL_Z):
        return WEBGL_ROOF
    return WEBGL_GROUND if surface == GROUND else WEBGL_WALL


def _landform_mesh(landform: Landform) -> _PartMesh:
    """Return the mesh of a landform, with edges only around its surface and around its walls."""
    xyz, triangles, _ = landform.triangles()
    corner_xyz = (xyz * landform.units.xyz)[triangles]
    normals = unit_normals(corner_xyz).repeat(3, axis=0)
    corners = np.arange(triangles.size)
    next_corners = np.roll(corners.reshape(-1, 3), -1, axis=1).ravel()
    sides = np.column_stack([corners, next_corners])

    # A side occurs twice if it lies within the surface or within a wall, and is then not drawn.
    side_vertices = np.sort(triangles.ravel()[sides])
    side_keys = np.column_stack([side_vertices, is_vertical(normals)])
    _, firsts, counts = np.unique(side_keys, axis=0, return_index=True, return_counts=True)
    return _PartMesh(
        xyz=corner_xyz.reshape(-1, 3),
        normals=normals,
        kinds=np.full(len(corners), WEBGL_LAND_KINDS[landform.kind]),
        triangles=corners,
        edges=sides[firsts[counts == 1]].ravel(),
    )
