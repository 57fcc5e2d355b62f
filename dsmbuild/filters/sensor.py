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
from dsmbuild.model import Floats, Mask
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
#: At most this many windows of either kind are measured, which is ample for a median.
MAX_JITTER_WINDOWS = 8000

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
    z = np.ascontiguousarray(z, np.float32)
    if min(z.shape) < 2 * WALL_PROFILE_REACH:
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
    share_before = walls.steps[:, middle - 1] / walls.steps[:, middle]
    share_after = walls.steps[:, middle + 1] / walls.steps[:, middle]
    is_blurred = np.median(np.minimum(share_before, share_after)) > MIN_BLURRED_STEP_SHARE
    if is_blurred or (not step and _is_smooth(z)):
        return "stereo"

    mixed_share = np.mean(np.maximum(share_before, share_after) > MIN_MIXED_STEP_SHARE)
    is_sharp = mixed_share < np.interp(cell, MIXED_WALL_CELL_WIDTHS, MAX_MIXED_WALL_SHARES)
    if is_sharp and _jitter(z, cell, step) > MIN_MAXIMUM_JITTER:
        return "max"
    return "mean"


def _quantisation_step(z: Floats) -> float:
    """Return the largest of the `QUANTISATION_STEPS` that the heights are multiples of, or 0."""
    heights = z[::3, ::3].ravel()
    for step in QUANTISATION_STEPS:
        multiples = heights / step
        if not (np.abs(multiples - np.rint(multiples)) >= MAX_QUANTISATION_ERROR).any():
            levels = np.unique(heights[~np.isnan(heights)])
            return step if len(levels) >= MIN_QUANTISATION_LEVELS else 0.0
    return 0.0


def _wall_profiles(z: Floats) -> WallProfiles:
    """Return the profiles across all clear walls, along the rows and along the columns."""
    along_rows = _row_profiles(z)
    along_cols = _row_profiles(cv2.transpose(z))
    return WallProfiles(
        steps=np.concatenate([along_rows.steps, along_cols.steps]),
        cosines=np.concatenate([along_rows.cosines, along_cols.cosines]),
    )


def _row_profiles(z: Floats) -> WallProfiles:
    """Return the profiles along the rows that climb a wall from one plateau to another."""
    middle = WALL_PROFILE_REACH
    length = 2 * middle + 1
    steps = z[:, 1:] - z[:, :-1]
    sizes = cv2.patchNaNs(np.abs(steps), float(FAR_HEIGHT))
    largest = cv2.dilate(sizes, np.ones((1, length), np.uint8))
    is_peak = (sizes == largest) & (sizes > MIN_PROFILE_PEAK_STEP) & (sizes < FAR_HEIGHT)
    # A profile needs room on both sides of its peak, and a row above it and below it.
    is_peak[[0, -1]] = False
    is_peak[:, :middle] = False
    is_peak[:, -middle:] = False
    peaks = np.flatnonzero(is_peak)
    # Each profile is a column here, since numpy is slow to reduce many short rows.
    profiles = steps.take(peaks + np.arange(-middle, middle + 1)[:, None])
    profiles *= np.sign(profiles[middle])

    height = profiles[1:-1].sum(axis=0)
    has_plateaus = np.abs(profiles[[0, -1]]).max(axis=0) < MAX_PLATEAU_STEP_SHARE * height
    only_rises = profiles.min(axis=0) > -MAX_PLATEAU_STEP_SHARE * height
    is_wall = has_plateaus & only_rises & (height > MIN_PROFILE_WALL_HEIGHT)
    profiles = profiles.compress(is_wall, axis=1)

    # The rise from row to row, in the two cells of the largest step, gives the wall's direction.
    rows, cols = np.divmod(peaks[is_wall], steps.shape[1])
    step_cols = np.array([cols, cols + 1])
    rises = z[rows + 1, step_cols] - z[rows - 1, step_cols]
    rise_across = np.where(np.isnan(rises), 0, rises).sum(axis=0) / 4
    return WallProfiles(profiles.T, profiles[middle] / np.hypot(profiles[middle], rise_across))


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
    roughness = _window_roughness(z, NARROW_NOISE_WINDOW)
    return bool(2 * np.count_nonzero(roughness > MIN_STEREO_WAVINESS) > len(roughness))


def _window_roughness(z: Floats, size: int) -> Floats:
    """Return the RMS residual in metres of a plane in each square window that has no gap."""
    heights = replace_empty(z, 0).astype(float)
    offsets = np.arange(size) - size // 2
    mean_weights = np.full(size, 1 / size)
    # These arrays are large, so they are changed in place.
    variance = cv2.blur(heights**2, (size, size))
    mean = cv2.blur(heights, (size, size))
    variance -= np.square(mean, out=mean)

    # With these weights, the square of a filtered height is the variance that a slope explains.
    slope_weights = offsets / size / math.sqrt(np.mean(offsets**2))
    for weights in ((slope_weights, mean_weights), (mean_weights, slope_weights)):
        explained = cv2.sepFilter2D(heights, -1, *weights)
        variance -= np.square(explained, out=explained)

    variance = variance[~dilate_mask(np.isnan(z), square(size // 2))]
    # The plane takes three degrees of freedom.
    variance *= size**2 / (size**2 - 3)
    return np.sqrt(np.maximum(variance, 0, out=variance), out=variance)


def _jitter(z: Floats, cell: float, step: float) -> float:
    """Return how far in cells the place of a height scatters, from the extra noise on slopes."""
    # The plane through 3 by 3 cells rises by the mean of their central differences.
    difference = np.array([-1, 0, 1]) / 2
    mean = np.full(3, 1 / 3)
    rises = cv2.magnitude(
        cv2.sepFilter2D(z, -1, difference, mean), cv2.sepFilter2D(z, -1, mean, difference)
    )[1:-1, 1:-1]
    min_slope, max_slope = JITTER_SLOPE_RANGE
    rise, roughness = _small_windows(z, (rises > min_slope * cell) & (rises < max_slope * cell))
    is_planar = roughness < MAX_JITTER_ROUGHNESS * rise + step / 3
    if np.count_nonzero(is_planar) < MIN_SENSOR_SAMPLES:
        return 0.0
    _, level_roughness = _small_windows(z, rises < MAX_JITTER_FREE_SLOPE * cell)
    if not len(level_roughness):
        return 0.0
    noise = math.hypot(np.median(level_roughness), step / math.sqrt(12))
    variance = np.median((roughness[is_planar] ** 2 - noise**2) / rise[is_planar] ** 2)
    return math.sqrt(max(float(variance), 0) * 2 / 3)


def _small_windows(z: Floats, is_chosen: Mask) -> tuple[Floats, Floats]:
    """Fit planes to an even sample of some windows of 3 by 3 cells, except those with a gap.

    `is_chosen` (rows - 2, cols - 2) marks the top left cell of each window.

    Returns
    -------
    rise : (n,) array
        The rise of each plane in metres per cell.
    roughness : (n,) array
        Its RMS residual in metres.
    """
    chosen = np.flatnonzero(is_chosen)
    chosen = chosen[:: len(chosen) // MAX_JITTER_WINDOWS + 1]
    # Each row of `z` is two cells longer than one of `is_chosen`.
    corners = chosen + 2 * (chosen // is_chosen.shape[1])
    down, across = np.divmod(np.arange(9), 3)
    heights = z.take(corners + (down * z.shape[1] + across)[:, None])
    # Relative to the centre, single precision is enough.
    heights = heights - heights[4]
    heights -= heights.mean(axis=0)

    per_row = (heights[down == 2] - heights[down == 0]).mean(axis=0) / 2
    per_col = (heights[across == 2] - heights[across == 0]).mean(axis=0) / 2
    squared_rise = per_row**2 + per_col**2
    # The offsets from the centre have a sum of squares of 6, and 6 degrees of freedom are left.
    variance = (heights**2).sum(axis=0) / 6 - squared_rise
    is_full = ~np.isnan(variance)
    return np.sqrt(squared_rise[is_full]), np.sqrt(np.maximum(variance[is_full], 0))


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
    roughness = _window_roughness(z, size)
    roughness = roughness[roughness > MIN_CALM_ROUGHNESS]
    if not len(roughness):
        return math.inf
    return float(np.quantile(roughness, CALM_WINDOW_SHARE, overwrite_input=True))
