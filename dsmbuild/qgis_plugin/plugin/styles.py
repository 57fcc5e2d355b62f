"""Style the results as QGIS loads them.

Processing stacks its results in no fixed order. So only the roofs are filled, and the outlines are
drawn around them.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from qgis.core import (
    Qgis,
    QgsFillSymbol,
    QgsHillshadeRenderer,
    QgsMapLayer,
    QgsNullSymbolRenderer,
    QgsProcessingContext,
    QgsProcessingFeedback,
    QgsProcessingLayerPostProcessorInterface,
    QgsRasterLayer,
    QgsRuleBasedRenderer,
    QgsSimpleLineSymbolLayer,
    QgsSingleSymbolRenderer,
    QgsVectorLayer,
)
from qgis.PyQt.QtCore import Qt
from qgis.PyQt.QtGui import QColor

#: A roof is drawn as flat below this many degrees, as in the attribute `area_roof_flat`.
FLAT_ROOF_STYLE_SLOPE = 5
#: A roof is drawn as steep from this many degrees, which parts most sheds from most gables.
STEEP_ROOF_STYLE_SLOPE = 30
#: The colour of a steep roof for each aspect, clockwise: cool to the north, and warm to the south.
ASPECT_COLOURS = {
    "North": "#3f63a8",
    "North-east": "#3b93b0",
    "East": "#55a87c",
    "South-east": "#c2bb45",
    "South": "#f2a93b",
    "South-west": "#e0703a",
    "West": "#bf4a62",
    "North-west": "#7d579f",
}
#: A gentle roof has this share of white in its colour.
GENTLE_ROOF_WHITENESS = 0.5
#: The label, the colour and the width in millimetres of the outline for each status.
STATUS_STROKES = {
    "ok": ("OK", "#2b2b2b", 0.3),
    "simplified": ("Simplified", "#0072b2", 0.8),
    "block": ("Block", "#a23fb5", 0.8),
    "skipped": ("Skipped", "#d7191c", 0.8),
}

# Python would destroy a post-processor that only QGIS still refers to.
_post_processors: list[_StylePostProcessor] = []


class _StylePostProcessor(QgsProcessingLayerPostProcessorInterface):
    def __init__(self, style: Callable[[Any], None]) -> None:
        super().__init__()
        self._style = style

    def postProcessLayer(
        self, layer: QgsMapLayer, context: QgsProcessingContext, feedback: QgsProcessingFeedback
    ) -> None:
        # A result may have been saved in a format without geometry.
        if layer.isSpatial():
            self._style(layer)
            layer.triggerRepaint()


def style_on_load(context: QgsProcessingContext, result: str, style: Callable[[Any], None]) -> None:
    """Have a result styled if QGIS is going to load it."""
    if context.willLoadLayerOnCompletion(result):
        post_processor = _StylePostProcessor(style)
        _post_processors.append(post_processor)
        context.layerToLoadOnCompletionDetails(result).setPostProcessor(post_processor)


def style_roofs(layer: QgsVectorLayer) -> None:
    """Give roof faces a hue for their aspect, and a stronger colour if they are steep."""
    flat = FLAT_ROOF_STYLE_SLOPE
    steep = STEEP_ROOF_STYLE_SLOPE
    root = QgsRuleBasedRenderer.Rule(None)
    _add_rule(root, f"Flat, under {flat}°", f'"slope" < {flat}', _fill(QColor("#a39d94")))
    is_gentle = f'"slope" >= {flat} AND "slope" < {steep}'
    slope_classes = [
        (f"Gentle, {flat}° to {steep}°", is_gentle, GENTLE_ROOF_WHITENESS),
        (f"Steep, from {steep}°", f'"slope" >= {steep}', 0.0),
    ]
    for label, condition, whiteness in slope_classes:
        group = _add_rule(root, label, condition, None)
        for sector, (aspect, colour) in enumerate(ASPECT_COLOURS.items()):
            in_sector = f'floor("azimuth" / 45 + 0.5) % 8 = {sector}'
            _add_rule(group, aspect, in_sector, _fill(_tint(QColor(colour), whiteness)))
    layer.setRenderer(QgsRuleBasedRenderer(root))


def style_outlines(layer: QgsVectorLayer) -> None:
    """Draw outlines in the colour of their status, with a halo if they have warnings."""
    root = QgsRuleBasedRenderer.Rule(None)
    _add_rule(root, "Has warnings", "\"warnings\" <> ''", _stroke("#ffe03d", 1.4))
    for status, (label, colour, width) in STATUS_STROKES.items():
        _add_rule(root, label, f"\"status\" = '{status}'", _stroke(colour, width))
    renderer = QgsRuleBasedRenderer(root)
    # A halo must not cover the outline of a neighbour.
    for rule in root.children()[1:]:
        rule.symbol().symbolLayer(0).setRenderingPass(1)
    layer.setRenderer(renderer)


def style_solids(layer: QgsVectorLayer) -> None:
    """Show solids at their own heights in the 3D map view, and not at all on the flat map."""
    layer.setRenderer(QgsNullSymbolRenderer())
    try:
        from qgis import _3d
    except ImportError:
        # This build of QGIS has no 3D map view.
        return
    material = _3d.QgsPhongMaterialSettings()
    material.setDiffuse(QColor("#e3d9c8"))
    material.setAmbient(QColor("#6b665e"))
    material.setSpecular(QColor("black"))

    symbol = _3d.QgsPolygon3DSymbol()
    symbol.setEdgesEnabled(True)
    symbol.setEdgeColor(QColor("#4a453e"))
    # Later versions of QGIS have other names for the next two settings.
    if hasattr(symbol, "setMaterialSettings"):
        symbol.setMaterialSettings(material)
    else:
        symbol.setMaterial(material)
    if hasattr(Qgis, "AltitudeClamping"):
        symbol.setAltitudeClamping(Qgis.AltitudeClamping.Absolute)
    else:
        symbol.setAltitudeClamping(_3d.Qgs3DTypes.AltClampAbsolute)

    renderer = _3d.QgsVectorLayer3DRenderer(symbol)
    renderer.setLayer(layer)
    layer.setRenderer3D(renderer)


def style_footprints(layer: QgsVectorLayer) -> None:
    """Draw detected footprints as lines, so that the heights under them can be checked."""
    layer.setRenderer(QgsSingleSymbolRenderer(_stroke("#e0482a", 0.5)))


def style_assessment(layer: QgsVectorLayer) -> None:
    """Fill outlines by whether the building is accepted."""
    root = QgsRuleBasedRenderer.Rule(None)
    _add_rule(root, "Accepted", '"accepted"', _fill(QColor("#5aa7cf")))
    _add_rule(root, "Not accepted", 'NOT "accepted"', _fill(QColor("#e0703a")))
    _add_rule(root, "No heights", '"accepted" IS NULL', _fill(QColor("#c9c6c0")))
    layer.setRenderer(QgsRuleBasedRenderer(root))


def style_ground(layer: QgsRasterLayer) -> None:
    """Shade the terrain from the north-west, which shows what the filter has left standing."""
    layer.setRenderer(QgsHillshadeRenderer(layer.dataProvider(), 1, 315, 45))


def _add_rule(parent: Any, label: str, condition: str, symbol: QgsFillSymbol | None) -> Any:
    rule = QgsRuleBasedRenderer.Rule(symbol, 0, 0, condition, label)
    parent.appendChild(rule)
    return rule


def _tint(colour: QColor, whiteness: float) -> QColor:
    channels = (colour.red(), colour.green(), colour.blue())
    return QColor(*(round(value + whiteness * (255 - value)) for value in channels))


def _fill(colour: QColor) -> QgsFillSymbol:
    return QgsFillSymbol.createSimple(
        {"color": colour.name(), "outline_color": colour.darker(150).name(), "outline_width": "0.1"}
    )


def _stroke(colour: str, width: float) -> QgsFillSymbol:
    """Return a symbol that is only a line of `width` millimetres, just outside the polygon."""
    line = QgsSimpleLineSymbolLayer(QColor(colour), width)
    line.setOffset(-width / 2)
    line.setPenJoinStyle(Qt.PenJoinStyle.MiterJoin)
    symbol = QgsFillSymbol()
    symbol.changeSymbolLayer(0, line)
    return symbol
