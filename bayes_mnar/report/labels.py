"""The names under which a funder's report shows variables, categories and model terms."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

from bayes_mnar.analysis.phases import Phases
from bayes_mnar.analysis.totals import collect_value_labels
from bayes_mnar.errors import DataError, MnarError, suggest_name
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.files.codebook import get_variable_labels, read_codebook
from bayes_mnar.files.labels import ValueLabels, as_code
from bayes_mnar.names import remove_backticks
from bayes_mnar.report.page import join_names

_LEVEL = r"\[(?:T\.)?(?P<level>.*?)\](?=:|$)"
"""The level that follows a categorical factor in the name of a coefficient."""


@dataclass(frozen=True)
class Labels:
    """Variable labels and value labels. A column or a code without a label is shown as it is."""

    by_column: Mapping[str, str]
    by_code: ValueLabels

    @classmethod
    def from_follow_up(
        cls, follow_up: FollowUp, overrides: Mapping[str, str] | None, by: Sequence[str] = ()
    ) -> Self:
        """Read the labels of the study's file, and apply the user's `overrides`.

        `by` names further columns that the report shows. Columns that would be shown under the
        same label get their names added to it.
        """
        labels: dict[str, str] = {}
        if follow_up.data is not None:
            labels |= get_variable_labels(read_codebook(follow_up.data))
        labels |= get_variable_labels(follow_up.study.sample.codebook)
        labels |= _check_overrides(overrides, _list_known_columns(follow_up))
        labels = {name: " ".join(label.split()) for name, label in labels.items() if label.strip()}

        shown_columns = {*_list_model_columns(follow_up), *by}
        n_uses = Counter(labels.get(name, name) for name in shown_columns)
        for name in shown_columns & labels.keys():
            if n_uses[labels[name]] > 1:
                labels[name] += f" ({name})"
        return cls(labels, collect_value_labels(Phases.from_follow_up(follow_up)))

    def name(self, column: str) -> str:
        """Return a column's label, for a table or a figure."""
        return self.by_column.get(column, column)

    def mention(self, column: str) -> str:
        """Return a column's label for a sentence, in quotation marks since it may be a phrase."""
        label = self.name(column)
        return column if label == column else f"\u201c{label}\u201d"

    def join(self, columns: Iterable[str], max_names: int | None = None) -> str:
        """List columns in a sentence, each once."""
        return join_names(map(self.mention, dict.fromkeys(columns)), max_names=max_names)

    def name_level(self, column: str, level: object) -> str:
        """Return the value label of a column's code. Codes that share a label are told apart."""
        labels = self.by_code.get(column, {})
        label = labels.get(as_code(level))
        if label is None:
            return str(level)
        is_shared = list(labels.values()).count(label) > 1
        return f"{label} ({level})" if is_shared else label

    def name_term(self, term: str, columns: Iterable[str]) -> str:
        """Return a model's term in these `columns` with labels, such as "Arm: Control"."""
        term = remove_backticks(term).replace("np.", "")
        names = "|".join(map(re.escape, sorted(columns, key=len, reverse=True)))
        if not names:
            return term
        if re.fullmatch(names, term) and len(self.by_code.get(term, ())) == 2:
            return self._name_two_codes(term)

        def replace_factor(match: re.Match[str]) -> str:
            if match[0] == ":":
                return " \u00d7 "
            column = match["categorical"] or match["plain"]
            if match["level"] is None:
                return self.name(column)
            return f"{self.name(column)}: {self.name_level(column, match['level'])}"

        factor = rf"C\((?P<categorical>{names})(?:,[^\[]*)?\)|(?<!\w)(?P<plain>{names})(?![\w(])"
        return re.sub(rf"(?:{factor})(?:{_LEVEL})?|:", replace_factor, term)

    def _name_two_codes(self, column: str) -> str:
        """Name the coefficient of a numeric column with two labelled codes, if they differ by 1."""
        codes = list(self.by_code[column])
        if any(isinstance(code, str) for code in codes) or max(codes) - min(codes) != 1:
            return self.name(column)
        higher = self.name_level(column, max(codes))
        lower = self.name_level(column, min(codes))
        return f"{self.name(column)}: {higher} against {lower}"


def check_title(title: object) -> str | None:
    """Return the study's title, or None if it is absent or blank."""
    if title is None:
        return None
    if not isinstance(title, str):
        raise MnarError(f"title= takes the study's title as text, not {title!r}.")
    return title.strip() or None


def _check_overrides(overrides: object, known_columns: list[str]) -> dict[str, str]:
    """Return the argument `labels`, after checking that it maps known columns to text."""
    if overrides is None:
        return {}
    if not isinstance(overrides, Mapping):
        raise MnarError(
            "labels= takes a dictionary from column to label, such as {'bmi': 'Body mass index'}, "
            f"not {overrides!r}."
        )
    for column, label in overrides.items():
        if column not in known_columns:
            raise DataError(
                f"labels= names {column!r}, which is not a column of this study. "
                f"{suggest_name(column, known_columns)}"
            )
        if not (isinstance(label, str) and label.strip()):
            raise MnarError(f"labels= gives {label!r} for {column!r}. Give a label as text.")
    return dict(overrides)


def _list_model_columns(follow_up: FollowUp) -> list[str]:
    """Return the outcomes' columns, the covariates and any paradata."""
    sample = follow_up.study.sample
    outcomes = [study.column for study in follow_up.studies]
    return [*outcomes, *sample.frame, *sample.paradata_names]


def _list_known_columns(follow_up: FollowUp) -> list[str]:
    """Return every column that the follow-up, its plan or its file is known to have."""
    study = follow_up.study
    columns = [*_list_model_columns(follow_up), *follow_up.list_columns(), *study.sample.codebook]
    if follow_up.plan is not None:
        columns += follow_up.plan.outcome_columns
    if study.model.survey is not None:
        columns += study.model.survey.columns
    if study.sample.timing is not None:
        columns += study.sample.timing.columns.time_columns
    columns += [name for name in (study.sample.responded, study.ids.values.name) if name]
    return list(dict.fromkeys(columns))
