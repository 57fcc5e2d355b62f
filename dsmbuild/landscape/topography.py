"""Open the layers of a topographic map, and find the class and the level of each feature."""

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
from dsmbuild.landscape.scheme import DUTCH_LEVEL_FIELDS, LayerRule, known_rule

#: These words in TOP10NL's field ``fysiekvoorkomen`` mark tunnels, culverts and the like.
UNDERGROUND_WORDS = ("tunnel", "duiker", "overkluisd", "sifon", "ondergronds")

log = logging.getLogger(__name__)


class MapLayer(NamedTuple):
    """A layer of the map, with the rule that classifies its features.

    Attributes
    ----------
    source : VectorLayer
        The layer in its file.
    rule : LayerRule
        The rule for the layer.
    class_field, level_field : str
        The fields that the rule names, as the layer spells them. A missing one is "".
    appearance_field : str
        The field that may hold one of the `UNDERGROUND_WORDS`, or "".
    """

    source: VectorLayer
    rule: LayerRule
    class_field: str
    level_field: str
    appearance_field: str

    def classify(self, attributes: Mapping[str, Any]) -> tuple[LandClass | None, int | None]:
        """Return the class and the level of a feature.

        The class is None if the feature is ignored, and the level is None if it is underground.
        """
        kind = self.rule.classify(attributes.get(self.class_field))
        given_level = attributes.get(self.level_field)
        level = _parse_level(given_level)
        if level < 0 and self._is_underground(kind, attributes):
            return kind, None
        if kind == LandClass.BRIDGE and not as_id(given_level):
            return kind, 1
        if kind == LandClass.BUILDING:
            return kind, 0
        return kind, level

    def _is_underground(self, kind: LandClass | None, attributes: Mapping[str, Any]) -> bool:
        """Return whether a feature with a level below 0 is underground.

        In the BGT it always is. TOP10NL and other maps also give such a level to what passes
        under a bridge.
        """
        is_bgt = self.level_field.lower().startswith("relatieve")
        appearance = str(attributes.get(self.appearance_field)).lower()
        is_tunnel = any(word in appearance for word in UNDERGROUND_WORDS)
        return is_bgt or is_tunnel or kind == LandClass.BUILDING


def open_topography(
    path: str, scheme: Mapping[str, LayerRule] | None, encoding: str | None
) -> list[MapLayer]:
    """Return the layers of a map that have a class. Only their headers are read.

    A rule in the `scheme` takes precedence over the known rule for a layer of that name.
    """
    geometry_types = layer_kinds(path)
    scheme = {name.lower(): rule for name, rule in (scheme or {}).items()}
    missing = scheme.keys() - {name.lower() for name in geometry_types}
    if missing:
        raise InputError(
            f"{path}: has no layer '{min(missing)}'; "
            f"choose from {', '.join(geometry_types)} in the scheme"
        )

    layers = []
    unknown = []
    for name, geometry_type in geometry_types.items():
        is_in_scheme = name.lower() in scheme
        rule = scheme[name.lower()] if is_in_scheme else known_rule(name)
        kinds = rule.possible_kinds if rule else set()
        if not _can_have_area(geometry_type, kinds):
            if kinds and is_in_scheme:
                raise InputError(
                    f"{path}: the layer '{name}' has no polygons, and only a wall may be a line; "
                    "buffer it to polygons, or take it out of the scheme"
                )
        elif rule is None:
            unknown.append(name)
        elif kinds:
            source = open_layer(path, name, encoding=encoding)
            if is_in_scheme:
                _require_fields(source, rule)
            layers.append(_match_fields(source, rule))

    if not layers:
        names = ", ".join(geometry_types) or "its layers"
        raise InputError(
            f"{path}: has no polygons of a known class; give the classes of {names} with --scheme"
        )
    if unknown:
        log.warning("%s: leaving out %s; --scheme gives a layer a class", path, ", ".join(unknown))
    return layers


def _can_have_area(geometry_type: str, kinds: set[str]) -> bool:
    """Return whether a layer can give polygons. Of lines, only walls are given a width."""
    if "Point" in geometry_type:
        return False
    return "String" not in geometry_type or LandClass.WALL in kinds


def _require_fields(source: VectorLayer, rule: LayerRule) -> None:
    """Raise an `InputError` if a rule names a field that the layer lacks."""
    for name in (*rule.class_fields, *rule.level_fields, *rule.id_fields):
        if not find_field(source.fields, name):
            raise InputError(
                f"{source.path}: the layer '{source.name}' has no field '{name}'; "
                f"choose one of {', '.join(source.fields)} in the scheme"
            )


def _match_fields(source: VectorLayer, rule: LayerRule) -> MapLayer:
    """Look up the fields of a rule in a layer."""
    fields = source.fields
    id_field = find_field(fields, *rule.id_fields, "lokaalid", "identificatie.lokaalid")
    level_names = rule.level_fields or DUTCH_LEVEL_FIELDS
    return MapLayer(
        source=replace(source, id_field=id_field or source.id_field),
        rule=rule,
        class_field=find_field(fields, *rule.class_fields) or "",
        level_field=find_field(fields, *level_names) or "",
        appearance_field=find_field(fields, "fysiekvoorkomen") or "",
    )


def _parse_level(value: Any) -> int:
    """Return a value as a whole level. Anything but a finite number is level 0."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        return 0
    return round(number) if math.isfinite(number) else 0
