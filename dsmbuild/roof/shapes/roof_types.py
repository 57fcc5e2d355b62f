"""The whole roofs that an outline suggests: flat, shed, gable, hip and mansard, also over wings."""

import math
from collections.abc import Iterator
from itertools import combinations

import numpy as np
import shapely

from dsmbuild.model import Floats
from dsmbuild.roof.shapes.blocks import LEVEL, RAISE, BlockRoof, BlockRoofBuilder, RoofBlock, Row
from dsmbuild.roof.shapes.rectangles import (
    GABLES,
    HIP,
    SHEDS,
    Line,
    Rectangle,
    normals_of,
    pitched,
    regress,
)

#: Sides of the outline that are closer than this many metres bound the same wing.
SAME_SIDE = 0.8
#: The most lines each way that wings are bounded by, and the most wings.
MOST_LINES = 7
MOST_WINGS = 6
#: A wing is at least this many metres wide, and covers this many m² that no earlier one does.
NARROWEST_WING = 2.5
SMALLEST_WING = 4.0
SHALLOWEST_ANNEX = 0.7
#: A mansard is first taken to bend at this share of the way to its ridge. It takes this many points
#: on either side of that, and pitches that differ by this many metres per metre.
KNEE = 0.4
FEWEST_POINTS = 20
LEAST_BEND = 0.2


def whole_roofs(
    outline: shapely.Polygon, angles: Floats, xyz: Floats
) -> Iterator[tuple[str, BlockRoof]]:
    """Yield the name and the blocks of each roof, roughly fitted to the points (n, 3) inside."""
    draft = BlockRoofBuilder()
    yield "flat", draft.roof([RoofBlock(RAISE, (), (draft.level(float(np.median(xyz[:, 2]))),))])
    corners = shapely.get_coordinates(outline)
    for angle in angles[:2].tolist():
        lines = Rectangle.around(corners, angle).lines
        for name, choices in (("shed", SHEDS), ("gable", GABLES), ("hip", [HIP])):
            for sides in choices:
                draft = BlockRoofBuilder()
                if slopes := pitched(draft, [lines[side] for side in sides], xyz):
                    yield name, draft.roof([RoofBlock(RAISE, (), slopes)])
        for sides in (*GABLES, HIP):
            if roof := _mansard([lines[side] for side in sides], xyz):
                yield "mansard", roof
    wings = wings_of(outline, float(angles[0]))
    if len(wings) > 1:
        yield from _over_wings(wings, xyz)


def _mansard(eaves: list[Line], xyz: Floats) -> BlockRoof | None:
    """Return a roof whose pitch changes on the way up from some eaves, if the points suggest that."""
    runs = np.min([xyz[:, :2] @ eave[:2] - eave[2] for eave in eaves], axis=0)
    is_low = runs < KNEE * runs.max()
    if min(np.count_nonzero(is_low), np.count_nonzero(~is_low)) < FEWEST_POINTS:
        return None
    lower, upper = (regress(runs[part], xyz[part, 2]) for part in (is_low, ~is_low))
    if min(lower[1], upper[1]) < 0.1 or abs(lower[1] - upper[1]) < LEAST_BEND:
        return None
    draft = BlockRoofBuilder()
    tiers = []
    for height, pitch in (lower, upper):
        slots = draft.slot(height), draft.slot(pitch)
        tiers.append(tuple(Row(*eave, *slots) for eave in eaves))
    if lower[1] > upper[1]:
        return draft.roof([RoofBlock(RAISE, (), tiers[0] + tiers[1])])
    return draft.roof(RoofBlock(RAISE, (), slopes) for slopes in tiers)


def _over_wings(wings: list[Rectangle], xyz: Floats) -> Iterator[tuple[str, BlockRoof]]:
    """Yield hips over all wings, which is the straight skeleton, and gables over all or the largest."""
    depths = np.array([wing.depths(xyz[:, :2]) for wing in wings])
    runs = depths.min(axis=2)
    for name, eaves in (
        ("hipped wings", [HIP] * len(wings)),
        ("gabled wings", _gable_eaves(wings)),
    ):
        rises = [
            np.where(run > 0, depth[:, sides].min(axis=1), run)
            for run, depth, sides in zip(runs, depths, eaves)
        ]
        eave, pitch = regress(np.max(rises, axis=0), xyz[:, 2])
        if pitch > 0.1:
            draft = BlockRoofBuilder()
            slots = draft.slot(eave), draft.slot(pitch)
            blocks = []
            for wing, sides in zip(wings, eaves):
                ends = (Row(*wing.lines[side], LEVEL) for side in HIP if side not in sides)
                walls = tuple(end for end in ends if end.run(xyz[:, :2]).min() < -SAME_SIDE)
                blocks.append(
                    RoofBlock(RAISE, walls, tuple(Row(*wing.lines[side], *slots) for side in sides))
                )
            yield name, draft.roof(blocks)
    is_main = runs[0] > 0
    if 3 < np.count_nonzero(is_main) < len(xyz):
        for sides in (*GABLES, HIP):
            draft = BlockRoofBuilder()
            if slopes := pitched(draft, [wings[0].lines[side] for side in sides], xyz[is_main]):
                low = RoofBlock(RAISE, (), (draft.level(float(np.median(xyz[~is_main, 2]))),))
                main = RoofBlock(RAISE, wings[0].walls(draft, xyz[:, :2], 0.3), slopes)
                yield "extended house", draft.roof([low, main])


def _gable_eaves(wings: list[Rectangle]) -> list[tuple[int, ...]]:
    """Return the sides from which each wing rises: its long ones, and an end in a wider wing."""
    eaves: list[tuple[int, ...]] = []
    for number, wing in enumerate(wings):
        sides: tuple[int, ...] = GABLES[int(np.argmin(wing.widths))]
        normals, offsets = np.array(wing.lines)[:, :2], np.array(wing.lines)[:, 2]
        centre = (offsets[:2] + np.array(wing.widths) / 2) @ normals[:2]
        for end in sorted({*HIP} - {*sides}):
            place = centre - normals[end] * (wing.widths[end % 2] / 2 - SAME_SIDE)
            if any(other.depths(place).min() > 0 for other in wings[:number]):
                sides += (end,)
        eaves.append(sides)
    return eaves


def annexes_of(outline: shapely.Polygon) -> list[Rectangle]:
    """Return the rectangle around each part that juts out, cut off where a side would carry on."""
    ring = shapely.get_coordinates(shapely.orient_polygons(outline.simplify(0.1)).exterior)[:-1]
    count = len(ring)
    ahead = np.roll(ring, -1, axis=0) - ring
    behind = np.roll(ahead, 1, axis=0)
    lengths = np.hypot(*ahead.T)
    turns = (
        (behind[:, 0] * ahead[:, 1] - behind[:, 1] * ahead[:, 0]) / lengths / np.roll(lengths, 1)
    )
    annexes = {}
    for corner in np.flatnonzero(turns < -0.5).tolist():
        for way, along in ((1, behind[corner]), (-1, ahead[corner])):
            # The part lies to the right of that side, up to where the outline comes back to it.
            offsets = ring[(corner + way * np.arange(count)) % count] - ring[corner]
            depths = offsets @ (along[1], -along[0]) / np.hypot(*along)
            back = np.flatnonzero(depths[2:] < 0.3)
            if not len(back) or depths[: back[0] + 2].max() < SHALLOWEST_ANNEX:
                continue
            end = back[0] + 2
            share = min(depths[end - 1] / (depths[end - 1] - depths[end]), 1)
            last = offsets[end - 1] + share * (offsets[end] - offsets[end - 1])
            corners = ring[corner] + np.vstack([offsets[:end], last])
            annex = Rectangle.around(corners, math.atan2(along[1], along[0]))
            if math.prod(annex.widths) < outline.area * 0.6:
                annexes[tuple(corners.min(axis=0).round()), tuple(corners.max(axis=0).round())] = (
                    annex
                )
    return list(annexes.values())


def wings_of(outline: shapely.Polygon, angle: float) -> list[Rectangle]:
    """Cover an outline with large rectangles at a box angle, which may overlap. The widest is first."""
    axes = normals_of(angle)[:2]
    turned = shapely.transform(outline, lambda xy: xy @ axes.T)
    us, vs = (_side_positions(turned, axis) for axis in (0, 1))
    if len(us) < 2 or len(vs) < 2:
        return []
    boxes = shapely.box(us[:-1, None], vs[:-1], us[1:, None], vs[1:])
    areas = shapely.area(boxes)
    is_inside = shapely.area(shapely.intersection(boxes, turned)) > areas / 2
    spans = [
        (slice(left, right), slice(bottom, top))
        for left, right in combinations(range(len(us)), 2)
        for bottom, top in combinations(range(len(vs)), 2)
        if is_inside[left:right, bottom:top].all()
    ]

    def width(span: tuple[slice, slice]) -> float:
        return min(us[span[0].stop] - us[span[0].start], vs[span[1].stop] - vs[span[1].start])

    wings = []
    uncovered = areas * is_inside
    for span in sorted(spans, key=lambda span: -areas[span].sum() * width(span)):
        if width(span) >= NARROWEST_WING and uncovered[span].sum() >= SMALLEST_WING:
            uncovered[span] = 0
            corners = [[us[span[0].start], vs[span[1].start]], [us[span[0].stop], vs[span[1].stop]]]
            wings.append(Rectangle.around(np.array(corners) @ axes, angle))
    return wings[:MOST_WINGS]


def _side_positions(outline: shapely.Polygon, axis: int) -> Floats:
    """Return where the longest sides that run across an axis lie on it, in rising order."""
    ring = shapely.get_coordinates(outline.exterior)
    moves = np.abs(np.diff(ring, axis=0))
    lengths = moves[:, 1 - axis] * (moves[:, axis] < moves[:, 1 - axis] / 2)
    positions = (ring[1:, axis] + ring[:-1, axis]) / 2
    chosen: list[float] = []
    for side in np.argsort(-lengths, kind="stable")[: np.count_nonzero(lengths)]:
        if all(abs(positions[side] - other) > SAME_SIDE for other in chosen):
            chosen.append(positions[side])
    return np.sort(chosen[:MOST_LINES])
