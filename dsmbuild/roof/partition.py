"""Label the cells, and then the pieces of the outline, with roof planes.

This module sets up the graph cut: its nodes, and the prices of its borders and faces. A ridge is
cheap. A step costs more, above all where the heights show no jump, where it is skew to the box
angles, or where it is very low. `dissolve` then turns labelled pieces into a roof plan.
"""

import math
from typing import NamedTuple

import numpy as np

from dsmbuild.errors import GeometryError
from dsmbuild.jit import kernel, subkernel
from dsmbuild.model import (
    CellField,
    Floats,
    Floats1D,
    Floats2D,
    Grid,
    HeightField,
    Ints,
    Ints2D,
    Mask,
    Mask1D,
    Planes,
    Singles2D,
)
from dsmbuild.params import PartitionParams, PointParams
from dsmbuild.roof.arrangement import Arrangement
from dsmbuild.roof.graphcut import (
    BORDER_RECORD,
    BorderRecords,
    NodeGraph,
    build_graph,
    label_nodes,
    plain_borders,
)
from dsmbuild.roof.limits import require_within_limit
from dsmbuild.roof.misfit import robust_costs, robust_costs_among, volume_costs
from dsmbuild.roof.offers import NodeGeometry, group_by_node, nodes_of_cells
from dsmbuild.roof.thresholds import MIN_STEP_HEIGHT
from dsmbuild.solid.plangraph import OUTSIDE, PlanGraph

#: Every border costs this many times the border price, lambda. A ridge costs no more.
RIDGE_PRICE_FACTOR = 0.5
#: A step between pieces adds this many times lambda.
STEP_PRICE_FACTOR = 0.7
#: A step that follows no box angle adds this many times lambda as well.
SKEW_STEP_PRICE_FACTOR = 3.0
#: So does a step that is too low to be a real one.
LOW_STEP_PRICE_FACTOR = 6.0
#: A step between cells adds fewer times lambda, since its border is a staircase and so longer.
CELL_STEP_PRICE_FACTOR = 0.5
#: The price of a step is multiplied by this where the heights show a clear jump.
ON_JUMP_PRICE_FACTOR = 0.4
#: It is multiplied by this where they show none.
OFF_JUMP_PRICE_FACTOR = 2.0
#: The jump edges are sampled at these shares of the way along the border of a piece.
JUMP_SAMPLE_SHARES = (1 / 6, 1 / 2, 5 / 6)
#: Without jump edges, every border counts as having this strength, halfway between none and clear.
UNKNOWN_JUMP_STRENGTH = 0.5
#: A step between pieces pays in full from this many metres.
FULL_PRICE_STEP_HEIGHT = 0.05
#: A step within this many radians of a box angle is square.
MAX_SQUARE_BORDER_ANGLE = math.radians(1.5)
#: A face costs this many times the face price, by the number of free parameters of its plane.
FACE_PRICE_BY_FREEDOM = np.array([0.0, 1.0, 1.2, 2.5])
#: A face of cells costs this share of a face of pieces.
CELL_FACE_PRICE_FACTOR = 0.7
#: The cells only propose planes and lines, and more sweeps of the graph cut change no score.
CELL_GRAPH_CUT_SWEEPS = 1
#: Two edges are joined if the vertex between them is less than this many metres off their line.
MAX_COLLINEAR_OFFSET = 1e-5


class CellLabeller:
    """A graph cut on the cells of one outline, which is run again whenever the planes change."""

    def __init__(self, field: CellField, floor: float, params: PartitionParams) -> None:
        self._graph = _cell_graph(field, params.border_price)
        self._nodes = nodes_of_cells(field.xyz)
        self._floor = floor
        self._face_prices = CELL_FACE_PRICE_FACTOR * params.face_price * FACE_PRICE_BY_FREEDOM

    def __call__(self, field: CellField, planes: Planes) -> Ints:
        """Return the plane of every cell, empty cells included."""
        costs = robust_costs(field, planes, self._floor, self._nodes)
        face_prices = self._face_prices[planes.freedom]
        return label_nodes(self._graph, costs, planes.abc, face_prices, CELL_GRAPH_CUT_SWEEPS)


def label_pieces(
    pieces: Arrangement,
    field: CellField,
    planes: Planes,
    floor: float,
    angles: Floats,
    params: PartitionParams,
) -> Ints:
    """Return the plane of every piece, by the energy of the raster method.

    Parameters
    ----------
    pieces : Arrangement
        The pieces of the outline, in which the cells of `field` have been located.
    field : CellField
        The heights and their jump edges.
    planes : Planes
        The candidates. The last is the last resort, which every piece may take.
    floor : float
        The height of the floor in metres, which no roof may come close to.
    angles : (n,) array
        The box angles in radians. Without any, no step counts as skew.
    params : PartitionParams
        The prices of a border and of a face.
    """
    graph = _piece_graph(pieces, angles, params.border_price, field.jumps)
    costs = robust_costs(field, planes, floor, _piece_nodes(pieces))
    face_prices = params.face_price * FACE_PRICE_BY_FREEDOM[planes.freedom]
    return label_nodes(graph, costs, planes.abc, face_prices)


def label_by_volume(
    pieces: Arrangement, field: HeightField, planes: Planes, floor: float, params: PointParams
) -> Ints:
    """Return the plane of every piece, by the energy of the 3D BAG.

    That is the volume between the planes and the heights, plus lambda times the borders' length.
    """
    edges = _inner_edges(pieces)
    dx, dy = (pieces.vertices[edges[:, 1]] - pieces.vertices[edges[:, 0]]).T
    borders = plain_borders(params.border_price * np.hypot(dx, dy))
    graph = build_graph(pieces.count, edges[:, 2:], borders)
    costs = volume_costs(field, planes, floor, _piece_nodes(pieces))
    return label_nodes(graph, costs, planes.abc, np.full(len(planes), params.face_price))


def relabel_pieces(
    pieces: Arrangement,
    field: HeightField,
    abc: Floats,
    allowed: Mask,
    angles: Floats,
    params: PartitionParams,
) -> Ints:
    """Return the plane of every piece, among the planes (k, 3) that are `allowed` (k, pieces).

    The energy is that of `label_pieces`, without jump edges and without a price on a face.
    """
    if not allowed.any(axis=0).all():
        raise GeometryError("that would leave a part of the roof without a plane")
    graph = _piece_graph(pieces, angles, params.border_price, jumps=None)
    costs = robust_costs_among(field, abc, allowed, _piece_nodes(pieces))
    return label_nodes(graph, costs, abc, face_prices=np.zeros(len(abc)))


class _JumpImage(NamedTuple):
    """The `strength` (rows, cols) of the jump edges, from 0 to 1, and where that image lies."""

    strength: Singles2D
    left: float
    top: float
    cell: float


def _jump_image(jumps: Grid | None) -> _JumpImage:
    if jumps is None:
        return _JumpImage(np.full((1, 1), UNKNOWN_JUMP_STRENGTH, np.float32), 0.0, 0.0, 1.0)
    left, top = jumps.corner
    strength = np.ascontiguousarray(jumps.z, np.float32)
    return _JumpImage(strength, float(left), float(top), float(jumps.cell))


@subkernel
def _jump_factor(jumps: _JumpImage, x: float, y: float) -> float:
    """Return the factor on the price of a step at one place, by the nearest cell's jump edge."""
    rows, cols = jumps.strength.shape
    row = min(max(int((jumps.top - y) / jumps.cell), 0), rows - 1)
    col = min(max(int((x - jumps.left) / jumps.cell), 0), cols - 1)
    strength = np.float64(jumps.strength[row, col])
    return OFF_JUMP_PRICE_FACTOR + (ON_JUMP_PRICE_FACTOR - OFF_JUMP_PRICE_FACTOR) * strength


def _cell_graph(field: CellField, border_price: float) -> NodeGraph:
    """Link the cells that share a side."""
    borders = np.zeros(len(field.links), BORDER_RECORD)
    jumps = _jump_image(field.jumps)
    _price_cell_borders(borders, field.xyz, field.links, jumps, float(border_price))
    return build_graph(len(field.xyz), field.links, borders)


@kernel
def _price_cell_borders(
    borders: BorderRecords, xyz: Floats2D, links: Ints2D, jumps: _JumpImage, border_price: float
) -> None:
    """Fill in the blank border of each of the `links` (m, 2) between cells (n, 3)."""
    jump_factors = np.empty(len(xyz))
    for i in range(len(xyz)):
        jump_factors[i] = _jump_factor(jumps, xyz[i, 0], xyz[i, 1])

    price = border_price * jumps.cell
    for link in range(len(links)):
        i, j = links[link, 0], links[link, 1]
        border = borders[link]
        # The step between two cells is measured halfway between their centres.
        border.x1 = border.x2 = (xyz[i, 0] + xyz[j, 0]) / 2
        border.y1 = border.y2 = (xyz[i, 1] + xyz[j, 1]) / 2
        border.base_price = RIDGE_PRICE_FACTOR * price
        jump_factor = (jump_factors[i] + jump_factors[j]) / 2
        border.step_price = CELL_STEP_PRICE_FACTOR * price * jump_factor
        # Cells place a ridge only roughly, so a step pays in full only from two cells' width.
        border.step_scale = 0.5 / jumps.cell


def _piece_graph(
    pieces: Arrangement, angles: Floats, border_price: float, jumps: Grid | None
) -> NodeGraph:
    """Link the pieces that share an edge."""
    edges = _inner_edges(pieces)
    borders = np.empty(len(edges), BORDER_RECORD)
    borders["low_step_height"] = MIN_STEP_HEIGHT
    angles = np.ascontiguousarray(angles, float)
    image = _jump_image(jumps)
    _price_piece_borders(borders, pieces.vertices, edges, angles, image, float(border_price))
    return build_graph(pieces.count, edges[:, 2:], borders)


def _inner_edges(pieces: Arrangement) -> Ints:
    """Return those rows of the arrangement's `edges` that have a piece on both sides."""
    edges = pieces.edges
    return edges.compress(np.minimum(edges[:, 2], edges[:, 3]) >= 0, axis=0)


@kernel
def _price_piece_borders(
    borders: BorderRecords,
    xy: Floats2D,
    edges: Ints2D,
    angles: Floats1D,
    jumps: _JumpImage,
    price: float,
) -> None:
    """Fill in the border along each of the `edges` (m, 4) between vertices `xy` (n, 2).

    The `price` is lambda, which holds for one metre.
    """
    for edge in range(len(edges)):
        start, end = edges[edge, 0], edges[edge, 1]
        border = borders[edge]
        border.x1, border.y1 = xy[start, 0], xy[start, 1]
        border.x2, border.y2 = xy[end, 0], xy[end, 1]
        dx, dy = border.x2 - border.x1, border.y2 - border.y1

        jump_factor = 0.0
        for share in JUMP_SAMPLE_SHARES:
            x, y = border.x1 + share * dx, border.y1 + share * dy
            jump_factor += _jump_factor(jumps, x, y) / len(JUMP_SAMPLE_SHARES)
        skew_factor = SKEW_STEP_PRICE_FACTOR if _is_skew(math.atan2(dy, dx), angles) else 0.0

        edge_price = price * math.hypot(dx, dy)
        border.base_price = RIDGE_PRICE_FACTOR * edge_price
        border.step_price = (STEP_PRICE_FACTOR * jump_factor + skew_factor) * edge_price
        border.step_scale = 1 / FULL_PRICE_STEP_HEIGHT
        border.low_step_price = LOW_STEP_PRICE_FACTOR * edge_price


@subkernel
def _is_skew(bearing: float, angles: Floats) -> bool:
    """Return whether a bearing is neither along nor across any box angle, if there is one."""
    is_skew = len(angles) > 0
    for i in range(len(angles)):
        # The sine of the doubled angle is 0 at every right angle, and near one twice the deviation.
        deviation = abs(math.sin(2 * (bearing - angles[i]))) / 2
        is_skew &= deviation >= MAX_SQUARE_BORDER_ANGLE
    return is_skew


def _piece_nodes(pieces: Arrangement) -> NodeGeometry:
    """Return the cells and the corners of each piece."""
    # Giving each edge's start to its left piece and its end to its right piece lists every corner
    # of every piece once.
    return group_by_node(
        pieces.count,
        cell_nodes=pieces.piece_of,
        corners=pieces.vertices.take(pieces.edge_ends.ravel(), axis=0),
        corner_nodes=pieces.edge_pieces.ravel(),
    )


def dissolve(pieces: Arrangement, labels: Ints, abc: Floats) -> PlanGraph:
    """Return the plan of the borders that remain between pieces with different planes.

    `labels` holds the plane of each piece, as an index into `abc` (k, 3).
    """
    # The outside is piece -1, and so gets the label that is appended.
    edge_labels = np.concatenate([labels, [OUTSIDE]]).take(pieces.edge_pieces)
    is_border = edge_labels[:, 0] != edge_labels[:, 1]
    ends = pieces.edge_ends.compress(is_border, axis=0)
    edge_labels = edge_labels.compress(is_border, axis=0)

    is_kept = np.ones(len(ends), bool)
    _join_collinear_edges(pieces.vertices, ends, is_kept)
    ends = ends.compress(is_kept, axis=0)
    edge_labels = edge_labels.compress(is_kept, axis=0)

    used = sorted(set(ends.ravel().tolist()))
    require_within_limit(len(used), "corners")
    numbers = {vertex: number for number, vertex in enumerate(used)}
    corners = [(x, y) for x, y in pieces.vertices.take(used, axis=0).tolist()]
    graph = PlanGraph(corners, abc.tolist())
    for (start, end), (left, right) in zip(ends.tolist(), edge_labels.tolist()):
        graph.add(numbers[start], numbers[end], left, right)
    return graph


@kernel
def _join_collinear_edges(xy: Floats2D, ends: Ints2D, is_kept: Mask1D) -> None:
    """Join the edges that continue each other in a line, and clear `is_kept` for those that go.

    `ends` (m, 2) holds each edge's two indices into `xy` (n, 2). It is changed in place: at a
    vertex between just two edges, the first edge is extended over the second.
    """
    degree = np.zeros(len(xy), np.int64)
    # Only a vertex with two edges can go, so two edges per vertex are all that is needed.
    edges_at = np.empty((len(xy), 2), np.int64)
    for edge in range(len(ends)):
        for vertex in (ends[edge, 0], ends[edge, 1]):
            edges_at[vertex, min(degree[vertex], 1)] = edge
            degree[vertex] += 1

    for vertex in range(len(xy)):
        if degree[vertex] != 2:
            continue
        extended, dropped = edges_at[vertex, 0], edges_at[vertex, 1]
        start = _far_end(ends, extended, vertex)
        end = _far_end(ends, dropped, vertex)
        if _lies_between(xy, vertex, start, end):
            _replace_in_pair(ends[extended], vertex, end)
            _replace_in_pair(edges_at[end], dropped, extended)
            is_kept[dropped] = False


@subkernel
def _far_end(ends: Ints, edge: int, vertex: int) -> int:
    return ends[edge, 1] if ends[edge, 0] == vertex else ends[edge, 0]


@subkernel
def _replace_in_pair(pair: Ints, old: int, new: int) -> None:
    pair[0 if pair[0] == old else 1] = new


@subkernel
def _lies_between(xy: Floats, vertex: int, start: int, end: int) -> bool:
    """Return whether a vertex lies on the segment between two others, and not on its ends."""
    dx, dy = xy[end, 0] - xy[start, 0], xy[end, 1] - xy[start, 1]
    x, y = xy[vertex, 0] - xy[start, 0], xy[vertex, 1] - xy[start, 1]
    is_on_line = abs(dx * y - dy * x) < MAX_COLLINEAR_OFFSET * math.hypot(dx, dy)
    return is_on_line and 0 < dx * x + dy * y < dx * dx + dy * dy
