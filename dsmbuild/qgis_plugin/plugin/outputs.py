"""Read the files that the program wrote, as features for the results of Processing."""

from __future__ import annotations

import csv
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from qgis.core import (
    QgsCoordinateReferenceSystem,
    QgsFeature,
    QgsFields,
    QgsVectorLayer,
)

from .fields import new_field

#: The types of the columns of `dsmbuild assess`. Any other column holds real numbers.
ASSESSMENT_COLUMN_TYPES: dict[str, type] = {
    "id": str,
    "lod": str,
    "points": int,
    "accepted": bool,
    "other_id": str,
    "other_accepted": bool,
    "same_volume": bool,
}


class FeatureTable(NamedTuple):
    """The features of one result, with what a sink must know of them beforehand."""

    fields: QgsFields
    geometry_type: Any
    crs: QgsCoordinateReferenceSystem
    features: Iterable[QgsFeature]


def open_layer(geopackage: str, name: str) -> QgsVectorLayer:
    """Open one layer of a GeoPackage. The layer is not valid if the file lacks it."""
    options = QgsVectorLayer.LayerOptions(loadDefaultStyle=False)
    options.skipCrsValidation = True
    return QgsVectorLayer(f"{geopackage}|layername={name}", name, "ogr", options)


def empty_solids(crs: QgsCoordinateReferenceSystem) -> QgsVectorLayer:
    """Return a layer like that of the solids, which a GeoPackage without solids lacks."""
    options = QgsVectorLayer.LayerOptions(loadDefaultStyle=False)
    options.skipCrsValidation = True
    layer = QgsVectorLayer("MultiPolygonZ?field=fid:long&field=id:string", "", "memory", options)
    layer.setCrs(crs)
    return layer


def layer_table(layer: QgsVectorLayer) -> FeatureTable:
    """Return the features of a GeoPackage's layer, without the primary key that leads them."""
    fields = QgsFields(layer.fields())
    fields.remove(0)

    def features() -> Iterator[QgsFeature]:
        for feature in layer.getFeatures():
            copy = QgsFeature(fields)
            copy.setGeometry(feature.geometry())
            copy.setAttributes(feature.attributes()[1:])
            yield copy

    return FeatureTable(fields, layer.wkbType(), layer.crs(), features())


def assessment_table(csv_path: str, outlines: QgsVectorLayer) -> FeatureTable:
    """Return the rows of `dsmbuild assess`, each with the outline of its building."""
    with open(csv_path, encoding="utf-8", newline="") as file:
        header, *rows = csv.reader(file)
    fields = QgsFields()
    for name in header:
        fields.append(new_field(name, ASSESSMENT_COLUMN_TYPES.get(name, float)))
    geometries = {feature["id"]: feature.geometry() for feature in outlines.getFeatures()}

    def features() -> Iterator[QgsFeature]:
        for row in rows:
            feature = QgsFeature(fields)
            feature.setAttributes([_cell_value(name, text) for name, text in zip(header, row)])
            if feature["id"] in geometries:
                feature.setGeometry(geometries[feature["id"]])
            yield feature

    return FeatureTable(fields, outlines.wkbType(), outlines.crs(), features())


def _cell_value(column: str, text: str) -> Any:
    """Return the value that a cell of the CSV file stands for."""
    kind = ASSESSMENT_COLUMN_TYPES.get(column, float)
    if text == "":
        return None
    if kind is str:
        # The program puts an apostrophe before text that a spreadsheet would take for a formula.
        is_escaped = text[0] == "'" and text[1:].lstrip().startswith(("=", "+", "-", "@"))
        return text[1:] if is_escaped else text
    if kind is bool:
        return text == "true"
    return kind(text)
