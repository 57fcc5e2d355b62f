"""The attributes that follow from a solid."""

import numpy as np
import pytest
from shapely import box

from dsmbuild.reconstruction.attributes import measure_shape
from dsmbuild.reconstruction.fallbacks import flat_block


@pytest.mark.parametrize("count", [1, 2, 11, 300])
def test_percentiles_of_the_roof_agree_with_numpy(count):
    block = flat_block(box(0, 0, 4, 4), 0.0, 5.0, ["2.2"])
    heights = np.append(np.random.default_rng(count).uniform(3, 9, count), np.nan)
    attributes = measure_shape([block], heights)
    expected = np.nanpercentile(heights, [50, 70]).round(3).tolist()
    assert [attributes["h_roof_50p"], attributes["h_roof_70p"]] == expected
