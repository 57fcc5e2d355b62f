"""Estimate from the heights alone how a surface model was made."""

import math

import cv2
import numpy as np

from dsmbuild.filters.morphology import FAR_HEIGHT, replace_empty, square
from dsmbuild.model import Floats
from dsmbuild.sensor import LIDAR_NOISE, Sensor

#: A profile across a wall has this many cells on either side of its largest step.
PROFILE_REACH = 4
#: A wall is at least this many metres high. Beside it, the heights change by less than this share
#: of that from cell to cell.
WALL_HEIGHT = 2.5
PLATEAU_SLOPE = 0.1
#: It takes this many profiles, cells or windows to judge by.
FEWEST_SAMPLES = 25
#: A wall is blurred if the steps on both sides of its largest are this share of that.
BLURRED_SHARE = 0.2
#: A wall is sharp if its blur is under this many cells.
SHARP_BLUR = 0.55
#: A cell on a wall is mixed if one of those steps is this share. Among cell maxima fewer than
#: these shares of the walls have one, at these cell widths, since a wider mean has more points.
MIXED_SHARE = 0.15
MOST_MIXED = (0.33, 0.5)
MIXED_CELLS = (0.5, 1.0)
#: The highest point of a cell scatters by at least this many cells. Interpolated heights do not.
LEAST_JITTER = 0.125
#: A surface is as smooth as only image matching makes it if less than this share of its changes
#: over this many metres zigzag, and if more than this share of its bends carry on.
ZIGZAG_SHARE = 0.015
ZIGZAG_HEIGHT = 0.1
STEADY_SHARE = 0.47
#: Most of it is then this many metres off a plane. A drawn or an averaged surface is closer.
LEAST_WAVINESS = 0.025
#: The heights are tested for being multiples of these many metres. One of them is a foot.
STEPS = (1.0, 0.5, 0.3048, 0.25)
#: Rounding to a step adds this share of it to the noise.
ROUNDING_NOISE = 0.3
#: The noise is measured in this calmest share of the windows of each of these widths in cells. Those
#: hold only part of the noise, which is this many times as large, and within these metres.
CALM_SHARE = 0.003
NOISE_WINDOWS = {7: 3.4, 11: 2.35}
BLURRED_NOISE = (0.06, 0.5)
#: The noise is white if the wider window holds less than this many times as much of it. It is then
#: this many times that in the narrower.
WHITE_RATIO = 1.24
WHITE_FACTOR = 1.4
#: Otherwise it is alike over this many metres.
BLURRED_CORRELATION = 1.7
#: A surface that is smooth but has sharp walls was filtered hard, as satellite stereo is. That
#: hides much more of its noise, and spreads it further.
FILTERED_FACTOR = 20.0
FILTERED_NOISE = (0.25, 0.5)
FILTERED_CORRELATION = 3.5


def estimate_sensor(z: Floats, cell: float, *, kind: str = "auto") -> Sensor:
    """Estimate how a surface model was made.

    Parameters
    ----------
    z : (rows, cols) array
        Heights in metres, with NaN in the empty cells. They should show some buildings.
    cell : float
        The width of a cell in metres.
    kind : {"auto", "mean", "max", "stereo"}
        The kind of sensor, if that is known. The other figures are then estimated for it.

    Returns
    -------
    Sensor
        Heights with too few walls to judge by are taken for cell means.

    Examples
    --------
    >>> from scipy.ndimage import gaussian_filter
    >>> z = np.zeros((80, 80))
    >>> z[20:60, 20:60] = 8
    >>> sensor = estimate_sensor(gaussian_filter(z, 1), 0.5)
    >>> sensor.kind, round(sensor.blur, 1)
    ('stereo', 0.5)
    """
    z = np.asarray(z, np.float32)
    z = np.pad(
        z, [(0, max(2 * PROFILE_REACH - size, 0)) for size in z.shape], constant_values=np.nan
    )
    step = _step_of(z)
    walls = np.concatenate([_wall_profiles(z), _wall_profiles(z.T)])
    if kind == "auto":
        kind = _kind_of(z, walls, cell, step)
    if kind != "stereo":
        return Sensor(kind, math.hypot(LIDAR_NOISE, ROUNDING_NOISE * step), step=step)
    blur = _blur_of(walls) if len(walls) else 1.0
    noise, correlation = _correlated_noise(z, is_blurred=blur > SHARP_BLUR or not _is_smooth(z))
    return Sensor(
        kind,
        math.hypot(noise, ROUNDING_NOISE * step),
        max(correlation, 3 * blur * cell),
        blur * cell,
        step,
    )


def _kind_of(z: Floats, walls: Floats, cell: float, step: float) -> str:
    if len(walls) < FEWEST_SAMPLES:
        return "mean"
    beside = walls[:, [PROFILE_REACH - 1, PROFILE_REACH + 1]] / walls[:, [PROFILE_REACH]]
    if np.median(beside.min(axis=1)) > BLURRED_SHARE or (not step and _is_smooth(z)):
        return "stereo"
    is_sharp = np.mean(beside.max(axis=1) > MIXED_SHARE) < np.interp(cell, MIXED_CELLS, MOST_MIXED)
    return "max" if is_sharp and _jitter_of(z, cell, step) > LEAST_JITTER else "mean"


def _step_of(z: Floats) -> float:
    """Return the largest of the `STEPS` that the heights are multiples of, or 0."""
    values = np.unique(z[::3, ::3])
    values = values[~np.isnan(values)]
    # A few levels, as in a drawn scene, are multiples of anything by chance.
    for step in STEPS if len(values) >= 5 else ():
        if np.abs(values / step - np.rint(values / step)).max() < 0.01:
            return step
    return 0.0


def _wall_profiles(z: Floats) -> Floats:
    """Return the steps along the rows across each wall, upwards and with the largest in the middle.

    A last column has the cosine of the angle between the row and the wall's normal.
    """
    steps = np.diff(z, axis=1)
    sizes = replace_empty(np.abs(steps), FAR_HEIGHT)
    largest = cv2.dilate(sizes, np.ones((1, 2 * PROFILE_REACH + 1), np.uint8))
    is_peak = (sizes == largest) & (sizes > WALL_HEIGHT / 5) & (sizes < FAR_HEIGHT)
    rows, cols = np.nonzero(is_peak[1:-1, PROFILE_REACH:-PROFILE_REACH])
    rows += 1
    profiles = steps[rows[:, None], cols[:, None] + np.arange(2 * PROFILE_REACH + 1)]
    profiles *= np.sign(profiles[:, [PROFILE_REACH]])
    height = profiles[:, 1:-1].sum(axis=1)
    is_clear = np.abs(profiles[:, [0, -1]]).max(axis=1) < PLATEAU_SLOPE * height
    is_clear &= (profiles.min(axis=1) > -PLATEAU_SLOPE * height) & (height > WALL_HEIGHT)

    pairs = cols[:, None] + PROFILE_REACH + np.arange(2)
    across = (
        np.nan_to_num(z[rows[:, None] + 1, pairs] - z[rows[:, None] - 1, pairs]).mean(axis=1) / 2
    )
    cosine = profiles[:, PROFILE_REACH] / np.hypot(profiles[:, PROFILE_REACH], across)
    return np.column_stack([profiles, cosine])[is_clear]


def _blur_of(walls: Floats) -> float:
    """Return the standard deviation in cells of the Gaussian that gives the walls' steepest slope."""
    steps, cosine = walls[:, :-1], walls[:, -1]
    slope = (steps[:, 0] + steps[:, -1]) / 2
    height = (steps - slope[:, None]).sum(axis=1)
    widths = height * cosine / (steps[:, PROFILE_REACH] - slope) / math.sqrt(2 * math.pi)
    # A step between two cells is itself a mean, over a cell and wherever the wall lies in that.
    return math.sqrt(max(float(np.median(widths)) ** 2 - 1 / 6, 0))


def _is_smooth(z: Floats) -> bool:
    """Return whether the surface lacks the cell-by-cell roughness that lidar has in trees."""
    rises = np.diff(z[::2], axis=1)
    is_large = np.abs(rises) > ZIGZAG_HEIGHT
    runs = is_large[:, :-2] & is_large[:, 1:-1] & is_large[:, 2:]
    turns = (rises[:, 1:] > 0) != (rises[:, :-1] > 0)
    zigzags = runs & turns[:, 1:] & turns[:, :-1]
    if np.count_nonzero(zigzags) >= ZIGZAG_SHARE * np.count_nonzero(runs):
        return False
    bends = np.diff(z[::2, ::2], 2, axis=1)
    sizes = np.maximum(np.abs(bends[:, 1:]), np.abs(bends[:, :-1]))
    products = (bends[:, 1:] * bends[:, :-1])[(sizes > 0.03) & (sizes < 0.6)]
    if len(products) < FEWEST_SAMPLES or np.mean(products > 0) <= STEADY_SHARE:
        return False
    roughness = _plane_fits(z, min(NOISE_WINDOWS))[1]
    roughness = roughness[roughness < np.inf]
    return bool(2 * np.count_nonzero(roughness > LEAST_WAVINESS) > len(roughness))


def _plane_fits(z: Floats, size: int) -> tuple[Floats, Floats]:
    """Return the rise per cell of the plane through each window, and the RMS distance to it.

    The latter is infinite for a window with an empty cell.
    """
    heights = np.nan_to_num(z.astype(float))
    offsets = np.arange(size) - size // 2
    mean = np.full(size, 1 / size)
    across = cv2.sepFilter2D(heights, -1, offsets / size, mean)
    down = cv2.sepFilter2D(heights, -1, mean, offsets / size)
    spread = float(np.mean(offsets**2))
    tilt = (across**2 + down**2) / spread
    variance = cv2.blur(heights**2, (size, size)) - cv2.blur(heights, (size, size)) ** 2 - tilt
    roughness = np.sqrt(variance.clip(0) * size**2 / (size**2 - 3))
    has_gap = cv2.dilate(np.isnan(z).view(np.uint8), square(size // 2)).view(bool)
    return np.sqrt(tilt / spread), np.where(has_gap, np.inf, roughness)


def _jitter_of(z: Floats, cell: float, step: float) -> float:
    """Return how far in cells the place of a height scatters, from the extra noise on slopes."""
    rise, roughness = _plane_fits(z, 3)
    is_sloped = (rise > 0.4 * cell) & (rise < 1.6 * cell) & (roughness < 0.37 * rise + step / 3)
    is_level = (rise < 0.3 * cell) & (roughness < np.inf)
    if np.count_nonzero(is_sloped) < FEWEST_SAMPLES or not is_level.any():
        return 0.0
    noise = np.hypot(np.median(roughness[is_level]), step / math.sqrt(12))
    variance = np.median((roughness[is_sloped] ** 2 - noise**2) / rise[is_sloped] ** 2)
    return math.sqrt(max(float(variance), 0) * 2 / 3)


def _correlated_noise(z: Floats, *, is_blurred: bool) -> tuple[float, float]:
    """Return the noise of image matching and the distance over which it is alike, in metres."""
    calm = {}
    for size in NOISE_WINDOWS:
        roughness = _plane_fits(z, size)[1]
        # Water and filled holes may be perfectly level.
        roughness = roughness[(roughness > 1e-3) & (roughness < np.inf)]
        calm[size] = float(np.quantile(roughness, CALM_SHARE)) if len(roughness) else math.inf
    narrow, wide = calm.values()
    if wide < WHITE_RATIO * narrow < math.inf:
        return float(np.clip(WHITE_FACTOR * narrow, *BLURRED_NOISE)), 0.0
    # Shapes only ever add to an estimate.
    noise = (
        min(factor * calm[size] for size, factor in NOISE_WINDOWS.items())
        if narrow < math.inf
        else 0.0
    )
    if is_blurred:
        return float(np.clip(noise, *BLURRED_NOISE)), BLURRED_CORRELATION
    return float(np.clip(FILTERED_FACTOR * noise, *FILTERED_NOISE)), FILTERED_CORRELATION
