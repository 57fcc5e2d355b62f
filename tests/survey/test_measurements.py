"""The points of a cloud that lie inside an outline."""

import numpy as np
import pytest
import shapely

from dsmbuild.model import Cloud
from dsmbuild.outline import outline_sides
from dsmbuild.survey.measurements import MAX_UNINDEXED_OUTLINE_SIDES, points_inside


@pytest.mark.parametrize("quarter_sides", [2, MAX_UNINDEXED_OUTLINE_SIDES])
def test_points_inside_are_those_that_shapely_finds_with_few_sides_and_many(quarter_sides):
    outline = shapely.Point(5, 5).buffer(5, quarter_sides) - shapely.box(4, 4, 6, 6)
    random = np.random.default_rng(0)
    # On whole half metres, some points lie on the sides of the hole.
    local = random.integers(-2, 23, (500, 3)) / 2
    cloud = Cloud.of(local + np.array([1000, 2000, 0]), random.integers(1, 7, 500))
    local = cloud.xyz - (1000, 2000, 0)
    is_inside = shapely.contains_xy(outline, local[:, 0], local[:, 1])

    inside = points_inside(cloud, outline, outline_sides(outline), (1000.0, 2000.0))
    np.testing.assert_array_equal(inside.xyz, local[is_inside])
    np.testing.assert_array_equal(inside.of_class(2), local[is_inside & (cloud.classes == 2)])
