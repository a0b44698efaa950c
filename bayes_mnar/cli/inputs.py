"""From a command's options to a model and the tables that it needs."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from bayes_mnar.cli.options import ModelFlags, Reading
from bayes_mnar.errors import DataError, ModelError
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.fieldwork.plan import Plan
from bayes_mnar.files import Table
from bayes_mnar.files.numerals import is_number
from bayes_mnar.files.reading import frame_of, study_table
from bayes_mnar.model.priors import Priors
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.model.several import models_of
from bayes_mnar.model.survey import Survey
from bayes_mnar.planning import automatic
from bayes_mnar.sources.model_file import ModelFile, load_model

_OF_MODEL = ("formula", "missingness", "link", "family", "spread", "levels", "gaps")
_OF_SURVEY = ("weights", "strata", "cluster", "fpc", "nested", "lonely")


def stated(**options: Any) -> dict[str, Any]:
    """The options that were given, so that the others keep the defaults of the Python call."""
    return {name: value for name, value in options.items() if value is not None}


def by_outcome(text: str, separator: str = ",") -> dict[str, str] | str:
    """``a=1,b=2`` as a dict, and any other text as it is."""
    pairs = [part.partition("=") for part in text.split(separator)]
    if not all(sign for _, sign, _ in pairs):
        return text
    return {name.strip(): value.strip() for name, _, value in pairs}


def study_models(
    flags: ModelFlags, auto: bool = False
) -> tuple[tuple[SelectionModel, ...], Priors]:
    """Each outcome's model, and the priors, as the flags state them."""
    given = stated(**{name: getattr(flags, name) for name in _OF_MODEL})
    if survey := {name: value for name in _OF_SURVEY if (value := getattr(flags, name))}:
        given["survey"] = Survey(**survey)
    if flags.model is not None and not given:
        stored = load_model(flags.model)
        return (stored.model,), stored.priors
    if flags.model is not None or "formula" not in given:
        raise ModelError(
            'Give the model either as --formula "y ~ x", with --missingness, --family and the '
            "like if needed, or as --model FILE."
        )
    formula = given.pop("formula")
    is_several = "+" in formula.partition("~")[0] and len(models_of(formula)) > 1
    if "family" in given:
        given["family"] = by_outcome(given["family"])
    if "levels" in given:
        levels = by_outcome(given["levels"], ";") if is_several else given["levels"]
        given["levels"] = (
            _levels(levels)
            if isinstance(levels, str)
            else {k: _levels(v) for k, v in levels.items()}
        )
    defaults = automatic.defaults_for(flags.drop_incomplete) if auto else None
    return models_of(formula, defaults, **given), {}


def _levels(text: str) -> list[float] | list[str]:
    labels = [label.strip() for label in text.split(",")]
    return list(map(float, labels)) if all(map(is_number, labels)) else labels


def model_file(flags: ModelFlags) -> ModelFile:
    """The model and the priors, for a command that takes one outcome."""
    (model, *others), priors = study_models(flags)
    if others:
        raise ModelError("This command takes one outcome. Run it for each of them.")
    return ModelFile(model, priors)


def read(
    path: Path,
    how: Reading,
    model: SelectionModel | tuple[SelectionModel, ...] | Plan | None,
    id: str | None = None,
    columns: Sequence[str | None] = (),
    numeric: Sequence[str | None] = (),
) -> Table:
    """The columns that the model needs, the text `columns`, and the further `numeric` ones.

    Without a model it is every column.
    """
    models = () if model is None or isinstance(model, Plan) else models_of(model)
    outcomes = (
        list(model.outcome_columns) if isinstance(model, Plan) else [m.outcome for m in models]
    )
    names = [*outcomes, *(name for own in models for name in own.covariates)]
    return study_table(
        path,
        model,
        id,
        list(filter(None, columns)),
        list(filter(None, numeric)),
        missing_codes=_codes(how, names),
        not_applicable=_skips(how, outcomes),
        encoding=how.encoding,
        separator=how.separator,
        decimal=how.decimal,
        sheet=how.sheet,
    )


def statuses_of(how: Reading) -> dict[str, str] | None:
    """The users' own status codes, with what each means."""
    pairs = [entry.rpartition("=") for entry in how.status or []]
    if not all(code for code, _, _ in pairs):
        raise DataError("--status takes CODE=STATUS, such as --status dead=ineligible.")
    return {code: word for code, _, word in pairs} or None


def recorded(
    plan: Plan, answers: Path | None, how: Reading, further: Sequence[str] = ()
) -> FollowUp:
    """The plan's follow-up, with the answers in this file and any `further` columns of it."""
    if answers is None:
        return plan.record()
    table = read(answers, how, plan, columns=further)
    follow_up = plan.record(frame_of(table), statuses=statuses_of(how))
    return replace(follow_up, notes=(*table.warnings, *follow_up.notes))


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


def _skips(how: Reading, outcomes: list[str]) -> dict[str, list[str]]:
    """A table that is read without a model only adds columns to units that are known already."""
    codes: dict[str, list[str]] = {}
    entries = (how.not_applicable or []) if outcomes else []
    for column, _, code in (entry.rpartition("=") for entry in entries):
        if not column and len(outcomes) > 1:
            raise ModelError(
                f"With several outcomes, name the column: --not-applicable {outcomes[0]}={code}. "
                "Its rows leave the study for all of them."
            )
        codes.setdefault(column or outcomes[0], []).append(code)
    return codes
