"""The checked solids of one connected outline, and the net under them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import shapely

from dsmbuild.errors import GeometryError
from dsmbuild.model import Floats, Grid, RoofPlan, Solid, Status
from dsmbuild.params import Params
from dsmbuild.pipeline.method import Roof, find_roof
from dsmbuild.roof.lod1 import PERCENTILE, STOREY, flatten
from dsmbuild.solid.clean import LOWEST_ROOF
from dsmbuild.solid.extrude import extrude
from dsmbuild.solid.triangulate import Mesh
from dsmbuild.solid.validate import inspect

COARSER = (4, 30)  # times the prices of faces and borders, in the attempts after a failure


@dataclass(frozen=True)
class Part:
    solids: dict[str, tuple[Solid, Mesh]]  # by LoD; 2.2 is always there
    samples: Floats  # (n, 3) the cells inside the outline, z NaN where empty
    status: Status
    reason: str | None


def build_part(
    roof: Roof, grid: Grid, outline: shapely.Polygon, floor: float, lods: tuple[str, ...], params: Params
) -> Part:
    """The solids of the first plan that gives valid ones at every LoD."""
    failure = GeometryError()
    for status, plan in _plans(roof, grid, outline, floor, params):
        try:
            solids = {
                lod: _checked(_plan_at(lod, plan, roof.field.xyz[:, :2]), floor) for lod in sorted({*lods, "2.2"})
            }
        except GeometryError as error:
            failure = error
        else:
            return Part(
                solids, roof.field.xyz, status, None if status is Status.OK else f"the full roof failed: {failure}"
            )
    raise failure


def _plans(
    roof: Roof, grid: Grid, outline: shapely.Polygon, floor: float, params: Params
) -> Iterator[tuple[Status, RoofPlan]]:
    yield Status.OK, roof.plan
    yield Status.OK, roof.rough.to_plan()
    for factor in COARSER:
        prices = params.partition
        prices = replace(prices, face_price=prices.face_price * factor, border_price=prices.border_price * factor**0.5)
        yield Status.SIMPLIFIED, find_roof(grid, outline, floor, replace(params, partition=prices)).plan
    height = max(np.percentile(roof.field.guess, PERCENTILE), floor + LOWEST_ROOF)
    yield Status.BLOCK, RoofPlan.from_polygons([outline], [(0, 0, height)])


def _plan_at(lod: str, plan: RoofPlan, samples: Floats) -> RoofPlan:
    return plan if lod == "2.2" else flatten(plan, samples, step=STOREY if lod == "1.3" else math.inf)


def _checked(plan: RoofPlan, floor: float) -> tuple[Solid, Mesh]:
    solid = extrude(plan, floor)
    faults, mesh = inspect(solid)
    if faults or mesh is None:
        raise GeometryError(f"ISO 19107 error {faults[0].value} {faults[0].name}")
    return solid, mesh
