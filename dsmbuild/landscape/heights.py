"""A height for every object at each of its nodes: first by itself (2.3.1), and then beside the others (2.3.2).

It depends only on what is within `reach` of the node, so the squares on both sides of a seam agree on it.
"""

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dsmbuild.landscape.objects import MM, NOBODY, PAVED, RAISED, Kind
from dsmbuild.landscape.planes import local_heights
from dsmbuild.landscape.samples import CROWN, FOOT
from dsmbuild.model import Floats
from dsmbuild.params import LandscapeParams

FURTHER = 3  # times the radius: where points are looked for if there are none within it
LINK, FOCUS = 2.3, 2.0  # cells: between the neighbours in a segment, and to the points that weigh most
WALKABLE = (*PAVED, Kind.TERRAIN, Kind.VEGETATION)  # what a guess may take its height from

Node = tuple[int, int]
Heights = dict[Node, dict[int, int]]  # by owner


class Evidence(NamedTuple):
    kinds: Mapping[int, Kind]
    levels: Mapping[int, float]  # of water bodies, and of the floors of buildings
    points: Mapping[int, Floats]  # as `own_points` gives them
    cell: float
    landmarks: Floats  # (n, 3) on the ground, among them the nearest to any node, however far that is


class Vote(NamedTuple):
    height: float
    owner: int
    kind: Kind
    is_guess: bool = False  # from others' points


def reach(params: LandscapeParams, cell: float) -> float:
    """Thinning and the tests for spikes and crowns look further than the planes do."""
    return FURTHER * params.radius * MM + 3 * cell * (CROWN if params.canopy else 1) + FOOT


def node_heights(nodes: Mapping[int, list[Node]], evidence: Evidence, params: LandscapeParams) -> Heights:
    """`nodes` are those of each owner."""
    votes: dict[Node, list[Vote]] = defaultdict(list)
    for owner, its in nodes.items():
        for node, height, is_guess in zip(its, *_own_heights(owner, np.array(its, float), evidence, params)):
            votes[node].append(Vote(height, owner, evidence.kinds[owner], is_guess))
    return {node: reconciled(its, step=params.step * MM) for node, its in votes.items()}


def _own_heights(owner: int, xy: Floats, evidence: Evidence, params: LandscapeParams) -> tuple[list[float], list[bool]]:
    if owner in evidence.levels:
        return [evidence.levels[owner]] * len(xy), [False] * len(xy)
    kind, radius, z = evidence.kinds[owner], params.radius * MM, np.full(len(xy), np.nan)
    own, is_canopy = evidence.points.get(owner, np.zeros((0, 3))), kind == Kind.FOREST and params.canopy

    def look(points: Floats, distance: float, fewest: int, is_rough: bool = False) -> None:
        link, unknown = 0.0 if is_rough else LINK * evidence.cell, np.isnan(z)
        focus = radius if is_rough or kind in RAISED else FOCUS * evidence.cell  # few and noisy points need more
        z[unknown] = local_heights(xy[unknown], points, float(distance), link, float(focus), fewest)

    look(own, radius, 1 if kind in RAISED else 3, is_canopy)
    look(own, FURTHER * radius, 3, is_canopy)
    is_guess = np.isnan(z)
    for distance in (radius, FURTHER * radius):
        look(evidence.points[NOBODY], distance, 1)
    for k in np.flatnonzero(np.isnan(z)):
        z[k] = evidence.landmarks[np.square(evidence.landmarks[:, :2] - xy[k]).sum(axis=1).argmin(), 2]
    return z.tolist(), is_guess.tolist()


def reconciled(votes: list[Vote], *, step: float) -> dict[int, int]:
    """The heights at one node. Those under `step` apart become one; any others will have a wall between them."""
    floors = [vote for vote in votes if vote.kind == Kind.BUILDING and not vote.is_guess]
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
        heights |= {vote.owner: round(vote.height if _standing(vote) == 0 else shared) for vote in group}
    if floors:  # the ground goes on under a building, but never below its floor, where it would leave a gap
        under = max(*(round(vote.height) for vote in floors), min(heights.values(), default=-math.inf))
        heights |= {vote.owner: int(under) for vote in floors}
    return heights


def _guided(vote: Vote, land: list[float]) -> Vote:
    """A guess makes no wall against what was measured."""
    if not (vote.is_guess and land):
        return vote
    return vote._replace(height=min(land, key=lambda height: abs(height - vote.height)))


def _standing(vote: Vote) -> int:
    """The lowest prevails, since its height is the surest."""
    if vote.is_guess:
        return 4
    return 0 if vote.kind == Kind.WATER else 1 if vote.kind in PAVED else 3 if vote.kind in RAISED else 2
