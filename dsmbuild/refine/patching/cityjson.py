"""Copy anyone's CityJSON or CityJSONSeq with some solids replaced, and all else as it is."""

import copy
import json
import re
import uuid
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from dsmbuild.io.jsontext import dumps
from dsmbuild.io.models.cityjson_read import SHELL_DEPTHS, UNSCALED_RESOLUTION, padded_semantics
from dsmbuild.refine.patching.changes import (
    DAMAGED,
    ORIENTATIONS,
    Losses,
    Patch,
    Patches,
    Replacement,
)

GEOMETRIES = (*SHELL_DEPTHS, "MultiPoint", "MultiLineString", "GeometryInstance")

Numbers = dict[tuple[int, ...], int]  # of vertices in their document, by their place on the grid


@dataclass(frozen=True)
class _Number:
    """One that a float would not give back as it is written, such as 1e999 or 0.10."""

    text: str

    def __float__(self) -> float:
        return float(self.text)


def patch_cityjson(
    path: str, output: str, patches: Patches, losses: Losses, *, is_sequence: bool
) -> set[str]:
    """A document at a time. Gives the paths of the textures' images."""
    images = set[str]()
    # Half a surrogate pair can only be written as the escape that it was.
    with (
        open(path, encoding="utf-8-sig") as file,
        open(output, "w", encoding="utf-8", errors="backslashreplace", newline="\n") as out,
    ):
        for number, text in enumerate(filter(str.strip, file) if is_sequence else [file.read()]):
            try:
                document = json.loads(text, parse_float=_number)
            except (ValueError, RecursionError):  # A damaged line passes through too.
                out.write(text)
                continue
            images.update(_images(document))
            if not number:
                is_scaled = bool(document.get("transform"))
                for patch in (patch for some in patches.values() for patch in some):
                    _widen(document.get("metadata"), patch)
            if number in patches:
                used = set(_indices(document))
                for patch in patches[number]:
                    _apply(document, patch, is_scaled, losses)
                _drop_vertices(document, used.difference(_indices(document)))
            out.write(_text(document) if number in patches or (patches and not number) else text)
    return images


def _number(text: str) -> float | _Number:
    return value if repr(value := float(text)) == text else _Number(text)


def _text(document: dict[str, Any]) -> str:
    mark = uuid.uuid4().hex  # json writes nothing verbatim, so such numbers pass as marked strings
    text = dumps(
        document,
        ensure_ascii=False,
        separators=(",", ":"),
        default=lambda number: mark + number.text,
    )
    return re.sub(f'"{mark}([^"]*)"', r"\1", text) + "\n"


def _images(document: dict[str, Any]) -> list[str]:
    try:
        return [str(each["image"]) for each in document["appearance"]["textures"]]
    except (LookupError, TypeError):
        return []


def _apply(document: dict[str, Any], patch: Patch, is_scaled: bool, losses: Losses) -> None:
    """All of it or nothing."""
    objects, vertices, its = document["CityObjects"], document["vertices"], Losses()
    geometries = {
        each.id: copy.deepcopy(objects[each.id]["geometry"]) for each in patch.replacements
    }
    count, added = len(vertices), Numbers()
    try:
        for each in patch.replacements:
            _replace(
                geometries[each.id][each.place.geometry], each, vertices, added, is_scaled, its
            )
    except (AttributeError, LookupError, TypeError) as error:
        losses.refused[patch.key] = f"{DAMAGED} ({error!r})"
        del vertices[count:]
        return
    losses.add(its)
    for name, geometry in geometries.items():
        objects[name]["geometry"] = geometry
    for name in sorted({patch.root, *geometries}):
        _refresh(
            objects[name].get("attributes") or {},
            patch.attributes if name == patch.root else {},
            losses,
        )
        _widen(objects[name], patch)


def _replace(
    geometry: dict[str, Any],
    given: Replacement,
    vertices: list[Any],
    added: Numbers,
    is_scaled: bool,
    losses: Losses,
) -> None:
    """`added` are the new vertices, which a building's geometries share."""

    def shell(values: Any) -> list[Any] | None:
        """Of a nested array, the list with an item per face."""
        for step in ((), (0,), (given.place.solid, 0))[SHELL_DEPTHS[geometry["type"]]]:
            values = padded_semantics(values, step + 1)[step]
        return values if isinstance(values, list) else None

    def follow(values: list[Any]) -> list[Any]:
        """Give each new face the item of its source."""
        items = padded_semantics(values, len(old.faces))
        values[:] = [None if source is None else items[source] for source in sources]
        return values

    old, new, sources, kept = (
        given.revision.old,
        given.revision.new,
        given.revision.sources,
        given.revision.kept,
    )
    faces, corners = shell(geometry["boundaries"]) or [], list(map(tuple, old.vertices.tolist()))
    rings = (pair for ours, theirs in zip(old.faces, faces) for pair in zip(ours, theirs))
    numbers = added | {
        corners[vertex]: number for ours, theirs in rings for vertex, number in zip(ours, theirs)
    }
    corners = list(map(tuple, new.vertices.tolist()))
    for corner in corners:
        if numbers.setdefault(corner, len(vertices)) == len(vertices):
            added[corner] = len(vertices)
            vertices.append(
                list(corner)
                if is_scaled
                else [round(value * UNSCALED_RESOLUTION, 6) for value in corner]
            )
    changed = [k for k, is_kept in enumerate(kept) if not is_kept]
    follow(faces)
    for k in changed:
        faces[k] = [[numbers[corners[vertex]] for vertex in ring] for ring in new.faces[k]]
    losses.count_faces(given.revision)

    if values := shell((semantics := geometry.get("semantics") or {}).get("values")):
        used = _uses(semantics)
        _describe(semantics, follow(values), given, changed, losses)
        _drop_surfaces(semantics, used.keys() - _uses(semantics).keys())
    for theme in (geometry.get("material") or {}).values():
        if values := shell(theme.get("values")):
            usual = dict(zip(old.surfaces, values))  # a new wall looks like the others
            values[:] = [
                usual.get(kind) if k is None else its
                for k, kind, its in zip(sources, new.surfaces, follow(values))
            ]
    bare = set()
    for theme in (geometry.get("texture") or {}).values():
        if values := shell(theme.get("values")):
            follow(values)
            for k in changed:
                bare |= (
                    {k} if any(ring and ring[0] is not None for ring in values[k] or ()) else set()
                )
                values[k] = [[None] for _ in new.faces[k]]
    losses.textures += len(bare)


def _describe(
    semantics: dict[str, Any],
    values: list[Any],
    given: Replacement,
    changed: list[int],
    losses: Losses,
) -> None:
    """Type the new faces, and give the changed ones their slope and azimuth."""

    def number_of(surface: dict[str, Any]) -> int:
        surfaces.extend([surface] * (surface not in surfaces))
        return int(surfaces.index(surface))

    surfaces = semantics["surfaces"]
    for k in changed:
        if given.revision.sources[k] is None and (kind := given.revision.new.surfaces[k]):
            values[k] = number_of({"type": kind})
    uses, shared = _uses(semantics), list[int]()
    for number in sorted({values[k] for k in changed} - {None}):
        faces = [k for k, its in enumerate(values) if its == number]
        figures = given.figures(faces) if len(faces) == uses[number] else {}
        if figures or surfaces[number].keys() - {"type", *ORIENTATIONS}:
            _refresh(surfaces[number], figures, losses)
        else:  # its faces now differ, and it has no id or the like that forbids a copy for each
            shared += [k for k in faces if k in changed]
    for k in shared:
        _refresh(own := dict(surfaces[values[k]]), given.figures([k]), losses)
        values[k] = number_of(own)


def _innermost(values: Any) -> Iterator[list[Any]]:
    if isinstance(values, list) and any(isinstance(each, list) for each in values):
        yield from (found for each in values for found in _innermost(each))
    elif isinstance(values, list):
        yield values


def _uses(semantics: dict[str, Any]) -> Counter[int]:
    """The number of faces of each surface."""
    return Counter(
        each for values in _innermost(semantics["values"]) for each in values if each is not None
    )


def _drop_surfaces(semantics: dict[str, Any], unused: set[int]) -> None:
    """But not the parent or the child of another."""
    surfaces = semantics["surfaces"]
    for k, surface in enumerate(surfaces):
        if relatives := {surface.get("parent"), *(surface.get("children") or ())} - {None}:
            unused = unused - {k} - relatives
    numbers = {
        old: new for new, old in enumerate(k for k in range(len(surfaces)) if k not in unused)
    }
    for values in (
        *_innermost(semantics["values"]),
        *(each.get("children") or [] for each in surfaces),
    ):
        values[:] = [numbers.get(each, each) for each in values]
    for surface in surfaces:
        if surface.get("parent") in numbers:
            surface["parent"] = numbers[surface["parent"]]
    semantics["surfaces"] = [surfaces[k] for k in numbers]


def _refresh(attributes: dict[str, Any], fresh: dict[str, Any], losses: Losses) -> None:
    attributes |= {name: value for name, value in fresh.items() if name in attributes}
    losses.count_stale((name for name, value in attributes.items() if value is not None), fresh)


def _widen(owner: Any, patch: Patch) -> None:
    extent = owner.get("geographicalExtent") if isinstance(owner, dict) else None
    if (
        isinstance(extent, list)
        and len(extent) == 6
        and all(isinstance(z, int | float | _Number) for z in extent)
    ):
        low, high = patch.heights
        extent[2], extent[5] = min(extent[2], low, key=float), max(extent[5], high, key=float)


def _index_lists(value: Any) -> Iterator[list[int]]:
    """The innermost lists of all boundaries, also those of an address or an extension."""
    if isinstance(value, dict) and value.get("type") in GEOMETRIES and "boundaries" in value:
        yield from _innermost(value["boundaries"])
    elif isinstance(value, dict | list):
        for inner in value.values() if isinstance(value, dict) else value:
            yield from _index_lists(inner)


def _indices(document: dict[str, Any]) -> Iterator[int]:
    return (
        index
        for ring in _index_lists([document["CityObjects"], _extensions(document)])
        for index in ring
    )


def _extensions(document: dict[str, Any]) -> list[Any]:
    return [value for key, value in document.items() if key.startswith("+")]


def _drop_vertices(document: dict[str, Any], unused: set[int]) -> None:
    stays = np.ones(len(document["vertices"]), bool)
    stays[list(unused)] = False
    numbers = dict(enumerate((stays.cumsum() - 1).tolist()))
    for ring in _index_lists([document["CityObjects"], _extensions(document)]):
        ring[:] = [numbers.get(index, index) for index in ring]
    document["vertices"] = [
        vertex for vertex, is_used in zip(document["vertices"], stays) if is_used
    ]
