"""Lift the pieces of one square: heights at the nodes, a surface for each piece, and walls between those."""

from collections import defaultdict
from itertools import pairwise
from typing import Any

import numpy as np
import shapely

from dsmbuild.landform import LandClass
from dsmbuild.landscape.heights import Evidence, Heights, Node, node_heights
from dsmbuild.landscape.objects import LAND, MM, Piece
from dsmbuild.landscape.partition import stitched
from dsmbuild.landscape.samples import within
from dsmbuild.landscape.tin import border_triangles, refined
from dsmbuild.landscape.walls import Post, Triangle, crossing, split, wall
from dsmbuild.model import Bounds, Floats, Ints, contains
from dsmbuild.params import LandscapeParams

VERGE = (
    150  # mm along its border in which a piece takes no interior point: that may be the neighbour's
)
COVERED = MM**2  # of a piece, for it to pass under a deck

Edge = tuple[Node, Node]


def lift(
    pieces: list[Piece], square: Bounds, evidence: Evidence, params: LandscapeParams
) -> dict[int, Ints]:
    """The triangles (t, 3, 3) of each object in the square. `pieces` include those of the squares around it."""
    pieces = stitched(pieces, square)
    borders = [_edges(piece.polygon, square) for piece in pieces]
    nodes: dict[int, set[Node]] = defaultdict(set)
    for piece in pieces:
        nodes[piece.owner].update(
            node for node in _nodes(piece.polygon) if contains(square, node + node)
        )
    ordered = {owner: sorted(its) for owner, its in nodes.items()}
    heights = node_heights(ordered, _covers(pieces, square), evidence, params)
    frame = _Frame(pieces, borders, heights, round(params.thickness * MM))

    found: dict[int, list[Any]] = defaultdict(list)
    for piece, edges in zip(pieces, borders):
        if not contains(square, piece.polygon.bounds):
            continue
        xy, triangles = border_triangles(piece.polygon)
        corners: Any = list(map(tuple, xy.tolist()))
        tops = np.column_stack([xy, [heights[node][piece.owner] for node in corners]])
        points, tolerance = _interior(piece, evidence, params)
        surface = _listed(refined(tops, triangles, points, tolerance=tolerance))
        for edge in edges:
            posts, is_rim = frame.posts(piece, edge)
            if posts and (middle := crossing(*posts)):
                split(surface, posts[0].top, posts[1].top, middle.top)
                posts.insert(1, middle)
            found[piece.bearer if is_rim else piece.owner] += (
                each for ends in pairwise(posts) for each in wall(*ends)
            )
        found[piece.owner] += surface
        if piece.deck is not None:
            soffit = np.column_stack([xy, [frame.columns[piece.deck, node][0] for node in corners]])
            found[piece.bearer] += _listed(
                refined(soffit, triangles, points[:0], tolerance=tolerance)[:, ::-1]
            )
    return {owner: np.array(its, np.int64) for owner, its in found.items() if its}


class _Frame:
    """Who is on the other side of each edge, and the column of heights at each node: of the ground, and per deck."""

    def __init__(
        self, pieces: list[Piece], borders: list[list[Edge]], heights: Heights, thickness: int
    ) -> None:
        self._heights = heights
        self._lefts = {
            (piece.deck, edge): piece.owner
            for piece, edges in zip(pieces, borders)
            for edge in edges
        }
        tops: dict[tuple[int | None, Node], set[int]] = defaultdict(set)
        for piece in pieces:
            for node in filter(heights.__contains__, _nodes(piece.polygon)):
                tops[piece.deck, node].add(heights[node][piece.owner])
        self.columns = {
            key: [min(z) - thickness] * (key[0] is not None) + sorted(z) for key, z in tops.items()
        }

    def posts(self, piece: Piece, edge: Edge) -> tuple[list[Post], bool]:
        """The ends of an edge, and whether it is the rim of a deck. The outer border of the ground has none."""
        other, posts = self._lefts.get((piece.deck, edge[::-1])), []
        for node in edge if other is not None or piece.deck is not None else ():
            column, heights = self.columns[piece.deck, node], self._heights[node]
            posts.append(
                Post(
                    node,
                    heights[piece.owner],
                    column[0] if other is None else heights[other],
                    column,
                )
            )
        return posts, other is None


def _covers(pieces: list[Piece], square: Bounds) -> dict[int, dict[int, list[Node]]]:
    """By owner and then by deck, the nodes of the ground that lie under it. A sliver of overlap does not count."""
    covers: dict[int, dict[int, list[Node]]] = defaultdict(dict)
    decks = [piece for piece in pieces if piece.deck is not None]
    tree = shapely.STRtree([deck.polygon for deck in decks])
    for piece in (piece for piece in pieces if piece.deck is None):
        for deck in (decks[k] for k in tree.query(piece.polygon) if decks[k].owner != piece.owner):
            if (piece.polygon & deck.polygon).area > min(
                COVERED, piece.polygon.area / 2, deck.polygon.area / 2
            ):
                nodes = [node for node in _nodes(piece.polygon) if contains(square, node + node)]
                if under := [node for node in nodes if shapely.intersects_xy(deck.polygon, *node)]:
                    covers[piece.owner].setdefault(deck.owner, []).extend(under)
    return covers


def _interior(piece: Piece, evidence: Evidence, params: LandscapeParams) -> tuple[Floats, float]:
    """The points that its surface should follow, and how closely. Only land has any: a road is smooth."""
    kind, points = evidence.kinds[piece.owner], evidence.points.get(piece.owner)
    if (
        kind not in LAND
        or piece.deck is not None
        or points is None
        or (core := piece.polygon.buffer(-VERGE)).is_empty
    ):
        return np.zeros((0, 3)), 0.0
    is_canopy = kind == LandClass.FOREST and params.canopy
    return points[within(core, points)], (
        params.canopy_tolerance if is_canopy else params.tolerance
    ) * MM


def _nodes(geometry: shapely.Geometry) -> list[Node]:
    return list(zip(*shapely.get_coordinates(geometry).astype(np.int64).T.tolist()))


def _edges(polygon: shapely.Polygon, square: Bounds) -> list[Edge]:
    """Those in the square or on its border, with the polygon on their left."""
    edges = (edge for ring in shapely.get_rings(polygon) for edge in pairwise(_nodes(ring)))
    return [
        (start, end)
        for start, end in edges
        if contains(square, start + start) and contains(square, end + end)
    ]


def _listed(corners: Ints) -> list[Triangle]:
    return [(tuple(a), tuple(b), tuple(c)) for a, b, c in corners.tolist()]
