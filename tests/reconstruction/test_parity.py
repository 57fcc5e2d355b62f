"""The point method beside roofer and beside the raster method, as the judge scores them."""

import pytest

import dsmbuild
from tests.support import judged, shared

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    folder = tmp_path_factory.mktemp("parity")

    def build(site, method):
        if not (path := folder / f"{site}-{method}.city.jsonl").exists():
            inputs = (shared(f"sites/{site}/{name}") for name in ("points.laz", "footprints.gpkg"))
            dsmbuild.reconstruct(*inputs, method=method, lod="all", jobs=2).write(path)
        return path

    return build


def score(site, *arguments):
    return judged(shared(f"sites/{site}"), *arguments)


def test_point_method_matches_roofer_on_delft(model):
    scores = score(
        "delft",
        model("delft", "points"),
        "--against",
        shared("sites/delft/roofer_from_points.city.jsonl"),
    )
    assert scores["valid_pct"] == 100
    assert scores["modelled_pct"] >= 99
    assert scores["accepted_pct"] >= 95
    assert scores["rmse_p50"] <= 0.20
    assert scores["roofs_mean"] <= 4.2
    assert scores["same_volume_pct"] >= 92


def test_raster_method_matches_the_point_method_on_delft(model):
    share = score("delft", model("delft", "raster"), "--against", model("delft", "points"))[
        "same_volume_pct"
    ]
    assert share >= 92
    pairs = dsmbuild.assess(
        model("delft", "raster"), shared("sites/delft/points.laz"), against=model("delft", "points")
    )
    assert 100 * sum(pair.same_volume for pair in pairs) / len(pairs) == pytest.approx(
        share, abs=0.1
    )


def test_point_method_needs_no_flags_on_the_sparse_canals(model):
    scores = score("canals", model("canals", "points"))
    assert scores["valid_pct"] == 100
    assert scores["accepted_pct"] >= 72  # 73.2 is reached, and roofer reaches 46.4.
