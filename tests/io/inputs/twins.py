"""Write the sample in other forms, and check that those give the same buildings."""

import laspy
import numpy as np
import pyogrio
import pytest
import rasterio
import shapely

import dsmbuild
from tests.support import AREA, FOOTPRINTS, roofs

with rasterio.open(AREA) as _raster:
    Z = _raster.read(1, masked=True).filled(np.nan)
    TRANSFORM = _raster.transform
_, _, _wkb, (IDS, KINDS) = pyogrio.raw.read(FOOTPRINTS)
OUTLINES = shapely.from_wkb(_wkb)


def raster(
    path, z=Z, transform=TRANSFORM, crs="EPSG:28992", driver="GTiff", nodata=np.nan, **details
):
    """Write a raster. `details` in capitals are creation options, and the others are attributes."""
    bands = np.asarray(z).reshape(-1, *z.shape[-2:])
    options = {name: value for name, value in details.items() if name.isupper()}
    count, rows, cols = bands.shape
    profile = {"width": cols, "height": rows, "count": count, "dtype": z.dtype, "nodata": nodata}
    with rasterio.open(
        path, "w", driver, crs=crs, transform=transform, **profile, **options
    ) as out:
        out.write(bands)
        for name in details.keys() - options.keys():
            setattr(out, name, details[name])
    return str(path)


def vector(
    path, geometries=OUTLINES, columns=None, crs="EPSG:28992", geometry_type="Unknown", **options
):
    """Write a vector layer of shapely geometries, or of WKB."""
    columns = {"id": IDS, "kind": KINDS} if columns is None else columns
    wkb = np.array(
        [
            shape if isinstance(shape, bytes) else shapely.to_wkb(shape, flavor="iso")
            for shape in geometries
        ],
        object,
    )
    arrays = [
        values if isinstance(values, np.ndarray) else np.array(values, object)
        for values in columns.values()
    ]
    pyogrio.raw.write(
        str(path), wkb, arrays, list(columns), crs=crs, geometry_type=geometry_type, **options
    )
    return str(path)


def cloud(path, xyz, classes, version="1.2", point_format=0, crs=None, vlrs=(), **columns):
    """Write a LAS or LAZ file. `columns` are further fields of the points."""
    header = laspy.LasHeader(version=version, point_format=point_format)
    header.scales = [0.001] * 3
    header.offsets = np.floor(xyz.min(axis=0)) if len(xyz) else np.zeros(3)
    header.vlrs.extend(vlrs)
    if crs:
        header.add_crs(crs)
    points = laspy.LasData(header)
    points.x, points.y, points.z = xyz.T
    for name, values in {"classification": classes, **columns}.items():
        points[name] = values
    points.write(str(path))
    return str(path)


def run(heights=AREA, footprints=FOOTPRINTS, **options):
    return {
        building.id: building for building in dsmbuild.reconstruct(heights, footprints, **options)
    }


def assert_identical(found, expected):
    assert found.keys() == expected.keys()
    for name, building in found.items():
        assert building.status == expected[name].status, building.reason
        np.testing.assert_array_equal(
            building.solids["2.2"][0].vertices, expected[name].solids["2.2"][0].vertices
        )


def assert_alike(found, expected, lift=0.0, volume=0.002, other_roofs=0):
    """Check that buildings are the same up to rounding.

    In another survey of the town, up to `other_roofs` roofs may have more or fewer faces.
    """
    assert found.keys() == expected.keys()
    for name, building in found.items():
        ours = building.attributes
        theirs = expected[name].attributes
        assert building.status == "ok", building.reason
        assert ours["volume_lod22"] == pytest.approx(theirs["volume_lod22"], rel=volume), name
        assert ours["h_ground"] == pytest.approx(theirs["h_ground"] + lift, abs=5 * volume), name
    others = [name for name in found if len(roofs(found[name])) != len(roofs(expected[name]))]
    assert len(others) <= other_roofs, others


def refusal(*arguments, **options):
    """Return the message with which `reconstruct` refuses some inputs."""
    with pytest.raises(dsmbuild.InputError) as caught:
        dsmbuild.reconstruct(*arguments, **options)
    return str(caught.value)
