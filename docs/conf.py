"""Sphinx's settings. `sphinx-build -W docs build/manual` needs neither ARTIQ nor a network."""

import os
import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent
sys.path[:0] = map(str, (HERE, HERE.parent, HERE.parent / "analysis"))
os.environ["ARTIQ_PCA_NO_NUMBA"] = "1"  # the reference only reads docstrings

from artiq_pca import __version__  # noqa: E402

project = "artiq-pca"
release = __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "generated_pages"]

# A link to a heading is then the same here as on a code host.
myst_heading_anchors = 4
myst_enable_extensions = ["deflist", "html_image"]

default_role = "literal"
smartquotes = False  # so that quoted values and --flags can be copied
add_module_names = False
maximum_signature_line_length = 90
toc_object_entries_show_parents = "hide"
autodoc_member_order = "bysource"
autodoc_mock_imports = ["artiq", "sipyco", "ndscan"]
autodoc_typehints = "none"  # numpy's array types would fill the page, and the docstrings describe the types

html_theme = "furo"
html_title = f"artiq-pca {release}"
html_show_copyright = False
html_copy_source = False
