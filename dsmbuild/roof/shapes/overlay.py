"""Lay a roof plan over the cells, and put whole parts such as towers and dormers into it."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import cv2
import numpy as np
import shapely

from dsmbuild.jit import kernel
from dsmbuild.model import Floats, Ints, Mask
from dsmbuild.roof.arrangement import build_arrangement
from dsmbuild.roof.partition import dissolve
from dsmbuild.roof.raster.placement import CellPlacement
from dsmbuild.roof.redraw import extended_edge, piece_centres
from dsmbuild.sensor import Optics
from dsmbuild.solid.plangraph import OUTSIDE, PlanGraph

#: The face of a cell that lies outside the outline, or shows no roof.
NO_FACE = -1
#: A face is a strip if twice its area over its perimeter is less than this many cells.
STRIP_WIDTH = 1.2


class WholePart(NamedTuple):
    """A convex body that rises from a roof.

    Attributes
    ----------
    walls : (w, 3) array
        The body lies where `a x + b y + c` is positive for each row.
    slopes : (s, 3) array
        It lies under each plane `z = a x + b y + c`. These are in order around it.
    centre, radius : (2,) array, float
        A circle around it.
    replaced : list of int
        The faces that stood for it.
    host : int or None
        The face that a dormer stands on.
    """

    walls: Floats
    slopes: Floats
    centre: Floats
    radius: float
    replaced: list[int]
    host: int | None = None


@dataclass(frozen=True)
class Overlay:
    """The faces of a plan, and the heights that were measured on them.

    Attributes
    ----------
    rings : list
        The vertices of each ring of each face.
    labels : (f,) int array
        The plane of each face in the plan.
    sides : (s, 5) array
        The two ends of each side of a ring, and the number of its face.
    faces : (rows, cols) int array
        The face that each cell shows, or `NO_FACE`.
    xyz : (rows, cols, 3) array
        Where each cell was measured.
    depth : (rows, cols) array
        Its distance in cells from the outline.
    """

    plan: PlanGraph
    rings: list[list[list[int]]]
    labels: Ints
    sides: Floats
    faces: Ints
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
        """Find the face of each cell that `is_roof`."""
        labels, rings = zip(*plan.faces())
        sides = np.array([
            (*plan.xy[a], *plan.xy[b], number)
            for number, face in enumerate(rings)
            for ring in face
            for a, b in zip(ring, ring[1:] + ring[:1])
        ])  # fmt: skip
        left, top, width, height = cv2.boundingRect(place.inside.view(np.uint8))
        window = slice(max(top - 1, 0), top + height + 1), slice(max(left - 1, 0), left + width + 1)
        xyz = np.empty((*z[window].shape, 3))
        for axis, values in enumerate((place.x, place.y, z)):
            xyz[..., axis] = values[window]
        faces = np.where(is_roof[window], _faces_at(xyz, sides), NO_FACE)
        return cls(
            plan,
            list(rings),
            np.array(labels),
            sides,
            faces,
            xyz,
            place.depth[window],
            cell,
            optics,
            noise,
        )

    @cached_property
    def planes(self) -> Floats:
        """The plane (f, 3) of each face."""
        return np.array(self.plan.planes, float)[self.labels]

    @cached_property
    def pitches(self) -> Floats:
        """The rise per metre of each face."""
        return np.hypot(self.planes[:, 0], self.planes[:, 1])

    @cached_property
    def areas(self) -> Floats:
        """The m² of each face."""
        x1, y1, x2, y2, faces = self.sides.T
        return np.bincount(faces.astype(int), x1 * y2 - x2 * y1) / 2

    @cached_property
    def is_strip(self) -> Mask:
        """Whether each face is about one cell wide, so that it would fit the cells on any slope."""
        x1, y1, x2, y2, faces = self.sides.T
        lengths = np.bincount(faces.astype(int), np.hypot(x2 - x1, y2 - y1))
        return 2 * self.areas / lengths < STRIP_WIDTH * self.cell

    @cached_property
    def residuals(self) -> Floats:
        """The height of each cell above what the sensor would record of its face, or 0."""
        return _residuals(self.xyz, self.faces, self.planes, self.optics.dilation)

    def above(self, face: int) -> Floats:
        """Return the height of each cell above what the sensor would record of a face's plane."""
        return _residuals(
            self.xyz, np.full_like(self.faces, face), self.planes, self.optics.dilation
        )

    def shares(self, cells: Mask) -> Floats:
        """Return the share of each face's cells that are among some."""
        return (
            np.bincount(self.faces[cells] + 1, minlength=len(self.labels) + 1)[1:]
            / self._cell_counts
        )

    @cached_property
    def _cell_counts(self) -> Ints:
        return np.maximum(
            np.bincount(self.faces.ravel() + 1, minlength=len(self.labels) + 1)[1:], 1
        )

    @cached_property
    def polygons(self) -> list[shapely.Polygon]:
        xy = np.array(self.plan.xy)
        return [
            shapely.Polygon(xy[face[0]], [xy[ring] for ring in face[1:]]) for face in self.rings
        ]


@kernel
def _faces_at(xyz: Floats, sides: Floats) -> Ints:
    """Return the face at each place, or -1: that of which a ray crosses an odd number of sides."""
    faces = np.zeros(xyz.shape[:2], np.int64)
    crossing = np.zeros(len(sides), np.int64)
    for row in range(xyz.shape[0]):
        bottom, top = np.inf, -np.inf
        for y in xyz[row, :, 1]:
            bottom, top = min(bottom, y), max(top, y)
        count = 0
        for k in range(len(sides)):
            crossing[count] = k
            count += (min(sides[k, 1], sides[k, 3]) <= top) & (
                max(sides[k, 1], sides[k, 3]) > bottom
            )
        for col in range(xyz.shape[1]):
            x, y = xyz[row, col, 0], xyz[row, col, 1]
            for k in crossing[:count]:
                x1, y1, x2, y2 = sides[k, 0], sides[k, 1], sides[k, 2], sides[k, 3]
                if (y1 > y) != (y2 > y):
                    # Both faces on an edge must round its crossing alike.
                    if y1 > y2:
                        x1, y1, x2, y2 = x2, y2, x1, y1
                    if (x - x1) * (y2 - y1) < (x2 - x1) * (y - y1):
                        faces[row, col] ^= int(sides[k, 4]) + 1
            faces[row, col] -= 1
    return faces


@kernel
def _residuals(xyz: Floats, faces: Ints, planes: Floats, dilation: float) -> Floats:
    residuals = np.zeros(faces.shape)
    for row in range(faces.shape[0]):
        for col in range(faces.shape[1]):
            face = faces[row, col]
            if face != NO_FACE:
                a, b, c = planes[face, 0], planes[face, 1], planes[face, 2]
                recorded = (
                    a * xyz[row, col, 0]
                    + b * xyz[row, col, 1]
                    + c
                    + dilation * math.sqrt(a * a + b * b)
                )
                residuals[row, col] = xyz[row, col, 2] - recorded
    return residuals


def with_parts(overlay: Overlay, parts: list[WholePart], sides: Floats) -> PlanGraph:
    """Return the plan in which each part rises from the faces that remain."""
    plan, tree = overlay.plan, shapely.STRtree(overlay.polygons)
    lines = [extended_edge(plan, a, b) for a, b, *labels in plan.edges() if OUTSIDE not in labels]
    for part in parts:
        near = tree.query(shapely.Point(part.centre), "dwithin", part.radius).tolist()
        under = sorted(set(near) - set(part.replaced)) if part.host is None else [part.host]
        lines += _lines_of(part, overlay.planes[under])
    pieces = build_arrangement(sides, np.array(lines), np.zeros((0, 2)))
    middles = piece_centres(pieces)
    old_faces = tree.query_nearest(shapely.points(middles), all_matches=False)[1]
    places = np.column_stack([middles, np.ones(len(middles))])

    planes = np.array(plan.planes, float)
    labels = overlay.labels[old_faces]
    for part in parts:
        is_replaced = np.isin(old_faces, part.replaced) & (labels < len(plan.planes))
        labels[is_replaced] = overlay.labels[_heirs(overlay, part, middles[is_replaced])]
        heights = places @ part.slopes.T
        is_part = heights.min(axis=1) > (places * planes[labels]).sum(axis=1)
        is_part = (
            is_part | is_replaced
            if part.host is None
            else is_part & (is_replaced | (old_faces == part.host))
        )
        is_part &= (places @ part.walls.T > 0).all(axis=1)
        labels[is_part] = len(planes) + heights[is_part].argmin(axis=1)
        planes = np.vstack([planes, part.slopes])
    return dissolve(pieces, labels, planes)


def _heirs(overlay: Overlay, part: WholePart, xy: Floats) -> Ints:
    """Return the face that takes over at each of some places in the faces that a part replaces."""
    if part.host is not None:
        return np.full(len(xy), part.host)
    kept = np.setdiff1d(np.arange(len(overlay.labels)), part.replaced)
    kept = kept if len(kept) else np.array(part.replaced)
    tree = shapely.STRtree([overlay.polygons[face] for face in kept])
    return kept[tree.query_nearest(shapely.points(xy), all_matches=False)[1]]


def _lines_of(part: WholePart, under: Floats) -> list[tuple[float, ...]]:
    """Return the walls of a part, its creases, and the lines where it meets some planes."""
    creases = part.slopes - np.roll(part.slopes, 1, axis=0)
    meetings = (part.slopes[:, None] - under).reshape(-1, 3)
    segments = []
    for a, b, c in np.vstack([part.walls, creases, meetings]).tolist():
        size = math.hypot(a, b)
        distance = (a * part.centre[0] + b * part.centre[1] + c) / max(size, 1e-12)
        if size > 1e-6 and abs(distance) < part.radius:
            foot = part.centre - distance * np.array([a, b]) / size
            along = part.radius * np.array([-b, a]) / size
            segments.append((*(foot - along), *(foot + along)))
    return segments
