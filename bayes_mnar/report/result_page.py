"""The report of a test."""

from bayes_mnar.errors import FitError, MnarError
from bayes_mnar.estimation.estimates import estimates_of
from bayes_mnar.estimation.phases import Phases
from bayes_mnar.followup.verdict import MnarTest
from bayes_mnar.report import common
from bayes_mnar.report.page import Page, Section


def result_page(result: MnarTest) -> Page:
    """The verdict, the estimates, and what those who did not answer could change."""
    follow_up, plan = result.follow_up, result.plan
    study = follow_up.study
    test = Section("The test").text(
        f"{result.title}. psi is the effect of the outcome on being missing, on the "
        f"{study.model.link} scale. It is 0 if the outcomes are missing at random."
    )
    test.table(result.brief())
    test.figure(result.plot, "If the outcomes are missing at random, the two groups look alike.")
    sections = [test, Section("The follow-up").table(follow_up.to_frame())]
    details = Section("The covariates' effects on being missing").table(
        result.to_frame().loc["lam"].iloc[:, :2]
    )
    if follow_up.unanswered:
        sections.append(_tipping(result))
    if plan is not None:
        sections += [common.whom(plan), common.predicted(plan)]
    return Page(
        f"Is {study.model.outcome} missing not at random?",
        f"{result.headline.capitalize()} (p = {result.pvalue:.3g}).",
        result.conclusion(),
        result.notes,
        [
            *sections,
            common.diagnostics(study),
            details,
            *common.assumptions(study, plan),
            _corrected(result),
        ],
    )


def _corrected(result: MnarTest) -> Section:
    section, follow_up = Section("Corrected estimates"), result.follow_up
    target = result.plan.expected.get("formula") if result.plan else None
    try:
        phases = Phases.of(follow_up, None)
        found = [estimates_of(phases, formula) for formula in dict.fromkeys([None, target])]
    except MnarError as error:
        return section.text(f"There is no estimate. {error}")
    for estimates in found:
        section.text(f"{estimates.title}. {estimates.conclusion()}").table(estimates.to_frame())
    notes = [note for estimates in found for note in estimates.notes if note not in result.notes]
    if notes:
        section.items(list(dict.fromkeys(notes)))
    return section


def _tipping(result: MnarTest) -> Section:
    section = Section("Those who did not answer")
    try:
        tipping = result.tipping_point()
    except FitError as error:
        return section.text(f"The tipping point could not be computed. {error}")
    section.text(
        "The test assumes that answering the follow-up does not depend on the outcome. Delta "
        f"measures such dependence. {tipping.conclusion()}"
    )
    return section.figure(tipping.plot, "The p-value under each delta.")
