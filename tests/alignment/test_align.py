"""Footprints that are off the heights."""

import re

import numpy as np
import pytest
import shapely

import dsmbuild
from dsmbuild.sample import houses
from tests.io.inputs.twins import IDS, OUTLINES, assert_identical, run, vector
from tests.roof.shapes.scenes import NEIGHBOURS, dsm, turned
from tests.support import AREA, FOOTPRINTS


def off_by(east, north):
    outlines = shapely.transform(OUTLINES, lambda xy: xy + np.array([east, north]))
    return [dsmbuild.Footprint(name, outline) for name, outline in zip(IDS, outlines)]


def shift_of(building):
    return building.attributes["align_dx"], building.attributes["align_dy"]


@pytest.mark.parametrize("offset", [(1.6, -1.2), (-3.0, 3.3), (0, 1)])
def test_shifted_outlines_are_moved_back(buildings, offset):
    for name, building in run(AREA, off_by(*offset), align=True).items():
        assert shift_of(building) == pytest.approx(-np.array(offset), abs=0.35), name
        volume = buildings[name].attributes["volume_lod22"]
        assert building.attributes["volume_lod22"] == pytest.approx(volume, rel=0.03)


@pytest.mark.slow
def test_a_cloud_moves_them_too(laz):
    for name, building in run(laz, off_by(2, -1), align=True, crs="EPSG:28992").items():
        assert shift_of(building) == pytest.approx((-2, 1), abs=0.35), name


@pytest.mark.parametrize("angle", [0, 30, 45])
@pytest.mark.parametrize(("kind", "cell"), [("stereo", 0.5), ("max", 1), ("mean", 2)])
def test_other_sensors_move_only_outlines_that_are_off(kind, cell, angle):
    scene = [turned(houses.L_WING, angle), *NEIGHBOURS]
    grid = dsm(scene[0], kind, cell, seed=angle)
    for offset in ((0, 0), (2.5, -1.5)):
        outlines = shapely.transform(
            [house.outline for house in scene], lambda xy, offset=offset: xy + offset
        )
        tolerance = 0.4 * cell if any(offset) else 0
        for building in dsmbuild.reconstruct(grid, list(outlines), align=True):
            assert shift_of(building) == pytest.approx(-np.array(offset), abs=tolerance)


def test_surveyed_outlines_stay(buildings):
    found = run(align=True)
    assert {shift_of(building) for building in found.values()} == {(0, 0)}
    assert_identical(found, buildings)
    assert "align_dx" not in buildings["flat-1"].attributes


def test_touching_outlines_move_together_and_keep_their_party_walls(buildings):
    found = run(AREA, off_by(1.6, -1.2), align=True)
    terrace = [name for name in found if name.startswith("terrace")]
    assert len({shift_of(found[name]) for name in terrace}) == 1
    for name in terrace:
        expected = buildings[name].attributes["area_wall_party"]
        assert found[name].attributes["area_wall_party"] == pytest.approx(expected, rel=0.1)


def test_one_stray_outline_among_surveyed_ones_is_moved_alone():
    footprints = [
        stray if stray.id == "hip-1" else own for own, stray in zip(off_by(0, 0), off_by(2, 2))
    ]
    shifts = {
        name: shift_of(building) for name, building in run(AREA, footprints, align=True).items()
    }
    assert shifts.pop("hip-1") == pytest.approx((-2, -2), abs=0.3)
    assert set(shifts.values()) == {(0, 0)}


@pytest.mark.slow
def test_the_result_is_the_same_for_any_jobs_and_tiles():
    whole = run(AREA, off_by(1.6, -1.2), align=True)
    parted = run(AREA, off_by(1.6, -1.2), align=True, tile_size=1, jobs=2)
    assert_identical(parted, whole)
    expected = [building.attributes for building in whole.values()]
    assert [building.attributes for building in parted.values()] == expected


def test_an_outline_without_a_geometry_or_heights_stops_nothing():
    odd = [
        dsmbuild.Footprint("none", None),
        dsmbuild.Footprint("point", shapely.Point(155_000, 463_000)),
    ]
    found = run(AREA, [*off_by(2, 0), *odd], align=True)
    skipped = [name for name, building in found.items() if building.status == "skipped"]
    assert skipped == ["point", "none"]


@pytest.mark.slow
def test_a_run_names_the_offset_and_the_flag(cli):
    path = vector("off.gpkg", [footprint.geometry for footprint in off_by(1.6, -1.2)])
    notice = cli("run", AREA, path, "-o", "a.city.json").stderr
    figures = re.search(
        r"lie (\S+) m off the heights.* (\S+) m west and (\S+) m north; --align", notice
    ).groups()
    assert list(map(float, figures)) == pytest.approx([2.0, 1.6, 1.2], abs=0.15)
    assert "--align" not in cli("run", AREA, path, "-o", "b.city.json", "--align").stderr
    assert "--align" not in cli("run", AREA, FOOTPRINTS, "-o", "c.city.json").stderr


def test_a_run_is_resumed_only_with_the_same_choice(cli):
    assert cli("run", AREA, FOOTPRINTS, "-o", "out/", "--align").exit_code == 0
    assert "--align was given" in cli("run", AREA, FOOTPRINTS, "-o", "out/", "--resume").stderr
