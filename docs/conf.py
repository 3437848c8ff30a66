"""The settings of the manual's site, which `make docs` builds. The tutorials are run for it."""

import logging
import re

from jupyter_client import KernelManager

import lunfit_hpc

project = "lunfit-hpc"
release = lunfit_hpc.__version__
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_click",
    "sphinx_copybutton",
]
myst_heading_anchors = 3
smartquotes = False  # they would turn the -- of a flag into a dash

nb_execution_mode = "force"  # a cache would not notice a change in the code
nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_execution_timeout = 900  # s for a cell, which may have to compile the kernels
nb_merge_streams = True
KernelManager.transport_encryption.default_value = "auto"  # or the kernel warns of its open port
logging.getLogger("traitlets").setLevel(logging.WARNING)  # the theme turns its INFO lines on

default_role = "literal"
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings say more than the annotations
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_rtype = False

html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False
html_static_path, html_css_files = ["_static"], ["manual.css"]


def _as_plain_text(app, context, lines):
    """A command's help is plain text, in which *.csv and true_ are not markup."""
    lines[:] = [re.sub(r"(?<!\S)\*(?=\.)|(?<=\w)_(?=\s)", r"\\\g<0>", line) for line in lines]


def setup(app):
    app.connect("sphinx-click-process-description", _as_plain_text)
    app.connect("sphinx-click-process-options", _as_plain_text)
