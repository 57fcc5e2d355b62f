"""Replace one solid in a CityJSON geometry, and keep its semantics and appearance in step.

The semantics, the materials and the textures of a geometry each have an array of "values" that is
nested like its "boundaries", with an entry per face. Each new face takes over the entries of the
old face that it stands for.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from dsmbuild.io.models.cityjson_read import SHELL_DEPTHS, UNSCALED_RESOLUTION, padded_semantics
from dsmbuild.refine.patching.changes import (
    ORIENTATION_ATTRIBUTE_NAMES,
    PatchLosses,
    SolidReplacement,
)
from dsmbuild.refine.revision import GridCorner, Revision, grid_corners


@dataclass
class NewVertices:
    """The vertices that a building adds to its document, which all its geometries share.

    Attributes
    ----------
    first_index : int
        The number of vertices that the document has already.
    indices : dict of tuple to int
        The index that each new vertex will have, by its position on the file's grid.
    """

    first_index: int
    indices: dict[GridCorner, int] = field(default_factory=dict)

    def index(self, corner: GridCorner) -> int:
        """Return the index of a new vertex, and add the vertex if this is its first use."""
        return self.indices.setdefault(corner, self.first_index + len(self.indices))

    def coordinates(self, has_transform: bool) -> list[list[Any]]:
        """Return the vertices as a file stores them: as integers only if it has a transform."""
        if has_transform:
            return [list(corner) for corner in self.indices]
        return [
            [round(value * UNSCALED_RESOLUTION, 6) for value in corner] for corner in self.indices
        ]


def replace_solid(
    geometry: dict[str, Any],
    replacement: SolidReplacement,
    new_vertices: NewVertices,
    losses: PatchLosses,
) -> None:
    """Edit a geometry so that it has the replacement's solid. This adds to the last two arguments.

    A damaged geometry raises AttributeError, LookupError or TypeError, and is left half edited.
    """
    revision = replacement.revision
    changed = [face for face, is_same in enumerate(revision.is_unchanged) if not is_same]

    def face_entries(nested: Any) -> list[Any]:
        return _shell_entries(nested, geometry["type"], replacement.place.solid)

    _replace_boundaries(face_entries(geometry["boundaries"]), revision, changed, new_vertices)
    losses.count_faces(revision)

    semantics = geometry.get("semantics") or {}
    if entries := face_entries(semantics.get("values")):
        _replace_semantics(semantics, entries, replacement, changed, losses)

    for theme in (geometry.get("material") or {}).values():
        if entries := face_entries(theme.get("values")):
            _replace_materials(entries, revision)

    bare_faces: set[int] = set()
    for theme in (geometry.get("texture") or {}).values():
        if entries := face_entries(theme.get("values")):
            bare_faces |= _replace_textures(entries, revision, changed)
    losses.textures += len(bare_faces)


def _shell_entries(nested: Any, geometry_type: str, solid_index: int) -> list[Any]:
    """Return the list within a nested array that has an entry per face of one outer shell.

    The list is the array's own, so that it can be edited. It is empty if the array has none.
    """
    # Surfaces are a list of faces, a solid is a list of shells, and a multi-solid a list of solids.
    paths_by_depth = ((), (0,), (solid_index, 0))
    for index in paths_by_depth[SHELL_DEPTHS[geometry_type]]:
        nested = padded_semantics(nested, index + 1)[index]
    return nested if isinstance(nested, list) else []


def _carry_over(entries: list[Any], revision: Revision) -> None:
    """Turn an entry per old face into one per new face. A face without a source gets None."""
    old_entries = padded_semantics(entries, len(revision.old.faces))
    entries[:] = [None if source is None else old_entries[source] for source in revision.sources]


def _replace_boundaries(
    faces: list[Any], revision: Revision, changed: list[int], new_vertices: NewVertices
) -> None:
    """Write the changed faces into a shell. A vertex that has not moved keeps its index."""
    old_indices = revision.old_vertex_indices(faces)
    indices = [
        old_indices[corner] if corner in old_indices else new_vertices.index(corner)
        for corner in grid_corners(revision.new)
    ]
    _carry_over(faces, revision)
    for face in changed:
        faces[face] = [[indices[vertex] for vertex in ring] for ring in revision.new.faces[face]]


def _replace_materials(entries: list[Any], revision: Revision) -> None:
    """Carry over one theme's materials. A new face looks like the others of its type."""
    material_by_kind = dict(zip(revision.old.surfaces, entries))
    _carry_over(entries, revision)
    for face, source in enumerate(revision.sources):
        if source is None:
            entries[face] = material_by_kind.get(revision.new.surfaces[face])


def _replace_textures(entries: list[Any], revision: Revision, changed: list[int]) -> set[int]:
    """Carry over one theme's textures to the unchanged faces, and return the faces that lose one.

    A face has a list per ring, which starts with the index of its texture or with None.
    """
    _carry_over(entries, revision)
    bare_faces = set()
    for face in changed:
        if any(ring and ring[0] is not None for ring in entries[face] or ()):
            bare_faces.add(face)
        entries[face] = [[None] for _ in revision.new.faces[face]]
    return bare_faces


def _replace_semantics(
    semantics: dict[str, Any],
    entries: list[Any],
    replacement: SolidReplacement,
    changed: list[int],
    losses: PatchLosses,
) -> None:
    """Carry over the semantic surfaces, type the new faces, and drop the surfaces left unused.

    `entries` has the index of each face's surface, and is a part of `semantics["values"]`.
    """
    revision = replacement.revision
    used_before = set(_face_counts(semantics))
    _carry_over(entries, revision)
    for face in changed:
        kind = revision.new.surfaces[face]
        if revision.sources[face] is None and kind:
            entries[face] = _find_or_add(semantics["surfaces"], {"type": kind})
    _update_orientations(semantics, entries, replacement, changed, losses)
    _drop_surfaces(semantics, used_before.difference(_face_counts(semantics)))


def _update_orientations(
    semantics: dict[str, Any],
    entries: list[Any],
    replacement: SolidReplacement,
    changed: list[int],
    losses: PatchLosses,
) -> None:
    """Give the surfaces of the changed faces their new slope and azimuth.

    If no one orientation fits all faces of a surface, each changed face gets a copy of the surface.
    That cannot be done to a surface with an id or any other attribute, which stays as it is.
    """
    surfaces = semantics["surfaces"]
    face_counts = _face_counts(semantics)
    faces_to_separate = []
    for index in sorted({entries[face] for face in changed} - {None}):
        faces = [face for face, entry in enumerate(entries) if entry == index]
        is_only_in_this_shell = len(faces) == face_counts[index]
        values = replacement.orientation_attributes(faces) if is_only_in_this_shell else {}
        other_attributes = surfaces[index].keys() - {"type", *ORIENTATION_ATTRIBUTE_NAMES}
        if values or other_attributes:
            update_attributes(surfaces[index], values, losses)
        else:
            faces_to_separate += [face for face in faces if face in changed]

    for face in faces_to_separate:
        own_surface = dict(surfaces[entries[face]])
        update_attributes(own_surface, replacement.orientation_attributes([face]), losses)
        entries[face] = _find_or_add(surfaces, own_surface)


def _find_or_add(surfaces: list[dict[str, Any]], surface: dict[str, Any]) -> int:
    """Return the index of a surface in a list, after appending it if the list has no equal one."""
    if surface not in surfaces:
        surfaces.append(surface)
    return surfaces.index(surface)


def _face_counts(semantics: dict[str, Any]) -> Counter[int]:
    """Return the number of faces of each surface that is in use, in the whole geometry."""
    counts: Counter[int] = Counter()
    for entries in innermost_lists(semantics["values"]):
        counts.update(index for index in entries if index is not None)
    return counts


def _drop_surfaces(semantics: dict[str, Any], unused: set[int]) -> None:
    """Remove unused surfaces, except for parents and children, and renumber the others."""
    surfaces = semantics["surfaces"]
    related = set()
    for index, surface in enumerate(surfaces):
        relatives = {surface.get("parent"), *(surface.get("children") or ())} - {None}
        if relatives:
            related |= {index, *relatives}
    dropped = unused - related
    kept = [index for index in range(len(surfaces)) if index not in dropped]
    new_indices = {old: new for new, old in enumerate(kept)}

    index_lists = list(innermost_lists(semantics["values"]))
    index_lists += [surface.get("children") or [] for surface in surfaces]
    for indices in index_lists:
        indices[:] = [new_indices.get(index, index) for index in indices]
    for surface in surfaces:
        if surface.get("parent") in new_indices:
            surface["parent"] = new_indices[surface["parent"]]
    semantics["surfaces"] = [surfaces[index] for index in kept]


def update_attributes(
    attributes: dict[str, Any], values: dict[str, Any], losses: PatchLosses
) -> None:
    """Give existing attributes their new values, and count the others that may be stale."""
    attributes |= {name: value for name, value in values.items() if name in attributes}
    losses.count_stale((name for name, value in attributes.items() if value is not None), values)


def innermost_lists(nested: Any) -> Iterator[list[Any]]:
    """Yield the lists within a nested array that hold no further lists."""
    if not isinstance(nested, list):
        return
    if any(isinstance(item, list) for item in nested):
        for item in nested:
            yield from innermost_lists(item)
    else:
        yield nested
