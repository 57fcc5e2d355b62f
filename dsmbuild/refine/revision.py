"""A solid before and after it is refitted, and how their faces correspond."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

from dsmbuild.model import Face, Solid

#: The integer coordinates of a vertex on a file's grid.
GridCorner = tuple[int, ...]


@dataclass(frozen=True)
class Revision:
    """A solid before and after refitting.

    Attributes
    ----------
    old, new : Solid
        The two versions, on the same integer grid.
    sources : list of int or None
        For each new face, the old face that it stands for, or None if there is none.
    """

    old: Solid
    new: Solid
    sources: list[int | None]

    @classmethod
    def with_same_faces(cls, old: Solid, new: Solid) -> Self:
        """Return the revision of a solid in which only vertices have moved."""
        return cls(old, new, sources=list(range(len(old.faces))))

    @cached_property
    def is_unchanged(self) -> list[bool]:
        """For each new face, whether it is exactly the same as its source."""
        old_faces = face_corners(self.old)
        return [
            source is not None and face == old_faces[source]
            for face, source in zip(face_corners(self.new), self.sources)
        ]

    @property
    def vanished(self) -> list[int]:
        """The old faces that no new face stands for."""
        return sorted(set(range(len(self.old.faces))).difference(self.sources))

    def old_vertex_indices(self, file_faces: list[Face]) -> dict[GridCorner, int]:
        """Return a file's own index of each old vertex, given the old faces as it has them."""
        indices: dict[GridCorner, int] = {}
        for face, file_face in zip(face_corners(self.old), file_faces):
            for ring, file_ring in zip(face, file_face):
                indices.update(zip(ring, file_ring))
        return indices


def grid_corners(solid: Solid) -> list[GridCorner]:
    """Return the vertices of a solid as tuples, which can be compared and looked up."""
    return [tuple(vertex) for vertex in solid.vertices.tolist()]


def face_corners(solid: Solid) -> list[list[list[GridCorner]]]:
    """Return the rings of each face of a solid, with coordinates in place of vertex indices."""
    corners = grid_corners(solid)
    faces = []
    for face in solid.faces:
        faces.append([[corners[vertex] for vertex in ring] for ring in face])
    return faces
