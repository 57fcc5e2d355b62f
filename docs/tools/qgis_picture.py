"""Draw the map on the page on QGIS: python -m docs.tools.qgis_picture [FOLDER]

The script installs the plugin in a scratch profile, and runs itself again under the Python of QGIS.
Each half therefore has its own imports.
"""

import os
import shutil
import sys
import tempfile
from pathlib import Path


def main(folder=Path(__file__).parent.parent / "pictures"):
    import rasterio
    from PIL import Image
    from rasterio.fill import fillnodata

    from tests.qgis_plugin.scratch_profile import Profile
    from tests.support import AREA, FOOTPRINTS

    Path(folder).mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        page = Path(scratch, "page.png")
        # The backdrop has its empty cells filled, since they would speckle the map.
        backdrop = Path(scratch, "backdrop.tif")
        with rasterio.open(AREA) as dsm, rasterio.open(backdrop, "w", **dsm.profile) as filled:
            filled.write(fillnodata(dsm.read(1), dsm.read_masks(1), smoothing_iterations=20), 1)
        # QGIS changes the header of a GeoPackage that it opens for editing.
        footprints = shutil.copy(FOOTPRINTS, scratch)
        Profile(scratch).script(__file__, "--in-qgis", AREA, footprints, backdrop, page)
        # A palette makes the file much smaller.
        picture = Image.open(page).convert("RGB")
        picture = picture.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
        picture.save(Path(folder, "qgis.png"), optimize=True)


def draw(dsm, footprints, backdrop, page):
    import dsmbuild_qgis
    from qgis import core

    application = core.QgsApplication([], True)
    application.initQgis()
    plugin = dsmbuild_qgis.classFactory(None)
    plugin.initProcessing()

    heights = core.QgsRasterLayer(backdrop, "DSM")
    heights.setRenderer(core.QgsHillshadeRenderer(heights.dataProvider(), 1, 315, 55))
    heights.renderer().setOpacity(0.3)
    heights.resampleFilter().setZoomedInResampler(core.QgsBilinearRasterResampler())
    results = reconstructed(core, dsm, footprints)
    layout = map_with_legend(core, results, heights)
    settings = core.QgsLayoutExporter.ImageExportSettings()
    settings.dpi = 120
    core.QgsLayoutExporter(layout).exportToImage(page, settings)
    # QGIS may crash as Python destroys its objects in no particular order.
    os._exit(0)


def reconstructed(core, dsm, footprints):
    """Return the outlines and the roofs as the plugin styles them."""
    project = core.QgsProject.instance()
    layer = project.addMapLayer(core.QgsVectorLayer(footprints))
    # One footprint is moved off its house, so that the map has a warning to show.
    layer.startEditing()
    layer.translateFeature(next(layer.getFeatures("id = 'hip-1'")).id(), 1.8, 0.5)

    context = core.QgsProcessingContext()
    context.setProject(project)
    feedback = core.QgsProcessingFeedback()
    parameters = {"HEIGHTS": dsm, "FOOTPRINTS": layer.id(), "EXTRA": "--block-if kind=flat"}
    for name in ("OUTLINES", "ROOFS"):
        parameters[name] = core.QgsProcessingOutputLayerDefinition("memory:", project)
    algorithm = core.QgsApplication.processingRegistry().algorithmById("dsmbuild:reconstruct")
    results, succeeded = algorithm.run(parameters, context, feedback)
    assert succeeded, feedback.textLog()

    layers = []
    for name in ("OUTLINES", "ROOFS"):
        details = context.layerToLoadOnCompletionDetails(results[name])
        result = context.takeResultLayer(results[name])
        result.setName(details.name)
        details.postProcessor().postProcessLayer(result, context, feedback)
        layers.append(project.addMapLayer(result))
    return layers


def map_with_legend(core, results, heights):
    """Return a page with the results over the heights. Its sizes are in millimetres."""
    from qgis.PyQt.QtCore import QRectF
    from qgis.PyQt.QtGui import QColor, QFont

    project = core.QgsProject.instance()
    layout = core.QgsLayout(project)
    layout.initializeDefaults()
    layout.pageCollection().page(0).setPageSize(core.QgsLayoutSize(246, 152))

    view = core.QgsLayoutItemMap(layout)
    view.attemptSetSceneRect(QRectF(0, 0, 198, 152))
    view.setBackgroundColor(QColor("#f6fdec"))
    view.setCrs(heights.crs())
    view.setLayers([*results, heights])
    view.zoomToExtent(results[0].extent().buffered(5))
    layout.addLayoutItem(view)

    legend = core.QgsLayoutItemLegend(layout)
    legend.setAutoUpdateModel(False)
    legend.model().rootGroup().clear()
    for layer in results:
        legend.model().rootGroup().addLayer(layer)
    legend.setSymbolHeight(3.2)
    legend.rstyle(core.QgsLegendStyle.Symbol).setMargin(core.QgsLegendStyle.Top, 2.4)
    legend.setStyleFont(core.QgsLegendStyle.SymbolLabel, QFont("DejaVu Sans", 8))
    legend.setStyleFont(core.QgsLegendStyle.Subgroup, QFont("DejaVu Sans", 9, QFont.Weight.Bold))
    legend.attemptMove(core.QgsLayoutPoint(201, 1))
    layout.addLayoutItem(legend)
    return layout


if __name__ == "__main__":
    if sys.argv[1:2] == ["--in-qgis"]:
        draw(*sys.argv[2:])
    else:
        main(*sys.argv[1:])
