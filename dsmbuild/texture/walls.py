"""Choose a plain colour for the walls of a building, which an orthophoto does not show."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import cv2
import numpy as np

from dsmbuild.model import Floats
from dsmbuild.texture.patches import Image, Patch


class WallPaint(NamedTuple):
    """The colour of a `wall`, and that of a typical `roof` above it. Both are sRGB."""

    wall: tuple[int, int, int]
    roof: tuple[int, int, int]


#: Walls get one of few paints, so that a whole town needs few materials.
WALL_PAINTS = {
    "cream": WallPaint(wall=(236, 222, 196), roof=(200, 120, 85)),
    "sand": WallPaint(wall=(220, 200, 170), roof=(155, 85, 65)),
    "brick": WallPaint(wall=(186, 144, 122), roof=(110, 88, 76)),
    "white": WallPaint(wall=(228, 226, 220), roof=(70, 72, 78)),
    "stone": WallPaint(wall=(206, 202, 194), roof=(130, 130, 132)),
    "concrete": WallPaint(wall=(178, 178, 176), roof=(200, 200, 198)),
    "sage": WallPaint(wall=(208, 210, 192), roof=(100, 135, 100)),
}
#: The colour of a roof is judged by at most about this many pixels of each patch.
MAX_ROOF_COLOUR_SAMPLES = 4096


def roof_pixels(patch: Patch, faces: Iterable[Sequence[Floats]]) -> Image:
    """Return some colours (n, 3) from within the faces, each of which is a list of rings."""
    is_roof = np.zeros(patch.rgba.shape[:2], np.uint8)
    for rings in faces:
        cv2.fillPoly(is_roof, [patch.to_pixels(ring).astype(np.int32) for ring in rings], 1)
    colours = patch.rgba[is_roof.view(bool) & patch.has_data]
    return colours[:: len(colours) // MAX_ROOF_COLOUR_SAMPLES + 1, :3].copy()


def choose_paint(colours: Image) -> str:
    """Return the name of the paint whose typical roof looks most like some colours (n, 3)."""
    roofs = [np.median(colours, axis=0), *(paint.roof for paint in WALL_PAINTS.values())]
    # Distances in CIELAB follow what the eye sees.
    (lab,) = cv2.cvtColor(np.array([roofs], np.float32) / 255, cv2.COLOR_RGB2Lab)
    nearest = np.linalg.norm(lab[1:] - lab[0], axis=1).argmin()
    return list(WALL_PAINTS)[nearest]
