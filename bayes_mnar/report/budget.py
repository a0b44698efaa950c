"""The report of a budget, to file with a protocol."""

from datetime import UTC, datetime

import numpy as np
import pandas as pd

from bayes_mnar.data.covariates import Continuous, Discrete, Distributions
from bayes_mnar.design import Design
from bayes_mnar.parameter_draws.draws import Draws
from bayes_mnar.report.page import Page, Section
from bayes_mnar.workflows.required_budget import RequiredBudget


def budget_page(budget: RequiredBudget) -> Page:
    """The budget, its curve, and all that was assumed to find it."""
    answer, _, detail = budget.conclusion().partition(". ")
    table = budget.to_frame().dropna(axis=1, how="all")
    rounded = dict.fromkeys(table.columns.intersection(["power", "simulated power"]), 3)
    glance = Section("Budget").text(detail)
    caption = "" if budget.reachable else "With every missing unit followed up."
    glance.table(table, caption, shown=table.round(rounded | {"share of missing": 2}))
    what = "power" if budget.target else "margin of error"
    curve = Section("Other budgets").figure(budget.plot, f"The predicted {what} at each budget.")
    design = budget.design or budget.everyone
    sections = [curve]
    if budget.design is not None and len(favoured := design.favoured()):
        caption = "The chance that a missing unit is contacted, by its covariates."
        first = list(favoured.index.unique(0))[:3]
        sections.append(Section("Whom to follow up").table(favoured.loc[first].round(2), caption))
    sections += [_assumed(design), _record(budget, design)]
    return Page(budget.title, f"{answer}.", glance, budget.notes, sections)


def _assumed(design: Design) -> Section:
    section = Section("What was assumed")
    for outcome in design.problem.outcomes:
        ends = np.cumsum([len(group) for group in outcome.groups])[:-1]
        for at, (group, weights) in enumerate(
            zip(outcome.groups, np.split(outcome.weights, ends), strict=True), 1
        ):
            model, values = group.model, group.to_frame()
            share = f" They have the weight {weights.sum():.3g}." * bool(len(ends))
            section.items(
                [
                    f"The outcome: {model.description}.",
                    f"Who is missing: a {model.link} model in {model.missingness}.",
                    *_units(group),
                ]
            )
            table = values.T.set_axis(range(1, len(values) + 1), axis=1).add_prefix("scenario ")
            if len(values) == 1:
                table.columns = ["value"]
            elif outcome.sampled:
                table = pd.DataFrame({"mean": weights @ values / weights.sum()}, values.columns)
                table[["5%", "95%"]] = np.quantile(
                    values, [0.05, 0.95], axis=0, weights=weights, method="inverted_cdf"
                ).T
                # A prior that is even about 0 has the mean 0, but for rounding.
                table.loc[table["mean"].abs() < 1e-9 * (table["95%"] - table["5%"]), "mean"] = 0.0
            elif len(weights) > 1:
                share = f" Their weights are {', '.join(f'{w:.3g}' for w in weights)}."
            caption = (
                "The parameters: beta is the outcome's regression, and lam and psi are the effects "
                f"of the covariates and of the outcome on being missing.{share}"
            )
            section.table(table, caption, f"parameters_{len(section.parts)}_{at}")
    return section


def _units(draws: Draws) -> list[str]:
    if (study := draws.study) is not None:
        return [f"The study's {len(study):,} units, of which {study.missing.sum():,} are missing."]
    if not isinstance(draws.covariates, Distributions):
        return [f"{draws.n:,} units, like the {len(draws.covariates.reference):,} rows given."]
    margins = draws.covariates.margins.items()
    return [f"{draws.n:,} independent units.", *(f"{k}: {_in_words(own)}." for k, own in margins)]


def _in_words(margin: Continuous | Discrete) -> str:
    if isinstance(margin, Continuous):
        law = margin.law
        return f"scipy.stats.{law.dist.name}, with mean {law.mean():.4g} and sd {law.std():.4g}"
    pairs = zip(margin.values, margin.probabilities, strict=True)
    return ", ".join(f"{value} with probability {chance:.3g}" for value, chance in pairs)


def _record(budget: RequiredBudget, design: Design) -> Section:
    request, rate = design.request, design.budget.answer_rate
    lines = [
        f"Level of the test: {request.alpha:g}, two-sided",
        f"Share of contacts who answer: {'by unit' if callable(rate) else format(rate, 'g')}",
        f"Purpose of the design: {request.purpose}. Target: {request.target or 'the mean'}",
    ]
    if len(request.waves) > 1:
        shares = ", ".join(f"{share:.3g}" for share in request.waves)
        lines.append(f"Shares of the waves: {shares}, with {request.spending} spending")
    if design.priors is not None:
        priors = "; ".join(f"{name}: {prior}" for name, prior in design.priors.items())
        lines.append(f"Priors: {priors or 'none stated'}")
    lines.append(f"Written {datetime.now(UTC):%Y-%m-%d}. The budget's seed was {budget.seed}")
    return Section("Record").items(lines)
