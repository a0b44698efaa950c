"""The report of a plan and the report of a test."""

import os
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from bayes_mnar.analysis.estimate.estimates import estimates_of
from bayes_mnar.analysis.phases import Phases
from bayes_mnar.analysis.test.verdict import MnarTest
from bayes_mnar.bayes import Posterior
from bayes_mnar.design import Design
from bayes_mnar.design.designer import Designer, local_objective
from bayes_mnar.design.problem import Problem
from bayes_mnar.display import Result
from bayes_mnar.errors import FitError, MnarError, MnarWarning
from bayes_mnar.fieldwork.plan import Plan
from bayes_mnar.files import atomic
from bayes_mnar.planning.budget_search import curve_of_rule
from bayes_mnar.planning.comparison import compared
from bayes_mnar.plots.designs import plot_budget
from bayes_mnar.report.page import (
    GENERATOR,
    Page,
    Section,
    assumptions,
    diagnostics,
    predicted,
    whom,
)


def plan_page(plan: Plan, posterior: Posterior | None) -> Page:
    """A plan that still has its design also gets the budget curve and the comparison."""
    sections, design = [whom(plan)], plan.design
    if design is None or "power" not in plan.expected or not design.noncentrality > 0:
        sections.append(predicted(plan))
    else:
        sections += [_budget(plan, design), _comparison(design)]
    checks = diagnostics(plan.study)
    if posterior is not None:
        checks.text("The samplers behind the design:").table(
            posterior.diagnostics.dropna(axis=1, how="all")
        )
    missing = int(plan.study.missing.sum())
    return Page(
        f"Follow-up plan for {plan.model.outcome}",
        f"Follow up {plan.n_recover:,} of the {missing:,} units whose outcome is missing.",
        plan.conclusion(),
        plan.notes,
        [*sections, checks, *assumptions(plan.study, plan)],
    )


def _budget(plan: Plan, design: Design) -> Section:
    section = Section("Power against budget").text(
        "Power is the chance that the test detects missingness that is not at random. It is "
        f"{plan.expected['power']:.2f} for this plan"
        + (", on average over what the prior allows." if len(design.problem) > 1 else ".")
        + " The curve keeps this plan's rule, so a design made for another budget may do better."
    )
    if design.budget.money is not None:
        section.text("The curves count contacts, whatever they cost.")
    curve = curve_of_rule(design, plan.n_recover)
    draw = partial(plot_budget, curve, [(plan.n_recover, plan.expected["power"])], None)
    return section.figure(draw, "Expected power at each budget. The dot is this plan.")


def _comparison(design: Design) -> Section:
    problem, rules = design.problem, {"this plan": design.rule}
    draws = problem.groups[0]
    if (
        len(draws) > 1
        and not problem.others
        and (objective := local_objective(draws, design.risk.objective))
    ):
        alone = Problem.of(draws.mean(), None, design.request)
        local = Designer(alone, objective, design.shape, covariates=design.rule.covariates)
        rules["local, at the mean"] = local.best()
    comparison = compared(problem, rules, efficiency=False)
    section = Section("Robust against local and random").text(
        "A robust design is best on average over the parameters that are plausible. A local "
        "design takes one guess for the truth. The power lies between its 5% and 95% points for "
        "nine in ten of those parameters, and 'beats random' is the share for which the design "
        "has more power than random recovery. 'Saved' is how many more follow-ups random recovery "
        f"needs for the same power. 'se' is the standard error of {design.target}, which is "
        "infinite if some missing units have no chance."
    )
    table = comparison.table
    if not any(rule.support.sides for rule in rules.values()):
        table = table.drop(columns="rule")
    section.table(table.round(dict.fromkeys(table.columns.drop("se"), 3) | {"saved": 0}))
    section.text(f"Details: {design.title}. {design.details()}")
    return section.figure(comparison.plot, "The gain over random recovery, draw by draw.")


def result_page(result: MnarTest, asked: Sequence[Result] = ()) -> Page:
    """The verdict, the estimates, and what those who did not answer could change.

    The estimates are those `asked` for, or else the mean and the plan's target.
    """
    follow_up, plan = result.follow_up, result.plan
    study = follow_up.study
    test = Section("The test").text(
        f"{result.title}. psi is the effect of the outcome on being missing, on the "
        f"{study.model.link} scale. It is 0 if the outcomes are missing at random."
    )
    test.table(result.brief())
    test.figure(
        partial(result.plot, kind="outcomes"),
        "If the outcomes are missing at random, the two groups look alike.",
    )
    sections = [test, Section("The follow-up").table(follow_up.to_frame())]
    details = Section("The covariates' effects on being missing").table(
        result.to_frame().loc["lam"].iloc[:, :2]
    )
    if follow_up.unanswered:
        sections.append(_tipping(result))
    if plan is not None:
        sections += [whom(plan), predicted(plan)]
    return Page(
        f"Is {study.model.outcome} missing not at random?",
        f"{result.headline.capitalize()} (p = {result.pvalue:.3g}).",
        result.conclusion(),
        result.notes,
        [
            *sections,
            diagnostics(study),
            details,
            *assumptions(study, plan),
            _corrected(result, asked),
        ],
    )


def _corrected(result: MnarTest, asked: Sequence[Result]) -> Section:
    section, phases = Section("Corrected estimates"), Phases.of(result.follow_up, None)
    formulas = dict.fromkeys([None, result.follow_up.target])
    try:
        found = asked or [estimates_of(phases, formula) for formula in formulas]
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


def write_report(
    subject: Plan | MnarTest,
    path: str | os.PathLike[str],
    *,
    posterior: Posterior | None = None,
    overwrite: bool = False,
) -> Path:
    """Write one self-contained HTML file for a plan or a test.

    Parameters
    ----------
    subject : Plan or MnarTest
        A plan, or the result of `mnar_test`, whose report ends with the corrected estimates.
    path : str or path
        The file to write.
    posterior : Posterior, optional
        The posterior behind a plan, to show its samplers' diagnostics.
    overwrite : bool, default False
        Replace a file of that name.

    Returns
    -------
    pathlib.Path
        The file.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> folder = pathlib.Path(tempfile.mkdtemp())
    >>> import bayes_mnar as bm
    >>> truth = bm.load_scenario("example1")
    >>> data, complete = truth.generate(seed=1)
    >>> plan = bm.draw_plan(bm.Region({}), data, model=truth.model, c1=0.3, id="id", seed=1)
    >>> bm.write_report(plan, folder / "report.html").name
    'report.html'
    """
    if not isinstance(subject, Plan | MnarTest):
        raise MnarError(
            f"A report is written for a plan or a test result, not a {type(subject).__name__}. "
            "Use draw_plan or mnar_test first."
        )
    if isinstance(subject, Plan):
        return write_page(partial(plan_page, subject, posterior), path, overwrite)
    return write_page(partial(result_page, subject), path, overwrite)


def write_page(build: Callable[[], Page], path: str | os.PathLike[str], overwrite: bool) -> Path:
    """Build a page, unless its file is in the way, and write it."""
    atomic.refuse_existing(Path(path).expanduser(), overwrite)
    with warnings.catch_warnings():
        # The checks are run again for their plots. Their warnings are among the notes already.
        warnings.simplefilter("ignore", MnarWarning)
        page = build()
    return atomic.write_bytes(path, page.html().encode(), overwrite)


def is_report(path: Path) -> bool:
    """Whether `path` is a report of ours, which a new one may replace."""
    if not path.is_file():
        return False
    with open(path, "rb") as stream:
        return GENERATOR.encode() in stream.read(400)
