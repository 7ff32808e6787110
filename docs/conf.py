"""Sphinx's settings. The site is the README, CONTRIBUTING and this folder."""

project, html_theme, html_show_copyright = "gpuwedge", "furo", False
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc, include_patterns = "index", ["*.md", "index.rst", "docs/**"]
exclude_patterns = [".*", "build", "out"]  # or it would walk them, and Wine's link to all files
myst_heading_anchors = 3
autodoc_typehints, default_role = "none", "py:obj"
# These keep an entry such as "names, sizes" whole.
napoleon_use_param, napoleon_custom_sections = False, [("Attributes", "params_style")]
napoleon_use_rtype = False


def _signature(app, what, name, thing, options, signature, returned):
    """Users make no result themselves, so its private constructor is not shown."""
    return ("", None) if what == "class" and name != "gpuwedge.Graph" else None


def setup(app):
    app.connect("autodoc-process-signature", _signature)
