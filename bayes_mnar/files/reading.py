"""Reading the files of a study: which columns to ask the reader for."""

import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from bayes_mnar.errors import DataError, format_list, warn
from bayes_mnar.files import codebook, study_codes
from bayes_mnar.files.dispositions import STATUS_COLUMNS, check_mapping, find_status_column
from bayes_mnar.files.headers import locate
from bayes_mnar.files.labels import LEFT_OUT_TOTALS
from bayes_mnar.files.missing import listed
from bayes_mnar.files.study_codes import StudyCodes
from bayes_mnar.files.table import Table, read_table
from bayes_mnar.frames import get_levels
from bayes_mnar.model.outcome_models import Models, models_of
from bayes_mnar.model.selection import SelectionModel

WITHDRAW_COLUMN = "to_withdraw"
"""The column in which a table of answers names what each row takes back."""


@runtime_checkable
class PlanLike(Protocol):
    """What reading needs of a plan: its ids, outcomes, covariates, copied columns and codes."""

    @property
    def ids(self) -> Any: ...

    @property
    def studies(self) -> Any: ...

    @property
    def copied(self) -> pd.DataFrame: ...

    @property
    def codes(self) -> StudyCodes: ...


def read_data(
    path: str | os.PathLike[str],
    model: Models | PlanLike | None = None,
    *,
    id: str | None = None,
    columns: Sequence[str] = (),
    missing_codes: Any = (),
    not_applicable: Any = (),
    statuses: Mapping[Any, str] | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, xlsx, Parquet, Stata, SPSS or SAS file.

    A plan that is drawn from the result remembers its `missing_codes`, `not_applicable` and
    `statuses`, and applies them to the answers.

    Parameters
    ----------
    path : str or path
        The file. Its content decides the format.
    model : SelectionModel, formula, list of them, or Plan, optional
        Models name the columns to read. A plan reads a file of answers, with all its columns. With
        neither, all are read. A column that nothing names becomes numbers only if that loses
        nothing, and keeps its file's dates and text.
    id : str, optional
        The column of ids, which is kept as text.
    columns : list of str, optional
        Columns to be read as text, such as phone numbers. With a model, beside its own.
    missing_codes : list or dict, optional
        Numbers or words that mean "no value", for all columns or by column.
    not_applicable : list or dict, optional
        Codes or labels that mean "does not apply", in the model's outcome or by column. Rows that
        have one are not part of the population, and are left out. A plan's contact is ineligible.
    statuses : dict, optional
        What the study's own disposition codes mean, such as ``{"dead": "ineligible"}``.
    encoding, separator, decimal : str, optional
        Overrule what is detected in a text file.
    sheet : str or int, optional
        A workbook's sheet, by name or by position from 1.

    Returns
    -------
    pandas.DataFrame
        The table, indexed by the file's row numbers. Its ``attrs["value_labels"]`` holds the
        labels of each column's codes, if the file has any.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> folder = pathlib.Path(tempfile.mkdtemp())
    >>> _ = (folder / "study.csv").write_text("id;y\\n007;1,5\\n008;-99\\n")
    >>> read_data(folder / "study.csv", id="id", missing_codes=[-99]).to_dict("list")
    {'id': ['007', '008'], 'y': [1.5, nan]}
    """
    table = study_table(
        path,
        model,
        id,
        columns,
        missing_codes=missing_codes,
        not_applicable=not_applicable,
        statuses=statuses,
        encoding=encoding,
        separator=separator,
        decimal=decimal,
        sheet=sheet,
    )
    return frame_of(table)


def study_table(
    path: str | os.PathLike[str],
    model: Models | PlanLike | None,
    id: str | None,
    columns: Sequence[str],
    numeric: Sequence[str] = (),
    not_applicable: Any = (),
    statuses: Mapping[Any, str] | None = None,
    **options: Any,
) -> Table:
    """Return `read_data`'s table with the description of how it was read."""
    mapping = StudyCodes(statuses=check_mapping(statuses))
    if isinstance(model, PlanLike):
        options["not_applicable"] = _by_column(not_applicable, _outcome_families(model))
        table = _read_answers(path, model, columns, mapping, options)
    elif model is None:
        options["not_applicable"] = _by_column(not_applicable, [])
        table = read_table(
            path, id=id, text=columns, the_rest=True, join_events=id is not None, **options
        )
    else:
        models = models_of(model, {"family": "auto"})
        options["not_applicable"] = _by_column(not_applicable, [own.outcome for own in models])
        table = _read_for_models(path, models, id, columns, numeric, options=options)
    return replace(table, codes=table.codes.merge(mapping))


def read_whole_study(
    path: str | os.PathLike[str], plan: PlanLike, analysed: Collection[str], **options: Any
) -> Table:
    """Read the file that a plan was drawn from, for the columns that the plan lacks.

    Only the plan's own columns and those to be `analysed` are checked. The others are carried.
    """
    frame = plan.studies[0].frame
    return read_table(
        path,
        id=None if plan.ids.from_index else plan.ids.name,
        categorical=[name for name in get_levels(frame) if name != plan.ids.name],
        inferred=[name for name in frame if name != plan.ids.name],
        optional=list(frame),
        the_rest=True,
        analysed={*analysed, *_outcome_families(plan)},
        remembered=StudyCodes(missing=plan.codes.missing),
        join_events=not plan.ids.from_index,
        **options,
    )


def _by_column(not_applicable: Any, outcomes: Collection[str]) -> Mapping[str, Any]:
    if isinstance(not_applicable, Mapping):
        return not_applicable
    codes = listed(not_applicable)
    if codes and len(outcomes) != 1:
        raise DataError(
            f"{'With several outcomes' if outcomes else 'Without a model'}, not_applicable "
            f"must name its column, as in {{'y': {codes}}}."
        )
    return dict.fromkeys(outcomes, codes) if codes else {}


def _outcome_families(plan: PlanLike) -> dict[str, str]:
    return {study.column: study.model.family for study in plan.studies}


def _read_for_models(
    path: str | os.PathLike[str],
    models: Sequence[SelectionModel],
    id: str | None,
    columns: Sequence[str],
    numeric: Sequence[str],
    options: dict[str, Any],
) -> Table:
    covariates = list(dict.fromkeys(name for own in models for name in own.covariates))
    categorical = [name for name in covariates if any(name in own.categorical for own in models)]
    others = [name for name in covariates if name not in categorical]
    if (survey := models[0].survey) is not None:
        further = [name for name in survey.columns if name not in (id, *covariates)]
        numeric = [*numeric, *(name for name in further if name in survey.numbers)]
        columns = [*columns, *(name for name in further if name not in numeric)]
    return read_table(
        path,
        id=id,
        **_outcome_roles({own.outcome: own.family for own in models}, numeric),
        categorical=categorical,
        inferred=others,
        text=columns,
        join_events=True,
        **options,
    )


def _read_answers(
    path: str | os.PathLike[str],
    plan: PlanLike,
    analysed: Collection[str],
    mapping: StudyCodes,
    options: dict[str, Any],
) -> Table:
    """Read every column of a file of answers."""
    families, frame = _outcome_families(plan), plan.studies[0].frame
    covariates = [name for name in frame if name != plan.ids.name]
    taken = (*frame, *families, plan.ids.name)
    marks = [name for name in (*STATUS_COLUMNS, WITHDRAW_COLUMN) if name not in taken]
    table = read_table(
        path,
        id=plan.ids.name,
        **_outcome_roles(families),
        categorical=[name for name in get_levels(frame) if name in covariates],
        inferred=covariates,
        text=marks,
        optional=[*families, *covariates, *marks],
        the_rest=True,
        analysed=analysed,
        remembered=plan.codes,
        **options,
    )
    names = list(table.frame)
    if not only_amends(names, plan):
        try:
            locate(names, families, ())
        except DataError as error:
            raise DataError(f"{os.path.basename(path)}: {error}") from None
    return _with_ineligible(table, plan, plan.codes.merge(mapping).statuses)


def only_amends(names: Collection[Any], plan: PlanLike) -> bool:
    """Return whether a table with these columns may lack outcomes.

    It may if it has statuses, withdrawals or covariates, and no column that could be a misspelt
    outcome.
    """
    amending = {*STATUS_COLUMNS, WITHDRAW_COLUMN, *plan.studies[0].frame}
    known = {*amending, plan.ids.name, *plan.copied, *_outcome_families(plan)}
    return not amending.isdisjoint(names) and known.issuperset(names)


def _with_ineligible(table: Table, plan: PlanLike, statuses: Mapping[str, str]) -> Table:
    """Return the table with a row for each unit to which the question does not apply."""
    if not table.left_out:
        return table
    positions, _ = plan.ids.find(table.left_out, "the answers", spare=len(table.left_out))
    ids = plan.ids.text[np.unique(positions[positions >= 0])]
    if not len(ids):
        return table
    taken = (*plan.studies[0].frame, *_outcome_families(plan), *plan.copied)
    free_name = next(name for name in reversed(STATUS_COLUMNS) if name not in taken)
    name = find_status_column(table.frame, taken, statuses) or free_name
    rows = table.frame.reindex(range(len(table.frame) + len(ids)))
    is_new = rows.index >= len(table.frame)
    rows[plan.ids.name] = [*table.frame[plan.ids.name], *ids]
    rows[name] = np.where(is_new, "ineligible", rows[name].astype(object) if name in rows else "")
    note = (
        f"The question does not apply to the ids {format_list(ids)}, so they count as ineligible."
    )
    numbers = np.append(table.source_rows, np.zeros(len(ids), dtype=int))
    return replace(table, frame=rows, source_rows=numbers, warnings=(*table.warnings, warn(note)))


def _outcome_roles(families: Mapping[str, str], numeric: Sequence[str] = ()) -> dict[str, Any]:
    labelled = ("bernoulli", "ordinal", "categorical", "auto")
    levels = [name for name, family in families.items() if family in labelled]
    return {"levels": levels, "numeric": [*(n for n in families if n not in levels), *numeric]}


def frame_of(table: Table) -> pd.DataFrame:
    """Return the table with its codes and codebook, under the row numbers that users can find."""
    frame = table.frame.set_axis(pd.Index(table.source_rows, name=codebook.ROW_INDEX))
    frame.attrs[codebook.ATTRS_KEY] = table.codebook
    if table.codes:
        frame.attrs[study_codes.ATTRS_KEY] = table.codes.to_dict()
    if table.left_out_totals:
        frame.attrs[LEFT_OUT_TOTALS] = table.left_out_totals
    return frame
