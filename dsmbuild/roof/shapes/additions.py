"""Propose a part for each patch that a roof does not explain: a dormer, a wing, a hip or a terrace.

A block with each simple top is tried on the rectangle around a patch, and on each annex of the
outline, if the misfit there could pay for it. A patch below the roof may also be a missing hip.
Only the new parameters are fitted, and only to the samples nearby, which is quick and ranks the
proposals well enough.
"""

import math
from collections.abc import Hashable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from dsmbuild.model import Floats, Ints
from dsmbuild.roof.shapes.blocks import (
    CUT,
    RAISE,
    ZERO_SLOT,
    BlockRoof,
    BlockRoofBuilder,
    RoofBlock,
    face_on_line,
)
from dsmbuild.roof.shapes.objective import FittedRoof, RoofObjective
from dsmbuild.roof.shapes.patches import MIN_PATCH_MISFIT, unexplained_patches
from dsmbuild.roof.shapes.profile import fit_profile
from dsmbuild.roof.shapes.rectangles import (
    GABLE_EAVES,
    HIP_EAVES,
    NEW_BLOCK_WALL_MARGIN,
    SHED_EAVES,
    Rectangle,
    box_normals,
    fit_level_top,
    fit_pitched_top,
    least_distances,
)

#: An annex needs half as much misfit as a patch, since the outline gives its walls.
MIN_ANNEX_MISFIT = MIN_PATCH_MISFIT / 2
#: An annex gets a wall only where a sample lies more than this many metres beyond its rectangle.
ANNEX_WALL_MARGIN = 0.05
#: A patch needs this many samples to show a pitch.
MIN_PITCHED_PATCH_SAMPLES = 4

#: A flat block is tried only on a patch with more misfit than this, times the factor on the
#: prices. With less, it could not pay for its walls and its top.
MIN_FLAT_BLOCK_MISFIT = 5.0
#: A pitched block is dearer, and needs this much.
MIN_PITCHED_BLOCK_MISFIT = 12.0

#: A part is fitted to the samples within this many metres of its walls.
NEW_PART_SURROUNDINGS = 2.0
#: A part is fitted in at most this many steps.
NEW_PART_FIT_STEPS = 4
#: A part may seem to raise the cost by this much, since the rest of the roof has yet to adapt.
MAX_NEW_PART_COST_RISE = 8.0
#: This many of the proposals for one patch are kept.
MAX_PROPOSALS_PER_PATCH = 2
#: No further patch is tried once there are this many proposals.
ENOUGH_PART_PROPOSALS = 4

#: A hip may rise from a side of the outline that is longer than this many metres.
MIN_HIP_SIDE_LENGTH = 1.5
#: That side is less than this many metres from the centre of the patch.
MAX_HIP_SIDE_DISTANCE = 2.5
#: It is turned by more than this many radians from the directions that are tried already.
MIN_HIP_DIRECTION_ANGLE = math.radians(3.5)
#: A hip rises towards the middle of its block: the cosine of the angle between them exceeds this.
MIN_HIP_INWARD_COSINE = 0.3
#: A hip starts with the pitch of its patch if that exceeds this many metres per metre.
MIN_MEASURED_HIP_PITCH = 0.2
#: Otherwise it starts with this pitch, which is 45°.
DEFAULT_HIP_PITCH = 1.0


class PartProposal(NamedTuple):
    """The blocks and values of a roof with one more part, and about how much less that costs."""

    gain: float
    blocks: tuple[RoofBlock, ...]
    values: Floats


class PartProposer:
    """Proposes new parts for the roofs on one outline.

    Parameters
    ----------
    objective : RoofObjective
        The objective that fits and prices the parts.
    angles : (k,) array
        The box angles in radians, which the parts follow.
    annexes : list of Rectangle
        The parts that jut out of the outline.
    """

    def __init__(self, objective: RoofObjective, angles: Floats, annexes: list[Rectangle]) -> None:
        self.objective = objective
        self.evidence = objective.evidence
        self._angles = angles
        self._annexes = annexes
        self._annex_masks = np.zeros((len(annexes), len(self.evidence)))
        for index, annex in enumerate(annexes):
            self._annex_masks[index] = annex.depths(self.evidence.xy) > 0

    def propose(self, current: FittedRoof, tried: set[Hashable]) -> Iterator[BlockRoof]:
        """Yield the promising roofs with one more part, the most promising first.

        A patch or an annex whose key is in `tried` is skipped, and the others are added to it.
        """
        proposals = list(self._annex_proposals(current, tried))
        for sign, patch in unexplained_patches(current, self.evidence.links):
            key = sign, patch.tobytes()
            if key in tried:
                continue
            tried.add(key)
            proposals += self._patch_proposals(current, sign, patch)
            if len(proposals) >= ENOUGH_PART_PROPOSALS:
                break
        for proposal in _rank_promising(proposals):
            yield BlockRoof.of(proposal.blocks, proposal.values)

    def _annex_proposals(self, current: FittedRoof, tried: set[Hashable]) -> Iterator[PartProposal]:
        """Yield the best block on each annex where the roof misfits, if that block promises."""
        for index, misfit in enumerate((self._annex_masks @ current.misfits).tolist()):
            # An annex is tried again when its misfit has changed noticeably.
            key = index, round(misfit / MIN_ANNEX_MISFIT)
            if misfit <= MIN_ANNEX_MISFIT or key in tried:
                continue
            tried.add(key)
            (patch,) = self._annex_masks[index].nonzero()
            sign = RAISE if current.residuals[patch].sum() > 0 else CUT
            annex = self._annexes[index]
            proposals = self._block_proposals(current, sign, patch, annex, is_annex=True)
            yield from _rank_promising(proposals)[:1]

    def _patch_proposals(self, current: FittedRoof, sign: int, patch: Ints) -> list[PartProposal]:
        """Return the best parts for a patch of samples above or below the roof."""
        margin = self.evidence.spacing / 2 - sign * self.evidence.optics.dilation
        rectangle = Rectangle.tightest(self.evidence.xy.take(patch, axis=0), self._angles, margin)
        proposals = list(self._block_proposals(current, sign, patch, rectangle, is_annex=False))
        if sign == CUT:
            proposals += self._hip_proposals(current, patch)
        return _rank_promising(proposals)[:MAX_PROPOSALS_PER_PATCH]

    def _block_proposals(
        self, current: FittedRoof, sign: int, patch: Ints, rectangle: Rectangle, *, is_annex: bool
    ) -> Iterator[PartProposal]:
        """Yield the roof with a block on a rectangle, for each simple top that fits a patch."""
        misfit = current.misfits[patch].sum()
        price_factor = self.objective.prices.least_factor
        if not is_annex and misfit <= MIN_FLAT_BLOCK_MISFIT * price_factor:
            return
        xy = self.evidence.xy
        builder = BlockRoofBuilder(current.roof.values)
        if is_annex:
            # The outline fixes the walls of an annex, so they need no parameters.
            lines = rectangle.needed_sides(xy, ANNEX_WALL_MARGIN)
            walls = tuple([face_on_line(line, ZERO_SLOT) for line in lines])
        else:
            lines = rectangle.needed_sides(xy, NEW_BLOCK_WALL_MARGIN)
            walls = tuple([builder.wall(line) for line in lines])
        reach = NEW_PART_SURROUNDINGS + self.evidence.optics.wall_width
        near = self.objective.surroundings(current, least_distances(lines, xy) > -reach)

        xyz = self.evidence.xyz.take(patch, axis=0)
        tops = [fit_level_top(builder, xyz)]
        pays_for_pitch = misfit > MIN_PITCHED_BLOCK_MISFIT * price_factor
        if pays_for_pitch and len(patch) >= MIN_PITCHED_PATCH_SAMPLES:
            for sides in (*SHED_EAVES, *GABLE_EAVES, HIP_EAVES):
                if slopes := fit_pitched_top(builder, rectangle.select(sides), xyz):
                    tops.append(slopes)
        for slopes in tops:
            block = RoofBlock(sign, walls, slopes)
            part = builder.roof([block])
            gain, values = self.objective.fit_part(part, near, NEW_PART_FIT_STEPS)
            yield PartProposal(gain, (*current.roof.blocks, block), values)

    def _hip_proposals(self, current: FittedRoof, patch: Ints) -> Iterator[PartProposal]:
        """Yield the roof with one more slope on the block that lies over a patch."""
        roof = current.roof
        sample_blocks = roof.block_indices(current.top_faces)
        block_index = int(np.bincount(sample_blocks[patch]).argmax())
        block = roof.blocks[block_index]
        is_on_block = sample_blocks == block_index
        block_pitch_slots = [slope.pitch_slot for slope in block.slopes if slope.is_pitched]

        xyz = self.evidence.xyz.take(patch, axis=0)
        x, y, _ = (xyz.sum(axis=0) / len(xyz)).tolist()
        near = self.objective.surroundings(current, is_on_block)
        block_x, block_y = (near.samples[:2].sum(axis=1) / near.samples.shape[1]).tolist()
        min_inwards = MIN_HIP_INWARD_COSINE * math.hypot(block_x - x, block_y - y)
        for east, north in self._hip_directions(x, y):
            if east * (block_x - x) + north * (block_y - y) <= min_inwards:
                continue
            contour = east, north, east * x + north * y
            height, pitch = fit_profile(least_distances([contour], xyz), xyz[:, 2])
            builder = BlockRoofBuilder(roof.values)
            own_slot = builder.slot(pitch if pitch > MIN_MEASURED_HIP_PITCH else DEFAULT_HIP_PITCH)

            # The hip has a pitch of its own, or shares the pitch of the block's first slope.
            for pitch_slot in [own_slot, *block_pitch_slots[:1]]:
                hip = face_on_line(contour, builder.slot(height), pitch_slot)
                # On the samples of the block, one more slope has the effect of a cut.
                cut = builder.roof([RoofBlock(CUT, walls=(), slopes=(hip,))])
                gain, values = self.objective.fit_part(cut, near, NEW_PART_FIT_STEPS)
                blocks = list(roof.blocks)
                blocks[block_index] = RoofBlock(block.sign, block.walls, (*block.slopes, hip))
                yield PartProposal(gain, tuple(blocks), values)

    def _hip_directions(self, x: float, y: float) -> list[tuple[float, float]]:
        """Return the directions of the main box angle, and both normals of each side nearby."""
        normals = box_normals(self._angles[0])
        for x1, y1, x2, y2 in self.evidence.sides.tolist():
            length = math.hypot(x2 - x1, y2 - y1)
            if length <= MIN_HIP_SIDE_LENGTH:
                continue
            east, north = (y1 - y2) / length, (x2 - x1) / length
            across = (x - x1) * east + (y - y1) * north
            if abs(across) >= MAX_HIP_SIDE_DISTANCE:
                continue
            along = (x - x1) * north - (y - y1) * east
            if math.hypot(across, max(-along, along - length, 0)) >= MAX_HIP_SIDE_DISTANCE:
                continue
            cosine = max(east * known[0] + north * known[1] for known in normals)
            if cosine < math.cos(MIN_HIP_DIRECTION_ANGLE):
                normals += [(east, north), (-east, -north)]
        return normals


def _rank_promising(proposals: Iterable[PartProposal]) -> list[PartProposal]:
    """Return the proposals that may lower the cost, in order of falling gain."""
    promising = [proposal for proposal in proposals if proposal.gain > -MAX_NEW_PART_COST_RISE]
    return sorted(promising, key=lambda proposal: -proposal.gain)
