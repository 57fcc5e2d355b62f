"""The settings of Sphinx, which `make docs` runs to build the manual as a site."""

import dsmbuild

project = "dsmbuild"
release = dsmbuild.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

# The docstrings give each type in words, which is clearer than the annotations.
autodoc_typehints = "none"
autodoc_member_order = "bysource"
default_role = "code"
napoleon_google_docstring = False
napoleon_use_ivar = True

html_theme = "furo"
html_show_copyright = False
