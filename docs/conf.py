project = "daskcum"
copyright = "The daskcum developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
# The word "shape" in a parameter's type is no link, though several classes have such a member.
suppress_warnings = ["ref.python"]
