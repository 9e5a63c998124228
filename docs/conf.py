"""The manual as a site: ``sphinx-build -W docs build/site``."""

import tlrdask

project, release = "tlrdask", tlrdask.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_click"]
default_role = "py:obj"
myst_heading_anchors = 3
smartquotes = False  # They would turn the -- of an option into a dash.

# The docstrings give the types in words.
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_default_options = {"members": True}
napoleon_google_docstring = napoleon_use_param = napoleon_use_rtype = False
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme, html_title = "furo", project
html_show_copyright = False
