"""The manual as a site: `sphinx-build -W docs site`. With -W, a broken link to a page or heading fails it."""

project = "parsolve"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
default_role = "code"  # `x` in a docstring is code, as it is in Markdown
highlight_language = "none"

autodoc_member_order = "bysource"
autodoc_typehints = "none"

html_theme_options = {"page_width": "1150px"}
html_show_copyright = False


def mark_untyped(app, what, name, value, options, lines):
    """Napoleon would take a field's docstring up to its first colon for a type. So give an empty one."""
    if what in ("attribute", "property") and lines and lines[0]:
        lines[0] = f": {lines[0]}"


def setup(app):
    app.connect("autodoc-process-docstring", mark_untyped, priority=400)  # before Napoleon
