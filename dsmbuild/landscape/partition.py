"""Node the map's part in one square into a planar partition, and give each face to one object per level."""

from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np
import shapely

from dsmbuild.landform import LandClass
from dsmbuild.landscape.objects import NOBODY, PAVED, RAISED, MapObject, Piece
from dsmbuild.model import Bounds
from dsmbuild.outline import polygons_of

SLIVER = 50  # mm: a blank that is narrower on average goes to a neighbour

Sheet = tuple[int, int | None, int]  # a `Piece` without its polygon
BLANK: Sheet = NOBODY, None, NOBODY


class Partition(NamedTuple):
    pieces: list[Piece]
    overlap: (
        float  # mm² that several objects claim, though none of them is meant to stand on the others
    )
    slivers: int  # that were closed


def partition(objects: list[MapObject], square: Bounds, *, spacing: float) -> Partition:
    """No edge is longer than `spacing`, and pieces that meet have the same nodes there."""
    box = shapely.box(*square)
    parts = [
        (each, part)
        for each in objects
        for part in polygons_of(shapely.intersection(each.polygon, box))
    ]
    polygons = np.array([part for _, part in parts], object)
    lines = shapely.union_all([box.boundary, *shapely.boundary(polygons)], grid_size=1)
    lines = shapely.union_all(shapely.segmentize(shapely.normalize(lines), spacing), grid_size=1)
    faces = shapely.get_parts(shapely.polygonize(shapely.get_parts(lines)))

    claims: list[list[MapObject]] = [[] for _ in faces]
    inside = shapely.STRtree(shapely.point_on_surface(faces)).query(polygons, "intersects")
    for part, face in inside.T.tolist():
        claims[face].append(parts[part][0])
    stacks = [_stack(sorted(each, key=_precedence)) for each in claims]
    slivers = _close_slivers(faces, stacks)

    sheets = defaultdict(list)
    for face, stack in zip(faces, stacks):
        for sheet in stack:
            sheets[sheet].append(face)
    pieces = [
        Piece(*sheet, polygon) for sheet, its in sheets.items() for polygon in _dissolved(its)
    ]
    return Partition(
        pieces, sum(face.area for face, its in zip(faces, claims) if _is_disputed(its)), slivers
    )


def _precedence(claim: MapObject) -> tuple[int, float, int]:
    """What stands on something comes before it. Of equals the smaller comes first, so that it is not lost."""
    rank = (
        0
        if claim.kind == LandClass.BUILDING
        else 1
        if claim.kind in RAISED
        else 3
        if claim.kind == LandClass.BRIDGE
        else 2
    )
    return rank, claim.polygon.area, claim.number


def _stack(claims: list[MapObject]) -> list[Sheet]:
    """The ground of a face, and then its decks upwards."""
    tops = {claim.level: claim for claim in reversed(claims)}
    levels = sorted(tops)
    while (
        len(levels) > 1 and levels[1] <= 0 and tops[levels[1]].kind not in PAVED
    ):  # a tunnel, and no underpass
        del levels[0]
    ground = tops[levels.pop(0)].number if levels and levels[0] <= 0 else NOBODY
    bridges = {claim.level: claim for claim in reversed(claims) if claim.kind == LandClass.BRIDGE}
    return [
        (ground, None, ground),
        *((tops[k].number, k, bridges.get(k, tops[k]).number) for k in levels),
    ]


def _is_disputed(claims: list[MapObject]) -> bool:
    levels = [
        claim.level
        for claim in claims
        if claim.kind not in (LandClass.BUILDING, LandClass.BRIDGE, *RAISED)
    ]
    return len(set(levels)) < len(levels)


def _close_slivers(faces: np.ndarray, stacks: list[list[Sheet]]) -> int:
    """Give each to the ground along most of its border."""
    is_thin = 2 * shapely.area(faces) < SLIVER * shapely.length(faces)
    thin, tree, closed = (
        [k for k in np.flatnonzero(is_thin) if stacks[k][0] == BLANK],
        shapely.STRtree(faces),
        0,
    )
    for k in thin:
        near, borders = np.sort(tree.query(faces[k], "touches")), Counter[Sheet]()
        for other, length in zip(near, shapely.length(shapely.intersection(faces[near], faces[k]))):
            if length and stacks[other][0] != BLANK:
                borders[stacks[other][0]] += length
        if borders:
            stacks[k][0], closed = borders.most_common(1)[0][0], closed + 1
    return closed


def _dissolved(faces: list[shapely.Polygon]) -> list[shapely.Polygon]:
    """With all the nodes of their outer border."""
    if len(faces) > 1 and (whole := shapely.coverage_union_all(faces)).is_valid:
        return polygons_of(whole)
    return faces


def holes_among(blanks: list[shapely.Polygon], squares: list[Bounds]) -> list[shapely.Polygon]:
    """The blanks of all squares joined up, less those that are open to the world beyond the squares."""
    edge = shapely.union_all(shapely.box(*np.transpose(squares))).boundary
    shapely.prepare(edge)
    joined = polygons_of(shapely.union_all(blanks))
    holes = [
        each for each in joined if not (edge.intersects(each) and edge.intersection(each).length)
    ]
    return sorted(holes, key=lambda hole: hole.bounds)


def stitched(pieces: list[Piece], square: Bounds) -> list[Piece]:
    """Those that touch the square, each with the nodes that any has on its border, however a square rounded them."""
    box, polygons = shapely.box(*square), np.array([piece.polygon for piece in pieces], object)
    is_at_seam = shapely.intersects(box.boundary, polygons)
    xy = np.unique(shapely.get_coordinates(polygons[is_at_seam]), axis=0)
    seam = shapely.multipoints(xy[shapely.intersects_xy(box.boundary, *xy.T)])
    polygons[is_at_seam] = shapely.snap(polygons[is_at_seam], seam, 1e-6)
    kept = zip(pieces, shapely.orient_polygons(polygons), shapely.intersects(box, polygons))
    return [piece._replace(polygon=polygon) for piece, polygon, is_kept in kept if is_kept]
