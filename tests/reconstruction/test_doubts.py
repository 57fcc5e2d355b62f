import json
from pathlib import Path

import numpy as np
import pytest
import shapely
from shapely.affinity import rotate, translate

import dsmbuild
from tests.support import AREA, FOOTPRINTS, built, paint, scene

HOUSE = shapely.box(0, 0, 14, 10)


def gable(x, y):
    return 9 - 0.7 * abs(y - 5)


@pytest.mark.parametrize("angle", [0, 17, 45])
@pytest.mark.parametrize("slope", [0, 0.3])
def test_a_clean_house_has_no_warnings_on_any_slope(angle, slope):
    outline = rotate(HOUSE, angle)
    grid = scene(lambda x, y: 0, outline, margin=40)
    grid.z[:] += slope * grid.centres()[0]
    assert built(paint(grid, outline, 12), outline).attributes["warnings"] == ""


@pytest.mark.parametrize("shift", [(2, 0), (-1.5, 1.5), (0, -2.5)])
def test_an_outline_that_is_off_says_so_until_it_is_aligned(shift):
    grid = scene(gable, HOUSE)
    outline = translate(HOUSE, *shift)
    assert "offset" in built(grid, outline).warnings
    assert built(grid, outline, align=True).warnings == ()


@pytest.mark.parametrize("clockwise", [False, True])
def test_the_offset_is_found_whichever_way_round_an_outline_is_drawn(clockwise):
    grid = scene(gable, HOUSE)
    drawn = shapely.orient_polygons(HOUSE, exterior_cw=clockwise)
    assert "offset" not in built(grid, drawn).warnings
    assert "offset" in built(grid, translate(drawn, 2, 0)).warnings


def test_a_floor_from_far_ground_or_from_two_levels_is_doubted():
    assert built(paint(scene(gable, HOUSE), HOUSE.buffer(6) - HOUSE, np.nan), HOUSE).warnings == (
        "floor",
    )
    quay = paint(scene(gable, HOUSE, margin=40), shapely.box(16, -99, 99, 99), -4)
    assert built(quay, HOUSE).warnings == ("floor",)


def test_a_mostly_empty_roof_is_hidden():
    assert (
        "hidden"
        in built(paint(scene(gable, HOUSE), shapely.box(3, 0, 11.5, 10), np.nan), HOUSE).warnings
    )


def test_large_cells_are_coarse():
    assert "coarse" in built(scene(gable, HOUSE, cell=2), HOUSE).warnings


def test_a_yard_that_is_cut_out_is_no_misfit():
    building = built(paint(scene(gable, HOUSE), shapely.box(9, 5, 14, 10), 0), HOUSE)
    assert "cut" in building.warnings
    assert "misfit" not in building.warnings


def test_a_face_that_was_left_out_is_a_misfit():
    grid = paint(scene(lambda x, y: 6, HOUSE), shapely.box(4, 3, 8, 7), 7)
    assert built(grid, HOUSE).warnings == ()
    assert built(grid, HOUSE, {"partition.face_price": 1000}).warnings == ("misfit",)


def test_the_summary_counts_warnings_also_after_resuming(cli):
    options = (
        "--set",
        "partition.face_price=1000",
        "--tile-size",
        5,
        "--report",
        "report.json",
        "-o",
        "town/",
    )
    for more in ([], ["--resume"]):
        result = cli("run", AREA, FOOTPRINTS, *options, *more)
        summary = json.loads(Path("report.json").read_text())["summary"]
        misfits = sum("misfit" in building.warnings for building in dsmbuild.read("town"))
        assert summary["warnings"]["misfit"] == misfits > 5
        assert f"{summary['warned']} buildings have warnings: {misfits} misfit" in result.stderr
