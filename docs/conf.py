import os
import sys
from pathlib import Path

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE / "_ext"))

project = "daskcum"
copyright = "The daskcum developers"
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_design",
    "gallery",
    "see_also",
]
html_theme = "furo"
html_title = "daskcum"
html_static_path = ["_static"]
html_css_files = ["site.css"]
templates_path = ["_templates"]

myst_enable_extensions = ["colon_fence", "deflist", "dollarmath"]
myst_heading_anchors = 3

# The kernels that run the pages inherit these.
os.environ["PYTHONSTARTUP"] = str(HERE / "_ext" / "startup.py")
os.environ["DASK_DASKCUM__PROGRESS"] = "False"
os.environ["TOWER_DATA"] = str(HERE.parent / "build" / "tower")
nb_execution_in_temp = True
nb_execution_mode = "force"
nb_execution_raise_on_error = True
nb_execution_show_tb = True
nb_execution_timeout = 300
nb_merge_streams = True

autodoc_typehints = "none"
autosummary_filename_map = {"daskcum.Plan": "daskcum.Plan-class"}  # or it is `plan` on macOS
default_role = "py:obj"
napoleon_use_ivar = True
napoleon_use_param = False
napoleon_use_rtype = False
nitpicky = True
# Docstrings also name arguments, other libraries, and types such as "array_like".
nitpick_ignore_regex = [("py:.*", r"(?!daskcum\.[A-Za-z]).*")]
# The word "shape" in a type is no link, though several classes have such a member.
suppress_warnings = ["ref.python"]
