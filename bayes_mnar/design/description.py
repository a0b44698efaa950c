"""A design in words and in tables, for its own printout and for those of plans and budgets.

Nothing here runs a search.
"""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_mnar.aliases import JsonObject
from bayes_mnar.design.favoured import describe_selection_table
from bayes_mnar.design.graded.search import explain_why_not_graded
from bayes_mnar.design.joint_power import build_joint_scores
from bayes_mnar.design.monte_carlo import get_held_psi
from bayes_mnar.design.problem import Problem
from bayes_mnar.display import format_number
from bayes_mnar.errors import format_list
from bayes_mnar.model.outcome_step import choose_outcome_step
from bayes_mnar.model.priors import is_empirical
from bayes_mnar.model.region import EVERYONE
from bayes_mnar.notes import Kind, Note
from bayes_mnar.parameter_draws.cluster_correlation import estimate_cluster_effects

if TYPE_CHECKING:
    from bayes_mnar.design.design import Design

NEGLIGIBLE_POWER_GAIN = 0.005
"""A design that adds less power than this is said to do no better than random recovery."""
# The names of two columns, which comparisons of designs use too.
EMPIRICAL_POWER_COLUMN = "power, empirical prior"
EXPECTED_CONTACTS_COLUMN = "expected contacts"

_LOW_POWER = 0.8
"""Under this expected power, a design says what else its budget buys."""
_SMALLER_SE = 0.99
"""A standard error below this multiple of random recovery's counts as a gain."""
_MIN_SHARE_LEFT_OUT = 0.005
"""A smaller share of the missing units would be shown as 0%."""


def has_waves(design: Design) -> bool:
    """Tell whether the contacts go out in more than one wave."""
    return len(design.request.waves) > 1


def is_se_shown(design: Design) -> bool:
    """Tell whether the user asked for an estimate or named a target, so that its error is shown."""
    return design.request.serves_estimate or design.request.target is not None


# Tables.


def tabulate_against_random(design: Design) -> pd.DataFrame:
    """Return the design's figures in one row, and those of random recovery in another."""
    rows = {
        "this design": _collect_figures(design),
        "random recovery": _collect_figures(design.random),
    }
    return pd.DataFrame(rows, dtype=float).T


def _collect_figures(design: Design) -> dict[str, float | None]:
    """Return those of a design's figures that apply to it, by the names of their columns."""
    figures: dict[str, float | None] = {"power": design.power}
    if len(design.problem) > 1:
        figures["power 5%"], figures["power 95%"] = design.power_interval()
    empirical_power = design.empirical_power
    if empirical_power is not None:
        figures[EMPIRICAL_POWER_COLUMN] = empirical_power
    if is_se_shown(design):
        figures["se"] = design.se
    figures["noncentrality"] = design.noncentrality
    figures["variance"] = design.variance
    figures["c2"] = design.c2
    figures["c_star"] = design.c_star
    figures["recovered"] = design.n_recover
    if has_waves(design):
        figures[EXPECTED_CONTACTS_COLUMN] = design.expected_contacts
    return figures


def tabulate_briefly(design: Design) -> pd.DataFrame:
    """Return the table that is printed: the main figures, or a row for each of several outcomes."""
    if design.problem.has_several_outcomes:
        return tabulate_outcomes(design).replace(np.inf, np.nan)
    table = tabulate_against_random(design)
    table = table.rename(columns={"recovered": "contacts", "se": "standard error"})
    return table.drop(columns=["noncentrality", "variance", "c2", "c_star"])


def tabulate_outcomes(design: Design) -> pd.DataFrame:
    """Return each outcome's importance, its power alone and in the joint test, and its error."""
    if design.problem.has_several_outcomes:
        adjusted_powers = list(design.forecast.adjusted_power)
    else:
        adjusted_powers = [design.power]
    rows = {}
    for name, adjusted_power in zip(design.outcomes, adjusted_powers, strict=True):
        outcome_design = design.of(name)
        rows[name] = {
            "importance": outcome_design.problem.importance,
            "power": outcome_design.power,
            "adjusted power": adjusted_power,
            "se": outcome_design.se,
            "random se": outcome_design.random.se,
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("outcome")


def record_waves_and_outcomes(design: Design) -> JsonObject:
    """Return what a plan's file records of its waves and outcomes, if it has several of either."""
    record: JsonObject = {}
    if has_waves(design):
        record["contacts"] = design.expected_contacts
    if design.problem.has_several_outcomes:
        table = tabulate_outcomes(design).astype(object)
        record["outcomes"] = table.where(table != np.inf, None).to_dict("index")
    return record


# The title and the conclusion.


def write_title(design: Design) -> str:
    """Return one line that says how the design was found, and gives its budget and its rule."""
    n_draws = len(design.problem)
    scope = ""
    if design.problem.has_several_outcomes:
        scope = f" for {len(design.outcomes)} outcomes"
    elif n_draws > 1:
        scope = f" over {n_draws:,} {'draws' if design.problem.is_sampled else 'scenarios'}"
    if design.searched is None:
        return f"Design with {design.budget}, evaluated{scope}: {design.rule}"

    variant = "b" if design.model.g.is_logit else "a"  # As in the paper's Algorithms 1a and 1b.
    method = design.rule.method.format(f"{design.algorithm}{variant}")
    if design.purpose == "both":
        method += " for the test and the estimate"
    kind = "Robust" if n_draws > 1 else "Locally optimal"
    return f"{kind} design ({method}, {design.risk.name}{scope}, {design.budget}): {design.rule}"


def write_conclusion(design: Design) -> str:
    """Say whom to follow up, what that can detect, and what it gains over random recovery."""
    qualifier = "at most" if has_waves(design) else "about"
    sentences = [
        f"Follow up {qualifier} {design.n_recover:,.0f} missing units {design.rule.manner}.",
        *describe_performance(design),
        *_describe_too_few_missing(design),
    ]
    if design.shape == "graded":
        _, n_missing, probability = design.population
        sentences.append(describe_selection_table(design.favoured(), probability[n_missing > 0]))
    elif design.searched is not None and not explain_why_not_graded(design.problem):
        sentences.append("A graded design (shape='graded') may add to this power.")
    return " ".join(sentences)


def describe_performance(design: Design) -> list[str]:
    """Return sentences on the detectable effect, the prior, the power and the standard error."""
    sentences = [*_describe_power(design), *describe_stop(design)]
    if is_se_shown(design):
        sentences.append(_describe_standard_error(design))
    sentences += _describe_lack_of_gain(design)
    if design.problem.is_sampled and (design.empirical_power or design.power) < _LOW_POWER:
        sentences.append(describe_margins_of_error(design))
    elif design.request.serves_estimate and np.isfinite(design.se):
        sentences.append(describe_margin_range(design))
    return sentences


def describe_stop(design: Design) -> list[str]:
    """Return a sentence on the contacts that the waves are expected to take, if there are waves."""
    if not has_waves(design):
        return []
    if design.request.stops_for_precision:
        if design.expected_contacts == design.n_recover:
            return ["The waves stop for precision, which will probably take all of them."]
        return [
            f"The waves stop for precision, probably after {design.expected_contacts:,.0f} "
            f"contacts. The predictions are for all {design.n_recover:,.0f}."
        ]
    return [
        f"If the waves stop once the test rejects, they take {design.expected_contacts:,.0f} "
        f"contacts on average, of {design.n_recover:,.0f} at most."
    ]


def _describe_power(design: Design) -> list[str]:
    """Return sentences that give the power beside random recovery's, and say what it assumes."""
    test = f"the test at the {design.problem.alpha:.3g} level"
    if has_waves(design):
        test += f", with {len(design.request.waves)} looks,"
    power = f"power {design.power:.3f}, against {design.random.power:.3f} with random recovery."

    if design.problem.has_several_outcomes:
        prior = "the empirical prior" if is_empirical(design.priors) else "the priors"
        return [
            f"Averaged over {prior} of psi, for the {len(design.outcomes)} outcomes together, "
            f"{test} has expected {power}",
            *_describe_empirical_power(design),
        ]
    if design.problem.is_sampled:
        return [
            *_describe_detectable_effect(design),
            f"{_introduce_prior(design)} {test} has expected {power}",
            *_describe_empirical_power(design),
        ]
    if len(design.problem) > 1:
        return [f"Averaged over the scenarios, {test} has expected {power}"]
    return [f"{_introduce_scenario(design)} {test} has {power}"]


def _describe_empirical_power(design: Design) -> list[str]:
    """Return a sentence on the power under the empirical prior, if the design has that figure."""
    if design.empirical_power is None:
        return []
    return [
        "Real effects are mostly smaller: under the empirical prior it is "
        f"{design.empirical_power:.3f}, against {design.random.empirical_power:.3f}."
    ]


def _describe_detectable_effect(design: Design) -> list[str]:
    """Return sentences on the psi that has power 0.8, as an odds ratio where that is possible."""
    detectable = design.detectable_by_sign
    if not detectable:
        return []
    group = design.problem.groups[0]
    step = choose_outcome_step(group.terms, group.value_labels)
    if step is None:
        effect = "a psi of about " + " or ".join(f"{psi:.2g}" for psi in detectable)
    else:
        effect = f"a mechanism in which {step.words} multiplies the odds of being missing by about "
        effect += " or ".join(step.format_odds_ratio(psi) for psi in detectable)
    sentences = [f"With power 0.8, the follow-up detects {effect}."]
    has_opposite_draws = (group.psi * detectable[0] < 0).any()
    if len(detectable) == 1 and has_opposite_draws:
        sentences.append(
            "An effect in the other direction is harder to detect, and may be out of reach."
        )
    return sentences


def _introduce_prior(design: Design) -> str:
    """Return the words that lead up to an expected power, with a 90% interval for a scalar psi."""
    group = design.problem.groups[0]
    if len(design.problem.groups) > 1 or group.psi.shape[1] > 1 or not np.ptp(group.psi):
        return "Averaged over the draws of psi,"
    held = get_held_psi(design.problem)
    if held is not None and held.spread is None:
        return f"Averaged over the {held.n_values} values at which psi was held,"
    psi = group.psi[:, 0] if held is None or held.spread is None else held.spread
    low, high = np.quantile(psi, [0.05, 0.95], weights=design.risk.weights, method="inverted_cdf")
    step = choose_outcome_step(group.terms, group.value_labels)
    if step is None:
        interval = f"psi between {low:.2g} and {high:.2g}"
    else:
        # With a detectable effect, the sentence before this one has named the odds ratio.
        ratio = "that odds ratio" if design.detectable else f"the odds ratio for {step.words}"
        interval = (
            f"{ratio} between {step.format_odds_ratio(low)} and {step.format_odds_ratio(high)}"
        )
    if held is not None:
        return (
            f"The prior whose quantiles are the {held.n_values} held values of psi puts "
            f"{interval}, with probability 0.9. Averaged over those values,"
        )
    return f"The {_name_prior(design)} puts {interval}, with probability 0.9. Averaged over it,"


def _name_prior(design: Design) -> str:
    """Return what the distribution of psi is called, such as "default prior"."""
    if design.psi_from is None:
        return "prior"
    if is_empirical(design.priors):
        name = "empirical prior"
    elif "psi" in (design.priors or {}):
        name = "prior"
    else:
        name = "default prior"
    return f"{name}, with stage one," if design.psi_from == "all" else name


def _introduce_scenario(design: Design) -> str:
    """Return the words that lead up to the power under a single scenario."""
    group = design.problem.groups[0]
    step = choose_outcome_step(group.terms, group.value_labels)
    if step is None:
        return "Under this scenario"
    odds_ratio = step.format_odds_ratio(float(group.psi[0, 0]))
    return f"If {step.words} multiplies the odds of being missing by {odds_ratio},"


def _describe_standard_error(design: Design) -> str:
    """Return a sentence that gives the estimate's standard error beside random recovery's."""
    if not np.isfinite(design.se):
        return f"Some missing units have no chance, so {design.target} cannot be estimated for all."
    opening = "After the last wave, the" if has_waves(design) else "The"
    se = format_number(design.se, digits=3)
    random_se = format_number(design.random.se, digits=3)
    return (
        f"{opening} standard error of {design.target} will be about {se}, "
        f"against {random_se} with random recovery."
    )


def _describe_lack_of_gain(design: Design) -> list[str]:
    """Return a remark if a design for the test has no more power than random recovery."""
    gain = design.power - design.random.power
    if design.rule == EVERYONE or design.purpose == "estimate" or gain >= NEGLIGIBLE_POWER_GAIN:
        return []
    if is_se_shown(design) and design.se < _SMALLER_SE * design.random.se:
        return ["So the gain is in the estimate, and not in the test."]
    if gain <= -NEGLIGIBLE_POWER_GAIN:
        return ["So random recovery does better."]

    text = (
        f"Random recovery does as well: the design gains under {NEGLIGIBLE_POWER_GAIN:g} in power."
    )
    _, n_missing, selection_probability = design.population
    share_left_out = n_missing @ (selection_probability == 0) / n_missing.sum()
    if share_left_out >= _MIN_SHARE_LEFT_OUT:
        text += (
            f" It also gives a chance to the {share_left_out:.0%} of missing units that this "
            "leaves out."
        )
    serves_one_estimate = design.purpose == "both" and not design.problem.has_several_outcomes
    if serves_one_estimate and design.se > design.random.se:
        text += " With purpose='estimate' the standard error would be smaller."
    return [text]


def _describe_too_few_missing(design: Design) -> list[str]:
    """Return a sentence if, under some of many draws, the budget exceeds the missing units."""
    share = design.share_capped
    if share > 0 and design.problem.enlarges_by_draw and design.rule.support.sides:
        noun = "draws" if design.problem.is_sampled else "scenarios"
        return [
            f"Under {share:.0%} of the {noun} the region holds too few missing "
            "units, and is enlarged as a plan would enlarge it."
        ]
    if share > 0 and len(design.problem) > 1:
        return [
            f"Under {share:.0%} of the draws the budget exceeds the missing units "
            "expected there, and all of them are recovered."
        ]
    return []


def describe_margins_of_error(design: Design) -> str:
    """Give the margins of error of the estimate and of the bias under MAR.

    A design that leaves units out has neither, so the figures are then those of random recovery.
    """
    opening = ""
    if not np.isfinite(design.se):
        design = design.random
        opening = "Suppose that the budget is spent on random recovery. "
    bias_margin = format_number(design.critical_value * design.bias_se, digits=2)
    return (
        f"{opening}{describe_margin_range(design)} The margin of error for the bias under MAR "
        f"will be about {bias_margin}."
    )


def describe_margin_range(design: Design) -> str:
    """Give the margin of error with its predictive range, and under the least favourable row."""
    table = design.margin_range().map(partial(format_number, digits=2))
    low, median, high = table.iloc[0]
    text = (
        f"The margin of error of {design.target} will be about {median}, and between {low} and "
        f"{high} with probability 0.8."
    )
    if len(table) > 1:
        text += (
            f" If nonrespondents have {table.index[-1]} of like respondents, it will be about "
            f"{table['median'].iloc[-1]}."
        )
    return text


def write_details(design: Design) -> str:
    """Give the criterion with its Monte Carlo error, any duality gap, and c2 and c*.

    c2 is the share of the respondents that the test uses, and c* is the recovery rate over c2. Only
    a graded design has a duality gap, and its criterion may be in Wald's form.
    """
    sentences = []
    is_graded = design.duality_gap is not None
    if (
        design.searched is not None
        and design.problem.is_sampled
        and design.criterion_se is not None
    ):
        qualifier = design.risk.objective.graded_qualifier if is_graded else ""
        sentences.append(
            f"The {design.risk.name}{qualifier} is {design.criterion:.4g} (Monte Carlo error "
            f"{design.criterion_se:.2g})."
        )
    if is_graded:
        sentences.append(
            f"No chance of contact is under {design.rule.floor:.3g}. The duality gap is "
            f"{design.rule.gap:.4%}: no rule with that floor is better by more."
        )
    sentences.append(f"c2 is {design.c2:.3g} and c* is {design.c_star:.3g}.")
    return " ".join(sentences)


# Notes.


def note_assumptions(problem: Problem) -> list[Note]:
    """Return notes on what the predicted power takes for granted, or leaves out."""
    texts = []
    if problem.groups[0].covariates.survey_design is not None:
        texts.append(
            "The power is that of the design-based score test. It allows for the survey's weights "
            "and clusters to first order, and simulate_power checks it."
        )
    if problem.has_several_outcomes:
        texts.append(
            "The power of the whole study takes the outcomes' tests, and their values of psi, to "
            f"be correlated as the respondents' residuals are ({_format_correlations(problem)}). "
            "An outcome's own power is that of testing it alone, and its adjusted power that of "
            "crossing the joint boundary."
        )
    unordered = list(dict.fromkeys(study.column for study in problem.studies if study.category))
    if unordered:
        texts.append(
            f"The figures take each category of {format_list(unordered)} for an outcome of its "
            "own. The test takes a column's categories together, so its power can differ a little."
        )
    return [Note(text, Kind.TEST_ONLY) for text in texts]


def _format_correlations(problem: Problem) -> str:
    """Return the range of the correlations between the outcomes' scores, or their one value."""
    joint_scores = build_joint_scores(problem)
    first_terms, _ = joint_scores.blocks
    correlation = joint_scores.correlation[np.ix_(first_terms, first_terms)]
    pairs = correlation[np.triu_indices(len(correlation), 1)]
    # Adding 0 turns -0.0 into 0.0.
    lowest, highest = f"{pairs.min() + 0:.2f}", f"{pairs.max() + 0:.2f}"
    return lowest if lowest == highest else f"{lowest} to {highest}"


def describe_whole_cluster_loss(problem: Problem) -> str:
    """Say what the predicted figures leave out if contacts are drawn in whole clusters.

    The loss is the largest design effect ``1 + (m - 1) rho`` among the outcomes. There m is the
    size-weighted mean number of recoverable units in a cluster, and rho their correlation.
    """
    text = "The predicted figures are for contacts drawn one by one, and not in whole clusters."
    design_effects = []
    for study in problem.studies:
        effects = estimate_cluster_effects(study)
        if effects is not None:
            sizes = np.bincount(effects.cluster[study.missing & study.sample.contactable])
            mean_size = sizes @ sizes / sizes.sum()
            design_effects.append(1 + (mean_size - 1) * effects.of_outcomes)
    if not design_effects:
        return text
    return (
        f"{text} Members of a cluster are alike, so as many contacts in whole clusters may be "
        f"worth only {1 / max(design_effects):.0%} of that number."
    )
