import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import rasterio
import shapely
from rasterio import Affine

from dsmbuild.io.rasters import inspection
from dsmbuild.model import Grid
from tests.io.inputs.twins import TRANSFORM, Z, assert_alike, assert_identical, raster, refusal, run
from tests.support import AREA, FOOTPRINTS, ROOT, program, quarters, scene

X, Y = TRANSFORM.c, TRANSFORM.f
EMPTY = np.isnan(Z)


def filled(value, dtype=np.float32):
    return np.where(EMPTY, dtype(value), Z)


def centimetres(empty, dtype, offset=0):
    return np.where(EMPTY, empty, np.rint((Z.astype(float) - offset) * 100)).astype(dtype)


def truth(town, x, y):
    """Return the heights of the town without trees or noise, at any places."""
    xy = np.column_stack([x.ravel(), y.ravel()])
    z = np.fmax.reduce([town.ground(xy), *(town.roof(house, xy) for house in town.houses.values())])
    return z.reshape(x.shape).astype(np.float32)


def sampled(town, path, transform, shape):
    cols, rows = np.meshgrid(np.arange(shape[1]) + 0.5, np.arange(shape[0]) + 0.5)
    a, b, c, d, e, f = transform[:6]
    return raster(path, truth(town, a * cols + b * rows + c, d * cols + e * rows + f), transform)


def vrt(path, *sources):
    subprocess.run([program("gdalbuildvrt"), "-q", path, *sources], check=True)
    return str(path)


def xyz(path, order):
    x, y = np.meshgrid(*Grid(Z, X, Y, 0.5).centres())
    rows = np.stack([x, y, Z], axis=2)[::order].reshape(-1, 3)
    np.savetxt(path, rows[~np.isnan(rows[:, 2])], "%.2f")
    return str(path)


def masked(path):
    with rasterio.open(raster(path, filled(7), nodata=None), "r+") as out:
        out.write_mask(~EMPTY)
    return str(path)


def zipped(path, inner):
    with zipfile.ZipFile(path, "w") as archive:
        archive.write(AREA, inner)
        archive.writestr("__MACOSX/._dsm.tif", "junk")
    return str(path)


def overlapping(folder):
    corners = {"b.TIF": (0, 0), "a.tif": (0, 131), "c.tiff": (97, 0), "d.tif": (97, 131)}
    for name, (row, col) in corners.items():
        place = Affine(0.5, 0, X + col / 2 + 1e-7, 0, -0.5, Y - row / 2)
        bottom = None if row else 150
        right = None if col else 190
        raster(folder / name, Z[row:bottom, col:right], place)
    (folder / "._a.tif").write_text("what macOS leaves")
    return str(folder)


FORMS = {
    "overlapping tiles": overlapping,
    "VRT": lambda d: vrt(d / "a.vrt", *quarters(AREA, d)),
    "COG": lambda d: raster(d / "a.tif", driver="COG", BLOCKSIZE=128),
    "ASCII grid": lambda d: raster(d / "a.ASC", filled(-9999), driver="AAIGrid", nodata=-9999),
    "XYZ": lambda d: xyz(d / "a.xyz", 1),
    "XYZ from the south": lambda d: xyz(d / "a.xyz", -1),
    "vsizip": lambda d: f"/vsizip/{zipped(d / 'a.zip', 'in/dsm.tif')}/in/dsm.tif",
    "zip": lambda d: zipped(d / "a.ZIP", "R_25GN1.TIF"),
    "folder of zips": lambda d: os.path.dirname(zipped(d / "a.zip", "R_25GN1.TIF")),
    "+3.4e38": lambda d: raster(d / "a.tif", filled(3.4028235e38), nodata=3.4028234663852886e38),
    "-3.4e38 undeclared": lambda d: raster(d / "a.tif", filled(-3.4028235e38), nodata=None),
    "-9999 declared wrongly": lambda d: raster(d / "a.tif", filled(-9999), nodata=-32768),
    "NaN declared": lambda d: raster(d / "a.tif", nodata=np.nan),
    "a possible height as nodata": lambda d: raster(d / "a.tif", filled(77), nodata=77),
    "NaN undeclared": lambda d: raster(d / "a.tif", nodata=None),
    "float64": lambda d: raster(d / "a.tif", filled(-1.7e308, float), nodata=None),
    "mask": lambda d: masked(d / "a.tif"),
    "scale": lambda d: raster(
        d / "a.tif", centimetres(-32768, np.int16), nodata=None, scales=[0.01]
    ),
    "scale and offset": lambda d: raster(
        d / "a.tif", centimetres(0, np.uint16, -50), nodata=0, scales=[0.01], offsets=[-50]
    ),
    "unit": lambda d: raster(d / "a.tif", centimetres(-1, np.int32), nodata=-1, units=["cm"]),
    "unit behind a VRT": lambda d: vrt(d / "a.vrt", FORMS["unit"](d)),
    "alpha": lambda d: raster(
        d / "a.tif", np.array([filled(7), ~EMPTY], np.float32), nodata=None, ALPHA="YES"
    ),
    "south-up": lambda d: raster(d / "a.tif", Z[::-1], Affine(0.5, 0, X, 0, 0.5, Y - len(Z) / 2)),
    "transposed": lambda d: raster(d / "a.tif", Z.T, Affine(0, 0.5, X, -0.5, 0, Y)),
    "several bands": lambda d: raster(
        d / "a.tif", np.array([Z - 1, Z]), descriptions=["min", "max"]
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_form_of_the_same_cells_gives_identical_buildings(tmp_path, buildings, form):
    assert_identical(run(FORMS[form](tmp_path)), buildings)


@pytest.mark.slow
def test_raster_on_a_web_server_gives_identical_buildings_in_several_workers(buildings):
    command = [sys.executable, "-m", "tests.io.inputs.server", os.path.dirname(AREA)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, cwd=ROOT) as server:
        try:
            address = f"http://127.0.0.1:{server.stdout.readline().strip()}"
            assert_identical(run(f"/vsicurl/{address}/area.tif", jobs=3, tile_size=1), buildings)
            assert_identical(run(f"{address}/area.tif", f"{address}/footprints.gpkg"), buildings)
            assert "none.tif: cannot be read" in refusal(f"/vsicurl/{address}/none.tif", FOOTPRINTS)
        finally:
            server.kill()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("transform", "shape"),
    [
        (Affine(0.4, 0.3, X - 60, 0.3, -0.4, Y - 40), (480, 480)),
        (Affine(0.4, 0, X, 0, -0.6, Y), (215, 390)),
        (Affine(0.08, 0, X, 0, -0.08, Y), (1600, 1950)),
        (Affine(0.05, 0, X, 0, -0.05, Y - 90), (760, 1200)),
    ],
    ids=["rotated", "non-square", "fine", "very fine"],
)
def test_other_grid_gives_the_same_buildings(tmp_path, town, transform, shape):
    box = (X, Y - 128, X + 50, Y - 105) if transform.a < 0.06 else None
    expected = run(sampled(town, tmp_path / "a.tif", TRANSFORM, Z.shape), bbox=box)
    assert_alike(
        run(sampled(town, tmp_path / "b.tif", transform, shape), bbox=box), expected, volume=0.02
    )


@pytest.mark.slow
def test_fine_tiles_give_the_same_buildings_in_any_order(tmp_path, town):
    whole = sampled(town, tmp_path / "a.tif", Affine(0.25, 0, X, 0, -0.25, Y), (512, 620))
    assert_identical(run(quarters(whole, tmp_path)[::-1]), run(whole))


def test_dtm_on_another_grid_with_holes_gives_the_floors(tmp_path, town, buildings):
    x, y = np.meshgrid(*Grid(np.zeros((50, 60)), X - 3.3, Y + 1.7, 3).centres())
    ground = town.ground(np.dstack([x, y])).astype(np.float32)
    outlines = shapely.union_all([house.outline for house in town.houses.values()])
    ground[shapely.contains_xy(outlines.buffer(1), x, y)] = np.nan
    dtm = raster(tmp_path / "a.tif", ground, Affine(3, 0, X - 3.3, 0, -3, Y + 1.7))
    assert_alike(run(dtm=dtm), buildings, volume=0.03)


@pytest.mark.parametrize("lift", [-400, -12, 3000])
def test_town_below_zero_or_on_a_mountain_is_the_same(tmp_path, buildings, lift):
    assert_alike(run(raster(tmp_path / "a.tif", Z + np.float32(lift))), buildings, lift)


@pytest.mark.parametrize(
    ("lift", "fill", "nodata"),
    [(20, 0, None), (300, 0, -9999), (45, -1, None), (0, -99, None), (0, 999, None)],
)
def test_fill_value_far_from_all_heights_is_empty(tmp_path, buildings, lift, fill, nodata):
    z = np.pad(
        np.nan_to_num(Z + np.float32(lift), nan=fill), ((0, 900), (0, 900)), constant_values=fill
    )
    found = run(raster(tmp_path / "a.tif", z, nodata=nodata))
    assert_alike(found, buildings, lift, volume=0.005)
    assert found["hip-1"].attributes["rmse_lod22"] == pytest.approx(
        buildings["hip-1"].attributes["rmse_lod22"], abs=0.01
    )


def test_zeros_under_the_buildings_of_a_dtm_are_holes(tmp_path, town, buildings):
    x, y = np.meshgrid(*Grid(Z, X, Y, 0.5).centres())
    ground = town.ground(np.dstack([x, y])).astype(np.float32)
    outlines = shapely.union_all([house.outline for house in town.houses.values()])
    ground[shapely.contains_xy(outlines, x, y)] = 0
    assert_alike(run(dtm=raster(tmp_path / "a.tif", ground, nodata=None)), buildings, volume=0.02)


@pytest.mark.parametrize("margin", [3, 40])
def test_zeros_of_heights_above_the_ground_are_ground(tmp_path, margin):
    row = [shapely.box(20 * k, 0, 20 * k + 20, 30) for k in range(3)]
    grid = scene(
        lambda x, y: np.where(np.abs(x - 30) < 10, 150, 20),
        shapely.union_all(row),
        noise=0,
        margin=margin,
    )
    path = raster(
        tmp_path / "a.tif", grid.z, Affine(0.5, 0, -margin, 0, -0.5, 30 + margin), nodata=None
    )
    assert [building.attributes["h_ground"] for building in run(path, row).values()] == [0, 0, 0]


def test_most_buildings_being_very_tall_gets_a_notice(cli):
    assert "give --z-unit" in cli("run", raster("a.tif", 10 * Z), FOOTPRINTS).stderr


def test_folder_takes_its_zips_and_finest_files_and_names_the_folders_in_it(
    tmp_path, buildings, caplog
):
    (tmp_path / "all" / "old").mkdir(parents=True)
    raster(tmp_path / "all" / "old" / "a.tif")
    raster(tmp_path / "all" / "R5.tif", Z[:100:10, ::10], Affine(5, 0, X, 0, -5, Y))
    zipped(tmp_path / "all" / "sheet.zip", "R_25GN1.TIF")
    assert_alike(run(tmp_path / "all"), buildings, volume=0.01)
    assert "old are passed over" in caplog.text


@pytest.mark.parametrize("seed", range(3))
def test_isolated_spikes_and_pits_change_nothing(tmp_path, buildings, seed):
    random = np.random.default_rng(seed)
    errors = (
        (random.random(Z.shape) < 0.005)
        * random.choice([-1, 1], Z.shape)
        * random.uniform(3, 200, Z.shape)
    )
    assert_alike(
        run(raster(tmp_path / "a.tif", Z + errors.astype(np.float32))), buildings, volume=0.01
    )


def test_undeclared_centimetres_are_refused_until_the_unit_is_given(tmp_path, buildings):
    path = raster(tmp_path / "a.tif", centimetres(-9999, np.int16), nodata=-9999)
    assert "--z-unit" in refusal(path, FOOTPRINTS)
    found = run(path, z_unit="cm")
    assert_identical(found, buildings)
    assert found["hip-1"].units == (1, 1)
    for terrain in (np.full(Z.shape, 300, np.int16), np.full(Z.shape, 3, np.float32)):
        dtm = raster(tmp_path / "dtm.tif", terrain, nodata=-9999)
        hip = run(path, z_unit="cm", dtm=dtm, where="id = 'hip-1'")["hip-1"]
        assert hip.attributes["h_ground"] == 3


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_colour_image_is_refused_as_such(tmp_path, dtype):
    image = raster(tmp_path / "a.tif", np.ones((3, *Z.shape), dtype), nodata=0)
    assert "colour image" in refusal(image, FOOTPRINTS)


@pytest.mark.slow
def test_folder_with_a_dsm_and_its_dtm_is_refused(tmp_path, buildings, caplog):
    dsm = raster(tmp_path / "dsm.tif")
    copy = raster(tmp_path / "dsm.img", driver="HFA")
    assert_identical(run(tmp_path), buildings)
    dem = tmp_path / "dem.tif"
    coarse = raster(tmp_path / "new.tif", np.minimum(Z[::2, ::2], 7), Affine(1, 0, X, 0, -1, Y))
    os.replace(coarse, dem)
    assert re.search("dem.tif and .*dsm.* --dtm", refusal(tmp_path, FOOTPRINTS))
    assert_alike(run([dsm, copy, dem]), buildings, volume=0.01)
    assert "the first wins" in caplog.text


def test_all_damaged_tiles_are_named_before_the_work(tmp_path):
    whole, cut, empty, gone = map(Path, quarters(AREA, tmp_path))
    mosaic = vrt(tmp_path / "all.vrt", whole, cut, empty, gone)
    cut.write_bytes(cut.read_bytes()[:-3000])
    empty.write_bytes(b"")
    gone.unlink()
    assert re.findall(r"quarter-(\d)", refusal(tmp_path, FOOTPRINTS)) == ["1", "2"]
    assert re.findall(r"quarter-(\d).tif: ", refusal(mosaic, FOOTPRINTS)) == ["1", "2", "3"]


@pytest.mark.parametrize(("cell", "message"), [(30, "give a finer"), (1e-5, "--crs")])
def test_cells_beyond_the_limits_are_refused(tmp_path, cell, message):
    path = raster(tmp_path / "a.tif", transform=Affine(cell, 0, X, 0, -cell, Y), crs=None)
    assert message in refusal(path, FOOTPRINTS)


def test_raster_in_one_vast_block_is_refused(monkeypatch):
    monkeypatch.setattr(inspection, "MAX_STORAGE_BLOCK_CELLS", 1000)
    assert "gdal_translate -of COG" in refusal(AREA, FOOTPRINTS)


@pytest.mark.slow
def test_raster_the_size_of_a_country_is_read_by_window(tmp_path, buildings):
    country = tmp_path / "a.vrt"
    extent = map(str, (X - 150_000, Y - 150_000, X + 150_000, Y + 150_000))
    subprocess.run([program("gdalbuildvrt"), "-q", "-te", *extent, country, AREA], check=True)
    assert_alike(run(country), buildings)
