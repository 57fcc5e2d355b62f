"""Find the height of every object at each of its nodes (Vosselman et al., section 2.3).

First each object gets its own estimate at each node (section 2.3.1). It is *measured* if it comes
from the object's own points, and *guessed* if it comes from any ground nearby. Then the estimates
of the objects that meet at a node are merged (section 2.3.2).

The result at a node depends only on what lies within `influence_radius` of it, so the squares on
both sides of a seam agree.
"""

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dsmbuild.landform import LandClass
from dsmbuild.landscape.node_planes import local_heights
from dsmbuild.landscape.objects import MM_PER_METRE, PAVED_KINDS, RAISED_KINDS, MapNode
from dsmbuild.landscape.samples import CANOPY_CELL_FACTOR, CROWN_GROUND_RADIUS, SPIKE_WINDOW_RADIUS
from dsmbuild.model import Floats
from dsmbuild.params import LandscapeParams

#: A node without points within the radius looks this many times as far.
WIDE_SEARCH_FACTOR = 3
#: A measured height needs this many points, which is what a plane takes.
MIN_NODE_POINTS = 3
#: Points up to this many cells apart are neighbours in a smooth segment.
SEGMENT_LINK_CELLS = 2.3
#: The points within this many cells of a node weigh most in its plane.
NODE_WEIGHT_CELLS = 2.0
#: A road passes at least this many millimetres below the underside of a deck.
MIN_UNDERPASS_HEADROOM = 1500
#: An object that a deck hides may take its height from ground this many millimetres away.
MAX_DISTANCE_UNDER_DECK = 50_000
#: A guessed height may be replaced by the measured height of a neighbour of these classes.
WALKABLE_KINDS = (*PAVED_KINDS, LandClass.TERRAIN, LandClass.VEGETATION)

NodesByOwner = Mapping[int, list[MapNode]]
#: For each node, the height in whole millimetres of each owner that has that node.
NodeHeights = dict[MapNode, dict[int, int]]


class LiftInputs(NamedTuple):
    """What the heights in one square are found from. All lengths are in millimetres.

    Attributes
    ----------
    kinds : mapping
        The class of each owner.
    fixed_heights : mapping
        The level of each water body and the floor of each building, by owner.
    own_points : mapping of (n, 3) arrays
        The thinned points of each owner, sorted by x.
    ground : (n, 3) array
        The thinned ground points of all owners, sorted by x.
    sparse_ground : (n, 3) array
        Ground points for nodes that are far from any other. They include the nearest to each node,
        and all within `MAX_DISTANCE_UNDER_DECK` of it.
    cell : float
        The width of the cells in which the points were thinned.
    """

    kinds: Mapping[int, LandClass]
    fixed_heights: Mapping[int, float]
    own_points: Mapping[int, Floats]
    ground: Floats
    sparse_ground: Floats
    cell: float


class HeightEstimate(NamedTuple):
    """The height of one object at one node, before it is merged with those of its neighbours.

    Attributes
    ----------
    height : float
        The height in millimetres.
    owner : int
        The number of the object.
    kind : LandClass
        The class of the object.
    is_guess : bool
        Whether the height comes from the points of other objects.
    ceiling : float
        The height that the object must stay below to pass under a deck. It is infinite in the open.
    """

    height: float
    owner: int
    kind: LandClass
    is_guess: bool = False
    ceiling: float = math.inf


def influence_radius(params: LandscapeParams, cell: float) -> float:
    """Return the distance in millimetres within which points can change a node's height.

    Thinning and the tests for spikes and crowns look further than the planes do.
    """
    plane_radius = WIDE_SEARCH_FACTOR * params.radius * MM_PER_METRE
    spike_radius = (SPIKE_WINDOW_RADIUS + 1) * cell
    if params.canopy:
        spike_radius *= CANOPY_CELL_FACTOR
    return plane_radius + spike_radius + CROWN_GROUND_RADIUS


def node_heights(
    nodes: NodesByOwner,
    covered_nodes: Mapping[int, NodesByOwner],
    inputs: LiftInputs,
    params: LandscapeParams,
) -> NodeHeights:
    """Find the final height of each object at each of its nodes.

    Parameters
    ----------
    nodes : mapping
        The nodes of each owner.
    covered_nodes : mapping
        ``covered_nodes[owner][deck_owner]`` lists the nodes of an object that lie under a deck.
    inputs : LiftInputs
        The points and the fixed heights.
    params : LandscapeParams
        The parameters.

    Returns
    -------
    dict
        For each node, the height in whole millimetres by owner.
    """
    estimates_by_node: dict[MapNode, list[HeightEstimate]] = defaultdict(list)
    for owner, own_nodes in nodes.items():
        ceilings = _deck_undersides(own_nodes, covered_nodes.get(owner, {}), inputs, params)
        estimates = _estimate_heights(owner, np.array(own_nodes, float), ceilings, inputs, params)
        for node, estimate in zip(own_nodes, estimates):
            estimates_by_node[node].append(estimate)

    step = params.step * MM_PER_METRE
    return {
        node: merge_estimates(estimates, step=step, canopy=params.canopy)
        for node, estimates in estimates_by_node.items()
    }


def _deck_undersides(
    nodes: list[MapNode], nodes_by_deck: NodesByOwner, inputs: LiftInputs, params: LandscapeParams
) -> Floats:
    """Return the height of the underside of the lowest deck over each node.

    It is infinite at a node without a deck, and under a deck that has no points.
    """
    lowest = dict.fromkeys(nodes, math.inf)
    for deck_owner, covered in nodes_by_deck.items():
        tops = _measure_heights(deck_owner, np.array(covered, float), inputs, params)
        for node, top in zip(covered, tops):
            lowest[node] = np.fmin(lowest[node], top - params.thickness * MM_PER_METRE)
    return np.array([lowest[node] for node in nodes])


def _estimate_heights(
    owner: int, xy: Floats, ceilings: Floats, inputs: LiftInputs, params: LandscapeParams
) -> list[HeightEstimate]:
    """Estimate an object's height at some nodes, given the underside of any deck over each."""
    kind = inputs.kinds[owner]
    if kind == LandClass.ROAD:
        ceilings = ceilings - MIN_UNDERPASS_HEADROOM

    z = _measure_heights(owner, xy, inputs, params)
    is_guess = np.isnan(z)
    z[is_guess] = _guess_heights(xy[is_guess], ceilings[is_guess], inputs, params)

    # A structure that a deck hides is a pier, and rises to that deck.
    if kind == LandClass.STRUCTURE:
        is_pier = is_guess & np.isfinite(ceilings) & (ceilings > z)
        z[is_pier] = ceilings[is_pier]
        is_guess[is_pier] = False

    return [
        HeightEstimate(height, owner, kind, is_guess=guessed, ceiling=ceiling)
        for height, guessed, ceiling in zip(z.tolist(), is_guess.tolist(), ceilings.tolist())
    ]


def _measure_heights(owner: int, xy: Floats, inputs: LiftInputs, params: LandscapeParams) -> Floats:
    """Return an object's heights at some nodes from its own points, or NaN where it has too few."""
    if owner in inputs.fixed_heights:
        return np.full(len(xy), inputs.fixed_heights[owner], float)

    radius = float(params.radius * MM_PER_METRE)
    link_distance = SEGMENT_LINK_CELLS * inputs.cell
    level_link_distance = 0.0
    weight_radius = NODE_WEIGHT_CELLS * inputs.cell
    min_near_points = MIN_NODE_POINTS
    kind = inputs.kinds[owner]
    if kind in RAISED_KINDS:
        # The points on a thin wall are few, and too far apart to be neighbours.
        level_link_distance = radius
        weight_radius = radius
        min_near_points = 1
    elif kind == LandClass.FOREST and params.canopy:
        # Treetops are few and noisy, and form no smooth segments.
        link_distance = 0.0
        weight_radius = radius

    points = inputs.own_points.get(owner, np.zeros((0, 3)))
    z = np.full(len(xy), np.nan)
    searches = ((radius, min_near_points), (WIDE_SEARCH_FACTOR * radius, MIN_NODE_POINTS))
    for search_radius, min_points in searches:
        is_missing = np.isnan(z)
        z[is_missing] = local_heights(
            xy[is_missing],
            points,
            radius=search_radius,
            link_distance=link_distance,
            level_link_distance=level_link_distance,
            weight_radius=weight_radius,
            min_points=min_points,
        )
    return z


def _guess_heights(
    xy: Floats, ceilings: Floats, inputs: LiftInputs, params: LandscapeParams
) -> Floats:
    """Return heights at some nodes from the ground points of any object nearby.

    A node under a deck first tries the ground points that are low enough to pass under that deck.
    """
    ground, sparse_ground = inputs.ground, inputs.sparse_ground
    z = np.full(len(xy), np.nan)
    for node in np.flatnonzero(np.isfinite(ceilings)):
        dx, dy = (sparse_ground[:, :2] - xy[node]).T
        is_near = np.hypot(dx, dy) < MAX_DISTANCE_UNDER_DECK
        below_deck = inputs._replace(
            ground=ground[ground[:, 2] < ceilings[node]],
            sparse_ground=sparse_ground[is_near & (sparse_ground[:, 2] < ceilings[node])],
        )
        z[[node]] = _ground_heights(xy[[node]], below_deck, params)

    is_missing = np.isnan(z)
    z[is_missing] = _ground_heights(xy[is_missing], inputs, params)
    return z


def _ground_heights(xy: Floats, inputs: LiftInputs, params: LandscapeParams) -> Floats:
    """Return the height of the ground at some nodes, or NaN if there is no ground at all.

    A node that is too far from the ground points for a plane takes the nearest sparse point.
    """
    z = np.full(len(xy), np.nan)
    for radius_metres in (params.radius, WIDE_SEARCH_FACTOR * params.radius):
        is_missing = np.isnan(z)
        z[is_missing] = local_heights(
            xy[is_missing],
            inputs.ground,
            radius=float(radius_metres * MM_PER_METRE),
            link_distance=SEGMENT_LINK_CELLS * inputs.cell,
            level_link_distance=0.0,
            weight_radius=NODE_WEIGHT_CELLS * inputs.cell,
            min_points=1,
        )

    if len(inputs.sparse_ground):
        for node in np.flatnonzero(np.isnan(z)):
            squared_distances = np.square(inputs.sparse_ground[:, :2] - xy[node]).sum(axis=1)
            z[node] = inputs.sparse_ground[squared_distances.argmin(), 2]
    return z


def merge_estimates(
    estimates: list[HeightEstimate], *, step: float, canopy: bool = False
) -> dict[int, int]:
    """Settle the heights of the objects that meet at one node.

    Parameters
    ----------
    estimates : list of HeightEstimate
        The estimate of each object at the node.
    step : float
        Heights that are less than this many millimetres apart become one. Any others will have a
        wall between them.
    canopy : bool
        Whether the height of a forest is that of its treetops.

    Returns
    -------
    dict
        The height in whole millimetres by owner.
    """
    floors = [estimate for estimate in estimates if _is_floor(estimate)]
    surfaces = [estimate for estimate in estimates if not _is_floor(estimate)]

    heights: dict[int, int] = {}
    for group in _group_by_height(_snap_guesses(surfaces), step):
        heights |= _merge_group(group)

    # The ground goes on under a building, but never below its floor, where it would leave a gap.
    if floors:
        tall_kinds = (*RAISED_KINDS, LandClass.FOREST) if canopy else RAISED_KINDS
        beside = [heights[surface.owner] for surface in surfaces if surface.kind not in tall_kinds]
        highest_floor = max(round(floor.height) for floor in floors)
        site_height = max(highest_floor, min(beside, default=highest_floor))
        heights |= {floor.owner: site_height for floor in floors}
    return heights


def _is_floor(estimate: HeightEstimate) -> bool:
    """Return whether an estimate is the floor of a building that was built."""
    return estimate.kind == LandClass.BUILDING and not estimate.is_guess


def _snap_guesses(estimates: list[HeightEstimate]) -> list[HeightEstimate]:
    """Move each guess to the nearest measured height at its node, so that it makes no wall."""
    measured = sorted(
        estimate.height
        for estimate in estimates
        if not estimate.is_guess and estimate.kind in WALKABLE_KINDS
    )
    return [_snap(estimate, measured) if estimate.is_guess else estimate for estimate in estimates]


def _snap(guess: HeightEstimate, heights: list[float]) -> HeightEstimate:
    """Move a guess to the nearest of some heights. One that passes under a deck stays under it."""
    if guess.height < guess.ceiling:
        heights = [height for height in heights if height < guess.ceiling]
    nearest = min(heights, key=lambda height: abs(height - guess.height), default=guess.height)
    return guess._replace(height=nearest)


def _group_by_height(estimates: list[HeightEstimate], step: float) -> list[list[HeightEstimate]]:
    """Sort estimates by height, and split them wherever two are `step` or more apart."""
    groups: list[list[HeightEstimate]] = []
    for estimate in sorted(estimates):
        if not groups or estimate.height - groups[-1][-1].height >= step:
            groups.append([])
        groups[-1].append(estimate)
    return groups


def _merge_group(group: list[HeightEstimate]) -> dict[int, int]:
    """Give all owners in a group the mean of its most reliable estimates."""
    best_rank = min(_reliability_rank(estimate) for estimate in group)
    reliable = [estimate.height for estimate in group if _reliability_rank(estimate) == best_rank]
    mean = math.fsum(reliable) / len(reliable)

    heights = {}
    for estimate in group:
        # Each water body stays exactly level, even beside another one.
        is_water_level = estimate.kind == LandClass.WATER and not estimate.is_guess
        heights[estimate.owner] = round(estimate.height if is_water_level else mean)
    return heights


def _reliability_rank(estimate: HeightEstimate) -> int:
    """Rank an estimate from 0, the most reliable: water, roads, terrain, walls and then guesses."""
    if estimate.is_guess:
        return 4
    if estimate.kind == LandClass.WATER:
        return 0
    if estimate.kind in PAVED_KINDS:
        return 1
    if estimate.kind in RAISED_KINDS:
        return 3
    return 2
