"""Sphinx settings. Formulas become MathML when the pages are built, so that reading them needs no network."""

from docutils import nodes
from latex2mathml.converter import convert

project, copyright = "cpkit", "2026, the cpkit developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]
exclude_patterns = ["_build"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_member_order = "groupwise"
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"
html_theme = "furo"
html_title = "cpkit"
html_math_renderer = "mathml"


def write_math(translator, node):
    translator.body.append(convert(node.astext(), display="block" if isinstance(node, nodes.math_block) else "inline"))
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (write_math, None), (write_math, None))
