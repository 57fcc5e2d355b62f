"""Find gabled dormers, alone or in rows, whose slopes are too small to grow as planes."""

import math
from collections.abc import Iterator

import cv2
import numpy as np

from dsmbuild.filters.morphology import square
from dsmbuild.model import Mask
from dsmbuild.roof.shapes.blocks import RAISE, BlockRoof, BlockRoofBuilder, RoofBlock, Row
from dsmbuild.roof.shapes.bumps import ABOVE, Bump, axes_of, find_bumps
from dsmbuild.roof.shapes.overlay import NO_FACE, Overlay, WholePart
from dsmbuild.roof.shapes.predict import WEIGHT, fit_values
from dsmbuild.roof.shapes.rectangles import regress
from dsmbuild.roof.shapes.samples import plain_samples

#: A dormer stands on a face with at least this many m², that rises by this many metres per metre.
HOST_AREA = 12.0
HOST_PITCH = 0.35
#: The plan gets a cell wrong that is this many metres off.
UNEXPLAINED = 0.15
#: A dormer replaces each small face that has this share of its cells on it.
REPLACED_SHARE = 0.5
#: Dormers are in one row if their places up the slope differ by less than this many metres, their
#: tops by less than this many, and their areas by less than this factor.
SAME_PLACE = 0.6
SAME_TOP = 0.4
SAME_AREA = 2.0
#: A row with fewer m² than this is too small to show gables.
LEAST_ROW_AREA = 1.7
#: Heights that scatter by more than this many metres around a rough gable show a chimney.
ROUGHEST = 0.6
#: The cells this many around a dormer show where it ends.
SURROUNDINGS = 2
#: The steps of a fit.
STEPS = 8
#: A gable pays this much more than a level top, for each dormer and once for the row. A hip or a
#: shed pays for one more slope. Prices are natural logarithms of odds.
GABLE_PRICE = 2.0
ROW_PRICE = 4.0
SLOPE_PRICE = 3.0
#: The cells hardly show the shape of a dormer of fewer than this many m². If the plan has a face for
#: it anyway, a gable has this price, since most dormers that narrow have one.
NARROW_AREA = 3.5
NARROW_PRICE = -1.0
#: A gable may seem to cost this much more for each dormer, before those are centred.
SLACK = 2.0
#: A gable rises within these metres per metre, and is at least this many metres wide.
PITCHES = (0.3, 1.8)
NARROWEST = 0.8
#: The mean cost of a cell is at most this, or the thing is no dormer.
WORST_FIT = 2.0


def find_dormers(overlay: Overlay) -> list[WholePart]:
    """Return the gabled dormers that explain the heights better than flat or shed ones."""
    is_host = (overlay.areas > HOST_AREA) & (overlay.pitches > HOST_PITCH)
    parts: list[WholePart] = []
    if not is_host.any():
        return parts
    is_inner = (overlay.faces != NO_FACE) & (overlay.depth > 0.5)
    is_small = is_inner & (overlay.areas < HOST_AREA)[overlay.faces]
    is_guess = overlay.is_strip | ((overlay.areas < NARROW_AREA) & (overlay.pitches > 0))
    is_wrong = (np.abs(overlay.residuals) > UNEXPLAINED) | is_guess[overlay.faces]
    for host in np.flatnonzero(is_host).tolist():
        usable = is_small | (is_inner & (overlay.faces == host))
        for row in _rows(find_bumps(overlay, host, usable, is_wrong)):
            found = _gables(overlay, host, row, usable)
            parts += [
                part
                for part in found
                if all(math.dist(part.centre, other.centre) > 1 for other in parts)
            ]
    return parts


def _rows(bumps: Iterator[Bump]) -> list[list[Bump]]:
    """Group the bumps that are alike, so that they share their measures and pool their evidence."""
    rows: list[list[Bump]] = []
    for bump in bumps:
        for row in rows:
            is_in_line = (
                abs(bump.up - row[0].up) < SAME_PLACE and abs(bump.top - row[0].top) < SAME_TOP
            )
            if is_in_line and 1 / SAME_AREA < bump.area / row[0].area < SAME_AREA:
                row.append(bump)
                break
        else:
            rows.append([bump])
    return rows


def _gables(overlay: Overlay, host: int, row: list[Bump], usable: Mask) -> list[WholePart]:
    """Return a part for each bump of a row, if gables are its best explanation."""
    # A row of cells that mix roof and wall may have become a face, which a whole dormer does without.
    replaced = [face for bump in row for face in _replaced(overlay, bump)]
    has_strip = overlay.is_strip[replaced].any()
    if not has_strip and not _is_ridged(overlay, host, row):
        return []
    on_bumps = np.any([bump.cells for bump in row], axis=0)
    cells = usable & cv2.dilate(on_bumps.view(np.uint8), square(SURROUNDINGS)).view(bool)
    samples = plain_samples(overlay.xyz[cells], overlay.noise, overlay.cell)
    states = np.zeros((len(samples), 4))
    states[:, 0] = samples[:, 2] - overlay.above(host)[cells]
    states[:, 1:3] = overlay.planes[host, :2]

    def fitted(roof: BlockRoof, steps: int = STEPS) -> tuple[float, BlockRoof]:
        given = samples, states, roof.arrays, roof.values, np.array(roof.slots, int)
        values, misfit = fit_values(*given, tuple(overlay.optics), steps, math.inf)
        return misfit, roof.with_values(values)

    def centred(kind: str, bumps: list[Bump]) -> tuple[float, BlockRoof]:
        """Fit one kind of dormer, and then move each a little where that helps."""
        best = fitted(_blocks(overlay, host, bumps, kind))
        for k, bump in enumerate(bumps):
            for shift in (-0.3, 0.3):
                moved = [
                    *bumps[:k],
                    bump._replace(across=bump.across + shift * overlay.cell),
                    *bumps[k + 1 :],
                ]
                trial = fitted(_blocks(overlay, host, moved, kind).with_values(best[1].values), 2)
                if trial[0] < best[0]:
                    best, bumps = trial, moved
                    break
        return best

    is_narrow = row[0].area < NARROW_AREA and bool(replaced)
    price = NARROW_PRICE if is_narrow else ROW_PRICE + GABLE_PRICE * len(row)
    flat, gable = (fitted(_blocks(overlay, host, row, kind))[0] for kind in ("flat", "gable"))
    is_hopeless = min(flat, gable) > 1.5 * WORST_FIT * samples[:, WEIGHT].sum()
    if is_hopeless or (gable + price > flat + SLACK * len(row) and not has_strip):
        return []
    prices = {"flat": 0.0, "shed": SLOPE_PRICE, "gable": price, "hip": price + SLOPE_PRICE}
    fits = {kind: centred(kind, row) for kind in prices}
    kind = min(prices, key=lambda kind: fits[kind][0] + prices[kind])
    misfit, roof = fits[kind]
    is_gabled = kind in ("gable", "hip")
    if not (is_gabled or has_strip) or misfit > WORST_FIT * samples[:, WEIGHT].sum():
        return []
    pitch = roof.values[roof.blocks[0].slopes[0].pitch]
    width = 2 * roof.values[roof.blocks[0].walls[0].slot]
    if (is_gabled and not PITCHES[0] < pitch < PITCHES[1]) or width < NARROWEST:
        return []
    return [_part(overlay, host, bump, roof, block) for bump, block in zip(row, roof.blocks)]


def _is_ridged(overlay: Overlay, host: int, row: list[Bump]) -> bool:
    """Return whether the bumps are large enough to judge, and fall away from their middles."""
    if sum(bump.area for bump in row) < LEAST_ROW_AREA:
        return False
    across, _ = axes_of(overlay, host)
    points = [overlay.xyz[bump.cells] for bump in row]
    offsets = [np.abs(xyz[:, :2] @ across - bump.across) for xyz, bump in zip(points, row)]
    runs, heights = np.concatenate(offsets), np.concatenate(points)[:, 2]
    top, rise = regress(runs, heights)
    residuals = heights - top - rise * runs
    return -rise > PITCHES[0] / 2 and residuals @ residuals < len(runs) * ROUGHEST**2


def _blocks(overlay: Overlay, host: int, row: list[Bump], kind: str) -> BlockRoof:
    """Return dormers of one kind on some bumps. They are symmetric, and share all their measures."""
    _, up = axes_of(overlay, host)
    margin = overlay.cell / 3 - overlay.optics.dilation
    area, _, _, front, back, top = np.mean([bump[1:] for bump in row], axis=0).tolist()
    draft = BlockRoofBuilder()
    half_width = draft.slot(
        area / (back - front + overlay.cell) / 2 + overlay.cell / 4 - overlay.optics.dilation
    )
    east, north = up.tolist()
    front_wall = Row(east, north, 0.0, draft.slot(margin - front))
    ridge = draft.slot(top + (0.1 if kind in ("gable", "hip") else -0.15))
    pitch = draft.slot(0.1 if kind == "shed" else 0.8)
    hip = Row(east, north, front, draft.slot(top - 0.5), pitch)
    blocks = []
    for bump in row:
        sides = [(sign * north, -sign * east, sign * bump.across) for sign in (1, -1)]
        gable = tuple(Row(*side, ridge, pitch) for side in sides)
        tops = {
            "flat": (Row(0, 0, 0, ridge),),
            "shed": (Row(east, north, back, ridge, pitch),),
            "gable": gable,
        }
        walls = (*(Row(*side, half_width) for side in sides), front_wall)
        blocks.append(RoofBlock(RAISE, walls, tops.get(kind, (*gable, hip))))
    return draft.roof(blocks)


def _replaced(overlay: Overlay, bump: Bump) -> list[int]:
    """Return the small faces that stand for a bump."""
    is_replaced = (overlay.areas < HOST_AREA) & (overlay.shares(bump.cells) >= REPLACED_SHARE)
    return np.flatnonzero(is_replaced).tolist()


def _part(overlay: Overlay, host: int, bump: Bump, roof: BlockRoof, block: RoofBlock) -> WholePart:
    across, up = axes_of(overlay, host)
    walls = [(wall.east, wall.north, roof.values[wall.slot] - wall.offset) for wall in block.walls]
    back = bump.back + 1 + ABOVE / overlay.pitches[host]
    slopes = np.array([roof.plane(slope) for slope in block.slopes])
    centre = bump.across * across + bump.up * up
    radius = back - bump.front + roof.values[block.walls[0].slot] + 1
    replaced = _replaced(overlay, bump)
    return WholePart(np.array([*walls, (*-up, back)]), slopes, centre, radius, replaced, host)
