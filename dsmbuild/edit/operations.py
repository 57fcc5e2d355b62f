"""Delete or insert a node or an edge of a roof's topology graph, and rebuild the roof.

The four edits are those of Vosselman et al., section 3.4. Each works out the lines along which new
borders may run, and a rule for which planes the pieces between those lines may take. It then leaves
the choice to `EditableRoof.recut`.
"""

import contextlib
import math
from collections.abc import Iterable
from itertools import combinations, product

import numpy as np
import shapely
from scipy.spatial import KDTree

from dsmbuild.edit.editable_roof import EDIT_PLANE_TOLERANCE, EditableRoof, EditContext
from dsmbuild.edit.notation import DELETE_EDGE, DELETE_NODE, INSERT_EDGE, INSERT_NODE, Edit
from dsmbuild.errors import GeometryError
from dsmbuild.model import Floats, Ints, Mask
from dsmbuild.outline import outline_sides
from dsmbuild.roof.plane_fit import fit_regions
from dsmbuild.roof.redraw import MAX_PARALLEL_GRADIENT_DIFFERENCE, meeting_line
from dsmbuild.roof.topology import STEP_EDGE

#: The place of an edit may lie this many metres outside the outline.
MAX_EDIT_OUTSIDE_DISTANCE = 0.25
#: The roof fits at the place of an edit if it fits the points within this many metres of it.
EDIT_FIT_RADIUS = 1.0
#: A face with more than this share of the area of the largest face is a main face.
MIN_MAIN_NODE_SHARE = 0.7

#: A plane is fitted to at least this many points.
MIN_EDIT_PLANE_POINTS = 4
#: A plane is fitted this many times, each time without the outliers of the fit before.
EDIT_PLANE_FIT_ROUNDS = 3
#: A point is an outlier beyond this many times the median residual, if also beyond the tolerance.
EDIT_PLANE_OUTLIER_FACTOR = 1.5
#: A new face grows from this many misfit points, and over this many neighbours of each point.
NEW_FACE_NEIGHBOUR_COUNT = 9
#: The points that it starts from lie within this many metres of the place of the edit.
NEW_FACE_SEED_RADIUS = 2.0
#: A new face may reach this many metres beyond its points, or beyond the faces merged into it.
NEW_FACE_REACH = 1.0

#: When two faces are parted, each gives way by at least this many metres.
FACE_PARTING_DISTANCE = 0.25
#: In the choice between merging and parting, a face must lower the RMSE by this many metres.
RMSE_PER_EDITED_FACE = 0.02

#: Two faces can be made to meet on a line that is at most this many metres from their border.
MAX_NEW_EDGE_DISTANCE = 4.0
#: They are changed up to this many metres around the zone between their border and that line.
NEW_EDGE_MARGIN = 0.25
#: Two faces that are no more than this many metres apart touch.
MAX_TOUCHING_FACE_GAP = 0.025


def apply_edit(edit: Edit, draft: EditableRoof) -> EditableRoof:
    """Return the roof after an edit, whose places are in the roof's own frame.

    Raises
    ------
    GeometryError
        If the edit cannot be made. The message says why.
    """
    if not _is_on_roof(edit, draft):
        raise GeometryError("that place is not on the roof")
    nodes = draft.nodes_at(np.array(edit.places)).tolist()
    if len(set(nodes)) < len(nodes):
        raise GeometryError("an edge needs two different faces")
    try:
        if edit.action == INSERT_NODE:
            return _insert_node(draft, np.array(edit.places[0]))
        if edit.action == DELETE_NODE:
            return _delete_node(draft, nodes[0])
        if edit.action == DELETE_EDGE:
            return _delete_edge(draft, nodes[0], nodes[1])
        return _insert_edge(draft, nodes[0], nodes[1])
    except shapely.errors.GEOSException as error:
        raise GeometryError("a face there touches itself, and cannot be changed") from error


def is_already_applied(edit: Edit, draft: EditableRoof) -> bool:
    """Return whether a roof has the result of an edit already, as a better method's roof may."""
    if not _is_on_roof(edit, draft):
        return False
    nodes = draft.nodes_at(np.array(edit.places)).tolist()
    if edit.action == DELETE_EDGE:
        return nodes[1] not in draft.graph.neighbours(nodes[0])
    if edit.action == INSERT_EDGE:
        return any(edge.kind != STEP_EDGE for edge in draft.edges_between(nodes[0], nodes[1]))
    fits = _fits_around(draft, edit.places[0])
    if edit.action == INSERT_NODE:
        return fits
    # Nobody deletes a main face where it fits, so then the face that was meant has gone.
    areas = [node.area for node in draft.graph.nodes]
    is_main_face = areas[nodes[0]] > MIN_MAIN_NODE_SHARE * max(areas)
    return len(areas) == 1 or (fits and is_main_face)


def _is_on_roof(edit: Edit, draft: EditableRoof) -> bool:
    """Return whether all places of an edit are on the roof, or nearly so."""
    places = shapely.points(edit.places)
    return bool(shapely.dwithin(draft.site.outline, places, MAX_EDIT_OUTSIDE_DISTANCE).all())


def _fits_around(draft: EditableRoof, place: tuple[float, float]) -> bool:
    """Return whether there are points around a place, and the roof fits most of them."""
    distances = np.hypot(*(draft.site.points[:, :2] - place).T)
    is_near = distances < max(EDIT_FIT_RADIUS, draft.site.cell)
    return bool(is_near.any() and np.median(np.abs(draft.gaps[is_near])) < EDIT_PLANE_TOLERANCE)


def _delete_node(draft: EditableRoof, node: int) -> EditableRoof:
    """Delete a face, and let its neighbours share out its area."""
    neighbours = sorted(draft.graph.neighbours(node))
    if not neighbours:
        raise GeometryError("a roof needs at least one face")

    def rule(_centres: Floats, piece_nodes: Ints, is_allowed: Mask) -> None:
        is_allowed[node] = False
        is_allowed[neighbours] |= piece_nodes == node

    lines = _lines_between_nodes(draft, combinations(neighbours, 2), draft.polygons[node])
    return draft.recut(lines, rule)


def _insert_node(draft: EditableRoof, place: Floats) -> EditableRoof:
    """Grow a new face from a place, over the points that it fits better than the roof does."""
    site = draft.site
    plane, is_member = _grow_plane(draft, place)
    xy = site.points[is_member, :2]
    hull = shapely.multipoints(xy).convex_hull
    zone = hull.buffer(NEW_FACE_REACH)
    near_nodes = np.flatnonzero(shapely.dwithin(draft.polygons, hull, NEW_FACE_REACH)).tolist()
    creases = _lines_to_nodes(draft, plane, near_nodes, zone)
    walls = _box_sides(xy, _new_face_angle(site, plane, hull), margin=site.field.cell / 2)

    def rule(centres: Floats, _piece_nodes: Ints, is_allowed: Mask) -> None:
        is_allowed[-1] = shapely.contains_xy(zone, centres)
        # The piece in the middle must take the new plane, so that the edit always has an effect.
        middle_piece = np.hypot(*(centres - xy.mean(axis=0)).T).argmin()
        is_allowed[:, middle_piece] = False
        is_allowed[-1, middle_piece] = True

    return draft.recut(creases + walls, rule, plane)


def _delete_edge(draft: EditableRoof, first: int, second: int) -> EditableRoof:
    """Merge two faces, or part them so that their neighbours move in, whichever fits better."""
    graph = draft.graph
    if second not in graph.neighbours(first):
        raise GeometryError("these faces have no edge")
    pair = [first, second]
    neighbours = sorted((graph.neighbours(first) | graph.neighbours(second)) - set(pair))

    results = []
    if neighbours:
        for operation in (_merge_faces, _part_faces):
            with contextlib.suppress(GeometryError):
                results.append(operation(draft, pair, neighbours))
    if not results:
        # Without neighbours the faces can only merge. If both ways failed, this raises the reason.
        return _merge_faces(draft, pair, neighbours)
    return min(results, key=lambda roof: roof.fit.rmse + RMSE_PER_EDITED_FACE * len(roof.polygons))


def _merge_faces(draft: EditableRoof, pair: list[int], neighbours: list[int]) -> EditableRoof:
    """Replace two faces by one, whose plane is fitted to the points of both."""
    plane = _fit_plane(draft.site, np.isin(draft.point_nodes, pair))

    def rule(_centres: Floats, piece_nodes: Ints, is_allowed: Mask) -> None:
        is_allowed[pair] = False
        is_allowed[-1] = np.isin(piece_nodes, pair)

    zone = shapely.union_all(draft.polygons[pair]).buffer(NEW_FACE_REACH)
    return draft.recut(_lines_to_nodes(draft, plane, neighbours, zone), rule, plane)


def _part_faces(draft: EditableRoof, pair: list[int], neighbours: list[int]) -> EditableRoof:
    """Withdraw two faces from a band along their border, and let their neighbours move in."""
    edges = draft.edges_between(pair[0], pair[1])
    border = shapely.union_all([draft.graph.border(edge) for edge in edges])
    band = border.buffer(FACE_PARTING_DISTANCE, cap_style="square", join_style="mitre")
    band = band.simplify(FACE_PARTING_DISTANCE / 4)

    def rule(centres: Floats, piece_nodes: Ints, is_allowed: Mask) -> None:
        is_allowed[neighbours] |= np.isin(piece_nodes, pair)
        is_allowed[pair] &= ~shapely.contains_xy(band, centres)

    node_pairs = [*combinations(neighbours, 2), *product(pair, neighbours)]
    creases = _lines_between_nodes(draft, node_pairs, shapely.union_all(draft.polygons[pair]))
    return draft.recut([*creases, *outline_sides(band)], rule)


def _insert_edge(draft: EditableRoof, first: int, second: int) -> EditableRoof:
    """Let two faces run on, or give way, to the line where their planes meet."""
    # The planes meet where their difference, which is itself a plane, has a height of 0.
    difference = draft.planes[first] - draft.planes[second]
    gradient = difference[:2]
    steepness = math.hypot(*gradient)
    if steepness < MAX_PARALLEL_GRADIENT_DIFFERENCE:
        raise GeometryError("these faces are parallel, and so cannot meet")

    first_polygon, second_polygon = draft.polygons[[first, second]]
    gap = first_polygon.distance(second_polygon)
    reach = gap + NEW_EDGE_MARGIN
    first_rim = first_polygon & second_polygon.buffer(reach)
    second_rim = second_polygon & first_polygon.buffer(reach)
    rim_corners = shapely.get_coordinates([first_rim, second_rim])
    line_distances = (rim_corners @ gradient + difference[2]) / steepness
    first_side = np.append(first_polygon.centroid.coords[0], 1) @ difference
    second_side = np.append(second_polygon.centroid.coords[0], 1) @ difference
    if np.abs(line_distances).min() > MAX_NEW_EDGE_DISTANCE or first_side * second_side > 0:
        raise GeometryError("the planes of these faces do not meet between them")

    feet_on_line = rim_corners - line_distances[:, None] * gradient / steepness
    between = shapely.multipoints([*rim_corners, *feet_on_line]).convex_hull
    zone = between.buffer(NEW_EDGE_MARGIN, join_style="mitre")

    def rule(centres: Floats, piece_nodes: Ints, is_allowed: Mask) -> None:
        is_changed = shapely.contains_xy(zone, centres)
        if gap <= MAX_TOUCHING_FACE_GAP:
            # Faces that touch have nothing between them, and so take nothing from a third face.
            is_changed &= np.isin(piece_nodes, [first, second])
        is_on_first_side = (centres @ gradient + difference[2]) * first_side > 0
        is_allowed[:, is_changed] = False
        is_allowed[first, is_changed & is_on_first_side] = True
        is_allowed[second, is_changed & ~is_on_first_side] = True

    crease = _lines_between_nodes(draft, [(first, second)], zone)
    angle = math.atan2(gradient[1], gradient[0])
    walls = _box_sides(shapely.get_coordinates(between), angle, margin=0.0)
    return draft.recut(crease + walls, rule)


def _grow_plane(draft: EditableRoof, place: Floats) -> tuple[Floats, Mask]:
    """Grow a region from the misfit points nearest to a place, and return its plane and its mask.

    The region takes in each neighbouring point that is closer to its plane than to the roof.
    """
    site = draft.site
    xy = site.points[:, :2]
    _, neighbours = KDTree(xy).query(xy, min(NEW_FACE_NEIGHBOUR_COUNT, len(xy)))
    max_distances = np.minimum(EDIT_PLANE_TOLERANCE, np.abs(draft.gaps))
    is_member = _seed_points(draft, place)
    while np.count_nonzero(is_member) >= MIN_EDIT_PLANE_POINTS:
        plane = _fit_plane(site, is_member)
        distances = _vertical_distances(site.points, plane) / math.hypot(*plane[:2], 1)
        is_inlier = (distances < max_distances) & is_member[neighbours].any(axis=1)
        if (is_inlier & ~is_member).any():
            is_member |= is_inlier
        elif np.count_nonzero(is_inlier) >= MIN_EDIT_PLANE_POINTS:
            return _fit_plane(site, is_inlier), is_inlier
        else:
            break
    raise GeometryError("the heights show no other plane here")


def _seed_points(draft: EditableRoof, place: Floats) -> Mask:
    """Return a mask of the few points nearest to a place that the roof does not fit."""
    misfits = np.flatnonzero(np.abs(draft.gaps) > EDIT_PLANE_TOLERANCE)
    distances = np.hypot(*(draft.site.points[misfits, :2] - place).T)
    nearest = distances.argsort(kind="stable")[:NEW_FACE_NEIGHBOUR_COUNT]
    nearest = nearest[distances[nearest] < NEW_FACE_SEED_RADIUS]
    is_seed = np.zeros(len(draft.gaps), bool)
    is_seed[misfits[nearest]] = True
    return is_seed


def _fit_plane(site: EditContext, is_member: Mask) -> Floats:
    """Return as regular a plane (3,) as some of the points allow, ignoring their outliers."""
    xyz = site.points[is_member]
    if len(xyz) < MIN_EDIT_PLANE_POINTS:
        raise GeometryError("there are too few heights here")
    weights = site.field.weight[is_member]
    is_inlier = np.ones(len(xyz), bool)
    for _ in range(EDIT_PLANE_FIT_ROUNDS):
        labels = np.where(is_inlier, 0, -1)
        planes, _ = fit_regions(xyz, weights, labels, site.angles, EDIT_PLANE_TOLERANCE)
        (plane,) = planes.abc
        distances = _vertical_distances(xyz, plane)
        median = float(np.median(distances))
        is_inlier = distances <= max(EDIT_PLANE_OUTLIER_FACTOR * median, EDIT_PLANE_TOLERANCE)
    return plane


def _vertical_distances(xyz: Floats, plane: Floats) -> Floats:
    """Return how far points (n, 3) lie above or below a plane, without the sign."""
    a, b, c = plane
    return np.abs(xyz @ (a, b, -1) + c)


def _new_face_angle(site: EditContext, plane: Floats, hull: shapely.Geometry) -> float:
    """Return the angle of a new face's sides: that of its slope, or else the tightest box angle."""
    if plane[:2].any():
        return math.atan2(plane[1], plane[0])
    corners = shapely.get_coordinates(hull)

    def box_area(angle: float) -> float:
        along, across = _rotate_into_frame(corners, angle)
        return float(np.ptp(along) * np.ptp(across))

    return float(min(site.angles, key=box_area))


def _rotate_into_frame(xy: Floats, angle: float) -> tuple[Floats, Floats]:
    """Return the coordinates of points (n, 2) along the direction of an angle and across it."""
    # As a complex number, a point is rotated back by a division.
    rotated = xy @ (1, 1j) / np.exp(1j * angle)
    return rotated.real, rotated.imag


def _box_sides(xy: Floats, angle: float, margin: float) -> list[Floats]:
    """Return the four sides of the box at an angle that leaves a margin around points (n, 2)."""
    along, across = _rotate_into_frame(xy, angle)
    left, right = along.min() - margin, along.max() + margin
    bottom, top = across.min() - margin, across.max() + margin
    corners = np.array([left, right, right, left]) + 1j * np.array([bottom, bottom, top, top])
    starts = corners * np.exp(1j * angle)
    ends = np.roll(starts, -1)
    return list(np.column_stack([starts.real, starts.imag, ends.real, ends.imag]))


def _lines_between_nodes(
    draft: EditableRoof, node_pairs: Iterable[tuple[int, int]], zone: shapely.Geometry
) -> list[Floats]:
    """Return the segments within a zone where the planes of each pair of nodes meet."""
    lines = []
    for first, second in node_pairs:
        lines += meeting_line(draft.planes[first], draft.planes[second], zone)
    return lines


def _lines_to_nodes(
    draft: EditableRoof, plane: Floats, nodes: Iterable[int], zone: shapely.Geometry
) -> list[Floats]:
    """Return the segments within a zone where a new plane meets the plane of each node."""
    lines = []
    for node in nodes:
        lines += meeting_line(plane, draft.planes[node], zone)
    return lines
