"""The terrain, the photo and the place that `view` finds for a model, without a browser."""

from pathlib import Path

import cv2
import numpy as np
import pytest
import rasterio
from pyproj import CRS, Proj
from rasterio.transform import from_origin
from rasterio.warp import transform

import dsmbuild
from dsmbuild.io.models.cityjson_read import open_model
from dsmbuild.texture.walls import WALL_PAINTS, choose_paint
from dsmbuild.viewer.render import WALL_RGB, triangle_scene
from dsmbuild.viewer.render_surroundings import render_surroundings
from dsmbuild.viewer.surroundings import place_on_earth, read_surroundings
from tests.support import AREA
from tests.viewer.hillside import (
    FOOT,
    PHOTO_EAST_RGB,
    PHOTO_WEST_RGB,
    WEST,
    ground_height,
    write_dsm,
    write_hillside,
    write_photo,
    write_raster,
)


@pytest.fixture(scope="module")
def hillside(tmp_path_factory):
    return write_hillside(tmp_path_factory.mktemp("hillside"))


def around(model, **options):
    buildings = list(dsmbuild.read(model))
    return read_surroundings(open_model(str(model)), str(model), buildings, **options)


def ground_error(terrain):
    """Return the greatest error of the ground in metres, away from its edges."""
    x, y = np.meshgrid(*terrain.ground.centres())
    return np.abs(terrain.ground.values - ground_height(x, y))[10:-10, 10:-10].max()


def test_the_terrain_runs_on_under_the_house(hillside):
    terrain = around(hillside.model, dsm=[hillside.dsm]).terrain
    assert ground_error(terrain) < 0.1
    assert np.nanmax(terrain.surface.values) == pytest.approx(hillside.roof, abs=0.01)


@pytest.mark.parametrize(
    ("crs", "unit", "cell"), [("EPSG:32631", "ft", 1), ("EPSG:4326", "m", 1e-5)]
)
def test_a_dsm_in_another_crs_and_unit_gives_the_same_ground(hillside, tmp_path, crs, unit, cell):
    (left,), (top,) = transform("EPSG:28992", crs, [WEST - 50], [463_150])
    col, row = np.meshgrid(np.arange(300) + 0.5, np.arange(300) + 0.5)
    x, y = transform(crs, "EPSG:28992", left + cell * col.ravel(), top - cell * row.ravel())
    z = ground_height(np.array(x), np.array(y)).reshape(1, 300, 300) / {"ft": FOOT, "m": 1}[unit]
    path = write_raster(tmp_path / "other.tif", z, from_origin(left, top, cell, cell), crs)
    assert ground_error(around(hillside.model, dsm=[path], z_unit=unit).terrain) < 0.1


def test_a_model_in_feet_gets_its_terrain_and_photo_in_metres(tmp_path):
    site = write_hillside(tmp_path, crs="EPSG:2263", unit=FOOT)
    photo = write_photo(tmp_path / "photo.tif", crs="EPSG:2263", unit=FOOT)
    terrain, photo, _ = around(site.model, dsm=[site.dsm], ortho=photo)
    assert ground_error(terrain) < 1
    x = np.array([[WEST + 48.0, WEST + 52.0]])
    colours = photo.image.at(x, np.full((1, 2), 463_050.0))[0, :, :3]
    assert colours.tolist() == [list(PHOTO_WEST_RGB), list(PHOTO_EAST_RGB)]


def test_a_gap_is_bridged_and_gets_its_own_colour(hillside, tmp_path):
    with rasterio.open(hillside.dsm) as dsm:
        z = dsm.read()
        z[:, 30:55, 40:160] = np.nan
        path = write_raster(tmp_path / "gap.tif", z, dsm.transform, dsm.crs)
    terrain = around(hillside.model, dsm=[path]).terrain
    assert ground_error(terrain) < 0.2
    red, _, blue, _ = terrain.colours.values.astype(int).transpose(2, 0, 1)
    assert (blue > red).sum() == pytest.approx(25 * 120, rel=0.05)


def test_only_the_surroundings_of_the_model_are_read(hillside, tmp_path):
    with rasterio.open(hillside.dsm) as dsm:
        profile = dsm.profile | {"width": 20_000, "height": 20_000, "tiled": True}
        profile |= {"blockxsize": 256, "blockysize": 256, "sparse_ok": True}
        with rasterio.open(tmp_path / "region.tif", "w", **profile) as region:
            region.write(dsm.read(), window=((0, 200), (0, 200)))
    terrain = around(hillside.model, dsm=[str(tmp_path / "region.tif")]).terrain
    assert max(terrain.surface.values.shape) <= 200
    assert ground_error(terrain) < 0.1


def test_a_very_wide_model_gets_coarser_cells_and_a_notice(cli, hillside, monkeypatch):
    monkeypatch.setattr("dsmbuild.io.heights.reader.MAX_WINDOW_CELLS", 250)
    result = cli("view", hillside.model, "--dsm", hillside.dsm, "-o", "a.html")
    assert result.exit_code == 0
    assert "cells of 6 m" in result.stderr


def test_heights_in_another_datum_get_a_notice(cli, hillside):
    assert "floors" not in cli("view", hillside.model, "--dsm", hillside.dsm, "-o", "a.html").stderr
    result = cli("view", hillside.model, "--dsm", write_dsm("high.tif", lift=43), "-o", "b.html")
    assert result.exit_code == 0
    assert "43 m below the ground of high.tif" in result.stderr


@pytest.mark.parametrize(
    ("option", "west", "value", "message"),
    [
        ("--dsm", WEST + 5000, 3, "does not overlap"),
        ("--dsm", WEST, 0, "only empty cells"),
        ("--ortho", WEST + 5000, 3, "misses the model"),
        ("--ortho", WEST, 0, "only empty pixels"),
    ],
)
def test_a_raster_without_data_at_the_model_is_refused(cli, hillside, option, west, value, message):
    values = np.full((1, 100, 400), 3, np.uint8 if option == "--ortho" else float)
    values[..., :200] = value
    write_raster("bad.tif", values, from_origin(west, 463_100, 1, 1), "EPSG:28992", nodata=0)
    result = cli("view", hillside.model, option, "bad.tif", "-o", "page.html")
    assert result.exit_code == 1
    assert "bad.tif" in result.stderr
    assert message in result.stderr
    assert not Path("page.html").exists()


def test_a_cloud_is_no_dsm(cli, hillside, laz):
    result = cli("view", hillside.model, "--dsm", laz, "-o", "page.html")
    assert result.exit_code == 1
    assert "dsmbuild rasterize" in result.stderr


def test_the_picture_never_replaces_the_photo(cli, hillside):
    Path("photo.png").write_bytes(b"a photo")
    result = cli("view", hillside.model, "--ortho", "photo.png", "-o", "photo.png", "--overwrite")
    assert result.exit_code == 1
    assert Path("photo.png").read_bytes() == b"a photo"


def test_walls_take_after_their_roof_unless_it_is_beyond_the_photo(buildings, tmp_path):
    dsmbuild.write(buildings.values(), tmp_path / "town.city.json")
    left, bottom, right, top = buildings["hip-1"].outline[0].bounds
    blue = np.zeros((3, int(top - bottom), int(right - left)), np.uint8)
    blue[2] = 255
    with rasterio.open(AREA) as area:
        photo = write_raster(tmp_path / "a.tif", blue, from_origin(left, top, 1, 1), area.crs)
    colours = around(tmp_path / "town.city.json", ortho=photo).photo.wall_colours
    walls = dict(zip(buildings, colours.tolist()))
    assert tuple(walls.pop("hip-1")) == WALL_PAINTS[choose_paint(np.array([[0, 0, 255]]))].wall
    assert set(map(tuple, walls.values())) == {WALL_RGB}


def test_a_dark_photo_is_brightened(hillside, tmp_path):
    dark = np.full((1, 100, 100), 50, np.uint8)
    path = write_raster(tmp_path / "a.tif", dark, from_origin(WEST, 463_100, 1, 1), "EPSG:28992")
    assert around(hillside.model, ortho=path).photo.image.values[40, 40].tolist() == [95] * 3 + [
        255
    ]


def test_the_picture_shows_the_photo_and_a_shadow(hillside, tmp_path):
    surroundings = around(hillside.model, dsm=[hillside.dsm], ortho=write_photo(tmp_path / "a.tif"))
    scene = triangle_scene(dsmbuild.read(hillside.model))
    pixels = render_surroundings(scene, surroundings, (400, 250)).astype(int)
    red, green, blue = pixels.transpose(2, 0, 1)
    is_west = green > red + 60
    is_east = blue > red + 60
    assert min(is_west.mean(), is_east.mean()) > 0.1
    assert np.nonzero(is_west)[1].mean() < np.nonzero(is_east)[1].mean() - 100
    # The shadow falls to the east, where only the sky lights the ground.
    assert 50 < (is_east & (blue < 0.78 * PHOTO_EAST_RGB[2])).sum() < 0.1 * is_east.sum()


@pytest.mark.slow
def test_png_shows_the_terrain(cli, hillside):
    assert cli("view", hillside.model, "--dsm", hillside.dsm, "-o", "a.png").exit_code == 0
    blue, green, _ = cv2.imread("a.png").astype(int).transpose(2, 0, 1)
    assert (green > blue + 20).mean() > 0.3


@pytest.mark.parametrize(
    ("crs", "x", "y"),
    [
        ("EPSG:32633", 397_620, 5_819_751),
        ("EPSG:2193", 1_270_000, 5_010_000),
        ("EPSG:2263", 1_000_000, 200_000),
        ("EPSG:3413", 500_000, -1_500_000),
    ],
)
def test_true_north_agrees_with_the_grid_convergence_of_proj(crs, x, y):
    latitude, longitude, north = place_on_earth(CRS(crs), x, y)
    projection = Proj(crs)
    assert (longitude, latitude) == pytest.approx(projection(x, y, inverse=True), abs=1e-3)
    convergence = projection.get_factors(longitude, latitude).meridian_convergence
    assert north == pytest.approx(-convergence, abs=0.01)


def test_a_model_without_a_crs_takes_its_place_from_the_dsm_or_the_option(hillside, tmp_path):
    model = write_hillside(tmp_path, crs=None).model
    assert around(model).place is None
    assert around(model, dsm=[hillside.dsm]).place.latitude == pytest.approx(52.156, abs=0.001)
    assert around(model, crs="EPSG:28992").place.longitude == pytest.approx(5.388, abs=0.001)
