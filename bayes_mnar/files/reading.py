"""Reading the files of a study: which columns to ask the reader for."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Protocol, runtime_checkable

import pandas as pd

from bayes_mnar.errors import DataError, listing, warn
from bayes_mnar.files.missing import listed
from bayes_mnar.files.table import Table, read_table
from bayes_mnar.frames import levels_of
from bayes_mnar.model.selection import SelectionModel, require_model


@runtime_checkable
class Plan(Protocol):
    """What reading needs of a plan: the name of its ids, its model and its covariates."""

    @property
    def ids(self) -> Any: ...

    @property
    def study(self) -> Any: ...

    @property
    def model(self) -> SelectionModel: ...


def read_data(
    path: str | os.PathLike[str],
    model: SelectionModel | Plan | None = None,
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
    model : SelectionModel or Plan, optional
        A model names the columns to read. A plan names the id and outcome of recovered values, and
        any of its covariates that the file has. With neither, every column is read.
    id : str, optional
        The column of ids, which is kept as text.
    columns : list of str, optional
        Further columns, to be read as text.
    missing_codes : list or dict, optional
        Numbers or words that mean "no value", for all columns or by column.
    not_applicable : list or dict, optional
        Codes or labels that mean "does not apply", in the model's outcome or by column. Rows that
        have one are not part of the population, and are left out.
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
    model: SelectionModel | Sequence[SelectionModel] | Plan | None,
    id: str | None,
    columns: Sequence[str],
    numeric: Sequence[str] = (),
    not_applicable: Any = (),
    **options: Any,
) -> Table:
    """The file with the description of how it was read."""
    given = model.model if isinstance(model, Plan) else model
    several = isinstance(given, list | tuple)
    models = [] if given is None else list(map(require_model, given if several else [given]))
    if not isinstance(not_applicable, Mapping):
        if (codes := listed(not_applicable)) and len(models) != 1:
            raise DataError(
                f"{'With several outcomes' if models else 'Without a model'}, not_applicable must "
                f"name its column, as in {{'y': {codes}}}."
            )
        not_applicable = {models[0].outcome: codes} if codes else {}
    options["not_applicable"] = not_applicable
    if isinstance(model, Plan):
        names, labelled = model.model.covariates, list(levels_of(model.study.frame))
        options |= {"categorical": labelled, "inferred": names, "optional": names}
        table = read_table(path, id=model.ids.name, **_outcome_roles(models), **options)
        if not len(planned := model.ids.text.intersection(table.left_out)):
            return table
        note = warn(
            f"The question does not apply to the ids {listing(planned)}, but the plan has them as "
            "units of the study. They count as not having answered, so the results treat them as "
            "if they had an outcome."
        )
        return replace(table, warnings=(*table.warnings, note))
    if model is None:
        return read_table(path, id=id, join_events=id is not None, **options)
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
        **_outcome_roles(models, numeric),
        categorical=categorical,
        inferred=others,
        text=columns,
        join_events=True,
        **options,
    )


def _outcome_roles(models: Sequence[SelectionModel], numeric: Sequence[str] = ()) -> dict[str, Any]:
    labelled = ("bernoulli", "ordinal", "categorical", "auto")
    levels = [model.outcome for model in models if model.family in labelled]
    numbers = [model.outcome for model in models if model.family not in labelled]
    return {"levels": levels, "numeric": [*numbers, *numeric]}


def frame_of(table: Table) -> pd.DataFrame:
    """The table under the file's own row numbers, so that errors name rows that users can find."""
    return table.frame.set_axis(pd.Index(table.source_rows, name="row"))
