"""Reading the files of a study: which columns to ask the reader for."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from bayes_mnar.errors import DataError, listing, warn
from bayes_mnar.files.missing import listed
from bayes_mnar.files.table import Table, read_table
from bayes_mnar.frames import levels_of
from bayes_mnar.model.several import Models, models_of

STATUS_COLUMNS = ("status", "contact_status")
"""The column of a contact's disposition, and its name where a study has a `status` of its own."""


@runtime_checkable
class PlanLike(Protocol):
    """What reading needs of a plan: the name of its ids, its outcomes and its covariates."""

    @property
    def ids(self) -> Any: ...

    @property
    def studies(self) -> Any: ...


def read_data(
    path: str | os.PathLike[str],
    model: Models | PlanLike | None = None,
    *,
    id: str | None = None,
    columns: Sequence[str] = (),
    missing_codes: Any = (),
    not_applicable: Any = (),
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, xlsx, Parquet, Stata, SPSS or SAS file.

    Parameters
    ----------
    path : str or path
        The file. Its content decides the format.
    model : SelectionModel, formula, list of them, or Plan, optional
        Models name the columns to read. A plan names the id and outcomes of recovered values, and
        the status and any of its covariates if the file has them. With neither, all are read.
    id : str, optional
        The column of ids, which is kept as text.
    columns : list of str, optional
        Columns to be read as text, such as phone numbers. With a model, beside its own.
    missing_codes : list or dict, optional
        Numbers or words that mean "no value", for all columns or by column.
    not_applicable : list or dict, optional
        Codes or labels that mean "does not apply", in the model's outcome or by column. Rows that
        have one are not part of the population, and are left out. A plan's contact is ineligible.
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
    options: dict[str, Any] = {
        "not_applicable": not_applicable,
        "encoding": encoding,
        "separator": separator,
        "decimal": decimal,
        "sheet": sheet,
    }
    return frame_of(study_table(path, model, id, columns, missing_codes=missing_codes, **options))


def study_table(
    path: str | os.PathLike[str],
    model: Models | PlanLike | None,
    id: str | None,
    columns: Sequence[str],
    numeric: Sequence[str] = (),
    not_applicable: Any = (),
    **options: Any,
) -> Table:
    """The file with the description of how it was read."""
    models = (
        () if model is None or isinstance(model, PlanLike) else models_of(model, {"family": "auto"})
    )
    families = {own.outcome: own.family for own in models}
    if isinstance(model, PlanLike):
        families = {study.column: study.model.family for study in model.studies}
    if not isinstance(not_applicable, Mapping):
        if (codes := listed(not_applicable)) and len(families) != 1:
            raise DataError(
                f"{'With several outcomes' if families else 'Without a model'}, not_applicable "
                f"must name its column, as in {{'y': {codes}}}."
            )
        not_applicable = dict.fromkeys(families, codes) if codes else {}
    options["not_applicable"] = not_applicable
    if isinstance(model, PlanLike):
        frame = model.studies[0].frame
        marks = [name for name in STATUS_COLUMNS if name not in (*frame, *families, model.ids.name)]
        further = [name for name in (*frame, *columns) if name not in (*families, model.ids.name)]
        options |= {"categorical": list(levels_of(frame)), "inferred": further, "text": marks}
        options |= {"optional": [*further, *marks], **_outcome_roles(families)}
        return _with_ineligible(read_table(path, id=model.ids.name, **options), model, marks)
    if model is None:
        return read_table(
            path, id=id, text=columns, the_rest=True, join_events=id is not None, **options
        )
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
        **_outcome_roles(families, numeric),
        categorical=categorical,
        inferred=others,
        text=columns,
        join_events=True,
        **options,
    )


def _with_ineligible(table: Table, plan: PlanLike, marks: list[str]) -> Table:
    """The table with a row for each of the plan's units to which the question does not apply."""
    if not len(ids := plan.ids.text.intersection(table.left_out)):
        return table
    mark = next((name for name in reversed(marks) if name in table.frame), marks[-1])
    rows = table.frame.reindex(range(len(table.frame) + len(ids)))
    new = rows.index >= len(table.frame)
    rows[plan.ids.name] = [*table.frame[plan.ids.name], *ids]
    rows[mark] = np.where(new, "ineligible", rows[mark].astype(object) if mark in rows else "")
    note = f"The question does not apply to the ids {listing(ids)}, so they count as ineligible."
    numbers = np.append(table.source_rows, np.zeros(len(ids), dtype=int))
    return replace(table, frame=rows, source_rows=numbers, warnings=(*table.warnings, warn(note)))


def _outcome_roles(families: Mapping[str, str], numeric: Sequence[str] = ()) -> dict[str, Any]:
    labelled = ("bernoulli", "ordinal", "categorical", "auto")
    levels = [name for name, family in families.items() if family in labelled]
    return {"levels": levels, "numeric": [*(n for n in families if n not in levels), *numeric]}


def frame_of(table: Table) -> pd.DataFrame:
    """The table under the file's own row numbers, so that errors name rows that users can find."""
    return table.frame.set_axis(pd.Index(table.source_rows, name="row"))
