"""Show one building stage by stage: as a page, as a sheet, or as a live page with sliders."""

import base64
import io
import math
import operator
import textwrap
import warnings
from typing import Any, NamedTuple

import matplotlib
from matplotlib.figure import Figure

from dsmbuild.io.jsontext import dumps
from dsmbuild.params import Params, parameters
from dsmbuild.reconstruction.roof_result import RasterRoofResult
from dsmbuild.viewer.pages import build_page
from dsmbuild.viewer.plot import PANEL_HEIGHT, PANEL_STYLE, PANEL_WIDTH, Panel, Plot
from dsmbuild.viewer.raster_panels import raster_panels
from dsmbuild.viewer.recorder import Recorder, StageRecord
from dsmbuild.viewer.server import Query, Route
from dsmbuild.viewer.shared_panels import shared_panels

#: On a sheet, this many inches lie beside each panel.
SHEET_GUTTER = 0.3
#: The heading of a sheet takes this many inches.
SHEET_HEADING_HEIGHT = 1.0
#: The title and the caption of a panel on a sheet take this many inches together.
SHEET_TEXT_HEIGHT = 1.15
#: The title takes this many of those inches.
SHEET_TITLE_HEIGHT = 0.35
#: A caption is wrapped at this many characters, which is the width of a panel.
SHEET_CAPTION_COLUMNS = 66
#: The resolution of a sheet in dots per inch.
SHEET_DPI = 130
#: The resolution in dots per inch of the dots and cells in the SVG pictures of a page.
PAGE_PICTURE_DPI = 150


class ParameterSlider(NamedTuple):
    """A slider on the live page, with the key of its parameter and its range."""

    key: str
    label: str
    low: float
    high: float
    step: float


SLIDERS_BY_METHOD = {
    "raster": [
        ParameterSlider("smooth.k", "Smoothing K", low=0.05, high=3, step=0.05),
        ParameterSlider("smooth.iterations", "Smoothing passes", low=0, high=20, step=1),
        ParameterSlider("edges.jump", "Jump threshold", low=0.1, high=8, step=0.1),
        ParameterSlider("hough.min_votes", "Hough votes", low=0.1, high=12, step=0.1),
        ParameterSlider("rectify.tolerance", "Box-angle tolerance", low=0, high=45, step=1),
        ParameterSlider("partition.border_price", "Lambda", low=0, high=2, step=0.02),
    ],
    "points": [
        ParameterSlider("points.distance", "Distance to a plane", low=0.02, high=1, step=0.01),
        ParameterSlider("points.min_area", "Smallest plane", low=0.1, high=20, step=0.1),
        ParameterSlider("points.border_price", "Lambda", low=0, high=5, step=0.05),
        ParameterSlider("points.face_price", "Price of a face", low=0, high=20, step=0.2),
    ],
}


def stage_panels(record: StageRecord) -> list[Panel]:
    """Return the panels of all stages of a building, in the order of the method."""
    if isinstance(record.roof, RasterRoofResult):
        return raster_panels(record, record.roof) + shared_panels(record)
    from dsmbuild.reconstruction.point_method import PointRoofResult
    from dsmbuild.viewer.point_panels import point_panels

    assert isinstance(record.roof, PointRoofResult)
    return point_panels(record, record.roof) + shared_panels(record)


def picture(panel: Panel, format: str, dpi: float) -> bytes:
    """Draw one panel without its texts, and return the file in a format such as "svg" or "png"."""
    with matplotlib.rc_context(PANEL_STYLE):
        figure = Figure((PANEL_WIDTH, PANEL_HEIGHT))
        panel.draw(Plot(figure))
        return _figure_bytes(figure, format, dpi)


def explain_page(record: StageRecord, sliders: list[dict[str, Any]] | None = None) -> bytes:
    """Return an HTML page with all panels. Only a page that is served can have `sliders`."""
    data = _page_content(record) | {"sliders": sliders}
    return build_page(f"{record.building.id}, stage by stage", "explain", data)


def explain_sheet(record: StageRecord, format: str) -> bytes:
    """Return all panels on one sheet, in the format "png" or "pdf"."""
    panels = stage_panels(record)
    cols = 5 if len(panels) > 8 else 4
    rows = math.ceil(len(panels) / cols)
    col_width = PANEL_WIDTH + SHEET_GUTTER
    row_height = PANEL_HEIGHT + SHEET_TEXT_HEIGHT
    width = cols * col_width + SHEET_GUTTER
    height = rows * row_height + SHEET_HEADING_HEIGHT

    with matplotlib.rc_context(PANEL_STYLE):
        figure = Figure((width, height))

        def write(x_inches: float, y_inches: float, text: str, **style: Any) -> None:
            figure.text(x_inches / width, y_inches / height, text, **style)

        heading = f"{_printable_id(record.building.id)}, stage by stage"
        facts = "  ·  ".join([*_building_facts(record), _changed_settings(record.context.params)])
        write(0.4, height - 0.45, heading, size=20, weight="bold")
        write(0.4, height - 0.75, facts.strip(" ·"), size=10)

        for index, panel in enumerate(panels):
            row, col = divmod(index, cols)
            left = SHEET_GUTTER + col * col_width
            bottom = height - SHEET_HEADING_HEIGHT - (row + 1) * row_height
            plot_bottom = bottom + SHEET_TEXT_HEIGHT - SHEET_TITLE_HEIGHT
            box = (left / width, plot_bottom / height, PANEL_WIDTH / width, PANEL_HEIGHT / height)
            panel.draw(Plot(figure, box))

            title = f"{index + 1}. {panel.title}"
            caption = textwrap.fill(panel.caption, SHEET_CAPTION_COLUMNS)
            write(left + 0.1, bottom + row_height - 0.3, title, size=12, weight="bold")
            write(left + 0.1, plot_bottom - 0.07, caption, va="top", size=8)
        return _figure_bytes(figure, format, SHEET_DPI)


def live_routes(recorder: Recorder, params: Params) -> dict[str, Route]:
    """Return the routes of the page with sliders, and of its content for any parameters."""
    sliders = _slider_content(recorder.run.run_settings.method, params)
    first_page = explain_page(recorder(params), sliders)

    def rebuild(query: Query) -> tuple[str, bytes]:
        record = recorder(params.updated(query))
        return "application/json", dumps(_page_content(record)).encode()

    return {"/": lambda _: ("text/html", first_page), "/content": rebuild}


def _slider_content(method: str, params: Params) -> list[dict[str, Any]]:
    """Describe a method's sliders to the page. Each range is widened to hold the current value."""
    units = {key: declared.metadata["unit"] for key, declared in parameters()}
    content = []
    for slider in SLIDERS_BY_METHOD[method]:
        value = operator.attrgetter(slider.key)(params)
        content.append(
            {
                "key": slider.key,
                "label": slider.label,
                "unit": units[slider.key],
                "value": value,
                "min": min(slider.low, value),
                "max": max(slider.high, value),
                "step": slider.step,
            }
        )
    return content


def _page_content(record: StageRecord) -> dict[str, Any]:
    """Return all that the page shows of one building."""
    panels = [
        {
            "name": panel.name,
            "title": panel.title,
            "text": panel.caption,
            "svg": base64.b64encode(picture(panel, "svg", PAGE_PICTURE_DPI)).decode(),
        }
        for panel in stage_panels(record)
    ]
    return {
        "id": record.building.id,
        "facts": _building_facts(record),
        "flags": _changed_settings(record.context.params),
        "panels": panels,
    }


def _building_facts(record: StageRecord) -> list[str]:
    """Return the short facts that stand under the heading."""
    building = record.building
    status = f"{building.status}: {building.reason}" if building.reason else str(building.status)
    facts = [f"{record.context.method} method", status]
    if building.solids:
        attributes = building.attributes
        facts.append(f"{attributes['volume_lod22']:,.0f} m³")
        facts.append(f"RMSE {attributes['rmse_lod22']:.2f} m")
        facts.append("accepted" if attributes["accepted"] else "not accepted")
    if len(building.parts()) > 1:
        facts.append("the stages are those of the largest part")
    return facts


def _changed_settings(params: Params) -> str:
    """Return the ``--set`` options for all parameters that differ from their defaults."""
    options = []
    for key, declared in parameters():
        value = operator.attrgetter(key)(params)
        if value != declared.default:
            options.append(f"--set {key}={str(value).lower()}")
    return " ".join(options)


def _printable_id(building_id: str) -> str:
    """Return an id as one short line of printable characters."""
    printable = "".join(letter if letter.isprintable() else " " for letter in building_id)
    return textwrap.shorten(printable, 80, placeholder="…") or "…"


def _figure_bytes(figure: Figure, format: str, dpi: float) -> bytes:
    """Save a figure without a date in it, so that the same figure gives the same bytes."""
    metadata = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}.get(format)
    buffer = io.BytesIO()
    # matplotlib warns about an id with letters that its font lacks.
    with warnings.catch_warnings(action="ignore"):
        figure.savefig(buffer, format=format, dpi=dpi, metadata=metadata)
    return buffer.getvalue()
