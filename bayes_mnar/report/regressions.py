"""What the nonresponse report says of a planned regression, such as a treatment's effect."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayes_mnar.analysis.estimates.rows import BIAS_COLUMNS, EstimateRows
from bayes_mnar.analysis.estimates.wording import format_odds_ratio
from bayes_mnar.display import format_interval, format_pvalue
from bayes_mnar.report.disclosure import SUPPRESSION_RULE, is_publishable
from bayes_mnar.report.findings import Findings
from bayes_mnar.report.page import Section, format_cell, format_estimate_cell, join_names
from bayes_mnar.report.subgroups import censor_figures
from bayes_mnar.report.table_layout import nest_rows

_EXPORTED_COLUMNS = ["estimate", "se", "low", "high", "respondents", "mar", "pvalue", *BIAS_COLUMNS]
_MAX_EFFECTS_IN_WORDS = 2
_MAX_MAIN_REGRESSIONS = 3
_MAX_MAIN_EFFECTS = 3
"""The main part has no more coefficients of one regression than this."""


def describe_regressions(findings: Findings, regressions: Sequence[EstimateRows]) -> str:
    """Name regressions in a sentence, such as "the linear regression of score on arm"."""
    outcomes_by_form: dict[tuple[str, str], list[str]] = {}
    for regression in regressions:
        model = regression.target.model
        kind = "logistic" if regression.target.is_logistic else "linear"
        if model.transform:
            kind += f" regression, on the {model.transform.name} scale,"
        else:
            kind += " regression"
        covariates = findings.labels.join(model.covariates) or "a constant"
        outcomes_by_form.setdefault((kind, covariates), []).append(regression.outcome)

    phrases = []
    for (kind, covariates), outcomes in outcomes_by_form.items():
        names = findings.join_outcomes(outcomes)
        if len(outcomes) == 1:
            names = findings.mention(outcomes[0])
        phrases.append(f"the {kind} of {names} on {covariates}")
    return join_names(phrases)


def _select_publishable_rows(regression: EstimateRows) -> pd.DataFrame:
    """Return the coefficients, without those that describe a subgroup too small to be shown.

    A term describes the units in which it is not 0. The intercept describes those in which no
    indicator of a factor is 1, so it is left out if a factor has any small category.
    """
    assert regression.terms is not None
    phases = regression.phases
    assert phases.follow_up is not None
    is_known = ~np.isnan(phases.known_outcomes)
    rows = {}
    for term, (name, row) in zip(regression.terms, regression.table.iterrows(), strict=True):
        is_member = term != 0
        if is_publishable(is_member, is_known):
            rows[name] = censor_figures(row, is_member, phases.follow_up)
    if _has_small_category(regression):
        rows.pop("Intercept", None)
    return pd.DataFrame(list(rows.values()), list(rows), regression.table.columns)


def _has_small_category(regression: EstimateRows) -> bool:
    model = regression.target.model
    is_known = ~np.isnan(regression.phases.known_outcomes)
    for name, column in regression.phases.select_columns(model.covariates).items():
        is_numeric = pd.api.types.is_numeric_dtype(column) and name not in model.categorical
        if is_numeric and column.nunique() > 2:
            continue
        for level in column.dropna().unique():
            is_member = column.isin([level]).to_numpy() & regression.is_included
            if not is_publishable(is_member, is_known):
                return True
    return False


def _select_effects(regression: EstimateRows) -> pd.DataFrame:
    """Return the coefficients of the first term that may be shown."""
    rows = _select_publishable_rows(regression)
    return rows[rows.index.isin(regression.primary_rows.index)]


def _name_term(findings: Findings, regression: EstimateRows, term: str) -> str:
    return findings.labels.name_term(term, regression.target.model.covariates)


def summarise_planned_effect(findings: Findings) -> str:
    """Give the first term of the first planned regression and its bias, or "" if there is none."""
    if not findings.regressions:
        return ""
    regression = findings.regressions[0]
    sentences = [f"This is {describe_regressions(findings, [regression])}."]
    for name, row in _select_effects(regression).head(_MAX_EFFECTS_IN_WORDS).iterrows():
        term = f"\u201c{_name_term(findings, regression, name)}\u201d"
        if not np.isfinite(row["se"]):
            sentences.append(f"No interval could be computed for the coefficient of {term}.")
            continue
        texts = row.map(format_cell)
        coefficient = (
            f"The corrected coefficient of {term} is {texts['estimate']} "
            f"(95% interval {format_interval(texts['low'], texts['high'])})"
        )
        if regression.target.is_logistic:
            coefficient += f", which is an odds ratio of {format_odds_ratio(row)}"
        sentences.append(f"{coefficient}.")
        if np.isfinite(row["bias_se"]):
            verb = "differs" if row["bias_low"] > 0 or row["bias_high"] < 0 else "does not differ"
            sentences.append(
                f"The usual adjustment gives {texts['mar']}, and its bias {verb} clearly from 0."
            )
    return " ".join(sentences)


def add_planned_effects(section: Section, findings: Findings) -> None:
    """Add the main part's table, with the first term of the first few regressions."""
    tables = [
        (
            _write_caption(findings, regression),
            _format_rows(findings, regression, effects.head(_MAX_MAIN_EFFECTS)),
        )
        for regression in findings.regressions[:_MAX_MAIN_REGRESSIONS]
        if not (effects := _select_effects(regression)).empty
    ]
    if tables:
        caption = "The planned analysis, with 95% intervals. The appendix has it in full."
        section.add_shown_table(nest_rows(tables, "Coefficient"), caption)


def build_regressions_section(findings: Findings) -> Section:
    """Build the appendix's section, with a table for each planned regression."""
    section = Section("The planned analysis")
    is_suppressed = False
    for regression in findings.regressions:
        rows = _select_publishable_rows(regression)
        is_suppressed |= len(rows) < len(regression.table)
        shown = _format_rows(findings, regression, rows).rename_axis("Coefficient")
        values = rows.filter(_EXPORTED_COLUMNS)
        section.add_table(values, _write_caption(findings, regression), "regression", shown)
    if is_suppressed:
        section.add_text(f"{SUPPRESSION_RULE} Some coefficients are left out for that reason.")
    return section


def _write_caption(findings: Findings, regression: EstimateRows) -> str:
    description = describe_regressions(findings, [regression])
    if regression.target.is_logistic:
        description += ", in log odds"
    return description[0].upper() + description[1:]


def _format_rows(findings: Findings, regression: EstimateRows, rows: pd.DataFrame) -> pd.DataFrame:
    """Return coefficients as text, under their labels."""
    cells = []
    for _, row in rows.iterrows():
        texts = row.map(format_cell)
        corrected = format_estimate_cell(*texts[["estimate", "low", "high"]])
        bias = format_estimate_cell(*texts[["bias", "bias_low", "bias_high"]])
        cells.append(
            {
                "Respondents alone": texts["respondents"],
                "Usual adjustment": texts["mar"],
                "Corrected": corrected,
                "p-value": format_pvalue(row["pvalue"]),
                "Bias of the usual adjustment": bias,
            }
        )
    return pd.DataFrame(cells, [_name_term(findings, regression, term) for term in rows.index])
