"""A command's --help: the few options that most people need, and then the others by subject."""

import inspect
from typing import Any

from typer.core import TyperCommand

from bayes_mnar.cli import options as o

_MAIN = {
    "check": "formula id responded",
    "budget": "auto formula id power margin odds_ratio per effect",
    "plan": "auto formula id n_recover waves column seed out",
    "next": "store_only n_recover status",
    "test": "outcome margin status report",
    "estimate": "target by limits totals",
    "impute": "out count seed",
    "weights": "out replicates totals trim",
    "report": "out tables by",
    "external": "formula answered approached id report",
    "reproduce": "out only full",
    "demo": "out c1 seed",
}


def _fields(group: type) -> str:
    return " ".join(inspect.signature(group).parameters)


_SUBJECTS = {
    "The budget and its waves": "c1 n_recover money cost waves spending answer_rate",
    "Who may be contacted": "responded unreachable whole_clusters",
    "The follow-up that was done": _fields(o.ExternalFlags),
    "A survey's design": "weights strata cluster fpc nested lonely",
    "The model": _fields(o.ModelFlags),
    "The prior on psi": "psi_prior empirical_prior psi_from psi_varies",
    "The test": "method alpha bias",
    "What is estimated": _fields(o.EstimateFlags),
    "The design": "shape purpose importance criterion floor se_tolerance algorithm restrict",
    "Reading the files": f"{_fields(o.Reading)} data",
    "Output": "out report no_report tables overwrite json",
}
"""An option goes under the first subject that names it."""


class GroupedHelp(TyperCommand):
    """A command whose options are listed under headings."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        groups = {"Main options": _MAIN.get(str(self.name), ""), **_SUBJECTS}
        left = {str(p.name): p for p in self.get_params(ctx)}
        sections = {"Arguments": [left.pop(n) for n, p in [*left.items()] if _is_argument(p)]}
        for heading, names in groups.items():
            sections[heading] = [left.pop(name) for name in names.split() if name in left]
        for heading, listed in (sections | {"Other options": [*left.values()]}).items():
            if rows := [row for each in listed if (row := each.get_help_record(ctx))]:
                with formatter.section(heading):
                    formatter.write_dl(rows)


def _is_argument(parameter: Any) -> bool:
    return bool(parameter.param_type_name == "argument")
