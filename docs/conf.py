"""Sphinx settings. `make docs` builds from the repository's root, so that the links between folders hold."""

import dataclasses
import functools
import inspect
import sys
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

import unfolded

sys.path.insert(0, str(Path(__file__).parent))
from generate import field_comments

project, release, copyright = "unfolded", unfolded.__version__, "The unfolded developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "docs/index"
include_patterns = ["README.md", "docs/*.md", "docs/results/*.md", "checkpoints/README.md", "datasets/README.md"]
html_theme, default_role, html_math_renderer = "furo", "code", "mathml"
html_static_path, html_css_files = ["style.css"], ["style.css"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath", "html_image"], 3
autodoc_member_order, autodoc_typehints, autodoc_inherit_docstrings = "bysource", "none", False
napoleon_use_ivar = True

# The methods and properties that are public. The others may change.
PUBLIC_MEMBERS = {
    *("pose", "init", "step", "change", "result", "trace", "unfold", "fix_depth"),
    *("apply", "adjoint", "check_adjoint", "dense", "gram", "column_energy", "unitary_form"),
    *("start", "memory_need", "replace"),
    *("draw", "score", "loss", "references", "frames", "batch_size", "cascade", "channel_error", "position_error"),
    *("bits", "codewords", "corrected", "reset", "save", "words"),
}


def is_hidden(app, what, name, member, skip, options):
    is_member = isinstance(member, property | functools.cached_property)
    is_member = is_member or (inspect.isroutine(member) and "." in member.__qualname__)
    return True if is_member and name not in PUBLIC_MEMBERS else None


def complete(app, what, name, documented, options, lines):
    """Bars are sizes, not reStructuredText. A dataclass's fields follow, as the source comments on them."""
    lines[:] = [line.replace("|", r"\|") for line in lines]
    if what == "class" and dataclasses.is_dataclass(documented) and not any(":param" in line for line in lines):
        fields = [item for item in field_comments(documented).items() if not item[0].startswith("_")]
        width = max(len(field) for field, _ in fields)
        lines += [
            "",
            ".. code-block:: text",
            "",
            *(f"    {field:<{width}}  {comment}" for field, comment in fields),
            "",
        ]


def as_mathml(translator, node):
    """Browsers draw MathML by themselves, so equations need no script from the internet."""
    is_block = isinstance(node, nodes.math_block)
    math = convert(node.astext().strip(), display="block" if is_block else "inline")
    translator.body.append(f'<div style="overflow-x: auto; margin: 1em 0">{math}</div>' if is_block else math)
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (as_mathml, None), (as_mathml, None))
    app.connect("autodoc-skip-member", is_hidden)
    app.connect("autodoc-process-docstring", complete)
