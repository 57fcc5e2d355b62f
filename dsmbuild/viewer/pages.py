"""Put together a web page that is one file, and that loads nothing from elsewhere.

Ids and attributes come from files that anyone may have made. They reach the page only as JSON, and
the page's security policy lets no script run but its own.
"""

import base64
import hashlib
import html
from collections.abc import Sequence
from importlib import resources
from typing import Any

from dsmbuild.io.jsontext import dumps

CONTENT_SECURITY_POLICY = (
    "default-src 'none'; style-src 'unsafe-inline'; img-src data:; connect-src 'self'"
)
#: The scripts of the 3D view, in the order in which they must run.
SCENE_SCRIPTS = ("webgl", "shaders", "camera", "ground", "shadows", "scene")


def build_page(title: str, name: str, data: Any, *, scripts: Sequence[str] = ()) -> bytes:
    """Return a complete HTML page.

    Parameters
    ----------
    title : str
        The title of the page.
    name : str
        The name of its ``.html``, ``.css`` and ``.js`` files in the folder ``assets``.
    data : object
        Anything that can be JSON. The script finds it in the constant ``data``.
    scripts : sequence of str
        The names of the ``.js`` files that its own script needs, such as `SCENE_SCRIPTS`.

    Returns
    -------
    bytes
        The page in UTF-8.
    """
    script_names = ["page", *scripts, name]
    script = "\n".join(_read_asset(f"{script_name}.js") for script_name in script_names)
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = f"{CONTENT_SECURITY_POLICY}; script-src 'sha256-{digest}'"
    style = _read_asset("page.css") + _read_asset(f"{name}.css")
    body = _read_asset(f"{name}.html")
    # Without any "<", no text in the data can end its script element.
    embedded = dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    text = (
        "<!doctype html>\n"
        '<html lang="en">\n'
        '<meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        '<link rel="icon" href="data:,">\n'
        f"<title>{html.escape(title)}</title>\n"
        f"<style>\n{style}</style>\n"
        f"{body}"
        f'<script type="application/json" id="data">{embedded}</script>\n'
        f"<script>{script}</script>\n"
        "</html>\n"
    )
    return text.encode(errors="replace")


def _read_asset(name: str) -> str:
    return (resources.files("dsmbuild.viewer") / "assets" / name).read_text(encoding="utf-8")
