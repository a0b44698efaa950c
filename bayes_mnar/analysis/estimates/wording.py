"""How a table of estimates is printed: its conclusion, its key sentences and its columns."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd

from bayes_mnar.analysis.estimates.rows import EstimateRows
from bayes_mnar.display import format_estimate, format_number, narrow_table
from bayes_mnar.errors import format_list
from bayes_mnar.model.selection import describe_mean

if TYPE_CHECKING:
    from bayes_mnar.analysis.estimates.estimate import Estimates

_MAX_NAMED = 4
"""So many outcomes or coefficients get a sentence of their own."""
_MAX_LEVELS_LISTED = 7
"""The shares of an ordinal outcome are listed if it has up to so many levels."""
_MAX_LOG_ODDS = 700
"""The exponential of a much larger number would overflow."""
_OPTIONAL_COLUMNS = (("respondents",), ("se",), ("bias_low", "bias_high"))
"""The columns that a printed table of estimates gives up, in this order, to fit a terminal."""


def select_printed_columns(
    table: pd.DataFrame, optional: Sequence[Sequence[str]] = _OPTIONAL_COLUMNS
) -> pd.DataFrame:
    """Drop the `optional` groups of columns in turn, until the printed table fits its width."""
    if table.index.nlevels == 1:
        table = table.rename_axis(None)
    return narrow_table(table, optional)


def describe_estimates(estimates: Estimates) -> str:
    """Return the conclusion, whose first sentence gives the figure that matters most."""
    first_part = estimates.parts[0]
    has_several_outcomes = len(estimates.outcomes) > 1
    if has_several_outcomes:
        sentences = _describe_several_outcomes(estimates)
    elif first_part.is_regression:
        sentences = _describe_regression(estimates, first_part)
    else:
        sentences = _describe_mean(first_part)
    sentences += explain_table(estimates)
    sentences += _describe_shares(estimates)
    sentences += _describe_basis_of_correction(estimates)

    design = first_part.phases.study.survey_design
    if design is not None:
        sentences.append(f"Estimates and intervals allow for {design.survey!r}.")
    is_one_mean = not (has_several_outcomes or estimates.is_regression)
    if is_one_mean and estimates.table["per_shift"].iloc[0] > 0:
        sentences += _describe_tipping_point(estimates)
    return " ".join(sentences)


def explain_table(estimates: Estimates) -> list[str]:
    """Return the sentences without which the table could be misread."""
    sentences = []
    logistic_outcomes = [
        part.outcome for part in estimates.parts if part.is_regression and part.target.is_logistic
    ]
    if logistic_outcomes and len(estimates.outcomes) > 1:
        sentences.append(f"The coefficients of {format_list(logistic_outcomes)} are log odds.")
    elif logistic_outcomes:
        sentences.append("The coefficients are log odds.")
    if estimates.phases.follow_up is not None:
        sentences.append(
            "The column mar assumes missing at random, and bias is mar minus the estimate."
        )
    return sentences


def format_odds_ratio(row: pd.Series) -> str:
    """Return a row's log odds ratio as an odds ratio with its interval, to three digits."""
    log_odds = row[["estimate", "low", "high"]].astype(float).clip(upper=_MAX_LOG_ODDS)
    ratio, low, high = (format_number(math.exp(value), digits=3) for value in log_odds)
    return format_estimate(ratio, low, high)


def _format_row(row: pd.Series) -> str:
    return format_estimate(row["estimate"], row["low"], row["high"])


def _name_mean(part: EstimateRows) -> str:
    """Return what the outcome's mean is called, which for a binary outcome is a share."""
    return describe_mean(part.phases.study.model, part.phases.study.value_labels)


def _qualify_population(part: EstimateRows) -> str:
    """Return the words that follow an estimate's name if it leaves out part of the study."""
    return "" if part.phases.covered.all() else ", among the units covered,"


def _describe_mean(part: EstimateRows) -> list[str]:
    """State one outcome's overall mean, and the two estimates that ignore the follow-up."""
    row = part.table.iloc[0]
    sentences = [f"The {_name_mean(part)}{_qualify_population(part)} is {_format_row(row)}."]
    if part.phases.follow_up is not None:
        bias = format_estimate(row["bias"], row["bias_low"], row["bias_high"])
        sentences.append(
            f"The respondents alone give {format_number(row['respondents'])}. Assuming missing at "
            f"random gives {format_number(row['mar'])}, with a bias of {bias}."
        )
    return sentences


def _describe_regression(estimates: Estimates, part: EstimateRows) -> list[str]:
    """State the coefficients of one regression's first term, and explain the table's columns."""
    target = part.target
    is_plain_mean = not (target.is_logistic or target.model.covariates or target.model.transform)
    sentences = []
    for name, row in part.primary_rows.dropna(subset="estimate").iloc[:_MAX_NAMED].iterrows():
        quantity = _name_mean(part) if is_plain_mean else f"coefficient of {name}"
        sentence = f"The {quantity}{_qualify_population(part)} is {_format_row(row)}"
        if target.is_logistic and name != "Intercept":
            sentence += f", an odds ratio of {format_odds_ratio(row)}"
        sentences.append(f"{sentence}.")

    has_follow_up = part.phases.follow_up is not None
    sentences.append(_describe_biases(estimates) if has_follow_up else "No outcome was missing.")
    if target.is_logistic:
        sentences.append("For differences in proportions, use link='identity'.")
    if has_follow_up:
        sentences.append("The column respondents of to_frame() ignores the follow-up.")
    return sentences


def _describe_several_outcomes(estimates: Estimates) -> list[str]:
    """Say which of several outcomes show a bias, and how to read the table."""
    return [
        _describe_biases(estimates),
        "Each interval is for its own row, whereas mnar_test() tests all the outcomes at once.",
    ]


def _describe_biases(estimates: Estimates) -> str:
    """Name the coefficients, or the outcomes' means, whose bias has an interval that excludes 0."""
    if estimates.is_regression:
        quantities = "coefficients"
        table = estimates.table
    else:
        quantities = "means"
        table = estimates.table.loc[list(estimates.outcomes)]
    table = table.dropna(subset="bias_low")
    biased = table.index[(table["bias_low"] > 0) | (table["bias_high"] < 0)]
    if biased.empty:
        return f"None of the {len(table)} {quantities} shows a clear bias under missing at random."
    return (
        f"If you assume missing at random, there is a clear bias in {len(biased)} of the "
        f"{len(table)} {quantities}: {format_list(biased, _MAX_NAMED)}. A bias is clear if "
        "its interval excludes 0."
    )


def _describe_shares(estimates: Estimates) -> list[str]:
    """State the binary means among several outcomes as shares, and list any ordinal shares."""
    means = [part for part in estimates.parts if not part.is_regression]
    binary = [part for part in means if part.phases.study.model.family == "bernoulli"]
    ordinal = [part for part in means if part.phases.study.model.family == "ordinal"]

    sentences = []
    if len(estimates.outcomes) > 1:  # The first sentence has stated a single outcome's share.
        for part in binary:
            share = part.table["estimate"].iloc[0]
            if not (part.phases.study.category or math.isnan(share)):
                sentences.append(f"The {_name_mean(part)} is {share:.1%}.")
        sentences = sentences[:_MAX_NAMED]

    with_few_levels = [
        part for part in ordinal if len(part.phases.study.model.levels or ()) <= _MAX_LEVELS_LISTED
    ]
    for part in with_few_levels[:_MAX_NAMED]:
        shares = estimates.of(part.outcome).shares().loc[part.outcome, "estimate"].dropna()
        listing = ", ".join(f"{share:z.1%} at {level}" for level, share in shares.items())
        if listing:
            sentences.append(f"The distribution of {part.outcome} is {listing}.")
    if ordinal:
        sentences.append(
            "The share at each level, with its interval, is in shares() and in the report."
        )
    return sentences


def _describe_basis_of_correction(estimates: Estimates) -> list[str]:
    """Say how many recovered outcomes the corrections use, if there was a follow-up."""
    follow_ups = [part.phases.follow_up for part in estimates.parts]
    counts = [int(follow_up.recovered.sum()) for follow_up in follow_ups if follow_up is not None]
    if not counts:
        return []
    n_recovered = f"{min(counts):,}"
    if max(counts) > min(counts):
        n_recovered += f" to {max(counts):,}"
    subject = "Each correction" if len(estimates.outcomes) > 1 else "The correction"
    return [
        f"{subject} uses {n_recovered} outcomes that were recovered with known selection "
        "probabilities, and no model of why outcomes went missing."
    ]


def _describe_tipping_point(estimates: Estimates) -> list[str]:
    """Say how one outcome's mean moves if the contacts who did not answer differ from the rest."""
    model = estimates.parts[0].phases.study.model
    per_shift = estimates.table["per_shift"].iloc[0]
    if model.family == "bernoulli":
        sentences = [
            "If the share among those who did not answer differs by 0.1 from that of similar units "
            f"who did, the overall share moves by {format_number(per_shift / 10, digits=2)}."
        ]
    else:
        sentences = [
            f"If those who did not answer differ by 1 in {model.outcome} from similar "
            f"units who did, the mean moves by {per_shift:.2g}."
        ]
    tipping_shift = estimates.tipping_point()["shift_to_interval"].iloc[0]
    if tipping_shift != 0:
        sentences.append(
            f"The tipping point is a difference of {tipping_shift:+.3g}, which would bring "
            "the estimate under missing at random inside the interval."
        )
    return sentences
