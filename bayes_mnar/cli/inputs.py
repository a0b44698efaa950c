"""From a command's options to its models, its tables and its follow-up."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from bayes_mnar.aliases import Level
from bayes_mnar.cli.options import ExternalFlags, ModelFlags, ReadingFlags
from bayes_mnar.errors import DataError, DesignError, ModelError
from bayes_mnar.fieldwork.external import external_follow_up
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.fieldwork.plan import Plan, load_plan
from bayes_mnar.files import Table, study_codes
from bayes_mnar.files.numerals import is_number
from bayes_mnar.files.reading import read_study_table, read_whole_study, to_study_frame
from bayes_mnar.files.study_codes import EVERY_COLUMN, StudyCodes
from bayes_mnar.frames import get_levels
from bayes_mnar.model import formula as formulas
from bayes_mnar.model.outcome_models import build_outcome_models
from bayes_mnar.model.priors import Priors
from bayes_mnar.model.region import Region
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.model.survey import Survey
from bayes_mnar.model.survival import has_survival_outcome
from bayes_mnar.parameter_draws.model_file import load_model
from bayes_mnar.workflows.auto_plan import choose_model_defaults

_MODEL_OPTIONS = ("formula", "missingness", "link", "family", "spread", "levels", "gaps")
_SURVEY_OPTIONS = ("weights", "strata", "cluster", "fpc", "nested", "lonely")


def drop_unset(**options: object) -> dict[str, Any]:
    """Return the options that are not None, so that the others keep the Python call's defaults."""
    return {name: value for name, value in options.items() if value is not None}


def parse_by_outcome(text: str, separator: str = ",") -> dict[str, str] | str:
    """Return ``a=1,b=2`` as a dict, and any other text as it is."""
    values = {}
    for entry in text.split(separator):
        outcome, equals_sign, value = entry.partition("=")
        if not equals_sign:
            return text
        values[outcome.strip()] = value.strip()
    return values


class Specification(NamedTuple):
    """Each outcome's model, and the priors of any model file."""

    models: tuple[SelectionModel, ...]
    priors: Priors


def build_models(flags: ModelFlags, *, auto: bool = False) -> Specification:
    """Build the models from --formula and its options, or load one from --model.

    With `auto`, a formula's unstated options get the defaults of `auto_plan`.
    """
    options = drop_unset(**{name: getattr(flags, name) for name in _MODEL_OPTIONS})
    survey = {name: getattr(flags, name) for name in _SURVEY_OPTIONS if getattr(flags, name)}
    if survey:
        options["survey"] = Survey(**survey)
    if flags.model is not None and not options:
        model_file = load_model(flags.model)
        return Specification((model_file.model,), model_file.priors)
    if flags.model is not None or "formula" not in options:
        raise ModelError(
            'Give the model either as --formula "y ~ x", with --missingness, --family and the '
            "like if needed, or as --model FILE."
        )

    formula = options.pop("formula")
    left_side, _, _ = formula.partition("~")
    has_several_outcomes = "+" in left_side and len(build_outcome_models(formula)) > 1
    if flags.family is not None:
        options["family"] = parse_by_outcome(flags.family)
    if flags.levels is not None:
        levels = parse_by_outcome(flags.levels, ";") if has_several_outcomes else flags.levels
        if isinstance(levels, str):
            options["levels"] = _parse_levels(levels)
        else:
            options["levels"] = {outcome: _parse_levels(text) for outcome, text in levels.items()}
    defaults = None
    if auto or has_survival_outcome(formula):  # A tracing study has the automatic route alone.
        defaults = choose_model_defaults(drop_incomplete=flags.drop_incomplete)
    return Specification(build_outcome_models(formula, defaults, **options), priors={})


def parse_numbers(texts: Sequence[str], *, flag: str, example: str) -> list[float]:
    """Return the parts of a flag's value as numbers, or raise an error with an `example`."""
    if not all(is_number(text.strip()) for text in texts):
        raise DesignError(f"--{flag} takes numbers, as in --{flag} {example}.")
    return list(map(float, texts))


def parse_times(text: str | None) -> list[float] | None:
    """Return the value of --times as numbers, if it was given."""
    return None if text is None else parse_numbers(text.split(","), flag="times", example="2,5")


def _parse_levels(text: str) -> list[float] | list[str]:
    """Split a list of levels at its commas. They are numbers only if all of them can be."""
    labels = [label.strip() for label in text.split(",")]
    return list(map(float, labels)) if all(map(is_number, labels)) else labels


def read_study_file(
    path: Path,
    reading: ReadingFlags,
    models: Sequence[SelectionModel],
    id: str | None,
    *,
    text: Iterable[str | None] = (),
    numeric: Iterable[str | None] = (),
    other_analysed: Sequence[str] | None = None,
) -> Table:
    """Read the columns that the models need, and any further `text` and `numeric` columns.

    Names that are None are skipped. With a list `other_analysed`, the file's remaining columns
    are read too, and those in the list are checked for analysis.
    """
    options = _collect_reading_options(reading, [model.outcome for model in models])
    if other_analysed is not None:
        options.update(the_rest=True, analysed=other_analysed)
    text_columns = list(filter(None, text))
    numeric_columns = list(filter(None, numeric))
    return read_study_table(path, models, id, text_columns, numeric_columns, **options)


def load_follow_up(
    plan_path: Path,
    answer_paths: Sequence[Path] | None,
    reading: ReadingFlags,
    study_path: Path | None,
    expressions: Iterable[str | None],
) -> FollowUp:
    """Open a plan, record the files of answers, and add the columns of any study file.

    Every column is read, but only those that the `expressions` refer to are checked now.
    """
    plan = load_plan(plan_path)
    analysed = _find_column_names(expressions)
    follow_up = record_answers(plan, answer_paths, reading, analysed)
    if study_path is None:
        return follow_up
    file_options = _collect_file_options(reading)
    study_file = read_whole_study(study_path, follow_up.stored_plan(), analysed, **file_options)
    follow_up = replace(follow_up, notes=(*study_file.warnings, *follow_up.notes))
    return follow_up.with_data(to_study_frame(study_file))


def record_answers(
    plan: Plan, paths: Sequence[Path] | None, reading: ReadingFlags, analysed: Sequence[str] = ()
) -> FollowUp:
    """Return the plan's follow-up with these files of answers, and with the reader's warnings.

    Without files, the plan's stored answers are used. Every column of a file is recorded, and
    those in `analysed` are checked now.
    """
    tables = []
    for path in paths or ():
        options = _collect_reading_options(reading, list(plan.outcome_columns))
        tables.append(read_study_table(path, plan, None, analysed, [], **options))
    frames = list(map(to_study_frame, tables))
    declares_codes = reading.missing_code or reading.not_applicable or reading.status
    if not frames and plan.has_answers and declares_codes:
        frames = [_declare_without_rows(plan, reading)]
    follow_up = plan.record(frames or None, statuses=_parse_statuses(reading))
    warnings = [warning for table in tables for warning in table.warnings]
    return replace(follow_up, notes=(*warnings, *follow_up.notes))


def _declare_without_rows(plan: Plan, reading: ReadingFlags) -> pd.DataFrame:
    """Return an empty table of answers, which applies the flags' codes to the stored answers."""
    table = pd.DataFrame(columns=[plan.ids.name, *plan.outcome_columns])
    missing_codes = _parse_missing_codes(reading)
    not_applicable = _parse_not_applicable(reading, list(plan.outcome_columns))
    table.attrs[study_codes.STUDY_CODES_KEY] = StudyCodes(missing_codes, not_applicable).to_dict()
    return table


def read_external_follow_up(
    path: Path,
    columns: ExternalFlags,
    model: ModelFlags,
    reading: ReadingFlags,
    *,
    expressions: Iterable[str | None],
    seed: int | None,
) -> FollowUp:
    """Read a follow-up that had no plan from the `columns` of one file.

    The file's other columns are kept, and those that the `expressions` refer to are checked now.
    """
    models = build_models(model).models
    answered = parse_by_outcome(columns.answered)
    text_columns: list[str | None] = []
    text_columns += [answered] if isinstance(answered, str) else answered.values()
    approached: str | float = columns.approached
    if is_number(columns.approached):  # It is the share approached, and not a column.
        approached = float(columns.approached)
    else:
        text_columns.append(columns.approached)
    text_columns += [columns.recovered, columns.status_column]
    table = read_study_file(
        path,
        reading,
        models,
        model.id,
        text=text_columns,
        numeric=[columns.probability],
        other_analysed=_find_column_names(expressions),
    )

    frame = to_study_frame(table)
    follow_up = external_follow_up(
        models,
        frame,
        answered=answered,
        approached=approached,
        recovered=columns.recovered,
        region=_parse_region(columns.region, get_levels(frame)) if columns.region else None,
        probability=columns.probability,
        id=model.id,
        seed=seed,
        drop_incomplete=model.drop_incomplete,
        status=columns.status_column,
        statuses=_parse_statuses(reading),
    )
    return replace(follow_up, notes=(*table.warnings, *follow_up.notes))


def _find_column_names(expressions: Iterable[str | None]) -> list[str]:
    """Return the columns that these names, expressions or formulas may refer to, once each."""
    names: list[str] = []
    for text in filter(None, expressions):
        try:
            sides = [formulas.parse_right_side(side) for side in text.split("~") if side.strip()]
            names += [name for side in sides for name in formulas.list_columns(side)]
        except ModelError:  # A column's name need not parse as a formula.
            names.append(text)
        if "~" not in text and "(" not in text:  # It may be one column's name as it stands.
            names.append(text)
    return list(dict.fromkeys(names))


def _parse_region(entries: Sequence[str], levels: Mapping[str, Sequence[Level]]) -> Region:
    """Return the region of the --region entries. `levels` has those of each categorical column.

    Entries for one column add up to a set of levels, or to a list of intervals.
    """
    sides: dict[str, Any] = {}
    for entry in entries:
        name, _, text = (part.strip() for part in entry.partition("="))
        if name in levels:
            level_by_text = {str(level): level for level in levels[name]}
            sides.setdefault(name, set()).add(level_by_text.get(text, text))
            continue
        try:
            sides.setdefault(name, []).append(_parse_interval(text))
        except ValueError as error:
            raise DesignError(
                f"--region {entry!r} cannot be read. Write age=18..40, age=..40 or sex=F."
            ) from error
    return Region(sides)


def _parse_interval(text: str) -> tuple[float | None, float | None]:
    """Read LOW..HIGH, with None for an empty end, or one number as both ends."""
    if ".." not in text:
        return float(text), float(text)
    low, high = text.split("..")
    return (float(low) if low else None, float(high) if high else None)


def _collect_reading_options(reading: ReadingFlags, outcomes: Sequence[str]) -> dict[str, Any]:
    """Return all the reading flags as keyword arguments, for a file that holds these outcomes."""
    return {
        "not_applicable": _parse_not_applicable(reading, outcomes),
        "statuses": _parse_statuses(reading),
        **_collect_file_options(reading),
    }


def _collect_file_options(reading: ReadingFlags) -> dict[str, Any]:
    """Return the reading flags that apply to any file, as keyword arguments."""
    return {
        "missing_codes": _parse_missing_codes(reading),
        "encoding": reading.encoding,
        "separator": reading.separator,
        "decimal": reading.decimal,
        "sheet": reading.sheet,
    }


def _parse_statuses(reading: ReadingFlags) -> dict[str, str] | None:
    """Return the status that each of the user's own codes stands for, or None without any."""
    statuses = {}
    for entry in reading.status or []:
        code, _, status = entry.rpartition("=")
        if not code:
            raise DataError("--status takes CODE=STATUS, such as --status dead=ineligible.")
        statuses[code] = status
    return statuses or None


def _parse_missing_codes(reading: ReadingFlags) -> dict[str, list[str]]:
    """Return the missing-value codes by column. One without a column is for them all."""
    codes: dict[str, list[str]] = {}
    for entry in reading.missing_code or []:
        column, _, code = entry.rpartition("=")
        codes.setdefault(column or EVERY_COLUMN, []).append(code)
    return codes


def _parse_not_applicable(reading: ReadingFlags, outcomes: Sequence[str]) -> dict[str, list[str]]:
    """Return the not-applicable codes by column. One without a column is for the only outcome."""
    codes: dict[str, list[str]] = {}
    for entry in reading.not_applicable or []:
        column, _, code = entry.rpartition("=")
        if not column and len(outcomes) > 1:
            raise ModelError(
                f"With several outcomes, name the column: --not-applicable {outcomes[0]}={code}. "
                "Its rows leave the study for all of them."
            )
        codes.setdefault(column or outcomes[0], []).append(code)
    return codes
