import base64
import json
import re
import shlex
from pathlib import Path

import cv2
import numpy as np
import pytest
import shapely

import dsmbuild
from dsmbuild.roof.raster.rectify import angle_support
from dsmbuild.viewer.recorder import open_recorder
from tests.support import AREA, FOOTPRINTS

RASTER = (
    "heights ground sensor smoothing profile edges regions hough box-angle lines "
    "pieces plan topology solid residual"
)
POINTS = "points ground planes shapes lines field pieces plan topology solid residual"
MARKUP = "</script><img src=x onerror=alert(1)>$x^$"


def content(path):
    """Return the data that is embedded in a page."""
    return json.loads(re.search(r'id="data">(.*?)</script>', Path(path).read_text())[1])


def one_footprint(name, outline):
    feature = {
        "type": "Feature",
        "properties": {"id": name},
        "geometry": shapely.geometry.mapping(outline),
    }
    crs = {"type": "name", "properties": {"name": "EPSG:28992"}}
    Path("one.geojson").write_text(
        json.dumps({"type": "FeatureCollection", "crs": crs, "features": [feature]})
    )
    return "one.geojson"


def test_what_is_recorded_is_what_run_builds(buildings):
    with open_recorder(dsmbuild.reconstruct(AREA, FOOTPRINTS).plan, "dormers-1") as recorder:
        record = recorder(dsmbuild.Params())
    (recorded,) = record.building.parts()
    (built,) = buildings["dormers-1"].parts()
    assert np.array_equal(recorded.vertices, built.vertices)
    assert recorded.faces == built.faces
    roof = record.roof
    trials = np.radians(np.arange(0, 90, 0.1))
    curve = angle_support(trials, roof.sides, roof.hough, roof.grid.cell)
    assert trials[curve.argmax()] == pytest.approx(roof.angles[0], abs=0.005)


@pytest.mark.parametrize(("method", "names"), [("raster", RASTER), ("points", POINTS)])
def test_each_stage_has_a_picture_with_units_and_two_sentences(cli, laz, method, names):
    heights = laz if method == "points" else AREA
    result = cli("explain", heights, FOOTPRINTS, "--id", "dormers-1", "--method", method)
    assert result.exit_code == 0
    panels = content("explain-dormers-1.html")["panels"]
    assert " ".join(panel["name"] for panel in panels).startswith(names)
    for panel in panels:
        assert len(re.findall(r"\.( |$)", panel["text"])) == 2
        assert re.search(r"\d", panel["text"])
        svg = base64.b64decode(panel["svg"]).decode()
        assert re.search(r">[^<]*\bm\b[^<]*</text>", svg), panel["name"]


@pytest.mark.parametrize(
    "setting", ["smooth.iterations=0", "rectify.tolerance=0", "edges.jump=1000"]
)
def test_stages_that_are_switched_off_are_drawn_too(cli, setting):
    result = cli("explain", AREA, FOOTPRINTS, "--id", "flat-1", "--set", setting, "-o", "a.html")
    assert result.exit_code == 0
    assert content("a.html")["flags"].startswith(f"--set {setting}")


def test_the_roofs_that_competed_are_shown_with_their_costs(cli):
    result = cli("explain", AREA, FOOTPRINTS, "--id", "hip-1", "--sensor", "stereo", "-o", "a.html")
    assert result.exit_code == 0
    panels = {panel["name"]: panel for panel in content("a.html")["panels"]}
    assert "image matching" in panels["sensor"]["text"]
    assert "with 4 planes" in panels["competition"]["text"]
    assert re.search(r"gable: \d+", base64.b64decode(panels["competition"]["svg"]).decode())


def test_without_an_id_it_takes_a_roof_with_slopes_and_a_step(cli, buildings):
    assert cli("explain", AREA, FOOTPRINTS, "-o", "a.html").exit_code == 0
    building = buildings[content("a.html")["id"]]
    slopes = [face.slope for face in building.faces() if face.kind == "RoofSurface"]
    assert min(slopes) < 5
    assert max(slopes) > 20


def test_an_unknown_id_gets_the_nearest(cli):
    result = cli("explain", AREA, FOOTPRINTS, "--id", "dormer")
    assert result.exit_code == 1
    assert "the nearest are 'dormers-1'" in result.stderr


def test_an_outline_on_open_ground_shows_why_it_is_skipped(cli):
    lawn = one_footprint("lawn", shapely.box(155_098, 463_070, 155_106, 463_076))
    assert cli("explain", AREA, lawn, "-o", "a.html").exit_code == 0
    assert "skipped: no building stands on the outline" in content("a.html")["facts"]


@pytest.mark.slow
def test_sheets_are_pictures_whatever_the_id(cli, town):
    footprints = one_footprint(MARKUP, town.houses["hip-1"].outline)
    for name in ("a.png", "a.pdf"):
        assert cli("explain", AREA, footprints, "-o", name).exit_code == 0
    assert cv2.imread("a.png").std() > 30
    assert Path("a.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.slow
def test_page_shows_every_picture_and_its_id_as_text(cli, tab, town, tmp_path):
    assert cli("explain", AREA, one_footprint(MARKUP, town.houses["hip-1"].outline)).exit_code == 0
    tab.goto(next(tmp_path.glob("explain-*.html")).as_uri())
    assert tab.inner_text("h1") == MARKUP
    assert tab.is_hidden("#controls")
    widths = tab.eval_on_selector_all("img", "all => all.map(each => each.naturalWidth)")
    assert len(widths) >= 12
    assert min(widths) > 100


@pytest.mark.slow
def test_a_slider_rebuilds_and_its_flags_give_the_same_building(cli, tab, served):
    tab.goto(served("explain", AREA, FOOTPRINTS, "--id", "dormers-1", "--live"))
    before = tab.inner_text("#solid p")
    box = tab.locator("[name='partition.border_price']").bounding_box()
    assert tab.locator("input[type=range]").count() == 6
    y = box["y"] + box["height"] / 2
    tab.mouse.move(box["x"] + 14, y)
    tab.mouse.down()
    tab.mouse.move(box["x"] + box["width"], y, steps=5)
    tab.mouse.up()
    tab.wait_for_selector("main[aria-busy=false]")
    flags = tab.inner_text("#flags")
    after = tab.inner_text("#solid p")
    assert flags == "--set partition.border_price=2.0"
    assert after != before
    assert cli("run", AREA, FOOTPRINTS, "-o", "a.city.json", *shlex.split(flags)).exit_code == 0
    rebuilt = next(house for house in dsmbuild.read("a.city.json") if house.id == "dormers-1")
    assert f"{len(rebuilt.faces())} faces and {rebuilt.attributes['volume_lod22']:,.0f} m³" in after
    tab.click("#reset")
    tab.wait_for_selector("main[aria-busy=false]")
    assert tab.inner_text("#solid p") == before


def test_a_building_of_three_cells_wide_has_a_profile(cli):
    strip = one_footprint("strip", shapely.box(154_999, 462_998, 155_000.5, 463_002))
    assert cli("explain", AREA, strip, "-o", "a.html").exit_code == 0
    assert len(content("a.html")["panels"]) == 15
