"""From a command's options to a model and the tables that it needs."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_mnar.cli.options import ExternalFlags, ModelFlags, Reading
from bayes_mnar.errors import DataError, DesignError, ModelError
from bayes_mnar.fieldwork.external import external_follow_up
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.fieldwork.plan import Plan
from bayes_mnar.files import Table, study_codes
from bayes_mnar.files.numerals import is_number
from bayes_mnar.files.reading import frame_of, read_whole_study, study_table
from bayes_mnar.files.study_codes import EVERY_COLUMN, StudyCodes
from bayes_mnar.frames import get_levels
from bayes_mnar.model import formula as formulas
from bayes_mnar.model.outcome_models import models_of
from bayes_mnar.model.priors import Priors
from bayes_mnar.model.region import Region
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.model.survey import Survey
from bayes_mnar.parameter_draws.model_file import load_model
from bayes_mnar.workflows import auto_plan as automatic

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
    defaults = automatic.defaults_for(drop_incomplete=flags.drop_incomplete) if auto else None
    return models_of(formula, defaults, **given), {}


def _levels(text: str) -> list[float] | list[str]:
    labels = [label.strip() for label in text.split(",")]
    return list(map(float, labels)) if all(map(is_number, labels)) else labels


def read(
    path: Path,
    how: Reading,
    model: SelectionModel | tuple[SelectionModel, ...] | Plan,
    id: str | None = None,
    columns: Sequence[str | None] = (),
    numeric: Sequence[str | None] = (),
    **options: Any,
) -> Table:
    """The columns that the model needs, the text `columns`, and the further `numeric` ones.

    A plan reads every column of a file of answers, and `columns` are those to be analysed.
    """
    return study_table(
        path,
        model,
        id,
        list(filter(None, columns)),
        list(filter(None, numeric)),
        not_applicable=_skips(how, _list_outcomes(model)),
        statuses=statuses_of(how),
        **_file_options(how),
        **options,
    )


def _list_outcomes(model: SelectionModel | tuple[SelectionModel, ...] | Plan) -> list[str]:
    if isinstance(model, Plan):
        return list(model.outcome_columns)
    return [own.outcome for own in models_of(model)]


def _file_options(how: Reading) -> dict[str, Any]:
    return {
        "missing_codes": _missing_codes(how),
        "encoding": how.encoding,
        "separator": how.separator,
        "decimal": how.decimal,
        "sheet": how.sheet,
    }


def statuses_of(how: Reading) -> dict[str, str] | None:
    """The users' own status codes, with what each means."""
    pairs = [entry.rpartition("=") for entry in how.status or []]
    if not all(code for code, _, _ in pairs):
        raise DataError("--status takes CODE=STATUS, such as --status dead=ineligible.")
    return {code: word for code, _, word in pairs} or None


def recorded(
    plan: Plan,
    answers: Sequence[Path] | None,
    how: Reading,
    data: Path | None = None,
    terms: Sequence[str | None] | None = None,
) -> FollowUp:
    """Return the plan's follow-up, with these files of answers and the study's table, if any.

    Every column is recorded, but only those that the `terms` name are checked now.
    """
    analysed = _named_in(terms or ())
    tables = [read(path, how, plan, columns=analysed) for path in answers or ()]
    frames = list(map(frame_of, tables))
    if not frames and plan.has_answers and (how.missing_code or how.not_applicable or how.status):
        frames = [_declare_without_rows(plan, how)]
    follow_up = plan.record(frames or None, statuses=statuses_of(how))
    warnings = (warning for table in tables for warning in table.warnings)
    follow_up = replace(follow_up, notes=(*warnings, *follow_up.notes))
    if data is None:
        return follow_up
    study_file = read_whole_study(data, follow_up.stored_plan(), analysed, **_file_options(how))
    follow_up = replace(follow_up, notes=(*study_file.warnings, *follow_up.notes))
    return follow_up.with_data(frame_of(study_file))


def _declare_without_rows(plan: Plan, how: Reading) -> pd.DataFrame:
    """Return an empty table of answers with the codes of the flags, for the stored answers."""
    table = pd.DataFrame(columns=[plan.ids.name, *plan.outcome_columns])
    codes = StudyCodes(_missing_codes(how), _skips(how, list(plan.outcome_columns)))
    table.attrs[study_codes.ATTRS_KEY] = codes.to_dict()
    return table


def done_elsewhere(
    data: Path,
    marks: ExternalFlags,
    flags: ModelFlags,
    how: Reading,
    terms: Sequence[str | None],
    seed: int | None,
) -> FollowUp:
    """The follow-up that a file's columns describe, with the further columns that `terms` name."""
    models, answered = study_models(flags)[0], by_outcome(marks.answered)
    share = float(marks.approached) if is_number(marks.approached) else None
    first = [answered] if isinstance(answered, str) else list(answered.values())
    texts = [
        *first,
        None if share is not None else marks.approached,
        marks.recovered,
        marks.status_column,
    ]
    numbers = [marks.probability]
    table = read(
        data,
        how,
        models,
        flags.id,
        texts,
        numeric=numbers,
        the_rest=True,
        analysed=_named_in(terms),
    )
    frame = frame_of(table)
    follow_up = external_follow_up(
        models,
        frame,
        answered=answered,
        approached=marks.approached if share is None else share,
        recovered=marks.recovered,
        region=_region(marks.region, get_levels(frame)) if marks.region else None,
        probability=marks.probability,
        id=flags.id,
        seed=seed,
        drop_incomplete=flags.drop_incomplete,
        status=marks.status_column,
        statuses=statuses_of(how),
    )
    return replace(follow_up, notes=(*table.warnings, *follow_up.notes))


def _named_in(terms: Sequence[str | None]) -> list[str]:
    """The columns that these names, expressions or formulas may stand for."""
    names: list[str] = []
    for text in filter(None, terms):
        try:
            sides = [formulas.right_side(side) for side in text.split("~") if side.strip()]
            names += [name for side in sides for name in formulas.columns(side)]
        except ModelError:  # A column's name need not be a formula.
            names.append(text)
        names += [text] * ("~" not in text and "(" not in text)
    return list(dict.fromkeys(names))


def _region(entries: list[str], levels: dict[str, list[Any]]) -> Region:
    sides: dict[str, list[Any]] = {}
    for entry in entries:
        name, _, value = (part.strip() for part in entry.partition("="))
        try:
            if name in levels:
                side = {str(level): level for level in levels[name]}.get(value, value)
            else:
                low, high = value.split("..") if ".." in value else (value, value or "?")
                side = (float(low) if low else None, float(high) if high else None)
        except ValueError as error:
            raise DesignError(
                f"--region {entry!r} cannot be read. Write age=18..40, age=..40 or sex=F."
            ) from error
        sides.setdefault(name, []).append(side)
    return Region({name: set(side) if name in levels else side for name, side in sides.items()})


def _missing_codes(how: Reading) -> dict[str, list[str]]:
    """Return the codes by column. One without a column is for them all."""
    codes: dict[str, list[str]] = {}
    for entry in how.missing_code or []:
        column, _, code = entry.rpartition("=")
        codes.setdefault(column or EVERY_COLUMN, []).append(code)
    return codes


def _skips(how: Reading, outcomes: list[str]) -> dict[str, list[str]]:
    """Return the not-applicable codes by column. One without a column is for the outcome."""
    codes: dict[str, list[str]] = {}
    for column, _, code in (entry.rpartition("=") for entry in how.not_applicable or []):
        if not column and len(outcomes) > 1:
            raise ModelError(
                f"With several outcomes, name the column: --not-applicable {outcomes[0]}={code}. "
                "Its rows leave the study for all of them."
            )
        codes.setdefault(column or outcomes[0], []).append(code)
    return codes
