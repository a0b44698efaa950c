"""The report of a plan: whom to contact, the predicted power, the checks and the assumptions."""

from functools import partial

import pandas as pd

from bayes_mnar.bayes import Posterior
from bayes_mnar.design import Design
from bayes_mnar.design.description import write_details
from bayes_mnar.design.designer import Designer, choose_local_objective
from bayes_mnar.design.problem import Problem
from bayes_mnar.design.search_options import SearchOptions
from bayes_mnar.fieldwork.plan import Plan
from bayes_mnar.model.region import Rule
from bayes_mnar.names import remove_backticks
from bayes_mnar.plots.designs import plot_budget_curve
from bayes_mnar.report.page import Page, Section, join_names
from bayes_mnar.report.sections import (
    build_assumptions_section,
    build_diagnostics_section,
    build_prediction_section,
    build_record_section,
    build_selection_section,
    build_tracing_assumptions_section,
)
from bayes_mnar.workflows.budget_curves import compute_rule_curves
from bayes_mnar.workflows.compare_designs import compare_rules


def build_plan_page(plan: Plan, posterior: Posterior | None) -> Page:
    """Build a plan's page, with the samplers' diagnostics of any `posterior`.

    A plan that still has its design also gets the budget curve, and a comparison of designs.
    """
    sections = [build_selection_section(plan, with_figures=True)]
    design = plan.design
    if design is not None and "power" in plan.expected and design.noncentrality > 0:
        sections += [_build_budget_section(plan, design), _build_comparison_section(design)]
    else:
        sections.append(build_prediction_section(plan))

    if plan.model.survival is None:
        diagnostics = build_diagnostics_section(plan.studies, with_figures=True)
        if posterior is not None:
            diagnostics.add_text("Diagnostics of the posterior samplers:")
            diagnostics.add_table(posterior.diagnostics.dropna(axis=1, how="all"))
        sections += [diagnostics, build_assumptions_section(plan.studies)]
    else:
        sections.append(build_tracing_assumptions_section(plan.study))
    sections.append(build_record_section(plan.studies, plan))
    title = f"Follow-up plan for {join_names(plan.outcome_columns, max_names=4)}"
    return Page(title, _state_answer(plan), _build_summary(plan), plan.notes, sections)


def _state_answer(plan: Plan) -> str:
    """Say how many units the latest wave contacts, and which wave that is."""
    sample = plan.study.sample
    last_wave = plan.waves[-1]
    wave_number = len(plan.waves)
    count = f"{last_wave.selected.sum():,}"
    if wave_number > 1:
        count += " more"
    if sample.timing is not None:
        condition = "that are lost to follow-up"
    elif sample.responded:
        condition = "that did not respond"
    elif len(plan.outcome_columns) == 1:
        condition = "whose outcome is missing"
    else:
        condition = "that lack an outcome"

    answer = f"Follow up {count} of the {sample.n_contactable:,} units {condition}"
    if wave_number > 1 and not plan.waves[-2].totals_ahead:
        answer += f", in wave {wave_number}, which was not planned"
    elif wave_number > 1 or last_wave.totals_ahead:
        answer += f", in wave {wave_number} of {wave_number + len(last_wave.totals_ahead)}"
    return f"{answer}."


def _build_summary(plan: Plan) -> Section:
    """Tabulate the numbers of contacts, the predicted power and the standard error."""
    expected = plan.expected
    last_wave = plan.waves[-1]
    figures: dict[str, object] = {"contacts on this list": int(last_wave.selected.sum())}
    if len(plan.waves) > 1:
        figures["contacts in all the waves so far"] = plan.n_recover
    if last_wave.totals_ahead:
        quantity = "contacts" if plan.request.budget.money is None else "cost"
        figures[f"{quantity} if every planned wave is carried out"] = round(
            last_wave.totals_ahead[-1]
        )
    if "power" in expected:
        figures["predicted power of the test"] = round(expected["power"], 2)
        figures["predicted power with random contacts"] = round(expected["random_power"], 2)
    if "se" in expected:
        figures[f"standard error of {remove_backticks(expected['target'])}"] = expected["se"]

    section = Section("Summary").add_table(pd.Series(figures, dtype=object).to_frame("this plan"))
    section.add_text(plan.conclusion())
    if len(plan.studies) > 1 and len(plan.waves) == 1 and plan.model.survival is None:
        section.add_table(plan.brief().rename_axis("outcome"), "Each outcome", "outcomes")
    return section


def _build_budget_section(plan: Plan, design: Design) -> Section:
    """Plot the power of the plan's rule, and of random recovery, against the number of contacts."""
    power = plan.expected["power"]
    has_waves_to_come = bool(plan.waves[-1].totals_ahead)
    text = (
        "Power is the probability that the test detects missingness not at random. It is "
        f"{power:.2f} for this plan"
    )
    if has_waves_to_come:
        text += " if every planned wave is carried out"
    if len(design.problem) > 1:
        text += ", averaged over the prior"
    text += ". The curve keeps this plan's rule, so a design made for another budget may do better."
    section = Section("Power against budget").add_text(text)
    if design.budget.money is not None:
        section.add_text("The curves count contacts, whatever they cost.")

    n_contacts = round(design.n_recover) if has_waves_to_come else plan.n_recover
    curves = compute_rule_curves(design, n_contacts)
    plot = partial(plot_budget_curve, curves, [(n_contacts, power)], None)
    return section.add_figure(plot, "Predicted power at each budget. The dot is this plan.")


def _build_comparison_section(design: Design) -> Section:
    """Compare the plan's design with the local design at the mean, and with random recovery."""
    rules = {"this plan": design.rule}
    local_rule = _find_local_rule(design)
    if local_rule is not None:
        rules["local, at the mean"] = local_rule
    comparison = compare_rules(design.problem, rules, efficiency=False)

    section = Section("Robust against local and random").add_text(
        "A robust design is best on average over the parameters that are plausible. A local "
        "design assumes one set of parameters. The power lies between its 5% and 95% points for "
        "nine in ten of those parameters, and 'beats random' is the share for which the design "
        "has more power than random recovery. 'Saved' is how many more follow-ups random recovery "
        f"needs for the same power. 'se' is the standard error of {design.target}, which is "
        "not estimable if some missing units have a selection probability of 0."
    )
    # The further outcomes' standard errors are in the summary.
    table = comparison.table.drop(columns=[f"se: {outcome}" for outcome in design.outcomes[1:]])
    if not any(rule.support.sides for rule in rules.values()):
        table = table.drop(columns="rule")
    decimals = dict.fromkeys(table.columns.drop("se"), 3) | {"saved": 0}
    section.add_table(table.round(decimals))
    section.add_text(f"Details: {design.title}. {write_details(design)}")
    return section.add_figure(comparison.plot, "The gain over random recovery for each draw.")


def _find_local_rule(design: Design) -> Rule | None:
    """Return the best rule at the mean of a robust design's draws, if it has one outcome.

    There is none either if no objective can choose a rule at that mean.
    """
    draws = design.problem.groups[0]
    if len(draws) <= 1 or design.problem.has_several_outcomes:
        return None
    objective = choose_local_objective(draws, design.risk.objective)
    if objective is None:
        return None
    problem = Problem.from_source(draws.mean(), None, design.request)
    options = SearchOptions(objective, design.shape, covariates=design.rule.covariates)
    return Designer(problem, options).find_rule()
