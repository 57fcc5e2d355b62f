"""Turn the pieces of one square into 3D triangles.

Each node gets a height for each object that meets there. A piece then becomes a triangulated
surface through the heights at its nodes, with a wall along each edge where its neighbour is lower.
A deck also gets a rim and an underside, which make it a slab.
"""

from collections import defaultdict
from itertools import pairwise

import numpy as np
import shapely

from dsmbuild.landform import LandClass
from dsmbuild.landscape.heights import LiftInputs, NodeHeights, node_heights
from dsmbuild.landscape.objects import MM_PER_METRE, TERRAIN_KINDS, MapNode, MapPiece
from dsmbuild.landscape.partition import stitch_seams
from dsmbuild.landscape.samples import indices_in_polygon
from dsmbuild.landscape.tin import refine_tin, triangulate_border
from dsmbuild.landscape.walls import (
    LiftedTriangle,
    WallEnd,
    find_height_crossing,
    split_triangle_side,
    wall_triangles,
)
from dsmbuild.model import Bounds, Floats, Ints, contains
from dsmbuild.params import LandscapeParams

#: A piece takes no interior point within this many millimetres of its border, since such a point
#: may show the neighbour.
INTERIOR_POINT_MARGIN = 150
#: A piece passes under a deck if they overlap by more than this many mm², or by half of either.
MIN_AREA_UNDER_DECK = MM_PER_METRE**2

#: The start and the end of an edge, which has its piece on the left.
MapEdge = tuple[MapNode, MapNode]


def lift_square(
    pieces: list[MapPiece], square: Bounds, inputs: LiftInputs, params: LandscapeParams
) -> dict[int, Ints]:
    """Triangulate the objects in one square.

    Parameters
    ----------
    pieces : list of MapPiece
        The pieces of the square and of the squares around it.
    square : Bounds
        The square in millimetres.
    inputs : LiftInputs
        The points and the fixed heights.
    params : LandscapeParams
        The parameters.

    Returns
    -------
    dict of (t, 3, 3) arrays
        By owner, the x, y and z of each triangle's corners in whole millimetres.
    """
    pieces = stitch_seams(pieces, square)
    nodes = _nodes_by_owner(pieces, square)
    heights = node_heights(nodes, _nodes_under_decks(pieces, square), inputs, params)
    borders = _LiftedBorders(pieces, square, heights, round(params.thickness * MM_PER_METRE))

    triangles: dict[int, list[LiftedTriangle]] = defaultdict(list)
    for piece, edges in zip(pieces, borders.edges):
        if not contains(square, piece.polygon.bounds):
            continue
        xy, border_triangles = triangulate_border(piece.polygon)
        corners = [(x, y) for x, y in xy.tolist()]
        top = np.column_stack([xy, [heights[node][piece.owner] for node in corners]])
        points, tolerance = _interior_points(piece, inputs, params)
        surface = _as_tuples(refine_tin(top, border_triangles, points, tolerance=tolerance))

        for edge in edges:
            if borders.neighbour(piece, edge) is not None:
                triangles[piece.owner] += _build_wall(borders.wall_ends(piece, edge), surface)
            elif piece.is_deck:
                rim = _build_wall(borders.wall_ends(piece, edge), surface)
                triangles[piece.underside_owner] += rim
        triangles[piece.owner] += surface

        if piece.is_deck:
            bottom = np.column_stack([xy, [borders.underside(piece, node) for node in corners]])
            underside = refine_tin(bottom, border_triangles, np.zeros((0, 3)), tolerance=0.0)
            # With their corners reversed, the triangles face down.
            triangles[piece.underside_owner] += _as_tuples(underside[:, ::-1])
    return {owner: np.array(own, np.int64) for owner, own in triangles.items() if own}


class _LiftedBorders:
    """The edges of the pieces in a square, with the neighbour and the heights along each.

    The ground and each level of decks are kept apart: a piece has neighbours on its own level only.

    Attributes
    ----------
    edges : list of list of MapEdge
        For each piece, its edges in the square or on the border of the square.
    """

    def __init__(
        self, pieces: list[MapPiece], square: Bounds, heights: NodeHeights, deck_thickness: int
    ) -> None:
        self.edges = [_edges_in_square(piece.polygon, square) for piece in pieces]
        self._heights = heights
        self._deck_thickness = deck_thickness
        self._left_owners: dict[tuple[int | None, MapEdge], int] = {}
        self._top_heights: dict[tuple[int | None, MapNode], set[int]] = defaultdict(set)
        for piece, edges in zip(pieces, self.edges):
            for edge in edges:
                self._left_owners[piece.deck_level, edge] = piece.owner
            for node in _nodes_in_square(piece.polygon, square):
                self._top_heights[piece.deck_level, node].add(heights[node][piece.owner])

    def neighbour(self, piece: MapPiece, edge: MapEdge) -> int | None:
        """Return the owner across an edge. There is none at a deck's rim or the map's border."""
        start, end = edge
        return self._left_owners.get((piece.deck_level, (end, start)))

    def underside(self, deck: MapPiece, node: MapNode) -> int:
        """Return the height of a deck's underside, which all decks that meet at the node share."""
        return min(self._top_heights[deck.deck_level, node]) - self._deck_thickness

    def wall_ends(self, piece: MapPiece, edge: MapEdge) -> list[WallEnd]:
        """Return the heights at both ends of an edge that has a neighbour or is a deck's rim."""
        neighbour = self.neighbour(piece, edge)
        ends = []
        for node in edge:
            all_heights = sorted(self._top_heights[piece.deck_level, node])
            if piece.is_deck:
                all_heights.insert(0, self.underside(piece, node))
            left_height = self._heights[node][piece.owner]
            if neighbour is None:
                right_height = self.underside(piece, node)
            else:
                right_height = self._heights[node][neighbour]
            ends.append(WallEnd(node, left_height, right_height, all_heights))
        return ends


def _build_wall(ends: list[WallEnd], surface: list[LiftedTriangle]) -> list[LiftedTriangle]:
    """Return the wall along one edge of a piece.

    If the piece and its neighbour cross in height, the piece's `surface` gets a vertex there.
    """
    start, end = ends
    crossing = find_height_crossing(start, end)
    if crossing is None:
        return list(wall_triangles(start, end))
    split_triangle_side(surface, start.left_vertex, end.left_vertex, crossing.left_vertex)
    return [*wall_triangles(start, crossing), *wall_triangles(crossing, end)]


def _nodes_by_owner(pieces: list[MapPiece], square: Bounds) -> dict[int, list[MapNode]]:
    """Return the sorted nodes that each object has in the square."""
    nodes: dict[int, set[MapNode]] = defaultdict(set)
    for piece in pieces:
        nodes[piece.owner].update(_nodes_in_square(piece.polygon, square))
    return {owner: sorted(own_nodes) for owner, own_nodes in nodes.items()}


def _nodes_under_decks(
    pieces: list[MapPiece], square: Bounds
) -> dict[int, dict[int, list[MapNode]]]:
    """Return the nodes on the ground that lie under a deck, by their owner and the deck's owner."""
    decks = [piece for piece in pieces if piece.is_deck]
    ground_pieces = [piece for piece in pieces if not piece.is_deck]
    tree = shapely.STRtree([deck.polygon for deck in decks])

    covered_nodes: dict[int, dict[int, list[MapNode]]] = defaultdict(dict)
    for piece in ground_pieces:
        for index in tree.query(piece.polygon):
            deck = decks[index]
            if deck.owner == piece.owner or not _passes_under(piece.polygon, deck.polygon):
                continue
            nodes = _nodes_in_square(piece.polygon, square)
            covered = [node for node in nodes if shapely.intersects_xy(deck.polygon, *node)]
            if covered:
                covered_nodes[piece.owner].setdefault(deck.owner, []).extend(covered)
    return covered_nodes


def _passes_under(ground: shapely.Polygon, deck: shapely.Polygon) -> bool:
    """Return whether a deck covers more than a sliver of a piece on the ground."""
    return (ground & deck).area > min(MIN_AREA_UNDER_DECK, ground.area / 2, deck.area / 2)


def _interior_points(
    piece: MapPiece, inputs: LiftInputs, params: LandscapeParams
) -> tuple[Floats, float]:
    """Return the points that a piece's surface should follow, and the tolerance in millimetres.

    Only terrain, vegetation and forest on the ground have any. A road, for one, is smooth.
    """
    kind = inputs.kinds[piece.owner]
    is_canopy = kind == LandClass.FOREST and params.canopy
    tolerance = (params.canopy_tolerance if is_canopy else params.tolerance) * MM_PER_METRE

    no_points = np.zeros((0, 3))
    if kind not in TERRAIN_KINDS or piece.is_deck or piece.owner not in inputs.own_points:
        return no_points, tolerance
    interior = piece.polygon.buffer(-INTERIOR_POINT_MARGIN)
    if interior.is_empty:
        return no_points, tolerance
    points = inputs.own_points[piece.owner]
    return points[indices_in_polygon(interior, points)], tolerance


def _all_nodes(geometry: shapely.Geometry) -> list[MapNode]:
    return [(x, y) for x, y in shapely.get_coordinates(geometry).astype(np.int64).tolist()]


def _is_in_square(node: MapNode, square: Bounds) -> bool:
    """Return whether a node lies in a square or on its border."""
    x, y = node
    left, bottom, right, top = square
    return left <= x <= right and bottom <= y <= top


def _nodes_in_square(polygon: shapely.Polygon, square: Bounds) -> list[MapNode]:
    return [node for node in _all_nodes(polygon) if _is_in_square(node, square)]


def _edges_in_square(polygon: shapely.Polygon, square: Bounds) -> list[MapEdge]:
    """Return the edges of a polygon that lie in a square or on its border."""
    edges = []
    for ring in shapely.get_rings(polygon):
        for start, end in pairwise(_all_nodes(ring)):
            if _is_in_square(start, square) and _is_in_square(end, square):
                edges.append((start, end))
    return edges


def _as_tuples(triangles: Ints) -> list[LiftedTriangle]:
    """Convert a (t, 3, 3) array to tuples, whose vertices can be compared."""
    return [(tuple(a), tuple(b), tuple(c)) for a, b, c in triangles.tolist()]
