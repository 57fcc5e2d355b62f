"""A roof that is being corrected: its topology graph, its valid solid, and its residuals.

Every edit rebuilds the roof in the same way, by `EditableRoof.recut`. The plan is cut into pieces
along some more lines, the edit says which planes each piece may take, and the graph cut chooses
among those.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import shapely

from dsmbuild.model import Floats, HeightField, Ints, Mask, Solid
from dsmbuild.outline import outline_sides
from dsmbuild.params import PartitionParams
from dsmbuild.roof.arrangement import build_arrangement
from dsmbuild.roof.partition import dissolve, relabel_pieces
from dsmbuild.roof.redraw import EDGE_OVERRUN, extended_edge, piece_centres
from dsmbuild.roof.regularise import regularise
from dsmbuild.roof.topology import Topology, TopologyEdge, build_topology
from dsmbuild.solid.extrude import extrude_graph
from dsmbuild.solid.fit import Fit, misfit_patches, signed_distances, summarise_fit
from dsmbuild.solid.plangraph import OUTSIDE, PlanGraph
from dsmbuild.solid.validate import triangulate_valid

#: A point that is this many metres from a plane half belongs to it.
EDIT_PLANE_TOLERANCE = 0.15
#: Planes that are equal to this many decimals are the same plane.
EQUAL_PLANE_DECIMALS = 9

#: A function that decides which planes the pieces of a cut plan may take. It gets the centre (p, 2)
#: of each piece, the node (p,) that each lies in, and the mask (planes, p) of the allowed planes,
#: which it changes in place.
AllowedPlanesRule = Callable[[Floats, Ints, Mask], None]


@dataclass(frozen=True)
class EditContext:
    """What no edit changes: the outline and the heights inside it. All lengths are in metres.

    Attributes
    ----------
    outline : shapely.Polygon
        The outline of the solid.
    angles : (k,) array
        Its box angles in radians.
    floor : float
        The height of the floor.
    points : (n, 3) array
        The measured points inside the outline.
    cell : float
        The width of the cells in which patches of misfit are counted.
    corner : (x, y)
        A corner of one of those cells.
    """

    outline: shapely.Polygon
    angles: Floats
    floor: float
    points: Floats
    cell: float
    corner: tuple[float, float]

    @cached_property
    def field(self) -> HeightField:
        """The points as evidence for the graph cut, in which each stands for the same area."""
        count = len(self.points)
        point_area = min(self.outline.area / count, self.cell**2)
        return HeightField(
            xyz=self.points,
            weight=np.full(count, point_area),
            guess=self.points[:, 2].copy(),
            hidden=np.zeros(count, bool),
            cell=point_area**0.5,
            tolerance=EDIT_PLANE_TOLERANCE,
        )


@dataclass(frozen=True)
class EditableRoof:
    """One state of a roof that is being edited. An edit returns a new state.

    Attributes
    ----------
    site : EditContext
        The outline and the heights.
    graph : Topology
        The topology graph, whose nodes are the faces of the roof.
    solid : Solid
        The valid solid under that roof.
    gaps : (n,) array
        The residuals: the distance in metres from each point to the solid, negative below its roof.
    """

    site: EditContext
    graph: Topology
    solid: Solid
    gaps: Floats

    @classmethod
    def from_plan(cls, plan: PlanGraph, site: EditContext) -> Self:
        """Extrude and measure a plan. Raise a `GeometryError` if it gives no valid solid."""
        solid, mesh = triangulate_valid(extrude_graph(plan, site.floor))
        graph = build_topology(plan)
        gaps = signed_distances(site.points, solid.xyz[mesh.triangles])
        return cls(site=site, graph=graph, solid=solid, gaps=gaps)

    @cached_property
    def patches(self) -> tuple[Ints, Floats]:
        """The patch of misfit that each point is in, or 0, and the area of each patch in m²."""
        return misfit_patches(self.site.points, np.abs(self.gaps), self.site.cell, self.site.corner)

    @property
    def fit(self) -> Fit:
        """How well the solid fits the points."""
        _, patch_areas = self.patches
        return summarise_fit(self.gaps, patch_areas)

    @cached_property
    def polygons(self) -> np.ndarray:
        """The polygon of each node."""
        return np.array([self.graph.polygon(node) for node in range(len(self.graph.nodes))], object)

    @cached_property
    def planes(self) -> Floats:
        """The plane (nodes, 3) of each node."""
        return np.array([self.graph.plan.planes[node.label] for node in self.graph.nodes])

    @cached_property
    def point_nodes(self) -> Ints:
        """The node that each point lies over."""
        return self.nodes_at(self.site.points[:, :2])

    def nodes_at(self, xy: Floats) -> Ints:
        """Return the node that each place (n, 2) is in, or is nearest to."""
        tree = shapely.STRtree(self.polygons)
        _, nodes = tree.query_nearest(shapely.points(xy), all_matches=False)
        return nodes

    def edges_between(self, first: int, second: int) -> list[TopologyEdge]:
        """Return the edges between two nodes, of which there is one for each kind of border."""
        return [edge for edge in self.graph.edges if set(edge[:2]) == {first, second}]

    def recut(
        self, lines: list[Floats], rule: AllowedPlanesRule, new_plane: Floats | None = None
    ) -> "EditableRoof":
        """Cut the plan along more lines, and give each piece the best plane that a rule allows.

        Parameters
        ----------
        lines : list of (4,) array
            The segments to cut along, as x1, y1, x2, y2.
        rule : callable
            Changes the planes that each piece may take, which at first is only its present one.
            The planes are numbered like the nodes, and the new plane comes last.
        new_plane : (3,) array, optional
            One more plane.

        Returns
        -------
        EditableRoof

        Raises
        ------
        GeometryError
            If the new plan gives no valid solid.
        """
        site = self.site
        planes = self.planes if new_plane is None else np.vstack([self.planes, new_plane])
        pieces = build_arrangement(
            outline_sides(site.outline), self._cuts(lines), site.points[:, :2]
        )
        centres = piece_centres(pieces)
        piece_nodes = self.nodes_at(centres)
        is_allowed = np.arange(len(planes))[:, None] == piece_nodes
        rule(centres, piece_nodes, is_allowed)

        planes, is_allowed = _merge_equal_planes(planes, is_allowed)
        params = PartitionParams()
        labels = relabel_pieces(pieces, site.field, planes, is_allowed, site.angles, params)
        plan = regularise(dissolve(pieces, labels, planes), site.angles)
        return EditableRoof.from_plan(plan, site)

    def _cuts(self, lines: list[Floats]) -> Floats:
        """Return the inner edges of the plan and the lines that have a length, as rows (c, 4)."""
        plan = self.graph.plan
        borders = []
        for start, end, *labels in plan.edges():
            if OUTSIDE not in labels:
                borders.append(extended_edge(plan, start, end))
        long_lines = [line for line in lines if math.dist(line[:2], line[2:]) > EDGE_OVERRUN]
        return np.reshape([*borders, *long_lines], (-1, 4))


def _merge_equal_planes(planes: Floats, is_allowed: Mask) -> tuple[Floats, Mask]:
    """Return the distinct planes, and the pieces that may take each of them.

    Faces under one plane thus get one label, so that they join where they come to touch.
    """
    rounded = np.round(planes, EQUAL_PLANE_DECIMALS)
    distinct, labels = np.unique(rounded, axis=0, return_inverse=True)
    merged = [is_allowed[labels.ravel() == label].any(axis=0) for label in range(len(distinct))]
    return distinct, np.array(merged)
