"""Put a web page together that loads nothing, and in which data stays data."""

import base64
import hashlib
import html
from importlib import resources
from typing import Any

from dsmbuild.io.jsontext import dumps

POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:; connect-src 'self'"


def asset(name: str) -> str:
    return (resources.files("dsmbuild.viewer") / "assets" / name).read_text(encoding="utf-8")


def page(title: str, name: str, data: Any, *, scene: bool = False) -> bytes:
    """From the assets with this `name`, and a 3D `scene` if wanted. Only its own script may run, and gets `data`."""
    script = "\n".join(asset(f"{each}.js") for each in ("page", *["scene"] * scene, name))
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = f"{POLICY}; script-src 'sha256-{digest}'"
    embedded = dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    return (
        '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n<link rel="icon" href="data:,">\n'
        f"<title>{html.escape(title)}</title>\n"
        f"<style>\n{asset('page.css')}{asset(f'{name}.css')}</style>\n{asset(f'{name}.html')}"
        f'<script type="application/json" id="data">{embedded}</script>\n<script>{script}</script>\n</html>\n'
    ).encode(errors="replace")
