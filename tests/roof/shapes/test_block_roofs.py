"""The parts of the whole-roof competition, each against a library or a known answer."""

import math

import cv2
import numpy as np
import pytest
import shapely

from dsmbuild.outline import outline_sides
from dsmbuild.params import PartitionParams
from dsmbuild.roof.shapes import detail, to_plan
from dsmbuild.roof.shapes.additions import PartProposer
from dsmbuild.roof.shapes.blocks import CUT, RAISE, BlockRoofBuilder, RoofBlock
from dsmbuild.roof.shapes.objective import RoofObjective
from dsmbuild.roof.shapes.patches import (
    MIN_PATCH_MISFIT,
    MIN_UNEXPLAINED_DEVIATIONS,
    unexplained_patches,
)
from dsmbuild.roof.shapes.predict import NEVER_HOPELESS, STATE_HEIGHT, student_misfit
from dsmbuild.roof.shapes.profile import fit_profile
from dsmbuild.roof.shapes.rectangles import Rectangle, fit_level_top
from dsmbuild.roof.shapes.samples import RoofSamples, _sample_links, lidar_samples
from dsmbuild.roof.shapes.wings import find_annexes, find_wings
from dsmbuild.sensor import Sensor

OUTLINE = shapely.box(0, 0, 12, 8)
ANGLES = np.zeros(1)
X, Y = np.meshgrid(np.arange(0.25, 12, 0.5), np.arange(0.25, 8, 0.5))
EAVES = [(0.0, 1.0, 0.0), (0.0, -1.0, -8.0)]
L_SHAPE = shapely.box(0, 0, 14, 6) | shapely.box(0, 0, 4, 12)


def evidence_of(z, is_inside=None, noise=0.1):
    """Return the samples of heights on the cells of `X` and `Y`."""
    is_inside = np.ones(X.shape, bool) if is_inside is None else is_inside
    index = np.full(X.shape, -1)
    index[is_inside] = np.arange(is_inside.sum())
    return RoofSamples(
        samples=lidar_samples(np.dstack([X, Y, z])[is_inside], noise),
        weight=1.0,
        index=index,
        links=_sample_links(index, is_inside),
        spacing=0.5,
        optics=Sensor().optics(0.5),
        sides=outline_sides(OUTLINE),
        directions=np.array([[1.0, 0], [0, 1], [-1, 0], [0, -1]]),
        base=0.0,
        rounding_misfit=0.0,
        has_smooth_noise=False,
    )


def objective_of(z, **options):
    return RoofObjective(evidence_of(z, **options), PartitionParams())


def flat(height):
    builder = BlockRoofBuilder()
    return builder.roof([RoofBlock(RAISE, (), (builder.level(height),))])


def gable(eaves=EAVES, height=5.0, pitch=0.7):
    builder = BlockRoofBuilder()
    return builder.roof([RoofBlock(RAISE, (), builder.slopes(eaves, height, pitch))])


def gable_with_dormer(height, pitch, top, shift):
    builder = BlockRoofBuilder()
    main = RoofBlock(RAISE, (), builder.slopes(EAVES, height, pitch))
    box = Rectangle.around(np.array([[4.0, 1.0], [7.0, 3.5]]), 0.0, margin=shift)
    walls = tuple(builder.wall(line) for line in box.lines)
    return builder.roof([main, RoofBlock(RAISE, walls, (builder.level(top),))])


def recorded(roof):
    """Return the heights that the sensor would record of a roof."""
    unfitted = objective_of(np.zeros(X.shape)).refit(roof, 0, NEVER_HOPELESS)
    return unfitted.states[STATE_HEIGHT].reshape(X.shape)


def test_the_fit_recovers_the_roof_that_made_the_heights():
    z = recorded(gable_with_dormer(5.0, 0.7, top=7.2, shift=0.0))
    fitted = objective_of(z).fit(gable_with_dormer(5.2, 0.6, top=7.0, shift=0.1))
    assert np.abs(fitted.residuals).max() < 0.03
    assert fitted.roof.values[[1, 2, -1]] == pytest.approx([5.0, 0.7, 7.2], abs=0.01)


def test_a_block_changes_only_the_samples_within_its_walls():
    rise = recorded(gable_with_dormer(5.0, 0.7, top=9.0, shift=0.0)) - recorded(gable())
    assert (rise[(abs(X - 5.5) < 1.5) & (abs(Y - 2.25) < 1.25)] > 1).all()
    assert (rise[(abs(X - 5.5) > 2) | (abs(Y - 2.25) > 1.75)] == 0).all()


def test_the_misfit_of_a_fit_is_the_sum_over_its_samples():
    z = np.random.default_rng(0).normal(5, 3, X.shape)
    fitted = objective_of(z).fit(flat(5.0))
    assert fitted.misfit == pytest.approx(student_misfit(fitted.residuals, 0.1**2).sum())


def test_a_change_is_given_up_if_it_starts_hopeless():
    objective = objective_of(np.full(X.shape, 5.0))
    start = objective.refit(flat(5.1), 0, NEVER_HOPELESS).misfit
    assert objective.refit(flat(5.1), 3, (start - 1, start / 2)) is None
    assert objective.refit(flat(5.1), 3, (start + 1, start / 2)).misfit < 1


def test_the_detail_is_that_of_a_gaussian_blur_over_the_samples():
    random = np.random.default_rng(0)
    is_inside = (random.random(X.shape) < 0.9) & (X + Y > 3)
    deviations = random.normal(0, 2, X.shape)
    limit = detail.MAX_DETAIL_DEVIATIONS
    image = np.dstack([deviations.clip(-limit, limit) * is_inside, is_inside])
    sigma = detail.DETAIL_BLUR_SIGMA / 0.5
    sums, weights = cv2.GaussianBlur(image, (0, 0), sigma, borderType=cv2.BORDER_CONSTANT).T
    details = (image[..., 0] - detail.DETAIL_MEAN_SHARE * (sums / weights).T)[is_inside]

    variances = np.full(len(details), 4.0)
    detail_filter = detail.DetailFilter(evidence_of(deviations, is_inside))
    misfit = detail_filter.misfit(2 * deviations[is_inside], variances)
    assert misfit == pytest.approx(student_misfit(details, detail.DETAIL_VARIANCE_SHARE).sum())


def test_patches_are_the_connected_components_of_the_outliers():
    objective = objective_of(np.random.default_rng(0).normal(5, 0.5, X.shape))
    fitted = objective.fit(flat(5.0))
    deviations = (fitted.residuals / np.sqrt(fitted.variances)).reshape(X.shape)
    expected = []
    for sign in (RAISE, CUT):
        is_outlier = sign * deviations > MIN_UNEXPLAINED_DEVIATIONS
        count, labels = cv2.connectedComponents(is_outlier.view(np.uint8), connectivity=4)
        for label in range(1, count):
            patch = np.flatnonzero(labels == label)
            if fitted.misfits[patch].sum() > MIN_PATCH_MISFIT:
                expected.append((fitted.misfits[patch].sum(), sign, patch.tolist()))

    patches = unexplained_patches(fitted, objective.evidence.links)
    found = [(sign, patch.tolist()) for sign, patch in patches]
    assert len(found) > 10
    assert found == [(sign, patch) for _, sign, patch in sorted(expected, reverse=True)]


@pytest.mark.parametrize(("noise", "fit_count"), [(0.12, 0), (0.1, 1), (0.03, 3)])
def test_only_the_tops_that_the_misfit_could_pay_for_are_fitted(noise, fit_count, monkeypatch):
    z = np.full(X.shape, 5.0)
    z[6:8, 10:12] += 0.19
    objective = objective_of(z, noise=noise)
    current = objective.refit(flat(5.0), 0, NEVER_HOPELESS)
    assert len(list(unexplained_patches(current, objective.evidence.links))) == 1

    fitted_parts = []
    fit_part = objective.fit_part

    def record_part(part, *arguments):
        fitted_parts.append(part)
        return fit_part(part, *arguments)

    monkeypatch.setattr(objective, "fit_part", record_part)
    list(PartProposer(objective, ANGLES, []).propose(current, set()))
    assert len(fitted_parts) == fit_count


def test_a_profile_is_the_least_squares_line():
    runs, z = np.random.default_rng(0).normal(0, 5, (50, 2)).T
    assert fit_profile(runs, z) == pytest.approx(np.polyfit(runs, z, 1)[::-1], abs=1e-4)


@pytest.mark.parametrize("count", [1, 4, 7])
@pytest.mark.parametrize("quantile", [0.25, 0.5])
def test_a_level_top_lies_at_a_quantile(count, quantile):
    xyz = np.random.default_rng(0).random((count, 3))
    builder = BlockRoofBuilder()
    (top,) = fit_level_top(builder, xyz, quantile)
    assert builder.roof([]).values[top.slot] == pytest.approx(np.quantile(xyz[:, 2], quantile))


@pytest.mark.parametrize(
    ("points", "sides"),
    [([(1, 1)], []), ([(-1, 1)], [0]), ([(-1, -1)], [0]), ([(-1, -1), (1, -1), (3, 1)], [1, 2])],
)
def test_a_rectangle_needs_the_walls_that_keep_out_the_points(points, sides):
    square = Rectangle.around(np.array([[0.0, 0.0], [2.0, 2.0]]), 0.0)
    assert square.needed_sides(np.array(points, float), 0.1) == square.select(sides)


def test_an_l_has_two_wings_and_a_rectangle_none():
    assert [wing.area for wing in find_wings(L_SHAPE, 0.0)] == pytest.approx([84, 48])
    assert find_wings(OUTLINE, 0.0) == []


@pytest.mark.parametrize("outline", [L_SHAPE, L_SHAPE.reverse()])
def test_either_arm_of_an_l_is_an_annex(outline):
    assert sorted(annex.area for annex in find_annexes(outline)) == pytest.approx([24, 60])


def face_areas(plan):
    return sorted(plan.polygon(rings).area for _, rings in plan.faces())


@pytest.mark.parametrize("roof", [flat(5.0), gable(EAVES[:1]), gable()])
def test_a_plain_roof_has_the_plan_that_its_drawing_gives(roof, monkeypatch):
    evidence = evidence_of(recorded(roof))
    plain = to_plan._plain_roof_to_plan(roof, evidence)
    monkeypatch.setattr(to_plan, "_plain_roof_to_plan", lambda *_: None)
    drawn = to_plan.block_roof_to_plan(roof, OUTLINE, ANGLES, evidence, smallest=1.0)
    assert face_areas(plain) == pytest.approx(face_areas(drawn))
    assert sorted(plain.planes[label] for label in plain.labels()) == sorted(
        drawn.planes[label] for label in drawn.labels()
    )


@pytest.mark.parametrize(
    "roof",
    [
        gable_with_dormer(5.0, 0.7, top=7.2, shift=0.0),
        gable(height=-1.0),
        gable([(0.0, 1.0, 0.0), (0.0, -1.0, -0.5)], height=20.0),
        gable([*EAVES, (1.0, 0.0, 0.0)], pitch=math.tan(0.5)),
    ],
    ids=["dormer", "below the ground", "sliver", "hip"],
)
def test_any_other_roof_is_drawn(roof):
    assert to_plan._plain_roof_to_plan(roof, evidence_of(recorded(roof))) is None
