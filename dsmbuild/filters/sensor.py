"""Estimate from the heights alone how a surface model was made.

Walls tell the sensors apart. Image matching ("stereo") blurs a wall into a ramp, or gives a surface
that is smoother than any lidar. Cell means ("mean") often have one mixed cell halfway up a wall.
Cell maxima ("max") seldom do, and they are noisier on slopes than on level roofs, because the
highest point may lie anywhere in its cell. For image matching, the blur and the noise are measured
as well.
"""

import math
from typing import NamedTuple

import cv2
import numpy as np

from dsmbuild.filters.morphology import FAR_HEIGHT, dilate_mask, replace_empty, square
from dsmbuild.model import Floats
from dsmbuild.sensor import LIDAR_NOISE, Sensor

#: It takes this many profiles, cells or windows to judge a sensor by.
MIN_SENSOR_SAMPLES = 25

#: A profile across a wall has this many cells on either side of its largest step.
WALL_PROFILE_REACH = 4
#: A wall is more than this many metres high.
MIN_PROFILE_WALL_HEIGHT = 2.5
#: Its largest step is over this many metres, however blurred it is.
MIN_PROFILE_PEAK_STEP = 0.5
#: Beside a wall, the heights change from cell to cell by less than this share of its height.
MAX_PLATEAU_STEP_SHARE = 0.1
#: A wall is blurred if the steps on both sides of its largest step are over this share of that.
MIN_BLURRED_STEP_SHARE = 0.2
#: A wall is sharp if its blur is at most this many cells.
MAX_SHARP_WALL_BLUR = 0.55
#: The blur in cells that is assumed where no wall shows.
DEFAULT_WALL_BLUR = 1.0
#: A wall has a mixed cell if one of the steps beside its largest is over this share of that.
MIN_MIXED_STEP_SHARE = 0.15
#: Among cell maxima, less than these shares of the walls have a mixed cell. The share grows with
#: the width of a cell, since a wider mean has more points.
MAX_MIXED_WALL_SHARES = (0.33, 0.5)
#: Those shares hold for cells of these widths in metres.
MIXED_WALL_CELL_WIDTHS = (0.5, 1.0)

#: The highest point of a cell scatters by more than this many cells. Interpolated heights do not.
MIN_MAXIMUM_JITTER = 0.125
#: The jitter is measured in windows with a slope in this range, in metres per metre.
JITTER_SLOPE_RANGE = (0.4, 1.6)
#: Such a window is less rough than this share of its rise per cell, or it holds an edge or a tree.
MAX_JITTER_ROUGHNESS = 0.37
#: The noise without jitter is measured in windows with less slope than this, in metres per metre.
MAX_JITTER_FREE_SLOPE = 0.3

#: Only changes of more than this many metres from cell to cell can make a zigzag.
MIN_ZIGZAG_HEIGHT = 0.1
#: In a surface as smooth as only image matching makes it, less than this share of them zigzag.
MAX_ZIGZAG_SHARE = 0.015
#: More than this share of its bends carry on in the same direction.
MIN_STEADY_BEND_SHARE = 0.47
#: Only bends with a second difference in this range of metres count towards that.
STEADY_BEND_RANGE = (0.03, 0.6)
#: Most of such a surface is over this many metres off a plane. A drawn or averaged one is closer.
MIN_STEREO_WAVINESS = 0.025

#: The heights are tested for being multiples of these many metres. One of them is a foot.
QUANTISATION_STEPS = (1.0, 0.5, 0.3048, 0.25)
#: The test takes this many distinct heights. A few levels, as in a drawn scene, are multiples of
#: anything by chance.
MIN_QUANTISATION_LEVELS = 5
#: A height is a multiple of a step if it is less than this share of the step away from one.
MAX_QUANTISATION_ERROR = 0.01
#: Rounding to a step adds this share of it to the noise.
QUANTISATION_NOISE_SHARE = 0.3

#: The noise of image matching is measured in windows of this many cells along each side.
NARROW_NOISE_WINDOW = 7
#: It is measured again in windows of this many cells, to see how it grows with their size.
WIDE_NOISE_WINDOW = 11
#: Only this calmest share of the windows counts, since all others may hold shapes.
CALM_WINDOW_SHARE = 0.003
#: Water and filled holes may be perfectly level, so a window must be rougher than this in metres.
MIN_CALM_ROUGHNESS = 1e-3
#: The calm windows hold only part of the noise, which is this many times that in a narrow one.
NARROW_WINDOW_NOISE_FACTOR = 3.4
#: The noise is this many times that in a calm wide window.
WIDE_WINDOW_NOISE_FACTOR = 2.35
#: The noise of image matching lies in this range of metres.
STEREO_NOISE_RANGE = (0.06, 0.5)
#: The noise is white if a wide window holds less than this many times as much as a narrow one.
MAX_WHITE_NOISE_RATIO = 1.24
#: White noise is this many times that in a calm narrow window.
WHITE_NOISE_FACTOR = 1.4
#: Other noise is correlated over this many metres.
STEREO_CORRELATION_LENGTH = 1.7
#: Any noise is correlated over at least this many times the blur of the walls.
MIN_CORRELATION_PER_BLUR = 3
#: A surface that is smooth but has sharp walls was filtered hard, as satellite stereo is. Its noise
#: is this many times what shows.
FILTERED_NOISE_FACTOR = 20.0
#: The noise of such a surface lies in this range of metres.
FILTERED_NOISE_RANGE = (0.25, 0.5)
#: The filter spreads that noise over this many metres.
FILTERED_CORRELATION_LENGTH = 3.5


class WallProfiles(NamedTuple):
    """Profiles across walls, each along a row or a column.

    Attributes
    ----------
    steps : (n, 2 * WALL_PROFILE_REACH + 1) array
        The rise from cell to cell in metres. The largest is in the middle, and is positive.
    cosines : (n,) array
        The cosine of the angle between each profile and the normal of its wall.
    """

    steps: Floats
    cosines: Floats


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
    padding = [(0, max(2 * WALL_PROFILE_REACH - size, 0)) for size in z.shape]
    z = np.pad(z, padding, constant_values=np.nan)

    step = _quantisation_step(z)
    rounding_noise = QUANTISATION_NOISE_SHARE * step
    walls = _wall_profiles(z)
    if kind == "auto":
        kind = _sensor_kind(z, walls, cell, step)
    if kind != "stereo":
        return Sensor(kind, noise=math.hypot(LIDAR_NOISE, rounding_noise), step=step)

    blur = _wall_blur(walls) if len(walls.steps) else DEFAULT_WALL_BLUR
    is_blurred = blur > MAX_SHARP_WALL_BLUR
    is_filtered = not is_blurred and _is_smooth(z)
    noise, correlation = _stereo_noise(z, is_filtered=is_filtered)
    return Sensor(
        kind,
        noise=math.hypot(noise, rounding_noise),
        correlation=max(correlation, MIN_CORRELATION_PER_BLUR * blur * cell),
        blur=blur * cell,
        step=step,
    )


def _sensor_kind(z: Floats, walls: WallProfiles, cell: float, step: float) -> str:
    """Return "mean", "max" or "stereo", by the rules at the top of this module."""
    if len(walls.steps) < MIN_SENSOR_SAMPLES:
        return "mean"
    middle = WALL_PROFILE_REACH
    side_shares = walls.steps[:, [middle - 1, middle + 1]] / walls.steps[:, [middle]]
    is_blurred = np.median(side_shares.min(axis=1)) > MIN_BLURRED_STEP_SHARE
    if is_blurred or (not step and _is_smooth(z)):
        return "stereo"

    mixed_share = np.mean(side_shares.max(axis=1) > MIN_MIXED_STEP_SHARE)
    is_sharp = mixed_share < np.interp(cell, MIXED_WALL_CELL_WIDTHS, MAX_MIXED_WALL_SHARES)
    if is_sharp and _jitter(z, cell, step) > MIN_MAXIMUM_JITTER:
        return "max"
    return "mean"


def _quantisation_step(z: Floats) -> float:
    """Return the largest of the `QUANTISATION_STEPS` that the heights are multiples of, or 0."""
    levels = np.unique(z[::3, ::3])
    levels = levels[~np.isnan(levels)]
    if len(levels) < MIN_QUANTISATION_LEVELS:
        return 0.0
    for step in QUANTISATION_STEPS:
        multiples = levels / step
        if np.abs(multiples - np.rint(multiples)).max() < MAX_QUANTISATION_ERROR:
            return step
    return 0.0


def _wall_profiles(z: Floats) -> WallProfiles:
    """Return the profiles across all clear walls, along the rows and along the columns."""
    along_rows = _row_profiles(z)
    along_cols = _row_profiles(z.T)
    return WallProfiles(
        steps=np.concatenate([along_rows.steps, along_cols.steps]),
        cosines=np.concatenate([along_rows.cosines, along_cols.cosines]),
    )


def _row_profiles(z: Floats) -> WallProfiles:
    """Return the profiles along the rows that climb a wall from one plateau to another."""
    middle = WALL_PROFILE_REACH
    length = 2 * middle + 1
    steps = np.diff(z, axis=1)
    sizes = replace_empty(np.abs(steps), FAR_HEIGHT)
    largest = cv2.dilate(sizes, np.ones((1, length), np.uint8))
    is_peak = (sizes == largest) & (sizes > MIN_PROFILE_PEAK_STEP) & (sizes < FAR_HEIGHT)
    # A profile needs room on both sides of its peak, and a row above it and below it.
    rows, first_cols = np.nonzero(is_peak[1:-1, middle:-middle])
    rows = rows[:, None] + 1
    first_cols = first_cols[:, None]
    profiles = steps[rows, first_cols + np.arange(length)]
    profiles *= np.sign(profiles[:, [middle]])

    height = profiles[:, 1:-1].sum(axis=1)
    has_plateaus = np.abs(profiles[:, [0, -1]]).max(axis=1) < MAX_PLATEAU_STEP_SHARE * height
    only_rises = profiles.min(axis=1) > -MAX_PLATEAU_STEP_SHARE * height
    is_wall = has_plateaus & only_rises & (height > MIN_PROFILE_WALL_HEIGHT)

    # The rise from row to row, in the two cells of the largest step, gives the wall's direction.
    step_cols = first_cols + middle + np.arange(2)
    rise_across = np.nan_to_num(z[rows + 1, step_cols] - z[rows - 1, step_cols]).mean(axis=1) / 2
    cosines = profiles[:, middle] / np.hypot(profiles[:, middle], rise_across)
    return WallProfiles(profiles[is_wall], cosines[is_wall])


def _wall_blur(walls: WallProfiles) -> float:
    """Return the standard deviation in cells of the Gaussian that makes walls this steep."""
    plateau_rise = (walls.steps[:, 0] + walls.steps[:, -1]) / 2
    steps = walls.steps - plateau_rise[:, None]
    height = steps.sum(axis=1)
    sigmas = height * walls.cosines / steps[:, WALL_PROFILE_REACH] / math.sqrt(2 * math.pi)
    # A step between two cells is itself a mean, over a cell and wherever the wall lies in that.
    # Each of the two adds a variance of 1/12.
    return math.sqrt(max(float(np.median(sigmas)) ** 2 - 1 / 6, 0))


def _is_smooth(z: Floats) -> bool:
    """Return whether the surface lacks the cell-by-cell roughness that lidar has in trees."""
    return _has_few_zigzags(z) and _has_steady_bends(z) and _is_wavy(z)


def _has_few_zigzags(z: Floats) -> bool:
    """Return whether three large changes in a row seldom go up, down and up, or the reverse."""
    rises = np.diff(z[::2], axis=1)
    is_large = np.abs(rises) > MIN_ZIGZAG_HEIGHT
    runs = is_large[:, :-2] & is_large[:, 1:-1] & is_large[:, 2:]
    turns = (rises[:, 1:] > 0) != (rises[:, :-1] > 0)
    zigzags = runs & turns[:, 1:] & turns[:, :-1]
    return bool(np.count_nonzero(zigzags) < MAX_ZIGZAG_SHARE * np.count_nonzero(runs))


def _has_steady_bends(z: Floats) -> bool:
    """Return whether enough bends are followed by one in the same direction."""
    bends = np.diff(z[::2, ::2], 2, axis=1)
    sizes = np.maximum(np.abs(bends[:, 1:]), np.abs(bends[:, :-1]))
    min_size, max_size = STEADY_BEND_RANGE
    products = (bends[:, 1:] * bends[:, :-1])[(sizes > min_size) & (sizes < max_size)]
    if len(products) < MIN_SENSOR_SAMPLES:
        return False
    return bool(np.mean(products > 0) > MIN_STEADY_BEND_SHARE)


def _is_wavy(z: Floats) -> bool:
    """Return whether most windows are further off a plane than in a drawn or averaged surface."""
    _, roughness = _plane_fits(z, NARROW_NOISE_WINDOW)
    roughness = roughness[roughness < np.inf]
    return bool(2 * np.count_nonzero(roughness > MIN_STEREO_WAVINESS) > len(roughness))


def _plane_fits(z: Floats, size: int) -> tuple[Floats, Floats]:
    """Fit a plane to the window of `size` by `size` cells around each cell.

    Returns
    -------
    rise : (rows, cols) array
        The rise of the plane in metres per cell.
    roughness : (rows, cols) array
        The RMS residual in metres. It is infinite for a window with an empty cell.
    """
    heights = np.nan_to_num(z.astype(float))
    offsets = np.arange(size) - size // 2
    mean_weights = np.full(size, 1 / size)
    covariance_xz = cv2.sepFilter2D(heights, -1, offsets / size, mean_weights)
    covariance_yz = cv2.sepFilter2D(heights, -1, mean_weights, offsets / size)
    offset_variance = float(np.mean(offsets**2))

    variance = cv2.blur(heights**2, (size, size)) - cv2.blur(heights, (size, size)) ** 2
    explained = (covariance_xz**2 + covariance_yz**2) / offset_variance
    # The plane takes three degrees of freedom.
    roughness = np.sqrt((variance - explained).clip(0) * size**2 / (size**2 - 3))
    has_gap = dilate_mask(np.isnan(z), square(size // 2))
    return np.sqrt(explained / offset_variance), np.where(has_gap, np.inf, roughness)


def _jitter(z: Floats, cell: float, step: float) -> float:
    """Return how far in cells the place of a height scatters, from the extra noise on slopes."""
    rise, roughness = _plane_fits(z, 3)
    min_slope, max_slope = JITTER_SLOPE_RANGE
    is_planar = roughness < MAX_JITTER_ROUGHNESS * rise + step / 3
    is_sloped = is_planar & (rise > min_slope * cell) & (rise < max_slope * cell)
    is_level = (rise < MAX_JITTER_FREE_SLOPE * cell) & (roughness < np.inf)
    if np.count_nonzero(is_sloped) < MIN_SENSOR_SAMPLES or not is_level.any():
        return 0.0
    noise = np.hypot(np.median(roughness[is_level]), step / math.sqrt(12))
    variance = np.median((roughness[is_sloped] ** 2 - noise**2) / rise[is_sloped] ** 2)
    return math.sqrt(max(float(variance), 0) * 2 / 3)


def _stereo_noise(z: Floats, *, is_filtered: bool) -> tuple[float, float]:
    """Return the noise of image matching and its correlation length, both in metres."""
    narrow = _calm_roughness(z, NARROW_NOISE_WINDOW)
    wide = _calm_roughness(z, WIDE_NOISE_WINDOW)
    if math.isinf(narrow):
        noise = 0.0
    elif wide < MAX_WHITE_NOISE_RATIO * narrow:
        return float(np.clip(WHITE_NOISE_FACTOR * narrow, *STEREO_NOISE_RANGE)), 0.0
    else:
        # Shapes only ever add to an estimate, so the lower of the two is the better.
        noise = min(NARROW_WINDOW_NOISE_FACTOR * narrow, WIDE_WINDOW_NOISE_FACTOR * wide)

    if is_filtered:
        noise = float(np.clip(FILTERED_NOISE_FACTOR * noise, *FILTERED_NOISE_RANGE))
        return noise, FILTERED_CORRELATION_LENGTH
    return float(np.clip(noise, *STEREO_NOISE_RANGE)), STEREO_CORRELATION_LENGTH


def _calm_roughness(z: Floats, size: int) -> float:
    """Return the roughness in metres of the calmest windows of a size, or infinity without any."""
    _, roughness = _plane_fits(z, size)
    roughness = roughness[(roughness > MIN_CALM_ROUGHNESS) & (roughness < np.inf)]
    if not len(roughness):
        return math.inf
    return float(np.quantile(roughness, CALM_WINDOW_SHARE))
