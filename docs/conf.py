"""Sphinx's settings. The source folder is the root of the repository, so links work there and on the site alike."""

import runpy
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

import jswitch

project, release = "jswitch", jswitch.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "docs/index"
include_patterns = ["CHANGELOG.md", "docs/*.md", "notebooks/*.ipynb"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # the notebooks are stored with their outputs

default_role = "literal"  # docstrings mark code with single backticks
autodoc_default_options = {"members": True, "inherited-members": "ndarray, tuple, Module, Sequence, Distribution"}
autodoc_typehints = "none"
napoleon_use_ivar = True

html_theme = "furo"
html_title = f"jswitch {release}"
html_math_renderer = "mathml"
html_show_copyright = html_copy_source = False
html_static_path, html_css_files = ["site/static"], ["manual.css"]
html_extra_path = ["site/index.html"]

# The rule that decides which constructors the tests pin also decides which the reference shows.
is_built_by_users = runpy.run_path(str(Path(__file__).parent.parent / "tests" / "public_api.py"))["is_built_by_users"]


def write_mathml(writer, node):
    """Browsers draw MathML themselves, so formulas need no script from the network."""
    writer.body.append(convert(node.astext(), display="block" if isinstance(node, nodes.math_block) else "inline"))
    raise nodes.SkipNode


def hide_private_constructors(app, what, name, value, options, signature, returns):
    return ("", None) if what == "class" and not is_built_by_users(value) else None


def setup(app):
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
    app.connect("autodoc-process-signature", hide_private_constructors)
