"""The four algorithms. Saved models and scripts rely on the names of these and their parameters."""

from __future__ import annotations

from typing import Any

from qgis.core import (
    QgsProcessing,
    QgsProcessingAlgorithm,
    QgsProcessingContext,
    QgsProcessingException,
    QgsProcessingFeedback,
    QgsProcessingParameterBoolean,
    QgsProcessingParameterEnum,
    QgsProcessingParameterFeatureSource,
    QgsProcessingParameterField,
    QgsProcessingParameterFile,
    QgsProcessingParameterFileDestination,
    QgsProcessingParameterRasterDestination,
    QgsProcessingParameterRasterLayer,
    QgsProcessingParameterString,
    QgsProcessingUtils,
)
from qgis.PyQt.QtGui import QIcon

from . import parameters as shared
from . import styles
from .destinations import check_destinations
from .invocation import Invocation
from .outputs import assessment_table, empty_solids, layer_table, open_layer
from .process import ProgramFailed, RunCancelled
from .scratch import removed_folder, staged_result

#: The values of --lod, with their labels. Models store a choice by its place in this list.
LOD_LABELS = {
    "1.2": "1.2: one flat roof",
    "1.3": "1.3: flat roofs at several heights",
    "2.0": "2.0: the main roof, without dormers",
    "2.2": "2.2: the full roof",
}
#: The formats of a 3D model that the program both writes and reads back without loss.
MODEL_FILE_FILTER = "CityJSON (*.json);;CityJSONSeq (*.jsonl)"
#: The formats of a 3D model that the program reads.
READABLE_MODEL_FILTER = "CityJSON and CityGML (*.json *.jsonl *.gml *.xml);;All files (*.*)"


class DsmbuildAlgorithm(QgsProcessingAlgorithm):
    """The base class of the algorithms, which supply `definitions`, `work` and three texts."""

    identifier = ""
    title = ""
    help_text = ""

    def definitions(self) -> list[Any]:
        """Return the parameters, in the order of the dialog."""
        raise NotImplementedError

    def work(self, job: Invocation) -> None:
        """Run the program, and add the results to the job."""
        raise NotImplementedError

    def name(self) -> str:
        return self.identifier

    def displayName(self) -> str:
        return self.title

    def shortHelpString(self) -> str:
        return self.help_text

    def tags(self) -> list[str]:
        return ["3d", "building", "cityjson", "dsm", "dtm", "lidar", "roof"]

    def icon(self) -> QIcon:
        return self.provider().icon() if self.provider() else QIcon()

    def createInstance(self) -> DsmbuildAlgorithm:
        return type(self)()

    def initAlgorithm(self, config: dict[str, Any] | None = None) -> None:
        for definition in self.definitions():
            self.addParameter(definition)

    def processAlgorithm(
        self,
        parameters: dict[str, Any],
        context: QgsProcessingContext,
        feedback: QgsProcessingFeedback,
    ) -> dict[str, str]:
        check_destinations(self, parameters, context)
        with removed_folder(QgsProcessingUtils.tempFolder()) as scratch:
            # The layers of a failed run are closed at the end of `except`, before their files go.
            try:
                job = Invocation(self, parameters, context, feedback, scratch)
                self.work(job)
            except RunCancelled:
                message = "Cancelled. No result was written."
            except (ProgramFailed, QgsProcessingException) as error:
                message = str(error)
            except OSError as error:
                path = error.filename2 or error.filename
                message = f"{path}: {error.strerror}; close it if it is open, or choose another"
            else:
                feedback.setProgress(100)
                return job.results
        raise QgsProcessingException(message)


class ReconstructBuildings(DsmbuildAlgorithm):
    """`dsmbuild run`."""

    identifier = "reconstruct"
    title = "Reconstruct buildings"
    help_text = (
        "Builds a watertight 3D building for each footprint, from a surface model or a point "
        "cloud. Without footprints, the buildings are detected first.\n"
        "The outlines have each building's status, warnings, heights, areas and volume. The roof "
        "faces have their slope and azimuth. The solids show in a 3D map view. The CityJSON model "
        "is for Assess a model, and for other programs.\n"
        "The very first run takes longer, because the program compiles its code."
    )

    def definitions(self) -> list[Any]:
        polygons = [QgsProcessing.SourceType.TypeVectorPolygon]
        lods = list(LOD_LABELS.values())

        def field(name: str, description: str) -> Any:
            return QgsProcessingParameterField(
                name, description, parentLayerParameterName="FOOTPRINTS", optional=True
            )

        return [
            *shared.heights(),
            QgsProcessingParameterFeatureSource(
                "FOOTPRINTS", "Footprints", polygons, optional=True
            ),
            field("ID_FIELD", "Field with the id (--id-field)"),
            shared.extent(),
            QgsProcessingParameterEnum("LOD", "Level of detail", lods, defaultValue=len(lods) - 1),
            QgsProcessingParameterBoolean(
                "ALIGN", "Move footprints that are off onto the heights (--align)", False
            ),
            shared.advanced(shared.terrain()),
            shared.advanced(field("FLOOR_FIELD", "Field with the floor level (--floor-field)")),
            shared.advanced(
                field("HEIGHT_FIELD", "Field with a height, where data is missing (--height-field)")
            ),
            shared.sensor(),
            shared.crs(),
            shared.jobs(),
            shared.extra(),
            shared.polygon_result("OUTLINES", "Outlines"),
            shared.polygon_result("ROOFS", "Roof faces", optional=True),
            shared.polygon_result("SOLIDS", "Solids", optional=True),
            QgsProcessingParameterFileDestination(
                "MODEL", "CityJSON model", MODEL_FILE_FILTER, optional=True, createByDefault=False
            ),
        ]

    def work(self, job: Invocation) -> None:
        lod = list(LOD_LABELS)[job.value("Enum", "LOD")]
        words = ["run", *job.extra_arguments()]
        paths = list(filter(None, [job.heights(), job.footprints()]))
        options = {
            "lod": lod,
            "bbox": job.bbox(),
            "dtm": job.terrain(),
            "align": job.value("Bool", "ALIGN"),
            "id-field": job.value("String", "ID_FIELD"),
            "floor-field": job.value("String", "FLOOR_FIELD"),
            "height-field": job.value("String", "HEIGHT_FIELD"),
            **job.shared_options(),
        }
        geopackage = job.scratch_file("buildings.gpkg", "the result layers")
        model = job.value("FileOutput", "MODEL")
        if model:
            model_format = "CityJSONSeq" if model.lower().endswith(".jsonl") else "CityJSON"
            with staged_result(model) as staged:
                job.aliased(staged, model)
                job.run(words, paths, {**options, "format": model_format, "output": staged})
                conversion = {"crs": job.custom_crs(), "output": geopackage}
                job.run(["convert"], [staged], conversion, span=(95, 95))
            job.results["MODEL"] = model
        else:
            job.run(words, paths, {**options, "output": geopackage})

        for result, name, style in [
            ("OUTLINES", "buildings", styles.style_outlines),
            ("ROOFS", "roofs", styles.style_roofs),
            ("SOLIDS", "solids_lod" + lod.replace(".", ""), styles.style_solids),
        ]:
            layer = open_layer(geopackage, name)
            if not layer.isValid():
                # No building has a solid, but a model that goes on from here needs a layer.
                layer = empty_solids(open_layer(geopackage, "buildings").crs())
            job.store(result, layer_table(layer), style)


class DetectFootprints(DsmbuildAlgorithm):
    """`dsmbuild detect`."""

    identifier = "detect"
    title = "Detect footprints"
    help_text = (
        "Finds the outlines of buildings in a surface model or a point cloud. Check and edit them, "
        "and then give them to Reconstruct buildings.\n"
        "An outline is the edge of the roof. Houses that share a wall are one outline, unless you "
        "have them split."
    )

    def definitions(self) -> list[Any]:
        return [
            *shared.heights(),
            shared.extent(),
            QgsProcessingParameterBoolean("SPLIT", "Split terraces and blocks into houses", False),
            shared.advanced(shared.terrain()),
            shared.sensor(),
            shared.crs(),
            shared.jobs(),
            shared.extra(),
            shared.polygon_result("OUTPUT", "Footprints"),
        ]

    def work(self, job: Invocation) -> None:
        geopackage = job.scratch_file("footprints.gpkg", "the result layer")
        options = {
            "bbox": job.bbox(),
            "dtm": job.terrain(),
            "split": job.value("Bool", "SPLIT"),
            "output": geopackage,
            **job.shared_options(),
        }
        job.run(["detect", *job.extra_arguments()], [job.heights()], options)
        footprints = open_layer(geopackage, "buildings")
        job.store("OUTPUT", layer_table(footprints), styles.style_footprints)


class FindGround(DsmbuildAlgorithm):
    """`dsmbuild ground`."""

    identifier = "ground"
    title = "Find ground"
    help_text = (
        "Removes buildings, trees and cars from a surface model (DSM), and gives a terrain model "
        "(DTM) on the same grid.\n"
        "Only the cells in the extent are used, so let it include open ground around the buildings."
    )

    def definitions(self) -> list[Any]:
        return [
            QgsProcessingParameterRasterLayer("HEIGHTS", "Surface model (DSM)"),
            shared.extent(),
            QgsProcessingParameterBoolean("FILL", "Interpolate under buildings and trees", True),
            shared.crs(),
            shared.extra(),
            QgsProcessingParameterRasterDestination("OUTPUT", "Ground"),
        ]

    def work(self, job: Invocation) -> None:
        target = job.value("OutputLayer", "OUTPUT")
        with staged_result(target) as staged:
            options = {
                "no-fill": not job.value("Bool", "FILL"),
                "output": job.aliased(staged, target),
                **job.shared_options(),
            }
            job.run(["ground", *job.extra_arguments()], [job.cropped_heights()], options)
        job.add_result("OUTPUT", target, styles.style_ground)


class AssessModel(DsmbuildAlgorithm):
    """`dsmbuild assess`."""

    identifier = "assess"
    title = "Assess a model"
    help_text = (
        "Measures how well each building of a CityJSON or CityGML model, from any producer, fits a "
        "surface model or a point cloud.\n"
        "The result has each building's outline and its RMSE in metres. A building is accepted if "
        "no patch of over 3 m² lies more than 0.3 m from it."
    )

    def definitions(self) -> list[Any]:
        return [
            QgsProcessingParameterFile("MODEL", "3D model", fileFilter=READABLE_MODEL_FILTER),
            *shared.heights(),
            QgsProcessingParameterFile(
                "AGAINST",
                "Another model to compare with",
                optional=True,
                fileFilter=READABLE_MODEL_FILTER,
            ),
            QgsProcessingParameterString(
                "LOD", "Level of detail, by default the highest (--lod)", optional=True
            ),
            shared.sensor(),
            shared.crs(),
            shared.extra(),
            shared.polygon_result("OUTPUT", "Assessment"),
        ]

    def work(self, job: Invocation) -> None:
        model = job.file("MODEL") or ""
        table = job.scratch_file("assessment.csv", "the result layer")
        options = {
            "against": job.file("AGAINST"),
            "lod": job.value("String", "LOD"),
            "output": table,
            **job.shared_options(),
        }
        job.run(["assess", *job.extra_arguments()], [model, job.heights()], options, span=(0, 80))

        geopackage = job.scratch_file("outlines.gpkg", "the result layer")
        conversion = {"crs": options.get("crs") or job.custom_crs(), "output": geopackage}
        job.run(["convert"], [model], conversion, span=(80, 95))
        outlines = open_layer(geopackage, "buildings")
        job.store("OUTPUT", assessment_table(table, outlines), styles.style_assessment)
