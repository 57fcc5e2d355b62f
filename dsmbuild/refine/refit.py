"""One building: new planes, closed ridges, and a valid solid that fits better, or else the old one."""

import contextlib
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import accumulate

import numpy as np

from dsmbuild.errors import GeometryError
from dsmbuild.model import Floats, Ints, Solid
from dsmbuild.params import RefineParams
from dsmbuild.refine.facets import Facets, facets_of
from dsmbuild.refine.joints import joints_of
from dsmbuild.refine.program import close_ridges
from dsmbuild.refine.ransac import estimates_of, gain
from dsmbuild.refine.rebuild import Revision, rebuilt
from dsmbuild.refine.reshape import reshaped
from dsmbuild.refine.steps import better_lines, moved_to, steps_of
from dsmbuild.refine.symmetry import Change, changes_of
from dsmbuild.solid.fit import roof_heights, triangle_distances
from dsmbuild.solid.plangraph import PlanGraph
from dsmbuild.solid.triangulate import triangulate
from dsmbuild.solid.validate import validate

ATTEMPTS = 6  # each with fewer new planes than the last
TURNS = 3  # per step: one that moves makes its neighbours new

FITS, NO_PLANE = (
    "its planes fit the heights already",
    "the heights show no plane near those of its roof",
)
NO_SOLUTION, INVALID, WORSE = "there is no solution", "it would be invalid", "it would fit worse"
NO_ROOF = "its roof cannot be read"
REASONS = (NO_SOLUTION, INVALID, WORSE, FITS, NO_PLANE, NO_ROOF)  # the most telling first


@dataclass
class Outcome:
    revisions: dict[int, Revision] = field(default_factory=dict)  # by the solid's place
    reason: str | None = None  # why there are none
    planes: int = 0  # that are new
    steps: int = 0  # that have moved
    solves: list[float] = field(default_factory=list)  # the seconds that each program took


def refit(solids: list[Solid], points: Floats, params: RefineParams) -> Outcome:
    """The parts of one building and the points (n, 3) over them, in one local frame and in metres.

    The solids share one grid. Their `closed` says whether they are declared as solids.
    """
    points = points[np.lexsort(points.T)]  # so that RANSAC draws the same, however they were read
    outcome, reasons, bodies = Outcome(), [], _bodies(solids)
    wholes = [
        _joined([solids[k] for k in places]) if not is_shell else solids[places[0]]
        for places, is_shell in bodies
    ]
    meshes = list(map(triangles_of, wholes))
    highest = np.nan_to_num([roof_heights(points, mesh) for mesh in meshes], nan=-np.inf).argmax(
        axis=0
    )
    for k, ((places, is_shell), whole) in enumerate(zip(bodies, wholes)):

        def misfits(solid: Solid, k: int = k) -> Floats:
            return (
                triangle_distances(
                    points, np.concatenate([*meshes[:k], triangles_of(solid), *meshes[k + 1 :]])
                )
                ** 2
            )

        try:
            facets = facets_of(replace(whole, closed=is_shell))
        except GeometryError as error:
            reasons.append(f"{NO_ROOF} ({error})")
            continue
        labels = np.where(highest == k, facets.labels_at(points), -1)
        plan, result = _refit(facets, points, labels, misfits, params, outcome)
        if facets.is_extrusion and params.steps:
            result = _place_steps(
                facets, plan, result, points[highest == k], misfits, params, outcome
            )
        if isinstance(result, str):
            reasons.append(result)
            continue
        meshes[k] = triangles_of(result.new)
        parts = [result] if is_shell else _parted(result.new, [solids[place] for place in places])
        outcome.revisions |= {
            place: part for place, part in zip(places, parts) if not all(part.kept)
        }
    if not outcome.revisions:
        outcome.reason = min(
            reasons, key=lambda reason: REASONS.index(reason.partition(" (")[0]), default=FITS
        )
    return outcome


def triangles_of(solid: Solid) -> Floats:
    """(t, 3, 3)"""
    return solid.xyz[triangulate(solid).triangles]


def _refit(
    facets: Facets, points: Floats, labels: Ints, misfits: Callable[[Solid], Floats], params: RefineParams,
    outcome: Outcome,
) -> tuple[PlanGraph, Revision | str]:  # fmt: skip
    """The plan and its revision, or the reason for none. What fails with all new planes is tried with fewer."""
    if not (estimates := estimates_of(facets, points, labels, params)):
        return facets.plan, NO_PLANE

    def worth(change: Change) -> float:
        return sum(
            gain(facets.plan.planes[k], plane, points[labels == k])
            for k, plane in change.planes.items()
        )

    changes = sorted(
        (each for each in changes_of(facets, estimates, params) if worth(each) > 0), key=worth
    )
    reasons, before = list[str](), misfits(facets.solid) if changes else np.zeros(0)
    while changes and len(reasons) < ATTEMPTS:
        planes = {label: plane for change in changes for label, plane in change.planes.items()}
        joints = joints_of(facets, planes, points, labels, params)
        plan, blamed, failure = joints.plan, list[list[int]](), NO_SOLUTION
        try:
            if joints.knots:  # flat roofs meet nothing, and need no solver
                started, ties = time.perf_counter(), [list(change.planes) for change in changes]
                solution = close_ridges(
                    joints, facets.outline, ties, params, shrink=facets.is_extrusion
                )
                outcome.solves.append(time.perf_counter() - started)
                plan, blamed = solution.plan, [knot.labels for knot in solution.missed]
                if blamed:
                    raise GeometryError("a ridge would open")
            failure = INVALID
            revision = _revised(facets, plan, params.delta0)
        except GeometryError as error:
            reasons.append(f"{failure} ({error})")
        else:
            if (loss := misfits(revision.new) - before).sum() < 0:
                outcome.planes += len(planes)
                return plan, revision
            reasons.append(WORSE)
            blamed = [[max(planes, key=lambda label: loss[labels == label].sum())]]
        # The changes are in rising order of worth, so the first that is to blame goes, or else the lesser half.
        firsts = {
            next((k for k, each in enumerate(changes) if each.planes.keys() & its), -1)
            for its in blamed
        } - {-1}
        changes = [
            each
            for k, each in enumerate(changes)
            if k not in (firsts or range((len(changes) + 1) // 2))
        ]
    return facets.plan, reasons[0] if reasons else FITS


def _place_steps(
    facets: Facets, plan: PlanGraph, result: Revision | str, points: Floats, misfits: Callable[[Solid], Floats],
    params: RefineParams, outcome: Outcome,
) -> Revision | str:  # fmt: skip
    """One at a time, and each only if the solid then is valid and fits better."""
    least, tried = misfits(facets.solid if isinstance(result, str) else result.new).sum(), set()
    for _ in range(TURNS * len(steps_of(plan))):
        if not (left := [step for step in steps_of(plan) if step not in tried]):
            break
        a, b = left[0]
        tried.add((a, b))
        for line in better_lines(plan, a, b, points, params.delta0):
            with contextlib.suppress(GeometryError):
                revision = _revised(
                    facets, moved := moved_to(plan, a, b, line, params.delta0), params.delta0
                )
                if (total := misfits(revision.new).sum()) < least:
                    plan, result, least, outcome.steps = moved, revision, total, outcome.steps + 1
                    break
    return result


def _revised(facets: Facets, plan: PlanGraph, reach: float) -> Revision:
    """With the old faces if they will do. It is checked as it will be written."""
    old = facets.solid
    try:
        if plan.left.keys() != facets.plan.left.keys():
            raise GeometryError("its faces no longer meet")
        return _checked(Revision(old, reshaped(facets, plan, reach), list(range(len(old.faces)))))
    except GeometryError:
        if not facets.is_extrusion:
            raise
        return _checked(rebuilt(facets, plan))


def _checked(revision: Revision) -> Revision:
    """Of loose surfaces, only those that changed must be valid."""
    new = revision.new
    faces = [face for face, is_kept in zip(new.faces, revision.kept) if new.closed or not is_kept]
    if faces and (faults := validate(replace(new, faces=faces), closed=new.closed)):
        raise GeometryError(f"ISO 19107 error {faults[0].value} {faults[0].name}")
    return revision


def _bodies(solids: list[Solid]) -> list[tuple[list[int], bool]]:
    """Each shell by itself, and all loose surfaces together, since a dormer may be a part that rests on another."""
    shells = [k for k, solid in enumerate(solids) if solid.closed or not validate(solid)]
    loose = [k for k in range(len(solids)) if k not in shells]
    return [([k], True) for k in shells] + ([(loose, False)] if loose else [])


def _joined(solids: list[Solid]) -> Solid:
    starts = accumulate((len(solid.vertices) for solid in solids), initial=0)
    faces = [
        [[start + v for v in ring] for ring in face]
        for solid, start in zip(solids, starts)
        for face in solid.faces
    ]
    vertices, kinds = (
        np.concatenate([s.vertices for s in solids]),
        [kind for s in solids for kind in s.surfaces],
    )
    return replace(solids[0], vertices=vertices, faces=faces, surfaces=kinds)


def _parted(whole: Solid, solids: list[Solid]) -> list[Revision]:
    shares = np.split(whole.vertices, np.cumsum([len(solid.vertices) for solid in solids]))
    return [
        Revision(old, replace(old, vertices=its), list(range(len(old.faces))))
        for old, its in zip(solids, shares)
    ]
