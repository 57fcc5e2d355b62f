"""Decide which planes are offered to which nodes of a graph cut.

A plane is offered near its own cells, and only where it stays above the floor and not far above
those cells. The last plane is the last resort, and is offered everywhere. On a large roof, most
nodes are far from most planes, so two levels of boxes around runs of nodes skip them in bulk.
"""

from typing import NamedTuple

import numpy as np

from dsmbuild.grouping import group_by_key
from dsmbuild.jit import kernel, subkernel
from dsmbuild.model import Floats, Floats2D, Indices1D, Ints, Planes
from dsmbuild.roof.limits import LIMITS, OFFERS, require_within_limit
from dsmbuild.solid.clean import MIN_ROOF_HEIGHT, SAME_HEIGHT_TOLERANCE

#: A plane is offered within this many metres of the box around its own cells.
MAX_OFFER_DISTANCE = 5.0
#: It is not offered to a node where it is more than this many metres above its own highest cell.
MAX_OFFER_OVERSHOOT = 2.5
#: A run holds this many consecutive nodes, and a group this many consecutive runs.
OFFER_RUN_LENGTH = 32

#: A box is its left, bottom, right and top in metres.
ReachBox = tuple[float, float, float, float]


class NodeGeometry(NamedTuple):
    """The cells and the corners of the nodes of a graph cut.

    Attributes
    ----------
    cells, first_cell : int array
        A node holds ``cells[first_cell[node]:first_cell[node + 1]]`` of the height field.
    corners, first_corner : array
        Its corners are ``corners[first_corner[node]:first_corner[node + 1]]``. Only the first two
        columns count, which are x and y.
    boxes, run_boxes, group_boxes : (n, 4) array
        The left, bottom, right and top of each node, each run of nodes and each group of runs.
    """

    cells: Indices1D
    first_cell: Indices1D
    corners: Floats2D
    first_corner: Indices1D
    boxes: Floats2D
    run_boxes: Floats2D
    group_boxes: Floats2D


def nodes_of_cells(xyz: Floats) -> NodeGeometry:
    """Make each cell (n, 3) a node, with its centre as its only corner."""
    first = np.arange(len(xyz) + 1, dtype=np.uint32)
    return NodeGeometry(first[:-1], first, xyz, first, *_enclose_nodes(xyz, first))


def group_by_node(
    count: int, *, cell_nodes: Ints, corners: Floats, corner_nodes: Ints
) -> NodeGeometry:
    """Sort cells and corners (m, 2) into `count` nodes, given the node of each, or -1 for none.

    Every node needs at least one corner.
    """
    cells, first_cell = group_by_key(cell_nodes, count)
    order, first_corner = group_by_key(corner_nodes, count)
    corners = corners.take(order, axis=0)
    boxes = _enclose_nodes(corners, first_corner)
    return NodeGeometry(cells, first_cell, corners, first_corner, *boxes)


@kernel
def _enclose_nodes(corners: Floats2D, first_corner: Indices1D) -> tuple[Floats, Floats, Floats]:
    """Return the `boxes`, `run_boxes` and `group_boxes` of a `NodeGeometry`."""
    boxes = _empty_boxes(len(first_corner) - 1)
    run_boxes = _empty_boxes((len(boxes) + OFFER_RUN_LENGTH - 1) // OFFER_RUN_LENGTH)
    group_boxes = _empty_boxes((len(run_boxes) + OFFER_RUN_LENGTH - 1) // OFFER_RUN_LENGTH)
    for node in range(len(boxes)):
        run = node // OFFER_RUN_LENGTH
        for corner in range(first_corner[node], first_corner[node + 1]):
            x, y = corners[corner, 0], corners[corner, 1]
            _widen_box(boxes, node, x, y)
            _widen_box(run_boxes, run, x, y)
            _widen_box(group_boxes, run // OFFER_RUN_LENGTH, x, y)
    return boxes, run_boxes, group_boxes


@subkernel
def _empty_boxes(count: int) -> Floats:
    boxes = np.empty((count, 4))
    for i in range(count):
        boxes[i, 0] = boxes[i, 1] = np.inf
        boxes[i, 2] = boxes[i, 3] = -np.inf
    return boxes


@subkernel
def _widen_box(boxes: Floats, i: int, x: float, y: float) -> None:
    boxes[i, 0] = min(boxes[i, 0], x)
    boxes[i, 1] = min(boxes[i, 1], y)
    boxes[i, 2] = max(boxes[i, 2], x)
    boxes[i, 3] = max(boxes[i, 3], y)


def find_offers(planes: Planes, floor: float, nodes: NodeGeometry) -> tuple[Ints, Ints]:
    """Return the nodes that each plane is offered to, as `first` and `nodes` of a `LabelCosts`."""
    require_within_limit(len(planes), "planes")
    lowest = floor + MIN_ROOF_HEIGHT - SAME_HEIGHT_TOLERANCE
    first, offered = _list_offers(planes.abc, planes.extent, lowest, nodes, LIMITS[OFFERS])
    require_within_limit(len(offered), OFFERS)
    return first, offered


@kernel
def _list_offers(
    planes: Floats2D, extent: Floats2D, lowest: float, nodes: NodeGeometry, limit: int
) -> tuple[Ints, Ints]:
    """List the offers of `planes` (k, 3), whose own cells have an `extent` (k, 6).

    No plane may be below `lowest` on a corner. The work stops early once there are more offers than
    the `limit`, and the result then only shows that there are too many.
    """
    _, _, corners, first_corner, boxes, run_boxes, group_boxes = nodes
    node_count = len(boxes)
    first = np.zeros(len(planes) + 1, np.int64)
    # Beyond the limit, there must be room for one more plane and for the last resort.
    offered = np.empty(min(len(planes) * node_count, limit + 2 * node_count), np.uint32)
    count = 0
    for label in range(len(planes) - 1):
        a, b, c = planes[label, 0], planes[label, 1], planes[label, 2]
        left, bottom = extent[label, 0] - MAX_OFFER_DISTANCE, extent[label, 1] - MAX_OFFER_DISTANCE
        right, top = extent[label, 3] + MAX_OFFER_DISTANCE, extent[label, 4] + MAX_OFFER_DISTANCE
        reach = (left, bottom, right, top)
        highest = extent[label, 5] + MAX_OFFER_OVERSHOOT
        for group in range(len(group_boxes)):
            if not _overlaps(reach, group_boxes, group):
                continue
            for run in _run_members(group, len(run_boxes)):
                if not _overlaps(reach, run_boxes, run):
                    continue
                for node in _run_members(run, node_count):
                    is_allowed = _overlaps(reach, boxes, node)
                    for corner in range(first_corner[node], first_corner[node + 1]):
                        z = a * corners[corner, 0] + b * corners[corner, 1] + c
                        is_allowed &= lowest <= z <= highest
                    if is_allowed:
                        offered[count] = node
                        count += 1
        first[label + 1] = count
        if count > limit:
            break

    for node in range(node_count):
        offered[count + node] = node
    first[-1] = count + node_count
    return first, offered[: first[-1]]


@subkernel
def _run_members(run: int, total: int) -> range:
    """Return the indices in one run, out of `total` items."""
    start = run * OFFER_RUN_LENGTH
    return range(start, min(start + OFFER_RUN_LENGTH, total))


@subkernel
def _overlaps(reach: ReachBox, boxes: Floats, i: int) -> bool:
    left, bottom, right, top = reach
    # Unlike `and`, `&` needs no branches, which makes this hot test much faster.
    in_x = (boxes[i, 0] < right) & (boxes[i, 2] > left)
    in_y = (boxes[i, 1] < top) & (boxes[i, 3] > bottom)
    return in_x & in_y
