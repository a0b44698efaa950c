"""The report of a plan."""

from functools import partial

import numpy as np

from bayes_mnar.bayes import Posterior
from bayes_mnar.design import Design
from bayes_mnar.design.designer import Designer, local_objective
from bayes_mnar.design.problem import Problem
from bayes_mnar.followup.plan import Plan
from bayes_mnar.planning.comparison import compare_designs
from bayes_mnar.planning.required_budget import power_by_budget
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
        checks.text("The samplers behind the design:").table(posterior.diagnostics)
    missing = int(plan.study.missing.sum())
    return Page(
        f"Follow-up plan for {plan.model.outcome}",
        f"Follow up {plan.n_recover:,} of the {missing:,} units whose outcome is missing.",
        plan.conclusion(),
        plan.notes,
        [*sections, checks, *common.assumptions(plan.study, plan)],
    )


def _budget(plan: Plan, design: Design) -> Section:
    low, high = design.power_interval()
    section = Section("Power against budget").text(
        "Power is the chance that the test detects missingness that is not at random. It is "
        f"{design.power:.2f} for this plan"
        + (
            f", on average over what the prior allows for psi (90% of it gives "
            f"{low:.2f} to {high:.2f})."
            if len(design.problem) > 1
            else "."
        )
    )
    if design.budget.money is not None:
        section.text("The curves count contacts, whatever they cost.")
    names = None
    if design.shape == "cuboid":
        names = list(design.region.sides) or list(design.favoured().index.unique(0))[:2]
    curve = power_by_budget(design.problem, design.shape, design.risk.objective, names)
    draw = partial(plot_budget, curve, [(plan.n_recover, design.power)], None)
    return section.figure(draw, "Expected power at each budget. The dot is this plan.")


def _comparison(design: Design) -> Section:
    problem, designs = design.problem, {"this plan": design}
    draws = problem.groups[0]
    if len(draws) > 1 and (objective := local_objective(draws, design.risk.objective)):
        alone = Problem.of(draws.mean(), None, problem.budget, problem.alpha)
        names = design.searched if design.shape == "cuboid" else None
        local = Designer(alone, objective, design.shape, covariates=names)
        designs["local, at the mean"] = local.design()
    if design.graded is not None and design.graded is not design:
        designs["graded"] = design.graded
    ends = np.cumsum([len(group) for group in problem.groups])[:-1]
    weights = [part.sum() for part in np.split(problem.weights, ends)]
    comparison = compare_designs(
        problem.groups,
        designs,
        weights=weights,
        efficiency=False,
        alpha=problem.alpha,
        progress=False,
    )
    section = Section("Robust against local and random").text(
        "A robust design is best on average over the parameters that are plausible. A local "
        "design takes one guess for the truth. A graded design gives each unit its own chance. "
        "'Saved' is how many more follow-ups random recovery needs for the same power."
    )
    section.table(comparison.table.round(3).round({"saved": 0}))
    return section.figure(comparison.plot, "The gain over random recovery, draw by draw.")
