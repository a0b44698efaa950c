"""The options that several commands share: single ones as type aliases, and groups as dataclasses.

A command takes a group as one argument, and `expand_groups` shows Typer the options in it. Nothing
here loads NumPy or pandas.
"""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import wraps
from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Exit, Option

_OUTPUT_PARAMETERS = ("bias_report", "tables", "out", "report", "extended")
"""Every other path that a command is given is an input, which it may not replace."""
SHOWS_ALL_OPTIONS = "bayes_mnar.shows_all_options"
"""The key in a command's context that tells the help page to list every option."""

DataArgument = Annotated[
    Path, Argument(help="The study: CSV, TSV, xlsx, Parquet, Stata, SPSS or SAS.")
]
PlanArgument = Annotated[Path, Argument(help="The plan.json that bayes-mnar plan wrote.")]
TotalsOption = Annotated[
    Path | None,
    Option(help="A table of known totals to rake to, with the columns variable, category, total."),
]
OutcomesOption = Annotated[
    list[str] | None,
    Option(
        help='An outcome other than those planned: a column, or an expression such as "I(y > 0)". '
        "Repeat for more."
    ),
]
RecoveredArgument = Annotated[
    list[Path] | None,
    Argument(help="Files of answers, such as contacts.csv filled in. Default: those in the plan."),
]
DataOption = Annotated[
    Path | None, Option(help="The study's file, for columns that the plan lacks.")
]
SeedOption = Annotated[int | None, Option(help="The seed of every random step.")]
AlphaOption = Annotated[float, Option(help="The level of the test.")]
MethodOption = Annotated[
    str | None,
    Option(
        help="The test: lrt, score, firth or simulated. Default: lrt, or score under a survey "
        "design."
    ),
]
TimesOption = Annotated[
    str | None, Option(help="For Surv(time, event): the times by which the risk is wanted, as 2,5.")
]
JsonOption = Annotated[bool, Option("--json", help="Print one JSON object.")]
TablesOption = Annotated[
    Path | None, Option(help="A folder for the report's tables, as CSV and LaTeX.")
]
OverwriteOption = Annotated[bool, Option("--overwrite", help="Replace files that exist.")]


def _show_all_options(context: Context, *, value: bool) -> None:
    """Print the command's whole help and exit, if the flag --help-all is set."""
    if value:
        context.meta[SHOWS_ALL_OPTIONS] = True
        print(context.get_help())
        raise Exit


@dataclass(frozen=True)
class CommonFlags:
    """The options of every command, which `cli.help_page` acts on."""

    details: Annotated[
        bool, Option("--details", help="Also print every explanation, note and passed check.")
    ] = False
    help_all: Annotated[
        bool,
        Option("--help-all", callback=_show_all_options, is_eager=True, help="Show every option."),
    ] = False


@dataclass(frozen=True)
class FunderReportFlags:
    """What the funder's report calls the study and its variables."""

    title: Annotated[str | None, Option(help="The study's title, for the funder's report.")] = None
    label: Annotated[
        list[str] | None,
        Option(help='A variable\'s name in that report, as COLUMN="Label". Repeat for more.'),
    ] = None


@dataclass(frozen=True)
class ModelFlags:
    """The model, the survey design and the ids of a study."""

    formula: Annotated[
        str | None,
        Option(help='The regression, such as "y ~ x", "a + b ~ x" or "Surv(t, dead) ~ x".'),
    ] = None
    missingness: Annotated[
        str | None,
        Option(help="The missingness model's terms. Default: the covariates and the outcome."),
    ] = None
    link: Annotated[
        str | None,
        Option(help="The missingness model's link: logit (the default), probit or cloglog."),
    ] = None
    family: Annotated[
        str | None,
        Option(
            help="normal (the default), student-t, bernoulli, negative-binomial, ordinal, gamma, "
            "hurdle-gamma, categorical or auto."
        ),
    ] = None
    spread: Annotated[
        str | None, Option(help="Terms that a normal outcome's spread depends on.")
    ] = None
    levels: Annotated[
        str | None,
        Option(help="An outcome's values from low to high, as no,yes, or an event's codes."),
    ] = None
    gaps: Annotated[
        str | None, Option(help="Give keep to retain rows with missing covariate values.")
    ] = None
    weights: Annotated[str | None, Option(help="The column of survey weights.")] = None
    strata: Annotated[str | None, Option(help="The column of strata.")] = None
    cluster: Annotated[
        list[str] | None, Option(help="The column of clusters. Repeat for more stages.")
    ] = None
    fpc: Annotated[
        list[str] | None,
        Option(
            help="The column of population sizes or sampling fractions. Repeat for more stages."
        ),
    ] = None
    nested: Annotated[
        bool, Option("--nested", help="Cluster labels start again in each stratum.")
    ] = False
    lonely: Annotated[
        str | None, Option(help="For a stratum with one cluster: adjust, average or certainty.")
    ] = None
    model: Annotated[
        str | None,
        Option(help="A TOML model file with formulas and priors, in place of --formula."),
    ] = None
    id: Annotated[
        str | None, Option(help="The column of ids. Default: the file's row numbers.")
    ] = None
    drop_incomplete: Annotated[
        bool,
        Option("--drop-incomplete", help="Leave out, and count, rows with incomplete covariates."),
    ] = False


@dataclass(frozen=True)
class DesignFlags:
    """How a design is chosen, whatever its budget."""

    auto: Annotated[
        bool,
        Option("--auto", help="Choose the family, the terms, the prior and the design."),
    ] = False
    shape: Annotated[
        str | None, Option(help="cuboid (the paper's region, the default) or graded.")
    ] = None
    purpose: Annotated[
        str | None, Option(help="What the design is for: test (the default), estimate or both.")
    ] = None
    target: Annotated[
        str | None, Option(help='What is to be estimated, such as "y ~ arm". Default: the mean.')
    ] = None
    answer_rate: Annotated[
        str | None, Option(help="The share of contacts expected to answer, or a column of shares.")
    ] = None
    algorithm: Annotated[
        int, Option(help="The paper's Algorithm 1 (power) or 2 (the variance of psi).")
    ] = 1
    restrict: Annotated[
        list[str] | None, Option(help="A covariate that the region may use. Default: all.")
    ] = None
    psi_prior: Annotated[
        tuple[float, float] | None, Option(metavar="MEAN SD", help="A normal prior on psi.")
    ] = None
    empirical_prior: Annotated[
        bool,
        Option(
            "--empirical-prior",
            help="Use the prior on psi that was fitted to real studies, as --auto does.",
        ),
    ] = False
    psi_from: Annotated[
        str,
        Option(
            help="Which data inform psi: follow-up, or all, which relies on the family's shape."
        ),
    ] = "follow-up"
    psi_varies: Annotated[
        float | None,
        Option(help="Let psi vary between units, with this relative spread, such as 1."),
    ] = None
    responded: Annotated[
        str | None,
        Option(help="A yes-or-no or status column of who responded. Others are contacted."),
    ] = None
    importance: Annotated[
        str | None, Option(help="The primary outcome, or weights such as cost=2,visits=1.")
    ] = None
    waves: Annotated[
        str | None, Option(help="The number of waves, or their sizes, such as 50,50,100,200.")
    ] = None
    spending: Annotated[
        str | None,
        Option(help="The alpha spending function: linear (the default), obrien-fleming or pocock."),
    ] = None
    stop_for: Annotated[
        str | None,
        Option(help="What the waves stop for: evidence, or precision (the default with --auto)."),
    ] = None
    times: TimesOption = None
    alpha: AlphaOption = 0.05
    seed: SeedOption = None


@dataclass(frozen=True)
class SummaryFlags:
    """The figures of a study that has no data yet, as `Scenario.from_summary` takes them."""

    n: Annotated[int | None, Option(help="With no DATA: the size of the first sample.")] = None
    response_rate: Annotated[
        float | None, Option(help="The response rate before any follow-up.")
    ] = None
    prevalence: Annotated[float | None, Option(help="A binary outcome's prevalence.")] = None
    sd: Annotated[float | None, Option(help="A numeric outcome's standard deviation.")] = None
    mean: Annotated[
        float | None, Option(help="A numeric outcome's mean. No budget depends on it.")
    ] = None
    design_effect: Annotated[float | None, Option(help="The design effect. Default: 1.")] = None
    explained: Annotated[
        float | None, Option(help="The share of the variance that covariates explain. Default: 0.")
    ] = None
    difference: Annotated[
        float | None, Option(help="The nonrespondents' mean less the respondents'. Default: 0.")
    ] = None


@dataclass(frozen=True)
class PlanFlags:
    """A plan's budget, and what is written."""

    out: Annotated[Path, Option(help="The folder for plan.json, contacts.csv and report.html.")] = (
        Path("plan")
    )
    c1: Annotated[
        float | None, Option(help="The share of missing units to contact, in place of --n-recover.")
    ] = None
    n_recover: Annotated[int | None, Option(help="The number of missing units to contact.")] = None
    money: Annotated[
        float | None,
        Option(
            help="A sum to spend, in place of --n-recover. It needs --cost and a graded design."
        ),
    ] = None
    cost: Annotated[str | None, Option(help="The column with each unit's cost.")] = None
    criterion: Annotated[
        str | None,
        Option(
            help="How the draws are combined: mean (the default), power, efficiency, cvar, "
            "maximin, cvar_efficiency or maximin_efficiency."
        ),
    ] = None
    floor: Annotated[
        float | None, Option(help="The least selection probability in a graded design.")
    ] = None
    se_tolerance: Annotated[
        float | None,
        Option(
            help="With --purpose both: the share by which the standard error may exceed its "
            "minimum. Default: 0.05."
        ),
    ] = None
    column: Annotated[
        list[str] | None, Option(help="A column to copy to contacts.csv. Repeat for more.")
    ] = None
    unreachable: Annotated[
        str | None, Option(help="A yes-or-no column of units that cannot be contacted.")
    ] = None
    whole_clusters: Annotated[
        bool,
        Option("--whole-clusters", help="Draw a cluster's members, such as a household, together."),
    ] = False
    paradata: Annotated[
        list[str] | None,
        Option(help="With --auto, a column known only for nonrespondents. Repeat for more."),
    ] = None
    rate: Annotated[
        list[str] | None,
        Option(
            help="A relative selection rate for a value of the paradata, as reason:refused=0.5."
        ),
    ] = None
    report: Annotated[bool, Option(help="Whether to write report.html.")] = True
    overwrite: OverwriteOption = False


@dataclass(frozen=True)
class ExternalFlags:
    """The columns that describe a follow-up without a plan."""

    answered: Annotated[
        str, Option(help="The yes-or-no column of who answered at first, or a=had_a,b=had_b.")
    ]
    approached: Annotated[
        str, Option(help="The column of who was contacted, or their share if the list is lost.")
    ]
    recovered: Annotated[str | None, Option(help="The column of who then gave an outcome.")] = None
    region: Annotated[
        list[str] | None,
        Option(help="NAME=LOW..HIGH (an end may be empty) or NAME=LEVEL. Repeat for more."),
    ] = None
    probability: Annotated[
        str | None, Option(help="The column of selection probabilities, in place of --region.")
    ] = None
    status_column: Annotated[str | None, Option(help="The column of dispositions.")] = None


@dataclass(frozen=True)
class EstimateFlags:
    """What is to be estimated."""

    target: Annotated[
        str | None,
        Option(help='A regression, such as "y ~ arm". Default: the plan\'s, or the mean.'),
    ] = None
    outcome: OutcomesOption = None
    totals: TotalsOption = None
    by: Annotated[
        list[str] | None, Option(help="A column whose groups each get a mean. Repeat to cross.")
    ] = None
    quantile: Annotated[
        list[float] | None, Option(help="A quantile to estimate, such as 0.5. Repeat for more.")
    ] = None
    target_link: Annotated[
        str | None,
        Option(help="The link of --target: identity, or logit (the default for a binary outcome)."),
    ] = None
    times: TimesOption = None
    level: Annotated[float, Option(help="The confidence level.")] = 0.95
    limits: Annotated[
        tuple[float, float] | None,
        Option(metavar="LOW HIGH", help="The outcome's range, to add worst-case bounds."),
    ] = None
    contrast: Annotated[str | None, Option(help="A column of arms, to bound their difference.")] = (
        None
    )

    @property
    def expressions(self) -> list[str | None]:
        """The names, expressions and formulas in these options, which may refer to columns."""
        return [self.target, self.contrast, *(self.outcome or ()), *(self.by or ())]


@dataclass(frozen=True)
class ReadingFlags:
    """How a file is to be read."""

    missing_code: Annotated[
        list[str] | None, Option(help="CODE or COLUMN=CODE that means no value. Repeat for more.")
    ] = None
    not_applicable: Annotated[
        list[str] | None,
        Option(help="The outcome's CODE, or COLUMN=CODE, whose rows leave the population."),
    ] = None
    status: Annotated[
        list[str] | None,
        Option(help="CODE=STATUS for your own dispositions, such as dead=ineligible. Repeat it."),
    ] = None
    encoding: Annotated[
        str | None, Option(help="The file's encoding, if it is detected wrongly.")
    ] = None
    separator: Annotated[
        str | None, Option(help="The file's separator, if it is detected wrongly.")
    ] = None
    decimal: Annotated[str | None, Option(help="The file's decimal mark, '.' or ','.")] = None
    sheet: Annotated[str | None, Option(help="The name or number of a workbook's sheet.")] = None


def expand_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Return `command` as Typer takes it, with each group replaced by the options in that group.

    The new function gathers the options into their groups again. While it runs `command`, no
    input file can be overwritten.
    """
    groups: dict[str, Callable[..., object]] = {}
    flat_parameters: list[inspect.Parameter] = []
    for name, parameter in inspect.signature(command).parameters.items():
        if isinstance(parameter.annotation, type) and dataclasses.is_dataclass(
            parameter.annotation
        ):
            groups[name] = parameter.annotation
            flat_parameters += inspect.signature(groups[name]).parameters.values()
        else:
            flat_parameters.append(parameter)
    common_parameters = inspect.signature(CommonFlags).parameters
    flat_parameters += common_parameters.values()

    @wraps(command)
    def run(**values: object) -> None:
        from bayes_mnar.files.atomic import protect_inputs

        for name in common_parameters:
            del values[name]
        input_paths = _list_input_paths(values)
        grouped = {}
        for name, group in groups.items():
            members = {field: values.pop(field) for field in inspect.signature(group).parameters}
            grouped[name] = group(**members)
        with protect_inputs(input_paths):
            command(**grouped, **values)

    # Typer reads the signature and the annotations.
    run.__signature__ = inspect.Signature(  # type: ignore[attr-defined]
        [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in flat_parameters]
    )
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in flat_parameters}
    return run


def _list_input_paths(values: Mapping[str, object]) -> list[Path]:
    """Return the paths among a command's arguments that it reads, and must not replace."""
    paths = []
    for name, value in values.items():
        if name in _OUTPUT_PARAMETERS:
            continue
        if name == "model" and isinstance(value, str) and value:  # This path is declared as text.
            paths.append(Path(value))
        items = value if isinstance(value, list | tuple) else [value]
        paths += [item for item in items if isinstance(item, Path)]
    return paths
