"""From a command's options to a model and the tables that it needs."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from bayes_mnar.cli.options import ModelFlags, Reading
from bayes_mnar.errors import ModelError
from bayes_mnar.fieldwork.plan import Plan
from bayes_mnar.files import Table
from bayes_mnar.files.numerals import is_number
from bayes_mnar.files.reading import study_table
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.model.survey import Survey
from bayes_mnar.planning import automatic
from bayes_mnar.sources.model_file import ModelFile, load_model

_OF_MODEL = ("formula", "missingness", "link", "family", "spread", "levels", "gaps")
_OF_SURVEY = ("weights", "strata", "cluster", "fpc", "nested", "lonely")


def stated(**options: Any) -> dict[str, Any]:
    """The options that were given, so that the others keep the defaults of the Python call."""
    return {name: value for name, value in options.items() if value is not None}


def model_file(flags: ModelFlags, auto: bool = False) -> ModelFile:
    """The model and the priors that the flags state."""
    given = stated(**{name: getattr(flags, name) for name in _OF_MODEL})
    if survey := {name: value for name in _OF_SURVEY if (value := getattr(flags, name))}:
        given["survey"] = Survey(**survey)
    if flags.model is not None and not given:
        return load_model(flags.model)
    if flags.model is not None or "formula" not in given:
        raise ModelError(
            'Give the model either as --formula "y ~ x", with --missingness, --family and the '
            "like if needed, or as --model FILE."
        )
    if "levels" in given:
        labels = [label.strip() for label in given["levels"].split(",")]
        given["levels"] = list(map(float, labels)) if all(map(is_number, labels)) else labels
    if auto:
        given = automatic.MODEL | given
        if flags.drop_incomplete and flags.gaps is None:
            del given["gaps"]
    return ModelFile(SelectionModel(**given), {})


def read(
    path: Path,
    how: Reading,
    model: SelectionModel | Plan | None,
    id: str | None = None,
    columns: Sequence[str | None] = (),
    numeric: Sequence[str | None] = (),
) -> Table:
    """The columns that the model needs, the text `columns`, and the further `numeric` ones.

    Without a model it is every column.
    """
    names = []
    if model is not None:
        used = model.model if isinstance(model, Plan) else model
        names = [used.outcome, *(() if isinstance(model, Plan) else used.covariates)]
    return study_table(
        path,
        model,
        id,
        list(filter(None, columns)),
        list(filter(None, numeric)),
        missing_codes=_codes(how, names),
        not_applicable=_skips(how, model),
        encoding=how.encoding,
        separator=how.separator,
        decimal=how.decimal,
        sheet=how.sheet,
    )


def _codes(how: Reading, names: list[str]) -> Any:
    pairs = [entry.rpartition("=")[::2] for entry in how.missing_code or []]
    everywhere = [code for column, code in pairs if not column]
    if len(everywhere) == len(pairs):
        return everywhere
    codes = {name: list(everywhere) for name in names}
    for column, code in pairs:
        if column:
            codes.setdefault(column, list(everywhere)).append(code)
    return codes


def _skips(how: Reading, model: SelectionModel | Plan | None) -> dict[str, list[str]]:
    """A table that is read without a model only adds columns to units that are known already."""
    codes: dict[str, list[str]] = {}
    if model is not None:
        outcome = (model.model if isinstance(model, Plan) else model).outcome
        for column, _, code in (entry.rpartition("=") for entry in how.not_applicable or []):
            codes.setdefault(column or outcome, []).append(code)
    return codes
