"""A roof as a sequence of blocks, each of which raises or cuts what came before it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dsmbuild.model import Floats, Ints

RAISE, CUT = 1, -1
#: The slot of the parameter that is always 0, which is the pitch of a level slope.
LEVEL = 0


class Row(NamedTuple):
    """A wall or a slope, measured from the line `east * x + north * y = offset`.

    A wall bounds its block, which lies on the side that its normal points to. It is shifted outwards
    by the parameter in its `slot`. A slope has the height in its `slot` on the line, and rises along
    the normal by the parameter in the slot `pitch`. Rows that share a slot share that parameter.
    """

    east: float
    north: float
    offset: float
    slot: int
    pitch: int = LEVEL

    def run(self, xy: Floats) -> Floats:
        """Return the signed distance of some places (n, 2) from the line."""
        return xy[..., 0] * self.east + xy[..., 1] * self.north - self.offset


class RoofBlock(NamedTuple):
    """A convex body that lies within all of its walls and under all of its slopes.

    With the sign `RAISE` the roof rises to it, as at a wing or a dormer. With `CUT` the roof comes
    down to it, as at a low extension or a terrace.
    """

    sign: int
    walls: tuple[Row, ...]
    slopes: tuple[Row, ...]


@dataclass(frozen=True)
class BlockRoof:
    """Some blocks, and the values of the parameters in their slots."""

    blocks: tuple[RoofBlock, ...]
    values: Floats

    @cached_property
    def rows(self) -> list[Row]:
        """The walls and then the slopes of each block."""
        return [row for block in self.blocks for row in block.walls + block.slopes]

    @cached_property
    def arrays(self) -> tuple[Ints, Floats, Ints]:
        """The fields of a `PackedRoof`."""
        blocks, first = [], 0
        for block in self.blocks:
            first_slope = first + len(block.walls)
            blocks.append((block.sign, first, first_slope, first_slope + len(block.slopes)))
            first = blocks[-1][-1]
        table = np.array(self.rows, float).reshape(-1, 5)
        return np.array(blocks, int).reshape(-1, 4), table[:, :3].copy(), table[:, 3:].astype(int)

    @cached_property
    def slots(self) -> list[int]:
        """The slots that are in use."""
        return sorted({slot for row in self.rows for slot in (row.slot, row.pitch)} - {LEVEL})

    def slopes(self) -> Iterator[Row]:
        """Yield each slope once, also if several blocks have it."""
        return iter(dict.fromkeys(slope for block in self.blocks for slope in block.slopes))

    def plane(self, slope: Row) -> tuple[float, float, float]:
        """Return the a, b and c of `z = a x + b y + c`."""
        pitch = float(self.values[slope.pitch])
        height = float(self.values[slope.slot])
        return pitch * slope.east, pitch * slope.north, height - pitch * slope.offset

    def with_values(self, values: Floats) -> "BlockRoof":
        """Return the same blocks with other parameters."""
        roof = BlockRoof(self.blocks, values)
        roof.__dict__.update({name: kept for name, kept in vars(self).items() if name != "values"})
        return roof

    def with_blocks(self, blocks: Iterable[RoofBlock]) -> "BlockRoof":
        """Return other blocks with the same parameters. One without slopes is left out."""
        return BlockRoof(tuple(block for block in blocks if block.slopes), self.values)

    def with_row(self, old: Row, new: Row | None, *values: float) -> "BlockRoof":
        """Return the roof with a wall or a slope replaced or removed, and with more `values`."""

        def changed(rows: tuple[Row, ...]) -> tuple[Row, ...]:
            return tuple(dict.fromkeys(filter(None, (new if row == old else row for row in rows))))

        blocks = (
            RoofBlock(sign, changed(walls), changed(slopes)) for sign, walls, slopes in self.blocks
        )
        return BlockRoof((), np.append(self.values, values)).with_blocks(blocks)

    def with_pitch(self, old: int, new: int) -> "BlockRoof":
        """Return the roof with the slopes of one pitch given another."""
        roof = self
        for slope in self.slopes():
            if slope.pitch == old:
                roof = roof.with_row(slope, slope._replace(pitch=new))
        return roof


class BlockRoofBuilder:
    """Hands out slots for the parameters of new rows."""

    def __init__(self, values: Iterable[float] = (0.0,)) -> None:
        self._values = list(values)

    def slot(self, value: float) -> int:
        """Return a new slot with this value."""
        self._values.append(value)
        return len(self._values) - 1

    def wall(self, east: float, north: float, offset: float) -> Row:
        """Return a wall that can shift by itself."""
        return Row(east, north, offset, self.slot(0.0))

    def level(self, height: float) -> Row:
        """Return a level slope."""
        return Row(0.0, 0.0, 0.0, self.slot(height))

    def roof(self, blocks: Iterable[RoofBlock]) -> BlockRoof:
        """Return the roof of some blocks, whose slots came from this draft."""
        return BlockRoof(tuple(blocks), np.array(self._values))
