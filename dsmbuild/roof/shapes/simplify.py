"""Make a roof simpler and more regular, wherever that lowers its cost.

This is a greedy local search. `_changes` lists small changes to the roof: a part is removed, two
parameters are tied together, or a tied one is set free. Each changed roof is fitted again. The
first that costs no more is kept, and the list is then made anew.
"""

import math
from collections.abc import Callable, Hashable, Iterator
from functools import partial
from itertools import combinations
from operator import sub

import numpy as np

from dsmbuild.jit import kernel
from dsmbuild.model import Floats, Floats2D, Mask
from dsmbuild.roof.shapes.blocks import (
    CUT,
    ZERO_SLOT,
    BlockFace,
    BlockRoof,
    BlockRoofBuilder,
    RoofBlock,
    face_on_line,
)
from dsmbuild.roof.shapes.objective import FittedRoof, RoofObjective
from dsmbuild.roof.shapes.rectangles import Rectangle, fit_level_top
from dsmbuild.roof.shapes.samples import RoofSamples

#: A changed roof is fitted in at most this many steps, since it starts close to a fitted one.
CHANGED_ROOF_FIT_STEPS = 3
#: A change is given up if it has added more misfit than this after one step.
MAX_CHANGE_MISFIT_RISE = 30.0
#: It is given up before that step if it has added this many times as much.
UNFITTED_CHANGE_RISE_FACTOR = 3.0
#: Costs that differ by less than this are equal, and then the change is kept.
EQUAL_COST_TOLERANCE = 1e-6

#: Two pitches that differ by less than this share may be tied together.
MAX_TIED_PITCH_SHARE = 0.35
#: Two slopes may be one plane if their gradients differ by less than this many metres per metre.
MAX_TIED_GRADIENT_GAP = 0.25
#: Their heights must also differ by less than this many metres.
MAX_TIED_HEIGHT_GAP = 0.4
#: A slope that rises by less than this many metres per metre may be level.
MAX_PITCH_TO_LEVEL = 0.35
#: A slope of fewer m² than this may be a blurred wall beside a terrace.
MAX_BLURRED_WALL_AREA = 15.0
#: That terrace starts at this quantile of the slope's heights, since the blur lifts the rest.
TERRACE_HEIGHT_QUANTILE = 0.25
#: A wall may be in line with another, or with a side of the outline, within this many metres.
MAX_TIED_WALL_GAP = 0.6
#: A side of the outline is parallel to a wall if the sine of their angle is less than this.
MAX_TIED_WALL_SINE = 0.03
#: Two walls face the same way if their unit normals differ by less than this.
EQUAL_NORMAL_TOLERANCE = 1e-6
#: No more changes are tried after this much `RoofObjective.work`, which bounds the time for a roof.
MAX_SIMPLIFYING_WORK = 200_000_000

#: A key under which a change is tried only once, and a function that builds the changed roof. Most
#: changes have been tried before, so their roofs are never built.
RoofChange = tuple[Hashable, Callable[[], BlockRoof]]


def simplify_roof(
    current: FittedRoof, objective: RoofObjective, tried: set[Hashable]
) -> FittedRoof:
    """Make changes to a roof until none lowers its cost.

    A change whose key is in `tried` is skipped, and the key of every other one is added to it.
    """
    while (changed := _first_good_change(current, objective, tried)) is not None:
        current = changed
    return current


def _first_good_change(
    current: FittedRoof, objective: RoofObjective, tried: set[Hashable]
) -> FittedRoof | None:
    """Return the roof after the first new change that does not raise its cost, if there is one."""
    allowance = MAX_CHANGE_MISFIT_RISE * max(objective.prices.slope_factor, 1)
    misfit = float(current.misfits.sum())
    hopeless = misfit + UNFITTED_CHANGE_RISE_FACTOR * allowance, misfit + allowance
    for key, build_roof in _changes(current, objective):
        if objective.work >= MAX_SIMPLIFYING_WORK:
            break
        if key in tried:
            continue
        tried.add(key)
        roof = build_roof()
        if not roof.blocks:
            continue
        trial = objective.refit(roof, CHANGED_ROOF_FIT_STEPS, hopeless)
        if trial is not None and trial.cost <= current.cost + EQUAL_COST_TOLERANCE:
            return trial
    return None


def _changes(current: FittedRoof, objective: RoofObjective) -> Iterator[RoofChange]:
    """Yield all changes to a roof. Within each kind, those to the smallest parts come first."""
    roof = current.roof
    evidence = objective.evidence
    influence = dict.fromkeys(roof.faces, 0.0)
    for face, amount in zip(roof.faces, current.influence.tolist()):
        influence[face] += amount
    slopes = sorted(roof.slopes(), key=lambda slope: influence[slope])
    blocks = sorted(roof.blocks, key=lambda block: sum(influence[slope] for slope in block.slopes))
    all_but_largest_slope = slopes[:-1]

    yield from _removals(roof, blocks, all_but_largest_slope)
    yield from _wall_changes(roof, evidence.sides)
    yield from _wall_ties(roof)
    yield from _slope_snaps(current, slopes, objective)
    yield from _slope_ties(current, slopes, evidence)
    yield from _slope_releases(roof, slopes)
    yield from _terraces(current, all_but_largest_slope, evidence)


def _removals(
    roof: BlockRoof, blocks: list[RoofBlock], slopes: list[BlockFace]
) -> Iterator[RoofChange]:
    """Yield the removal of each of some blocks, and then of each of some slopes."""
    for block in blocks:
        # A block with one slope that no other block shares goes when that slope is removed.
        if len(block.slopes) > 1 or roof.faces.count(block.slopes[0]) > 1:
            remaining = [kept for kept in roof.blocks if kept != block]
            yield ("remove block", block), partial(roof.with_blocks, remaining)
    for slope in slopes:
        yield ("remove slope", slope.line, slope.slot), partial(roof.replace_face, slope, None)


def _wall_changes(roof: BlockRoof, sides: Floats) -> Iterator[RoofChange]:
    """Yield each wall removed, fixed in line with a side of the outline, or set free to shift."""
    for wall in roof.walls():
        yield ("remove wall", wall), partial(roof.replace_face, wall, None)
        if wall.slot == ZERO_SLOT:
            free_wall = face_on_line(wall.line, len(roof.values))
            yield ("free wall", wall), partial(roof.replace_face, wall, free_wall, 0.0)
            continue
        east, north, offset, slot, _ = wall
        side_offset = _nearest_parallel_side(sides, east, north, offset - roof.values.item(slot))
        if not math.isnan(side_offset):
            fixed_wall = BlockFace(east, north, side_offset, ZERO_SLOT)
            yield ("fix wall", wall), partial(roof.replace_face, wall, fixed_wall)


@kernel
def _nearest_parallel_side(sides: Floats2D, east: float, north: float, offset: float) -> float:
    """Return the offset of the nearest of the sides (s, 4) that is in line with a line, or NaN."""
    side_offset = math.nan
    least_gap = MAX_TIED_WALL_GAP
    for side in range(len(sides)):
        start = east * sides[side, 0] + north * sides[side, 1]
        end = east * sides[side, 2] + north * sides[side, 3]
        if abs(start - offset) < least_gap:
            length = math.hypot(sides[side, 2] - sides[side, 0], sides[side, 3] - sides[side, 1])
            if abs(start - end) < MAX_TIED_WALL_SINE * length:
                least_gap = abs(start - offset)
                side_offset = (start + end) / 2
    return side_offset


def _wall_ties(roof: BlockRoof) -> Iterator[RoofChange]:
    """Yield each pair of walls that are nearly in line as one, like the fronts of two dormers."""
    free_walls = [wall for wall in roof.walls() if wall.slot != ZERO_SLOT]
    for first, second in combinations(free_walls, 2):
        if math.dist(first.normal, second.normal) >= EQUAL_NORMAL_TOLERANCE:
            continue
        gap = first.offset - roof.values[first.slot] - second.offset + roof.values[second.slot]
        if abs(gap) < MAX_TIED_WALL_GAP:
            yield ("tie walls", first, second), partial(roof.replace_face, second, first)


def _slope_snaps(
    current: FittedRoof, slopes: list[BlockFace], objective: RoofObjective
) -> Iterator[RoofChange]:
    """Yield each skew slope aligned with the outline, and each gentle slope made level."""
    evidence = objective.evidence
    for slope in slopes:
        if slope.is_pitched and not objective.prices.is_aligned(slope.normal):
            yield ("align slope", slope.line), partial(_align_slope, current, slope, evidence)
        if slope.is_pitched and abs(current.roof.values[slope.pitch_slot]) < MAX_PITCH_TO_LEVEL:
            yield ("level slope", slope.line), partial(_level_slope, current, slope, evidence)


def _align_slope(current: FittedRoof, slope: BlockFace, evidence: RoofSamples) -> BlockRoof:
    """Return the roof with a slope turned about its centre, to the outline's nearest direction."""
    roof = current.roof
    nearest = (evidence.directions @ slope.normal).argmax()
    east, north = evidence.directions[nearest].tolist()
    centre = _slope_centre(current, slope, evidence)
    offset = float(east * centre[0] + north * centre[1])
    aligned = slope._replace(east=east, north=north, offset=offset, slot=len(roof.values))
    return roof.replace_face(slope, aligned, float(centre @ roof.plane(slope)))


def _level_slope(current: FittedRoof, slope: BlockFace, evidence: RoofSamples) -> BlockRoof:
    """Return the roof with a slope made level, at the height of its centre."""
    roof = current.roof
    height = float(_slope_centre(current, slope, evidence) @ roof.plane(slope))
    level = BlockFace(east=0.0, north=0.0, offset=0.0, slot=len(roof.values))
    return roof.replace_face(slope, level, height)


def _slope_centre(current: FittedRoof, slope: BlockFace, evidence: RoofSamples) -> Floats:
    """Return the centre of a slope's samples as (x, y, 1), which times a plane gives a height."""
    is_on_slope = current.samples_on(slope)
    xy = evidence.xy.compress(is_on_slope, axis=0) if is_on_slope.any() else evidence.xy
    x, y = (xy.sum(axis=0) / len(xy)).tolist()
    return np.array([x, y, 1.0])


def _slope_ties(
    current: FittedRoof, slopes: list[BlockFace], evidence: RoofSamples
) -> Iterator[RoofChange]:
    """Yield each slope with the pitch, or the whole plane, of a larger slope that is like it."""
    roof = current.roof
    pitches = [roof.values.item(slope.pitch_slot) for slope in slopes]
    gradients = [(pitch * slope.east, pitch * slope.north) for pitch, slope in zip(pitches, slopes)]
    for i, j in combinations(range(len(slopes)), 2):
        small, large = slopes[i], slopes[j]
        is_alike = abs(pitches[i] - pitches[j]) < MAX_TIED_PITCH_SHARE * pitches[j]
        if is_alike and small.pitch_slot != large.pitch_slot:
            pitch_key = "tie pitches", small.pitch_slot, large.pitch_slot
            yield pitch_key, partial(roof.replace_pitch, small.pitch_slot, large.pitch_slot)

        if math.dist(gradients[i], gradients[j]) < MAX_TIED_GRADIENT_GAP:
            a, b, height_gap = map(sub, roof.plane(small), roof.plane(large))
            # Parallel planes are equally far apart everywhere, so they need no centre.
            if a or b:
                x, y, _ = _slope_centre(current, small, evidence).tolist()
                height_gap += a * x + b * y
            if abs(height_gap) < MAX_TIED_HEIGHT_GAP:
                plane_key = "tie planes", small.line, small.slot, large.line, large.slot
                yield plane_key, partial(roof.replace_face, small, large)


def _slope_releases(roof: BlockRoof, slopes: list[BlockFace]) -> Iterator[RoofChange]:
    """Yield each slope that shares its eave height or its pitch with a parameter of its own."""
    height_slots = [slope.slot for slope in slopes]
    pitch_slots = [slope.pitch_slot for slope in slopes]
    new_slot = len(roof.values)
    for slope in slopes:
        if not slope.is_pitched:
            continue
        line = slope.line
        height = roof.values.item(slope.slot)
        pitch = roof.values.item(slope.pitch_slot)
        if height_slots.count(slope.slot) > 1:
            freed = face_on_line(line, new_slot, slope.pitch_slot)
            yield ("free eave", line), partial(roof.replace_face, slope, freed, height)
        if pitch_slots.count(slope.pitch_slot) > 1:
            freed = face_on_line(line, new_slot, new_slot + 1)
            yield ("free pitch", line), partial(roof.replace_face, slope, freed, height, pitch)


def _terraces(
    current: FittedRoof, slopes: list[BlockFace], evidence: RoofSamples
) -> Iterator[RoofChange]:
    """Yield each small slope as a level part behind a wall, which blurs into much the same."""
    for slope in slopes:
        if not slope.is_pitched:
            continue
        is_on_slope = current.samples_on(slope)
        if 0 < np.count_nonzero(is_on_slope) * evidence.spacing**2 < MAX_BLURRED_WALL_AREA:
            build_roof = partial(_slope_to_terrace, current.roof, slope, is_on_slope, evidence)
            yield ("terrace", slope.line), build_roof


def _slope_to_terrace(
    roof: BlockRoof, slope: BlockFace, is_on_slope: Mask, evidence: RoofSamples
) -> BlockRoof:
    """Return the roof with a level part in the place of a slope, given the mask of its samples."""
    xyz = evidence.xyz.compress(is_on_slope, axis=0)
    builder = BlockRoofBuilder(roof.values)
    rectangle = Rectangle.around(xyz, math.atan2(slope.north, slope.east))
    walls = rectangle.walls(builder, evidence.xy, margin=evidence.spacing)
    top = fit_level_top(builder, xyz, TERRACE_HEIGHT_QUANTILE)

    # A block that has only this slope becomes level. Otherwise the terrace is cut out of the roof.
    if any(block.slopes == (slope,) for block in roof.blocks):
        blocks = [
            block._replace(slopes=top) if block.slopes == (slope,) else block
            for block in roof.blocks
        ]
    else:
        blocks = [*roof.blocks, RoofBlock(CUT, walls, top)]
    return builder.roof([block.replace_face(slope, None) for block in blocks])
