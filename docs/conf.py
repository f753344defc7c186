"""Sphinx settings. `make docs` builds from the repository's root, so that the links between folders hold."""

import dataclasses
import functools
import inspect
import re

import unfolded

project, release, copyright = "unfolded", unfolded.__version__, "The unfolded developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "docs/index"
include_patterns = ["README.md", "docs/*.md", "checkpoints/README.md", "datasets/README.md"]
html_theme, default_role = "furo", "code"
myst_enable_extensions, myst_heading_anchors = ["dollarmath", "html_image"], 3
autodoc_member_order, autodoc_typehints, autodoc_inherit_docstrings = "bysource", "none", False
napoleon_use_ivar = True

# The methods and properties that are public. The others may change.
PUBLIC_MEMBERS = {
    *("pose", "init", "step", "change", "result", "trace", "unfold", "fix_depth"),
    *("apply", "adjoint", "gram", "unitary_form", "start", "memory_need", "replace"),
    *("draw", "score", "loss", "references", "frames", "batch_size", "cascade", "channel_error", "position_error"),
    *("bits", "codewords"),
}


def is_hidden(app, what, name, member, skip, options):
    is_member = isinstance(member, property | functools.cached_property)
    is_member = is_member or (inspect.isroutine(member) and "." in member.__qualname__)
    return True if is_member and name not in PUBLIC_MEMBERS else None


def complete(app, what, name, documented, options, lines):
    """Bars are sizes, not reStructuredText. A dataclass's fields follow, as the source comments on them."""
    lines[:] = [line.replace("|", r"\|") for line in lines]
    if what == "class" and dataclasses.is_dataclass(documented) and not any(":param" in line for line in lines):
        owners = [owner for owner in reversed(documented.__mro__) if dataclasses.is_dataclass(owner)]
        source = "".join(map(inspect.getsource, owners))
        fields = re.findall(r"^    ([a-z]\w*): [^#\n]*(?:# (.*))?$", source, re.MULTILINE)
        width = max(len(field) for field, _ in fields)
        lines += [
            "",
            ".. code-block:: text",
            "",
            *(f"    {field:<{width}}  {comment}" for field, comment in fields),
            "",
        ]


def setup(app):
    app.connect("autodoc-skip-member", is_hidden)
    app.connect("autodoc-process-docstring", complete)
