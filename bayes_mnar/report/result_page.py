"""The report of a test."""

from bayes_mnar.errors import FitError
from bayes_mnar.followup.verdict import MnarTest
from bayes_mnar.report import common
from bayes_mnar.report.page import Page, Section


def result_page(result: MnarTest) -> Page:
    """The verdict, the estimates, and what those who did not answer could change."""
    follow_up, plan = result.follow_up, result.plan
    study = follow_up.study
    estimates = Section("Estimates").text(
        f"{result.title}. psi is the effect of the outcome on the chance of being missing, on the "
        f"{study.model.link} scale; it is 0 if the outcomes are missing at random. lam is the "
        "effect of the covariates."
    )
    estimates.table(result.to_frame())
    estimates.figure(result.plot, "Under MAR, the two groups have like residuals.")
    sections = [estimates, Section("The follow-up").table(follow_up.to_frame())]
    if follow_up.unanswered:
        sections.append(_tipping(result))
    if plan is not None:
        sections += [common.whom(plan), common.predicted(plan)]
    return Page(
        f"Is {study.model.outcome} missing not at random?",
        f"{result.headline.capitalize()} (p = {result.pvalue:.3g}).",
        result.conclusion(),
        result.notes,
        [*sections, common.diagnostics(study), *common.assumptions(study, plan)],
    )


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
