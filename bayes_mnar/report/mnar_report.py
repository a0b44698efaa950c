"""The technical report of a test for MNAR: its verdict, its checks and the corrected estimates."""

from collections.abc import Mapping, Sequence
from functools import partial

from bayes_mnar.analysis.estimates.estimate import Estimates, compute_estimates
from bayes_mnar.analysis.hypothesis.mnar_test import MnarTest
from bayes_mnar.analysis.hypothesis.several_outcomes import JointTest
from bayes_mnar.analysis.wave_information import has_looks
from bayes_mnar.display import Result
from bayes_mnar.errors import FitError, MnarError
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.names import remove_backticks
from bayes_mnar.report.page import Page, Section, join_names
from bayes_mnar.report.sections import (
    MAX_OUTCOMES_SHOWN,
    add_estimates_table,
    add_interim_tests,
    build_assumptions_section,
    build_diagnostics_section,
    build_prediction_section,
    build_record_section,
    build_selection_section,
)


def build_test_page(result: MnarTest | JointTest, estimates: Sequence[Result] = ()) -> Page:
    """Build the page with the verdict, the estimates, and the sensitivity to unanswered contacts.

    `estimates` may hold results of `estimate` and `bounds`. Without any, the page has the means
    and the plan's target.
    """
    follow_up = result.follow_up
    plan = result.follow_up.plan
    single_tests = _select_single_tests(result)
    sections = [
        _build_test_section(result, single_tests),
        Section("The follow-up").add_table(follow_up.to_frame()),
    ]
    if has_looks(follow_up):
        sections.append(add_interim_tests(Section("The waves"), result))
    if any(test.follow_up.unanswered for test in single_tests.values()):
        sections.append(_build_tipping_section(single_tests))
    # The figures of stage one are in the plan's own report, if there is a plan.
    if plan is not None:
        sections.append(build_selection_section(plan, with_figures=False))
        sections.append(build_prediction_section(plan))
    sections.append(build_diagnostics_section(follow_up.studies, with_figures=plan is None))
    if isinstance(result, MnarTest):
        # The first two columns hold the estimate and its standard error.
        lam = result.to_frame().loc["lam"].iloc[:, :2].rename(remove_backticks)
        sections.append(Section("The covariates' effects on being missing").add_table(lam))
    sections += [
        build_assumptions_section(follow_up.studies),
        build_record_section(follow_up.studies, plan),
        _build_estimates_section(result, estimates),
    ]

    columns = dict.fromkeys(study.column for study in follow_up.studies)
    verb = "Are" if len(columns) > 1 else "Is"
    title = f"{verb} {join_names(columns, max_names=4)} missing not at random?"
    summary = Section("Summary").add_table(result.brief().rename(remove_backticks))
    summary.add_text(result.conclusion())
    return Page(title, _state_answer(result), summary, result.notes, sections)


def _state_answer(result: MnarTest | JointTest) -> str:
    """Give the verdict in one sentence, with the p-value and what it allows for."""
    evidence = result.evidence.pvalue_text
    if result.evidence.multiplicity_text:
        evidence += f", allowing for {result.evidence.multiplicity_text}"
    answer = f"{result.headline.capitalize()} ({evidence})."
    return f"Provisional: {answer}" if result.follow_up.pending.any() else answer


def _select_single_tests(result: MnarTest | JointTest) -> dict[str, MnarTest]:
    """Return by outcome the tests that get figures: of several, those of the least p-values."""
    if not isinstance(result, JointTest):
        return {result.follow_up.outcomes[0]: result}
    pvalues = result.evidence.by_outcome.loc[list(result.effects), "pvalue"].sort_values()
    tests = {outcome: result.of(outcome) for outcome in pvalues.index[:MAX_OUTCOMES_SHOWN]}
    return {outcome: test for outcome, test in tests.items() if isinstance(test, MnarTest)}


def _build_test_section(
    result: MnarTest | JointTest, single_tests: Mapping[str, MnarTest]
) -> Section:
    """Give the test statistics, and plot the recovered outcomes beside the respondents'."""
    section = Section("The test")
    if isinstance(result, MnarTest):
        text = f"{result.test.title}: statistic {result.statistic:.4g} on {result.df} df"
        if has_looks(result.follow_up):
            text += " at the latest wave"
        section.add_text(f"{text}.")
    else:
        table = result.to_frame()[["psi", "psi_se", "statistic", "df", "recovered"]]
        section.add_table(table.rename(columns={"psi_se": "se"}))
    section.add_text(
        f"psi is the effect of the outcome on being missing, on the "
        f"{result.follow_up.study.model.link} scale. It is 0 if the outcome is missing at random."
    )
    for outcome, test in single_tests.items():
        caption = f"If {outcome} is missing at random, the two distributions are similar."
        section.add_figure(partial(test.plot, kind="outcomes"), caption, height=3)
    return section


def _build_tipping_section(single_tests: Mapping[str, MnarTest]) -> Section:
    """Show how far answering must depend on each outcome to change its test's verdict."""
    text = (
        "The test assumes that answering the follow-up does not depend on the outcome. Delta "
        "measures such dependence: it is the slope of the log probability of answering."
    )
    if len(single_tests) > 1:
        text += " Each outcome is tested alone here."
    section = Section("Those who did not answer").add_text(text)
    for outcome, test in single_tests.items():
        try:
            tipping = test.tipping_point()
        except FitError as error:
            section.add_text(f"The tipping point of {outcome} could not be computed. {error}")
            continue
        section.add_text(" ".join([f"{outcome}: {tipping.conclusion()}", *tipping.notes]))
        section.add_figure(tipping.plot, f"The p-value of {outcome} under each delta.", height=3)
    return section


def _build_estimates_section(test: MnarTest | JointTest, results: Sequence[Result]) -> Section:
    """Show these estimates and bounds, or else the default ones, with the notes that are new."""
    section = Section("Corrected estimates")
    try:
        results = results or _make_default_estimates(test.follow_up)
    except MnarError as error:
        return section.add_text(f"There is no estimate. {error}")
    for result in results:
        section.add_text(f"{result.title}. {result.conclusion()}")
        if isinstance(result, Estimates):
            add_estimates_table(section, result.table, "", "estimates")
        else:
            section.add_table(result.to_frame(), name="bounds")
    new_notes = [note for result in results for note in result.notes if note not in test.notes]
    if new_notes:
        section.add_list(list(dict.fromkeys(new_notes)))
    return section


def _make_default_estimates(follow_up: FollowUp) -> list[Estimates]:
    """Estimate the means, and the plan's target if it has one."""
    # The planned estimates include the means if there is no target, or several outcomes.
    if follow_up.target and not follow_up.has_several_outcomes:
        return [
            compute_estimates(follow_up, planned=False),
            compute_estimates(follow_up, planned=True),
        ]
    return [compute_estimates(follow_up, planned=True)]
