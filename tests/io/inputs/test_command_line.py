import os
import shutil
from pathlib import Path

import pytest

import dsmbuild
from dsmbuild.io.params import read_params
from tests.io.inputs.twins import vector
from tests.support import AREA, FOOTPRINTS, quarters

ONE = ("--where", "id = 'hip-1'")


def test_swapped_arguments_give_the_same_file(cli):
    shutil.copy(AREA, "area.tif")
    cli("run", "area.tif", FOOTPRINTS, "-o", "a.json", *ONE)
    result = cli("run", FOOTPRINTS, "area.tif", *ONE)
    assert "as the footprints" in result.stderr
    assert Path("area.city.json").read_bytes() == Path("a.json").read_bytes()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Mijn gegevens é 建物", "a!b; c#d?e%20&'f"])
def test_awkward_paths_and_capitals_give_the_same_file(cli, laz, name):
    os.mkdir(name)
    shapefile = vector("a.shp")
    for path in Path().glob("a.*"):
        path.rename(f"{name}/{name}{path.suffix}")
    geopackage = shutil.copy(FOOTPRINTS, f"{name}/{name}.GPKG")
    for heights, footprints in (
        (AREA, geopackage),
        (laz, f"{name}/{name}{Path(shapefile).suffix}"),
    ):
        copy = shutil.copy(heights, f"{name}/{name}{heights[-4:].upper()}")
        output = f"{name}/{name}.CITY.JSON"
        assert cli("run", copy, footprints, "-o", output, "--overwrite", *ONE).exit_code == 0
        cli("run", heights, FOOTPRINTS, "-o", "a.json", "--overwrite", *ONE)
        assert Path(output).read_bytes() == Path("a.json").read_bytes()


def test_path_that_is_not_utf_8_is_named(cli):
    result = cli("run", shutil.copy(AREA, os.fsdecode(b"caf\xe9.tif")), FOOTPRINTS, "-o", "a.json")
    assert result.exit_code == 1
    assert "not UTF-8; rename it" in result.stderr


@pytest.mark.skipif(
    not os.path.isdir("/proc/self"), reason="needs a folder that not even root can write to"
)
@pytest.mark.parametrize("output", ["/proc/a.json", "/proc/tiles/"])
def test_read_only_folder_is_found_before_the_inputs_are_opened(cli, output):
    result = cli("run", "none.tif", "none.gpkg", "-o", output)
    assert result.exit_code == 1
    assert "read-only" in result.stderr


@pytest.mark.parametrize("output", ["tiles/quarter-1.tif", "a.dbf", "link.json"])
def test_output_that_is_part_of_an_input_is_refused(cli, tmp_path, output):
    quarters(AREA, tmp_path / "tiles")
    os.symlink(vector("a.shp"), "link.json")
    before = Path(output).read_bytes()
    result = cli("run", "tiles", "a.shp", "-o", output, "-f", "CityJSON", "--overwrite")
    assert result.exit_code == 1
    assert "is also an input" in result.stderr
    assert Path(output).read_bytes() == before


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_parameter_file_from_windows_is_read(tmp_path, encoding):
    (tmp_path / "a.toml").write_text("[smooth]  # in m²\nk = 0.5\n", encoding, newline="\r\n")
    assert read_params(str(tmp_path / "a.toml")).smooth.k == 0.5


@pytest.mark.parametrize(
    ("key", "value", "hint"),
    [
        ("k", 1, "did you mean 'smooth.k'"),
        ("partition.faceprice", 1, "did you mean 'partition.face_price'"),
        (
            "repair.rounds",
            99,
            "repair.rounds must be a whole number from 0 to 10, not '99'; the nearest is 10",
        ),
        ("smooth.k", "-1", "the nearest is 0.01"),
    ],
)
def test_bad_parameter_is_named_with_the_nearest_good_one(key, value, hint):
    with pytest.raises(dsmbuild.ParameterError, match=hint):
        dsmbuild.Params().updated({key: value})


def test_byte_order_mark_that_gdal_trips_over_is_named(cli):
    Path("a.asc").write_text(
        "ncols 1\nnrows 1\nxllcorner 9\nyllcorner 9\ncellsize 1\n5\n", "utf-8-sig"
    )
    assert "without a byte-order mark" in cli("run", "a.asc", FOOTPRINTS).stderr
