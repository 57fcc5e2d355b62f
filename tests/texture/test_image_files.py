"""The images of a textured model come and go with it, and nothing else is touched."""

import json
import os
import shutil
from pathlib import Path

import pytest
from pyproj import Transformer

import dsmbuild
from tests.support import AREA, FOOTPRINTS, contents
from tests.texture.photos import TOLERANCE, colour_errors, position_photo, textured_rings

HIPS = [AREA, FOOTPRINTS, "--where", "kind = 'hip'"]


@pytest.fixture(scope="module")
def model(buildings, tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "hips.city.json"
    dsmbuild.write([buildings["hip-1"], buildings["hip-2"]], path)
    return path


def test_run_and_both_python_keywords_write_the_same(cli, photo):
    assert cli("run", *HIPS, "--ortho", photo, "-o", "a.glb").exit_code == 0
    hips = {"where": "kind = 'hip'"}
    dsmbuild.reconstruct(AREA, FOOTPRINTS, ortho=photo, **hips).write("b.glb")
    dsmbuild.reconstruct(AREA, FOOTPRINTS, **hips).write("c.glb", ortho=[Path(photo)])
    assert len(set(contents(".").values())) == 1
    assert colour_errors(textured_rings("a.glb")).max() <= TOLERANCE


@pytest.mark.slow
def test_workers_change_nothing(cli, photo):
    for jobs in (1, 2):
        cli("run", AREA, FOOTPRINTS, "--ortho", photo, "-o", f"{jobs}/", "-j", jobs)
    assert any(name.endswith(".jpg") for name in contents("1"))
    assert contents("1") == contents("2")


def test_a_run_in_another_crs_finds_its_place_in_the_photo(cli, photo):
    cli("run", *HIPS, "--ortho", photo, "--to-crs", "EPSG:32631", "-o", "a.gml")
    to_rd = Transformer.from_crs("EPSG:32631", "EPSG:28992", always_xy=True)
    rings = [(list(to_rd.itransform(xy)), uv, image) for xy, uv, image in textured_rings("a.gml")]
    assert colour_errors(rings).max() <= TOLERANCE


def test_overwriting_takes_the_old_images_away(cli, model, photo):
    assert cli("convert", model, "--ortho", photo, "-o", "a.obj").exit_code == 0
    assert sorted(os.listdir()) == ["a.mtl", "a.obj", "a.obj.atlas1.jpg"]
    Path("a.obj.atlas2.jpg").write_text("of a larger model")
    assert cli("convert", model, "--ortho", photo, "-o", "a.obj", "--overwrite").exit_code == 0
    assert sorted(os.listdir()) == ["a.mtl", "a.obj", "a.obj.atlas1.jpg"]
    assert cli("convert", model, "-o", "a.obj", "--overwrite").exit_code == 0
    assert os.listdir() == ["a.obj"]


@pytest.mark.parametrize("name", ["a.mtl", "a.obj.atlas1.jpg"])
def test_no_image_or_mtl_is_replaced_unasked(cli, model, photo, name):
    Path(name).write_text("mine")
    result = cli("convert", model, "--ortho", photo, "-o", "a.obj")
    assert result.exit_code == 1
    assert f"{name}: already exists" in result.stderr
    assert contents(".") == {name: b"mine"}


def test_a_plain_model_leaves_the_users_own_mtl(cli, model):
    Path("a.mtl").write_text("mine")
    assert cli("convert", model, "-o", "a.obj", "--overwrite").exit_code == 0
    assert Path("a.mtl").read_text() == "mine"


@pytest.mark.parametrize(("name", "output"), [("a.tif", "a.tif"), ("a.gml.atlas1.jpg", "a.gml")])
def test_the_photo_is_never_replaced(cli, model, photo, name, output):
    shutil.copy(photo, name)
    result = cli("convert", model, "--ortho", name, "-o", output, "--overwrite")
    assert "is also an input" in result.stderr
    assert contents(".") == {name: Path(photo).read_bytes()}


def test_a_failure_leaves_the_old_model_and_its_images(buildings, photo, tmp_path, monkeypatch):
    monkeypatch.setattr("dsmbuild.texture.drape.MAX_WAITING_OBJECTS", 1)
    dsmbuild.write(buildings["hip-1"], tmp_path / "a.obj", ortho=photo)
    before = contents(tmp_path)
    with pytest.raises(dsmbuild.InputError):
        dsmbuild.write([*buildings.values(), 0], tmp_path / "a.obj", ortho=photo, overwrite=True)
    assert contents(tmp_path) == before
    assert len(os.listdir(tmp_path)) == 3


def test_models_with_awkward_names_keep_their_images_apart(cli, model, photo):
    names = ["my town.obj", "my_town.obj", "my#town.obj", "a&b.gml"]
    for name in names:
        assert cli("convert", model, "--ortho", photo, "-o", name).exit_code == 0
    assert len(list(Path().glob("*.jpg"))) == len(names)
    assert all(colour_errors(textured_rings(name)).max() <= TOLERANCE for name in names)


def test_only_glb_goes_to_standard_output(cli, model, photo):
    refused = cli("convert", model, "--ortho", photo, "-o", "-")
    assert (refused.exit_code, refused.stdout) == (1, "")
    assert "-f GLB" in refused.stderr
    piped = cli("convert", model, "--ortho", photo, "-o", "-", "-f", "GLB")
    cli("convert", model, "--ortho", photo, "-o", "a.glb")
    assert contents(".") == {"a.glb": piped.stdout_bytes}


def test_a_format_without_textures_gives_a_notice(cli, model, photo):
    result = cli("convert", model, "--ortho", photo, "-o", "a.ply")
    cli("convert", model, "-o", "b.ply")
    assert "PLY cannot hold textures" in result.stderr
    assert Path("a.ply").read_bytes() == Path("b.ply").read_bytes()


@pytest.mark.parametrize("output", ["a.obj", "tiles/"])
def test_a_photo_of_another_place_is_refused(cli, model, output):
    position_photo("far.tif", (100_000, 400_000, 100_010, 400_010))
    for command in (["run", *HIPS], ["convert", model]):
        result = cli(*command, "--ortho", "far.tif", "-o", output)
        assert result.exit_code == 1
        assert "far.tif: lies at 100000,400000,100010,400010, and misses" in result.stderr
        assert os.listdir() == ["far.tif"]


def test_a_folder_resumes_only_with_the_same_photo(cli, photo):
    command = ["run", *HIPS, "-o", "tiles/", "-f", "OBJ", "--tile-size", 1]
    assert cli(*command, "--ortho", photo).exit_code == 0
    before = contents("tiles")
    assert len(before) == 7
    next(Path("tiles").glob("*.jpg")).write_bytes(b"cut short")
    shutil.copy(photo, "moved.tif")
    assert "1 of 2 tiles" in cli(*command, "--ortho", "moved.tif", "--resume").stderr
    assert contents("tiles") == before

    other = position_photo("other.tif", cell=1)
    assert "--ortho was a photo" in cli(*command, "--ortho", other, "--resume").stderr
    assert "--ortho was a photo" in cli(*command, "--resume").stderr
    assert cli(*command, "--overwrite").exit_code == 0
    assert {Path(name).suffix for name in contents("tiles")} == {".obj", ".geojson"}
    assert "--ortho was not given" in cli(*command, "--ortho", photo, "--resume").stderr


def test_a_damaged_journal_removes_nothing_outside_the_folder(cli, photo):
    command = ["run", *HIPS, "-o", "tiles/", "--ortho", photo, "--overwrite"]
    cli(*command)
    journal = Path("tiles/.dsmbuild-run")
    *lines, tile = journal.read_text().splitlines()
    damaged = json.loads(tile) | {"companions": {"../mine.jpg": 4}}
    journal.write_text("\n".join([*lines, json.dumps(damaged)]))
    Path("mine.jpg").write_text("mine")
    assert cli(*command).exit_code == 0
    assert Path("mine.jpg").exists()
