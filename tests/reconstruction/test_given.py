import numpy as np
import pytest
import shapely
from lxml import etree

import dsmbuild
from dsmbuild.io.lengths import parse_length
from tests.support import AREA, FOOTPRINTS, citygml_schema, paint, scene

HOUSE = shapely.box(0, 0, 12, 8)


def house(grid, lod="2.2", **attributes):
    fields = {f"{name}_field": name for name in attributes}
    (building,) = dsmbuild.reconstruct(
        grid, [dsmbuild.Footprint("a", HOUSE, attributes)], lod=lod, **fields
    )
    return building


@pytest.mark.parametrize(
    ("value", "metres"),
    [
        *[
            (12, 12),
            ("12", 12),
            ("12.5 m", 12.5),
            (" 12,5m", 12.5),
            ("-3.2", -3.2),
            ("3 Metres", 3),
        ],
        *[("40 ft", 12.192), ("40'", 12.192), ("7'6\"", 2.286)],
        *[
            ("tall", None),
            ("3 floors", None),
            ("12;15", None),
            ("5,280 ft", None),
            (True, None),
            (np.nan, None),
        ],
    ],
)
def test_lengths_are_read_as_people_write_them(value, metres):
    assert parse_length(value) == metres


@pytest.mark.parametrize(
    ("floor", "expected", "warnings"), [("-1.5 m", -1.5, ()), (-9, -9, ("floor",)), (None, 0, ())]
)
def test_a_given_floor_replaces_the_found_one(floor, expected, warnings):
    building = house(scene(lambda x, y: 6, HOUSE, noise=0), floor=floor)
    assert (building.attributes["h_ground"], building.warnings) == (expected, warnings)
    assert building.attributes["h_measured"] == 6 - expected
    assert building.attributes["volume_lod22"] == pytest.approx(96 * (6 - expected))


def test_a_given_floor_needs_no_ground():
    grid = paint(scene(lambda x, y: 106, HOUSE), HOUSE.buffer(20) - HOUSE, np.nan)
    assert house(grid, floor=100).attributes["volume_lod22"] == pytest.approx(96 * 6, rel=0.01)


def test_a_floor_above_the_roof_is_named():
    assert (
        house(scene(lambda x, y: 6, HOUSE), floor=30).reason
        == "the given floor lies above the heights"
    )


@pytest.mark.parametrize(
    ("inside", "why"), [(np.nan, "there are no heights"), (0, "no building stands")]
)
def test_an_outline_without_usable_heights_gets_a_block_of_the_given_height(inside, why):
    grid = scene(lambda x, y: inside, HOUSE, noise=0)
    block = house(grid, "all", height="40 ft")
    assert block.status == "block"
    assert block.reason.startswith(why)
    assert "--height-field" in block.reason
    assert block.attributes["h_measured"] == 12.192
    assert block.warnings == ("hidden",)
    assert (
        block.attributes["volume_lod12"]
        == block.attributes["volume_lod22"]
        == pytest.approx(96 * 12.192, abs=0.01)
    )
    assert not any(dsmbuild.validate(solid) for solids in block.solids.values() for solid in solids)
    assert [house(grid, height=value).status for value in (-1, 0, None, "tall")] == ["skipped"] * 4


def test_measured_heights_win_over_a_given_one():
    building = house(scene(lambda x, y: 6, HOUSE, noise=0), height=20)
    assert (building.status, building.attributes["h_measured"]) == ("ok", 6)


def test_a_wrong_field_is_named(cli):
    assert (
        "has no field 'top'; choose one of"
        in cli("run", AREA, FOOTPRINTS, "--height-field", "top", "-o", "a.json").stderr
    )
    result = cli("run", AREA, FOOTPRINTS, "--floor-field", "kind", "-o", "a.json")
    assert result.exit_code == 0
    assert "values of 'kind' are no lengths" in result.stderr
    assert cli("run", AREA, "--floor-field", "kind").exit_code == 2


@pytest.mark.slow
def test_citygml_has_the_measured_height_and_the_roof_type(tmp_path, buildings):
    dsmbuild.write([buildings["hip-1"], buildings["flat-1"]], tmp_path / "a.gml")
    model = etree.parse(tmp_path / "a.gml")
    assert [each.text for each in model.iter("{*}roofType")] == ["1040", "1000"]
    assert (
        float(next(model.iter("{*}measuredHeight")).text)
        == buildings["hip-1"].attributes["h_measured"]
    )
    citygml_schema().assertValid(model)
