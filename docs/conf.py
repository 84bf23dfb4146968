"""Sphinx's settings: sphinx-build -W docs build/site"""

from pathlib import Path

import typer

import imdac
from imdac.cli.commands import app

project, release = "imdac", imdac.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_show_copyright = "furo", False
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
autodoc_typehints, autodoc_member_order, default_role = "none", "bysource", "code"
napoleon_use_ivar, napoleon_use_rtype = True, False
napoleon_use_param = False  # parameters that share a description stay on one line
html_static_path, html_css_files = ["static"], ["tables.css"]
exclude_patterns = ["generated"]


def write_flags() -> None:
    """Write each subcommand's own help, which the page on the command includes."""
    group, sections = typer.main.get_command(app), []
    for name, command in group.commands.items():
        context = command.context_class(command, info_name=f"imdac {name}", terminal_width=88)
        sections.append(f"# imdac {name}\n\n```text\n{command.get_help(context)}\n```\n")
    (folder := Path(__file__).with_name("generated")).mkdir(exist_ok=True)
    (folder / "flags.md").write_text("\n".join(sections))


write_flags()
