"""Choose the CRS in which the work is done, which must give true lengths."""

import logging

from pyproj import CRS
from pyproj.crs import CompoundCRS

from dsmbuild.errors import InputError
from dsmbuild.io.crs import (
    describe_crs,
    describe_distortion,
    horizontal_crs,
    require_true_lengths,
    same_crs,
    utm_zone,
    vertical_part,
)
from dsmbuild.io.reprojection import Reprojection
from dsmbuild.model import Bounds

log = logging.getLogger(__name__)


def choose_working_crs(
    crs: CRS | None, bounds: Bounds, name: str, wanted: CRS | None
) -> CRS | None:
    """Return the CRS that some heights must be reprojected to, or None if they stay in their own.

    Parameters
    ----------
    crs : CRS or None
        The CRS of the heights.
    bounds : Bounds
        Their extent in that CRS.
    name : str
        What messages call them.
    wanted : CRS or None
        The CRS that the user asks for. Without one, heights whose CRS does not give true lengths go
        to their UTM zone.
    """
    if crs is None:
        if wanted:
            raise InputError(
                f"{name}: has no CRS, so it cannot be reprojected; state it with --crs"
            )
        return None
    if wanted is None:
        return _utm_zone_if_distorted(crs, bounds, name)
    if same_crs(crs, wanted) and describe_distortion(crs, bounds) is None:
        return None
    _require_usable_target(crs, wanted, bounds, name)
    log.warning("reprojecting %s from %s to %s", name, describe_crs(crs), describe_crs(wanted))
    return _keep_vertical_datum(crs, wanted, name)


def _utm_zone_if_distorted(crs: CRS, bounds: Bounds, name: str) -> CRS | None:
    """Return the UTM zone of some heights, or None if their own CRS gives true lengths."""
    problem = describe_distortion(crs, bounds)
    if problem is None:
        return None
    zone = utm_zone(crs, bounds)
    if zone is None:
        # This raises, with advice on how to reproject the files.
        require_true_lengths(crs, bounds, name)
        return None
    log.warning(
        "%s (%s) %s: reprojecting it to %s", name, describe_crs(crs), problem, describe_crs(zone)
    )
    return _keep_vertical_datum(crs, zone, name)


def _require_usable_target(source: CRS, target: CRS, bounds: Bounds, name: str) -> None:
    """Refuse a target CRS that some heights cannot reach, or that distorts lengths there."""
    try:
        target_bounds = Reprojection.between(source, target).bounds(bounds)
    except RuntimeError as error:
        # All of PROJ's errors derive from RuntimeError.
        raise InputError(
            f"{name}: cannot be reprojected from {describe_crs(source)} "
            f"to {describe_crs(target)}; check both"
        ) from error
    if problem := describe_distortion(target, target_bounds):
        zone = utm_zone(source, bounds)
        example = f", such as {describe_crs(zone)}" if zone else ""
        raise InputError(
            f"{describe_crs(target)} {problem}, so buildings cannot be made in it; "
            f"use a local CRS{example}"
        )


def _keep_vertical_datum(source: CRS, target: CRS, name: str) -> CRS:
    """Return the target with the source's vertical datum, since the heights are not changed."""
    source_vertical = vertical_part(source)
    target_vertical = vertical_part(target)
    if source_vertical is None:
        return target
    if target_vertical is None:
        compound_name = f"{target.name} + {source_vertical.name}"
        return CompoundCRS(compound_name, [target.to_2d(), source_vertical])
    if target_vertical.datum != source_vertical.datum:
        raise InputError(
            f"{name}: its heights are in {source_vertical.name}, "
            f"and are not converted to {target_vertical.name}; "
            f"use {describe_crs(horizontal_crs(target))} alone, or convert them with gdalwarp"
        )
    return target
