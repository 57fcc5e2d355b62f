"""Keep what is regular in a roof where the data allows, which the paper does not.

Stretching some facets upwards together, z' = scale z + lift, keeps every symmetry that they have, and their ridges in
place. It is tried for all the facets of one pitch that touch, then for opposite pairs, and then for each by itself.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from dsmbuild.model import Floats
from dsmbuild.params import RefineParams
from dsmbuild.refine.facets import Facets, heights_on
from dsmbuild.refine.joints import connected
from dsmbuild.refine.ransac import Estimate, is_new

SAME_PITCH = 0.5  # degrees
OPPOSITE = math.cos(math.radians(179.0))


@dataclass(frozen=True)
class Change:
    """New planes that are taken or left together."""

    planes: dict[int, Floats]


def changes_of(
    facets: Facets, estimates: dict[int, Estimate], params: RefineParams
) -> list[Change]:
    """The planes to take. A facet that differs too little by itself still follows its mirror image."""
    old = np.array(facets.plan.planes)
    centres = {label: np.array(facets.shadows[label].centroid.coords[0]) for label in estimates}
    new = {
        label
        for label, each in estimates.items()
        if is_new(old[label], each.plane, centres[label], params)
    }
    changes, left = [], set(estimates)
    for group, stretch, is_shared in _regularities(facets, sorted(estimates)):
        if left.issuperset(group) and not new.isdisjoint(group):
            planes = _stretched(
                {label: old[label] * stretch for label in group}, estimates, is_shared
            )
            if all(
                _departure(plane, estimates[label]) < params.symmetry
                for label, plane in planes.items()
            ):
                changes.append(Change(planes))
                left -= set(group)
    return changes + [Change({label: estimates[label].plane}) for label in sorted(left & new)]


def _regularities(facets: Facets, labels: list[int]) -> Iterator[tuple[list[int], bool, bool]]:
    """The strictest first: some facets, whether they slope, and whether they share their lift too."""
    planes = np.array(facets.plan.planes)
    rises = np.hypot(planes[:, 0], planes[:, 1])
    pitch = np.degrees(np.arctan(rises))
    sloping = {label for label in labels if pitch[label] > SAME_PITCH}
    touching = [
        (left, right) for _, _, left, right in facets.plan.edges() if {left, right} <= sloping
    ]
    groups = connected((a, b) for a, b in touching if abs(pitch[a] - pitch[b]) < SAME_PITCH)
    pairs = [
        [a, b]
        for group in connected(
            touching
        )  # the lower slopes of a mansard mirror each other without touching
        for a, b in combinations(group, 2)
        if abs(pitch[a] - pitch[b]) < SAME_PITCH
        and planes[a, :2] @ planes[b, :2] < OPPOSITE * rises[a] * rises[b]
    ]
    pairs.sort(key=lambda pair: facets.shadows[pair[0]].distance(facets.shadows[pair[1]]))
    yield from (([label], False, True) for label in labels)
    yield from ((group, True, is_shared) for is_shared in (True, False) for group in groups + pairs)
    yield from (([label], True, True) for label in sorted(sloping))


def _stretched(
    old: dict[int, Floats], estimates: dict[int, Estimate], is_shared: bool
) -> dict[int, Floats]:
    """The old planes under the scale and the lifts that fit their inliers best."""
    before = [heights_on(plane, estimates[label].inliers) for label, plane in old.items()]
    after = [estimates[label].inliers[:, 2] for label in old]
    means = [
        [np.concatenate(z).mean()] * len(z) if is_shared else [its.mean() for its in z] for z in (before, after)
    ]  # fmt: skip
    u, v = (
        np.concatenate([its - mean for its, mean in zip(*each)])
        for each in zip((before, after), means)
    )
    scale = (u * v).sum() / max((u * u).sum(), 1e-12)
    return {
        label: scale * old[label] + (0, 0, new - scale * was)
        for label, was, new in zip(old, *means)
    }


def _departure(plane: Floats, estimate: Estimate) -> float:
    """RMS over the inliers."""
    return float(np.sqrt(np.mean(heights_on(plane - estimate.plane, estimate.inliers) ** 2)))
