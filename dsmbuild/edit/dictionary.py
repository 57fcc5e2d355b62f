"""The error dictionary: misfits that come back, each with the edit that corrects it (Vosselman et al., section 3.3).

A situation is a patch of misfit, a face under it, and perhaps a neighbour of that face, put into words. An entry's
pattern gives some of those words.
"""

import contextlib
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from dsmbuild.edit.editable_roof import EditableRoof
from dsmbuild.edit.notation import ACTIONS, DictionaryEntry, Edit
from dsmbuild.edit.operations import apply
from dsmbuild.errors import GeometryError
from dsmbuild.model import Mask
from dsmbuild.roof.topology import HIP_EDGE, RIDGE_EDGE, STEP_EDGE
from dsmbuild.solid.fit import MAX_DEVIATION

SMALL = 15.0  # m²
LEAST_PATCH = 1.5  # m²
STEEPEST = (25.0, 62.0)  # degrees: for a small face with no ridge or hip, and for any
SUPPORT = 0.6  # of the points over a face that must lie on it
NEW_SLOPE = 0.05  # m per m from all that the roof had
UNDER = 0.2  # of a patch that must lie over a face
GAIN = (
    1.0  # m² of misfit that a correction must remove, and as much again for each face that it adds
)
ROUNDS, TRIALS = 4, 8


class Situation(NamedTuple):
    words: dict[str, str]
    nodes: tuple[int, ...]
    centre: tuple[float, float]  # of the patch, or its point that is nearest to that


COMMON = (
    DictionaryEntry(
        "missing hip end",
        {"misfit": "below", "edge": RIDGE_EDGE, "facing": "opposite", "covers": "both"},
        "insert node",
    ),
    DictionaryEntry(
        "false edge between dormers", {"size": "small", "other_size": "small"}, "delete edge"
    ),
    DictionaryEntry("split face", {"facing": "alike"}, "delete edge"),
    DictionaryEntry("missing ridge", {"edge": STEP_EDGE, "facing": "opposite"}, "insert edge"),
    DictionaryEntry("false face", {"size": "small"}, "delete node"),
    DictionaryEntry("missing dormer", {"misfit": "above"}, "insert node"),
    DictionaryEntry("missing lower part", {"misfit": "below"}, "insert node"),
)


def apply_dictionary(
    draft: EditableRoof, entries: Sequence[DictionaryEntry]
) -> tuple[EditableRoof, list[str]]:
    """And the names of the entries that were used. A roof that is accepted stays as it is."""
    used = []
    for _ in range(ROUNDS):
        if draft.fit.accepted:
            break
        trials = []
        for edit, name in islice(_proposals(draft, entries).items(), TRIALS):
            with contextlib.suppress(GeometryError):
                trials.append((apply(edit, draft), name))
        better = [
            (_cost(trial), k) for k, (trial, _) in enumerate(trials) if _improves(trial, draft)
        ]
        if not better:
            break
        draft, name = trials[min(better)[1]]
        used.append(name)
    return draft, used


def entry_for(name: str, edit: Edit, draft: EditableRoof) -> DictionaryEntry:
    """The pattern in which this edit was made on a draft."""
    nodes = {*draft.faces_at(np.array(edit.places)).tolist()}
    found = [each for each in _situations(draft) if {*each.nodes} == nodes]
    if not found:
        raise GeometryError(
            "this edit answers no patch of misfit, so there is nothing to recognise elsewhere"
        )
    nearest = min(found, key=lambda each: np.hypot(*np.subtract(each.centre, edit.places[0])))
    return DictionaryEntry(name, nearest.words, edit.action)


def _cost(draft: EditableRoof) -> float:
    return float(draft.patches[1].sum()) + GAIN * len(draft.graph.nodes)


def _improves(trial: EditableRoof, draft: EditableRoof) -> bool:
    is_closer = trial.fit.rmse < draft.fit.rmse and trial.fit.worst_patch <= draft.fit.worst_patch
    if not (is_closer and _cost(trial) < _cost(draft) - GAIN):
        return False
    is_new = (
        np.abs(trial.planes[:, None, :2] - draft.planes[:, :2]).max(axis=2).min(axis=1) > NEW_SLOPE
    )
    is_odd = _odd_faces(trial)
    return not (is_odd & is_new).any() and bool(is_odd.sum() <= _odd_faces(draft).sum())


def _odd_faces(draft: EditableRoof) -> Mask:
    """Those that more likely show a wall, a chimney or a branch."""
    (x, y, z), (a, b, c), nodes = (
        draft.site.points.T,
        draft.planes[draft.owners].T,
        draft.graph.nodes,
    )
    is_on = np.abs(a * x + b * y + c - z) < MAX_DEVIATION * np.sqrt(1 + a * a + b * b)
    joined = {
        node
        for edge in draft.graph.edges
        if edge.kind in (RIDGE_EDGE, HIP_EDGE)
        for node in edge[:2]
    }
    is_odd = [
        n.area < LEAST_PATCH or n.slope > STEEPEST[k in joined or n.area > SMALL]
        for k, n in enumerate(nodes)
    ]
    return np.array(is_odd) | (np.bincount(draft.owners, is_on - SUPPORT, len(nodes)) < 0)


def _proposals(draft: EditableRoof, entries: Sequence[DictionaryEntry]) -> dict[Edit, str]:
    """For the worst patches first. An edit goes by the name of the first entry that asks for it."""
    inside, found = list(map(draft.graph.place, range(len(draft.polygons)))), dict[Edit, str]()
    situations = list(_situations(draft))
    for centre in dict.fromkeys(each.centre for each in situations):
        for entry in entries:
            for words, nodes, _ in (each for each in situations if each.centre == centre):
                if entry.pattern.items() <= words.items() and len(nodes) >= ACTIONS[entry.action]:
                    places = (
                        [centre]
                        if entry.action == "insert node"
                        else [inside[node] for node in nodes]
                    )
                    found.setdefault(
                        Edit(entry.action, tuple(sorted(places[: ACTIONS[entry.action]]))),
                        entry.name,
                    )
    return found


def _situations(draft: EditableRoof) -> Iterator[Situation]:
    graph, (patches, areas) = draft.graph, draft.patches

    def words_for(node: int, prefix: str = "") -> dict[str, str]:
        slope, size = (
            "flat" if graph.nodes[node].is_flat else "sloped",
            "small" if graph.nodes[node].area < SMALL else "large",
        )
        return {f"{prefix}slope": slope, f"{prefix}size": size}

    for patch in (-areas).argsort(kind="stable")[: np.count_nonzero(areas >= LEAST_PATCH)]:
        xy, gaps = draft.site.points[patches == patch, :2], draft.gaps[patches == patch]
        x, y = xy[np.hypot(*(xy - xy.mean(axis=0)).T).argmin()].tolist()
        under = np.flatnonzero(
            np.bincount(draft.owners[patches == patch]) >= UNDER * len(xy)
        ).tolist()
        for node in under:
            words = {"misfit": "above" if np.median(gaps) > 0 else "below"} | words_for(node)
            yield Situation(words, (node,), (x, y))
            for other in sorted(graph.neighbours(node) | {*under} - {node}):
                kinds = [edge.kind for edge in graph.edges if {*edge[:2]} == {node, other}]
                for kind in dict.fromkeys(kinds or ["none"]):
                    pair = words_for(other, "other_") | {
                        "edge": kind,
                        "facing": graph.facing(node, other),
                    }
                    covers = {"covers": "both" if other in under else "one"}
                    yield Situation(words | pair | covers, (node, other), (x, y))
