"""The data term: how badly a plane explains the heights in a cell or a piece, in m² of misfit."""

import math

import numpy as np

from dsmbuild.jit import kernel
from dsmbuild.model import Floats, HeightField, Ints, Planes
from dsmbuild.roof.graphcut import Options
from dsmbuild.solid.clean import LOWEST_ROOF, SAME_HEIGHT

REACH = 5.0  # m from its own cells within which a plane is offered
KNEE = 1.2  # of the field's tolerance: a cell this far from a plane half misfits
TAIL = 0.25  # per m: beyond the tolerance, further off is still a little worse
TAIL_END = 3.0  # m
STEEP = 0.3  # the price of an upright plane, since anything is close to one
LAST_RESORT = 0.6  # the price of the plane that is allowed everywhere
GUESS = 0.15  # the weight of a guessed height, beside a measured one
OVERSHOOT = 0.4  # m above its own highest cell from which a plane pays; below its lowest it pays later, and less
FORBIDDEN_OVERSHOOT = 2.5  # m
STICKING_OUT = 0.8  # the weight of a tree's cell against a roof that is higher than it


def options_for(
    field: HeightField, planes: Planes, floor: float, node_of: Ints, corners: Floats, first_corner: Ints
) -> Options:
    """The misfit of each plane on each node where it is allowed. The last plane is allowed everywhere.

    `node_of` gives each cell's node. Node `i` has `corners[first_corner[i]:first_corner[i + 1]]`, and
    a plane is forbidden if it is under the floor or far above its own cells on any of those.
    """
    cells = np.argsort(node_of, kind="stable")
    first_cell = np.searchsorted(node_of[cells], np.arange(len(first_corner)))
    low, high = np.minimum.reduceat(corners, first_corner[:-1]), np.maximum.reduceat(corners, first_corner[:-1])
    samples = np.column_stack([field.xyz, field.weight, field.guess, field.hidden])[cells]
    limits = (REACH, FORBIDDEN_OVERSHOOT, floor + LOWEST_ROOF - SAME_HEIGHT)
    first, nodes = _allowed(planes.abc, planes.extent, np.hstack([low, high]), corners, first_corner, limits)
    shape = (field.cell**2, KNEE * field.tolerance, TAIL, TAIL_END, GUESS, OVERSHOOT, STICKING_OUT, STEEP, LAST_RESORT)
    return Options(first, nodes, _costs(planes.abc, planes.extent, first, nodes, samples, first_cell, shape))


@kernel
def _allowed(
    planes: Floats, extent: Floats, boxes: Floats, corners: Floats, first_corner: Ints, limits: tuple[float, ...]
) -> tuple[Ints, Ints]:
    reach, overshoot, lowest = limits
    first, nodes = np.zeros(len(planes) + 1, np.int64), np.zeros(0, np.int64)
    for counting in (True, False):
        count = 0
        for k in range(len(planes)):
            for node in range(len(boxes)):
                near = boxes[node, 0] < extent[k, 3] + reach and boxes[node, 2] > extent[k, 0] - reach
                allowed = near and boxes[node, 1] < extent[k, 4] + reach and boxes[node, 3] > extent[k, 1] - reach
                corner = first_corner[node]
                while allowed and corner < first_corner[node + 1]:
                    z = planes[k, 0] * corners[corner, 0] + planes[k, 1] * corners[corner, 1] + planes[k, 2]
                    allowed, corner = lowest <= z <= extent[k, 5] + overshoot, corner + 1
                if allowed or k == len(planes) - 1:
                    if not counting:
                        nodes[count] = node
                    count += 1
            first[k + 1] = count
        if counting:
            nodes = np.zeros(count, np.int64)
    return first, nodes


@kernel
def _costs(
    planes: Floats, extent: Floats, first: Ints, nodes: Ints, samples: Floats, starts: Ints, shape: tuple[float, ...]
) -> Floats:
    area, tolerance, tail, tail_end, guess, overshoot, sticking_out, steep, last_resort = shape
    costs = np.zeros(len(nodes))
    for k in range(len(planes)):
        a, b, c = planes[k, 0], planes[k, 1], planes[k, 2]
        cosine = 1 / math.sqrt(1 + a * a + b * b)
        surcharge = last_resort if k == len(planes) - 1 else steep * (1 - cosine) ** 2
        for entry in range(first[k], first[k + 1]):
            for i in range(starts[nodes[entry]], starts[nodes[entry] + 1]):
                z, weight = a * samples[i, 0] + b * samples[i, 1] + c, samples[i, 3]
                evidence = sticking_out * area if samples[i, 5] and z > samples[i, 2] else weight
                if evidence > 0:
                    off = abs(z - samples[i, 2]) * cosine
                    costs[entry] += evidence * (off**3 / (off**3 + tolerance**3) + tail * min(off, tail_end))
                costs[entry] += area * surcharge if weight > 0 or k == len(planes) - 1 else 0.0
                unsure = guess * min(abs(z - samples[i, 4]) / tail_end * 2, 2.0)
                beyond = max(z - extent[k, 5] - overshoot, (extent[k, 2] - z - 2 * overshoot) / 4, 0.0)
                costs[entry] += (area - weight) * (unsure + min(beyond, 1.0))
    return costs
