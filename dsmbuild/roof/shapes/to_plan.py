"""Turn a roof of blocks into a roof plan.

The roof is drawn on a fine grid, as a perfect sensor would record it. The outline is cut along the
walls and the creases that show in that drawing, and the graph cut of the raster method gives each
piece a plane. That removes the slivers which an exact intersection of the blocks would leave.
"""

import math
from dataclasses import replace

import numpy as np
import shapely

from dsmbuild.model import CellField, Floats, Grid, Ints, Planes, expand_bounds
from dsmbuild.params import PartitionParams
from dsmbuild.roof.arrangement import build_arrangement, extend_segments
from dsmbuild.roof.partition import dissolve, label_pieces
from dsmbuild.roof.raster.borders import ridge_lines
from dsmbuild.roof.raster.cells import number_cells
from dsmbuild.roof.raster.placement import place_cells
from dsmbuild.roof.raster.rectify import snap_to_sides
from dsmbuild.roof.raster.regions import Regions
from dsmbuild.roof.redraw import piece_centres
from dsmbuild.roof.shapes.blocks import RAISE, BlockRoof, RoofBlock
from dsmbuild.roof.shapes.predict import (
    SAMPLE_ROW_COUNT,
    STATE_HEIGHT,
    level_states,
    predict_samples,
)
from dsmbuild.roof.shapes.samples import RoofSamples
from dsmbuild.sensor import Optics
from dsmbuild.solid.clean import MIN_ROOF_HEIGHT
from dsmbuild.solid.plangraph import PlanGraph

#: The roof is drawn on cells that are at least this many metres wide.
MIN_DRAWING_CELL = 0.25
#: The cells are wider where the outline would otherwise hold more than this many.
MAX_DRAWING_CELL_COUNT = 6000
#: The drawing reaches this many cells beyond the bounds of the outline.
DRAWING_MARGIN_CELLS = 3
#: The sensor that draws the roof softens nothing. Only its walls need some width to divide by.
PERFECT_OPTICS = Optics(
    wall_width=1e-3, ridge_width=0.0, valley_width=0.0, dilation=0.0, jitter=0.0, wall_variance=0.0
)
#: A drawn cell that is this many metres from a plane half belongs to it.
DRAWING_TOLERANCE = 0.08
#: The prices of the graph cut are low, since it has only slivers to remove.
DRAWING_SLIVER_PRICES = PartitionParams(border_price=0.05, face_price=0.6)
#: A wall is moved onto a side of the outline as if it were found in cells of this many metres.
BLOCK_WALL_PRECISION = 0.5
#: A face with this share of the area of the largest face is never too small, even on a tiny roof.
ALWAYS_KEPT_FACE_SHARE = 0.25
#: A slope of a gable that reaches more than this many metres from the ridge is no sliver.
MIN_PLAIN_SLOPE_WIDTH = 1.0


def block_roof_to_plan(
    roof: BlockRoof,
    outline: shapely.Polygon,
    angles: Floats,
    evidence: RoofSamples,
    smallest: float,
) -> PlanGraph:
    """Cut an outline along the walls and the creases of a roof of blocks.

    Parameters
    ----------
    roof : BlockRoof
        The fitted roof.
    outline : shapely.Polygon
        The outline in metres.
    angles : (k,) array
        Its box angles in radians.
    evidence : RoofSamples
        The heights that the roof was fitted to.
    smallest : float
        A block whose faces all have fewer m² than this is left out. It has explained some heights,
        but its shape is a guess.

    Returns
    -------
    PlanGraph
    """
    plan = _plain_roof_to_plan(roof, evidence)
    if plan is not None:
        return plan

    cell = max(MIN_DRAWING_CELL, (outline.area / MAX_DRAWING_CELL_COUNT) ** 0.5)
    grid = Grid.empty(expand_bounds(outline.bounds, DRAWING_MARGIN_CELLS * cell), cell)
    place = place_cells(grid, outline, evidence.sides)
    index, links = number_cells(place.inside)
    xy = np.column_stack([place.x[place.inside], place.y[place.inside]])
    z, top_faces = _draw_roof(roof, xy, evidence.base)
    large_blocks = _large_blocks(roof, top_faces, min_cells=smallest / cell**2)
    if len(large_blocks) < len(roof.blocks):
        roof = roof.with_blocks(large_blocks)
        z, top_faces = _draw_roof(roof, xy, evidence.base)

    # Without a yard, the roof around carries on over the cells that no block covers.
    has_yard = bool((evidence.xyz[:, 2] == evidence.base).any())
    is_known = (z > evidence.base + MIN_ROOF_HEIGHT) | has_yard
    median_z = float(np.median(z[is_known] if is_known.any() else evidence.xyz[:, 2]))
    uncovered_z = evidence.base if has_yard else median_z
    planes = _candidate_planes(roof, uncovered_z, fallback_z=median_z)
    field = CellField(
        xyz=np.column_stack([xy, z]),
        weight=is_known * cell**2,
        guess=np.where(is_known, z, median_z),
        hidden=np.zeros(len(z), bool),
        cell=cell,
        tolerance=DRAWING_TOLERANCE,
        index=index,
        links=links,
        local=np.zeros((len(z), 4)),
        jumps=replace(grid, z=np.ones_like(grid.z)),
    )

    labels = _plane_labels(roof, top_faces)
    is_border = labels[links[:, 0]] != labels[links[:, 1]]
    borders = xy[links[is_border]]
    walls = []
    for block in roof.blocks:
        walls += _visible_walls(block, roof.values, borders, cell)
    steps = snap_to_sides(np.reshape(walls, (-1, 4)), evidence.sides, BLOCK_WALL_PRECISION)
    creases = ridge_lines(Regions(field, planes, labels))
    lines = extend_segments(np.concatenate([steps, creases]))

    pieces = build_arrangement(evidence.sides, lines, xy)
    floor = evidence.base - MIN_ROOF_HEIGHT
    piece_labels = label_pieces(pieces, field, planes, floor, angles, DRAWING_SLIVER_PRICES)
    return dissolve(pieces, piece_labels, planes.abc)


def _plain_roof_to_plan(roof: BlockRoof, evidence: RoofSamples) -> PlanGraph | None:
    """Return the plan of a flat roof, a shed or a gable over the whole outline, or else None.

    Such a roof has at most one crease, which runs right across, so it needs no drawing.
    """
    if len(roof.blocks) != 1:
        return None
    sign, walls, slopes = roof.blocks[0]
    if sign != RAISE or walls or len(slopes) > 2:
        return None
    planes = np.array([roof.plane(slope) for slope in slopes])
    corners = evidence.sides[:, :2]
    corner_heights = corners @ planes[:, :2].T + planes[:, 2]
    if corner_heights.min() <= evidence.base + MIN_ROOF_HEIGHT:
        return None

    creases = []
    if len(slopes) == 2:
        a, b, c = (planes[0] - planes[1]).tolist()
        gradient = math.hypot(a, b)
        # This is the distance of each corner from the crease, times the gradient.
        gaps = corner_heights[:, 0] - corner_heights[:, 1]
        if min(gaps.max(), -gaps.min()) <= MIN_PLAIN_SLOPE_WIDTH * gradient:
            return None
        east, north, offset = a / gradient, b / gradient, -c / gradient
        positions = corners @ (-north, east)
        for along in (positions.min() - 1, positions.max() + 1):
            creases += [offset * east - along * north, offset * north + along * east]

    pieces = build_arrangement(evidence.sides, np.reshape(creases, (-1, 4)), np.zeros((0, 2)))
    heights = piece_centres(pieces) @ planes[:, :2].T + planes[:, 2]
    return dissolve(pieces, heights.argmin(axis=1), planes)


def _draw_roof(roof: BlockRoof, xy: Floats, base: float) -> tuple[Floats, Ints]:
    """Return the height of a roof at points (n, 2), and the index of its face there or -1."""
    # Only the positions matter. The ones in the other rows keep the unused misfits finite.
    samples = np.ones((SAMPLE_ROW_COUNT, len(xy)))
    samples[:2] = xy.T
    ground = level_states(len(xy), base)
    states, _, top_faces, _ = predict_samples(
        samples, ground, roof.block_table, roof.face_table, roof.values, PERFECT_OPTICS, 1.0
    )
    return states[STATE_HEIGHT], top_faces


def _large_blocks(roof: BlockRoof, top_faces: Ints, min_cells: float) -> list[RoofBlock]:
    """Return the blocks that have a slope which shows in enough cells."""
    counts = np.bincount(top_faces[top_faces >= 0], minlength=len(roof.faces))
    cells_by_face = dict.fromkeys(roof.faces, 0)
    for face, count in zip(roof.faces, counts.tolist()):
        cells_by_face[face] += count
    min_cells = min(min_cells, max(cells_by_face.values()) * ALWAYS_KEPT_FACE_SHARE)
    return [
        block
        for block in roof.blocks
        if any(cells_by_face[slope] >= min_cells for slope in block.slopes)
    ]


def _candidate_planes(roof: BlockRoof, uncovered_z: float, fallback_z: float) -> Planes:
    """Return the planes of the slopes, followed by two level ones. All are allowed everywhere."""
    slope_planes = [roof.plane(slope) for slope in roof.slopes()]
    abc = np.array([*slope_planes, (0, 0, uncovered_z), (0, 0, fallback_z)], float)
    everywhere = [-np.inf] * 3 + [np.inf] * 3
    return Planes(abc, np.ones(len(abc), int), np.tile(everywhere, (len(abc), 1)))


def _plane_labels(roof: BlockRoof, top_faces: Ints) -> Ints:
    """Return the plane of each drawn cell, as an index into the `_candidate_planes`."""
    label_by_slope = {slope: label for label, slope in enumerate(roof.slopes())}
    face_labels = [label_by_slope.get(face, -1) for face in roof.faces]
    # The index -1 picks the last entry: the level plane for the cells that no block covers.
    uncovered_label = len(label_by_slope)
    return np.array([*face_labels, uncovered_label])[top_faces]


def _visible_walls(block: RoofBlock, values: Floats, borders: Floats, cell: float) -> list[Floats]:
    """Return the stretch of each wall of a block that runs between two different planes.

    `borders` (m, 2, 2) holds the centres of the pairs of neighbouring cells with different planes.
    Each stretch is x1, y1, x2, y2, and runs one cell beyond the last pair that the wall separates.
    """
    if not block.walls:
        return []
    depths = np.array([wall.signed_distance(borders) + values[wall.slot] for wall in block.walls])
    is_at_block = (depths[..., 0] > -cell).all(axis=0)
    segments = []
    for wall, depth in zip(block.walls, depths):
        is_separated = is_at_block & ((depth[:, 0] > 0) != (depth[:, 1] > 0))
        if not is_separated.any():
            continue
        along = np.array([-wall.north, wall.east])
        foot = np.array(wall.normal) * (wall.offset - values[wall.slot])
        positions = borders[is_separated, 0] @ along
        start = foot + (positions.min() - cell) * along
        end = foot + (positions.max() + cell) * along
        segments.append(np.append(start, end))
    return segments
