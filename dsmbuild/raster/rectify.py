"""Find a building's box angles and turn its step lines to them (Li et al., section 2.3)."""

import math

import numpy as np

from dsmbuild.model import Floats
from dsmbuild.raster.hough import Lines

SAME_ANGLE = math.radians(1.5)  # lines that deviate less share a box angle
SHORTEST_SIDE = 1.0  # m: a shorter side of the outline says little about direction
LEAST_SUPPORT = 2.0  # m of outline that give a wing an angle of its own,
LEAST_SHARE = 0.04  # and at least this share of the outline
LINE_WEIGHT = 0.3  # a step line's say beside a side of the outline
LONG_LINE = 12  # cells: a shorter line's own direction is too uncertain to count
MAX_ANGLES = 4
SWING = 0.9  # cells that the end of a line may move when it is turned
SAME_LINE = 0.6  # cells: parallel lines this close are one line,
SAME_LINE_GAP = 3.0  # m: if they come this close along it
ON_SIDE = 0.7  # cells: a line this close to a side of the outline, or its extension, is that side


def box_angles(sides: Floats, lines: Lines | None = None, cell: float = 0.5) -> Floats:
    """The angles in [0, π/2) of the orthogonal pairs that the building follows, the main one first.

    Each minimises the deviation of what the earlier ones left unexplained. The outline's `sides`
    (n, 4) are the prior, and long step lines can add an angle that the outline does not show.
    """
    angle, length = _direction(sides)
    weight = np.where(length >= min(SHORTEST_SIDE, length.max()), length, 0)
    least = max(LEAST_SUPPORT, LEAST_SHARE * weight.sum())
    if lines is not None:
        line_angle, line_length = _direction(lines.segments)
        long = line_length >= LONG_LINE * cell
        angle, weight = np.append(angle, line_angle[long]), np.append(weight, LINE_WEIGHT * lines.votes[long])
    deviation = _turn(angle[:, None] - angle)
    spread = np.where(np.arange(len(angle)) < len(sides), SAME_ANGLE, 4 * SAME_ANGLE)
    agreement = np.maximum(1 - (deviation / SAME_ANGLE) ** 2, 0)
    found: list[float] = []
    while len(found) < MAX_ANGLES:
        support = agreement @ weight
        best = int(support.argmax())
        if found and support[best] < least:
            break
        found.append((angle[best] - (agreement[best] * weight) @ deviation[best] / support[best]) % (math.pi / 2))
        weight = np.where(np.abs(deviation[best]) < spread, 0, weight)
    return np.array(found)


def rectify(lines: Lines, angles: Floats, sides: Floats, cell: float, *, tolerance: float = 30.0) -> Floats:
    """Turn each line to a box angle if its ends move little, join what is then one line, and align with the outline.

    Returns segments (m, 4), the best supported first. `tolerance` is the largest turn, in degrees.
    """
    angle, length = _direction(lines.segments)
    if len(angles):
        turns = _turn(angles - angle[:, None])
        swings = np.abs(turns) * length[:, None] / 2 + 0.2 * cell * (np.arange(len(angles)) > 0)
        turn = turns[np.arange(len(angle)), swings.argmin(axis=1)]
        angle = angle + turn * ((np.abs(turn) <= math.radians(tolerance)) & (np.abs(turn) * length / 2 <= SWING * cell))
    angle = (angle + 1e-6) % math.pi - 1e-6
    x, y = (lines.segments[:, :2] + lines.segments[:, 2:]).T / 2
    offset, along = y * np.cos(angle) - x * np.sin(angle), x * np.cos(angle) + y * np.sin(angle)
    rows = np.column_stack([lines.votes, angle, offset, along - length / 2, along + length / 2])
    joined = np.array(_join(sorted(rows.tolist(), reverse=True), SAME_LINE * cell)).reshape(-1, 5)
    _, angle, offset, start, end = joined.T
    direction, foot = (
        np.column_stack([np.cos(angle), np.sin(angle)]),
        offset[:, None] * np.column_stack([-np.sin(angle), np.cos(angle)]),
    )
    return _onto_sides(np.hstack([foot + start[:, None] * direction, foot + end[:, None] * direction]), sides, cell)


def _direction(segments: Floats) -> tuple[Floats, Floats]:
    dx, dy = segments[:, 2] - segments[:, 0], segments[:, 3] - segments[:, 1]
    return np.arctan2(dy, dx), np.hypot(dx, dy)


def _turn(angle: Floats) -> Floats:
    """The signed deviation from the nearest multiple of a right angle."""
    return (angle + math.pi / 4) % (math.pi / 2) - math.pi / 4


def _join(lines: list[list[float]], distance: float) -> list[list[float]]:
    joined: list[list[float]] = []
    for votes, angle, offset, start, end in lines:
        for other in joined:
            near = start < other[4] + SAME_LINE_GAP and end > other[3] - SAME_LINE_GAP
            if near and abs(angle - other[1]) < 1e-6 and abs(offset - other[2]) < distance:
                other[2] += (offset - other[2]) * votes / (votes + other[0])
                other[0], other[3], other[4] = other[0] + votes, min(start, other[3]), max(end, other[4])
                break
        else:
            joined.append([votes, angle, offset, start, end])
    return joined


def _onto_sides(segments: Floats, sides: Floats, cell: float) -> Floats:
    """A wall on the roof tends to continue a wall of the outline."""
    angle, length = _direction(sides)
    ux, uy = np.cos(angle), np.sin(angle)
    x, y = segments[:, ::2, None] - sides[:, 0], segments[:, 1::2, None] - sides[:, 1]  # line, end, side
    along, across = x * ux + y * uy, y * ux - x * uy
    parallel = np.abs(np.sin(_direction(segments)[0][:, None] - angle)) < SAME_ANGLE
    near = (along.min(axis=1) < length + SAME_LINE_GAP) & (along.max(axis=1) > -SAME_LINE_GAP)
    distance = np.where(parallel & near, np.abs(across.mean(axis=1)), np.inf)
    moved = np.flatnonzero(distance.min(axis=1) < ON_SIDE * cell)
    side = distance[moved].argmin(axis=1)
    segments[moved, ::2] = sides[side, :1] + along[moved, :, side] * ux[side, None]
    segments[moved, 1::2] = sides[side, 1:2] + along[moved, :, side] * uy[side, None]
    return segments
