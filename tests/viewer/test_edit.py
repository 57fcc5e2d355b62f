import io
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import dsmbuild
from dsmbuild.edit.notation import Edit
from dsmbuild.edit.session import open_edit_session
from tests.support import AREA, FOOTPRINTS, ROOT, roofs

#: With this setting a run loses the dormers and the hip ends.
COARSE = "--set", "partition.face_price=20"
STORED = ROOT / "tests" / "stored" / "edits-1.json"
STORED_ROOFS = STORED.with_name("edits-2.json")


@pytest.fixture
def coarse(cli):
    assert cli("run", AREA, FOOTPRINTS, "-o", "town.city.json", *COARSE).exit_code == 0


def replayed(cli, edits, *flags):
    """Build the sample with an edit file, and return its buildings by id."""
    result = cli(
        "run", AREA, FOOTPRINTS, "-o", "again.city.json", "--overwrite", "--edits", edits, *flags
    )
    assert result.exit_code == 0, result.stderr
    return {building.id: building for building in dsmbuild.read("again.city.json")}


def done(tab):
    """Wait for the server's answer, and return the fit that the page shows."""
    tab.wait_for_selector("body[aria-busy=false]")
    return tab.inner_text("#fit")


def click_at(tab, town, name, x, y):
    """Click at x and y in a house's own frame, and return the fit that is then shown."""
    house = town.houses[name]
    turned = complex(x, y) * np.exp(1j * np.radians(house.angle)) + complex(house.x, house.y)
    x, y = np.subtract((turned.real, turned.imag), np.floor(house.outline.bounds[:2]))
    place = tab.evaluate(f"new DOMPoint({x}, {-y}).matrixTransform(svg.getScreenCTM()).toJSON()")
    tab.mouse.click(place["x"], place["y"])
    return done(tab)


@pytest.mark.slow
def test_clicks_mend_a_roof_and_run_builds_what_was_shown(cli, coarse, served, tab, town):
    tab.goto(served("edit", "town.city.json", AREA))
    done(tab)
    patches = [float(text.split()[0]) for text in tab.locator("nav small").all_inner_texts()]
    assert patches == sorted(patches, reverse=True)
    assert min(patches) > 3
    tab.click("nav >> text=dormers-1")
    assert "Not accepted" in done(tab)
    assert tab.locator(".node").count() == 2
    solid = tab.locator("canvas").screenshot()

    tab.click("#node")
    click_at(tab, town, "dormers-1", -4, -3.5)
    shown = click_at(tab, town, "dormers-1", 3, -3.5)
    assert shown.startswith("Accepted")
    assert "4 faces · 2 edits" in shown
    tab.wait_for_selector("canvas[aria-busy=false]")
    assert tab.locator("canvas").screenshot() != solid
    assert tab.locator(".edge.valley").count() == 2
    assert click_at(tab, town, "dormers-1", 0, 3) == shown
    assert "no other plane" in tab.inner_text("#problem")

    tab.click("#delete")
    tab.locator(".node").first.click()
    assert "3 edits" in done(tab)
    tab.keyboard.press("Control+z")
    assert done(tab) == shown
    tab.reload()
    done(tab)
    tab.click("nav >> text=dormers-1")
    assert done(tab) == shown

    house = replayed(cli, "town.edits.json", *COARSE, "--lod", "all")["dormers-1"]
    assert (house.status, house.attributes["edits"], len(roofs(house))) == ("ok", 2, 4)
    assert f"RMSE {house.attributes['rmse_lod22']} m" in shown
    assert house.attributes["accepted"]


@pytest.mark.slow
def test_edges_are_clicked_and_an_edit_becomes_an_entry(cli, coarse, served, tab, town):
    tab.goto(served("edit", "town.city.json", AREA, "--edits", "mine.json"))
    done(tab)
    tab.fill("#find", "gable-3")
    tab.press("#find", "Enter")
    done(tab)
    tab.click("#edge")
    click_at(tab, town, "gable-3", 4, 2)
    assert "2 faces · 1 edit" in click_at(tab, town, "gable-3", 4, -2)
    tab.click("#delete")
    assert "1 face · 2 edits" in click_at(tab, town, "gable-3", 0, 0)
    for _ in range(2):
        tab.click("#undo")
        done(tab)

    tab.click("nav >> text=hip-1")
    done(tab)
    tab.click("#node")
    click_at(tab, town, "hip-1", 7, 0)
    tab.click("#learn")
    done(tab)
    stored = json.loads(Path("mine.json").read_text())
    assert list(stored["buildings"]) == ["hip-1"]
    assert len(stored["dictionary"]) == 1
    other = replayed(cli, "mine.json", *COARSE)["hip-2"]
    assert other.attributes["roof_shape"] == "hip"
    assert other.attributes["accepted"]
    assert "hip-1" in other.attributes["corrections"]


def test_a_stored_file_of_version_1_is_replayed(cli):
    town = replayed(cli, STORED, *COARSE)
    assert len(roofs(town["dormers-1"])) == 4
    assert len(roofs(town["hip-2"])) == 4
    assert len(roofs(town["stepped-1"])) == 1


def test_an_edit_whose_result_the_roof_has_already_is_no_failure(cli):
    town = replayed(cli, STORED)  # These roofs have their dormers already.
    assert town["dormers-1"].status == "ok"
    assert len(roofs(town["dormers-1"])) == 4


def test_an_edit_that_no_longer_fits_is_a_reason_and_stops_nothing(cli):
    stored = json.loads(STORED.read_text())
    stored["buildings"]["dormers-1"] = [{"action": "delete node", "at": [[0, 0]]}]
    Path("moved.json").write_text(json.dumps(stored))
    town = replayed(cli, "moved.json")
    assert town["dormers-1"].status == "simplified"
    assert "could not be replayed" in town["dormers-1"].reason
    assert len(roofs(town["dormers-1"])) == 4
    assert town["hip-1"].status == "ok"


@pytest.mark.parametrize(
    "flags", [(), COARSE, ("--set", "hough.min_votes=1000", "--sensor", "stereo")]
)
def test_a_stored_file_of_version_2_gives_its_roofs_whatever_the_method_finds(cli, flags):
    town = replayed(cli, STORED_ROOFS, *flags)
    for name, faces in (("dormers-1", 3), ("stepped-1", 1)):
        stored = json.loads(STORED_ROOFS.read_text())["roofs"][name]["parts"][0]
        assert town[name].status == "ok"
        assert town[name].attributes["edits"] == 1
        assert len(roofs(town[name])) == faces
        slopes = np.degrees(np.arctan(np.hypot(*np.transpose(stored["planes"])[:2])))
        found = [face.slope for face in town[name].faces() if face.kind == "RoofSurface"]
        assert sorted(found) == pytest.approx(sorted(slopes), abs=0.1)


def test_a_stored_roof_is_not_put_on_a_footprint_that_has_changed(town):
    outline = town.houses["stepped-1"].outline.buffer(-0.3, join_style="mitre")
    footprint = dsmbuild.Footprint("stepped-1", outline)
    (building,) = dsmbuild.reconstruct(AREA, [footprint], edits=STORED_ROOFS)
    assert building.attributes["area_ground"] == pytest.approx(outline.area, abs=0.1)
    assert len(roofs(building)) == 1  # The clicks are replayed.


def test_a_model_that_has_its_edits_is_not_edited_twice(cli):
    replayed(cli, shutil.copy(STORED, "edits.json"), *COARSE)
    with open_edit_session("again.city.json", AREA, "edits.json") as (session, _):
        building = session.undo("dormers-1")
    assert len(building.states) == 1
    assert building.notice is None
    assert len(session.edits.buildings["dormers-1"]) == 2


@pytest.mark.slow
def test_two_editors_lose_none_of_each_others_edits(coarse):
    merge = Edit("delete node", ((8.0, 8.0),))
    with (
        open_edit_session("town.city.json", AREA, "e.json") as (one, _),
        open_edit_session("town.city.json", AREA, "e.json") as (two, _),
    ):
        one.edit("hip-1", merge)
        with pytest.raises(dsmbuild.OutputError, match="another program"):
            two.edit("mansard-1", merge)
        two.edit("mansard-1", merge)
    assert list(json.loads(Path("e.json").read_text())["buildings"]) == ["hip-1", "mansard-1"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 3}, "upgrade dsmbuild"),
        (
            {"roofs": {"a": {"area": 1, "parts": [{"vertices": [], "faces": [], "planes": []}]}}},
            "needs a plane",
        ),
        ({"format": "other"}, "is no edit file"),
        ({"buildings": {"a": [{"action": "paint", "at": [[0, 0]]}]}}, "'paint' is none of"),
        ({"buildings": {"a": [{"action": "insert edge", "at": [[0, 0]]}]}}, "takes 2"),
        (
            {"dictionary": [{"name": "a", "pattern": {"size": "huge"}, "action": "delete node"}]},
            "cannot be huge",
        ),
    ],
)
def test_a_bad_edit_file_is_named_and_left_alone(cli, coarse, change, message):
    text = json.dumps(json.loads(STORED.read_text()) | change)
    Path("bad.json").write_text(text)
    for command in (
        ("run", AREA, FOOTPRINTS, "-o", "a.json"),
        ("edit", "town.city.json", AREA, "--no-browser"),
    ):
        result = cli(*command, "--edits", "bad.json")
        assert result.exit_code == 1
        assert "bad.json" in result.stderr
        assert message in result.stderr
    assert Path("bad.json").read_text() == text


def test_other_edits_cannot_resume_a_run(cli):
    assert cli("run", AREA, FOOTPRINTS, "-o", "out/", "--edits", STORED).exit_code == 0
    assert cli("run", AREA, FOOTPRINTS, "-o", "out/", "--edits", STORED, "--resume").exit_code == 0
    assert "--edits was" in cli("run", AREA, FOOTPRINTS, "-o", "out/", "--resume").stderr


def test_the_common_entries_find_the_lost_parts(cli):
    flags = [*COARSE, "--set", "repair.dictionary=true"]
    assert cli("run", AREA, FOOTPRINTS, "-o", "a.city.json", *flags).exit_code == 0
    town = {building.id: building for building in dsmbuild.read("a.city.json")}
    for name, entry, faces in (
        ("hip-1", "hip end", 4),
        ("dormers-1", "dormer", 4),
        ("terrace-1", "lower part", 3),
    ):
        assert entry in town[name].attributes["corrections"]
        assert town[name].attributes["accepted"]
        assert len(roofs(town[name])) == faces
    # The tree over this house is no dormer.
    assert "corrections" not in town["gable-1"].attributes


def test_a_second_round_needs_the_file_of_the_first(cli):
    replayed(cli, STORED, *COARSE)
    result = cli("edit", "again.city.json", AREA, "--no-browser")
    assert result.exit_code == 1
    assert "give that run's file with --edits" in result.stderr


def test_an_edit_on_a_corrected_roof_is_replayed_after_its_corrections(cli):
    replayed(cli, shutil.copy(STORED, "edits.json"), *COARSE)
    with open_edit_session("again.city.json", AREA, "edits.json") as (session, _):
        (hip,) = session.open("hip-2").states[0]
        end = min(range(4), key=lambda node: hip.graph.nodes[node].area)
        (shown,) = session.edit("hip-2", Edit("delete node", (hip.graph.place(end),))).states[-1]
    house = replayed(cli, "edits.json", *COARSE)["hip-2"]
    assert len(roofs(house)) == 3
    assert house.attributes["rmse_lod22"] == round(shown.fit.rmse, 3)


@pytest.mark.slow
def test_the_solid_stays_whole_in_a_narrow_card_and_steps_are_thin(coarse, served, tab):
    tab.set_viewport_size({"width": 900, "height": 900})
    tab.goto(served("edit", "town.city.json", AREA))
    done(tab)
    tab.fill("#find", "stepped-1")
    tab.press("#find", "Enter")
    done(tab)
    assert tab.evaluate("getComputedStyle($('.edge.step .line')).strokeWidth") == "1px"
    assert tab.evaluate("svg.firstChild.classList.contains('shade')")
    for _ in range(4):
        tab.evaluate("orbit(160, 0); redraw()")
        tab.wait_for_selector("canvas[aria-busy=false]")
        png = tab.locator("canvas").screenshot()
        blue, _, red = np.array(Image.open(io.BytesIO(png)).convert("RGB"), int).T[::-1]
        columns = np.flatnonzero((red > blue + 60).any(axis=1))
        assert columns[0] > 5
        assert columns[-1] < len(red) - 5
        assert len(columns) > len(red) / 3
