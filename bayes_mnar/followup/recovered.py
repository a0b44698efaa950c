"""Joining recovered values to a plan, by id."""

import numpy as np
import pandas as pd
from scipy import stats

from bayes_mnar.compiled import Floats
from bayes_mnar.data.ids import texts
from bayes_mnar.data.study import Study, outcome_values
from bayes_mnar.errors import DataError, listing, warn
from bayes_mnar.files import likely_codes
from bayes_mnar.followup.answering import answering_notes
from bayes_mnar.followup.follow_up import FollowUp
from bayes_mnar.followup.plan import Plan
from bayes_mnar.frames import require_columns

_WHAT = "the recovered values"


def join(plan: Plan, recovered: pd.DataFrame | pd.Series) -> FollowUp:
    """The follow-up in which the plan's contacts gave these values. The others did not answer."""
    study, outcome = plan.study, plan.model.outcome
    if isinstance(recovered, pd.Series):
        recovered = recovered.rename_axis(plan.ids.name).to_frame(outcome)
    require_columns(recovered, [outcome], _WHAT)
    given = pd.Index(texts(plan.ids.column_of(recovered)), dtype=object)
    raw = outcome_values(plan.model, recovered[outcome].set_axis(given))
    nameless = np.asarray(given == "")
    if (nameless & ~np.isnan(raw)).any():
        raise DataError(
            f"Rows {listing(recovered.index[nameless & ~np.isnan(raw)])} of {_WHAT} have an "
            f"outcome but no {plan.ids.name!r}. Fill in their ids."
        )
    given, raw = given[~nameless], raw[~nameless]
    at, notes = plan.ids.find(given, _WHAT)
    if not plan.selected[at].all():
        raise DataError(
            f"These ids in {_WHAT} were never selected by the plan: "
            f"{listing(given[~plan.selected[at]].unique())}. Only the plan's contacts keep the "
            "test valid. Remove the other rows, or check that this is the right plan."
        )
    conflicts = pd.Series(raw).groupby(at).transform("nunique", dropna=False).to_numpy() > 1
    if conflicts.any():
        raise DataError(
            f"These ids are repeated with different values in {_WHAT}: "
            f"{listing(given[conflicts].unique())}. Keep one row for each."
        )
    values = np.full(len(study), np.nan)
    values[at] = raw
    if not np.isnan(values).all():
        notes += value_notes(study, values, plan.ids.text)
        notes += answering_notes(study, plan.selected, ~np.isnan(values))
    kept = [note for note in plan.notes if note not in plan.expected["notes"]]
    return FollowUp(
        study, plan.ids, plan.chance, plan.selected, values, plan.order, plan.rule,
        plan.priors, plan.psi_from, (*kept, *notes),
    )  # fmt: skip


def value_notes(study: Study, values: Floats, ids: pd.Index) -> tuple[str, ...]:
    """Warn of recovered values that look like codes or slips, which the test would call MNAR."""
    observed = study.raw[~study.missing]
    codes = likely_codes(np.concatenate([observed, values[~np.isnan(values)]]))
    coded = np.isin(values, list(codes))
    notes = []
    if coded.any():
        notes.append(
            f"The recovered values {listing(f'{v:g}' for v in np.unique(values[coded]))} of ids "
            f"{listing(ids[coded])} look like codes for no answer, but were used as outcomes. If "
            "they are codes, leave them empty or declare them (missing_codes, --missing-code)."
        )
    score = study.regression.scores(study.model.to_response(values))
    far = ~coded & (np.abs(score) > max(6, 1.5 * np.abs(study.residuals).max()))
    if far.any():
        notes.append(
            f"The recovered values of ids {listing(ids[far])} lie far outside anything seen among "
            "respondents. Check them for typing slips and for other units of measurement."
        )
    return tuple(map(warn, [*notes, *_heap_notes(observed, values[~np.isnan(values) & ~coded])]))


def _heap_notes(observed: Floats, recovered: Floats) -> list[str]:
    """A value such as 0, typed for 'no answer', is far more common than among respondents."""
    notes = []
    for value, count in zip(*np.unique(recovered, return_counts=True), strict=True):
        if count < 3:
            continue
        usual = (np.sum(observed == value) + 1) / (len(observed) + 1)
        rare = stats.binom.sf(count - 1, len(recovered), usual) < 1e-6
        if rare and count > 5 * usual * len(recovered):
            notes.append(
                f"{count:,} of the {len(recovered):,} recovered values are exactly {value:g}, "
                "which is rare among respondents. If it stands for no answer, leave those cells "
                "empty or declare it (missing_codes, --missing-code)."
            )
    return notes
