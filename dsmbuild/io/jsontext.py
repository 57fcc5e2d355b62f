"""Write JSON with every digit.

Importing cjio patches the standard encoder to round to six decimals, which would spoil a scale.
"""

import importlib.util
import json.encoder
from typing import Any


def _load_unpatched_encoder() -> Any:
    """Return the class `JSONEncoder` from a fresh copy of its module."""
    spec: Any = json.encoder.__spec__
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module.JSONEncoder


_UnpatchedEncoder = _load_unpatched_encoder()


def dumps(value: Any, **options: Any) -> str:
    """Return a value as JSON text. The options are those of `json.dumps`."""
    return str(_UnpatchedEncoder(**options).encode(value))
