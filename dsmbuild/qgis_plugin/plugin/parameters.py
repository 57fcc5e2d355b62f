"""The parameters that mean the same in every algorithm."""

from __future__ import annotations

from typing import Any

from qgis.core import (
    QgsProcessing,
    QgsProcessingParameterCrs,
    QgsProcessingParameterDefinition,
    QgsProcessingParameterEnum,
    QgsProcessingParameterExtent,
    QgsProcessingParameterFeatureSink,
    QgsProcessingParameterFile,
    QgsProcessingParameterMapLayer,
    QgsProcessingParameterNumber,
    QgsProcessingParameterRasterLayer,
    QgsProcessingParameterString,
)

#: The values of --sensor, with their labels. Models store a choice by its place in this list.
SENSOR_LABELS = {
    "auto": "Estimate it",
    "mean": "Lidar, the mean of each cell",
    "max": "Lidar, the maximum of each cell",
    "stereo": "Image matching",
}


def advanced(parameter: Any) -> Any:
    """Put a parameter into the folded part of the dialog, and return it."""
    parameter.setFlags(parameter.flags() | QgsProcessingParameterDefinition.Flag.FlagAdvanced)
    return parameter


def heights() -> list[Any]:
    """Return the two ways to give heights. Not every QGIS can open a LAS file as a layer."""
    types = [QgsProcessing.SourceType.TypeRaster, QgsProcessing.SourceType.TypePointCloud]
    return [
        QgsProcessingParameterMapLayer(
            "HEIGHTS", "Heights: a surface model (DSM) or a point cloud", optional=True, types=types
        ),
        QgsProcessingParameterFile(
            "HEIGHTS_PATH", "Or, in place of that layer, a file or a folder of tiles", optional=True
        ),
    ]


def extent() -> Any:
    """Return the parameter for --bbox."""
    return QgsProcessingParameterExtent("EXTENT", "Extent", optional=True)


def terrain() -> Any:
    """Return the parameter for --dtm."""
    return QgsProcessingParameterRasterLayer("DTM", "Terrain model (--dtm)", optional=True)


def sensor() -> Any:
    """Return the parameter for --sensor."""
    labels = list(SENSOR_LABELS.values())
    description = "How the surface model was made (--sensor)"
    return advanced(QgsProcessingParameterEnum("SENSOR", description, labels, defaultValue=0))


def jobs() -> Any:
    """Return the parameter for --jobs."""
    integer = QgsProcessingParameterNumber.Type.Integer
    description = "Processes to use, by default one for each core (--jobs)"
    return advanced(
        QgsProcessingParameterNumber("JOBS", description, integer, optional=True, minValue=1)
    )


def crs() -> Any:
    """Return the parameter for --crs."""
    description = "CRS of heights that have none (--crs)"
    return advanced(QgsProcessingParameterCrs("CRS", description, optional=True))


def extra() -> Any:
    """Return the parameter for all options that have none of their own."""
    description = "More options, as on the command line"
    return advanced(QgsProcessingParameterString("EXTRA", description, optional=True))


def polygon_result(name: str, description: str, optional: bool = False) -> Any:
    """Return a result layer, which may be temporary, a file or a table of a database."""
    polygons = QgsProcessing.SourceType.TypeVectorPolygon
    return QgsProcessingParameterFeatureSink(name, description, polygons, optional=optional)
