"""The nonresponse report's section on the contacts who did not answer."""

from contextlib import suppress

import numpy as np

from bayes_mnar.analysis.estimate.bounds import bounds
from bayes_mnar.analysis.looks import has_looks
from bayes_mnar.analysis.test.several import JointTest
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
            "difference that would erase the bias": found.figure(name, row["shift"], True),
            "difference that would bring 0 into its interval": "it holds 0 already"
            if row["shift_to_no_clear_bias"] == 0
            else found.figure(name, row["shift_to_no_clear_bias"], True),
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
