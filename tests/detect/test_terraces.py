"""The splitting of terraces and blocks into houses."""

import numpy as np
import pytest
import shapely
from shapely.affinity import rotate

from benchmarks.detect import outlines_in
from dsmbuild.detect.terraces import split_terrace
from tests.support import AREA, scene

ROW = shapely.box(0, 0, 24, 10)


def houses(height, outline=ROW, angle=0):
    """Return the sorted areas of the houses that are found under a turned roof."""
    cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
    turned = rotate(outline, angle, (0, 0))
    grid = scene(lambda x, y: height(cos * x + sin * y, cos * y - sin * x), turned, noise=0.04)
    found = split_terrace(turned, grid)
    assert shapely.union_all(found).symmetric_difference(turned).area < 1e-6
    return sorted(shapely.area(found))


@pytest.mark.parametrize("angle", [0, 12, 45, 70])
@pytest.mark.parametrize(
    "height",
    [lambda x, y: 9 - 0.7 * abs(y - 5) + 0.8 * (x // 6 % 2), lambda x, y: 9 - 0.8 * abs(x % 6 - 3)],
    ids=["steps", "valleys"],
)
def test_a_row_is_split_at_steps_and_valleys(height, angle):
    assert houses(height, angle=angle) == pytest.approx([60] * 4, abs=5)


@pytest.mark.parametrize("angle", [0, 30])
def test_ridges_and_a_step_along_the_row_split_nothing(angle):
    assert len(houses(lambda x, y: 12 - 0.5 * abs(x - 12), angle=angle)) == 1
    assert len(houses(lambda x, y: np.where(y > 6, 3, 8), angle=angle)) == 1


def test_a_ring_around_a_courtyard_is_split():
    block = shapely.box(0, 0, 50, 40) - shapely.box(10, 10, 40, 30)
    assert houses(lambda x, y: 9 + 2 * (x > 25), block) == pytest.approx([700, 700], abs=10)


@pytest.mark.slow
def test_detect_splits_the_terrace_of_the_sample_only_when_asked(cli, town):
    terrace = shapely.union_all(
        [house.outline for name, house in town.houses.items() if name.startswith("terrace")]
    )
    counts = []
    for flags in ([], ["--split"]):
        assert cli("detect", AREA, "-o", "a.gpkg", "--overwrite", *flags).exit_code == 0
        counts.append(shapely.intersects(shapely.centroid(outlines_in("a.gpkg")), terrace).sum())
    assert counts[0] == 1
    assert counts[1] > 1
