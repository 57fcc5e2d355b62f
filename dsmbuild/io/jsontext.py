"""JSON with every digit. Importing cjio makes the standard encoder round to six decimals, which would spoil a scale."""

import importlib.util
import json.encoder
from typing import Any


def _untouched_encoder() -> Any:
    """From a copy of its module."""
    spec: Any = json.encoder.__spec__
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module.JSONEncoder


_Encoder = _untouched_encoder()


def dumps(value: Any, **options: Any) -> str:
    """As `json.dumps`."""
    return str(_Encoder(**options).encode(value))
