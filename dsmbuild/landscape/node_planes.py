"""Find an object's height at a node from the points around it (Vosselman et al., section 2.3.1).

The map is not exact, so some of the points near a border show the neighbour. The points around the
node are therefore split into smooth segments, and a plane is fitted to the largest segment only.
The height of that plane at the node is the result.
"""

import numpy as np

from dsmbuild.jit import kernel, subkernel
from dsmbuild.model import Floats, Floats2D, Ints

#: Two points of a smooth segment may differ by this many millimetres, on top of its slope.
SMOOTH_SEGMENT_NOISE = 80.0
#: Between neighbouring points, a smooth segment rises by at most this share of their distance.
MAX_SMOOTH_SEGMENT_GRADIENT = 0.5
#: Points that are too far apart to be neighbours are level if they rise by at most this share.
MAX_LEVEL_LINK_GRADIENT = 0.1
#: This many mm² keep the bonus of a point near the node far below the vote of a whole point.
SEGMENT_TIE_BREAK_AREA = 1e3
#: This ridge term keeps the plane nearly level where the points spread over less than 0.11 times
#: the weight radius, as points in a line do.
NODE_PLANE_REGULARISATION = 0.11**2
#: The height at a node lies at most this many millimetres beyond the heights of its segment.
MAX_NODE_EXTRAPOLATION = 250.0


@kernel
def local_heights(
    nodes: Floats2D,
    points: Floats2D,
    radius: float,
    link_distance: float,
    level_link_distance: float,
    weight_radius: float,
    min_points: int,
) -> Floats:
    """Return the height of a surface at some nodes. All lengths are in millimetres.

    Parameters
    ----------
    nodes : (n, 2) array
        The x and y of the nodes.
    points : (m, 3) array
        The points on the surface, sorted by x.
    radius : float
        The points within this distance of a node are used.
    link_distance : float
        Points within this distance of each other are neighbours. With 0, the points are not split
        into segments.
    level_link_distance : float
        Points within this distance are in one segment too, if they are level with each other.
    weight_radius : float
        The points within about this distance of a node weigh most in its plane.
    min_points : int
        The number of points that a node needs within the `radius`.

    Returns
    -------
    (n,) array
        The heights, with NaN at the nodes that have too few points.
    """
    heights = np.full(len(nodes), np.nan)
    starts = np.searchsorted(points[:, 0], nodes[:, 0] - radius)
    stops = np.searchsorted(points[:, 0], nodes[:, 0] + radius)
    # The first `count` rows hold the points around one node, with x and y relative to that node.
    near = np.empty((len(points), 3))
    for node in range(len(nodes)):
        count = 0
        for point in range(starts[node], stops[node]):
            x = points[point, 0] - nodes[node, 0]
            y = points[point, 1] - nodes[node, 1]
            if x * x + y * y <= radius * radius:
                near[count, 0] = x
                near[count, 1] = y
                near[count, 2] = points[point, 2]
                count += 1
        if count < min_points:
            continue
        if link_distance > 0:
            parents = _link_segments(near, count, link_distance, level_link_distance)
            count = _keep_largest_segment(near, parents)
        heights[node] = _plane_height_at_origin(near, count, weight_radius)
    return heights


@subkernel
def _link_segments(
    near: Floats, count: int, link_distance: float, level_link_distance: float
) -> Ints:
    """Join the first `count` points, which are sorted by x, into smooth segments.

    The result is a union-find forest: the parent of each point, with one root per segment.
    """
    parents = np.arange(count)
    max_distance = max(link_distance, level_link_distance)
    for i in range(count):
        for j in range(i + 1, count):
            dx = near[j, 0] - near[i, 0]
            if dx > max_distance:
                break
            dy = near[j, 1] - near[i, 1]
            squared_distance = dx * dx + dy * dy
            if squared_distance > max_distance * max_distance:
                continue
            are_neighbours = squared_distance <= link_distance * link_distance
            gradient = MAX_SMOOTH_SEGMENT_GRADIENT if are_neighbours else MAX_LEVEL_LINK_GRADIENT
            max_rise = SMOOTH_SEGMENT_NOISE + gradient * np.sqrt(squared_distance)
            if abs(near[j, 2] - near[i, 2]) <= max_rise:
                root = _find_root(parents, i)
                parents[_find_root(parents, j)] = root
    return parents


@subkernel
def _find_root(parents: Ints, point: int) -> int:
    """Return the root of a point's segment, and shorten the path to it on the way."""
    while parents[point] != point:
        parents[point] = parents[parents[point]]
        point = parents[point]
    return point


@subkernel
def _keep_largest_segment(near: Floats, parents: Ints) -> int:
    """Move the points of the largest segment to the front of `near`, and return their number.

    Of two segments with as many points, the one nearer to the origin wins.
    """
    sizes = np.zeros(len(parents))
    largest = 0
    for point in range(len(parents)):
        root = _find_root(parents, point)
        nearness_bonus = 1 / (SEGMENT_TIE_BREAK_AREA + near[point, 0] ** 2 + near[point, 1] ** 2)
        sizes[root] += 1 + nearness_bonus
        if sizes[root] > sizes[largest]:
            largest = root

    count = 0
    for point in range(len(parents)):
        if _find_root(parents, point) == largest:
            for axis in range(3):
                near[count, axis] = near[point, axis]
            count += 1
    return count


@subkernel
def _plane_height_at_origin(near: Floats, count: int, weight_radius: float) -> float:
    """Fit a plane to the first `count` points, and return its height at x = y = 0.

    The fit is by weighted least squares. The nearest points weigh most, since a surface is a plane
    only locally.
    """
    total_weight = 0.0
    sum_x = sum_y = sum_z = 0.0
    sum_xx = sum_xy = sum_yy = sum_xz = sum_yz = 0.0
    lowest = np.inf
    highest = -np.inf
    for point in range(count):
        x = near[point, 0] / weight_radius
        y = near[point, 1] / weight_radius
        z = near[point, 2]
        weight = 1 / (1 + x * x + y * y) ** 3
        total_weight += weight
        sum_x += weight * x
        sum_y += weight * y
        sum_z += weight * z
        sum_xx += weight * x * x
        sum_xy += weight * x * y
        sum_yy += weight * y * y
        sum_xz += weight * x * z
        sum_yz += weight * y * z
        lowest = min(lowest, z)
        highest = max(highest, z)

    mean_x = sum_x / total_weight
    mean_y = sum_y / total_weight
    mean_z = sum_z / total_weight
    var_x = sum_xx / total_weight - mean_x * mean_x + NODE_PLANE_REGULARISATION
    var_y = sum_yy / total_weight - mean_y * mean_y + NODE_PLANE_REGULARISATION
    cov_xy = sum_xy / total_weight - mean_x * mean_y
    cov_xz = sum_xz / total_weight - mean_x * mean_z
    cov_yz = sum_yz / total_weight - mean_y * mean_z

    # By Cramer's rule, the plane's gradient is these numerators over the determinant.
    determinant = var_x * var_y - cov_xy * cov_xy
    numerator_x = cov_xz * var_y - cov_yz * cov_xy
    numerator_y = cov_yz * var_x - cov_xz * cov_xy
    height = mean_z - (mean_x * numerator_x + mean_y * numerator_y) / determinant
    return min(max(height, lowest - MAX_NODE_EXTRAPOLATION), highest + MAX_NODE_EXTRAPOLATION)
