"""Reading a table as a study of one outcome, and the checks that its rows must pass.

`read_study` takes four steps: select the usable rows, read the sample that all outcomes would
share, add the outcome with its family, and check that the models can be fitted. `studies` takes the
same steps for several outcomes.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_mnar.data import columns
from bayes_mnar.data.family_choice import FamilyChoice, choose_family_by_fit, make_family_note
from bayes_mnar.data.ids import Ids
from bayes_mnar.data.outcome_column import read_stage_one_outcomes, translate_to_study_codes
from bayes_mnar.data.outcome_levels import (
    choose_family_by_values,
    explain_constant_outcome,
    with_levels,
)
from bayes_mnar.data.sample import Sample, ScreenedOut
from bayes_mnar.data.study import Study
from bayes_mnar.data.survey import read_survey_design
from bayes_mnar.data.timing import EVENT
from bayes_mnar.errors import DataError, format_list, warn
from bayes_mnar.files.codebook import TEXT, Codebook, ColumnInfo, drop_originals, read_codebook
from bayes_mnar.files.labels import (
    NOT_APPLICABLE_COUNT_KEY,
    NOT_APPLICABLE_TOTALS_KEY,
    get_value_labels,
)
from bayes_mnar.files.redcap import refuse_events
from bayes_mnar.files.study_codes import StudyCodes
from bayes_mnar.frames import NOT_RECORDED, as_pandas, get_levels, require_columns, to_plain_level
from bayes_mnar.model.scales import are_numbers
from bayes_mnar.model.selection import SelectionModel, require_model
from bayes_mnar.model.survival import refuse_survival_outcome
from bayes_mnar.model.terms import find_undefined_transforms, require_finite
from bayes_mnar.model.whitening import find_independent_terms, require_independent
from bayes_mnar.numerics.compiled import Flags, Integers

_UNDEFINED_TERM_REMEDY = "Use a transform that is defined for every row."
_ROUNDING_ERROR = 1e-12
"""A residual standard deviation this small beside the outcomes means an exact fit."""


class UsableRows(NamedTuple):
    """The rows of the user's data that a study keeps."""

    frame: pd.DataFrame
    """Their covariates, indexed from 0."""
    positions: Integers
    """Their positions in the user's data."""


def read_study(
    model: SelectionModel,
    data: pd.DataFrame,
    *,
    drop_incomplete: bool = False,
    check: Callable[[Study], None] | None = None,
    with_ids: bool = False,
    id: str | None = None,
) -> Study:
    """Check `data` against `model`, and copy what the model uses.

    Parameters
    ----------
    model : SelectionModel
        The formulas, family and survey.
    data : pandas.DataFrame
        A row for each unit, with NaN for a missing outcome.
    drop_incomplete : bool, default False
        Whether rows with unusable covariates are left out, with a warning, and not refused.
    check : callable, optional
        Raises an error for a study that will not do. The default is `check_stage_one`.
    with_ids : bool, default False
        Whether the study gets ids.
    id : str, optional
        The column of ids. The default is the index.
    """
    require_model(model)
    data = as_pandas(data)
    frame, kept = select_usable_rows([model], data, drop_incomplete=drop_incomplete, id=id)
    ids = Ids.from_data(data, id, model.outcome, kept) if with_ids else None
    study = build_study(model, frame, data, kept, check or check_stage_one, ids=ids)
    if study.dropped_note:
        warn(study.dropped_note)
    return study


def build_study(
    model: SelectionModel,
    frame: pd.DataFrame,
    data: pd.DataFrame,
    kept: Integers,
    check: Callable[[Study], None],
    *,
    ids: Ids | None = None,
) -> Study:
    """Return the study of the rows `kept` of `data`, whose covariates are `frame`.

    Every unit that lacks the outcome may be contacted.
    """
    is_missing = columns.mark_blanks(data[model.outcome])
    sample = read_sample(model, data, UsableRows(frame, kept), is_missing, ids)
    return read_outcome_study(sample, model, data, check)


def select_usable_rows(
    models: Sequence[SelectionModel],
    data: pd.DataFrame,
    *,
    drop_incomplete: bool,
    id: str | None,
    is_ineligible: Flags | None = None,
) -> UsableRows:
    """Return the eligible rows in which the covariate terms of all these models are defined.

    A row with an unusable covariate is left out if `drop_incomplete`, and else refused.
    """
    if models[0].survival is not None:  # Those steps that take one use `read_cohort`.
        raise refuse_survival_outcome("This step")
    outcomes = [model.outcome for model in models]
    names = list(dict.fromkeys(name for model in models for name in model.covariates))
    require_columns(data, [*outcomes, *names])
    # In a REDCap export, a record's outcome and covariates may be in the rows of different events.
    has_only_outcomes = data[outcomes].notna().any(axis=1) & data[names].isna().all(axis=1)
    if has_only_outcomes.any() or (id is not None and not drop_incomplete):
        refuse_events(data, id)

    distinct_models = _select_distinct_models(models)
    is_eligible = np.ones(len(data), dtype=bool) if is_ineligible is None else ~is_ineligible
    eligible_rows = np.flatnonzero(is_eligible)
    kept = eligible_rows
    if drop_incomplete:
        kept = _drop_incomplete_rows(distinct_models, data, kept)
    frame = _read_covariates(distinct_models, names, data, kept)
    _refuse_empty_covariates(frame)

    for model in distinct_models:
        if not len(kept):
            break
        is_undefined, undefined_terms = find_undefined_transforms(model, frame)
        if not undefined_terms:
            continue
        if not drop_incomplete:
            raise DataError(
                f"{format_list(undefined_terms)} is infinite or undefined in "
                f"{is_undefined.sum():,} rows: {format_list(data.index[kept[is_undefined]])}. Use "
                "a transform that is defined there, such as log1p, or pass drop_incomplete=True to "
                "leave those rows out."
            )
        kept = kept[~is_undefined]
        frame = _read_covariates(distinct_models, names, data, kept)

    for name in outcomes:
        _require_both_groups_kept(data[name][is_eligible], eligible_rows.searchsorted(kept))
    return UsableRows(frame, kept)


def _select_distinct_models(models: Sequence[SelectionModel]) -> list[SelectionModel]:
    """Return one model for each distinct list of covariate terms, so that each is checked once."""
    by_terms = {}
    for model in models:
        terms = tuple(str(term) for term in model.all_terms if not model.holds_outcome(term))
        by_terms[terms] = model
    return list(by_terms.values())


def _drop_incomplete_rows(
    models: Sequence[SelectionModel], data: pd.DataFrame, rows: Integers
) -> Integers:
    """Return those of the positions `rows` at which every covariate is usable."""
    for model in models:
        for name in model.covariates:
            values = columns.read_covariate(
                data[name].take(rows), categorical=name in model.categorical
            )
            rows = rows[~columns.mark_unusable(pd.Series(values), model)]
    return rows


def _read_covariates(
    models: Sequence[SelectionModel], names: list[str], data: pd.DataFrame, rows: Integers
) -> pd.DataFrame:
    """Return the covariates `names` of these rows, in one frame for all the models.

    A column that only some of the models wrap in C() is held as the others read it.
    """
    covariates: dict[str, pd.Series] = {}
    for model in models:
        model_frame = columns.read_covariate_frame(data[list(model.covariates)].take(rows), model)
        for name in model_frame:
            if name not in covariates or name not in model.categorical:
                covariates[name] = model_frame[name]
    return pd.DataFrame({name: covariates[name] for name in names}, index=range(len(rows)))


def _refuse_empty_covariates(frame: pd.DataFrame) -> None:
    for name, column in frame.items():
        if len(column) and column.isna().all():
            raise DataError(f"The covariate {name!r} is empty. Remove it from the formulas.")


def _require_both_groups_kept(outcome: pd.Series, kept: Integers) -> None:
    """Refuse to go on if leaving out incomplete rows took all respondents or all nonrespondents.

    A later check would blame the outcome, although the fault lies with the covariates.
    """
    is_missing = columns.mark_blanks(outcome)
    for is_in_group, group in ((is_missing, "missing outcomes"), (~is_missing, "respondents")):
        if is_in_group.any() and not is_in_group[kept].any():
            raise DataError(
                f"Leaving out the {len(outcome) - len(kept):,} rows with incomplete covariates "
                f"leaves none of the {is_in_group.sum():,} {group}. Keep them with gaps='keep', or "
                "remove the covariates with missing values from the formulas."
            )


def read_sample(
    model: SelectionModel,
    data: pd.DataFrame,
    rows: UsableRows,
    is_contactable: Flags,
    ids: Ids | None,
) -> Sample:
    """Return the usable rows as a sample, with the model's survey design and the file's labels.

    `is_contactable` has a value for every row of `data`.
    """
    kept = rows.positions
    design = read_survey_design(model.survey, data, kept) if len(kept) else None
    used_columns = list(rows.frame)
    if design is not None:
        used_columns += list(design.columns)
    return Sample(
        frame=rows.frame,
        contactable=is_contactable[kept],
        row_labels=data.index.take(kept),
        positions=kept,
        n_dropped=len(data) - len(kept),
        survey_design=design,
        ids=ids,
        value_labels=get_value_labels(data),
        screened_out=_count_not_applicable(model, data),
        codes=StudyCodes.from_table(data),
        codebook=_describe_columns(data, used_columns, ids),
    )


def _count_not_applicable(model: SelectionModel, data: pd.DataFrame) -> ScreenedOut:
    """Return the units that `read_data` left out because the question does not apply to them."""
    n_units = int(data.attrs.get(NOT_APPLICABLE_COUNT_KEY, 0))
    if not n_units or model.survey is None or model.survey.weights is None:
        return ScreenedOut(n_units, weight=float(n_units))
    column_totals = data.attrs.get(NOT_APPLICABLE_TOTALS_KEY, {})
    return ScreenedOut(n_units, weight=column_totals.get(model.survey.weights))


def _describe_columns(data: pd.DataFrame, used_columns: list[str], ids: Ids | None) -> Codebook:
    """Return the file's codebook. A used column of strings that has no entry is entered as text."""
    codebook = Codebook((name, drop_originals(info)) for name, info in read_codebook(data).items())
    stored_columns = [data[name] for name in used_columns]
    if ids is not None:
        stored_columns.append(ids.values)
    for column in stored_columns:
        is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
        values = column.cat.categories if is_categorical else column.dropna()
        if pd.api.types.is_string_dtype(values):
            codebook.setdefault(str(column.name), ColumnInfo(type=TEXT))
    return codebook


def read_outcome_study(
    sample: Sample, model: SelectionModel, data: pd.DataFrame, check: Callable[[Study], None]
) -> Study:
    """Add the model's outcome to a sample, and settle any family and levels left to the data.

    Under ``family="auto"`` an outcome without levels is checked as normal, and then gets the
    family that fits best.
    """
    kept = sample.positions
    outcome = data[model.outcome].take(kept)
    notes = collect_sample_notes(sample, model, data)
    if model.levels and not are_numbers(model.levels):  # They may name codes by their labels.
        labels = sample.value_labels.get(model.outcome, {})
        outcome, _ = translate_to_study_codes(outcome, labels, {}, model.levels)
    model, level_notes = with_levels(model, outcome)
    notes += level_notes
    raw = read_stage_one_outcomes(model, outcome)
    is_family_undecided = model.family == "auto"
    if is_family_undecided:
        model = model.replace(family="normal")

    is_blank = columns.mark_blanks(data[model.outcome])
    # The units that were screened out have no outcome, and none that is missing.
    n_dropped_missing = int(is_blank.sum() - is_blank[kept].sum()) - sample.screened_out.in_table
    study = Study(model, sample, raw, tuple(notes), n_dropped_missing)
    check(study)

    if model.family == "bernoulli" and study.missing.any() and not np.ptp(raw[~study.missing]):
        note = warn(
            f"All {np.sum(~study.missing):,} respondents have the same {model.outcome!r}, so there "
            "are no events among them. The design, its predicted power and its margin of error "
            "depend on the priors of beta and psi, but the estimates do not. Test with "
            "method='firth'."
        )
        return replace(study, reading_notes=(*notes, note))
    if is_family_undecided:
        choice = choose_family(study)
        chosen_model = model.replace(family=choice.family)
        return replace(study, model=chosen_model, reading_notes=(*notes, make_family_note(choice)))
    return study


def collect_sample_notes(sample: Sample, model: SelectionModel, data: pd.DataFrame) -> list[str]:
    """Return the warnings on the formulas and categories, and notes on the units left out."""
    notes: list[str] = [warn(note) for note in model.notes]
    notes += columns.warn_of_doubtful_categories(sample.frame, model.categorical)
    n_not_applicable = data.attrs.get(NOT_APPLICABLE_COUNT_KEY)
    if n_not_applicable:
        notes.append(
            f"{n_not_applicable:,} rows to which the question does not apply were left out."
        )
    n_ineligible = sample.screened_out.in_table
    if n_ineligible:
        notes.append(f"{n_ineligible:,} units that were ineligible at stage one were left out.")
    return notes


def choose_family(study: Study) -> FamilyChoice:
    """Return the family that ``family="auto"`` takes for a study that was read as normal."""
    model = study.model
    if model.transform or model.spread is not None:
        reason = "only that family takes a transformed outcome or a spread formula"
        return FamilyChoice("normal", reason)
    choice = choose_family_by_values(model, pd.Series(study.raw))
    if choice is not None:
        return choice
    is_respondent = ~study.missing
    return choose_family_by_fit(study.units.x[:, is_respondent], study.raw[is_respondent])


def check_stage_one(study: Study) -> None:
    """Refuse rows from which no follow-up can be planned or tested."""
    is_censored = study.sample.timing is not None
    if is_censored:
        _require_events(study)
    else:
        _require_both_groups(study)
    _refuse_covariates_of_nonrespondents(study)
    for name, levels in get_levels(study.frame).items():
        if len(levels) < 2:
            raise DataError(f"The covariate {name!r} is constant. Remove it from the formulas.")
    study.units.require_finite(study.row_labels, _UNDEFINED_TERM_REMEDY)
    _require_enough_respondents(study)
    _require_independent_covariate_terms(study)
    if not is_censored:
        _require_residual_variation(study)
        _require_estimable_psi(study)


def _require_events(study: Study) -> None:
    """Refuse a cohort in which nobody had the event, or nobody was observed for any time."""
    timing = study.sample.timing
    assert timing is not None
    if not (study.raw == EVENT).any():
        raise DataError(
            f"The cohort has no events: {study.column!r} is never {timing.levels[EVENT]!r}. Check "
            "the column, and the order of its codes in levels=."
        )
    if not timing.observed_time.any():
        raise DataError(f"Every time is 0. Check {format_list(timing.columns.time_columns)}.")


def _refuse_covariates_of_nonrespondents(study: Study) -> None:
    """Refuse a covariate that no respondent has, and say that it belongs in the paradata."""
    for name, column in study.frame[~study.missing].items():
        if (column.isna() | column.isin([NOT_RECORDED])).all():
            raise DataError(
                f"{name!r} is known only for nonrespondents, so it cannot be in the formula. Give "
                "it to auto_plan() with paradata=."
            )


def _require_both_groups(study: Study) -> None:
    """Refuse a study without respondents, or without missing outcomes."""
    outcome = study.model.outcome
    if study.missing.all():
        raise DataError(
            f"No row has an observed {outcome!r}, so there are no respondents to compare with. "
            "Check that this is the right column and that the data have rows."
        )
    if not study.missing.any():
        raise DataError(
            f"No outcome is missing in {outcome!r}, so there is nobody to follow up. If a code "
            "such as -99 marks them, declare it with missing_codes=."
        )


def _require_enough_respondents(study: Study) -> None:
    """Refuse too few respondents for the larger of the regression and the missingness model."""
    names = study.terms.names
    n_coefficients = max(len(names["beta"]), len(names["lam"]) + len(names["psi"]))
    n_respondents = np.sum(~study.missing)
    if n_respondents <= n_coefficients + 1:
        raise DataError(
            f"Only {n_respondents} outcomes are observed, too few for {n_coefficients} "
            "coefficients. Use fewer terms or more data."
        )


def _require_independent_covariate_terms(study: Study) -> None:
    """Refuse collinear terms in any formula, and in the regression among the respondents alone."""
    names = study.terms.names
    units = study.units
    is_respondent = ~study.missing
    require_independent(units.x, names["beta"], "the regression")
    require_independent(units.w, names["lam"], "the missingness model")
    if "spread" in names:
        spread_terms = units.matrices["spread"][:, is_respondent]
        require_independent(spread_terms, names["spread"], "the spread")
    respondent_x = units.x[:, is_respondent]
    if not find_independent_terms(respondent_x).all():
        _require_respondents_at_every_level(study)
        require_independent(respondent_x, names["beta"], "the regression among respondents")


def _require_respondents_at_every_level(study: Study) -> None:
    """Refuse a categorical covariate with a level that only nonrespondents have."""
    for name in get_levels(study.frame):
        column = study.frame[name]
        lacks_respondents = ~column.isin(column[~study.missing].unique()).to_numpy()
        if lacks_respondents.any():
            raise DataError(
                f"{name!r} has levels without respondents, so the regression cannot predict their "
                f"outcomes: {format_list(column[lacks_respondents].unique())}, in rows "
                f"{format_list(study.row_labels[lacks_respondents])}. Correct the spelling, or "
                "merge them with others."
            )


def _require_residual_variation(study: Study) -> None:
    """Refuse a constant outcome unless it is binary, and one that the covariates determine."""
    outcome = study.model.outcome
    observed = study.raw[~study.missing]
    if not np.ptp(observed) and study.model.family != "bernoulli":
        raise DataError(explain_constant_outcome(outcome, to_plain_level(observed[0])))
    if study.regression.residual_sd <= _ROUNDING_ERROR * np.abs(study.y[~study.missing]).max():
        raise DataError(
            f"The covariates determine the observed {outcome!r} exactly, so its effect on "
            "missingness cannot be separated from theirs. Remove the covariate that duplicates it."
        )


def _require_estimable_psi(study: Study) -> None:
    """Refuse outcome terms z that are undefined, or collinear with each other or the terms w."""
    names = study.terms.names
    is_respondent = ~study.missing
    y = study.y[is_respondent]
    _, respondent_z = study.terms.compute_w_and_z(study.frame[is_respondent], y)
    require_finite(
        respondent_z, names["psi"], study.row_labels[is_respondent], _UNDEFINED_TERM_REMEDY
    )

    # A level of w without respondents leaves psi estimable, so the missing rows count here too,
    # each with a placeholder for its outcome.
    z = study.units.z_centre.copy()
    has_no_events = not np.ptp(study.raw[is_respondent])
    if has_no_events:  # The nonrespondents may have the other value of a binary outcome.
        _, z_at_other_value = study.terms.compute_w_and_z(
            study.frame, np.full(len(study), 1 - y[0])
        )
        z = np.array(z_at_other_value)
    z[:, is_respondent] = respondent_z
    all_terms = np.vstack([study.units.w, z])
    require_independent(all_terms, names["lam"] + names["psi"], "the missingness model")
