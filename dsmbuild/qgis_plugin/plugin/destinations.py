"""Refuse results that would replace an input, or one another. Processing does not check that."""

from __future__ import annotations

import os
import re
from typing import Any, NamedTuple

from qgis.core import (
    QgsDataSourceUri,
    QgsProcessingAlgorithm,
    QgsProcessingContext,
    QgsProcessingException,
    QgsProcessingFeatureSourceDefinition,
    QgsProcessingOutputLayerDefinition,
    QgsProcessingUtils,
    QgsProperty,
    QgsProviderRegistry,
)

#: The types of parameter that name a layer.
LAYER_PARAMETER_TYPES = ("layer", "raster", "source")


class StoragePlace(NamedTuple):
    """A file, or one table in it. An empty `table` stands for the whole file."""

    path: str
    table: str = ""

    def overlaps(self, other: StoragePlace) -> bool:
        """Return whether writing to one place would destroy the other."""
        paths = {os.path.normcase(os.path.realpath(place.path)) for place in (self, other)}
        tables = {place.table.lower() for place in (self, other)}
        return len(paths) == 1 and (len(tables) == 1 or "" in tables)


def check_destinations(
    algorithm: QgsProcessingAlgorithm, parameters: dict[str, Any], context: QgsProcessingContext
) -> None:
    """Raise an error if a result would go where an input or another result is."""
    taken = _input_places(algorithm, parameters, context)
    for definition in algorithm.destinationParameterDefinitions():
        place = _destination_place(parameters.get(definition.name()), context)
        if place is None:
            continue
        for other, description in taken:
            if place.overlaps(other):
                raise QgsProcessingException(
                    f"{place.path}: is also used for '{description}'; "
                    f"choose another file for '{definition.description()}'"
                )
        taken.append((place, definition.description()))


def _input_places(
    algorithm: QgsProcessingAlgorithm, parameters: dict[str, Any], context: QgsProcessingContext
) -> list[tuple[StoragePlace, str]]:
    """Return where each input is stored, with the description of its parameter."""
    places = []
    for definition in algorithm.parameterDefinitions():
        name = definition.name()
        parts = {}
        if definition.type() == "file":
            parts = {"path": algorithm.parameterAsFile(parameters, name, context)}
        elif definition.type() in LAYER_PARAMETER_TYPES:
            value = parameters.get(name)
            if isinstance(value, QgsProcessingFeatureSourceDefinition):
                layer = QgsProcessingUtils.mapLayerFromString(_text(value.source, context), context)
            else:
                layer = algorithm.parameterAsLayer(parameters, name, context)
            if layer is not None:
                registry = QgsProviderRegistry.instance()
                parts = registry.decodeUri(layer.providerType(), layer.source())
        if parts.get("path"):
            place = StoragePlace(parts["path"], parts.get("layerName") or "")
            places.append((place, definition.description()))
    return places


def _destination_place(value: Any, context: QgsProcessingContext) -> StoragePlace | None:
    """Return the file or the GeoPackage table that a result goes to, if it goes to either."""
    if isinstance(value, QgsProcessingOutputLayerDefinition):
        value = value.sink
    text = _text(value, context)
    if text.startswith("ogr:"):
        uri = QgsDataSourceUri(text[len("ogr:") :])
        return StoragePlace(uri.database(), uri.table())
    # Other providers have a prefix too, which is longer than a drive letter.
    if text in ("", "TEMPORARY_OUTPUT") or re.match(r"\w{2,}:", text):
        return None
    return StoragePlace(text)


def _text(value: Any, context: QgsProcessingContext) -> str:
    if isinstance(value, QgsProperty):
        value, _ = value.valueAsString(context.expressionContext())
    return value if isinstance(value, str) else ""
