"""Use the plugin as the window of QGIS does, and print what happened as JSON.

This runs under the Python of QGIS: pyqgis_session.py DSM FOOTPRINTS FOLDER
"""

import json
import os
import shutil
import sys
from pathlib import Path
from unittest import mock

import dsmbuild_qgis
from qgis.core import (
    QgsApplication,
    QgsCoordinateReferenceSystem,
    QgsCoordinateTransform,
    QgsFeature,
    QgsGeometry,
    QgsProcessingAlgRunnerTask,
    QgsProcessingContext,
    QgsProcessingFeatureSourceDefinition,
    QgsProcessingFeedback,
    QgsProcessingModelAlgorithm,
    QgsProcessingOutputLayerDefinition,
    QgsProcessingUtils,
    QgsProject,
    QgsRasterLayer,
    QgsRasterRange,
    QgsReadWriteContext,
    QgsRenderContext,
    QgsSettings,
    QgsVectorLayer,
)
from qgis.PyQt.QtCore import QEventLoop, QTimer
from qgis.PyQt.QtXml import QDomDocument

DSM, FOOTPRINTS, FOLDER = sys.argv[1:]


class Log(QgsProcessingFeedback):
    def __init__(self):
        super().__init__()
        self.lines = {"warnings": [], "errors": [], "info": [], "commands": [], "progress": []}
        self.progressChanged.connect(self.lines["progress"].append)

    def pushWarning(self, text):
        self.lines["warnings"].append(text)

    def pushInfo(self, text):
        self.lines["info"].append(text)

    def pushCommandInfo(self, text):
        self.lines["commands"].append(text)

    def reportError(self, text, fatalError=False):
        self.lines["errors"].append(text)


def run(algorithm, parameters, log=None):
    """Run an algorithm in a background task, and return its log and the layers that it loads."""
    log = log or Log()
    context = QgsProcessingContext()
    context.setProject(QgsProject.instance())
    if isinstance(algorithm, str):
        algorithm = QgsApplication.processingRegistry().algorithmById(f"dsmbuild:{algorithm}")
    task = QgsProcessingAlgRunnerTask(algorithm, parameters, context, log)
    results = {}
    loop = QEventLoop()
    task.executed.connect(lambda _, outputs: (results.update(outputs), loop.quit()))
    QgsApplication.taskManager().addTask(task)
    loop.exec()

    layers = {}
    for output, result in results.items():
        if isinstance(result, str) and context.willLoadLayerOnCompletion(result):
            layer = QgsProcessingUtils.mapLayerFromString(result, context)
            details = context.layerToLoadOnCompletionDetails(result)
            details.postProcessor().postProcessLayer(layer, context, log)
            layers[output] = QgsProject.instance().addMapLayer(context.takeResultLayer(layer.id()))
    return log.lines, layers


def loaded():
    return QgsProcessingOutputLayerDefinition("TEMPORARY_OUTPUT", QgsProject.instance())


def added(layer):
    assert layer.isValid()
    return QgsProject.instance().addMapLayer(layer)


def drawn(layer, *fields):
    """Return some fields of each feature, and the labels of the rules that draw it."""
    context = QgsRenderContext()
    context.expressionContext().setFields(layer.fields())
    renderer = layer.renderer().clone()
    renderer.startRender(context, layer.fields())
    rows = []
    for feature in layer.getFeatures():
        context.expressionContext().setFeature(feature)
        rules = renderer.rootRule().rulesForFeature(feature, context)
        row = {field: feature[field] for field in fields}
        rows.append(row | {"rules": [rule.label() for rule in rules if rule.label()]})
    renderer.stopRender(context)
    return rows


def edited_selection():
    """A filtered table of a GeoPackage, with unsaved edits and a selection."""
    copy = shutil.copy(FOOTPRINTS, os.path.join(FOLDER, "edited.gpkg"))
    whole = QgsVectorLayer(copy)
    table = whole.dataProvider().subLayers()[0].split("!!::!!")[1]
    layer = added(QgsVectorLayer(f"{copy}|layername={table}", "houses"))
    layer.setSubsetString("kind <> 'pyramid'")
    features = {feature["id"]: feature for feature in layer.getFeatures()}
    layer.startEditing()
    layer.changeAttributeValue(features["hip-1"].id(), layer.fields().indexOf("id"), "renamed")
    # This outline lies on open ground, and crosses itself.
    new = QgsFeature(layer.fields())
    new["id"] = "drawn"
    corners = "154975 462980, 154980 462984, 154980 462980, 154975 462984, 154975 462980"
    new.setGeometry(QgsGeometry.fromWkt(f"POLYGON(({corners}))"))
    layer.addFeature(new)
    layer.selectByExpression("id IN ('renamed', 'drawn', 'pyramid-1', 'gable-1')")

    log, layers = run(
        "reconstruct",
        {
            "HEIGHTS": added(QgsRasterLayer(DSM, "dsm")).id(),
            "FOOTPRINTS": QgsProcessingFeatureSourceDefinition(layer.id(), True),
            "JOBS": 1,
            "OUTLINES": loaded(),
            "ROOFS": loaded(),
            "SOLIDS": loaded(),
        },
    )
    layer.rollBack()
    assert layers, log
    outlines = layers["OUTLINES"]
    renamed = next(outlines.getFeatures("id = 'renamed'"))
    change = {outlines.fields().indexOf("warnings"): "offset"}
    outlines.dataProvider().changeAttributeValues({renamed.id(): change})

    document = QDomDocument()
    element = document.createElement("renderer")
    document.appendChild(element)
    layers["SOLIDS"].renderer3D().writeXml(element, QgsReadWriteContext())
    return {
        "log": log,
        "outlines": drawn(outlines, "id", "status"),
        "roofs": drawn(layers["ROOFS"], "slope", "azimuth"),
        "renderer_3d": document.toString(),
    }


def memory_layer():
    """Footprints without ids in another CRS, whose field "fid" repeats, as after a merge."""
    fields = "field=fid:integer&field=--floor:double"
    layer = added(QgsVectorLayer(f"Polygon?crs=EPSG:4326&{fields}", "scratch layer", "memory"))
    source = QgsVectorLayer(FOOTPRINTS)
    to_degrees = QgsCoordinateTransform(source.crs(), layer.crs(), QgsProject.instance())
    for original in source.getFeatures("id IN ('hip-1', 'gable-1')"):
        geometry = original.geometry()
        geometry.transform(to_degrees)
        feature = QgsFeature(layer.fields())
        feature.setAttributes([7, 1.5])
        feature.setGeometry(geometry)
        layer.dataProvider().addFeature(feature)
    layer.dataProvider().deleteFeatures([1])
    parameters = {"HEIGHTS": DSM, "FOOTPRINTS": layer.id(), "FLOOR_FIELD": "--floor", "JOBS": 1}
    log, layers = run("reconstruct", parameters | {"OUTLINES": loaded()})
    assert layers, log
    return {"log": log, "outlines": drawn(layers["OUTLINES"], "id", "h_ground")}


def altered_raster():
    """A raster whose CRS and empty cells the user has changed in the layer's properties."""
    layer = added(QgsRasterLayer(DSM, "altered"))
    layer.setCrs(QgsCoordinateReferenceSystem("EPSG:32631"))
    layer.dataProvider().setUserNoDataValue(1, [QgsRasterRange(8, 1000)])
    log, layers = run("ground", {"HEIGHTS": layer.id(), "OUTPUT": loaded()})
    assert layers, log
    ground = layers["OUTPUT"]
    return {
        "log": log,
        "path": shutil.copy(ground.source(), FOLDER),
        "style": ground.renderer().type(),
    }


def chained_model():
    """A saved model in which Detect feeds Reconstruct, and Reconstruct feeds Assess."""
    model = QgsProcessingModelAlgorithm()
    assert model.fromFile(str(Path(__file__).with_name("chain.model3")))
    log, layers = run(model, {"DSM": DSM, "reconstruct:roofs": loaded(), "assess:fit": loaded()})
    assert layers, log
    fit = layers["assess:fit"]
    return {
        "roofs": drawn(layers["reconstruct:roofs"], "id"),
        "fit": drawn(fit, "id", "accepted", "rmse"),
        "areas": [feature.geometry().area() for feature in fit.getFeatures()],
    }


def workers():
    """Return the processes that this session has started, at any depth."""
    marker = f"TMPDIR={QgsProcessingUtils.tempFolder()}".encode()
    found = []
    for path in Path("/proc").glob("[0-9]*/environ"):
        try:
            if marker in path.read_bytes():
                found.append(int(path.parent.name))
        except OSError:
            continue
    return found


def cancelled():
    """Cancel once the workers are running."""
    folder = Path(FOLDER, "cancelled")
    folder.mkdir()
    (folder / "model.json").write_text("an earlier model")
    log = Log()
    running = []

    def cancel_when_busy():
        if not running and len(workers()) > 1:
            running.extend(workers())
            log.cancel()

    timer = QTimer()
    timer.timeout.connect(cancel_when_busy)
    timer.start(50)
    outputs = {"OUTLINES": str(folder / "outlines.gpkg"), "MODEL": str(folder / "model.json")}
    run("reconstruct", {"HEIGHTS": DSM, "FOOTPRINTS": FOOTPRINTS, "JOBS": 2} | outputs, log)
    timer.stop()
    return {
        "log": log.lines,
        "processes_before": running,
        "processes_after": workers(),
        "files": {path.name: path.read_text() for path in folder.iterdir()},
        "scratch": [path.name for path in Path(QgsProcessingUtils.tempFolder()).glob(".dsmbuild*")],
    }


def refusals():
    """The errors of runs that must not start."""
    copy = shutil.copy(FOOTPRINTS, os.path.join(FOLDER, "input.gpkg"))
    layer = added(QgsVectorLayer(copy, "nothing selected"))
    other = os.path.join(FOLDER, "other.gpkg")
    usual = {"HEIGHTS": DSM, "FOOTPRINTS": layer.id(), "OUTLINES": "TEMPORARY_OUTPUT"}
    selected = QgsProcessingFeatureSourceDefinition(layer.id(), True)
    cases = {
        "input": {"FOOTPRINTS": selected, "OUTLINES": copy},
        "twice": {"OUTLINES": other, "ROOFS": f"ogr:dbname='{other}' table=\"roofs\" (geom)"},
        "selection": {"FOOTPRINTS": selected},
        "heights": {"HEIGHTS": None},
        "option": {"EXTRA": "--no-such-option"},
    }
    return {name: run("reconstruct", usual | case)[0]["errors"] for name, case in cases.items()}


def lost_program(plugin, action):
    """The program has moved, and the user locates it through the menu."""
    program = sys.modules["dsmbuild_qgis.program"]
    moved = shutil.copy(program.known_program(), os.path.join(FOLDER, "dsmbuild"))
    record = Path(FOLDER, "program.json")
    record.write_text(json.dumps("/gone/dsmbuild"))
    program.PROGRAM_RECORD = str(record)
    log, _ = run("detect", {"HEIGHTS": DSM, "OUTPUT": "TEMPORARY_OUTPUT"})

    known = []
    for choice in (DSM, moved):
        with (
            mock.patch("dsmbuild_qgis.provider.QFileDialog") as dialog,
            mock.patch("dsmbuild_qgis.provider.QMessageBox"),
        ):
            dialog.getOpenFileName.return_value = (choice, "")
            action.trigger()
        known.append(program.known_program())
    QgsSettings().remove(program.PROGRAM_SETTING)
    plugin.unload()
    is_unloaded = QgsApplication.processingRegistry().providerById("dsmbuild") is None
    return {"log": log, "known": known, "is_unloaded": is_unloaded}


def main():
    application = QgsApplication([], True, os.path.join(FOLDER, "profile"))
    application.initQgis()
    iface = mock.Mock(**{"mainWindow.return_value": None})
    plugin = dsmbuild_qgis.classFactory(iface)
    plugin.initProcessing()
    plugin.initGui()
    _, action = iface.addPluginToMenu.call_args.args

    scenes = (edited_selection, memory_layer, altered_raster, chained_model, cancelled, refusals)
    facts = {}
    for scene in scenes:
        facts[scene.__name__] = scene()
        QgsProject.instance().clear()
    facts["lost_program"] = lost_program(plugin, action)
    print(json.dumps(facts), flush=True)
    # QGIS may crash as Python destroys its objects in no particular order.
    os._exit(0)


if __name__ == "__main__":
    main()
