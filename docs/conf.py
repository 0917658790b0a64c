"""Sphinx settings. The source is the whole repository, so that relative links work as on a code host."""

from docutils import nodes

import numpyro_gess

project = "numpyro-gess"
release = numpyro_gess.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx_copybutton"]

root_doc = "docs/index"
include_patterns = ["docs/*.md", "docs/api/*.rst", "notebooks/*.ipynb", "CHANGELOG.md"]
exclude_patterns = [".*", "build"]
nitpicky = True
smartquotes = False  # docstrings quote string values

myst_heading_anchors = 3
nb_execution_mode = "off"

autodoc_typehints = "none"
autodoc_preserve_defaults = True
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
maximum_signature_line_length = 110
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_static_path = ["_static"]
html_css_files = ["site.css"]
templates_path = ["_templates"]
html_additional_pages = {"index": "redirect.html"}
html_show_copyright = False
html_copy_source = False
copybutton_prompt_text = r">>> |\.\.\. ?"
copybutton_prompt_is_regexp = True


def find_public_name(app, env, node, content):
    """A docstring may name anything public without its module."""
    if node["refdomain"] != "py":
        return None
    for module in ("", ".measures", ".smc", ".stats", ".experiments"):
        target = f"numpyro_gess{module}.{node['reftarget']}"
        found = env.domains["py"].resolve_xref(env, node["refdoc"], app.builder, node["reftype"], target, node, content)
        if found:
            return found
    return None


def trim_examples(app, doctree):
    """doctest needs a blank line before the closing fence, and the reader does not."""
    for block in doctree.findall(nodes.literal_block):
        if block.rawsource.startswith(">>>"):
            block.rawsource = block.rawsource.rstrip()
            block[:] = [nodes.Text(block.rawsource)]


def setup(app):
    app.connect("missing-reference", find_public_name)
    app.connect("doctree-read", trim_examples)
