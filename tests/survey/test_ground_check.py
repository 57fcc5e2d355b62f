"""A run stops if most of its sample areas show only roofs."""

from contextlib import nullcontext

import numpy as np
import pytest

from dsmbuild.errors import InputError
from dsmbuild.io.heights.opening import open_heights
from dsmbuild.model import Grid, expand_bounds
from dsmbuild.survey.ground_check import require_ground

ROOFS = (0, 0, 100, 100)
GROUND = (100, 0, 200, 100)


@pytest.fixture(scope="module")
def heights():
    rows, cols = np.indices((100, 200))
    is_roof = (rows % 30 < 10) & (cols % 30 < 10)
    z = np.where(is_roof, 8, np.where(cols < 100, np.nan, 0))
    return open_heights(Grid(z.astype(np.float32), 0.0, 100.0, 1.0))


@pytest.mark.parametrize(
    ("areas", "is_refused"),
    [
        ([], False),
        ([ROOFS], True),
        ([ROOFS, GROUND], False),
        ([ROOFS, GROUND, GROUND], False),
        ([GROUND, ROOFS, ROOFS], True),
        ([ROOFS, ROOFS, GROUND], True),
    ],
)
def test_heights_are_refused_if_most_areas_lack_the_ground(heights, areas, is_refused):
    expectation = pytest.raises(InputError, match="no ground") if is_refused else nullcontext()
    # Each area shrinks a little, so that no two are the same.
    areas = [expand_bounds(area, -number) for number, area in enumerate(areas)]
    with expectation:
        require_ground({area: heights.reader(area) for area in areas}, "heights", "give a DTM")
