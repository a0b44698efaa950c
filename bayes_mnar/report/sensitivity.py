"""The nonresponse report's two sections on sensitivity, which are in its appendix.

The first shows what the contacts who did not answer could change, by tipping points and worst-case
bounds. The second gives each mean's posterior, under priors for the bias and for those contacts.
"""

import textwrap
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_mnar.analysis.estimates.bounds import bounds
from bayes_mnar.analysis.estimates.estimate import Estimates
from bayes_mnar.analysis.estimates.sensitivity import (
    EstimateSensitivity,
    compute_estimate_sensitivity,
)
from bayes_mnar.analysis.hypothesis.mnar_test import MnarTest
from bayes_mnar.analysis.hypothesis.several_outcomes import JointTest
from bayes_mnar.analysis.wave_information import has_looks
from bayes_mnar.display import NO_VALUE
from bayes_mnar.model.scales import score_levels
from bayes_mnar.plots.canvas import escape_label
from bayes_mnar.plots.estimates import plot_posteriors
from bayes_mnar.report.analyst_notes import NoteCollector
from bayes_mnar.report.disclosure import is_rare
from bayes_mnar.report.findings import Findings
from bayes_mnar.report.page import Section, format_cell, format_percent
from bayes_mnar.report.table_layout import nest_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_RATIO = 100
_MAX_TESTS_TIPPED = 3
"""No more outcomes than this get the tipping point of their test."""
_PRIORS_FOR_UNANSWERED = {
    "like those who answered": None,
    "may differ either way": "empirical",
    "likely to differ as the answerers did": "centred",
}
"""The values of `posterior_estimate`'s argument `unanswered`, by their labels in the CSV file."""
_PRIOR_NAMES = {
    "like those who answered": "do not differ",
    "may differ either way": "may differ either way",
    "likely to differ as the answerers did": "continue the trend",
}
"""What is shown in place of those labels."""
_TIPPED_RESULTS = {"test": "the test", "estimate": "the interval for the bias"}


def build_unanswered_section(findings: Findings, collector: NoteCollector) -> Section:
    """Build the section with the tipping points and the worst cases."""
    section = Section("Sensitivity to the unsuccessful contacts")
    if findings.estimates is None:
        return section.add_text("There are no estimates whose sensitivity could be shown.")
    if not findings.rests_on_assumption:
        return section.add_text("Every eligible contact answered, so no assumption is needed.")

    values = _tabulate_tipping_points(findings.table, findings.estimates)
    bounded_outcomes = [name for name in findings.models if _has_safe_limits(findings, name)]
    worst_cases = None
    if bounded_outcomes:
        worst_cases = collector.attempt(
            lambda: bounds(findings.follow_up, outcomes=bounded_outcomes),
            "There are no worst-case bounds.",
        )
    if worst_cases is not None:
        # Each outcome has two rows, of which the first uses the follow-up.
        values.update(worst_cases.table.iloc[::2].set_axis(list(worst_cases.ranges)))

    section.add_text(_explain_sensitivity(findings, has_bounds=worst_cases is not None))
    shown = findings.format_table(
        values, lambda outcome, row: _format_sensitivity(findings, outcome, row)
    )
    if worst_cases is None:
        shown = shown.drop(columns=["Worst case", "Its 95% interval"])
    section.add_table(values, "Sensitivity to those who did not answer", "sensitivity", shown)
    if findings.test is not None and findings.follow_up.unanswered:
        _add_test_tipping_points(section, findings, findings.test, collector)
    return section


def _has_safe_limits(findings: Findings, outcome: str) -> bool:
    """Return whether an outcome has limits for its worst case that are not a few units' values.

    The levels of an ordinal outcome may have been read from the data, and its extremes with them.
    """
    model = findings.models[outcome]
    if model.family != "ordinal":
        return model.family == "bernoulli"
    scores = score_levels(model.levels or ())
    return not any(is_rare(end, findings.known_values[outcome]) for end in (scores[0], scores[-1]))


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
    text = (
        "The corrected estimates assume that units that gave no value, or could not be reached, "
        "resemble the contacts who answered and have the same known characteristics. The table "
        "shows how much of each estimate rests on that assumption, and how much higher (+) or "
        "lower (-) those units' outcomes would have to be to change the finding. A difference in "
        "a percentage is in percentage points."
    )
    if has_bounds:
        text += (
            " The worst case gives the lowest value of the scale, and then the highest, to every "
            "unit that would not answer a contact, could not be selected, or skipped the question. "
            "The number who would not answer is estimated, so the worst case has an interval too."
        )
    if has_bounds and findings.totals is not None:
        text += (
            " It is not calibrated to the population's totals, so the corrected estimate can lie "
            "outside it."
        )
    return text


def _format_sensitivity(findings: Findings, outcome: str, row: pd.Series) -> dict[str, str]:
    """Return the cells of one outcome's row in the table of tipping points and worst cases."""
    if row["shift_to_no_clear_bias"] == 0:
        shift_to_interval = "none needed"
    else:
        shift_to_interval = findings.format_value(
            outcome, row["shift_to_no_clear_bias"], signed=True
        )
    shift_to_zero = findings.format_value(outcome, row["shift"], signed=True)
    return {
        "Share that rests on the assumption": format_percent(row["per_shift"]),
        "Difference for a bias of 0": shift_to_zero,
        "Difference for no clear bias": shift_to_interval,
        "Worst case": findings.format_range(outcome, row["lower"], row["upper"]),
        "Its 95% interval": findings.format_range(outcome, row["low"], row["high"]),
    }


def _add_test_tipping_points(
    section: Section, findings: Findings, test: MnarTest | JointTest, collector: NoteCollector
) -> None:
    """Add the tipping point of the test, for the few outcomes with the strongest evidence."""
    sentences = ["The test makes the same assumption."]
    if len(findings.table) > 1:
        sentences.append("Each of the following outcomes is tested alone here.")
    if has_looks(findings.follow_up):
        sentences.append("Only the test after the latest wave is considered.")
    lines = [
        _describe_test_tipping_point(findings, test, outcome, collector)
        for outcome in findings.ranked_outcomes[:_MAX_TESTS_TIPPED]
        if not np.isnan(findings.table.at[outcome, "pvalue"])
    ]
    section.add_text(" ".join(sentences)).add_list(lines)


def _describe_test_tipping_point(
    findings: Findings, test: MnarTest | JointTest, outcome: str, collector: NoteCollector
) -> str:
    """Give the least dependence of answering on an outcome that changes that outcome's verdict."""
    name = findings.mention(outcome)
    tipping = collector.attempt(
        lambda: (test.of(outcome) if isinstance(test, JointTest) else test).tipping_point(),
        f"The test of {outcome!r} has no tipping point.",
    )
    if tipping is None:
        return f"For {name}, the test's sensitivity could not be computed."
    deltas = [delta for delta in (tipping.lower, tipping.upper) if delta is not None]
    if not deltas:
        return f"For {name}, the test's result is the same over the whole range that was tried."

    if findings.is_percentage(outcome):
        rise = 1.0
        change = "having this outcome"
    elif tipping.step and not findings.models[outcome].transform:
        rise = tipping.step.size
        change = f"a rise of {format_cell(rise)} in the outcome"
    else:
        rise = tipping.spread
        change = "a rise of one residual standard deviation"
    factor = _format_ratio(rise * min(deltas, key=abs))
    result = "cease" if tipping.rejected else "begin"
    return (
        f"For {name}, the test would {result} to show bias if {change} multiplied a contact's "
        f"probability of answering by {factor}."
    )


def _format_ratio(log_ratio: float) -> str:
    """Return a ratio from its logarithm, or only its side if it is extreme."""
    if np.isnan(log_ratio):
        return NO_VALUE
    if abs(log_ratio) > np.log(_MAX_RATIO):
        return f"over {_MAX_RATIO}" if log_ratio > 0 else f"under {1 / _MAX_RATIO}"
    return f"{np.exp(log_ratio):.2f}"


def build_bayesian_section(findings: Findings, collector: NoteCollector) -> Section:
    """Show each mean's posterior under the empirical prior for the bias.

    If some units gave no value, there is a posterior for each prior about them, with a figure and
    the tipping points.
    """
    section = Section("Bayesian estimates")
    priors_for_unanswered = _PRIORS_FOR_UNANSWERED if findings.rests_on_assumption else [None]
    sensitivity = collector.attempt(
        lambda: compute_estimate_sensitivity(findings.follow_up, None, priors_for_unanswered),
        "There is no posterior.",
    )
    if sensitivity is None:
        return section.add_text("Bayesian estimates could not be computed for this study.")
    section.add_text(_explain_posteriors(findings))
    _add_posterior_table(section, findings, sensitivity.table.droplevel("prior"))
    if not findings.rests_on_assumption:
        return section

    _add_posterior_figure(section, findings, sensitivity)
    first_posterior = next(iter(sensitivity.posteriors.values()))
    tipping_points = collector.attempt(
        first_posterior.tipping_point, "The posterior has no tipping points."
    )
    if tipping_points is not None:
        _add_bayesian_tipping_points(section, findings, tipping_points.table)
    return section


def _explain_posteriors(findings: Findings) -> str:
    """Say what the priors are, and how the posteriors differ from the report's other figures."""
    text = (
        "These supplementary estimates combine the follow-up with a prior distribution for the "
        "size of nonresponse bias, which was fitted to real studies. The prior shrinks the bias "
        "found by a small follow-up towards 0, and so corrects too little if the bias is unusually "
        "large. The bias here is an average over possible samples, so it need not equal the usual "
        "adjustment minus the posterior mean."
    )
    if findings.totals is not None:
        text += " These estimates are not calibrated to the population's totals."
    if findings.rests_on_assumption:
        text += (
            " Each outcome has three rows, for three assumptions about the contacts who did not "
            "answer: that they do not differ from the contacts who did, that they may differ "
            "either way, or that they continue the trend from the respondents to those contacts. "
            "The data cannot choose between these."
        )
    return text


def _add_posterior_table(section: Section, findings: Findings, values: pd.DataFrame) -> None:
    """Add the posteriors' summaries, which are indexed by outcome and prior for the unanswered."""

    def format_row(outcome: str, row: pd.Series) -> dict[str, str]:
        return {
            "Posterior mean (95% interval)": findings.format_corrected(outcome, row),
            "Bias of the usual adjustment": findings.format_bias(outcome, row),
            "Largest negligible bias": findings.format_value(outcome, row["within"]),
            "Probability that it is negligible": format_percent(row["negligible"]),
        }

    if findings.rests_on_assumption:
        tables = []
        for outcome in values.index.unique("outcome"):
            by_prior = values.loc[outcome].rename(_PRIOR_NAMES)
            rows = {name: format_row(outcome, row) for name, row in by_prior.iterrows()}
            table = pd.DataFrame.from_dict(rows, orient="index")
            tables.append((findings.format_label(outcome), table))
        shown = nest_rows(tables, "Outcome, and contacts who did not answer")
    else:
        shown = findings.format_table(values.droplevel("unanswered"), format_row)
    section.add_table(values, "The posterior of each mean", "posterior", shown)


def _add_posterior_figure(
    section: Section, findings: Findings, sensitivity: EstimateSensitivity
) -> None:
    """Plot the posteriors of the outcome with the strongest evidence."""
    data = next(iter(sensitivity.posteriors.values())).data
    outcome = next(name for name in findings.ranked_outcomes if name in data.curves)
    scale = 100 if findings.is_percentage(outcome) else 1
    rows = sensitivity.table.loc[outcome].droplevel("prior").rename(_PRIOR_NAMES)
    rows = rows[["estimate", "low", "high"]] * scale
    design_based = data.design_based.of(outcome).table.iloc[0] * scale
    label = escape_label(textwrap.fill(findings.format_label(outcome), 60))
    caption = (
        f"The posterior of {findings.mention(outcome)} under each assumption. The grey line and "
        "band are the corrected estimate and its interval, and the dotted line is the usual "
        "adjustment."
    )

    def plot(ax: "Axes") -> None:
        plot_posteriors(rows, design_based, outcome, ax)
        ax.set_xlabel(label)
        ax.legend([], [], frameon=False)

    section.add_figure(plot, caption, height=2.2)


def _add_bayesian_tipping_points(
    section: Section, findings: Findings, tipping_points: pd.DataFrame
) -> None:
    """Add the tipping points as odds ratios, each with the prior probability of exceeding it."""
    texts = pd.DataFrame(
        {
            "Odds ratio": tipping_points["per_sd"].map(_format_ratio),
            "Prior probability of a stronger one": tipping_points["probability"].map(
                format_percent
            ),
        }
    )
    tables = [
        (findings.format_label(outcome), texts.loc[outcome].rename(_TIPPED_RESULTS))
        for outcome in texts.index.unique("outcome")
    ]
    section.add_text(
        "A tipping point is the dependence of answering on the outcome at which the test's result "
        "would change, or the interval for the bias would reach 0. It is given as the odds ratio "
        "of not answering, for one residual standard deviation more of the outcome. A dash means "
        "that there is none in the range that was searched."
    )
    shown = nest_rows(tables, "Outcome, and the result that would change")
    section.add_table(tipping_points, "Tipping points on one scale", "tipping_points", shown)
