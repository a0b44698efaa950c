"""Reading a table as a study, and the checks that its rows must pass."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_mnar.data import columns
from bayes_mnar.data.family_choice import family_by_fit, family_note
from bayes_mnar.data.ids import Ids
from bayes_mnar.data.outcome_column import (
    explain_constant_outcome,
    family_by_values,
    in_study_codes,
    outcome_values,
    with_levels,
)
from bayes_mnar.data.sample import Sample, ScreenedOut
from bayes_mnar.data.study import Study
from bayes_mnar.data.survey import read_design
from bayes_mnar.errors import DataError, format_list, warn
from bayes_mnar.files.codebook import TEXT, Codebook, ColumnInfo, read_codebook, without_originals
from bayes_mnar.files.labels import LEFT_OUT, LEFT_OUT_TOTALS, value_labels
from bayes_mnar.files.redcap import refuse_events
from bayes_mnar.files.study_codes import StudyCodes
from bayes_mnar.frames import as_pandas, get_levels, require_columns, to_plain_level
from bayes_mnar.model.basis import independent_rows, require_independent
from bayes_mnar.model.scales import are_numbers
from bayes_mnar.model.selection import SelectionModel, require_model
from bayes_mnar.model.terms import require_finite, undefined_rows
from bayes_mnar.numerics.compiled import Flags, Integers


def read_study(
    model: SelectionModel,
    data: pd.DataFrame,
    drop_incomplete: bool = False,
    check: Callable[[Study], None] | None = None,
    *,
    named: bool = False,
    id: str | None = None,
) -> Study:
    """Check `data` against `model`, and copy what the model uses.

    A `named` study has ids too: the column `id`, or else the index.
    """
    frame, kept = usable_rows(
        [require_model(model)], data := as_pandas(data), drop_incomplete=drop_incomplete, id=id
    )
    ids = Ids.of(data, id, model.outcome, kept) if named else None
    study = study_of(model, frame, data, kept, check or check_stage_one, ids=ids)
    if study.dropped_note:
        warn(study.dropped_note)
    return study


def usable_rows(
    models: Sequence[SelectionModel],
    data: pd.DataFrame,
    drop_incomplete: bool,
    id: str | None,
    ineligible: Flags | None = None,
) -> tuple[pd.DataFrame, Integers]:
    """The covariates of all these models, and the positions of the rows that are kept."""
    outcomes = [model.outcome for model in models]
    names = list(dict.fromkeys(name for model in models for name in model.covariates))
    require_columns(data, [*outcomes, *names])
    apart = data[outcomes].notna().any(axis=1) & data[names].isna().all(axis=1)
    if apart.any() or (id is not None and not drop_incomplete):
        refuse_events(data, id)
    unlike = {
        tuple(str(t) for t in model.all_terms if not model.holds_outcome(t)): model
        for model in models
    }.values()
    is_eligible = np.ones(len(data), dtype=bool) if ineligible is None else ~ineligible
    kept = np.flatnonzero(is_eligible)

    def covariates() -> pd.DataFrame:
        found: dict[str, pd.Series] = {}
        for model in unlike:
            own = columns.covariate_frame(data[list(model.covariates)].take(kept), model)
            found |= {n: own[n] for n in own if n not in found or n not in model.categorical}
        return pd.DataFrame({name: found[name] for name in names}, index=range(len(kept)))

    for model in unlike if drop_incomplete else ():
        for name in model.covariates:
            values = columns.covariate(data[name].take(kept), categorical=name in model.categorical)
            kept = kept[~columns.unusable(pd.Series(values), model)]
    frame = covariates()
    for name, column in frame.items():
        if len(column) and column.isna().all():
            raise DataError(f"The covariate {name!r} is empty. Remove it from the formulas.")
    for model in unlike:
        undefined, culprits = undefined_rows(model, frame) if len(kept) else (kept > 0, [])
        if culprits and not drop_incomplete:
            raise DataError(
                f"{format_list(culprits)} is infinite or undefined in {undefined.sum():,} rows: "
                f"{format_list(data.index[kept[undefined]])}. Use a transform that is defined there, "
                "such as log1p, or pass drop_incomplete=True (--drop-incomplete) to leave those "
                "rows out."
            )
        if culprits:
            kept = kept[~undefined]
            frame = covariates()
    for name in outcomes:
        _require_both_kinds(data[name][is_eligible], np.flatnonzero(is_eligible).searchsorted(kept))
    return frame, kept


def _require_both_kinds(outcome: pd.Series, kept: Integers) -> None:
    """Blame the gaps, and not the outcome, if they took all respondents or all missing units."""
    blank = columns.blanks(outcome)
    for group, name in ((blank, "missing outcomes"), (~blank, "respondents")):
        if group.any() and not group[kept].any():
            raise DataError(
                f"Leaving out the {len(outcome) - len(kept):,} rows with incomplete covariates "
                f"leaves none of the {group.sum():,} {name}. Keep them with gaps='keep' (--gaps "
                "keep), or take the covariates with gaps out of the formulas."
            )


def study_of(
    model: SelectionModel,
    frame: pd.DataFrame,
    data: pd.DataFrame,
    kept: Integers,
    check: Callable[[Study], None],
    ids: Ids | None = None,
) -> Study:
    """The study of the rows `kept`, in which a unit that lacks the outcome may be contacted."""
    lacking = columns.blanks(data[model.outcome])
    return study_in(read_sample(model, frame, data, kept, lacking, ids=ids), model, data, check)


def read_sample(
    model: SelectionModel,
    frame: pd.DataFrame,
    data: pd.DataFrame,
    kept: Integers,
    contactable: Flags,
    ids: Ids | None,
) -> Sample:
    """The rows `kept` of `data`, under the model's survey design."""
    design = read_design(model.survey, data, kept) if len(kept) else None
    index, dropped = data.index.take(kept), len(data) - len(kept)
    return Sample(
        frame,
        contactable[kept],
        index,
        kept,
        dropped=dropped,
        survey_design=design,
        ids=ids,
        value_labels=value_labels(data),
        screened_out=_count_not_applicable(model, data),
        codes=StudyCodes.of(data),
        codebook=_describe_columns(data, [*frame, *(design.columns if design else ())], ids),
    )


def _count_not_applicable(model: SelectionModel, data: pd.DataFrame) -> ScreenedOut:
    """Return the units that `read_data` left out because the question does not apply to them."""
    size = int(data.attrs.get(LEFT_OUT, 0))
    if not size or model.survey is None or model.survey.weights is None:
        return ScreenedOut(size, float(size))
    return ScreenedOut(size, data.attrs.get(LEFT_OUT_TOTALS, {}).get(model.survey.weights))


def _describe_columns(data: pd.DataFrame, used: list[str], ids: Ids | None) -> Codebook:
    """Return the file's codebook. In a frame that has none, columns of strings are text."""
    codebook = Codebook((k, without_originals(v)) for k, v in read_codebook(data).items())
    held = [data[name] for name in used] + ([] if ids is None else [ids.values])
    for column in held:
        is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
        if pd.api.types.is_string_dtype(
            column.cat.categories if is_categorical else column.dropna()
        ):
            codebook.setdefault(str(column.name), ColumnInfo(type=TEXT))
    return codebook


def study_in(
    sample: Sample, model: SelectionModel, data: pd.DataFrame, check: Callable[[Study], None]
) -> Study:
    """One outcome of a sample, under the family and levels that the model leaves to the data."""
    kept = sample.positions
    outcome, blank = data[model.outcome].take(kept), columns.blanks(data[model.outcome])
    choices = [*map(warn, model.notes), *columns.label_notes(sample.frame, model.categorical)]
    if left_out := data.attrs.get(LEFT_OUT):
        choices.append(f"{left_out:,} rows to which the question does not apply were left out.")
    if screened_out := sample.screened_out.in_table:
        choices.append(f"{screened_out:,} units that were ineligible at stage one were left out.")
    labels = sample.value_labels
    if model.levels and not are_numbers(model.levels):  # They may name codes by their labels.
        outcome = in_study_codes(outcome, labels.get(model.outcome, {}), {}, model.levels)[0]
    model, of_levels = with_levels(model, outcome)
    choices += of_levels
    raw, is_open = outcome_values(model, outcome), model.family == "auto"
    model = model.replace(family="normal") if is_open else model
    # The units that were screened out have no outcome, and none that is missing.
    dropped_missing = int(blank.sum() - blank[kept].sum()) - sample.screened_out.in_table
    study = Study(model, sample, raw, tuple(choices), dropped_missing)
    check(study)
    if model.family == "bernoulli" and study.missing.any() and not np.ptp(raw[~study.missing]):
        text = (
            f"All {np.sum(~study.missing):,} respondents have the same {model.outcome!r}: there "
            "are no events among them. So a design, its predicted power and its margin rest on "
            "the priors of beta and psi. The estimates do not. Test with method='firth'."
        )
        return replace(study, choices=(*study.choices, warn(text)))
    if not is_open:
        return study
    family, reason = best_family(study)
    note = family_note(family, reason)
    return replace(study, model=model.replace(family=family), choices=(*choices, note))


def best_family(study: Study) -> tuple[str, str]:
    """The family that ``family="auto"`` takes for a study read as normal, and the reason."""
    model, known = study.model, ~study.missing
    if model.transform or model.spread is not None:
        return "normal", "only that family takes a transformed outcome or a spread formula"
    by_values = family_by_values(model, pd.Series(study.raw))
    return by_values or family_by_fit(study.units.x[:, known], study.raw[known])


def _require_respondents(study: Study) -> None:
    for name in get_levels(study.frame):
        column = study.frame[name]
        alone = ~column.isin(column[~study.missing].unique()).to_numpy()
        if alone.any():
            raise DataError(
                f"{name!r} has levels without respondents, so the regression cannot predict their "
                f"outcomes: {format_list(column[alone].unique())}, in rows "
                f"{format_list(study.labels[alone])}. Correct the spelling, or merge them with others."
            )


def check_stage_one(study: Study) -> None:
    """Refuse rows from which no follow-up can be planned or tested."""
    outcome, known = study.model.outcome, ~study.missing
    if not known.any():
        raise DataError(
            f"No row has an observed {outcome!r}, so there are no respondents to compare with. "
            "Check that this is the right column and that the data have rows."
        )
    if known.all():
        raise DataError(
            f"No outcome is missing in {outcome!r}, so there is nobody to follow up. If a code "
            "such as -99 marks them, set it to NaN or declare it (missing_codes, --missing-code)."
        )
    for name, levels in get_levels(study.frame).items():
        if len(levels) < 2:
            raise DataError(f"The covariate {name!r} is constant. Remove it from the formulas.")
    names, units = study.terms.names, study.units
    remedy = "Use a transform that is defined for every row."
    units.require_finite(study.labels, remedy)
    width = max(len(names["beta"]), len(names["lam"]) + len(names["psi"]))
    if known.sum() <= width + 1:
        raise DataError(
            f"Only {known.sum()} outcomes are observed, too few for {width} coefficients. "
            "Use fewer terms or more data."
        )
    require_independent(units.x, names["beta"], "the regression")
    require_independent(units.w, names["lam"], "the missingness model")
    if "spread" in names:
        require_independent(units.matrices["spread"][:, known], names["spread"], "the spread")
    if not independent_rows(units.x[:, known]).all():
        _require_respondents(study)
        require_independent(units.x[:, known], names["beta"], "the regression among respondents")
    has_no_events = not np.ptp(study.raw[known])
    if has_no_events and study.model.family != "bernoulli":
        raise DataError(explain_constant_outcome(outcome, to_plain_level(study.raw[known][0])))
    if study.regression.spread <= 1e-12 * np.abs(study.y[known]).max():
        raise DataError(
            f"The covariates determine the observed {outcome!r} exactly, so its effect on "
            "missingness cannot be told from theirs. Remove the covariate that repeats it."
        )
    z = study.terms.w_and_z(study.frame[known], study.y[known])[1]
    require_finite(z, names["psi"], study.labels[known], remedy)
    # A level of w without respondents leaves psi estimable, so missing rows count here too.
    everyone = units.z_centre.copy()
    if has_no_events:  # The nonrespondents may have the other value.
        other_value = np.full(len(study), 1 - study.y[known][0])
        everyone = np.array(study.terms.w_and_z(study.frame, other_value)[1])
    everyone[:, known] = z
    both = np.vstack([units.w, everyone])
    require_independent(both, names["lam"] + names["psi"], "the missingness model")
