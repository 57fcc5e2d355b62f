"""One building, stage by stage: as a page, a sheet, or a live page with sliders."""

import base64
import io
import operator
import textwrap
import warnings
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from dsmbuild.io.jsontext import dumps
from dsmbuild.params import Params, parameters
from dsmbuild.reconstruction.raster_method import RasterRoofResult
from dsmbuild.viewer.pages import page
from dsmbuild.viewer.plot import SIZE, STYLE, Panel, Plot
from dsmbuild.viewer.raster_panels import raster_panels
from dsmbuild.viewer.recorder import Record, Recorder
from dsmbuild.viewer.server import Route
from dsmbuild.viewer.shared_panels import shared_panels

SLIDERS = {  # a label, and the least, the most and the step
    "raster": {
        "smooth.k": ("Smoothing K", 0.05, 3, 0.05),
        "smooth.iterations": ("Smoothing passes", 0, 20, 1),
        "edges.jump": ("Jump threshold", 0.1, 8, 0.1),
        "hough.min_votes": ("Hough votes", 0.1, 12, 0.1),
        "rectify.tolerance": ("Box-angle tolerance", 0, 45, 1),
        "partition.border_price": ("Lambda", 0, 2, 0.02),
    },
    "points": {
        "points.distance": ("Distance to a plane", 0.02, 1, 0.01),
        "points.min_area": ("Smallest plane", 0.1, 20, 0.1),
        "points.border_price": ("Lambda", 0, 5, 0.05),
        "points.face_price": ("Price of a face", 0, 20, 0.2),
    },
}
CAPTION = 1.15  # inches for a panel's title and text on a sheet


def panels_of(record: Record) -> list[Panel]:
    if isinstance(record.roof, RasterRoofResult):
        return raster_panels(record, record.roof) + shared_panels(record)
    from dsmbuild.viewer.point_panels import PointRoofResult, point_panels

    assert isinstance(record.roof, PointRoofResult)
    return point_panels(record, record.roof) + shared_panels(record)


def picture(panel: Panel, format: str, dpi: float) -> bytes:
    with matplotlib.rc_context(STYLE):
        panel.draw(Plot(figure := Figure(SIZE)))
        return _saved(figure, format, dpi)


def explain_page(record: Record, sliders: list[dict[str, Any]] | None = None) -> bytes:
    return page(
        f"{record.building.id}, stage by stage", "explain", _content(record) | {"sliders": sliders}
    )


def explain_sheet(record: Record, format: str) -> bytes:
    """All panels on one PNG or PDF page."""
    panels = panels_of(record)
    cols = 5 if len(panels) > 8 else 4
    (wide, high), rows = (SIZE[0] + 0.3, SIZE[1] + CAPTION), -(-len(panels) // cols)
    width, height = cols * wide + 0.3, rows * high + 1.0
    with matplotlib.rc_context(STYLE):
        figure = Figure((width, height))
        name = textwrap.shorten(
            "".join(c if c.isprintable() else " " for c in record.building.id), 80, placeholder="…"
        )
        figure.text(
            0.4 / width, 1 - 0.45 / height, f"{name or '…'}, stage by stage", size=20, weight="bold"
        )
        figure.text(
            0.4 / width,
            1 - 0.75 / height,
            "  ·  ".join([*_facts(record), _flags(record.job.params)]).strip(" ·"),
            size=10,
        )
        for k, panel in enumerate(panels):
            x, y = 0.3 + k % cols * wide, height - 1.0 - (k // cols + 1) * high
            panel.draw(
                Plot(
                    figure,
                    (x / width, (y + CAPTION - 0.35) / height, SIZE[0] / width, SIZE[1] / height),
                )
            )
            figure.text(
                (x + 0.1) / width,
                (y + high - 0.3) / height,
                f"{k + 1}. {panel.title}",
                size=12,
                weight="bold",
            )
            figure.text(
                (x + 0.1) / width,
                (y + CAPTION - 0.42) / height,
                textwrap.fill(panel.text, 66),
                va="top",
                size=8,
            )
        return _saved(figure, format, 130)


def live_routes(recorder: Recorder, params: Params) -> dict[str, Route]:
    """The page with sliders, and the content for any parameters that it asks for."""
    units = {key: declared.metadata["unit"] for key, declared in parameters()}
    sliders = [
        {
            "key": key,
            "label": label,
            "unit": units[key],
            "value": value,
            "min": min(low, value),
            "max": max(high, value),
            "step": step,
        }
        for key, (label, low, high, step) in SLIDERS[recorder.plan.run_settings.method].items()
        for value in [operator.attrgetter(key)(params)]
    ]
    first = explain_page(recorder(params), sliders)
    return {
        "/": lambda _: ("text/html", first),
        "/content": lambda query: (
            "application/json",
            dumps(_content(recorder(params.updated(query)))).encode(),
        ),
    }


def _content(record: Record) -> dict[str, Any]:
    panels = [
        {
            "name": name,
            "title": title,
            "text": text,
            "svg": base64.b64encode(picture(panel, "svg", 150)).decode(),
        }
        for panel in panels_of(record)
        for name, title, text, _ in [panel]
    ]
    return {
        "id": record.building.id,
        "facts": _facts(record),
        "flags": _flags(record.job.params),
        "panels": panels,
    }


def _facts(record: Record) -> list[str]:
    building, figures = record.building, record.building.attributes
    facts = [
        f"{record.job.method} method",
        f"{building.status}: {building.reason}" if building.reason else str(building.status),
    ]
    if building.solids:
        facts += [f"{figures['volume_lod22']:,.0f} m³", f"RMSE {figures['rmse_lod22']:.2f} m"]
        facts += ["accepted" if figures["accepted"] else "not accepted"]
    return facts + ["the stages are those of the largest part"] * (len(building.parts()) > 1)


def _flags(params: Params) -> str:
    values = {key: operator.attrgetter(key)(params) for key, declared in parameters()}
    return " ".join(
        f"--set {key}={str(values[key]).lower()}"
        for key, declared in parameters()
        if values[key] != declared.default
    )


def _saved(figure: Figure, format: str, dpi: float) -> bytes:
    undated = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}.get(format)
    with warnings.catch_warnings(action="ignore"):  # about an id in letters that the font lacks
        figure.savefig(out := io.BytesIO(), format=format, dpi=dpi, metadata=undated)
    return out.getvalue()
