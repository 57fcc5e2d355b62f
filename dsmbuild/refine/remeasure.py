"""Measure dsmbuild's own attributes again, for a building whose roof has changed."""

from dataclasses import replace
from typing import Any

import numpy as np
import shapely

from dsmbuild.model import Floats, Grid, Solid
from dsmbuild.reconstruction.attributes import measure_shape
from dsmbuild.reconstruction.parts import Extrusion
from dsmbuild.refine.geometry import solid_triangles
from dsmbuild.refine.given_building import GivenBuilding
from dsmbuild.roof.recover import recover_plan
from dsmbuild.solid.fit import Fit, roof_heights
from dsmbuild.solid.measure import volume
from dsmbuild.solid.triangulate import triangulate

#: The height of a refitted roof is read on a grid with this spacing in metres.
REFITTED_ROOF_SAMPLE_SPACING = 0.5


def remeasure_attributes(
    building: GivenBuilding,
    solids: list[Solid],
    triangles: Floats,
    outline: shapely.Geometry,
    fit: Fit,
) -> dict[str, Any]:
    """Return new values for the attributes of LoD2.2, measured by the same code as in a run.

    The area of the party walls stays as it is, since measuring it would take the neighbours.

    Parameters
    ----------
    building : GivenBuilding
        A building that dsmbuild made.
    solids : list of Solid
        Its refitted solids, in its local frame.
    triangles : (t, 3, 3) array
        The triangles of all those solids on the map, in metres.
    outline : shapely.Geometry
        The area that it covers on the map, in metres.
    fit : Fit
        The fit of the refitted solids to the heights.
    """
    x, y = np.meshgrid(*Grid.empty(outline.bounds, REFITTED_ROOF_SAMPLE_SPACING).centres())
    samples = np.column_stack([x.ravel(), y.ravel(), np.zeros(x.size)])
    parts = [_as_extrusion(solid, building.origin, samples) for solid in solids]
    attributes = measure_shape(parts, roof_heights(samples, triangles))

    old = building.own_attributes
    party_wall_area = old.get("area_wall_party")
    if isinstance(party_wall_area, int | float):
        outer_wall_area = max(attributes["area_wall"] - party_wall_area, 0.0)
        attributes["area_wall_outer"] = round(outer_wall_area, 2)
    floor = old.get("h_ground")
    if "h_measured" in old and isinstance(floor, int | float):
        attributes["h_measured"] = round(attributes["h_roof_max"] - floor, 3)
    attributes["volume_lod22"] = round(sum(volume(*part.solids["2.2"]) for part in parts), 2)
    attributes["rmse_lod22"] = round(fit.rmse, 3)
    attributes["accepted"] = fit.accepted
    attributes["worst_patch"] = round(fit.worst_patch, 2)
    return attributes


def _as_extrusion(solid: Solid, origin: Floats, samples: Floats) -> Extrusion:
    """Return a local solid in the form in which a run measures it, with the samples under it."""
    at_true_height = replace(solid, origin=(0.0, 0.0, float(origin[2])))
    is_covered = ~np.isnan(roof_heights(samples, solid_triangles(solid) + origin))
    plan, _ = recover_plan(solid)
    return Extrusion(
        solids={"2.2": (at_true_height, triangulate(solid))},
        samples=samples[is_covered],
        graph=plan,
    )
