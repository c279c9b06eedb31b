"""The manual's Sphinx configuration. It needs the package installed, and no network."""

from docutils import nodes
from sphinx.util.docutils import SphinxDirective

import pyomo_benders
from pyomo_benders.methods.dantzig_wolfe.options import OWN
from pyomo_benders.methods.options import SHARED
from pyomo_benders.methods.robust.options import OWN as ROBUST
from pyomo_benders.plugin.options import OPTIONS

project, release = "pyomo-benders", pyomo_benders.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc"]
exclude_patterns = ["_build"]
myst_heading_anchors = 3
highlight_language = "text"
default_role = "literal"  # docstrings mark code as Markdown does
autodoc_typehints = "none"
html_theme, html_title, html_show_copyright = "furo", project, False
html_static_path, html_css_files = ["_static"], ["code.css"]


class Options(SphinxDirective):
    """The options of the solver that the argument names, from their declarations."""

    required_arguments = 1

    def run(self) -> list[nodes.Node]:
        table = {"benders": OPTIONS, "dantzig_wolfe": OWN, "robust": ROBUST}[self.arguments[0]]
        listing = nodes.definition_list()
        for name, (default, domain, description) in table.items():
            values = "True or False" if isinstance(default, bool) else getattr(domain, "domain_name", "")
            term = nodes.term("", "", nodes.literal(text=name if default is None else f"{name}={default!r}"))
            text = nodes.paragraph(text=description + (f" Takes {values}." if values else ""))
            listing += nodes.definition_list_item("", term, nodes.definition("", text))
        if table is OPTIONS:
            return [listing]
        shared = ", ".join(f"`{name}`" for name in SHARED)
        return [*self.parse_text_to_nodes(f"It shares {shared} with the Benders solver, and adds:"), listing]


def setup(app):
    app.add_directive("solver-options", Options)
