"""The sections that both reports have."""

from functools import partial

import pandas as pd

from bayes_mnar.data.study import Study
from bayes_mnar.followup.guards import checked
from bayes_mnar.followup.plan import Plan
from bayes_mnar.inference.residuals import DEPENDS_ON_FAMILY
from bayes_mnar.model.formula import source
from bayes_mnar.report.page import Section


def whom(plan: Plan) -> Section:
    """The region, or who a graded plan favours."""
    section = Section("The region" if plan.region is not None else "Who is favoured")
    if plan.region is None:
        section.text("Each missing unit had its own chance of selection, set by its covariates.")
    else:
        section.text(f"The contacts are a random sample of the missing units here: {plan.region}.")
    section.table(plan.to_frame())
    table = plan.favoured()
    ranked = list(table.index.unique(0))
    if ranked:
        section.figure(plan.plot, "The contacts among the missing units and the respondents.")
        if len(ranked) > 1 and (plan.region is None or len(plan.region.sides) > 1):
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
    return section.text(expected.get("in_words", str(expected["design"]))).table(table)


def diagnostics(study: Study) -> Section:
    """The guards, with their plots."""
    check = checked(study)
    section = Section("Diagnostics").text(
        "The first row asks whether the missingness model describes who is missing; if not, the "
        "test can raise a false alarm. The others ask whether the respondents' outcomes fit the "
        f"{study.model.family} family. {DEPENDS_ON_FAMILY}"
    )
    section.table(check.brief())
    if study.model.covariates:
        section.figure(check.plot, "The missing rate along the covariate where it is fitted worst.")
    return section.figure(check.plot_residuals, "If the family fits, these lie along the line.")


def assumptions(study: Study, plan: Plan | None) -> list[Section]:
    """What must hold, and the record from which the work can be repeated."""
    model = study.model
    in_w = [source(term) for term in model.mechanism_terms if not model.holds_outcome(term)]
    in_w = ["an intercept" if term == "1" else term for term in in_w]
    stated = [
        f"If the outcomes are missing at random, the chance of being missing follows a "
        f"{model.link} model in: {', '.join(in_w)}.",
        f"The test looks for dependence on: {', '.join(study.terms.names['psi'])}.",
        "Units are independent of each other: there are no clusters and no survey weights."
        if model.survey is None
        else f"The sample was drawn as {model.survey!r} says. Different clusters are independent.",
        "A recovered outcome is the value that would have been given at first, measured alike.",
        "Only the selected units are followed up, and whether they answer does not depend on "
        "their outcome, given the covariates.",
        f"For the predicted power and standard error only: {model.formula} follows the "
        f"{model.family} family.",
    ]
    record = [f"Model: {model.description}; missingness: {model.missingness}; link: {model.link}"]
    if plan is not None:
        priors = "; ".join(f"{name}: {prior}" for name, prior in plan.priors.items())
        record += [
            f"Priors: {priors or 'none stated'}. Any others are the defaults.",
            f"Plan drawn {plan.created} with seed {plan.seed} and {plan.expected['budget']}",
            "Versions: " + ", ".join(f"{name} {number}" for name, number in plan.versions.items()),
        ]
    return [Section("Assumptions").items(stated), Section("Record").items(record)]
