"""Outcomes that were thought of after the plan was drawn. Its chances of contact hold for them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayes_mnar.data import columns
from bayes_mnar.data.studies import studies_in
from bayes_mnar.data.study import Study
from bayes_mnar.errors import DataError, ModelError, format_list, suggest_name
from bayes_mnar.fieldwork.log import Answers
from bayes_mnar.model import formula as formulas
from bayes_mnar.model.outcome_models import for_outcome
from bayes_mnar.model.scales import TRANSFORMS
from bayes_mnar.names import quote_column
from bayes_mnar.notes import Kind, Note
from bayes_mnar.numerics.compiled import Flags, Floats

Known = Sequence[tuple[Study, Floats]]


def unplanned_outcome(
    text: str, planned: Known, contacted: Flags, answers: Answers, data: pd.DataFrame | None
) -> tuple[list[tuple[Study, Floats]], list[str]]:
    """The studies and recovered values of a column or an expression, and notes on them.

    A column is a planned outcome, or else is in `data`, the study's table row for row. The
    contacts' values of it are in the `answers`, or else in `data` too.
    """
    first, size = planned[0][0], len(contacted)
    is_column = any(text in table for table in (answers.others, data) if table is not None)
    factors = formulas.factors(formulas.right_side(quote_column(text) if is_column else text))
    if len(factors) != 1 or not factors[0].columns:
        raise ModelError(
            f"{text!r} is not one outcome. Name a column, or write an expression of columns such "
            "as I(cost > 0). Give several as a list."
        )
    factor, notes = factors[0], list[str]()
    if set(factor.columns) <= set(first.frame):
        raise ModelError(
            f"{factor.text!r} is a covariate of the plan, known for every unit, and so cannot be "
            "an outcome too."
        )
    stages = {
        name: _stages(name, planned, contacted, answers, data, notes=notes)
        for name in factor.columns
    }
    name, (before, after) = factor.text, stages[factor.columns[0]]
    if factor.column_of(factor.tree) is None:
        now = pd.DataFrame({key: _joined(*both) for key, both in stages.items()})
        whole = now.notna().all(axis=1).to_numpy()
        now = now[whole].apply(_typed)
        found = np.full(size, np.nan)
        try:
            with np.errstate(all="ignore"):
                found[whole] = np.asarray(factor.evaluate(now, {}), dtype=float)
        except (TypeError, ValueError) as error:
            raise ModelError(f"{name} does not give one number for each unit: {error}.") from error
        if (bad := whole & ~np.isfinite(found)).any():
            raise DataError(
                f"{name} is infinite or undefined for the ids {format_list(first.ids.text[bad])}. Use "
                f"a function that is defined there, such as {list(TRANSFORMS)[1]}."
            )
        at_first = np.all([both[0].notna() for both in stages.values()], axis=0)
        before, after = (pd.Series(found).where(rows) for rows in (at_first, ~at_first))
    # `studies_in` takes a table with the rows that were left out too.
    table = before.set_axis(first.positions).reindex(range(first.n_rows)).to_frame(name)
    table.index = (
        pd.Index(first.ids.text, name=None).to_series(index=first.positions).reindex(table.index)
    )
    found_studies = studies_in(first.sample, for_outcome(first.model, name, "auto"), table)
    made = []
    for study in found_studies:
        given = after.where(contacted & study.missing).rename(name).set_axis(first.ids.text)
        values, of_values = study.read_recovered(given)
        notes += [*study.notes, *of_values]
        made.append((study, values))
    unplanned = (
        f"{name!r} was not planned for. The chances of contact hold for it, but say so when you "
        "report it: a p-value allows only for the outcomes that are analysed with it."
    )
    return made, [Note(unplanned, Kind.UNPLANNED), *notes]


def _stages(
    name: str,
    planned: Known,
    contacted: Flags,
    answers: Answers,
    data: pd.DataFrame | None,
    notes: list[str],
) -> tuple[pd.Series, pd.Series]:
    """A column as it was at stage one, and as the contacts gave it."""
    sample = planned[0][0].sample
    if own := [(study, values) for study, values in planned if study.column == name]:
        return as_written(own, [s.raw for s, _ in own]), as_written(
            own, [values for _, values in own]
        )
    if name in sample.frame:
        return sample.frame[name], sample.frame[name]
    if data is None or name not in data:
        known = [*(study.column for study, _ in planned), *(() if data is None else data)]
        raise DataError(
            f"There is no column {name!r} here. {suggest_name(name, known)}"
            + " For an outcome that was not planned, pass the study's table as data= (--data)."
            * (data is None)
        )
    column = sample.codes.blank(data[name].reset_index(drop=True))
    column = column.mask(columns.blanks(column))
    others = answers.others
    given = others[name].reindex(column.index) if name in others else column.where(column.isna())
    given = sample.codes.blank(given.mask(columns.blanks(given)))
    # Answers that the table lacks show that it holds stage one alone, with gaps of its own.
    is_stage_one = given.notna().any() and column[given.notna()].isna().mean() > 0.1
    if is_stage_one and not sample.responded:
        return column, given
    if count := int((column.notna() & sample.contactable & ~contacted).sum()):
        notes.append(
            f"{name!r} counts as missing for all the plan's non-respondents, so the values of "
            f"{count:,} who were not contacted were set aside."
        )
    is_withdrawn = _find_withdrawn(name, planned, answers)
    if count := int((column.notna() & given.isna() & contacted & is_withdrawn).sum()):
        notes.append(
            f"The table's {name!r} was not used for {count:,} contacts whose answer is withdrawn."
        )
    return column.where(~sample.contactable), _joined(given, column.mask(is_withdrawn))


def _find_withdrawn(name: str, planned: Known, answers: Answers) -> Flags:
    """Return the units that withdrew this column, or all the outcomes that they had given."""
    units = np.arange(len(answers.codes))
    of_outcomes = [answers.withdrawn.get(study.model.outcome, ()) for study, _ in planned]
    withdrew_outcome = np.isin(units, list(set().union(*of_outcomes)))
    has_no_outcome = np.isnan(answers.values).all(axis=0)
    withdrew_column = np.isin(units, list(answers.withdrawn.get(name, ())))
    return withdrew_column | (withdrew_outcome & has_no_outcome)


def as_written(own: Known, rows: list[Floats]) -> pd.Series:
    """Values of one column's outcome, or of each of its categories, as the column writes them."""
    study = own[0][0]
    if study.category:
        levels = np.array(study.category.levels, dtype=object)[np.argmax(rows, axis=0)]
        return pd.Series(levels).where(~np.isnan(rows[0]))
    return pd.Series(study.model.labelled(rows[0]))


def _joined(first: pd.Series, second: pd.Series) -> pd.Series:
    return first.astype(object).where(first.notna(), second.astype(object))


def _typed(column: pd.Series) -> pd.Series:
    numbers = pd.to_numeric(column, errors="coerce")
    return numbers.astype(float) if numbers.notna().all() else column
