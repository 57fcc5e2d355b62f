import numpy as np
import pytest
from shapely import box

import dsmbuild
from tests.support import paint, scene

HOUSE = box(1000, 500, 1012, 508)


@pytest.fixture(scope="module")
def heights():
    """A gable along y = 504 with a flat extension east of x = 1008."""
    return paint(scene(lambda x, y: 9 - np.abs(y - 504), HOUSE), box(1008, 500, 1012, 508), 3)


def test_regions_are_on_the_map(heights):
    xyz, labels, planes = dsmbuild.roof_regions(heights, HOUSE)
    assert len(planes) == 3
    assert len(xyz) == 384
    a, b, c = planes[labels].T
    x, y, z = xyz.T
    assert a * x + b * y + c == pytest.approx(z, abs=0.1)


def test_lines_are_on_the_map(heights):
    steps, ridges = dsmbuild.roof_lines(heights, HOUSE)
    assert steps[0, ::2] == pytest.approx(1008, abs=0.1)
    assert ridges[0, 1::2] == pytest.approx(504, abs=0.02)


def test_plan_extrudes_to_a_valid_solid_on_the_map(heights):
    solid = dsmbuild.extrude(dsmbuild.roof_plan(heights, HOUSE), 0.0)
    assert dsmbuild.validate(solid) == []
    assert solid.xyz.max(axis=0) == pytest.approx([1012, 508, 9], abs=0.02)


def test_outline_beside_the_heights_is_refused(heights):
    with pytest.raises(dsmbuild.InputError, match="no heights inside"):
        dsmbuild.roof_plan(heights, box(0, 0, 5, 5))
