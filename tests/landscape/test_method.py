import numpy as np
import pytest
import shapely
from pytest import approx
from shapely import box

from dsmbuild.landform import LandClass
from dsmbuild.landscape.heights import HeightEstimate, merge_estimates
from dsmbuild.landscape.node_planes import local_heights
from dsmbuild.landscape.tin import refine_tin, triangulate_border
from tests.landscape.measures import (
    areas,
    distances,
    inner_open_edges,
    normals,
    open_edges,
    triangles_of,
)
from tests.landscape.scenes import ORIGIN, height, lifted, points, town

WEST = box(-20, -20, 3, 20)
EAST = box(3, -20, 20, 20)
ALL = box(-20, -20, 20, 20)


def is_closed(objects):
    return not len(inner_open_edges(triangles_of(objects)))


def vertex_heights(objects, name):
    """Return the heights in millimetres that occur in one object."""
    _, triangles = objects[name]
    return set(triangles[..., 2].ravel())


@pytest.fixture(scope="module")
def village(tmp_path_factory):
    return lifted(tmp_path_factory.mktemp("town"), *town())


def test_only_the_outer_border_is_open_even_under_a_bridge(village):
    xy = open_edges(triangles_of(village))[:, :, :2] - 1000 * ORIGIN
    assert len(xy)
    assert (np.abs(xy).max(axis=2) == 20_000).all()


def test_each_polygon_is_one_object_of_its_type(village):
    assert {name: attributes["type"] for name, (attributes, _) in village.items()} == {
        "canal": "WaterBody",
        "street": "Road",
        "crossing": "Road",
        "bridge": "Bridge",
        "garden": "LandUse",
        "wood": "PlantCover",
        "wall": "OtherConstruction",
        "house": "Building",
        "house-ground": "LandUse",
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
    def ground(x, y):
        return np.where((x > 6) & (x < 6.9) & (abs(y) < 4), -1.0, 0.0)

    house = box(-6, -5, 6, 5)
    layers = {"terrein": [("land", ALL), ("ditch", box(6, -4, 6.9, 4))], "pand": [("h", house)]}
    objects = lifted(tmp_path, layers, [points(ground, ALL - house), points(6, house, 6)])
    _, site = objects["h-ground"]
    floor = 1000 * objects["h"][0]["h_ground"]
    assert site[areas(site) > 0][..., 2].min() >= floor
    assert site[..., 2].min() == -1000
    assert is_closed(objects)


@pytest.mark.parametrize("layer", ["scheiding", "terrein"])
def test_ground_under_a_building_does_not_climb_a_wall_or_the_canopy(tmp_path, layer):
    house = box(2, 2, 9, 9)
    around = box(1, 1, 19, 19)
    layers = {
        layer: [("tall", around - house, {"typelandgebruik": "loofbos"})],
        "pand": [("h", house)],
    }
    parts = [points(0, ALL - house), points(9, around - house, 1), points(3, house, 6)]
    objects = lifted(tmp_path, layers, parts, {"landscape.canopy": True})
    assert height(objects, "tall", 12, 12) == 9
    assert vertex_heights(objects, "h-ground") == {0}
    assert is_closed(objects)


def test_canopy_has_no_spike_from_a_bird(tmp_path):
    layers, parts = town()
    bird = [[5, -12, 80, 1], [5.2, -12, 81, 1]]
    objects = lifted(tmp_path, layers, [*parts, bird], {"landscape.canopy": True})
    assert height(objects, "wood", 5, -12) == approx(15, abs=1)
    assert max(vertex_heights(objects, "wood")) < 16_000
    assert is_closed(objects)


def test_wall_does_not_rise_into_a_tree(tmp_path):
    wall = box(-15, 2, 15, 2.6)
    crown = points(lambda x, y: 9 + np.sin(5 * x) / 9, shapely.Point(0, 2).buffer(8), 1)
    parts = [points(0, ALL - wall), points(2, wall, 1), crown, np.add(crown, (0.1, 0.1, 0.5, 0))]
    objects = lifted(tmp_path, {"terrein": [("land", ALL)], "scheiding": [("w", wall)]}, parts)
    assert max(vertex_heights(objects, "w")) == 2000


def test_thin_wall_with_few_points_does_not_follow_a_bicycle(tmp_path):
    wall = box(-15, 2, 15, 2.3)
    top = [[x, 2.1, 1, 1] for x in np.arange(-14.9, 15, 1.5)]
    bicycle = [[x, 2.2, 2.2, 1] for x in (0.6, 1.1)]
    layers = {"terrein": [("t", ALL)], "scheiding": [("w", wall)]}
    objects = lifted(tmp_path, layers, [points(0, ALL - wall), top, bicycle])
    assert max(vertex_heights(objects, "w")) == 1000


def test_fence_that_is_a_line_gets_a_width(tmp_path):
    line = shapely.LineString([(-10, 3), (10, 3)])
    parts = [points(0), points(1.8, line.buffer(0.1), 1)]
    objects = lifted(tmp_path, {"terrein": [("t", ALL)], "scheiding": [("f", line)]}, parts)
    assert height(objects, "f", 1, 3) == 1.8


def test_neighbours_that_cross_in_height_get_a_wall_each(tmp_path):
    parts = [points(lambda x, y: 0.4 * (y - 1), WEST), points(lambda x, y: -0.3 * (y - 1), EAST)]
    objects = lifted(tmp_path, {"wegdeel": [("up", WEST), ("down", EAST)]}, parts)

    def wall_ys(name):
        _, triangles = objects[name]
        return triangles[areas(triangles) == 0][..., 1] - 1000 * ORIGIN[1]

    assert wall_ys("up").min() == wall_ys("down").max() == approx(1000, abs=50)
    assert is_closed(objects)


def test_water_without_returns_lies_at_its_banks_or_joins_the_water_beside_it(tmp_path):
    pond = box(-15, 8, -5, 15)
    seen = box(-20, -4, 5, 2)
    unseen = box(5, -4, 20, 2)
    layers = {
        "terrein": [("land", ALL)],
        "waterdeel": [("pond", pond), ("seen", seen), ("unseen", unseen)],
    }
    parts = [points(2, ALL - pond - seen - unseen), points(0.5, box(-9, -3, -2, 1), 9)]
    objects = lifted(tmp_path, layers, parts)
    assert vertex_heights(objects, "pond") == {2000}
    assert vertex_heights(objects, "seen") == {500}
    assert vertex_heights(objects, "unseen") == {500}
    assert objects["pond"][0]["status"] == "simplified"


def test_polygon_without_points_takes_the_height_around_it(tmp_path):
    layers = {"wegdeel": [("near", WEST), ("far", box(3, -20, 200, 20))]}
    objects = lifted(tmp_path, layers, [points(4, WEST)])
    assert set(triangles_of(objects)[..., 2].ravel()) == {4000}
    assert "no points" in objects["far"][0]["reason"]


def test_top10nl_road_passes_over_what_is_below_zero(tmp_path):
    river = box(-20, -5, 20, 5)
    deck = box(-3, -5, 3, 5)
    under = {"hoogteniveau": -1}
    layers = {
        "top10nl_waterdeel_vlak": [("river", river - deck), ("under", deck, under)],
        "top10nl_wegdeel_vlak": [
            ("road", box(-3, -20, 3, 20)),
            ("tunnel", box(8, 6, 12, 19), under),
        ],
        "top10nl_terrein_vlak": [("land", ALL - river, {"typelandgebruik": "bos: loofbos"})],
    }
    parts = [points(3, ALL - river), points(3, deck, 1), points(0, river - deck, 9)]
    objects = lifted(tmp_path, layers, parts)
    assert height(objects, "road", 1, 1) == 3
    assert height(objects, "under", 1, 1) == 0
    assert is_closed(objects)
    assert objects["tunnel"][0]["status"] == "skipped"
    assert objects["land"][0]["class"] == "forest"


def test_road_in_a_cutting_stays_low_under_a_deck_and_a_pier_rises_to_it(tmp_path):
    cutting = box(-20, -4, 20, 4)
    deck = box(-8, -4, 8, 4)
    pier = box(-6, -0.5, 6, 0.5)
    aloft = {"relatieveHoogteligging": 1}
    lanes = [("up", box(-8, -4, 0, 4), aloft), ("down", box(0, -4, 8, 4), aloft)]
    layers = {
        "wegdeel": [("open", cutting - deck), ("under", deck), *lanes],
        "terrein": [("land", ALL - cutting)],
        "overbruggingsdeel": [("pier", pier, {"typeoverbruggingsdeel": "pijler"})],
    }
    parts = [points(0, cutting - deck), points(5, ALL - cutting), points(5, deck, 26)]
    objects = lifted(tmp_path, layers, parts)
    assert vertex_heights(objects, "under") == {0}
    assert height(objects, "pier", 1, 0.1) == 4.5
    assert is_closed(objects)


def test_faults_in_the_map_are_repaired_and_reported(tmp_path, caplog):
    bow_tie = shapely.Polygon([(5, 5), (9, 9), (9, 5), (5, 9)])
    hole = box(-4, -3, 2, 4)
    sliver = box(10, -9, 10.01, 9)
    land = [
        ("land", ALL - hole - sliver),
        ("bow", bow_tie),
        ("bow", box(12, 0, 14, 2)),
        ("twin", box(12, 0, 14, 2)),
        ("flat", shapely.Polygon([(0, 9), (1, 9), (2, 9)])),
        ("none", None),
    ]
    objects = lifted(tmp_path, {"terrein": land}, [points(lambda x, y: x / 10)])
    assert is_closed(objects)
    assert areas(triangles_of(objects)).sum() == 2 * 40_000**2
    assert set(objects) == {"land", "bow", "bow-2", "twin", "flat", "hole_127996.0_383997.0"}
    assert objects["twin"][0]["status"] == objects["flat"][0]["status"] == "skipped"
    for words in ("not valid", "slivers", "overlap", "holes", "another's id", "no poly"):
        assert words in caplog.text


def jumble(seed):
    """Return a map of overlapping polygons in all classes and levels, and its points.

    Some borders lie on those of the squares, and the heights jump and cross.
    """
    random = np.random.default_rng(seed)
    sites = shapely.multipoints(random.uniform(-20, 20, (25, 2)))
    cells = shapely.get_parts(shapely.voronoi_polygons(sites)) & ALL
    boxes = [box(*random.integers(-2, 1, 2), *random.integers(1, 9, 2)) for _ in range(4)]
    layers = {"terrein": [("land", ALL)]}
    parts = []
    for number, cell in enumerate([*cells, *boxes]):
        xy = shapely.get_coordinates(cell)[1:]
        shaken = shapely.Polygon(xy + random.normal(0, random.choice([0, 0.001, 0.03]), xy.shape))
        layer = random.choice(["wegdeel", "waterdeel", "terrein", "scheiding", "overbruggingsdeel"])
        level = random.choice([0, 0, 0, 1, -1])
        layers.setdefault(str(layer), []).append((str(number), shaken, {"hoogteniveau": level}))
        a, b, c = random.normal(0, (0.2, 0.2, 1))
        parts.append(points(lambda x, y: a * x + b * y + c + np.sin(x * y) / 9, cell))  # noqa: B023
    return layers, parts


# With the last seed, two objects cross in height on an edge of 1 mm.
@pytest.mark.parametrize("seed", [*range(6), 33])
def test_any_jumble_of_polygons_closes_up(tmp_path, seed):
    triangles = triangles_of(lifted(tmp_path, *jumble(seed)))
    open_xy = open_edges(triangles)[:, :, :2] - 1000 * ORIGIN
    assert (np.abs(open_xy).max(axis=2) > 19_800).all()
    has_area = normals(triangles).any(axis=1)
    assert has_area.all()


@pytest.mark.parametrize(
    ("given", "heights"),
    [
        ([(0, LandClass.WATER), (100, LandClass.ROAD), (150, LandClass.TERRAIN)], [0, 0, 0]),
        ([(0, LandClass.TERRAIN), (150, LandClass.ROAD)], [150, 150]),
        ([(0, LandClass.ROAD), (100, LandClass.ROAD), (400, LandClass.TERRAIN)], [50, 50, 400]),
    ],
)
def test_close_heights_become_that_of_the_surest_class(given, heights):
    estimates = [HeightEstimate(z, owner, kind) for owner, (z, kind) in enumerate(given)]
    assert merge_estimates(estimates, step=200) == dict(enumerate(heights))


def test_height_comes_from_the_largest_smooth_segment():
    xyz = 1000 * points(lambda x, y: np.where(x > -1, x / 10, 3), box(-4, -4, 4, 4))[:, :3].copy()
    z = local_heights(
        np.array([[-1200.0, 0]]),
        xyz,
        radius=5000.0,
        link_distance=1150.0,
        level_link_distance=0.0,
        weight_radius=1000.0,
        min_points=3,
    )
    assert z == approx(-120, abs=15)


def test_triangles_come_within_the_tolerance_with_few_points():
    def on_waves(xy):
        return np.column_stack([xy, np.rint(500 * np.sin(xy.sum(axis=1) / 4000))])

    ring = shapely.segmentize(box(0, 0, 20_000, 20_000) - box(5000, 5000, 9000, 9000), 1000)
    nodes, triangles = triangulate_border(ring)
    # The points of a grid are in line with the nodes, and lie on common circles.
    grid = np.mgrid[500:20_000:500, 500:20_000:500].reshape(2, -1).T
    xyz = on_waves(grid[shapely.contains_xy(ring, *grid.T)])
    mesh = refine_tin(on_waves(nodes), triangles, xyz, tolerance=30)
    assert distances(mesh, xyz).max() <= 30
    assert len(mesh) < len(xyz) / 2
    assert areas(mesh).min() > 0
    assert areas(mesh).sum() == 2 * ring.area
