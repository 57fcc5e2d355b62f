"""Let whole roofs compete with the grown planes, and improve the best of each part by part.

Every roof type is fitted to the samples. The best of them and the roof of grown planes are then
each improved by a greedy search, which simplifies the roof and adds one part at a time for as long
as the cost falls. The roof with the lowest cost wins.
"""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import shapely

from dsmbuild.model import Floats
from dsmbuild.params import Params
from dsmbuild.roof.shapes.additions import PartProposer
from dsmbuild.roof.shapes.blocks import BlockRoof
from dsmbuild.roof.shapes.grown import plan_to_block_roof
from dsmbuild.roof.shapes.objective import FittedRoof, RoofObjective
from dsmbuild.roof.shapes.roof_types import propose_whole_roofs
from dsmbuild.roof.shapes.samples import RoofSamples
from dsmbuild.roof.shapes.simplify import simplify_roof
from dsmbuild.roof.shapes.wings import find_annexes
from dsmbuild.solid.plangraph import PlanGraph

#: Each round of ``repair.rounds`` allows this many added parts.
PARTS_PER_REPAIR_ROUND = 4
#: A roof with a new part is worth simplifying if its cost has risen by less than this.
MAX_COST_RISE_TO_SIMPLIFY = 15.0
#: The new part is kept if the cost has then fallen by more than this.
MIN_NEW_PART_GAIN = 0.5
#: An improved roof is simplified once more only if its cost is within this much of the best.
MAX_DEFICIT_TO_SIMPLIFY = 30.0
#: No more parts are added after this much `RoofObjective.work`.
MAX_ROOF_SEARCH_WORK = 10_000_000


class Contender(NamedTuple):
    """The name of one roof in the competition, and the two terms of its cost."""

    name: str
    misfit: float
    price: float


@dataclass(frozen=True)
class Competition:
    """The roof with the lowest cost, and the best roof of each type that took part."""

    winner: FittedRoof
    entries: list[Contender]


def select_best_roof(
    outline: shapely.Polygon,
    angles: Floats,
    grown: PlanGraph,
    evidence: RoofSamples,
    params: Params,
) -> Competition:
    """Find the roof of blocks that explains the heights inside an outline at the lowest cost.

    Parameters
    ----------
    outline : shapely.Polygon
        The outline in metres.
    angles : (k,) array
        Its box angles in radians, the main one first.
    grown : PlanGraph
        The roof plan of the grown planes.
    evidence : RoofSamples
        The heights inside the outline.
    params : Params
        ``partition`` scales the prices, and ``repair.rounds`` limits the number of added parts.

    Returns
    -------
    Competition
    """
    objective = RoofObjective(evidence, params.partition)
    best_by_name: dict[str, FittedRoof] = {}
    for name, roof in propose_whole_roofs(outline, angles, evidence.xyz):
        fitted = objective.fit(roof)
        if name not in best_by_name or fitted.cost < best_by_name[name].cost:
            best_by_name[name] = fitted
    names_to_improve = [min(best_by_name, key=lambda name: best_by_name[name].cost)]

    grown_roof = plan_to_block_roof(grown, angles, evidence.xy, evidence.base)
    if grown_roof.blocks:
        best_by_name["grown planes"] = objective.fit(grown_roof)
        names_to_improve.insert(0, "grown planes")

    proposer = PartProposer(objective, angles, find_annexes(outline))
    max_parts = PARTS_PER_REPAIR_ROUND * params.repair.rounds
    starts = [best_by_name[name] for name in names_to_improve]
    for name, fitted in zip(names_to_improve, _improve_roofs(starts, proposer, max_parts)):
        best_by_name[f"{name}, improved"] = fitted

    winner = min(best_by_name.values(), key=lambda fitted: fitted.cost)
    entries = [Contender(name, best.misfit, best.price) for name, best in best_by_name.items()]
    return Competition(winner, entries)


def _improve_roofs(
    starts: list[FittedRoof], proposer: PartProposer, max_parts: int
) -> list[FittedRoof]:
    """Simplify each of some roofs and add parts to it, and simplify again those that may win."""
    objective = proposer.objective
    improved = []
    extended_indices = []
    for index, start in enumerate(starts):
        tried_changes: set[Hashable] = set()
        simplified = simplify_roof(start, objective, tried_changes)
        extended = _add_parts(simplified, proposer, max_parts, tried_changes)
        improved.append(extended)
        if extended is not simplified:
            extended_indices.append(index)

    # A change that gained nothing before the parts were added may gain something with them.
    max_cost = min(roof.cost for roof in improved) + MAX_DEFICIT_TO_SIMPLIFY
    for index in extended_indices:
        if improved[index].cost < max_cost:
            improved[index] = simplify_roof(improved[index], objective, set())
    return improved


def _add_parts(
    current: FittedRoof, proposer: PartProposer, max_parts: int, tried_changes: set[Hashable]
) -> FittedRoof:
    """Add one part at a time to a roof, for as long as that lowers the cost."""
    objective = proposer.objective
    tried_patches: set[Hashable] = set()
    for _ in range(max_parts):
        if objective.work >= MAX_ROOF_SEARCH_WORK:
            break
        proposals = proposer.propose(current, tried_patches)
        improvement = _first_improvement(proposals, current, objective, tried_changes)
        if improvement is None:
            break
        current, tried_changes = improvement
    return current


def _first_improvement(
    proposals: Iterable[BlockRoof],
    current: FittedRoof,
    objective: RoofObjective,
    tried_changes: set[Hashable],
) -> tuple[FittedRoof, set[Hashable]] | None:
    """Return the first proposal that beats the current roof, and the changes tried up to it."""
    for proposal in proposals:
        trial = objective.fit(proposal)
        # The changes that were tried on a rejected proposal remain open for the next one.
        tried_on_trial = set(tried_changes)
        if trial.cost < current.cost + MAX_COST_RISE_TO_SIMPLIFY:
            trial = simplify_roof(trial, objective, tried_on_trial)
        if trial.cost < current.cost - MIN_NEW_PART_GAIN:
            return trial, tried_on_trial
    return None
