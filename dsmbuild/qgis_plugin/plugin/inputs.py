"""Turn layers of any provider into files that the program can read."""

from __future__ import annotations

import math
from collections.abc import Iterator

from qgis.core import (
    QgsCoordinateReferenceSystem,
    QgsCoordinateTransform,
    QgsCoordinateTransformContext,
    QgsCsException,
    QgsFeature,
    QgsFeatureRequest,
    QgsFields,
    QgsMapLayer,
    QgsProcessingException,
    QgsProcessingFeatureSource,
    QgsProcessingFeedback,
    QgsProviderRegistry,
    QgsRasterBlockFeedback,
    QgsRasterFileWriter,
    QgsRasterLayer,
    QgsRasterPipe,
    QgsRectangle,
    QgsUnitTypes,
    QgsVectorFileWriter,
    QgsWkbTypes,
)
from qgis.PyQt.QtCore import Qt

from .fields import new_field
from .process import RunCancelled

#: Layers are copied up to this many metres beyond the area of a run. That is as far as the program
#: looks for neighbours, and for the rest of a building.
LAYER_COPY_MARGIN = 250.0
#: The primary key of the copied footprints. A field "fid" may repeat, as it does after a merge.
FEATURE_NUMBER_COLUMN = "dsmbuild_feature_number"


def layer_file(layer: QgsMapLayer) -> str:
    """Return the file behind a layer, or an empty text if its provider has none."""
    parts = QgsProviderRegistry.instance().decodeUri(layer.providerType(), layer.source())
    return parts.get("path") or ""


def is_readable_in_place(layer: QgsRasterLayer) -> bool:
    """Return whether the program would see in a raster's source what QGIS shows of it."""
    provider = layer.dataProvider()
    source = layer.source()
    if layer.providerType() != "gdal" or source.startswith("/vsimem/") or "|" in source:
        return False
    has_other_crs = provider.crs().isValid() and provider.crs() != layer.crs()
    return not has_other_crs and not provider.userNoDataValues(1)


def with_margin(area: QgsRectangle, crs: QgsCoordinateReferenceSystem) -> QgsRectangle:
    """Return an area with the margin in which a run may still need data."""
    metre = QgsUnitTypes.DistanceUnit.DistanceMeters
    units_per_metre = QgsUnitTypes.fromUnitToUnitFactor(metre, crs.mapUnits())
    return area.buffered(LAYER_COPY_MARGIN * units_per_metre)


def transformed(
    area: QgsRectangle,
    source: QgsCoordinateReferenceSystem,
    target: QgsCoordinateReferenceSystem,
    context: QgsCoordinateTransformContext,
) -> QgsRectangle | None:
    """Return the box around an area in another CRS, or None if that cannot be known."""
    if not (source.isValid() and target.isValid()):
        return None
    try:
        return QgsCoordinateTransform(source, target, context).transformBoundingBox(area)
    except QgsCsException:
        return None


def copy_raster(
    layer: QgsRasterLayer,
    area: QgsRectangle | None,
    path: str,
    context: QgsCoordinateTransformContext,
    feedback: QgsProcessingFeedback,
) -> None:
    """Write the cells of a layer that reach into an area, or all of them, as a GeoTIFF."""
    if not (layer.width() and layer.height()):
        raise QgsProcessingException(
            f"{layer.name()}: is a picture from a map service; choose a raster of heights"
        )
    extent, cols, rows = _whole_cells(layer, layer.extent() if area is None else area)
    provider = layer.dataProvider().clone()
    provider.setUserNoDataValue(1, layer.dataProvider().userNoDataValues(1))
    pipe = QgsRasterPipe()
    pipe.set(provider)

    block_feedback = QgsRasterBlockFeedback()
    feedback.canceled.connect(block_feedback.cancel, Qt.ConnectionType.DirectConnection)
    writer = QgsRasterFileWriter(path)
    error = writer.writeRaster(pipe, cols, rows, extent, layer.crs(), context, block_feedback)
    if feedback.isCanceled():
        raise RunCancelled
    if error != QgsRasterFileWriter.WriterError.NoError:
        raise QgsProcessingException(
            f"{layer.name()}: could not be copied to {path}; check its source, and the disk"
        )


def _whole_cells(layer: QgsRasterLayer, area: QgsRectangle) -> tuple[QgsRectangle, int, int]:
    """Return the extent, the columns and the rows of the cells that reach into an area."""
    whole = layer.extent()
    width = whole.width() / layer.width()
    height = whole.height() / layer.height()
    first_col = max(math.floor((area.xMinimum() - whole.xMinimum()) / width), 0)
    end_col = min(math.ceil((area.xMaximum() - whole.xMinimum()) / width), layer.width())
    first_row = max(math.floor((whole.yMaximum() - area.yMaximum()) / height), 0)
    end_row = min(math.ceil((whole.yMaximum() - area.yMinimum()) / height), layer.height())
    if first_col >= end_col or first_row >= end_row:
        raise QgsProcessingException(
            f"{layer.name()}: has no heights in the extent; choose another extent"
        )
    extent = QgsRectangle(
        whole.xMinimum() + first_col * width,
        whole.yMaximum() - end_row * height,
        whole.xMinimum() + end_col * width,
        whole.yMaximum() - first_row * height,
    )
    return extent, end_col - first_col, end_row - first_row


def copy_footprints(
    source: QgsProcessingFeatureSource,
    area: QgsRectangle | None,
    path: str,
    context: QgsCoordinateTransformContext,
    feedback: QgsProcessingFeedback,
) -> None:
    """Write the features in an area as a GeoPackage, as the user sees them.

    The source applies the layer's filter, its selection, its joins and its unsaved edits. Each
    feature keeps its number, which is its id if it has no other.
    """
    # Later versions of QGIS mix up the attributes unless the primary key is the first field.
    fields = QgsFields()
    fields.append(new_field(FEATURE_NUMBER_COLUMN, int))
    fields.extend(source.fields())
    options = QgsVectorFileWriter.SaveVectorOptions()
    options.driverName = "GPKG"
    options.fileEncoding = "UTF-8"
    options.layerOptions = [f"FID={FEATURE_NUMBER_COLUMN}", "SPATIAL_INDEX=NO"]
    geometry_type = QgsWkbTypes.Type.Unknown
    writer = QgsVectorFileWriter.create(
        path, fields, geometry_type, source.sourceCrs(), context, options
    )

    count = 0
    try:
        for feature in _saved_features_first(source, area):
            if feedback.isCanceled():
                raise RunCancelled
            copy = QgsFeature(fields)
            copy.setGeometry(feature.geometry())
            number = feature.id() if feature.id() >= 0 else None
            copy.setAttributes([number, *feature.attributes()])
            if (
                writer.hasError() != QgsVectorFileWriter.WriterError.NoError
                or not writer.addFeature(copy)
            ):
                raise QgsProcessingException(
                    f"{source.sourceName()}: could not be copied ({writer.errorMessage()}); "
                    "check its fields, and the disk"
                )
            count += 1
    finally:
        # This closes the file, which the traceback of an error would keep open.
        del writer
    if count == 0:
        raise QgsProcessingException(
            f"{source.sourceName()}: has no footprints on the heights; "
            "check the selection, the filter, the extent and the CRS"
        )


def _saved_features_first(
    source: QgsProcessingFeatureSource, area: QgsRectangle | None
) -> Iterator[QgsFeature]:
    """Yield the features in an area. Unsaved ones have no number yet, and so come last."""
    request = QgsFeatureRequest()
    if area is not None:
        request.setFilterRect(area)
    # The program repairs invalid outlines, at which Processing would stop.
    unchecked = QgsProcessingFeatureSource.Flag.FlagSkipGeometryValidityChecks
    unsaved = []
    for feature in source.getFeatures(request, unchecked):
        if feature.id() >= 0:
            yield feature
        else:
            unsaved.append(feature)
    yield from unsaved
