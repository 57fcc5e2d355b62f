"""Straight lines through the voters of each border, by a Hough transform (Li et al., section 2.3)."""

import math
from dataclasses import dataclass

import numpy as np

from dsmbuild.jit import kernel
from dsmbuild.model import Floats, Ints, Mask

ANGLES = 60  # around the circle
BIN = 0.4  # cells; a peak is three bins wide, which holds the staircase of any straight border
FREE_SHARE, FREE_PRICE = (
    0.8,
    1.0,
)  # a line at no preferred angle gets this share of its votes, less this many m
SECOND_SHARE = 0.95  # and one at a preferred angle that is not the main one, which so wins a tie
REFIT_LENGTH = 4.0  # cells: a shorter line keeps the angle of its peak


@dataclass(frozen=True)
class EdgePoints:
    """Points on a step. A vote counts by its component across the line, so the votes add up to metres of border."""

    xy: Floats  # (n, 2)
    across: Floats  # (n, 2) from one side to the other, as long as the piece of border that it stands for
    border: Ints  # (n,) voters of one border vote together
    fine: (
        Mask  # (n,) the border is that of a small part, whose short sides need only half the votes
    )


@dataclass(frozen=True)
class LineSegments:
    segments: Floats  # (m, 4) x1, y1, x2, y2
    votes: Floats  # (m,) m


def bearings_of(segments: Floats) -> Floats:
    """Of segments (n, 4), in radians anticlockwise from east."""
    return np.arctan2(segments[:, 3] - segments[:, 1], segments[:, 2] - segments[:, 0])


def hough_lines(
    voters: EdgePoints, cell: float, preferred: Floats, *, min_votes: float = 0.7
) -> LineSegments:
    """Take each border's highest peak, refit it to its voters, remove those, and repeat.

    A dormer's few voters fit a diagonal as well as its sides, so peaks at the `preferred` angles
    (radians, each standing for an orthogonal pair) have an advantage.
    """
    order = voters.border.argsort(kind="stable")
    table = np.concatenate([voters.xy, voters.across], axis=1).take(order, axis=0)
    found = _lines(
        table, voters.border.take(order), voters.fine.take(order), preferred, cell, float(min_votes)
    )
    return LineSegments(found[:, :4].copy(), found[:, 4].copy())


def accumulator(voters: EdgePoints, cell: float, centre: Floats, radius: float) -> Floats:
    """The votes of all borders together, to look at: (offsets from -`radius` to `radius`, normals from 0 to π)."""
    angles, count = (
        np.linspace(0, math.pi, 3 * ANGLES, endpoint=False),
        2 * math.ceil(radius / (BIN * cell)),
    )
    normals, votes = np.array([np.cos(angles), np.sin(angles)]), np.zeros((count, len(angles)))
    slots = (
        (((voters.xy - centre) @ normals / radius + 1) * count / 2).astype(int).clip(0, count - 1)
    )
    np.add.at(votes, (slots, np.arange(len(angles))), np.abs(voters.across @ normals))
    return votes + np.roll(votes, 1, axis=0) + np.roll(votes, -1, axis=0)


@kernel
def _trials(preferred: Floats) -> Floats:
    """Rows of a normal, the share of its votes that a line with it gets, and its price."""
    square = 4 * len(preferred)
    trials = np.empty((square + ANGLES, 4))
    for t in range(len(trials)):
        angle = (
            preferred[t // 4] + t % 4 * math.pi / 2
            if t < square
            else 2 * math.pi * (t - square) / ANGLES
        )
        is_free = t >= square > 0
        share = FREE_SHARE if is_free else SECOND_SHARE if 4 <= t < square else 1.0
        trials[t, 0], trials[t, 1] = math.cos(angle), math.sin(angle)
        trials[t, 2], trials[t, 3] = share, FREE_PRICE * is_free
    return trials


@kernel
def _lines(
    voters: Floats, border: Ints, fine: Mask, preferred: Floats, cell: float, min_votes: float
) -> Floats:
    found, count, trials, first = np.empty((len(voters), 5)), 0, _trials(preferred), 0
    for last in range(len(voters)):
        if last + 1 < len(voters) and border[last + 1] == border[last]:
            continue
        left, first, least = (
            voters[first : last + 1],
            last + 1,
            min_votes / 2 if fine[last] else min_votes,
        )
        while len(left):
            nx, ny, offset = _peak(left, trials, BIN * cell)
            line = (nx, ny, offset, 0.0, 0.0, 0.0)
            for _ in range(2):
                line = _refit(left, line[0], line[1], line[2], cell)
            nx, ny, offset, start, end, votes = line
            if votes < least:
                break
            for j, value in enumerate(
                (offset * nx - start * ny, offset * ny + start * nx, offset * nx - end * ny)
            ):
                found[count, j] = value
            found[count, 3], found[count, 4], count = offset * ny + end * nx, votes, count + 1
            kept = 0
            for i in range(len(left)):
                if _vote(left, i, nx, ny, offset, 2.5 * BIN * cell) <= 0.3 * math.hypot(
                    left[i, 2], left[i, 3]
                ):
                    for j in range(4):
                        left[kept, j] = left[i, j]
                    kept += 1
            left = left[: kept if kept < len(left) else 0]
    return found[:count]


@kernel
def _vote(voters: Floats, i: int, nx: float, ny: float, offset: float, band: float) -> float:
    near = abs(voters[i, 0] * nx + voters[i, 1] * ny - offset) <= band
    return max(voters[i, 2] * nx + voters[i, 3] * ny, 0.0) if near else 0.0


@kernel
def _peak(voters: Floats, trials: Floats, width: float) -> tuple[float, float, float]:
    """The normal and offset with the most votes. The accumulator is filled one angle at a time."""
    x, y, radius = voters[0, 0], voters[0, 1], 0.0
    for i in range(len(voters)):
        radius = max(radius, abs(voters[i, 0] - x) + abs(voters[i, 1] - y))
    middle = int(radius / width) + 3
    votes, best, peak = np.zeros(2 * middle + 1), -np.inf, (1.0, 0.0, 0.0)
    for t in range(len(trials)):
        nx, ny, low, high = trials[t, 0], trials[t, 1], middle, middle
        for i in range(len(voters)):
            vote = voters[i, 2] * nx + voters[i, 3] * ny
            if vote > 0:
                slot = int(
                    ((voters[i, 0] - x) * nx + (voters[i, 1] - y) * ny) / width + middle + 0.5
                )
                votes[slot], low, high = votes[slot] + vote, min(low, slot), max(high, slot)
        for slot in range(low, high + 1):
            score = (votes[slot - 1] + 1.01 * votes[slot] + votes[slot + 1]) * trials[
                t, 2
            ] - trials[t, 3]
            if score > best:
                best, peak = score, (nx, ny, x * nx + y * ny + (slot - middle) * width)
        for slot in range(low, high + 1):
            votes[slot] = 0
    return peak


@kernel
def _refit(
    voters: Floats, nx: float, ny: float, offset: float, cell: float
) -> tuple[float, float, float, float, float, float]:
    """The total least-squares line through the voters near a line: normal, offset, both ends, and its votes."""
    total = x = y = xx = xy = yy = 0.0
    start, end = np.inf, -np.inf
    for i in range(len(voters)):
        vote = _vote(voters, i, nx, ny, offset, 1.75 * BIN * cell)
        if vote > 0.3 * math.hypot(voters[i, 2], voters[i, 3]):
            u, v = (
                voters[i, 1] * nx - voters[i, 0] * ny,
                voters[i, 0] * nx + voters[i, 1] * ny - offset,
            )
            total, x, y, start, end = (
                total + vote,
                x + vote * u,
                y + vote * v,
                min(start, u),
                max(end, u),
            )
            xx, xy, yy = xx + vote * u * u, xy + vote * u * v, yy + vote * v * v
    if total == 0:
        return nx, ny, offset, 0.0, 0.0, 0.0
    x, y = x / total, y / total
    turn = math.atan2(2 * (xy - total * x * y), xx - yy - total * (x * x - y * y)) / 2
    turn = turn if end - start >= REFIT_LENGTH * cell else 0.0
    cx, cy = (offset + y) * nx - x * ny, (offset + y) * ny + x * nx
    nx, ny = nx * math.cos(turn) + ny * math.sin(turn), ny * math.cos(turn) - nx * math.sin(turn)
    slide = cy * nx - cx * ny - x
    return nx, ny, cx * nx + cy * ny, start + slide - cell / 2, end + slide + cell / 2, total
