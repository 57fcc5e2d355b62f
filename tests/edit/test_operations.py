"""Edits and the dictionary, on roofs that are drawn wrong over true heights."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytest
import shapely
from shapely import box

import dsmbuild
from dsmbuild.edit.dictionary import COMMON_DICTIONARY_ENTRIES, apply_dictionary, entry_from_edit
from dsmbuild.edit.editable_roof import EditableRoof, EditContext
from dsmbuild.edit.notation import DictionaryEntry, Edit, EditFile
from dsmbuild.edit.operations import apply_edit
from dsmbuild.edit.replay import entries_for
from dsmbuild.model import RoofPlan
from dsmbuild.roof.shape_name import roof_shape
from dsmbuild.solid.plangraph import PlanGraph

OUTLINE = box(0, 0, 14, 10)
SOUTH_PLANE = (0, 0.8, 4)
NORTH_PLANE = (0, -0.8, 12)
GABLE_FACES = [(box(0, 0, 14, 5), SOUTH_PLANE), (box(0, 5, 14, 10), NORTH_PLANE)]


def gable(x, y):
    return np.minimum(4 + 0.8 * y, 12 - 0.8 * y)


def half_hip(x, y):
    return np.minimum(gable(x, y), 4 + 0.8 * x)


def dormers(x, y):
    is_dormer = (x > 5) & (x < 8) & (abs(y - 5) < 4)
    return np.where(is_dormer, np.maximum(gable(x, y), 6.4), gable(x, y))


def shed(x, y):
    return 4.1 + 0.3 * y


def draft(faces, true_heights):
    """Return a roof of (polygon, plane) pairs, the later ones on top, over noisy true heights."""
    x, y = np.mgrid[0.25:14:0.5, 0.25:10:0.5].reshape(2, -1)
    noise = np.random.default_rng(0).normal(0, 0.02, len(x))
    points = np.column_stack([x, y, true_heights(x, y) + noise])
    borders = shapely.union_all([polygon.boundary for polygon, _ in faces])
    pieces = list(shapely.polygonize([borders]).geoms)
    planes = []
    for piece in pieces:
        covering = [plane for face, plane in faces if face.contains(piece.point_on_surface())]
        planes.append(covering[-1])
    plan = PlanGraph.from_plan(RoofPlan.from_polygons(pieces, planes))
    site = EditContext(
        outline=OUTLINE, angles=np.zeros(1), floor=0.0, points=points, cell=0.5, corner=(0.0, 0.0)
    )
    return EditableRoof.from_plan(plan, site)


class WrongRoof(NamedTuple):
    """A wrong roof, the true heights, the edit that mends it, and its number of faces then."""

    faces: list
    true_heights: Callable
    edit: Edit
    face_count: int


WRONG_ROOFS = {
    "missing hip end": WrongRoof(
        faces=GABLE_FACES,
        true_heights=half_hip,
        edit=Edit("insert node", ((1, 5),)),
        face_count=3,
    ),
    "false face": WrongRoof(
        faces=[*GABLE_FACES, (box(4, 1, 7, 3.5), (0, 0, 8))],
        true_heights=gable,
        edit=Edit("delete node", ((5, 2),)),
        face_count=2,
    ),
    "split face": WrongRoof(
        faces=[(box(0, 0, 7, 10), (0.02, 0.3, 4.5)), (box(7, 0, 14, 10), (0.02, 0.3, 4.1))],
        true_heights=shed,
        edit=Edit("delete edge", ((3, 5), (10, 5))),
        face_count=1,
    ),
    "missing ridge": WrongRoof(
        faces=[(box(0, 0, 14, 6.5), SOUTH_PLANE), (box(0, 6.5, 14, 10), NORTH_PLANE)],
        true_heights=gable,
        edit=Edit("insert edge", ((7, 2), (7, 8))),
        face_count=2,
    ),
    "false edge between dormers": WrongRoof(
        faces=[*GABLE_FACES, (box(5, 1, 8, 5), (0, 0.01, 6.38)), (box(5, 5, 8, 9), (0, 0, 6.4))],
        true_heights=dormers,
        edit=Edit("delete edge", ((6, 2), (6, 8))),
        face_count=4,
    ),
}


@pytest.mark.parametrize("error", WRONG_ROOFS)
def test_one_edit_mends_it(error):
    wrong = WRONG_ROOFS[error]
    before = draft(wrong.faces, wrong.true_heights)
    after = apply_edit(wrong.edit, before)
    assert not before.fit.accepted
    assert after.fit.worst_patch == 0
    assert after.fit.rmse < 0.04
    assert len(after.graph.nodes) == wrong.face_count
    assert not dsmbuild.validate(after.solid)


@pytest.mark.parametrize("error", WRONG_ROOFS)
def test_the_entry_of_that_name_mends_it_unaided(error):
    wrong = WRONG_ROOFS[error]
    entries = [entry for entry in COMMON_DICTIONARY_ENTRIES if entry.name == error]
    after, used = apply_dictionary(draft(wrong.faces, wrong.true_heights), entries)
    assert used == [error]
    assert after.fit.rmse < 0.04
    assert len(after.graph.nodes) == wrong.face_count


def test_an_inserted_hip_end_meets_both_sides_in_closed_hips():
    after = apply_edit(Edit("insert node", ((1, 5),)), draft(GABLE_FACES, half_hip))
    assert sorted(edge.kind for edge in after.graph.edges) == ["hip", "hip", "ridge"]
    assert roof_shape(after.graph) == "hip"


def test_an_inserted_dormer_is_level_and_square():
    after = apply_edit(Edit("insert node", ((6.5, 1.5),)), draft(GABLE_FACES, dormers))
    (dormer,) = [index for index, node in enumerate(after.graph.nodes) if node.slope == 0]
    assert after.polygons[dormer].hausdorff_distance(box(5, 1, 8, 3)) < 0.1


def test_an_edit_becomes_an_entry_that_mends_the_other_end_and_no_other_fault():
    entry = entry_from_edit("mine", Edit("insert node", ((1, 5),)), draft(GABLE_FACES, half_hip))
    mirrored = draft(GABLE_FACES, lambda x, y: half_hip(14 - x, y))
    after, used = apply_dictionary(mirrored, [entry])
    assert used == ["mine"]
    assert after.fit.accepted
    _, used_on_dormers = apply_dictionary(draft(GABLE_FACES, dormers), [entry])
    assert used_on_dormers == []


def test_a_correction_that_fits_no_better_is_not_kept():
    crown = np.random.default_rng(1).uniform(1, 5, 560)
    before = draft(GABLE_FACES, lambda x, y: gable(x, y) + crown * (np.hypot(x - 4, y - 3) < 2))
    assert not before.fit.accepted
    assert apply_dictionary(before, COMMON_DICTIONARY_ENTRIES) == (before, [])


@pytest.mark.parametrize(
    ("edit", "reason"),
    [
        (Edit("insert node", ((7, 2),)), "no other plane"),
        (Edit("delete node", ((30, 2),)), "not on the roof"),
        (Edit("insert edge", ((7, 2), (3, 2))), "two different faces"),
    ],
)
def test_an_impossible_edit_says_why(edit, reason):
    with pytest.raises(dsmbuild.GeometryError, match=reason):
        apply_edit(edit, draft(GABLE_FACES, gable))


def test_an_edit_that_geos_cannot_make_is_refused_with_a_reason(monkeypatch):
    def failing(*arguments, **options):
        raise shapely.errors.GEOSException("TopologyException")

    roof = draft(GABLE_FACES, half_hip)
    monkeypatch.setattr(EditableRoof, "recut", failing)
    with pytest.raises(dsmbuild.GeometryError, match="cannot be changed"):
        apply_edit(Edit("insert node", ((1, 5),)), roof)


def test_an_edited_building_gets_only_the_entries_that_had_corrected_it():
    short, long = (DictionaryEntry(f"as on {name}", {}, "insert node") for name in ("a-1", "a-12"))
    edits = EditFile(buildings={"b": []}, entries=[short, long], after={"b": "as on a-12"})
    assert entries_for("b", edits, common=True) == [long]
