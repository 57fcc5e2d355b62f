"""Edits and the dictionary, on roofs that are drawn wrong over true heights."""

import numpy as np
import pytest
import shapely
from shapely import box

import dsmbuild
from dsmbuild.edit.dictionary import COMMON, apply_dictionary, entry_for
from dsmbuild.edit.editable_roof import EditableRoof, EditContext
from dsmbuild.edit.notation import Edit
from dsmbuild.edit.operations import apply
from dsmbuild.model import RoofPlan
from dsmbuild.roof.shape_name import roof_shape
from dsmbuild.solid.plangraph import PlanGraph

OUTLINE, SOUTH, NORTH = box(0, 0, 14, 10), (0, 0.8, 4), (0, -0.8, 12)
GABLE = [(box(0, 0, 14, 5), SOUTH), (box(0, 5, 14, 10), NORTH)]


def gable(x, y):
    return np.minimum(4 + 0.8 * y, 12 - 0.8 * y)


def half_hip(x, y):
    return np.minimum(gable(x, y), 4 + 0.8 * x)


def dormers(x, y):
    return np.where((x > 5) & (x < 8) & (abs(y - 5) < 4), np.maximum(gable(x, y), 6.4), gable(x, y))


def draft(faces, truth):
    x, y = (each.ravel() for each in np.mgrid[0.25:14:0.5, 0.25:10:0.5])
    points = np.column_stack([x, y, truth(x, y) + np.random.default_rng(0).normal(0, 0.02, len(x))])
    borders = shapely.union_all([polygon.boundary for polygon, _ in faces])
    pieces = list(shapely.polygonize([borders]).geoms)
    planes = [
        next(plane for face, plane in faces[::-1] if face.contains(each.point_on_surface()))
        for each in pieces
    ]
    plan = PlanGraph.from_plan(RoofPlan.from_polygons(pieces, planes))
    return EditableRoof.of(plan, EditContext(OUTLINE, np.zeros(1), 0.0, points, 0.5, (0.0, 0.0)))


def kinds(roof):
    return sorted(edge.kind for edge in roof.graph.edges)


ERRORS = {  # the wrong roof, the true heights, the edit that mends it, and the faces that it then has
    "missing hip end": (GABLE, half_hip, Edit("insert node", ((1, 5),)), 3),
    "false face": (
        [*GABLE, (box(4, 1, 7, 3.5), (0, 0, 8))],
        gable,
        Edit("delete node", ((5, 2),)),
        2,
    ),
    "split face": (
        [(box(0, 0, 7, 10), (0.02, 0.3, 4.5)), (box(7, 0, 14, 10), (0.02, 0.3, 4.1))],
        lambda x, y: 4.1 + 0.3 * y,
        Edit("delete edge", ((3, 5), (10, 5))),
        1,
    ),
    "missing ridge": (
        [(box(0, 0, 14, 6.5), SOUTH), (box(0, 6.5, 14, 10), NORTH)],
        gable,
        Edit("insert edge", ((7, 2), (7, 8))),
        2,
    ),
    "false edge between dormers": (
        [*GABLE, (box(5, 1, 8, 5), (0, 0.01, 6.38)), (box(5, 5, 8, 9), (0, 0, 6.4))],
        dormers,
        Edit("delete edge", ((6, 2), (6, 8))),
        4,
    ),
}


@pytest.mark.parametrize("error", ERRORS)
def test_one_edit_mends_it(error):
    faces, truth, edit, count = ERRORS[error]
    before = draft(faces, truth)
    after = apply(edit, before)
    assert not before.fit.accepted and after.fit.worst_patch == 0 and after.fit.rmse < 0.04
    assert len(after.graph.nodes) == count and not dsmbuild.validate(after.solid)


@pytest.mark.parametrize("error", ERRORS)
def test_the_entry_of_that_name_mends_it_unaided(error):
    faces, truth, _, count = ERRORS[error]
    after, used = apply_dictionary(
        draft(faces, truth), [entry for entry in COMMON if entry.name == error]
    )
    assert used == [error] and after.fit.rmse < 0.04 and len(after.graph.nodes) == count


def test_an_inserted_hip_end_meets_both_sides_in_closed_hips():
    after = apply(Edit("insert node", ((1, 5),)), draft(GABLE, half_hip))
    assert kinds(after) == ["hip", "hip", "ridge"] and roof_shape(after.graph) == "hip"


def test_an_inserted_dormer_is_level_and_square():
    after = apply(Edit("insert node", ((6.5, 1.5),)), draft(GABLE, dormers))
    (node,) = [k for k, each in enumerate(after.graph.nodes) if each.slope == 0]
    assert after.polygons[node].hausdorff_distance(box(5, 1, 8, 3)) < 0.1


def test_an_edit_becomes_an_entry_that_mends_the_other_end_and_no_other_fault():
    entry = entry_for("mine", Edit("insert node", ((1, 5),)), draft(GABLE, half_hip))
    after, used = apply_dictionary(draft(GABLE, lambda x, y: half_hip(14 - x, y)), [entry])
    assert used == ["mine"] and after.fit.accepted
    assert apply_dictionary(draft(GABLE, dormers), [entry])[1] == []


def test_a_correction_that_fits_no_better_is_not_kept():
    crown = np.random.default_rng(1).uniform(1, 5, 560)
    before = draft(GABLE, lambda x, y: gable(x, y) + crown * (np.hypot(x - 4, y - 3) < 2))
    assert not before.fit.accepted and apply_dictionary(before, COMMON) == (before, [])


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
        apply(edit, draft(GABLE, gable))
