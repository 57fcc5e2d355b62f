"""Convert footprints that a program has in memory: GeoDataFrames, geometries and features.

pandas and geopandas are not imported. Their objects are recognised by their attributes.
"""

from collections.abc import Iterable
from typing import Any

import shapely

from dsmbuild.errors import InputError
from dsmbuild.io.fields import ID_FIELDS, as_id, find_field, json_value, restore_bag_zeros
from dsmbuild.model import Footprint

#: What shapely raises for a dictionary that is not a GeoJSON geometry.
GEOJSON_SHAPE_ERRORS = (
    AttributeError,
    LookupError,
    TypeError,
    ValueError,
    shapely.errors.ShapelyError,
)


def as_footprints(given: Any, id_field: str | None) -> list[Footprint]:
    """Return footprints with an id as text, and with attributes that JSON can hold.

    Parameters
    ----------
    given : object
        A GeoDataFrame, one of its rows, a GeoSeries, a GeoJSON feature collection, or one or many
        `Footprint` objects, shapely geometries and GeoJSON features.
    id_field : str or None
        The attribute that holds the ids. By default a `Footprint` keeps its id. Any other item
        takes the first of `ID_FIELDS` that exists, and else its own id, index or position.
    """
    if _is_plain_series(given):
        given = _series_items(given)
    if hasattr(given, "geometry") and hasattr(given, "index"):
        footprints = _geopandas_footprints(given)
        keeps_id = [False] * len(footprints)
    else:
        items = _list_items(given)
        footprints = [_item_footprint(number, item) for number, item in enumerate(items)]
        keeps_id = [isinstance(item, Footprint) for item in items]

    fields = _field_names(footprints)
    if id_field is not None and id_field not in fields:
        choices = ", ".join(map(str, fields))
        raise InputError(f"the footprints have no field '{id_field}'; choose one of {choices}")
    usual_id_field = find_field([str(field) for field in fields], *ID_FIELDS)

    results = []
    for footprint, has_own_id in zip(footprints, keeps_id):
        default_field = None if has_own_id else usual_id_field
        results.append(_normalise_footprint(footprint, id_field or default_field))
    return results


def _field_names(footprints: list[Footprint]) -> list[str]:
    """Return the names of all attributes, in the order in which they first appear."""
    names: dict[str, None] = {}
    for footprint in footprints:
        names.update(dict.fromkeys(footprint.attributes))
    return list(names)


def _normalise_footprint(footprint: Footprint, id_field: str | None) -> Footprint:
    """Return a footprint with plain attributes, and with its id from a field if one is given."""
    plain = json_value(footprint.attributes)
    attributes = {name: restore_bag_zeros(name, [value])[0] for name, value in plain.items()}
    identifier = attributes.get(id_field) if id_field else footprint.id
    return Footprint(as_id(identifier), footprint.geometry, attributes)


def _is_plain_series(given: Any) -> bool:
    """Return whether an object is a pandas Series, but not a GeoSeries."""
    return hasattr(given, "index") and getattr(given, "ndim", 0) == 1 and not hasattr(given, "crs")


def _nulls_to_none(series: Any) -> Any:
    """Return a pandas Series with None for every kind of missing value."""
    return series.astype(object).where(series.notna(), None)


def _series_items(series: Any) -> list[Any]:
    """Return a row of a GeoDataFrame as one feature, and any other series as its values."""
    values = dict(_nulls_to_none(series).items())
    geometry_names = [name for name, value in values.items() if isinstance(value, shapely.Geometry)]
    is_row = len(geometry_names) == 1 and isinstance(geometry_names[0], str)
    if not is_row:
        return list(series)
    geometry = values.pop(geometry_names[0])
    return [{"type": "Feature", "id": series.name, "geometry": geometry, "properties": values}]


def _geopandas_footprints(table: Any) -> list[Footprint]:
    """Return the rows of a GeoDataFrame or a GeoSeries, with its index for ids."""
    columns = {}
    if hasattr(table, "columns"):
        for name, values in table.drop(columns=table.geometry.name).items():
            columns[str(name)] = _nulls_to_none(values).tolist()
    footprints = []
    for row, (label, geometry) in enumerate(zip(table.index, table.geometry)):
        attributes = {name: values[row] for name, values in columns.items()}
        footprints.append(Footprint(label, geometry, attributes))
    return footprints


def _list_items(given: Any) -> list[Any]:
    """Return the items of a collection, or a single item in a list."""
    if isinstance(given, dict):
        if given.get("type") == "FeatureCollection":
            return list(given.get("features") or [])
        return [given]
    return list(given) if isinstance(given, Iterable) else [given]


def _item_footprint(number: int, item: Any) -> Footprint:
    """Convert a geometry or a feature. One without an id gets its number for an id."""
    if isinstance(item, Footprint):
        return item
    if item is None or isinstance(item, shapely.Geometry):
        return Footprint(str(number), item)
    feature = getattr(item, "__geo_interface__", item)
    if not isinstance(feature, dict) or "type" not in feature:
        raise InputError(
            f"footprint {number} is a {type(item).__name__}; "
            "give shapely geometries or a GeoDataFrame"
        )
    geometry = feature.get("geometry") if feature["type"] == "Feature" else feature
    try:
        shape = shapely.geometry.shape(geometry) if geometry else None
    except GEOJSON_SHAPE_ERRORS as error:
        raise InputError(
            f"footprint {number} is no GeoJSON geometry ({error}); mend it or leave it out"
        ) from error
    attributes = dict(feature.get("properties") or {})
    return Footprint(feature.get("id", str(number)), shape, attributes)
