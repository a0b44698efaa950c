"""Reading the files of a study: `read_data`, and which columns it asks `read_table` for.

A model names the columns of a study's file, and a plan those of a file of answers.
"""

import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, Protocol, TypedDict, Unpack, runtime_checkable

import numpy as np
import pandas as pd

from bayes_mnar.aliases import FilePath
from bayes_mnar.errors import DataError, format_list, warn
from bayes_mnar.files import codebook, study_codes
from bayes_mnar.files.dispositions import STATUS_COLUMNS, check_status_mapping, find_status_column
from bayes_mnar.files.headers import locate_columns
from bayes_mnar.files.labels import NOT_APPLICABLE_TOTALS_KEY
from bayes_mnar.files.missing import CodeList, MissingCodes, list_codes
from bayes_mnar.files.study_codes import StudyCodes
from bayes_mnar.files.table import Table, read_table
from bayes_mnar.frames import get_levels
from bayes_mnar.model.outcome_models import Models, build_outcome_models
from bayes_mnar.model.selection import SelectionModel

WITHDRAW_COLUMN = "to_withdraw"
"""The column in which a table of answers names what each row takes back."""

_FAMILIES_WITH_LEVELS = ("bernoulli", "ordinal", "categorical", "auto", "survival")
"""The families whose outcome may be written as labels."""


@runtime_checkable
class PlanLike(Protocol):
    """What reading needs of a plan. The types of its parts are defined in later layers."""

    @property
    def ids(self) -> Any:
        """The units' ids, as a `data.ids.Ids`."""

    @property
    def studies(self) -> Any:
        """A `data.study.Study` for each outcome."""

    @property
    def copied(self) -> pd.DataFrame:
        """The columns that were copied to the contact list."""

    @property
    def codes(self) -> StudyCodes:
        """The codes with which the study was read."""


class FileOptions(TypedDict, total=False):
    """The options of `read_data` that are passed on to `read_table` as they are."""

    missing_codes: MissingCodes
    encoding: str | None
    separator: str | None
    decimal: str | None
    sheet: str | int | None


def read_data(
    path: FilePath,
    model: Models | PlanLike | None = None,
    *,
    id: str | None = None,
    columns: Sequence[str] = (),
    missing_codes: MissingCodes = (),
    not_applicable: MissingCodes = (),
    statuses: Mapping[Any, str] | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    r"""Read a CSV, TSV, xlsx, Parquet, Stata, SPSS or SAS file.

    Anything that cannot be determined from the file gives an error or a warning, which names the
    column, the rows and the remedy. A plan that is drawn from the result remembers
    `missing_codes`, `not_applicable` and `statuses`, and applies them to the answers.

    Parameters
    ----------
    path : str or path
        The file. Its content decides the format, whatever its extension. A compressed file, or an
        archive of one table, is unpacked. Save xls and ods files as CSV or xlsx first.
    model : SelectionModel, formula, list of them, or Plan, optional
        With models, only their columns are read, and text in a numeric column is an error. With a
        plan, the file holds its answers, and every column is read. With neither, every column is
        read, and becomes numbers only if that loses nothing. Names match regardless of case and
        accents, and spaces match underscores. An exact match comes first, and two matches for one
        name are an error.
    id : str, optional
        The column of ids, which is kept as text, so that ``007`` keeps its zeros. A row without an
        id is an error. Given an id or a model, the rows of each REDCap record are joined.
    columns : list of str, optional
        Further columns to read as text, such as phone numbers or costs.
    missing_codes : list or dict, optional
        Numbers or words that mean "no value", for all columns (``[-99, "refused"]``) or by column
        (``{"income": [-1, -2]}``). A code may be given by its value label. A non-negative code for
        all columns does not apply to clusters, strata or `columns`, which may be numbered 99.
        Empty cells, ``.``, ``.a`` to ``.z``, ``NA``, ``N/A``, ``NaN``, ``NULL`` and similar markers
        are always missing, as are the codes that an SPSS file declares. ``None`` and ``-`` must be
        declared.
    not_applicable : list or dict, optional
        Codes or labels that mean "does not apply". Rows that have one are outside the population,
        and are left out before any survey design is read. In a plan's answers, such a contact is
        ineligible. A list applies to the model's one outcome. Otherwise give the codes by column,
        as in ``{"employed": [0]}``.
    statuses : dict, optional
        The status that each of the study's own disposition codes means, such as
        ``{"dead": "ineligible"}``. `Plan.record` lists the statuses.
    encoding : str, optional
        The encoding of a text file, such as ``"cp1250"``. A byte-order mark overrules it. By
        default, text that is neither UTF-8 nor UTF-16 is read as Western European, with a warning
        if any value depends on that.
    separator : str, optional
        One character, or ``"tab"``. By default a comma, semicolon, tab, bar or space is detected.
    decimal : {".", ","}, optional
        The decimal mark. It is needed if nothing in the file shows whether ``1,234`` is about one
        or about a thousand.
    sheet : str or int, optional
        A workbook's sheet, by name or by position from 1. It is needed if several sheets have the
        wanted columns.

    Returns
    -------
    pandas.DataFrame
        The table, indexed by the file's row numbers as a spreadsheet shows them. Its
        ``attrs["value_labels"]`` holds the labels of each column's codes, if the file has any.

    Notes
    -----
    A customary code that does not fit the other values, such as -99 among incomes, is kept as a
    number with a warning. So is a code with a label such as "Refused". A code that fits the other
    values, such as 99 among IQ scores, may pass unnoticed, so declare it.

    Weighted and imputed files get back the original labels and declared missing values from the
    frame's index and ``attrs``. ``merge`` drops both, so add a column by assignment or ``map``. If
    you recode a column, delete its entry in ``attrs["value_labels"]``.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> folder = pathlib.Path(tempfile.mkdtemp())
    >>> _ = (folder / "study.csv").write_text("id;y\n007;1,5\n008;-99\n")
    >>> read_data(folder / "study.csv", id="id", missing_codes=[-99]).to_dict("list")
    {'id': ['007', '008'], 'y': [1.5, nan]}
    """
    table = read_study_table(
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
    return to_study_frame(table)


def read_study_table(
    path: FilePath,
    model: Models | PlanLike | None,
    id: str | None,
    columns: Sequence[str],
    numeric: Sequence[str] = (),
    *,
    not_applicable: MissingCodes = (),
    statuses: Mapping[Any, str] | None = None,
    **options: Unpack[FileOptions],
) -> Table:
    """Do the work of `read_data`, and return a `Table`, which also says how the file was read.

    With a model, `numeric` names further columns of numbers. With a plan, `columns` are the further
    columns that will be analysed.
    """
    status_codes = StudyCodes(statuses=check_status_mapping(statuses))
    if isinstance(model, PlanLike):
        skip_codes = _assign_not_applicable(not_applicable, _get_outcome_families(model))
        table = _read_answers(path, model, columns, skip_codes, options)
        table = _append_ineligible_rows(table, model, model.codes.merge(status_codes).statuses)
    elif model is None:
        table = read_table(
            path,
            id=id,
            text=columns,
            the_rest=True,
            join_events=id is not None,
            not_applicable=_assign_not_applicable(not_applicable, []),
            **options,
        )
    else:
        models = build_outcome_models(model, {"family": "auto"})
        table = _read_for_models(
            path, models, id, columns, numeric, not_applicable=not_applicable, options=options
        )
    return replace(table, codes=table.codes.merge(status_codes))


def to_study_frame(table: Table) -> pd.DataFrame:
    """Return the table's frame, indexed by the file's row numbers, with its codes and codebook."""
    frame = table.frame.set_axis(pd.Index(table.source_rows, name=codebook.ROW_INDEX))
    frame.attrs[codebook.CODEBOOK_KEY] = table.codebook
    if table.codes:
        frame.attrs[study_codes.STUDY_CODES_KEY] = table.codes.to_dict()
    if table.left_out_totals:
        frame.attrs[NOT_APPLICABLE_TOTALS_KEY] = table.left_out_totals
    return frame


def read_whole_study(
    path: FilePath, plan: PlanLike, analysed: Collection[str], **options: Unpack[FileOptions]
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
        analysed={*analysed, *_get_outcome_families(plan)},
        remembered=StudyCodes(missing=plan.codes.missing),
        join_events=not plan.ids.from_index,
        **options,
    )


def is_amendment_only(names: Collection[Any], plan: PlanLike) -> bool:
    """Return whether a table of answers with these columns may lack the outcomes.

    It may if it has statuses, withdrawals or covariates, and no column that could be a misspelt
    outcome.
    """
    amending_columns = {*STATUS_COLUMNS, WITHDRAW_COLUMN, *plan.studies[0].frame}
    known_columns = {*amending_columns, plan.ids.name, *plan.copied, *_get_outcome_families(plan)}
    return not amending_columns.isdisjoint(names) and known_columns.issuperset(names)


def _assign_not_applicable(
    not_applicable: MissingCodes, outcomes: Collection[str]
) -> Mapping[str, CodeList]:
    """Return the codes for "does not apply" by column. A plain list is for the only outcome."""
    if isinstance(not_applicable, Mapping):
        return not_applicable
    codes = list_codes(not_applicable)
    if not codes:
        return {}
    if len(outcomes) != 1:
        situation = "With several outcomes" if outcomes else "Without a model"
        raise DataError(
            f"{situation}, not_applicable= must name its column. Give the codes "
            f"{format_list(codes)} together with the name of the column that holds them."
        )
    return dict.fromkeys(outcomes, codes)


def _get_outcome_families(plan: PlanLike) -> dict[str, str]:
    """Return the family of each column that holds one of the plan's outcomes."""
    return {study.column: study.model.family for study in plan.studies}


def _list_date_columns(plan: PlanLike) -> list[str]:
    """Return the column in which a tracing study's answers give dates, if they do."""
    timing = plan.studies[0].sample.timing
    return [timing.columns.exit] if timing is not None and timing.has_dates else []


def _split_outcomes(families: Mapping[str, str]) -> tuple[list[str], list[str]]:
    """Return the outcomes that may be written as labels, and those that must be numbers."""
    with_levels = [name for name, family in families.items() if family in _FAMILIES_WITH_LEVELS]
    return with_levels, [name for name in families if name not in with_levels]


def _read_for_models(
    path: FilePath,
    models: Sequence[SelectionModel],
    id: str | None,
    text_columns: Sequence[str],
    numeric_columns: Sequence[str],
    *,
    not_applicable: MissingCodes,
    options: FileOptions,
) -> Table:
    """Read the models' outcomes, covariates and survey columns, and the further columns named."""
    skip_codes = _assign_not_applicable(not_applicable, [model.outcome for model in models])
    families = {model.outcome: model.family for model in models}
    outcomes_with_levels, numeric_outcomes = _split_outcomes(families)
    covariates = list(dict.fromkeys(name for model in models for name in model.covariates))
    declared_categorical = {name for model in models for name in model.categorical}

    survival = models[0].survival
    if survival is not None and survival.entry is None:
        numeric_columns = [*numeric_columns, survival.exit]
    elif survival is not None:  # They may be dates or numbers, which `data.timing` tells apart.
        time_columns = [name for name in survival.time_columns if name not in covariates]
        text_columns = [*text_columns, *time_columns]
    survey = models[0].survey
    if survey is not None:
        survey_columns = [name for name in survey.columns if name not in (id, *covariates)]
        survey_numbers = [name for name in survey_columns if name in survey.numbers]
        numeric_columns = [*numeric_columns, *survey_numbers]
        survey_labels = [name for name in survey_columns if name not in numeric_columns]
        text_columns = [*text_columns, *survey_labels]
    return read_table(
        path,
        id=id,
        levels=outcomes_with_levels,
        numeric=[*numeric_outcomes, *numeric_columns],
        categorical=[name for name in covariates if name in declared_categorical],
        inferred=[name for name in covariates if name not in declared_categorical],
        text=text_columns,
        join_events=True,
        not_applicable=skip_codes,
        **options,
    )


def _read_answers(
    path: FilePath,
    plan: PlanLike,
    analysed: Collection[str],
    not_applicable: Mapping[str, CodeList],
    options: FileOptions,
) -> Table:
    """Read every column of a file of answers. It needs the outcomes, unless it only amends."""
    families = _get_outcome_families(plan)
    outcomes_with_levels, numeric_outcomes = _split_outcomes(families)
    frame = plan.studies[0].frame
    covariates = [name for name in frame if name != plan.ids.name]
    study_columns = (*frame, *families, plan.ids.name)
    fieldwork_columns = [
        name for name in (*STATUS_COLUMNS, WITHDRAW_COLUMN) if name not in study_columns
    ]
    date_columns = _list_date_columns(plan)
    table = read_table(
        path,
        id=plan.ids.name,
        levels=outcomes_with_levels,
        numeric=[name for name in numeric_outcomes if name not in date_columns],
        categorical=[name for name in get_levels(frame) if name in covariates],
        inferred=covariates,
        text=[*fieldwork_columns, *date_columns],
        optional=[*families, *covariates, *fieldwork_columns],
        the_rest=True,
        analysed=analysed,
        remembered=plan.codes,
        not_applicable=not_applicable,
        **options,
    )
    names = list(table.frame)
    if not is_amendment_only(names, plan):
        try:
            locate_columns(names, families, optional=())
        except DataError as error:
            raise DataError(f"{os.path.basename(path)}: {error}") from None
    return table


def _append_ineligible_rows(table: Table, plan: PlanLike, statuses: Mapping[str, str]) -> Table:
    """Give a row with the status "ineligible" to each unit that was left out as not applicable.

    Ids that the plan does not know are ignored. The new rows have the row number 0.
    """
    if not table.left_out:
        return table
    positions, _ = plan.ids.find(table.left_out, "the answers", max_unknown=len(table.left_out))
    ids = plan.ids.text[np.unique(positions[positions >= 0])]
    if not len(ids):
        return table
    study_columns = (*plan.studies[0].frame, *_get_outcome_families(plan), *plan.copied)
    free_name = next(name for name in reversed(STATUS_COLUMNS) if name not in study_columns)
    status_column = find_status_column(table.frame, study_columns, statuses) or free_name

    frame = table.frame.reindex(range(len(table.frame) + len(ids)))
    is_appended = frame.index >= len(table.frame)
    frame[plan.ids.name] = [*table.frame[plan.ids.name], *ids]
    stated_statuses = frame[status_column].astype(object) if status_column in frame else ""
    frame[status_column] = np.where(is_appended, "ineligible", stated_statuses)
    row_numbers = np.append(table.source_rows, np.zeros(len(ids), dtype=int))
    note = warn(
        "Some units have a code for 'not applicable', so they count as ineligible. Their ids are "
        f"{format_list(ids)}."
    )
    return replace(table, frame=frame, source_rows=row_numbers, warnings=(*table.warnings, note))
