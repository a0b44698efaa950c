"""A design in words and in a table. Nothing here runs a search."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_mnar.design.favoured import in_words
from bayes_mnar.design.graded.search import refusal
from bayes_mnar.design.joint_power import joint_law
from bayes_mnar.design.problem import Problem
from bayes_mnar.display import format_number
from bayes_mnar.errors import format_list
from bayes_mnar.model.priors import is_empirical
from bayes_mnar.model.region import EVERYONE
from bayes_mnar.model.terms import step_of
from bayes_mnar.notes import Kind, Note
from bayes_mnar.parameter_draws.draws import cluster_effects

if TYPE_CHECKING:
    from bayes_mnar.design.design import Design

NO_GAIN = 0.005
"""A design that adds less power than this is said to do no better than random recovery."""
LOW_POWER = 0.8
"""Under this expected power, a design says what else its budget buys."""
EMPIRICAL_POWER = "power, empirical prior"
EXPECTED_CONTACTS = "expected contacts"


def title(design: Design) -> str:
    """One line that names the design."""
    count = len(design.problem)
    over = f" over {count:,} {'draws' if design.problem.sampled else 'scenarios'}" * (count > 1)
    if design.problem.has_several_outcomes:
        over = f" for {len(design.outcomes)} outcomes"
    if design.searched is None:
        return f"Design with {design.budget}, evaluated{over}: {design.rule}"
    paper = f"{design.algorithm}{'b' if design.model.g.is_logit else 'a'}"
    how = design.rule.method.format(paper)
    how += " for the test and the estimate" * (design.purpose == "both")
    kind = "Robust" if count > 1 else "Locally optimal"
    return f"{kind} design ({how}, {design.risk.name}{over}, {design.budget}): {design.rule}"


def shows_se(design: Design) -> bool:
    """Whether the user has spoken of an estimate."""
    return design.request.estimates or design.request.target is not None


def _row(design: Design) -> dict[str, float | None]:
    row: dict[str, float | None] = {"power": design.power}
    if len(design.problem) > 1:
        row["power 5%"], row["power 95%"] = design.power_interval()
    if (empirical := design.empirical_power) is not None:
        row[EMPIRICAL_POWER] = empirical
    row |= {"se": design.se} if shows_se(design) else {}
    row |= {"noncentrality": design.noncentrality, "variance": design.variance}
    row |= {"c2": design.c2, "c_star": design.c_star, "recovered": design.n_recover}
    return row | ({EXPECTED_CONTACTS: design.expected_contacts} if has_waves(design) else {})


def has_waves(design: Design) -> bool:
    """Whether the contacts go out in more than one wave."""
    return len(design.request.waves) > 1


def by_outcome(design: Design) -> pd.DataFrame:
    """Each outcome's weight, power and standard error."""
    crossing = design.forecast.crossing if design.problem.has_several_outcomes else [design.power]
    rows = {}
    for name, adjusted in zip(design.outcomes, crossing, strict=True):
        own = design.of(name)
        rows[name] = {
            "importance": own.problem.importance,
            "power": own.power,
            "adjusted power": adjusted,
            "se": own.se,
            "random se": own.random.se,
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("outcome")


def of_whole_study(design: Design) -> dict[str, Any]:
    """What a plan records of its waves and its outcomes, if it has several of either."""
    record: dict[str, Any] = {"contacts": design.expected_contacts} if has_waves(design) else {}
    if design.problem.has_several_outcomes:
        table = by_outcome(design).astype(object)
        record["outcomes"] = table.where(table != np.inf, None).to_dict("index")
    return record


def table(design: Design) -> pd.DataFrame:
    """The design beside random recovery."""
    rows = {"this design": _row(design), "random recovery": _row(design.random)}
    return pd.DataFrame(rows, dtype=float).T


def brief(design: Design) -> pd.DataFrame:
    """The columns of `table` that a reader needs first."""
    if design.problem.has_several_outcomes:
        return by_outcome(design).replace(np.inf, np.nan)
    full = table(design).rename(columns={"recovered": "contacts", "se": "standard error"})
    return full.drop(columns=["noncentrality", "variance", "c2", "c_star"])


def conclusion(design: Design) -> str:
    """Whom to follow up, what that can detect, and what it gains."""
    who = design.rule.manner
    about = "at most" if has_waves(design) else "about"
    parts = [
        f"Follow up {about} {design.n_recover:,.0f} missing units {who}.",
        *performance(design),
    ]
    if (
        design.share_capped > 0
        and design.problem.enlarges_by_scenario
        and design.rule.support.sides
    ):
        parts.append(
            f"Under {design.share_capped:.0%} of the scenarios the region holds too few missing "
            "units, and is enlarged as a plan would enlarge it."
        )
    elif design.share_capped > 0 and len(design.problem) > 1:
        parts.append(
            f"Under {design.share_capped:.0%} of the draws the budget exceeds the missing units "
            "expected there, and all of them are recovered."
        )
    if design.shape == "graded":
        parts.append(in_words(design.favoured()))
    elif design.searched is not None and not refusal(design.problem):
        parts.append("A graded design (shape='graded') may add to this power.")
    return " ".join(parts)


def performance(design: Design) -> list[str]:
    """Sentences on the effect that can be detected, the prior, the power and the standard error."""
    level = f"the test at the {design.problem.alpha:.3g} level"
    power = f"power {design.power:.3f}, against {design.random.power:.3f} with random recovery."
    if has_waves(design):
        level += f", with {len(design.request.waves)} looks,"
    if design.problem.has_several_outcomes:
        prior = "the empirical prior" if is_empirical(design.priors) else "the priors"
        parts = [
            f"Averaged over {prior} of psi, for the {len(design.outcomes)} outcomes together, "
            f"{level} has expected {power}",
            *_under_the_empirical_prior(design),
        ]
    elif design.problem.sampled:
        parts = [*_detectable(design), f"{_prior(design)} {level} has expected {power}"]
        parts += _under_the_empirical_prior(design)
    elif len(design.problem) > 1:
        parts = [f"Averaged over the scenarios, {level} has expected {power}"]
    else:
        parts = [f"{_scenario(design)} {level} has {power}"]
    if has_waves(design):
        parts.append(
            f"If the waves stop once the test rejects, they take {design.expected_contacts:,.0f} "
            f"contacts on average, of {design.n_recover:,.0f} at most."
        )
    if shows_se(design):
        parts.append(_precision(design))
    parts += _against_random(design)
    if design.problem.sampled and (design.empirical_power or design.power) < LOW_POWER:
        parts.append(what_it_buys(design))
    return parts


def _under_the_empirical_prior(design: Design) -> list[str]:
    if design.empirical_power is None:
        return []
    return [
        "Real effects are mostly smaller: under the empirical prior it is "
        f"{design.empirical_power:.3f}, against {design.random.empirical_power:.3f}."
    ]


def what_it_buys(design: Design) -> str:
    """The margin of error, and that of the bias under MAR, whatever the test says."""
    who = "Whatever the test says, the follow-up gives"
    if not np.isfinite(design.se):
        design, who = design.random, "Spent on random recovery, the budget would give"
    alike = " Both figures hold if the missing outcomes vary as the respondents' do."
    alike *= design.problem.study is not None
    bias = design.critical_value * design.bias_se
    return (
        f"{who} {design.target} a margin of error of {_two_digits(design.margin)}. It "
        "measures the bias of assuming MAR too, and can rule out any that lies over "
        f"{_two_digits(bias)} from the one that it finds.{alike}"
    )


def _two_digits(value: float) -> str:
    return format_number(float(f"{value:.2g}"))


def _detectable(design: Design) -> list[str]:
    if not (found := design.detectable_by_sign):
        return []
    group = design.problem.groups[0]
    if (step := step_of(group.terms, group.value_labels)) is None:
        what = "a psi of about " + " or ".join(f"{psi:.2g}" for psi in found)
    else:
        what = f"a mechanism in which {step.words} multiplies the odds of being missing by about "
        what += " or ".join(map(step.odds_ratio, found))
    parts = [f"With power 0.8, the follow-up detects {what}."]
    if len(found) == 1 and (group.psi * found[0] < 0).any():
        parts.append(
            "An effect in the other direction is harder to detect, and may be out of reach."
        )
    return parts


def _prior(design: Design) -> str:
    (group, *others), name = design.problem.groups, "prior"
    if others or group.psi.shape[1] > 1 or not np.ptp(group.psi):
        return "Averaged over the draws of psi,"
    if design.psi_from is not None:
        name = "prior" if "psi" in (design.priors or {}) else "default prior"
        name = "empirical prior" if is_empirical(design.priors) else name
        name = f"{name}, with stage one," if design.psi_from == "all" else name
    ends = np.quantile(
        group.psi[:, 0], [0.05, 0.95], weights=design.risk.weights, method="inverted_cdf"
    )
    if (step := step_of(group.terms, group.value_labels)) is None:
        what = f"psi between {ends[0]:.2g} and {ends[1]:.2g}"
    else:
        which = "that odds ratio" if design.detectable else f"the odds ratio for {step.words}"
        what = f"{which} between {step.odds_ratio(ends[0])} and {step.odds_ratio(ends[1])}"
    return f"The {name} puts {what}, with probability 0.9. Averaged over it,"


def _scenario(design: Design) -> str:
    group = design.problem.groups[0]
    if (step := step_of(group.terms, group.value_labels)) is None:
        return "Under this scenario"
    ratio = step.odds_ratio(float(group.psi[0, 0]))
    return f"If {step.words} multiplies the odds of being missing by {ratio},"


def _precision(design: Design) -> str:
    if not np.isfinite(design.se):
        return f"Some missing units have no chance, so {design.target} cannot be estimated for all."
    start = "After the last wave, the" if has_waves(design) else "The"
    return (
        f"{start} standard error of {design.target} will be about {_three_digits(design.se)}, "
        f"against {_three_digits(design.random.se)} with random recovery."
    )


def _three_digits(value: float) -> str:
    return format_number(float(f"{value:.3g}"))


def _against_random(design: Design) -> list[str]:
    gain = design.power - design.random.power
    if design.rule == EVERYONE or design.purpose == "estimate" or gain >= NO_GAIN:
        return []
    if shows_se(design) and design.se < 0.99 * design.random.se:
        return ["So the gain is in the estimate, and not in the test."]
    if gain <= -NO_GAIN:
        return ["So random recovery does better."]
    _, missing, chance = design.population
    text = f"Random recovery does as well: the design gains under {NO_GAIN:g} in power."
    if (left_out := missing @ (chance == 0) / missing.sum()) >= 0.005:
        text += (
            f" It also gives a chance to the {left_out:.0%} of missing units that this leaves out."
        )
    if (
        design.purpose == "both"
        and not design.problem.has_several_outcomes
        and design.se > design.random.se
    ):
        text += " With purpose='estimate' the standard error would be smaller."
    return [text]


def assumptions(problem: Problem) -> list[Note]:
    """What the predicted figures take for granted, or leave out."""
    texts, group = [], problem.groups[0]
    if group.covariates.survey_design is not None:
        texts.append(
            "The power is that of the design-based score test. It allows for the survey's weights "
            "and clusters to first order, and simulate_power checks it."
        )
    if problem.has_several_outcomes:
        law = joint_law(problem)
        firsts = law.correlation[np.ix_(law.blocks[0], law.blocks[0])]
        pairs = firsts[np.triu_indices(len(firsts), 1)]
        span = " to ".join(dict.fromkeys(f"{v + 0:.2f}" for v in (pairs.min(), pairs.max())))
        texts.append(
            "The power of the whole study takes the outcomes' tests, and their values of psi, to "
            f"be correlated as the respondents' residuals are ({span}). An outcome's own power is "
            "that of testing it alone, and its adjusted power that of crossing the joint boundary."
        )
    if unordered := list(dict.fromkeys(s.column for s in problem.studies if s.category)):
        texts.append(
            f"The figures take each category of {format_list(unordered)} for an outcome of its own. "
            "The test takes a column's categories together, so its power can differ a little."
        )
    return [Note(text, Kind.TEST_ONLY) for text in texts]


def of_whole_clusters(problem: Problem) -> str:
    """What the figures leave out if clusters are drawn whole."""
    text = "The predicted figures are for contacts drawn one by one, and not in whole clusters."
    effects = [(s, cluster_effects(s)) for s in problem.studies]
    losses = []
    for study, alike in effects:
        if alike is not None:
            sizes = np.bincount(alike.cluster[study.missing & study.sample.contactable])
            losses.append(1 + (sizes @ sizes / sizes.sum() - 1) * alike.of_outcomes)
    if not losses:
        return text
    return (
        f"{text} Members of a cluster are alike, so as many contacts in whole clusters may be "
        f"worth only {1 / max(losses):.0%} of that number."
    )


def details(design: Design) -> str:
    """What a specialist may want to know of the search."""
    parts, certified = [], design.duality_gap is not None
    if design.searched is not None and design.problem.sampled and design.criterion_se is not None:
        form = design.risk.objective.graded_form * certified
        parts.append(
            f"The {design.risk.name}{form} is {design.criterion:.4g} (Monte Carlo error "
            f"{design.criterion_se:.2g})."
        )
    if certified:
        parts.append(
            f"No chance of contact is under {design.rule.floor:.3g}. The duality gap is "
            f"{design.rule.gap:.4%}: no rule with that floor is better by more."
        )
    return " ".join([*parts, f"c2 is {design.c2:.3g} and c* is {design.c_star:.3g}."])
