import json

import numpy as np
import pytest
import rasterio
import shapely
from rasterio.transform import Affine

from dsmbuild.errors import InputError
from dsmbuild.io.rasters.opening import open_rasters
from dsmbuild.io.vectors.footprints import open_layer

Z = np.arange(48, dtype=np.float32).reshape(6, 8)
NORTH_UP = Affine(1, 0, 155_000, 0, -1, 463_006)
BOUNDS = (155_000, 463_000, 155_008, 463_006)


def raster(path, z=Z, transform=NORTH_UP, **profile):
    rows, cols = z.shape
    profile |= {"width": cols, "height": rows, "count": 1, "dtype": z.dtype}
    with rasterio.open(path, "w", "GTiff", crs="EPSG:28992", transform=transform, **profile) as out:
        out.write(z, 1)
    return str(path)


def geojson(path, *properties):
    shape = shapely.geometry.mapping(shapely.box(4, 52, 4.001, 52.001))
    features = [{"type": "Feature", "properties": row, "geometry": shape} for row in properties]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return str(path)


def test_tiles_join_up_and_a_window_beyond_them_is_empty(tmp_path):
    east = Affine(1, 0, 155_005 + 1e-7, 0, -1, 463_006)
    tiles = open_rasters(
        [raster(tmp_path / "a.tif", Z[:, :5]), raster(tmp_path / "b.tif", Z[:, 5:], east)]
    )
    grid = tiles.read((154_999, 463_000, 155_008, 463_006))
    np.testing.assert_array_equal(grid.z, np.column_stack([np.full(6, np.nan), Z]))


def test_south_up_raster_is_turned_over(tmp_path):
    path = raster(tmp_path / "a.tif", Z[::-1], Affine(1, 0, 155_000, 0, 1, 463_000))
    np.testing.assert_array_equal(open_rasters([path]).read(BOUNDS).z, Z)


@pytest.mark.parametrize(
    ("value", "declared"), [(3.4028235e38, True), (0, True), (-9999, False), (np.nan, False)]
)
def test_nodata_is_empty(tmp_path, value, declared):
    z = np.where(Z == 0, np.float32(value), Z)
    path = raster(tmp_path / "a.tif", z, nodata=float(z[0, 0]) if declared else None)
    np.testing.assert_array_equal(open_rasters([path]).read(BOUNDS).z, np.where(Z == 0, np.nan, Z))


def test_attributes_keep_their_types_and_a_bag_number_its_zero(tmp_path):
    rows = (
        {"identificatie": 503100000018603, "year": 1905, "on": "2020-01-02"},
        {"identificatie": 1, "year": None},
    )
    (_, first), (_, second) = next(open_layer(geojson(tmp_path / "a.geojson", *rows)).chunks())
    assert first.id == "0503100000018603"
    assert json.dumps(first.attributes) == json.dumps(rows[0] | {"identificatie": first.id})
    assert second.attributes["year"] is None


def test_unknown_id_field_lists_the_fields(tmp_path):
    with pytest.raises(InputError, match="no field 'nme'; choose one of name"):
        open_layer(geojson(tmp_path / "a.geojson", {"name": "a"}), id_field="nme")
