"""The nonresponse report's Bayesian analysis: each mean under priors, and the tipping points.

The nonresponse report's section on the contacts who did not answer.
"""

from contextlib import suppress

import numpy as np
import pandas as pd

from bayes_mnar.analysis.estimates.bounds import bounds
from bayes_mnar.analysis.estimates.sensitivity import estimate_sensitivity
from bayes_mnar.analysis.hypothesis.mnar_test import JointTest
from bayes_mnar.analysis.wave_information import has_looks
from bayes_mnar.errors import MnarError
from bayes_mnar.report.findings import Findings
from bayes_mnar.report.page import Section, cell, percent


def unanswered(found: Findings, notes: list[str]) -> Section:
    """Tipping points and worst cases. What the latter warn of is added to the `notes`."""
    done, table = found.follow_up, found.table
    section = Section("What the contacts who did not answer could change")
    if found.estimates is None:
        return section.text("There are no estimates whose sensitivity could be shown.")
    if not (table["per_shift"] > 0).any():
        return section.text("Every eligible contact answered, so nothing is assumed about that.")
    tipping = found.estimates.tipping_point().drop(columns="value")
    # The mean comes first. A transformed outcome has a row on that scale too.
    tipping = tipping if len(table) > 1 else tipping.iloc[:1].set_axis(table.index)
    values = table[["per_shift"]].join(tipping).assign(lower=np.nan, upper=np.nan)
    nearest = table["bias_low"].clip(lower=0) + table["bias_high"].clip(upper=0)
    values["shift_to_no_clear_bias"] = nearest / table["per_shift"].replace(0, np.nan)
    values[["low", "high"]] = np.nan
    if bounded := [
        n for n, model in found.models.items() if model.family in ("bernoulli", "ordinal")
    ]:
        with suppress(MnarError):  # The estimates have failed likewise, and say why.
            worst = bounds(done, outcomes=bounded)
            values.update(worst.table.iloc[::2].set_axis(list(worst.ranges)))
            notes += worst.notes
    not_ineligible = " not known to be ineligible" if done.ineligible.any() else ""
    section.text(
        f"{done.unanswered:,} of the {np.sum(done.approached & ~done.ineligible):,} "
        f"contacts{not_ineligible} did not answer. Where a "
        "unit gave no value or could not be reached, the corrected figure takes it to be like "
        "the contacts who answered and have the same covariates. No data can check that. The table "
        "shows how much of each figure rests on it, and how much higher (+) or lower (-) their "
        "outcomes would have to be to change the finding. A difference in a share is in "
        "percentage points."
        + " The worst case gives the lowest value, and then the highest, to every unit that would "
        "not answer a contact, had no chance of one, or skipped the item. The contacts show how "
        "many would not answer, so it has a sampling error too."
        * bool(bounded)
        + " It is not calibrated to the population's totals, so the corrected figure can lie "
        "outside it." * bool(bounded and found.totals is not None)
    )
    shown = found.shown(
        values,
        lambda name, row: {
            "share that rests on the assumption": percent(row["per_shift"]),
            "difference that would erase the bias": found.figure(name, row["shift"], signed=True),
            "difference that would bring 0 into its interval": "it holds 0 already"
            if row["shift_to_no_clear_bias"] == 0
            else found.figure(name, row["shift_to_no_clear_bias"], signed=True),
            "worst case": found.interval(name, row["lower"], row["upper"]),
            "its 95% interval": found.interval(name, row["low"], row["high"]),
        },
    )
    shown = shown if bounded else shown.drop(columns=["worst case", "its 95% interval"])
    section.table(values, "Sensitivity to those who did not answer", "sensitivity", shown)
    if found.test is not None and done.unanswered:
        tested = [name for name in found.ranked[:3] if not np.isnan(table.at[name, "pvalue"])]
        section.text(
            "The test makes the same assumption. "
            + "Each of these outcomes is taken alone here. " * (len(table) > 1)
            + "After waves, this concerns the latest test alone." * has_looks(done)
        ).items([_tipping(found, name) for name in tested])
    return section


def _tipping(found: Findings, name: str) -> str:
    assert found.test is not None
    try:
        own = found.test.of(name) if isinstance(found.test, JointTest) else found.test
        tipping = own.tipping_point()
    except MnarError as error:
        return f"The test of {name} has no tipping point. {error}"
    if not (points := [point for point in (tipping.lower, tipping.upper) if point is not None]):
        return f"No dependence of answering on {name} that was tried changes its test's verdict."
    size, words = tipping.step or (
        tipping.spread,
        f"a rise of {tipping.spread:.3g} in {tipping.outcome}",
    )
    return (
        f"A test of {name} alone would {'cease' if tipping.rejected else 'begin'} to reject if "
        f"{words} multiplied a contact's chance of answering by "
        f"{cell(round(float(np.exp(size * min(points, key=abs))), 2))}."
    )


_UNANSWERED = {
    "like those who answered": None,
    "may differ either way": "empirical",
    "likely to differ as the answerers did": "centred",
}


def under_priors(found: Findings) -> Section:
    """The posterior of each mean under the empirical prior, with each prior for the unanswered."""
    section, has_doubt = Section("A Bayesian view"), (found.table["per_shift"] > 0).any()
    try:
        sweep = estimate_sensitivity(found.follow_up, None, _UNANSWERED if has_doubt else [None])
    except MnarError as error:
        return section.text(f"There is no posterior. {error}")
    first, values = next(iter(sweep.posteriors.values())), sweep.table.droplevel("prior")
    section.text(
        "These figures combine the follow-up with a prior for the size of nonresponse bias, which "
        "was fitted to real studies. That draws the bias that a small follow-up finds towards 0, "
        "and corrects too little where it is unusually large. They supplement the figures above. "
        "This bias is the usual adjustment's error on average over samples. So it need not equal "
        "the gap between that figure and the posterior mean, which also holds this sample's luck."
        + " They are not calibrated to the population's totals."
        * (found.totals is not None)
        + " A second prior, of the same size, says how the contacts who did not answer may differ "
        "from those who did. No data inform it, so it widens the intervals." * bool(has_doubt)
    )
    if first.notes:
        section.items(first.notes)

    rows = [
        {
            "outcome": found.label(name),
            "contacts who did not answer": case,
            "posterior mean (95% interval)": found.with_interval(name, row),
            "bias of the usual adjustment": found.with_interval(name, row, "bias"),
            "negligible up to": found.figure(name, row["within"]),
            "probability that it is negligible": percent(row["negligible"]),
        }
        for (name, case), row in values.iterrows()
    ]
    shown = pd.DataFrame(rows).set_index(["outcome", "contacts who did not answer"])
    shown = shown if has_doubt else shown.droplevel(1)
    section.table(values, "The posterior of each mean", "posterior", shown)
    if not has_doubt:
        return section
    name = next(name for name in found.ranked if name in first.model.curves)
    caption = f"The posterior of {name} under each prior, over the interval that uses none."
    section.figure(lambda ax: sweep.plot(ax, outcome=name), caption, height=3)
    points = first.tipping_point().table
    shown = pd.DataFrame(
        {
            "odds ratio": np.exp(points["per_sd"]).map("{:.2f}".format).replace("nan", "-"),
            "prior probability of more": points["probability"].map(percent),
        }
    )
    section.text(
        "The tipping points are on the scale of that second prior. Each is the factor on a "
        "contact's odds of not answering, for one residual standard deviation more of the outcome, "
        "at which the test's verdict would change, or the interval for the bias would reach 0."
    )
    return section.table(points, "Tipping points on one scale", "tipping_points", shown)
