import numpy as np
import pytest
import shapely
from pytest import approx
from shapely import box

from dsmbuild.landform import LandClass
from dsmbuild.landscape.heights import Vote, reconciled
from dsmbuild.landscape.node_planes import local_heights
from dsmbuild.landscape.tin import border_triangles, refined
from tests.landscape.measures import areas, distances, inner_open_edges, open_edges, triangles_of
from tests.landscape.scenes import ORIGIN, height, lifted, points, town

WEST, EAST, ALL = box(-20, -20, 3, 20), box(3, -20, 20, 20), box(-20, -20, 20, 20)


def is_closed(objects):
    return not len(inner_open_edges(triangles_of(objects)))


@pytest.fixture(scope="module")
def village(tmp_path_factory):
    return lifted(tmp_path_factory.mktemp("town"), *town())


def test_only_the_outer_border_is_open_even_under_a_bridge(village):
    xy = open_edges(triangles_of(village))[:, :, :2] - 1000 * ORIGIN
    assert len(xy) and (np.abs(xy).max(axis=2) == 20_000).all()


def test_each_polygon_is_one_object_of_its_type(village):
    assert {name: about["type"] for name, (about, _) in village.items()} == {
        **{
            "canal": "WaterBody",
            "street": "Road",
            "crossing": "Road",
            "bridge": "Bridge",
            "garden": "LandUse",
        },
        **{
            "wood": "PlantCover",
            "wall": "OtherConstruction",
            "house": "Building",
            "house-ground": "LandUse",
        },
    }


def test_water_is_level_and_the_quay_has_a_wall(village):
    street = village["street"][1]
    assert set(village["canal"][1][..., 2].ravel()) == {-1000}
    assert set(street[areas(street) == 0][..., 2].ravel()) == {-1000, 1000}


def test_bridge_is_a_slab_over_the_water(village):
    bridge = village["bridge"][1]
    assert (height(village, "crossing", 6, 0), height(village, "canal", 6, 0)) == (1, -1)
    assert set(bridge[areas(bridge) < 0][..., 2].ravel()) == {500}
    assert not len(open_edges(np.vstack([bridge, village["crossing"][1]])))


def test_terrain_follows_a_mound_and_a_wall_its_own_points(village):
    assert height(village, "wood", 0.5, -12) == approx(2.95, abs=0.1)
    assert height(village, "wall", 10.3, 14) == approx(3)


def test_ground_under_a_building_leaves_no_gap_on_a_slope(tmp_path):
    house = box(-6, -5, 6, 5)
    parts = [
        points(lambda x, y: np.where((x > 6) & (x < 6.9) & (abs(y) < 4), -1.0, 0.0), ALL - house),
        points(6, house, 6),
    ]
    objects = lifted(
        tmp_path,
        {"terrein": [("land", ALL), ("ditch", box(6, -4, 6.9, 4))], "pand": [("h", house)]},
        parts,
    )
    site, floor = objects["h-ground"][1], 1000 * objects["h"][0]["h_ground"]
    assert (
        site[areas(site) > 0][..., 2].min() >= floor
        and site[..., 2].min() == -1000
        and is_closed(objects)
    )


@pytest.mark.parametrize("layer", ["scheiding", "terrein"])
def test_ground_under_a_building_does_not_climb_a_wall_or_the_canopy(tmp_path, layer):
    house, around = box(2, 2, 9, 9), box(1, 1, 19, 19)
    layers = {
        layer: [("tall", around - house, {"typelandgebruik": "loofbos"})],
        "pand": [("h", house)],
    }
    parts = [points(0, ALL - house), points(9, around - house, 1), points(3, house, 6)]
    objects = lifted(tmp_path, layers, parts, {"landscape.canopy": True})
    assert (
        height(objects, "tall", 12, 12) == 9
        and not objects["h-ground"][1][..., 2].any()
        and is_closed(objects)
    )


def test_canopy_has_no_spike_from_a_bird(tmp_path):
    layers, parts = town()
    objects = lifted(
        tmp_path, layers, [*parts, [[5, -12, 80, 1], [5.2, -12, 81, 1]]], {"landscape.canopy": True}
    )
    assert (
        height(objects, "wood", 5, -12) == approx(15, abs=1)
        and objects["wood"][1][..., 2].max() < 16_000
    )
    assert is_closed(objects)


def test_wall_does_not_rise_into_a_tree(tmp_path):
    wall = box(-15, 2, 15, 2.6)
    crown = points(lambda x, y: 9 + np.sin(5 * x) / 9, shapely.Point(0, 2).buffer(8), 1)
    parts = [points(0, ALL - wall), points(2, wall, 1), crown, np.add(crown, (0.1, 0.1, 0.5, 0))]
    assert (
        lifted(tmp_path, {"terrein": [("land", ALL)], "scheiding": [("w", wall)]}, parts)["w"][1][
            ..., 2
        ].max()
        == 2000
    )


def test_thin_wall_with_few_points_does_not_follow_a_bicycle(tmp_path):
    wall = box(-15, 2, 15, 2.3)
    top, bicycle = (
        [[x, 2.1, 1, 1] for x in np.arange(-14.9, 15, 1.5)],
        [[x, 2.2, 2.2, 1] for x in (0.6, 1.1)],
    )
    objects = lifted(
        tmp_path,
        {"terrein": [("t", ALL)], "scheiding": [("w", wall)]},
        [points(0, ALL - wall), top, bicycle],
    )
    assert objects["w"][1][..., 2].max() == 1000


def test_fence_that_is_a_line_gets_a_width(tmp_path):
    line = shapely.LineString([(-10, 3), (10, 3)])
    parts = [points(0), points(1.8, line.buffer(0.1), 1)]
    assert (
        height(
            lifted(tmp_path, {"terrein": [("t", ALL)], "scheiding": [("f", line)]}, parts),
            "f",
            1,
            3,
        )
        == 1.8
    )


def test_neighbours_that_cross_in_height_get_a_wall_each(tmp_path):
    parts = [points(lambda x, y: 0.4 * (y - 1), WEST), points(lambda x, y: -0.3 * (y - 1), EAST)]
    objects = lifted(tmp_path, {"wegdeel": [("up", WEST), ("down", EAST)]}, parts)
    up, down = (
        its[areas(its) == 0][..., 1] - 1000 * ORIGIN[1]
        for _, its in (objects["up"], objects["down"])
    )
    assert up.min() == down.max() == approx(1000, abs=50) and is_closed(objects)


def test_water_without_returns_lies_at_its_banks_or_joins_the_water_beside_it(tmp_path):
    pond, seen, unseen = box(-15, 8, -5, 15), box(-20, -4, 5, 2), box(5, -4, 20, 2)
    layers = {
        "terrein": [("land", ALL)],
        "waterdeel": [("pond", pond), ("seen", seen), ("unseen", unseen)],
    }
    objects = lifted(
        tmp_path,
        layers,
        [points(2, ALL - pond - seen - unseen), points(0.5, box(-9, -3, -2, 1), 9)],
    )
    assert [set(objects[name][1][..., 2].ravel()) for name in ("pond", "seen", "unseen")] == [
        {2000},
        {500},
        {500},
    ]
    assert objects["pond"][0]["status"] == "simplified"


def test_polygon_without_points_takes_the_height_around_it(tmp_path):
    layers = {"wegdeel": [("near", WEST), ("far", box(3, -20, 200, 20))]}
    objects = lifted(tmp_path, layers, [points(4, WEST)])
    assert (
        set(triangles_of(objects)[..., 2].ravel()) == {4000}
        and "no points" in objects["far"][0]["reason"]
    )


def test_top10nl_road_passes_over_what_is_below_zero(tmp_path):
    deck, under = box(-3, -5, 3, 5), {"hoogteniveau": -1}
    layers = {
        "top10nl_waterdeel_vlak": [("river", box(-20, -5, 20, 5) - deck), ("under", deck, under)],
        "top10nl_wegdeel_vlak": [
            ("road", box(-3, -20, 3, 20)),
            ("tunnel", box(8, 6, 12, 19), under),
        ],
        "top10nl_terrein_vlak": [
            ("land", ALL - box(-20, -5, 20, 5), {"typelandgebruik": "bos: loofbos"})
        ],
    }
    parts = [
        points(3, ALL - box(-20, -5, 20, 5)),
        points(3, deck, 1),
        points(0, box(-20, -5, 20, 5) - deck, 9),
    ]
    objects = lifted(tmp_path, layers, parts)
    assert (height(objects, "road", 1, 1), height(objects, "under", 1, 1)) == (3, 0) and is_closed(
        objects
    )
    assert objects["tunnel"][0]["status"] == "skipped" and objects["land"][0]["class"] == "forest"


def test_road_in_a_cutting_stays_low_under_a_deck_and_a_pier_rises_to_it(tmp_path):
    cutting, deck, pier = box(-20, -4, 20, 4), box(-8, -4, 8, 4), box(-6, -0.5, 6, 0.5)
    lanes = [
        (name, box(x, -4, x + 8, 4), {"relatieveHoogteligging": 1})
        for name, x in (("up", -8), ("down", 0))
    ]
    layers = {
        "wegdeel": [("open", cutting - deck), ("under", deck), *lanes],
        "terrein": [("land", ALL - cutting)],
        "overbruggingsdeel": [("pier", pier, {"typeoverbruggingsdeel": "pijler"})],
    }
    objects = lifted(
        tmp_path, layers, [points(0, cutting - deck), points(5, ALL - cutting), points(5, deck, 26)]
    )
    assert (
        set(objects["under"][1][..., 2].ravel()) == {0} and height(objects, "pier", 1, 0.1) == 4.5
    )
    assert is_closed(objects)


def test_faults_in_the_map_are_repaired_and_reported(tmp_path, caplog):
    bow_tie, hole = shapely.Polygon([(5, 5), (9, 9), (9, 5), (5, 9)]), box(-4, -3, 2, 4)
    land = [
        ("land", ALL - hole - box(10, -9, 10.01, 9)),
        ("bow", bow_tie),
        ("bow", box(12, 0, 14, 2)),
    ]
    land += [
        ("twin", box(12, 0, 14, 2)),
        ("flat", shapely.Polygon([(0, 9), (1, 9), (2, 9)])),
        ("none", None),
    ]
    objects = lifted(tmp_path, {"terrein": land}, [points(lambda x, y: x / 10)])
    assert is_closed(objects) and areas(triangles_of(objects)).sum() == 2 * 40_000**2
    assert set(objects) == {"land", "bow", "bow-2", "twin", "flat", "hole_127996.0_383997.0"}
    assert objects["twin"][0]["status"] == objects["flat"][0]["status"] == "skipped"
    assert all(
        word in caplog.text
        for word in ("not valid", "slivers", "overlap", "holes", "another's id", "no poly")
    )


def jumble(seed):
    """Overlapping polygons of all classes and levels, some on the squares' lines, at heights that jump and cross."""
    random, layers, parts = np.random.default_rng(seed), {"terrein": [("land", ALL)]}, []
    cells = (
        shapely.get_parts(
            shapely.voronoi_polygons(shapely.multipoints(random.uniform(-20, 20, (25, 2))))
        )
        & ALL
    )
    boxes = [box(*random.integers(-2, 1, 2), *random.integers(1, 9, 2)) for _ in range(4)]
    for k, cell in enumerate([*cells, *boxes]):
        xy = shapely.get_coordinates(cell)[1:]
        shaken = shapely.Polygon(xy + random.normal(0, random.choice([0, 0.001, 0.03]), xy.shape))
        layer = random.choice(["wegdeel", "waterdeel", "terrein", "scheiding", "overbruggingsdeel"])
        layers.setdefault(str(layer), []).append(
            (str(k), shaken, {"hoogteniveau": random.choice([0, 0, 0, 1, -1])})
        )
        a, b, c = random.normal(0, (0.2, 0.2, 1))
        parts.append(points(lambda x, y: a * x + b * y + c + np.sin(x * y) / 9, cell))  # noqa: B023
    return layers, parts


@pytest.mark.parametrize(
    "seed", [*range(6), 33]
)  # in the last, two cross in height on an edge of 1 mm
def test_any_jumble_of_polygons_closes_up(tmp_path, seed):
    triangles = triangles_of(lifted(tmp_path, *jumble(seed)))
    assert (np.abs(open_edges(triangles)[:, :, :2] - 1000 * ORIGIN).max(axis=2) > 19_800).all()
    assert (
        np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])
        .any(axis=1)
        .all()
    )


@pytest.mark.parametrize(
    ("votes", "heights"),
    [
        ([(0, LandClass.WATER), (100, LandClass.ROAD), (150, LandClass.TERRAIN)], [0, 0, 0]),
        ([(0, LandClass.TERRAIN), (150, LandClass.ROAD)], [150, 150]),
        ([(0, LandClass.ROAD), (100, LandClass.ROAD), (400, LandClass.TERRAIN)], [50, 50, 400]),
    ],
)
def test_close_heights_become_that_of_the_surest_class(votes, heights):
    found = reconciled([Vote(z, owner, kind) for owner, (z, kind) in enumerate(votes)], step=200)
    assert [found[owner] for owner in range(len(votes))] == heights


def test_height_comes_from_the_largest_smooth_segment():
    xyz = 1000 * points(lambda x, y: np.where(x > -1, x / 10, 3), box(-4, -4, 4, 4))[:, :3].copy()
    assert local_heights(np.array([[-1200.0, 0]]), xyz, 5000.0, 1150.0, 0.0, 1000.0, 3) == approx(
        -120, abs=15
    )


def test_triangles_come_within_the_tolerance_with_few_points():
    ring = shapely.segmentize(box(0, 0, 20_000, 20_000) - box(5000, 5000, 9000, 9000), 1000)
    xy, triangles = border_triangles(ring)
    grid = (
        np.mgrid[500:20_000:500, 500:20_000:500].reshape(2, -1).T
    )  # in line with the nodes, and on circles
    grid = grid[shapely.contains_xy(ring, *grid.T)]
    nodes, xyz = (
        np.column_stack([each, np.rint(500 * np.sin(each.sum(axis=1) / 4000))])
        for each in (xy, grid)
    )
    mesh = refined(nodes, triangles, xyz, tolerance=30)
    assert distances(mesh, xyz).max() <= 30 and len(mesh) < len(grid) / 2
    assert areas(mesh).min() > 0 and areas(mesh).sum() == 2 * ring.area
