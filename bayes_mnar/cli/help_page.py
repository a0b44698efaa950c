"""A command's --help: the few options that most people need, and then the others by subject."""

import inspect
from typing import Any

from typer.core import TyperCommand

from bayes_mnar.cli.options import EstimateFlags, ExternalFlags, ModelFlags, ReadingFlags


def _join_field_names(group: type) -> str:
    return " ".join(inspect.signature(group).parameters)


# Both tables list the names of parameters, with spaces between them.
_MAIN_OPTIONS_BY_COMMAND = {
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
_OPTIONS_BY_SUBJECT = {
    "The budget and its waves": "c1 n_recover money cost waves spending answer_rate",
    "Who may be contacted": "responded unreachable whole_clusters",
    "The follow-up that was done": _join_field_names(ExternalFlags),
    "A survey's design": "weights strata cluster fpc nested lonely",
    "The model": _join_field_names(ModelFlags),
    "The prior on psi": "psi_prior empirical_prior psi_from psi_varies",
    "The test": "method alpha bias",
    "What is estimated": _join_field_names(EstimateFlags),
    "The design": "shape purpose importance criterion floor se_tolerance algorithm restrict",
    "Reading the files": f"{_join_field_names(ReadingFlags)} data",
    "Output": "out report no_report tables overwrite json",
}
"""An option goes under the first subject that names it."""


class GroupedHelp(TyperCommand):
    """A command whose options are listed under headings."""

    # The two arguments are Click's, which later versions of Typer hold as a private copy.
    def format_options(self, ctx: Any, formatter: Any) -> None:
        """Write the arguments, the main options, those of each subject, and then any others."""
        unlisted = {str(parameter.name): parameter for parameter in self.get_params(ctx)}
        argument_names = [
            name for name, parameter in unlisted.items() if parameter.param_type_name == "argument"
        ]
        names_by_heading = {
            "Arguments": " ".join(argument_names),
            "Main options": _MAIN_OPTIONS_BY_COMMAND.get(str(self.name), ""),
            **_OPTIONS_BY_SUBJECT,
            "Other options": " ".join(unlisted),
        }
        for heading, names in names_by_heading.items():
            parameters = [unlisted.pop(name) for name in names.split() if name in unlisted]
            help_records = [parameter.get_help_record(ctx) for parameter in parameters]
            rows = [record for record in help_records if record]
            if rows:
                with formatter.section(heading):
                    formatter.write_dl(rows)
