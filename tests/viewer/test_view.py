from dataclasses import replace

import cv2
import numpy as np
import pytest

import dsmbuild
from dsmbuild.viewer.view import view_page
from tests.support import shared

MARKUP = "</script><img src=x onerror=alert(1)><!--"


@pytest.fixture
def model(buildings, tmp_path):
    path = tmp_path / "town.city.json"
    dsmbuild.write(buildings.values(), path)
    return path


def opened(tab, buildings, folder):
    (folder / "page.html").write_bytes(view_page(MARKUP, buildings, None))
    tab.goto((folder / "page.html").as_uri())
    return seen(tab)


def seen(tab):
    """Return a BGR picture of the part of the canvas that no card covers."""
    tab.wait_for_selector("canvas[aria-busy=false]")
    png = tab.screenshot(clip={"x": 290, "y": 0, "width": 540, "height": 760})
    return cv2.imdecode(np.frombuffer(png, np.uint8), cv2.IMREAD_COLOR).astype(int)


def roof(picture):
    """Return whether each pixel of a BGR picture is red."""
    return picture[..., 2] > picture[..., 0] + 60


def chosen_after(tab, button):
    """Click a button, and return the id of the building that is then chosen."""
    tab.click(button)
    return tab.inner_text("#details h2")


def drag(tab, by, button="left"):
    tab.mouse.move(600, 700)
    tab.mouse.down(button=button)
    tab.mouse.move(600 + by, 700, steps=4)
    tab.mouse.up(button=button)


@pytest.mark.slow
def test_mouse_orbits_pans_and_zooms(tab, buildings, tmp_path):
    opened(tab, [buildings["hip-1"]], tmp_path)
    tab.mouse.move(600, 400)
    tab.mouse.wheel(0, 700)
    tab.wait_for_function("camera.distance > 60")
    first = roof(seen(tab))
    drag(tab, 80, "right")
    panned = roof(seen(tab))
    assert np.nonzero(panned)[1].mean() - np.nonzero(first)[1].mean() == pytest.approx(80, abs=8)
    drag(tab, -80, "right")
    drag(tab, 150)
    assert (roof(seen(tab)) != first).sum() > 0.1 * first.sum()
    tab.click("#home")
    assert roof(seen(tab)).sum() > 3 * first.sum()
    assert tab.is_hidden("#details")


@pytest.mark.slow
def test_find_flies_to_a_building_and_a_click_picks_it(tab, buildings, tmp_path):
    opened(tab, buildings.values(), tmp_path)
    tab.fill("#find", "PYRAM")
    tab.press("#find", "Enter")
    tab.click("#close")
    seen(tab)
    tab.mouse.click(600, 400)
    assert tab.inner_text("#details h2") == "pyramid-1"
    volume = buildings["pyramid-1"].attributes["volume_lod22"]
    assert f"volume_lod22\t{volume:g}" in tab.inner_text("table")
    tab.fill("#find", "castle")
    tab.press("#find", "Enter")
    assert "No building" in tab.inner_text("#problem")


@pytest.mark.slow
def test_each_lod_and_colour_looks_different(tab, buildings, tmp_path):
    pictures = [opened(tab, buildings.values(), tmp_path)]
    for lod in ("1.2", "1.3"):
        tab.click(f"#lods >> text={lod}")
        pictures.append(seen(tab))
    for scheme, label in (
        ("height", " m"),
        ("slope", "°"),
        ("fit", "0.3 m"),
        ("status", "skipped"),
    ):
        tab.select_option("#colour", scheme)
        pictures.append(seen(tab))
        assert label in tab.inner_text("#legend")
    assert len({picture.tobytes() for picture in pictures}) == 7


@pytest.mark.slow
def test_steps_go_through_the_rejected_worst_first(tab, buildings, tmp_path):
    patches = {"hip-1": 4.0, "flat-1": 9.0, "shed-1": 1.0}
    built = [
        replace(buildings[name], attributes={"accepted": patch < 3, "worst_patch": patch})
        for name, patch in patches.items()
    ]
    skipped = dsmbuild.Building("nowhere", dsmbuild.Status.SKIPPED, "no outline")
    opened(tab, [*built, skipped], tmp_path)
    visited = [chosen_after(tab, "#next") for _ in range(4)]
    assert visited == ["flat-1", "hip-1", "nowhere", "flat-1"]
    assert chosen_after(tab, "#previous") == "nowhere"


@pytest.mark.slow
def test_warnings_have_colours_and_can_be_stepped_through(tab, buildings, tmp_path):
    warnings = {"hip-1": "floor,misfit", "flat-1": "", "shed-1": "misfit"}
    warned = [
        replace(buildings[name], attributes={"warnings": text}) for name, text in warnings.items()
    ]
    plain = opened(tab, warned, tmp_path)
    tab.select_option("#colour", "warnings")
    assert "offset" in tab.inner_text("#legend")
    assert seen(tab).tobytes() != plain.tobytes()
    queues = {"Warning: misfit": {"hip-1", "shed-1"}, "Warning: floor": {"hip-1"}}
    for queue, expected in queues.items():
        tab.select_option("#queue", queue)
        assert {chosen_after(tab, "#next") for _ in range(3)} == expected


@pytest.mark.slow
def test_ids_and_attributes_stay_text(tab, buildings, tmp_path):
    building = replace(buildings["flat-1"], id=MARKUP, attributes={MARKUP: MARKUP, "n": 2**60 + 1})
    opened(tab, [building], tmp_path)
    tab.mouse.click(600, 400)
    assert tab.title() == tab.inner_text("h1") == tab.inner_text("#details h2") == MARKUP
    assert f"{MARKUP}\t{MARKUP}\nn\t{2**60 + 1}" in tab.inner_text("table")


@pytest.mark.slow
def test_the_last_of_5000_buildings_can_be_picked(tab, buildings, tmp_path):
    house = buildings["hip-1"]
    (solid,) = house.parts()
    houses = []
    for number in range(5000):
        row, col = divmod(number, 71)
        moved = replace(solid, vertices=solid.vertices + np.array([col, row, 0]) * 25_000)
        houses.append(replace(house, id=f"house {number}", solids={"2.2": [moved]}))
    opened(tab, houses, tmp_path)
    tab.fill("#find", "house 4999")
    tab.press("#find", "Enter")
    tab.click("#close")
    seen(tab)
    tab.mouse.click(600, 400)
    assert tab.is_visible("#details")
    assert tab.inner_text("#details h2") == "house 4999"


@pytest.mark.slow
def test_other_producers_models_open(tab, cli, tmp_path):
    folder = shared("wild/models")
    paths = sorted(folder.glob("*.json*"))
    assert paths, f"{folder} holds no models"
    for path in paths:
        assert cli("view", path, "-o", "page.html", "--overwrite").exit_code == 0
        tab.goto((tmp_path / "page.html").as_uri())
        tab.wait_for_selector("canvas[aria-busy=false]")
        tab.fill("#find", next(dsmbuild.read(path)).id)
        tab.press("#find", "Enter")
        picture = seen(tab)
        # The chosen building is blue.
        is_blue = picture[..., 0] > picture[..., 2] + 60
        assert is_blue.sum() > 1000, path


@pytest.mark.slow
def test_without_an_output_the_page_is_served(tab, served, model):
    tab.goto(served("view", model, "--lod", "1.2"))
    assert roof(seen(tab)).sum() > 1000
    assert tab.inner_text("[aria-pressed=true]") == "1.2"


def test_png_needs_no_browser(cli, model):
    assert cli("view", model, "-o", "town.png").exit_code == 0
    assert 0.02 < roof(cv2.imread("town.png").astype(int)).mean() < 0.5


@pytest.mark.parametrize(
    ("flags", "message"), [(["-o", "a.jpg"], ".html or .png"), (["--lod", "3"], "1.2, 1.3, 2.2")]
)
def test_bad_options_name_the_choices(cli, model, flags, message):
    result = cli("view", model, *flags)
    assert result.exit_code == 1
    assert message in result.stderr
