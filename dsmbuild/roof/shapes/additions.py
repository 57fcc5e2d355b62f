"""Propose a part for each patch that a roof does not explain: a dormer, a wing, a hip or a terrace."""

import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np

from dsmbuild.model import Floats, Ints
from dsmbuild.roof.shapes.blocks import (
    CUT,
    LEVEL,
    RAISE,
    BlockRoof,
    BlockRoofBuilder,
    RoofBlock,
    Row,
)
from dsmbuild.roof.shapes.objective import Candidate, Objective
from dsmbuild.roof.shapes.rectangles import (
    GABLES,
    HIP,
    SHEDS,
    Rectangle,
    normals_of,
    pitched,
    regress,
)
from dsmbuild.roof.shapes.samples import RoofSamples

#: A sample is unexplained from this many standard deviations.
UNEXPLAINED = 1.5
#: A patch with less misfit than this cannot pay for a part. An annex needs half as much.
LEAST_MISFIT = 4.0
#: A part is fitted to the samples within this many metres of it, in this many steps.
SURROUNDINGS = 2.0
STEPS = 4
#: A part may seem to raise the cost by this much, since the rest of the roof has yet to adapt.
SLACK = 8.0
#: This many parts are kept for one patch, and this many are enough for one round.
PARTS_PER_PATCH = 2
PARTS_PER_ROUND = 4
#: A hip may rise from a side of the outline that is this many metres long and this close.
HIP_SIDE = 1.5
HIP_REACH = 2.5


class Addition(NamedTuple):
    """A roof with one more part, and about how much lower its cost is."""

    gain: float
    roof: BlockRoof


@dataclass(frozen=True)
class Proposer:
    """Proposes parts along the box `angles`, and on the `annexes` that jut out of the outline."""

    objective: Objective
    angles: Floats
    annexes: list[Rectangle]

    @property
    def evidence(self) -> RoofSamples:
        return self.objective.evidence

    def additions(self, current: Candidate, tried: set[Hashable]) -> list[BlockRoof]:
        """Return the most promising roofs with one more part, for patches that were not `tried`."""
        found = []
        patch: Ints
        name: Hashable
        for annex in self.annexes:
            patch = np.flatnonzero(annex.depths(self.evidence.xyz[:, :2]).min(axis=1) > 0)
            misfit = current.misfits[patch].sum()
            name = annex, round(2 * misfit / LEAST_MISFIT)
            if misfit > LEAST_MISFIT / 2 and name not in tried:
                tried.add(name)
                sign = RAISE if current.residuals[patch].sum() > 0 else CUT
                found += _best(list(self._blocks(current, sign, patch, annex, is_fixed=True)), 1)

        for sign, patch in _patches(current, self.evidence):
            name = sign, patch.tobytes()
            if name in tried:
                continue
            tried.add(name)
            rectangle = self._rectangle_around(sign, patch)
            options = list(self._blocks(current, sign, patch, rectangle, is_fixed=False))
            options += self._hips(current, patch) if sign == CUT else []
            found += _best(options, PARTS_PER_PATCH)
            if len(found) >= PARTS_PER_ROUND:
                break
        return [addition.roof for addition in _best(found, len(found))]

    def _rectangle_around(self, sign: int, patch: Ints) -> Rectangle:
        margin = self.evidence.spacing / 2 - sign * self.evidence.optics.dilation
        xy = self.evidence.xyz[patch, :2]
        return Rectangle.tightest(xy, self.angles, margin)

    def _blocks(
        self, current: Candidate, sign: int, patch: Ints, rectangle: Rectangle, *, is_fixed: bool
    ) -> Iterator[Addition]:
        """Yield each simple roof on a rectangle, whose walls may be fixed to the outline."""
        xy = self.evidence.xyz[:, :2]
        xyz = self.evidence.xyz[patch]
        draft = BlockRoofBuilder(current.roof.values)
        walls = rectangle.walls(draft, xy, 0.05 if is_fixed else 0.3)
        if is_fixed:
            walls = tuple(wall._replace(slot=LEVEL) for wall in walls)
        is_near = np.ones(len(xy), bool)
        for wall in walls:
            is_near &= wall.run(xy) > -SURROUNDINGS - self.evidence.optics.wall_width

        tops: list[tuple[Row, ...]] = [(draft.level(float(np.median(xyz[:, 2]))),)]
        for sides in (*SHEDS, *GABLES, HIP) if len(patch) > 3 else ():
            tops.append(pitched(draft, [rectangle.lines[side] for side in sides], xyz))
        for slopes in filter(None, tops):
            block = RoofBlock(sign, walls, slopes)
            gain, values = self.objective.gain(draft.roof([block]), current, is_near, STEPS)
            yield Addition(gain, BlockRoof((*current.roof.blocks, block), values))

    def _hips(self, current: Candidate, patch: Ints) -> Iterator[Addition]:
        """Yield the roof with one more slope on the block that lies over a patch."""
        roof = current.roof
        owners = np.searchsorted(roof.arrays[0][:, 3], current.top_rows, side="right")
        owner = int(np.bincount(owners[patch]).argmax())
        block = roof.blocks[owner]
        xyz = self.evidence.xyz[patch]
        centre = xyz[:, :2].mean(axis=0)
        inwards = self.evidence.xyz[owners == owner, :2].mean(axis=0) - centre
        pitches = [slope.pitch for slope in block.slopes if slope.pitch != LEVEL]
        for normal in self._normals_near(centre):
            if normal @ inwards <= 0.3 * math.hypot(*inwards):
                continue
            draft = BlockRoofBuilder(roof.values)
            offset = float(normal @ centre)
            height, pitch = regress(xyz[:, :2] @ normal - offset, xyz[:, 2])
            for slot in [draft.slot(pitch if pitch > 0.2 else 1.0), *pitches[:1]]:
                slope = Row(float(normal[0]), float(normal[1]), offset, draft.slot(height), slot)
                cut = draft.roof([RoofBlock(CUT, (), (slope,))])
                gain, values = self.objective.gain(cut, current, owners == owner, STEPS)
                blocks = list(roof.blocks)
                blocks[owner] = block._replace(slopes=(*block.slopes, slope))
                yield Addition(gain, BlockRoof(tuple(blocks), values))

    def _normals_near(self, place: Floats) -> list[Floats]:
        """Return the directions of the main box angle, and both of each side near a place."""
        starts = self.evidence.sides[:, :2]
        along = self.evidence.sides[:, 2:] - starts
        lengths = np.hypot(*along.T)
        shares = (((place - starts) * along).sum(axis=1) / lengths**2).clip(0, 1)
        distances = np.hypot(*(starts + shares[:, None] * along - place).T)
        normals = list(normals_of(self.angles[0]))
        for side in np.flatnonzero((distances < HIP_REACH) & (lengths > HIP_SIDE)):
            normal = np.array([-along[side, 1], along[side, 0]]) / lengths[side]
            if max(normal @ other for other in normals) < math.cos(math.radians(3.5)):
                normals += [normal, -normal]
        return normals


def _best(options: list[Addition], count: int) -> list[Addition]:
    promising = [option for option in options if option.gain > -SLACK]
    return sorted(promising, key=lambda option: -option.gain)[:count]


def _patches(current: Candidate, evidence: RoofSamples) -> Iterator[tuple[int, Ints]]:
    """Yield the sign and the samples of each patch that lies above or below the roof, worst first."""
    deviations = current.residuals / np.sqrt(current.variances)
    labels, found = {}, []
    for sign in (RAISE, CUT):
        is_off = np.append(sign * deviations > UNEXPLAINED, False)[evidence.index]
        image = cv2.connectedComponents(is_off.view(np.uint8), connectivity=4)[1]
        labels[sign] = image[evidence.index >= 0]
        misfits = np.bincount(labels[sign], current.misfits)
        for label in np.flatnonzero(misfits[1:] > LEAST_MISFIT) + 1:
            found.append((misfits[label], sign, label))
    for _, sign, label in sorted(found, reverse=True):
        yield sign, np.flatnonzero(labels[sign] == label)
