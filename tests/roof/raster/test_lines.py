"""The Hough transform, the box angles and the rectification of lines."""

import numpy as np
import pytest
import shapely
from shapely import affinity, box

from dsmbuild.outline import outline_sides
from dsmbuild.roof.raster.hough import EdgePoints, LineSegments, hough_lines
from dsmbuild.roof.raster.rectify import box_angles, rectify

FAR_SIDES = outline_sides(box(-50, -50, 50, 50))


def voters_around(shape):
    """Return the cell sides between a shape and the rest, on a 0.5 m grid."""
    x, y = np.meshgrid(np.arange(-15, 15, 0.5) + 0.25, np.arange(-15, 15, 0.5) + 0.25)
    inside = shapely.contains_xy(shape, x, y)
    xy = []
    across = []
    for step in np.array([(0.5, 0), (0, 0.5), (-0.5, 0), (0, -0.5)]):
        border = inside & ~shapely.contains_xy(shape, x + step[0], y + step[1])
        xy += list(np.column_stack([x[border], y[border]]) + step / 2)
        across += [step] * border.sum()
    return EdgePoints(
        xy=np.array(xy),
        across=np.array(across),
        border=np.zeros(len(xy), int),
        on_small_part=np.zeros(len(xy), bool),
    )


def degrees(segments):
    x1, y1, x2, y2 = segments.T
    return np.degrees(np.arctan2(y2 - y1, x2 - x1)) % 180


def line(x, y, angle, length):
    arm = length / 2 * np.array([np.cos(np.radians(angle)), np.sin(np.radians(angle))])
    return np.hstack([np.subtract((x, y), arm), np.add((x, y), arm)])


def lines_of(*segments):
    segments = np.array(segments)
    x1, y1, x2, y2 = segments.T
    return LineSegments(segments, votes=np.hypot(x2 - x1, y2 - y1))


@pytest.mark.parametrize("angle", [10, 23, 45, 71])
def test_hough_finds_a_rectangles_sides_with_votes_in_metres(angle):
    voters = voters_around(affinity.rotate(box(-8, -4, 8, 4), angle))
    lines = hough_lines(voters, 0.5, np.zeros(0), min_votes=3)
    assert sorted(lines.votes) == pytest.approx([8, 8, 16, 16], abs=1.2)
    assert degrees(lines.segments) % 90 == pytest.approx([angle] * 4, abs=2.5)


def test_dormer_gets_its_sides_and_no_diagonals():
    voters = voters_around(affinity.rotate(box(-1, -0.8, 1, 0.8), 30))
    lines = hough_lines(voters, 0.5, np.radians([30]))
    assert degrees(lines.segments) % 90 == pytest.approx([30] * 4)


def test_box_angle_of_a_rectangle_and_of_a_wing_at_its_own_angle():
    body = box(0, 0, 20, 8)
    wing = affinity.rotate(box(12, 2, 18, 16), 25)
    assert np.degrees(box_angles(outline_sides(affinity.rotate(body, 112)))) == pytest.approx([22])
    with_wing = affinity.rotate(body | wing, 5)
    assert np.degrees(box_angles(outline_sides(with_wing))) == pytest.approx([5, 30])


def test_long_steps_add_an_angle_that_the_outline_lacks():
    lines = lines_of(line(10, 10, 40, 14), line(12, 8, 130.4, 12))
    angles = box_angles(outline_sides(box(0, 0, 20, 20)), lines)
    assert np.degrees(angles) == pytest.approx([0, 40], abs=0.5)


def test_line_turns_to_the_box_angle_unless_its_ends_would_move_far():
    lines = lines_of(line(0, 0, 27, 20), line(9, 0, 27, 4))
    segments = rectify(lines, np.radians([20]), FAR_SIDES, 0.5)
    assert degrees(segments) == pytest.approx([27, 20])


def test_pieces_of_one_line_are_joined():
    pieces = lines_of(line(0, 1.0, 1, 4), line(5, 1.2, 179, 4))
    (segment,) = rectify(pieces, np.zeros(1), FAR_SIDES, 0.5)
    assert segment == pytest.approx([-2, 1.1, 7, 1.1])


def test_step_near_an_inner_corner_continues_that_wall():
    sides = outline_sides(box(0, 0, 6, 9) | box(0, 9, 3, 14))
    (segment,) = rectify(lines_of(line(1.5, 9.2, 0, 3)), np.zeros(1), sides, 0.5)
    assert segment[1::2] == pytest.approx([9, 9])


def test_a_roof_without_steps_has_no_lines():
    points = EdgePoints(np.zeros((0, 2)), np.zeros((0, 2)), np.zeros(0, int), np.zeros(0, bool))
    lines = hough_lines(points, 0.5, np.zeros(1))
    assert lines.segments.shape == (0, 4)
    assert rectify(lines, np.zeros(1), np.array([[0.0, 0.0, 5.0, 0.0]]), 0.5).shape == (0, 4)
