"""Find gabled dormers, alone or in rows, whose slopes are too small to grow as planes.

The bumps on each large sloping face, their *host*, are grouped into rows of bumps that are alike.
The dormers of a row share all their measures, so that they pool their few cells. A flat, a shed, a
gabled and a hipped top are each fitted to the row, and the row becomes whole parts if a gabled or
hipped top has the lowest cost. All prices are natural logarithms of odds, as in `prices`.
"""

import math
from collections import Counter
from collections.abc import Iterable
from typing import Literal, NamedTuple

import cv2
import numpy as np

from dsmbuild.filters.morphology import square
from dsmbuild.model import Mask
from dsmbuild.roof.shapes.blocks import (
    FIRST_FREE_SLOT,
    RAISE,
    BlockFace,
    BlockRoof,
    BlockRoofBuilder,
    RoofBlock,
    face_on_line,
)
from dsmbuild.roof.shapes.bumps import MIN_BUMP_HEIGHT, Bump, find_bumps, slope_axes
from dsmbuild.roof.shapes.overlay import Overlay, WholePart
from dsmbuild.roof.shapes.predict import (
    NEVER_HOPELESS,
    SAMPLE_Z,
    STATE_EAST,
    STATE_HEIGHT,
    STATE_NORTH,
    STATE_ROW_COUNT,
    fit_values,
)
from dsmbuild.roof.shapes.profile import fit_profile
from dsmbuild.roof.shapes.samples import lidar_samples
from dsmbuild.sensor import MIN_LIDAR_SAMPLE_AREA

#: A dormer stands on a face of more than this many m². A smaller face may be part of a dormer.
MIN_DORMER_HOST_AREA = 12.0
#: The host rises by more than this many metres per metre.
MIN_DORMER_HOST_PITCH = 0.35
#: The cells of a dormer lie more than this many cells inside the outline, clear of its wall.
MIN_DORMER_DEPTH_CELLS = 0.5
#: The plan misfits a cell whose residual exceeds this many metres.
MIN_DORMER_RESIDUAL = 0.15
#: A dormer replaces each small face that has at least this share of its cells on the dormer.
MIN_DORMER_REPLACED_SHARE = 0.5
#: A dormer within this many metres of one that was found earlier is the same dormer.
MIN_DORMER_SPACING = 1.0

#: The bumps in a row differ by less than this many metres in their position up the slope.
MAX_DORMER_ROW_OFFSET = 0.6
#: Their tops differ by less than this many metres.
MAX_DORMER_ROW_TOP_GAP = 0.4
#: Their areas differ by less than this factor.
MAX_DORMER_ROW_AREA_RATIO = 2.0
#: A row of fewer m² than this is too small to show gables.
MIN_DORMER_ROW_AREA = 1.7
#: Heights that scatter by more than this many metres around a rough gable show a chimney.
MAX_ROUGH_GABLE_SCATTER = 0.6

#: The fit includes this many cells around the bumps, which show where the dormers end.
DORMER_SURROUNDING_CELLS = 2
#: A row is fitted in at most this many steps.
DORMER_FIT_STEPS = 8
#: Each dormer is then tried this many cells to the left and to the right.
DORMER_CENTRING_CELLS = 0.3
#: After such a move the row is fitted again in this many steps.
DORMER_CENTRING_STEPS = 2
#: The fit starts with a ridge this many metres above the bump's top, since cells cut a ridge off.
INITIAL_DORMER_RIDGE_RISE = 0.1
#: It starts with a flat or a shed top this many metres below the bump's top.
INITIAL_DORMER_TOP_DROP = 0.15
#: It starts with the front eave of a hip this many metres below the bump's top.
INITIAL_DORMER_HIP_DROP = 0.5
#: It starts with this pitch for a gable or a hip, in metres per metre.
INITIAL_GABLED_DORMER_PITCH = 0.8
#: It starts with this pitch for a shed.
INITIAL_SHED_DORMER_PITCH = 0.1

#: A gable costs this much more than a flat top, for each dormer.
GABLED_DORMER_PRICE = 2.0
#: A row of gables costs this much more again, once.
GABLED_DORMER_ROW_PRICE = 4.0
#: A shed pays this for its slope, and a hip for its third slope.
DORMER_SLOPE_PRICE = 3.0
#: The cells hardly show the shape of a dormer of fewer m² than this.
MAX_NARROW_DORMER_AREA = 3.5
#: If the plan has a face for such a dormer anyway, a gable has this price, since most dormers that
#: narrow have one.
NARROW_GABLED_DORMER_PRICE = -1.0
#: Before the dormers are centred, a gable may seem to cost this much more for each of them.
UNCENTRED_DORMER_ALLOWANCE = 2.0

#: A bump whose cells have a higher mean misfit than this is no dormer.
MAX_DORMER_MEAN_MISFIT = 2.0
#: Before the dormers are centred, their mean misfit may be this high.
MAX_UNCENTRED_DORMER_MISFIT = 1.5 * MAX_DORMER_MEAN_MISFIT
#: The gable of a dormer rises by more than this many metres per metre.
MIN_GABLED_DORMER_PITCH = 0.3
#: It rises by less than this many metres per metre.
MAX_GABLED_DORMER_PITCH = 1.8
#: A dormer is at least this many metres wide.
MIN_FITTED_DORMER_WIDTH = 0.8
#: The back wall of a dormer and the circle around it are this many metres further out than needed.
DORMER_BOUNDS_MARGIN = 1.0

DormerKind = Literal["flat", "shed", "gable", "hip"]


class _RowFit(NamedTuple):
    """The fitted dormers of a row, with one block for each, and their misfit."""

    roof: BlockRoof
    misfit: float


def find_dormers(overlay: Overlay) -> list[WholePart]:
    """Return the gabled dormers that explain the heights better than flat or shed dormers do."""
    is_host = (overlay.areas > MIN_DORMER_HOST_AREA) & (overlay.pitches > MIN_DORMER_HOST_PITCH)
    hosts = is_host.nonzero()[0].tolist()
    if not hosts:
        return []
    is_inner = overlay.is_roof & (overlay.depth > MIN_DORMER_DEPTH_CELLS)
    is_on_small_face = (overlay.areas < MIN_DORMER_HOST_AREA)[overlay.faces]
    # The pitch of a strip or of a tiny slope is a guess, however well that face fits its cells.
    is_tiny_slope = (overlay.areas < MAX_NARROW_DORMER_AREA) & (overlay.pitches > 0)
    is_guess = overlay.is_strip | is_tiny_slope
    is_misfit = (np.abs(overlay.residuals) > MIN_DORMER_RESIDUAL) | is_guess[overlay.faces]

    dormers: list[WholePart] = []
    for host in hosts:
        is_usable = is_inner & (is_on_small_face | (overlay.faces == host))
        for row in _group_into_rows(find_bumps(overlay, host, is_usable, is_misfit)):
            found = _dormers_on_row(overlay, host, row, is_usable)
            dormers += [dormer for dormer in found if _is_new_dormer(dormer, dormers)]
    return dormers


def _is_new_dormer(dormer: WholePart, earlier: list[WholePart]) -> bool:
    """Return whether a dormer stands clear of all earlier ones."""
    return all(math.dist(dormer.centre, known.centre) > MIN_DORMER_SPACING for known in earlier)


def _group_into_rows(bumps: Iterable[Bump]) -> list[list[Bump]]:
    """Put each bump into the first row whose first bump is like it, or start a row with it."""
    rows: list[list[Bump]] = []
    for bump in bumps:
        for row in rows:
            if _are_alike(bump, row[0]):
                row.append(bump)
                break
        else:
            rows.append([bump])
    return rows


def _are_alike(bump: Bump, first: Bump) -> bool:
    """Return whether two bumps are in line across the slope, and about as high and as large."""
    return (
        abs(bump.up - first.up) < MAX_DORMER_ROW_OFFSET
        and abs(bump.top - first.top) < MAX_DORMER_ROW_TOP_GAP
        and 1 / MAX_DORMER_ROW_AREA_RATIO < bump.area / first.area < MAX_DORMER_ROW_AREA_RATIO
    )


def _dormers_on_row(
    overlay: Overlay, host: int, row: list[Bump], is_usable: Mask
) -> list[WholePart]:
    """Return a dormer for each bump of a row, or none if the row shows no gabled dormers."""
    replaced = []
    for bump in row:
        replaced += _replaced_faces(overlay, bump)
    # Cells that mix roof and wall may have become a strip. A whole dormer does without that face,
    # so then it is worth having even with a flat or a shed top.
    needs_gable = not any(overlay.is_strip[face] for face in replaced)
    if needs_gable and not _looks_ridged(overlay, host, row):
        return []

    fitter = _RowFitter(overlay, host, row, is_usable)
    prices = _top_prices(row, has_own_faces=bool(replaced))
    flat_misfit = fitter.fit("flat").misfit
    gable_misfit = fitter.fit("gable").misfit
    if min(flat_misfit, gable_misfit) > MAX_UNCENTRED_DORMER_MISFIT * fitter.total_weight:
        return []
    allowance = UNCENTRED_DORMER_ALLOWANCE * len(row)
    if needs_gable and gable_misfit + prices["gable"] > flat_misfit + allowance:
        return []

    fits = {kind: fitter.fit_and_centre(kind) for kind in prices}
    best_kind = min(prices, key=lambda kind: fits[kind].misfit + prices[kind])
    roof, misfit = fits[best_kind]
    is_gabled = best_kind in ("gable", "hip")
    if needs_gable and not is_gabled:
        return []
    if misfit > MAX_DORMER_MEAN_MISFIT * fitter.total_weight or not _is_plausible(roof, is_gabled):
        return []
    return [_to_part(overlay, host, bump, roof, block) for bump, block in zip(row, roof.blocks)]


def _replaced_faces(overlay: Overlay, bump: Bump) -> list[int]:
    """Return the small faces of the plan that stand for a bump."""
    replaced = []
    for face, count in sorted(Counter(overlay.faces[bump.cells].tolist()).items()):
        if overlay.areas[face] >= MIN_DORMER_HOST_AREA:
            continue
        if count >= MIN_DORMER_REPLACED_SHARE * overlay.cell_counts[face]:
            replaced.append(face)
    return replaced


def _looks_ridged(overlay: Overlay, host: int, row: list[Bump]) -> bool:
    """Return whether the bumps are large enough to judge, and fall away from their middles."""
    if sum(bump.area for bump in row) < MIN_DORMER_ROW_AREA:
        return False
    across, _ = slope_axes(overlay, host)
    runs = np.abs(np.concatenate([bump.xyz[:, :2] @ across - bump.across for bump in row]))
    z = np.concatenate([bump.xyz[:, 2] for bump in row])
    ridge_height, pitch = fit_profile(runs, z)
    if -pitch <= MIN_GABLED_DORMER_PITCH / 2:
        return False
    residuals = z - ridge_height - pitch * runs
    return float(residuals @ residuals) < len(runs) * MAX_ROUGH_GABLE_SCATTER**2


def _top_prices(row: list[Bump], *, has_own_faces: bool) -> dict[DormerKind, float]:
    """Return the price of each kind of top for a whole row."""
    if has_own_faces and row[0].area < MAX_NARROW_DORMER_AREA:
        gable_price = NARROW_GABLED_DORMER_PRICE
    else:
        gable_price = GABLED_DORMER_ROW_PRICE + GABLED_DORMER_PRICE * len(row)
    return {
        "flat": 0.0,
        "shed": DORMER_SLOPE_PRICE,
        "gable": gable_price,
        "hip": gable_price + DORMER_SLOPE_PRICE,
    }


def _is_plausible(roof: BlockRoof, is_gabled: bool) -> bool:
    """Return whether the fitted dormers of a row have a usual width and pitch."""
    block = roof.blocks[0]
    if 2 * _half_width(roof, block) < MIN_FITTED_DORMER_WIDTH:
        return False
    pitch = roof.values[block.slopes[0].pitch_slot]
    return not is_gabled or MIN_GABLED_DORMER_PITCH < pitch < MAX_GABLED_DORMER_PITCH


def _half_width(roof: BlockRoof, block: RoofBlock) -> float:
    """Return half the width of a dormer, which is the shift of a side wall from its middle."""
    return roof.values[block.walls[0].slot]


class _RowFitter:
    """Fits dormers to the cells on and around a row of bumps, starting from their host's plane."""

    def __init__(self, overlay: Overlay, host: int, row: list[Bump], is_usable: Mask) -> None:
        self._overlay = overlay
        self._host = host
        self._row = row
        is_on_bump = np.logical_or.reduce([bump.cells for bump in row])
        is_near = cv2.dilate(is_on_bump.view(np.uint8), square(DORMER_SURROUNDING_CELLS))
        cells = is_usable & is_near.view(bool)
        xyz = overlay.xyz[cells]
        self._samples = lidar_samples(xyz, overlay.noise)
        self._weight = min(overlay.cell**2 / MIN_LIDAR_SAMPLE_AREA, 1.0)
        self.total_weight = self._weight * len(xyz)

        self._states = np.zeros((STATE_ROW_COUNT, len(xyz)))
        self._states[STATE_HEIGHT] = self._samples[SAMPLE_Z] - overlay.heights_above(host)[cells]
        self._states[STATE_EAST] = overlay.planes[host, 0]
        self._states[STATE_NORTH] = overlay.planes[host, 1]

    def fit(self, kind: DormerKind) -> _RowFit:
        """Fit dormers of one kind, each on the middle of its bump."""
        roof = _initial_dormers(self._overlay, self._host, self._row, kind)
        return self._fit_roof(roof, DORMER_FIT_STEPS)

    def fit_and_centre(self, kind: DormerKind) -> _RowFit:
        """Fit dormers of one kind, and then move each a little sideways where that helps."""
        best = self.fit(kind)
        bumps = self._row
        distance = DORMER_CENTRING_CELLS * self._overlay.cell
        for index, bump in enumerate(self._row):
            for shift in (-distance, distance):
                moved = list(bumps)
                moved[index] = bump._replace(across=bump.across + shift)
                roof = _initial_dormers(self._overlay, self._host, moved, kind)
                trial = self._fit_roof(roof.with_values(best.roof.values), DORMER_CENTRING_STEPS)
                if trial.misfit < best.misfit:
                    best = trial
                    bumps = moved
                    break
        return best

    def _fit_roof(self, roof: BlockRoof, steps: int) -> _RowFit:
        """Fit all parameters of some dormers."""
        values, misfit = fit_values(
            self._samples,
            self._states,
            roof.block_table,
            roof.face_table,
            roof.values,
            FIRST_FREE_SLOT,
            self._overlay.optics,
            self._weight,
            steps,
            NEVER_HOPELESS,
        )
        return _RowFit(roof.with_values(values), misfit)


def _initial_dormers(overlay: Overlay, host: int, row: list[Bump], kind: DormerKind) -> BlockRoof:
    """Return a first estimate of symmetric dormers on some bumps, which share all their measures.

    Each has two side walls and a front wall. It needs no back wall, because it runs into the host.
    """
    cell = overlay.cell
    dilation = overlay.optics.dilation
    measures = [(bump.area, bump.front, bump.back, bump.top) for bump in row]
    area, front, back, top = (sum(values) / len(row) for values in zip(*measures))
    # The walls lie a little beyond the centres of the outermost cells, less the sensor's widening.
    half_width = area / (back - front + cell) / 2 + cell / 4 - dilation
    front_margin = cell / 3 - dilation
    if kind in ("gable", "hip"):
        top_height = top + INITIAL_DORMER_RIDGE_RISE
    else:
        top_height = top - INITIAL_DORMER_TOP_DROP
    pitch = INITIAL_SHED_DORMER_PITCH if kind == "shed" else INITIAL_GABLED_DORMER_PITCH

    builder = BlockRoofBuilder()
    half_width_slot = builder.slot(half_width)
    front_slot = builder.slot(front_margin - front)
    top_slot = builder.slot(top_height)
    pitch_slot = builder.slot(pitch)
    hip_eave_slot = builder.slot(top - INITIAL_DORMER_HIP_DROP)

    _, up = slope_axes(overlay, host)
    east, north = up.tolist()
    front_wall = face_on_line((east, north, 0.0), front_slot)
    flat = BlockFace(east=0.0, north=0.0, offset=0.0, slot=top_slot)
    shed = face_on_line((east, north, back), top_slot, pitch_slot)
    hip = face_on_line((east, north, front), hip_eave_slot, pitch_slot)
    blocks = []
    for bump in row:
        # The side walls and the slopes of a gable are measured from the middle line, either way.
        middle_lines = (north, -east, bump.across), (-north, east, -bump.across)
        side_walls = [face_on_line(line, half_width_slot) for line in middle_lines]
        gable = tuple(face_on_line(line, top_slot, pitch_slot) for line in middle_lines)
        slopes_by_kind = {"flat": (flat,), "shed": (shed,), "gable": gable, "hip": (*gable, hip)}
        blocks.append(RoofBlock(RAISE, (*side_walls, front_wall), slopes_by_kind[kind]))
    return builder.roof(blocks)


def _to_part(
    overlay: Overlay, host: int, bump: Bump, roof: BlockRoof, block: RoofBlock
) -> WholePart:
    """Return the whole part for the dormer on a bump, which is one block of a fitted row."""
    across, up = slope_axes(overlay, host)
    walls = [(wall.east, wall.north, roof.values[wall.slot] - wall.offset) for wall in block.walls]
    # Behind the bump, the dormer carries on until the host has risen to it.
    back = bump.back + DORMER_BOUNDS_MARGIN + MIN_BUMP_HEIGHT / overlay.pitches[host]
    walls.append((-up[0], -up[1], back))
    return WholePart(
        walls=np.array(walls),
        slopes=np.array([roof.plane(slope) for slope in block.slopes]),
        centre=bump.across * across + bump.up * up,
        radius=back - bump.front + _half_width(roof, block) + DORMER_BOUNDS_MARGIN,
        replaced=_replaced_faces(overlay, bump),
        host=host,
    )
