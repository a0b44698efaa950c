"""A command's help: --help shows its main options, and --help-all the others by subject too."""

import inspect
from typing import Any

from typer.core import TyperCommand

from bayes_mnar.cli.options import (
    SHOWS_ALL_OPTIONS,
    EstimateFlags,
    ExternalFlags,
    ModelFlags,
    ReadingFlags,
)
from bayes_mnar.cli.output import start_command
from bayes_mnar.cli.wording import CommandWording


def _join_field_names(group: type) -> str:
    return " ".join(inspect.signature(group).parameters)


# Both tables list the names of parameters, with spaces between them.
_MAIN_OPTIONS_BY_COMMAND = {
    "check": "formula id responded family missing_code details json",
    "budget": (
        "auto formula id power margin odds_ratio effect target times n response_rate prevalence "
        "sd answer_rate"
    ),
    "plan": (
        "auto formula id n_recover waves answer_rate target times weights strata cluster column "
        "seed out"
    ),
    "next": "store_only n_recover status missing_code out details json",
    "test": "outcome margin status missing_code method report no_report details json",
    "estimate": "target by quantile times limits totals data missing_code details json",
    "impute": "out count outcome data seed overwrite details",
    "weights": "out replicates totals trim data seed overwrite details",
    "report": "out title label by tables totals data overwrite",
    "external": (
        "formula id answered approached recovered probability weights strata cluster report "
        "bias_report details"
    ),
    "reproduce": "out only full seed overwrite",
    "demo": "out c1 seed overwrite json",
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
    "Output": "out report no_report bias_report title label tables overwrite details json",
}
"""An option goes under the first subject that names it."""


def _list_flags(command: TyperCommand) -> list[str]:
    return [flag for parameter in command.params for flag in parameter.opts if flag[0] == "-"]


class GroupedHelp(TyperCommand):
    """A command whose options are listed under headings, and whose messages name its flags."""

    def invoke(self, ctx: Any) -> Any:
        """Set how the command prints, and run it."""
        options_by_command = {
            name: {flag.lstrip("-") for flag in _list_flags(command)}
            for name, command in ctx.parent.command.commands.items()
        }
        wording = CommandWording(str(self.name), options_by_command)
        start_command(wording, shows_details=ctx.params["details"])
        return super().invoke(ctx)

    # The two arguments are Click's, which later versions of Typer hold as a private copy.
    def format_options(self, ctx: Any, formatter: Any) -> None:
        """Write the arguments, the main options, and with --help-all those of each subject."""
        unlisted = {str(parameter.name): parameter for parameter in self.get_params(ctx)}
        argument_names = [
            name for name, parameter in unlisted.items() if parameter.param_type_name == "argument"
        ]
        names_by_heading = {
            "Arguments": " ".join(argument_names),
            "Main options": _MAIN_OPTIONS_BY_COMMAND.get(str(self.name), ""),
        }
        if ctx.meta.get(SHOWS_ALL_OPTIONS):
            names_by_heading |= {**_OPTIONS_BY_SUBJECT, "Other options": " ".join(unlisted)}
        else:
            names_by_heading["Help"] = "help_all"
        for heading, names in names_by_heading.items():
            parameters = [unlisted.pop(name) for name in names.split() if name in unlisted]
            help_records = [parameter.get_help_record(ctx) for parameter in parameters]
            rows = [record for record in help_records if record]
            if rows:
                with formatter.section(heading):
                    formatter.write_dl(rows)
