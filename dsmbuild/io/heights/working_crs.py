"""Choose the CRS in which the work is done."""

import logging

from pyproj import CRS
from pyproj.crs import CompoundCRS

from dsmbuild.errors import InputError
from dsmbuild.io.crs import (
    describe_crs,
    distortion_of,
    horizontal_crs,
    require_true_lengths,
    same_crs,
    utm_zone,
    vertical,
)
from dsmbuild.io.reprojection import Reprojection
from dsmbuild.model import Bounds

log = logging.getLogger(__name__)


def working_crs(crs: CRS | None, bounds: Bounds, name: str, wanted: CRS | None) -> CRS | None:
    """Return the CRS that some heights must be reprojected to, or None if they stay in their own.

    That is the `wanted` one, or else the UTM zone of heights whose CRS does not give true lengths.
    """
    if crs is None:
        if wanted:
            raise InputError(
                f"{name}: has no CRS, so it cannot be reprojected; state it with --crs"
            )
        return None
    if wanted is None or same_crs(crs, wanted):
        problem = distortion_of(crs, bounds)
        if problem is None:
            return None
        if wanted is None and (zone := utm_zone(crs, bounds)):
            log.warning(
                "%s (%s) %s: reprojecting it to %s",
                name,
                describe_crs(crs),
                problem,
                describe_crs(zone),
            )
            return _with_heights_of(crs, zone, name)
    if wanted is None:
        require_true_lengths(crs, bounds, name)
        return None

    if problem := distortion_of(wanted, _bounds_in(wanted, crs, bounds, name)):
        zone = utm_zone(crs, bounds)
        example = f", such as {describe_crs(zone)}" if zone else ""
        raise InputError(
            f"{describe_crs(wanted)} {problem}, so buildings cannot be made in it; use a local CRS{example}"
        )
    log.warning("reprojecting %s from %s to %s", name, describe_crs(crs), describe_crs(wanted))
    return _with_heights_of(crs, wanted, name)


def _bounds_in(target: CRS, source: CRS, bounds: Bounds, name: str) -> Bounds:
    try:
        return Reprojection.between(source, target).bounds(bounds)
    except RuntimeError as error:  # PROJ's errors
        raise InputError(
            f"{name}: cannot be reprojected from {describe_crs(source)} to {describe_crs(target)}; check both"
        ) from error


def _with_heights_of(source: CRS, target: CRS, name: str) -> CRS:
    """Return the target with the source's vertical datum, since the heights are not changed."""
    datum, stated = vertical(source), vertical(target)
    if datum is None:
        return target
    if stated and stated.datum != datum.datum:
        raise InputError(
            f"{name}: its heights are in {datum.name}, and are not converted to {stated.name}; "
            f"use {describe_crs(horizontal_crs(target))} alone, or convert them with gdalwarp"
        )
    return (
        target if stated else CompoundCRS(f"{target.name} + {datum.name}", [target.to_2d(), datum])
    )
