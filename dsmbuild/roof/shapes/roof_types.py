"""Propose the whole roofs that an outline suggests: flat, shed, gable, hip, mansard and winged.

Each roof type is a function that yields its variants as roofs of blocks. Their parameters need
only be rough, because the search fits, prices and improves every roof in the same way.

To add a roof type:

1. Write a function like `_hip_roofs`, which takes the rectangle around the outline and the points
   inside. For a roof over several wings, write one like `_hipped_wings`.
2. List it under its name in `RECTANGLE_ROOF_TYPES` or `WINGED_ROOF_TYPES`, at the end of this
   module. `dsmbuild explain` shows that name. The attribute `roof_shape` does not: it is read from
   the finished roof, in `dsmbuild.roof.shape_name`.
3. Add a house of that type to `tests/roof/shapes/test_coarse_sensors.py`.

Examples
--------
A butterfly roof falls from two eaves to a gutter between them. A block is convex, so this roof
takes two blocks, each with one of the two slopes:

>>> def _butterfly_roofs(rectangle, xyz):
...     for sides in GABLE_EAVES:
...         builder = BlockRoofBuilder()
...         slopes = builder.slopes(rectangle.select(sides), height=xyz[:, 2].max(), pitch=-0.2)
...         yield builder.roof(RoofBlock(RAISE, walls=(), slopes=(slope,)) for slope in slopes)
>>> xyz = np.array([[0.0, 0.0, 6.0], [5.0, 4.0, 5.0], [10.0, 8.0, 6.0]])
>>> roofs = _butterfly_roofs(Rectangle.around(xyz[:, :2], angle=0.0), xyz)
>>> [len(roof.blocks) for roof in roofs]
[2, 2]
"""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
import shapely

from dsmbuild.model import Floats
from dsmbuild.roof.shapes.blocks import (
    RAISE,
    ZERO_SLOT,
    BlockFace,
    BlockRoof,
    BlockRoofBuilder,
    OrientedLine,
    RoofBlock,
    face_on_line,
)
from dsmbuild.roof.shapes.profile import fit_profile
from dsmbuild.roof.shapes.rectangles import (
    GABLE_EAVES,
    HIP_EAVES,
    MIN_PROPOSED_PITCH,
    NEW_BLOCK_WALL_MARGIN,
    SHED_EAVES,
    Rectangle,
    fit_level_top,
    fit_pitched_top,
    least_distances,
)
from dsmbuild.roof.shapes.wings import WING_SIDE_TOLERANCE, find_wings

#: Roofs on the rectangle around the outline are proposed at this many of its box angles.
MAX_WHOLE_ROOF_ANGLES = 2
#: A mansard is first taken to bend at this share of the way from its eaves to its ridge.
MANSARD_BEND_SHARE = 0.4
#: A mansard needs this many points on either side of the bend, to tell the two pitches apart.
MIN_MANSARD_TIER_POINTS = 20
#: The two pitches of a mansard differ by at least this many metres per metre.
MIN_MANSARD_PITCH_CHANGE = 0.2
#: The main wing of an extended house needs this many points to fit a pitched roof to.
MIN_MAIN_WING_POINTS = 4


def propose_whole_roofs(
    outline: shapely.Polygon, angles: Floats, xyz: Floats
) -> Iterator[tuple[str, BlockRoof]]:
    """Yield every variant of every roof type, roughly fitted to the points inside an outline.

    Parameters
    ----------
    outline : shapely.Polygon
        The outline in metres.
    angles : (k,) array
        Its box angles in radians, the main one first.
    xyz : (n, 3) array
        The points inside it.

    Yields
    ------
    name : str
        The name of the roof type.
    roof : BlockRoof
        One variant of that type.
    """
    yield "flat", _flat_roof(xyz)

    corners = shapely.get_coordinates(outline)
    for angle in angles[:MAX_WHOLE_ROOF_ANGLES].tolist():
        rectangle = Rectangle.around(corners, angle)
        for name, propose_on_rectangle in RECTANGLE_ROOF_TYPES.items():
            for roof in propose_on_rectangle(rectangle, xyz):
                yield name, roof

    wings = find_wings(outline, float(angles[0]))
    if len(wings) > 1:
        for name, propose_on_wings in WINGED_ROOF_TYPES.items():
            for roof in propose_on_wings(wings, xyz):
                yield name, roof


def _flat_roof(xyz: Floats) -> BlockRoof:
    """Return a level roof at the median height of the points."""
    builder = BlockRoofBuilder()
    return builder.roof([RoofBlock(RAISE, walls=(), slopes=fit_level_top(builder, xyz))])


def _shed_roofs(rectangle: Rectangle, xyz: Floats) -> Iterator[BlockRoof]:
    """Yield the roofs with one slope."""
    return _one_block_roofs(rectangle, SHED_EAVES, xyz)


def _gable_roofs(rectangle: Rectangle, xyz: Floats) -> Iterator[BlockRoof]:
    """Yield the roofs with two slopes that meet in a ridge along the middle."""
    return _one_block_roofs(rectangle, GABLE_EAVES, xyz)


def _hip_roofs(rectangle: Rectangle, xyz: Floats) -> Iterator[BlockRoof]:
    """Yield the roof with a slope from each of the four sides."""
    return _one_block_roofs(rectangle, [HIP_EAVES], xyz)


def _one_block_roofs(
    rectangle: Rectangle, eave_choices: Iterable[tuple[int, ...]], xyz: Floats
) -> Iterator[BlockRoof]:
    """Yield a roof for each choice of the rectangle's sides that the points rise from."""
    for sides in eave_choices:
        builder = BlockRoofBuilder()
        slopes = fit_pitched_top(builder, rectangle.select(sides), xyz)
        if slopes:
            yield builder.roof([RoofBlock(RAISE, walls=(), slopes=slopes)])


def _mansard_roofs(rectangle: Rectangle, xyz: Floats) -> Iterator[BlockRoof]:
    """Yield the gables and the hip roof whose pitch changes on the way up."""
    for sides in (*GABLE_EAVES, HIP_EAVES):
        roof = _fit_mansard(rectangle.select(sides), xyz)
        if roof is not None:
            yield roof


def _fit_mansard(eaves: list[OrientedLine], xyz: Floats) -> BlockRoof | None:
    """Return a roof with two tiers of slopes from some eaves, if the points show two pitches."""
    if len(xyz) < 2 * MIN_MANSARD_TIER_POINTS:
        return None
    runs = least_distances(eaves, xyz)
    is_lower = runs < MANSARD_BEND_SHARE * runs.max()
    is_upper = ~is_lower
    if min(np.count_nonzero(is_lower), np.count_nonzero(is_upper)) < MIN_MANSARD_TIER_POINTS:
        return None
    z = xyz[:, 2]
    lower_height, lower_pitch = fit_profile(runs[is_lower], z[is_lower])
    upper_height, upper_pitch = fit_profile(runs[is_upper], z[is_upper])
    if min(lower_pitch, upper_pitch) < MIN_PROPOSED_PITCH:
        return None
    if abs(lower_pitch - upper_pitch) < MIN_MANSARD_PITCH_CHANGE:
        return None

    builder = BlockRoofBuilder()
    lower = builder.slopes(eaves, lower_height, lower_pitch)
    upper = builder.slopes(eaves, upper_height, upper_pitch)
    if lower_pitch > upper_pitch:
        return builder.roof([RoofBlock(RAISE, walls=(), slopes=lower + upper)])
    # A roof that steepens on the way up is not convex, so each tier is a block of its own.
    return builder.roof(RoofBlock(RAISE, walls=(), slopes=tier) for tier in (lower, upper))


def _hipped_wings(wings: list[Rectangle], xyz: Floats) -> Iterator[BlockRoof]:
    """Yield the roof with hips over all wings, which is the straight skeleton of the outline."""
    return _wing_roofs(wings, [HIP_EAVES] * len(wings), xyz)


def _gabled_wings(wings: list[Rectangle], xyz: Floats) -> Iterator[BlockRoof]:
    """Yield the roof with a gable along each wing."""
    eave_sides = [_gable_eave_sides(wing, wings[:index]) for index, wing in enumerate(wings)]
    return _wing_roofs(wings, eave_sides, xyz)


def _gable_eave_sides(wing: Rectangle, larger_wings: list[Rectangle]) -> tuple[int, ...]:
    """Return the sides that a gabled wing rises from.

    These are its long sides, and any end that lies in a larger wing. A gable wall on such an end
    would stick out of the far slope of that wing.
    """
    widths = wing.widths
    long_sides = GABLE_EAVES[widths.index(min(widths))]
    sides = list(long_sides)
    for end in _other_sides(long_sides):
        # The point lies on the wing's axis, just inside that end.
        east, north, offset = wing.lines[end]
        side_east, side_north, side_offset = wing.lines[long_sides[0]]
        along = offset + WING_SIDE_TOLERANCE
        across = side_offset + min(widths) / 2
        x = along * east + across * side_east
        y = along * north + across * side_north
        if any(larger.contains(x, y) for larger in larger_wings):
            sides.append(end)
    return tuple(sides)


def _wing_roofs(
    wings: list[Rectangle], eave_sides: list[tuple[int, ...]], xyz: Floats
) -> Iterator[BlockRoof]:
    """Yield the roof with a block on each wing, if the points rise from the wings' eaves.

    `eave_sides` has the sides that each wing rises from. All share one eave height and one pitch.
    """
    runs = np.full(len(xyz), -np.inf)
    for wing, sides in zip(wings, eave_sides):
        depths = wing.depths(xyz)
        wing_runs = np.where(depths > 0, least_distances(wing.select(sides), xyz), depths)
        # Where wings overlap, the roof is that of the wing which has risen furthest.
        runs = np.maximum(runs, wing_runs)
    height, pitch = fit_profile(runs, xyz[:, 2])
    if pitch <= MIN_PROPOSED_PITCH:
        return

    builder = BlockRoofBuilder()
    height_slot = builder.slot(height)
    pitch_slot = builder.slot(pitch)
    blocks = []
    for wing, sides in zip(wings, eave_sides):
        slopes = tuple(face_on_line(eave, height_slot, pitch_slot) for eave in wing.select(sides))
        blocks.append(RoofBlock(RAISE, _gable_walls(wing, sides, xyz), slopes))
    yield builder.roof(blocks)


def _gable_walls(
    wing: Rectangle, eave_sides: tuple[int, ...], xyz: Floats
) -> tuple[BlockFace, ...]:
    """Return a fixed wall on each side of a wing that has no eave, and has points beyond it."""
    walls = [face_on_line(line, ZERO_SLOT) for line in wing.select(_other_sides(eave_sides))]
    return tuple(wall for wall in walls if wall.signed_distance(xyz).min() < -WING_SIDE_TOLERANCE)


def _other_sides(sides: tuple[int, ...]) -> list[int]:
    """Return the numbers of a rectangle's sides that are not among `sides`."""
    return [side for side in range(4) if side not in sides]


def _extended_houses(wings: list[Rectangle], xyz: Floats) -> Iterator[BlockRoof]:
    """Yield the roofs with a gable or hips on the main wing, and a flat roof on the rest."""
    main_wing = wings[0]
    is_main = main_wing.depths(xyz) > 0
    main_points = xyz[is_main]
    if not MIN_MAIN_WING_POINTS <= len(main_points) < len(xyz):
        return
    builder = BlockRoofBuilder()
    extension = RoofBlock(RAISE, walls=(), slopes=fit_level_top(builder, xyz[~is_main]))
    walls = main_wing.walls(builder, xyz, NEW_BLOCK_WALL_MARGIN)
    for sides in (*GABLE_EAVES, HIP_EAVES):
        if slopes := fit_pitched_top(builder, main_wing.select(sides), main_points):
            yield builder.roof([extension, RoofBlock(RAISE, walls, slopes)])


#: The roof types that stand on the rectangle around the outline, by name. Each function takes that
#: rectangle and the points (n, 3) inside the outline.
RECTANGLE_ROOF_TYPES: dict[str, Callable[[Rectangle, Floats], Iterator[BlockRoof]]] = {
    "shed": _shed_roofs,
    "gable": _gable_roofs,
    "hip": _hip_roofs,
    "mansard": _mansard_roofs,
}

#: The roof types for an outline with several wings, by name. Each function takes the wings, the
#: main one first, and the points (n, 3) inside the outline.
WINGED_ROOF_TYPES: dict[str, Callable[[list[Rectangle], Floats], Iterator[BlockRoof]]] = {
    "hipped wings": _hipped_wings,
    "gabled wings": _gabled_wings,
    "extended house": _extended_houses,
}
