"""One roof, refitted to points in its own frame."""

from dataclasses import replace

import numpy as np
import pytest
import shapely

from dsmbuild.model import ROOF, RoofPlan
from dsmbuild.params import RefineParams
from dsmbuild.refine import solver
from dsmbuild.refine.facets import find_facets
from dsmbuild.refine.ransac import is_worth_taking, ransac
from dsmbuild.refine.reasons import KEPT_FITS, KEPT_NO_PLANE, KEPT_WORSE
from dsmbuild.refine.refit import refit
from dsmbuild.sample import houses
from dsmbuild.sample.houses import House, block
from dsmbuild.solid.extrude import extrude
from dsmbuild.solid.validate import validate
from tests.refine import roofs


def solid(house):
    return extrude(roofs.true_plan(house), 0.0)


def scan(house, density=12):
    """Return noisy points (n, 3) on a house's roof, `density` to the m²."""
    rng = np.random.default_rng(0)
    left, bottom, right, top = house.outline.bounds
    count = round(density * (right - left) * (top - bottom))
    xy = rng.uniform((left, bottom), (right, top), (count, 2))
    z = house.heights(xy) + rng.normal(0, 0.03, len(xy))
    return np.column_stack([xy, z])[~np.isnan(z)]


def refitted(old, points, **params):
    """Return the refitted solid, which must be valid, and the outcome."""
    outcome = refit([old], points, RefineParams(**params))
    new = outcome.revisions[0].new if outcome.revisions else old
    assert not validate(new)
    return new, outcome


def house(*blocks):
    return House("", blocks, ())


def uneven_gable(south_pitch, north_pitch):
    south = block((-6, -4, 6, 4), 5, south_pitch, "S")
    north = block((-6, -4, 6, 4), 5, north_pitch, "N")
    return house(replace(south, planes=south.planes + north.planes))


def outline(solid):
    return find_facets(solid).outline.simplify(0.002).normalize()


@pytest.mark.slow
@pytest.mark.parametrize("spoil", [roofs.each_face_tilted, roofs.wrong_pitch])
def test_town_comes_back_within_a_degree_and_five_centimetres_with_closed_ridges(town, spoil):
    assert roofs.failures(town, spoil, seed=0) == []


@pytest.mark.parametrize(
    "kind", [houses.GABLE, houses.HIP, houses.PYRAMID, houses.MANSARD], ids=lambda house: house.kind
)
def test_symmetric_roof_stays_symmetric(kind):
    old = extrude(roofs.wrong_pitch(kind, np.random.default_rng(3)), 0.0)
    pitches = roofs.pitches(refitted(old, scan(kind))[0])
    assert pitches == pytest.approx(kind.slopes, abs=1)
    assert pitches[::2] == pytest.approx(pitches[1::2], abs=0.02)


def test_symmetry_gives_way_where_the_points_deny_it():
    true = uneven_gable(47, 33)
    new, _ = refitted(solid(houses.GABLE), scan(true))
    assert roofs.pitches(new) == pytest.approx([33, 47], abs=0.5)
    assert roofs.is_restored(new, solid(true))


def test_vertex_moves_no_further_than_delta_0():
    points = scan(uneven_gable(50, 30))

    def ridge_y(delta0):
        new, _ = refitted(solid(houses.GABLE), points, delta0=delta0)
        return new.xyz[new.xyz[:, 2].argmax(), 1]

    assert abs(ridge_y(0.5)) <= 0.52
    assert ridge_y(3) == pytest.approx(-1.39, abs=0.05)


def test_flat_roofs_need_no_solver_and_their_step_stays_open():
    true = house(block((-9, -5, 1, 5), 4.4), block((1, -5, 9, 5), 4))
    new, outcome = refitted(solid(houses.STEPPED), scan(true))
    assert roofs.is_restored(new, solid(true))
    assert not outcome.solves
    assert roofs.pitches(new) == [0, 0]


def test_real_step_between_slopes_is_not_closed():
    def clerestory(pitch):
        return house(block((-6, -4, 6, 0), 4, pitch, "S"), block((-6, 0, 6, 4), 4.8, pitch, "N"))

    new, _ = refitted(solid(clerestory(35)), scan(clerestory(30)))
    assert roofs.is_restored(new, solid(clerestory(30)))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    "kind", [houses.HIP, houses.L_WING, houses.T_WING], ids=lambda house: house.kind
)
def test_outline_keeps_its_corners_and_holds_every_vertex_also_where_it_is_concave(kind, seed):
    old = extrude(roofs.ridges_astray(kind, np.random.default_rng(seed)), 0.0)
    new, outcome = refitted(old, scan(kind))
    assert outcome.planes
    assert outline(new).equals_exact(outline(old), 0.002)
    assert shapely.dwithin(kind.outline, shapely.points(new.xyz[:, :2]), 0.002).all()
    assert new.surfaces.count(ROOF) <= old.surfaces.count(ROOF)


@pytest.mark.parametrize(
    ("south", "north"), [(2, 2), (0, 0), (-0.5, 1.8)], ids=["east", "west", "askew"]
)
def test_step_moves_to_where_the_points_are(south, north):
    high = shapely.Polygon([(-9, -5), (south, -5), (north, 5), (-9, 5)])
    low = shapely.Polygon([(south, -5), (9, -5), (9, 5), (north, 5)])
    old = extrude(RoofPlan.from_polygons([high, low], [(0, 0, 9.5), (0, 0, 4)]), 0.0)
    new, outcome = refitted(old, scan(houses.STEPPED))
    step_x = new.xyz[np.abs(new.xyz[:, 0]) < 8, 0]
    assert outcome.planes == 0
    assert outcome.steps == 1
    assert np.ptp(step_x) == 0
    assert step_x[0] == pytest.approx(1, abs=0.05)
    _, without_steps = refitted(old, scan(houses.STEPPED), steps=False)
    assert without_steps.reason == KEPT_FITS


@pytest.mark.parametrize("front", [-4.5, -3.5])
def test_side_of_a_dormer_moves_and_takes_the_other_sides_along(front):
    main = block((-8, -5, 8, 5), 4, 45, "NS")
    dormer = block((-3, -4, 3, 0), 7.6)
    true = house(main, dormer)
    old = solid(house(main, replace(dormer, box=(-3, front, 3.6, 0))))
    new, _ = refitted(old, scan(true))
    assert roofs.is_restored(new, solid(true))
    assert len(new.faces) == len(old.faces)


@pytest.mark.parametrize(
    ("true", "reason"),
    [
        (houses.GABLE, KEPT_FITS),
        (house(block((-6, -4, 6, 4), 5.05, 41, "NS")), KEPT_FITS),
        (house(block((-6, -4, 6, 4), 5, 10, "NS")), KEPT_NO_PLANE),
        (house(block((-6, -4, 6, 4), 4.7, 40, "NS"), block((-6, -4, -2, 4), 12)), KEPT_WORSE),
    ],
)
def test_roof_is_kept_with_the_reason(true, reason):
    outcome = refitted(solid(houses.GABLE), scan(true))[1]
    assert outcome.revisions == {}
    assert outcome.reason == reason


@pytest.mark.parametrize(
    ("degrees", "lift", "taken"),
    [(1, 0.05, False), (1, 0.15, True), (3, 0, True), (19, 0, True), (21, 0.5, False)],
)
def test_new_plane_is_judged_at_the_facet_and_not_at_the_origin(degrees, lift, taken):
    rise = np.tan(np.radians(degrees))
    centre = np.array([500.0, 0])
    old = np.array([0, 0, 5.0])
    new = np.array([rise, 0, 5 + lift - 500 * rise])
    assert is_worth_taking(old, new, centre, RefineParams()) is taken


def test_ransac_takes_a_plane_through_the_origin_and_no_points_on_a_line():
    xy = np.random.default_rng(0).uniform(-3, 3, (60, 2))
    on_plane = np.column_stack([xy, xy[:, 0] / 2])
    assert ransac(on_plane, 0.1).plane == pytest.approx([0.5, 0, 0], abs=1e-9)
    on_line = xy[:, :1] * (1, 2, 0.5) + (0, 7, 3)
    assert ransac(on_line, 0.1) is None


def test_order_of_the_points_does_not_matter():
    old = extrude(roofs.each_face_tilted(houses.HIP, np.random.default_rng(0)), 0.0)
    points = scan(houses.HIP)
    forwards, _ = refitted(old, points)
    backwards, _ = refitted(old, points[::-1])
    assert forwards is not old
    assert np.array_equal(forwards.vertices, backwards.vertices)


def test_program_too_large_to_branch_on_still_closes_its_ridges(town, monkeypatch):
    monkeypatch.setattr(solver, "MAX_INTEGER_VARIABLES", 0)
    assert roofs.failures(town, roofs.wrong_pitch, seed=1) == []
