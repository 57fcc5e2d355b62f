"""Propose a part for each patch that a roof does not explain: a dormer, a wing, a hip or a terrace.

A *patch* is a connected set of samples that lie well above the roof, or well below it. A block with
each simple top is tried on the rectangle around a patch, and on each annex of the outline. A patch
below the roof may also be a missing hip. Only the new parameters are fitted, and only to the
samples nearby, which is quick and ranks the proposals well enough.
"""

import math
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import cv2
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
from dsmbuild.roof.shapes.rectangles import (
    GABLE_EAVES,
    HIP_EAVES,
    NEW_BLOCK_WALL_MARGIN,
    SHED_EAVES,
    Rectangle,
    box_normals,
    fit_level_top,
    fit_pitched_top,
    fit_profile,
)
from dsmbuild.roof.shapes.samples import RoofSamples

#: A sample belongs to a patch if its residual exceeds this many standard deviations.
MIN_UNEXPLAINED_DEVIATIONS = 1.5
#: A patch needs more misfit than this to pay for a part.
MIN_PATCH_MISFIT = 4.0
#: An annex needs half as much, since the outline gives its walls.
MIN_ANNEX_MISFIT = MIN_PATCH_MISFIT / 2
#: An annex gets a wall only where a sample lies more than this many metres beyond its rectangle.
ANNEX_WALL_MARGIN = 0.05
#: A patch needs this many samples to show a pitch.
MIN_PITCHED_PATCH_SAMPLES = 4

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
    """A roof with one more part, and about how much that part lowers the cost."""

    gain: float
    roof: BlockRoof


@dataclass(frozen=True)
class PartProposer:
    """Proposes new parts for the roofs on one outline.

    Attributes
    ----------
    objective : RoofObjective
        The objective that fits and prices the parts.
    angles : (k,) array
        The box angles in radians, which the parts follow.
    annexes : list of Rectangle
        The parts that jut out of the outline.
    """

    objective: RoofObjective
    angles: Floats
    annexes: list[Rectangle]

    @property
    def evidence(self) -> RoofSamples:
        """The heights inside the outline."""
        return self.objective.evidence

    def propose(self, current: FittedRoof, tried: set[Hashable]) -> list[BlockRoof]:
        """Return the promising roofs with one more part, the most promising first.

        A patch or an annex whose key is in `tried` is skipped, and the others are added to it.
        """
        proposals = []
        for annex in self.annexes:
            proposals += self._annex_proposals(current, annex, tried)
        for sign, patch in _unexplained_patches(current, self.evidence):
            key = sign, patch.tobytes()
            if key in tried:
                continue
            tried.add(key)
            proposals += self._patch_proposals(current, sign, patch)
            if len(proposals) >= ENOUGH_PART_PROPOSALS:
                break
        return [proposal.roof for proposal in _rank_promising(proposals)]

    def _annex_proposals(
        self, current: FittedRoof, annex: Rectangle, tried: set[Hashable]
    ) -> list[PartProposal]:
        """Return the best block on an annex, if the roof misfits there and the block promises."""
        patch = np.flatnonzero(annex.depths(self.evidence.xy).min(axis=1) > 0)
        misfit = current.misfits[patch].sum()
        # An annex is tried again when its misfit has changed noticeably.
        key = annex, round(misfit / MIN_ANNEX_MISFIT)
        if misfit <= MIN_ANNEX_MISFIT or key in tried:
            return []
        tried.add(key)
        sign = RAISE if current.residuals[patch].sum() > 0 else CUT
        proposals = self._block_proposals(current, sign, patch, annex, is_annex=True)
        return _rank_promising(proposals)[:1]

    def _patch_proposals(self, current: FittedRoof, sign: int, patch: Ints) -> list[PartProposal]:
        """Return the best parts for a patch of samples above or below the roof."""
        margin = self.evidence.spacing / 2 - sign * self.evidence.optics.dilation
        rectangle = Rectangle.tightest(self.evidence.xyz[patch, :2], self.angles, margin)
        proposals = list(self._block_proposals(current, sign, patch, rectangle, is_annex=False))
        if sign == CUT:
            proposals += self._hip_proposals(current, patch)
        return _rank_promising(proposals)[:MAX_PROPOSALS_PER_PATCH]

    def _block_proposals(
        self, current: FittedRoof, sign: int, patch: Ints, rectangle: Rectangle, *, is_annex: bool
    ) -> Iterator[PartProposal]:
        """Yield the roof with a block on a rectangle, for each simple top that fits a patch."""
        xy = self.evidence.xy
        builder = BlockRoofBuilder(current.roof.values)
        if is_annex:
            # The outline fixes the walls of an annex, so they need no parameters.
            walls = rectangle.walls(builder, xy, ANNEX_WALL_MARGIN)
            walls = tuple(wall._replace(slot=ZERO_SLOT) for wall in walls)
        else:
            walls = rectangle.walls(builder, xy, NEW_BLOCK_WALL_MARGIN)

        reach = NEW_PART_SURROUNDINGS + self.evidence.optics.wall_width
        is_near = np.ones(len(xy), bool)
        for wall in walls:
            is_near &= wall.signed_distance(xy) > -reach

        xyz = self.evidence.xyz[patch]
        tops = [fit_level_top(builder, xyz)]
        if len(patch) >= MIN_PITCHED_PATCH_SAMPLES:
            for sides in (*SHED_EAVES, *GABLE_EAVES, HIP_EAVES):
                if slopes := fit_pitched_top(builder, rectangle.select(sides), xyz):
                    tops.append(slopes)
        for slopes in tops:
            block = RoofBlock(sign, walls, slopes)
            part = builder.roof([block])
            gain, values = self.objective.fit_part(part, current, is_near, NEW_PART_FIT_STEPS)
            yield PartProposal(gain, BlockRoof.of((*current.roof.blocks, block), values))

    def _hip_proposals(self, current: FittedRoof, patch: Ints) -> Iterator[PartProposal]:
        """Yield the roof with one more slope on the block that lies over a patch."""
        roof = current.roof
        sample_blocks = roof.block_indices(current.top_faces)
        block_index = int(np.bincount(sample_blocks[patch]).argmax())
        block = roof.blocks[block_index]
        is_on_block = sample_blocks == block_index
        block_pitch_slots = [slope.pitch_slot for slope in block.slopes if slope.is_pitched]

        xyz = self.evidence.xyz[patch]
        centre = xyz[:, :2].mean(axis=0)
        inwards = self.evidence.xyz[is_on_block, :2].mean(axis=0) - centre
        for normal in self._hip_directions(centre):
            if normal @ inwards <= MIN_HIP_INWARD_COSINE * math.hypot(*inwards):
                continue
            offset = float(normal @ centre)
            contour = float(normal[0]), float(normal[1]), offset
            height, pitch = fit_profile(xyz[:, :2] @ normal - offset, xyz[:, 2])
            builder = BlockRoofBuilder(roof.values)
            own_slot = builder.slot(pitch if pitch > MIN_MEASURED_HIP_PITCH else DEFAULT_HIP_PITCH)

            # The hip has a pitch of its own, or shares the pitch of the block's first slope.
            for pitch_slot in [own_slot, *block_pitch_slots[:1]]:
                hip = face_on_line(contour, builder.slot(height), pitch_slot)
                # On the samples of the block, one more slope has the effect of a cut.
                cut = builder.roof([RoofBlock(CUT, walls=(), slopes=(hip,))])
                gain, values = self.objective.fit_part(
                    cut, current, is_on_block, NEW_PART_FIT_STEPS
                )
                blocks = list(roof.blocks)
                blocks[block_index] = block._replace(slopes=(*block.slopes, hip))
                yield PartProposal(gain, BlockRoof.of(blocks, values))

    def _hip_directions(self, point: Floats) -> list[Floats]:
        """Return the directions of the main box angle, and both normals of each side nearby."""
        starts = self.evidence.sides[:, :2]
        vectors = self.evidence.sides[:, 2:] - starts
        lengths = np.hypot(*vectors.T)
        shares = (((point - starts) * vectors).sum(axis=1) / lengths**2).clip(0, 1)
        nearest_points = starts + shares[:, None] * vectors
        distances = np.hypot(*(nearest_points - point).T)
        is_eave = (distances < MAX_HIP_SIDE_DISTANCE) & (lengths > MIN_HIP_SIDE_LENGTH)

        normals = list(box_normals(self.angles[0]))
        for side in np.flatnonzero(is_eave):
            normal = np.array([-vectors[side, 1], vectors[side, 0]]) / lengths[side]
            if max(normal @ known for known in normals) < math.cos(MIN_HIP_DIRECTION_ANGLE):
                normals += [normal, -normal]
        return normals


def _rank_promising(proposals: Iterable[PartProposal]) -> list[PartProposal]:
    """Return the proposals that may lower the cost, in order of falling gain."""
    promising = [proposal for proposal in proposals if proposal.gain > -MAX_NEW_PART_COST_RISE]
    return sorted(promising, key=lambda proposal: -proposal.gain)


def _unexplained_patches(current: FittedRoof, evidence: RoofSamples) -> Iterator[tuple[int, Ints]]:
    """Yield the patches of samples that the roof does not explain, the worst first.

    Each comes as the sign of the block that it calls for, and the indices of its samples.
    """
    deviations = current.residuals / np.sqrt(current.variances)
    labels_by_sign = {}
    patches = []
    for sign in (RAISE, CUT):
        is_unexplained = evidence.to_image(sign * deviations > MIN_UNEXPLAINED_DEVIATIONS)
        _, label_image = cv2.connectedComponents(is_unexplained.view(np.uint8), connectivity=4)
        labels_by_sign[sign] = label_image[evidence.index >= 0]
        misfits = np.bincount(labels_by_sign[sign], current.misfits)
        # The label 0 is for the samples in no patch.
        for label in np.flatnonzero(misfits[1:] > MIN_PATCH_MISFIT) + 1:
            patches.append((misfits[label], sign, label))
    for _, sign, label in sorted(patches, reverse=True):
        yield sign, np.flatnonzero(labels_by_sign[sign] == label)
