"""The error dictionary: errors that come back, each with the edit that corrects it.

This follows Vosselman et al., section 3.3. A *situation* is a patch of misfit, a face under it, and
perhaps a second face, all described in a few words. The pattern of an entry gives some of those
words. The entries that match the worst patches propose edits, each of those is tried, and the best
is kept if it clearly improves the roof. This repeats until the roof is accepted.
"""

from collections.abc import Iterator, Sequence
from itertools import islice, product
from typing import NamedTuple

import numpy as np

from dsmbuild.edit.editable_roof import EditableRoof
from dsmbuild.edit.notation import (
    DELETE_EDGE,
    DELETE_NODE,
    INSERT_EDGE,
    INSERT_NODE,
    PLACE_COUNT_BY_ACTION,
    DictionaryEntry,
    Edit,
)
from dsmbuild.edit.operations import apply_edit
from dsmbuild.errors import GeometryError
from dsmbuild.model import Mask
from dsmbuild.roof.topology import HIP_EDGE, RIDGE_EDGE, STEP_EDGE
from dsmbuild.solid.fit import MAX_POINT_DEVIATION

#: A roof gets at most this many corrections, one in each round.
MAX_DICTIONARY_ROUNDS = 4
#: At most this many edits are tried in a round, since each rebuilds the solid.
MAX_DICTIONARY_TRIALS = 8
#: A correction must remove more than this many m² of misfit, and as much again for each new face.
MIN_CORRECTION_GAIN = 1.0

#: A patch of misfit is worth correcting from this many m². A smaller face is implausible too.
MIN_CORRECTED_AREA = 1.5
#: A face lies under a patch if at least this share of the patch's points lie over it.
MIN_PATCH_OVER_FACE_SHARE = 0.2
#: A pattern calls a face "small" if it has fewer m² than this.
SMALL_PATTERN_FACE_AREA = 15.0

#: A face that is steeper than this many degrees more likely shows a wall.
MAX_PLAUSIBLE_SLOPE_DEGREES = 62.0
#: A small face without a ridge or a hip is implausible from this many degrees.
MAX_LOOSE_FACE_SLOPE_DEGREES = 25.0
#: At least this share of the points over a plausible face lie on it.
MIN_PLAUSIBLE_INLIER_SHARE = 0.6
#: A plane is new if its gradient is more than this many metres per metre off all the roof had.
MIN_NEW_PLANE_GRADIENT_GAP = 0.05

#: The entries that ``repair.dictionary`` switches on.
COMMON_DICTIONARY_ENTRIES = (
    DictionaryEntry(
        "missing hip end",
        {"misfit": "below", "edge": RIDGE_EDGE, "facing": "opposite", "covers": "both"},
        INSERT_NODE,
    ),
    DictionaryEntry(
        "false edge between dormers", {"size": "small", "other_size": "small"}, DELETE_EDGE
    ),
    DictionaryEntry("split face", {"facing": "alike"}, DELETE_EDGE),
    DictionaryEntry("missing ridge", {"edge": STEP_EDGE, "facing": "opposite"}, INSERT_EDGE),
    DictionaryEntry("false face", {"size": "small"}, DELETE_NODE),
    DictionaryEntry("missing dormer", {"misfit": "above"}, INSERT_NODE),
    DictionaryEntry("missing lower part", {"misfit": "below"}, INSERT_NODE),
)


class _Situation(NamedTuple):
    """A patch of misfit and one or two faces, as an entry's pattern sees them.

    Attributes
    ----------
    words : dict of str to str
        The description, in the words of `PATTERN_VOCABULARY`.
    nodes : tuple of int
        The face under the patch, and perhaps a second face.
    centre : (x, y)
        The point of the patch that is nearest to its centre.
    """

    words: dict[str, str]
    nodes: tuple[int, ...]
    centre: tuple[float, float]


def apply_dictionary(
    draft: EditableRoof, entries: Sequence[DictionaryEntry]
) -> tuple[EditableRoof, list[str]]:
    """Correct a roof with the entries of a dictionary. A roof that is accepted stays as it is.

    Returns
    -------
    draft : EditableRoof
        The corrected roof, or the very same object if nothing was corrected.
    names : list of str
        The name of the entry behind each correction.
    """
    names = []
    for _ in range(MAX_DICTIONARY_ROUNDS):
        if draft.fit.accepted:
            break
        improvements = list(_find_improvements(draft, entries))
        if not improvements:
            break
        draft, name = min(improvements, key=lambda improvement: _roof_cost(improvement[0]))
        names.append(name)
    return draft, names


def entry_from_edit(name: str, edit: Edit, draft: EditableRoof) -> DictionaryEntry:
    """Return an entry whose pattern is the situation in which an edit was made on a roof.

    Raises
    ------
    GeometryError
        If no patch of misfit lies on the faces of the edit.
    """
    nodes = set(draft.nodes_at(np.array(edit.places)).tolist())
    matches = [situation for situation in _find_situations(draft) if set(situation.nodes) == nodes]
    if not matches:
        raise GeometryError(
            "this edit answers no patch of misfit, so there is nothing to recognise elsewhere"
        )
    nearest = min(matches, key=lambda match: np.hypot(*np.subtract(match.centre, edit.places[0])))
    return DictionaryEntry(name, nearest.words, edit.action)


def _find_improvements(
    draft: EditableRoof, entries: Sequence[DictionaryEntry]
) -> Iterator[tuple[EditableRoof, str]]:
    """Try the first few proposed edits, and yield each better roof with the name of its entry."""
    for edit, name in islice(_propose_edits(draft, entries).items(), MAX_DICTIONARY_TRIALS):
        try:
            trial = apply_edit(edit, draft)
        except GeometryError:
            continue
        if _is_improvement(trial, draft):
            yield trial, name


def _roof_cost(draft: EditableRoof) -> float:
    """Return the m² of a roof that misfit, plus a price for each face."""
    _, patch_areas = draft.patches
    return float(patch_areas.sum()) + MIN_CORRECTION_GAIN * len(draft.graph.nodes)


def _is_improvement(trial: EditableRoof, draft: EditableRoof) -> bool:
    """Return whether an edited roof fits clearly better, and has gained no implausible face."""
    is_closer = trial.fit.rmse < draft.fit.rmse and trial.fit.worst_patch <= draft.fit.worst_patch
    is_cheaper = _roof_cost(trial) < _roof_cost(draft) - MIN_CORRECTION_GAIN
    if not (is_closer and is_cheaper):
        return False
    gradient_gaps = np.abs(trial.planes[:, None, :2] - draft.planes[:, :2]).max(axis=2)
    is_new = gradient_gaps.min(axis=1) > MIN_NEW_PLANE_GRADIENT_GAP
    is_implausible = _implausible_faces(trial)
    if (is_implausible & is_new).any():
        return False
    return bool(is_implausible.sum() <= _implausible_faces(draft).sum())


def _implausible_faces(draft: EditableRoof) -> Mask:
    """Return a mask of the faces that more likely show a wall, a chimney or a branch."""
    x, y, z = draft.site.points.T
    a, b, c = draft.planes[draft.point_nodes].T
    is_inlier = np.abs(a * x + b * y + c - z) < MAX_POINT_DEVIATION * np.sqrt(1 + a * a + b * b)
    # The sum over a face's points is negative if too small a share of them are inliers.
    votes = is_inlier - MIN_PLAUSIBLE_INLIER_SHARE
    is_implausible = np.bincount(draft.point_nodes, votes, len(draft.graph.nodes)) < 0

    nodes_with_ridge: set[int] = set()
    for edge in draft.graph.edges:
        if edge.kind in (RIDGE_EDGE, HIP_EDGE):
            nodes_with_ridge.update(edge[:2])
    for index, node in enumerate(draft.graph.nodes):
        may_be_steep = index in nodes_with_ridge or node.area > SMALL_PATTERN_FACE_AREA
        max_slope = MAX_PLAUSIBLE_SLOPE_DEGREES if may_be_steep else MAX_LOOSE_FACE_SLOPE_DEGREES
        if node.area < MIN_CORRECTED_AREA or node.slope > max_slope:
            is_implausible[index] = True
    return is_implausible


def _propose_edits(draft: EditableRoof, entries: Sequence[DictionaryEntry]) -> dict[Edit, str]:
    """Return the edits that the entries call for, those for the worst patches first.

    Each edit maps to the name of the first entry that calls for it.
    """
    situations_by_patch: dict[tuple[float, float], list[_Situation]] = {}
    for situation in _find_situations(draft):
        situations_by_patch.setdefault(situation.centre, []).append(situation)
    node_places = [draft.graph.place(node) for node in range(len(draft.graph.nodes))]

    name_by_edit: dict[Edit, str] = {}
    for situations in situations_by_patch.values():
        for entry, situation in product(entries, situations):
            place_count = PLACE_COUNT_BY_ACTION[entry.action]
            is_match = entry.pattern.items() <= situation.words.items()
            if not is_match or len(situation.nodes) < place_count:
                continue
            if entry.action == INSERT_NODE:
                places = [situation.centre]
            else:
                places = sorted(node_places[node] for node in situation.nodes[:place_count])
            name_by_edit.setdefault(Edit(entry.action, tuple(places)), entry.name)
    return name_by_edit


def _find_situations(draft: EditableRoof) -> Iterator[_Situation]:
    """Yield the situations of all patches of misfit, those of the largest patch first."""
    point_patches, patch_areas = draft.patches
    for patch in (-patch_areas).argsort(kind="stable"):
        if patch_areas[patch] >= MIN_CORRECTED_AREA:
            yield from _patch_situations(draft, point_patches == patch)


def _patch_situations(draft: EditableRoof, is_in_patch: Mask) -> Iterator[_Situation]:
    """Yield a situation for each face under a patch, alone and with each face beside it."""
    xy = draft.site.points[is_in_patch, :2]
    x, y = xy[np.hypot(*(xy - xy.mean(axis=0)).T).argmin()].tolist()
    misfit = "above" if np.median(draft.gaps[is_in_patch]) > 0 else "below"
    point_counts = np.bincount(draft.point_nodes[is_in_patch])
    nodes_under = np.flatnonzero(point_counts >= MIN_PATCH_OVER_FACE_SHARE * len(xy)).tolist()

    for node in nodes_under:
        slope, size = _describe_face(draft, node)
        words = {"misfit": misfit, "slope": slope, "size": size}
        yield _Situation(words, (node,), (x, y))

        partners = draft.graph.neighbours(node) | (set(nodes_under) - {node})
        for partner in sorted(partners):
            partner_slope, partner_size = _describe_face(draft, partner)
            edge_kinds = [edge.kind for edge in draft.edges_between(node, partner)]
            for edge_kind in dict.fromkeys(edge_kinds or ["none"]):
                pair_words = {
                    "other_slope": partner_slope,
                    "other_size": partner_size,
                    "edge": edge_kind,
                    "facing": draft.graph.facing(node, partner),
                    "covers": "both" if partner in nodes_under else "one",
                }
                yield _Situation(words | pair_words, (node, partner), (x, y))


def _describe_face(draft: EditableRoof, node: int) -> tuple[str, str]:
    """Return the words for the slope and the size of a face."""
    face = draft.graph.nodes[node]
    slope = "flat" if face.is_flat else "sloped"
    size = "small" if face.area < SMALL_PATTERN_FACE_AREA else "large"
    return slope, size
