"""Describe a roof as a sequence of convex blocks, each of which raises or cuts what came before.

A block is bounded by faces: vertical walls around it, and slopes above it. A gable is one block
with two slopes, and a dormer on it is a second block with three walls and a level slope. The
outline bounds the whole roof, so a block needs walls only where it ends inside the outline.

The direction of a face is fixed. Its height, pitch or shift is a parameter, which the face names
by a *slot*: an index into the roof's `values`. Faces that name the same slot share the parameter,
which is how the two slopes of a symmetric gable get one eave height and one pitch.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dsmbuild.model import Floats, Ints

#: The sign of a block that the roof rises to, such as a wing or a dormer.
RAISE = 1
#: The sign of a block that the roof comes down to, such as a low extension or a terrace.
CUT = -1
#: The slot whose value is always 0: the pitch of a level slope, and the shift of a fixed wall.
ZERO_SLOT = 0

#: The line `east * x + north * y = offset`, as its unit normal and its offset in metres.
OrientedLine = tuple[float, float, float]


class BlockFace(NamedTuple):
    """A wall or a slope of a block, measured from the line `east * x + north * y = offset`.

    Attributes
    ----------
    east, north : float
        The unit normal of the line. It points from a wall into its block, and a slope rises
        along it. A level slope has the normal (0, 0).
    offset : float
        The signed distance of the line from the origin, in metres.
    slot : int
        The slot of a wall's outward shift, or of a slope's height on the line, in metres.
    pitch_slot : int
        The slot of a slope's pitch.
    """

    east: float
    north: float
    offset: float
    slot: int
    pitch_slot: int = ZERO_SLOT

    @property
    def normal(self) -> tuple[float, float]:
        """The unit normal of the line."""
        return self.east, self.north

    @property
    def line(self) -> OrientedLine:
        """The line that the face is measured from."""
        return self.east, self.north, self.offset

    @property
    def is_pitched(self) -> bool:
        """Whether the face is a slope that is not level."""
        return self.pitch_slot != ZERO_SLOT

    def signed_distance(self, xy: Floats) -> Floats:
        """Return the distance of points (..., 2) from the line, positive along the normal."""
        return xy[..., 0] * self.east + xy[..., 1] * self.north - self.offset


def face_on_line(line: OrientedLine, slot: int, pitch_slot: int = ZERO_SLOT) -> BlockFace:
    """Return the wall or the slope that is measured from a line."""
    east, north, offset = line
    return BlockFace(east, north, offset, slot, pitch_slot)


class RoofBlock(NamedTuple):
    """A convex body that lies within all of its walls and under all of its slopes.

    Its `sign` is `RAISE` or `CUT`.
    """

    sign: int
    walls: tuple[BlockFace, ...]
    slopes: tuple[BlockFace, ...]


@dataclass(frozen=True)
class BlockRoof:
    """A sequence of blocks, and the values of the parameters in their slots."""

    blocks: tuple[RoofBlock, ...]
    values: Floats

    @cached_property
    def faces(self) -> list[BlockFace]:
        """The walls and then the slopes of each block. A shared face is listed for each block."""
        return [face for block in self.blocks for face in block.walls + block.slopes]

    @cached_property
    def arrays(self) -> tuple[Ints, Floats, Ints]:
        """The roof as the kernels take it: the fields of a `predict.PackedRoof`."""
        blocks = []
        end = 0
        for block in self.blocks:
            first_wall = end
            first_slope = first_wall + len(block.walls)
            end = first_slope + len(block.slopes)
            blocks.append((block.sign, first_wall, first_slope, end))
        # Each face is a row of three numbers for its line and two for its slots.
        table = np.array(self.faces, float).reshape(-1, 5)
        lines = table[:, :3].copy()
        slots = table[:, 3:].astype(int)
        return np.array(blocks, int).reshape(-1, 4), lines, slots

    @cached_property
    def slots(self) -> list[int]:
        """The slots of the parameters that are in use, in rising order."""
        used = {face.slot for face in self.faces} | {face.pitch_slot for face in self.faces}
        return sorted(used - {ZERO_SLOT})

    def walls(self) -> Iterator[BlockFace]:
        """Yield each wall once, even if several blocks share it."""
        return iter(dict.fromkeys(wall for block in self.blocks for wall in block.walls))

    def slopes(self) -> Iterator[BlockFace]:
        """Yield each slope once, even if several blocks share it."""
        return iter(dict.fromkeys(slope for block in self.blocks for slope in block.slopes))

    def block_indices(self, face_indices: Ints) -> Ints:
        """Return the block of each index into `faces`. The index -1 gives the first block."""
        ends = np.cumsum([len(block.walls) + len(block.slopes) for block in self.blocks])
        return np.searchsorted(ends, face_indices, side="right")

    def plane(self, slope: BlockFace) -> tuple[float, float, float]:
        """Return the a, b and c of a slope's plane `z = a x + b y + c`."""
        pitch = float(self.values[slope.pitch_slot])
        height = float(self.values[slope.slot])
        return pitch * slope.east, pitch * slope.north, height - pitch * slope.offset

    def with_values(self, values: Floats) -> "BlockRoof":
        """Return the same blocks with other parameter values."""
        roof = BlockRoof(self.blocks, values)
        # The cached properties depend only on the blocks, and every fit would compute them again.
        vars(roof).update(vars(self), values=values)
        return roof

    def with_blocks(self, blocks: Iterable[RoofBlock]) -> "BlockRoof":
        """Return other blocks with the same values. A block without slopes is left out."""
        return BlockRoof(tuple(block for block in blocks if block.slopes), self.values)

    def replace_face(self, old: BlockFace, new: BlockFace | None, *values: float) -> "BlockRoof":
        """Return the roof with a face replaced in every block, or removed if `new` is None.

        The `values` are appended to those of the roof, for any new slots that `new` names.
        """
        blocks = [
            RoofBlock(sign, _substitute(walls, old, new), _substitute(slopes, old, new))
            for sign, walls, slopes in self.blocks
        ]
        return self.with_blocks(blocks).with_values(np.append(self.values, values))

    def replace_pitch(self, old_slot: int, new_slot: int) -> "BlockRoof":
        """Return the roof in which the slopes with one pitch slot have another."""
        roof = self
        for slope in self.slopes():
            if slope.pitch_slot == old_slot:
                roof = roof.replace_face(slope, slope._replace(pitch_slot=new_slot))
        return roof


def _substitute(
    faces: tuple[BlockFace, ...], old: BlockFace, new: BlockFace | None
) -> tuple[BlockFace, ...]:
    """Return the faces with one of them replaced or removed, and without duplicates."""
    changed = dict.fromkeys(new if face == old else face for face in faces)
    return tuple(face for face in changed if face is not None)


class BlockRoofBuilder:
    """Collects the parameters of new faces, and hands out their slots.

    To add faces to an existing roof, start from that roof's `values`.
    """

    def __init__(self, values: Iterable[float] = (0.0,)) -> None:
        self._values = list(values)

    def slot(self, value: float) -> int:
        """Add a parameter with this initial value, and return its slot."""
        self._values.append(value)
        return len(self._values) - 1

    def wall(self, line: OrientedLine) -> BlockFace:
        """Return a wall on a line, which the fit may shift."""
        return face_on_line(line, self.slot(0.0))

    def level(self, height: float) -> BlockFace:
        """Return a level slope at a height in metres."""
        return BlockFace(east=0.0, north=0.0, offset=0.0, slot=self.slot(height))

    def slopes(
        self, eaves: Iterable[OrientedLine], height: float, pitch: float
    ) -> tuple[BlockFace, ...]:
        """Return a slope that rises from each line. All share one eave height and one pitch."""
        height_slot = self.slot(height)
        pitch_slot = self.slot(pitch)
        return tuple(face_on_line(eave, height_slot, pitch_slot) for eave in eaves)

    def roof(self, blocks: Iterable[RoofBlock]) -> BlockRoof:
        """Return the roof of some blocks whose slots came from this builder."""
        return BlockRoof(tuple(blocks), np.array(self._values))
