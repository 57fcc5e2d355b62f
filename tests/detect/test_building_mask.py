"""The cells that are taken for buildings, and the outlines that are traced around them."""

import numpy as np
import pytest
import shapely
from rasterio.features import rasterize, shapes
from scipy.ndimage import gaussian_filter
from shapely import affinity

from dsmbuild.detect.building_mask import building_cells
from dsmbuild.detect.straighten import straighten_staircase
from dsmbuild.filters.sensor import estimate_sensor
from dsmbuild.model import Grid
from dsmbuild.sample.houses import GABLE
from dsmbuild.sample.town import Tree, alone
from dsmbuild.survey.survey import Survey
from tests.roof.shapes import scenes
from tests.support import paint, scene

HOUSE = shapely.box(0, 0, 12, 8)


def inside(grid, area):
    return shapely.contains_xy(area, *np.meshgrid(*grid.centres()))


def detected(grid):
    return building_cells(grid, Survey(grid).terrain_model(grid.bounds).z)


def traced(outline):
    cells = rasterize([affinity.translate(outline, 100.3, 100.6)], (200, 200), dtype="uint8")
    (staircase,) = (shapely.geometry.shape(shape) for shape, _ in shapes(cells, cells > 0))
    (found,) = straighten_staircase(staircase)
    return affinity.translate(found, -100.3, -100.6)


def test_a_crown_against_a_wall_is_left_out():
    town = alone(GABLE, 20, (Tree(9.5, 0, 4, 10),))
    grid = town.dsm()
    outline = town.houses["house"].outline
    cells = detected(grid)
    assert cells[inside(grid, outline.buffer(-0.7))].all()
    assert not cells[~inside(grid, outline.buffer(1))].any()


def test_a_car_is_too_low_and_a_chimney_goes_with_its_roof():
    grid = paint(scene(lambda x, y: 6 + 0 * x, HOUSE), shapely.box(15, 0, 20, 3), 1.5)
    assert np.array_equal(detected(paint(grid, shapely.box(5, 3, 6, 4), 9)), inside(grid, HOUSE))


def test_a_steep_bank_is_no_roof():
    grid = scene(lambda x, y: 4 + 0 * x, HOUSE, margin=40)
    grid.z[:] += (np.meshgrid(*grid.centres())[0] - 20).clip(0, 15) * 0.7
    assert np.array_equal(detected(grid), inside(grid, HOUSE))


def test_a_fence_does_not_make_two_houses_one():
    both = shapely.union_all([HOUSE, affinity.translate(HOUSE, 14), shapely.box(12, 3, 14, 4.5)])
    cells = detected(scene(lambda x, y: np.where((x > 12) & (x < 14), 2.4, 5), both))
    assert len(list(shapes(cells.view(np.uint8), cells))) == 2


def test_a_dtm_shows_a_roof_that_fills_the_window():
    grid = Grid(np.full((40, 40), 9, np.float32), 0, 20, 0.5)
    assert not detected(grid).any()
    assert building_cells(grid, np.zeros((40, 40), np.float32)).all()


@pytest.mark.parametrize("angle", range(0, 90, 7))
@pytest.mark.parametrize("size", [(24, 16), (9, 7), (80, 12)])
def test_a_rectangle_has_four_square_corners_at_any_angle(size, angle):
    true = affinity.rotate(shapely.box(0, 0, *size), angle)
    found = traced(true)
    assert len(found.exterior.coords) == 5
    assert found.hausdorff_distance(true) < 0.9
    assert found.area == pytest.approx(shapely.oriented_envelope(found).area)


@pytest.mark.parametrize("angle", [0, 17, 52])
def test_a_courtyard_and_a_wing_at_another_angle_are_kept(angle):
    wing = affinity.rotate(shapely.box(35, 8, 85, 24), 27, (40, 16))
    true = affinity.rotate((shapely.box(0, 0, 44, 40) | wing) - shapely.box(10, 10, 28, 30), angle)
    found = traced(true)
    assert [len(ring.coords) - 1 for ring in shapely.get_rings(found)] == [8, 4]
    assert found.hausdorff_distance(true) < 1


def test_any_blob_gives_valid_outlines():
    random = np.random.default_rng(0)
    cells = (random.random((60, 60)) < 0.58).astype(np.uint8)
    outlines = []
    for shape, _ in shapes(cells, cells > 0):
        outlines += straighten_staircase(shapely.geometry.shape(shape))
    assert len(outlines) > 20
    assert shapely.is_valid(outlines).all()


@pytest.mark.parametrize("angle", scenes.ANGLES)
def test_in_image_matching_a_smooth_crown_is_no_building(angle):
    house = scenes.turned(GABLE, angle)
    grid = scenes.dsm(house, "stereo", seed=angle)
    x, y = np.meshgrid(*grid.centres())
    waves = gaussian_filter(np.random.default_rng(angle).normal(size=x.shape), 2)
    crown = 12 * np.sqrt(np.clip(1 - ((x - 22) ** 2 + (y + 10) ** 2) / 5**2, 0, 1))
    grid.z[:] += gaussian_filter(crown + (crown > 0) * 0.6 * waves / waves.std(), 1.2)
    terrain = np.full_like(grid.z, scenes.GROUND)
    cells = building_cells(grid, terrain, sensor=estimate_sensor(grid.z, grid.cell))
    assert cells[inside(grid, house.outline)].mean() > 0.95
    assert not cells[crown > 0].any()
