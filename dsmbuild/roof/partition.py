"""Label the cells, and then the pieces of the outline, with roof planes.

This module sets up the graph cut: its nodes, and the prices of its borders and faces. A ridge is
cheap. A step costs more, above all where the heights show no jump, where it is skew to the box
angles, or where it is very low. `dissolve` then turns labelled pieces into a roof plan.
"""

import math

import numpy as np

from dsmbuild.errors import GeometryError
from dsmbuild.jit import kernel, subkernel
from dsmbuild.model import CellField, Floats, Grid, HeightField, Ints, Mask, Planes
from dsmbuild.model.grid import nearest_cell_indices
from dsmbuild.params import PartitionParams, PointParams
from dsmbuild.roof.arrangement import Arrangement
from dsmbuild.roof.graphcut import NodeGraph, border_table, build_graph, label_nodes
from dsmbuild.roof.limits import require_within_limit
from dsmbuild.roof.misfit import robust_costs, robust_costs_among, volume_costs
from dsmbuild.roof.offers import NodeGeometry, group_by_node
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
        xy = field.xyz[:, :2]
        cells = np.arange(len(xy))
        self._graph = _cell_graph(field, params.border_price)
        # Each cell is a node, with its centre as its only corner.
        self._nodes = group_by_node(len(xy), cell_nodes=cells, corners=xy, corner_nodes=cells)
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
    links, starts, ends = _inner_edges(pieces)
    dx, dy = (ends - starts).T
    borders = border_table(starts, ends, base_price=params.border_price * np.hypot(dx, dy))
    graph = build_graph(pieces.count, links, borders)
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


def _cell_graph(field: CellField, border_price: float) -> NodeGraph:
    """Link the cells that share a side. Their step is measured halfway between their centres."""
    xy = field.xyz[:, :2]
    first, second = field.links.T
    middles = (xy[first] + xy[second]) / 2
    cell_factors = _jump_factors(field.jumps, xy)
    jump_factors = (cell_factors[first] + cell_factors[second]) / 2
    price = border_price * field.cell
    borders = border_table(
        middles,
        middles,
        base_price=RIDGE_PRICE_FACTOR * price,
        step_price=CELL_STEP_PRICE_FACTOR * price * jump_factors,
        # Cells place a ridge only roughly, so a step pays in full only from two cells' width.
        step_scale=0.5 / field.cell,
    )
    return build_graph(len(xy), field.links, borders)


def _piece_graph(
    pieces: Arrangement, angles: Floats, border_price: float, jumps: Grid | None
) -> NodeGraph:
    """Link the pieces that share an edge."""
    links, starts, ends = _inner_edges(pieces)
    vectors = ends - starts
    dx, dy = vectors.T
    jump_factors = np.zeros(len(links))
    for share in JUMP_SAMPLE_SHARES:
        jump_factors += _jump_factors(jumps, starts + share * vectors) / len(JUMP_SAMPLE_SHARES)
    skew_factors = np.where(_is_skew(np.arctan2(dy, dx), angles), SKEW_STEP_PRICE_FACTOR, 0.0)
    prices = border_price * np.hypot(dx, dy)
    borders = border_table(
        starts,
        ends,
        base_price=RIDGE_PRICE_FACTOR * prices,
        step_price=(STEP_PRICE_FACTOR * jump_factors + skew_factors) * prices,
        step_scale=1 / FULL_PRICE_STEP_HEIGHT,
        low_step_price=LOW_STEP_PRICE_FACTOR * prices,
    )
    return build_graph(pieces.count, links, borders)


def _inner_edges(pieces: Arrangement) -> tuple[Ints, Floats, Floats]:
    """Return the two pieces, the start and the end of each edge within the outline, all (m, 2)."""
    is_inner = (pieces.edge_pieces >= 0).all(axis=1)
    starts, ends = pieces.edge_ends[is_inner].T
    return pieces.edge_pieces[is_inner], pieces.vertices[starts], pieces.vertices[ends]


def _is_skew(bearings: Floats, angles: Floats) -> Mask:
    """Return which bearings are neither along nor across any box angle, if there is one."""
    if not len(angles):
        return np.zeros(len(bearings), bool)
    # The sine of the doubled angle is zero at every right angle, and near one twice the deviation.
    deviations = np.abs(np.sin(2 * (bearings[:, None] - angles))) / 2
    return deviations.min(axis=1) >= MAX_SQUARE_BORDER_ANGLE


def _jump_factors(jumps: Grid | None, xy: Floats) -> Floats:
    """Return the factor on the price of a step at each place (n, 2), by the jump edges there."""
    if jumps is None:
        strength = np.full(len(xy), UNKNOWN_JUMP_STRENGTH)
    else:
        strength = jumps.z[nearest_cell_indices(jumps, xy)].astype(float)
    return OFF_JUMP_PRICE_FACTOR + (ON_JUMP_PRICE_FACTOR - OFF_JUMP_PRICE_FACTOR) * strength


def _piece_nodes(pieces: Arrangement) -> NodeGeometry:
    """Return the cells and the corners of each piece."""
    # Giving each edge's start to its left piece and its end to its right piece lists every corner
    # of every piece once.
    return group_by_node(
        pieces.count,
        cell_nodes=pieces.piece_of,
        corners=pieces.vertices[pieces.edge_ends.ravel()],
        corner_nodes=pieces.edge_pieces.ravel(),
    )


def dissolve(pieces: Arrangement, labels: Ints, abc: Floats) -> PlanGraph:
    """Return the plan of the borders that remain between pieces with different planes.

    `labels` holds the plane of each piece, as an index into `abc` (k, 3).
    """
    # The outside is piece -1, and so gets the label that is appended.
    edge_labels = np.append(labels, OUTSIDE)[pieces.edge_pieces]
    is_border = edge_labels[:, 0] != edge_labels[:, 1]
    ends = pieces.edge_ends[is_border]
    edge_labels = edge_labels[is_border]

    is_kept = _join_collinear_edges(pieces.vertices, ends)
    ends = ends[is_kept]
    edge_labels = edge_labels[is_kept]

    used = np.unique(ends)
    require_within_limit(len(used), "corners")
    graph = PlanGraph([(x, y) for x, y in pieces.vertices[used].tolist()], abc.tolist())
    renumbered = np.searchsorted(used, ends)
    for (start, end), (left, right) in zip(renumbered.tolist(), edge_labels.tolist()):
        graph.add(start, end, left, right)
    return graph


@kernel
def _join_collinear_edges(xy: Floats, ends: Ints) -> Mask:
    """Join the edges that continue each other in a line, and return which edges remain.

    `ends` (m, 2) holds each edge's two indices into `xy` (n, 2). It is changed in place: at a
    vertex between just two edges, the first edge is extended over the second.
    """
    degree = np.zeros(len(xy), np.int64)
    # Only a vertex with two edges can go, so two edges per vertex are all that is needed.
    edges_at = np.zeros((len(xy), 2), np.int64)
    for edge in range(len(ends)):
        for vertex in (ends[edge, 0], ends[edge, 1]):
            edges_at[vertex, min(degree[vertex], 1)] = edge
            degree[vertex] += 1

    is_kept = np.ones(len(ends), np.bool_)
    for vertex in range(len(xy)):
        if degree[vertex] != 2:
            continue
        extended, dropped = edges_at[vertex]
        start = _far_end(ends, extended, vertex)
        end = _far_end(ends, dropped, vertex)
        if _lies_between(xy, vertex, start, end):
            _replace_in_pair(ends[extended], vertex, end)
            _replace_in_pair(edges_at[end], dropped, extended)
            is_kept[dropped] = False
    return is_kept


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
