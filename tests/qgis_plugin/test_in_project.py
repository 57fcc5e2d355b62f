"""The plugin with the layers of a project. One session of QGIS plays all scenes."""

import re
from pathlib import Path

import pytest
import rasterio

from tests.support import AREA, FOOTPRINTS

pytestmark = pytest.mark.slow


def test_session(profile, tmp_path, subtests):
    # One test, because each worker of pytest-xdist would run a shared fixture again.
    facts = profile.script(
        Path(__file__).with_name("pyqgis_session.py"), AREA, FOOTPRINTS, tmp_path
    )
    facts["environment"] = profile.seen.read_text()
    for name, check in globals().items():
        if name.startswith("check_"):
            with subtests.test(name):
                check(facts)


def check_selection_filter_and_unsaved_edits_count(facts):
    outlines = facts["edited_selection"]["outlines"]
    statuses = {row["id"]: row["status"] for row in outlines}
    assert statuses == {"drawn": "skipped", "gable-1": "ok", "renamed": "ok"}


def check_outlines_are_drawn_by_status_and_warnings(facts):
    rules = {row["id"]: row["rules"] for row in facts["edited_selection"]["outlines"]}
    assert rules == {"drawn": ["Skipped"], "gable-1": ["OK"], "renamed": ["Has warnings", "OK"]}


def check_roofs_are_drawn_by_aspect(facts):
    rules = {round(row["azimuth"]): row["rules"] for row in facts["edited_selection"]["roofs"]}
    assert rules == {
        0: ["North"],
        27: ["North-east"],
        117: ["South-east"],
        180: ["South"],
        207: ["South-west"],
        297: ["North-west"],
    }
    assert all(len(row["rules"]) == 1 for row in facts["chained_model"]["roofs"])


def check_solids_stand_at_their_own_heights_in_3d(facts):
    assert 'alt-clamping="absolute"' in facts["edited_selection"]["renderer_3d"]


def check_progress_rises_to_the_end(facts):
    for scene in ("edited_selection", "altered_raster"):
        progress = facts[scene]["log"]["progress"]
        assert progress == sorted(progress)
        assert 0 < progress[1] < progress[-1] == 100


def check_memory_layer_keeps_its_numbers_and_a_field_with_dashes(facts):
    (outline,) = facts["memory_layer"]["outlines"]
    assert (outline["id"], outline["h_ground"]) == ("2", 1.5)


def check_notices_are_warnings_that_name_the_layer(facts):
    log = facts["memory_layer"]["log"]
    assert log["warnings"] == ["reprojecting scratch layer from EPSG:4326 to EPSG:28992"]
    assert log["info"][0].startswith("1 buildings: 1 ok")
    assert log["errors"] == []


def check_raster_has_the_crs_and_the_empty_cells_of_its_layer(facts):
    assert facts["altered_raster"]["style"] == "hillshade"
    with rasterio.open(facts["altered_raster"]["path"]) as ground, rasterio.open(AREA) as dsm:
        assert ground.crs.to_epsg() == 32631
        assert ground.bounds == dsm.bounds
        is_high = dsm.read(1, masked=True).filled(0) > 8
        assert ground.read(1, masked=True).mask[is_high].all()


def check_model_chains_three_algorithms(facts):
    model = facts["chained_model"]
    assert len(model["fit"]) == 16
    assert {row["id"] for row in model["roofs"]} == {row["id"] for row in model["fit"]}
    assert min(model["areas"]) > 5
    drawn = {(row["accepted"], *row["rules"]) for row in model["fit"]}
    assert (True, "Accepted") in drawn
    assert drawn <= {(True, "Accepted"), (False, "Not accepted")}


def check_cancelling_stops_the_workers_and_leaves_files_as_they_were(facts):
    cancelled = facts["cancelled"]
    assert len(cancelled["processes_before"]) > 1
    assert cancelled["processes_after"] == []
    assert cancelled["files"] == {"model.json": "an earlier model"}
    assert cancelled["scratch"] == []


def check_each_mistake_gets_one_error(facts):
    expected = {
        "input": "input.gpkg: is also used for 'Footprints'",
        "twice": "other.gpkg: is also used for 'Outlines'",
        "selection": "nothing selected: has no footprints on the heights",
        "heights": "Give the heights",
        "option": "No such option",
    }
    for case, text in expected.items():
        (error,) = facts["refusals"][case]
        assert text in error


def check_missing_program_is_explained_and_can_be_located(facts):
    lost = facts["lost_program"]
    assert lost["log"]["warnings"] == ["The program is no longer at /gone/dsmbuild"]
    assert "pip install" in lost["log"]["errors"][0]
    after_wrong_choice, after_right_choice = lost["known"]
    assert after_wrong_choice is None
    assert after_right_choice.endswith("/dsmbuild")
    assert lost["is_unloaded"]


def check_program_gets_no_settings_of_qgis(facts):
    assert "HOME=" in facts["environment"]
    assert not re.findall(r"^(?:PYTHON|GDAL|PROJ|QT|QGIS)\w*", facts["environment"], re.MULTILINE)
