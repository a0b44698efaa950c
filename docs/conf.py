"""The documentation site. From the clone's root: sphinx-build -W -c docs . site"""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent / "_extensions"))

project = "bayes-mnar"
root_doc = "docs/index"
include_patterns = ["docs/*.md", "docs/*/*.md", "notebooks/*.ipynb"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "generated_reference"]
html_theme, html_title = "furo", project
default_role = "code"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
# The notebooks are stored with their outputs, and notebooks/execute.py checks that they run.
nb_execution_mode = "off"
autodoc_typehints = "none"
# Types such as "draws" are plain words, which would be linked to attributes of the same name.
napoleon_use_param = napoleon_use_rtype = False
napoleon_use_ivar = True
suppress_warnings = ["ref.python"]
