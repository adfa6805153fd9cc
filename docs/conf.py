"""Settings of `make docs`, which builds the manual from the repository's Markdown."""

project = "cwcore"
# The last of these bundles MathJax, so the equations need no network.
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline"]
root_doc = "docs/index"
include_patterns = ["README.md", "CHANGELOG.md", "CONTRIBUTING.md", "docs/*.md", "docs/method/*.md"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
# For the tables, the examples and the longer equations.
html_theme_options = {"page_width": "1250px", "body_max_width": "none"}
default_role = "code"
autodoc_typehints = "none"  # the docstrings give each type with its unit
autodoc_member_order = "bysource"
napoleon_use_ivar = True
