"""Refit one roof: give it new planes, close its ridges, and move its steps.

A change is taken only if the solid then is valid and fits the points better. If the new planes fail
together, they are tried again without those that are to blame.
"""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace

from dsmbuild.errors import GeometryError
from dsmbuild.model import Floats, Ints, Solid
from dsmbuild.params import RefineParams
from dsmbuild.refine.facets import Facets
from dsmbuild.refine.geometry import misfit_reduction
from dsmbuild.refine.joints import Joints, find_joints
from dsmbuild.refine.program import close_ridges
from dsmbuild.refine.ransac import estimate_planes
from dsmbuild.refine.reasons import (
    KEPT_FITS,
    KEPT_INVALID,
    KEPT_NO_PLANE,
    KEPT_NO_SOLUTION,
    KEPT_WORSE,
)
from dsmbuild.refine.rebuild import rebuild_solid
from dsmbuild.refine.reshape import reshape_solid
from dsmbuild.refine.revision import Revision
from dsmbuild.refine.steps import better_lines, find_steps, move_step
from dsmbuild.refine.symmetry import PlaneChange, choose_changes
from dsmbuild.solid.plangraph import PlanGraph
from dsmbuild.solid.validate import validate

#: A roof gets this many attempts at new planes, each with fewer of them than the last.
MAX_NEW_PLANE_ATTEMPTS = 6
#: A roof gets this many attempts per step, since moving one step turns its neighbours into new
#: edges that can be tried again.
MAX_ATTEMPTS_PER_STEP = 3


class _FailedRefitAttempt(Exception):
    """A set of new planes did not work. `blamed` has the labels at each place where it failed."""

    def __init__(self, reason: str, blamed: Sequence[list[int]] = ()) -> None:
        super().__init__(reason)
        self.reason = reason
        self.blamed = blamed


class RoofRefit:
    """The best version of one roof so far, which `replace_planes` and `move_steps` improve.

    Parameters
    ----------
    facets : Facets
        The roof as it was given.
    squared_errors : callable
        A function that takes a version of the solid, and returns the squared distance (n,) from
        each of the building's points to the building with that version in it.
    params : RefineParams
        The parameters of the method.

    Attributes
    ----------
    revision : Revision or None
        The improved solid, if there is one.
    reason : str
        Why the planes were not replaced, if they were not.
    new_planes, moved_steps : int
        The number of changes of each kind.
    solve_times : list of float
        The seconds that each program took.
    """

    def __init__(
        self, facets: Facets, squared_errors: Callable[[Solid], Floats], params: RefineParams
    ) -> None:
        self._facets = facets
        self._squared_errors = squared_errors
        self._params = params
        self._plan = facets.plan
        self.revision: Revision | None = None
        self.reason = KEPT_FITS
        self.new_planes = 0
        self.moved_steps = 0
        self.solve_times: list[float] = []

    def replace_planes(self, points: Floats, labels: Ints) -> None:
        """Give the facets the planes that the points show, as far as that works.

        `points` (n, 3) are all of the building's, and `labels` (n,) says which facet each is on.
        """
        estimates = estimate_planes(self._facets, points, labels, self._params)
        if not estimates:
            self.reason = KEPT_NO_PLANE
            return

        def gain(change: PlaneChange) -> float:
            old_planes = self._facets.plan.planes
            return sum(
                misfit_reduction(old_planes[label], plane, points[labels == label])
                for label, plane in change.items()
            )

        proposed = choose_changes(self._facets, estimates, self._params)
        changes = sorted((change for change in proposed if gain(change) > 0), key=gain)
        if not changes:
            return

        old_errors = self._squared_errors(self._facets.solid)
        for attempt in range(MAX_NEW_PLANE_ATTEMPTS):
            try:
                self._apply_changes(changes, points, labels, old_errors)
                return
            except _FailedRefitAttempt as failure:
                if attempt == 0:
                    self.reason = failure.reason
                changes = _drop_blamed(changes, failure.blamed)
            if not changes:
                return

    def _apply_changes(
        self, changes: list[PlaneChange], points: Floats, labels: Ints, old_errors: Floats
    ) -> None:
        """Take all of these changes, or raise `_FailedRefitAttempt` and take none."""
        planes = {label: plane for change in changes for label, plane in change.items()}
        joints = find_joints(self._facets, planes, points, labels, self._params)
        # Flat roofs meet no other facet, and need no solver.
        plan = self._close_ridges(joints, changes) if joints.junctions else joints.plan
        try:
            revision = _revise_solid(self._facets, plan, self._params.delta0)
        except GeometryError as error:
            raise _FailedRefitAttempt(f"{KEPT_INVALID} ({error})") from error

        added_errors = self._squared_errors(revision.new) - old_errors
        is_better = added_errors.sum() < 0
        if not is_better:
            worst = max(planes, key=lambda label: added_errors[labels == label].sum())
            raise _FailedRefitAttempt(KEPT_WORSE, blamed=[[worst]])
        self._plan = plan
        self.revision = revision
        self.new_planes = len(planes)

    def _close_ridges(self, joints: Joints, changes: list[PlaneChange]) -> PlanGraph:
        """Return the plan with all its ridges closed, or raise `_FailedRefitAttempt`."""
        facets = self._facets
        ties = [list(change) for change in changes]
        started = time.perf_counter()
        try:
            roof = close_ridges(
                joints, facets.outline, ties, self._params, may_shrink=facets.is_extrusion
            )
        except GeometryError as error:
            raise _FailedRefitAttempt(f"{KEPT_NO_SOLUTION} ({error})") from error
        self.solve_times.append(time.perf_counter() - started)
        if roof.failed_junctions:
            blamed = [junction.labels for junction in roof.failed_junctions]
            raise _FailedRefitAttempt(f"{KEPT_NO_SOLUTION} (a ridge would open)", blamed)
        return roof.plan

    def move_steps(self, points: Floats) -> None:
        """Move the steps to where the points (n, 3) over this roof show them, one at a time."""
        solid = self.revision.new if self.revision else self._facets.solid
        total_error = float(self._squared_errors(solid).sum())
        tried = set()
        for _ in range(MAX_ATTEMPTS_PER_STEP * len(find_steps(self._plan))):
            untried = [step for step in find_steps(self._plan) if step not in tried]
            if not untried:
                break
            a, b = untried[0]
            tried.add((a, b))
            total_error = self._try_moving_step(a, b, points, total_error)

    def _try_moving_step(self, a: int, b: int, points: Floats, total_error: float) -> float:
        """Move a step to the first line that lowers the total error, and return the new total."""
        max_move = self._params.delta0
        for line in better_lines(self._plan, a, b, points, max_move):
            try:
                plan = move_step(self._plan, a, b, line, max_move)
                revision = _revise_solid(self._facets, plan, max_move)
                new_error = float(self._squared_errors(revision.new).sum())
            except GeometryError:
                continue
            if new_error < total_error:
                self._plan = plan
                self.revision = revision
                self.moved_steps += 1
                return new_error
        return total_error


def _drop_blamed(changes: list[PlaneChange], blamed: Sequence[list[int]]) -> list[PlaneChange]:
    """Return the changes to try next, given these in rising order of their gain.

    At each place that failed, the change with the least gain goes. If no change is to blame, the
    lesser half goes.
    """
    dropped = set()
    for labels in blamed:
        for index, change in enumerate(changes):
            if any(label in change for label in labels):
                dropped.add(index)
                break
    if not dropped:
        return changes[math.ceil(len(changes) / 2) :]
    return [change for index, change in enumerate(changes) if index not in dropped]


def _revise_solid(facets: Facets, plan: PlanGraph, max_move: float) -> Revision:
    """Return a valid solid for a new plan, with the old faces if they will do.

    Only an extrusion can be given other faces. Raises GeometryError if no valid solid results.
    """
    try:
        if plan.left.keys() != facets.plan.left.keys():
            raise GeometryError("its faces no longer meet")
        revision = Revision.with_same_faces(facets.solid, reshape_solid(facets, plan, max_move))
        _require_valid(revision)
    except GeometryError:
        if not facets.is_extrusion:
            raise
        revision = rebuild_solid(facets, plan)
        _require_valid(revision)
    return revision


def _require_valid(revision: Revision) -> None:
    """Raise GeometryError unless the new solid is valid on the grid on which it will be written.

    Of loose surfaces, only those that changed must be valid.
    """
    new = revision.new
    faces = new.faces
    if not new.closed:
        faces = [face for face, is_same in zip(faces, revision.is_unchanged) if not is_same]
    if not faces:
        return
    faults = validate(replace(new, faces=faces), closed=new.closed)
    if faults:
        raise GeometryError(f"ISO 19107 error {faults[0].value} {faults[0].name}")
