"""Two Sphinx directives, which write the reference pages of the commands and of the results."""

import importlib
import pkgutil

import typer
from sphinx.util.docutils import SphinxDirective
from typer.testing import CliRunner

import bayes_mnar
from bayes_mnar.cli import app
from bayes_mnar.display import Result

# These need PyMC, or only lead to other modules.
SKIPPED_MODULES = ("bayes_mnar.__main__", "bayes_mnar.bayes.models", "bayes_mnar.studies")


class Commands(SphinxDirective):
    """A section for each command, with the text of its --help-all."""

    def run(self):
        sections = []
        for name in typer.main.get_command(app).commands:
            result = CliRunner().invoke(app, [name, "--help-all"], prog_name="bayes-mnar")
            sections.append(f"## {name}\n\n```text\n{result.output}```\n")
        return self.parse_text_to_nodes("\n".join(sections), allow_section_headings=True)


class Results(SphinxDirective):
    """A section for each kind of result that the package's top level does not export."""

    def run(self):
        sections = []
        for result_class in sorted(list_result_classes(), key=lambda item: item.__name__):
            name = result_class.__name__
            if name not in bayes_mnar.__all__ and not name.startswith("_"):
                sections.append(
                    f"## {name}\n\n```{{eval-rst}}\n"
                    f".. autoclass:: {result_class.__module__}.{name}()\n"
                    "   :members:\n   :inherited-members: Result\n```\n"
                )
        return self.parse_text_to_nodes("\n".join(sections), allow_section_headings=True)


def list_result_classes():
    """Return every subclass of `Result` in the package."""
    for module in pkgutil.walk_packages(bayes_mnar.__path__, "bayes_mnar."):
        if not module.name.startswith(SKIPPED_MODULES):
            importlib.import_module(module.name)
    classes = set()
    unvisited = [Result]
    while unvisited:
        subclasses = unvisited.pop().__subclasses__()
        classes.update(subclasses)
        unvisited += subclasses
    return classes


def setup(application):
    application.add_directive("commands", Commands)
    application.add_directive("results", Results)
    return {"parallel_read_safe": True}
