"""Compute the data term of the graph cut: how badly a plane explains the heights in a node.

The raster method uses a robust loss, which is about 1 for a cell that plainly misfits. Its costs
are thus in m² of misfit. The point method uses the volume between the plane and the heights, in m³.
"""

import math
from typing import NamedTuple

import numpy as np

from dsmbuild.jit import kernel, subkernel
from dsmbuild.model import (
    Floats,
    Floats1D,
    Floats2D,
    HeightField,
    Indices1D,
    Ints1D,
    Mask,
    Mask1D,
    Planes,
)
from dsmbuild.roof.graphcut import LabelCosts
from dsmbuild.roof.offers import NodeGeometry, find_offers

#: The robust loss is one half at this many times the tolerance of the height field.
ROBUST_LOSS_SCALE = 1.2
#: The loss also rises by this much per metre, so that further off is still a little worse.
ROBUST_LOSS_TAIL_SLOPE = 0.25
#: The loss stops rising at a residual of this many metres.
ROBUST_LOSS_TAIL_END = 3.0
#: An upright plane costs this much extra per m², since any height is close to such a plane.
UPRIGHT_PLANE_PRICE = 0.3
#: The plane that is offered everywhere costs this much extra per m².
LAST_RESORT_PRICE = 0.6
#: A tree's cell has this weight against a roof that is higher than the tree.
ABOVE_VEGETATION_WEIGHT = 0.8
#: A guessed height has this weight, where a measured one has 1.
GUESSED_HEIGHT_WEIGHT = 0.15
#: Without evidence, a plane pays from this many metres above its own highest cell.
FREE_OVERSHOOT = 0.4
#: Below its own lowest cell, it pays from this many metres.
FREE_UNDERSHOOT = 0.8
#: A metre of undershoot costs this share of a metre of overshoot.
UNDERSHOOT_WEIGHT = 0.25
#: In the point method, the volume over a gap that was filled has this weight.
FILLED_GAP_WEIGHT = 0.25


class _NodeSamples(NamedTuple):
    """The arrays of a `HeightField`, with the cells of each node as in `NodeGeometry`."""

    cells: Indices1D
    first_cell: Indices1D
    xyz: Floats2D
    weight: Floats1D
    guess: Floats1D
    hidden: Mask1D
    cell_area: float
    tolerance: float


def robust_costs(
    field: HeightField, planes: Planes, floor: float, nodes: NodeGeometry
) -> LabelCosts:
    """Return the misfit in m² of each plane on each node that it is offered to."""
    first, offered = find_offers(planes, floor, nodes)
    samples = _node_samples(field, nodes)
    last_resort = len(planes) - 1
    costs = _sum_robust_losses(planes.abc, planes.extent, last_resort, first, offered, samples)
    return LabelCosts(first, offered, costs)


def robust_costs_among(
    field: HeightField, abc: Floats, allowed: Mask, nodes: NodeGeometry
) -> LabelCosts:
    """Return the misfit in m² of planes (k, 3) on the nodes where they are `allowed` (k, nodes).

    No plane is a last resort, and none pays for leaving the heights of its own cells.
    """
    first = np.append(0, allowed.sum(axis=1).cumsum())
    offered = allowed.nonzero()[1].astype(np.uint32)
    unbounded = np.tile([-np.inf, -np.inf, -np.inf, np.inf, np.inf, np.inf], (len(abc), 1))
    samples = _node_samples(field, nodes)
    no_last_resort = -1
    costs = _sum_robust_losses(abc, unbounded, no_last_resort, first, offered, samples)
    return LabelCosts(first, offered, costs)


def volume_costs(
    field: HeightField, planes: Planes, floor: float, nodes: NodeGeometry
) -> LabelCosts:
    """Return the volume in m³ between each plane and the heights, on each node it is offered to."""
    first, offered = find_offers(planes, floor, nodes)
    areas = np.where(field.weight > 0, field.weight, FILLED_GAP_WEIGHT * field.cell**2)
    costs = _sum_volumes(planes.abc, first, offered, _node_samples(field, nodes), areas)
    return LabelCosts(first, offered, costs)


def _node_samples(field: HeightField, nodes: NodeGeometry) -> _NodeSamples:
    return _NodeSamples(
        cells=nodes.cells,
        first_cell=nodes.first_cell,
        xyz=field.xyz,
        weight=field.weight,
        guess=field.guess,
        hidden=field.hidden,
        cell_area=field.cell**2,
        tolerance=field.tolerance,
    )


@kernel
def _sum_robust_losses(
    planes: Floats2D,
    extent: Floats2D,
    last_resort: int,
    first: Ints1D,
    offered: Indices1D,
    samples: _NodeSamples,
) -> Floats:
    """Return the cost of each offer, which is a sum over the cells of its node.

    Parameters
    ----------
    planes, extent : array
        The planes (k, 3) and the boxes (k, 6) around their own cells, as in `Planes`.
    last_resort : int
        The label of the plane that is offered everywhere, or -1.
    first, offered : int array
        The nodes that each plane is offered to, as in `LabelCosts`.
    samples : _NodeSamples
        The heights in each node.
    """
    cells, first_cell, xyz, weight, guess, hidden, cell_area, tolerance = samples
    cubed_scale = (ROBUST_LOSS_SCALE * tolerance) ** 3
    costs = np.zeros(len(offered))
    for label in range(len(planes)):
        a, b, c = planes[label, 0], planes[label, 1], planes[label, 2]
        lowest_cell, highest_cell = extent[label, 2], extent[label, 5]
        # The cosine of the slope turns a vertical residual into a distance to the plane.
        cosine = 1 / math.sqrt(1 + a * a + b * b)
        is_last_resort = label == last_resort
        surcharge = LAST_RESORT_PRICE if is_last_resort else UPRIGHT_PLANE_PRICE * (1 - cosine) ** 2

        for offer in range(first[label], first[label + 1]):
            node = offered[offer]
            cost = 0.0
            for slot in range(first_cell[node], first_cell[node + 1]):
                i = cells[slot]
                z = a * xyz[i, 0] + b * xyz[i, 1] + c
                # A tree only says that the roof is no higher than the tree.
                is_above_tree = hidden[i] and z > xyz[i, 2]
                evidence = ABOVE_VEGETATION_WEIGHT * cell_area if is_above_tree else weight[i]
                if evidence > 0:
                    cost += evidence * _robust_loss(abs(z - xyz[i, 2]) * cosine, cubed_scale)
                if weight[i] > 0 or is_last_resort:
                    cost += cell_area * surcharge
                if weight[i] < cell_area:
                    unmeasured = cell_area - weight[i]
                    cost += unmeasured * _prior_loss(z, guess[i], lowest_cell, highest_cell)
            costs[offer] = cost
    return costs


@subkernel
def _robust_loss(distance: float, cubed_scale: float) -> float:
    """Return a loss that is near 0 for an inlier and somewhat over 1 for an outlier."""
    tail = ROBUST_LOSS_TAIL_SLOPE * min(distance, ROBUST_LOSS_TAIL_END)
    return distance**3 / (distance**3 + cubed_scale) + tail


@subkernel
def _prior_loss(z: float, guess: float, lowest_cell: float, highest_cell: float) -> float:
    """Return the loss of a plane's height `z` where evidence is lacking.

    The plane should stay near the guessed height, and within the heights of its own cells.
    """
    # This term rises from 0 to 2 over the length of the robust loss's tail.
    off_guess = min(abs(z - guess) / ROBUST_LOSS_TAIL_END * 2, 2.0)
    overshoot = z - highest_cell - FREE_OVERSHOOT
    undershoot = lowest_cell - z - FREE_UNDERSHOOT
    out_of_range = max(overshoot, UNDERSHOOT_WEIGHT * undershoot, 0.0)
    return GUESSED_HEIGHT_WEIGHT * off_guess + min(out_of_range, 1.0)


@kernel
def _sum_volumes(
    planes: Floats2D, first: Ints1D, offered: Indices1D, samples: _NodeSamples, areas: Floats1D
) -> Floats:
    """Return the volume between plane and heights for each offer, given the cells' `areas` (n,).

    The last plane is the last resort. The heights are the field's guesses, which have no gaps.
    """
    volumes = np.zeros(len(offered))
    for label in range(len(planes)):
        a, b, c = planes[label, 0], planes[label, 1], planes[label, 2]
        surcharge = LAST_RESORT_PRICE if label == len(planes) - 1 else 0.0
        for offer in range(first[label], first[label + 1]):
            node = offered[offer]
            for slot in range(samples.first_cell[node], samples.first_cell[node + 1]):
                i = samples.cells[slot]
                z = a * samples.xyz[i, 0] + b * samples.xyz[i, 1] + c
                volumes[offer] += areas[i] * (abs(z - samples.guess[i]) + surcharge)
    return volumes
