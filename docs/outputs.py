"""A Sphinx extension that runs a page's Python, if its front matter says ``outputs: true``, and shows the results.

As in a notebook, a block is followed by what it prints, the value of its last line, and its figures. A warning stops
the build. So does a number in bold type that is not in the last output above it, which keeps the prose true.
"""

import ast
import base64
import contextlib
import io
import re
import tempfile
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from docutils import nodes
from lifelines.fitters import BaseFitter
from matplotlib.artist import Artist
from sphinx.util import logging


def numbers_in(node):
    return set(map(float, re.findall(r"-?\d+(?:\.\d+)?", node.astext().replace("−", "-"))))


def last_value(source, page, names):
    statements = ast.parse(source)
    last = statements.body.pop() if isinstance(statements.body[-1], ast.Expr) else None
    exec(compile(statements, page, "exec"), names)
    return eval(compile(ast.Expression(last.value), page, "eval"), names) if last else None


def is_shown(value):
    if isinstance(value, list | np.ndarray):
        return any(map(is_shown, value))
    return not isinstance(value, Artist | BaseFitter | None)


def picture(figure, title):
    stream = io.BytesIO()
    figure.savefig(stream, format="png", dpi=144, bbox_inches="tight")
    plt.close(figure)
    uri = "data:image/png;base64," + base64.b64encode(stream.getvalue()).decode()
    width = f"{figure.get_figwidth() * 90:.0f}px"
    return nodes.image(uri=uri, candidates={"?": uri}, alt=f"A plot for: {title}", width=width, classes=["output"])


def outputs_of(block, page, names):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        value = last_value(block.astext(), page, names)
        if is_shown(value) and not isinstance(value, pd.DataFrame):
            print(repr(value))
    if text := printed.getvalue().rstrip():
        yield nodes.literal_block(text, text, language="text", classes=["output"])
    if isinstance(value, pd.DataFrame):
        yield nodes.raw("", f'<div class="output">{value.to_html(border=0, na_rep="")}</div>', format="html")
    for number in plt.get_fignums():
        yield picture(plt.figure(number), block.parent.next_node(nodes.title).astext())


def add_outputs(app, doctree):
    page, names, shown = app.env.docname, {}, set()
    if not app.env.metadata[page].get("outputs"):
        return
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), warnings.catch_warnings(action="error"):
        for node in list(doctree.findall(nodes.Element)):
            if isinstance(node, nodes.literal_block) and node.get("language") == "python":
                outputs, place = list(outputs_of(node, page, names)), node.parent.index(node) + 1
                node.parent[place:place] = outputs
                shown = set().union(*map(numbers_in, outputs))
            elif isinstance(node, nodes.strong) and (absent := numbers_in(node) - shown):
                logging.getLogger(__name__).warning(f"The output above lacks {sorted(absent)}.", location=node)


def setup(app):
    plt.switch_backend("agg")
    app.connect("doctree-read", add_outputs, priority=600)  # after Sphinx has read the front matter
