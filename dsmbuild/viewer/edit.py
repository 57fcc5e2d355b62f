"""The page on which a person edits roof topology graphs, and what it asks of its server."""

import contextlib
import json
from collections.abc import Callable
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
from dsmbuild.solid.fit import fit_of
from dsmbuild.viewer.pages import page
from dsmbuild.viewer.plot import EDGE_COLOURS
from dsmbuild.viewer.server import Route
from dsmbuild.viewer.view import mesh_of

MOST_POINTS = 30_000  # that are drawn


def edit_routes(
    bench: EditSession, fits: list[Assessment], name: str, file: str
) -> dict[str, Route]:
    """`fits` are worst first."""

    def front(_query: dict[str, str]) -> tuple[str, bytes]:
        queue = {
            fit.id: {"patch": fit.worst_patch, "accepted": False}
            for fit in fits
            if not fit.accepted
        }
        for edited in bench.edits.buildings:
            with contextlib.suppress(DsmbuildError):
                queue[edited] = _figures(bench.open(edited).states[-1])
        rows = [{"id": key} | figures for key, figures in queue.items()]
        first = next((row["id"] for row in rows if not row["accepted"]), fits[0].id)
        data = {"name": name, "file": file, "queue": rows, "first": first, "colours": EDGE_COLOURS}
        return "text/html", page(f"Edit {name}", "edit", data, scene=True)

    def edit(query: dict[str, str]) -> EditedBuilding:
        try:
            wanted = parse_edit({"action": query["action"], "at": json.loads(query["at"])})
        except (KeyError, TypeError, ValueError) as error:
            raise ParameterError(f"that is no edit ({error!r})") from error
        return bench.edit(query.get("id", ""), wanted)

    def answering(step: Callable[[dict[str, str]], EditedBuilding]) -> Route:
        def route(query: dict[str, str]) -> tuple[str, bytes]:
            try:
                content = _content(step(query)) | {"entries": len(bench.edits.entries)}
            except DsmbuildError as error:  # an everyday answer here, and no failure
                content = {
                    "problem": f"Not done: {error}."
                    if isinstance(error, GeometryError)
                    else str(error)
                }
            return "application/json", dumps(content).encode()

        return route

    return {
        "/": front,
        "/building": answering(lambda query: bench.open(query.get("id", ""))),
        "/do/edit": answering(edit),
        "/do/undo": answering(lambda query: bench.undo(query.get("id", ""))),
        "/do/learn": answering(lambda query: bench.learn(query.get("id", ""))),
    }


def _figures(drafts: list[EditableRoof]) -> dict[str, Any]:
    fit = fit_of(
        np.concatenate([each.gaps for each in drafts]),
        np.array([each.fit.worst_patch for each in drafts]),
    )
    return {
        "patch": round(fit.worst_patch, 2),
        "rmse": round(fit.rmse, 3),
        "accepted": fit.accepted,
    }


def _content(case: EditedBuilding) -> dict[str, Any]:
    drafts, nodes, edges = case.states[-1], [], []
    for graph in (draft.graph for draft in drafts):
        places = list(map(graph.place, range(len(graph.nodes))))
        for node, place in zip(graph.nodes, places):
            nodes.append(
                {"place": place, "rings": [[graph.plan.xy[v] for v in ring] for ring in node.face]}
            )
        edges += [
            {"kind": e.kind, "way": [places[e.one], graph.middle(e), places[e.other]]}
            for e in graph.edges
        ]
    points = np.vstack(
        [np.column_stack([draft.site.points[:, :2], draft.gaps]) for draft in drafts]
    )
    every, solids = -(-len(points) // MOST_POINTS), [draft.solid for draft in drafts]
    xyz = np.vstack([solid.xyz for solid in solids])
    return _figures(drafts) | {
        **{
            "id": case.id,
            "edits": len(case.states) - 1,
            "notice": case.notice,
            "before": _figures(case.states[0]),
        },
        **{"nodes": nodes, "edges": edges, "shape": roof_shape(drafts[0].graph)},
        **{
            "points": points[::every].round(2).tolist(),
            "spacing": round(drafts[0].site.field.cell * every**0.5, 2),
        },
        "mesh": mesh_of([Building(case.id, None, solids={"2": solids})], None, np.zeros(3)),
        "box": [*xyz.min(axis=0), *xyz.max(axis=0)],
    }
