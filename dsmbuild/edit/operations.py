"""Delete or insert a node or an edge of a roof's topology graph, and rebuild the roof (Vosselman et al., 3.4)."""

import contextlib
import math
from collections.abc import Iterable
from itertools import combinations, product

import numpy as np
import shapely
from scipy.spatial import KDTree

from dsmbuild.edit.editable_roof import TOLERANCE, EditableRoof, EditContext
from dsmbuild.edit.notation import Edit
from dsmbuild.errors import GeometryError
from dsmbuild.model import Floats, Ints, Mask
from dsmbuild.outline import sides_of
from dsmbuild.roof.plane_fit import fit_regions
from dsmbuild.roof.redraw import PARALLEL_GRADIENT, meeting_line
from dsmbuild.roof.topology import STEP_EDGE

NEAR = 1.0  # m beyond its points that a new face may reach
PARTING = 0.25  # m that each of two faces gives way, at least, when they are parted
SEED, FEWEST = 9, 4  # points: around the place of a new face, and in it
FACE = 0.02  # m of RMSE that a face is worth
MAIN_SHARE = 0.7  # of the largest face: one this large is a main face too
FURTHEST = 4.0  # m from two faces to the line where they are to meet


def apply(edit: Edit, draft: EditableRoof) -> EditableRoof:
    """Raises a `GeometryError` that says why, if this edit cannot be made."""
    if not shapely.dwithin(draft.site.outline, shapely.points(edit.places), PARTING).all():
        raise GeometryError("that place is not on the roof")
    nodes = draft.faces_at(np.array(edit.places)).tolist()
    if len(set(nodes)) < len(nodes):
        raise GeometryError("an edge needs two different faces")
    if edit.action == "insert node":
        return _insert_node(draft, np.array(edit.places[0]))
    if edit.action == "delete node":
        return _delete_node(draft, *nodes)
    return (_delete_edge if edit.action == "delete edge" else _insert_edge)(draft, *nodes)


def is_made(edit: Edit, draft: EditableRoof) -> bool:
    """Return whether a roof has the result of an edit already, as that of a better method may."""
    if not shapely.dwithin(draft.site.outline, shapely.points(edit.places), PARTING).all():
        return False
    nodes = draft.faces_at(np.array(edit.places)).tolist()
    if edit.action == "delete edge":
        return nodes[1] not in draft.graph.neighbours(nodes[0])
    if edit.action == "insert edge":
        return any({*edge[:2]} == {*nodes} and edge.kind != STEP_EDGE for edge in draft.graph.edges)
    is_near = np.hypot(*(draft.site.points[:, :2] - edit.places[0]).T) < max(NEAR, draft.site.cell)
    fits = bool(is_near.any() and np.median(np.abs(draft.gaps[is_near])) < TOLERANCE)
    if edit.action == "insert node":
        return fits
    # Nobody deletes the main face of a roof where that fits. The face that was meant has gone.
    areas = [node.area for node in draft.graph.nodes]
    return len(areas) == 1 or (fits and areas[nodes[0]] > MAIN_SHARE * max(areas))


def _delete_node(draft: EditableRoof, node: int) -> EditableRoof:
    """Its neighbours share out the face."""
    if not (around := sorted(draft.graph.neighbours(node))):
        raise GeometryError("a roof needs at least one face")

    def rule(_middles: Floats, faces: Ints, allowed: Mask) -> None:
        allowed[node] = False
        allowed[around] |= faces == node

    return draft.recut(_meetings(draft, combinations(around, 2), draft.polygons[node]), rule)


def _insert_node(draft: EditableRoof, place: Floats) -> EditableRoof:
    """A plane grows from the place, over the points that it fits better than the roof does."""
    site, (plane, members) = draft.site, _grown(draft, place)
    own = shapely.multipoints(site.points[members, :2]).convex_hull
    zone, touched = (
        own.buffer(NEAR),
        np.flatnonzero(shapely.dwithin(draft.polygons, own, NEAR)).tolist(),
    )
    box = _box(site.points[members, :2], _direction(site, plane, own), site.field.cell / 2)
    lines = [*(line for k in touched for line in meeting_line(plane, draft.planes[k], zone)), *box]

    def rule(middles: Floats, _faces: Ints, allowed: Mask) -> None:
        allowed[-1] = shapely.contains_xy(zone, middles)
        seed = np.hypot(*(middles - site.points[members, :2].mean(axis=0)).T).argmin()
        allowed[:, seed] = np.arange(len(allowed)) == len(allowed) - 1

    return draft.recut(lines, rule, plane)


def _delete_edge(draft: EditableRoof, one: int, other: int) -> EditableRoof:
    """The faces become one, or they are parted and their neighbours move in: whichever fits better."""
    graph, both = draft.graph, [one, other]
    if other not in graph.neighbours(one):
        raise GeometryError("these faces have no edge")
    around, results = sorted((graph.neighbours(one) | graph.neighbours(other)) - {one, other}), []
    for way in (_merged, _parted) if around else ():
        with contextlib.suppress(GeometryError):
            results.append(way(draft, both, around))
    return min(
        results or [_merged(draft, both, around)],
        key=lambda each: each.fit.rmse + FACE * len(each.polygons),
    )


def _merged(draft: EditableRoof, both: list[int], around: list[int]) -> EditableRoof:
    plane = _fitted(draft.site, np.isin(draft.owners, both))

    def rule(_middles: Floats, faces: Ints, allowed: Mask) -> None:
        allowed[both], allowed[-1] = False, np.isin(faces, both)

    area = shapely.union_all(draft.polygons[both]).buffer(NEAR)
    return draft.recut(
        [line for k in around for line in meeting_line(plane, draft.planes[k], area)], rule, plane
    )


def _parted(draft: EditableRoof, both: list[int], around: list[int]) -> EditableRoof:
    border = shapely.union_all(
        [draft.graph.border(edge) for edge in draft.graph.edges if {*edge[:2]} == {*both}]
    )
    band = border.buffer(PARTING, cap_style="square", join_style="mitre").simplify(PARTING / 4)
    pairs = [*combinations(around, 2), *product(both, around)]

    def rule(middles: Floats, faces: Ints, allowed: Mask) -> None:
        allowed[around] |= np.isin(faces, both)
        allowed[both] &= ~shapely.contains_xy(band, middles)

    return draft.recut(
        [*_meetings(draft, pairs, shapely.union_all(draft.polygons[both])), *sides_of(band)], rule
    )


def _insert_edge(draft: EditableRoof, one: int, other: int) -> EditableRoof:
    """Both faces run on, or give way, to the line where their planes meet."""
    first, second = draft.polygons[[one, other]]
    reach, rise = first.distance(second) + PARTING, draft.planes[one] - draft.planes[other]
    ends = shapely.get_coordinates([first & second.buffer(reach), second & first.buffer(reach)])
    if (steepness := math.hypot(*rise[:2])) < PARALLEL_GRADIENT:
        raise GeometryError("these faces are parallel, and so cannot meet")
    across = (ends @ rise[:2] + rise[2]) / steepness
    sides = [np.append(each.centroid.coords[0], 1) @ rise for each in (first, second)]
    if np.abs(across).min() > FURTHEST or sides[0] * sides[1] > 0:
        raise GeometryError("the planes of these faces do not meet between them")
    between = shapely.multipoints(
        [*ends, *(ends - across[:, None] * rise[:2] / steepness)]
    ).convex_hull
    zone = between.buffer(PARTING, join_style="mitre")

    def rule(middles: Floats, faces: Ints, allowed: Mask) -> None:
        is_first = (middles @ rise[:2] + rise[2]) * sides[0] > 0
        inside = shapely.contains_xy(zone, middles) & (
            np.isin(faces, [one, other]) | (reach > 1.1 * PARTING)
        )
        allowed[:, inside] = False
        allowed[one, inside & is_first] = allowed[other, inside & ~is_first] = True

    box = _box(shapely.get_coordinates(between), math.atan2(rise[1], rise[0]), 0.0)
    return draft.recut([*meeting_line(draft.planes[one], draft.planes[other], zone), *box], rule)


def _grown(draft: EditableRoof, place: Floats) -> tuple[Floats, Mask]:
    """A plane, and its points."""
    site, tree = draft.site, KDTree(draft.site.points[:, :2])
    misfits = np.flatnonzero(np.abs(draft.gaps) > TOLERANCE)
    distances = np.hypot(*(site.points[misfits, :2] - place).T)
    seed = misfits[
        distances.argsort(kind="stable")[: min(SEED, np.count_nonzero(distances < 2 * NEAR))]
    ]
    members, nearest = (
        np.isin(np.arange(len(site.points)), seed),
        tree.query(site.points[:, :2], min(SEED, tree.n))[1],
    )
    while True:
        if np.count_nonzero(members) < FEWEST:
            raise GeometryError("the heights show no other plane here")
        plane = _fitted(site, members)
        off = np.abs(site.points @ (*plane[:2], -1) + plane[2]) / math.hypot(*plane[:2], 1)
        wider = (off < np.minimum(TOLERANCE, np.abs(draft.gaps))) & members[nearest].any(axis=1)
        if not (wider & ~members).any():
            if np.count_nonzero(wider) < FEWEST:
                raise GeometryError("the heights show no other plane here")
            return _fitted(site, wider), wider
        members |= wider


def _fitted(site: EditContext, members: Mask) -> Floats:
    """As regular a plane as these points allow, less those that lie far from it."""
    xyz, kept = site.points[members], np.ones(np.count_nonzero(members), bool)
    if len(xyz) < FEWEST:
        raise GeometryError("there are too few heights here")
    for _ in range(3):
        (plane,) = fit_regions(xyz, site.field.weight[members], kept - 1, site.angles, TOLERANCE)[
            0
        ].abc
        off = np.abs(xyz @ (*plane[:2], -1) + plane[2])
        kept = off <= max(1.5 * np.median(off), TOLERANCE)
    return plane


def _direction(site: EditContext, plane: Floats, own: shapely.Geometry) -> float:
    """That of a new face's sides: its slope's, or the box angle that fits it most tightly."""
    if plane[:2].any():
        return math.atan2(plane[1], plane[0])
    corners = shapely.get_coordinates(own) @ (1, 1j)
    return float(
        min(
            site.angles,
            key=lambda a: np.ptp((turned := corners / np.exp(1j * a)).real) * np.ptp(turned.imag),
        )
    )


def _box(xy: Floats, angle: float, margin: float) -> list[Floats]:
    """The sides of the box around some places at this angle."""
    turned = xy @ (1, 1j) / (turn := np.exp(1j * angle))
    low, high = (
        complex(pick(turned.real), pick(turned.imag)) + way * margin * (1 + 1j)
        for pick, way in ((min, -1), (max, 1))
    )
    corners = (
        np.array([low, complex(high.real, low.imag), high, complex(low.real, high.imag)]) * turn
    )
    return list(np.column_stack([corners, np.roll(corners, -1)]).view(float))


def _meetings(
    draft: EditableRoof, pairs: Iterable[tuple[int, int]], area: shapely.Geometry
) -> list[Floats]:
    return [
        line
        for one, other in pairs
        for line in meeting_line(draft.planes[one], draft.planes[other], area)
    ]
