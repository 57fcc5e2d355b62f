"""The data term: how badly a plane explains the heights in a cell or a piece, in m² of misfit or in m³."""

import math
from typing import NamedTuple

import numpy as np

from dsmbuild.grouping import group_by_key
from dsmbuild.jit import kernel
from dsmbuild.model import Floats, HeightField, Ints, Mask, Planes
from dsmbuild.roof.graphcut import LabelCosts
from dsmbuild.roof.limits import LIMITS, OFFERS, require_within_limit
from dsmbuild.solid.clean import MIN_ROOF_HEIGHT, SAME_HEIGHT

REACH = 5.0  # m from its own cells within which a plane is offered
KNEE = 1.2  # of the field's tolerance: a cell this far from a plane half misfits
TAIL = 0.25  # per m: beyond the tolerance, further off is still a little worse
TAIL_END = 3.0  # m
STEEP = 0.3  # the price of an upright plane, since anything is close to one
LAST_RESORT = 0.6  # the price of the plane that is allowed everywhere
GUESS = 0.15  # the weight of a guessed height, beside a measured one
GAP = 0.25  # the weight of the volume over a gap that was filled
OVERSHOOT = 0.4  # m above its own highest cell from which a plane pays; below its lowest it pays later, and less
FORBIDDEN_OVERSHOOT = 2.5  # m
STICKING_OUT = 0.8  # the weight of a tree's cell against a roof that is higher than it
RUN = 32  # nodes that are passed over together if the box around them all is out of a plane's reach


class Nodes(NamedTuple):
    """Node `i` has `cells[first_cell[i]:first_cell[i + 1]]`, and likewise its corners."""

    cells: Ints
    first_cell: Ints
    corners: Floats  # (m, 2)
    first_corner: Ints
    boxes: Floats  # (n, 4) around each node's corners
    run_boxes: Floats  # and around each run of nodes


def gather(count: int, node_of_cell: Ints, corners: Floats, node_of_corner: Ints) -> Nodes:
    order, first_corner = group_by_key(node_of_corner, count)
    corners = corners.take(order, axis=0)
    return Nodes(
        *group_by_key(node_of_cell, count), corners, first_corner, *_boxes(corners, first_corner)
    )


def options_for(field: HeightField, planes: Planes, floor: float, nodes: Nodes) -> LabelCosts:
    """The misfit of each plane on each node where it is allowed. The last plane is allowed everywhere.

    A plane is forbidden if it is under the floor, or far above its own cells, on any of a node's corners.
    """
    first, allowed = _offers(planes, floor, nodes)
    samples = nodes.cells, nodes.first_cell, field.xyz, field.weight, field.guess, field.hidden
    costs = _costs(
        planes.abc, planes.extent, first, allowed, *samples, field.cell**2, field.tolerance
    )
    return LabelCosts(first, allowed, costs)


def options_among(field: HeightField, abc: Floats, allowed: Mask, nodes: Nodes) -> LabelCosts:
    """The misfit of each plane on the nodes where it is `allowed` (k, nodes), with no last resort."""
    first, places = (
        np.append(0, allowed.sum(axis=1).cumsum()),
        allowed.nonzero()[1].astype(np.uint32),
    )
    planes, extent = (
        np.vstack([abc, np.zeros(3)]),
        np.tile([-np.inf] * 3 + [np.inf] * 3, (len(abc) + 1, 1)),
    )
    samples = nodes.cells, nodes.first_cell, field.xyz, field.weight, field.guess, field.hidden
    costs = _costs(
        planes,
        extent,
        np.append(first, first[-1]),
        places,
        *samples,
        field.cell**2,
        field.tolerance,
    )
    return LabelCosts(first, places, costs)


def volumes_for(field: HeightField, planes: Planes, floor: float, nodes: Nodes) -> LabelCosts:
    """As `options_for`, with the volume between the plane and the height field as the misfit."""
    first, allowed = _offers(planes, floor, nodes)
    areas = np.where(field.weight > 0, field.weight, GAP * field.cell**2)
    costs = _volumes(
        planes.abc, first, allowed, nodes.cells, nodes.first_cell, field.xyz, field.guess, areas
    )
    return LabelCosts(first, allowed, costs)


def _offers(planes: Planes, floor: float, nodes: Nodes) -> tuple[Ints, Ints]:
    require_within_limit(len(planes), "planes")
    lowest = floor + MIN_ROOF_HEIGHT - SAME_HEIGHT
    first, allowed = _allowed(planes.abc, planes.extent, lowest, *nodes[2:], LIMITS[OFFERS])
    require_within_limit(len(allowed), OFFERS)
    return first, allowed


@kernel
def _volumes(
    planes: Floats,
    first: Ints,
    nodes: Ints,
    cells: Ints,
    first_cell: Ints,
    xyz: Floats,
    z: Floats,
    areas: Floats,
) -> Floats:
    volumes = np.zeros(len(nodes))
    for k in range(len(planes)):
        a, b, c, surcharge = (
            planes[k, 0],
            planes[k, 1],
            planes[k, 2],
            LAST_RESORT * (k == len(planes) - 1),
        )
        for entry in range(first[k], first[k + 1]):
            for i in cells[first_cell[nodes[entry]] : first_cell[nodes[entry] + 1]]:
                volumes[entry] += areas[i] * (
                    abs(a * xyz[i, 0] + b * xyz[i, 1] + c - z[i]) + surcharge
                )
    return volumes


@kernel
def _boxes(corners: Floats, first: Ints) -> tuple[Floats, Floats]:
    count = len(first) - 1
    boxes = np.empty((count, 4))
    for node in range(count):
        for axis in range(2):
            low, high = np.inf, -np.inf
            for corner in range(first[node], first[node + 1]):
                low, high = min(low, corners[corner, axis]), max(high, corners[corner, axis])
            boxes[node, axis], boxes[node, axis + 2] = low, high
    return boxes, _around_runs(boxes)


@kernel
def _around_runs(boxes: Floats) -> Floats:
    """Return the box around each run of boxes."""
    runs = np.empty(((len(boxes) + RUN - 1) // RUN, 4))
    for i in range(len(boxes)):
        for axis in range(2):
            low, high = boxes[i, axis], boxes[i, axis + 2]
            if i % RUN:
                low, high = min(low, runs[i // RUN, axis]), max(high, runs[i // RUN, axis + 2])
            runs[i // RUN, axis], runs[i // RUN, axis + 2] = low, high
    return runs


@kernel
def _runs_reached(extent: Floats, k: int, runs: Floats, groups: Floats, reached: Ints) -> int:
    """List the runs within a plane's reach, and return their number. `groups` are boxes around runs of those."""
    count = 0
    for i in range(len(groups)):
        if _reaches(extent, k, groups, i):
            for run in range(i * RUN, min(i * RUN + RUN, len(runs))):
                reached[count] = run
                count += _reaches(extent, k, runs, run)
    return count


@kernel
def _reaches(extent: Floats, k: int, boxes: Floats, i: int) -> bool:
    across = (boxes[i, 0] < extent[k, 3] + REACH) & (boxes[i, 2] > extent[k, 0] - REACH)
    return across & (boxes[i, 1] < extent[k, 4] + REACH) & (boxes[i, 3] > extent[k, 1] - REACH)


@kernel
def _allowed(
    planes: Floats, extent: Floats, lowest: float, corners: Floats, first_corner: Ints, boxes: Floats, runs: Floats,
    limit: int,
) -> tuple[Ints, Ints]:  # fmt: skip
    """The work stops early once there are more offers than the `limit`."""
    last = len(planes) - 1
    reached = np.zeros(len(runs), np.int64)
    groups = _around_runs(runs)
    room = min(len(planes) * len(boxes), limit + 2 * len(boxes)) + 1
    first, nodes, count = np.zeros(len(planes) + 1, np.int64), np.empty(room, np.uint32), 0
    for k in range(last):
        a, b, c, highest = (
            planes[k, 0],
            planes[k, 1],
            planes[k, 2],
            extent[k, 5] + FORBIDDEN_OVERSHOOT,
        )
        for run in reached[: _runs_reached(extent, k, runs, groups, reached)]:
            for node in range(run * RUN, min(run * RUN + RUN, len(boxes))):
                if not _reaches(extent, k, boxes, node):
                    continue
                allowed = True
                for corner in range(first_corner[node], first_corner[node + 1]):
                    z = a * corners[corner, 0] + b * corners[corner, 1] + c
                    allowed &= (lowest <= z) & (z <= highest)
                nodes[count], count = node, count + allowed
        first[k + 1] = count
        if count > limit:
            break
    for node in range(len(boxes)):
        nodes[count + node] = node
    first[-1] = count + len(boxes)
    return first, nodes[: first[-1]]


@kernel
def _costs(
    planes: Floats, extent: Floats, first: Ints, nodes: Ints, cells: Ints, first_cell: Ints,
    xyz: Floats, weights: Floats, guess: Floats, hidden: Mask, area: float, tolerance: float,
) -> Floats:  # fmt: skip
    costs, knee = np.zeros(len(nodes)), (KNEE * tolerance) ** 3
    for k in range(len(planes)):
        a, b, c, is_last = planes[k, 0], planes[k, 1], planes[k, 2], k == len(planes) - 1
        cosine = 1 / math.sqrt(1 + a * a + b * b)
        surcharge = LAST_RESORT if is_last else STEEP * (1 - cosine) ** 2
        for entry in range(first[k], first[k + 1]):
            cost = 0.0
            for slot in range(first_cell[nodes[entry]], first_cell[nodes[entry] + 1]):
                i = cells[slot]
                z, weight = a * xyz[i, 0] + b * xyz[i, 1] + c, weights[i]
                evidence = STICKING_OUT * area if hidden[i] and z > xyz[i, 2] else weight
                if evidence > 0:
                    off = abs(z - xyz[i, 2]) * cosine
                    cost += evidence * (off**3 / (off**3 + knee) + TAIL * min(off, TAIL_END))
                if weight > 0 or is_last:
                    cost += area * surcharge
                if weight < area:
                    unsure = GUESS * min(abs(z - guess[i]) / TAIL_END * 2, 2.0)
                    beyond = max(
                        z - extent[k, 5] - OVERSHOOT, (extent[k, 2] - z - 2 * OVERSHOOT) / 4, 0.0
                    )
                    cost += (area - weight) * (unsure + min(beyond, 1.0))
            costs[entry] = cost
    return costs
