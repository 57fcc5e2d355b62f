"""Label the cells, and then the pieces of the outline, with roof planes."""

import numpy as np

from dsmbuild.model import Floats, HeightField, Ints, Planes
from dsmbuild.params import PartitionParams
from dsmbuild.roof.arrangement import Arrangement
from dsmbuild.roof.graphcut import BASE, LOW, STEEPNESS, STEP, build_graph, label_nodes
from dsmbuild.roof.misfit import options_for
from dsmbuild.solid.plangraph import OUTSIDE, PlanGraph

# Border prices, as multiples of lambda.
RIDGE = 0.5  # every border pays this,
WALL, SKEW, LOW_WALL = 0.7, 3.0, 6.0  # a step adds the first, and more if it is not square or is very low
CELL_WALL = 0.5  # between cells a border is a staircase, and so longer
ON_JUMP, OFF_JUMP = 0.4, 2.0  # a step costs less where the heights show one
ALONG = np.array([[1 / 6], [1 / 2], [5 / 6]])
FULL_STEP = 0.05  # m: a border with a wall this high pays in full
SQUARE = np.radians(1.5)  # a step this close to a box angle is square
FACE_PRICES = np.array([0.0, 1.0, 1.2, 2.5])  # by a plane's freedom, as multiples of the face price
CELL_FACE = 0.7


def label_cells(field: HeightField, planes: Planes, floor: float, params: PartitionParams) -> Ints:
    """The plane of every cell, empty ones included."""
    count, xy = len(field.xyz), np.ascontiguousarray(field.xyz[:, :2])
    borders = np.zeros((len(field.links), 8))
    borders[:, :2] = borders[:, 2:4] = (xy[field.links[:, 0]] + xy[field.links[:, 1]]) / 2
    price = params.border_price * field.cell
    borders[:, BASE], borders[:, STEP] = RIDGE * price, CELL_WALL * price * _doubt(field, xy[field.links])
    borders[:, STEEPNESS] = 0.5 / field.cell
    options = options_for(field, planes, floor, np.arange(count), xy, np.arange(count + 1))
    prices = CELL_FACE * params.face_price * FACE_PRICES[planes.freedom]
    return label_nodes(build_graph(count, field.links, borders), options, planes.abc, prices)


def label_pieces(
    pieces: Arrangement, field: HeightField, planes: Planes, floor: float, angles: Floats, params: PartitionParams
) -> Ints:
    """The plane of every piece. Ridges are cheap, steps along `angles` cost more and skew steps most."""
    inner = pieces.edges[pieces.edges[:, 2:].min(axis=1) >= 0]
    borders = np.zeros((len(inner), 8))
    borders[:, :4] = pieces.vertices[inner[:, :2]].reshape(-1, 4)
    dx, dy = (borders[:, 2:4] - borders[:, :2]).T
    price = params.border_price * np.hypot(dx, dy)
    square = (np.abs(np.sin(2 * (np.arctan2(dy, dx)[:, None] - angles))) < 2 * SQUARE).any(axis=1)
    borders[:, BASE], borders[:, LOW], borders[:, STEEPNESS] = RIDGE * price, LOW_WALL * price, 1 / FULL_STEP
    doubt = _doubt(field, borders[:, None, :2] + ALONG * (borders[:, None, 2:4] - borders[:, None, :2]))
    borders[:, STEP] = (WALL * doubt + np.where(square | (len(angles) == 0), 0, SKEW)) * price

    starts, owners = pieces.edges[:, :2].ravel(), pieces.edges[:, 2:].ravel()
    order = np.argsort(owners, kind="stable")
    first_corner = np.searchsorted(owners[order], np.arange(pieces.count + 1))
    options = options_for(field, planes, floor, pieces.piece_of, pieces.vertices[starts[order]], first_corner)
    prices = params.face_price * FACE_PRICES[planes.freedom]
    return label_nodes(build_graph(pieces.count, inner[:, 2:], borders), options, planes.abc, prices)


def _doubt(field: HeightField, places: Floats) -> Floats | float:
    """A factor on the price of a step, by the jump edges at some `places` (m, k, 2) on each border."""
    return 1.0 if field.jumps is None else OFF_JUMP + (ON_JUMP - OFF_JUMP) * field.jumps.at(places).mean(axis=1)


def dissolve(pieces: Arrangement, labels: Ints, planes: Planes) -> PlanGraph:
    """The borders that remain between pieces with different planes."""
    sides = np.append(labels, OUTSIDE)[pieces.edges[:, 2:]]
    kept = sides[:, 0] != sides[:, 1]
    used, ends = np.unique(pieces.edges[kept, :2].ravel(), return_inverse=True)
    graph = PlanGraph([(x, y) for x, y in pieces.vertices[used].tolist()], planes.abc.tolist())
    for (a, b), (left, right) in zip(ends.reshape(-1, 2).tolist(), sides[kept].tolist()):
        graph.add(a, b, left, right)
    graph.straighten(1e-5)
    return graph
