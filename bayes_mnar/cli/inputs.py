"""From a command's options to a model and the tables that it needs."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from bayes_mnar.cli.options import ExternalFlags, ModelFlags, Reading
from bayes_mnar.errors import DataError, DesignError, ModelError
from bayes_mnar.fieldwork.external import external_follow_up
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.fieldwork.plan import Plan
from bayes_mnar.files import Table
from bayes_mnar.files.numerals import is_number
from bayes_mnar.files.reading import frame_of, study_table
from bayes_mnar.frames import levels_of
from bayes_mnar.model import formula as formulas
from bayes_mnar.model.priors import Priors
from bayes_mnar.model.region import Region
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.model.several import models_of
from bayes_mnar.model.survey import Survey
from bayes_mnar.planning import automatic
from bayes_mnar.sources.model_file import load_model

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


def read(
    path: Path,
    how: Reading,
    model: SelectionModel | tuple[SelectionModel, ...] | Plan | None,
    id: str | None = None,
    columns: Sequence[str | None] = (),
    numeric: Sequence[str | None] = (),
) -> Table:
    """The columns that the model needs, the text `columns`, and the further `numeric` ones.

    Without a model it is every column, and those of `columns` that the file has are text.
    """
    models = () if model is None or isinstance(model, Plan) else models_of(model)
    outcomes = (
        list(model.outcome_columns) if isinstance(model, Plan) else [m.outcome for m in models]
    )
    names = [*outcomes, *(name for own in models for name in own.covariates)]
    optional: dict[str, Any] = {"optional": list(filter(None, columns))} if model is None else {}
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
        **optional,
    )


def statuses_of(how: Reading) -> dict[str, str] | None:
    """The users' own status codes, with what each means."""
    pairs = [entry.rpartition("=") for entry in how.status or []]
    if not all(code for code, _, _ in pairs):
        raise DataError("--status takes CODE=STATUS, such as --status dead=ineligible.")
    return {code: word for code, _, word in pairs} or None


def recorded(
    plan: Plan,
    answers: Path | None,
    how: Reading,
    data: Path | None = None,
    terms: Sequence[str | None] | None = None,
) -> FollowUp:
    """The plan's follow-up, with the answers in this file and the study's table if they are given.

    Further columns of the answers are read if any of the `terms` names them.
    """
    if answers is None:
        follow_up = plan.record()
    else:
        table = read(answers, how, plan, columns=_named_in(terms or ()))
        follow_up = plan.record(frame_of(table), statuses=statuses_of(how))
        follow_up = replace(follow_up, notes=(*table.warnings, *follow_up.notes))
    if data is None:
        return follow_up
    id = None if plan.ids.from_index else plan.ids.name
    # Copied text with leading zeros, such as phone numbers, would be spoilt as numbers.
    padded = [
        str(name) for name, own in plan.copied.items() if own.astype(str).str.match(r"0\d").any()
    ]
    return follow_up.with_data(frame_of(read(data, how, None, id, padded)))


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
    table = read(data, how, models, flags.id, texts, [marks.probability])
    frame = frame_of(table)
    if further := [name for name in _named_in(terms) if name not in frame]:
        frame = frame.join(frame_of(read(data, how, None, flags.id)).filter(further))
        frame.attrs = table.frame.attrs
    follow_up = external_follow_up(
        models,
        frame,
        answered=answered,
        approached=marks.approached if share is None else share,
        recovered=marks.recovered,
        region=_region(marks.region, levels_of(frame)) if marks.region else None,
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
