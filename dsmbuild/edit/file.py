"""The edit file: a person's edits by building, and the entries that they added to the error dictionary.

Users keep these files, so every version of the format must stay readable: see docs/edit.md.
"""

import json
import math
from typing import Any

from dsmbuild.edit.notation import ACTIONS, WORDS, DictionaryEntry, Edit, EditFile
from dsmbuild.edit.stored_roof import StoredPart, StoredRoof
from dsmbuild.errors import InputError
from dsmbuild.io.jsontext import dumps
from dsmbuild.io.output import staged_file
from dsmbuild.io.paths import unreadable_error

FORMAT, VERSION = "dsmbuild edits", 2


def read_edits(path: str) -> EditFile:
    try:
        with open(path, "rb") as file:
            stored = json.load(file)
    except (OSError, ValueError, RecursionError) as error:
        raise unreadable_error(path, "an edit file", error) from error
    if not isinstance(stored, dict) or stored.get("format") != FORMAT:
        raise InputError(f"{path}: is no edit file; give one that dsmbuild edit has saved")
    if stored.get("version") not in range(1, VERSION + 1):
        raise InputError(
            f"{path}: has version {stored.get('version')!r} of the format; upgrade dsmbuild to read it"
        )
    try:
        buildings = {
            name: [parse_edit(each) for each in edits]
            for name, edits in stored.get("buildings", {}).items()
        }
        after = {name: str(corrections) for name, corrections in stored.get("after", {}).items()}
        roofs = {name: _roof_from(roof) for name, roof in stored.get("roofs", {}).items()}
        return EditFile(
            buildings, [_entry_from(each) for each in stored.get("dictionary", ())], after, roofs
        )
    except (AttributeError, KeyError, OverflowError, TypeError, ValueError) as error:
        raise InputError(
            f"{path}: is damaged ({error!r}); mend that edit or entry, or remove it"
        ) from error


def write_edits(edits: EditFile, path: str) -> None:
    """Whole or not at all."""
    buildings = {
        name: [{"action": e.action, "at": e.places} for e in its]
        for name, its in edits.buildings.items()
        if its
    }
    stored = {
        "format": FORMAT,
        "version": VERSION,
        "buildings": buildings,
        "after": edits.after,
        "roofs": {
            name: {"area": roof.area, "parts": [part._asdict() for part in roof.parts]}
            for name, roof in edits.roofs.items()
        },
        "dictionary": [e._asdict() for e in edits.entries],
    }
    with (
        staged_file(path, overwrite=True) as scratch,
        open(scratch, "w", encoding="utf-8", newline="\n") as out,
    ):
        out.write(dumps(stored, indent=1))
        out.write("\n")


def parse_edit(stored: dict[str, Any]) -> Edit:
    action, places = _action(stored), tuple((float(x), float(y)) for x, y in stored["at"])
    if len(places) != ACTIONS[action] or not all(
        abs(value) < math.inf for place in places for value in place
    ):
        raise ValueError(f"'{action}' takes {ACTIONS[action]} of [x, y]")
    return Edit(action, places)


def _roof_from(stored: dict[str, Any]) -> StoredRoof:
    parts = []
    for part in stored["parts"]:
        vertices = [[float(x), float(y)] for x, y in part["vertices"]]
        planes = [[float(a), float(b), float(c)] for a, b, c in part["planes"]]
        faces = [[[int(vertex) for vertex in ring] for ring in face] for face in part["faces"]]
        rings = [ring for face in faces for ring in face]
        if not all(math.isfinite(value) for row in vertices + planes for value in row):
            raise ValueError("a roof has a number that is not finite")
        if not faces or not all(faces) or len(planes) != len(faces):
            raise ValueError("a roof needs a plane for each of its faces")
        if not all(
            len(ring) > 2 and min(ring) >= 0 and max(ring) < len(vertices) for ring in rings
        ):
            raise ValueError("a ring of a roof needs three or more of its vertices")
        parts.append(StoredPart(vertices, faces, planes))
    return StoredRoof(float(stored["area"]), parts)


def _entry_from(stored: dict[str, Any]) -> DictionaryEntry:
    for key, word in stored["pattern"].items():
        if word not in WORDS.get(key, ()):
            raise ValueError(f"a pattern's {key} cannot be {word}")
    return DictionaryEntry(str(stored["name"]), dict(stored["pattern"]), _action(stored))


def _action(stored: dict[str, Any]) -> str:
    if stored["action"] not in ACTIONS:
        raise ValueError(f"the action '{stored['action']}' is none of {', '.join(ACTIONS)}")
    return str(stored["action"])
