"""Any kind of orthophoto gives the same colours at the same places."""

import pickle
import shutil

import numpy as np
import pytest
import rasterio
from pyproj import CRS
from rasterio.transform import Affine, from_origin

from dsmbuild import InputError
from dsmbuild.io.rasters.ortho import open_orthophoto
from tests.support import AREA, FOOTPRINTS
from tests.texture.photos import colour_at, position_bands, position_photo, write_raster

RD = CRS("EPSG:7415")
BOUNDS = (155_000, 463_000, 155_040, 463_040)
GRID = from_origin(155_000, 463_040, 0.25, 0.25)
SHAPE = (160, 160)
RGB = position_bands(GRID, SHAPE)
#: A band that looks like a picture, and is black in places, as water is in infrared.
INFRARED = np.random.default_rng(0).integers(-20, 255, (1, *SHAPE)).clip(0).astype(np.uint8)


def read(paths, bounds=BOUNDS, shape=SHAPE):
    return np.moveaxis(open_orthophoto(paths, RD).read(bounds, shape), -1, 0)


def largest_error(paths, bounds=BOUNDS, shape=SHAPE):
    left, bottom, right, top = bounds
    rows, cols = np.indices(shape) + 0.5
    x = left + cols * (right - left) / shape[1]
    y = top - rows * (top - bottom) / shape[0]
    *rgb, alpha = read(paths, bounds, shape)
    assert (alpha == 255).all()
    return np.abs(np.dstack(rgb) - colour_at(x, y)).max()


def test_its_own_pixels_come_back_unchanged_also_after_pickling(tmp_path):
    photo = open_orthophoto(write_raster(tmp_path / "a.tif", RGB, GRID), RD)
    photo.read(BOUNDS, (1, 1))
    photo = pickle.loads(pickle.dumps(photo))
    assert (photo.bounds, photo.cell) == (BOUNDS, 0.25)
    assert np.array_equal(photo.read(BOUNDS, SHAPE)[..., :3], np.moveaxis(RGB, 0, -1))


@pytest.mark.parametrize("shape", [(600, 700), (37, 50), (100, 100)])
def test_it_stays_in_place_at_any_scale(tmp_path, shape):
    path = write_raster(tmp_path / "a.tif", RGB, GRID)
    assert largest_error(path, (155_003.1, 463_002.3, 155_037, 463_036), shape) < 4


def test_shrinking_averages(tmp_path):
    stripes = np.tile(np.array([0, 200], np.uint8), (3, 160, 80))
    assert (read(write_raster(tmp_path / "a.tif", stripes, GRID), shape=(40, 40))[0] == 100).all()


@pytest.mark.parametrize(
    ("crs", "cell"), [("EPSG:32631", 0.25), ("EPSG:3857", 0.4), ("EPSG:4326", 3e-6)]
)
def test_another_crs_is_reprojected(tmp_path, crs, cell):
    path = position_photo(tmp_path / "a.tif", (154_990, 462_990, 155_050, 463_050), cell, crs)
    assert largest_error(path) < 3
    assert 0.2 < open_orthophoto(path, RD).cell < 0.26


@pytest.mark.parametrize("linear", [(0.2, 0.15, 0.15, -0.2), (0.25, 0, 0, 0.25)])
def test_a_turned_or_south_up_photo_is_set_upright(tmp_path, linear):
    a, b, d, e = linear
    grid = Affine(a, b, 155_020 - 150 * (a + b), d, e, 463_020 - 150 * (d + e))
    assert (
        largest_error(write_raster(tmp_path / "a.tif", position_bands(grid, (300, 300)), grid)) < 3
    )


def test_infrared_that_is_tagged_as_alpha_hides_nothing(tmp_path):
    path = write_raster(tmp_path / "a.tif", np.vstack([RGB, INFRARED]), GRID, alpha="YES")
    with rasterio.open(path) as dataset:
        assert dataset.colorinterp[3].name == "alpha"
    assert largest_error(path) < 1


def test_bands_are_found_by_their_names(tmp_path):
    bands = np.vstack([INFRARED, RGB[::-1]])
    names = ("Near infra-red", "Band_Blue", "GREEN", "red")
    assert largest_error(write_raster(tmp_path / "a.tif", bands, GRID, names=names)) < 1


def test_false_colour_leaves_out_the_infrared(tmp_path, caplog):
    bands = np.vstack([INFRARED, RGB[:2]])
    path = write_raster(tmp_path / "a.tif", bands, GRID, names=("NIR", "R", "G"))
    assert np.array_equal(read(path)[:3], RGB[[0, 1, 1]])
    assert "no blue band" in caplog.text


def test_grey_and_a_palette_become_colours(tmp_path):
    path = write_raster(tmp_path / "a.tif", RGB[:1], GRID)
    assert np.array_equal(read(path)[:3], RGB[[0, 0, 0]])
    with rasterio.open(path, "r+") as dataset:
        dataset.write_colormap(1, {value: (0, value, 9, 255) for value in range(256)})
    red, green, blue, _ = read(path)
    assert (red.max(), blue.min()) == (0, 9)
    assert np.array_equal(green, RGB[0])


@pytest.mark.parametrize("kind", ["alpha", "nodata", "mask"])
def test_gaps_are_clear_and_do_not_darken_their_edges(tmp_path, kind):
    has_data = np.indices(SHAPE)[1] < 81
    # Blue alone has the nodata value.
    bands = (np.reshape([200, 200, 0], (3, 1, 1)) * has_data).astype(np.uint8)
    if kind == "alpha":
        bands = np.vstack([bands, [255 * has_data]]).astype(np.uint8)
    path = write_raster(tmp_path / "a.tif", bands, GRID, nodata=0 if kind == "nodata" else None)
    if kind == "mask":
        with rasterio.open(path, "r+") as dataset:
            dataset.write_mask(has_data)
    red, _, _, alpha = read(path, (154_990, 463_000, 155_050, 463_040), (40, 60))
    assert np.flatnonzero(alpha[20]).tolist() in (list(range(10, 30)), list(range(10, 31)))
    assert (red[alpha > 0] == 200).all()


def test_sixteen_bit_sheets_in_a_folder_share_one_stretch(tmp_path):
    ramp = np.broadcast_to(np.linspace(300, 4000, 160), (3, *SHAPE)).astype(np.uint16)
    write_raster(tmp_path / "west.tif", ramp[..., :80], GRID)
    write_raster(tmp_path / "east.tif", ramp[..., 80:], from_origin(155_020, 463_040, 0.25, 0.25))
    shutil.copy(FOOTPRINTS, tmp_path / "town.obj.atlas1.jpg")
    assert read(tmp_path)[0, 0] == pytest.approx(np.linspace(0, 255, 160), abs=1)


def test_sheets_join_without_a_seam(tmp_path):
    write_raster(tmp_path / "west.tif", RGB[..., :70], GRID)
    write_raster(tmp_path / "east.tif", RGB[..., 70:], from_origin(155_017.5, 463_040, 0.25, 0.25))
    assert largest_error(tmp_path, (155_001.1, 463_001, 155_039, 463_039), (300, 300)) < 4


def test_a_photo_without_a_crs_takes_that_of_the_model(tmp_path, caplog):
    assert largest_error(write_raster(tmp_path / "a.tif", RGB, GRID, crs=None)) < 1
    assert "a.tif has no CRS, and is taken to be in EPSG:7415" in caplog.text


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_what_is_no_photo_is_refused_by_name(tmp_path):
    (tmp_path / "empty").mkdir()
    cut = tmp_path / "cut.tif"
    write_raster(cut, RGB, GRID)
    cut.write_bytes(cut.read_bytes()[:30_000])
    causes = {
        AREA: "looks like heights",
        tmp_path / "missing.tif": "no such file",
        tmp_path / "empty": "has no GeoTIFF",
        cut: "cannot be read",
        write_raster(tmp_path / "loose.tif", RGB, None, crs=None): "is not georeferenced",
    }
    for path, cause in causes.items():
        with pytest.raises(InputError, match=cause) as error:
            open_orthophoto(path, RD)
        assert str(error.value).startswith(str(path))


def test_an_array_is_refused_plainly():
    with pytest.raises(InputError, match="give the path of its file"):
        open_orthophoto(RGB, RD)
