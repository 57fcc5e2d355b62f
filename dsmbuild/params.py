"""The parameters of the method, each with its default, range, unit and help in one place."""

import difflib
import math
from collections.abc import Iterator, Mapping
from dataclasses import Field, dataclass, field, fields, replace
from typing import Any, Self

from dsmbuild.errors import ParameterError


def _number(default: float, low: float, high: float, unit: str, help: str) -> Any:
    return field(default=default, metadata={"range": (low, high), "unit": unit, "help": help})


def _switch(default: bool, help: str) -> Any:
    return field(default=default, metadata={"unit": "", "help": help})


@dataclass(frozen=True)
class GroundParams:
    radius: float = _number(
        4.0, 1, 20, "m", "The floor comes from the ground this close to the outline."
    )
    min_height: float = _number(1.0, 0.3, 5, "m", "Anything lower above the ground is no roof.")
    cut: bool = _switch(
        True,
        "Cut open ground out of an outline. Off, it becomes a low slab and outlines stay whole.",
    )


@dataclass(frozen=True)
class SmoothParams:
    k: float = _number(0.25, 0.01, 10, "m", "Height differences well above K are preserved.")
    iterations: int = _number(
        1, 0, 50, "", "Passes of the 3 by 3 filter. 0 switches smoothing off."
    )


@dataclass(frozen=True)
class EdgeParams:
    jump: float = _number(
        0.8,
        0.05,
        1000,
        "m",
        "The least step, beyond the slope on either side, that is a jump edge.",
    )


@dataclass(frozen=True)
class RegionParams:
    min_area: float = _number(1.5, 0.1, 100, "m²", "A smaller region proposes no plane.")


@dataclass(frozen=True)
class HoughParams:
    min_votes: float = _number(0.7, 0.1, 1000, "m", "The least length of border that makes a line.")


@dataclass(frozen=True)
class RectifyParams:
    tolerance: float = _number(
        30.0, 0, 45, "°", "The most that a line or slope is turned. 0 switches box angles off."
    )


@dataclass(frozen=True)
class PartitionParams:
    border_price: float = _number(
        0.08, 0, 10, "m²/m", "Lambda: the misfit that a metre of border must remove."
    )
    face_price: float = _number(
        1.05, 0, 1000, "m²", "The misfit that one more roof face must remove."
    )


@dataclass(frozen=True)
class RepairParams:
    rounds: int = _number(
        3, 0, 10, "", "How often misfit patches propose new planes. 0 switches repair off."
    )
    dictionary: bool = _switch(
        False, "Try the error dictionary's common corrections on a roof that is not accepted."
    )


@dataclass(frozen=True)
class ShapeParams:
    compete: bool = _switch(
        True, "Let whole roofs compete with the grown planes in coarse cells and image matching."
    )


@dataclass(frozen=True)
class PointParams:
    distance: float = _number(0.15, 0.02, 2, "m", "A point this close to a plane belongs to it.")
    min_area: float = _number(0.7, 0.1, 100, "m²", "A smaller patch of points is no plane.")
    border_price: float = _number(
        0.2, 0, 100, "m³/m", "Lambda: the volume that a metre of border must remove."
    )
    face_price: float = _number(
        0.6, 0, 1000, "m³", "The volume that one more roof face must remove."
    )


@dataclass(frozen=True)
class DetectParams:
    min_height: float = _number(
        2.0, 0.5, 100, "m", "Without footprints, anything lower is no building."
    )
    min_area: float = _number(6.0, 1, 100_000, "m²", "Nor is anything smaller.")
    corner_price: float = _number(
        7.0, 0.5, 100, "cells²", "The misfit that one more corner of an outline must remove."
    )
    split: bool = _switch(
        False, "Split terraces and blocks into houses, where the roofs show a step or a valley."
    )


@dataclass(frozen=True)
class LabelParams:
    ground: float = _number(0.15, 0.01, 2, "m", "A point this close to the terrain is ground.")
    margin: float = _number(
        0.25, 0, 3, "m", "A point this far outside a footprint or above its roof is building."
    )
    reach: float = _number(
        2.0, 0, 10, "m", "How far a building may grow beyond those. 0 switches growing off."
    )
    low_height: float = _number(
        2.5, 0, 20, "m", "Up to this height above the terrain, growing is cautious."
    )
    low_voxel: float = _number(
        0.1, 0.02, 2, "m", "Points in touching voxels are connected. A sparse cloud widens it."
    )
    low_share: float = _number(
        0.85, 0.01, 1, "", "A component near the ground joins if more than this is building."
    )
    facade_voxel: float = _number(0.2, 0.02, 2, "m", "The voxel above that height.")
    facade_share: float = _number(0.6, 0.01, 1, "", "The share above that height.")
    roof_voxel: float = _number(0.35, 0.02, 2, "m", "The voxel near the roof.")
    roof_share: float = _number(0.6, 0.01, 1, "", "The share near the roof.")


@dataclass(frozen=True)
class LandscapeParams:
    spacing: float = _number(
        2.0, 0.25, 100, "m", "Nodes are added along the map's borders, at most this far apart."
    )
    radius: float = _number(
        5.0, 1, 20, "m", "An object's height at a node comes from its points this close."
    )
    step: float = _number(
        0.2, 0, 5, "m", "Neighbours that differ by less share a height. Others get a wall."
    )
    tolerance: float = _number(
        0.08, 0.01, 10, "m", "Terrain gets interior points until it is this close to all."
    )
    canopy: bool = _switch(False, "Let forest follow the treetops, and not the ground.")
    canopy_tolerance: float = _number(1.0, 0.05, 20, "m", "The tolerance for those.")
    thickness: float = _number(0.5, 0.05, 10, "m", "That of bridges and stacked roads.")


@dataclass(frozen=True)
class RefineParams:
    distance: float = _number(
        0.1, 0.01, 1, "m", "A point this close to a plane supports it in RANSAC."
    )
    min_angle: float = _number(
        2.0, 0, 45, "°", "A plane that differs from the model's by this much is taken."
    )
    min_shift: float = _number(
        0.1, 0, 10, "m", "So is one that differs less, but lies this far from the facet."
    )
    max_angle: float = _number(20.0, 0, 60, "°", "A plane that differs more is not the facet's.")
    delta0: float = _number(
        3.0, 0.05, 10, "m", "Delta 0: the most that a vertex moves, seen from above."
    )
    delta1: float = _number(
        0.1, 0, 5, "m", "Delta 1: the most that a plane is lifted off its fit to close a ridge."
    )
    symmetry: float = _number(
        0.025, 0, 1, "m", "The RMS that a plane may give up to stay symmetric, aligned or level."
    )
    steps: bool = _switch(True, "Move steps to where the heights show them.")
    nodes: int = _number(200, 1, 1_000_000, "", "The most branch-and-bound nodes in one solve.")


@dataclass(frozen=True)
class Params:
    """All parameters, by stage. The defaults suit any grid from 0.1 m to 2 m."""

    ground: GroundParams = GroundParams()
    smooth: SmoothParams = SmoothParams()
    edges: EdgeParams = EdgeParams()
    regions: RegionParams = RegionParams()
    hough: HoughParams = HoughParams()
    rectify: RectifyParams = RectifyParams()
    partition: PartitionParams = PartitionParams()
    repair: RepairParams = RepairParams()
    points: PointParams = PointParams()
    detect: DetectParams = DetectParams()
    label: LabelParams = LabelParams()
    refine: RefineParams = RefineParams()
    landscape: LandscapeParams = LandscapeParams()
    shapes: ShapeParams = ShapeParams()

    def coarser(self, factor: float) -> Self:
        """With faces that are this many times as dear, and dearer borders."""
        both: Any = self.partition, self.points
        partition, points = (
            replace(
                each,
                face_price=each.face_price * factor,
                border_price=each.border_price * factor**0.5,
            )
            for each in both
        )
        return replace(self, partition=partition, points=points)

    def for_cell(self, cell: float) -> Self:
        """The prices hold for 0.5 m cells and finer. A coarser cell is more area, but no more evidence."""
        if cell <= 0.5:
            return self
        border, face = (
            price * cell / 0.5 for price in (self.partition.border_price, self.partition.face_price)
        )
        return replace(self, partition=PartitionParams(border, face))

    def updated(self, values: Mapping[str, Any]) -> Self:
        """A copy with `{"stage.name": value}` applied. A value may be given as text.

        >>> Params().updated({"smooth.k": "0.8"}).smooth.k
        0.8
        """
        known, params = dict(parameters()), self
        for key, value in values.items():
            if key not in known:
                staged = [
                    name for name in known if name.endswith(f".{key.lower().rpartition('.')[2]}")
                ]
                nearest = difflib.get_close_matches(key.lower(), staged or known, 1, 0)[0]
                raise ParameterError(f"there is no parameter '{key}'; did you mean '{nearest}'?")
            stage, name = key.split(".")
            changed = replace(getattr(params, stage), **{name: _checked(key, known[key], value)})
            params = replace(params, **{stage: changed})
        return params


def parameters() -> Iterator[tuple[str, Field[Any]]]:
    """Each parameter's `stage.name` and declaration."""
    for stage in fields(Params):
        for parameter in fields(getattr(Params(), stage.name)):
            yield f"{stage.name}.{parameter.name}", parameter


def _checked(key: str, declared: Field[Any], value: Any) -> float | bool:
    text = str(value).strip().lower()
    if declared.type is bool:
        if text not in ("true", "false"):
            raise ParameterError(f"{key} must be true or false, not '{value}'")
        return text == "true"
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    low, high = declared.metadata["range"]
    if not low <= number <= high or (declared.type is int and not number.is_integer()):
        kind = "whole number" if declared.type is int else "number"
        nearest = min(max(number, low), high)
        hint = (
            ""
            if math.isnan(number)
            else f"; the nearest is {round(nearest) if declared.type is int else nearest}"
        )
        raise ParameterError(f"{key} must be a {kind} from {low} to {high}, not '{value}'{hint}")
    return int(number) if declared.type is int else number
