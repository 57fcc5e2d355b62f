"""Let whole roofs and grown planes compete, and improve the best of each part by part."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import shapely

from dsmbuild.model import Floats
from dsmbuild.params import Params
from dsmbuild.roof.shapes.additions import Proposer
from dsmbuild.roof.shapes.blocks import BlockRoof
from dsmbuild.roof.shapes.grown import blocks_of
from dsmbuild.roof.shapes.objective import Candidate, Objective
from dsmbuild.roof.shapes.roof_types import annexes_of, whole_roofs
from dsmbuild.roof.shapes.samples import RoofSamples
from dsmbuild.roof.shapes.simplify import simplify
from dsmbuild.solid.plangraph import PlanGraph

#: Each round of ``repair.rounds`` may add this many parts.
PARTS_PER_ROUND = 4
#: A roof with a new part is simplified if it costs less than this much more than the one before.
MARGIN = 15.0
#: It must then cost this much less.
LEAST_GAIN = 0.5
#: No more parts are added after this much work, as `Objective` counts it.
MOST_WORK = 10_000_000


class Contender(NamedTuple):
    """One roof in the competition."""

    name: str
    misfit: float
    price: float


@dataclass(frozen=True)
class Competition:
    """The roof with the lowest cost, and the best of each kind that it was compared with."""

    winner: Candidate
    entries: list[Contender]


def select_best_roof(
    outline: shapely.Polygon,
    angles: Floats,
    grown: PlanGraph,
    evidence: RoofSamples,
    params: Params,
) -> Competition:
    """Find the roof of blocks that explains the evidence at the lowest cost."""
    objective = Objective(evidence, params.partition)
    found: dict[str, Candidate] = {}
    for name, roof in whole_roofs(outline, angles, evidence.xyz):
        candidate = objective.fit(roof)
        if name not in found or candidate.cost < found[name].cost:
            found[name] = candidate
    starts = [min(found, key=lambda name: found[name].cost)]
    blocks = blocks_of(grown, angles, evidence.xyz[:, :2], evidence.base)
    if blocks.blocks:
        found["grown planes"] = objective.fit(blocks)
        starts.insert(0, "grown planes")

    proposer = Proposer(objective, angles, annexes_of(outline))
    rounds = PARTS_PER_ROUND * params.repair.rounds
    for name in starts:
        found[f"{name}, improved"] = _improve(found[name], proposer, rounds)
    winner = min(found.values(), key=lambda candidate: candidate.cost)
    entries = [Contender(name, each.misfit, each.price) for name, each in found.items()]
    return Competition(winner, entries)


def _improve(start: Candidate, proposer: Proposer, rounds: int) -> Candidate:
    """Simplify a roof, and add one part in each round for as long as that lowers the cost."""
    objective = proposer.objective
    changes: set[Hashable] = set()
    patches: set[Hashable] = set()
    current = simplest = simplify(start, objective, changes)

    def with_part(roof: BlockRoof) -> tuple[Candidate, set[Hashable]]:
        trial, tried = objective.fit(roof), set(changes)
        if trial.cost < current.cost + MARGIN:
            trial = simplify(trial, objective, tried)
        return trial, tried

    for _ in range(rounds):
        roofs = proposer.additions(current, patches) if objective.work < MOST_WORK else []
        for trial, tried in map(with_part, roofs):
            if trial.cost < current.cost - LEAST_GAIN:
                current, changes = trial, tried
                break
        else:
            break
    # What was no gain before the parts were added may be one now.
    return current if current is simplest else simplify(current, objective, set())
