"""Planes for the parts of a roof that the heights do not show: under a tree, or on slate that returns nothing."""

from dataclasses import replace

import numpy as np

from dsmbuild.model import Floats, HeightField, Ints, Planes

LEAST_AREA = 4.0  # m² unseen
LEAST_DEPTH = 1.0  # m beyond the ridge
LEAST_PITCH = 0.25  # rise per m
UNSEEN = 0.5  # of the cells where the missing side would be
LOW_SHARE = 0.2  # the quantile of a crown's cells that the roof is taken to be under
LOWEST_STOREY = 2.0  # m above the floor

_NONE = Planes(np.zeros((0, 3)), np.zeros(0, np.int64), np.zeros((0, 6)))


def mirror_slopes(field: HeightField, planes: Planes) -> tuple[HeightField, Planes]:
    """Where a slope rises to an edge with nothing seen beyond, propose the other side of a gable, and guess that."""
    unseen = (field.weight == 0) | field.hidden
    if np.count_nonzero(unseen) * field.cell**2 < LEAST_AREA:
        return field, _NONE
    guess, found, pitches = field.guess.copy(), [], np.hypot(planes.abc[:, 0], planes.abc[:, 1])
    for k in np.flatnonzero(pitches > LEAST_PITCH):
        (a, b, c), pitch = planes.abc[k], pitches[k]
        cells = _within_reach(field, planes.extent[k])
        xyz, missing = field.xyz[cells], unseen[cells]
        up, along = (a * xyz[:, 0] + b * xyz[:, 1]) / pitch, (a * xyz[:, 1] - b * xyz[:, 0]) / pitch
        own = np.flatnonzero(((xyz >= planes.extent[k, :3]) & (xyz <= planes.extent[k, 3:])).all(axis=1) & ~missing)
        own = own[np.abs(pitch * up[own] + c - xyz[own, 2]) < 2 * field.tolerance * np.hypot(1, pitch)]
        if len(own) * field.cell**2 < LEAST_AREA:
            continue
        eave, ridge = up[own].min() - field.cell / 2, up[own].max() + field.cell / 4
        beyond = (up > ridge) & (up < 2 * ridge - eave) & (along >= along[own].min()) & (along <= along[own].max())
        gap = beyond & missing
        count = np.count_nonzero(gap)
        if (
            count * field.cell**2 >= LEAST_AREA
            and count >= UNSEEN * beyond.sum()
            and up[gap].max() > ridge + LEAST_DEPTH
        ):
            guess[cells[gap]] = c + pitch * (2 * ridge - up[gap])
            seen = np.column_stack([xyz[gap, :2], guess[cells[gap]]])
            found.append((-a, -b, c + 2 * pitch * ridge, planes.freedom[k], *seen.min(axis=0), *seen.max(axis=0)))
    return replace(field, guess=guess), _planes(found)


def _within_reach(field: HeightField, extent: Floats) -> Ints:
    """The cells near enough to a plane's own to lie under its mirror image."""
    reach = 1.5 * (np.hypot(*(extent[3:5] - extent[:2])) + 2 * field.cell)
    row, col = np.unravel_index(np.argmax(field.index >= 0), field.index.shape)  # of the first cell
    cols = col + (np.array([extent[0] - reach, extent[3] + reach]) - field.xyz[0, 0]) / field.cell
    rows = row - (np.array([extent[4] + reach, extent[1] - reach]) - field.xyz[0, 1]) / field.cell
    near = field.index[slice(*np.maximum(rows, 0).astype(int)), slice(*np.maximum(cols, 0).astype(int))]
    return near[near >= 0]


def levels_under_crowns(field: HeightField, floor: float) -> Planes:
    """A level plane near the bottom of each crown, for where the visible roofs would stick out of it."""
    found = []
    if np.count_nonzero(field.hidden) * field.cell**2 >= LEAST_AREA:
        from skimage.measure import label as label_patches  # slow to import, and many runs see no tree

        patches = label_patches(np.append(field.hidden, 0)[field.index], connectivity=2)[field.index >= 0]
        for patch in np.flatnonzero(np.bincount(patches)[1:] * field.cell**2 >= LEAST_AREA) + 1:
            xyz = field.xyz[patches == patch]
            beside = np.median(field.guess[patches == patch])  # a dense crown has its bottom far above any roof
            z = max(min(np.quantile(xyz[:, 2], LOW_SHARE), beside), floor + LOWEST_STOREY)
            found.append((0, 0, z, 1, *xyz[:, :2].min(axis=0), z, *xyz[:, :2].max(axis=0), z))
    return _planes(found)


def _planes(rows: list[tuple[float, ...]]) -> Planes:
    if not rows:
        return _NONE
    table = np.array(rows, float)
    return Planes(table[:, :3].copy(), table[:, 3].astype(np.int64), table[:, 4:].copy())
