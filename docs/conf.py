"""Sphinx settings. Formulas become MathML when the pages are built, so that reading them needs no network."""

import gc
import re
import sys
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

sys.path.append(str(Path(__file__).parent))  # for outputs.py
gc.set_threshold(20_000)  # at the usual 700 new objects, collecting garbage takes seconds in all

project, copyright = "cpkit", "2026, the cpkit developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon", "outputs"]
exclude_patterns = ["_build"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "literal"
autosummary_generate = False
autodoc_typehints = "none"
autodoc_member_order = "groupwise"
napoleon_use_ivar = True
napoleon_use_rtype = False
strip_signature_backslash = True  # keeps the underscore that ends a fitted attribute
toc_object_entries_show_parents = "hide"
html_theme = "furo"
html_title = "cpkit"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_math_renderer = "mathml"


def write_math(translator, node):
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    markup = convert(node.astext(), display=display)

    # Space two things as TeX does: a function's name, and the minus of "just before t" in S(t−).
    markup = re.sub("<mi>(log|exp)</mi>", r'<mo lspace=".17em" rspace=".1em">\1</mo>', markup)
    markup = re.sub("<mo>(?=&#x02212;</mo><mo[^>]*>&#x0(0029|2223);)", '<mo lspace="0" rspace="0">', markup)
    translator.body.append(markup)
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (write_math, None), (write_math, None))
