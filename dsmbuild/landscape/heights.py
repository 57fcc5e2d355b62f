"""A height for every object at each of its nodes: first by itself (2.3.1), and then beside the others (2.3.2).

It depends only on what is within `reach` of the node, so the squares on both sides of a seam agree on it.
"""

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dsmbuild.landform import LandClass
from dsmbuild.landscape.node_planes import local_heights
from dsmbuild.landscape.objects import MM, NOBODY, PAVED, RAISED
from dsmbuild.landscape.samples import CROWN, FOOT
from dsmbuild.model import Floats, Ints
from dsmbuild.params import LandscapeParams

FURTHER = 3  # times the radius: where points are looked for if there are none within it
LINK, FOCUS = (
    2.3,
    2.0,
)  # cells: between the neighbours in a segment, and to the points that weigh most
WALKABLE = (
    *PAVED,
    LandClass.TERRAIN,
    LandClass.VEGETATION,
)  # what a guess may take its height from
CLEARANCE = 1500  # mm at least from a road up to the underside of a deck
WIDEST_DECK = 50_000  # mm: what a deck hides may take its height from this far off

Node = tuple[int, int]
Nodes = Mapping[int, list[Node]]  # by owner
Heights = dict[Node, dict[int, int]]  # by owner


class Evidence(NamedTuple):
    kinds: Mapping[int, LandClass]
    levels: Mapping[int, float]  # of water bodies, and of the floors of buildings
    points: Mapping[int, Floats]  # as `own_points` gives them
    cell: float
    landmarks: (
        Floats  # (n, 3) on the ground, the nearest to any node, and all within `WIDEST_DECK` of one
    )


class Vote(NamedTuple):
    height: float
    owner: int
    kind: LandClass
    is_guess: bool = False  # from others' points
    ceiling: float = math.inf  # what it passes under


def reach(params: LandscapeParams, cell: float) -> float:
    """Thinning and the tests for spikes and crowns look further than the planes do."""
    return FURTHER * params.radius * MM + 3 * cell * (CROWN if params.canopy else 1) + FOOT


def node_heights(
    nodes: Nodes, covers: Mapping[int, Nodes], evidence: Evidence, params: LandscapeParams
) -> Heights:
    """`covers` are, by owner, those of its nodes that lie under each deck."""
    votes: dict[Node, list[Vote]] = defaultdict(list)
    for owner, its in nodes.items():
        kind, xy = evidence.kinds[owner], np.array(its, float)
        is_guess = np.isnan(z := _measured(owner, xy, evidence, params))
        ceilings = _ceilings(its, covers.get(owner, {}), evidence, params) - (
            CLEARANCE if kind == LandClass.ROAD else 0
        )
        z[is_guess] = _guessed(xy[is_guess], ceilings[is_guess], evidence, params)
        if kind == LandClass.STRUCTURE:  # a pier, which the deck hides
            is_pier = is_guess & np.isfinite(ceilings) & (ceilings > z)
            z[is_pier], is_guess[is_pier] = ceilings[is_pier], False
        for node, height, *doubts in zip(its, z.tolist(), is_guess.tolist(), ceilings.tolist()):
            votes[node].append(Vote(height, owner, kind, *doubts))
    return {
        node: reconciled(its, step=params.step * MM, canopy=params.canopy)
        for node, its in votes.items()
    }


def _measured(owner: int, xy: Floats, evidence: Evidence, params: LandscapeParams) -> Floats:
    """From its own points. NaN where it has too few."""
    if owner in evidence.levels:
        return np.full(len(xy), evidence.levels[owner], float)
    kind, radius, z = evidence.kinds[owner], params.radius * MM, np.full(len(xy), np.nan)
    own, is_canopy = (
        evidence.points.get(owner, np.zeros((0, 3))),
        kind == LandClass.FOREST and params.canopy,
    )
    link = 0.0 if is_canopy else LINK * evidence.cell
    stride = (
        float(radius) if kind in RAISED else 0.0
    )  # the points on a thin wall are too far apart to be neighbours
    focus = (
        radius if is_canopy or kind in RAISED else FOCUS * evidence.cell
    )  # few and noisy points need more
    for distance, fewest in ((radius, 1 if kind in RAISED else 3), (FURTHER * radius, 3)):
        z[np.isnan(z)] = local_heights(
            xy[np.isnan(z)], own, float(distance), link, stride, float(focus), fewest
        )
    return z


def _ceilings(
    nodes: list[Node], covers: Nodes, evidence: Evidence, params: LandscapeParams
) -> Floats:
    """The underside of the lowest deck over each node. It is infinite where no deck has been seen."""
    lowest: dict[Node, float] = defaultdict(lambda: math.inf)
    for deck, under in covers.items():
        for node, top in zip(under, _measured(deck, np.array(under, float), evidence, params)):
            lowest[node] = np.fmin(lowest[node], top - params.thickness * MM)
    return np.array([lowest[node] for node in nodes])


def _guessed(xy: Floats, ceilings: Floats, evidence: Evidence, params: LandscapeParams) -> Floats:
    """From anyone's ground nearby. Under a deck, that which is low enough to pass under it comes first."""
    z, ground, landmarks = np.full(len(xy), np.nan), evidence.points[NOBODY], evidence.landmarks
    cell = evidence.cell

    def look(places: Ints, points: Floats, marks: Floats) -> None:
        for distance in (params.radius * MM, FURTHER * params.radius * MM):
            z[places] = local_heights(
                xy[places], points, float(distance), LINK * cell, 0.0, FOCUS * cell, 1
            )
            places = places[np.isnan(z[places])]
        for k in places if len(marks) else ():
            z[k] = marks[np.square(marks[:, :2] - xy[k]).sum(axis=1).argmin(), 2]

    for k in np.flatnonzero(np.isfinite(ceilings)):
        is_near = np.hypot(*(landmarks[:, :2] - xy[k]).T) < WIDEST_DECK
        look(
            np.array([k]),
            ground[ground[:, 2] < ceilings[k]],
            landmarks[is_near & (landmarks[:, 2] < ceilings[k])],
        )
    look(np.flatnonzero(np.isnan(z)), ground, landmarks)
    return z


def reconciled(votes: list[Vote], *, step: float, canopy: bool = False) -> dict[int, int]:
    """The heights at one node. Those under `step` apart become one; any others will have a wall between them."""
    floors = [vote for vote in votes if vote.kind == LandClass.BUILDING and not vote.is_guess]
    others = [vote for vote in votes if vote not in floors]
    land = sorted(vote.height for vote in others if not vote.is_guess and vote.kind in WALKABLE)
    groups: list[list[Vote]] = []
    for vote in sorted(_guided(vote, land) for vote in others):
        if not groups or vote.height - groups[-1][-1].height >= step:
            groups.append([])
        groups[-1].append(vote)
    heights: dict[int, int] = {}
    for group in groups:
        best = min(map(_standing, group))
        prevailing = [vote.height for vote in group if _standing(vote) == best]
        shared = math.fsum(prevailing) / len(prevailing)
        heights |= {
            vote.owner: round(vote.height if _standing(vote) == 0 else shared) for vote in group
        }
    if (
        floors
    ):  # the ground goes on under a building, but never below its floor, where it would leave a gap
        tall = (*RAISED, LandClass.FOREST) if canopy else RAISED
        beside = min(
            (heights[vote.owner] for vote in others if vote.kind not in tall), default=-math.inf
        )
        under = max(beside, *(round(vote.height) for vote in floors))
        heights |= {vote.owner: int(under) for vote in floors}
    return heights


def _guided(vote: Vote, land: list[float]) -> Vote:
    """A guess makes no wall against what was measured, unless it passes under that."""
    land = [height for height in land if height < vote.ceiling or vote.height >= vote.ceiling]
    if not (vote.is_guess and land):
        return vote
    return vote._replace(height=min(land, key=lambda height: abs(height - vote.height)))


def _standing(vote: Vote) -> int:
    """The lowest prevails, since its height is the surest."""
    if vote.is_guess:
        return 4
    return (
        0
        if vote.kind == LandClass.WATER
        else 1
        if vote.kind in PAVED
        else 3
        if vote.kind in RAISED
        else 2
    )
