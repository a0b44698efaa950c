"""The sections that several of the reports have."""

from collections.abc import Sequence
from functools import partial

import pandas as pd

from bayes_mnar.analysis.estimates.rows import BIAS
from bayes_mnar.analysis.hypothesis.mnar_test import Verdict
from bayes_mnar.checks.model_checks import StudyChecks, checked
from bayes_mnar.data.residuals import DEPENDS_ON_FAMILY
from bayes_mnar.data.study import Study
from bayes_mnar.fieldwork.plan import Plan
from bayes_mnar.model.formula import source
from bayes_mnar.names import remove_backticks
from bayes_mnar.report.page import Section, cell, joined

MOST_SHOWN = 6
"""No more outcomes than this get a figure of their own, or a row on the first screen."""


def whom(plan: Plan) -> Section:
    """The region, or who a graded plan favours."""
    section = Section("Who is favoured" if plan.chances_vary else "The region")
    support = plan.recovery.support
    if plan.chances_vary:
        section.text("Each missing unit had its own chance of selection, set by its covariates.")
    else:
        section.text(f"The contacts are a random sample of the missing units here: {support}.")
    section.table(plan.to_frame())
    table = plan.favoured()
    ranked = list(table.index.unique(0))
    if ranked:
        section.figure(plan.plot, "The contacts among the missing units and the respondents.")
        if len(ranked) > 1 and (plan.chances_vary or len(support.sides) > 1):
            draw = partial(plan.plot, x=ranked[0], y=ranked[1])
            section.figure(draw, "Each missing unit's chance of contact.")
        section.table(table.loc[ranked[:3]].round({"probability": 2}))
    return section


def predicted(plan: Plan) -> Section:
    """What a stored plan remembers of its design."""
    section, expected = Section("Power, as predicted when planning"), plan.expected
    if "power" not in expected:
        return section.text("The plan was drawn without a prediction of power for this study.")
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
        section.text("These figures were predicted before the first wave.")
    # Plans of format version 1 hold the design's title alone, which ends with its rule.
    words = expected.get("in_words") or f"{expected['design'].partition(': ')[0]}."
    return section.text(words).table(table)


def looks(result: Verdict, section: Section) -> Section:
    """The test after each wave, added to a section."""
    table = result.looks
    shown = table[["contacts", "recovered"]].assign(
        **{
            "largest statistic": table["z"].round(2),
            "boundary": table["boundary"].round(2),
            "crossed": table["crossed"],
            "planned": table["planned"],
        }
    )
    section.text(
        "The test was made after each wave. It rejects missing at random once a statistic crosses "
        f"the boundary, which is set to allow for those looks. {result.evidence.progress()}"
    )
    section.table(table, "The test after each wave. Counts are cumulative.", "looks", shown)
    return section.figure(result.evidence.plot, "The evidence after each wave, and the boundary.")


def diagnostics(studies: Sequence[Study]) -> Section:
    """The guards, with their plots."""
    section, checks = Section("Diagnostics"), tuple(map(checked, studies))
    if len(checks) > 1:
        section.text(
            "A small p-value means that an outcome's missingness model does not fit the "
            "covariates, so that the test can raise a false alarm."
        ).table(StudyChecks(checks, ()).to_frame().rename_axis("outcome"))
    else:
        section.text(
            "The first row asks whether the missingness model describes who is missing; if not, "
            "the test can raise a false alarm. The others ask whether the respondents' outcomes "
            f"fit the {studies[0].model.family} family. {DEPENDS_ON_FAMILY}"
        ).table(checks[0].brief())
    worst = min(checks, key=lambda check: check.fit.pvalue)
    if (model := worst.study.model).covariates:
        caption = f"The missing rate of {model.outcome}, along the covariate that is fitted worst."
        section.figure(worst.plot, caption)
    for check in checks[:MOST_SHOWN]:
        model = check.study.model
        caption = f"If the {model.family} family fits {model.outcome}, the dots follow the line."
        section.figure(check.plot_residuals, caption, height=3)
    return section


def assumptions(studies: Sequence[Study], plan: Plan | None) -> list[Section]:
    """What must hold, and the record from which the work can be repeated."""
    models, alike = [study.model for study in studies], dict[str, list[str]]()
    for model in models:
        terms = [source(term) for term in model.mechanism_terms if not model.holds_outcome(term)]
        in_w = ", ".join("an intercept" if term == "1" else term for term in terms)
        alike.setdefault(f"{model.link} model in: {in_w}", []).append(model.outcome)
    survey = models[0].survey
    stated = [
        *(
            f"Under missing at random, the chance of lacking {joined(names, 'or')} follows a {w}."
            for w, names in alike.items()
        ),
        "The test looks for dependence on: "
        f"{', '.join(term for study in studies for term in study.terms.names['psi'])}.",
        "Units are independent of each other: there are no clusters and no survey weights."
        if survey is None
        else f"The sample has {survey_in_words(studies[0])}. Different clusters are independent.",
        "A recovered outcome is the value that would have been given at first, measured alike.",
        "Only the selected units are followed up, and whether they answer does not depend on "
        "their outcome, given the covariates.",
        "For the predicted power and standard error only: "
        + "; ".join(f"{model.formula} follows the {model.family} family" for model in models)
        + ".",
    ]
    record = [
        f"Model: {m.description}; missingness: {m.missingness}; link: {m.link}" for m in models
    ]
    if plan is not None:
        priors = "; ".join(f"{name}: {prior}" for name, prior in plan.priors.items())
        record += [
            f"Priors: {priors or 'none stated'}. Any others are the defaults.",
            f"Plan drawn {plan.created} with seed {plan.seed} and {plan.expected['budget']}",
            "Versions: " + ", ".join(f"{name} {number}" for name, number in plan.versions.items()),
        ]
    return [Section("Assumptions").items(stated), Section("Record").items(record)]


def survey_in_words(study: Study) -> str:
    """The parts of a study's survey design, with their columns."""
    words = {
        "weights": "sampling weights",
        "strata": "strata",
        "cluster": "clusters",
        "fpc": "a finite population correction",
    }
    columns = {word: getattr(study.model.survey, part, None) for part, word in words.items()}
    return joined(
        f"{word} ({given if isinstance(given, str) else ', '.join(given)})"
        for word, given in columns.items()
        if given
    )


def estimates_table(section: Section, table: pd.DataFrame, caption: str, name: str) -> Section:
    """Rows of `estimate` with each interval beside its figure, which keeps them within a page."""

    def beside(*columns: str) -> list[str]:
        rows = table[list(columns)].map(cell).to_numpy()
        return [
            f"{mid} ({low}\u00a0to\u00a0{high})" if low != "-" else mid for mid, low, high in rows
        ]

    shown = pd.DataFrame(
        {
            "respondents alone": table["respondents"],
            "under missing at random": table["mar"],
            "corrected (interval)": beside("estimate", "low", "high"),
            "bias (interval)": beside("bias", "bias_low", "bias_high"),
        }
    ).join(table.filter(["pvalue"]).rename(columns={"pvalue": "p"}))
    values = table.filter(["estimate", "se", "low", "high", "respondents", "mar", "pvalue", *BIAS])
    return section.table(values, caption, name, shown.rename(remove_backticks))
