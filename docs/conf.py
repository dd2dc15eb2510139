"""Sphinx settings. Every code cell of the manual runs on each build, and a failure stops it."""

import robustgee

project = "robustgee"
copyright = "2026, the robustgee developers"
release = robustgee.__version__

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build", "tables"]
html_theme = "furo"
html_static_path = ["static"]
html_css_files = ["tables.css"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "force"
nb_execution_raise_on_error = True
nb_execution_timeout = 300

autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
napoleon_use_ivar = True


def _skip_switched_off(app, what, name, member, skip, options):
    return skip or (member.__doc__ or "").startswith("Not available") or None


def setup(app):
    app.connect("autodoc-skip-member", _skip_switched_off)
