"""What the class codes of a point cloud stand for."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from dsmbuild.errors import ParameterError
from dsmbuild.model import BUILDING_CLASS, GROUND_CLASS, NOISE_CLASSES, Ints

OTHER, DROPPED = 1, -1


class LasClasses(NamedTuple):
    building: tuple[int, ...] = (BUILDING_CLASS,)
    ground: tuple[int, ...] = (GROUND_CLASS,)
    ignore: tuple[int, ...] = NOISE_CLASSES

    @classmethod
    def of(cls, **given: Iterable[int] | None) -> "LasClasses":
        """Those that are None keep the standard's codes, less any that are given another meaning."""
        chosen = {
            name: tuple(sorted(set(codes))) for name, codes in given.items() if codes is not None
        }
        taken = [code for codes in chosen.values() for code in codes]
        if len(set(taken)) < len(taken) or not set(taken) <= set(range(256)):
            raise ParameterError(
                f"a class must be from 0 to 255 and have one meaning, which {chosen} is not"
            )
        usual = {
            name: tuple(code for code in codes if code not in taken)
            for name, codes in cls()._asdict().items()
        }
        return cls(**usual | chosen)

    def table(self) -> Ints:
        """The standard code for each of a file's own."""
        table = np.full(256, OTHER, np.int16)
        for codes, meaning in zip(self, (BUILDING_CLASS, GROUND_CLASS, DROPPED)):
            table[list(codes)] = meaning
        return table


def only_classes(codes: Iterable[int]) -> Ints:
    """A table like `Classes.table` that drops all other codes."""
    return np.where(np.isin(np.arange(256), list(codes)), OTHER, DROPPED)
