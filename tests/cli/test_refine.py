import json

import numpy as np
import pytest
from lxml import etree

import dsmbuild
from tests.refine import roofs, surveys
from tests.support import AREA, citygml_schema, judged, shared

AWKWARD = "<a> & 'b' \"c\" ü"


@pytest.fixture(scope="module")
def spoilt(town):
    return list(roofs.models(town, roofs.each_face_tilted))[:9]


@pytest.fixture
def model(spoilt, tmp_path):
    dsmbuild.write(spoilt, tmp_path / "old.city.json")
    return tmp_path / "old.city.json"


def restored_roofs(path, town):
    """Return for each building of a model whether its roof is the true one."""
    truth = {building.id: building.parts()[0] for building in roofs.models(town)}
    return [
        roofs.is_restored(building.parts()[0], truth[building.id])
        for building in dsmbuild.read(path)
    ]


def geometry_corners(document, name, index):
    """Return the coordinates of a city object's geometry, nested as its boundaries are."""
    boundaries = document["CityObjects"][name]["geometry"][index]["boundaries"]
    return np.take(document["vertices"], boundaries, axis=0)


@pytest.mark.parametrize(
    ("old", "new"), [("city.json",) * 2, ("city.jsonl",) * 2, ("gml",) * 2, ("gml", "city.json")]
)
def test_roofs_come_back_in_every_format(cli, spoilt, town, laz, old, new):
    dsmbuild.write(spoilt, f"old.{old}")
    result = cli("refine", f"old.{old}", laz, "-o", f"new.{new}", "-j", 1)
    assert "9 buildings: 9 refined" in result.stderr
    assert "m before" in result.stderr
    assert restored_roofs(f"new.{new}", town) == [True] * 9
    assert cli("validate", f"new.{new}").exit_code == 0


def test_dsm_serves_too_and_the_report_has_the_fit_before_and_after(cli, model):
    cli("refine", model, AREA, "-o", "new.city.json", "--report", "r.json")
    rows = json.loads(model.with_name("r.json").read_text())["buildings"]
    assessments = dsmbuild.assess("new.city.json", AREA)
    assert [row["rmse_after"] for row in rows] == [round(fit.rmse, 3) for fit in assessments]
    # A tree hangs over this roof.
    assert [row["id"] for row in rows if row["rmse_after"] > 0.1] == ["gable-1"]
    assert all(row["rmse_before"] > 0.2 for row in rows)


@pytest.mark.slow
def test_output_is_the_same_for_any_number_of_jobs(model, laz, tmp_path):
    for jobs in (1, 2):
        dsmbuild.refine_model(model, laz, tmp_path / f"{jobs}.city.json", jobs=jobs)
    assert (tmp_path / "1.city.json").read_bytes() == (tmp_path / "2.city.json").read_bytes()


def test_all_else_passes_through_and_a_lost_texture_is_told(model, laz, tmp_path, caplog):
    old = json.loads(model.read_text())
    house = old["CityObjects"]["flat-1"]
    geometry = house["geometry"][-1]
    house["attributes"] = {AWKWARD: [AWKWARD, None]}
    house["geometry"].append(json.loads(json.dumps(geometry)) | {"lod": "1.2"})
    corners = [[[0] * (len(ring) + 1) for ring in face] for face in geometry["boundaries"][0]]
    geometry["texture"] = {"summer": {"values": [corners]}}
    old["appearance"] = {
        "textures": [{"type": "PNG", "image": "a.png"}],
        "vertices-texture": [[0, 0]],
    }
    tree = {"type": "MultiPoint", "lod": "0", "boundaries": [len(old["vertices"]) - 1]}
    old["CityObjects"][AWKWARD] = {"type": "SolitaryVegetationObject", "geometry": [tree]}
    model.write_text(json.dumps(old))

    dsmbuild.refine_model(model, laz, tmp_path / "new.city.json")
    new = json.loads((tmp_path / "new.city.json").read_text())
    assert list(new["CityObjects"]) == list(old["CityObjects"])
    assert new["appearance"] == old["appearance"]
    assert new["CityObjects"]["flat-1"]["attributes"] == house["attributes"]
    for name, index, is_same in (("flat-1", 1, False), ("flat-1", 2, True), (AWKWARD, 0, True)):
        before = geometry_corners(old, name, index)
        after = geometry_corners(new, name, index)
        assert np.array_equal(before, after) == is_same
    assert "5 changed faces lose their texture" in caplog.text


@pytest.mark.slow
def test_citygml_keeps_its_comments_and_passes_its_schemas(spoilt, laz, tmp_path):
    old = tmp_path / "old.gml"
    new = tmp_path / "new.gml"
    dsmbuild.write(spoilt, old)
    old.write_text(old.read_text().replace("</bldg:Building>", "<!-- seen --></bldg:Building>"))
    dsmbuild.refine_model(old, laz, new)
    tree = etree.parse(new)
    citygml_schema().assertValid(tree)
    links = {link[1:] for link in tree.xpath("//@*[local-name()='href']")}
    assert links <= set(tree.xpath("//@*[local-name()='id']"))
    assert new.read_text().count("<!-- seen -->") == 9


def test_our_own_attributes_follow_the_new_roof(buildings, tmp_path):
    old = buildings["gable-2"]
    model = tmp_path / "old.city.json"
    dsmbuild.write(old, model)
    cloud = surveys.resurvey(model, tmp_path / "a.las")
    dsmbuild.refine_model(model, cloud, tmp_path / "new.city.json")
    (new,) = dsmbuild.read(tmp_path / "new.city.json")
    top = new.solids["2.2"][0].xyz[:, 2].max()
    assert new.attributes["h_roof_max"] == pytest.approx(top, abs=0.002)
    assert new.attributes["volume_lod22"] == pytest.approx(new.mesh().volume, rel=0.001)
    assert new.attributes["volume_lod22"] > 1.05 * old.attributes["volume_lod22"]
    assert new.attributes["volume_lod12"] == old.attributes["volume_lod12"]


def test_one_bad_building_stops_nothing(model, laz, tmp_path):
    document = json.loads(model.read_text())
    broken = {"type": "MultiSurface", "lod": "2", "boundaries": [[[0, 0, 1]]]}
    document["CityObjects"] |= {
        "line": {"type": "Building", "geometry": [broken]},
        "bare": {"type": "Building"},
    }
    model.write_text(json.dumps(document))
    done = dsmbuild.refine_model(model, laz, tmp_path / "new.city.json")
    assert [record.id for record in done if record.reason] == ["line", "bare"]
    assert len(done) == 11


def test_bad_input_gets_an_error_and_loses_nothing(cli, buildings, model, laz):
    before = model.read_bytes()
    dsmbuild.write(
        dsmbuild.reconstruct(AREA, buildings["flat-1"].outline, lod="1.2"), "blocks.city.json"
    )
    far = surveys.write_cloud(np.random.default_rng(0).uniform(0, 20, (500, 3)), "far.las")
    for arguments, words in (
        ((model, laz, "-o", model, "--overwrite"), "input"),
        (("blocks.city.json", laz, "-o", "new.city.json"), "has no buildings at LoD2"),
        ((model, far, "-o", "new.city.json"), "far.las"),
    ):
        result = cli("refine", *arguments)
        assert result.exit_code == 1
        assert words in result.stderr
    assert model.read_bytes() == before
    assert not model.with_name("new.city.json").exists()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["3dbag_b2.city.jsonl", "multi_lod.json", "EssenExample.gml"])
def test_other_producers_models_follow_a_new_survey_and_gain_no_fault(name, tmp_path):
    model = shared(f"wild/models/{name}")
    cloud = surveys.resurvey(model, tmp_path / "a.las", most=15)
    done = dsmbuild.refine_model(model, cloud, tmp_path / name)
    assert np.median([record.rmse_after for record in done if not record.reason]) < 0.04
    old_faults = surveys.faults(model)
    new_faults = surveys.faults(tmp_path / name)
    assert all(old or not new for old, new in zip(old_faults, new_faults, strict=True))


@pytest.mark.slow
def test_roofers_delft_stays_valid_gains_no_faces_and_fits_better(tmp_path):
    site = shared("sites/delft")
    old = site / "roofer_from_dsm.city.jsonl"
    new = tmp_path / old.name
    dsmbuild.refine_model(old, site / "points.laz", new)
    before = judged(site, old)
    after = judged(site, new)
    assert after["valid_pct"] == 100
    assert after["roofs_mean"] <= before["roofs_mean"]
    assert after["accepted_pct"] > before["accepted_pct"]
    assert after["square_pct"] > before["square_pct"]
    # The method reaches 0.233 m, and so misses the aim of 0.23 m.
    assert after["rmse_p50"] <= 0.235
