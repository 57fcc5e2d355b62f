"""Cut the objects in one square into pieces that do not overlap.

The borders of all objects are noded together on the millimetre grid, which divides the square into
faces. Each face goes to one object on the ground, and to one on each level above it. The faces of
one object on one level are then dissolved into its pieces.
"""

from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np
import shapely

from dsmbuild.landform import LandClass
from dsmbuild.landscape.objects import NO_OWNER, PAVED_KINDS, RAISED_KINDS, MapObject, MapPiece
from dsmbuild.model import Bounds
from dsmbuild.outline import extract_polygons

#: A gap in the map that is on average narrower than this many millimetres goes to a neighbour.
MAX_MAP_SLIVER_WIDTH = 50
#: A node within this many millimetres of an edge lies on that edge.
SEAM_SNAP_DISTANCE = 1e-6


class _Ownership(NamedTuple):
    """Who owns a face on one level. The fields are those of `MapPiece`."""

    owner: int
    deck_level: int | None
    underside_owner: int


_UNOWNED_GROUND = _Ownership(owner=NO_OWNER, deck_level=None, underside_owner=NO_OWNER)


class SquarePartition(NamedTuple):
    """The pieces of one square, and the faults of the map that were repaired in it.

    Attributes
    ----------
    pieces : list of MapPiece
        The pieces. Those on the ground cover the square, and `NO_OWNER` has the gaps in the map.
    overlap_area : float
        The area in mm² that several objects claim, though none is meant to stand on the others.
    sliver_count : int
        The number of slivers that were closed.
    """

    pieces: list[MapPiece]
    overlap_area: float
    sliver_count: int


def partition_square(
    objects: list[MapObject], square: Bounds, *, spacing: float
) -> SquarePartition:
    """Cut the objects in a square into pieces.

    No edge is longer than `spacing` millimetres, and pieces that meet have the same nodes there.
    """
    box = shapely.box(*square)
    polygons = []
    owners = []
    for map_object in objects:
        for polygon in extract_polygons(shapely.intersection(map_object.polygon, box)):
            polygons.append(polygon)
            owners.append(map_object)
    polygon_array = np.array(polygons, object)
    faces = _node_into_faces(polygon_array, box, spacing)

    # The claims on a face are the objects that cover it.
    claims: list[list[MapObject]] = [[] for _ in faces]
    inner_points = shapely.STRtree(shapely.point_on_surface(faces))
    for polygon_index, face_index in inner_points.query(polygon_array, "intersects").T.tolist():
        claims[face_index].append(owners[polygon_index])
    overlap_area = sum(faces[i].area for i in range(len(faces)) if _is_overlap(claims[i]))

    stacks = [_stack_owners(face_claims) for face_claims in claims]
    sliver_count = _close_slivers(faces, stacks)
    return SquarePartition(_dissolve_into_pieces(faces, stacks), overlap_area, sliver_count)


def _node_into_faces(polygons: np.ndarray, box: shapely.Polygon, spacing: float) -> np.ndarray:
    """Return the faces into which the borders of some polygons divide a box."""
    lines = shapely.union_all([box.boundary, *shapely.boundary(polygons)], grid_size=1)
    dense_lines = shapely.segmentize(shapely.normalize(lines), spacing)
    # The second union rounds the added nodes to whole millimetres.
    lines = shapely.union_all(dense_lines, grid_size=1)
    return shapely.get_parts(shapely.polygonize(shapely.get_parts(lines)))


def _precedence(claim: MapObject) -> tuple[int, float, int]:
    """Return the key by which claims on one level are sorted. The first gets the face.

    An object comes before the one that it stands on. Among equals the smaller comes first, so that
    it is not lost.
    """
    if claim.kind == LandClass.BUILDING:
        rank = 0
    elif claim.kind in RAISED_KINDS:
        rank = 1
    elif claim.kind != LandClass.BRIDGE:
        rank = 2
    else:
        rank = 3
    return rank, claim.polygon.area, claim.number


def _stack_owners(claims: list[MapObject]) -> list[_Ownership]:
    """Return the owner of a face's ground, and then the owners of its decks from the bottom up."""
    winners: dict[int, MapObject] = {}
    bridges: dict[int, MapObject] = {}
    for claim in sorted(claims, key=_precedence):
        winners.setdefault(claim.level, claim)
        if claim.kind == LandClass.BRIDGE:
            bridges.setdefault(claim.level, claim)

    # What lies under a road at ground level is an underpass. Under anything else it is a tunnel,
    # which is no part of the surface.
    levels = sorted(winners)
    while len(levels) > 1 and levels[1] <= 0 and winners[levels[1]].kind not in PAVED_KINDS:
        del levels[0]

    stack = [_UNOWNED_GROUND]
    if levels and levels[0] <= 0:
        ground = winners[levels.pop(0)].number
        stack[0] = _Ownership(owner=ground, deck_level=None, underside_owner=ground)
    for level in levels:
        top = winners[level]
        underside = bridges.get(level, top)
        stack.append(
            _Ownership(owner=top.number, deck_level=level, underside_owner=underside.number)
        )
    return stack


def _is_overlap(claims: list[MapObject]) -> bool:
    """Return whether two objects that should lie side by side claim a face on the same level."""
    may_overlap = (LandClass.BUILDING, LandClass.BRIDGE, *RAISED_KINDS)
    levels = [claim.level for claim in claims if claim.kind not in may_overlap]
    return len(set(levels)) < len(levels)


def _close_slivers(faces: np.ndarray, stacks: list[list[_Ownership]]) -> int:
    """Give the ground of each sliver to the neighbour along most of its border.

    The `stacks` are changed in place, and the number of closed slivers is returned.
    """
    # Twice the area over the perimeter is the mean width of a long face.
    is_thin = 2 * shapely.area(faces) < MAX_MAP_SLIVER_WIDTH * shapely.length(faces)
    slivers = [face for face in np.flatnonzero(is_thin) if stacks[face][0] == _UNOWNED_GROUND]
    tree = shapely.STRtree(faces)
    closed_count = 0
    for sliver in slivers:
        neighbours = np.sort(tree.query(faces[sliver], "touches"))
        lengths = shapely.length(shapely.intersection(faces[neighbours], faces[sliver]))
        shared_lengths: Counter[_Ownership] = Counter()
        for neighbour, length in zip(neighbours, lengths):
            ground = stacks[neighbour][0]
            if length and ground != _UNOWNED_GROUND:
                shared_lengths[ground] += length
        if shared_lengths:
            stacks[sliver][0] = max(shared_lengths, key=lambda ground: shared_lengths[ground])
            closed_count += 1
    return closed_count


def _dissolve_into_pieces(faces: np.ndarray, stacks: list[list[_Ownership]]) -> list[MapPiece]:
    """Join the faces that have the same owners on the same level."""
    faces_by_ownership = defaultdict(list)
    for face, stack in zip(faces, stacks):
        for ownership in stack:
            faces_by_ownership[ownership].append(face)

    pieces = []
    for (owner, deck_level, underside_owner), own_faces in faces_by_ownership.items():
        for polygon in _dissolve_faces(own_faces):
            pieces.append(MapPiece(owner, deck_level, underside_owner, polygon))
    return pieces


def _dissolve_faces(faces: list[shapely.Polygon]) -> list[shapely.Polygon]:
    """Return the union of some faces, with all the nodes of its border.

    If the union is not valid, the faces stay apart.
    """
    if len(faces) == 1:
        return faces
    union = shapely.coverage_union_all(faces)
    return extract_polygons(union) if union.is_valid else faces


def find_map_holes(gaps: list[shapely.Polygon], squares: list[Bounds]) -> list[shapely.Polygon]:
    """Join the gaps of all squares, and return those that the map encloses.

    A gap that runs along the outer border of the squares is the world beyond the map.
    """
    outer_border = shapely.union_all(shapely.box(*np.transpose(squares))).boundary
    shapely.prepare(outer_border)
    holes = []
    for gap in extract_polygons(shapely.union_all(gaps)):
        is_outside = outer_border.intersects(gap) and outer_border.intersection(gap).length > 0
        if not is_outside:
            holes.append(gap)
    return sorted(holes, key=lambda hole: hole.bounds)


def stitch_seams(pieces: list[MapPiece], square: Bounds) -> list[MapPiece]:
    """Return the pieces that touch a square, with the same nodes on both sides of its border.

    Two squares may round the nodes on their common border differently, so each piece there gets
    the nodes of all the others. The outer rings of the result run anticlockwise.
    """
    box = shapely.box(*square)
    polygons = np.array([piece.polygon for piece in pieces], object)
    is_at_seam = shapely.intersects(box.boundary, polygons)
    xy = np.unique(shapely.get_coordinates(polygons[is_at_seam]), axis=0)
    seam_nodes = shapely.multipoints(xy[shapely.intersects_xy(box.boundary, *xy.T)])
    polygons[is_at_seam] = shapely.snap(polygons[is_at_seam], seam_nodes, SEAM_SNAP_DISTANCE)

    oriented = shapely.orient_polygons(polygons)
    touching = np.flatnonzero(shapely.intersects(box, polygons))
    return [pieces[i]._replace(polygon=oriented[i]) for i in touching]
