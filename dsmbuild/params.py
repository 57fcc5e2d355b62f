"""The parameters of the method, each with its default, range, unit and help in one place."""

import difflib
import math
from collections.abc import Iterator, Mapping
from dataclasses import Field, dataclass, field, fields, replace
from typing import Any, Self

from dsmbuild.errors import ParameterError

#: The prices of faces and borders hold for cells of up to this many metres.
PRICED_CELL_SIZE = 0.5


def _number(default: float, low: float, high: float, unit: str, help: str) -> Any:
    """Declare a parameter that is a number from `low` to `high`."""
    return field(default=default, metadata={"range": (low, high), "unit": unit, "help": help})


def _switch(default: bool, help: str) -> Any:
    """Declare a parameter that is true or false."""
    return field(default=default, metadata={"unit": "", "help": help})


@dataclass(frozen=True)
class GroundParams:
    """The floor, and the open ground inside an outline."""

    radius: float = _number(
        4.0, 1, 20, "m", "The floor comes from the ground this close to the outline."
    )
    min_height: float = _number(
        1.0, 0.3, 5, "m", "A cell that lies less high above the ground is no roof."
    )
    cut: bool = _switch(
        True,
        "Cut open ground out of an outline. Otherwise it becomes a low slab.",
    )


@dataclass(frozen=True)
class SmoothParams:
    """Edge-preserving adaptive smoothing."""

    k: float = _number(
        0.25, 0.01, 10, "m", "Smoothing keeps the height differences that are well above this."
    )
    iterations: int = _number(
        1, 0, 50, "", "Passes of the 3 by 3 filter. 0 switches smoothing off."
    )


@dataclass(frozen=True)
class EdgeParams:
    """The detection of jump edges."""

    jump: float = _number(
        0.8,
        0.05,
        1000,
        "m",
        "The lowest step that is a jump edge, beyond the slope on either side.",
    )


@dataclass(frozen=True)
class RegionParams:
    """The growing of planar regions."""

    min_area: float = _number(1.5, 0.1, 100, "m²", "A smaller region proposes no plane.")


@dataclass(frozen=True)
class HoughParams:
    """The Hough transform that finds step lines."""

    min_votes: float = _number(
        0.7, 0.1, 1000, "m", "The shortest border between regions that makes a line."
    )


@dataclass(frozen=True)
class RectifyParams:
    """The turning of lines and slopes to a building's box angles."""

    tolerance: float = _number(
        30.0, 0, 45, "°", "The most that a line or slope is turned to a box angle. 0 turns none."
    )


@dataclass(frozen=True)
class PartitionParams:
    """The graph cut that gives each piece of an outline its plane."""

    border_price: float = _number(
        0.08, 0, 10, "m²/m", "Lambda: the misfit that a metre of border must remove."
    )
    face_price: float = _number(
        1.05, 0, 1000, "m²", "The misfit that one more roof face must remove."
    )


@dataclass(frozen=True)
class RepairParams:
    """The corrections of a roof that misfits the heights."""

    rounds: int = _number(
        3, 0, 10, "", "How often misfit patches propose new planes. 0 switches repair off."
    )
    dictionary: bool = _switch(
        False, "Try the error dictionary's common corrections on a roof that is not accepted."
    )


@dataclass(frozen=True)
class ShapeParams:
    """The whole roofs with few parameters."""

    compete: bool = _switch(
        True, "Let whole roofs compete with grown planes in coarse cells and image matching."
    )


@dataclass(frozen=True)
class PointParams:
    """The point method."""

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
    """The detection of footprints."""

    min_height: float = _number(
        2.0, 0.5, 100, "m", "Nothing lower above the ground is detected as a building."
    )
    min_area: float = _number(6.0, 1, 100_000, "m²", "Nothing smaller is detected as a building.")
    corner_price: float = _number(
        7.0, 0.5, 100, "cells²", "The misfit that one more corner of an outline must remove."
    )
    split: bool = _switch(
        False, "Split terraces and blocks into houses, where the roofs show a step or a valley."
    )


@dataclass(frozen=True)
class LabelParams:
    """The labelling of a point cloud."""

    ground: float = _number(0.15, 0.01, 2, "m", "A point this close to the terrain is ground.")
    margin: float = _number(
        0.25, 0, 3, "m", "A point this far outside a footprint or above its roof is building."
    )
    reach: float = _number(
        2.0, 0, 10, "m", "How far a building may grow beyond that margin. 0 switches growing off."
    )
    low_height: float = _number(
        2.5, 0, 20, "m", "Up to this height above the terrain, growing is cautious."
    )
    low_voxel: float = _number(
        0.1,
        0.02,
        2,
        "m",
        "The voxel that connects points up to low_height. Sparse points widen it.",
    )
    low_share: float = _number(
        0.85, 0.01, 1, "", "A component up to low_height joins if a larger share of it is building."
    )
    facade_voxel: float = _number(
        0.2, 0.02, 2, "m", "The voxel that connects points above low_height."
    )
    facade_share: float = _number(
        0.6, 0.01, 1, "", "A component above low_height joins if a larger share of it is building."
    )
    roof_voxel: float = _number(0.35, 0.02, 2, "m", "The voxel that connects points near the roof.")
    roof_share: float = _number(
        0.6, 0.01, 1, "", "A component near the roof joins if a larger share of it is building."
    )


@dataclass(frozen=True)
class LandscapeParams:
    """The lifting of a topographic map."""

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
        0.08,
        0.01,
        10,
        "m",
        "Terrain gets interior vertices until it is this close to all its points.",
    )
    canopy: bool = _switch(False, "Let forest follow the treetops, and not the ground.")
    canopy_tolerance: float = _number(
        1.0, 0.05, 20, "m", "Forest gets interior vertices until it is this close to the treetops."
    )
    thickness: float = _number(0.5, 0.05, 10, "m", "The thickness of bridges and stacked roads.")


@dataclass(frozen=True)
class RefineParams:
    """The refitting of an existing model."""

    distance: float = _number(
        0.1, 0.01, 1, "m", "A point this close to a plane supports it in RANSAC."
    )
    min_angle: float = _number(
        2.0, 0, 45, "°", "A plane that differs from the model's by this much is taken."
    )
    min_shift: float = _number(
        0.1, 0, 10, "m", "A plane that differs by less is taken if it lies this far from the facet."
    )
    max_angle: float = _number(
        20.0, 0, 60, "°", "A plane that differs from the model's by more is refused."
    )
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
class LodParams:
    """The definitions of the lower levels of detail. Those of LoD1 are 3DBAG's."""

    percentile: float = _number(
        70.0, 0, 100, "%", "A roof of LoD1 lies at this percentile of the true roof's heights."
    )
    min_step: float = _number(
        3.0, 0, 1000, "m", "LoD1.3 keeps the steps in a roof that are at least this high."
    )
    small_part: float = _number(
        25.0,
        0,
        1000,
        "m²",
        "LoD2.0 leaves out the dormers and other enclosed parts under this area.",
    )


@dataclass(frozen=True)
class Params:
    """All parameters of the method, by stage.

    The defaults suit any grid from 0.1 m to 2 m. A `Params` cannot be changed; `updated` gives a
    changed copy. The manual's reference page lists each parameter with its unit and range.

    Attributes
    ----------
    ground : GroundParams
        The floor, and the open ground inside an outline.
    smooth : SmoothParams
        Edge-preserving adaptive smoothing.
    edges : EdgeParams
        The detection of jump edges.
    regions : RegionParams
        The growing of planar regions.
    hough : HoughParams
        The Hough transform that finds step lines.
    rectify : RectifyParams
        The turning of lines and slopes to a building's box angles.
    partition : PartitionParams
        The graph cut that gives each piece of an outline its plane.
    repair : RepairParams
        The corrections of a roof that misfits the heights.
    points : PointParams
        The point method.
    detect : DetectParams
        The detection of footprints.
    label : LabelParams
        The labelling of a point cloud.
    refine : RefineParams
        The refitting of an existing model.
    landscape : LandscapeParams
        The lifting of a topographic map.
    shapes : ShapeParams
        The whole roofs with few parameters.
    lod : LodParams
        The definitions of the lower levels of detail.

    Examples
    --------
    >>> import dsmbuild
    >>> params = dsmbuild.Params().updated({"partition.face_price": 3})
    >>> params.partition.face_price
    3.0
    """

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
    lod: LodParams = LodParams()

    def coarser(self, factor: float) -> Self:
        """Return a copy that gives simpler roofs, because faces and borders cost more.

        Parameters
        ----------
        factor : float
            The factor on the price of a face. That of a border rises by its square root.

        Returns
        -------
        Params
        """
        partition = PartitionParams(
            border_price=self.partition.border_price * factor**0.5,
            face_price=self.partition.face_price * factor,
        )
        points = replace(
            self.points,
            border_price=self.points.border_price * factor**0.5,
            face_price=self.points.face_price * factor,
        )
        return replace(self, partition=partition, points=points)

    def for_cell(self, cell: float) -> Self:
        """Return a copy whose prices suit a cell size. The method calls this itself.

        A cell of over 0.5 m is more area but no more evidence, so the prices rise with its size.

        Parameters
        ----------
        cell : float
            The cell size in metres.

        Returns
        -------
        Params
        """
        if cell <= PRICED_CELL_SIZE:
            return self
        partition = PartitionParams(
            border_price=self.partition.border_price * cell / PRICED_CELL_SIZE,
            face_price=self.partition.face_price * cell / PRICED_CELL_SIZE,
        )
        return replace(self, partition=partition)

    def updated(self, values: Mapping[str, Any]) -> Self:
        """Return a copy with some parameters changed.

        Parameters
        ----------
        values : mapping
            The new value for each "stage.name". A value may be given as text.

        Returns
        -------
        Params

        Raises
        ------
        ParameterError
            If a name is unknown, or a value is out of its range.

        Examples
        --------
        >>> Params().updated({"smooth.k": "0.8"}).smooth.k
        0.8
        """
        declarations = dict(parameters())
        params = self
        for key, value in values.items():
            if key not in declarations:
                nearest = _nearest_key(key, list(declarations))
                raise ParameterError(f"there is no parameter '{key}'; did you mean '{nearest}'?")
            declaration = declarations[key]
            if declaration.type is bool:
                parsed: float = _parse_switch(key, value)
            else:
                parsed = _parse_number(key, value, declaration)
            stage, name = key.split(".")
            changed_stage = replace(getattr(params, stage), **{name: parsed})
            params = replace(params, **{stage: changed_stage})
        return params


def parameters() -> Iterator[tuple[str, Field[Any]]]:
    """Yield each parameter's "stage.name" and its declaration."""
    for stage in fields(Params):
        for parameter in fields(getattr(Params(), stage.name)):
            yield f"{stage.name}.{parameter.name}", parameter


def _nearest_key(key: str, known: list[str]) -> str:
    """Return the known key that is most like a mistaken one, of the same name if there is one."""
    key = key.lower()
    _, _, name = key.rpartition(".")
    same_name = [candidate for candidate in known if candidate.endswith(f".{name}")]
    return difflib.get_close_matches(key, same_name or known, n=1, cutoff=0)[0]


def _parse_switch(key: str, value: Any) -> bool:
    text = str(value).strip().lower()
    if text not in ("true", "false"):
        raise ParameterError(f"{key} must be true or false, not '{value}'")
    return text == "true"


def _parse_number(key: str, value: Any, declaration: Field[Any]) -> float:
    try:
        number = float(str(value))
    except ValueError:
        number = math.nan
    low, high = declaration.metadata["range"]
    is_whole = declaration.type is int
    if low <= number <= high and (number.is_integer() or not is_whole):
        return int(number) if is_whole else number

    kind = "whole number" if is_whole else "number"
    message = f"{key} must be a {kind} from {low} to {high}, not '{value}'"
    if not math.isnan(number):
        nearest = min(max(number, low), high)
        message += f"; the nearest is {round(nearest) if is_whole else nearest}"
    raise ParameterError(message)
