"""Make a roof simpler and more regular, wherever that lowers its cost."""

import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from functools import partial
from itertools import chain, combinations

import numpy as np

from dsmbuild.model import Floats
from dsmbuild.roof.shapes.blocks import CUT, LEVEL, BlockRoof, BlockRoofBuilder, RoofBlock, Row
from dsmbuild.roof.shapes.objective import Candidate, Objective
from dsmbuild.roof.shapes.rectangles import Rectangle
from dsmbuild.roof.shapes.samples import RoofSamples

#: A change is fitted in this many steps, but given up if one step leaves this much more misfit.
STEPS = 3
HOPELESS = 30.0
#: Pitches that differ by less than this share may be one.
SAME_PITCH = 0.35
#: Planes whose gradients and heights in metres differ by less than this may be one.
SAME_GRADIENT = 0.25
SAME_HEIGHT = 0.4
#: A slope with less than this pitch may be level.
NEARLY_LEVEL = 0.35
#: A slope of fewer m² than this may be a blurred wall.
SMALL_SLOPE = 15.0
#: A wall may carry on a side of the outline that is this many metres away and turned by this much.
SAME_LINE = 0.6
SAME_DIRECTION = 0.03

#: A name under which a change is tried only once, and a function that makes the changed roof.
Change = tuple[Hashable, Callable[[], BlockRoof]]


def simplify(current: Candidate, objective: Objective, tried: set[Hashable]) -> Candidate:
    """Try each change that was not `tried` yet, and keep those that lower the cost."""
    while True:
        for name, changed in _changes(current, objective):
            if name in tried:
                continue
            tried.add(name)
            roof = changed()
            hopeless = current.misfits.sum() + HOPELESS * max(objective.prices.slope_factor, 1)
            trial = objective.refit(roof, STEPS, hopeless) if roof.blocks else None
            if trial and trial.cost <= current.cost + 1e-6:
                current = trial
                break
        else:
            return current


def _changes(current: Candidate, objective: Objective) -> Iterator[Change]:
    influence: Counter[Row] = Counter()
    for row, amount in zip(current.roof.rows, current.influence.tolist()):
        influence[row] += amount
    slopes = sorted(current.roof.slopes(), key=influence.__getitem__)
    blocks = sorted(
        current.roof.blocks, key=lambda block: sum(influence[row] for row in block.slopes)
    )
    return chain(
        _removals(current.roof, blocks, slopes),
        _wall_changes(current.roof, objective.evidence.sides),
        _wall_ties(current.roof),
        _ties(current, slopes, objective),
        _releases(current.roof, slopes),
        _terraces(current, slopes[:-1], objective.evidence),
    )


def _removals(roof: BlockRoof, blocks: list[RoofBlock], slopes: list[Row]) -> Iterator[Change]:
    for block in blocks:
        if len(block.slopes) > 1 or roof.rows.count(block.slopes[0]) > 1:
            yield (
                block,
                partial(roof.with_blocks, [other for other in roof.blocks if other != block]),
            )
    for slope in slopes[:-1]:
        yield ("remove", slope[:4]), partial(roof.with_row, slope, None)


def _wall_changes(roof: BlockRoof, sides: Floats) -> Iterator[Change]:
    """Yield each wall removed, fixed in line with a side of the outline, or set free from that."""
    ends = sides.reshape(-1, 2, 2)
    lengths = np.hypot(*(ends[:, 1] - ends[:, 0]).T)
    for wall in (wall for block in roof.blocks for wall in block.walls):
        yield ("remove", wall), partial(roof.with_row, wall, None)
        if wall.slot == LEVEL:
            free = wall._replace(slot=len(roof.values))
            yield ("free", wall), partial(roof.with_row, wall, free, 0.0)
            continue
        runs = wall.run(ends)
        is_parallel = np.abs(runs[:, 0] - runs[:, 1]) < SAME_DIRECTION * lengths
        gaps = np.where(is_parallel, np.abs(runs[:, 0] + roof.values[wall.slot]), np.inf)
        if gaps.min() < SAME_LINE:
            offset = wall.offset + float(runs[gaps.argmin()].mean())
            yield ("fix", wall), partial(roof.with_row, wall, Row(*wall[:2], offset, LEVEL))


def _wall_ties(roof: BlockRoof) -> Iterator[Change]:
    """Yield each pair of walls that are nearly in line as one, like the fronts of dormers in a row."""
    walls = dict.fromkeys(
        wall for block in roof.blocks for wall in block.walls if wall.slot != LEVEL
    )
    for one, other in combinations(walls, 2):
        gap = one.offset - roof.values[one.slot] - other.offset + roof.values[other.slot]
        if math.dist(one[:2], other[:2]) < 1e-6 and abs(gap) < SAME_LINE:
            yield ("line", one, other), partial(roof.with_row, other, one)


def _ties(current: Candidate, slopes: list[Row], objective: Objective) -> Iterator[Change]:
    """Yield each gentle slope made level or aligned, and like slopes with one pitch or one plane."""
    roof, xyz, directions = current.roof, objective.evidence.xyz, objective.evidence.directions
    pitches = {slope: float(roof.values[slope.pitch]) for slope in slopes}
    planes = {slope: roof.plane(slope) for slope in slopes}

    def centre_of(slope: Row) -> Floats:
        places = xyz[current.samples_on(slope), :2]
        return np.append((places if len(places) else xyz[:, :2]).mean(axis=0), 1)

    def levelled(slope: Row) -> BlockRoof:
        level = Row(0.0, 0.0, 0.0, len(roof.values))
        return roof.with_row(slope, level, float(centre_of(slope) @ planes[slope]))

    def aligned(slope: Row) -> BlockRoof:
        east, north = directions[(directions @ slope[:2]).argmax()].tolist()
        x, y, _ = centre = centre_of(slope)
        turned = Row(east, north, float(east * x + north * y), len(roof.values), slope.pitch)
        return roof.with_row(slope, turned, float(centre @ planes[slope]))

    for slope in slopes:
        if not objective.prices.is_aligned(slope):
            yield ("align", slope[:3]), partial(aligned, slope)
        if slope.pitch != LEVEL and abs(pitches[slope]) < NEARLY_LEVEL:
            yield ("level", slope[:3]), partial(levelled, slope)
    for small, large in combinations(slopes, 2):
        is_alike = abs(pitches[small] - pitches[large]) < SAME_PITCH * pitches[large]
        if is_alike and small.pitch != large.pitch:
            names = small.pitch, large.pitch
            yield ("pitch", *names), partial(roof.with_pitch, *names)
        if math.dist(planes[small][:2], planes[large][:2]) < SAME_GRADIENT:
            gap = centre_of(small) @ np.subtract(planes[small], planes[large])
            if abs(gap) < SAME_HEIGHT:
                yield ("plane", small[:4], large[:4]), partial(roof.with_row, small, large)


def _terraces(current: Candidate, slopes: list[Row], evidence: RoofSamples) -> Iterator[Change]:
    """Yield each small slope as a level part behind a wall, which blurs into much the same."""

    def terraced(slope: Row, xyz: Floats) -> BlockRoof:
        draft = BlockRoofBuilder(current.roof.values)
        rectangle = Rectangle.around(xyz[:, :2], math.atan2(slope.north, slope.east))
        walls = rectangle.walls(draft, evidence.xyz[:, :2], evidence.spacing)
        level = draft.level(float(np.quantile(xyz[:, 2], 0.25)))
        blocks = [
            block._replace(slopes=(level,)) if block.slopes == (slope,) else block
            for block in current.roof.blocks
        ]
        if blocks == list(current.roof.blocks):
            blocks.append(RoofBlock(CUT, walls, (level,)))
        return draft.roof(blocks).with_row(slope, None)

    for slope in (slope for slope in slopes if slope.pitch != LEVEL):
        xyz = evidence.xyz[current.samples_on(slope)]
        if 0 < len(xyz) * evidence.spacing**2 < SMALL_SLOPE:
            yield ("terrace", slope[:3]), partial(terraced, slope, xyz)


def _releases(roof: BlockRoof, slopes: list[Row]) -> Iterator[Change]:
    """Yield each slope that shares its eave or its pitch with one of its own."""
    heights = Counter(slope.slot for slope in slopes)
    pitches = Counter(slope.pitch for slope in slopes)
    first = len(roof.values)
    for slope in (slope for slope in slopes if slope.pitch != LEVEL):
        height, pitch = roof.values[[slope.slot, slope.pitch]].tolist()
        if heights[slope.slot] > 1:
            own = slope._replace(slot=first)
            yield ("eave", slope[:3]), partial(roof.with_row, slope, own, height)
        if pitches[slope.pitch] > 1:
            own = slope._replace(slot=first, pitch=first + 1)
            yield ("own pitch", slope[:3]), partial(roof.with_row, slope, own, height, pitch)
