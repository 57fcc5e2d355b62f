"""Find a building's box angles and turn its step lines to them (Li et al., section 2.3)."""

import math

import numpy as np

from dsmbuild.jit import kernel
from dsmbuild.model import Floats, Ints
from dsmbuild.roof.raster.hough import LineSegments

SAME_ANGLE = math.radians(1.5)  # lines that deviate less share a box angle
SHORTEST_SIDE = 1.0  # m: a shorter side of the outline says little about direction
LEAST_SUPPORT = 2.0  # m of outline that give a wing an angle of its own,
LEAST_SHARE = 0.04  # and at least this share of the outline
LINE_WEIGHT = 0.3  # a step line's say beside a side of the outline
LONG_LINE = 12  # cells: a shorter line's own direction is too uncertain to count
MAX_ANGLES = 4
MAX_END_SHIFT = 0.9  # cells that the end of a line may move when it is turned
SAME_LINE = 0.6  # cells: parallel lines this close are one line,
SAME_LINE_GAP = 3.0  # m: if they come this close along it
FEW_LINES = 200  # of which every pair is compared
ON_SIDE = 0.7  # cells: a line this close to a side of the outline, or its extension, is that side


def box_angles(sides: Floats, lines: LineSegments | None = None, cell: float = 0.5) -> Floats:
    """The angles in [0, π/2) of the orthogonal pairs that the building follows, the main one first.

    Each minimises the deviation of what the earlier ones left unexplained. The outline's `sides`
    (n, 4) are the prior, and long step lines can add an angle that the outline does not show.
    """
    lines = lines or LineSegments(np.zeros((0, 4)), np.zeros(0))
    return _box_angles(sides, lines.segments, lines.votes, cell)


def angle_support(trials: Floats, sides: Floats, lines: LineSegments, cell: float) -> Floats:
    """The metres of outline and of long steps that follow each trial angle: what the first box angle maximises."""
    side, step = (each[:, 2:] - each[:, :2] for each in (sides, lines.segments))
    lengths = np.hypot(*side.T)
    weights = [
        lengths * (lengths >= min(SHORTEST_SIDE, lengths.max())),
        LINE_WEIGHT * lines.votes * (np.hypot(*step.T) >= LONG_LINE * cell),
    ]
    deviations = (trials[:, None] - np.arctan2(*np.vstack([side, step]).T[::-1]) + math.pi / 4) % (
        math.pi / 2
    ) - math.pi / 4
    return np.maximum(1 - (deviations / SAME_ANGLE) ** 2, 0) @ np.concatenate(weights)


def rectify(
    lines: LineSegments, angles: Floats, sides: Floats, cell: float, *, tolerance: float = 30.0
) -> Floats:
    """Turn each line to a box angle if its ends move little, join what is then one line, and align with the outline.

    Returns segments (m, 4), the best supported first. `tolerance` is the largest turn, in degrees.
    """
    turned = _turned(lines.segments, lines.votes, angles, cell, math.radians(tolerance))
    best_first = turned.take(np.lexsort(turned.T[::-1])[::-1], axis=0)
    return snap_to_sides(
        _join(best_first, _bundles(best_first, SAME_LINE * cell), SAME_LINE * cell), sides, cell
    )


def _bundles(lines: Floats, distance: float) -> Ints:
    """Number the lines so that those which might be joined have one number: parallel ones with no wide gap between."""
    if len(lines) < FEW_LINES:
        return np.zeros(len(lines), np.int64)
    by_angle = lines[:, 1].argsort()
    directions = np.empty(len(lines), np.int64)
    directions[by_angle] = np.cumsum(np.diff(lines[by_angle, 1], prepend=0) >= 1e-6)
    order = np.lexsort([lines[:, 2], directions])
    is_new = (np.diff(directions[order]) > 0) | (np.diff(lines[order, 2]) >= 2 * distance)
    bundles = np.zeros(len(lines), np.int64)
    bundles[order[1:]] = is_new.cumsum()
    return bundles


def source_lines(rectified: Floats, lines: LineSegments) -> Floats:
    """For each rectified segment (m, 4), the line that it was turned from: the one whose ends moved least."""
    ends, sources = lines.segments.reshape(-1, 2, 2), []
    for start, end in rectified.reshape(-1, 2, 2):
        (u, v), length = (end - start) / math.dist(start, end), math.dist(start, end)
        along, across = (ends - start) @ (u, v), (ends - start) @ (-v, u)
        moved = np.abs(across).max(axis=1) + np.abs(along - along.clip(0, length)).max(axis=1)
        sources.append(lines.segments[(moved / np.sqrt(lines.votes)).argmin()])
    return np.array(sources).reshape(-1, 4)


@kernel
def _direction(segments: Floats, k: int) -> tuple[float, float]:
    dx, dy = segments[k, 2] - segments[k, 0], segments[k, 3] - segments[k, 1]
    return math.atan2(dy, dx), math.hypot(dx, dy)


@kernel
def _turn(angle: float) -> float:
    """The signed deviation from the nearest multiple of a right angle."""
    return angle - math.floor(angle / (math.pi / 2) + 0.5) * (math.pi / 2)


@kernel
def _box_angles(sides: Floats, lines: Floats, votes: Floats, cell: float) -> Floats:
    angle, weight = np.empty(len(sides) + len(lines)), np.empty(len(sides) + len(lines))
    count, longest, total = len(sides), 0.0, 0.0
    for k in range(len(sides)):
        angle[k], weight[k] = _direction(sides, k)
        longest = max(longest, weight[k])
    for k in range(len(sides)):
        weight[k] *= weight[k] >= min(SHORTEST_SIDE, longest)
        total += weight[k]
    for k in range(len(lines)):
        angle[count], length = _direction(lines, k)
        weight[count] = LINE_WEIGHT * votes[k]
        count += length >= LONG_LINE * cell

    found = np.empty(MAX_ANGLES)
    for n in range(MAX_ANGLES):
        best, most = 0, 0.0
        for k in range(count):
            support = shift = 0.0
            for j in range(count):
                deviation = _turn(angle[k] - angle[j])
                say = max(1 - (deviation / SAME_ANGLE) ** 2, 0.0) * weight[j]
                support, shift = support + say, shift + say * deviation
            if support > most:
                best, most, found[n] = k, support, (angle[k] - shift / support) % (math.pi / 2)
        if n and most < max(LEAST_SUPPORT, LEAST_SHARE * total):
            return found[:n]
        for j in range(count):
            if abs(_turn(angle[best] - angle[j])) < (
                SAME_ANGLE if j < len(sides) else 4 * SAME_ANGLE
            ):
                weight[j] = 0.0
    return found


@kernel
def _turned(
    segments: Floats, votes: Floats, angles: Floats, cell: float, tolerance: float
) -> Floats:
    """Rows of votes, angle in [0, π), offset to the left of the origin, and both ends along that angle."""
    lines = np.empty((len(segments), 5))
    for k in range(len(segments)):
        (angle, length), turn, least = _direction(segments, k), 0.0, np.inf
        for j in range(len(angles)):
            swing = abs(_turn(angles[j] - angle)) * length / 2 + (0.2 * cell if j else 0.0)
            if swing < least:
                turn, least = _turn(angles[j] - angle), swing
        if abs(turn) <= tolerance and abs(turn) * length / 2 <= MAX_END_SHIFT * cell:
            angle += turn
        angle = (angle + 1e-6) % math.pi - 1e-6
        x, y = (segments[k, 0] + segments[k, 2]) / 2, (segments[k, 1] + segments[k, 3]) / 2
        offset, along = (
            y * math.cos(angle) - x * math.sin(angle),
            x * math.cos(angle) + y * math.sin(angle),
        )
        for column, value in enumerate(
            (votes[k], angle, offset, along - length / 2, along + length / 2)
        ):
            lines[k, column] = value
    return lines


@kernel
def _join(lines: Floats, bundles: Ints, distance: float) -> Floats:
    """The segments of lines as `_turned` gives them. Each joins the first that it continues."""
    count = 0
    # The lines that are kept of each bundle form a linked list.
    first, last, following = (
        np.full(len(lines), -1),
        np.full(len(lines), -1),
        np.full(len(lines), -1),
    )
    for k in range(len(lines)):
        votes, angle, offset, start, end = (
            lines[k, 0],
            lines[k, 1],
            lines[k, 2],
            lines[k, 3],
            lines[k, 4],
        )
        j = first[bundles[k]]
        while j >= 0:
            near = start < lines[j, 4] + SAME_LINE_GAP and end > lines[j, 3] - SAME_LINE_GAP
            if near and abs(angle - lines[j, 1]) < 1e-6 and abs(offset - lines[j, 2]) < distance:
                lines[j, 2] += (offset - lines[j, 2]) * votes / (votes + lines[j, 0])
                lines[j, 0] += votes
                lines[j, 3], lines[j, 4] = min(start, lines[j, 3]), max(end, lines[j, 4])
                break
            j = following[j]
        else:
            for column in range(5):
                lines[count, column] = lines[k, column]
            if first[bundles[k]] < 0:
                first[bundles[k]] = count
            else:
                following[last[bundles[k]]] = count
            last[bundles[k]] = count
            count += 1
    segments = np.empty((count, 4))
    for k in range(count):
        cos, sin, offset = math.cos(lines[k, 1]), math.sin(lines[k, 1]), lines[k, 2]
        for side in range(2):
            along = lines[k, 3 + side]
            segments[k, 2 * side], segments[k, 2 * side + 1] = (
                along * cos - offset * sin,
                along * sin + offset * cos,
            )
    return segments


@kernel
def snap_to_sides(segments: Floats, sides: Floats, cell: float) -> Floats:
    """A wall on the roof tends to continue a wall of the outline."""
    for k in range(len(segments)):
        (angle, _), nearest = _direction(segments, k), ON_SIDE * cell
        x1, y1, x2, y2 = segments[k, 0], segments[k, 1], segments[k, 2], segments[k, 3]
        for side in range(len(sides)):
            x, y, length = sides[side, 0], sides[side, 1], _direction(sides, side)[1]
            ux, uy = (sides[side, 2] - x) / length, (sides[side, 3] - y) / length
            start, end = (x1 - x) * ux + (y1 - y) * uy, (x2 - x) * ux + (y2 - y) * uy
            across = abs(((y1 + y2) / 2 - y) * ux - ((x1 + x2) / 2 - x) * uy)
            near = (
                across < nearest
                and min(start, end) < length + SAME_LINE_GAP
                and max(start, end) > -SAME_LINE_GAP
            )
            if near and abs(math.sin(angle) * ux - math.cos(angle) * uy) < SAME_ANGLE:
                segments[k, 0], segments[k, 1], nearest = x + start * ux, y + start * uy, across
                segments[k, 2], segments[k, 3] = x + end * ux, y + end * uy
    return segments
