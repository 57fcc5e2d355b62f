"""Turn a roof of blocks into a roof plan."""

from dataclasses import replace

import numpy as np
import shapely

from dsmbuild.model import CellField, Floats, Grid, Ints, Planes, grown
from dsmbuild.params import PartitionParams
from dsmbuild.roof.arrangement import build_arrangement, extend_segments
from dsmbuild.roof.partition import dissolve, label_pieces
from dsmbuild.roof.raster.borders import ridge_lines
from dsmbuild.roof.raster.cells import number_cells
from dsmbuild.roof.raster.placement import place_cells
from dsmbuild.roof.raster.rectify import snap_to_sides
from dsmbuild.roof.raster.regions import Regions
from dsmbuild.roof.shapes.blocks import BlockRoof, RoofBlock
from dsmbuild.roof.shapes.predict import HEIGHT, predict_samples
from dsmbuild.roof.shapes.samples import RoofSamples
from dsmbuild.sensor import Optics
from dsmbuild.solid.clean import MIN_ROOF_HEIGHT
from dsmbuild.solid.plangraph import PlanGraph

#: The roof is drawn on cells of this many metres, or on wider ones if there would be more than this.
CELL = 0.25
MOST_CELLS = 6000
#: The sensor that draws it softens nothing.
SHARP = Optics(1e-3, 0.0, 0.0, 0.0, 0.0, 0.0)
#: The graph cut only removes slivers, with this tolerance in metres and these prices.
TOLERANCE = 0.08
SLIVER_PRICES = PartitionParams(border_price=0.05, face_price=0.6)
#: A wall is moved onto a side of the outline as if it were found in cells of this many metres.
WALL_PRECISION = 0.5


def block_roof_to_plan(
    roof: BlockRoof,
    outline: shapely.Polygon,
    angles: Floats,
    evidence: RoofSamples,
    smallest: float,
) -> PlanGraph:
    """Cut the outline along the walls and the creases of a roof.

    A block whose faces are all under `smallest` m² has explained some heights, but its shape is a
    guess. It is left out.
    """
    cell = max(CELL, (outline.area / MOST_CELLS) ** 0.5)
    grid = Grid.empty(grown(outline.bounds, 3 * cell), cell)
    place = place_cells(grid, outline, evidence.sides)
    index, links = number_cells(place.inside)
    xy = np.column_stack([place.x[place.inside], place.y[place.inside]])
    z, rows = _draw(roof, xy, evidence.base)
    roof = _without_small_blocks(roof, rows, smallest / cell**2)
    z, rows = _draw(roof, xy, evidence.base)

    slopes = {slope: number for number, slope in enumerate(roof.slopes())}
    labels = np.array([slopes.get(row, -1) for row in roof.rows] + [len(slopes)])[rows]
    # Without a yard, the roof around carries on over what no block covers.
    has_yard = bool((evidence.xyz[:, 2] == evidence.base).any())
    is_known = (z > evidence.base + MIN_ROOF_HEIGHT) | has_yard
    middle = float(np.median(z[is_known] if is_known.any() else evidence.xyz[:, 2]))
    planes = _planes(roof, evidence.base if has_yard else middle, middle)
    field = CellField(
        xyz=np.column_stack([xy, z]),
        weight=is_known * cell**2,
        guess=np.where(is_known, z, middle),
        hidden=np.zeros(len(z), bool),
        cell=cell,
        tolerance=TOLERANCE,
        index=index,
        links=links,
        local=np.zeros((len(z), 4)),
        jumps=replace(grid, z=np.ones_like(grid.z)),
    )

    borders = xy[links[labels[links[:, 0]] != labels[links[:, 1]]]]
    steps = [step for block in roof.blocks for step in _steps(block, roof.values, borders, cell)]
    steps_on_sides = snap_to_sides(np.reshape(steps, (-1, 4)), evidence.sides, WALL_PRECISION)
    lines = np.concatenate([steps_on_sides, ridge_lines(Regions(field, planes, labels))])
    pieces = build_arrangement(evidence.sides, extend_segments(lines), xy)
    floor = evidence.base - MIN_ROOF_HEIGHT
    return dissolve(
        pieces, label_pieces(pieces, field, planes, floor, angles, SLIVER_PRICES), planes.abc
    )


def _draw(roof: BlockRoof, xy: Floats, base: float) -> tuple[Floats, Ints]:
    """Return the height of a roof at some places, and the row of the slope there or -1."""
    samples = np.ones((len(xy), 9))
    samples[:, :2] = xy
    bare = np.zeros((len(xy), 4))
    bare[:, HEIGHT] = base
    states, _, rows, _ = predict_samples(samples, bare, roof.arrays, roof.values, tuple(SHARP))
    return states[:, HEIGHT], rows


def _without_small_blocks(roof: BlockRoof, rows: Ints, fewest: float) -> BlockRoof:
    cells = np.bincount(rows[rows >= 0], minlength=len(roof.rows))
    totals = dict.fromkeys(roof.rows, 0)
    for row, count in zip(roof.rows, cells.tolist()):
        totals[row] += count
    fewest = min(fewest, max(totals.values()) / 4)
    return roof.with_blocks(
        block for block in roof.blocks if max(totals[slope] for slope in block.slopes) >= fewest
    )


def _planes(roof: BlockRoof, uncovered: float, fallback: float) -> Planes:
    """Return the planes of the slopes, and two level ones. All are allowed everywhere."""
    abc = np.array([*map(roof.plane, roof.slopes()), (0, 0, uncovered), (0, 0, fallback)], float)
    extent = np.tile([-np.inf] * 3 + [np.inf] * 3, (len(abc), 1))
    return Planes(abc, np.ones(len(abc), int), extent)


def _steps(block: RoofBlock, values: Floats, borders: Floats, cell: float) -> list[Floats]:
    """Return the stretch of each wall that runs between two slopes, given as pairs of places."""
    depths = np.array([wall.run(borders) + values[wall.slot] for wall in block.walls])
    steps = []
    for wall, depth in zip(block.walls, depths):
        crosses = ((depth[:, 0] > 0) != (depth[:, 1] > 0)) & (depths[..., 0] > -cell).all(axis=0)
        if crosses.any():
            along = np.array([-wall.north, wall.east])
            foot = np.array([wall.east, wall.north]) * (wall.offset - values[wall.slot])
            runs = borders[crosses, 0] @ along
            steps.append(
                np.append(foot + (runs.min() - cell) * along, foot + (runs.max() + cell) * along)
            )
    return steps
