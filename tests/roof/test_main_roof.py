"""LoD2.0 is the main roof, without its small parts."""

import pytest

import dsmbuild
from dsmbuild.sample import houses
from tests.roof.shapes.scenes import ANGLES, church, dsm, rebuilt, turned, with_dormers
from tests.support import AREA, FOOTPRINTS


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
