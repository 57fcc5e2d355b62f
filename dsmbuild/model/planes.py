"""The planes from which the faces of a roof are chosen."""

from dataclasses import dataclass

import numpy as np

from dsmbuild.model.arrays import Floats, Ints


@dataclass(frozen=True)
class Planes:
    """Candidate roof planes.

    Attributes
    ----------
    abc : (k, 3) array
        The coefficients of `z = a x + b y + c`.
    freedom : (k,) int array
        The degrees of freedom of each fit: 1 for a level plane, 2 for one that slopes along a box
        angle, and 3 for a free one.
    extent : (k, 6) array
        The xmin, ymin, zmin, xmax, ymax and zmax of the cells that support each plane, in metres.
    """

    abc: Floats
    freedom: Ints
    extent: Floats

    def __len__(self) -> int:
        return len(self.abc)

    @staticmethod
    def joined(*groups: "Planes") -> "Planes":
        """Concatenate one or more groups of planes."""
        filled = [planes for planes in groups if len(planes)]
        if not filled:
            return groups[0]
        if len(filled) == 1:
            return filled[0]
        return Planes(
            abc=np.concatenate([planes.abc for planes in filled]),
            freedom=np.concatenate([planes.freedom for planes in filled]),
            extent=np.concatenate([planes.extent for planes in filled]),
        )
