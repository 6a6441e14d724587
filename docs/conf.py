"""Sphinx's settings for the manual. `make docs` builds it in build/docs."""

import json
from pathlib import Path

import pairspec
from pairspec.estimators import STATISTICS

project = "pairspec"
release = pairspec.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_click"]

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


# The title of each table of config keys, and the name of its section in the schema.
SECTIONS = {
    "The top level": "",
    "`catalogs`": "Catalogs",
    **{f"Each entry of `{x.config_key}`": x.config_key.title() for x in STATISTICS.values()},
    "`theory`": "Theory",
    "`model`": "Model",
}


def keep_colons(app, what, name, obj, options, lines):
    """Stops napoleon from reading a property's first line as "type: description"."""
    if what == "property" and lines:
        lines[:0] = ["..", ""]  # an empty comment, which has no colon


def list_config_keys(app, page, source):
    """Appends a table of the keys in each section of the schema to the page on the config."""
    if page != "config":
        return
    schema = json.loads((Path(app.srcdir).parent / "config" / "schema.json").read_text())
    for title, name in SECTIONS.items():
        section = schema["$defs"][name] if name else schema
        source[0] += f"\n## {title}\n\n| key | default | meaning |\n|---|---|---|\n"
        for key, entry in section["properties"].items():
            value = entry.get("default")
            default = (
                "" if value in (None, [], {}) or key == "for_data" else f"`{json.dumps(value)}`"
            )
            default = "required" if key in section.get("required", ()) else default
            source[0] += f"| `{key}` | {default} | {entry['description']} |\n"


def setup(app):
    app.connect("source-read", list_config_keys)
    app.connect("autodoc-process-docstring", keep_colons, priority=400)  # before napoleon
