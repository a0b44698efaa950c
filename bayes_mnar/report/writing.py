"""The reports of a plan and of a test, and writing any report."""

import os
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import pandas as pd

from bayes_mnar.analysis.estimate.estimates import estimates_of
from bayes_mnar.analysis.estimate.result import Estimates
from bayes_mnar.analysis.looks import has_looks
from bayes_mnar.analysis.test.several import JointTest
from bayes_mnar.analysis.test.verdict import MnarTest
from bayes_mnar.analysis.totals import Totals
from bayes_mnar.bayes import Posterior
from bayes_mnar.design import Design
from bayes_mnar.design.designer import Designer, local_objective
from bayes_mnar.design.problem import Problem
from bayes_mnar.display import Result
from bayes_mnar.errors import FitError, MnarError, MnarWarning, warn
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.fieldwork.plan import Plan
from bayes_mnar.files import atomic
from bayes_mnar.names import unquoted
from bayes_mnar.planning.budget_result import RequiredBudget
from bayes_mnar.planning.budget_search import curve_of_rule
from bayes_mnar.planning.comparison import compared
from bayes_mnar.plots.designs import plot_budget
from bayes_mnar.report.budget import budget_page
from bayes_mnar.report.exports import files_of
from bayes_mnar.report.nonresponse import nonresponse_page
from bayes_mnar.report.page import GENERATOR, Page, Section, joined
from bayes_mnar.report.sections import (
    MOST_SHOWN,
    assumptions,
    diagnostics,
    estimates_table,
    looks,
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
    checks = diagnostics(plan.studies)
    if posterior is not None:
        checks.text("The samplers behind the design:").table(
            posterior.diagnostics.dropna(axis=1, how="all")
        )
    last, wave = plan.waves[-1], len(plan.waves)
    lack = "whose outcome is missing" if len(plan.outcome_columns) == 1 else "that lack an outcome"
    answer = (
        f"Follow up {last.selected.sum():,}{' more' * (wave > 1)} of the "
        f"{plan.study.sample.n_contactable:,} units "
        f"{'that did not respond' if plan.study.sample.responded else lack}"
    )
    if wave > 1 and not plan.waves[-2].ahead:
        answer += f", in wave {wave}, which was not planned"
    elif wave > 1 or last.ahead:
        answer += f", in wave {wave} of {wave + len(last.ahead)}"
    return Page(
        f"Follow-up plan for {joined(plan.outcome_columns, most=4)}",
        f"{answer}.",
        _plan_at_a_glance(plan),
        plan.notes,
        [*sections, checks, *assumptions(plan.studies, plan)],
    )


def _plan_at_a_glance(plan: Plan) -> Section:
    expected, last = plan.expected, plan.waves[-1]
    figures: dict[str, object] = {"contacts on this list": int(last.selected.sum())}
    if len(plan.waves) > 1:
        figures["contacts in all the waves so far"] = plan.n_recover
    if last.ahead:
        what = "contacts" if plan.request.budget.money is None else "cost"
        figures[f"{what} if every planned wave goes out"] = round(last.ahead[-1])
    if "power" in expected:
        figures["predicted power of the test"] = round(expected["power"], 2)
        figures["the same with contacts drawn at random"] = round(expected["random_power"], 2)
    if "se" in expected:
        figures[f"standard error of {unquoted(expected['target'])}"] = expected["se"]
    section = Section("Summary").table(pd.Series(figures, dtype=object).to_frame("this plan"))
    section.text(plan.conclusion())
    if len(plan.studies) > 1 and len(plan.waves) == 1:
        section.table(plan.brief().rename_axis("outcome"), "Each outcome", "outcomes")
    return section


def _budget(plan: Plan, design: Design) -> Section:
    section = Section("Power against budget").text(
        "Power is the chance that the test detects missingness that is not at random. It is "
        f"{plan.expected['power']:.2f} for this plan"
        + " if every planned wave goes out" * bool(plan.waves[-1].ahead)
        + (", on average over what the prior allows." if len(design.problem) > 1 else ".")
        + " The curve keeps this plan's rule, so a design made for another budget may do better."
    )
    if design.budget.money is not None:
        section.text("The curves count contacts, whatever they cost.")
    count = round(design.n_recover) if plan.waves[-1].ahead else plan.n_recover
    curve = curve_of_rule(design, count)
    draw = partial(plot_budget, curve, [(count, plan.expected["power"])], None)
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
        f"needs for the same power. 'se' is the standard error of {design.target}, which has "
        "no limit if some missing units have no chance."
    )
    table = comparison.table.filter(regex="^(?!se: )")  # Each outcome's is in the summary.
    if not any(rule.support.sides for rule in rules.values()):
        table = table.drop(columns="rule")
    section.table(table.round(dict.fromkeys(table.columns.drop("se"), 3) | {"saved": 0}))
    section.text(f"Details: {design.title}. {design.details()}")
    return section.figure(comparison.plot, "The gain over random recovery, draw by draw.")


def result_page(result: MnarTest | JointTest, asked: Sequence[Result] = ()) -> Page:
    """The verdict, the estimates, and what those who did not answer could change.

    The estimates are those `asked` for, or else the means and the plan's target.
    """
    follow_up, plan = result.follow_up, result.follow_up.plan
    own, names = {follow_up.outcomes[0]: result}, dict.fromkeys(s.column for s in follow_up.studies)
    if isinstance(result, JointTest):
        ranked = result.evidence.by_outcome.loc[list(result.effects), "pvalue"].sort_values()
        own = {name: result.of(name) for name in ranked.index[:MOST_SHOWN]}
    alone = {name: each for name, each in own.items() if isinstance(each, MnarTest)}
    sections = [_test(result, alone), Section("The follow-up").table(follow_up.to_frame())]
    if has_looks(follow_up):
        sections.append(looks(result, Section("The waves")))
    if any(each.follow_up.unanswered for each in alone.values()):
        sections.append(_tipping(alone))
    if plan is not None:
        sections += [whom(plan), predicted(plan)]
    sections.append(diagnostics(follow_up.studies))
    if isinstance(result, MnarTest):
        effects = result.to_frame().loc["lam"].iloc[:, :2].rename(unquoted)
        sections.append(Section("The covariates' effects on being missing").table(effects))
    allowing = result.evidence.allowing
    return Page(
        f"{'Are' if len(names) > 1 else 'Is'} {joined(names, most=4)} missing not at random?",
        f"{'Provisional: ' if follow_up.pending.any() else ''}{result.headline.capitalize()} "
        f"({result.evidence.stated}{f', allowing for {allowing}' * bool(allowing)}).",
        Section("Summary").table(result.brief().rename(unquoted)).text(result.conclusion()),
        result.notes,
        [*sections, *assumptions(follow_up.studies, plan), _corrected(result, asked)],
    )


def _test(result: MnarTest | JointTest, alone: dict[str, MnarTest]) -> Section:
    section = Section("The test")
    if isinstance(result, MnarTest):
        section.text(
            f"{result.test.title}: statistic {result.statistic:.4g} on {result.df} df"
            f"{' at the latest wave' * has_looks(result.follow_up)}."
        )
    else:
        table = result.to_frame()[["psi", "psi_se", "statistic", "df", "recovered"]]
        section.table(table.rename(columns={"psi_se": "se"}))
    section.text(
        f"psi is the effect of the outcome on being missing, on the "
        f"{result.follow_up.study.model.link} scale. It is 0 if the outcome is missing at random."
    )
    for name, each in alone.items():
        caption = f"If {name} is missing at random, the two groups look alike."
        section.figure(partial(each.plot, kind="outcomes"), caption, height=3)
    return section


def _corrected(result: MnarTest | JointTest, asked: Sequence[Result]) -> Section:
    section, follow_up = Section("Corrected estimates"), result.follow_up
    # The planned estimates of several outcomes include their means.
    kinds = [False, True] if follow_up.target and not follow_up.several else [True]
    try:
        found = asked or [estimates_of(follow_up, planned=planned) for planned in kinds]
    except MnarError as error:
        return section.text(f"There is no estimate. {error}")
    for estimates in found:
        section.text(f"{estimates.title}. {estimates.conclusion()}")
        if isinstance(estimates, Estimates):
            estimates_table(section, estimates.table, "", "estimates")
        else:
            section.table(estimates.to_frame(), name="bounds")
    notes = [note for estimates in found for note in estimates.notes if note not in result.notes]
    if notes:
        section.items(list(dict.fromkeys(notes)))
    return section


def _tipping(alone: dict[str, MnarTest]) -> Section:
    section = Section("Those who did not answer").text(
        "The test assumes that answering the follow-up does not depend on the outcome. Delta "
        "measures such dependence." + " Each outcome is taken alone here." * (len(alone) > 1)
    )
    for name, each in alone.items():
        try:
            tipping = each.tipping_point()
        except FitError as error:
            section.text(f"The tipping point of {name} could not be computed. {error}")
            continue
        section.text(" ".join([f"{name}: {tipping.conclusion()}", *tipping.notes]))
        section.figure(tipping.plot, f"The p-value of {name} under each delta.", height=3)
    return section


def write_report(
    subject: FollowUp | Plan | MnarTest | JointTest | RequiredBudget,
    path: str | os.PathLike[str],
    *,
    tables: str | os.PathLike[str] | None = None,
    by: str | Sequence[str] | None = None,
    totals: Totals = None,
    posterior: Posterior | None = None,
    overwrite: bool = False,
) -> Path:
    """Write one self-contained HTML file, which also prints well.

    Parameters
    ----------
    subject : FollowUp, Plan, MnarTest, JointTest or RequiredBudget
        A follow-up gets the nonresponse bias report: response rates, each outcome's estimates,
        bias and test, the sensitivity to contacts who did not answer, and a methods paragraph. A
        plan, a budget or the result of `mnar_test` gets a technical report of its own.
    path : str or path
        The file to write.
    tables : str or path, optional
        A folder for the report's tables: a CSV file for each, and the LaTeX file ``tables.tex``.
    by : str or list of str, optional
        For a follow-up, the columns whose groups get response rates. The default is the
        covariates. For a column that the plan lacks, pass ``follow_up.with_data(data)``.
    totals : dict or pandas.DataFrame, optional
        For a follow-up, the population's totals to rake the estimates to, as in `estimate`.
    posterior : Posterior, optional
        The posterior behind a plan, to show its samplers' diagnostics.
    overwrite : bool, default False
        Replace files of those names.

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
    >>> follow_up = plan.record(complete.loc[plan.contacts.index])
    >>> bm.write_report(follow_up, folder / "report.html", tables=folder).name
    'report.html'
    >>> (folder / "rates.csv").exists()
    True
    """
    if isinstance(subject, FollowUp):
        return write_page(partial(nonresponse_page, subject, by, totals), path, overwrite, tables)
    if not isinstance(subject, Plan | MnarTest | JointTest | RequiredBudget):
        raise MnarError(
            "A report is written for a follow-up, a budget, a plan or a test result, not a "
            f"{type(subject).__name__}. Use plan.record, draw_plan or mnar_test first."
        )
    if by is not None or totals is not None:
        raise MnarError(
            "by= and totals= belong to the nonresponse bias report. Pass a follow-up, such as "
            "plan.record(answers)."
        )
    if isinstance(subject, RequiredBudget):
        return write_page(partial(budget_page, subject), path, overwrite, tables)
    if isinstance(subject, Plan):
        return write_page(partial(plan_page, subject, posterior), path, overwrite, tables)
    return write_page(partial(result_page, subject), path, overwrite, tables)


def write_page(
    build: Callable[[], Page],
    path: str | os.PathLike[str],
    overwrite: bool,
    tables: str | os.PathLike[str] | None = None,
) -> Path:
    """Build a page, unless its file is in the way, and write it with any `tables`."""
    atomic.refuse_existing(Path(path).expanduser(), overwrite)
    if (suffix := Path(path).suffix.lower()) in (".pdf", ".doc", ".docx", ".tex", ".xlsx"):
        warn(
            f"A report is HTML, so {Path(path).name} will not open as a {suffix} file. Give it the "
            "ending .html. A browser prints it to PDF."
        )
    with warnings.catch_warnings():
        # The checks are run again for their plots. Their warnings are among the notes already.
        warnings.simplefilter("ignore", MnarWarning)
        page = build()
    files = {} if tables is None else {Path(tables, k): v for k, v in files_of(page.tables).items()}
    for file in files:
        atomic.refuse_existing(file, overwrite)
    for file, content in files.items():
        atomic.write_bytes(file, content, overwrite)
    return atomic.write_bytes(path, page.html().encode(), overwrite)


def is_report(path: Path) -> bool:
    """Whether `path` is a report of ours, which a new one may replace."""
    if not path.is_file():
        return False
    with open(path, "rb") as stream:
        return GENERATOR.encode() in stream.read(400)
