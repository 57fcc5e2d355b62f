"""Tell from their bounding boxes which footprints can be built.

`boxes` is an (n, 4) array with the left, bottom, right and top of each footprint, or a row of NaN
for one without a position. Workers need this module, and none of the slow readers beside it.
"""

import numpy as np

from dsmbuild.model import Floats, Mask
from dsmbuild.outline import MAX_FOOTPRINT_SPAN


def is_buildable(boxes: Floats) -> Mask:
    """Return which footprints need heights. One that is too large or nowhere is skipped."""
    width, depth = (boxes[:, 2:] - boxes[:, :2]).T
    return np.hypot(width, depth) <= MAX_FOOTPRINT_SPAN


def buildable_boxes(boxes: Floats) -> Floats:
    """Return the boxes of the footprints that need heights."""
    return boxes[is_buildable(boxes)]
