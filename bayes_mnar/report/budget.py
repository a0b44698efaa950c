"""The report of a `RequiredBudget` or a `TracingBudget`, to file with a protocol."""

from datetime import UTC, datetime

import numpy as np
import pandas as pd

from bayes_mnar.data.covariates import ContinuousMargin, DiscreteMargin, IndependentCovariates
from bayes_mnar.design import Design
from bayes_mnar.design.problem import Problem
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.parameter_draws.draws import Draws
from bayes_mnar.report.page import Page, Section
from bayes_mnar.report.sections import MAX_COVARIATES_SHOWN, build_tracing_assumptions_section
from bayes_mnar.workflows.budget_result import RequiredBudget
from bayes_mnar.workflows.tracing_budget import TracingBudget


def build_budget_page(budget: RequiredBudget) -> Page:
    """Build the page with the budget, its curve, and all that was assumed to find it."""
    first_sentence, _, details = budget.conclusion().partition(". ")
    table = budget.brief().dropna(axis=1, how="all")
    shown = table.round({"power": 3, "simulated power": 3, "share of missing": 2})
    caption = "" if budget.reachable else "With every missing unit followed up."
    summary = Section("Budget").add_text(details).add_table(table, caption, shown=shown)

    quantity = "power" if budget.target else "margin of error"
    caption = f"The predicted {quantity} at each budget."
    sections = [Section("Other budgets").add_figure(budget.plot, caption)]
    if budget.design is not None:
        sections.insert(0, Section("For an application").add_text(str(budget.paragraph())))
        if budget.design.request.serves_estimate:
            caption = "The median of the margin of error, and its 80% predictive range."
            margins = budget.design.margin_range()
            sections.insert(1, Section("The expected margin of error").add_table(margins, caption))
        favoured = budget.design.favoured()
        if len(favoured):
            covariates = list(favoured.index.unique(0))[:MAX_COVARIATES_SHOWN]
            caption = "The selection probability of a missing unit, by its covariates."
            shown = favoured.loc[covariates].round(2)
            sections.append(Section("Whom to follow up").add_table(shown, caption))

    design = budget.design or budget.everyone
    assumptions = Section("What was assumed")
    for outcome_problem in design.problem.outcomes:
        _add_assumptions(assumptions, outcome_problem)
    sections += [assumptions, _build_record_section(design, budget.seed)]
    return Page(budget.title, f"{first_sentence}.", summary, budget.notes, sections)


def _add_assumptions(section: Section, problem: Problem) -> None:
    """Add the model, the units and the parameters of each group of one outcome's draws.

    The draws of a group share a model and a population.
    """
    group_ends = np.cumsum([len(draws) for draws in problem.groups])
    weights_by_group = np.split(problem.weights, group_ends[:-1])
    for number, (draws, weights) in enumerate(
        zip(problem.groups, weights_by_group, strict=True), 1
    ):
        model = draws.model
        section.add_list(
            [
                f"The outcome: {model.description}.",
                f"The missingness model: a {model.link} model in {model.missingness}.",
                *_describe_units(draws),
            ]
        )
        caption = (
            "The parameters: beta is the outcome's regression, and lam and psi are the effects "
            "of the covariates and of the outcome on being missing."
        )
        if len(draws) > 1 and not problem.is_sampled:
            caption += f" Their weights are {', '.join(f'{weight:.3g}' for weight in weights)}."
        elif len(problem.groups) > 1:
            caption += f" They have the weight {weights.sum():.3g}."
        table = _tabulate_parameters(draws, weights, is_sample=problem.is_sampled)
        section.add_table(table, caption, f"parameters_{len(section.parts)}_{number}")


def _tabulate_parameters(draws: Draws, weights: Floats, *, is_sample: bool) -> pd.DataFrame:
    """Return a row for each parameter: its value in each scenario, or a summary of a sample."""
    values = draws.to_frame()
    if len(values) == 1:
        return values.T.set_axis(["value"], axis=1)
    if not is_sample:
        return values.T.set_axis(range(1, len(values) + 1), axis=1).add_prefix("scenario ")

    table = pd.DataFrame({"mean": weights @ values / weights.sum()}, values.columns)
    quantiles = np.quantile(values, [0.05, 0.95], axis=0, weights=weights, method="inverted_cdf")
    table[["5%", "95%"]] = quantiles.T
    # A prior that is symmetric about 0 has the mean 0, but for rounding.
    is_rounding_error = table["mean"].abs() < 1e-9 * (table["95%"] - table["5%"])
    table.loc[is_rounding_error, "mean"] = 0.0
    return table


def _describe_units(draws: Draws) -> list[str]:
    """Say how many units the draws are for, and where their covariates come from."""
    study = draws.study
    if study is not None:
        return [f"The study's {len(study):,} units, of which {study.missing.sum():,} are missing."]
    if not isinstance(draws.covariates, IndependentCovariates):
        return [
            f"{draws.n:,} units, resembling the {len(draws.covariates.reference):,} rows given."
        ]
    lines = [f"{draws.n:,} independent units."]
    if draws.covariates.design_effect != 1:
        lines = [f"{draws.n:,} units, with a design effect of {draws.covariates.design_effect:g}."]
    for name, margin in draws.covariates.margins.items():
        lines.append(f"{name}: {_describe_distribution(margin)}.")
    return lines


def _describe_distribution(margin: ContinuousMargin | DiscreteMargin) -> str:
    """Put one covariate's marginal distribution into words."""
    if isinstance(margin, ContinuousMargin):
        law = margin.law
        return f"scipy.stats.{law.dist.name}, with mean {law.mean():.4g} and sd {law.std():.4g}"
    return ", ".join(
        f"{value} with probability {probability:.3g}"
        for value, probability in zip(margin.values, margin.probabilities, strict=True)
    )


def _build_record_section(design: Design, seed: int | None) -> Section:
    """List the settings with which the budget can be found again."""
    request = design.request
    answer_rate = design.budget.answer_rate
    answering = "by unit" if callable(answer_rate) else f"{answer_rate:g}"
    lines = [
        f"Level of the test: {request.alpha:g}, two-sided",
        f"Share of contacts who answer: {answering}",
        f"Purpose of the design: {request.purpose}. Target: {request.target or 'the mean'}",
    ]
    if len(request.waves) > 1:
        shares = ", ".join(f"{share:.3g}" for share in request.waves)
        lines.append(f"Shares of the waves: {shares}, with {request.spending} spending")
        lines.append(f"The waves stop for {request.stop_for}")
    if design.priors is not None:
        priors = "; ".join(f"{name}: {prior}" for name, prior in design.priors.items())
        lines.append(f"Priors: {priors or 'none stated'}")
    lines.append(f"Written {datetime.now(UTC):%Y-%m-%d}. The budget's seed was {seed}")
    return Section("Record").add_list(lines)


def build_tracing_budget_page(budget: TracingBudget) -> Page:
    """Build the page of a tracing study's budget, with its curve and its assumptions."""
    first_sentence, _, details = budget.conclusion().partition(". ")
    summary = Section("Budget").add_text(details).add_table(budget.to_frame())
    sections = [
        Section("Other budgets").add_figure(budget.plot, "The prediction at each budget."),
        build_tracing_assumptions_section(budget.problem.study),
    ]
    return Page(budget.title, f"{first_sentence}.", summary, budget.notes, sections)
