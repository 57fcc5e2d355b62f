"""Lay a roof plan over the cells, and put whole parts such as towers and dormers into the plan.

An `Overlay` knows which face each cell shows and how well that face fits, which is what the
searches for towers and dormers start from. They return each find as a `WholePart`. To insert those,
the plan is cut along their walls and creases, and each piece takes the plane that is on top there.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import cv2
import numpy as np
import shapely

from dsmbuild.jit import kernel, subkernel
from dsmbuild.model import Floats, Floats2D, Floats3D, Ints, Ints1D, Mask, Mask2D
from dsmbuild.roof.arrangement import build_arrangement
from dsmbuild.roof.partition import dissolve
from dsmbuild.roof.raster.placement import CellPlacement
from dsmbuild.roof.redraw import extended_edge, piece_centres
from dsmbuild.sensor import Optics
from dsmbuild.solid.plangraph import OUTSIDE, PlanGraph

#: The face of a cell that lies outside the outline, or shows no roof.
NO_ROOF_FACE = -1
#: A face is a strip if twice its area over its perimeter is less than this many cells.
MAX_STRIP_FACE_CELLS = 1.2
#: Two planes whose gradients differ by no more than this many metres per metre meet in no line.
MIN_CREASE_GRADIENT = 1e-6


class WholePart(NamedTuple):
    """A convex body that rises from a roof.

    Attributes
    ----------
    walls : (w, 3) array
        The body lies where `a x + b y + c` is positive for each row.
    slopes : (s, 3) array
        The body lies under each of these planes `z = a x + b y + c`, which are in order around it.
    centre : (2,) array
        The centre of a circle around the body.
    radius : float
        The radius of that circle in metres.
    replaced : list of int
        The faces of the plan that stood for the body.
    host : int or None
        The face that a dormer stands on. A tower has none.
    """

    walls: Floats
    slopes: Floats
    centre: Floats
    radius: float
    replaced: list[int]
    host: int | None = None


@dataclass(frozen=True)
class Overlay:
    """The faces of a roof plan, and the heights that were measured on them.

    Attributes
    ----------
    plan : PlanGraph
        The roof plan.
    rings : list
        The vertices of each ring of each face, the outer ring first.
    labels : (f,) int array
        The plane of each face in the plan.
    planes : (f, 3) array
        The a, b and c of that plane.
    pitches, areas : (f,) array
        The pitch of each face in metres per metre, and its area in m².
    is_strip : (f,) bool array
        Whether each face is about one cell wide, so that it would fit its cells at any pitch.
    faces : (rows, cols) int array
        The face that each cell shows, or `NO_ROOF_FACE`.
    is_roof : (rows, cols) bool array
        Whether each cell shows a face.
    residuals : (rows, cols) array
        The height of each cell above what the sensor would record of its face, or 0 if it has none.
    xyz : (rows, cols, 3) array
        The measured point of each cell.
    depth : (rows, cols) array
        The distance of each cell from the outline, in cells.
    cell : float
        The width of a cell in metres.
    optics : Optics
        How the sensor softens a roof.
    noise : float
        The standard deviation of the heights on a level roof, in metres.
    """

    plan: PlanGraph
    rings: list[list[list[int]]]
    labels: Ints
    planes: Floats
    pitches: Floats
    areas: Floats
    is_strip: Mask
    faces: Ints
    is_roof: Mask
    residuals: Floats
    xyz: Floats
    depth: Floats
    cell: float
    optics: Optics
    noise: float

    @classmethod
    def of(
        cls,
        plan: PlanGraph,
        z: Floats,
        place: CellPlacement,
        is_roof: Mask,
        cell: float,
        optics: Optics,
        noise: float,
    ) -> Self:
        """Lay a plan over the heights `z` (rows, cols), and find the face of each roof cell.

        The overlay keeps only the cells in the bounds of the outline, and one more on each side.
        """
        labels, rings = zip(*plan.faces())
        sides, side_faces = _ring_sides(plan, list(rings))
        planes = np.array([plan.planes[label] for label in labels], float)
        areas, is_strip = _measure_faces(sides, side_faces, len(labels), cell)

        left, top, width, height = cv2.boundingRect(place.inside.view(np.uint8))
        window = np.s_[max(top - 1, 0) : top + height + 1, max(left - 1, 0) : left + width + 1]
        heights = z[window]
        xyz = np.empty((*heights.shape, 3))
        xyz[..., 0] = place.x[window]
        xyz[..., 1] = place.y[window]
        xyz[..., 2] = heights
        faces, residuals = _locate_cells(
            xyz, is_roof[window].copy(), sides, side_faces, planes, optics.dilation
        )
        return cls(
            plan=plan,
            rings=list(rings),
            labels=np.array(labels),
            planes=planes,
            pitches=np.hypot(planes[:, 0], planes[:, 1]),
            areas=areas,
            is_strip=is_strip,
            faces=faces,
            is_roof=faces != NO_ROOF_FACE,
            residuals=residuals,
            xyz=xyz,
            depth=place.depth[window],
            cell=cell,
            optics=optics,
            noise=noise,
        )

    @cached_property
    def polygons(self) -> list[shapely.Polygon]:
        """The polygon of each face."""
        xy = np.array(self.plan.xy)
        return [
            shapely.Polygon(xy[shell], [xy[hole] for hole in holes]) for shell, *holes in self.rings
        ]

    def heights_above(self, face: int) -> Floats:
        """Return the height of each cell above what the sensor would record of a face's plane."""
        a, b, c = self.planes[face].tolist()
        lift = self.optics.dilation * math.sqrt(a * a + b * b)
        return self.xyz @ (-a, -b, 1.0) - (c + lift)

    def face_shares(self, is_chosen: Mask) -> Floats:
        """Return for each face the share of its cells that are in a mask (rows, cols)."""
        counts = np.bincount(self.faces[is_chosen & self.is_roof], minlength=len(self.labels))
        return counts / np.maximum(self.cell_counts, 1)

    @cached_property
    def cell_counts(self) -> Ints:
        """The number (f,) of cells that show each face."""
        return np.bincount(self.faces[self.is_roof], minlength=len(self.labels))


def _ring_sides(plan: PlanGraph, rings_by_face: list[list[list[int]]]) -> tuple[Floats, Ints]:
    """Return the sides (s, 4) of all rings, and the face (s,) that each belongs to."""
    coordinates: list[float] = []
    side_faces = []
    for face, rings in enumerate(rings_by_face):
        for ring in rings:
            for start, end in zip(ring, ring[1:] + ring[:1]):
                coordinates += plan.xy[start]
                coordinates += plan.xy[end]
            side_faces += [face] * len(ring)
    return np.array(coordinates, float).reshape(-1, 4), np.array(side_faces)


@kernel
def _measure_faces(
    sides: Floats2D, side_faces: Ints1D, count: int, cell: float
) -> tuple[Floats, Mask]:
    """Return the area of each face by the shoelace formula, and whether the face is a strip."""
    areas = np.zeros(count)
    perimeters = np.zeros(count)
    for side in range(len(sides)):
        x1, y1 = sides[side, 0], sides[side, 1]
        x2, y2 = sides[side, 2], sides[side, 3]
        areas[side_faces[side]] += (x1 * y2 - x2 * y1) / 2
        perimeters[side_faces[side]] += math.hypot(x2 - x1, y2 - y1)
    is_strip = np.empty(count, np.bool_)
    for face in range(count):
        is_strip[face] = 2 * areas[face] / perimeters[face] < MAX_STRIP_FACE_CELLS * cell
    return areas, is_strip


@kernel
def _locate_cells(
    xyz: Floats3D,
    is_roof: Mask2D,
    sides: Floats2D,
    side_faces: Ints1D,
    planes: Floats2D,
    dilation: float,
) -> tuple[Ints, Floats]:
    """Return the `faces` and the `residuals` of an overlay, for the cells' points (rows, cols, 3).

    A ray from a point towards the east crosses an odd number of the sides (s, 4) of its own face,
    and an even number of those of every other face. So when the face numbers of all crossed sides
    are combined by exclusive or, only the number of its own face remains.
    """
    rows, cols, _ = xyz.shape
    faces = np.empty((rows, cols), np.int64)
    residuals = np.empty((rows, cols))
    row_sides = np.empty(len(sides), np.int64)
    for row in range(rows):
        # Only the sides that reach into the row's range of y can be crossed.
        bottom, top = np.inf, -np.inf
        for col in range(cols):
            bottom = min(bottom, xyz[row, col, 1])
            top = max(top, xyz[row, col, 1])
        count = 0
        for side in range(len(sides)):
            y1, y2 = sides[side, 1], sides[side, 3]
            if min(y1, y2) <= top and max(y1, y2) > bottom:
                row_sides[count] = side
                count += 1

        for col in range(cols):
            x, y = xyz[row, col, 0], xyz[row, col, 1]
            # The faces are numbered from 1 here, so that 0 stands for none.
            number = 0
            for i in range(count if is_roof[row, col] else 0):
                side = row_sides[i]
                start = sides[side, 0], sides[side, 1]
                end = sides[side, 2], sides[side, 3]
                if _ray_crosses_side(x, y, start, end):
                    number ^= side_faces[side] + 1
            face = number - 1
            faces[row, col] = face
            residuals[row, col] = 0.0
            if face != NO_ROOF_FACE:
                a, b, c = planes[face, 0], planes[face, 1], planes[face, 2]
                lift = dilation * math.sqrt(a * a + b * b)
                residuals[row, col] = xyz[row, col, 2] - (a * x + b * y + c + lift)
    return faces, residuals


@subkernel
def _ray_crosses_side(
    x: float, y: float, start: tuple[float, float], end: tuple[float, float]
) -> bool:
    """Return whether the ray from a point towards the east crosses a side."""
    # Both faces on an edge must round its crossing alike, so it always runs upwards.
    (x1, y1), (x2, y2) = (end, start) if start[1] > end[1] else (start, end)
    return y1 <= y < y2 and (x - x1) * (y2 - y1) < (x2 - x1) * (y - y1)


def insert_whole_parts(overlay: Overlay, parts: list[WholePart], sides: Floats) -> PlanGraph:
    """Return the overlay's plan with each part rising from the faces that remain.

    `sides` (s, 4) are the sides of the outline.
    """
    face_tree = shapely.STRtree(overlay.polygons)
    lines = _cutting_lines(overlay, parts, face_tree)
    pieces = build_arrangement(sides, lines, np.zeros((0, 2)))
    centres = piece_centres(pieces)
    _, old_faces = face_tree.query_nearest(shapely.points(centres), all_matches=False)
    # The product of (x, y, 1) and a plane is the height of that plane.
    points = np.column_stack([centres, np.ones(len(centres))])

    planes = np.array(overlay.plan.planes, float)
    labels = overlay.labels[old_faces]
    for part in parts:
        has_old_plane = labels < len(overlay.plan.planes)
        is_replaced = np.isin(old_faces, part.replaced) & has_old_plane
        labels[is_replaced] = overlay.labels[_successor_faces(overlay, part, centres[is_replaced])]

        slope_heights = points @ part.slopes.T
        is_higher = slope_heights.min(axis=1) > (points * planes[labels]).sum(axis=1)
        if part.host is None:
            # A tower takes all that it replaces, and rises from any other face.
            is_part = is_higher | is_replaced
        else:
            # A dormer rises only from its host, which has taken over the replaced faces.
            is_part = is_higher & (is_replaced | (old_faces == part.host))
        is_part &= (points @ part.walls.T > 0).all(axis=1)
        labels[is_part] = len(planes) + slope_heights[is_part].argmin(axis=1)
        planes = np.vstack([planes, part.slopes])
    return dissolve(pieces, labels, planes)


def _cutting_lines(overlay: Overlay, parts: list[WholePart], face_tree: shapely.STRtree) -> Floats:
    """Return the inner edges of the plan and the lines of all parts, as segments (l, 4)."""
    lines = []
    for start, end, *labels in overlay.plan.edges():
        if OUTSIDE not in labels:
            lines.append(extended_edge(overlay.plan, start, end))
    for part in parts:
        if part.host is None:
            near_faces = face_tree.query(shapely.Point(part.centre), "dwithin", part.radius)
            faces_under = sorted(set(near_faces.tolist()) - set(part.replaced))
        else:
            faces_under = [part.host]
        lines += _part_lines(part, overlay.planes[faces_under])
    return np.array(lines)


def _part_lines(part: WholePart, planes_under: Floats) -> list[tuple[float, ...]]:
    """Return segments along a part's walls, its creases, and where it meets some planes (k, 3)."""
    # Two planes meet on the line where their difference `a x + b y + c` is 0.
    creases = part.slopes - np.roll(part.slopes, 1, axis=0)
    valleys = (part.slopes[:, None] - planes_under).reshape(-1, 3)
    segments = []
    for a, b, c in np.vstack([part.walls, creases, valleys]).tolist():
        norm = math.hypot(a, b)
        if norm <= MIN_CREASE_GRADIENT:
            continue
        distance = (a * part.centre[0] + b * part.centre[1] + c) / norm
        if abs(distance) < part.radius:
            foot = part.centre - distance * np.array([a, b]) / norm
            along = part.radius * np.array([-b, a]) / norm
            segments.append((*(foot - along), *(foot + along)))
    return segments


def _successor_faces(overlay: Overlay, part: WholePart, xy: Floats) -> Ints:
    """Return the face that takes over at each point (n, 2) in the faces that a part replaces."""
    if part.host is not None:
        return np.full(len(xy), part.host)
    remaining = np.setdiff1d(np.arange(len(overlay.labels)), part.replaced)
    if len(remaining) == 0:
        remaining = np.array(part.replaced)
    tree = shapely.STRtree([overlay.polygons[face] for face in remaining])
    _, nearest = tree.query_nearest(shapely.points(xy), all_matches=False)
    return remaining[nearest]
