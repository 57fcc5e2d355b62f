"""Set configuration options of pyogrio's GDAL for a while."""

import contextlib
from collections.abc import Iterator

import pyogrio


@contextlib.contextmanager
def gdal_config(options: dict[str, str]) -> Iterator[None]:
    """Set some options within the context. They are global, so the old values are put back."""
    earlier = {name: pyogrio.get_gdal_config_option(name) for name in options}
    pyogrio.set_gdal_config_options(options)
    try:
        yield
    finally:
        pyogrio.set_gdal_config_options(earlier)
