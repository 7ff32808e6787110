"""Sphinx's settings. The site is the README, CONTRIBUTING and this folder."""

project, html_theme, html_show_copyright = "gpuwedge", "furo", False
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc, include_patterns = "index", ["*.md", "index.rst", "docs/**"]
myst_heading_anchors = 3
autodoc_typehints, napoleon_use_ivar, napoleon_use_rtype = "none", True, False
default_role = "py:obj"
