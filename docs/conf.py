"""Settings of `make docs`, which builds the manual from the repository's Markdown."""

project = "cwcore"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "docs/index"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/*.md"]
myst_heading_anchors = 3
default_role = "code"
autodoc_typehints = "none"  # the docstrings give each type with its unit
autodoc_member_order = "bysource"
napoleon_use_ivar = True
