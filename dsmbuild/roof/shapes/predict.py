"""Predict what a sensor records of a roof of blocks, and fit the roof's parameters to the heights.

A sensor sees each wall and each crease as a soft transition. A soft wall is a smooth step, and a
soft crease is the integral of that step. Both have a closed form, so the prediction for a sample
and its derivatives need no image of the roof.

`blocks.py` explains blocks, their faces, and the *slots* that hold their parameters. A *sample* is
one measured height, and `samples.py` gathers those.

The *state* of a sample is what the blocks so far give there: a height, a gradient, and a variance
from the walls nearby. `_add_blocks` computes the states, `_compare_samples` turns them into
residuals, and `fit_values` minimises their misfit by Levenberg and Marquardt's method.

Every table has one column for each sample, and every innermost loop runs along its rows, so that
the processor treats several samples at once. The samples are in the order of the raster's cells, so
a small block touches only a short *span* of them, and its loops are confined to that. These kernels
share a file because a kernel may call no kernel of another file.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dsmbuild.jit import kernel, subkernel
from dsmbuild.model import Floats, Floats1D, Floats2D, Ints, Ints2D
from dsmbuild.sensor import Optics

#: The residuals follow Student's t distribution with this many degrees of freedom, because of
#: chimneys and branches.
STUDENT_DEGREES_OF_FREEDOM = 5
#: The squared density of that distribution falls with this power.
STUDENT_POWER = STUDENT_DEGREES_OF_FREEDOM + 1
#: A transition ends this many standard deviations from its wall or its crease.
TRANSITION_DEVIATIONS = 3.0
#: A crease is soft over at least this many metres of height, even between parallel planes.
MIN_CREASE_SOFTNESS = 0.02
#: A block that covers less than this share of a sample does not show there.
MIN_BLOCK_COVER = 1e-4
#: A wall adds to the variance of a sample as if it were at most this many metres high.
MAX_VARIANCE_WALL_HEIGHT = 30.0
#: A smaller derivative of a sample's height counts as 0, which keeps the Jacobian sparse.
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
#: With these limits on its misfit, a fit is never given up.
NEVER_HOPELESS = (math.inf, math.inf)
#: The odds of the samples are multiplied up to this, far below an overflow, and share a logarithm.
MAX_ODDS_PRODUCT = 1e100

# The rows of the samples. The first three are the measured point, in metres.
SAMPLE_X = 0
SAMPLE_Y = 1
SAMPLE_Z = 2
#: 1 if the sample shows a tree, so that the roof is at most as high, and otherwise 0.
SAMPLE_IS_HIDDEN = 3
#: The share of the sample's height that comes from inside the outline.
SAMPLE_COVER = 4
#: The height in metres beyond the outline, which the rest comes from.
SAMPLE_OUTSIDE_Z = 5
#: The variance in m² from the sensor's noise.
SAMPLE_NOISE_VARIANCE = 6
#: The variance in m² from the wall along the outline.
SAMPLE_OUTLINE_VARIANCE = 7
SAMPLE_ROW_COUNT = 8

# The rows of the states: the height of the roof, its gradient, and the variance in m² of the
# heights across the walls at the sample.
STATE_HEIGHT = 0
STATE_EAST = 1
STATE_NORTH = 2
STATE_WALL_VARIANCE = 3
STATE_ROW_COUNT = 4

# The rows of the comparisons: the measured height minus the predicted one, the variance of that
# residual, and its misfit. Within the kernels, the last row holds the squared odds instead.
COMPARED_RESIDUAL = 0
COMPARED_VARIANCE = 1
COMPARED_MISFIT = 2
COMPARED_ROW_COUNT = 3

# The columns of the table of blocks. Each block's walls and slopes are rows of the table of faces.
BLOCK_SIGN = 0
BLOCK_FIRST_WALL = 1
BLOCK_FIRST_SLOPE = 2
BLOCK_END = 3

# The columns of the table of faces, which are the fields of a `BlockFace`.
FACE_NORMAL_EAST = 0
FACE_NORMAL_NORTH = 1
FACE_LINE_OFFSET = 2
FACE_VALUE_SLOT = 3
FACE_PITCH_SLOT = 4

#: The first sample of a span, and the one after its last. Unsigned indices need no test for a
#: negative value, which would keep a loop from treating several samples at once.
Spans = NDArray[np.uint32]


class _Prediction(NamedTuple):
    """What a roof gives at the samples, and the steps on the way, which the chain rule needs.

    Attributes
    ----------
    states : (4, n) array
        The states after all blocks, with the ``STATE_`` rows.
    comparisons : (3, n) array
        How the samples differ from those, with the ``COMPARED_`` rows.
    spans : (b, 2) int array
        The span of each block. The next three arrays are meaningless beyond it.
    terms : (f, n) array
        For a wall, the derivative by its shift of the logarithm of its block's cover. For a slope,
        its share in the minimum of itself and the earlier slopes of its block.
    rises : (b, n) array
        How many metres each block adds to the height.
    takeovers : (b, n) array
        The share of the earlier height that each block replaces.
    tops : (3, n) array
        Room for the height and the gradient of one block's top.
    """

    states: Floats
    comparisons: Floats
    spans: Spans
    terms: Floats
    rises: Floats
    takeovers: Floats
    tops: Floats


def student_misfit(residuals: Floats | float, variances: Floats | float) -> Floats:
    """Return how much less likely each residual is than a residual of 0, as a natural logarithm."""
    freedom = STUDENT_DEGREES_OF_FREEDOM
    return (freedom + 1) / 2 * np.log1p(residuals**2 / (freedom * variances))


def level_states(count: int, height: float) -> Floats:
    """Return the states (4, count) of samples on level ground, before any block is added."""
    states = np.zeros((STATE_ROW_COUNT, count))
    states[STATE_HEIGHT] = height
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
    derivative = 35 / 32 * (1 - t2) * (1 - t2) * (1 - t2)
    value = 0.5 + t * (35 / 32 - t2 * (35 / 32 - t2 * (21 / 32 - 5 / 32 * t2)))
    even_part = 35 / 256 + t2 * (35 / 64 - t2 * (35 / 128 - t2 * (7 / 64 - 5 / 256 * t2)))
    return t / 2 + even_part, value, derivative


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
def _read_face(faces: Floats, face: int) -> tuple[float, float, float, int, int]:
    """Return the fields of a `BlockFace` from the table of faces."""
    return (
        faces[face, FACE_NORMAL_EAST],
        faces[face, FACE_NORMAL_NORTH],
        faces[face, FACE_LINE_OFFSET],
        int(faces[face, FACE_VALUE_SLOT]),
        int(faces[face, FACE_PITCH_SLOT]),
    )


@subkernel
def _empty_prediction(sample_count: int, block_count: int, face_count: int) -> _Prediction:
    """Return room for the prediction of a roof."""
    return _Prediction(
        np.empty((STATE_ROW_COUNT, sample_count)),
        np.empty((COMPARED_ROW_COUNT, sample_count)),
        np.empty((block_count, 2), np.uint32),
        np.empty((face_count, sample_count)),
        np.empty((block_count, sample_count)),
        np.empty((block_count, sample_count)),
        np.empty((STATE_WALL_VARIANCE, sample_count)),
    )


@subkernel
def _find_spans(
    samples: Floats, blocks: Ints, faces: Floats, values: Floats, optics: Optics, spans: Spans
) -> None:
    """Fill in the `spans` (b, 2): from the first sample that no wall keeps out to the last."""
    for block in range(len(blocks)):
        reach = TRANSITION_DEVIATIONS * optics.wall_width
        reach += blocks[block, BLOCK_SIGN] * optics.dilation
        first = 0
        last = samples.shape[1] - 1
        previous_length = -1
        while last - first != previous_length:
            previous_length = last - first
            for wall in range(blocks[block, BLOCK_FIRST_WALL], blocks[block, BLOCK_FIRST_SLOPE]):
                east, north, offset, slot, _ = _read_face(faces, wall)
                limit = offset - values[slot] - reach
                while first <= last:
                    if east * samples[SAMPLE_X, first] + north * samples[SAMPLE_Y, first] > limit:
                        break
                    first += 1
                while first <= last:
                    if east * samples[SAMPLE_X, last] + north * samples[SAMPLE_Y, last] > limit:
                        break
                    last -= 1
        spans[block, 0] = first
        spans[block, 1] = last + 1


@subkernel
def _add_blocks(
    samples: Floats,
    earlier_states: Floats,
    blocks: Ints,
    faces: Floats,
    values: Floats,
    optics: Optics,
    prediction: _Prediction,
) -> None:
    """Add the blocks of a roof to some states (4, n), and fill in the prediction.

    The `spans` of the prediction must be filled in already, and its `comparisons` are left out.
    """
    states, _, spans, terms, rises, takeovers, tops = prediction
    for row in range(STATE_ROW_COUNT):
        for i in range(samples.shape[1]):
            states[row, i] = earlier_states[row, i]

    sharpness = 1 / (TRANSITION_DEVIATIONS * optics.wall_width)
    for block in range(len(blocks)):
        sign = blocks[block, BLOCK_SIGN]
        first_slope = blocks[block, BLOCK_FIRST_SLOPE]
        first, stop = spans[block, 0], spans[block, 1]

        # 1. The cover is the share of a sample that lies within all of the soft walls. It is kept
        # in `takeovers`. The sensor widens what is high, so a raised block grows and a cut shrinks.
        for i in range(first, stop):
            takeovers[block, i] = 1.0
        for wall in range(blocks[block, BLOCK_FIRST_WALL], first_slope):
            east, north, offset, slot, _ = _read_face(faces, wall)
            offset -= values[slot] + sign * optics.dilation
            for i in range(first, stop):
                depth = east * samples[SAMPLE_X, i] + north * samples[SAMPLE_Y, i] - offset
                _, inside, derivative = _smooth_step(depth * sharpness)
                takeovers[block, i] *= inside
                terms[wall, i] = derivative * sharpness / max(inside, MIN_BLOCK_COVER)

        # 2. The top is the soft minimum of the slopes. It starts as the first slope, and is built
        # up by min(top, z) = top - max(top - z, 0), with a soft maximum.
        for slope in range(first_slope, blocks[block, BLOCK_END]):
            east, north, offset, slot, pitch_slot = _read_face(faces, slope)
            pitch = values[pitch_slot]
            a, b = pitch * east, pitch * north
            c = values[slot] - pitch * offset + abs(pitch) * optics.dilation
            if slope == first_slope:
                for i in range(first, stop):
                    tops[STATE_HEIGHT, i] = a * samples[SAMPLE_X, i] + b * samples[SAMPLE_Y, i] + c
                    tops[STATE_EAST, i] = a
                    tops[STATE_NORTH, i] = b
                    terms[slope, i] = 1.0
                continue
            for i in range(first, stop):
                z = a * samples[SAMPLE_X, i] + b * samples[SAMPLE_Y, i] + c
                east_change = a - tops[STATE_EAST, i]
                north_change = b - tops[STATE_NORTH, i]
                drop, share = _soft_excess(
                    tops[STATE_HEIGHT, i] - z, east_change, north_change, optics.ridge_width
                )
                tops[STATE_HEIGHT, i] -= drop
                tops[STATE_EAST, i] += share * east_change
                tops[STATE_NORTH, i] += share * north_change
                terms[slope, i] = share

        # 3. Within its cover, the block takes over where its top is beyond the earlier roof. A
        # raised block meets that roof in a valley, and a cut meets it in a ridge.
        width = optics.valley_width if sign > 0 else optics.ridge_width
        for i in range(first, stop):
            cover = takeovers[block, i] * (takeovers[block, i] >= MIN_BLOCK_COVER)
            beyond = sign * (tops[STATE_HEIGHT, i] - states[STATE_HEIGHT, i])
            east_change = tops[STATE_EAST, i] - states[STATE_EAST, i]
            north_change = tops[STATE_NORTH, i] - states[STATE_NORTH, i]
            excess, share = _soft_excess(beyond, east_change, north_change, width)
            takeover = cover * share
            rise = sign * cover * excess
            wall_height = min(excess, MAX_VARIANCE_WALL_HEIGHT)
            kept_variance = states[STATE_WALL_VARIANCE, i] * (1 - takeover)
            states[STATE_HEIGHT, i] += rise
            states[STATE_EAST, i] += takeover * east_change
            states[STATE_NORTH, i] += takeover * north_change
            states[STATE_WALL_VARIANCE, i] = kept_variance + cover * (1 - cover) * wall_height**2
            takeovers[block, i] = takeover
            rises[block, i] = rise


@subkernel
def _compare_samples(samples: Floats, states: Floats, optics: Optics, comparisons: Floats) -> float:
    """Fill in the `comparisons` (3, n) of the samples with their states, and return the misfit.

    The misfit of a sample is its negative log likelihood, relative to that of a level roof which
    fits perfectly. The sum that is returned takes the samples to be independent.
    """
    for i in range(samples.shape[1]):
        # A sample on the outline mixes the roof with what lies outside, so the prediction does too.
        rise_outside = samples[SAMPLE_OUTSIDE_Z, i] - states[STATE_HEIGHT, i]
        mixed_in = (1 - samples[SAMPLE_COVER, i]) * rise_outside
        residual = samples[SAMPLE_Z, i] - states[STATE_HEIGHT, i] - mixed_in
        if samples[SAMPLE_IS_HIDDEN, i] > 0:
            # Any roof below a tree fits it.
            residual = min(residual, 0.0)

        outline_variance = samples[SAMPLE_OUTLINE_VARIANCE, i]
        if residual * rise_outside < 0:
            # A wall that is out of place cannot take a cell further than to the roof's own height.
            outline_variance = min(outline_variance, mixed_in**2)
        level_variance = samples[SAMPLE_NOISE_VARIANCE, i] + outline_variance
        wall_variance = optics.wall_variance * states[STATE_WALL_VARIANCE, i]
        squared_pitch = states[STATE_EAST, i] ** 2 + states[STATE_NORTH, i] ** 2
        variance = level_variance + wall_variance + optics.jitter**2 * squared_pitch

        # The misfit is log(variance / level_variance) / 2 + `student_misfit`, under one logarithm.
        # The first term keeps a roof from hiding its residuals behind walls that add variance.
        student_base = 1 + residual * residual / (STUDENT_DEGREES_OF_FREEDOM * variance)
        comparisons[COMPARED_RESIDUAL, i] = residual
        comparisons[COMPARED_VARIANCE, i] = variance
        comparisons[COMPARED_MISFIT, i] = variance / level_variance * student_base**STUDENT_POWER

    logarithm = 0.0
    product = 1.0
    for i in range(samples.shape[1]):
        product *= comparisons[COMPARED_MISFIT, i]
        if product > MAX_ODDS_PRODUCT:
            logarithm += math.log(product)
            product = 1.0
    return (logarithm + math.log(product)) / 2


@subkernel
def _apply_chain_rule(blocks: Ints, prediction: _Prediction) -> None:
    """Turn the `terms` into the derivatives of the final heights by each shift or eave height."""
    _, _, spans, terms, rises, takeovers, _ = prediction
    # A block counts for the share of the height that later blocks leave. So does a slope within it.
    remaining = np.empty(terms.shape[1])
    for i in range(len(remaining)):
        remaining[i] = 1.0
    for block in range(len(blocks) - 1, -1, -1):
        first_slope = blocks[block, BLOCK_FIRST_SLOPE]
        first, stop = spans[block, 0], spans[block, 1]
        for wall in range(blocks[block, BLOCK_FIRST_WALL], first_slope):
            for i in range(first, stop):
                terms[wall, i] *= remaining[i] * rises[block, i]
        for i in range(first, stop):
            takeovers[block, i] *= remaining[i]
            remaining[i] -= takeovers[block, i]
        for slope in range(blocks[block, BLOCK_END] - 1, first_slope - 1, -1):
            for i in range(first, stop):
                terms[slope, i] *= takeovers[block, i]
                takeovers[block, i] -= terms[slope, i]


@subkernel
def _linearise(
    samples: Floats,
    blocks: Ints,
    faces: Floats,
    unknowns: Ints,
    dilation: float,
    prediction: _Prediction,
    jacobian: Floats,
) -> None:
    """Fill the `jacobian` (u + 1, n) with a weighted row for each unknown, and then the residuals.

    `unknowns` (v,) has the row of each slot, or -1 if its value is fixed.
    """
    _, comparisons, spans, terms, _, _, _ = prediction
    residual_row = len(jacobian) - 1
    scales = np.empty(samples.shape[1])
    for i in range(len(scales)):
        # With this weight, least squares has the same gradient as Student's misfit at a fixed
        # variance. A large residual gets little weight, and a sample under a tree none.
        residual = comparisons[COMPARED_RESIDUAL, i]
        spread = STUDENT_DEGREES_OF_FREEDOM * comparisons[COMPARED_VARIANCE, i] + residual**2
        root_weight = math.sqrt(STUDENT_POWER / spread) * (residual != 0)
        scales[i] = root_weight
        jacobian[residual_row, i] = root_weight * residual
    for row in range(residual_row):
        for i in range(len(scales)):
            jacobian[row, i] = 0.0

    for block in range(len(blocks)):
        first, stop = spans[block, 0], spans[block, 1]
        for face in range(blocks[block, BLOCK_FIRST_WALL], blocks[block, BLOCK_END]):
            east, north, offset, slot, pitch_slot = _read_face(faces, face)
            for i in range(first, stop):
                derivative = terms[face, i] * samples[SAMPLE_COVER, i]
                terms[face, i] = derivative * scales[i] * (abs(derivative) >= MIN_HEIGHT_DERIVATIVE)
            row = unknowns[slot]
            if row >= 0:
                for i in range(first, stop):
                    jacobian[row, i] += terms[face, i]
            row = unknowns[pitch_slot]
            if row >= 0:
                for i in range(first, stop):
                    run = east * samples[SAMPLE_X, i] + north * samples[SAMPLE_Y, i] - offset
                    jacobian[row, i] += terms[face, i] * (run + dilation)


@subkernel
def _normal_equations(jacobian: Floats, weight: float, equations: Floats) -> None:
    """Fill the upper triangle of the `equations` (u, u + 1), with the right-hand side last."""
    row_count, sample_count = jacobian.shape
    # Most rows are 0 but for a short span, and only the overlap of two spans adds to a product.
    spans = np.empty((row_count, 2), np.uint32)
    for row in range(row_count):
        first = 0
        stop = sample_count
        while first < stop and jacobian[row, first] == 0:
            first += 1
        while first < stop and jacobian[row, stop - 1] == 0:
            stop -= 1
        spans[row, 0] = first
        spans[row, 1] = stop

    for row in range(row_count - 1):
        # Four products at a time do not wait for each other. The last may repeat the residuals.
        for col in range(row, row_count, 4):
            col_1 = min(col + 1, row_count - 1)
            col_2 = min(col + 2, row_count - 1)
            col_3 = min(col + 3, row_count - 1)
            earliest = min(spans[col, 0], spans[col_1, 0], spans[col_2, 0], spans[col_3, 0])
            latest = max(spans[col, 1], spans[col_1, 1], spans[col_2, 1], spans[col_3, 1])
            sum_0 = sum_1 = sum_2 = sum_3 = 0.0
            for i in range(max(spans[row, 0], earliest), min(spans[row, 1], latest)):
                sum_0 += jacobian[row, i] * jacobian[col, i]
                sum_1 += jacobian[row, i] * jacobian[col_1, i]
                sum_2 += jacobian[row, i] * jacobian[col_2, i]
                sum_3 += jacobian[row, i] * jacobian[col_3, i]
            equations[row, col] = weight * sum_0
            equations[row, col_1] = weight * sum_1
            equations[row, col_2] = weight * sum_2
            equations[row, col_3] = weight * sum_3


@subkernel
def _solve_damped(equations: Floats, damping: float, changes: Floats) -> None:
    """Fill in the `changes` (u,) that solve the damped normal equations (u, u + 1)."""
    count = len(equations)
    system = np.empty((count, count + 1))
    for row in range(count):
        for col in range(row, count + 1):
            system[row, col] = equations[row, col]
        system[row, row] = system[row, row] * (1 + damping) + FIT_DIAGONAL_FLOOR

    # The system is symmetric and positive definite, so Gaussian elimination needs only its upper
    # triangle, and no pivoting.
    for pivot in range(count):
        for row in range(pivot + 1, count):
            factor = system[pivot, row] / system[pivot, pivot]
            if factor != 0:
                for col in range(row, count + 1):
                    system[row, col] -= factor * system[pivot, col]

    for row in range(count - 1, -1, -1):
        remainder = system[row, count]
        for col in range(row + 1, count):
            remainder -= system[row, col] * changes[col]
        changes[row] = remainder / system[row, row]


@subkernel
def _number_unknowns(faces: Floats, slot_count: int, first_free: int) -> tuple[Ints, int]:
    """Number the slots from `first_free` on that some face names, and give -1 to the others."""
    unknowns = np.empty(slot_count, np.int64)
    for slot in range(slot_count):
        unknowns[slot] = -1
    count = 0
    for face in range(len(faces)):
        for column in range(FACE_VALUE_SLOT, FACE_PITCH_SLOT + 1):
            slot = int(faces[face, column])
            if slot >= first_free and unknowns[slot] < 0:
                unknowns[slot] = count
                count += 1
    return unknowns, count


@kernel
def fit_values(
    samples: Floats2D,
    states: Floats2D,
    blocks: Ints2D,
    faces: Floats2D,
    start: Floats1D,
    first_free: int,
    optics: Optics,
    weight: float,
    steps: int,
    hopeless: tuple[float, float],
) -> tuple[Floats, float]:
    """Fit the parameters of a roof to some samples, by Levenberg and Marquardt's method.

    Parameters
    ----------
    samples : (8, n) array
        The samples, with the ``SAMPLE_`` rows.
    states : (4, n) array
        The states that the blocks are added to, with the ``STATE_`` rows.
    blocks : (b, 4) int array
        The blocks, with the ``BLOCK_`` columns.
    faces : (f, 5) array
        Their faces, with the ``FACE_`` columns.
    start : (v,) array
        The initial value in each slot.
    first_free : int
        The values in the slots before this one are fixed.
    optics : Optics
        How the sensor softens a roof.
    weight : float
        The share of an independent measurement that each sample is worth.
    steps : int
        The largest number of steps.
    hopeless : tuple
        The fit is given up if the misfit is above the first of these two at the start, or above the
        second after a step.

    Returns
    -------
    values : (v,) array
        The fitted value in each slot.
    misfit : float
        The misfit of all samples at those values.
    """
    prediction = _empty_prediction(samples.shape[1], len(blocks), len(faces))
    unknowns, count = _number_unknowns(faces, len(start), first_free)
    jacobian = np.empty((count + 1, samples.shape[1]))
    equations = np.empty((count, count + 1))
    changes = np.empty(count)

    values = start.copy()
    trial_values = start.copy()
    misfit = math.inf
    damping = LIGHT_FIT_DAMPING
    # The first trial is the start itself.
    for step in range(steps + 1):
        _find_spans(samples, blocks, faces, trial_values, optics, prediction.spans)
        _add_blocks(samples, states, blocks, faces, trial_values, optics, prediction)
        trial_misfit = _compare_samples(samples, prediction.states, optics, prediction.comparisons)
        gain = misfit - weight * trial_misfit
        if gain > 0:
            values, trial_values = trial_values, values
            misfit = weight * trial_misfit
        has_failed_twice = gain < 0 and damping == HEAVY_FIT_DAMPING
        is_hopeless = misfit > hopeless[min(step, 1)]
        if abs(gain) < MIN_BLOCK_FIT_GAIN or has_failed_twice or is_hopeless or step == steps:
            break

        if gain > 0 or step == 0:
            _apply_chain_rule(blocks, prediction)
            _linearise(samples, blocks, faces, unknowns, optics.dilation, prediction, jacobian)
            _normal_equations(jacobian, weight, equations)
        damping = LIGHT_FIT_DAMPING if gain > 0 else HEAVY_FIT_DAMPING
        _solve_damped(equations, damping, changes)
        for slot in range(len(values)):
            if unknowns[slot] >= 0:
                change = min(max(changes[unknowns[slot]], -MAX_BLOCK_FIT_STEP), MAX_BLOCK_FIT_STEP)
                trial_values[slot] = values[slot] + change
    return values, misfit


@kernel
def predict_samples(
    samples: Floats2D,
    states: Floats2D,
    blocks: Ints2D,
    faces: Floats2D,
    values: Floats1D,
    optics: Optics,
    weight: float,
) -> tuple[Floats, Floats, Ints, Floats]:
    """Predict what the sensor records of a roof. The arguments are as for `fit_values`.

    Returns
    -------
    new_states : (4, n) array
        The state of each sample after the blocks are added.
    comparisons : (3, n) array
        The residual of each sample, the variance of that residual, and its misfit.
    top_faces : (n,) int array
        The slope that shows most in each sample, or -1 if none does.
    influence : (f,) array
        How much each face matters. For a slope this is the number of samples on it, and for a
        wall its area, counted in samples times metres.
    """
    sample_count = samples.shape[1]
    prediction = _empty_prediction(sample_count, len(blocks), len(faces))
    new_states, comparisons, spans, terms, _, _, _ = prediction
    _find_spans(samples, blocks, faces, values, optics, spans)
    _add_blocks(samples, states, blocks, faces, values, optics, prediction)
    _compare_samples(samples, new_states, optics, comparisons)
    _apply_chain_rule(blocks, prediction)

    top_faces = np.empty(sample_count, np.int64)
    largest_shares = np.empty(sample_count)
    for i in range(sample_count):
        comparisons[COMPARED_MISFIT, i] = weight * math.log(comparisons[COMPARED_MISFIT, i]) / 2
        top_faces[i] = -1
        largest_shares[i] = 0.0

    influence = np.empty(len(faces))
    for block in range(len(blocks) - 1, -1, -1):
        for face in range(blocks[block, BLOCK_FIRST_WALL], blocks[block, BLOCK_END]):
            is_slope = face >= blocks[block, BLOCK_FIRST_SLOPE]
            total = 0.0
            for i in range(spans[block, 0], spans[block, 1]):
                total += abs(terms[face, i])
                if is_slope and terms[face, i] > largest_shares[i]:
                    top_faces[i] = face
                    largest_shares[i] = terms[face, i]
            influence[face] = total
    return new_states, comparisons, top_faces, influence
