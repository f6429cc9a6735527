"""The manual as a site: `sphinx-build -W docs site`. With -W, a broken link to a page or heading fails it."""

from sphinx.ext.napoleon import Config, GoogleDocstring

project = "parsolve"
extensions = ["myst_parser", "sphinx.ext.autodoc"]
myst_heading_anchors = 3
default_role = "code"  # `x` in a docstring is code, as it is in Markdown
highlight_language = "none"

autodoc_member_order = "bysource"
autodoc_typehints = "none"

html_theme_options = {"page_width": "1150px"}
html_show_copyright = False


def read_arguments(app, what, name, value, options, lines):
    """Read "Args:" in functions alone. In a field, Napoleon takes the text before a colon for a type."""
    if what == "function":
        lines[:] = GoogleDocstring(lines, Config()).lines()


def setup(app):
    app.connect("autodoc-process-docstring", read_arguments)
