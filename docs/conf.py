"""Sphinx settings."""

import hdscore

project = "hdscore"
author = "The hdscore developers"
copyright = "2026, the hdscore developers"
release = hdscore.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"
exclude_patterns = ["_build"]
html_theme = "furo"
