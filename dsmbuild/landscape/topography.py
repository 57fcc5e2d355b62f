"""The layers of a topographic map, and the class and level of each feature."""

import logging
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from dsmbuild.errors import InputError
from dsmbuild.io.fields import as_id, find_field
from dsmbuild.io.vectors.footprints import VectorLayer, open_layer
from dsmbuild.io.vectors.layers import layer_kinds
from dsmbuild.landform import LandClass
from dsmbuild.landscape.scheme import IGNORE, LEVELS, Rule, known_rule

HIDDEN = ("tunnel", "duiker", "overkluisd", "sifon", "ondergronds")  # in TOP10NL's fysiekvoorkomen

log = logging.getLogger(__name__)


class Theme(NamedTuple):
    """A layer with its rule, and the fields that this names."""

    layer: VectorLayer
    rule: Rule
    field: str | None
    level: str | None
    state: str | None

    def classify(self, attributes: Mapping[str, Any]) -> tuple[LandClass | None, int | None]:
        """The class, unless it is ignored, and the level, unless it is underground.

        Below 0 is underground in the BGT. In TOP10NL, and in other maps, it is also what passes under a bridge.
        """
        kind, level = (
            self.rule.kind_of(attributes.get(self.field or "")),
            _whole(attributes.get(self.level or "")),
        )
        state = str(attributes.get(self.state or "")).lower()
        is_bgt = (self.level or "").lower().startswith("relatieve")
        if level < 0 and (
            is_bgt or kind == LandClass.BUILDING or any(word in state for word in HIDDEN)
        ):
            return kind, None
        if kind == LandClass.BRIDGE and not as_id(attributes.get(self.level or "")):
            return kind, 1
        return kind, 0 if kind == LandClass.BUILDING else level


def open_topography(
    path: str, scheme: Mapping[str, Rule] | None, encoding: str | None
) -> list[Theme]:
    """Read the headers only. A `scheme` comes before the names that are known."""
    kinds, given = layer_kinds(path), {name.lower(): rule for name, rule in (scheme or {}).items()}
    if missing := given.keys() - {name.lower() for name in kinds}:
        raise InputError(
            f"{path}: has no layer '{min(missing)}'; choose from {', '.join(kinds)} in the scheme"
        )
    themes, unknown = [], []
    for name, geometry in kinds.items():
        rule = given.get(name.lower()) or known_rule(name)
        classes = {rule.kind, *rule.values.values()} - {IGNORE} if rule else set()
        if "Point" in geometry or ("String" in geometry and LandClass.WALL not in classes):
            if classes and name.lower() in given:
                advice = "buffer it to polygons, or take it out of the scheme"
                raise InputError(
                    f"{path}: the layer '{name}' has no polygons, and only a wall may be a line; {advice}"
                )
        elif rule is None:
            unknown.append(name)
        elif classes:
            themes.append(
                _theme(open_layer(path, name, encoding=encoding), rule, name.lower() in given)
            )
    if not themes:
        found = ", ".join(kinds) or "its layers"
        raise InputError(
            f"{path}: has no polygons of a known class; give the classes of {found} with --scheme"
        )
    if unknown:
        log.warning("%s: leaving out %s; --scheme gives a layer a class", path, ", ".join(unknown))
    return themes


def _theme(layer: VectorLayer, rule: Rule, is_given: bool) -> Theme:
    for name in (*rule.field, *rule.level, *rule.id) if is_given else ():
        if not find_field(layer.fields, name):
            choices = f"choose one of {', '.join(layer.fields)} in the scheme"
            raise InputError(
                f"{layer.path}: the layer '{layer.name}' has no field '{name}'; {choices}"
            )
    id_field = (
        find_field(layer.fields, *rule.id, "lokaalid", "identificatie.lokaalid") or layer.id_field
    )
    found = (
        find_field(layer.fields, *names)
        for names in (rule.field, rule.level or LEVELS, ("fysiekvoorkomen",))
    )
    return Theme(replace(layer, id_field=id_field), rule, *found)


def _whole(value: Any) -> int:
    try:
        return round(number) if math.isfinite(number := float(value)) else 0
    except (TypeError, ValueError):
        return 0
