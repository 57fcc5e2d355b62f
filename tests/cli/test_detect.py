from pathlib import Path

import laspy
import numpy as np
import pyogrio
import pytest
import rasterio
import shapely

import dsmbuild
from dsmbuild.detect.squares import DETECTION_SQUARE_CELLS
from tests.detect.measures import cell_iou, outlines_in, share_found
from tests.support import AREA, quarters, scene, shared


def matches(town, outlines, names=None):
    """The IoU of each house with its best outline."""
    houses = [
        house.outline for name, house in town.houses.items() if names is None or name in names
    ]
    return np.array(
        [max((each & house).area / (each | house).area for each in outlines) for house in houses]
    )


@pytest.mark.slow
def test_the_sample_gives_its_houses_with_their_corners_and_no_trees(cli, town):
    assert cli("detect", AREA, "-o", "found.gpkg").exit_code == 0
    outlines = outlines_in("found.gpkg")
    info = pyogrio.read_info("found.gpkg")
    assert len(outlines) == 16
    assert info["crs"] == "EPSG:28992"
    assert list(info["fields"]) == ["id", "area"]
    for name, house in town.houses.items():
        if not name.startswith(("terrace", "gable-1")):
            (found,) = outlines[shapely.intersects(outlines, house.outline)]
            assert shapely.get_num_coordinates(found) == shapely.get_num_coordinates(house.outline)
            assert found.hausdorff_distance(house.outline) < 0.3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "least"), [([], 0.93), (["--building-classes", "9", "--ground-classes", "8"], 0.8)]
)
def test_a_cloud_is_read_by_its_classes_or_without_them(cli, town, laz, flags, least):
    assert cli("detect", laz, "-o", "found.geojson", "--crs", "EPSG:28992", *flags).exit_code == 0
    outlines = outlines_in("found.geojson")
    assert len(outlines) == 16
    assert matches(town, outlines, ["gable-1", "hip-1", "courtyard-1"]).min() > least


@pytest.mark.slow
def test_files_and_jobs_change_no_byte(cli, tmp_path):
    cli("detect", AREA, "-o", "one.geojson", "-j1")
    cli("detect", *quarters(AREA, tmp_path / "tiles"), "-o", "four.geojson", "-j2")
    assert Path("one.geojson").read_bytes() == Path("four.geojson").read_bytes()


@pytest.mark.slow
def test_a_block_across_four_squares_is_one_outline_with_its_courtyard(tmp_path):
    corner = DETECTION_SQUARE_CELLS / 2
    block = shapely.affinity.rotate(
        shapely.box(-40, -25, 40, 25) - shapely.box(-25, -12, 25, 12), 20
    )
    block = shapely.affinity.translate(block, corner, corner)
    assert (
        dsmbuild.detect_footprints(scene(lambda x, y: 8 + 0 * x, block), tmp_path / "a.gpkg") == 1
    )
    (found,) = outlines_in(tmp_path / "a.gpkg")
    assert shapely.get_num_coordinates(found) == 10
    assert found.hausdorff_distance(block) < 0.2


@pytest.mark.slow
def test_feet_give_the_same_outlines_in_feet(tmp_path):
    with rasterio.open(AREA) as dsm:
        heights = (
            dsm.read(1, masked=True) / 0.3048,
            rasterio.Affine(*np.divide(dsm.transform[:6], 0.3048)),
            2222,
        )
    (
        dsmbuild.detect_footprints(AREA, tmp_path / "m.gpkg"),
        dsmbuild.detect_footprints(heights, tmp_path / "ft.gpkg"),
    )
    metres, feet = (
        np.sort(shapely.area(outlines_in(tmp_path / name))) for name in ("m.gpkg", "ft.gpkg")
    )
    assert feet * 0.3048**2 == pytest.approx(metres, rel=0.01)


@pytest.mark.slow
def test_bbox_keeps_whole_outlines_and_the_thresholds_are_parameters(cli, town):
    cli("detect", AREA, "-o", "box.gpkg", "--bbox", "154990,462990,155001,463001")
    assert len(outlines := outlines_in("box.gpkg")) == 1
    assert matches(town, outlines, ["flat-1"]) > 0.95
    cli("detect", AREA, "-o", "tall.gpkg", "--set", "detect.min_height=18")
    cli("detect", AREA, "-o", "large.gpkg", "--set", "detect.min_area=300")
    assert [len(outlines_in(name)) for name in ("tall.gpkg", "large.gpkg")] == [1, 2]


@pytest.mark.slow
def test_a_dtm_on_another_grid_gives_the_same_buildings(cli):
    cli("ground", AREA, "-o", "ground.tif", "--no-fill")
    with rasterio.open("ground.tif") as dtm:
        a, _, c, _, e, f = dtm.transform[:6]
        coarse = (
            dtm.read(1, masked=True)[::2, ::2],
            rasterio.Affine(2 * a, 0, c, 0, 2 * e, f),
            dtm.crs,
        )
    assert dsmbuild.detect_footprints(AREA, "found.gpkg", dtm=coarse) == 16


@pytest.mark.slow
def test_run_without_footprints_is_detect_and_then_run(cli):
    result = cli("run", AREA, "-o", "alone.city.json")
    assert result.exit_code == 0
    assert "detecting" in result.stderr
    assert "16 buildings: 16 ok" in result.stderr
    cli("detect", AREA, "-o", "found.gpkg"), cli("run", AREA, "found.gpkg", "-o", "both.city.json")
    assert Path("alone.city.json").read_bytes() == Path("both.city.json").read_bytes()


@pytest.mark.slow
def test_bare_ground_gives_an_empty_layer_and_no_run(cli):
    cli("ground", AREA, "-o", "dtm.tif")
    assert cli("detect", "dtm.tif", "-o", "none.gpkg").exit_code == 0
    assert not len(outlines_in("none.gpkg"))
    result = cli("run", "dtm.tif")
    assert result.exit_code == 1
    assert "shows no buildings" in result.stderr


def test_options_for_footprints_need_footprints(cli):
    result = cli("run", AREA, "--where", "kind = 'hip'", "-o", "a.json")
    assert result.exit_code == 2
    assert "needs footprints" in result.stderr


@pytest.mark.slow
def test_delft_and_shotover_meet_their_targets(tmp_path):
    for name, measure, target in (("delft", cell_iou, 0.88), ("shotover", share_found, 0.9)):
        dsmbuild.detect_footprints(
            (site := shared(f"sites/{name}")) / "dsm.tif",
            output := tmp_path / f"{name}.gpkg",
            jobs=2,
        )
        assert shapely.is_valid(outlines := outlines_in(output)).all()
        assert measure(outlines, site) >= target


@pytest.mark.slow
def test_whole_terraced_blocks_are_valid_solids():
    buildings = list(dsmbuild.reconstruct(shared("sites/jordaan/dsm.tif"), lod="all", jobs=2))
    assert max(each.outline[0].area for each in buildings) > 2000
    assert all(each.status == "ok" or "beyond the heights" in each.reason for each in buildings)
    assert not any(
        dsmbuild.validate(solid)
        for each in buildings
        for its in each.solids.values()
        for solid in its
    )


@pytest.mark.slow
@pytest.mark.parametrize("left", [0, 100])
def test_a_vast_low_hall_is_whole_wherever_the_squares_cut_it(tmp_path, left):
    hall = shapely.box(left + 40, 40, left + 340, 240)
    assert (
        dsmbuild.detect_footprints(
            scene(lambda x, y: 5 + 0 * x, hall, margin=30), tmp_path / "a.gpkg"
        )
        == 1
    )
    assert outlines_in(tmp_path / "a.gpkg")[0].area == pytest.approx(hall.area, rel=0.01)


@pytest.mark.slow
def test_an_unclassified_file_among_classified_ones_keeps_its_buildings(laz, tmp_path):
    first, *_ = files = quarters(laz, tmp_path / "tiles")
    cloud = laspy.read(first)
    cloud.classification[:] = 1
    cloud.write(first)
    assert dsmbuild.detect_footprints(files, tmp_path / "a.gpkg") == 16
