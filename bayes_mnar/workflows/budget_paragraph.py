"""A budget and its assumptions as one paragraph, to paste into a grant application."""

import math

import numpy as np

from bayes_mnar.design import Design
from bayes_mnar.design.description import describe_margin_range, has_waves
from bayes_mnar.design.estimate_objective import get_variance_tables
from bayes_mnar.display import format_number
from bayes_mnar.workflows.budget_search import count_follow_ups
from bayes_mnar.workflows.effect_power import compute_mean_answer_rate
from bayes_mnar.workflows.money_split import Split, format_money


def write_paragraph(design: Design, power: tuple[float, str] | None, split: Split | None) -> str:
    """Describe the two phases, and what they achieve. `power` is its value and what it is for."""
    sentences = [_describe_first_sample(design), _describe_follow_up(design)]
    if design.problem.study is None:
        sentences.append(_describe_assumptions(design))
    if design.request.serves_estimate:
        sentences += describe_margin_range(design)
    if power is not None:
        value, aim = power
        sentences.append(
            f"The study has {value:.0%} power {aim}, at the two-sided "
            f"{100 * design.request.alpha:g}% level."
        )
    follow_up_money = design.budget.money
    if split is not None:
        sentences.append(
            f"At {format_money(split.sample_cost)} for a sampled unit, the first sample costs "
            f"{format_money(design.problem.groups[0].n * split.sample_cost)} and the follow-up "
            f"{format_money(follow_up_money or 0)}, or {format_money(split.compute_total(design))} "
            "in all. No other split gives as small a standard error for less. Without the "
            "follow-up, any nonresponse bias would remain, however large the sample."
        )
    elif follow_up_money is not None:
        sentences.append(f"The follow-up costs {format_money(follow_up_money)}.")
    return " ".join(sentences)


def _describe_first_sample(design: Design) -> str:
    study = design.problem.study
    if study is not None:
        return (
            f"Of the study's {len(study):,} units, {study.sample.n_contactable:,} lack an outcome."
        )
    n = design.problem.groups[0].n
    n_missing = design.risk.weights @ design.problem.expected_missing
    return (
        f"We will sample {n:,} units, and expect {1 - n_missing / n:.0%} to respond, which leaves "
        f"about {n_missing:,.0f} nonrespondents."
    )


def _describe_follow_up(design: Design) -> str:
    text = f"We will follow up a probability sample of {count_follow_ups(design):,} of them"
    if has_waves(design):
        text += f" at most, in {len(design.request.waves)} waves"
    answer_rate = compute_mean_answer_rate(design.problem)
    share = "all" if answer_rate == 1 else f"{answer_rate:.0%}"
    text += f" (two-phase sampling; Hansen and Hurwitz 1946), and expect {share} to answer."
    if answer_rate < 1:
        text += " Those who answer are taken to represent those who do not."
    return text


def _describe_assumptions(design: Design) -> str:
    """Give the figures of the outcome that a single scenario implies."""
    if len(design.problem) > 1:
        kind = "draws from the priors" if design.problem.is_sampled else "scenarios"
        return f"The calculation averages over {len(design.problem):,} {kind}."
    ((table, points),) = get_variance_tables(design.problem).by_group
    moments = table.moments
    shares = points.mass / points.mass.sum()
    mean = float(moments.mean[0] @ shares)
    explained_variance = (moments.mean[0] - mean) ** 2 @ shares
    variance = moments.variance[0] @ shares + explained_variance
    missing_shares = moments.missing_probability[0] * shares
    among_missing = np.average(moments.missing_mean[0], weights=missing_shares)
    difference = (among_missing - mean) / (1 - missing_shares.sum())

    quantity = "prevalence" if design.model.family == "bernoulli" else "mean"
    if quantity == "prevalence":
        parts = [f"a prevalence of {mean:.3g}"]
    else:
        parts = [f"a standard deviation of {format_number(math.sqrt(variance), digits=3)}"]
    parts.append(f"a design effect of {table.design_effect[0]:.3g}")
    if explained_variance > 0.005 * variance:
        parts.append(f"covariates that explain {explained_variance / variance:.0%} of the variance")
    if abs(difference) > 1e-6 * math.sqrt(variance):
        direction = "higher" if difference > 0 else "lower"
        parts.append(
            f"a {quantity} among nonrespondents that is {direction} by {abs(difference):.3g}"
        )
    return f"We assume {', '.join(parts[:-1])} and {parts[-1]}."
