"""The sample in other forms, and what it means for those to give the same buildings."""

import laspy
import numpy as np
import pyogrio
import pytest
import rasterio
import shapely

import dsmbuild
from tests.support import AREA, FOOTPRINTS, roofs

with rasterio.open(AREA) as _raster:
    Z, TRANSFORM = _raster.read(1, masked=True).filled(np.nan), _raster.transform
_, _, _wkb, (IDS, KINDS) = pyogrio.raw.read(FOOTPRINTS)
OUTLINES = shapely.from_wkb(_wkb)


def raster(
    path, z=Z, transform=TRANSFORM, crs="EPSG:28992", driver="GTiff", nodata=np.nan, **details
):
    """`details` in capitals are creation options, and the others are set on the dataset."""
    bands, options = (
        np.asarray(z).reshape(-1, *z.shape[-2:]),
        {k: v for k, v in details.items() if k.isupper()},
    )
    count, rows, cols = bands.shape
    with rasterio.open(
        path, "w", driver, cols, rows, count, crs, transform, z.dtype, nodata, **options
    ) as out:
        out.write(bands)
        for name in details.keys() - options.keys():
            setattr(out, name, details[name])
    return str(path)


def vector(
    path, geometries=OUTLINES, columns=None, crs="EPSG:28992", geometry_type="Unknown", **options
):
    """`geometries` are shapely's, or WKB."""
    columns = {"id": IDS, "kind": KINDS} if columns is None else columns
    wkb = np.array(
        [
            each if isinstance(each, bytes) else shapely.to_wkb(each, flavor="iso")
            for each in geometries
        ],
        object,
    )
    arrays = [
        each if isinstance(each, np.ndarray) else np.array(each, object)
        for each in columns.values()
    ]
    pyogrio.raw.write(
        str(path), wkb, arrays, list(columns), crs=crs, geometry_type=geometry_type, **options
    )
    return str(path)


def cloud(path, xyz, classes, version="1.2", point_format=0, crs=None, vlrs=(), **columns):
    header = laspy.LasHeader(version=version, point_format=point_format)
    header.scales, header.offsets = (
        [0.001] * 3,
        np.floor(xyz.min(axis=0)) if len(xyz) else np.zeros(3),
    )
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
    """The same up to rounding. Another survey of the town may have some `other_roofs`, with more or fewer faces."""
    assert found.keys() == expected.keys()
    for name, building in found.items():
        ours, theirs = building.attributes, expected[name].attributes
        assert building.status == "ok", building.reason
        assert ours["volume_lod22"] == pytest.approx(theirs["volume_lod22"], rel=volume), name
        assert ours["h_ground"] == pytest.approx(theirs["h_ground"] + lift, abs=5 * volume), name
    others = [name for name in found if len(roofs(found[name])) != len(roofs(expected[name]))]
    assert len(others) <= other_roofs, others


def refusal(*arguments, **options):
    with pytest.raises(dsmbuild.InputError) as caught:
        dsmbuild.reconstruct(*arguments, **options)
    return str(caught.value)
