"""Predict what a sensor records of a roof of blocks, and fit the roof's parameters to the heights.

A sensor sees each wall and each crease as a soft transition. Both have a closed form, so a cell's
prediction and its derivatives need no image of the roof.
"""

import math
from typing import NamedTuple

import numpy as np

from dsmbuild.jit import kernel
from dsmbuild.model import Floats, Ints
from dsmbuild.sensor import Optics

#: The residuals follow Student's t distribution with this many degrees of freedom, because of
#: chimneys and branches.
DEGREES_OF_FREEDOM = 5
#: The transition has its ends this many standard deviations from a wall or a crease.
REACH = 3.0
#: The fit ends when a step lowers the cost by less than this.
LEAST_GAIN = 0.15
#: In one step no parameter changes by more than this many metres, or metres per metre.
LONGEST_STEP = 1.0

# The columns of the samples.
X, Y, Z, WEIGHT, CEILING, COVER, BEYOND, VARIANCE, RIM_VARIANCE = range(9)
# The columns of a state: the roof's height at a sample, its gradient, and the variance of its walls.
HEIGHT, EAST, NORTH, SPREAD = range(4)


class PackedRoof(NamedTuple):
    """A roof of blocks as arrays.

    Attributes
    ----------
    blocks : (b, 4) int array
        The sign of each block, its first row, the first row of its slopes, and the end of its rows.
    lines : (r, 3) array
        A unit normal and an offset for each wall and each slope.
    slots : (r, 2) int array
        Where the parameters hold the shift of a wall, or the height and the pitch of a slope.
    """

    blocks: Ints
    lines: Floats
    slots: Ints


def misfit_of(residuals: Floats | float, variances: Floats | float) -> Floats:
    """Return how much less likely some residuals are than none, as natural logarithms."""
    return (DEGREES_OF_FREEDOM + 1) / 2 * np.log1p(residuals**2 / (DEGREES_OF_FREEDOM * variances))


@kernel
def _step(t: float) -> tuple[float, float, float]:
    """Return the integral, the value and the derivative of a smooth step from -1 to 1."""
    if t <= -1:
        return 0.0, 0.0, 0.0
    if t >= 1:
        return t, 1.0, 0.0
    # The derivative is the triweight kernel, which is close to a Gaussian and has ends.
    s = t * t
    integral = t / 2 + 35 / 256 + 35 / 32 * s * (1 / 2 - s * (1 / 4 - s * (1 / 10 - s / 56)))
    value = 0.5 + 35 / 32 * t * (1 - s * (1 - s * (3 / 5 - s / 7)))
    return integral, value, 35 / 32 * (1 - s) ** 3


@kernel
def _excess(rise: float, east: float, north: float, width: float) -> tuple[float, float]:
    """Return the blurred `max(rise, 0)` of a plane with this gradient, and its derivative."""
    scale = REACH * width * math.sqrt(east * east + north * north) + 0.02
    integral, share, _ = _step(rise / scale)
    return scale * integral, share


@kernel
def _record(
    x: float, y: float, state: Floats, roof: PackedRoof, values: Floats, optics: Optics,
    terms: Floats, shares: Floats,
) -> tuple[float, float, float, float]:  # fmt: skip
    """Add the blocks to the `state` at one place, and return the new state.

    `terms` gets the derivative of the height by the shift or the height of each row. `shares` gets
    how much of each block covers the place, and how much of the height before it remains.
    """
    z, east, north, spread = state[HEIGHT], state[EAST], state[NORTH], state[SPREAD]
    lines, slots = roof.lines, roof.slots
    wall_scale = 1 / (REACH * optics.wall_width)
    for block in range(len(roof.blocks)):
        sign, first = roof.blocks[block, 0], roof.blocks[block, 1]
        first_slope, end = roof.blocks[block, 2], roof.blocks[block, 3]
        cover = 1.0
        for row in range(first, first_slope):
            depth = lines[row, 0] * x + lines[row, 1] * y - lines[row, 2] + values[slots[row, 0]]
            _, inside, slope = _step((depth + sign * optics.dilation) * wall_scale)
            cover *= inside
            if cover < 1e-4:
                break
            terms[row] = slope * wall_scale / inside
        shares[block, 0] = 0.0
        if cover < 1e-4:
            continue

        top = top_east = top_north = 0.0
        for row in range(first_slope, end):
            pitch = values[slots[row, 1]]
            run = lines[row, 0] * x + lines[row, 1] * y - lines[row, 2]
            plane = values[slots[row, 0]] + pitch * run + abs(pitch) * optics.dilation
            turn_east = pitch * lines[row, 0] - top_east
            turn_north = pitch * lines[row, 1] - top_north
            drop, share = top - plane, 1.0
            if row > first_slope:
                drop, share = _excess(drop, turn_east, turn_north, optics.ridge_width)
                for earlier in range(first_slope, row):
                    terms[earlier] *= 1 - share
            terms[row] = share
            top -= drop
            top_east += share * turn_east
            top_north += share * turn_north

        width = optics.valley_width if sign > 0 else optics.ridge_width
        excess, share = _excess(sign * (top - z), top_east - east, top_north - north, width)
        if excess == 0:
            continue
        for row in range(first, end):
            terms[row] *= sign * cover * excess if row < first_slope else cover * share
        shares[block, 0] = cover
        shares[block, 1] = 1 - cover * share
        z += sign * cover * excess
        east += cover * share * (top_east - east)
        north += cover * share * (top_north - north)
        spread = spread * shares[block, 1] + cover * (1 - cover) * min(excess, 30.0) ** 2
    return z, east, north, spread


@kernel
def _compare(
    samples: Floats, i: int, state: tuple[float, float, float, float], optics: Optics
) -> tuple[float, float, float]:
    """Return the height of a sample above its prediction, the variance of that, and its cost.

    The cost is the negative log likelihood, from that of a perfect level roof.
    """
    z, east, north, spread = state
    cover = samples[i, COVER]
    beyond = samples[i, BEYOND] - z
    residual = samples[i, Z] - z - (1 - cover) * beyond
    if samples[i, CEILING] > 0:
        residual = min(residual, 0.0)
    rim_variance = samples[i, RIM_VARIANCE]
    if residual * beyond < 0:
        # A wall that is out of place cannot take a cell further than to the roof's own height.
        rim_variance = min(rim_variance, ((1 - cover) * beyond) ** 2)
    least = samples[i, VARIANCE] + rim_variance
    variance = (
        least + optics.wall_variance * spread + optics.jitter**2 * (east * east + north * north)
    )
    misfit = 1 + residual * residual / (DEGREES_OF_FREEDOM * variance)
    cost = samples[i, WEIGHT] * math.log(variance / least * misfit ** (DEGREES_OF_FREEDOM + 1)) / 2
    return residual, variance, cost


@kernel
def _linearise(
    samples: Floats, states: Floats, roof: PackedRoof, values: Floats, optics: Optics,
    normal: Floats, work: Floats, touched: Ints,
) -> float:  # fmt: skip
    """Return the cost, and fill in the normal equations with their right-hand side as last column."""
    normal[:] = 0
    terms, derivatives, shares = work[:, 0], work[:, 1], work[:, 2:]
    total = 0.0
    for i in range(len(samples)):
        x, y = samples[i, X], samples[i, Y]
        state = _record(x, y, states[i], roof, values, optics, terms, shares)
        residual, variance, cost = _compare(samples, i, state, optics)
        total += cost
        if residual == 0:
            continue

        count, remaining = 0, samples[i, COVER]
        for block in range(len(roof.blocks) - 1, -1, -1):
            if shares[block, 0] == 0:
                continue
            for row in range(roof.blocks[block, 1], roof.blocks[block, 3]):
                term = remaining * terms[row]
                if abs(term) < 1e-3:
                    continue
                touched[count], derivatives[count] = roof.slots[row, 0], term
                count += 1
                if roof.slots[row, 1]:
                    run = roof.lines[row, 0] * x + roof.lines[row, 1] * y - roof.lines[row, 2]
                    touched[count] = roof.slots[row, 1]
                    derivatives[count] = term * (run + optics.dilation)
                    count += 1
            remaining *= shares[block, 1]

        weight = (DEGREES_OF_FREEDOM + 1) / (DEGREES_OF_FREEDOM * variance + residual * residual)
        for j in range(count):
            weighted = samples[i, WEIGHT] * weight * derivatives[j]
            normal[touched[j], -1] += weighted * residual
            for k in range(count):
                normal[touched[j], touched[k]] += weighted * derivatives[k]
    return total


@kernel
def _solve(normal: Floats, free: Ints, damping: float, system: Floats) -> None:
    """Solve the damped equations of the free parameters, into the last column of the `system`."""
    count = len(free)
    for j in range(count):
        for k in range(count):
            system[j, k] = normal[free[j], free[k]]
        system[j, j] = system[j, j] * (1 + damping) + 1.0
        system[j, count] = normal[free[j], -1]
    for j in range(count):
        for k in range(j + 1, count):
            factor = system[k, j] / system[j, j]
            for column in range(j, count + 1 if factor else j):
                system[k, column] -= factor * system[j, column]
    for j in range(count - 1, -1, -1):
        for k in range(j + 1, count):
            system[j, count] -= system[j, k] * system[k, count]
        system[j, count] /= system[j, j]


@kernel
def _workspace(roof: PackedRoof) -> Floats:
    return np.zeros((2 * len(roof.lines), 4))


@kernel
def fit_values(
    samples: Floats, states: Floats, arrays: tuple[Ints, Floats, Ints], start: Floats, free: Ints,
    widths: tuple[float, ...], steps: int, hopeless: float,
) -> tuple[Floats, float]:  # fmt: skip
    """Fit the `free` parameters in at most `steps` steps of Levenberg and Marquardt's method.

    The blocks are added to the `states` (n, 4) of the samples (n, 9). `arrays` and `widths` are a
    `PackedRoof` and `Optics` as plain tuples, which numba takes in faster. The fit is given up if
    the cost is still above `hopeless` after one step. The result is the parameters and their cost.
    """
    roof, optics = PackedRoof(*arrays), Optics(*widths)
    work, touched = _workspace(roof), np.zeros(2 * len(roof.lines), np.int64)
    normal = np.zeros((len(start), len(start) + 1))
    trial_normal = np.zeros((len(start), len(start) + 1))
    system = np.zeros((len(free), len(free) + 1))
    values, trial = start.copy(), start.copy()
    cost = _linearise(samples, states, roof, values, optics, normal, work, touched)
    damping = 0.01
    for step in range(steps):
        if cost > hopeless and step:
            break
        _solve(normal, free, damping, system)
        for j in range(len(free)):
            trial[free[j]] = values[free[j]] + min(max(system[j, -1], -LONGEST_STEP), LONGEST_STEP)
        gain = cost - _linearise(samples, states, roof, trial, optics, trial_normal, work, touched)
        if gain > 0:
            values, trial = trial, values
            normal, trial_normal = trial_normal, normal
            cost -= gain
        if abs(gain) < LEAST_GAIN or (gain < 0 and damping > 0.5):
            break
        damping = 0.01 if gain > 0 else 1.0
    return values, cost


@kernel
def predict_samples(
    samples: Floats, states: Floats, arrays: tuple[Ints, Floats, Ints], values: Floats,
    widths: tuple[float, ...],
) -> tuple[Floats, Floats, Ints, Floats]:  # fmt: skip
    """Return each sample's state, its residual with the variance and the cost, and its top row.

    Last comes how much each row matters: the number of samples on a slope, and the area of a wall
    in the same unit times metres. The arguments are those of `fit_values`.
    """
    roof, optics = PackedRoof(*arrays), Optics(*widths)
    work = _workspace(roof)
    terms, shares = work[:, 0], work[:, 2:]
    after, residuals = np.empty((len(samples), 4)), np.empty((len(samples), 3))
    top_rows, influence = np.full(len(samples), -1), np.zeros(len(roof.lines))
    for i in range(len(samples)):
        state = _record(
            samples[i, X], samples[i, Y], states[i], roof, values, optics, terms, shares
        )
        after[i, HEIGHT], after[i, EAST], after[i, NORTH], after[i, SPREAD] = state
        residuals[i, 0], residuals[i, 1], residuals[i, 2] = _compare(samples, i, state, optics)
        remaining, largest = 1.0, 0.0
        for block in range(len(roof.blocks) - 1, -1, -1):
            if shares[block, 0] == 0:
                continue
            for row in range(roof.blocks[block, 1], roof.blocks[block, 3]):
                influence[row] += abs(remaining * terms[row])
                if row >= roof.blocks[block, 2] and remaining * terms[row] > largest:
                    top_rows[i], largest = row, remaining * terms[row]
            remaining *= shares[block, 1]
    return after, residuals, top_rows, influence
