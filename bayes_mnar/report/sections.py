"""The sections and tables that more than one kind of report has."""

from collections.abc import Iterable, Sequence
from functools import partial

import pandas as pd

from bayes_mnar.analysis.estimates.rows import BIAS_COLUMNS
from bayes_mnar.analysis.hypothesis.study_verdict import Verdict
from bayes_mnar.checks.model_checks import StudyChecks, check_study
from bayes_mnar.data.residuals import DEPENDS_ON_FAMILY
from bayes_mnar.data.study import Study
from bayes_mnar.fieldwork.plan import Plan
from bayes_mnar.model.formula import format_term
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.model.survey import Survey
from bayes_mnar.names import remove_backticks
from bayes_mnar.notes import Kind, Note, as_note, drop_notes
from bayes_mnar.report.page import Section, format_cell, format_estimate_cell, join_names

MAX_OUTCOMES_SHOWN = 6
"""No more outcomes than this get a figure or a panel of their own."""
MAX_COVARIATES_SHOWN = 3
"""A table of selection probabilities has no more covariates than this."""


def select_main_notes(notes: Iterable[str]) -> list[Note]:
    """Return the notes that the command line shows after it has written a funder's report.

    Those that concern only the design's efficiency are left out. Warnings about unsuccessful
    contacts become plain notes, since the report states that limitation itself.
    """
    selected = map(as_note, drop_notes(notes, Kind.CHOICE, Kind.FAMILY))
    return [Note(note, note.kind) if note.kind == Kind.ANSWERING else note for note in selected]


def build_selection_section(plan: Plan, *, with_figures: bool) -> Section:
    """Describe a plan's region, or the selection probabilities of a graded design."""
    region = plan.recovery.support
    if plan.chances_vary:
        section = Section("Selection probabilities").add_text(
            "Each missing unit had its own selection probability, which depends on its covariates."
        )
    else:
        section = Section("The region").add_text(
            f"The contacts are a random sample of the missing units here: {region}."
        )
    section.add_table(plan.to_frame())

    favoured = plan.favoured()
    ranked = list(favoured.index.unique(0))
    if not ranked:
        return section
    if with_figures:
        covariates = [name for name in ranked if name not in plan.study.sample.paradata_names]
        _add_selection_figures(section, plan, covariates)
    return section.add_table(favoured.loc[ranked[:MAX_COVARIATES_SHOWN]].round({"probability": 2}))


def _add_selection_figures(section: Section, plan: Plan, covariates: Sequence[str]) -> None:
    """Plot the contacts along the first one or two of the `covariates`."""
    if covariates:
        section.add_figure(plan.plot, "The contacts among the missing units and the respondents.")
    if len(covariates) > 1 and (plan.chances_vary or len(plan.recovery.support.sides) > 1):
        plot_first_two = partial(plan.plot, x=covariates[0], y=covariates[1])
        section.add_figure(plot_first_two, "Each missing unit's selection probability.")


def build_prediction_section(plan: Plan) -> Section:
    """Show the predicted power that a plan has stored, which does not need its design."""
    section = Section("Power, as predicted when planning")
    expected = plan.expected
    if "power" not in expected:
        return section.add_text("The plan was drawn without a prediction of power for this study.")
    low, high = expected["power_interval"]
    table = pd.DataFrame(
        {
            "power": [expected["power"], expected["random_power"]],
            "5%": [low, None],
            "95%": [high, None],
        },
        index=["this plan", "random recovery"],
    )
    if len(plan.waves) > 1:
        section.add_text("These figures were predicted before the first wave.")
    # Plans of format version 1 hold the design's title alone, which ends with its rule.
    description = expected.get("in_words") or f"{expected['design'].partition(': ')[0]}."
    return section.add_text(description).add_table(table)


def add_interim_tests(section: Section, result: Verdict) -> Section:
    """Add the test after each wave and its stopping boundary, and return the section."""
    table = result.looks
    shown = table[["contacts", "recovered"]].copy()
    shown["largest statistic"] = table["z"].round(2)
    shown["boundary"] = table["boundary"].round(2)
    shown["crossed"] = table["crossed"]
    shown["planned"] = table["planned"]
    section.add_text(
        "The test was repeated after each wave. It rejects missing at random once a statistic "
        "crosses the boundary, which allows for these interim analyses. "
        f"{result.evidence.describe_progress()}"
    )
    section.add_table(table, "The test after each wave. Counts are cumulative.", "looks", shown)
    caption = "The evidence after each wave, and the boundary."
    return section.add_figure(result.evidence.plot, caption)


def build_diagnostics_section(studies: Sequence[Study], *, with_figures: bool) -> Section:
    """Run each outcome's model checks, and show them with or without their plots."""
    section = Section("Diagnostics")
    checks = tuple(map(check_study, studies))
    if len(checks) > 1:
        section.add_text(
            "A small p-value means that an outcome's missingness model does not fit the "
            "covariates, so the test may reject falsely."
        )
        section.add_table(StudyChecks(checks, ()).to_frame().rename_axis("outcome"))
    else:
        section.add_text(
            "The first row checks the fit of the missingness model. If it does not fit, the test "
            "may reject falsely. The other rows check whether the respondents' outcomes "
            f"fit the {studies[0].model.family} family. {DEPENDS_ON_FAMILY}"
        )
        section.add_table(checks[0].brief())
    if not with_figures:
        return section

    worst_check = min(checks, key=lambda check: check.fit.pvalue)
    model = worst_check.study.model
    if model.covariates:
        caption = f"The missing rate of {model.outcome}, along the covariate that is fitted worst."
        section.add_figure(worst_check.plot, caption)
    for check in checks[:MAX_OUTCOMES_SHOWN]:
        model = check.study.model
        caption = f"If the {model.family} family fits {model.outcome}, the dots follow the line."
        section.add_figure(check.plot_residuals, caption, height=3)
    return section


def build_assumptions_section(studies: Sequence[Study]) -> Section:
    """List what must hold for the test, and for the predicted power."""
    models = [study.model for study in studies]
    outcomes_by_mechanism: dict[str, list[str]] = {}
    for model in models:
        outcomes_by_mechanism.setdefault(_describe_mar_model(model), []).append(model.outcome)
    lines = [
        f"Under missing at random, the probability that {join_names(outcomes, 'or')} is missing "
        f"follows a {mechanism}."
        for mechanism, outcomes in outcomes_by_mechanism.items()
    ]

    psi_terms = [term for study in studies for term in study.terms.names["psi"]]
    lines.append(f"The test looks for dependence on: {', '.join(psi_terms)}.")
    survey = models[0].survey
    if survey is None:
        lines.append(
            "Units are independent of each other: there are no clusters and no survey weights."
        )
    else:
        lines.append(
            f"The sample has {describe_survey(survey)}. Different clusters are independent."
        )
    families = "; ".join(f"{model.formula} follows the {model.family} family" for model in models)
    lines += [
        "A recovered outcome is the value that would have been given at first, and is measured in "
        "the same way.",
        "Only the selected units are followed up, and whether they answer does not depend on "
        "their outcome, given the covariates.",
        f"For the predicted power and standard error only: {families}.",
    ]
    return Section("Assumptions").add_list(lines)


def build_tracing_assumptions_section(study: Study) -> Section:
    """List what must hold for the risks and the test of a tracing study."""
    survey = study.model.survey
    independence = "Patients are independent of each other."
    if survey is not None:
        independence = f"The cohort has {describe_survey(survey)}. Clusters are independent."
    lines = [
        "Tracing gives the time and the event as they would have been recorded in care.",
        "Whether a patient is found does not depend on the outcome, given the covariates, the last "
        "visit and any paradata.",
        "The planned end of follow-up does not depend on the outcome.",
        independence,
        "For the test only: the covariates have proportional hazards.",
        "For the predicted precision and power only: the hazard is constant within intervals of "
        "time, and loss multiplies it by one ratio.",
    ]
    return Section("Assumptions").add_list(lines)


def _describe_mar_model(model: SelectionModel) -> str:
    """Name the link and the covariate terms of a missingness model."""
    terms = [format_term(term) for term in model.mechanism_terms if not model.holds_outcome(term)]
    listed = ", ".join("an intercept" if term == "1" else term for term in terms)
    return f"{model.link} model in: {listed}"


def build_record_section(studies: Sequence[Study], plan: Plan | None) -> Section:
    """List the models, and any plan's priors, seed and versions, with which to repeat the work."""
    lines = [
        f"Model: {model.description}; missingness: {model.missingness}; link: {model.link}"
        for model in (study.model for study in studies)
    ]
    if plan is not None and plan.model.survival is not None:
        lines = [f"Model: {plan.model.description}"]
    if plan is not None:
        priors = "; ".join(f"{name}: {prior}" for name, prior in plan.priors.items())
        versions = ", ".join(f"{name} {version}" for name, version in plan.versions.items())
        lines += [
            f"Priors: {priors or 'none stated'}. Any others are the defaults.",
            f"Plan drawn {plan.created} with seed {plan.seed} and {plan.expected['budget']}",
            f"Versions: {versions}",
        ]
    return Section("Record").add_list(lines)


def get_survey_features(survey: Survey) -> dict[str, str | Sequence[str]]:
    """Return the columns of each feature that a survey's design has, by the feature's name."""
    columns_by_feature = {
        "sampling weights": survey.weights,
        "strata": survey.strata,
        "clusters": survey.cluster,
        "a finite population correction": survey.fpc,
    }
    return {feature: columns for feature, columns in columns_by_feature.items() if columns}


def describe_survey(survey: Survey) -> str:
    """List the features of a survey's design, each with its columns."""
    return join_names(
        f"{feature} ({columns if isinstance(columns, str) else ', '.join(columns)})"
        for feature, columns in get_survey_features(survey).items()
    )


def add_estimates_table(section: Section, table: pd.DataFrame, caption: str, name: str) -> None:
    """Add rows of `estimate`. Each interval shares its figure's cell, so that they fit a page."""

    def format_with_intervals(*columns: str) -> list[str]:
        texts = table[list(columns)].map(format_cell).to_numpy()
        return [format_estimate_cell(value, low, high) for value, low, high in texts]

    shown = pd.DataFrame(
        {
            "respondents alone": table["respondents"],
            "under missing at random": table["mar"],
            "corrected (interval)": format_with_intervals("estimate", "low", "high"),
            "bias (interval)": format_with_intervals("bias", "bias_low", "bias_high"),
        }
    )
    pvalues = table.filter(["pvalue"]).rename(columns={"pvalue": "p"})  # Not every table has any.
    shown = shown.join(pvalues).rename(remove_backticks)
    values = table.filter(
        ["estimate", "se", "low", "high", "respondents", "mar", "pvalue", *BIAS_COLUMNS]
    )
    section.add_table(values, caption, name, shown)
