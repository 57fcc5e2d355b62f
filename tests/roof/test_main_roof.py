"""LoD2.0 is the main roof, without its small parts."""

import numpy as np
import pytest
import shapely

import dsmbuild
from dsmbuild.sample import houses
from tests.roof.shapes.scenes import ANGLES, church, dsm, rebuilt, turned, with_dormers
from tests.support import AREA, FOOTPRINTS, built, paint, roofs, scene


def slopes(building, lod):
    return sorted(round(face.slope) for face in building.faces(lod) if face.kind == "RoofSurface")


@pytest.mark.parametrize("angle", ANGLES)
@pytest.mark.parametrize(
    "house", [with_dormers(2.7), with_dormers(2, pitch=42)], ids=["flat", "gabled"]
)
def test_the_main_roof_carries_on_under_dormers(house, angle):
    house = turned(house, angle)
    building = rebuilt(house, dsm(house, "mean", seed=angle), lod=["2.0", "2.2"])
    assert slopes(building, "2.0") == [42, 42]
    assert building.attributes["volume_lod20"] == pytest.approx(24 * 11 * (5 + 4.95 / 2), rel=0.01)
    assert building.attributes["volume_lod20"] < building.attributes["volume_lod22"]


@pytest.mark.parametrize(
    "house", [houses.terraced(0), houses.T_WING, church(70)], ids=lambda house: house.kind
)
def test_extensions_wings_and_towers_belong_to_the_main_roof(house):
    house = turned(house, 30)
    building = rebuilt(house, dsm(house, "mean"), lod=["2.0", "2.2"])
    assert slopes(building, "2.0") == slopes(building, "2.2")


@pytest.mark.parametrize("suffix", ["city.json", "city.jsonl", "gml", "gpkg", "obj", "glb", "csv"])
def test_lod_2_0_is_written_in_each_format(cli, suffix, tmp_path):
    path = tmp_path / f"a.{suffix}"
    assert cli("run", AREA, FOOTPRINTS, "--lod", "2.0", "-o", path).exit_code == 0
    assert path.stat().st_size > 1000
    if suffix in ("city.json", "city.jsonl", "gml"):
        assert cli("validate", path).exit_code == 0
        house = next(building for building in dsmbuild.read(path) if building.id == "dormers-1")
        assert slopes(house, max(house.solids)) == [45, 45]


def test_the_definitions_of_the_lower_lods_are_parameters():
    house = shapely.box(0, 0, 20, 10)
    grid = scene(lambda x, y: np.where(x < 12, 6, 8), house)
    grid = paint(grid, shapely.box(3, 3, 7, 7), 7)

    def levels(lod, **values):
        settings = {f"lod.{name}": value for name, value in values.items()}
        building = built(grid, house, settings, lod=lod)
        return sorted(round(face[0, 2]) for face in roofs(building, lod))

    assert (levels("1.2"), levels("1.2", percentile=30)) == ([8], [6])
    assert (levels("1.3"), levels("1.3", min_step=1.5)) == ([8], [6, 8])
    assert (levels("2.0"), levels("2.0", small_part=10)) == ([6, 8], [6, 7, 8])
