"""Find the *patches* of a roof: connected sets of samples that lie well above it, or well below."""

import math
from collections.abc import Iterator

import numpy as np

from dsmbuild.jit import kernel, subkernel
from dsmbuild.model import Floats, Floats1D, Ints, Ints2D
from dsmbuild.roof.shapes.blocks import CUT, RAISE
from dsmbuild.roof.shapes.objective import FittedRoof

#: A sample belongs to a patch if its residual exceeds this many standard deviations.
MIN_UNEXPLAINED_DEVIATIONS = 1.5
#: A patch needs more misfit than this to pay for a part.
MIN_PATCH_MISFIT = 4.0


def unexplained_patches(current: FittedRoof, links: Ints) -> Iterator[tuple[int, Ints]]:
    """Yield the patches of samples that a roof does not explain, the worst first.

    Each comes as the sign of the block that it calls for, and the indices of its samples. The
    `links` (2, m) are the pairs of neighbouring samples, as in `RoofSamples`.
    """
    labels, misfits = _label_patches(current.residuals, current.variances, current.misfits, links)
    (patches,) = (misfits > MIN_PATCH_MISFIT).nonzero()
    for label in sorted(patches.tolist(), key=misfits.item, reverse=True):
        sign = RAISE if current.residuals[label] > 0 else CUT
        (samples,) = (labels == label).nonzero()
        yield sign, samples


@kernel
def _label_patches(
    residuals: Floats1D, variances: Floats1D, misfits: Floats1D, links: Ints2D
) -> tuple[Ints, Floats]:
    """Label each sample with the first sample of its patch, by merging disjoint sets.

    Returns
    -------
    labels : (n,) int array
        The label of each sample. One that is in no patch is its own label.
    patch_misfits : (n,) array
        The misfit of each label's patch, or 0 if there is none.
    """
    signs = np.zeros(len(residuals))
    labels = np.empty(len(residuals), np.int64)
    for i in range(len(residuals)):
        labels[i] = i
        if residuals[i] ** 2 > MIN_UNEXPLAINED_DEVIATIONS**2 * variances[i]:
            signs[i] = math.copysign(1.0, residuals[i])

    for link in range(links.shape[1]):
        first, second = links[0, link], links[1, link]
        if first >= 0 and second >= 0 and signs[first] * signs[second] > 0:
            first_root = _find_root(labels, first)
            second_root = _find_root(labels, second)
            labels[max(first_root, second_root)] = min(first_root, second_root)

    patch_misfits = np.zeros(len(residuals))
    for i in range(len(residuals)):
        # Each sample points to an earlier one, which has its final label by now.
        labels[i] = labels[labels[i]]
        if signs[i] != 0:
            patch_misfits[labels[i]] += misfits[i]
    return labels, patch_misfits


@subkernel
def _find_root(parents: Ints, item: int) -> int:
    """Return the root of an item's tree, and halve the path to it."""
    while parents[item] != item:
        parents[item] = parents[parents[item]]
        item = parents[item]
    return item
