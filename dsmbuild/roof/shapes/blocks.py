"""Describe a roof as a sequence of convex blocks, each of which raises or cuts what came before.

A block is bounded by faces: vertical walls around it, and slopes above it. A gable is one block
with two slopes, and a dormer on it is a second block with three walls and a level slope. The
outline bounds the whole roof, so a block needs walls only where it ends inside the outline.

The direction of a face is fixed. Its height, pitch or shift is a parameter, which the face names
by a *slot*: an index into the roof's `values`. Faces that name the same slot share the parameter,
which is how the two slopes of a symmetric gable get one eave height and one pitch.
"""

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from dsmbuild.model import Floats, Ints

#: The sign of a block that the roof rises to, such as a wing or a dormer.
RAISE = 1
#: The sign of a block that the roof comes down to, such as a low extension or a terrace.
CUT = -1
#: The slot whose value is always 0: the pitch of a level slope, and the shift of a fixed wall.
ZERO_SLOT = 0
#: The first slot of a parameter.
FIRST_FREE_SLOT = 1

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

    def replace_face(self, old: BlockFace, new: BlockFace | None) -> "RoofBlock":
        """Return the block with a face replaced, or removed if `new` is None."""
        sign, walls, slopes = self
        if old in slopes:
            return RoofBlock(sign, walls, _substitute(slopes, old, new))
        if old in walls:
            return RoofBlock(sign, _substitute(walls, old, new), slopes)
        return self


class BlockRoof(NamedTuple):
    """A sequence of blocks, and the values of the parameters in their slots.

    Attributes
    ----------
    blocks : tuple of RoofBlock
        The blocks, in the order in which they apply.
    values : (v,) array
        The value in each slot.
    faces : list of BlockFace
        The walls and then the slopes of each block. A shared face is listed for each block.
    block_table, face_table : (b, 4) int array and (f, 5) array
        The blocks and the faces as the kernels take them, with the columns of `predict`.
    """

    blocks: tuple[RoofBlock, ...]
    values: Floats
    faces: list[BlockFace]
    block_table: Ints
    face_table: Floats

    @classmethod
    def of(cls, blocks: Iterable[RoofBlock], values: Floats) -> "BlockRoof":
        """Return the roof of some blocks. A block without slopes is left out."""
        kept = tuple([block for block in blocks if block.slopes])
        faces: list[BlockFace] = []
        block_rows: list[int] = []
        for sign, walls, slopes in kept:
            first_wall = len(faces)
            faces += walls + slopes
            block_rows += sign, first_wall, first_wall + len(walls), len(faces)
        block_table = np.array(block_rows, int).reshape(-1, 4)
        face_table = np.fromiter(chain.from_iterable(faces), float, 5 * len(faces)).reshape(-1, 5)
        return cls(kept, values, faces, block_table, face_table)

    def walls(self) -> Iterator[BlockFace]:
        """Yield each wall once, even if several blocks share it."""
        return iter({wall: None for block in self.blocks for wall in block.walls})

    def slopes(self) -> Iterator[BlockFace]:
        """Yield each slope once, even if several blocks share it."""
        return iter({slope: None for block in self.blocks for slope in block.slopes})

    def block_indices(self, face_indices: Ints) -> Ints:
        """Return the block of each index into `faces`. The index -1 gives the first block."""
        ends = self.block_table[:, -1]
        return ends.searchsorted(face_indices, side="right")

    def plane(self, slope: BlockFace) -> tuple[float, float, float]:
        """Return the a, b and c of a slope's plane `z = a x + b y + c`."""
        pitch = self.values.item(slope.pitch_slot)
        height = self.values.item(slope.slot)
        return pitch * slope.east, pitch * slope.north, height - pitch * slope.offset

    def with_values(self, values: Floats) -> "BlockRoof":
        """Return the same blocks with other parameter values."""
        return BlockRoof(self.blocks, values, self.faces, self.block_table, self.face_table)

    def with_blocks(self, blocks: Iterable[RoofBlock]) -> "BlockRoof":
        """Return other blocks with the same values. A block without slopes is left out."""
        return BlockRoof.of(blocks, self.values)

    def replace_face(self, old: BlockFace, new: BlockFace | None, *values: float) -> "BlockRoof":
        """Return the roof with a face replaced in every block, or removed if `new` is None.

        The `values` are appended to those of the roof, for any new slots that `new` names.
        """
        blocks = [block.replace_face(old, new) for block in self.blocks]
        return BlockRoof.of(
            blocks, np.concatenate((self.values, values)) if values else self.values
        )

    def replace_pitch(self, old_slot: int, new_slot: int) -> "BlockRoof":
        """Return the roof in which the slopes with one pitch slot have another."""
        blocks = list(self.blocks)
        for slope in self.slopes():
            if slope.pitch_slot == old_slot:
                tied = face_on_line(slope.line, slope.slot, new_slot)
                blocks = [block.replace_face(slope, tied) for block in blocks]
        return self.with_blocks(blocks)


def _substitute(
    faces: tuple[BlockFace, ...], old: BlockFace, new: BlockFace | None
) -> tuple[BlockFace, ...]:
    """Return the faces with one of them replaced or removed, and without duplicates."""
    if new is None:
        return tuple([face for face in faces if face != old])
    return tuple({new if face == old else face: None for face in faces})


class BlockRoofBuilder:
    """Collects the parameters of new faces, and hands out their slots.

    To add faces to an existing roof, start from that roof's `values`.
    """

    def __init__(self, values: Floats | None = None) -> None:
        self._values: list[float] = [0.0] if values is None else values.tolist()

    def slot(self, value: float) -> int:
        """Add a parameter with this initial value, and return its slot."""
        self._values.append(value)
        return len(self._values) - 1

    def wall(self, line: OrientedLine) -> BlockFace:
        """Return a wall on a line, which the fit may shift."""
        return BlockFace(*line, self.slot(0.0))

    def level(self, height: float) -> BlockFace:
        """Return a level slope at a height in metres."""
        return BlockFace(east=0.0, north=0.0, offset=0.0, slot=self.slot(height))

    def slopes(
        self, eaves: Iterable[OrientedLine], height: float, pitch: float
    ) -> tuple[BlockFace, ...]:
        """Return a slope that rises from each line. All share one eave height and one pitch."""
        height_slot = self.slot(height)
        pitch_slot = self.slot(pitch)
        return tuple([BlockFace(*eave, height_slot, pitch_slot) for eave in eaves])

    def roof(self, blocks: Iterable[RoofBlock]) -> BlockRoof:
        """Return the roof of some blocks whose slots came from this builder."""
        return BlockRoof.of(blocks, np.array(self._values))
