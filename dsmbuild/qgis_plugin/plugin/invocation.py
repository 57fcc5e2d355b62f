"""One run of an algorithm: from its parameters to commands, and from files to its results."""

from __future__ import annotations

import os
import shlex
from collections.abc import Callable
from typing import Any

from qgis.core import (
    QgsCoordinateReferenceSystem,
    QgsFeatureSink,
    QgsPointCloudLayer,
    QgsProcessingAlgorithm,
    QgsProcessingContext,
    QgsProcessingException,
    QgsProcessingFeedback,
    QgsRasterLayer,
    QgsRectangle,
)

from . import inputs
from .outputs import FeatureTable
from .parameters import SENSOR_LABELS
from .process import run_program
from .program import program_environment, require_program
from .styles import style_on_load


class Invocation:
    """The state of one run of an algorithm.

    Attributes
    ----------
    results : dict
        The outputs so far, by name.
    """

    def __init__(
        self,
        algorithm: QgsProcessingAlgorithm,
        parameters: dict[str, Any],
        context: QgsProcessingContext,
        feedback: QgsProcessingFeedback,
        scratch: str,
    ) -> None:
        self.results: dict[str, str] = {}
        self._algorithm = algorithm
        self._parameters = parameters
        self._context = context
        self._feedback = feedback
        self._scratch = scratch
        self._program = require_program(feedback)
        self._aliases: dict[str, str] = {}

    def value(self, kind: str, name: str, *arguments: Any) -> Any:
        """Return a parameter as a `kind` of value, such as "Bool" for `parameterAsBool`."""
        convert = getattr(self._algorithm, f"parameterAs{kind}")
        return convert(self._parameters, name, self._context, *arguments)

    def scratch_file(self, name: str, alias: str) -> str:
        """Return a path in the scratch folder, which messages will call `alias`."""
        return self.aliased(os.path.join(self._scratch, name), alias)

    def aliased(self, path: str, alias: str) -> str:
        """Return a path, and have messages call it `alias`."""
        self._aliases[path] = alias
        return path

    def heights(self) -> str:
        """Return the path of the heights."""
        layer = self._layer("HEIGHTS")
        path = self.file("HEIGHTS_PATH")
        if (layer is None) == (path is None):
            raise QgsProcessingException("Give the heights either as a layer or as a file.")
        if path:
            return path
        if isinstance(layer, QgsRasterLayer):
            return self._raster_path(layer, "heights.tif")
        if not inputs.layer_file(layer) or not isinstance(layer, QgsPointCloudLayer):
            raise QgsProcessingException(
                f"{layer.name()}: has no heights to read; choose a raster, or a LAS or LAZ file"
            )
        return inputs.layer_file(layer)

    def cropped_heights(self) -> str:
        """Return the path of a raster that has only the cells of the heights in the extent."""
        extent = self._extent()
        if extent is None:
            return self.heights()
        return self._copy_raster(self._layer("HEIGHTS"), extent, "heights.tif")

    def terrain(self) -> str | None:
        """Return the path of the terrain model, if there is one."""
        layer = self._layer("DTM")
        return None if layer is None else self._raster_path(layer, "terrain.tif")

    def footprints(self) -> str | None:
        """Return the path of a copy of the footprints near the heights, if there are any."""
        source = self.value("Source", "FOOTPRINTS")
        if source is None:
            if self._parameters.get("FOOTPRINTS"):
                message = self._algorithm.invalidSourceError(self._parameters, "FOOTPRINTS")
                raise QgsProcessingException(message)
            return None
        path = self.scratch_file("footprints.gpkg", source.sourceName())
        area = self._area_needed(source.sourceCrs())
        inputs.copy_footprints(source, area, path, self._context.transformContext(), self._feedback)
        return path

    def file(self, name: str) -> str | None:
        """Return the path in a file parameter, or None if it is empty or the algorithm lacks it."""
        path = self.value("File", name) if self._has(name) else ""
        return os.path.abspath(path) if os.path.exists(path) else path or None

    def bbox(self) -> str | None:
        """Return the extent as the value of --bbox."""
        extent = self._extent()
        if extent is None:
            return None
        sides = (extent.xMinimum(), extent.yMinimum(), extent.xMaximum(), extent.yMaximum())
        return ",".join(map(repr, sides))

    def shared_options(self) -> dict[str, Any]:
        """Return the options that describe the heights and the processes."""
        options: dict[str, Any] = {}
        layer = self._layer("HEIGHTS")
        crs = self._heights_crs()
        if crs.isValid() and (layer is None or not layer.dataProvider().crs().isValid()):
            options["crs"] = self.custom_crs() or crs.authid()
        if self._has("SENSOR") and self.value("Enum", "SENSOR"):
            options["sensor"] = list(SENSOR_LABELS)[self.value("Enum", "SENSOR")]
        if self._has("JOBS"):
            options["jobs"] = self.value("Int", "JOBS") or None
        return options

    def custom_crs(self) -> str | None:
        """Return the CRS of the heights as WKT if it has no EPSG code. CityJSON cannot store it."""
        crs = self._heights_crs()
        return crs.toWkt() if crs.isValid() and not crs.authid().startswith("EPSG:") else None

    def extra_arguments(self) -> list[str]:
        """Return the user's further options. Quotes group words, and a backslash is plain text."""
        words = shlex.shlex(self.value("String", "EXTRA"), posix=True)
        words.whitespace_split = True
        words.commenters = ""
        words.escape = ""
        try:
            return list(words)
        except ValueError as error:
            raise QgsProcessingException("More options: a quote is not closed; close it") from error

    def run(
        self,
        words: list[str],
        paths: list[str],
        options: dict[str, Any],
        span: tuple[float, float] = (0, 95),
    ) -> None:
        """Run one command of the program.

        Parameters
        ----------
        words : list of str
            The name of the command, and any further arguments.
        paths : list of str
            Its inputs.
        options : dict
            The value of each option, by its long name. True is a flag, and any false value is left
            out.
        span : (float, float)
            The percentages between which the command moves the progress bar.
        """
        command = [self._program, *words, "--log-json"]
        # A value that starts with a dash stays a value after "=" or "--".
        for name, value in options.items():
            if value:
                command.append(f"--{name}" if value is True else f"--{name}={value}")
        command += ["--", *paths]
        self._feedback.pushCommandInfo(" ".join(map(shlex.quote, command)))

        environment = program_environment()
        environment.update(dict.fromkeys(("TMPDIR", "TEMP", "TMP"), self._scratch))
        run_program(command, environment, self._feedback, span=span, aliases=self._aliases)

    def store(self, name: str, table: FeatureTable, style: Callable[[Any], None]) -> None:
        """Write features to a result, unless the user has left that result out.

        This step cannot be cancelled, because it would leave half a layer.
        """
        sink, result = self.value("Sink", name, table.fields, table.geometry_type, table.crs)
        if sink is None:
            return
        for feature in table.features:
            if not sink.addFeature(feature, QgsFeatureSink.Flag.FastInsert):
                raise QgsProcessingException(
                    f"{result}: could not be written ({sink.lastError()}); "
                    "check the disk, or choose a GeoPackage"
                )
        sink.flushBuffer()
        self.add_result(name, result, style)

    def add_result(self, name: str, result: str, style: Callable[[Any], None]) -> None:
        """Record a layer as a result, and have it styled when it loads."""
        self.results[name] = result
        style_on_load(self._context, result, style)

    def _has(self, name: str) -> bool:
        return self._algorithm.parameterDefinition(name) is not None

    def _layer(self, name: str) -> Any:
        """Return the layer in a parameter, or None if the parameter is empty."""
        layer = self.value("Layer", name)
        if layer is None and self._parameters.get(name):
            raise QgsProcessingException(
                f"{self._parameters[name]}: cannot be opened as a layer; check the path"
            )
        return layer

    def _heights_crs(self) -> QgsCoordinateReferenceSystem:
        """Return the CRS of the heights, which is not valid if QGIS does not know it."""
        layer = self._layer("HEIGHTS")
        if layer is not None and layer.crs().isValid():
            return layer.crs()
        return self.value("Crs", "CRS")

    def _extent(self) -> QgsRectangle | None:
        """Return the extent that the user gave, in the CRS of the heights."""
        if not self._has("EXTENT") or self.value("Extent", "EXTENT").isNull():
            return None
        crs = self._heights_crs()
        if not crs.isValid() and self.value("ExtentCrs", "EXTENT").isValid():
            raise QgsProcessingException(
                "The extent cannot be placed, because QGIS does not know the CRS of the heights. "
                "Give that CRS under Advanced Parameters."
            )
        return self.value("Extent", "EXTENT", crs)

    def _area_needed(self, crs: QgsCoordinateReferenceSystem) -> QgsRectangle | None:
        """Return the area in which the run may need data, in some CRS, or None if it is unknown."""
        area = self._extent()
        layer = self._layer("HEIGHTS")
        if area is None and layer is not None:
            area = layer.extent()
        if area is None:
            return None
        heights_crs = self._heights_crs()
        area = inputs.with_margin(area, heights_crs)
        return inputs.transformed(area, heights_crs, crs, self._context.transformContext())

    def _raster_path(self, layer: QgsRasterLayer, copy_name: str) -> str:
        """Return the source of a raster, or else the path of a copy of the part that is needed."""
        if inputs.is_readable_in_place(layer):
            return layer.source()
        return self._copy_raster(layer, self._area_needed(layer.crs()), copy_name)

    def _copy_raster(self, layer: QgsRasterLayer, area: QgsRectangle | None, name: str) -> str:
        path = self.scratch_file(name, layer.name())
        inputs.copy_raster(layer, area, path, self._context.transformContext(), self._feedback)
        return path
