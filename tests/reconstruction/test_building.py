"""The net under the method: whatever happens to one building, it is accounted for."""

import numpy as np
import pytest
import shapely
from shapely import box

import dsmbuild
from dsmbuild.errors import GeometryError
from dsmbuild.reconstruction import fallbacks as part
from dsmbuild.reconstruction import one_building as building_module
from dsmbuild.reconstruction import raster_method
from dsmbuild.reconstruction.batch import MAX_COHORT_SIZE, split_into_cohorts
from tests.support import built, paint, roofs, scene

HOUSE = box(0, 0, 12, 8)


def dormered():
    return paint(scene(lambda x, y: 9 - np.abs(y - 4), HOUSE), box(4, 0.5, 6, 2.5), 7.8)


@pytest.mark.parametrize(("most_faces", "status"), [(2, "simplified"), (1, "block")])
def test_roof_that_gives_no_solid_falls_back_and_says_so(monkeypatch, most_faces, status):
    def fussy(graph, floor, extrude=part.extrude_graph):
        if len((plan := graph.to_plan()).faces) > most_faces or (
            most_faces == 1 and plan.planes[:, :2].any()
        ):
            raise GeometryError("too fancy")
        return extrude(graph, floor)

    monkeypatch.setattr(part, "extrude_graph", fussy)
    monkeypatch.setattr(part, "FALLBACK_PRICE_FACTORS", (8,))
    building = built(dormered(), HOUSE)
    assert (building.status, len(roofs(building))) == (status, most_faces)
    assert "too fancy" in building.reason


@pytest.mark.parametrize(
    ("module", "stage"),
    [
        (building_module, "observe_with_ground"),
        (raster_method, "place_cells"),
        (building_module, "measure_building"),
        (building_module, "find_warnings"),
    ],
)
def test_crash_in_one_building_does_not_stop_or_change_the_others(monkeypatch, module, stage):
    alone = built(dormered(), HOUSE)
    original = getattr(module, stage)

    def crashing(*arguments):
        (outline,) = [value for value in arguments if isinstance(value, shapely.Polygon)]
        return original(*arguments) if outline.area > 50 else 1 / 0

    monkeypatch.setattr(module, stage, crashing)
    small, large = sorted(
        dsmbuild.reconstruct(dormered(), [box(0, 0, 5, 5), HOUSE]), key=lambda b: b.id
    )
    assert (small.status, large.status) == ("skipped", "ok")
    assert "ZeroDivisionError" in small.reason
    assert small.attributes == {"warnings": ""}
    assert large.attributes == alone.attributes


def cohorts_of(geometries):
    footprints = [dsmbuild.Footprint("", geometry) for geometry in geometries]
    return [list(cohort) for cohort in split_into_cohorts(footprints)]


def test_houses_take_their_steps_in_cohorts_of_a_limited_size():
    sizes = [len(cohort) for cohort in cohorts_of([HOUSE] * (MAX_COHORT_SIZE + 1) + [None])]
    assert sizes == [MAX_COHORT_SIZE, 2]


def test_vast_roof_takes_its_steps_alone():
    vast = box(0, 0, 300, 300)
    assert cohorts_of([vast, HOUSE, HOUSE, vast, vast, HOUSE]) == [[0], [1, 2], [3], [4], [5]]


@pytest.mark.parametrize(
    ("geometry", "reason"),
    [
        (None, "no polygon"),
        (shapely.Point(3, 3), "no polygon"),
        (box(14, 0, 18, 4), "no heights"),
        (shapely.Polygon([(0, 0), (12, 0), (12, 8), (-90_000, -400_000)]), "limit"),
    ],
)
def test_footprint_that_cannot_be_built_is_skipped_with_a_reason(geometry, reason):
    grid = paint(dormered(), box(13, -1, 19, 5), np.nan)
    good, bad = sorted(dsmbuild.reconstruct(grid, [HOUSE, geometry]), key=lambda b: b.id)
    assert (good.status, bad.status) == ("ok", "skipped")
    assert reason in bad.reason


def test_input_attribute_named_like_ours_is_kept():
    footprint = dsmbuild.Footprint("a", HOUSE, {"status": "in use", "source_status": 1})
    (building,) = dsmbuild.reconstruct(dormered(), [footprint])
    assert (building.attributes["source_source_status"], building.attributes["source_status"]) == (
        "in use",
        1,
    )
