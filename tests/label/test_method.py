from dataclasses import replace

import numpy as np
import pytest
import shapely
from scipy import ndimage

import dsmbuild
from dsmbuild.label.footprint_distance import nearest_footprint
from dsmbuild.label.region_growing import labelled_share
from dsmbuild.label.surfaces import heights_at
from dsmbuild.model import Grid
from dsmbuild.outline import outline_sides
from tests.label.scoring import Truth
from tests.label.street import BUILDING, classes_in, street, write_cloud
from tests.support import paint, shared


@pytest.fixture
def labelled(tmp_path):
    def run(scene, settings=(), **changes):
        inputs = {"footprints": scene.footprints, "dsm": scene.dsm, "dtm": scene.dtm} | changes
        cloud = write_cloud(tmp_path / "in.las", scene.xyz)
        params = dsmbuild.Params().updated(dict(settings))
        dsmbuild.label_cloud(cloud, tmp_path / "out.las", params=params, overwrite=True, **inputs)
        return classes_in(tmp_path / "out.las")

    return run


def copy(grid):
    return replace(grid, z=grid.z.copy())


@pytest.mark.parametrize(
    ("density", "turn", "shift"), [(300, 0, (0, 0)), (300, 25, (1.7, 2.9)), (900, 140, (3, 1))]
)
def test_street_has_its_balconies_and_bay_window_but_not_the_car_or_the_tree(
    labelled, density, turn, shift
):
    scene = street(density, turn, shift)
    classes = labelled(scene)
    assert set(classes) == {1, 2, 6}
    assert scene.share(classes, "ground", 2) == 1
    assert min(scene.share(classes, kind) for kind in BUILDING) > 0.9
    assert scene.share(classes, "car") < 0.1  # its side is within the margin
    assert max(scene.share(classes, kind) for kind in ("tree", "trunk", "post")) < 0.01


@pytest.mark.slow
def test_without_growing_a_building_ends_at_the_margin(labelled, scene):
    classes = labelled(scene, {"label.reach": 0})
    distance = shapely.distance(
        shapely.union_all(scene.footprints), shapely.points(scene.xyz[:, :2])
    )
    is_balcony = scene.kinds == "balcony"
    assert (classes[is_balcony & (distance < 0.24)] == 6).all()
    assert not (classes[distance > 0.26] == 6).any()


def test_model_keeps_out_the_tree_that_the_dsm_has(labelled, scene, tmp_path):
    model = tmp_path / "a.city.json"
    dsmbuild.write(dsmbuild.reconstruct(scene.leafy_dsm, scene.footprints), model)
    assert scene.share(labelled(scene, dsm=scene.leafy_dsm), "tree") > 0.1
    for changes in ({"dsm": scene.leafy_dsm}, {"dsm": None, "footprints": None}):
        classes = labelled(scene, model=model, **changes)
        assert scene.share(classes, "tree") < 0.01
        assert min(scene.share(classes, kind) for kind in BUILDING) > 0.9


def test_speckled_dsm_gives_the_same_classes(labelled, scene):
    dsm = copy(scene.dsm)
    dsm.z[np.random.default_rng(0).random(dsm.z.shape) < 0.3] = np.nan
    assert np.mean(labelled(scene, dsm=dsm) == labelled(scene)) > 0.999


@pytest.mark.parametrize("height", [np.nan, 0.1], ids=["no returns", "newer than the DSM"])
def test_house_without_a_roof_height_is_building_to_its_top(labelled, scene, height):
    houses = shapely.union_all(scene.footprints).buffer(1)
    classes = labelled(scene, dsm=paint(copy(scene.dsm), houses, height))
    assert scene.share(classes, "facade") > 0.99


def test_ground_is_found_across_a_small_hole_but_not_far_into_a_large_one(labelled, scene):
    ground = scene.xyz[scene.kinds == "ground", :2]
    dtm = copy(scene.dtm)
    small = ground[ground[:, 0].argmin()]
    large = ground[ground[:, 0].argmax()]
    paint(dtm, shapely.Point(small).buffer(3), np.nan)
    paint(dtm, shapely.Point(large).buffer(12), np.nan)
    classes = labelled(scene, dtm=dtm)[scene.kinds == "ground"]
    assert (classes[np.hypot(*(ground - small).T) < 3] == 2).all()
    assert not (classes[np.hypot(*(ground - large).T) < 3] == 2).any()


@pytest.mark.parametrize("tile_points", [1, 60_000])
def test_tiles_leave_no_seams(labelled, scene, tmp_path, tile_points):
    model = tmp_path / "a.city.json"
    dsmbuild.write(dsmbuild.reconstruct(scene.dsm, scene.footprints[1:]), model)
    assert np.array_equal(
        labelled(scene, model=model, tile_points=tile_points), labelled(scene, model=model)
    )


def test_order_of_the_points_changes_no_class(labelled, scene):
    assert np.array_equal(labelled(replace(scene, xyz=scene.xyz[::-1]))[::-1], labelled(scene))


def test_distances_are_those_of_shapely_also_in_a_courtyard():
    shapes = [
        shapely.Point(0, 0).buffer(9) - shapely.box(-4, -4, 4, 3),
        shapely.box(10, -3, 14, 20),
    ]
    points = np.random.default_rng(0).uniform(-15, 22, (5000, 3))
    distance, place = nearest_footprint(points, list(map(outline_sides, shapes)), 2.5)
    true = shapely.distance(shapely.union_all(shapes), shapely.points(points[:, :2]))
    assert np.allclose(distance, np.where(true <= 2.5, true, np.inf))
    assert np.allclose(np.hypot(*(place - points[:, :2]).T)[true <= 2.5], true[true <= 2.5])


def test_heights_are_those_of_scipy():
    random = np.random.default_rng(0)
    grid = Grid(random.random((9, 9), np.float32), 0, 9, 1)
    xy = random.uniform(1, 8, (99, 2))
    assert np.allclose(
        heights_at(grid, xy),
        ndimage.map_coordinates(grid.z, [8.5 - xy[:, 1], xy[:, 0] - 0.5], order=1),
    )


def test_components_within_a_window_are_those_of_scipy():
    random = np.random.default_rng(0)
    is_filled = random.random((20, 20, 20)) < 0.1
    parts = ndimage.label(is_filled, np.ones((3, 3, 3)))[0][is_filled]
    seeds = random.random(len(parts)) < 0.4
    shares = labelled_share((np.argwhere(is_filled) + 0.5) * 0.2 - 4, seeds, 0.2)
    assert np.allclose(shares, np.bincount(parts, seeds)[parts] / np.bincount(parts)[parts])


def test_share_changes_gradually_along_a_component():
    x = np.arange(-20, 20, 0.1) + 0.05
    shares = labelled_share(np.column_stack([x, 0 * x, 0 * x]), x < 1.3, 0.1)
    assert np.allclose(shares[[0, -1]], [1, 0])
    assert np.abs(np.diff(shares)).max() < 0.02


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "targets", "found"), [("delft", (0.98, 0.94), 0.98), ("canals", (0.94, 0.90), 0.94)]
)
def test_real_sites_reach_their_f1_whatever_the_tiles(tmp_path, name, targets, found):
    site = shared(f"sites/{name}")
    truth = Truth(site, tmp_path)
    rasters = {"dsm": site / "dsm.tif", "dtm": site / "dtm.tif"}
    assert np.greater_equal(truth.scores(**rasters), targets).all()
    whole = truth.output.read_bytes()
    truth.scores(**rasters, tile_points=9000)
    assert truth.output.read_bytes() == whole
    assert np.greater_equal(truth.scores(dsm=rasters["dsm"]), (found, targets[1])).all()
    whole = truth.output.read_bytes()
    truth.scores(dsm=rasters["dsm"], tile_points=9000)
    assert truth.output.read_bytes() == whole
