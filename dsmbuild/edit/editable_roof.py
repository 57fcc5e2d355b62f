"""A roof that is being corrected: its plan, its checked solid, and where that misfits the heights."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import shapely

from dsmbuild.model import Floats, HeightField, Ints, Mask, Solid
from dsmbuild.outline import sides_of
from dsmbuild.params import PartitionParams
from dsmbuild.roof.arrangement import build_arrangement
from dsmbuild.roof.partition import dissolve, relabel_pieces
from dsmbuild.roof.redraw import EDGE_OVERRUN, extended_edge, piece_centres
from dsmbuild.roof.regularise import regularise
from dsmbuild.roof.topology import Topology, topology_of
from dsmbuild.solid.extrude import extrude_graph
from dsmbuild.solid.fit import Fit, fit_of, misfit_patches, signed_distances
from dsmbuild.solid.plangraph import OUTSIDE, PlanGraph
from dsmbuild.solid.validate import triangulate_valid

TOLERANCE = 0.15  # m: a point this far from a plane half belongs to it

# From the middle (p, 2) of each piece and its face (p,), and the planes that it may take (k, p), which this changes.
Rule = Callable[[Floats, Ints, Mask], None]


@dataclass(frozen=True)
class EditContext:
    """What no edit changes."""

    outline: shapely.Polygon
    angles: Floats  # its box angles
    floor: float
    points: Floats  # (n, 3) inside it
    cell: float  # m: misfit patches are counted in cells of this size,
    corner: tuple[float, float]  # which have a corner here

    @cached_property
    def field(self) -> HeightField:
        count, area = len(self.points), min(self.outline.area / len(self.points), self.cell**2)
        heights = self.points[:, 2].copy()
        return HeightField(
            self.points, np.full(count, area), heights, np.zeros(count, bool), area**0.5, TOLERANCE
        )


@dataclass(frozen=True)
class EditableRoof:
    site: EditContext
    graph: Topology
    solid: Solid
    gaps: Floats  # (n,) m from each point to the solid, negative below its roof

    @classmethod
    def of(cls, plan: PlanGraph, site: EditContext) -> Self:
        """Raises a `GeometryError` unless the plan gives a valid solid."""
        solid, mesh = triangulate_valid(extrude_graph(plan, site.floor))
        return cls(
            site, topology_of(plan), solid, signed_distances(site.points, solid.xyz[mesh.triangles])
        )

    @cached_property
    def patches(self) -> tuple[Ints, Floats]:
        """Each point's patch of misfits, or 0, and the m² of each patch."""
        return misfit_patches(self.site.points, np.abs(self.gaps), self.site.cell, self.site.corner)

    @property
    def fit(self) -> Fit:
        return fit_of(self.gaps, self.patches[1])

    @cached_property
    def polygons(self) -> np.ndarray:
        return np.array([self.graph.polygon(k) for k in range(len(self.graph.nodes))], object)

    @cached_property
    def owners(self) -> Ints:
        """The node of each point."""
        return self.faces_at(self.site.points[:, :2])

    @cached_property
    def planes(self) -> Floats:
        """That of each node."""
        return np.array([self.graph.plan.planes[node.label] for node in self.graph.nodes])

    def faces_at(self, xy: Floats) -> Ints:
        """The node that each place (n, 2) is in, or nearest to."""
        return shapely.STRtree(self.polygons).query_nearest(shapely.points(xy), all_matches=False)[
            1
        ]

    def recut(
        self, lines: list[Floats], rule: Rule, new_plane: Floats | None = None
    ) -> "EditableRoof":
        """Cut the plan along more `lines`, and give each piece the best of the planes that the `rule` allows it.

        Plane `k` is that of node `k`, and a new one comes last. At first a piece is allowed only the one that it has.
        """
        site, plan = self.site, self.graph.plan
        planes = [*self.planes, *([] if new_plane is None else [new_plane])]
        borders = [
            extended_edge(plan, a, b) for a, b, *labels in plan.edges() if OUTSIDE not in labels
        ]
        cuts = np.reshape(
            [*borders, *(line for line in lines if math.dist(line[:2], line[2:]) > EDGE_OVERRUN)],
            (-1, 4),
        )
        pieces = build_arrangement(sides_of(site.outline), cuts, site.points[:, :2])
        faces = self.faces_at(middles := piece_centres(pieces))
        rule(middles, faces, allowed := np.arange(len(planes))[:, None] == faces)
        # Faces under one plane get one label, so that they join where they come to touch.
        abc, labels = np.unique(np.round(planes, 9), axis=0, return_inverse=True)
        allowed = np.array([allowed[labels.ravel() == k].any(axis=0) for k in range(len(abc))])
        chosen = relabel_pieces(pieces, site.field, abc, allowed, site.angles, PartitionParams())
        rough = dissolve(pieces, chosen, abc)
        return EditableRoof.of(regularise(rough, site.angles), site)
