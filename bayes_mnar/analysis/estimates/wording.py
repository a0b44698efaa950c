"""What a table of estimates says, in sentences."""

import math
from typing import Protocol, Self

import pandas as pd

from bayes_mnar.analysis.estimates.rows import Part
from bayes_mnar.display import format_number
from bayes_mnar.errors import format_list
from bayes_mnar.model.selection import mean_in_words

_MOST_NAMED, _MOST_LEVELS = 4, 7
"""So many outcomes or coefficients, and so many levels of an outcome, are spelt out."""


class Found(Protocol):
    """What the sentences need of `Estimates`."""

    @property
    def outcomes(self) -> tuple[str, ...]: ...

    @property
    def parts(self) -> list[Part]: ...

    @property
    def table(self) -> pd.DataFrame: ...

    @property
    def is_regression(self) -> bool: ...

    def of(self, outcome: str) -> Self: ...

    def shares(self) -> pd.DataFrame: ...

    def tipping_point(self) -> pd.DataFrame: ...


def in_words(found: Found) -> str:
    """The conclusion of some `Estimates`. A first sentence gives the figure that matters most."""
    study, several = found.parts[0].phases.study, len(found.outcomes) > 1
    parts = _of_several(found) if several else _of_one(found, found.parts[0])
    parts += _shares(found)
    if counts := {int(done.recovered.sum()) for p in found.parts if (done := p.phases.follow_up)}:
        count = " to ".join(f"{n:,}" for n in sorted({min(counts), max(counts)}))
        parts.append(
            f"{'Each' if several else 'The'} correction rests on {count} outcomes "
            "recovered with known chances, and on no model of why outcomes went missing."
        )
    if study.survey_design is not None:
        parts.append(f"Estimates and intervals allow for {study.survey_design.survey!r}.")
    if not (several or found.is_regression) and found.table["per_shift"].iloc[0] > 0:
        parts += _tipping(found)
    return " ".join(filter(None, parts))


def with_interval(row: pd.Series, of: str = "estimate") -> str:
    """The estimate or the bias in a row, followed by its interval if it has one."""
    names = ["bias_low", "bias_high"] if of == "bias" else ["low", "high"]
    low, high = map(format_number, row[names].astype(float).tolist())
    return format_number(float(row[of])) + f" ({low} to {high})" * (low != "-")


def odds_ratio(row: pd.Series) -> str:
    """A coefficient in log odds as an odds ratio, with its interval."""
    ends = row[["estimate", "low", "high"]].astype(float).clip(upper=700)
    return with_interval(ends.map(lambda value: float(f"{math.exp(value):.3g}")))


def _mean(part: Part) -> str:
    return mean_in_words(part.phases.study.model, part.phases.study.value_labels)


def _where_biased(found: Found) -> str:
    table = found.table if found.is_regression else found.table.loc[list(found.outcomes)]
    table = table.dropna(subset="bias_low")
    what = "coefficients" if found.is_regression else "means"
    off = table.index[(table["bias_low"] > 0) | (table["bias_high"] < 0)]
    if off.empty:
        return f"None of the {len(table)} {what} shows a clear bias under missing at random."
    return (
        f"The bias under missing at random has an interval without 0 for {len(off)} of the "
        f"{len(table)} {what}: {format_list(off)}."
    )


def _of_several(found: Found) -> list[str]:
    odds = [part.outcome for part in found.parts if part.is_regression and part.target.logistic]
    return [
        _where_biased(found),
        "The bias is the answer under missing at random (mar) less the estimate. Each interval is "
        "for its own row, and the test for MNAR judges all the outcomes at once.",
        f"The coefficients of {format_list(odds)} are log odds." * bool(odds),
    ]


def _of_one(found: Found, part: Part) -> list[str]:
    among = "" if part.phases.covered.all() else ", among the units covered,"
    if part.is_regression:
        return _of_regression(found, part, among)
    row = part.table.iloc[0]
    parts = [f"The {_mean(part)}{among} is {with_interval(row)}."]
    if part.phases.follow_up is not None:
        parts.append(
            f"The respondents alone give {format_number(row['respondents'])}, and a correction that "
            f"assumes missing at random gives {format_number(row['mar'])}, whose bias is "
            f"{with_interval(row, 'bias')}."
        )
    return parts


def _of_regression(found: Found, part: Part, among: str) -> list[str]:
    first, logistic = part.aimed_at.dropna(subset="estimate"), part.target.logistic
    parts = []
    for name, row in first.iloc[:_MOST_NAMED].iterrows():
        ratio = f", an odds ratio of {odds_ratio(row)}" * (logistic and name != "Intercept")
        what = f"coefficient of {name}"
        if not (logistic or part.target.model.covariates or part.target.model.transform):
            what = _mean(part)
        parts.append(f"The {what}{among} is {with_interval(row)}{ratio}.")
    odds = "The coefficients are log odds. link='identity' gives differences in shares." * logistic
    if part.phases.follow_up is None:
        return [*parts, "No outcome was missing.", odds]
    columns = (
        "The column respondents uses stage one's outcomes alone, mar corrects those as if the "
        "others were missing at random, and the bias is mar less the estimate."
    )
    return [*parts, _where_biased(found), odds, columns]


def _shares(found: Found) -> list[str]:
    """What the mean of a binary outcome is a share of, and the shares of an ordinal one."""
    means = [part for part in found.parts if not part.is_regression]
    family = {part.outcome: part.phases.study.model.family for part in means}
    binary = [
        f"The {_mean(part)} is {part.table['estimate'].iloc[0]:.1%}."
        for part in means
        if found.outcomes[1:] and family[part.outcome] == "bernoulli"
        if not (part.phases.study.category or math.isnan(part.table["estimate"].iloc[0]))
    ]
    ordinal = [part for part in means if family[part.outcome] == "ordinal"]
    short = [part for part in ordinal if len(part.phases.study.model.levels or ()) <= _MOST_LEVELS]
    parts = binary[:_MOST_NAMED]
    for part in short[:_MOST_NAMED]:
        own = found.of(part.outcome).shares().loc[part.outcome, "estimate"].dropna()
        if levels := ", ".join(f"{share:z.1%} at {level}" for level, share in own.items()):
            parts.append(f"From its lowest level to its highest, {part.outcome} has {levels}.")
    more = "The share at each level, with its interval, is in shares() and in the bias report."
    return [*parts, more * bool(ordinal)]


def _tipping(found: Found) -> list[str]:
    model = found.parts[0].phases.study.model
    slope, tip = found.table["per_shift"].iloc[0], found.tipping_point().iloc[0]
    text = (
        f"If those who did not answer differ by 1 in {model.outcome} from like "
        f"units who did, the mean moves by {slope:.2g}."
    )
    if model.family == "bernoulli":
        text = (
            "If the share among those who did not answer differs by 0.1 from that of like units "
            f"who did, the whole share moves by {format_number(float(f'{slope / 10:.2g}'))}."
        )
    point = (
        f"The tipping point is a difference of {tip['shift_to_interval']:+.3g}, which would bring "
        "the answer under missing at random inside the interval."
    )
    return [text, point * bool(tip["shift_to_interval"])]
