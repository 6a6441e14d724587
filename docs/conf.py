"""Sphinx's settings for the manual. `make docs` builds it in build/docs."""

import pairspec

project = "pairspec"
release = pairspec.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

html_theme = "furo"
html_title = f"pairspec {release}"
html_show_copyright = False
highlight_language = "none"  # A block that names no language is a formula, or output.
smartquotes = False  # They would turn the two hyphens of a flag into a dash.

# Headings get the anchors that a git host gives them. A link to a missing one is a warning.
myst_heading_anchors = 6

default_role = "code"  # Docstrings put code in single backticks.
# These are members of public classes, but only pairspec itself needs them.
_INTERNAL = "lean, whole, for_estimator, galaxies_per_random, rows_of, check_covered"
autodoc_default_options = {"exclude-members": _INTERNAL}
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # Expanded aliases of array types would fill the page.
napoleon_use_ivar = True  # Otherwise a property that "Attributes" lists is described twice.
# With these on, an entry for two arguments, "subsets, seed: …", is read as a type and a name.
napoleon_use_param = napoleon_use_keyword = False


def keep_colons(app, what, name, obj, options, lines):
    """Stops napoleon from reading a property's first line as "type: description"."""
    if what == "property" and lines:
        lines[:0] = ["..", ""]  # an empty comment, which has no colon


def setup(app):
    app.connect("autodoc-process-docstring", keep_colons, priority=400)  # before napoleon
