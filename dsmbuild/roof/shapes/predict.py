"""Predict what a sensor records of a roof of blocks, and fit the roof's parameters to the heights.

A sensor sees each wall and each crease as a soft transition. A soft wall is a smooth step, and a
soft crease is the integral of that step. Both have a closed form, so the prediction for a sample
and its derivatives need no image of the roof.

`blocks.py` explains blocks, their faces, and the *slots* that hold their parameters. A *sample* is
one measured height, and `samples.py` gathers those.

The *state* of a sample is what the blocks so far give there: a height, a gradient, and a variance
from the walls nearby. `_add_blocks` computes it, `_compare_sample` turns it into a residual and a
misfit, and `fit_values` minimises the sum of the misfits by Levenberg and Marquardt's method.
These kernels share a file because a kernel may call no kernel of another file.
"""

import math
from typing import NamedTuple

import numpy as np

from dsmbuild.jit import kernel, subkernel
from dsmbuild.model import Floats, Ints
from dsmbuild.sensor import Optics

#: The residuals follow Student's t distribution with this many degrees of freedom, because of
#: chimneys and branches.
STUDENT_DEGREES_OF_FREEDOM = 5
#: A transition ends this many standard deviations from its wall or its crease.
TRANSITION_DEVIATIONS = 3.0
#: A crease is soft over at least this many metres of height, even between parallel planes.
MIN_CREASE_SOFTNESS = 0.02
#: A block that covers less than this share of a sample is skipped there.
MIN_BLOCK_COVER = 1e-4
#: A wall adds to the variance of a sample as if it were at most this many metres high.
MAX_VARIANCE_WALL_HEIGHT = 30.0
#: A smaller derivative of a sample's height is left out of the normal equations, to save time.
MIN_HEIGHT_DERIVATIVE = 1e-3
#: The fit ends when a step changes the misfit by less than this.
MIN_BLOCK_FIT_GAIN = 0.15
#: In one step no parameter changes by more than this many metres, or metres per metre.
MAX_BLOCK_FIT_STEP = 1.0
#: The diagonal of the normal equations is raised by this share in an ordinary step.
LIGHT_FIT_DAMPING = 0.01
#: It is raised by this share after a step that failed. If the next one fails too, the fit ends.
HEAVY_FIT_DAMPING = 1.0
#: This is added to the diagonal as well, so that a parameter which no sample shows stays as it is.
FIT_DIAGONAL_FLOOR = 1.0
#: This marks a block that does not show at a sample, in the place of its share there.
BLOCK_NOT_SHOWN = -1.0

# The columns of the samples. The first three are the measured point, in metres.
SAMPLE_X = 0
SAMPLE_Y = 1
SAMPLE_Z = 2
#: The share of an independent measurement that the sample is worth.
SAMPLE_WEIGHT = 3
#: 1 if the sample shows a tree, so that the roof is at most as high, and otherwise 0.
SAMPLE_IS_HIDDEN = 4
#: The share of the sample's height that comes from inside the outline.
SAMPLE_COVER = 5
#: The height in metres beyond the outline, which the rest comes from.
SAMPLE_OUTSIDE_Z = 6
#: The variance in m² from the sensor's noise.
SAMPLE_NOISE_VARIANCE = 7
#: The variance in m² from the wall along the outline.
SAMPLE_OUTLINE_VARIANCE = 8
SAMPLE_COLUMN_COUNT = 9

# The columns of the states: the height of the roof, its gradient, and the variance in m² of the
# heights across the walls at the sample.
STATE_HEIGHT = 0
STATE_EAST = 1
STATE_NORTH = 2
STATE_WALL_VARIANCE = 3
STATE_COLUMN_COUNT = 4

# The columns of `PackedRoof.blocks`.
BLOCK_SIGN = 0
BLOCK_FIRST_WALL = 1
BLOCK_FIRST_SLOPE = 2
BLOCK_END = 3

# The columns of `PackedRoof.lines`.
FACE_NORMAL_EAST = 0
FACE_NORMAL_NORTH = 1
FACE_LINE_OFFSET = 2

# The columns of `PackedRoof.slots`.
FACE_VALUE_SLOT = 0
FACE_PITCH_SLOT = 1


class PackedRoof(NamedTuple):
    """A roof of blocks as arrays, with its faces numbered as in `BlockRoof.faces`.

    Attributes
    ----------
    blocks : (b, 4) int array
        The sign of each block, its first wall, its first slope, and the end of its faces.
    lines : (f, 3) array
        The unit normal and the offset of each face.
    slots : (f, 2) int array
        The slot of a wall's shift or a slope's height, and the slot of a slope's pitch.
    """

    blocks: Ints
    lines: Floats
    slots: Ints


def student_misfit(residuals: Floats | float, variances: Floats | float) -> Floats:
    """Return how much less likely each residual is than a residual of 0, as a natural logarithm."""
    freedom = STUDENT_DEGREES_OF_FREEDOM
    return (freedom + 1) / 2 * np.log1p(residuals**2 / (freedom * variances))


def level_states(count: int, height: float) -> Floats:
    """Return the states (count, 4) of samples on level ground, before any block is added."""
    states = np.zeros((count, STATE_COLUMN_COUNT))
    states[:, STATE_HEIGHT] = height
    return states


@subkernel
def _smooth_step(t: float) -> tuple[float, float, float]:
    """Return the integral, the value and the derivative of a step that rises from t = -1 to 1."""
    if t <= -1:
        return 0.0, 0.0, 0.0
    if t >= 1:
        return t, 1.0, 0.0
    # The derivative is the triweight kernel, which is close to a Gaussian but has ends.
    t2 = t * t
    derivative = 35 / 32 * (1 - t2) ** 3
    value = 0.5 + 35 / 32 * t * (1 - t2 * (1 - t2 * (3 / 5 - t2 / 7)))
    integral = t / 2 + 35 / 256 + 35 / 32 * t2 * (1 / 2 - t2 * (1 / 4 - t2 * (1 / 10 - t2 / 56)))
    return integral, value, derivative


@subkernel
def _soft_excess(rise: float, east: float, north: float, width: float) -> tuple[float, float]:
    """Return `max(rise, 0)` after a blur of `width` metres, and its derivative by the rise.

    `rise` is the height of one plane above another, and `east, north` is its gradient.
    """
    steepness = math.sqrt(east * east + north * north)
    softness = TRANSITION_DEVIATIONS * width * steepness + MIN_CREASE_SOFTNESS
    integral, share, _ = _smooth_step(rise / softness)
    return softness * integral, share


@subkernel
def _line_distance(lines: Floats, face: int, x: float, y: float) -> float:
    """Return the signed distance of a point from the line of a face."""
    along_normal = lines[face, FACE_NORMAL_EAST] * x + lines[face, FACE_NORMAL_NORTH] * y
    return along_normal - lines[face, FACE_LINE_OFFSET]


@subkernel
def _add_blocks(
    x: float,
    y: float,
    state: Floats,
    roof: PackedRoof,
    values: Floats,
    optics: Optics,
    terms: Floats,
    takeovers: Floats,
) -> tuple[float, float, float, float]:
    """Add the blocks of a roof to the state (4,) of the sample at `x, y`, and return the new state.

    Each block takes three steps. They stay in one kernel because this is the innermost loop of the
    search, and handing the arrays to a kernel for each step makes it three times as slow.

    The last two arguments are filled in for the chain rule.

    Parameters
    ----------
    terms : (f,) array
        For each face, the derivative of the height after its block by the face's shift or height.
    takeovers : (b,) array
        For each block, the share of the earlier height that it replaces, or `BLOCK_NOT_SHOWN`.
        The `terms` of a block that does not show are meaningless.
    """
    blocks, lines, slots = roof
    height = state[STATE_HEIGHT]
    east, north = state[STATE_EAST], state[STATE_NORTH]
    wall_variance = state[STATE_WALL_VARIANCE]
    sharpness = 1 / (TRANSITION_DEVIATIONS * optics.wall_width)
    for block in range(len(blocks)):
        sign = blocks[block, BLOCK_SIGN]
        first_wall = blocks[block, BLOCK_FIRST_WALL]
        first_slope = blocks[block, BLOCK_FIRST_SLOPE]
        end = blocks[block, BLOCK_END]
        takeovers[block] = BLOCK_NOT_SHOWN

        # 1. The cover is the share of the sample that lies within all of the soft walls. The
        # sensor widens whatever is high, so a raised block grows and a cut shrinks.
        cover = 1.0
        for wall in range(first_wall, first_slope):
            shift = values[slots[wall, FACE_VALUE_SLOT]]
            depth = _line_distance(lines, wall, x, y) + shift + sign * optics.dilation
            _, inside, derivative = _smooth_step(depth * sharpness)
            cover *= inside
            if cover < MIN_BLOCK_COVER:
                break
            terms[wall] = derivative * sharpness / inside
        if cover < MIN_BLOCK_COVER:
            continue

        # 2. The top is the soft minimum of the slopes. Each slope's term is its share in that.
        # It is built up by min(top, z) = top - max(top - z, 0), with a soft maximum. The first
        # slope has nothing to compete with, so its whole drop counts and the top becomes its own.
        top = top_east = top_north = 0.0
        for slope in range(first_slope, end):
            eave_height = values[slots[slope, FACE_VALUE_SLOT]]
            pitch = values[slots[slope, FACE_PITCH_SLOT]]
            run = _line_distance(lines, slope, x, y)
            slope_height = eave_height + pitch * run + abs(pitch) * optics.dilation
            east_change = pitch * lines[slope, FACE_NORMAL_EAST] - top_east
            north_change = pitch * lines[slope, FACE_NORMAL_NORTH] - top_north
            drop = top - slope_height
            share = 1.0
            if slope > first_slope:
                drop, share = _soft_excess(drop, east_change, north_change, optics.ridge_width)
            for earlier in range(first_slope, slope):
                terms[earlier] *= 1 - share
            terms[slope] = share
            top -= drop
            top_east += share * east_change
            top_north += share * north_change

        # 3. Within its cover, the block takes over where its top is beyond the earlier roof. A
        # raised block meets that roof in a valley, and a cut meets it in a ridge.
        width = optics.valley_width if sign > 0 else optics.ridge_width
        east_change, north_change = top_east - east, top_north - north
        excess, share = _soft_excess(sign * (top - height), east_change, north_change, width)
        if excess == 0:
            continue
        height_change = sign * cover * excess
        takeover = cover * share
        for wall in range(first_wall, first_slope):
            terms[wall] *= height_change
        for slope in range(first_slope, end):
            terms[slope] *= takeover
        takeovers[block] = takeover

        height += height_change
        east += takeover * east_change
        north += takeover * north_change
        wall_variance *= 1 - takeover
        wall_variance += cover * (1 - cover) * min(excess, MAX_VARIANCE_WALL_HEIGHT) ** 2
    return height, east, north, wall_variance


@subkernel
def _compare_sample(
    samples: Floats, i: int, state: tuple[float, float, float, float], optics: Optics
) -> tuple[float, float, float]:
    """Return the residual of sample `i`, the variance of that residual, and its misfit.

    The residual is the measured height minus the predicted one. The misfit is its negative log
    likelihood, relative to that of a level roof which fits perfectly.
    """
    height, east, north, wall_variance = state
    # A sample on the outline mixes the roof with what lies outside, so the prediction does too.
    rise_outside = samples[i, SAMPLE_OUTSIDE_Z] - height
    mixed_in = (1 - samples[i, SAMPLE_COVER]) * rise_outside
    residual = samples[i, SAMPLE_Z] - height - mixed_in
    if samples[i, SAMPLE_IS_HIDDEN] > 0:
        # Any roof below a tree fits it.
        residual = min(residual, 0.0)

    outline_variance = samples[i, SAMPLE_OUTLINE_VARIANCE]
    if residual * rise_outside < 0:
        # A wall that is out of place cannot take a cell further than to the roof's own height.
        outline_variance = min(outline_variance, mixed_in**2)
    level_variance = samples[i, SAMPLE_NOISE_VARIANCE] + outline_variance
    slope_variance = optics.jitter**2 * (east * east + north * north)
    variance = level_variance + optics.wall_variance * wall_variance + slope_variance

    # The misfit is log(variance / level_variance) / 2 + `student_misfit`, under one logarithm. The
    # first term keeps a roof from hiding its residuals behind walls that raise the variance.
    student_base = 1 + residual * residual / (STUDENT_DEGREES_OF_FREEDOM * variance)
    squared_odds = variance / level_variance * student_base ** (STUDENT_DEGREES_OF_FREEDOM + 1)
    misfit = samples[i, SAMPLE_WEIGHT] * math.log(squared_odds) / 2
    return residual, variance, misfit


@subkernel
def _normal_equations(
    samples: Floats,
    states: Floats,
    roof: PackedRoof,
    values: Floats,
    optics: Optics,
    equations: Floats,
) -> float:
    """Fill in the reweighted normal equations (v, v + 1) at some values, and return the misfit.

    The last column of the equations is their right-hand side.
    """
    equations[:] = 0
    terms = np.zeros(len(roof.lines))
    takeovers = np.zeros(len(roof.blocks))
    # A sample depends on few parameters, so its row of the Jacobian is kept as a short list.
    slots = np.zeros(2 * len(roof.lines), np.int64)
    derivatives = np.zeros(2 * len(roof.lines))
    total_misfit = 0.0
    for i in range(len(samples)):
        x, y = samples[i, SAMPLE_X], samples[i, SAMPLE_Y]
        state = _add_blocks(x, y, states[i], roof, values, optics, terms, takeovers)
        residual, variance, misfit = _compare_sample(samples, i, state, optics)
        total_misfit += misfit
        if residual == 0:
            continue

        # By the chain rule, a face counts for the share of its block that later blocks leave.
        count = 0
        remaining = samples[i, SAMPLE_COVER]
        for block in range(len(roof.blocks) - 1, -1, -1):
            if takeovers[block] == BLOCK_NOT_SHOWN:
                continue
            for face in range(roof.blocks[block, BLOCK_FIRST_WALL], roof.blocks[block, BLOCK_END]):
                derivative = remaining * terms[face]
                if abs(derivative) < MIN_HEIGHT_DERIVATIVE:
                    continue
                slots[count] = roof.slots[face, FACE_VALUE_SLOT]
                derivatives[count] = derivative
                count += 1
                is_pitched = roof.slots[face, FACE_PITCH_SLOT] != 0
                if is_pitched:
                    run = _line_distance(roof.lines, face, x, y)
                    slots[count] = roof.slots[face, FACE_PITCH_SLOT]
                    derivatives[count] = derivative * (run + optics.dilation)
                    count += 1
            remaining *= 1 - takeovers[block]

        # With this weight, least squares has the same gradient as Student's misfit at a fixed
        # variance. A large residual gets little weight.
        freedom = STUDENT_DEGREES_OF_FREEDOM
        robust_weight = (freedom + 1) / (freedom * variance + residual * residual)
        for j in range(count):
            weighted = samples[i, SAMPLE_WEIGHT] * robust_weight * derivatives[j]
            equations[slots[j], -1] += weighted * residual
            for k in range(count):
                equations[slots[j], slots[k]] += weighted * derivatives[k]
    return total_misfit


@subkernel
def _solve_damped(equations: Floats, free: Ints, damping: float) -> Floats:
    """Return the step of each free parameter, from the damped normal equations (v, v + 1)."""
    count = len(free)
    system = np.zeros((count, count + 1))
    for row in range(count):
        for col in range(count):
            system[row, col] = equations[free[row], free[col]]
        system[row, row] = system[row, row] * (1 + damping) + FIT_DIAGONAL_FLOOR
        system[row, count] = equations[free[row], -1]

    # The system is positive definite, so Gaussian elimination needs no pivoting.
    for pivot in range(count):
        for row in range(pivot + 1, count):
            factor = system[row, pivot] / system[pivot, pivot]
            if factor != 0:
                for col in range(pivot, count + 1):
                    system[row, col] -= factor * system[pivot, col]

    solution = np.zeros(count)
    for row in range(count - 1, -1, -1):
        remainder = system[row, count]
        for col in range(row + 1, count):
            remainder -= system[row, col] * solution[col]
        solution[row] = remainder / system[row, row]
    return solution


@kernel
def fit_values(
    samples: Floats,
    states: Floats,
    arrays: tuple[Ints, Floats, Ints],
    start: Floats,
    free: Ints,
    widths: tuple[float, ...],
    steps: int,
    hopeless: float,
) -> tuple[Floats, float]:
    """Fit the parameters of a roof to some samples, by Levenberg and Marquardt's method.

    Parameters
    ----------
    samples : (n, 9) array
        The samples, with the ``SAMPLE_`` columns.
    states : (n, 4) array
        The states that the blocks are added to, with the ``STATE_`` columns.
    arrays : tuple
        The fields of a `PackedRoof`. numba takes in a plain tuple faster than a named one.
    start : (v,) array
        The initial value in each slot.
    free : int array
        The slots whose values may change.
    widths : tuple
        The fields of the sensor's `Optics`, also as a plain tuple.
    steps : int
        The largest number of steps.
    hopeless : float
        The fit is given up if the misfit is still above this after one step.

    Returns
    -------
    values : (v,) array
        The fitted value in each slot.
    misfit : float
        The misfit of all samples at those values.
    """
    roof = PackedRoof(*arrays)
    optics = Optics(*widths)
    values = start.copy()
    trial_values = start.copy()
    equations = np.zeros((len(start), len(start) + 1))
    trial_equations = np.zeros((len(start), len(start) + 1))
    misfit = _normal_equations(samples, states, roof, values, optics, equations)
    damping = LIGHT_FIT_DAMPING
    for step in range(steps):
        if step > 0 and misfit > hopeless:
            break
        changes = _solve_damped(equations, free, damping)
        for j in range(len(free)):
            change = min(max(changes[j], -MAX_BLOCK_FIT_STEP), MAX_BLOCK_FIT_STEP)
            trial_values[free[j]] = values[free[j]] + change
        trial_misfit = _normal_equations(
            samples, states, roof, trial_values, optics, trial_equations
        )

        gain = misfit - trial_misfit
        if gain > 0:
            values, trial_values = trial_values, values
            equations, trial_equations = trial_equations, equations
            misfit -= gain
        has_failed_twice = gain < 0 and damping == HEAVY_FIT_DAMPING
        if abs(gain) < MIN_BLOCK_FIT_GAIN or has_failed_twice:
            break
        damping = LIGHT_FIT_DAMPING if gain > 0 else HEAVY_FIT_DAMPING
    return values, misfit


@kernel
def predict_samples(
    samples: Floats,
    states: Floats,
    arrays: tuple[Ints, Floats, Ints],
    values: Floats,
    widths: tuple[float, ...],
) -> tuple[Floats, Floats, Ints, Floats]:
    """Predict what the sensor records of a roof. The arguments are as for `fit_values`.

    Returns
    -------
    new_states : (n, 4) array
        The state of each sample after the blocks are added.
    comparisons : (n, 3) array
        The residual of each sample, the variance of that residual, and its misfit.
    top_faces : (n,) int array
        The slope that shows most in each sample, or -1 if none does.
    influence : (f,) array
        How much each face matters. For a slope this is the number of samples on it, and for a
        wall its area, counted in samples times metres.
    """
    roof = PackedRoof(*arrays)
    optics = Optics(*widths)
    terms = np.zeros(len(roof.lines))
    takeovers = np.zeros(len(roof.blocks))
    new_states = np.empty((len(samples), STATE_COLUMN_COUNT))
    comparisons = np.empty((len(samples), 3))
    top_faces = np.full(len(samples), -1)
    influence = np.zeros(len(roof.lines))
    for i in range(len(samples)):
        x, y = samples[i, SAMPLE_X], samples[i, SAMPLE_Y]
        state = _add_blocks(x, y, states[i], roof, values, optics, terms, takeovers)
        for col, value in enumerate(state):
            new_states[i, col] = value
        for col, value in enumerate(_compare_sample(samples, i, state, optics)):
            comparisons[i, col] = value

        remaining = 1.0
        largest_share = 0.0
        for block in range(len(roof.blocks) - 1, -1, -1):
            if takeovers[block] == BLOCK_NOT_SHOWN:
                continue
            for face in range(roof.blocks[block, BLOCK_FIRST_WALL], roof.blocks[block, BLOCK_END]):
                derivative = remaining * terms[face]
                influence[face] += abs(derivative)
                is_slope = face >= roof.blocks[block, BLOCK_FIRST_SLOPE]
                if is_slope and derivative > largest_share:
                    top_faces[i] = face
                    largest_share = derivative
            remaining *= 1 - takeovers[block]
    return new_states, comparisons, top_faces, influence
