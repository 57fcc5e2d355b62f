"""Watertight 3D buildings from a surface model and footprints.

The public names are listed in `__init__.pyi`. Each is imported when it is first used, so that the
command line starts quickly.
"""

import logging

import lazy_loader

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

logging.getLogger(__name__).addHandler(logging.NullHandler())
