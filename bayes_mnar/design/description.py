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
from bayes_mnar.display import format_interval, format_number, narrow_table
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
"""Below this predicted power, a design also says whether it gives an estimate."""
_SMALLER_SE = 0.99
"""A standard error below this multiple of random recovery's counts as a gain."""
_MIN_SHARE_LEFT_OUT = 0.005
"""A smaller share of the missing units would be shown as 0%."""
_NO_ESTIMATE = (
    "This design gives no estimate for the whole sample, because some missing units cannot be "
    "selected."
)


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
        headings = {"se": "standard error", "random se": "standard error, random"}
        return narrow_table(tabulate_outcomes(design).rename(columns=headings), ["importance"])
    table = tabulate_against_random(design)
    table = table.rename(columns={"recovered": "contacts", "se": "standard error"})
    table = table.drop(columns=["noncentrality", "variance", "c2", "c_star"])
    power_quantiles = ["power 5%", "power 95%"]
    if design.purpose == "estimate":
        return table.drop(columns=power_quantiles, errors="ignore")
    return narrow_table(table, ["contacts", *power_quantiles])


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
    title = f"{kind} design ({method}, {design.risk.name}{scope}, {design.budget})"
    return title if design.shape == "graded" else f"{title}: {design.rule}"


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
        sentences.append("A graded design (shape='graded') may have more power.")
    return " ".join(sentences)


def list_key_sentences(design: Design) -> list[str]:
    """Return what the printout of a design, or of a plan made from it, says after its table.

    That is the predicted power if the design is for the test, the margin of error if it is for the
    estimate, and whether random recovery does better. `describe_performance` includes them all.
    """
    sentences = []
    if design.purpose != "estimate":
        sentences.append(state_power(design))
    if is_se_shown(design) and not np.isfinite(design.se):
        sentences.append(_NO_ESTIMATE)
    elif design.request.serves_estimate:
        sentences.append(describe_margin_range(design)[0])
    return [*sentences, *_describe_lack_of_gain(design)[:1]]


def describe_performance(design: Design) -> list[str]:
    """Return sentences on the test, the expected contacts, the estimate and any lack of gain."""
    return [
        *describe_power(design),
        *describe_stop(design),
        *_describe_estimate(design),
        *_describe_lack_of_gain(design),
    ]


def describe_stop(design: Design) -> list[str]:
    """Return a sentence on the contacts that the waves are expected to take, if there are waves."""
    if not has_waves(design):
        return []
    if design.request.stops_for_precision:
        rule = "The follow-up stops once the estimate is precise enough"
        if design.expected_contacts == design.n_recover:
            return [f"{rule}, which will probably take all the waves."]
        return [
            f"{rule}, probably after {design.expected_contacts:,.0f} contacts. "
            f"The predictions are for all {design.n_recover:,.0f}."
        ]
    return [
        f"If the follow-up stops once the test rejects, it takes {design.expected_contacts:,.0f} "
        f"contacts on average, and {design.n_recover:,.0f} at most."
    ]


def describe_power(design: Design) -> list[str]:
    """Return sentences on the detectable effect, the prior of psi and the predicted power."""
    if design.problem.is_sampled and not design.problem.has_several_outcomes:
        return [*_describe_detectable_effect(design), *_describe_prior(design), state_power(design)]
    return [state_power(design)]


def state_power(design: Design) -> str:
    """Give the predicted power, and that under the empirical prior if it is lower."""
    test = "the joint test" if design.problem.has_several_outcomes else "the test"
    test += f" at the {design.problem.alpha:.3g} level"
    if has_waves(design):
        test += f", over {len(design.request.waves)} waves,"
    power = _contrast_with_random(design, f"{design.power:.3f}", f"{design.random.power:.3f}")
    text = f"{_introduce_power(design)} {test} has predicted power {power}."

    empirical_power = design.empirical_power
    if empirical_power is not None and empirical_power < design.power:
        text += (
            " Effects in real studies are mostly smaller: under the empirical prior the power is "
            f"{empirical_power:.3f}."
        )
    return text


def _contrast_with_random(design: Design, figure: str, random_figure: str) -> str:
    """Return a design's figure, followed by that of random recovery if the two can differ."""
    if design.rule == EVERYONE:
        return figure
    if figure == random_figure:
        return f"{figure}, the same as with random recovery"
    return f"{figure}, against {random_figure} with random recovery"


def _introduce_power(design: Design) -> str:
    """Return the words that say under which psi, or which distribution of psi, the power holds."""
    problem = design.problem
    if problem.has_several_outcomes:
        prior = "the empirical prior" if is_empirical(design.priors) else "the priors"
        return f"Averaged over {prior} of psi for the {len(design.outcomes)} outcomes,"
    if not problem.is_sampled:
        return "Averaged over the scenarios," if len(problem) > 1 else _introduce_scenario(design)
    if not _has_varying_scalar_psi(problem):
        return "Averaged over the draws of psi,"
    held = get_held_psi(problem)
    if held is not None:
        return f"Averaged over the {held.n_values} values at which psi was held,"
    if design.psi_from == "all":
        return "Averaged over the posterior of psi,"
    return f"Averaged over the {_name_prior(design)} of psi,"


def _has_varying_scalar_psi(problem: Problem) -> bool:
    """Tell whether the draws come from one source, with one psi that differs between them."""
    psi = problem.groups[0].psi
    return len(problem.groups) == 1 and psi.shape[1] == 1 and bool(np.ptp(psi))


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


def _describe_prior(design: Design) -> list[str]:
    """Return a sentence with a 90% interval for a scalar psi, as an odds ratio where possible."""
    if not _has_varying_scalar_psi(design.problem):
        return []
    held = get_held_psi(design.problem)
    if held is not None and held.spread is None:
        return []
    group = design.problem.groups[0]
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
        prior = f"prior whose quantiles are the {held.n_values} held values of psi"
    elif design.psi_from == "all":
        prior = f"{_name_prior(design)}, updated by the first-stage data,"
    else:
        prior = _name_prior(design)
    return [f"The {prior} puts {interval}, with probability 0.9."]


def _name_prior(design: Design) -> str:
    """Return what the prior of psi is called, such as "default prior"."""
    if design.psi_from is None:
        return "prior"
    if is_empirical(design.priors):
        return "empirical prior"
    return "prior" if "psi" in (design.priors or {}) else "default prior"


def _introduce_scenario(design: Design) -> str:
    """Return the words that lead up to the power under a single scenario."""
    group = design.problem.groups[0]
    step = choose_outcome_step(group.terms, group.value_labels)
    if step is None:
        return "Under this scenario,"
    odds_ratio = step.format_odds_ratio(float(group.psi[0, 0]))
    return f"If {step.words} multiplies the odds of being missing by {odds_ratio},"


def _describe_estimate(design: Design) -> list[str]:
    """Return sentences on the precision of the estimate, if an estimate was asked for."""
    has_low_power = (
        design.problem.is_sampled and (design.empirical_power or design.power) < _LOW_POWER
    )
    if (is_se_shown(design) or has_low_power) and not np.isfinite(design.se):
        return [_NO_ESTIMATE]
    if not is_se_shown(design):
        return []

    sentences = [_describe_standard_error(design)]
    if design.request.serves_estimate:
        sentences += describe_margin_range(design)
        if has_low_power:
            sentences.append(_describe_bias_margin(design))
    return sentences


def _describe_standard_error(design: Design) -> str:
    """Return a sentence that gives the estimate's standard error beside random recovery's."""
    opening = "After the last wave, the" if has_waves(design) else "The"
    se = format_number(design.se, digits=3)
    random_se = format_number(design.random.se, digits=3)
    return (
        f"{opening} standard error of {design.target} will be about "
        f"{_contrast_with_random(design, se, random_se)}."
    )


def _describe_lack_of_gain(design: Design) -> list[str]:
    """Return sentences if the design does no better than random recovery. The first says so."""
    if design.rule == EVERYONE:
        return []
    if design.purpose == "estimate":
        if design.random.se < _SMALLER_SE * design.se:
            return ["Random recovery does better: it gives a more precise estimate."]
        return []

    gain = design.power - design.random.power
    if gain >= NEGLIGIBLE_POWER_GAIN:
        return []
    if is_se_shown(design) and design.se < _SMALLER_SE * design.random.se:
        if gain <= -NEGLIGIBLE_POWER_GAIN:
            return ["Random recovery has more power, but this design has a smaller standard error."]
        return ["This design improves on random recovery for the estimate, but not for the test."]
    if gain <= -NEGLIGIBLE_POWER_GAIN:
        return ["Random recovery does better: it has more power than this design."]

    sentences = [
        f"Random recovery does as well: the design gains under {NEGLIGIBLE_POWER_GAIN:g} in power."
    ]
    _, n_missing, selection_probability = design.population
    share_left_out = n_missing @ (selection_probability == 0) / n_missing.sum()
    if share_left_out >= _MIN_SHARE_LEFT_OUT:
        sentences.append(
            f"Random recovery also covers the {share_left_out:.0%} of missing units that this "
            "design leaves out."
        )
    serves_one_estimate = design.purpose == "both" and not design.problem.has_several_outcomes
    if serves_one_estimate and design.se > design.random.se:
        sentences.append("With purpose='estimate' the standard error would be smaller.")
    return sentences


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
            f"Under {share:.0%} of the draws the budget exceeds the expected number of missing "
            "units, so every missing unit is followed up."
        ]
    return []


def _describe_bias_margin(design: Design) -> str:
    """Give the margin of error for the difference between the corrected and the MAR estimate."""
    bias_margin = format_number(design.critical_value * design.bias_se, digits=2)
    return f"The margin of error for the bias under MAR will be about {bias_margin}."


def describe_margin_range(design: Design) -> list[str]:
    """Give the margin of error with its predictive range, and then under the worst assumption."""
    table = design.margin_range().map(partial(format_number, digits=2))
    low, median, high = table.iloc[0]
    sentences = [
        f"The 95% margin of error of {design.target} will be about {median} (80% predictive range "
        f"{format_interval(low, high)})."
    ]
    if len(table) > 1:
        sentences.append(
            f"If nonrespondents have {table.index[-1]}, compared with similar respondents, the "
            f"margin will be about {table['median'].iloc[-1]}."
        )
    return sentences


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
            f"Every selection probability is at least {design.rule.floor:.3g}. The duality gap is "
            f"{design.rule.gap:.4%}, which bounds the gain from any other rule with that floor."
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
            "and clusters to first order, and simulate_power() checks it."
        )
    if problem.has_several_outcomes:
        texts.append(
            "The power of the joint test assumes that the outcomes' tests, and their values of "
            "psi, have the same correlations as the respondents' residuals "
            f"({_format_correlations(problem)}). An outcome's power is for testing it alone. Its "
            "adjusted power allows for testing all the outcomes."
        )
    unordered = list(dict.fromkeys(study.column for study in problem.studies if study.category))
    if unordered:
        texts.append(
            f"The predictions treat each category of {format_list(unordered)} as a separate "
            "outcome. The test takes the categories together, so its power can differ a little."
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
    text = "The predictions assume that units are selected individually, and not in whole clusters."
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
        f"{text} Members of a cluster are similar, so the effective sample size may be only "
        f"{1 / max(design_effects):.0%} of the number of contacts."
    )
