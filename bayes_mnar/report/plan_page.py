"""The report of a plan."""

from functools import partial

from bayes_mnar.bayes import Posterior
from bayes_mnar.design import Design
from bayes_mnar.design.designer import Designer, local_objective
from bayes_mnar.design.problem import Problem
from bayes_mnar.followup.plan import Plan
from bayes_mnar.planning.budget_search import curve_of_rule
from bayes_mnar.planning.comparison import compared
from bayes_mnar.plots.designs import plot_budget
from bayes_mnar.report import common
from bayes_mnar.report.page import Page, Section


def plan_page(plan: Plan, posterior: Posterior | None) -> Page:
    """A plan that still has its design also gets the budget curve and the comparison."""
    sections, design = [common.whom(plan)], plan.design
    if design is None or "power" not in plan.expected or not design.noncentrality > 0:
        sections.append(common.predicted(plan))
    else:
        sections += [_budget(plan, design), _comparison(design)]
    checks = common.diagnostics(plan.study)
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
        [*sections, checks, *common.assumptions(plan.study, plan)],
    )


def _budget(plan: Plan, design: Design) -> Section:
    section = Section("Power against budget").text(
        "Power is the chance that the test detects missingness that is not at random. It is "
        f"{design.power:.2f} for this plan"
        + (", on average over what the prior allows." if len(design.problem) > 1 else ".")
        + " The curve keeps this plan's rule, so a design made for another budget may do better."
    )
    if design.budget.money is not None:
        section.text("The curves count contacts, whatever they cost.")
    curve = curve_of_rule(design, plan.n_recover)
    draw = partial(plot_budget, curve, [(plan.n_recover, design.power)], None)
    return section.figure(draw, "Expected power at each budget. The dot is this plan.")


def _comparison(design: Design) -> Section:
    problem, rules = design.problem, {"this plan": design.rule}
    draws = problem.groups[0]
    if len(draws) > 1 and (objective := local_objective(draws, design.risk.objective)):
        alone = Problem.of(draws.mean(), None, problem.budget, problem.alpha, problem.purpose)
        names = list(design.region.sides) if design.shape == "cuboid" else None
        rules["local, at the mean"] = Designer(
            alone, objective, design.shape, covariates=names
        ).best()
    comparison = compared(problem, rules, efficiency=False)
    section = Section("Robust against local and random").text(
        "A robust design is best on average over the parameters that are plausible. A local "
        "design takes one guess for the truth. The power lies between its 5% and 95% points for "
        "nine in ten of those parameters, and 'beats random' is the share for which the design "
        "has more power than random recovery. 'Saved' is how many more follow-ups random recovery "
        f"needs for the same power. 'se' is the standard error of {design.target}, which is "
        "infinite if some missing units have no chance."
    )
    table = comparison.table.drop(columns="rule") if design.shape == "graded" else comparison.table
    section.table(table.round(dict.fromkeys(table.columns.drop("se"), 3) | {"saved": 0}))
    section.text(f"Details: {design.title}. {design.details()}")
    return section.figure(comparison.plot, "The gain over random recovery, draw by draw.")
