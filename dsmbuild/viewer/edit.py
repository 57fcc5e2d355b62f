"""The page on which a user edits roof topology graphs, and the answers to its requests."""

import contextlib
import json
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from dsmbuild.assessment.run import Assessment
from dsmbuild.building import Building
from dsmbuild.edit.editable_roof import EditableRoof
from dsmbuild.edit.file import parse_edit
from dsmbuild.edit.session import EditedBuilding, EditSession
from dsmbuild.errors import DsmbuildError, GeometryError, ParameterError
from dsmbuild.io.jsontext import dumps
from dsmbuild.roof.shape_name import roof_shape
from dsmbuild.solid.fit import summarise_fit
from dsmbuild.viewer.pages import SCENE_SCRIPTS, build_page
from dsmbuild.viewer.plot import EDGE_COLOURS
from dsmbuild.viewer.scene_mesh import encode_mesh
from dsmbuild.viewer.server import Query, Route

#: The page draws at most this many residuals. Of more, it gets an evenly spaced sample.
MAX_DRAWN_RESIDUALS = 30_000


def edit_routes(
    session: EditSession, fits: list[Assessment], name: str, file: str
) -> dict[str, Route]:
    """Return the routes of the editor.

    Parameters
    ----------
    session : EditSession
        The model that is edited.
    fits : list of Assessment
        The fit of each of its buildings, worst first.
    name, file : str
        The names of the model and of the edit file, which the page shows.

    Returns
    -------
    dict
        The route for each path.
    """

    def front_page(_query: Query) -> tuple[str, bytes]:
        queue = _building_queue(session, fits)
        first = next((row["id"] for row in queue if not row["accepted"]), fits[0].id)
        data = {"name": name, "file": file, "queue": queue, "first": first, "colours": EDGE_COLOURS}
        return "text/html", build_page(f"Edit {name}", "edit", data, scripts=SCENE_SCRIPTS)

    def building_route(action: Callable[[str], EditedBuilding], query: Query) -> tuple[str, bytes]:
        return _answer(session, partial(action, query.get("id", "")))

    def edit_route(query: Query) -> tuple[str, bytes]:
        return _answer(session, partial(_make_edit, session, query))

    return {
        "/": front_page,
        "/building": partial(building_route, session.open),
        "/do/edit": edit_route,
        "/do/undo": partial(building_route, session.undo),
        "/do/learn": partial(building_route, session.learn),
    }


def _building_queue(session: EditSession, fits: list[Assessment]) -> list[dict[str, Any]]:
    """Return a row for each building that is not accepted or has been edited."""
    rows: dict[str, dict[str, Any]] = {}
    for fit in fits:
        if not fit.accepted:
            rows[fit.id] = {"patch": fit.worst_patch, "accepted": False}
    for building_id in session.edits.buildings:
        with contextlib.suppress(DsmbuildError):
            rows[building_id] = _fit_figures(session.open(building_id).states[-1])
    return [{"id": building_id} | figures for building_id, figures in rows.items()]


def _make_edit(session: EditSession, query: Query) -> EditedBuilding:
    """Make the edit that a query describes."""
    try:
        edit = parse_edit({"action": query["action"], "at": json.loads(query["at"])})
    except (KeyError, TypeError, ValueError) as error:
        raise ParameterError(f"that is no edit ({error!r})") from error
    return session.edit(query.get("id", ""), edit)


def _answer(session: EditSession, action: Callable[[], EditedBuilding]) -> tuple[str, bytes]:
    """Run an action, and answer with the building after it or with the reason for a refusal.

    A refused edit is an everyday answer here, so it is not sent as an HTTP error.
    """
    try:
        content = _building_content(action())
        content["entries"] = len(session.edits.entries)
    except GeometryError as error:
        content = {"problem": f"Not done: {error}."}
    except DsmbuildError as error:
        content = {"problem": str(error)}
    return "application/json", dumps(content).encode()


def _fit_figures(parts: list[EditableRoof]) -> dict[str, Any]:
    """Return how well all parts of a building together fit the heights."""
    residuals = np.concatenate([part.gaps for part in parts])
    worst_patches = np.array([part.fit.worst_patch for part in parts])
    fit = summarise_fit(residuals, worst_patches)
    return {
        "patch": round(fit.worst_patch, 2),
        "rmse": round(fit.rmse, 3),
        "accepted": fit.accepted,
    }


def _building_content(building: EditedBuilding) -> dict[str, Any]:
    """Return all that the page shows of a building in its current state."""
    parts = building.states[-1]
    nodes, edges = _graph_content(parts)

    # Each row is the x and y of a height, and its residual.
    residuals = np.vstack([np.column_stack([part.site.points[:, :2], part.gaps]) for part in parts])
    stride = math.ceil(len(residuals) / MAX_DRAWN_RESIDUALS)

    solids = [part.solid for part in parts]
    xyz = np.vstack([solid.xyz for solid in solids])
    model = Building(building.id, None, solids={"2": solids})
    return _fit_figures(parts) | {
        "id": building.id,
        "edits": len(building.states) - 1,
        "notice": building.notice,
        "before": _fit_figures(building.states[0]),
        "nodes": nodes,
        "edges": edges,
        "shape": roof_shape(parts[0].graph),
        "points": residuals[::stride].round(2).tolist(),
        "spacing": round(parts[0].site.field.cell * stride**0.5, 2),
        "mesh": encode_mesh([model], lod=None, origin=np.zeros(3)),
        "box": [*xyz.min(axis=0), *xyz.max(axis=0)],
    }


def _graph_content(parts: list[EditableRoof]) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
    """Return the nodes and the edges of the topology graphs of all parts.

    A node is a place inside a roof face. An edge runs from one node to another by way of the
    border between their faces.
    """
    nodes: list[dict[str, Any]] = []
    edges: list[dict[str, Any]] = []
    for part in parts:
        graph = part.graph
        places = [graph.place(index) for index in range(len(graph.nodes))]
        for node, place in zip(graph.nodes, places):
            rings = [[graph.plan.xy[vertex] for vertex in ring] for ring in node.face]
            nodes.append(
                {"place": place, "rings": rings, "slope": node.slope, "uphill": node.uphill}
            )
        for edge in graph.edges:
            way = [places[edge.one], graph.middle(edge), places[edge.other]]
            edges.append({"kind": edge.kind, "way": way})
    return nodes, edges
