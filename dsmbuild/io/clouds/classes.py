"""Map the class codes of a point cloud to the standard LAS codes that the method uses."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from dsmbuild.errors import ParameterError
from dsmbuild.model import BUILDING_CLASS, GROUND_CLASS, NOISE_CLASSES, Ints

#: A class code is one byte, so there are this many.
LAS_CODE_COUNT = 256
#: In a lookup table, this is the code for a point that is neither building nor ground.
OTHER_POINT_CODE = 1
#: In a lookup table, this is the code for a point that is left out.
DROPPED_POINT_CODE = -1


class LasClasses(NamedTuple):
    """The codes that a cloud uses for buildings, for the ground and for points to ignore."""

    building: tuple[int, ...] = (BUILDING_CLASS,)
    ground: tuple[int, ...] = (GROUND_CLASS,)
    ignore: tuple[int, ...] = NOISE_CLASSES

    @classmethod
    def of(cls, **given: Iterable[int] | None) -> "LasClasses":
        """Return the classes with the codes that the user gives for each meaning.

        A meaning that is None keeps its standard codes, less any that are given another meaning.
        """
        chosen = {
            meaning: tuple(sorted(set(codes)))
            for meaning, codes in given.items()
            if codes is not None
        }
        taken = [code for codes in chosen.values() for code in codes]
        has_duplicates = len(set(taken)) < len(taken)
        if has_duplicates or not set(taken) <= set(range(LAS_CODE_COUNT)):
            raise ParameterError(
                f"a class must be from 0 to 255 and have one meaning, which {chosen} is not"
            )
        standard = {}
        for meaning, codes in cls()._asdict().items():
            standard[meaning] = tuple(code for code in codes if code not in taken)
        return cls(**(standard | chosen))

    def table(self) -> Ints:
        """Return a lookup table (256,) from a file's own codes to the standard ones."""
        table = np.full(LAS_CODE_COUNT, OTHER_POINT_CODE, np.int16)
        table[list(self.building)] = BUILDING_CLASS
        table[list(self.ground)] = GROUND_CLASS
        table[list(self.ignore)] = DROPPED_POINT_CODE
        return table


def only_classes(codes: Iterable[int]) -> Ints:
    """Return a lookup table like `LasClasses.table` that drops all but some codes."""
    is_kept = np.isin(np.arange(LAS_CODE_COUNT), list(codes))
    return np.where(is_kept, OTHER_POINT_CODE, DROPPED_POINT_CODE)
