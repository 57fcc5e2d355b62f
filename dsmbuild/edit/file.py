"""Read and write the edit file, which holds a person's edits and their dictionary entries.

Users keep these files, so every version of the format must stay readable: see docs/edit.md.
"""

import json
import math
from itertools import chain
from typing import Any

from dsmbuild.edit.notation import (
    PATTERN_VOCABULARY,
    PLACE_COUNT_BY_ACTION,
    DictionaryEntry,
    Edit,
    EditFile,
)
from dsmbuild.edit.stored_roof import StoredPart, StoredRoof
from dsmbuild.errors import InputError
from dsmbuild.io.jsontext import dumps
from dsmbuild.io.output import staged_file
from dsmbuild.io.paths import unreadable_error

#: The value of "format", by which an edit file is recognised.
EDIT_FILE_FORMAT = "dsmbuild edits"
#: The version that is written. Version 1 lacks the stored roofs.
EDIT_FILE_VERSION = 2


def read_edits(path: str) -> EditFile:
    """Read an edit file of any version up to the current one.

    Raises
    ------
    InputError
        If the file cannot be read, is no edit file, has a later version, or is damaged.
    """
    try:
        with open(path, "rb") as file:
            stored = json.load(file)
    except (OSError, ValueError, RecursionError) as error:
        raise unreadable_error(path, "an edit file", error) from error
    if not isinstance(stored, dict) or stored.get("format") != EDIT_FILE_FORMAT:
        raise InputError(f"{path}: is no edit file; give one that dsmbuild edit has saved")
    version = stored.get("version")
    if version not in range(1, EDIT_FILE_VERSION + 1):
        raise InputError(
            f"{path}: has version {version!r} of the format; upgrade dsmbuild to read it"
        )
    try:
        return _parse_contents(stored)
    except (AttributeError, KeyError, OverflowError, TypeError, ValueError) as error:
        raise InputError(
            f"{path}: is damaged ({error!r}); mend that edit or entry, or remove it"
        ) from error


def write_edits(edits: EditFile, path: str) -> None:
    """Write an edit file. An existing file is replaced only once the new one is complete."""
    buildings = {
        name: [{"action": edit.action, "at": edit.places} for edit in building_edits]
        for name, building_edits in edits.buildings.items()
        if building_edits
    }
    roofs = {
        name: {"area": roof.area, "parts": [part._asdict() for part in roof.parts]}
        for name, roof in edits.roofs.items()
    }
    stored = {
        "format": EDIT_FILE_FORMAT,
        "version": EDIT_FILE_VERSION,
        "buildings": buildings,
        "after": edits.after,
        "roofs": roofs,
        "dictionary": [entry._asdict() for entry in edits.entries],
    }
    with (
        staged_file(path, overwrite=True) as scratch,
        open(scratch, "w", encoding="utf-8", newline="\n") as file,
    ):
        file.write(dumps(stored, indent=1))
        file.write("\n")


def parse_edit(stored: dict[str, Any]) -> Edit:
    """Return the edit of a JSON object with an "action" and the places that it is "at".

    A malformed object raises a `KeyError`, a `TypeError` or a `ValueError`.
    """
    action = _parse_action(stored)
    places = tuple((float(x), float(y)) for x, y in stored["at"])
    place_count = PLACE_COUNT_BY_ACTION[action]
    is_finite = all(math.isfinite(x) and math.isfinite(y) for x, y in places)
    if len(places) != place_count or not is_finite:
        raise ValueError(f"'{action}' takes {place_count} of [x, y]")
    return Edit(action, places)


def _parse_contents(stored: dict[str, Any]) -> EditFile:
    """Return the contents of an edit file's JSON object, in which every section is optional."""
    buildings = {}
    for name, edits in stored.get("buildings", {}).items():
        buildings[name] = [parse_edit(edit) for edit in edits]
    after = {name: str(corrections) for name, corrections in stored.get("after", {}).items()}
    roofs = {name: _parse_roof(roof) for name, roof in stored.get("roofs", {}).items()}
    entries = [_parse_entry(entry) for entry in stored.get("dictionary", ())]
    return EditFile(buildings=buildings, entries=entries, after=after, roofs=roofs)


def _parse_roof(stored: dict[str, Any]) -> StoredRoof:
    """Return the stored roof of a JSON object."""
    parts = [_parse_part(part) for part in stored["parts"]]
    return StoredRoof(float(stored["area"]), parts)


def _parse_part(stored: dict[str, Any]) -> StoredPart:
    """Return one part of a stored roof, after checking its numbers and its rings."""
    vertices = [[float(x), float(y)] for x, y in stored["vertices"]]
    planes = [[float(a), float(b), float(c)] for a, b, c in stored["planes"]]
    faces = []
    for rings in stored["faces"]:
        faces.append([[int(vertex) for vertex in ring] for ring in rings])

    if not all(math.isfinite(value) for value in chain.from_iterable(vertices + planes)):
        raise ValueError("a roof has a number that is not finite")
    if not faces or not all(faces) or len(planes) != len(faces):
        raise ValueError("a roof needs a plane for each of its faces")
    for ring in chain.from_iterable(faces):
        if len(ring) < 3 or min(ring) < 0 or max(ring) >= len(vertices):
            raise ValueError("a ring of a roof needs three or more of its vertices")
    return StoredPart(vertices, faces, planes)


def _parse_entry(stored: dict[str, Any]) -> DictionaryEntry:
    """Return the dictionary entry of a JSON object, after checking the words of its pattern."""
    for key, word in stored["pattern"].items():
        if word not in PATTERN_VOCABULARY.get(key, ()):
            raise ValueError(f"a pattern's {key} cannot be {word}")
    return DictionaryEntry(str(stored["name"]), dict(stored["pattern"]), _parse_action(stored))


def _parse_action(stored: dict[str, Any]) -> str:
    """Return the action of an edit or an entry, after checking that it is known."""
    action = stored["action"]
    if action not in PLACE_COUNT_BY_ACTION:
        raise ValueError(f"the action '{action}' is none of {', '.join(PLACE_COUNT_BY_ACTION)}")
    return str(action)
