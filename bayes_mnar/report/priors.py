"""The nonresponse report's Bayesian analysis: each mean under priors, and the tipping points."""

import numpy as np
import pandas as pd

from bayes_mnar.analysis.estimate.sensitivity import estimate_sensitivity
from bayes_mnar.errors import MnarError
from bayes_mnar.report.findings import Findings
from bayes_mnar.report.page import Section, percent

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
