"""The terrain, the photo, the sun and the compass on the page of `view`."""

import math
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np
import pytest

import dsmbuild
from dsmbuild.io.models.cityjson_read import open_model
from dsmbuild.landform import LandClass, Landform
from dsmbuild.model import Solid
from dsmbuild.viewer.surroundings import read_surroundings
from dsmbuild.viewer.view import view_page
from tests.viewer.hillside import NORTH, WEST, write_dsm, write_hillside, write_photo

pytestmark = pytest.mark.slow

#: This counts the calls that draw, and gives the pixel of a place in the scene.
PROBES = """
window.drawCalls = 0;
for (const name of ["drawElements", "drawArraysInstanced"]) {
  const draw = gl[name].bind(gl);
  gl[name] = (...values) => { drawCalls++; draw(...values); };
}
window.pixelOf = (point) => {
  const matrix = cameraMatrix();
  const [x, y, , w] = [0, 4, 8, 12].map((i) => dot(matrix.slice(i), point) + matrix[i + 3]);
  return [((1 + x / w) * canvas.clientWidth) / 2, ((1 - y / w) * canvas.clientHeight) / 2];
};
0"""
FROM_ABOVE = "Object.assign(camera, {target: [0, 0, 0], distance: 90, bearing: 0, tilt: 1.57})"


@pytest.fixture(scope="module")
def hillside(tmp_path_factory):
    return write_hillside(tmp_path_factory.mktemp("hillside"))


def show(tab, cli, model, *flags):
    result = cli("view", model, *flags, "-o", "page.html")
    assert result.exit_code == 0, result.stderr
    open_page(tab, Path("page.html"))


def open_page(tab, path, width=320, height=320):
    """Open a page in a small window, which is quick to draw, and make its cards see-through."""
    tab.set_viewport_size({"width": width, "height": height})
    tab.goto(path.absolute().as_uri())
    tab.wait_for_selector("canvas[aria-busy=false]")
    tab.add_style_tag(content=".card { opacity: 0 }")
    tab.evaluate(PROBES)


def colours_at(tab, *points):
    """Return the RGB at some metres from the middle of the house's floor, as seen from above."""
    tab.evaluate(f"{FROM_ABOVE}; redraw()")
    tab.wait_for_selector("canvas[aria-busy=false]")
    picture = cv2.imdecode(np.frombuffer(tab.screenshot(), np.uint8), cv2.IMREAD_COLOR)
    pixels = [tab.evaluate("point => pixelOf(point)", list(point)) for point in points]
    return [picture[int(y), int(x), ::-1].astype(int) for x, y in pixels]


def draw_calls(tab, script):
    tab.wait_for_selector("canvas[aria-busy=false]")
    tab.evaluate(f"drawCalls = 0; {script}")
    tab.wait_for_selector("canvas[aria-busy=false]")
    return tab.evaluate("drawCalls")


def test_the_sun_stands_where_the_almanacs_put_it(tab, cli, hillside):
    show(tab, cli, hillside.model)

    def position(time, latitude, longitude):
        found = tab.evaluate(f"sunPosition(Date.parse('{time}'), {latitude}, {longitude})")
        return found["azimuth"], found["elevation"]

    # The worked example of NREL's Solar Position Algorithm, which includes 0.02° of refraction
    golden = position("2003-10-17T12:30:30-07:00", 39.742476, -105.1786)
    assert golden == pytest.approx((194.34024, 90 - 50.11162), abs=0.03)
    # At noon of a solstice the sun stands over a tropic, which lies at 23.44°.
    azimuth, elevation = position("2025-06-21T12:02:00Z", -33.87, 0)
    assert math.remainder(azimuth, 360) == pytest.approx(0, abs=0.2)
    assert elevation == pytest.approx(90 - 33.87 - 23.44, abs=0.02)
    # North of the polar circle it does not set then.
    assert position("2025-06-21T00:02:00Z", 70, 0)[1] == pytest.approx(3.44, abs=0.02)


def test_a_shadow_has_the_direction_and_length_of_the_chosen_hour(tab, cli, hillside):
    show(tab, cli, hillside.model, "--dsm", hillside.dsm)
    # With the sun due west, the house of 10 m casts its shadow to the east.
    tab.fill("#zone", "2")
    tab.fill("#minutes", str(18 * 60 + 15))
    assert "azimuth 269°" in tab.inner_text("#sun-position")
    elevation = tab.evaluate("chosenSunPosition().elevation")
    tip = 5 + 10 / math.tan(math.radians(elevation))
    within, beyond, west = colours_at(tab, (tip - 1, 0, 0.2), (tip + 1, 0, 0.2), (-15, 0, 0.2))
    assert within.sum() < 0.8 * beyond.sum()
    assert west == pytest.approx(beyond, abs=8)

    tab.fill("#date", "2025-12-21")
    assert "below the horizon" in tab.inner_text("#sun-position")
    tab.uncheck("#shadows")
    within, beyond = colours_at(tab, (tip - 1, 0, 0.2), (tip + 1, 0, 0.2))
    assert within == pytest.approx(beyond, abs=8)


def test_the_sun_and_the_arrow_follow_true_north(tab, cli, tmp_path):
    # This place in a UTM zone lies near the South Pole, where the meridians converge fast.
    show(tab, cli, write_hillside(tmp_path, crs="EPSG:32733").model)
    north = tab.evaluate("data.place.north")
    assert abs(north) > 20
    bearing = tab.evaluate("Math.atan2(scene.sun[0], scene.sun[1]) * 180 / Math.PI")
    azimuth = tab.evaluate("chosenSunPosition().azimuth")
    assert math.remainder(bearing - azimuth - north, 360) == pytest.approx(0, abs=0.01)
    draw_calls(tab, "lookFromAbove()")
    assert f"rotate({north:g}deg)" in tab.get_attribute("#north svg", "style")


def test_without_a_crs_the_user_gives_the_latitude(tab, cli, tmp_path):
    show(tab, cli, write_hillside(tmp_path, crs=None).model)
    assert "no CRS" in tab.inner_text("#sun")
    tab.fill("#minutes", "720")
    tab.fill("#latitude", "60")
    assert "53° high" in tab.inner_text("#sun-position")


def test_the_shadow_map_is_drawn_only_for_a_new_sun_or_geometry(tab, cli, hillside):
    show(tab, cli, hillside.model, "--dsm", hillside.dsm)
    assert draw_calls(tab, "orbit(40, 10); zoom(2); redraw()") == 3
    assert draw_calls(tab, "colourBy('slope')") == 3
    assert draw_calls(tab, "$('#minutes').value = 600; placeSun()") == 5
    assert draw_calls(tab, "$('#terrain').click()") == 3
    assert draw_calls(tab, "redraw()") == 2


def test_the_scale_bar_measures_the_ground(tab, cli, hillside):
    show(tab, cli, hillside.model, "--dsm", hillside.dsm)
    # After a pan towards a valley, the camera circles a point high above the ground.
    draw_calls(tab, f"{FROM_ABOVE}; camera.target[2] = 30; redraw()")
    metres = float(tab.inner_text("#scale-text").removesuffix(" m"))
    pixels = tab.evaluate(f"pixelOf([{metres}, 0, 0])[0] - pixelOf([0, 0, 0])[0]")
    assert tab.locator("#scale-bar").bounding_box()["width"] == pytest.approx(pixels, rel=0.02)


@pytest.mark.parametrize(("width", "height"), [(900, 400), (300, 500)])
def test_the_town_fills_the_window(tab, buildings, tmp_path, width, height):
    (tmp_path / "page.html").write_bytes(view_page("town", buildings.values(), None))
    open_page(tab, tmp_path / "page.html", width, height)
    pixels = np.array(tab.evaluate("scene.boxes.flatMap(boxCorners).map(pixelOf)"))
    card = 270 if width > 810 else 0
    assert (pixels > (card, 0)).all()
    assert (pixels < (width, height)).all()
    # The camera circles a point in the town, and not one deep under it.
    assert 0 < tab.evaluate("camera.target[2]") < 20
    assert max(np.ptp(pixels, axis=0) / (width - card, height)) > 0.7


def test_the_photo_lies_on_roof_and_ground_and_ends_where_it_ends(tab, cli, hillside):
    # The photo covers the northern half.
    photo = write_photo("photo.tif", rows=100)
    show(tab, cli, hillside.model, "--dsm", hillside.dsm, "--ortho", photo)
    points = [(-1, 2, 10), (-1, 30, 2), (1, 2, 10), (1, 30, 2), (0, -2, 10)]
    assert [colour.argmax() for colour in colours_at(tab, *points)] == [1, 1, 2, 2, 0]
    (beyond,) = colours_at(tab, (0, -30, -1))
    tab.select_option("#colour", "type")
    assert colours_at(tab, (0, -30, -1))[0] == pytest.approx(beyond, abs=1)


def test_a_landscape_keeps_its_own_ground_and_takes_the_photo(tab, hillside, tmp_path):
    (house,) = dsmbuild.read(hillside.model)
    corners = [(30, -70), (70, -70), (70, -30), (30, -30)]
    vertices = np.array([(WEST + x, NORTH + y, 10) for x, y in corners]) * 1000
    surface = Solid(vertices, [[[0, 1, 2]], [[0, 2, 3]]], [None] * 2, closed=False)
    objects = [house, Landform("road", None, solids={"1": [surface]}, kind=LandClass.ROAD)]
    inputs = {"dsm": [hillside.dsm], "ortho": write_photo(tmp_path / "photo.tif")}
    surroundings = read_surroundings(open_model(hillside.model), "a", objects, **inputs)
    (tmp_path / "page.html").write_bytes(view_page("a", objects, None, surroundings))
    open_page(tab, tmp_path / "page.html")
    assert not tab.is_checked("#terrain")
    west, east = colours_at(tab, (-10, -15, 0), (10, -15, 0))
    assert west[1] > west[0] + 100
    assert east[2] > east[0] + 100


def test_the_dsm_veils_a_roof_that_is_too_low(tab, cli, hillside):
    show(tab, cli, hillside.model, "--dsm", write_dsm("higher.tif", lift=1))
    assert colours_at(tab, (0, 0, 10))[0].argmax() == 0
    tab.check("#surface")
    assert colours_at(tab, (0, 0, 10))[0].argmax() > 0


def test_a_roof_above_the_dsm_is_blue(tab, cli, hillside):
    show(tab, cli, hillside.model, "--dsm", write_dsm("lower.tif", lift=-1))
    tab.select_option("#colour", "residual")
    red, _, blue = colours_at(tab, (0, 0, 10))[0]
    assert blue > red + 100


def test_a_model_without_geometry_still_opens(tab, buildings, tmp_path):
    empty = replace(buildings["hip-1"], solids={}, outline=[])
    (tmp_path / "page.html").write_bytes(view_page("a", [empty], None))
    open_page(tab, tmp_path / "page.html")
    assert tab.inner_text("#summary") == "1 building"
