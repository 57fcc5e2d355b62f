"""Label the cells, and then the pieces of the outline, with roof planes."""

import math

import numpy as np

from dsmbuild.errors import GeometryError
from dsmbuild.jit import kernel
from dsmbuild.model import CellField, Floats, HeightField, Ints, Mask, Planes
from dsmbuild.params import PartitionParams, PointParams
from dsmbuild.roof.arrangement import Arrangement
from dsmbuild.roof.graphcut import BASE_BORDER, build_graph, label_nodes
from dsmbuild.roof.limits import require_within_limit
from dsmbuild.roof.misfit import Nodes, gather, options_among, options_for, volumes_for
from dsmbuild.solid.plangraph import OUTSIDE, PlanGraph

# Border prices, as multiples of lambda.
RIDGE = 0.5  # every border pays this,
WALL, SKEW, LOW_WALL = (
    0.7,
    3.0,
    6.0,
)  # a step adds the first, and more if it is not square or is very low
CELL_WALL = 0.5  # between cells a border is a staircase, and so longer
ON_JUMP, OFF_JUMP = 0.4, 2.0  # a step costs less where the heights show one
ALONG = (1 / 6, 1 / 2, 5 / 6)  # where on a border the jump edges are looked at
FULL_STEP = 0.05  # m: a border with a wall this high pays in full
SQUARE = math.radians(1.5)  # a step this close to a box angle is square
FACE_PRICES = np.array([0.0, 1.0, 1.2, 2.5])  # by a plane's freedom, as multiples of the face price
CELL_FACE = 0.7
CELL_SWEEPS = 1  # the cells only propose planes and lines, and more sweeps change no score
IN_LINE = 1e-5  # m

Frame = tuple[float, float, float]  # a grid's left, top and cell size


class CellLabeller:
    """Gives every cell of one outline a plane, empty ones included, as often as the planes change."""

    def __init__(self, field: CellField, floor: float, params: PartitionParams) -> None:
        each, xy = np.arange(len(field.xyz)), np.ascontiguousarray(field.xyz[:, :2])
        borders = _cell_borders(xy, field.links, field.cell, params.border_price, *_jumps(field))
        self._graph, self._nodes = (
            build_graph(len(xy), field.links, borders),
            gather(len(xy), each, xy, each),
        )
        self._floor, self._prices = floor, CELL_FACE * params.face_price * FACE_PRICES

    def __call__(self, field: CellField, planes: Planes) -> Ints:
        options = options_for(field, planes, self._floor, self._nodes)
        return label_nodes(
            self._graph, options, planes.abc, self._prices[planes.freedom], CELL_SWEEPS
        )


def label_pieces(
    pieces: Arrangement,
    field: CellField,
    planes: Planes,
    floor: float,
    angles: Floats,
    params: PartitionParams,
) -> Ints:
    """The plane of every piece. Ridges are cheap, steps along `angles` cost more and skew steps most."""
    links, borders = _piece_borders(
        pieces.vertices, pieces.edges, angles, params.border_price, *_jumps(field)
    )
    graph, prices = (
        build_graph(pieces.count, links, borders),
        params.face_price * FACE_PRICES[planes.freedom],
    )
    return label_nodes(graph, options_for(field, planes, floor, _nodes(pieces)), planes.abc, prices)


def label_by_volume(
    pieces: Arrangement, field: HeightField, planes: Planes, floor: float, params: PointParams
) -> Ints:
    """The same with the 3D BAG's energy: the volume between plane and field, plus lambda times the borders' length."""
    inner = pieces.edges[(pieces.edges[:, 2:] >= 0).all(axis=1)]
    borders, sides = (
        np.zeros((len(inner), 8)),
        pieces.vertices[inner[:, 1]] - pieces.vertices[inner[:, 0]],
    )
    borders[:, BASE_BORDER] = params.border_price * np.hypot(*sides.T)
    graph, prices = (
        build_graph(pieces.count, inner[:, 2:].copy(), borders),
        np.full(len(planes), params.face_price),
    )
    return label_nodes(graph, volumes_for(field, planes, floor, _nodes(pieces)), planes.abc, prices)


def relabel_pieces(
    pieces: Arrangement,
    field: HeightField,
    abc: Floats,
    allowed: Mask,
    angles: Floats,
    params: PartitionParams,
) -> Ints:
    """As `label_pieces`, among the planes that are `allowed` (k, pieces), and with no price on a face."""
    if not allowed.any(axis=0).all():
        raise GeometryError("that would leave a part of the roof without a plane")
    no_jumps = np.full((1, 1), 0.5, np.float32), (-1e6, 1e6, 2e6)
    links, borders = _piece_borders(
        pieces.vertices, pieces.edges, angles, params.border_price, *no_jumps
    )
    options = options_among(field, abc, allowed, _nodes(pieces))
    return label_nodes(build_graph(pieces.count, links, borders), options, abc, np.zeros(len(abc)))


def _nodes(pieces: Arrangement) -> Nodes:
    corners = pieces.vertices.take(pieces.edges[:, :2].ravel(), axis=0)
    return gather(pieces.count, pieces.piece_of, corners, pieces.edges[:, 2:].ravel())


def _jumps(field: CellField) -> tuple[Floats, Frame]:
    left, _, _, top = field.jumps.bounds
    return field.jumps.z, (left, top, field.jumps.cell)


@kernel
def _doubt(jumps: Floats, frame: Frame, x: float, y: float) -> float:
    """A factor on the price of a step here, by the jump edges."""
    return (
        OFF_JUMP
        + (ON_JUMP - OFF_JUMP)
        * jumps[int((frame[1] - y) / frame[2]), int((x - frame[0]) / frame[2])]
    )


@kernel
def _set(borders: Floats, k: int, *columns: float) -> None:
    """The columns are those of `Graph.borders`."""
    for column in range(len(columns)):
        borders[k, column] = columns[column]


@kernel
def _cell_borders(
    xy: Floats, links: Ints, cell: float, per_metre: float, jumps: Floats, frame: Frame
) -> Floats:
    borders, price = np.empty((len(links), 8)), per_metre * cell
    for k in range(len(links)):
        x1, y1, x2, y2 = (
            xy[links[k, 0], 0],
            xy[links[k, 0], 1],
            xy[links[k, 1], 0],
            xy[links[k, 1], 1],
        )
        x, y, doubt = (
            (x1 + x2) / 2,
            (y1 + y2) / 2,
            (_doubt(jumps, frame, x1, y1) + _doubt(jumps, frame, x2, y2)) / 2,
        )
        _set(borders, k, x, y, x, y, RIDGE * price, CELL_WALL * price * doubt, 0.5 / cell, 0.0)
    return borders


@kernel
def _piece_borders(
    xy: Floats, edges: Ints, angles: Floats, per_metre: float, jumps: Floats, frame: Frame
) -> tuple[Ints, Floats]:
    links, borders, count = np.empty((len(edges), 2), np.int64), np.empty((len(edges), 8)), 0
    for k in range(len(edges)):
        if min(edges[k, 2], edges[k, 3]) < 0:
            continue
        x1, y1, x2, y2 = (
            xy[edges[k, 0], 0],
            xy[edges[k, 0], 1],
            xy[edges[k, 1], 0],
            xy[edges[k, 1], 1],
        )
        price, bearing = per_metre * math.hypot(x2 - x1, y2 - y1), math.atan2(y2 - y1, x2 - x1)
        skew, doubt = SKEW if len(angles) else 0.0, 0.0
        for angle in angles:
            if abs(math.sin(2 * (bearing - angle))) < 2 * SQUARE:
                skew = 0.0
        for share in ALONG:
            doubt += _doubt(jumps, frame, x1 + share * (x2 - x1), y1 + share * (y2 - y1)) / len(
                ALONG
            )
        step = (WALL * doubt + skew) * price
        _set(borders, count, x1, y1, x2, y2, RIDGE * price, step, 1 / FULL_STEP, LOW_WALL * price)
        links[count, 0], links[count, 1], count = edges[k, 2], edges[k, 3], count + 1
    return links[:count], borders[:count]


def dissolve(pieces: Arrangement, labels: Ints, abc: Floats) -> PlanGraph:
    """The borders that remain between pieces with different planes."""
    edges = _remaining(pieces.vertices, pieces.edges, labels, OUTSIDE).tolist()
    used = sorted({vertex for edge in edges for vertex in edge[:2]})
    require_within_limit(len(used), "corners")
    number = {vertex: k for k, vertex in enumerate(used)}
    graph = PlanGraph(list(map(tuple, pieces.vertices.take(used, axis=0).tolist())), abc.tolist())
    for a, b, left, right in edges:
        graph.add(number[a], number[b], left, right)
    return graph


@kernel
def _remaining(xy: Floats, edges: Ints, labels: Ints, outside: int) -> Ints:
    """Rows of two vertices and the left and right label. Edges that continue each other in a line are joined."""
    kept, count = np.empty((len(edges), 4), np.int64), 0
    arms = np.zeros(
        (len(xy), 3), np.int64
    )  # per vertex: how many edges end there, and the first two of them
    for k in range(len(edges)):
        for side in range(2):
            piece = edges[k, side + 2]
            kept[count, side], kept[count, side + 2] = (
                edges[k, side],
                labels[piece] if piece >= 0 else outside,
            )
        if kept[count, 2] != kept[count, 3]:
            for vertex in (edges[k, 0], edges[k, 1]):
                arms[vertex, 0] += 1
                arms[vertex, min(arms[vertex, 0], 2)] = count
            count += 1
    for vertex in range(len(xy)):
        one, other = arms[vertex, 1], arms[vertex, 2]
        if arms[vertex, 0] != 2:
            continue
        a, b = kept[one, 0] + kept[one, 1] - vertex, kept[other, 0] + kept[other, 1] - vertex
        ux, uy, vx, vy = (
            xy[b, 0] - xy[a, 0],
            xy[b, 1] - xy[a, 1],
            xy[vertex, 0] - xy[a, 0],
            xy[vertex, 1] - xy[a, 1],
        )
        if (
            abs(ux * vy - uy * vx) < IN_LINE * math.hypot(ux, uy)
            and 0 < ux * vx + uy * vy < ux * ux + uy * uy
        ):
            kept[one, 0 if kept[one, 0] == vertex else 1], kept[other, 0] = b, -1
            arms[b, 1 if arms[b, 1] == other else 2] = one
    left = 0
    for k in range(count):
        if kept[k, 0] >= 0:
            for column in range(4):
                kept[left, column] = kept[k, column]
            left += 1
    return kept[:left]
