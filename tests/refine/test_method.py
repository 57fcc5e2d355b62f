"""One roof, refitted to points in its own frame."""

from dataclasses import replace

import numpy as np
import pytest
import shapely

from dsmbuild.model import ROOF, RoofPlan
from dsmbuild.params import RefineParams
from dsmbuild.refine import refit as method
from dsmbuild.refine import solver
from dsmbuild.refine.facets import facets_of
from dsmbuild.refine.ransac import is_new, ransac
from dsmbuild.sample import houses
from dsmbuild.sample.houses import House, block
from dsmbuild.solid.extrude import extrude
from dsmbuild.solid.validate import validate
from tests.refine import roofs


def solid(house):
    return extrude(roofs.plan_of(house), 0.0)


def scan(house, density=12):
    rng, (left, bottom, right, top) = np.random.default_rng(0), house.outline.bounds
    xy = rng.uniform(
        (left, bottom), (right, top), (round(density * (right - left) * (top - bottom)), 2)
    )
    z = house.heights(xy) + rng.normal(0, 0.03, len(xy))
    return np.column_stack([xy, z])[~np.isnan(z)]


def refitted(old, points, **params):
    outcome = method.refit([old], points, RefineParams(**params))
    new = outcome.revisions[0].new if outcome.revisions else old
    assert not validate(new)
    return new, outcome


def house(*blocks):
    return House("", blocks, ())


def floor_of(solid):
    return facets_of(solid).outline.simplify(0.002).normalize()


@pytest.mark.parametrize("spoil", [roofs.each_face_tilted, roofs.wrong_pitch])
def test_town_comes_back_within_a_degree_and_five_centimetres_with_closed_ridges(town, spoil):
    assert roofs.failures(town, spoil, seed=0) == []


@pytest.mark.parametrize(
    "kind", [houses.GABLE, houses.HIP, houses.PYRAMID, houses.MANSARD], ids=lambda its: its.kind
)
def test_symmetric_roof_stays_symmetric(kind):
    old = extrude(roofs.wrong_pitch(kind, np.random.default_rng(3)), 0.0)
    pitches = roofs.pitches(refitted(old, scan(kind))[0])
    assert pitches == pytest.approx(kind.slopes, abs=1)
    assert pitches[::2] == pytest.approx(pitches[1::2], abs=0.02)


def test_symmetry_gives_way_where_the_points_deny_it():
    south, north = block((-6, -4, 6, 4), 5, 47, "S"), block((-6, -4, 6, 4), 5, 33, "N")
    true = house(replace(south, planes=south.planes + north.planes))
    new, _ = refitted(solid(houses.GABLE), scan(true))
    assert roofs.pitches(new) == pytest.approx([33, 47], abs=0.5)
    assert roofs.is_back(new, solid(true))


def test_vertex_moves_no_further_than_delta_0():
    south, north = block((-6, -4, 6, 4), 5, 50, "S"), block((-6, -4, 6, 4), 5, 30, "N")
    points = scan(house(replace(south, planes=south.planes + north.planes)))
    ridges = [
        min(refitted(solid(houses.GABLE), points, delta0=d)[0].xyz, key=lambda xyz: -xyz[2])
        for d in (0.5, 3)
    ]
    assert abs(ridges[0][1]) <= 0.52 and ridges[1][1] == pytest.approx(-1.39, abs=0.05)


def test_flat_roofs_need_no_solver_and_their_step_stays_open():
    true = house(block((-9, -5, 1, 5), 4.4), block((1, -5, 9, 5), 4))
    new, outcome = refitted(solid(houses.STEPPED), scan(true))
    assert roofs.is_back(new, solid(true)) and not outcome.solves and roofs.pitches(new) == [0, 0]


def test_real_step_between_slopes_is_not_closed():
    def clerestory(pitch):
        return house(block((-6, -4, 6, 0), 4, pitch, "S"), block((-6, 0, 6, 4), 4.8, pitch, "N"))

    assert roofs.is_back(
        refitted(solid(clerestory(35)), scan(clerestory(30)))[0], solid(clerestory(30))
    )


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    "kind", [houses.HIP, houses.L_WING, houses.T_WING], ids=lambda its: its.kind
)
def test_outline_keeps_its_corners_and_holds_every_vertex_also_where_it_is_concave(kind, seed):
    old = extrude(roofs.ridges_astray(kind, np.random.default_rng(seed)), 0.0)
    new, outcome = refitted(old, scan(kind))
    assert outcome.planes and floor_of(new).equals_exact(floor_of(old), 0.002)
    assert shapely.dwithin(kind.outline, shapely.points(new.xyz[:, :2]), 0.002).all()
    assert new.surfaces.count(ROOF) <= old.surfaces.count(ROOF)


@pytest.mark.parametrize(
    ("south", "north"), [(2, 2), (0, 0), (-0.5, 1.8)], ids=["east", "west", "askew"]
)
def test_step_moves_to_where_the_points_are(south, north):
    corners = (
        [(-9, -5), (south, -5), (north, 5), (-9, 5)],
        [(south, -5), (9, -5), (9, 5), (north, 5)],
    )
    old = extrude(
        RoofPlan.from_polygons(list(map(shapely.Polygon, corners)), [(0, 0, 9.5), (0, 0, 4)]), 0.0
    )
    new, outcome = refitted(old, scan(houses.STEPPED))
    ends = new.xyz[np.abs(new.xyz[:, 0]) < 8, 0]
    assert (outcome.planes, outcome.steps, np.ptp(ends)) == (0, 1, 0) and ends[0] == pytest.approx(
        1, abs=0.05
    )
    assert refitted(old, scan(houses.STEPPED), steps=False)[1].reason == method.FITS


@pytest.mark.parametrize("front", [-4.5, -3.5])
def test_side_of_a_dormer_moves_and_takes_the_other_sides_along(front):
    main, dormer = block((-8, -5, 8, 5), 4, 45, "NS"), block((-3, -4, 3, 0), 7.6)
    old = solid(house(main, replace(dormer, box=(-3, front, 3.6, 0))))
    new, _ = refitted(old, scan(true := house(main, dormer)))
    assert roofs.is_back(new, solid(true)) and len(new.faces) == len(old.faces)


@pytest.mark.parametrize(
    ("true", "reason"),
    [
        (houses.GABLE, method.FITS),
        (house(block((-6, -4, 6, 4), 5.05, 41, "NS")), method.FITS),
        (house(block((-6, -4, 6, 4), 5, 10, "NS")), method.NO_PLANE),
        (house(block((-6, -4, 6, 4), 4.7, 40, "NS"), block((-6, -4, -2, 4), 12)), method.WORSE),
    ],
)
def test_roof_is_kept_with_the_reason(true, reason):
    outcome = refitted(solid(houses.GABLE), scan(true))[1]
    assert (outcome.revisions, outcome.reason) == ({}, reason)


@pytest.mark.parametrize(
    ("degrees", "lift", "taken"),
    [(1, 0.05, False), (1, 0.15, True), (3, 0, True), (19, 0, True), (21, 0.5, False)],
)
def test_new_plane_is_judged_at_the_facet_and_not_at_the_origin(degrees, lift, taken):
    rise, centre = np.tan(np.radians(degrees)), np.array([500.0, 0])
    assert (
        is_new(
            np.array([0, 0, 5.0]),
            np.array([rise, 0, 5 + lift - 500 * rise]),
            centre,
            RefineParams(),
        )
        is taken
    )


def test_ransac_takes_a_plane_through_the_origin_and_no_points_on_a_line():
    xy = np.random.default_rng(0).uniform(-3, 3, (60, 2))
    assert ransac(np.column_stack([xy, xy[:, 0] / 2]), 0.1).plane == pytest.approx(
        [0.5, 0, 0], abs=1e-9
    )
    assert ransac(xy[:, :1] * (1, 2, 0.5) + (0, 7, 3), 0.1) is None


def test_order_of_the_points_does_not_matter():
    old, points = (
        extrude(roofs.each_face_tilted(houses.HIP, np.random.default_rng(0)), 0.0),
        scan(houses.HIP),
    )
    one, other = (refitted(old, its)[0] for its in (points, points[::-1]))
    assert one is not old and np.array_equal(one.vertices, other.vertices)


def test_program_too_large_to_branch_on_still_closes_its_ridges(town, monkeypatch):
    monkeypatch.setattr(solver, "MOST_WHOLE", 0)
    assert roofs.failures(town, roofs.wrong_pitch, seed=1) == []
