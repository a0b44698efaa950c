"""The nonresponse report's two sections on sensitivity.

The first shows what the contacts who did not answer could change, by tipping points and worst-case
bounds. The second gives each mean's posterior, under priors for the bias and for those contacts.
"""

from contextlib import suppress

import numpy as np
import pandas as pd

from bayes_mnar.analysis.estimates.bounds import bounds
from bayes_mnar.analysis.estimates.estimate import Estimates
from bayes_mnar.analysis.estimates.sensitivity import compute_estimate_sensitivity
from bayes_mnar.analysis.hypothesis.mnar_test import MnarTest
from bayes_mnar.analysis.hypothesis.several_outcomes import JointTest
from bayes_mnar.analysis.wave_information import has_looks
from bayes_mnar.display import NO_VALUE
from bayes_mnar.errors import MnarError
from bayes_mnar.report.findings import Findings
from bayes_mnar.report.page import Section, format_cell, format_percent

_BOUNDED_FAMILIES = ("bernoulli", "ordinal")
_MAX_TESTS_TIPPED = 3
"""No more outcomes than this get the tipping point of their test."""
_PRIORS_FOR_UNANSWERED = {
    "like those who answered": None,
    "may differ either way": "empirical",
    "likely to differ as the answerers did": "centred",
}
"""The values of `posterior_estimate`'s argument `unanswered`, under the report's names for them."""


def build_unanswered_section(findings: Findings) -> tuple[Section, tuple[str, ...]]:
    """Return the section with the tipping points and worst cases, and the notes of the latter."""
    section = Section("What the contacts who did not answer could change")
    if findings.estimates is None:
        return section.add_text("There are no estimates whose sensitivity could be shown."), ()
    if not findings.rests_on_assumption:
        text = "Every eligible contact answered, so nothing is assumed about that."
        return section.add_text(text), ()

    values = _tabulate_tipping_points(findings.table, findings.estimates)
    bounded_outcomes = [
        outcome for outcome, model in findings.models.items() if model.family in _BOUNDED_FAMILIES
    ]
    notes: tuple[str, ...] = ()
    if bounded_outcomes:
        with suppress(MnarError):  # The estimates have failed likewise, and say why.
            worst_cases = bounds(findings.follow_up, outcomes=bounded_outcomes)
            # Each outcome has two rows, of which the first uses the follow-up.
            values.update(worst_cases.table.iloc[::2].set_axis(list(worst_cases.ranges)))
            notes = worst_cases.notes

    section.add_text(_explain_sensitivity(findings, has_bounds=bool(bounded_outcomes)))
    shown = findings.format_table(
        values, lambda outcome, row: _format_sensitivity(findings, outcome, row)
    )
    if not bounded_outcomes:
        shown = shown.drop(columns=["worst case", "its 95% interval"])
    section.add_table(values, "Sensitivity to those who did not answer", "sensitivity", shown)
    if findings.test is not None and findings.follow_up.unanswered:
        _add_test_tipping_points(section, findings, findings.test)
    return section, notes


def _tabulate_tipping_points(means: pd.DataFrame, estimates: Estimates) -> pd.DataFrame:
    """Return by outcome the shifts in the unknown values that would change the finding.

    The columns of the worst-case bounds ("lower", "upper") and of their interval ("low", "high")
    are left empty.
    """
    tipping_points = estimates.tipping_point().drop(columns="value")
    if len(means) == 1:
        # The mean comes first. A transformed outcome has a row on that scale too.
        tipping_points = tipping_points.iloc[:1].set_axis(means.index)
    values = means[["per_shift"]].join(tipping_points).assign(lower=np.nan, upper=np.nan)
    # The end of the bias's interval that is nearer to 0, or 0 if the interval contains it.
    nearest_end = means["bias_low"].clip(lower=0) + means["bias_high"].clip(upper=0)
    values["shift_to_no_clear_bias"] = nearest_end / means["per_shift"].replace(0, np.nan)
    values[["low", "high"]] = np.nan
    return values


def _explain_sensitivity(findings: Findings, *, has_bounds: bool) -> str:
    """Say what is assumed of the contacts who did not answer, and how to read the table."""
    follow_up = findings.follow_up
    contacts = f"{np.sum(follow_up.approached & ~follow_up.ineligible):,} contacts"
    if follow_up.ineligible.any():
        contacts += " not known to be ineligible"
    text = (
        f"{follow_up.unanswered:,} of the {contacts} did not answer. Where a "
        "unit gave no value or could not be reached, the corrected figure takes it to be like "
        "the contacts who answered and have the same covariates. No data can check that. The table "
        "shows how much of each figure rests on it, and how much higher (+) or lower (-) their "
        "outcomes would have to be to change the finding. A difference in a share is in "
        "percentage points."
    )
    if has_bounds:
        text += (
            " The worst case gives the lowest value, and then the highest, to every unit that "
            "would not answer a contact, had no chance of one, or skipped the item. The contacts "
            "show how many would not answer, so it has a sampling error too."
        )
    if has_bounds and findings.totals is not None:
        text += (
            " It is not calibrated to the population's totals, so the corrected figure can lie "
            "outside it."
        )
    return text


def _format_sensitivity(findings: Findings, outcome: str, row: pd.Series) -> dict[str, str]:
    """Return the cells of one outcome's row in the table of tipping points and worst cases."""
    if row["shift_to_no_clear_bias"] == 0:
        shift_to_interval = "it holds 0 already"
    else:
        shift_to_interval = findings.format_value(
            outcome, row["shift_to_no_clear_bias"], signed=True
        )
    shift_to_zero = findings.format_value(outcome, row["shift"], signed=True)
    return {
        "share that rests on the assumption": format_percent(row["per_shift"]),
        "difference that would erase the bias": shift_to_zero,
        "difference that would bring 0 into its interval": shift_to_interval,
        "worst case": findings.format_range(outcome, row["lower"], row["upper"]),
        "its 95% interval": findings.format_range(outcome, row["low"], row["high"]),
    }


def _add_test_tipping_points(
    section: Section, findings: Findings, test: MnarTest | JointTest
) -> None:
    """Add the tipping point of the test, for the few outcomes with the strongest evidence."""
    text = "The test makes the same assumption. "
    if len(findings.table) > 1:
        text += "Each of these outcomes is taken alone here. "
    if has_looks(findings.follow_up):
        text += "After waves, this concerns the latest test alone."
    outcomes = [
        outcome
        for outcome in findings.ranked_outcomes[:_MAX_TESTS_TIPPED]
        if not np.isnan(findings.table.at[outcome, "pvalue"])
    ]
    section.add_text(text)
    section.add_list([_describe_test_tipping_point(test, outcome) for outcome in outcomes])


def _describe_test_tipping_point(test: MnarTest | JointTest, outcome: str) -> str:
    """Give the least dependence of answering on an outcome that changes that outcome's verdict."""
    try:
        single_test = test.of(outcome) if isinstance(test, JointTest) else test
        tipping = single_test.tipping_point()
    except MnarError as error:
        return f"The test of {outcome} has no tipping point. {error}"
    deltas = [delta for delta in (tipping.lower, tipping.upper) if delta is not None]
    if not deltas:
        return f"No dependence of answering on {outcome} that was tried changes its test's verdict."

    if tipping.step:
        rise, rise_in_words = tipping.step
    else:
        rise = tipping.spread
        rise_in_words = f"a rise of {rise:.3g} in {tipping.outcome}"
    factor = float(np.exp(rise * min(deltas, key=abs)))
    return (
        f"A test of {outcome} alone would {'cease' if tipping.rejected else 'begin'} to reject if "
        f"{rise_in_words} multiplied a contact's chance of answering by "
        f"{format_cell(round(factor, 2))}."
    )


def build_bayesian_section(findings: Findings) -> Section:
    """Show each mean's posterior under the empirical prior for the bias.

    If some units gave no value, there is a posterior for each prior about them, with a figure and
    the tipping points.
    """
    section = Section("A Bayesian view")
    priors_for_unanswered = _PRIORS_FOR_UNANSWERED if findings.rests_on_assumption else [None]
    try:
        sensitivity = compute_estimate_sensitivity(findings.follow_up, None, priors_for_unanswered)
    except MnarError as error:
        return section.add_text(f"There is no posterior. {error}")
    first_posterior = next(iter(sensitivity.posteriors.values()))
    section.add_text(_explain_posteriors(findings))
    if first_posterior.notes:
        section.add_list(first_posterior.notes)
    _add_posterior_table(section, findings, sensitivity.table.droplevel("prior"))
    if not findings.rests_on_assumption:
        return section

    outcome = next(
        outcome for outcome in findings.ranked_outcomes if outcome in first_posterior.model.curves
    )
    caption = f"The posterior of {outcome} under each prior, over the interval that uses none."
    section.add_figure(lambda ax: sensitivity.plot(ax, outcome=outcome), caption, height=3)
    _add_bayesian_tipping_points(section, first_posterior.tipping_point().table)
    return section


def _explain_posteriors(findings: Findings) -> str:
    """Say what the priors are, and how the posteriors differ from the report's other figures."""
    text = (
        "These figures combine the follow-up with a prior for the size of nonresponse bias, which "
        "was fitted to real studies. That draws the bias that a small follow-up finds towards 0, "
        "and corrects too little where it is unusually large. They supplement the figures above. "
        "This bias is the usual adjustment's error on average over samples. So it need not equal "
        "the gap between that figure and the posterior mean, which also holds this sample's luck."
    )
    if findings.totals is not None:
        text += " They are not calibrated to the population's totals."
    if findings.rests_on_assumption:
        text += (
            " A second prior, of the same size, says how the contacts who did not answer may "
            "differ from those who did. No data inform it, so it widens the intervals."
        )
    return text


def _add_posterior_table(section: Section, findings: Findings, values: pd.DataFrame) -> None:
    """Add the posteriors' summaries, which are indexed by outcome and prior for the unanswered."""
    rows = [
        {
            "outcome": findings.format_label(outcome),
            "contacts who did not answer": prior_name,
            "posterior mean (95% interval)": findings.format_corrected(outcome, row),
            "bias of the usual adjustment": findings.format_bias(outcome, row),
            "negligible up to": findings.format_value(outcome, row["within"]),
            "probability that it is negligible": format_percent(row["negligible"]),
        }
        for (outcome, prior_name), row in values.iterrows()
    ]
    shown = pd.DataFrame(rows).set_index(["outcome", "contacts who did not answer"])
    if not findings.rests_on_assumption:
        shown = shown.droplevel("contacts who did not answer")
    section.add_table(values, "The posterior of each mean", "posterior", shown)


def _add_bayesian_tipping_points(section: Section, tipping_points: pd.DataFrame) -> None:
    """Add the tipping points as odds ratios, each with the prior probability of exceeding it."""
    odds_ratios = np.exp(tipping_points["per_sd"])
    shown = pd.DataFrame(
        {
            "odds ratio": odds_ratios.map("{:.2f}".format).replace("nan", NO_VALUE),
            "prior probability of more": tipping_points["probability"].map(format_percent),
        }
    )
    section.add_text(
        "The tipping points are on the scale of that second prior. Each is the factor on a "
        "contact's odds of not answering, for one residual standard deviation more of the outcome, "
        "at which the test's verdict would change, or the interval for the bias would reach 0."
    )
    section.add_table(tipping_points, "Tipping points on one scale", "tipping_points", shown)
